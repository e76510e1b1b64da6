"""The steps of a rebalance that has a relay: live, and an abort that moves graphs back the same way."""

import asyncio
from collections.abc import Awaitable, Callable
from pathlib import Path

from console.change.session import ShardsDown, session
from console.change.throttle import Limits
from console.graph.move import End, Move
from console.rebalance import dialling, mover
from console.rebalance.clients import gateway_side
from console.rebalance.live import records
from console.rebalance.live.copies import LiveCopies
from console.rebalance.live.migration import Migration, MigrationParts, Pace
from console.rebalance.plan import Plan
from console.rebalance.relay import control, start
from console.rebalance.relay.relayed_graphs import RelayedGraphs
from console.rebalance.vouched import Vouched
from console.rules.situation import LIVE, Step
from console.settings.access import Access
from console.store import open_plans, relay_status
from console.store.routes import Routes
from console.store.stage import Clients, PlanPhase
from console.support import text
from console.support.command import Command
from console.support.outcome import Outcome, Report
from probes.errors import FleetError


class LiveMover(mover.Mover):
    IS_LIVE = True

    async def live(self, pace: Pace) -> Outcome:
        await self._refresh()
        if self.journal.stage.phase.is_past_cutover:
            return await self._nothing_to_do(LIVE, "Every graph has moved already.")
        relayed = await self._require_a_relay()
        await self._require_clients_at_the_relay(relayed)
        if self.plan.left_behind and not (self.plan.leave_behind or self._vouched.leave_behind):
            cause = f"refused: not all of {text.some(sorted(self.plan.left_behind))} can travel, as the plan shows"
            raise FleetError(cause, "If that can be given up, add --leave-behind.")

        async def work(_: list[Move], outcome: Outcome) -> None:
            await self.advance(phase=PlanPhase.MOVING)
            outcome.changed = await self._bring(End.TARGET, relayed, pace, outcome)
            if outcome.ok:  # what an earlier abort had begun to copy back
                await self._copies().drop(self._going_back(), Outcome(LIVE, 0, 0, outcome.set_aside, outcome.notes))
            if outcome.ok:
                await self.advance(phase=PlanPhase.CUT_OVER, cut_over=True)

        return await self._step(LIVE, work)

    async def abort_live(self, pace: Pace) -> Outcome:
        await self._refresh()
        if self.journal.stage.phase in (PlanPhase.CLEANING_UP, PlanPhase.DONE):
            back = Command("rebalance", "plan", "--to", ",".join(self.plan.old), "-o", "back.json")
            advice = f"Finish it with {self._command(Step.CLEANUP)} and let the relay leave. Then run {back}."
            raise FleetError("refused: cleanup has begun, so clients may have left the relay", advice)
        relayed = await self._require_a_relay()
        if not self._routes().all_at(End.SOURCE):
            await self._require_clients_at_the_relay(relayed)
            await self._require_none_has_left(relayed)

        async def work(todo: list[Move], outcome: Outcome) -> None:
            await self.advance(phase=PlanPhase.ABORTING)
            brought_back = await self._bring(End.SOURCE, relayed, pace, outcome)
            if brought_back:
                outcome.notes.append(f"{text.plural(brought_back, 'graph')} moved back, with every write.")
            if not outcome.ok:
                return
            came_back = self._going_back()
            await self._copies().delete_left_behind(came_back, outcome)
            await self._copies().drop([move for move in self._moves() if move.reversed() not in came_back], outcome)
            if outcome.ok:
                await self.advance(phase=PlanPhase.ABORTED, cut_over=False)

        return await self._step(Step.ABORT, work)

    def _routes(self) -> Routes:
        return Routes(self.journal.path.parent).load()

    def _copies(self) -> LiveCopies:
        return LiveCopies(self.plan, self.path, self._overwriter, self.journal, self._vouched)

    def _going_back(self) -> list[Move]:
        recorded = self.journal.records.items()
        return [move for move, record in recorded if not self.plan.goes_its_way(move) and not records.is_blank(record)]

    async def _bring(self, goal: End, relayed: RelayedGraphs, pace: Pace, outcome: Outcome) -> int:
        """Returns how many graphs were switched."""

        async def before_first_switch() -> None:
            if not self.journal.stage.cut_over:
                await self.advance(cut_over=True)

        merge = self._command(Step.CLEANUP if goal is End.TARGET else Step.ABORT, "--merge")
        async with control.connect(self.journal.path.parent) as relay:
            parts = MigrationParts(
                relayed, relay, self._overwriter, self.journal, self._copies(), before_first_switch, merge
            )
            migration = Migration(parts, goal, pace)
            await migration.run(outcome)
            await relay.publish()
            _, strangers = await relay.observations()
        for move in list(self.journal.records):
            self.journal.note(move, error=outcome.set_aside.get(move.graph))
        await self.journal.advance()
        if migration.holds_s:
            holds = sorted(migration.holds_s)
            outcome.held_s = {"median": holds[len(holds) // 2], "p99": holds[len(holds) * 99 // 100], "most": holds[-1]}
            median, longest = text.duration(outcome.held_s["median"]), text.duration(holds[-1])
            outcome.notes.append(f"Each graph's writes were held for a median {median}, and at most {longest}.")
        if strangers:
            outcome.notes.append(
                f"Clients wrote {text.some(strangers)} to {relayed.name}, where this plan's lists do not place them. "
                "They stay on its engine. Check that the clients' affinity groups are the context's."
            )
        return migration.switched

    async def _require_a_relay(self) -> RelayedGraphs:
        start.require_classic(self.session)
        relayed = RelayedGraphs(self.plan)
        if self.session.lost:
            abort = self._command(Step.ABORT, "--clients", Clients.OLD, "--merge")
            raise FleetError(
                f"refused: nothing moves live without {text.some(self.session.lost)}",
                f"Pause the writers and stop the relay. Then go on with {self._command(Step.CUTOVER)}, or back with "
                f"{abort}.",
            )
        if not (relay_status.is_running(self.journal.path.parent) and self.journal.stage.relayed):
            relay = Command("rebalance", "relay", self.path)
            raise FleetError(
                "this plan has no relay running on this host and account",
                f"Run this where its relay is; or start one with {relay}, and leave it running.",
            )
        async with control.connect(self.journal.path.parent) as channel:
            await channel.watch(End.TARGET)  # which it refuses if it is leaving
        if any(self.session.same_process(move) for move in self._moves()):
            cause = f"refused: the address dialled for {relayed.name} is another shard's engine"
            raise FleetError(cause, "Stop the relay, abort, and plan again with the right --dial.")
        return relayed

    async def _require_none_has_left(self, relayed: RelayedGraphs) -> None:
        """Once every graph has moved, clients are free to go straight to the targets."""
        if self._vouched.clients or not self.journal.stage.phase.is_past_cutover:
            return
        settings, side = self.access.settings, Clients.OLD if relayed.is_removal else Clients.NEW
        again = self._command(Step.ABORT, "--clients", side)
        advice = f"Once every client goes through the relay again, run {again}."
        gateway_vouches = await gateway_side(self.access, self.plan, required=False) is side
        if relayed.is_removal and set(settings.endpoints) == set(self.plan.new) and not gateway_vouches:
            origin = settings.origins.get("endpoints", "the settings")
            raise FleetError(
                f"refused: the list in {origin} is the new one, so clients may have left the relay", advice
            )
        if relayed.name in self.plan.dial and await dialling.engine_answers(self.access, relayed.name):
            raise FleetError(f"refused: {relayed.name} leads to an engine, and no longer to the relay", advice)

    async def _require_clients_at_the_relay(self, relayed: RelayedGraphs) -> None:
        wanted, shards = (Clients.OLD, self.plan.old) if relayed.is_removal else (Clients.NEW, self.plan.new)
        said = await gateway_side(self.access, self.plan, required=False), self._vouched.clients
        if any(side not in (None, wanted) for side in said):
            who = "the gateway uses" if said[0] not in (None, wanted) else "clients use"
            cause = f"refused: {who} the list without {relayed.name}, so writes go past the relay"
            raise FleetError(cause, f"Roll every client onto {','.join(shards)} first.")


async def run_step(
    access: Access,
    plan: Plan,
    path: Path,
    step: str,
    *,
    limits: Limits | None = None,
    report: Report | None = None,
    vouched: Vouched | None = None,
    pace: Pace | None = None,
) -> Outcome:
    """Any step, the live way if the plan's relay is running here."""
    vouched = vouched or Vouched()
    has_a_relay = relay_status.is_running(open_plans.folder(access.settings.state_dir, plan.id))
    if not (step == LIVE or (step == Step.ABORT and has_a_relay)):
        return await mover.run_step(access, plan, path, step, limits=limits, report=report, vouched=vouched)
    try:
        async with mover.mover(access, plan, path, limits=limits, report=report, vouched=vouched, kind=LiveMover) as it:
            assert isinstance(it, LiveMover)
            return await (it.live if step == LIVE else it.abort_live)(pace or Pace())
    except ShardsDown as error:
        error.advise("rebalance", step, path, *vouched.flags())
        raise


async def hand_over(access: Access, plan: Plan, seconds: float, restart: Callable[[], Awaitable[None]]) -> None:
    """Have the relay free its address, and wait until the engine has been restarted there."""
    access.settings.require_writable()
    name, folder = RelayedGraphs(plan).name, open_plans.folder(access.settings.state_dir, plan.id)
    async with control.connect(folder) as relay:
        access = await dialling.engines_of(access, plan.dial)
        await _save_what_a_restart_would_lose(access, name)  # so that the one in the hold is short
        await relay.vacate(seconds)
        try:
            await _save_what_a_restart_would_lose(access, name)
            if await relay.successor_came() is None:
                await restart()
        except FleetError as error:
            wait = text.duration(seconds)
            error.next_step = (
                f"The relay holds requests until an engine has its address; after {wait} it listens again."
            )
            raise
        while (came := await relay.successor_came()) is None:
            await asyncio.sleep(0.05)
    if not came:
        cause = f"no engine took the relay's address within {text.duration(seconds)}, so the relay listens there again"
        raise FleetError(cause, f"See that the engine runs at {plan.dial.get(name, 'its address')}, and try again.")


async def _save_what_a_restart_would_lose(access: Access, name: str) -> None:
    async with session(access, [name], locked=True) as opened:
        await opened.shards[name].persist()
