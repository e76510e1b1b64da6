"""What is to happen to one graph. Pure: a situation goes in, and a verdict comes out.

One rule runs through it. A copy is overwritten or deleted only when it is blank, or is just what we copied; and then
only when the other copy has everything, or lacks only what clients are known to have removed. Any other copy must
first be merged, after which it is "what we copied" again.
"""

from collections.abc import Sequence
from dataclasses import replace

from console.graph.health import Health
from console.graph.move import End
from console.rules.situation import CopyProgress, Gap, Holds, Match, Side, Situation, Step
from console.rules.verdict import Action, SetAside, Verdict
from console.store.stage import Clients
from console.support import text

Ruling = Action | SetAside

_WHY: dict[Ruling, str] = {
    Action.KEEP: "Nothing needs to change.",
    Action.CONFIRM: "The two copies are equal already.",
    Action.MERGE: "The copy that is to stay must first have every change that the other has.",
    Action.PROMOTE: "The target has the only copy.",
    Action.WRITE_OFF: "No shard that is left holds it.",
    SetAside.NEEDS_MERGE: "The copies differ, and nothing shows that the one to go has nothing of value.",
    SetAside.WHICH_LIST: "The copies differ, and clients may be using either.",
    SetAside.BOTH_COPIES_GONE: "Neither shard holds it, and one has lost its disk.",
    SetAside.TARGET_IS_LOST: "Its target is gone for good.",
    SetAside.SOURCE_IS_LOST: "Its source is gone for good.",
}


def judge(seen: Situation) -> Verdict:
    ruling = decide(seen)
    doomed = ruling.destroys if isinstance(ruling, Action) else None
    if doomed:
        return Verdict(ruling, doomed, _reason_for_deletion(seen, doomed), seen.describe())
    merges_into = End.SOURCE if seen.step is Step.ABORT else End.TARGET
    return Verdict(ruling, merges_into if ruling is Action.MERGE else None, _WHY[ruling], seen.describe())


def judge_stray(owner: End, *, has_ancestor: bool) -> Verdict:
    """Judge a copy that is not on its owner, in a repair. It is always merged first, however the two compare."""
    seen = {"owner": f"the {owner}", "common ancestor": "known" if has_ancestor else "none"}
    return Verdict(Action.MERGE, owner, "Clients look for the graph on its owner, so the owner must have it all.", seen)


def judge_merged(owner: End, *, edits: int, open_conflicts: Sequence[str]) -> Verdict:
    """Decide whether the other copy may go, once a merge into the `owner` has been put on disk."""
    seen = {
        "merge": f"{text.plural(edits, 'row')} written on the {owner}",
        "open conflicts": text.some(open_conflicts) or "none",
    }
    if open_conflicts:
        return Verdict(SetAside.CONFLICTS, None, "Both copies changed the same rows.", seen)
    why = f"The copy was merged into the {owner}'s, which has all its changes on disk."
    return Verdict(Action.DELETE if owner is End.TARGET else Action.DROP, owner.other, why, seen)


def decide(seen: Situation) -> Ruling:
    if seen.source.lost or seen.target.lost:
        return _without_a_shard(seen)
    if _both_copies_went_with_a_disk(seen) and not seen.accepted:
        return SetAside.BOTH_COPIES_GONE
    if seen.step is Step.CLEANUP:
        return _cleanup(seen)
    if seen.step is Step.ABORT:
        return _abort(seen)
    return _copy_or_cutover(seen)


def gap_decides(seen: Situation) -> bool:
    """Return whether the gap must be measured. That costs a merge, and is rarely needed."""
    return len({decide(replace(seen, gap=gap)) for gap in Gap}) > 1


# Copy and cutover


def _copy_or_cutover(seen: Situation) -> Ruling:
    if seen.match is Match.VERIFIED:
        return Action.KEEP
    if seen.match is Match.EQUAL:
        return Action.CONFIRM
    if seen.leader is End.TARGET:
        return _when_the_target_leads(seen)
    if seen.target.blank:
        return _follow_the_source(seen)
    return _over_our_copy(seen)


def _over_our_copy(seen: Situation) -> Ruling:
    """The target holds just what we put there, and the source differs from it."""
    if seen.source.blank and seen.clients is Clients.NEW:
        return Action.PROMOTE
    clients_did_it = seen.accepted or (seen.source.intact and seen.clients is Clients.OLD)
    if clients_did_it or seen.gap is Gap.NONE:
        return _follow_the_source(seen)
    if seen.merge or _a_crash_took_only_vectors(seen):
        return Action.MERGE
    if seen.source.intact and seen.clients is Clients.UNKNOWN:
        return SetAside.WHICH_LIST
    return SetAside.NEEDS_MERGE


