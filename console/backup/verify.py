"""Checking a backup folder or a snapshot file, with no fleet."""

from dataclasses import dataclass, field
from pathlib import Path

from console.store import manifests, raw_exports
from console.store.backup_folder import BackupFolder, SavedGraph
from console.store.manifests import Manifest
from console.support import text
from console.support.outcome import Progress, Report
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
        """For when there are faults."""
        if self.newest is None:
            return "Use another copy, or save again whatever the fleet still has."
        harms_the_newest = any(self.newest in fault.backups or not fault.backups for fault in self.faults)
        now = (
            "The newest backup may need them, so back up again now. That saves whatever the fleet still has."
            if harms_the_newest
            else f"Backup {self.newest}, the newest that was checked, does not need them."
        )
        return f"{now} An older backup that needs such a file keeps failing this check until it is pruned."


def verify(path: Path, *, backup: str | None = None, report: Report = lambda _: None) -> Verified:
    """Every snapshot is unpacked and held to its checksum and its digest. Blocks."""
    if not path.is_dir():
        return Verified(files=1, faults=_of_a_file(path))
    folder = BackupFolder(path)
    folder.require_backups()
    with folder.in_use():
        return _FolderChecker(folder, report).run([folder.manifest_path(folder.named(backup))] if backup else None)


def _of_a_file(path: Path) -> list[BadFile]:
    try:
        header, content = raw_exports.read(path)
    except FleetError as error:
        return [_fault(path, error)]
    if header.digest != content.seen.digest:
        return [BadFile(str(path), "damaged", f"{path} is not the content that was saved", header.graph)]
    return []


def _fault(path: Path, error: FleetError, graph: str | None = None, shard: str | None = None) -> BadFile:
    return BadFile(str(path), "damaged" if path.exists() else "missing", error.cause, graph, shard)


class _FolderChecker:
    def __init__(self, folder: BackupFolder, report: Report) -> None:
        self._folder, self._report = folder, report
        self._checked: dict[Path, BadFile | None] = {}  # backups share most of their files

    def run(self, paths: list[Path] | None) -> Verified:
        result = Verified()
        readable = []
        for path in paths or manifests.paths(self._folder.path):
            try:
                readable.append(manifests.load(path))
            except FleetError as error:
                self._checked[path] = _fault(path, error)
        readable = manifests.newest_first(readable)
        result.warnings = manifests.clock_warnings(readable)
        for manifest in readable:
            if not result.backups:
                result.newest = manifest.id
                result.incomplete = [shard for shard, part in manifest.shards.items() if not part.is_whole]
            result.backups += 1
            for shard in manifest.shards:
                self._check_shard(manifest, shard)
        result.files = len(self._checked)
        result.faults = [fault for fault in self._checked.values() if fault]
        return result

    def _check_shard(self, manifest: Manifest, shard: str) -> None:
        part = manifest.shards[shard]
        try:
            faults = [self._check_graph(entry, shard) for entry in self._folder.entries(part)]
        except FleetError as error:
            path = self._folder.list_path(part)
            faults = [self._checked.setdefault(path, _fault(path, error, shard=shard))]
        for fault in filter(None, faults):
            fault.backups.append(manifest.id)

    def _check_graph(self, entry: SavedGraph, shard: str) -> BadFile | None:
        path = self._folder.file(entry)
        if path not in self._checked:
            self._checked[path] = None
            try:
                self._folder.read(entry)
            except FleetError as error:
                self._checked[path] = _fault(path, error, entry.graph, shard)
            self._report(Progress("checking", detail=text.plural(len(self._checked), "file")))
        return self._checked[path]
