"""Repair: each stray copy is merged into its owner's, and only then removed."""

import os
import time
from dataclasses import dataclass, field, replace

from console.change import drained, lost_shards, replicated_journal
from console.change.operation import operation
from console.change.replicated_journal import ReplicatedJournal
from console.change.session import Session, ShardsDown, session
from console.change.throttle import Limits
from console.graph.move import Move
from console.record import lists
from console.repair.execute import RepairExecutor, compare_with_owner
from console.repair.find_strays import PlanHandling, StrayFinder
from console.repair.stray_copy import StrayCopy, describe_stray
from console.rules.consent import Consent
from console.settings.access import Access
from console.settings.resolve import require_sound
from console.store import open_plans, relay_status
from console.store.journal import Journal
from console.store.loss_cause import Cause
from console.store.stage import Clients, PlanPhase
from console.support import files, text
from console.support.command import Command
from console.support.outcome import Outcome, Report
from probes import tasks
from probes.errors import FleetError


@dataclass(frozen=True, kw_only=True)
class RepairRequest:
    change: bool = False  # without it, only report
    also: tuple[str, ...] = ()  # shards that have left the list
    consent: Consent = field(default_factory=Consent)

    def command(self) -> Command:
        """Return the command, less the flags of its `consent`."""
        also = (word for shard in self.also for word in ("--also", shard))
        return Command("repair", *(["--yes"] if self.change else []), *also)


@dataclass
class RepairResult:
    cases: list[StrayCopy]
    outcome: Outcome


async def repair(
    access: Access, request: RepairRequest, *, limits: Limits | None = None, report: Report | None = None
) -> RepairResult:
    """Report what is astray on the fleet, and with `request.change`, repair it."""
    settings, started = access.settings, time.monotonic()
    if request.change:
        settings.require_writable()
    found = await lists.look_up(access)
    shards, consent = found.given, replace(request.consent, command=request.command())
    require_sound((*dict.fromkeys(shards), *(name for name in request.also if name not in shards)))
    is_outdated = found.is_outdated and not found.gateway and consent.clients is not Clients.OLD
    if found.gateway or (is_outdated and request.change):
        found.for_writing("add --clients old")
    involved = dict.fromkeys((*shards, *request.also, *consent.lost))
    try:
        async with session(
            _behind_any_relay(access, shards), involved, limits=limits, report=report, consent=consent
        ) as opened:
            result = await (_repair if request.change else _report)(opened, shards, request)
    except ShardsDown as error:
        error.offer_to_go_on(consent)
        raise
    if is_outdated:
        result.outcome.notes.append(
            f"Beware: {lists.OUT_OF_DATE}. {lists.how_to_update(found.in_use, 'add --clients old')}"
        )
    result.outcome.seconds = time.monotonic() - started
    return result


async def _report(opened: Session, shards: tuple[str, ...], request: RepairRequest) -> RepairResult:
    await tasks.together([opened.require_standalone(), opened.examine(), opened.record.read()])
    async with replicated_journal.open_journals(opened, writing=False) as books:
        return await _Repairer(opened, books, shards, request, Outcome("repair")).report()


async def _repair(opened: Session, shards: tuple[str, ...], request: RepairRequest) -> RepairResult:
    async with (
        operation(opened, "repair", beside_unfit_shards=True) as running,
        replicated_journal.open_journals(opened, writing=True) as books,
    ):
        result = await _Repairer(opened, books, shards, request, running.outcome).repair()
        running.details["graphs"] = sorted({case.graph for case in result.cases})
        running.details["conflicts"] = {case.graph: case.conflicts[:100] for case in result.cases if case.conflicts}
    return result


def _moving_live() -> FleetError:
    return FleetError(
        "refused: a live rebalance is under way, and only its relay knows which copies are in use",
        f"Finish it first: see {Command('rebalance', 'status')}.",
    )


def _behind_any_relay(access: Access, shards: tuple[str, ...]) -> Access:
    """A relay shows other shards' graphs under its own name, and those would look like second copies."""
    state_dir = access.settings.state_dir
    for relay in relay_status.known(state_dir, shards):
        if relay.running and not (relay.all_on_targets or relay.passes_through):
            raise _moving_live()
        if relay.running and not relay.passes_through:
            if relay.name in shards:
                raise FleetError(f"refused: {relay.name} is only a relay now", "Take it out of the list first.")
            plan = files.read_json(open_plans.folder(state_dir, relay.id) / "plan.json", "a plan")
            access = access.dialling(plan.get("dial", {}))
    return access


