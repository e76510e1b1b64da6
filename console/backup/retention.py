"""Choosing what to delete from a folder of backups."""

import time
from collections import Counter
from dataclasses import dataclass
from pathlib import Path

from console.store import manifests
from console.store.backup_folder import LISTS, BackupFolder
from console.support import files
from probes.errors import FleetError


@dataclass(frozen=True)
class Expired:
    manifests: list[Path]
    pieces: list[Path]  # that no backup which is kept needs


def expired(folder: BackupFolder, *, older_than: float, keep: int) -> Expired:
    """Spared are the newest `keep` backups, and as many of each shard, whole or newer. Hold the folder alone."""
    folder.require_backups()
    try:
        return _expired(folder, older_than, keep)
    except files.Damaged as error:
        advice = (
            "What it needs is unknown, so nothing was pruned. Mend it, or delete the manifests that `verify` names."
        )
        raise FleetError(error.cause, advice) from None


def _expired(folder: BackupFolder, older_than: float, keep: int) -> Expired:
    doomed, needed = [], set()
    so_far: Counter[tuple[str, bool]] = Counter()  # of each shard's usable parts, whole and not
    for newer, path in enumerate(manifests.paths(folder.path)):
        manifest = manifests.load(path)
        usable = [(shard, part.is_whole) for shard, part in manifest.shards.items() if part.is_usable]
        matter = [kind for kind in usable if so_far[kind] < keep and so_far[kind[0], True] < keep]
        among_the_newest = newer < keep or bool(matter)
        so_far.update(usable)
        if not among_the_newest and time.time() - manifest.finished_at >= older_than:
            doomed.append(path)
            continue
        for part in manifest.shards.values():
            if folder.list_path(part) not in needed:
                needed |= {folder.list_path(part), *map(folder.file, folder.entries(part))}
    ours = (f"{LISTS}/*.json", "graphs/*.snap", f"{LISTS}/.*.tmp", "graphs/.*.tmp")
    present = [path for pattern in ours for path in folder.path.glob(pattern)]
    return Expired(doomed, [path for path in present if path not in needed])


def delete(found: Expired) -> None:
    """Manifests go first, and for good, so that none outlives a piece of it."""
    for path in found.manifests:
        path.unlink(missing_ok=True)
    if found.manifests:
        files.sync(found.manifests[0].parent)
    for path in found.pieces:
        path.unlink(missing_ok=True)
