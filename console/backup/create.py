"""Backing up every graph. The fleet is only read."""

import asyncio
import contextlib
import itertools
import time
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from datetime import UTC, datetime, timedelta
from pathlib import Path

from console.backup.history import BackupHistory, is_a_break, remains_in
from console.change.session import Session, survey
from console.change.shard import Shard
from console.change.throttle import Limits
from console.graph.content import Content, Fingerprint
from console.graph.move import Move
from console.graph.names import LOCK_PREFIX, PLAN_PREFIX, RESERVED
from console.rules import loss
from console.rules.consent import Consent
from console.settings.access import Access
from console.store import audit, manifests, open_plans, plan_history
from console.store.backup_folder import BackupFolder, SavedGraph
from console.store.manifests import Manifest, Part
from console.store.shard_memory import Mark, ShardMemory
from console.support import files, text
from console.support.command import Command
from console.support.outcome import Outcome, Progress, Report
from probes import tasks
from probes.errors import FleetError

_SYNCS_AT_ONCE = 8
_MOST_NAMED = 50


@dataclass(frozen=True)
class BackupRequest:
    folder: Path
    consent: Consent = field(default_factory=Consent)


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

    @property
    def graphs(self) -> int:
        return sum(part.graphs for part in self.manifest.shards.values())

    def summary(self) -> str:
        saved = f"{text.plural(self.graphs, 'graph')}, {self.stored:,} of them new or changed"
        took = text.duration(self.manifest.finished_at - self.manifest.started_at)
        return f"Backup {self.manifest.id}{'' if self.manifest.is_whole else ' is INCOMPLETE'}: {saved}, in {took}."


async def back_up(
    access: Access, request: BackupRequest, *, limits: Limits | None = None, report: Report | None = None
) -> BackedUp:
    folder, started = BackupFolder(request.folder), time.time()
    try:
        files.make_private_dir(folder.store.folder)
    except OSError as error:
        raise files.DiskError(request.folder, error) from None
    _require_this_fleets(folder, access.settings.context)
    listed, everywhere = await _shards(access)
    consent = replace(request.consent, command=Command("snapshot", "save", "--all", "-o", request.folder))
    patience = 5 * access.settings.timeout
    with folder.in_use():
        earlier = await asyncio.to_thread(lambda: list(manifests.readable(folder.path)))
        async with survey(
            access, everywhere, patience=patience, limits=limits, report=report, consent=consent
        ) as opened:
            run = _Backup(opened, folder, BackupHistory(folder) if earlier else None)
            parts = await run.save_all(everywhere)
            affinity = access.settings.affinity_for(
                [shard.client.effective_version for shard in opened.shards.values()]
            )
        manifest = Manifest(
            id=_unused_id(folder, started),
            sequence=max((backup.sequence for backup in earlier), default=0) + 1,
            follows=tuple(backup.id for backup in earlier if not backup.sequence),
            started_at=started,
            finished_at=time.time(),
            context=access.settings.context,
            operator=audit.operator(),
            endpoints=listed,
            affinity=affinity.groups if affinity else None,
            shards=parts,
        )
        folder.add_manifest(manifest)
    return BackedUp(manifest, len(run.stored), *run.gone_and_shrunk(), manifests.clock_warnings([manifest, *earlier]))


def _unused_id(folder: BackupFolder, started: float) -> str:
    """A clock that has stopped, or been set back, must not make one backup replace another."""
    taken = {path.stem for path in manifests.paths(folder.path)}
    times = (datetime.fromtimestamp(started, UTC) + timedelta(microseconds=later) for later in itertools.count())
    return next(name for at in times if (name := at.strftime("%Y%m%dT%H%M%S.%fZ")) not in taken)


def _require_this_fleets(folder: BackupFolder, context: str | None) -> None:
    newest = next(manifests.readable(folder.path), None)
    if newest and newest.context and context and newest.context != context:
        raise FleetError(f"{folder.path} holds backups of the context {newest.context}", "Give each fleet a folder.")


async def _shards(access: Access) -> tuple[tuple[str, ...], tuple[str, ...]]:
    """The list that clients use, as far as we can tell; and with it any other shard that we know of."""
    ours, settings = await access.endpoints(), access.settings
    theirs = None
    with contextlib.suppress(FleetError):  # a backup matters most when things are down
        theirs = await access.gateway_list()
    outdated = None if theirs else plan_history.outdated_list(replace(settings, gateway=None))
    if outdated:
        raise FleetError(f"refused: {outdated.cause}, so a backup would miss graphs", outdated.next_step)
    in_use = [*ours, *(theirs or ())]
    for plan in open_plans.unfinished(settings.state_dir, ours):
        if plan.phase.clients_may_use_targets:
            in_use += plan.new
    return theirs or ours, tuple(dict.fromkeys(in_use))


