"""Checking a backup folder or a snapshot file, with no fleet."""

import functools
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from pathlib import Path

from console.graph.sql_table import TABLE
from console.store import manifests, raw_exports
from console.store.archive import DamagedArchive, MissingArchive
from console.store.backup_folder import GRAPHS, LISTS, MANIFESTS, TABLES, BackupFolder
from console.store.manifests import Manifest
from console.support import files, text
from console.support.outcome import Progress, Report
from console.support.places import Place
from probes.errors import FleetError


@dataclass
class BadFile:
    file: str
    problem: str  # "missing" or "damaged"
    detail: str
    graph: str | None = None
    shard: str | None = None
    backups: list[str] = field(default_factory=list)  # those that need it

    @property
    def words(self) -> str:
        subject = " on ".join(filter(None, (self.graph, self.shard)))
        needed_by = f" (in {text.some(self.backups)})" if self.backups else ""
        return f"{subject}{needed_by}: {self.detail}" if subject else self.detail


@dataclass
class Verified:
    backups: int = 0
    files: int = 0
    faults: list[BadFile] = field(default_factory=list)
    incomplete: list[str] = field(default_factory=list)  # shards that the newest backup does not have whole
    warnings: list[str] = field(default_factory=list)
    newest: str | None = None  # the id of the newest backup that could be read

    @property
    def ok(self) -> bool:
        return not (self.faults or self.incomplete)

    def summary(self) -> str:
        checked = text.plural(self.files, "file")
        if self.backups:
            checked += f" of {text.plural(self.backups, 'backup')}"
        return f"Checked {checked}: {self.files - len(self.faults):,} intact."

    def advice(self) -> str:
        """Return what to do about the faults."""
        if self.newest is None:
            return "Use another copy, or save again whatever the fleet still has."
        harms_the_newest = any(self.newest in fault.backups or not fault.backups for fault in self.faults)
        now = (
            "The newest backup may need them, so back up again now. That saves whatever the fleet still has."
            if harms_the_newest
            else f"Backup {self.newest}, the newest that was checked, does not need them."
        )
        return f"{now} An older backup that needs such a file keeps failing this check until it is pruned."


def verify_file(path: Path) -> Verified:
    try:
        header, content = raw_exports.read(path)
    except DamagedArchive as error:
        return Verified(files=1, faults=[_fault(path, error)])
    changed = BadFile(str(path), "damaged", f"{path} is not the content that was saved", header.graph)
    return Verified(files=1, faults=[] if header.digest == content.seen.digest else [changed])


def verify(folder: BackupFolder, *, backup: str | None = None, report: Report = lambda _: None) -> Verified:
    """Unpack every snapshot, and hold it to its checksum and its digest. This blocks."""
    folder.require_backups()
    with folder.lock("verify").held(lambda words: report(Progress(words))):
        return _FolderChecker(folder, report).run(backup)


def _fault(path: Place, error: FleetError, graph: str | None = None, shard: str | None = None) -> BadFile:
    problem = "missing" if isinstance(error, files.Missing | MissingArchive) else "damaged"
    return BadFile(str(path), problem, error.cause, graph, shard)


class _FolderChecker:
    def __init__(self, folder: BackupFolder, report: Report) -> None:
        self._folder, self._report = folder, report
        self._checked: dict[tuple[str, str], BadFile | None] = {}  # by subfolder and file, as backups share most
        self._faults_under = functools.cache(self._check_page)

    def run(self, only: str | None) -> Verified:
        result, backups = Verified(), []
        for name in [only] if only else self._folder.ids():
            try:
                backups.append(self._folder.named(name) if only else self._folder.manifest(name))
            except files.Damaged as error:
                self._checked[MANIFESTS, name] = _fault(self._folder.locate(MANIFESTS, f"{name}.json"), error)
        backups = manifests.newest_first(backups)
        result.backups, result.warnings = len(backups), manifests.clock_warnings(backups)
        for manifest in backups[:1]:
            result.newest = manifest.id
            result.incomplete = [shard for shard, part in manifest.shards.items() if not part.is_whole]
        for manifest in backups:
            for shard in manifest.shards:
                for fault in filter(None, self._check_shard(manifest, shard)):
                    fault.backups.append(manifest.id)
        result.files = len(self._checked)
        result.faults = [fault for fault in self._checked.values() if fault]
        return result

    def _check_shard(self, manifest: Manifest, shard: str) -> Iterator[BadFile | None]:
        part, folder = manifest.shards[shard], self._folder
        for table, file in part.tables.items():
            yield self._check(TABLES, file, functools.partial(folder.read_table, file), TABLE + table, shard)
        try:
            for page in folder.lists.pages_of(part.contents) if part.contents else ():
                yield from self._faults_under(page, shard)
        except files.Damaged as error:
            yield self._damaged_list(str(part.contents), error, shard)

    def _check_page(self, page: str, shard: str) -> list[BadFile]:
        try:
            entries = self._folder.lists.page(page).values()
        except files.Damaged as error:
            return list(filter(None, [self._damaged_list(page, error, shard)]))
        read = self._folder.read
        found = (self._check(GRAPHS, each.file, functools.partial(read, each), each.graph, shard) for each in entries)
        return list(filter(None, found))

    def _damaged_list(self, name: str, error: FleetError, shard: str) -> BadFile | None:
        return self._checked.setdefault((LISTS, name), _fault(self._folder.locate(LISTS, name), error, shard=shard))

    def _check(self, kind: str, file: str, read: Callable[[], object], subject: str, shard: str) -> BadFile | None:
        if (kind, file) not in self._checked:
            self._checked[kind, file] = None
            try:
                read()
            except (DamagedArchive, files.Damaged) as error:
                self._checked[kind, file] = _fault(self._folder.locate(kind, file), error, subject, shard)
            self._report(Progress("checking", detail=text.plural(len(self._checked), "file")))
        return self._checked[kind, file]
