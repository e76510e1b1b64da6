"""The steps of a rebalance. Each can be run again at any time, by any account."""

import contextlib
import time
from collections.abc import AsyncIterator, Awaitable, Callable, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

from console.change import delete, holdings, replicated_journal, target_use
from console.change.overwrite import Overwriter
from console.change.replicated_journal import ReplicatedJournal
from console.change.session import ShardsDown, session
from console.change.throttle import Limits
from console.graph.move import Move
from console.graph.names import RESERVED
from console.rebalance import dialling, discovery
from console.rebalance.advice import Adviser
from console.rebalance.clients import gateway_side, require_this_fleet
from console.rebalance.execute import Executor
from console.rebalance.live import emptied
from console.rebalance.plan import Plan
from console.rebalance.vouched import Vouched
from console.rules.consent import Consent
from console.rules.situation import LIVE, Step
from console.settings.access import Access
from console.store import audit, open_plans, plan_history, relay_status
from console.store.open_plans import OpenPlan
from console.store.record import GraphPhase
from console.store.routes import Routes
from console.store.stage import Clients, PlanPhase
from console.support import text
from console.support.command import Command
from console.support.outcome import Outcome, Report
from probes.errors import FleetError
from probes.placement import COMMONS

_LISTS_AT = {  # those that clients may be on
    Step.COPY: (Clients.OLD,),
    Step.CUTOVER: (Clients.OLD, Clients.NEW),
    Step.CLEANUP: (Clients.NEW,),
    Step.ABORT: (Clients.OLD,),
}