def _shows_a_move(shard: Shard) -> bool:
    return any(graph.startswith((LOCK_PREFIX, PLAN_PREFIX)) for graph in shard.graphs)


class _Backup:
    def __init__(self, opened: Session, folder: BackupFolder, history: BackupHistory | None) -> None:
        self._history = history
        self.stored: set[str] = set()
        self._session, self._folder = opened, folder
        self._earlier: dict[str, dict[str, SavedGraph]] = {}  # by shard, as it was last saved
        self._saved: dict[str, dict[str, SavedGraph]] = {name: {} for name in opened.shards}
        self._failed: dict[str, dict[str, str]] = {name: {} for name in opened.shards}
        self._notes: dict[str, list[str]] = {name: [] for name in opened.shards}
        self._to_sync: set[str] = set()
        self._vanished: dict[str, list[str]] = {name: [] for name in opened.shards}  # since they were listed
        self._moving = False
        self._memory = ShardMemory(opened.access.settings, folder.path)
        self._started = time.time()

    async def save_all(self, shards: tuple[str, ...]) -> dict[str, Part]:
        opened = self._session
        await asyncio.to_thread(self._recall, shards)
        await tasks.each(opened.shards.values(), self._attach, limit=8)
        await opened.each("saving", self._by_turns(), self._save, Outcome("backup"))
        opened.report(Progress("putting it on disk"))
        await self._sync()
        now: dict[str, list[SavedGraph]] = {}
        for entry in itertools.chain.from_iterable(saved.values() for saved in self._saved.values()):
            now.setdefault(entry.graph, []).append(entry)
        parts = {name: Part(error=str(error)) for name, error in opened.why_lost.items()}
        for name, shard in opened.shards.items():
            parts[name] = await self._part(shard, now)
        for name in self._earlier.keys() - set(shards):  # it has left the list, perhaps without its graphs
            why_lost = await asyncio.to_thread(self._loss, name, now)
            if why_lost:
                parts[name] = Part(error=why_lost, after_a_loss=True)
        await asyncio.to_thread(self._tell_status, parts)
        return {name: parts[name] for name in (*shards, *parts)}

    def _recall(self, listed: tuple[str, ...]) -> None:
        history = self._history
        if history is None:
            return
        for name in {*listed, *history.newest.shards}:
            backup = next((backup for backup in history.backups if history.is_sound(backup, name)), None)
            if backup:
                self._earlier[name] = dict(history.listing(backup, name) or {})
            if backup and name in self._session.shards:
                self._session.shards[name].sizes |= {graph: entry.bytes for graph, entry in self._earlier[name].items()}

    def gone_and_shrunk(self) -> tuple[list[str], list[str]]:
        """Since the last backup, of the shards that this one could see."""
        nodes_now: Counter[str] = Counter()
        for saved in self._saved.values():
            nodes_now.update({graph: entry.nodes for graph, entry in saved.items()})
        unsaved = {graph for failed in self._failed.values() for graph in failed}
        seen = [held for name, held in self._earlier.items() if name not in self._session.why_lost]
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

    def _by_turns(self) -> list[Move]:
        """A graph from each shard in turn, so that all of them share the load."""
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
            self._failed[move.source][move.graph] = str(error)

    async def _save_graph(self, shard: Shard, graph: str) -> None:
        before = self._intact_entry(shard, graph)
        found = await shard.look(graph, Fingerprint(before.raw, before.digest) if before else None)
        if isinstance(found, Content):
            await shard.require_not_offloaded(graph, found)
            self._saved[shard.endpoint][graph] = await self._store(shard, graph, found)
        elif found and before:
            self._saved[shard.endpoint][graph] = before
        else:
            self._vanished[shard.endpoint].append(graph)

    def _intact_entry(self, shard: Shard, graph: str) -> SavedGraph | None:
        entry = self._earlier.get(shard.endpoint, {}).get(graph)
        same_type = entry is not None and entry.type == shard.graphs[graph]
        return entry if entry and same_type and self._folder.store.holds(entry.file, entry.digest) else None

    async def _store(self, shard: Shard, graph: str, content: Content) -> SavedGraph:
        await shard.fetch_blobs(graph, content.rows)
        header, seen = shard.header(graph, content, "backup"), content.seen
        name = await asyncio.to_thread(self._folder.store.add, header, content)  # compressing needs no GIL
        before = self._earlier.get(shard.endpoint, {}).get(graph)
        self._notes[shard.endpoint] += [f"{graph} lacks its {thing}" for thing in seen.unread]
        self._to_sync.add(name)
        raw = "" if graph in shard.notes else seen.raw  # so that the next backup reads it again, and repeats the note
        if before and before.file == name:  # only the order of its rows has changed, or its file was mended
            return before if raw else replace(before, raw="")
        self.stored.add(name)
        return SavedGraph(graph, header.type, name, seen.digest, header.nodes, seen.size, raw)

    async def _sync(self) -> None:
        graphs = self._folder.store.folder
        names = list(self._to_sync)

        def sync_share(first: int) -> None:
            for name in names[first::_SYNCS_AT_ONCE]:
                files.sync(graphs / name)

        try:
            await tasks.together(asyncio.to_thread(sync_share, first) for first in range(_SYNCS_AT_ONCE))
            files.sync(graphs)
        except OSError as error:
            raise files.DiskError(graphs, error) from None

    async def _part(self, shard: Shard, now: dict[str, list[SavedGraph]]) -> Part:
        name, saved = shard.endpoint, self._saved[shard.endpoint]
        part = Part(
            contents=await asyncio.to_thread(self._folder.add_list, saved.values()),
            graphs=len(saved),
            engine_version=shard.client.version,
            failed=self._failed[name],
            may_be_short=True,
        )
        try:
            await shard.require_whole_exports()  # after the exports, so that it vouches for them
            part = replace(part, may_be_short=False)
            if unfit := shard.unfit:
                raise unfit
            await self._require_none_moved(shard)
            with shard.asking():
                self._notes[name] += [f"its {thing} are not saved" for thing in await shard.driver.bound_to_shard()]
        except FleetError as error:
            part = replace(part, error=str(error))
        self._notes[name][:0] = shard.notes.values()
        if part.error and not saved:
            part, why_lost = replace(part, contents=None), None
        else:
            why_lost = await asyncio.to_thread(self._loss, name, now, may_be_short=bool(part.may_be_short))
        return replace(
            part, error=why_lost or part.error, after_a_loss=bool(why_lost), notes=tuple(self._notes[name][:20])
        )

    async def _require_none_moved(self, shard: Shard) -> None:
        await shard.list()
        vanished = self._vanished[shard.endpoint]
        moved_by_us = self._memory.recall(shard.endpoint).marked_at(Mark.MOVED) > self._started
        if vanished and (self._moving or moved_by_us or _shows_a_move(shard)):
            self._failed[shard.endpoint] |= dict.fromkeys(vanished, "A rebalance moved it during the backup.")
            raise FleetError(f"a rebalance took {text.some(vanished)} from it during the backup", "Run this again.")

    def _loss(self, shard: str, now: dict[str, list[SavedGraph]], *, may_be_short: bool = False) -> str | None:
        if shard in self._session.consent.accepted_losses:
            self._memory.mark([shard], Mark.SETTLED)
            return None
        unread = {*self._failed.get(shard, ()), *self._vanished.get(shard, ())}
        earlier = [entry for entry in self._earlier.get(shard, {}).values() if entry.graph not in unread]
        suspected = self._memory.recall(shard).has_an_open_loss
        with_content = {entry.graph: entry for entry in earlier if entry.nodes}
        compared = with_content if suspected else loss.sample_of(with_content)
        remains = {graph: remains_in(self._folder.read, with_content[graph], now.get(graph, ())) for graph in compared}
        gone = loss.lost_graphs(remains, is_suspected=suspected)
        if bool(gone) != suspected and earlier:
            self._memory.mark([shard], Mark.LOST if gone else Mark.SETTLED)
        if not gone:
            return None
        # `status` sees absent graphs by itself, and may know of a shard that took them. It cannot compare rows.
        still_there = {graph: left for graph, left in remains.items() if left.is_there}
        if not may_be_short and loss.lost_graphs(still_there, is_suspected=False):
            self._memory.mark([shard], Mark.CONFIRMED)
        restore = Command("snapshot", "restore", self._folder.path, "--lost", shard)
        consent = self._session.consent
        accept = replace(consent, accepted_losses=(*consent.accepted_losses, shard)).as_command()
        return (
            f"it has lost graphs since it was last saved, such as {text.some(gone)}. To bring them back, run "
            f"{restore}. If they were deleted on purpose, or the shard has its own disk back, run {accept}."
        )

    def _tell_status(self, parts: dict[str, Part]) -> None:
        for name in self._saved:
            if parts[name].is_whole:
                self._remember(name)

    def _remember(self, shard: str) -> None:
        saved, now, folder = self._saved[shard], time.time(), str(self._folder.path.absolute())
        nodes = {graph: entry.nodes for graph, entry in saved.items()}
        self._memory.note_sample(shard, saved, {graph: nodes[graph] for graph in loss.sample_with_content(nodes)}, now)
        self._memory.update(shard, lambda old: replace(old, backup=folder))
