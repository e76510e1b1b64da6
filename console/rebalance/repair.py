"""Graphs that are astray: moved to their owner by adding what it lacks, and only then removed."""

import asyncio
import contextlib
import os
import time
from collections.abc import Mapping
from dataclasses import dataclass, field

from console.fleet import audit, moves, text
from console.fleet.access import Access
from console.fleet.moves import RESERVED
from console.fleet.settings import require_sound
from console.fleet.state import OpenMove
from console.rebalance.content import Content, Seen, compute, descends, raw_hash
from console.rebalance.journal import Journal, Record
from console.rebalance.merge import Merge, merge
from console.rebalance.plan import Move
from console.rebalance.removal import delete_source, stop_verdict
from console.rebalance.session import Outcome, Report, Session, session
from console.rebalance.shard import Shard
from console.rebalance.throttle import Limits
from console.rebalance.transfer import TargetChanged, refusal
from probes import errors
from probes.engine import snapshot
from probes.engine.snapshot import Snapshot
from probes.errors import FleetError
from probes.placement import COMMONS


@dataclass
class Case:
    graph: str
    shard: str
    owner: str
    kind: str  # misplaced, split or leftover
    adds: str
    conflicts: tuple[str, ...]
    ancestor: bool
    archives: list[str] = field(default_factory=list)
    repaired: bool = False


@dataclass
class Repair:
    cases: list[Case]
    outcome: Outcome


async def reunite(
    opened: Session, move: Move, graph_type: str, there: Content | None, result: Merge, owners: Mapping[str, str]
) -> None:
    """Add to a graph that may be live. It is never imported over, which would drop writes made meanwhile."""
    source, target, added = opened.shards.get(move.source), opened.shards[move.target], result.additions
    have = there.rows if there else Snapshot()
    merged = Snapshot(have.nodes | added.nodes, added.edges, have.embeddings | added.embeddings)
    if why := (target.obstacle(move.graph) if there is None else None) or (
        None if added.empty else snapshot.obstacle(merged, target.client.format)
    ):
        raise refusal(why)
    shell = there is not None and there.seen.empty and not added.empty and target.graphs.get(move.graph) != graph_type
    if move.graph != COMMONS and (there is None or shell):
        owner = await opened.owner(move.graph, graph_type, source, target, owners)
        if there and (
            (export := await target.export(move.graph, 1 << 16)) is None or raw_hash(export) != there.seen.raw
        ):
            raise TargetChanged(move)
        with contextlib.suppress(errors.GraphExists):  # a client got there first, which is fine: we only add
            await target.create(move.graph, graph_type, owner, replace=shell)
    await target.add(move.graph, added)


