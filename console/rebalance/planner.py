"""From a wish (add, remove, this list, these moves, even it out) to a plan. The fleet is only read."""

import bisect
import os
import time
from collections.abc import Mapping
from dataclasses import dataclass, field, replace

from console.custody import audit, holdings, logbook
from console.custody.move import Move
from console.custody.session import Report, Session, by_reason, session
from console.rebalance import preflight
from console.rebalance.plan import Plan, Share
from console.settings.access import Access
from console.settings.resolve import require_sound
from console.support import files, text
from console.watch.moves import RESERVED
from probes import tasks
from probes.engine.client import GraphSize
from probes.errors import FleetError, InputError
from probes.placement import COMMONS

Sizes = dict[str, dict[str, GraphSize]]
_MANY_THREADS = 2000  # graphs on one 2.23 shard
_EVEN_ENOUGH = 0.1  # of the mean


@dataclass(frozen=True, kw_only=True)
class Wish:
    add: tuple[str, ...] = ()
    remove: tuple[str, ...] = ()
    to: tuple[str, ...] = ()
    start: tuple[str, ...] = ()  # the present list, when the settings do not hold it
    moves: Mapping[str, str] = field(default_factory=dict)
    balance: bool = False
    owners: Mapping[str, str] = field(default_factory=dict)
    lost: tuple[str, ...] = ()  # shards that are gone for good

    def flags(self) -> list[str]:
        """The same on a command line."""
        lists = {"--from": self.start, "--add": self.add, "--remove": self.remove, "--to": self.to, "--lost": self.lost}
        words = [word for flag, names in lists.items() if names for word in (flag, ",".join(names))]
        for flag, pairs in (("--move", self.moves), ("--owner", self.owners)):
            words += [word for name, value in pairs.items() for word in (flag, f"{name}={value}")]
        return [*words, "--balance"] if self.balance else words


async def _lists(access: Access, wish: Wish) -> tuple[tuple[str, ...], tuple[str, ...]]:
    old = wish.start or await access.endpoints()
    if present := [name for name in wish.add if name in old]:
        raise InputError(
            f"{present[0]} is already in the list", "If clients use it and nothing moved, run `fleetctl repair`."
        )
    if absent := [name for name in wish.remove if name not in old]:
        raise InputError(files.unknown(absent[0], old, "shard"), "Spell it exactly as the list does.")
    new = wish.to or (*(name for name in old if name not in wish.remove), *wish.add)
    if not new:
        raise InputError("the new list would be empty", "Keep or add at least one shard.")
    require_sound(tuple(dict.fromkeys(old)))
    require_sound(new)
    if set(old) == set(new) and not (wish.moves or wish.balance):
        raise InputError("the new list has the same shards as the present one", "Order does not affect placement.")
    if access.gateway and access.settings.endpoints and not wish.start:
        try:
            theirs = await access.gateway_list() or ()
        except FleetError:
            theirs = old  # cleanup will insist on hearing from it
        if set(theirs) != set(old):
            raise FleetError(
                "our list differs from the gateway's", "See `fleetctl doctor`, or name the list with --from."
            )
    return tuple(dict.fromkeys(old)), new


async def make_plan(access: Access, wish: Wish, report: Report | None = None) -> Plan:
    settings = access.settings
    manual = settings.placement == "manual" or bool(wish.moves)
    if wish.balance and settings.placement != "manual":
        advice = 'Add a shard; or, if your resolver places graphs, set placement = "manual" in the context.'
        raise InputError("--balance needs manual placement: under HRW, clients would not find a moved graph", advice)
    if wish.moves and settings.placement != "manual" and (wish.add or wish.remove or wish.to):
        raise InputError("under HRW, --move cannot be combined with a change of the list", "Make two plans.")
    old, new = await _lists(access, wish)
    if outside := [name for name in wish.moves.values() if name not in new]:
        raise InputError(files.unknown(outside[0], new, "shard"), "Spell it as the list does, or --add it.")

    async with session(access, dict.fromkeys((*old, *new)), locked=False, lost=wish.lost, report=report) as opened:
        before, after = (settings.affinity_for(_versions(opened, side)) for side in (old, new))
        plan = Plan(
            id=os.urandom(6).hex(),
            created_at=text.timestamp(time.time()),
            created_by=audit.operator(),
            context=settings.context,
            old=old,
            new=new,
            placement="manual" if manual else "hrw",
            old_affinity=before.groups if before else None,
            new_affinity=after.groups if after else None,
            owners=wish.owners,
            lost=opened.lost,
            moves=(),
        )
        chosen = (
            await _named(opened, old, wish.moves) if manual else sorted(plan.displaced(opened.holdings()), key=_by_name)
        )
        _require_living_targets(opened, chosen)
        spread = manual and bool(wish.balance or plan.removed)
        wanted: dict[str, list[str]] = {name: list(s.graphs) if spread else [] for name, s in opened.shards.items()}
        for move in chosen:
            wanted[move.source].append(move.graph)
            wanted[move.target] += [move.graph] if move.graph in opened.shards[move.target].graphs else []
        found = await tasks.together(preflight.sizes(opened.shards[name], graphs) for name, graphs in wanted.items())
        known = dict(zip(wanted, found, strict=True))
        if spread:
            known = await _with_bytes(opened, known)
            chosen += even_out(_weights(opened, old, known), _living(opened, new), chosen, balance=wish.balance)
        plan = replace(plan, moves=tuple(chosen))
        plan = replace(plan, balance=_balance(opened, plan, known), map=_map(opened, plan, known) if manual else None)
        plan = await _beside_open_plans(opened, _with_warnings(opened, plan))
        return await preflight.preflight(opened, plan, known)


