"""Which backup to restore each graph from. Only the folder is read."""

import contextlib
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path

from console.snapshots.folder import Entry, Folder
from console.support import files, text
from console.watch import manifests
from console.watch.manifests import Manifest
from probes.errors import FleetError, InputError
from probes.placement import COMMONS, Affinity, Placement


@dataclass(frozen=True)
class Origin:
    """One shard in the backup that it is restored from."""

    shard: str
    manifest: Manifest
    entries: Sequence[Entry]

    @cached_property
    def _placement(self) -> Placement:
        groups = self.manifest.affinity
        return Placement(self.manifest.endpoints, None if groups is None else Affinity(groups))

    def owned(self, graph: str) -> bool:
        """Whether hashing gave it that graph, when the backup was made."""
        return self._placement.owner(graph) == self.shard


def origins(folder: Folder, shards: Sequence[str], backup: str | None) -> list[Origin]:
    """For these shards, or with none, for those of the newest backup. A `backup` that is named need not be whole."""
    folder.require_backups()
    named = folder.named(backup) if backup else None
    newest = named or next(manifests.readable(folder.path), None)
    if newest is None:
        raise FleetError(f"every manifest in {folder.path} is damaged", "Restore single files from its graphs folder.")
    wanted = shards or list(newest.shards)
    chosen = dict.fromkeys(wanted, named) if named else manifests.newest_whole(folder.path, wanted)
    found = []
    for shard in wanted:
        manifest = chosen.get(shard)
        if manifest is None or shard not in manifest.shards:
            raise _no_whole_backup(folder, shard)
        found.append(Origin(shard, manifest, folder.entries(manifest.shards[shard])))
    return found


def _no_whole_backup(folder: Folder, shard: str) -> FleetError:
    every = list(manifests.readable(folder.path))
    having_it = [manifest for manifest in every if shard in manifest.shards]
    if not having_it:
        known = dict.fromkeys(name for manifest in every for name in manifest.shards)
        return InputError(files.unknown(shard, known, "shard"), "Spell it as the list did when it was backed up.")
    usable = [each for each in having_it if each.shards[shard].contents and not each.shards[shard].after_a_loss]
    best = (usable or having_it)[0]
    return FleetError(f"no backup has {shard} whole", f"To restore what there is, add --backup {text.quote(best.id)}.")


def file_of(folder: Folder, graph: str, backup: str | None) -> Path:
    """The file with a graph's newest content from before any loss."""
    folder.require_backups()
    for manifest in [folder.named(backup)] if backup else manifests.readable(folder.path):
        entry = _entry_in(folder, manifest, graph, trusted_only=not backup)
        if entry:
            return folder.file(entry)
    raise FleetError(f"no backup in {folder.path} has '{graph}'", "Check its name.")


def intact_backup_of(folder: Folder, graph: str) -> str | None:
    for manifest in manifests.readable(folder.path):
        with contextlib.suppress(files.Damaged):
            entry = _entry_in(folder, manifest, graph, trusted_only=True)
            if entry and folder.store.holds(entry.file, entry.digest):
                return manifest.id
    return None


def _entry_in(folder: Folder, manifest: Manifest, graph: str, *, trusted_only: bool) -> Entry | None:
    """While a shard is in trouble, clients may have made the graph anew on any other."""
    found = []
    in_trouble = {shard for shard, part in manifest.shards.items() if part.error}
    for shard, part in manifest.shards.items():
        origin = Origin(shard, manifest, [entry for entry in folder.entries(part) if entry.graph == graph])
        if not (trusted_only and (shard in in_trouble or (in_trouble and not origin.owned(graph)))):
            found.append(origin)
    chosen, _ = one_copy_each(found)
    return chosen[0][1] if chosen else None


def placed_by_hashing(found: Sequence[Origin]) -> bool:
    """Whether the backups themselves show that clients hash the list."""
    graphs = [(origin, entry.graph) for origin in found for entry in origin.entries if entry.graph != COMMONS]
    had_a_choice = any(len(origin.manifest.endpoints) > 1 for origin in found)
    return had_a_choice and len(graphs) > 2 and all(origin.owned(graph) for origin, graph in graphs)


def one_copy_each(found: Sequence[Origin]) -> tuple[list[tuple[Origin, Entry]], list[str]]:
    """The copy of each graph to restore, and notes on any other with content of its own.

    One with content comes first; then the newest backup's; then the one on its owner.
    """
    copies: dict[str, list[tuple[Origin, Entry]]] = {}
    for origin in found:
        for entry in origin.entries:
            if entry.nodes or entry.graph != COMMONS:
                copies.setdefault(entry.graph, []).append((origin, entry))
    chosen, notes = [], []
    for graph, rivals in copies.items():
        rivals.sort(key=lambda copy: (bool(copy[1].nodes), copy[0].manifest.id, copy[0].owned(graph)), reverse=True)
        (origin, entry), *others = rivals
        chosen.append((origin, entry))
        notes += [
            f"{graph} was also on {other.shard}, with other content, which is left in the file {stray.file}."
            for other, stray in others
            if stray.nodes and stray.digest != entry.digest
        ]
    return chosen, notes
