"""The steps of a rebalance. Each can be run again at any time, by any account."""

import contextlib
import time
from collections.abc import AsyncIterator, Sequence
from dataclasses import replace
from pathlib import Path
from typing import TypeVar, Unpack

from console.change import drained, lost_shards, replicated_journal, target_use
from console.change.operation import Operation, operation
from console.change.replicated_journal import ReplicatedJournal
from console.change.session import Session, session
from console.change.throttle import Limits
from console.graph.move import Move
from console.graph.names import RESERVED
from console.rebalance import dialling
from console.rebalance.advice import Adviser
from console.rebalance.clients import gateway_side, require_this_fleet
from console.rebalance.execute import StepExecutor
from console.rebalance.plan import Plan
from console.rebalance.recorded_list import RecordedList
from console.rebalance.writers import HOW_TO_RESUME
from console.rules.consent import Consent
from console.rules.situation import LIVE, Step
from console.rules.transitions import TRANSITIONS, may_run
from console.settings.access import Access
from console.settings.shell import STILL_PAUSED, Hook
from console.store import open_plans, plan_history, relay_status
from console.store.move_record import GraphPhase
from console.store.open_plans import OpenPlan
from console.store.routes import Routes
from console.store.stage import Clients, PlanPhase, StageChanges, Switch
from console.support import text
from console.support.command import Command
from console.support.outcome import Outcome, Report
from console.support.reason import AdvisedError, ReasonCode, Remedy, RemedyKind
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

    def __init__(self, plan: Plan, path: Path, session: Session, journal: ReplicatedJournal) -> None:
        self.plan, self.path, self.session, self.journal = plan, path, session, journal
        self.access, self._consent = session.access, session.consent
        self._recorded_list = RecordedList(plan, session)
        self._reviewed = False
        self._news: list[str] = []
        self._todo: list[Move] | None = None  # once the step has passed its checks

    async def review(self) -> None:
        """Ask the witnesses what has happened since the last step."""
        book = self.journal
        await book.review(self.session)
        plan_history.require_not_superseded(self.access.settings.state_dir, book)
        self._reviewed = True
        self._news += book.news()

    async def advance(self, **changes: Unpack[StageChanges]) -> None:
        """Move the journal on, and tell `status`, the console and the fleet's record."""
        await self.journal.advance(**changes)
        self._publish()
        await self._record_the_list()

    async def _record_the_list(self) -> None:
        if self._recorded_list.follow(self.journal.stage):
            await self.session.record.share()

    def _publish(self) -> None:
        stage, plan, state_dir = self.journal.stage, self.plan, self.access.settings.state_dir
        if stage.closed:
            open_plans.withdraw(state_dir, plan.id)
            return
        summary = OpenPlan(plan.id, str(self.path), stage.phase, time.time(), plan.old, plan.new, stage.paused)
        summary = replace(summary, paused_at=stage.paused_at, pause_estimate_s=stage.pause_estimate_s)
        summary = replace(summary, flows=open_plans.flows((move.source, move.target) for move in plan.moves))
        open_plans.publish(state_dir, summary, sorted(self.journal.graphs))

    # The steps

    async def copy(self) -> Outcome:
        async with self._step(Step.COPY) as step:
            await self.require_no_relay()
            stage, phases = self.journal.stage, TRANSITIONS[Step.COPY]
            if stage.cut_over or stage.switch or not may_run(Step.COPY, stage.phase):
                return await self._nothing_to_do(step, "This plan is already cut over. To sync again, run cutover.")
            await self._require_clients_on_the_old_list()
            todo = await self._begin_step(step, phase=phases.during)
            await self._execute(todo, Clients.OLD, step.outcome)
            await self.advance(phase=phases.after if step.outcome.ok else phases.during)
        return step.outcome

    async def cutover(self) -> Outcome:
        """The writers must be paused."""
        async with self._step(Step.CUTOVER) as step:
            stage, outcome, phases = self.journal.stage, step.outcome, TRANSITIONS[Step.CUTOVER]
            if not may_run(Step.CUTOVER, stage.phase):
                return await self._nothing_to_do(step, "This plan is finished.")
            await self.require_no_relay()
            cleaning = stage.phase is PlanPhase.CLEANING_UP
            clients = Clients.NEW if cleaning else await self._list_at_cutover()
            cleanup_stays_open = cleaning or (stage.cut_over and clients is Clients.NEW)
            if cleanup_stays_open:
                todo = await self._begin_step(step)
            else:  # once clients are known to be on the new list, no later step may assume the old
                todo = await self._begin_step(step, phase=phases.during, cut_over=clients is not Clients.OLD)
            await self._execute(todo, clients, outcome)
            await self._require_none_left_out(todo, outcome)
            if outcome.ok and not cleaning:
                await self.advance(phase=phases.after, cut_over=True)
            if self.plan.left_behind:
                subjects = text.some(sorted(self.plan.left_behind))
                outcome.notes.append(
                    f"After the switch, clients will not find what the plan leaves behind of {subjects}."
                )
        return outcome

    async def cleanup(self) -> Outcome:
        """Clients must have switched: the gateway says so, or without one, the operator."""
        async with self._step(Step.CLEANUP) as step:
            self._require_a_cutover()
            await self._require_clients_on_the_new_list()
            todo, outcome = await self._begin_step(step, phase=TRANSITIONS[Step.CLEANUP].during), step.outcome
            await self._execute(todo, Clients.NEW, outcome)
            for name in self.session.living(self.plan.removed):
                outcome.notes.append(await drained.advice_on_stopping(self.session, name, self.plan.new, todo, outcome))
            if outcome.ok:
                await self.advance(phase=TRANSITIONS[Step.CLEANUP].after)
        return outcome

    async def abort(self) -> Outcome:
        """Clients must be on the old list."""
        async with self._step(Step.ABORT) as step:
            before, outcome = self.journal.stage, step.outcome
            await self.require_no_relay()
            await self._require_no_switch()
            todo = await self._begin_step(step, phase=TRANSITIONS[Step.ABORT].during, cut_over=False, switch=None)
            await self._execute(todo, Clients.OLD, outcome)
            if before.cut_over:
                outcome.notes += [
                    f"Whatever clients wrote to {name} after the cutover is gone."
                    for name in self.session.gone_for_good
                ]
            if before.paused:
                resume = Command("rebalance", "resume", self.path)
                outcome.notes.append(f"{STILL_PAUSED}. Put them on the old list, then run {resume}. {HOW_TO_RESUME}")
            if outcome.ok:
                await self.advance(phase=TRANSITIONS[Step.ABORT].after)
        return outcome

    async def resume(self, command: Hook | None) -> Outcome:
        """Call this after an apply that left the writers paused.

        With no `command`, the operator has resumed them by hand.
        """
        async with self._step("resume") as step:
            stage = self.journal.stage
            if not stage.paused:
                return await self._nothing_to_do(step, "This plan has not left the writers paused.")
            if command and stage.switch is Switch.BEGUN:
                raise FleetError(
                    "refused: the switch did not finish, so clients may be on either list",
                    f"To go on, run the same apply again. To go back, put every client on the old list, run "
                    f"{self._command(Step.ABORT, '--clients', Clients.OLD)}, and then run this again.",
                )
            if command:
                await command()
            await self._begin_step(step)
            must_cut_over_again = stage.switch is None and stage.phase in (PlanPhase.CUTTING_OVER, PlanPhase.CUT_OVER)
            if must_cut_over_again:  # as writes go on to the old list
                await self.advance(phase=PlanPhase.COPIED, cut_over=False)
            await self.advance(paused=False)
            step.outcome.notes.append("The writers are no longer paused.")
        return step.outcome

    # Which list the clients use

    async def _require_clients_on_the_old_list(self) -> None:
        side = await gateway_side(self.access, self.plan, required=False)
        if side is Clients.NEW:
            cause = (
                "the gateway already uses the new list, so clients are using the new shards and a copy could "
                "overwrite their writes"
            )
            raise FleetError(cause, f"To merge the old copies into them, run {Command('repair')}.")
        if self._consent.clients is Clients.NEW:
            cutover = Remedy(RemedyKind.RUN, Step.CUTOVER, Clients.NEW)
            advice = f"Pause the writers and run {self._command_for(cutover)}."
            raise wrong_step("refused: clients use the new list, so the targets are live", advice, cutover)
        self._require_witnesses_or_a_word(Step.COPY, side or self._consent.clients)

    def _require_a_cutover(self) -> None:
        if self.journal.stage.phase is PlanPhase.ABORTED:
            copy = Remedy(RemedyKind.RUN, Step.COPY)
            cause = "refused: this plan was aborted, so it has no complete cutover to clean up after"
            raise wrong_step(cause, f"To move the graphs after all, start again with {self._command_for(copy)}.", copy)
        if not may_run(Step.CLEANUP, self.journal.stage.phase):
            first = Remedy(RemedyKind.RUN, LIVE if self.journal.stage.relayed else Step.CUTOVER)
            raise wrong_step(
                "refused: this plan has no complete cutover, so the new shards may lack recent writes. Nothing was "
                "deleted",
                f"{'Run' if first.step == LIVE else 'Pause the writers and run'} {self._command_for(first)}.",
                first,
            )

    async def _require_clients_on_the_new_list(self) -> None:
        side = await gateway_side(self.access, self.plan, required=self._consent.clients is None)
        if side is Clients.OLD:
            advice = f"Roll out {','.join(self.plan.new)} first. A gateway keeps its first list in its config.json."
            raise FleetError(
                (
                    "refused: the gateway still uses the old list, so its clients still need the old copies. Nothing "
                    "was deleted"
                ),
                advice,
            )
        if self._consent.clients is Clients.OLD:
            raise FleetError("refused: clients still use the old list", f"Roll out {','.join(self.plan.new)} first.")
        self._require_witnesses_or_a_word(Step.CLEANUP, side or self._consent.clients)

    async def require_no_relay(self) -> None:
        """Refuse a step of the paused way, as it would change copies that a relay's routes count on."""
        if not self.journal.stage.relayed:
            return
        is_here = relay_status.is_running(self.journal.path.parent)
        if is_here or await dialling.relay_answers(self.access, self.plan.relayed_name()):
            where = "" if is_here else ", on the host and account that run the relay"
            raise FleetError(
                "refused: this plan has a relay running, which moves the graphs with no pause",
                f"To go on, run {self._command(LIVE)}{where}. To go back, run {self._command(Step.ABORT)}{where}. "
                "To move with the writers paused instead, stop the relay's process, and run this again.",
            )

    @property
    def _a_relay_has_rerouted_some(self) -> bool:
        """Return whether a relay has rerouted graphs, so that the clients' list does not say which copy they have
        used.
        """
        return self.journal.stage.relayed and self.journal.stage.cut_over

    async def _list_at_cutover(self) -> Clients:
        if self._a_relay_has_rerouted_some:
            return Clients.UNKNOWN
        reported = await gateway_side(self.access, self.plan, required=False) or self._consent.clients
        self._require_witnesses_or_a_word(Step.CUTOVER, reported)
        if reported:
            return reported
        return Clients.UNKNOWN if self.journal.stage.cut_over else Clients.OLD

    def _require_witnesses_or_a_word(self, step: Step, clients: Clients | None) -> None:
        if self.journal.vanished and clients is None:
            forget = Remedy(RemedyKind.FORGET, Step.ABORT)
            go_on = [Remedy(RemedyKind.RUN, step, side) for side in _LISTS_AT[step]]
            raise wrong_step(
                "refused: no shard has a record of this plan any more. Another account has ended it, or every disk was "
                "changed",
                f"If it was ended, run {self._command_for(forget)}. To go on with it, say which list clients use: "
                f"{' or '.join(str(self._command_for(each)) for each in go_on)}.",
                forget,
                *go_on,
            )

    async def _require_no_switch(self) -> None:
        stage, said = self.journal.stage, self._consent.clients
        side = await gateway_side(self.access, self.plan, required=stage.cut_over and not said)
        ways = (
            Remedy(RemedyKind.MERGE, Step.ABORT, Clients.OLD),
            Remedy(RemedyKind.RUN, Step.CLEANUP if may_run(Step.CLEANUP, stage.phase) else Step.CUTOVER),
        )
        back, onward = map(self._command_for, ways)
        go_on = "To keep the move, do nothing." if stage.phase is PlanPhase.DONE else f"To go on, run {onward}."
        advice = (
            f"{go_on} To go back, pause the writers, put every client on the old list, and run {back}, "
            "which brings their writes back too."
        )
        if Clients.NEW in (side, said):
            who = "the gateway uses" if side is Clients.NEW else "clients use"
            raise wrong_step(f"refused: {who} the new list, so the copies are live", advice, *ways)
        self._require_witnesses_or_a_word(Step.ABORT, side or said)
        cleanup_has_begun = any(record.source_deleted for record in self.journal.records.values())
        if cleanup_has_begun and not (said and self._consent.merge):
            cause = "refused: cleanup has begun to delete the old copies, so a plain abort could delete the only ones"
            raise wrong_step(cause, advice, *ways)
        if self._a_relay_has_rerouted_some and not (said and self._consent.merge):
            relay = Command("rebalance", "relay", self.path)
            advice = (
                f"To go back with no pause, start {relay} and run this again. Or pause the writers, and run {back}."
            )
            raise wrong_step("refused: a relay has rerouted graphs, so the copies may be live", advice, ways[0])
        if said is None and (sign := await self._sign_of_a_switch(side)):
            raise wrong_step(f"refused: {sign}, so the copies may be live", advice, *ways)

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
            abort = Remedy(RemedyKind.RUN, Step.ABORT, Clients.OLD)
            raise wrong_step(
                f"refused: cannot tell whether clients have used the copy of '{graph}': {why}",
                f"If every client is on the old list, run {self._command_for(abort)}.",
                abort,
            )
        return f"clients have changed {text.some(used)} on the new shards" if used else None

    # What every step does

    @contextlib.asynccontextmanager
    async def operation(self, name: str) -> AsyncIterator[Operation]:
        """Run an operation with the fleet locked, and the witnesses read."""
        was_locked = self.session.is_locked
        async with operation(
            self.session,
            f"rebalance {name}",
            beside_unfit_shards=name == "resume",  # which changes no tenant's graph, and which writers are waiting for
            plan=self.plan.id,
            file=str(self.path),
        ) as running:
            if not self._reviewed:
                if was_locked:  # taking the lock lists the shards, but that was some time ago
                    await self.session.attach()
                await self.review()
            yield running

    @contextlib.asynccontextmanager
    async def _step(self, name: str) -> AsyncIterator[Operation]:
        self._consent.command, self._todo = Command("rebalance", name, self.path), None
        async with self.operation(name) as step:
            step.outcome.notes += self._news
            self._news = []
            yield step
            if self._todo is not None and self.session.gone_for_good:
                self._list_losses(self._todo, step.outcome)
            if self._todo is not None and self.journal.stage.phase.finished:
                self._recorded_list.record_moved_graphs()
            if self._todo is not None and self.journal.stage.closed and not await self._clients_need_the_relay():
                if self.journal.stage.relay:
                    await self.journal.advance(relay=None)
                await self.journal.retire()

    async def _clients_need_the_relay(self) -> bool:
        """Return whether clients need the relay after the plan's end.

        Its witnesses then stay, so that anyone can tell a dead relay from a dead engine.
        """
        stage = self.journal.stage
        staying = self.plan.new if stage.phase is PlanPhase.DONE else self.plan.old
        if stage.relay is None or stage.relay.name not in staying:
            return False
        here = relay_status.of_plan(self.journal.path.parent)
        if here and here.running:
            return not here.leaving
        return not await dialling.engine_answers(self.access, stage.relay.name)

    async def _nothing_to_do(self, step: Operation, note: str) -> Outcome:
        if self.journal.stage.closed:
            open_plans.withdraw(self.access.settings.state_dir, self.plan.id)
            if not (self.journal.stage.lost or await self._clients_need_the_relay()):
                await replicated_journal.remove_witnesses(self.session, self.plan.id)
        step.outcome.notes.append(note)
        return step.outcome

    async def _begin_step(self, step: Operation, **changes: Unpack[StageChanges]) -> list[Move]:
        """Begin the step, once its checks have passed. Return the moves."""
        self._todo = self._without_twins(self._moves(), step.outcome)
        takes_over_from_a_relay = self.journal.stage.relayed and step.outcome.step != Step.CLEANUP and not self.IS_LIVE
        if takes_over_from_a_relay:
            changes["relayed"], changes["relay"] = False, None
        await self.begin(step, **changes)
        if takes_over_from_a_relay:  # no relay may start again on routes that know nothing of the paused way
            Routes(self.journal.path.parent).path.unlink(missing_ok=True)
            relay_status.forget(self.journal.path.parent)
        return self._todo

    async def begin(self, running: Operation, **changes: Unpack[StageChanges]) -> None:
        """Renew the witnesses, so that what the journal is told from now on reaches the shards."""
        if not self._reviewed:
            await self.session.attach()
            await self.review()
        book, self._reviewed = self.journal, False
        await self._recorded_list.begin(book.stage)
        await running.announce({move.graph for move in self._moves()}, own_plan=book.id)
        await book.begin(self.session.shards, **changes)
        if changes:
            self._publish()
            await self._record_the_list()
        if book.stage.lost != self.session.gone_for_good:
            await book.advance(lost=self.session.gone_for_good)
        for move, record in book.records.items():
            if record.phase is GraphPhase.LOADING and move.target in self.session.shards:
                self.session.shards[move.target].imported[move.graph] = record.ours
        self._recall_sizes()

    def _recall_sizes(self) -> None:
        """Graphs that are known to be small are worked on many at a time."""
        known = [(move.source, move.graph, move.bytes) for move in self.plan.moves if not move.estimated]
        for move, record in self.journal.records.items():
            known.append((move.source, move.graph, record.source.size if record.source else None))
            known.append((move.target, move.graph, record.target.size if record.target else None))
        for shard, graph, size in known:
            if size and shard in self.session.shards:
                self.session.shards[shard].sizes[graph] = size

    async def _execute(self, todo: Sequence[Move], clients: Clients, outcome: Outcome) -> None:
        adviser = Adviser(self.path, Step(outcome.step), self._consent, self.session.archive)
        await StepExecutor(self.session, self.journal, clients, self._consent, adviser, outcome).run_and_note(todo)

    def _moves(self) -> list[Move]:
        """Return the plan's moves, and those of graphs that were born since, on either list."""
        held = self.session.holdings()
        journalled = [move for move in self.journal.records if {move.source, move.target} <= held.keys()]
        journalled = list(filter(self.plan.is_forward, journalled))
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
        gone, notes = lost_shards.gone_with_lost_shards(self.session, {move.graph for move in todo})
        outcome.lost_graphs |= gone
        outcome.notes += notes
        listed = self.plan.old if outcome.step == Step.ABORT else self.plan.new
        for name in self.session.gone_for_good:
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

    def _command(self, step: str, *flags: str) -> Command:
        return Consent(lost=self._consent.lost).as_command(Command("rebalance", step, self.path, *flags))

    def _command_for(self, remedy: Remedy) -> Command:
        if remedy.kind is RemedyKind.FORGET:
            return Command("rebalance", Step.ABORT, self.path, "--forget")
        said = Consent(lost=self._consent.lost).with_remedy(remedy)
        return said.as_command(Command("rebalance", remedy.step, self.path))