def _living(opened: Session, shards: tuple[str, ...]) -> tuple[str, ...]:
    return tuple(name for name in shards if name not in opened.lost)


def _versions(opened: Session, shards: tuple[str, ...]) -> list[str]:
    """Where every one of them is lost, the other shards stand in."""
    return [opened.shards[name].client.version for name in _living(opened, shards) or opened.shards]


def _require_living_targets(opened: Session, chosen: list[Move]) -> None:
    for move in chosen:
        if move.target in opened.lost:
            cause = f"'{move.graph}' would move to {move.target}, which is gone for good"
            raise FleetError(cause, "Leave that shard out of the new list.")


def _by_name(move: Move) -> str:
    return move.graph


async def _named(opened: Session, old: tuple[str, ...], wishes: Mapping[str, str]) -> list[Move]:
    found = []
    for graph, target in wishes.items():
        holders = [name for name in _living(opened, old) if graph in opened.shards[name].graphs and name != target]
        if len(holders) > 1:  # as __commons__ always is
            holders = [name for name in holders if (await opened.shards[name].client.count(graph)).nodes] or holders[:1]
        if len(holders) > 1:
            advice = "Add --from with only the source and the target."
            raise FleetError(f"'{graph}' has content on several shards: {text.some(holders)}", advice)
        if not holders or graph.startswith(RESERVED):
            where = f"already on {target}" if graph in opened.holdings()[target] else "on no shard"
            raise FleetError(f"'{graph}' is {where}", "See `fleetctl graphs`.")
        found.append(Move(graph, holders[0], target))
    return found


async def _with_bytes(opened: Session, known: Sizes) -> Sizes:
    """Counting has loaded any cold graph, so a second look has its bytes too."""
    again = await tasks.together(preflight.sizes(shard, []) for shard in opened.shards.values())
    return {name: known[name] | sizes for name, sizes in zip(opened.shards, again, strict=True)}


def _weights(opened: Session, old: tuple[str, ...], known: Sizes) -> dict[str, dict[str, int]]:
    """Bytes of memory for each graph that could move; where an engine cannot say, from its rows."""
    sized = [size for sizes in known.values() for size in sizes.values() if size.memory_bytes]
    rows = sum(size.nodes + size.edges for size in sized)
    per_row = sum(size.memory_bytes or 0 for size in sized) / rows if rows else 200
    homes = _homes(opened, old, known)

    def weight(size: GraphSize | None) -> int:
        return (size.memory_bytes or round((size.nodes + size.edges) * per_row)) if size else 0

    return {
        name: {
            graph: weight(known[name].get(graph)) for graph in opened.shards[name].graphs if homes.get(graph) == [name]
        }
        for name in _living(opened, old)
    }


def even_out(
    weights: Mapping[str, Mapping[str, int]], new: tuple[str, ...], fixed: list[Move], *, balance: bool
) -> list[Move]:
    """Empty the shards that leave. With `balance`, then move the one graph that best closes the gap between the
    fullest shard and the emptiest, until the gap is within a tenth of the mean or no move narrows it."""
    pinned = {move.graph: move.target for move in fixed}
    load = dict.fromkeys(new, 0)
    free: dict[str, list[tuple[int, str, str]]] = {name: [] for name in new}
    homeless = []
    for shard, graphs in weights.items():
        for graph, weight in graphs.items():
            if graph in pinned:
                load[pinned[graph]] += weight
            elif shard in load:
                load[shard] += weight
                free[shard].append((weight, graph, shard))
            else:
                homeless.append((weight, graph, shard))
    found = []
    for weight, graph, shard in sorted(homeless, reverse=True):
        target = min(load, key=load.__getitem__)
        load[target] += weight
        found.append(Move(graph, shard, target))
    for candidates in free.values():
        candidates.sort()
    mean, spent = sum(load.values()) / len(load), set[str]()
    while balance and len(spent) < len(load):
        fullest = max((name for name in load if name not in spent), key=load.__getitem__)
        emptiest = min(load, key=load.__getitem__)
        gap, candidates = load[fullest] - load[emptiest], free[fullest]
        if gap <= _EVEN_ENOUGH * mean:
            break
        ideal = min(gap / 2, max(load[fullest] - mean, mean - load[emptiest]))
        at = bisect.bisect_left(candidates, ideal, key=lambda candidate: candidate[0])
        near = [candidate for candidate in candidates[max(0, at - 1) : at + 1] if 0 < candidate[0] < 0.9 * gap]
        if not near:
            spent.add(fullest)  # one graph too large to help; others may still even out
            continue
        candidates.remove(best := min(near, key=lambda candidate: abs(candidate[0] - ideal)))
        load[fullest] -= best[0]
        load[emptiest] += best[0]
        found.append(Move(best[1], fullest, emptiest))
    return found