class Mover:
    IS_LIVE = False

    def __init__(
        self, plan: Plan, path: Path, overwriter: Overwriter, journal: ReplicatedJournal, vouched: Vouched
    ) -> None:
        self.plan, self.path, self.journal = plan, path, journal
        self.session = overwriter.session
        self.access = self.session.access
        self._overwriter = overwriter
        self._vouched = vouched
        self._reviewed = False
        self._news: list[str] = []

    async def review(self) -> None:
        """Ask the witnesses what has happened since the last step."""
        book = self.journal
        await book.review(self.session)
        plan_history.require_not_superseded(self.access.settings.state_dir, book)
        self._reviewed = True
        self._news += book.news()

    async def advance(self, **changes: Any) -> None:
        """Move the journal on, and tell `status` and the console."""
        await self.journal.advance(**changes)
        stage, plan, state_dir = self.journal.stage, self.plan, self.access.settings.state_dir
        if stage.closed:
            open_plans.withdraw(state_dir, plan.id)
            return
        summary = OpenPlan(plan.id, str(self.path), stage.phase, time.time(), plan.old, plan.new, stage.paused)
        summary = replace(summary, flows=open_plans.flows((move.source, move.target) for move in plan.moves))
        open_plans.publish(state_dir, summary, sorted(self.journal.graphs))

    # The steps

    async def copy(self) -> Outcome:
        await self._refresh()
        await self.require_no_relay()
        stage = self.journal.stage
        if stage.cut_over or stage.switch:
            return await self._nothing_to_do(Step.COPY, "This plan is already cut over. To sync again, run cutover.")
        side = await gateway_side(self.access, self.plan, required=False)
        if side is Clients.NEW:
            raise FleetError(
                "the gateway already uses the new list, so the targets are live", f"Run {Command('repair')}."
            )
        if self._vouched.clients is Clients.NEW:
            advice = f"Pause the writers and run {self._command(Step.CUTOVER, '--clients', Clients.NEW)}."
            raise FleetError("refused: clients use the new list, so the targets are live", advice)
        self._require_witnesses_or_a_word(Step.COPY, side or self._vouched.clients)

        async def work(todo: list[Move], outcome: Outcome) -> None:
            await self.advance(phase=PlanPhase.COPYING)
            await self._act(todo, Clients.OLD, outcome)
            await self.advance(phase=PlanPhase.COPIED if outcome.ok else PlanPhase.COPYING)

        return await self._step(Step.COPY, work)

    async def cutover(self) -> Outcome:
        """The writers must be paused."""
        await self._refresh()
        stage = self.journal.stage
        if stage.phase is PlanPhase.DONE:
            return await self._nothing_to_do(Step.CUTOVER, "This plan is finished.")
        await self.require_no_relay()
        cleaning = stage.phase is PlanPhase.CLEANING_UP
        clients = Clients.NEW if cleaning else await self._list_at_cutover()
        cleanup_stays_open = cleaning or (stage.cut_over and clients is Clients.NEW)

        async def work(todo: list[Move], outcome: Outcome) -> None:
            if not cleanup_stays_open:
                # Once clients are known to be on the new list, no later step may assume the old.
                await self.advance(phase=PlanPhase.CUTTING_OVER, cut_over=clients is not Clients.OLD)
            await self._act(todo, clients, outcome)
            await self._require_none_left_out(todo, outcome)
            if outcome.ok and not cleaning:
                await self.advance(phase=PlanPhase.CUT_OVER, cut_over=True)
            if self.plan.left_behind:
                subjects = text.some(sorted(self.plan.left_behind))
                outcome.notes.append(
                    f"After the switch, clients will not find what the plan leaves behind of {subjects}."
                )

        return await self._step(Step.CUTOVER, work)

    async def cleanup(self) -> Outcome:
        """Clients must have switched: the gateway says so, or without one, the operator."""
        await self._refresh()
        if not self.journal.stage.phase.is_past_cutover:
            advice = f"Pause the writers and run {self._command(Step.CUTOVER)}."
            if self.journal.stage.relayed:
                advice = f"Run {self._command(LIVE)}."
            raise FleetError("refused: this plan has no complete cutover", advice)
        side = await gateway_side(self.access, self.plan, required=self._vouched.clients is None)
        if side is Clients.OLD:
            advice = f"Roll out {','.join(self.plan.new)} first. A gateway keeps its first list in its config.json."
            raise FleetError("refused: the gateway still uses the old list", advice)
        if self._vouched.clients is Clients.OLD:
            raise FleetError("refused: clients still use the old list", f"Roll out {','.join(self.plan.new)} first.")
        self._require_witnesses_or_a_word(Step.CLEANUP, side or self._vouched.clients)

        async def work(todo: list[Move], outcome: Outcome) -> None:
            await self.advance(phase=PlanPhase.CLEANING_UP)
            await emptied.clean_up(
                self.journal, todo, outcome, lambda some, known: self._act(some, Clients.NEW, outcome, known)
            )
            for name in self.plan.removed:
                if name in self.session.shards:
                    outcome.notes.append(await delete.stop_verdict(self.session, name, self.plan.new, todo, outcome))
            if outcome.ok:
                await self.advance(phase=PlanPhase.DONE)

        return await self._step(Step.CLEANUP, work)

    async def abort(self) -> Outcome:
        """Clients must be on the old list."""
        await self._refresh()
        before = self.journal.stage
        await self.require_no_relay()
        await self._require_no_switch()

        async def work(todo: list[Move], outcome: Outcome) -> None:
            await self.advance(phase=PlanPhase.ABORTING, cut_over=False, switch=None)
            await self._act(todo, Clients.OLD, outcome)
            if before.cut_over:
                for name in self.session.lost:
                    outcome.notes.append(f"Whatever clients wrote to {name} after the cutover is gone.")
            if before.paused:
                outcome.notes.append("An earlier apply left the writers paused: resume them on the old list.")
            if outcome.ok:
                await self.advance(phase=PlanPhase.ABORTED, paused=False)

        return await self._step(Step.ABORT, work)

    # Which list the clients use

    async def require_no_relay(self) -> None:
        """For the paused way's steps, which would change copies that a relay's routes count on."""
        if not self.journal.stage.relayed:
            return
        is_here = relay_status.is_running(self.journal.path.parent)
        if is_here or await dialling.relay_answers(self.access, self.plan.relayed_name()):
            where = "" if is_here else ", on the host and account that run the relay"
            raise FleetError(
                "refused: this plan has a relay running",
                f"Run {self._command(LIVE)} or {self._command(Step.ABORT)}{where}. For the paused way, stop it first.",
            )

    async def _give_up_the_routes(self) -> None:
        """The paused way takes over, and no relay may start again on routes that know nothing of it."""
        folder = self.journal.path.parent
        if self.journal.stage.relayed:
            await self.journal.advance(relayed=False)
            Routes(folder).path.unlink(missing_ok=True)
            relay_status.forget(folder)

    @property
    def _a_relay_has_switched_some(self) -> bool:
        """Then the list that clients are on says nothing of which copy they have used."""
        return self.journal.stage.relayed and self.journal.stage.cut_over

    async def _list_at_cutover(self) -> Clients:
        if self._a_relay_has_switched_some:
            return Clients.UNKNOWN
        reported = await gateway_side(self.access, self.plan, required=False) or self._vouched.clients
        self._require_witnesses_or_a_word(Step.CUTOVER, reported)
        if reported:
            return reported
        return Clients.UNKNOWN if self.journal.stage.cut_over else Clients.OLD

    def _require_witnesses_or_a_word(self, step: Step, clients: Clients | None) -> None:
        if self.journal.vanished and clients is None:
            forget = self._command(Step.ABORT, "--forget")
            go_on = " or ".join(self._command(step, "--clients", side) for side in _LISTS_AT[step])
            raise FleetError(
                "refused: no shard has this plan's witness, so another account has ended it, or every disk was changed",
                f"If it was ended, run {forget}. To go on with it, say which list clients use: {go_on}.",
            )

    async def _require_no_switch(self) -> None:
        stage, said = self.journal.stage, self._vouched.clients
        side = await gateway_side(self.access, self.plan, required=stage.cut_over and not said)
        back = self._command(Step.ABORT, "--clients", Clients.OLD, "--merge")
        onward = self._command(Step.CLEANUP if stage.phase.is_past_cutover else Step.CUTOVER)
        advice = (
            f"To go on, run {onward}. To go back, pause the writers, put every client on the old list, and run {back}, "
            "which brings their writes back too."
        )
        if Clients.NEW in (side, said):
            who = "the gateway uses" if side is Clients.NEW else "clients use"
            raise FleetError(f"refused: {who} the new list, so the copies are live", advice)
        self._require_witnesses_or_a_word(Step.ABORT, side or said)
        cleanup_has_begun = any(record.source_deleted for record in self.journal.records.values())
        if cleanup_has_begun and not (said and self._vouched.merge):
            raise FleetError("refused: cleanup has begun, so the targets may hold the only copies", advice)
        if self._a_relay_has_switched_some and not (said and self._vouched.merge):
            relay = Command("rebalance", "relay", self.path)
            advice = (
                f"To go back with no pause, start {relay} and run this again. Or pause the writers, and run {back}."
            )
            raise FleetError("refused: a relay has switched graphs, so the copies may be live", advice)
        if said is None and (sign := await self._sign_of_a_switch(side)):
            raise FleetError(f"refused: {sign}, so the copies may be live", advice)

    async def _sign_of_a_switch(self, gateway: Clients | None) -> str | None:
        settings, plan = self.access.settings, self.plan
        if gateway is None and self.journal.stage.switch:
            return "apply has run the switch command"
        if gateway is None and plan.list_changes and set(settings.endpoints) == set(plan.new):
            return f"the list in {settings.origins.get('endpoints', 'the settings')} is the new one"
        looked = Outcome("look")
        used = await target_use.targets_in_use(
            self.session, self.journal, self._without_twins(self._moves(), looked), looked
        )
        if not (used or looked.ok):
            graph, why = next(iter(looked.set_aside.items()))
            raise FleetError(
                f"refused: cannot tell whether clients have used the copy of '{graph}': {why}",
                f"If every client is on the old list, run {self._command(Step.ABORT, '--clients', Clients.OLD)}.",
            )
        return f"clients have changed {text.some(used)} on the new shards" if used else None

    # What every step does

    async def _refresh(self) -> None:
        if not self._reviewed:
            await self.session.attach()
            await self.review()

    async def _nothing_to_do(self, step: str, note: str) -> Outcome:
        if self.journal.stage.closed:
            open_plans.withdraw(self.access.settings.state_dir, self.plan.id)
            if not self.journal.stage.lost:
                await replicated_journal.remove_witnesses(self.session, self.plan.id)
        return Outcome(step, notes=[note])

    async def _step(self, step: str, work: Callable[[list[Move], Outcome], Awaitable[None]]) -> Outcome:
        outcome, started = Outcome(step, notes=self._news), time.monotonic()
        self._news = []
        self.session.consent.command = ("rebalance", step, self.path, *self._vouched.flags())
        with audit.change(self.access.settings, f"rebalance {step}", plan=self.plan.id, file=str(self.path)) as entry:
            todo = self._without_twins(self._moves(), outcome)
            await self.begin()
            if step != Step.CLEANUP and not self.IS_LIVE:
                await self._give_up_the_routes()
            await work(todo, outcome)
            outcome.notes += self.session.notes()
            if self.session.lost:
                self._list_losses(todo, outcome)
            if self.journal.stage.closed:
                await self.journal.retire()
            entry |= {"changed": outcome.changed, "set_aside": sorted(outcome.set_aside), "lost": sorted(outcome.lost)}
        outcome.seconds = time.monotonic() - started
        return outcome

    async def begin(self) -> None:
        """Renew the witnesses, so that what the journal is told from now on reaches the shards."""
        await self._refresh()
        book, self._reviewed = self.journal, False
        await replicated_journal.tell_other_plans(self.session, {move.graph for move in self._moves()}, but=book.id)
        await book.begin(self.session.shards)
        if book.stage.lost != self.session.lost:
            await book.advance(lost=self.session.lost)
        for move, record in book.records.items():
            if record.phase is GraphPhase.LOADING and move.target in self.session.shards:
                self.session.shards[move.target].imported[move.graph] = record.ours
        self._recall_sizes()

    def _recall_sizes(self) -> None:
        """Graphs that are known to be small are exported many at a time."""
        known = [(move.source, move.graph, move.bytes) for move in self.plan.moves if not move.estimated]
        for move, record in self.journal.records.items():
            known.append((move.source, move.graph, record.source.size if record.source else None))
            known.append((move.target, move.graph, record.target.size if record.target else None))
        for shard, graph, size in known:
            if size and shard in self.session.shards:
                self.session.shards[shard].sizes[graph] = size

    async def _act(
        self, todo: Sequence[Move], clients: Clients, outcome: Outcome, deleted: tuple[str, ...] = ()
    ) -> None:
        """`deleted` are the graphs that a relay has seen clients delete or clear."""
        adviser = Adviser(self.path, Step(outcome.step), self._vouched, self.session.archive)
        vouched = replace(self._vouched, deleted=(*self._vouched.deleted, *deleted))
        await Executor(self._overwriter, self.journal, clients, vouched, adviser, outcome).run_and_note(todo)

    def _moves(self) -> list[Move]:
        """The plan's moves, and those of graphs that were born since, on either list."""
        held = self.session.holdings()
        journalled = [move for move in self.journal.records if {move.source, move.target} <= held.keys()]
        journalled = list(filter(self.plan.goes_its_way, journalled))
        return list(
            dict.fromkeys((*self.plan.moves, *self.plan.displaced(held), *self.plan.arrived(held), *journalled))
        )

    def _without_twins(self, found: list[Move], outcome: Outcome) -> list[Move]:
        if twins := [move for move in found if self.session.same_process(move)]:
            outcome.unchanged += len(twins)
            outcome.notes.append(
                f"{twins[0].source} and {twins[0].target} are one process, "
                f"so {text.plural(len(twins), 'graph stays', 'graphs stay')} untouched."
            )
        return [move for move in found if not self.session.same_process(move)]

    def _list_losses(self, todo: list[Move], outcome: Outcome) -> None:
        gone, notes = holdings.gone_with_lost_shards(self.session, {move.graph for move in todo})
        outcome.lost |= gone
        outcome.notes += notes
        listed = self.plan.old if outcome.step == Step.ABORT else self.plan.new
        for name in self.session.lost:
            if name in listed and self.journal.stage.phase.finished:
                remove = Command("rebalance", "plan", "--remove", name, "--lost", name, "-o", "remove.json")
                outcome.notes.append(f"{name} is still in the list. Start an empty engine there, or run {remove}.")

    async def _require_none_left_out(self, todo: list[Move], outcome: Outcome) -> None:
        """A manual plan moves only what it names, so a shard that leaves may hold more."""

        async def check(move: Move) -> None:
            content = await self.session.shards[move.source].read(move.graph)
            if content and not content.seen.empty:
                cause = f"it is on {move.source}, which leaves the list, and the plan has no move for it"
                raise FleetError(cause, "Abort, then plan again; name it with --move if it is still left out.")

        if self.plan.by_hrw:
            return
        planned = {(move.graph, move.source) for move in todo}
        unplanned = [
            Move(graph, name, name)
            for name in self.plan.removed
            for graph in self.session.holdings()[name]
            if (graph, name) not in planned and graph != COMMONS and not graph.startswith(RESERVED)
        ]
        if unplanned:
            await self.session.each("checking the shards that leave", unplanned, check, outcome)

    def _command(self, step: str, *flags: str) -> str:
        lost = Vouched(lost=self._vouched.lost).flags() if "--forget" not in flags else []
        return f"{Command('rebalance', step, self.path, *flags, *lost)}"


