"""Backing up every graph. No tenant's graph changes, and the fleet's record is told of the backup."""

import asyncio
import contextlib
import itertools
import time
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from datetime import UTC, datetime, timedelta

import msgspec

from console.backup import losses, ownership
from console.backup.history import BackupHistory, is_a_break
from console.change import sql_tables
from console.change.session import Session, survey
from console.change.shard import Shard
from console.change.throttle import Limits
from console.graph.content import Content, Fingerprint
from console.graph.move import Move
from console.graph.names import LOCK_PREFIX, PLAN_PREFIX, RESERVED
from console.graph.sql_table import TABLE
from console.record import lists
from console.record.lists import Lists
from console.rules.consent import Consent
from console.rules.fitness import Unfit
from console.rules.fleet_view import FleetView
from console.settings.access import Access
from console.store import audit, manifests, witness_format
from console.store.backup_folder import BackupFolder
from console.store.fleet_record import FleetRecord
from console.store.folder_lock import FolderLock, Waiting
from console.store.graph_lists import SavedGraph
from console.store.loss_cause import Cause
from console.store.manifests import Manifest, Part
from console.store.shard_memory import ShardMemory
from console.support import files, text
from console.support.command import Command
from console.support.outcome import Outcome, Progress, Report
from console.support.places import Place
from probes import errors, tasks
from probes.errors import FleetError, InputError

_SMALL = 1 << 16  # bytes, which are read sooner than a thread is started
_MOST_NAMED = 50


@dataclass(frozen=True)
class BackupRequest:
    folder: Place
    consent: Consent = field(default_factory=Consent)
    accepted_losses: tuple[str, ...] = ()  # shards whose missing graphs were deleted on purpose

    def command(self) -> Command:
        """Return the command that carries it out, less the flags of its `consent`."""
        accepting = (word for shard in self.accepted_losses for word in ("--accept-loss", shard))
        return Command("snapshot", "save", "--all", "-o", self.folder, *accepting)


@dataclass(frozen=True)
class BackedUp:
    manifest: Manifest
    stored: int  # graphs whose content the folder did not have
    gone: Sequence[str] = ()  # graphs that the backup before has, and the fleet no longer does
    shrunk: Sequence[str] = ()  # graphs that have lost half their nodes or more since then
    warnings: Sequence[str] = ()

    def changes(self) -> list[str]:
        kinds = {"Gone since the last backup": self.gone, "Emptied or halved since the last backup": self.shrunk}
        lines = [f"{kind}: {text.some(graphs, _MOST_NAMED)}." for kind, graphs in kinds.items() if graphs]
        return [*lines, "Earlier backups still have them."] if lines else []

    def table_faults(self) -> list[str]:
        return [
            f"{shard}: {TABLE}{name}: {why}"
            for shard, part in self.manifest.shards.items()
            if not part.error
            for name, why in part.failed_tables.items()
        ]

    @property
    def graphs(self) -> int:
        return sum(part.graphs for part in self.manifest.shards.values())

    def summary(self) -> str:
        saved = f"{text.plural(self.graphs, 'graph')}, {self.stored:,} of them new or changed"
        if tables := sum(len(part.tables) for part in self.manifest.shards.values()):
            saved += f", and {text.plural(tables, 'SQL table')}"
        took = text.duration(self.manifest.finished_at - self.manifest.started_at)
        return f"Backup {self.manifest.id}{'' if self.manifest.is_whole else ' is INCOMPLETE'}: {saved}, in {took}."


