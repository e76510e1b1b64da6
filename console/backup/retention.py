"""Choosing what to delete from a folder of backups."""

import contextlib
import time
from collections import Counter, defaultdict
from dataclasses import dataclass
from itertools import chain
from pathlib import Path
from typing import NamedTuple

from console.backup.history import is_a_break, lacks_most_of
from console.store import manifests
from console.store.backup_folder import LISTS, BackupFolder, SavedGraph
from console.store.manifests import Manifest
from console.support import files
from console.support.command import Command
from probes.errors import FleetError


@dataclass(frozen=True)
class Expired:
    manifests: list[Path]
    pieces: list[Path]  # that no backup which is kept needs


def expired(folder: BackupFolder, *, older_than: float, keep: int) -> Expired:
    """Hold the folder alone. A backup is kept for any of these reasons:

    - It is one of the newest `keep`, or it is younger than `older_than`.
    - It is one of the newest `keep` that have some shard whole.
    - It has the last version of a graph that later backups could not save.
    - It has the last version of a graph that vanished or lost most of its nodes, less than `older_than` ago.
    """
    folder.require_backups()
    try:
        return _expired(folder, older_than, keep)
    except files.Damaged as error:
        advice = (
            "What it needs is unknown, so nothing was pruned. Mend it, or delete the manifests that `verify` names."
        )
        raise FleetError(error.cause, advice) from None


def _expired(folder: BackupFolder, older_than: float, keep: int) -> Expired:
    backups = manifests.newest_first([manifests.load(path) for path in manifests.paths(folder.path)])
    now = time.time()
    young = {name for name, at in manifests.latest_times(backups).items() if now - at < older_than}
    kept = young | _newest(backups, keep) | _last_good_versions(folder, backups, young)
    doomed, needed = [], set()
    for backup in backups:
        if backup.id not in kept:
            doomed.append(folder.manifest_path(backup))
            continue
        for part in backup.shards.values():
            if folder.list_path(part) not in needed:
                needed |= {folder.list_path(part), *map(folder.file, folder.entries(part))}
    if doomed:
        _require_newest_intact(folder, backups)
    ours = (f"{LISTS}/*.json", "graphs/*.snap", f"{LISTS}/.*.tmp", "graphs/.*.tmp")
    present = [path for pattern in ours for path in folder.path.glob(pattern)]
    return Expired(doomed, [path for path in present if path not in needed])


def _require_newest_intact(folder: BackupFolder, backups: list[Manifest]) -> None:
    """Or an older backup has the only good copy of some graph."""
    for shard in backups[0].shards:
        parts = (backup.shards[shard] for backup in backups if shard in backup.shards)
        newest = next((part for part in parts if part.is_usable), backups[0].shards[shard])
        for entry in {*folder.entries(newest), *folder.entries(backups[0].shards[shard])}:
            if not folder.store.holds(entry.file, entry.digest):
                save = Command("snapshot", "save", "--all", "-o", folder.path)
                raise FleetError(
                    f"the newest backup's file of '{entry.graph}' is damaged or missing, so nothing was pruned",
                    f"Once {shard} is up and has its data, back up again, which writes that file anew: {save}.",
                )


def _newest(backups: list[Manifest], keep: int) -> set[str]:
    """Of all, and of each shard: those that have it whole, and any newer ones that have a part of it."""
    kept = {backup.id for backup in backups[:keep]}
    so_far: Counter[tuple[str, bool]] = Counter()
    for backup in backups:
        usable = [(shard, part.is_whole) for shard, part in backup.shards.items() if part.is_usable]
        if any(so_far[shard, is_whole] < keep and so_far[shard, True] < keep for shard, is_whole in usable):
            kept.add(backup.id)
        so_far.update(usable)
    return kept


def _last_good_versions(folder: BackupFolder, backups: list[Manifest], young: set[str]) -> set[str]:
    """A graph vanished at some time up to the first backup that lacks it, so its age counts from that backup.

    This walks from the oldest backup to the newest. A graph that one of them lacks is missing until a backup shows
    what became of it. If it is still missing at the end, its last version is kept, however old that is.
    """
    kept: set[str] = set()
    last_seen: dict[str, dict[str, _LastVersion]] = {}  # by shard, then graph
    missing: dict[str, _LastVersion] = {}  # by graph
    for manifest in reversed(backups):
        backup = _GraphsInBackup(folder, manifest, young)
        for shard in [shard for shard in last_seen if not backup.found_down(shard)]:
            for graph, version in last_seen.pop(shard).items():
                if graph in backup.failed or backup.lacks_most_of(graph, version):
                    missing.setdefault(graph, version)
        for graph in [graph for graph in missing if backup.shows_what_became_of(graph)]:
            version = missing.pop(graph)
            if manifest.id in young and backup.lacks_most_of(graph, version):
                kept.add(version.backup)
        for shard, entries in backup.entries.items():
            last_seen[shard] = {entry.graph: _LastVersion(manifest.id, entry) for entry in entries}
    return kept | {version.backup for version in missing.values()}


class _LastVersion(NamedTuple):
    backup: str
    saved: SavedGraph


class _GraphsInBackup:
    """What one backup shows of each graph."""

    def __init__(self, folder: BackupFolder, manifest: Manifest, young: set[str]) -> None:
        self._folder, self._young = folder, young
        self._is_young = manifest.id in young
        self.entries = _entries_by_shard(folder, manifest)
        self.failed = {graph for part in manifest.shards.values() for graph in part.failed}
        self._unseen_shards = manifest.shards.keys() - self.entries.keys()
        self._copies: dict[str, list[SavedGraph]] = defaultdict(list)
        for entry in chain.from_iterable(self.entries.values()):
            self._copies[entry.graph].append(entry)

    def found_down(self, shard: str) -> bool:
        return shard in self._unseen_shards

    def _most_nodes(self, graph: str) -> int:
        return max((copy.nodes for copy in self._copies[graph]), default=0)

    def lacks_most_of(self, graph: str, version: _LastVersion) -> bool:
        """A graph that was begun anew may have as many nodes as before, so where it matters, the files are compared."""
        if is_a_break(version.saved.nodes, self._most_nodes(graph)):
            return True
        decides_what_is_kept = self._is_young and version.backup not in self._young
        if not (decides_what_is_kept and version.saved.nodes):
            return False
        return lacks_most_of(self._folder.read, version.saved, self._copies[graph])

    def shows_what_became_of(self, graph: str) -> bool:
        may_be_on_an_unseen_shard = bool(self._unseen_shards) and not self._most_nodes(graph)
        return not (graph in self.failed or may_be_on_an_unseen_shard)


def _entries_by_shard(folder: BackupFolder, backup: Manifest) -> dict[str, list[SavedGraph]]:
    """For each shard that the backup could see. A damaged list is left out."""
    held = {}
    for shard, part in backup.shards.items():
        with contextlib.suppress(files.Damaged):
            if part.contents is not None:
                held[shard] = folder.entries(part)
    return held


def delete(found: Expired) -> None:
    """Manifests go first, and for good, so that none outlives a piece of it."""
    for path in found.manifests:
        path.unlink(missing_ok=True)
    if found.manifests:
        files.sync(found.manifests[0].parent)
    for path in found.pieces:
        path.unlink(missing_ok=True)