@contextlib.asynccontextmanager
async def mover(
    access: Access,
    plan: Plan,
    path: Path,
    *,
    limits: Limits | None = None,
    report: Report | None = None,
    vouched: Vouched | None = None,
    kind: type[Mover] = Mover,
) -> AsyncIterator[Mover]:
    """Hold the plan's journal and the fleet's lock."""
    settings, vouched = access.settings, vouched or Vouched()
    settings.require_writable()
    require_this_fleet(settings, plan)
    async with ReplicatedJournal(settings.state_dir, plan.id) as book:
        book.plan = plan.to_json()
        plan.save(book.path.with_name("plan.json"))  # so that it can be finished or aborted if its file is lost
        given_up = (*plan.lost, *book.stage.lost)
        consent = Consent(vouched.leave_behind, plan.left_behind if plan.leave_behind else (), vouched.deleted)
        async with session(
            await dialling.engines_of(access, plan.dial),
            plan.shards,
            locked=True,
            lost=vouched.lost,
            optional=given_up,
            limits=limits,
            report=report,
            consent=consent,
        ) as opened:
            ready = kind(plan, path.absolute(), Overwriter(opened, book, plan.owners), book, vouched)
            await ready.review()
            yield ready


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
    vouched = vouched or Vouched()
    try:
        async with mover(access, plan, path, limits=limits, report=report, vouched=vouched) as opened:
            outcome: Outcome = await getattr(opened, Step(step))()
            return outcome
    except ShardsDown as error:
        error.advise("rebalance", step, path, *vouched.flags())
        raise


async def forget(access: Access, plan: Plan) -> list[str]:
    """Stop reporting a plan that cannot be finished. No tenant's graph changes, and its journal stays.

    Returns the shards that could not be told, and so will show the plan again when they answer.
    """
    with audit.change(access.settings, "rebalance abort --forget", plan=plan.id):
        async with ReplicatedJournal(access.settings.state_dir, plan.id) as book:
            if relay_status.is_running(book.path.parent):
                raise FleetError("refused: this plan has a relay running", "Finish or abort it, or stop the relay.")
            open_plans.withdraw(access.settings.state_dir, plan.id)
            return await discovery.take_off_the_shards(access, plan)
