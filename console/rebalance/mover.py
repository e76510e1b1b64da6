"""The steps of a rebalance. Each can be run again at any time, and trusts what the shards hold."""

import asyncio
import contextlib
import time
from collections.abc import AsyncIterator, Awaitable, Callable
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from console.fleet import audit, moves, text
from console.fleet.access import Access
from console.fleet.settings import Settings, require_sound
from console.fleet.state import OpenMove
from console.rebalance import precedent, removal
from console.rebalance.journal import Journal
from console.rebalance.plan import Move, Plan
from console.rebalance.session import Outcome, Report, session
from console.rebalance.sync import Sync
from console.rebalance.throttle import Limits
from console.rebalance.transfer import Transfer
from probes.errors import FleetError
from probes.placement import COMMONS

STEPS = ("copy", "cutover", "cleanup", "abort")
FINISHED = ("done", "aborted")


def require_this_fleet(settings: Settings, plan: Plan) -> None:
    require_sound(plan.new)
    advice = "Switch to its context, or plan again."
    if plan.context and settings.context and plan.context != settings.context:
        raise FleetError(f"the plan is not for this fleet: it was made in the context {plan.context}", advice)
    if settings.endpoints and set(settings.endpoints) not in (set(plan.old), set(plan.new)):
        origin = settings.origins.get("endpoints", "the settings")
        raise FleetError(f"the plan is not for this fleet: the list in {origin} is neither its old nor its new", advice)


async def gateway_side(access: Access, plan: Plan, *, required: bool) -> str | None:
    """Which of the plan's lists the gateway is on: old or new. None when there is no telling."""
    try:
        async with asyncio.timeout(None if required else access.settings.timeout):
            shards = await access.gateway_list()
    except TimeoutError:
        return None
    except FleetError as error:
        if required:
            raise FleetError(f"cannot tell which list the gateway uses: {error.cause}", error.next_step) from None
        return None  # stopping the gateway is one way to pause the writers
    if shards is not None and set(shards) not in (set(plan.old), set(plan.new)):
        raise FleetError(
            "the plan is not for this fleet: the gateway uses neither its old list nor its new", "Plan again."
        )
    if shards is None or not plan.list_changes:
        return None
    return "new" if set(shards) == set(plan.new) else "old"


@dataclass(frozen=True)
class Vouched:
    """What the operator states, where we cannot find out."""

    clients: str | None = None  # the list that they use: old or new
    deleted: tuple[str, ...] = ()  # graphs that clients have deleted or emptied on their target


