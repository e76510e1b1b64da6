"""What the operator should know of a plan before following it. Each warning is one function, listed at the end."""

from collections.abc import Iterator

from console.change import lost_shards
from console.change.session import Session
from console.rebalance.live.next_steps import WHEN_THE_RELAY_LEAVES
from console.rebalance.plan import Plan
from console.support import text
from console.support.command import Command
from console.support.outcome import by_reason
from probes.placement import COMMONS, PlacementMode


def _warn_of_unmoved_data(session: Session, plan: Plan) -> Iterator[str]:
    ends = {shard for move in plan.moves for shard in session.ends(move)}
    yield from {shard.traits.move_warning for shard in ends if shard.traits.move_warning}


def _when_the_relay_leaves(_: Session, plan: Plan) -> Iterator[str]:
    if plan.dial and plan.moves and len(set(plan.old) ^ set(plan.new)) == 1:
        yield f"With a relay, channels and change feeds keep working during the move. {WHEN_THE_RELAY_LEAVES}"


def _clients_will_not_follow(session: Session, plan: Plan) -> Iterator[str]:
    if not plan.by_hrw and session.access.settings.placement is PlacementMode.HRW:
        yield (
            f"CLIENTS WILL FIND {text.some([move.graph for move in plan.moves])} EMPTY. They choose a shard by hashing "
            "(HRW), so they will not follow this move, and cleanup deletes the copy that they use. Go on only if you "
            'tell your own resolver of the move, and then set placement = "manual" in the context.'
        )


def _placement_is_a_guess(session: Session, plan: Plan) -> Iterator[str]:
    versions = [session.shards[name].client.effective_version for name in session.living(plan.old)]
    if plan.by_hrw and session.access.settings.placement_is_unknown(versions):
        yield (
            "This plan assumes that your resolver hashes the list, and leaves any graph that is placed otherwise. "
            "If it does not, plan with --placement manual."
        )


def _affinity_changes(_: Session, plan: Plan) -> Iterator[str]:
    if plan.by_hrw and plan.old_affinity != plan.new_affinity:
        yield "The two lists differ in affinity, which follows the engines' version: upgrade clients with them."


def _leaves_single_mode(_: Session, plan: Plan) -> Iterator[str]:
    if plan.by_hrw and len(plan.old) == 1 and len(plan.new) > 1:
        yield "With a second shard, clients give each tenant a graph of its own. The default graph is not split."


def _crowding(session: Session, plan: Plan) -> Iterator[str]:
    for share in plan.balance:
        traits = session.shards[share.endpoint].traits
        if traits.crowded_at and share.graphs_after > max(traits.crowded_at, share.graphs_before):
            yield f"{share.endpoint} would hold {share.graphs_after:,} graphs. {traits.crowding_warning}"


def _graphs_come_into_view(session: Session, plan: Plan) -> Iterator[str]:
    waiting = {move.graph for move in plan.arrived(session.holdings())}
    moving = {move.graph for move in plan.moves}
    unasked = sorted(waiting - moving - {COMMONS})
    if unasked:
        yield (
            f"Under the new list clients will see {text.some(unasked)}, which they do not see now. "
            f"If those are left over from an earlier move, see {Command('repair')} first."
        )


def _gone_with_lost_shards(session: Session, _: Plan) -> Iterator[str]:
    gone, notes = lost_shards.gone_with_lost_shards(session, accounted_for=())
    for what, graphs in by_reason(gone).items():
        yield f"{text.some(graphs, 20)}: {what}."
    yield from notes


_WARNINGS = (
    _clients_will_not_follow,
    _warn_of_unmoved_data,
    _when_the_relay_leaves,
    _placement_is_a_guess,
    _affinity_changes,
    _leaves_single_mode,
    _crowding,
    _graphs_come_into_view,
    _gone_with_lost_shards,
)


def about(session: Session, plan: Plan) -> list[str]:
    return [words for warning in _WARNINGS for words in warning(session, plan)]
