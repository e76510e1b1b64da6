"""The one restore: of a file, some graphs, a lost shard or a whole fleet. The package's comment gives its steps."""

import asyncio
import contextlib
import functools
import time
from collections.abc import Awaitable, Callable
from dataclasses import dataclass, replace
from pathlib import Path

from console.backup import ownership, restore_hints, restore_record
from console.backup.history import BackupHistory
from console.backup.restore_plan import Fleet, RestorePlan, plan_restore
from console.backup.restore_progress import RestoreProgress
from console.backup.restore_report import GraphReport, GraphResult, RestoreReport
from console.backup.restore_request import RestoreRequest
from console.backup.restore_tables import PlannedTable, notes_on_gone_tables, plan_tables, restore_tables
from console.backup.restore_writers import WriterPause
from console.backup.restorer import GraphRestorer, RestoreRun
from console.change.operation import operation
from console.change.session import Session, survey
from console.change.shard import Shard
from console.change.throttle import Limits
from console.graph.move import End, Move
from console.graph.names import RESERVED, unlisted_data
from console.record import lists
from console.rules import listings
from console.rules.restore import Claim, OnExisting
from console.settings.access import Access
from console.settings.resolve import require_sound
from console.store.backup_folder import BackupFolder
from console.store.manifests import Manifest
from console.support import moments
from console.support.command import Command
from console.support.outcome import Progress, Report
from probes import errors, tasks
from probes.errors import FleetError
from probes.placement import COMMONS

Confirm = Callable[[RestoreReport], Awaitable[None]]  # it raises unless the operator agrees


@dataclass(frozen=True)
class Recovery:
    """What differs in a restore that is a step of `recover`."""

    command: Command  # to advise in place of the restore's own
    listed: tuple[str, ...] | None = None  # restore under this list, and not under ours
    is_before_the_switch: bool = False  # clients do not use that list yet, so the loss stays open


async def restore(
    access: Access,
    request: RestoreRequest,
    confirm: Confirm | None = None,
    *,
    limits: Limits | None = None,
    report: Report | None = None,
    recovery: Recovery | None = None,
) -> RestoreReport:
    if not request.dry_run:
        access.settings.require_writable()
    result, started = RestoreReport(is_a_dry_run=request.dry_run), time.monotonic()
    async with contextlib.AsyncExitStack() as stack:
        history, newest = None, None
        if isinstance(request.source, Path) and not request.source.is_dir():
            holder = BackupFolder.holding(request.source)
            with contextlib.suppress(FleetError):
                newest = next(iter(await asyncio.to_thread(holder.recent_backups)), None) if holder else None
        else:
            folder = BackupFolder(request.source, access.settings, prompt=access.may_prompt)
            await asyncio.to_thread(folder.require_backups)
            lock = folder.lock("restore").held_async(lambda words: report(Progress(words)) if report else None)
            await stack.enter_async_context(lock)
            history = await asyncio.to_thread(BackupHistory, folder)
            newest = history.newest
        access = _placing_as_the_backup_did(access, newest, result)
        listed = (recovery and recovery.listed) or await _list_for(access, request, history)
        patience = 5 * access.settings.timeout
        opened = await stack.enter_async_context(
            survey(access, listed, patience=patience, limits=limits, report=report, consent=replace(request.consent))
        )
        run = _Restore(opened, listed, request, history, result, recovery)
        await run.make_the_plan()
        await run.look()
        if not request.dry_run:
            if confirm:
                await confirm(result)
            await run.carry_out()
    result.outcome.seconds = time.monotonic() - started
    return result


def _placing_as_the_backup_did(access: Access, newest: Manifest | None, result: RestoreReport) -> Access:
    """The host that restores often lacks the variables that the clients have."""
    ours, saved = access.settings.affinity_groups, newest.affinity if newest else None
    if not saved or ours == saved:
        return access
    if ours:
        result.outcome.notes.append(
            f"The backup was made with GRAPH_AFFINITY_GROUPS={saved}. Graphs are placed by this host's value, {ours}."
        )
        return access
    result.outcome.notes.append(
        f"GRAPH_AFFINITY_GROUPS is not set here, so graphs are placed by the groups in the backup: {saved}."
    )
    return access.changing(affinity_groups=saved)