class Mover:
    def __init__(self, plan: Plan, path: Path, transfer: Transfer, vouched: Vouched) -> None:
        self.plan, self.path = plan, path
        self.session, self.journal = transfer.session, transfer.journal
        self.access = self.session.access
        self._transfer = transfer
        self._vouched = vouched

    async def _clients(self, *, required: bool = False) -> str | None:
        """Which list the clients use: the gateway's word, else the operator's."""
        said = self._vouched.clients
        return await gateway_side(self.access, self.plan, required=required and not said) or said

    async def advance(self, **changes: Any) -> None:
        """Move the journal on, and tell `status` and the console."""
        await self.journal.advance(**changes)
        stage, plan, state_dir = self.journal.stage, self.plan, self.access.settings.state_dir
        if stage.phase in FINISHED and not stage.paused:
            moves.withdraw(state_dir, plan.id)
        else:
            summary = OpenMove(plan.id, str(self.path), stage.phase, time.time(), plan.old, plan.new, stage.paused)
            graphs = {move.graph for move in (*plan.moves, *self.journal.records)}
            moves.publish(state_dir, summary, sorted(graphs))

    async def _moves(self, outcome: Outcome) -> list[Move]:
        """The plan's moves, and those of graphs that were born since."""
        await self.session.relist()
        known = [move for move in self.journal.records if {move.source, move.target} <= self.session.shards.keys()]
        found = dict.fromkeys((*self.plan.moves, *self.plan.displaced(self.session.holdings()), *known))
        if twins := [move for move in found if self.session.same_process(move)]:
            outcome.unchanged += len(twins)
            outcome.notes.append(
                f"{twins[0].source} and {twins[0].target} are one process, "
                f"so {text.plural(len(twins), 'graph stays', 'graphs stay')} untouched."
            )
        return [move for move in found if not self.session.same_process(move)]

    async def _step(self, name: str, work: Callable[[list[Move], Outcome], Awaitable[None]]) -> Outcome:
        outcome, started = Outcome(name), time.monotonic()
        with audit.change(self.access.settings, f"rebalance {name}", plan=self.plan.id, file=str(self.path)) as entry:
            todo = await self._moves(outcome)
            await work(todo, outcome)
            for move in todo:
                if move in self.journal.records or move.graph in outcome.set_aside:
                    self.journal.note(move, error=outcome.set_aside.get(move.graph))
            await self.journal.commit()
            entry |= {"changed": outcome.changed, "set_aside": sorted(outcome.set_aside)}
        outcome.seconds = time.monotonic() - started
        return outcome

    async def copy(self) -> Outcome:
        stage = self.journal.stage
        if stage.cut_over or stage.switch:
            return Outcome("copy", notes=["This plan is already cut over. To sync again, pause and run cutover."])
        if await gateway_side(self.access, self.plan, required=False) == "new":
            raise FleetError("the gateway already uses the new list, so the targets are live", "Run `fleetctl repair`.")

        async def work(todo: list[Move], outcome: Outcome) -> None:
            await self.advance(phase="copying")
            await Sync(self._transfer, outcome, final=False, clients="old").run(todo)
            await self.advance(phase="copied" if outcome.ok else "copying")

        return await self._step("copy", work)

    async def cutover(self) -> Outcome:
        """The writers must be paused."""
        stage = self.journal.stage
        if stage.phase == "done":
            return Outcome("cutover", notes=["This plan is finished."])
        cleaning = stage.phase == "cleaning up"
        clients = "new" if cleaning else await self._clients() or (None if stage.cut_over else "old")

        async def work(todo: list[Move], outcome: Outcome) -> None:
            if not cleaning and not (stage.cut_over and clients == "new"):  # else cleanup stays open to the operator
                await self.advance(phase="cutting over", cut_over=stage.cut_over and clients != "old")
            await Sync(self._transfer, outcome, final=True, clients=clients).run(todo)
            await self._require_none_left_out(todo, outcome)
            if outcome.ok and not cleaning:
                await self.advance(phase="cut over", cut_over=True)

        return await self._step("cutover", work)

    async def _require_none_left_out(self, todo: list[Move], outcome: Outcome) -> None:
        """A manual plan moves only what it names, so a shard that leaves may hold more."""

        async def check(move: Move, limit: int) -> None:
            if (content := await self.session.shards[move.source].read(move.graph, limit)) and not content.seen.empty:
                advice = "Abort, then plan again; name it with --move if it is still left out."
                raise FleetError(
                    f"it is on {move.source}, which leaves the list, and the plan has no move for it", advice
                )

        planned = {(move.graph, move.source) for move in todo}
        unplanned = [
            Move(graph, name, name)
            for name in (self.plan.removed if self.plan.placement == "manual" else ())
            for graph in self.session.shards[name].graphs
            if (graph, name) not in planned and graph != COMMONS and not graph.startswith(moves.RESERVED)
        ]
        if unplanned:
            await self.session.each("checking the shards that leave", unplanned, check, outcome)

    async def cleanup(self) -> Outcome:
        """Clients must have switched: the gateway says so, or without one, the operator."""
        if self.journal.stage.phase not in ("cut over", "cleaning up", "done"):
            advice = f"Pause the writers and run `{text.command('rebalance', 'cutover', self.path)}`."
            raise FleetError("refused: this plan has no complete cutover on this host", advice)
        if await gateway_side(self.access, self.plan, required=True) == "old":
            advice = f"Roll out {','.join(self.plan.new)} first. A gateway keeps its first list in its config.json."
            raise FleetError("refused: the gateway still uses the old list", advice)

        async def work(todo: list[Move], outcome: Outcome) -> None:
            await self.advance(phase="cleaning up")
            await removal.cleanup(self._transfer, todo, outcome, self._vouched.deleted)
            outcome.notes += [
                await removal.stop_verdict(self.session, name, self.plan.new) for name in self.plan.removed
            ]
            if outcome.ok:
                await self.advance(phase="done")

        return await self._step("cleanup", work)

    async def abort(self) -> Outcome:
        """Clients must be on the old list."""
        stage = self.journal.stage
        if any(record.phase in ("deleting", "deleted") for record in self.journal.records.values()):
            advice = f"`{text.command('rebalance', 'status', self.path)}` shows the way back."
            raise FleetError("refused: cleanup has begun, so the targets may hold the only copies", advice)
        clients = await self._clients(required=stage.cut_over)
        if clients == "new":
            advice = "Finish with cleanup and plan the reverse; or pause the writers and put the old list back first."
            raise FleetError("refused: the gateway uses the new list, so the copies are live", advice)
        if stage.switch and clients is None:
            advice = "Run the same apply again. Or, if every client is back on the old list, add --clients old."
            raise FleetError("refused: apply has run the switch command, so the copies may be live", advice)

        async def work(todo: list[Move], outcome: Outcome) -> None:
            await self.advance(phase="aborting", cut_over=False, switch=None)
            await removal.abort(self._transfer, todo, outcome)
            if stage.paused:
                outcome.notes.append("An earlier apply left the writers paused: resume them on the old list.")
            if outcome.ok:
                await self.advance(phase="aborted", paused=False)

        return await self._step("abort", work)


@contextlib.asynccontextmanager
async def mover(
    access: Access,
    plan: Plan,
    path: Path,
    *,
    limits: Limits | None = None,
    report: Report | None = None,
    vouched: Vouched | None = None,
) -> AsyncIterator[Mover]:
    """Hold the plan's journal and the fleet's lock."""
    access.settings.require_writable()
    require_this_fleet(access.settings, plan)
    folder = moves.folder(access.settings.state_dir, plan.id)
    async with Journal(folder) as journal:
        precedent.require_not_superseded(access.settings.state_dir, journal)
        plan.save(folder / "plan.json")  # so that it can be finished or aborted if the operator's file is lost
        async with session(access, plan.shards, locked=True, limits=limits, report=report) as opened:
            yield Mover(plan, path.absolute(), Transfer(opened, journal, plan.owners), vouched or Vouched())


async def run_step(
    access: Access,
    plan: Plan,
    path: Path,
    step: str,
    *,
    limits: Limits | None = None,
    report: Report | None = None,
    vouched: Vouched | None = None,
) -> Outcome:
    async with mover(access, plan, path, limits=limits, report=report, vouched=vouched) as opened:
        outcome: Outcome = await getattr(opened, step)()
        return outcome


async def forget(access: Access, plan: Plan) -> None:
    """Stop reporting a plan that cannot be finished. Nothing on the fleet changes, and its journal stays."""
    with audit.change(access.settings, "rebalance abort --forget", plan=plan.id):
        async with Journal(moves.folder(access.settings.state_dir, plan.id)):
            moves.withdraw(access.settings.state_dir, plan.id)