class _Repairer:
    def __init__(self, opened: Session, owners: Mapping[str, str]) -> None:
        self.session, self.owners = opened, owners
        self.outcome = Outcome("repair")
        self.cases: dict[Move, Case] = {}
        self.overtaken: list[OpenMove] = []  # unfinished rebalances whose new list is in use
        self._seen: dict[Move, Seen] = {}
        self._ancestors: dict[tuple[str, frozenset[str]], Record] = {}
        for path in opened.access.settings.state_dir.glob("rebalances/*/journal.jsonl"):
            with contextlib.suppress(FleetError):
                for move, record in Journal(path.parent).load().records.items():
                    key = (move.graph, frozenset((move.source, move.target)))
                    settled = record.phase in ("verified", "deleting", "deleted") and record.archive and record.ours
                    if settled and record.at >= self._ancestors.get(key, record).at:
                        self._ancestors[key] = record

    async def strays(self, shards: tuple[str, ...]) -> list[Move]:
        opened, settings, notes = self.session, self.session.access.settings, self.outcome.notes
        placement = settings.placement_for(shards, [opened.shards[name].client.version for name in shards])
        assert placement
        busy: set[str] = set()
        for plan, graphs in moves.open_moves(settings.state_dir, shards).items():
            if set(plan.new) == set(shards):
                self.overtaken.append(plan)
                continue
            # Its copies look like strays. Only those that it asks to have repaired are.
            journal = Journal(moves.folder(settings.state_dir, plan.id)).load()
            asked = {
                move.graph for move, record in journal.records.items() if "fleetctl repair" in (record.error or "")
            }
            busy |= graphs if journal.stage.cut_over else graphs - asked
            notes.append(f"The copies of the unfinished rebalance {plan.plan} are left alone.")
        found = []
        for name, shard in opened.shards.items():
            for graph in shard.graphs:
                if not graph.startswith(RESERVED) and graph not in busy and (owner := placement.owner(graph)) != name:
                    found.append(Move(graph, name, owner))
            await asyncio.sleep(0)
        if twins := [move for move in found if opened.same_process(move)]:
            notes.append(f"{twins[0].source} and {twins[0].target} are one process, so nothing is astray between them.")
        distinct = {(m.graph, opened.shards[m.source].process): m for m in found if not opened.same_process(m)}
        return list(distinct.values())

    async def _compare(self, move: Move, limit: int) -> tuple[Content, Content | None, Merge, bool] | None:
        source, target = self.session.ends(move)
        stray = await source.read(move.graph, limit)
        if stray is None or (stray.seen.empty and move.graph == COMMONS):
            return None
        there = await target.read(move.graph, limit)
        ancestor = None
        record = self._ancestors.get((move.graph, frozenset((move.source, move.target))))
        if there and record and record.archive:
            with contextlib.suppress(FleetError):  # pruned
                copied = (await asyncio.to_thread(self.session.archive.read, record.archive)).rows
                # An owner that lost its data has not deleted anything, and a graph made afresh has kept nothing.
                ancestor = copied if descends(there.rows, copied) and descends(stray.rows, copied) else None
        result = await compute(limit, lambda: merge(there.rows if there else Snapshot(), stray.rows, ancestor))
        return stray, there, result, ancestor is not None

    def _case(self, move: Move, stray: Content, there: Content | None, result: Merge, ancestor: bool) -> Case:
        kind = "leftover" if result.additions.empty and not result.conflicts else "split"
        if there is None or (there.seen.empty and not stray.seen.empty):
            kind = "misplaced"
        case = Case(move.graph, move.source, move.target, kind, result.describe(), result.conflicts, ancestor)
        self.cases[move] = case
        return case

    async def examine(self, move: Move, limit: int) -> None:
        if found := await self._compare(move, limit):
            self._case(move, *found)

    async def mend_all(self, todo: list[Move]) -> None:
        state_dir = self.session.access.settings.state_dir
        async with contextlib.AsyncExitStack() as stack:
            folder = state_dir / "repairs" / f"{time.time():.0f}-{os.urandom(3).hex()}"
            journal = await stack.enter_async_context(Journal(folder))
            plans = [await stack.enter_async_context(Journal(moves.folder(state_dir, p.id))) for p in self.overtaken]
            while todo:  # a graph with several stray copies takes them one at a time
                turn = list({move.graph: move for move in todo}.values())
                await self._mend(turn, journal, plans)
                todo = list(set(todo) - set(turn))
            for plan, theirs in zip(self.overtaken, plans, strict=True):
                if gone := [name for name in plan.old if name not in self.session.shards]:
                    self.outcome.notes.append(f"{gone[0]} left the list in {plan.plan}: add --also to look there too.")
                elif self.outcome.ok and not plan.paused:
                    await theirs.advance(phase="done", cut_over=True)
                    moves.withdraw(state_dir, plan.id)
                    self.outcome.notes.append(f"That finishes the rebalance {plan.plan}.")

    async def _mend(self, todo: list[Move], journal: Journal, plans: list[Journal]) -> None:
        opened, outcome = self.session, self.outcome

        async def add(move: Move, limit: int) -> None:
            if not (found := await self._compare(move, limit)):
                return
            (stray, there, result, _), case = found, self._case(move, *found)
            source, target = opened.ends(move)
            if stray.rows.extras and stray.rows.extras != (there.rows.extras if there else None):
                raise refusal(f"its {', '.join(stray.rows.extras)} cannot be added to a live graph")
            for shard, content in ((source, stray), (target, there)):
                if content and not content.seen.empty:
                    case.archives.append(await opened.keep(shard, move.graph, content, "repair", secure=True))
            await journal.intend(move, phase="loading", source=stray.seen, archive=next(iter(case.archives), None))
            await reunite(opened, move, source.graphs[move.graph], there, result, self.owners)
            self._seen[move] = stray.seen

        async def remove(move: Move, limit: int) -> None:
            if found := await self._compare(move, limit):
                stray, there, result, _ = found
                if stray.seen.digest != self._seen[move].digest:
                    raise FleetError(
                        f"a client is still writing to it on {move.source}", "Switch it, then repair again."
                    )
                if there is None or not result.additions.empty:
                    raise FleetError(f"{move.target} still lacks {result.describe()} of it", "Run repair again.")
                self.cases[move].conflicts = result.conflicts
                # A plan that did not know would take this for a client's deletion, and delete the owner's copy too.
                for each in (journal, *(plan for plan in plans if move in plan.records)):
                    await each.intend(move, phase="deleting")
                await delete_source(opened, move, stray.seen, limit, outcome)
            journal.note(move, phase="deleted")
            self.cases[move].repaired = True
            outcome.changed += 1

        await opened.each_shard(todo, "target", lambda shard: shard.persist(thorough=True), outcome)
        await opened.each("reuniting", todo, add, outcome)
        added = [move for move in todo if move in self._seen]
        await opened.each_shard(added, "target", Shard.persist, outcome)
        await opened.each_shard(added, "source", Shard.require_whole, outcome)
        async with opened.deleting(added, "source", outcome):
            await opened.each("verifying and removing", added, remove, outcome)

    async def holding_something(self, todo: list[Move]) -> list[Move]:
        """Without the empty __commons__ of each shard, so that a healthy fleet is not checkpointed for nothing."""
        spare = set()

        async def look(move: Move, limit: int) -> None:
            content = await self.session.shards[move.source].read(COMMONS, limit)
            if content is None or content.seen.empty:
                spare.add(move)

        await self.session.each("looking", [move for move in todo if move.graph == COMMONS], look, self.outcome)
        return [move for move in todo if move not in spare]


