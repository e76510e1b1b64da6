"""Choosing what to delete from a folder of backups."""

import contextlib
import time
from collections import Counter
from dataclasses import dataclass
from pathlib import Path

from console.backup.history import is_a_break
from console.store import manifests
from console.store.backup_folder import LISTS, BackupFolder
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
    for part in backups[0].shards.values():
        for entry in folder.entries(part):
            if not folder.store.holds(entry.file, entry.digest):
                raise FleetError(
                    f"the newest backup's file of '{entry.graph}' is damaged or missing, so nothing was pruned",
                    f"Back up again, which writes it anew: {Command('snapshot', 'save', '--all', '-o', folder.path)}.",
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
    """A graph vanished at some time up to the first backup that lacks it, so its age counts from that backup."""
    kept: set[str] = set()
    last_seen: dict[str, tuple[Manifest, dict[str, int]]] = {}  # by shard
    unsaved: dict[str, tuple[Manifest, int]] = {}  # by graph, the backup with its last version, and its nodes there
    for backup in reversed(backups):
        held = _nodes_by_shard(folder, backup)
        failed = {graph for part in backup.shards.values() for graph in part.failed}
        most_nodes: Counter[str] = Counter()
        for graphs in held.values():
            most_nodes |= Counter(graphs)
        could_see_all = held.keys() == backup.shards.keys()
        for shard, (earlier, nodes_before) in list(last_seen.items()):
            if shard in backup.shards and shard not in held:
                continue  # it was down
            del last_seen[shard]
            for graph, nodes in nodes_before.items():
                if graph in failed or is_a_break(nodes, most_nodes[graph]):
                    unsaved.setdefault(graph, (earlier, nodes))
        for graph, (earlier, nodes) in list(unsaved.items()):
            may_still_exist = graph in failed or (not could_see_all and not most_nodes[graph])
            if not may_still_exist:
                del unsaved[graph]
                if backup.id in young and is_a_break(nodes, most_nodes[graph]):
                    kept.add(earlier.id)
        last_seen |= {shard: (backup, nodes) for shard, nodes in held.items()}
    return kept | {backup.id for backup, _ in unsaved.values()}


def _nodes_by_shard(folder: BackupFolder, backup: Manifest) -> dict[str, dict[str, int]]:
    """For each shard that the backup could see, the nodes in each graph. A damaged list is left out."""
    held = {}
    for shard, part in backup.shards.items():
        with contextlib.suppress(files.Damaged):
            if part.contents is not None:
                held[shard] = {entry.graph: entry.nodes for entry in folder.entries(part)}
    return held


def delete(found: Expired) -> None:
    """Manifests go first, and for good, so that none outlives a piece of it."""
    for path in found.manifests:
        path.unlink(missing_ok=True)
    if found.manifests:
        files.sync(found.manifests[0].parent)
    for path in found.pieces:
        path.unlink(missing_ok=True)