class _Repairer:
    def __init__(
        self,
        opened: Session,
        books: list[ReplicatedJournal],
        shards: tuple[str, ...],
        request: RepairRequest,
        outcome: Outcome,
    ) -> None:
        if any(book.stage.relayed and not book.stage.phase.is_past_cutover for book in books):
            raise _moving_live()
        self._session, self._books, self._shards, self._request = opened, books, shards, request
        self._consent, self._outcome = opened.consent, outcome
        self._finder = StrayFinder(opened, books, shards, outcome)
        self._strays: list[Move] = []
        self._cases: dict[Move, StrayCopy] = {}

    async def report(self) -> RepairResult:
        await self._session.each("comparing", await self._find(), self._examine, self._outcome)
        self._outcome.notes += [*self._finder.possible_twins(), *self._session.notes()]
        return self._result()

    async def repair(self) -> RepairResult:
        opened, outcome, todo = self._session, self._outcome, await self._find()
        await self._record_the_list()
        if todo:
            await self._repair_all(todo)
        drained_shards = [name for name in opened.living(self._request.also) if name not in self._shards]
        for name in drained_shards:
            outcome.notes.append(await drained.advice_on_stopping(opened, name, self._shards, todo, outcome))
        if outcome.ok and not self._leaves_a_plan_open:
            self._release(drained_shards)
        opened.record.note_listings()
        return self._result()

    @property
    def _leaves_a_plan_open(self) -> bool:
        return PlanHandling.LEAVE in self._finder.handling.values()

    async def _record_the_list(self) -> None:
        """To repair by a list is to say that clients use it. It is recorded once each shard that it drops is seen."""
        opened, keeper = self._session, self._session.record
        keeper.require_no_strangers(opened.shards)
        keeper.begin(self._shards, gone=opened.gone_for_good)
        leaving = set(keeper.record.in_force.shards) - set(self._shards)
        if leaving <= {*opened.shards, *opened.gone_for_good} and not self._leaves_a_plan_open:
            keeper.put_in_force(self._shards, dropped=sorted(leaving.intersection(opened.gone_for_good)))
        await keeper.write()

    def _release(self, drained_shards: list[str]) -> None:
        keeper = self._session.record
        for name in drained_shards:
            incident = keeper.record.entry(name).incident
            if incident and incident.cause is Cause.DROPPED and keeper.view.is_intact(name):
                keeper.settle(name, "a repair has moved its graphs")
        keeper.release(drained_shards)

    def _result(self) -> RepairResult:
        self._report_on_lost_shards(self._strays)
        return RepairResult(sorted(self._cases.values(), key=lambda case: (case.graph, case.shard)), self._outcome)

    async def _find(self) -> list[Move]:
        """Return each stray whose owner answers, as a move to it."""
        self._strays = await self._finder.strays(self._consent.clients)
        self._session.set_aside_unfit(self._strays, self._outcome)
        return [move for move in self._strays if move.target not in self._session.gone_for_good]

    # Looking

    async def _examine(self, stray: Move) -> None:
        comparison = await compare_with_owner(self._session, self._finder, stray)
        if comparison.stray:
            self._cases[stray] = describe_stray(stray, comparison, await comparison.preview())

    def _report_on_lost_shards(self, strays: list[Move]) -> None:
        for move in strays:
            if move.target in self._session.gone_for_good:
                remove = Command("rebalance", "plan", "--remove", move.target, "--lost", move.target)
                self._outcome.set_aside[move.graph] = (
                    f"its owner {move.target} is gone for good, so it stays on {move.source}. Start an empty engine "
                    f"there, or take it out of the list with {remove}. Then repair again."
                )
        gone, notes = lost_shards.gone_with_lost_shards(self._session, accounted_for=())
        self._outcome.lost_graphs |= gone
        self._outcome.notes += notes

    # Repairing

    async def _repair_all(self, todo: list[Move]) -> None:
        folder = self._session.access.settings.state_dir / "repairs" / f"{time.time():.0f}-{os.urandom(3).hex()}"
        async with Journal(folder) as journal:
            for book in self._books:
                await self._tell(book, todo)
            while todo:  # a graph with several stray copies takes them one at a time
                batch = {move.graph: move for move in todo}
                executor = RepairExecutor(
                    self._session, self._books, journal, self._finder, self._shards, self._outcome
                )
                await executor.run(list(batch.values()))
                self._cases |= executor.cases
                todo = [move for move in todo if batch[move.graph] != move]
            for book in self._books:
                await self._conclude(book)

    async def _tell(self, book: ReplicatedJournal, todo: list[Move]) -> None:
        """An open plan must know what we do to its graphs, or it would take that for clients' doing."""
        await book.begin((*book.old, *book.new))
        await book.note_changed_by_others(
            {move.graph for move in todo if self._finder.last_move(move).book is not book}
        )
        if book.stage.closed:
            return
        if self._finder.handling[book.id] is PlanHandling.FINISH:
            await book.advance(cut_over=True)
        elif self._finder.handling[book.id] is PlanHandling.UNDO:
            await book.advance(phase=PlanPhase.ABORTING, cut_over=False, switch=None)

    async def _conclude(self, book: ReplicatedJournal) -> None:
        """End a plan whose work this repair has done."""
        handling, notes = self._finder.handling[book.id], self._outcome.notes
        known = {*self._session.shards, *self._session.gone_for_good, *book.stage.lost}
        unseen = [name for name in (*book.old, *book.new) if name not in known]
        others_in_the_way = PlanHandling.LEAVE in self._finder.handling.values()
        if handling is not PlanHandling.LEAVE and unseen:
            also = self._consent.as_command(replace(self._request, also=(*self._request.also, *unseen)).command())
            notes.append(f"The rebalance {book.id} involves {text.some(unseen)} too. To look there, run {also}.")
        if handling is PlanHandling.LEAVE or unseen or others_in_the_way or book.stage.paused or not self._outcome.ok:
            await book.advance()
            return
        lost = tuple(name for name in dict.fromkeys((*book.old, *book.new)) if name not in self._session.shards)
        await book.advance(phase=PlanPhase.DONE if handling is PlanHandling.FINISH else PlanPhase.ABORTED, lost=lost)
        open_plans.withdraw(self._session.access.settings.state_dir, book.id)
        await book.retire()
        notes.append(f"That {'finishes' if handling is PlanHandling.FINISH else 'undoes'} the rebalance {book.id}.")