def _when_the_target_leads(seen: Situation) -> Ruling:
    """The target holds something that the source never did, or a client has deleted the graph there."""
    if seen.source.blank:
        return _with_nothing_on_the_source(seen)
    our_merge = seen.target.holds is Holds.MERGED
    if seen.clients is Clients.OLD and not our_merge:
        return _merge_if_asked(seen)  # no client should be writing there
    if seen.source.holds is Holds.AS_COPIED and _removals_are_trusted(seen.target, seen):
        return Action.KEEP
    if our_merge:
        return Action.MERGE  # which only brings an earlier merge up to date
    if seen.gap is Gap.NONE:
        return Action.MERGE  # with nothing to add, that only puts the target on disk
    return _merge_if_asked(seen)


def _with_nothing_on_the_source(seen: Situation) -> Ruling:
    deleted_by_a_client = seen.clients is Clients.OLD and seen.source.intact and seen.history is CopyProgress.VERIFIED
    if not deleted_by_a_client:
        return Action.KEEP
    if seen.target.holds is Holds.MERGED and seen.accepted:
        return _follow_the_source(seen)
    return _merge_if_asked(seen)


def _follow_the_source(seen: Situation) -> Action:
    if seen.source.holds is not Holds.ABSENT:
        return Action.LOAD
    if seen.step is Step.COPY or seen.target.holds is Holds.ABSENT:
        return Action.KEEP  # deletions wait for the cutover
    if seen.target.holds is Holds.EMPTY and not (seen.ours and seen.clients is Clients.OLD):
        return Action.KEEP
    return Action.DROP


# Cleanup and abort


def _cleanup(seen: Situation) -> Ruling:
    if seen.source.holds is Holds.ABSENT:
        return Action.KEEP
    if seen.source.holds is Holds.EMPTY:
        return Action.DELETE
    if seen.source.holds is Holds.AS_COPIED and _removals_are_trusted(seen.target, seen):
        return Action.DELETE
    if seen.gap is Gap.NONE:
        return Action.MERGE  # with nothing to add, that only puts the target on disk
    return _merge_if_asked(seen)


def _abort(seen: Situation) -> Ruling:
    if seen.target.holds is Holds.ABSENT:
        return Action.KEEP
    if seen.target.holds is Holds.EMPTY:
        return Action.DROP if seen.ours else Action.KEEP
    if seen.target.holds is Holds.AS_COPIED:
        if _removals_are_trusted(seen.source, seen) or seen.gap is Gap.NONE:
            return Action.DROP if seen.ours else Action.KEEP
        return Action.MERGE if _a_crash_took_only_vectors(seen) else _merge_if_asked(seen)
    was_there_before_us = seen.history is CopyProgress.NONE and not seen.ours and not seen.source.blank
    if was_there_before_us and not seen.merge:
        return Action.KEEP
    if seen.gap is Gap.NONE or (seen.gap is Gap.VECTORS and seen.target.holds is Holds.MERGED):
        return Action.MERGE
    return _merge_if_asked(seen)


# With a shard gone for good. Nothing is deleted or overwritten here.


def _without_a_shard(seen: Situation) -> Ruling:
    survivor = seen.target if seen.source.lost else seen.source
    if survivor.blank:
        return Action.WRITE_OFF if seen.source.lost or seen.had_content else Action.KEEP
    if seen.source.lost:
        return SetAside.SOURCE_IS_LOST if seen.step is Step.ABORT else Action.PROMOTE
    return Action.KEEP if seen.step is Step.ABORT else SetAside.TARGET_IS_LOST


# Conditions


def _merge_if_asked(seen: Situation) -> Ruling:
    return Action.MERGE if seen.merge else SetAside.NEEDS_MERGE


def _removals_are_trusted(leader: Side, seen: Situation) -> bool:
    """Return whether all that the leading copy lacks of what we copied was removed by clients."""
    return seen.deletion_is_known or (leader.intact and not leader.wiped)


def _a_crash_took_only_vectors(seen: Situation) -> bool:
    """No call removes an embedding and leaves its node, so there is nothing to ask."""
    return seen.gap is Gap.VECTORS and seen.source.health in (Health.RESTARTED, Health.UNWITNESSED)


def _both_copies_went_with_a_disk(seen: Situation) -> bool:
    in_use = seen.source if seen.clients is Clients.OLD and seen.history is not CopyProgress.PROMOTED else seen.target
    both_blank = seen.source.blank and seen.target.blank
    return both_blank and seen.had_content and in_use.health.lost_its_disk


def _reason_for_deletion(seen: Situation, doomed: End) -> str:
    keeper = doomed.other
    if seen.side(doomed).blank:
        return f"The {doomed} holds no content under that name."
    if seen.gap is Gap.NONE:
        because = f"the {keeper} has all of it"
    elif seen.accepted:
        because = f"the operator said, with --accept-deleted, that clients deleted what the {keeper} lacks"
    elif seen.relay_saw_deletion and seen.side(keeper).wiped:
        because = f"the relay saw a client delete or empty the graph on the {keeper}"
    else:
        because = f"the {keeper} is intact and in use, so any difference is the work of clients"
    return f"The {doomed}'s copy is just what fleetctl copied, and {because}."