AnyMover = TypeVar("AnyMover", bound=Mover)


def wrong_step(cause: str, advice: str, *remedies: Remedy) -> AdvisedError:
    return AdvisedError(cause, advice, ReasonCode.WRONG_STEP, *remedies)


@contextlib.asynccontextmanager
async def open_mover(
    kind: type[AnyMover],
    access: Access,
    plan: Plan,
    path: Path,
    *,
    limits: Limits | None = None,
    report: Report | None = None,
    consent: Consent | None = None,
) -> AsyncIterator[AnyMover]:
    """Hold the plan's journal, and open its shards."""
    settings = access.settings
    settings.require_writable()
    require_this_fleet(settings, plan)
    consent = replace(consent or Consent(), left_behind_by_plan=plan.left_behind if plan.leave_behind else ())
    async with ReplicatedJournal(settings.state_dir, plan.id) as book:
        book.plan = plan.to_json()
        plan.save(book.path.with_name("plan.json"))  # so that it can be finished or aborted if its file is lost
        engines, given_up = await dialling.engines_of(access, plan.dial), (*plan.lost, *book.stage.lost)
        async with session(
            engines, plan.shards, optional=given_up, limits=limits, report=report, consent=consent
        ) as opened:
            opened.owners |= plan.owners
            for shard in opened.shards.values():
                shard.has_relayed_channels = book.stage.relayed
            yield kind(plan, path.absolute(), opened, book)
