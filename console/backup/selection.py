"""Which backup to restore each graph from. Only the folder is read."""

import contextlib
from collections.abc import Collection, Sequence
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path

from console.store import manifests
from console.store.backup_folder import BackupFolder, SavedGraph
from console.store.manifests import Manifest
from console.support import files, text
from probes.errors import FleetError, InputError
from probes.placement import COMMONS, Affinity, Placement


@dataclass(frozen=True)
class Origin:
    """One shard in the backup that it is restored from."""

    shard: str
    manifest: Manifest
    entries: Sequence[SavedGraph]

    @cached_property
    def _placement(self) -> Placement:
        groups = self.manifest.affinity
        return Placement(self.manifest.endpoints, None if groups is None else Affinity(groups))

    def only(self, graphs: Collection[str]) -> "Origin":
        return Origin(self.shard, self.manifest, [entry for entry in self.entries if entry.graph in graphs])

    def owned(self, graph: str) -> bool:
        """Whether hashing gave it that graph, when the backup was made."""
        return self._placement.owner(graph) == self.shard


def newest(folder: BackupFolder, backup: str | None) -> Manifest:
    """Unless a `backup` is named."""
    folder.require_backups()
    manifest = folder.named(backup) if backup else next(manifests.readable(folder.path), None)
    if manifest is None:
        raise FleetError(f"every manifest in {folder.path} is damaged", "Restore single files from its graphs folder.")
    return manifest


def origins(folder: BackupFolder, shards: Sequence[str], backup: str | None) -> list[Origin]:
    """For these shards, or with none, for those of the newest backup. A `backup` that is named need not be whole."""
    latest = newest(folder, backup)
    named = latest if backup else None
    wanted = shards or [shard for shard, part in latest.shards.items() if part.contents or not named]
    chosen = dict.fromkeys(wanted, named) if named else manifests.newest_whole(folder.path, wanted)
    found = []
    for shard in wanted:
        manifest = chosen.get(shard)
        if manifest is None or shard not in manifest.shards or manifest.shards[shard].contents is None:
            raise _no_whole_backup(folder, shard, backup)
        found.append(Origin(shard, manifest, folder.entries(manifest.shards[shard])))
    return found


def last_usable(folder: BackupFolder, shards: Collection[str]) -> dict[str, Origin]:
    """For each shard, its newest part that can be read and is from before any loss, whole or not."""
    found: dict[str, Origin] = {}
    for manifest in manifests.readable(folder.path):
        for shard, part in manifest.shards.items():
            if shard in shards and shard not in found and part.is_usable:
                with contextlib.suppress(files.Damaged):
                    found[shard] = Origin(shard, manifest, folder.entries(part))
        if len(found) == len(shards):
            break
    return found


def beside(folder: BackupFolder, manifest: Manifest, shards: Collection[str]) -> list[Origin]:
    """The other shards of a backup."""
    others = {shard: part for shard, part in manifest.shards.items() if shard not in shards and part.is_usable}
    return [Origin(shard, manifest, folder.entries(part)) for shard, part in others.items()]


def has_ever_had(folder: BackupFolder, shard: str) -> bool:
    return any(shard in each.shards and each.shards[shard].is_usable for each in manifests.readable(folder.path))


def _no_whole_backup(folder: BackupFolder, shard: str, named: str | None) -> FleetError:
    every = list(manifests.readable(folder.path))
    known = dict.fromkeys(name for manifest in every for name in manifest.shards)
    if shard not in known:
        return InputError(files.unknown(shard, known, "shard"), "Spell it as the list did when it was backed up.")
    usable = last_usable(folder, [shard]).get(shard)
    if usable is None:
        return FleetError(f"no backup has anything of {shard} from before a loss", "See `snapshot list DIR`.")
    cause = f"the backup {named} has nothing of {shard}" if named else f"no backup has {shard} whole"
    return FleetError(cause, f"To restore what there is, add --backup {text.quote(usable.manifest.id)}.")


def file_of(folder: BackupFolder, graph: str, backup: str | None) -> Path:
    """The file with a graph's newest content from before any loss."""
    folder.require_backups()
    for manifest in [folder.named(backup)] if backup else manifests.readable(folder.path):
        entry = _entry_in(folder, manifest, graph, as_it_is=bool(backup))
        if entry:
            return folder.file(entry)
    raise FleetError(f"no backup in {folder.path} has '{graph}'", "Check its name.")


def intact_file_of(folder: BackupFolder, graph: str) -> Path | None:
    for manifest in manifests.readable(folder.path):
        with contextlib.suppress(files.Damaged):
            entry = _entry_in(folder, manifest, graph, as_it_is=False)
            if entry and folder.store.holds(entry.file, entry.digest):
                return folder.file(entry)
    return None


def _entry_in(folder: BackupFolder, manifest: Manifest, graph: str, *, as_it_is: bool) -> SavedGraph | None:
    """Unless `as_it_is`, a shard that was down or had lost its graphs is taken from before that."""
    found = beside(folder, manifest, ())
    unusable = {shard: part for shard, part in manifest.shards.items() if not part.is_usable}
    if as_it_is:
        found += [Origin(shard, manifest, folder.entries(part)) for shard, part in unusable.items()]
    elif unusable:
        found += last_usable(folder, unusable).values()
    chosen, _ = one_copy_each([origin.only({graph}) for origin in found])
    return chosen[0][1] if chosen else None


def placed_by_hashing(found: Sequence[Origin]) -> bool:
    """Whether the backups themselves show that clients hash the list."""
    graphs = [(origin, entry.graph) for origin in found for entry in origin.entries if entry.graph != COMMONS]
    had_a_choice = any(len(origin.manifest.endpoints) > 1 for origin in found)
    return had_a_choice and len(graphs) > 2 and all(origin.owned(graph) for origin, graph in graphs)


def one_copy_each(found: Sequence[Origin]) -> tuple[list[tuple[Origin, SavedGraph]], list[str]]:
    """The copy of each graph to restore, and notes on any other with content of its own.

    The newest backup's, and in that the one on its owner; but not one that looks begun anew beside an older one.
    """
    copies: dict[str, list[tuple[Origin, SavedGraph]]] = {}
    for origin in found:
        for entry in origin.entries:
            if entry.nodes or entry.graph != COMMONS:
                copies.setdefault(entry.graph, []).append((origin, entry))
    chosen, notes = [], []
    for graph, rivals in copies.items():
        rivals.sort(key=lambda copy: (bool(copy[1].nodes), copy[0].manifest.id, copy[0].owned(graph)), reverse=True)
        first, its_entry = rivals[0]
        for at, (older, entry) in enumerate(rivals):
            if older.manifest.id < first.manifest.id and its_entry.nodes <= entry.nodes / 2:
                rivals.insert(0, rivals.pop(at))
                break
        (origin, entry), *others = rivals
        chosen.append((origin, entry))
        notes += [
            f"{graph} was also on {other.shard}, with other content, which is left in the file {stray.file}."
            for other, stray in others
            if stray.nodes and stray.digest != entry.digest
        ]
    return chosen, notes