async def back_up(
    access: Access,
    request: BackupRequest,
    *,
    limits: Limits | None = None,
    report: Report | None = None,
    waiting: Waiting = lambda _: None,
) -> BackedUp:
    settings = access.settings
    folder = BackupFolder(request.folder, settings, prompt=access.may_prompt)
    await asyncio.to_thread(folder.prepare_for_a_backup)
    consent = replace(request.consent, command=request.command())
    async with folder.lock("backup").held_async(waiting) as lock:
        started, earlier = time.time(), await asyncio.to_thread(folder.backups)
        ownership.require_same_context(folder.path, earlier, settings.context)
        opinions = ownership.opinions_in(earlier)
        found = await lists.look_up(access, opinions)
        ownership.require_ours(folder.path, earlier, found.view.record, found.given, settings.context)
        needed, optional = _shards(found)
        async with survey(
            access, (*needed, *optional), patience=5 * settings.timeout, limits=limits, report=report, consent=consent
        ) as opened:
            run = _Backup(opened, folder, BackupHistory(folder, earlier) if earlier else None, found.in_use)
            parts = await run.save_all(needed, opinions, request.accepted_losses)
            record = opened.record.record
            manifest = Manifest(
                id=_unused_id({*folder.damaged, *(backup.id for backup in earlier)}, started),
                sequence=max((backup.sequence for backup in earlier), default=0) + 1,
                follows=tuple(backup.id for backup in earlier if not backup.sequence),
                started_at=started,
                finished_at=time.time(),
                context=settings.context,
                operator=audit.operator(),
                endpoints=found.in_use,
                affinity=run.affinity_groups,
                shards=parts,
                fleet=record.fleet,
                list_number=record.in_force.number,
                record=witness_format.squeeze(msgspec.to_builtins(replace(record, events=()))),
            )
            await asyncio.to_thread(_publish, folder, manifest, lock)
            await run.tell_the_record(parts)
    warnings = [*found.notes(), *run.warnings(), *manifests.clock_warnings([manifest, *earlier])]
    gone, shrunk = run.gone_and_shrunk()
    gone += [TABLE + name for _, name, _ in manifests.tables_gone([manifest, *earlier], only_newest=True)]
    return BackedUp(manifest, len(run.stored), gone, shrunk, warnings)


def _publish(folder: BackupFolder, manifest: Manifest, lock: FolderLock) -> None:
    """If the lock has lapsed at any time, a prune may have deleted files that the manifest names."""
    lock.require_held()
    folder.add_manifest(manifest)
    try:
        lock.require_held()
    except FleetError:
        folder.storage.delete([folder.manifest_name(manifest.id)], durable=True)
        raise


def _unused_id(taken: set[str], started: float) -> str:
    """A clock that has stopped, or been set back, must not make one backup replace another."""
    times = (datetime.fromtimestamp(started, UTC) + timedelta(microseconds=later) for later in itertools.count())
    return next(name for at in times if (name := at.strftime("%Y%m%dT%H%M%S.%fZ")) not in taken)


def _shards(found: Lists) -> tuple[tuple[str, ...], tuple[str, ...]]:
    """Return the shards that a backup must have, and those that a plan is adding or draining, which it may."""
    record = found.view.record
    ours = () if record.has_retired(found.given) else found.given
    recorded = record.in_force.shards if record.fleet else ()
    still_expected = [name for name in recorded if not record.entry(name).is_released]
    needed = tuple(dict.fromkeys((*found.in_use, *ours, *still_expected)))
    return needed, tuple(name for name, entry in record.entries.items() if entry.disk and name not in needed)


def _shows_a_move(shard: Shard) -> bool:
    return any(graph.startswith((LOCK_PREFIX, PLAN_PREFIX)) for graph in shard.graphs)


