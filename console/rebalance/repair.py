"""Graphs that are astray: moved to their owner by adding what it lacks, and only then removed."""

import contextlib
import os
import time
from collections.abc import Mapping
from dataclasses import dataclass

from console.fleet import audit, moves
from console.fleet.access import Access
from console.fleet.settings import require_sound
from console.rebalance import precedent
from console.rebalance.astray import Case, Survey
from console.rebalance.content import Content, Seen, raw_hash
from console.rebalance.journal import Journal
from console.rebalance.merge import Merge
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


class _Repairer(Survey):
    def __init__(self, opened: Session, owners: Mapping[str, str]) -> None:
        super().__init__(opened)
        self.owners = owners
        self._seen: dict[Move, Seen] = {}

    async def mend_all(self, todo: list[Move]) -> None:
        state_dir = self.session.access.settings.state_dir
        async with contextlib.AsyncExitStack() as stack:
            folder = state_dir / "repairs" / f"{time.time():.0f}-{os.urandom(3).hex()}"
            journal = await stack.enter_async_context(Journal(folder))
            folders = {moves.folder(state_dir, plan.id) for plan in self.overtaken}
            folders |= {theirs.path.parent for move in todo if (theirs := self._latest(move)[0])}
            plans = {each.name: await stack.enter_async_context(Journal(each)) for each in folders}
            while todo:  # a graph with several stray copies takes them one at a time
                turn = list({move.graph: move for move in todo}.values())
                await self._mend(turn, journal, list(plans.values()))
                todo = list(set(todo) - set(turn))
            for plan in self.overtaken:
                theirs = plans[plan.id]
                copies = [
                    r for r in theirs.records.values() if r.phase == "verified" and r.source and not r.source.empty
                ]
                if gone := [name for name in plan.old if name not in self.session.shards]:
                    self.outcome.notes.append(f"{gone[0]} left the list in {plan.plan}: add --also to look there too.")
                elif copies and not theirs.stage.cut_over:
                    self.outcome.notes.append(f"{plan.plan} was never cut over. Pause the writers and run its cutover.")
                elif self.outcome.ok and not plan.paused:
                    await theirs.advance(phase="done", cut_over=True)
                    moves.withdraw(state_dir, plan.id)
                    self.outcome.notes.append(f"That finishes the rebalance {plan.plan}.")

    async def _mend(self, todo: list[Move], journal: Journal, plans: list[Journal]) -> None:
        opened, outcome = self.session, self.outcome

        async def add(move: Move, limit: int) -> None:
            if not (found := await self._compare(move, limit)):
                return
            (stray, there, result, ancestor), case = found, self._case(move, *found)
            source, target = opened.ends(move)
            if stray.rows.extras and stray.rows.extras != (there.rows.extras if there else None):
                raise refusal(f"its {', '.join(stray.rows.extras)} cannot be added to a live graph")
            if there and (theirs := self._latest(move)[0]) and not theirs.stage.cut_over:
                copied = theirs.get(move).target
                outdated = result.conflicts or there.rows.nodes.keys() - stray.rows.nodes.keys()
                if outdated and copied and copied.digest == there.seen.digest:
                    cause = f"{move.target} holds only an outdated copy, from a rebalance that was never cut over"
                    raise FleetError(
                        cause, "Pause the writers and run that plan's cutover, which brings it up to date."
                    )
            for shard, content in ((source, stray), (target, there)):
                if content and not content.seen.empty:
                    case.archives.append(await opened.keep(shard, move.graph, content, "repair", secure=True))
            await journal.intend(move, phase="loading", source=stray.seen, archive=next(iter(case.archives), None))
            if not ancestor and not result.additions.empty:
                # Half refilled, the owner would pass for the old copy with the other half deleted by its clients.
                for plan in (plan for plan in plans if move in plan.records):
                    await plan.intend(move, phase="loading", ours=())
                self._handled.pop((move.graph, frozenset((move.source, move.target))), None)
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


async def repair(
    access: Access,
    *,
    change: bool,
    also: tuple[str, ...] = (),
    owners: Mapping[str, str] | None = None,
    clients_went_back: bool = False,
    limits: Limits | None = None,
    report: Report | None = None,
) -> Repair:
    """Report what is astray on the fleet, and on former shards named in `also`. With `change`, mend it."""
    settings, started = access.settings, time.monotonic()
    if change:
        settings.require_writable()
    shards = await access.endpoints()
    require_sound((*dict.fromkeys(shards), *(name for name in also if name not in shards)))
    if set(await access.gateway_list() or shards) != set(shards):
        raise FleetError(
            "refused: our list differs from the gateway's, so owners are in doubt", "See `fleetctl doctor`."
        )
    doubt = None if clients_went_back else precedent.outdated_list(settings, "add --clients old")
    if doubt and change:
        raise doubt
    async with session(access, dict.fromkeys((*shards, *also)), locked=change, limits=limits, report=report) as opened:
        repairer = _Repairer(opened, owners or {})
        outcome = repairer.outcome
        todo = await repairer.holding_something(await repairer.strays(shards))
        if not change:
            await opened.each("comparing", todo, repairer.examine, outcome)
            outcome.notes += repairer.possible_twins() + ([f"Beware: {doubt}"] if doubt else [])
        elif todo:
            with audit.change(settings, "repair", graphs=sorted({move.graph for move in todo})) as entry:
                await repairer.mend_all(todo)
                conflicts = {case.graph: case.conflicts[:100] for case in repairer.cases.values() if case.conflicts}
                entry |= {"changed": outcome.changed, "set_aside": sorted(outcome.set_aside), "conflicts": conflicts}
        if change:
            outcome.notes += [await stop_verdict(opened, name, shards) for name in also if name not in shards]
    outcome.seconds = time.monotonic() - started
    return Repair(sorted(repairer.cases.values(), key=lambda case: (case.graph, case.shard)), outcome)