async def repair(
    access: Access,
    *,
    change: bool,
    also: tuple[str, ...] = (),
    owners: Mapping[str, str] | None = None,
    limits: Limits | None = None,
    report: Report | None = None,
) -> Repair:
    """Report what is astray on the fleet, and on former shards named in `also`. With `change`, mend it."""
    settings, started = access.settings, time.monotonic()
    if change:
        settings.require_writable()
    if settings.placement == "manual":
        return Repair([], Outcome("repair", notes=["Placement is manual, so no graph is called misplaced."]))
    shards = await access.endpoints()
    require_sound((*dict.fromkeys(shards), *(name for name in also if name not in shards)))
    if change and set(await access.gateway_list() or shards) != set(shards):
        raise FleetError(
            "refused: our list differs from the gateway's, so owners are in doubt", "See `fleetctl doctor`."
        )
    async with session(access, dict.fromkeys((*shards, *also)), locked=change, limits=limits, report=report) as opened:
        repairer = _Repairer(opened, owners or {})
        outcome = repairer.outcome
        todo = await repairer.holding_something(await repairer.strays(shards))
        if not change:
            await opened.each("comparing", todo, repairer.examine, outcome)
            outcome.notes += _possible_twins(opened)
        elif todo:
            with audit.change(settings, "repair", graphs=sorted({move.graph for move in todo})) as entry:
                await repairer.mend_all(todo)
                conflicts = {case.graph: case.conflicts[:100] for case in repairer.cases.values() if case.conflicts}
                entry |= {"changed": outcome.changed, "set_aside": sorted(outcome.set_aside), "conflicts": conflicts}
        if change:
            outcome.notes += [await stop_verdict(opened, name, shards) for name in also if name not in shards]
    outcome.seconds = time.monotonic() - started
    return Repair(sorted(repairer.cases.values(), key=lambda case: (case.graph, case.shard)), outcome)


def _possible_twins(opened: Session) -> list[str]:
    listed: dict[frozenset[str], list[str]] = {}
    for name, shard in opened.shards.items():
        listed.setdefault(frozenset(shard.graphs), []).append(name)
    return [
        f"{text.some(names)} list the same graphs, and may be one process. Repair checks that before it deletes."
        for graphs, names in listed.items()
        if len(names) > 1 and len(graphs) > 2
    ]