def _balance(opened: Session, plan: Plan, known: Sizes) -> tuple[Share, ...]:
    counts = {
        name: sum(graph != COMMONS and not graph.startswith(RESERVED) for graph in shard.graphs)
        for name, shard in opened.shards.items()
    }
    memory = {name: sum(size.memory_bytes or 0 for size in sizes.values()) for name, sizes in known.items()}
    measured = all(opened.shards[name].client.format != "keyed" for name in _living(opened, plan.old))
    counts_after, memory_after = dict(counts), dict(memory)
    for move in plan.moves:
        size = known[move.source].get(move.graph)
        counted, weight = move.graph != COMMONS, (size.memory_bytes or 0) if size else 0
        counts_after[move.source] -= counted
        counts_after[move.target] += counted and move.graph not in opened.shards[move.target].graphs
        memory_after[move.source] -= weight
        memory_after[move.target] += weight
    return tuple(
        Share(name, counts[name], counts_after[name], *((memory[name], memory_after[name]) if measured else ()))
        for name in opened.shards
    )


def _homes(opened: Session, old: tuple[str, ...], known: Sizes) -> dict[str, list[str]]:
    """The shards that hold each graph. A copy known to be empty does not count beside another."""
    holders: dict[str, list[str]] = {}
    for name in _living(opened, old):
        for graph in opened.shards[name].graphs:
            if graph != COMMONS and not graph.startswith(RESERVED):
                holders.setdefault(graph, []).append(name)
    return {
        graph: [name for name in names if graph not in known[name] or known[name][graph].nodes] or names[:1]
        for graph, names in holders.items()
    }


def _map(opened: Session, plan: Plan, known: Sizes) -> dict[str, str]:
    places = {graph: names[0] for graph, names in _homes(opened, plan.old, known).items()}
    return dict(sorted((places | {move.graph: move.target for move in plan.moves}).items()))


def _with_warnings(opened: Session, plan: Plan) -> Plan:
    settings, warnings = opened.access.settings, []
    if any(shard.client.signed for move in plan.moves for shard in opened.ends(move)):
        warnings.append("These do not travel: the audit chain, the owner and grants. Grant access on the target again.")
    if plan.placement == "manual" and settings.placement != "manual":
        warnings.append(
            "Clients that place by HRW will not follow these moves, and will see empty graphs. Go on only if your "
            'resolver is told, and then set placement = "manual" in the context.'
        )
    if plan.placement == "hrw" and plan.old_affinity != plan.new_affinity:
        warnings.append(
            "The two lists differ in affinity, which follows the engines' version: upgrade clients with them."
        )
    if plan.placement == "hrw" and len(plan.old) == 1 < len(plan.new):
        warnings.append(
            "With a second shard, clients give each tenant a graph of its own. The default graph is not split."
        )
    warnings += [
        f"{share.endpoint} would hold {share.graphs_after:,} graphs. 2.23 runs seven threads for each, and has died "
        "before 4,000: check its host's thread and memory-map limits."
        for share in plan.balance
        if share.graphs_after > max(_MANY_THREADS, share.graphs_before)
        and opened.shards[share.endpoint].client.format == "flat"
    ]
    moving = {move.graph for move in plan.moves}
    if unasked := sorted({move.graph for move in plan.arrived(opened.holdings())} - moving - {COMMONS}):
        warnings.append(
            f"Under the new list clients will see {text.some(unasked)}, which they do not see now. "
            "If those are left over from an earlier move, see `fleetctl repair` first."
        )
    gone, notes = holdings.gone_with_lost_shards(opened, accounted_for=())
    warnings += [f"{text.some(graphs, 20)}: {what}." for what, graphs in by_reason(gone).items()] + notes
    return replace(plan, warnings=tuple(warnings))


async def _beside_open_plans(opened: Session, plan: Plan) -> Plan:
    warnings = list(plan.warnings)
    async with logbook.open_plans(opened, writing=False) as books:
        for other in [book for book in books if not book.stage.closed]:
            name = f"{other.id} by {other.operator}" if other.operator else other.id
            if plan.placement == "hrw" and (set(other.old), set(other.new)) == (set(plan.old), set(plan.new)):
                plan = replace(plan, id=other.id)
                warnings.append(f"This carries on the unfinished rebalance {name}, and shares its journal.")
            else:
                status = text.command("rebalance", "status", other.id)
                warnings.append(
                    f"The rebalance {name} is unfinished ({other.stage.phase}). End it first: see `{status}`."
                )
    return replace(plan, warnings=tuple(warnings))