class _Backup:
    def __init__(
        self, opened: Session, folder: BackupFolder, history: BackupHistory | None, in_use: tuple[str, ...]
    ) -> None:
        self.stored: set[str] = set()
        self._session, self._keeper = opened, opened.record
        self._folder, self._history, self._in_use = folder, history, in_use
        self._earlier: dict[str, dict[str, SavedGraph]] = {}  # by shard, as it was last saved
        self._saved: dict[str, dict[str, SavedGraph]] = {name: {} for name in opened.shards}
        self._failed: dict[str, dict[str, FleetError]] = {name: {} for name in opened.shards}
        self._notes: dict[str, list[str]] = {name: [] for name in opened.shards}
        self._to_sync: set[str] = set()
        self._vanished: dict[str, list[str]] = {name: [] for name in opened.shards}  # since they were listed
        self._moving = False
        self._versions = [shard.client.effective_version for shard in opened.shards.values()]

    @property
    def affinity_groups(self) -> str | None:
        affinity = self._session.access.settings.affinity_for(self._versions)
        return affinity.groups if affinity else None

    async def save_all(
        self, needed: tuple[str, ...], opinions: Sequence[FleetRecord], accepted_losses: Sequence[str]
    ) -> dict[str, Part]:
        opened, keeper = self._session, self._keeper
        await tasks.each(opened.shards.values(), self._attach, limit=8)
        await keeper.read(opinions)
        await asyncio.to_thread(self._prepare, needed, accepted_losses)
        at_first = keeper.view
        await opened.each("saving", self._interleaved_moves(), self._save, Outcome("backup"))
        opened.report(Progress("putting it on disk"))
        await asyncio.to_thread(self._folder.sync, self._to_sync)
        await keeper.read()
        parts = {name: Part(error=str(error)) for name, error in opened.why_unusable.items() if name in needed}
        for name, shard in opened.shards.items():
            parts[name] = await self._part(shard, at_first.record)
        keeper.begin(self._in_use)
        keeper.note_losses()
        parts = await asyncio.to_thread(self._with_losses_checked, parts)
        await keeper.raise_counters()
        owed = [name for name, entry in keeper.record.entries.items() if entry.incident]
        return {name: self._as_recorded(name, parts.get(name, Part()), at_first) for name in (*needed, *parts, *owed)}

    def _prepare(self, needed: tuple[str, ...], accepted_losses: Sequence[str]) -> None:
        opened, keeper, history = self._session, self._keeper, self._history
        for name in keeper.view.strangers:
            del opened.shards[name]
            opened.why_unusable[name] = FleetError(
                "it keeps the record of another fleet, so its graphs were not saved here", "Check the list of shards."
            )
        keeper.carry_over_losses(self._folder.path)
        known = {*needed, *keeper.record.addresses}
        for name in accepted_losses:
            if name not in known:
                raise InputError(f"--accept-loss: {files.unknown(name, sorted(known), 'shard')}", "Nothing was saved.")
            keeper.settle(name, "its loss was accepted")
        if history is None:
            return
        for name in {*opened.shards, *history.newest.shards}:
            backup = next((backup for backup in history.backups if history.is_sound(backup, name)), None)
            if backup:
                self._earlier[name] = dict(history.listing(backup, name) or {})
                keeper.graphs_of[name] = [graph for graph, entry in self._earlier[name].items() if entry.nodes]
            if backup and name in opened.shards:
                opened.shards[name].sizes |= {graph: entry.bytes for graph, entry in self._earlier[name].items()}

    def gone_and_shrunk(self) -> tuple[list[str], list[str]]:
        """Return the graphs that have gone and those that have shrunk since the last backup, on the shards that
        this one saw.
        """
        nodes_now: Counter[str] = Counter()
        for saved in self._saved.values():
            nodes_now.update({graph: entry.nodes for graph, entry in saved.items()})
        unsaved = {graph for failed in self._failed.values() for graph in failed}
        seen = [held for name, held in self._earlier.items() if name not in self._session.why_unusable]
        before = [entry for held in seen for entry in held.values() if entry.graph not in unsaved]
        gone = {entry.graph for entry in before if entry.graph not in nodes_now}
        shrunk = {entry.graph for entry in before if is_a_break(entry.nodes, nodes_now[entry.graph])}
        return sorted(gone), sorted(shrunk - gone)

    async def _attach(self, shard: Shard) -> None:
        """A restart in the middle must not pass for clients' deletions."""
        if _shows_a_move(shard):
            self._moving = True
        with contextlib.suppress(FleetError):  # every later call fails with it
            await shard.attach()

    def _interleaved_moves(self) -> list[Move]:
        """Return a graph from each shard in turn, so that all of them share the load."""
        each_shards = []
        for name, shard in self._session.shards.items():
            each_shards.append([Move(graph, name, name) for graph in shard.graphs if not graph.startswith(RESERVED)])
        return [move for turn in itertools.zip_longest(*each_shards) for move in turn if move]

    async def _save(self, move: Move) -> None:
        """Failures are kept by shard, as every shard has a graph named __commons__."""
        try:
            await self._save_graph(self._session.shards[move.source], move.graph)
        except files.DiskError:
            raise
        except FleetError as error:
            self._failed[move.source][move.graph] = error

    async def _save_graph(self, shard: Shard, graph: str) -> None:
        before = await self._intact_entry(shard, graph)
        found = await shard.look(graph, Fingerprint(before.raw, before.digest) if before else None)
        if isinstance(found, Content):
            await shard.require_not_offloaded(graph, found)
            self._saved[shard.endpoint][graph] = await self._store(shard, graph, found)
        elif found and before:
            self._saved[shard.endpoint][graph] = before
        else:
            self._vanished[shard.endpoint].append(graph)

    async def _intact_entry(self, shard: Shard, graph: str) -> SavedGraph | None:
        entry = self._earlier.get(shard.endpoint, {}).get(graph)
        if entry is None or entry.type != shard.graphs[graph]:
            return None
        is_quick = not entry.etag and entry.bytes < _SMALL
        return self._folder.if_intact(entry) if is_quick else await asyncio.to_thread(self._folder.if_intact, entry)

    async def _store(self, shard: Shard, graph: str, content: Content) -> SavedGraph:
        await shard.fetch_blobs(graph, content.rows)
        header, seen = shard.header(graph, content, "backup"), content.seen
        entry = await asyncio.to_thread(self._folder.add_graph, header, content)  # compressing needs no GIL
        before = self._earlier.get(shard.endpoint, {}).get(graph)
        self._notes[shard.endpoint] += [f"{graph} lacks its {thing}" for thing in seen.unread]
        self._to_sync.add(entry.file)
        raw = "" if graph in shard.notes else seen.raw  # so that the next backup reads it again, and repeats the note
        if before and before.file == entry.file:  # only the order of its rows has changed, or its file was mended
            return replace(before, raw=raw and before.raw, etag=entry.etag)
        self.stored.add(entry.file)
        return replace(entry, raw=raw)

    async def _with_tables(self, shard: Shard, part: Part) -> Part:
        saved, failed = {}, {}
        try:
            names = await sql_tables.names(shard)
        except FleetError as error:
            return replace(part, failed_tables={manifests.ALL_TABLES: f"the tables could not be listed: {error}"})
        for name, is_view in names.items():
            try:
                if sum(other.lower() == name.lower() for other in names) > 1:
                    raise FleetError("another table's name differs only in case, and a query cannot tell them apart")
                found = await sql_tables.read(shard, name, is_view=is_view)
            except FleetError as error:
                failed[name] = str(error)
                continue
            table, failed[name] = sql_tables.with_keys(found, self._session.access.settings.table_keys.get(name))
            saved[name] = await asyncio.to_thread(self._folder.add_table, table)
        return replace(part, tables=saved, failed_tables={name: why for name, why in failed.items() if why})

    async def _part(self, shard: Shard, at_first: FleetRecord) -> Part:
        name, saved = shard.endpoint, self._saved[shard.endpoint]
        contents = await asyncio.to_thread(self._folder.add_list, saved.values())
        part = Part(contents=contents, graphs=len(saved), engine_version=shard.client.version, may_be_short=True)
        part = await self._with_tables(shard, part)
        try:
            await shard.require_whole_exports()  # after the exports, so that it vouches for them
            part = replace(part, may_be_short=False)
            if unfit := shard.unfit:
                raise unfit
            await self._require_none_moved(shard, at_first)
            with shard.asking():
                unsaved = await shard.driver.bound_to_shard(tables=False)
            self._notes[name] += [f"its {thing} are not saved" for thing in unsaved]
        except FleetError as error:
            part = replace(part, error=str(error), contents=contents if saved else None)
        failed = {graph: str(error) for graph, error in self._failed[name].items()}
        return replace(part, failed=failed, notes=(*shard.notes.values(), *self._notes[name])[:20])

    async def _require_none_moved(self, shard: Shard, at_first: FleetRecord) -> None:
        """A whole rebalance may have begun and ended meanwhile, and then only the record shows it."""
        await shard.list()
        now, vanished = self._keeper.record, self._vanished[shard.endpoint]
        actions = [event for event in set(now.events) - set(at_first.events) if not event.code]
        has_been_changed = now.in_force != at_first.in_force or any(event.subject != "note" for event in actions)
        if vanished and (self._moving or has_been_changed or _shows_a_move(shard)):
            moved = FleetError("A rebalance moved it during the backup.")
            self._failed[shard.endpoint] |= dict.fromkeys(vanished, moved)
            raise FleetError(f"a rebalance took {text.some(vanished)} from it during the backup", "Run this again.")

    def _with_losses_checked(self, parts: dict[str, Part]) -> dict[str, Part]:
        settings = self._session.access.settings
        is_known = not settings.placement_is_unknown(self._versions)
        placement = settings.placement_for(self._in_use, self._versions) if is_known else None
        check = losses.BackupLossCheck(self._session, self._folder, self._history, self._saved, placement)
        for name in self._session.shards:
            unfit_for = {graph for graph, error in self._failed[name].items() if isinstance(error, Unfit)}
            check.check(name, unfit_for, exports_are_whole=not (parts[name].may_be_short or parts[name].error))
        return {name: replace(part, emptied=check.emptied.get(name, ())) for name, part in parts.items()}

    def _as_recorded(self, name: str, part: Part, at_first: FleetView) -> Part:
        """A loss that was open when the backup began counts too, as a restore may have been half done."""
        record = self._keeper.record
        entry = record.entry(name)
        part = replace(part, disk=entry.disk, counter=record.counters.get(entry.disk, 0), settled=entry.settled)
        earlier = at_first.loss(name)
        incident = self._keeper.view.loss(name) or (earlier if earlier and earlier.cause is not Cause.EVICTED else None)
        if incident is None:
            return part
        why = losses.describe_open_loss(self._session, name, incident, self._folder)
        if incident.cause is not Cause.EVICTED:
            return replace(part, error=why, after_a_loss=True)
        evicted = dict.fromkeys(incident.owed, "Its engine has evicted it, so this export may lack rows.")
        return replace(part, error=f"{part.error} {why}" if part.error else why, failed={**evicted, **part.failed})

    async def tell_the_record(self, parts: dict[str, Part]) -> None:
        """Call this once the backup exists."""
        keeper, memory = self._keeper, ShardMemory(self._session.access.settings)
        for name, part in parts.items():
            if isinstance(error := self._session.why_unusable.get(name), errors.TransportError):
                keeper.note_finding("shard_down", name, f"{name} is down, so a backup could not save it: {error.cause}")
            elif name in self._session.shards:
                keeper.end_finding("shard_down", name, f"{name} answers again")
            if part.is_whole or (part.is_usable and name not in keeper.record.backups):
                keeper.note_backup(name, self._folder.path)
            if part.is_usable:
                nodes = {graph: entry.nodes for graph, entry in self._saved[name].items()}
                unread = part.failed.keys() & (keeper.view.saved(name) or ())
                keeper.note_saved(name, {*part.emptied, *unread, *(graph for graph in nodes if nodes[graph])})
                await asyncio.to_thread(memory.note_listing, name, nodes | dict.fromkeys(part.failed), part.settled)
        await keeper.share()

    def warnings(self) -> list[str]:
        view, adopt = self._keeper.view, Command("adopt")
        warnings = self._keeper.notes()
        in_force = view.record.in_force.shards if view.record.fleet else ()
        is_known = not in_force or self._moving or view.record.has_retired(self._in_use)
        if not is_known and (differences := lists.unrecorded(self._in_use, in_force)):
            warnings.append(
                f"This list of shards is not the one in the fleet's record ({'; '.join(differences)}), so the shards "
                f"of both were backed up. If clients use this one, run {adopt}."
            )
        if view.copied:
            warnings.append(
                f"{text.some(view.copied)} has a disk that was copied from another address. See {adopt.plus('--help')}."
            )
        elif not view.is_on_the_shards and self._session.access.settings.record and not self._keeper.may_write:
            warnings.append(
                "The shards keep no record of the fleet, and a read-only context cannot begin one, so a lost disk may "
                f"go unnoticed. Run {adopt} once, in a context that allows changes."
            )
        return warnings