async def _list_for(access: Access, request: RestoreRequest, history: BackupHistory | None) -> tuple[str, ...]:
    if request.shard and request.is_for_named_graphs:
        return (request.shard,)
    found = await lists.look_up(access, ownership.opinions_in(history.backups) if history else ())
    listed = found.for_writing("give --shard" if request.is_for_named_graphs else "")
    require_sound(listed)
    return listed


class _Restore:
    def __init__(
        self,
        session: Session,
        listed: tuple[str, ...],
        request: RestoreRequest,
        history: BackupHistory | None,
        result: RestoreReport,
        recovery: Recovery | None,
    ) -> None:
        self._session, self._keeper, self._listed = session, session.record, listed
        self._request, self._history, self._result, self._recovery = request, history, result, recovery
        self._is_before_a_switch = recovery is not None and recovery.is_before_the_switch
        self._outcome, self._plan = result.outcome, RestorePlan()
        self._restorers: dict[str, GraphRestorer] = {}
        self._tables: list[PlannedTable] = []

    # The plan

    async def make_the_plan(self) -> None:
        opened, keeper, settings = self._session, self._keeper, self._session.access.settings
        needed = (
            self._listed
            if not (self._request.lost_shards or self._request.is_for_named_graphs)
            else self._request.lost_shards
        )
        self._require_answering(*needed, *(() if opened.shards else self._listed))
        await opened.examine()
        await keeper.read(ownership.opinions_in(self._history.backups) if self._history else ())
        keeper.require_no_strangers(opened.shards)
        if self._history:
            await asyncio.to_thread(self._choose_the_backups, self._history)
        opened.consent.command = self._recovery.command if self._recovery else self._request.command()
        self._progress = RestoreProgress(opened, self._request)
        self._progress.checklists = await self._progress.read()
        self._go_on_with_the_first_backup()
        versions = [shard.client.effective_version for shard in opened.shards.values()]
        fleet = Fleet(
            listed=self._listed,
            view=keeper.view,
            graphs={name: set(shard.graphs) for name, shard in opened.shards.items()},
            nodes={
                name: await _count(opened.shards[name]) for name in self._request.lost_shards if name in opened.shards
            },
            placement_for=functools.partial(settings.placement_for, versions=versions),
            placement_is_unknown=settings.placement_is_unknown(versions),
            default_graph=settings.default_graph or COMMONS,
        )
        self._plan = await asyncio.to_thread(plan_restore, self._history, fleet, self._request)
        restore_record.require_the_right_folder(self._plan, keeper.record, self._request)
        self._require_answering(*(each.shard for each in self._plan.graphs))
        await asyncio.to_thread(restore_hints.add_hints, self._plan, self._history, fleet, self._request, settings)
        self._outcome.notes += self._plan.notes
        if self._history:
            self._tables = list(plan_tables(self._history, self._plan, self._listed, self._request, opened.consent))
            self._outcome.notes += notes_on_gone_tables(self._history, self._request)
        if any(shard.traits.stores_beside for shard in opened.shards.values()):
            self._outcome.notes.append(unlisted_data("no backup has them, and they are not restored"))

    def _require_answering(self, *shards: str) -> None:
        for name in shards:
            if error := self._session.why_unusable.get(name):
                advice = (
                    "If it is restarting, wait for it, and leave it in the list. If its disk is gone, start an engine "
                    "there on an empty folder, and run this again. If its host is gone, "
                    f"run {Command('recover', name, '--with', 'NEW')}."
                )
                cause = f"refused, as every shard involved must be up and usable. {error.cause}. Nothing was changed"
                raise FleetError(cause, advice if isinstance(error, errors.TransportError) else error.next_step)

    def _choose_the_backups(self, history: BackupHistory) -> None:
        request, keeper = self._request, self._keeper
        history = restore_record.of_this_fleet(history, keeper.record, self._listed, request)
        self._outcome.notes += history.warnings(self._session.access.settings.context)
        keeper.carry_over_losses(request.source)
        if at := request.at:
            request = self._request = replace(request, backup=history.last_at(at).id)
            self._result.time = f"{moments.describe(at)}. The last backup up to then is {request.backup}"
        self._history = history.up_to(history.folder.named(request.backup)) if request.backup else history

    def _go_on_with_the_first_backup(self) -> None:
        history, first = self._history, self._progress.first_backup
        earlier = next((each for each in history.backups[1:] if each.id == first), None) if history else None
        if history and earlier:
            self._history = history.up_to(earlier)
            self._outcome.notes.append(
                f"This goes on with an unfinished restore, so backups after {first} are not used. "
                f"To begin again with the newest, add --backup {history.newest.id}."
            )

    async def look(self) -> None:
        """Fill the report with what is going to happen."""
        opened, result = self._session, self._result
        self._run = RestoreRun(opened, self._request, self._progress.journal(), self._is_before_a_switch)
        result.graphs = {other.graph: other for other in self._plan.others}
        for each in self._plan.graphs:
            checklist = self._progress.of(each.shard)
            if each.graph in checklist.done:
                why, is_affected = "An earlier run of this restore has finished it.", checklist.done[each.graph]
                why += "" if self._request.is_for_named_graphs else " To restore it again, name it with --graph."
                result.graphs[each.graph] = GraphReport(
                    each.graph, each.shard, GraphResult.LEFT_ALONE, why=why, is_affected=is_affected
                )
                continue
            if self._is_before_a_switch and each.claim is Claim.LOST:  # whatever is there is no client's work
                each.claim = Claim.OUTDATED
            self._restorers[each.graph] = restorer = GraphRestorer(self._run, each, checklist)
            result.graphs[each.graph] = restorer.report
        opened.set_aside_unfit(self._moves, self._outcome)
        await self._each("looking", GraphRestorer.rehearse if self._request.dry_run else GraphRestorer.foresee)
        await self._restore_tables(write=False)
        result.take_in_the_outcome()
        to_write = [each.planned for each in self._restorers.values() if each.report.result.was_written]
        self._pause = WriterPause(self._run, self._listed, to_write)
        result.writers = await asyncio.to_thread(self._pause.describe)

    async def _restore_tables(self, *, write: bool) -> None:
        if self._history:
            await restore_tables(self._session, self._history, self._tables, self._request.on_existing, write=write)
        self._result.tables = [each.report for each in self._tables]
        for report in self._result.tables:
            if write and report.result is GraphResult.SET_ASIDE:
                self._outcome.set_aside[report.graph] = report.why

    @property
    def _moves(self) -> list[Move]:
        return [restorer.planned.move for restorer in self._restorers.values()]

    async def _each(
        self, stage: str, action: Callable[[GraphRestorer], Awaitable[None]], moves: list[Move] | None = None
    ) -> None:
        moves = self._moves if moves is None else moves
        await self._session.each(stage, moves, lambda move: action(self._restorers[move.graph]), self._outcome)

    # Carrying it out

    async def carry_out(self) -> None:
        opened, keeper, request, outcome = self._session, self._keeper, self._request, self._outcome
        if request.is_for_named_graphs:  # no other shard need be locked
            for name in opened.shards.keys() - {each.shard for each in self._plan.graphs}:
                del opened.shards[name]
            await keeper.read()
        planned_by = restore_record.facts(keeper), await self._progress.read()
        async with (
            operation(opened, "snapshot restore", beside_unfit_shards=True, **self._for_the_audit_trail()) as running,
            self._run.journal,
        ):
            running.outcome = outcome
            running.details["of"] = request.lost_shards  # as the closing entry's "lost" is for graphs
            if planned_by != (restore_record.facts(keeper), await self._progress.read()):
                raise FleetError(
                    "the fleet has changed since this plan was made. Nothing was restored", "Run this again."
                )
            await running.announce(self._restorers)
            if self._history and not (request.is_for_named_graphs or self._is_before_a_switch):
                restore_record.begin(keeper, self._history, self._plan, self._listed)
            await keeper.write()
            await self._write()
            self._result.take_in_the_outcome()
            await self._end()
            if request.is_for_one_graph:
                running.details["previous"] = next(iter(self._result.graphs.values())).previous

    async def _write(self) -> None:
        opened, moves, outcome = self._session, self._moves, self._outcome
        opened.set_aside_unfit(moves, outcome)
        await opened.each_shard(moves, End.TARGET, self._make_ready, outcome)
        async with self._pause.for_rows():
            await self._each("restoring", GraphRestorer.write)
        waiting = [
            move
            for move in moves
            if self._restorers[move.graph].lacks_embeddings and move.graph not in outcome.set_aside
        ]
        if waiting:
            async with self._pause.for_embeddings():
                await self._each("restoring embeddings", GraphRestorer.write_embeddings, waiting)
        await self._restore_tables(write=True)
        opened.report(Progress("putting it on disk"))
        await opened.each_shard(moves, End.TARGET, self._persist, outcome)
        await self._run.journal.commit()

    def _on(self, shard: Shard) -> dict[str, GraphRestorer]:
        return {graph: each for graph, each in self._restorers.items() if each.planned.shard == shard.endpoint}

    async def _make_ready(self, shard: Shard) -> None:
        """Ask for room for as many tenants as there will be. Each one's size is checked once its file has been read."""
        await shard.require_room(dict.fromkeys((*self._on(shard), self._progress.graph), 0))
        to_write = [graph for graph, each in self._on(shard).items() if each.report.result.was_written]
        backup = self._history.newest.id if self._history else ""
        await self._progress.begin(shard, to_write, backup, {each.shard for each in self._plan.graphs})
        await shard.require_disk()

    async def _persist(self, shard: Shard) -> None:
        """The connection has been the same throughout, so what was read back is what goes to disk."""
        await shard.persist_if_needed(self._on(shard))
        await shard.require_same_process()
        done = {graph: each for graph, each in self._on(shard).items() if graph not in self._outcome.set_aside}
        for restorer in done.values():
            restorer.confirm()
        await self._progress.tick_off(shard, {graph: each.report.has_lost_data for graph, each in done.items()})

    async def _end(self) -> None:
        """To ask for named graphs again is to want them again, so their checklist stays only while one is half done."""
        is_half_done = any(checklist.begun for checklist in self._progress.checklists.values())
        if self._is_before_a_switch:
            return
        if self._outcome.ok:
            restore_record.end(self._keeper, self._plan, self._request)
            await self._keeper.write()
        if self._outcome.ok or (self._request.is_for_named_graphs and not is_half_done):
            await self._progress.end()

    def _for_the_audit_trail(self) -> dict[str, object]:
        request = self._request
        if not (request.is_for_one_graph and self._plan.graphs):
            named = [each.graph for each in self._plan.graphs] if request.is_for_named_graphs else []
            return {"folder": str(request.source), "lost": request.lost_shards, "graphs": named}
        mode = None if request.on_existing is OnExisting.SET_ASIDE else request.on_existing
        (only,) = self._plan.graphs
        return {"graph": only.graph, "shard": only.shard, "file": str(only.version.file), "mode": mode}


async def _count(shard: Shard) -> dict[str, int | None]:
    """Return the nodes of each graph on a shard that the request calls lost."""
    if unfit := shard.unfit:
        raise unfit
    nodes, revives = {}, shard.traits.revives_deleted_graphs

    async def count(graph: str) -> None:
        found = None
        with contextlib.suppress(errors.AccessDenied):
            found = await shard.ask_about("NodeCount", graph)
        if not listings.is_a_shell(found, shard.graphs[graph], revives_deleted_graphs=revives):
            nodes[graph] = found

    await tasks.each([graph for graph in shard.graphs if not graph.startswith(RESERVED)], count, limit=16)
    return nodes
