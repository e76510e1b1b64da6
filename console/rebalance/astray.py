"""Which graphs are not on their owner, and what each owner lacks. This only reads."""

import asyncio
import contextlib
from dataclasses import dataclass, field

from console.fleet import moves, text
from console.fleet.moves import RESERVED
from console.fleet.state import OpenMove
from console.rebalance import precedent
from console.rebalance.content import Content, compute, descends
from console.rebalance.journal import Journal, Record
from console.rebalance.merge import Merge, merge
from console.rebalance.plan import Move
from console.rebalance.session import Outcome, Session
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
    stay_deleted: int = 0  # nodes of the stray copy that the owner has removed since the ancestor


class Survey:
    def __init__(self, opened: Session) -> None:
        self.session = opened
        self.outcome = Outcome("repair")
        self.cases: dict[Move, Case] = {}
        self.overtaken: list[OpenMove] = []  # unfinished rebalances whose new list is in use
        # For each graph and pair of shards, the latest rebalance to handle it.
        self._handled: dict[tuple[str, frozenset[str]], tuple[Journal, Move]] = {}
        for journal in precedent.journals(opened.access.settings.state_dir):
            for move, record in journal.records.items():
                if record.archive and record.at >= self._latest(move)[2].at:
                    self._handled[move.graph, frozenset((move.source, move.target))] = (journal, move)

    def _latest(self, move: Move) -> tuple[Journal | None, Move, Record]:
        journal, earlier = self._handled.get((move.graph, frozenset((move.source, move.target))), (None, move))
        return journal, earlier, journal.get(earlier) if journal else Record()

    async def strays(self, shards: tuple[str, ...]) -> list[Move]:
        opened, settings, notes = self.session, self.session.access.settings, self.outcome.notes
        placement = settings.placement_for(shards, [opened.shards[name].client.version for name in shards])
        busy: set[str] = set()
        found = []
        for plan, graphs in moves.open_moves(settings.state_dir, shards).items():
            journal = Journal(moves.folder(settings.state_dir, plan.id)).load()
            asked = [move for move, record in journal.records.items() if "fleetctl repair" in (record.error or "")]
            if placement is None:  # only a plan knows where its graphs belong
                asked = [move for move in asked if {move.source, move.target} <= opened.shards.keys()]
                found += asked if journal.stage.cut_over else [Move(m.graph, m.target, m.source) for m in asked]
            elif set(plan.old) != set(plan.new) == set(shards):
                self.overtaken.append(plan)
            else:  # its copies look like strays; only those that it asks to have repaired are
                busy |= graphs if journal.stage.cut_over else graphs - {move.graph for move in asked}
                notes.append(f"The copies of the unfinished rebalance {plan.plan} are left alone.")
        if placement is None:
            notes.append("Placement is manual, so only graphs that a rebalance has set aside are repaired.")
            return [move for move in found if not opened.same_process(move)]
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
        _, earlier, record = self._latest(move)
        # The owner must have held that content all along: not if we have since deleted it there.
        held = ("verified",) if earlier.source == move.target else ("verified", "deleting", "deleted")
        if there and record.archive and record.ours and record.phase in held:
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
        case.stay_deleted = len(
            stray.rows.nodes.keys() - result.additions.nodes.keys() - (there.rows.nodes.keys() if there else set())
        )
        self.cases[move] = case
        return case

    async def examine(self, move: Move, limit: int) -> None:
        if found := await self._compare(move, limit):
            self._case(move, *found)

    async def holding_something(self, todo: list[Move]) -> list[Move]:
        """Without the empty __commons__ of each shard, so that a healthy fleet is not checkpointed for nothing."""
        spare = set()

        async def look(move: Move, limit: int) -> None:
            content = await self.session.shards[move.source].read(COMMONS, limit)
            if content is None or content.seen.empty:
                spare.add(move)

        await self.session.each("looking", [move for move in todo if move.graph == COMMONS], look, self.outcome)
        return [move for move in todo if move not in spare]

    def possible_twins(self) -> list[str]:
        listed: dict[frozenset[str], list[str]] = {}
        for name, shard in self.session.shards.items():
            listed.setdefault(frozenset(shard.graphs), []).append(name)
        return [
            f"{text.some(names)} list the same graphs, and may be one process. Repair checks that before it deletes."
            for graphs, names in listed.items()
            if len(names) > 1 and len(graphs) > 2
        ]
