"""A backup folder as a history of each graph. Only the folder is read, and every method may block."""

import functools
from collections.abc import Callable, Iterator, Mapping, Sequence
from copy import copy as shallow_copy
from dataclasses import dataclass, field
from itertools import takewhile
from pathlib import Path
from typing import TypeVar

from console.graph.content import Content
from console.graph.row_history import share_still_there
from console.rules.loss import Remains
from console.store import archive, manifests, raw_exports
from console.store.archive import Archive, DamagedArchive
from console.store.backup_folder import BackupFolder, SavedGraph
from console.store.manifests import Manifest, Part
from console.support import files, text
from probes.errors import FleetError
from probes.placement import COMMONS, Affinity, Placement

_LISTS_KEPT = 256


@dataclass(frozen=True)
class Version:
    """One graph as it was saved at one time."""

    graph: str
    type: str
    file: Path
    digest: str
    nodes: int
    bytes: int
    shard: str
    saved_at: float
    backup: Manifest | None = None  # None for a single file

    @classmethod
    def of_file(cls, path: Path) -> "Version":
        header, content = raw_exports.read(path)
        digest = content.seen.digest
        return cls(header.graph, header.type, path, digest, header.nodes, header.bytes, header.shard, header.saved_at)

    @property
    def when(self) -> str:
        return text.timestamp(self.saved_at) + (f" (backup {self.backup.id})" if self.backup else "")

    @property
    def part(self) -> Part:
        assert self.backup
        return self.backup.shards[self.shard]

    @property
    def follows_a_loss(self) -> bool:
        """Then it has only what clients wrote after its shard lost its graphs."""
        return self.backup is not None and self.part.after_a_loss

    @property
    def was_on_its_owner(self) -> bool:
        """By hashing the list that clients used then."""
        assert self.backup
        return placement_of(self.backup).owner(self.graph) == self.shard

    def read(self) -> Content:
        _, content = raw_exports.read(self.file) if self.backup is None else archive.read(self.file)
        if content.seen.digest != self.digest:
            raise DamagedArchive(f"{self.file} is not the content that was saved", "Use another copy of it.")
        return content

    def is_intact(self) -> bool:
        return Archive(self.file.parent.parent, self.file.parent.name).holds(self.file.name, self.digest)

    def has_embeddings(self) -> bool:
        """A raw export has no header to say, so it may."""
        return raw_exports.is_native(self.file) or archive.header_of(self.file).embeddings > 0

    def is_carried_on_by(self, later: "Version") -> bool:
        """Whether the later one has most of its rows, and so is the same graph and not one begun anew."""
        return not remains_in(Version.read, self, [later]).is_mostly_gone


def is_a_break(nodes_before: int, nodes_after: int) -> bool:
    """Whether a graph has lost so many nodes that it may have been deleted, emptied or begun anew."""
    return nodes_before > 0 and nodes_after <= nodes_before / 2


_Saved = TypeVar("_Saved", Version, SavedGraph)


def remains_in(read: Callable[[_Saved], Content], earlier: _Saved, copies: Sequence[_Saved]) -> Remains:
    """What these later copies of a graph still have of an earlier one."""
    if any(copy.digest == earlier.digest for copy in copies):
        return Remains(earlier.nodes, 1, is_exact=True)
    if not copies:
        return Remains(earlier.nodes, 0, is_exact=True, is_there=False)
    try:
        shares = [share_still_there(read(earlier).rows, read(copy).rows) for copy in copies]
    except FleetError:  # a file is damaged
        return Remains.by_count(earlier.nodes, [copy.nodes for copy in copies])
    return Remains(earlier.nodes, max(shares), is_exact=True)


def placement_of(backup: Manifest) -> Placement:
    return _placement(backup.endpoints, backup.affinity)


@functools.lru_cache(maxsize=8)
def _placement(endpoints: tuple[str, ...], groups: str | None) -> Placement:
    return Placement(endpoints, None if groups is None else Affinity(groups))


@dataclass(frozen=True)
class VersionSummary:
    """What one backup has of a graph, for the operator."""

    backup: str
    at: str
    state: str
    shard: str | None = None
    nodes: int | None = None
    bytes: int | None = None
    file: str | None = None


@dataclass
class ShardContents:
    """What a shard held at the last backup that could see it."""

    shard: str
    backup: Manifest
    versions: dict[str, Version] = field(default_factory=dict)
    unsaved: Mapping[str, str] = field(default_factory=dict)  # graphs that it had and that were not saved, with why

    def nodes_of(self, graph: str) -> int:
        return self.versions[graph].nodes if graph in self.versions else 0


class BackupHistory:
    def __init__(self, folder: BackupFolder) -> None:
        folder.require_backups()
        self.folder = folder
        self.all_backups = list(manifests.readable(folder.path))  # newest first
        self.backups = self.all_backups  # less any that are too new for the restore in hand
        if not self.backups:
            advice = "Restore single files from its graphs folder."
            raise FleetError(f"every manifest in {folder.path} is damaged", advice)
        readable = {backup.id for backup in self.backups}
        self._damaged = [path.stem for path in manifests.paths(folder.path) if path.stem not in readable]
        self._places = {backup.id: place for place, backup in enumerate(self.all_backups)}
        self._latest_times = manifests.latest_times(self.all_backups)
        self.known_sequence = self.newest.sequence  # of the newest backup when the restore in hand first ran
        self.damaged_lists: dict[str, Manifest] = {}  # by shard, the newest backup whose list of it is unreadable
        self._listing = functools.lru_cache(maxsize=_LISTS_KEPT)(self._read_list)

    @property
    def newest(self) -> Manifest:
        return self.backups[0]

    @property
    def is_cut(self) -> bool:
        return self.newest is not self.all_backups[0]

    def go_back_to(self, backup: Manifest) -> None:
        """Leave out the backups that came after that one."""
        self.backups = self.backups[self.age_of(backup) :]

    def as_it_was_before(self, backup: Manifest) -> "BackupHistory | None":
        earlier = shallow_copy(self)
        earlier.backups = self.backups[self.age_of(backup) + 1 :]
        return earlier if earlier.backups else None

    def forget_those_after(self, sequence: int) -> None:
        self.known_sequence = sequence
        self.go_back_to(next((backup for backup in self.backups if backup.sequence <= sequence), self.backups[-1]))

    def age_of(self, backup: Manifest | None) -> int:
        """0 for the newest."""
        assert backup
        return self._places[backup.id] - self._places[self.newest.id]

    def latest_time(self, backup: Manifest | None) -> float:
        """At which it can have ended, whatever its clock said."""
        assert backup
        return self._latest_times[backup.id]

    def warnings(self, context: str | None) -> list[str]:
        warnings = manifests.clock_warnings(self.all_backups)
        if self._damaged:
            warnings.append(f"Backup {text.some(self._damaged)} is damaged and was not used. It may have been newer.")
        if self.newest.context not in (None, context):
            warnings.append(f"BEWARE: this is a backup of the context {self.newest.context}.")
        return warnings

    # By shard

    def listing(self, backup: Manifest, shard: str) -> Mapping[str, SavedGraph] | None:
        """None if that backup could not see the shard."""
        part = backup.shards.get(shard)
        if part is None or part.contents is None:
            return None
        found = self._listing(part.contents)
        if found is None:
            self.damaged_lists.setdefault(shard, backup)
        return found

    def _read_list(self, name: str) -> Mapping[str, SavedGraph] | None:
        try:
            return {entry.graph: entry for entry in self.folder.entries(Part(contents=name))}
        except files.Damaged:
            return None

    def is_sound(self, backup: Manifest, shard: str) -> bool:
        """Whether it saw the shard, and from before any loss."""
        return self.listing(backup, shard) is not None and not backup.shards[shard].after_a_loss

    def before_any_loss(self, shard: str) -> ShardContents | None:
        backup = next((backup for backup in self.backups if self.is_sound(backup, shard)), None)
        return self.contents(backup, shard) if backup else None

    def since_its_loss(self, shard: str) -> list[ShardContents]:
        """What clients have written there since it lost its graphs, if the newest backups know of such a loss."""
        saw_it = (backup for backup in self.backups if self.listing(backup, shard) is not None)
        return [self.contents(each, shard) for each in takewhile(lambda each: each.shards[shard].after_a_loss, saw_it)]

    def contents(self, backup: Manifest, shard: str) -> ShardContents:
        entries = (self.listing(backup, shard) or {}).values()
        # Every shard has a __commons__ of its own, and only the owner's is in use.
        versions = {e.graph: self._version(backup, shard, e) for e in entries if e.nodes or e.graph != COMMONS}
        return ShardContents(shard, backup, versions, backup.shards[shard].failed)

    def last_held_by_others(self, shard: str, placement: Placement | None) -> dict[str, tuple[list[Version], bool]]:
        """By other shard, the graphs that `placement` gives to this one, and whether a backup has since seen them gone.

        A rebalance takes all of them at once. So any that vanished while others stayed were deleted by clients.
        """
        saved = self.before_any_loss(shard)
        backups = self.backups[: self.age_of(saved.backup) + 1] if saved else self.backups
        others = {name for backup in backups for name in backup.shards} - {shard}
        found = {}
        for other in others if saved else others & self.newest.shards.keys():
            sound = [backup for backup in backups if self.is_sound(backup, other)]
            if not sound and (last_seen := self.before_any_loss(other)):
                sound = [last_seen.backup]
            for age, backup in enumerate(sound):
                held = [each for each in self.contents(backup, other).versions.values() if each.nodes]
                ours = [each for each in held if placement and placement.owner(each.graph) == shard]
                if any(each.was_on_its_owner for each in ours):
                    found[other] = [each for each in ours if each.was_on_its_owner], age > 0
                    break
        return found

    # By graph

    def copies(self, backup: Manifest, graph: str) -> list[Version]:
        """The one that clients used comes first, as far as that can be told."""
        found = []
        for shard in backup.shards:
            entry = (self.listing(backup, shard) or {}).get(graph)
            if entry:
                found.append(self._version(backup, shard, entry))
        return sorted(found, key=likelihood, reverse=True)

    def most_nodes(self, backup: Manifest, graph: str) -> int:
        return max((copy.nodes for copy in self.copies(backup, graph)), default=0)

    def versions(self, graph: str) -> Iterator[Version]:
        """Newest first: one from each backup that has the graph."""
        for backup in self.backups:
            yield from self.copies(backup, graph)[:1]

    def before(self, graph: str, backup: Manifest | None) -> Iterator[Version]:
        """The same, from the backups before that one."""
        for older in self.backups[self.age_of(backup) + 1 :]:
            yield from self.copies(older, graph)[:1]

    def stand_ins(self, graph: str, backup: Manifest | None) -> list[Version]:
        """For a graph that this backup has no good copy of: its last intact version, and any from after a loss."""
        found = []
        for version in filter(Version.is_intact, self.before(graph, backup)):
            found.append(version)
            if not version.follows_a_loss:
                break
        return found

    def describe(self, graph: str) -> list[VersionSummary]:
        """Newest first, back to the first backup that saw the graph."""
        summaries: list[VersionSummary] = []
        for backup in reversed(self.backups):
            at, copies = text.timestamp(backup.started_at), self.copies(backup, graph)
            for copy in reversed([copy for copy in copies if copy.nodes or copy is copies[0]]):
                is_the_same = any(earlier.file == str(copy.file) for earlier in summaries[-len(copies) :])
                state = _state_of(copy, is_the_same=is_the_same)
                summaries.append(
                    VersionSummary(backup.id, at, state, copy.shard, copy.nodes, copy.bytes, str(copy.file))
                )
            failed_on = [shard for shard, part in backup.shards.items() if graph in part.failed]
            if failed_on:
                summaries.append(VersionSummary(backup.id, at, "could not be saved", failed_on[0]))
            elif summaries and not copies:
                could_see_all = all(self.listing(backup, shard) is not None for shard in backup.shards)
                summaries.append(VersionSummary(backup.id, at, "not there" if could_see_all else "a shard was down"))
        return summaries[::-1]

    def placed_by_hashing(self) -> bool:
        """Whether the newest backup itself shows that clients hash the list."""
        backup = self.newest
        graphs = [(shard, graph) for shard in backup.shards for graph in self.listing(backup, shard) or ()]
        graphs = [(shard, graph) for shard, graph in graphs if graph != COMMONS]
        had_a_choice = len(backup.endpoints) > 1 and len(graphs) > 2
        return had_a_choice and all(placement_of(backup).owner(graph) == shard for shard, graph in graphs)

    def _version(self, backup: Manifest, shard: str, entry: SavedGraph) -> Version:
        file, at = self.folder.file(entry), backup.started_at
        return Version(entry.graph, entry.type, file, entry.digest, entry.nodes, entry.bytes, shard, at, backup)


def _state_of(copy: Version, *, is_the_same: bool) -> str:
    if not copy.is_intact():
        return "its file is damaged"
    if copy.part.after_a_loss:
        return "after a loss of its shard"
    if not copy.nodes:
        return "empty"
    return "unchanged" if is_the_same else "saved"


def likelihood(copy: Version) -> tuple[bool, bool, int]:
    """That this is the copy which clients used, among those of one backup."""
    return copy.nodes > 0, copy.was_on_its_owner, copy.nodes
