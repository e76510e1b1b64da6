"""A backup folder as a history of each graph. Only the folder is read, and every method may block."""

import contextlib
import functools
from collections import Counter
from collections.abc import Callable, Collection, Iterator, Mapping, Sequence
from copy import copy as shallow_copy
from dataclasses import dataclass, field
from datetime import datetime
from pathlib import Path
from typing import TypeVar

from console.graph.content import Content
from console.graph.row_history import share_still_there
from console.store import archive, manifests, raw_exports
from console.store.archive import DamagedArchive
from console.store.backup_folder import BackupFolder
from console.store.graph_lists import SavedGraph
from console.store.loss_cause import Cause
from console.store.manifests import Manifest, Part
from console.support import files, moments, text
from console.support.places import Place
from probes.errors import FleetError
from probes.placement import COMMONS, Affinity, Placement

_SEARCHES_WORTH_AN_INDEX = 20
_INDEXES_KEPT = 8


@dataclass(frozen=True)
class Version:
    """One graph as it was saved at one time."""

    graph: str
    type: str
    file: Place
    digest: str
    nodes: int
    bytes: int
    shard: str
    saved_at: float
    backup: Manifest | None = None  # None for a single file
    kept_in: tuple[BackupFolder, SavedGraph] | None = field(default=None, compare=False)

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
        """Return whether it has only what clients wrote after its shard lost its graphs."""
        return self.backup is not None and self.part.after_a_loss

    @property
    def was_on_its_owner(self) -> bool:
        """Return whether the list that clients used then gave the graph to this shard."""
        assert self.backup
        return placement_of(self.backup).owner(self.graph) == self.shard

    def read(self) -> Content:
        if self.kept_in:
            return self.kept_in[0].read(self.kept_in[1])
        _, content = raw_exports.read(Path(str(self.file)))
        if content.seen.digest != self.digest:
            raise DamagedArchive(f"{self.file} is not the content that was saved", "Use another copy of it.")
        return content

    def is_intact(self) -> bool:
        return self.kept_in is None or self.kept_in[0].if_intact(self.kept_in[1]) is not None

    def has_embeddings(self) -> bool:
        """A raw export has no header to say, so it may."""
        if self.kept_in:
            return self.kept_in[0].header(self.kept_in[1]).embeddings > 0
        return raw_exports.is_native(Path(str(self.file))) or archive.header_of(self.file).embeddings > 0


def is_a_break(nodes_before: int, nodes_after: int) -> bool:
    """Return whether a graph has lost so many nodes that it may have been deleted, emptied or begun anew."""
    return nodes_before > 0 and nodes_after <= nodes_before / 2


_Saved = TypeVar("_Saved", Version, SavedGraph)


def lacks_most_of(read: Callable[[_Saved], Content], earlier: _Saved, copies: Sequence[_Saved]) -> bool:
    """Return whether none of these later copies of a graph has over half the rows of an earlier one."""
    if any(copy.digest == earlier.digest for copy in copies):
        return False
    try:
        return all(share_still_there(read(earlier).rows, read(copy).rows) <= 1 / 2 for copy in copies)
    except DamagedArchive:
        return all(is_a_break(earlier.nodes, copy.nodes) for copy in copies)


def placement_of(backup: Manifest, listed: Collection[str] = ()) -> Placement:
    """Return how that backup's clients placed graphs, on its own list or on another."""
    return _placement(tuple(listed) or backup.endpoints, backup.affinity)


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


class BackupHistory:
    def __init__(self, folder: BackupFolder, backups: Sequence[Manifest] = ()) -> None:
        """`backups` are the folder's, if they have been read already."""
        self.folder = folder
        self.backups = list(backups or folder.backups())  # newest first
        if not self.backups:
            folder.require_backups()
            advice = "Restore single files from its graphs folder."
            raise FleetError(f"every manifest in {folder.path} is damaged", advice)
        self.is_cut = False  # later backups have been left out
        self.damaged_lists: dict[str, Manifest] = {}  # by shard, the newest backup whose list of it is unreadable
        self._by_id = {backup.id: backup for backup in self.backups}
        folder.lists.most_kept += 2 * sum(part.graphs for part in self.newest.shards.values())
        self._searches: Counter[str] = Counter()  # by backup, how many graphs were looked for on all its shards
        self._is_readable = functools.cache(self._can_read)
        self._holders = functools.lru_cache(maxsize=_INDEXES_KEPT)(self._index)
        self._record = functools.cache(lambda name: self._by_id[name].fleet_record())
        self._dropped = functools.cache(self._find_dropped)

    @property
    def newest(self) -> Manifest:
        return self.backups[0]

    def of_only(self, backups: Sequence[Manifest]) -> "BackupHistory":
        part = shallow_copy(self)
        part.backups = list(backups)
        return part

    def up_to(self, backup: Manifest) -> "BackupHistory":
        """Return this history as it was when that backup was the newest."""
        place = [each.id for each in self.backups].index(backup.id)
        earlier = self.of_only(self.backups[place:])
        earlier.is_cut = self.is_cut or place > 0
        return earlier

    def last_at(self, moment: datetime) -> Manifest:
        """Return the last backup that had begun by that second. One with a wrong date counts as late as it can be."""
        times = manifests.start_times(self.backups)
        for backup in self.backups:
            if int(times[backup.id]) <= moment.timestamp():
                return backup
        raise FleetError(
            f"no backup in {self.folder.path} is from {moments.describe(moment)}, or earlier. Nothing was changed",
            f"The oldest is from {text.timestamp(self.backups[-1].started_at)}.",
        )

    def warnings(self, context: str | None) -> list[str]:
        warnings = manifests.clock_warnings(self.backups)
        if damaged := list(self.folder.damaged):
            warnings.append(f"Backup {text.some(damaged)} is damaged and was not used. It may have been newer.")
        if self.newest.context not in (None, context):
            warnings.append(f"BEWARE: this is a backup of the context {self.newest.context}.")
        return warnings

    # By shard

    def listing(self, backup: Manifest, shard: str) -> Mapping[str, SavedGraph] | None:
        """Return None if that backup could not see the shard."""
        if not self._has_a_list(backup, shard):
            return None
        return {entry.graph: entry for entry in self.folder.entries(backup.shards[shard])}

    def graphs_on(self, backup: Manifest, shard: str) -> Iterator[str]:
        """Yield the graphs that it saved of a shard, as far as its list can be read."""
        contents, lists = backup.shards[shard].contents, self.folder.lists
        with contextlib.suppress(files.Damaged):
            for page in lists.pages_of(contents) if contents else ():
                with contextlib.suppress(files.Damaged):
                    yield from lists.page(page)

    def _has_a_list(self, backup: Manifest, shard: str) -> bool:
        part = backup.shards.get(shard)
        if part is None or part.contents is None:
            return False
        if not (is_readable := self._is_readable(part.contents)):
            self.damaged_lists.setdefault(shard, backup)
        return is_readable

    def _can_read(self, name: str) -> bool:
        try:
            self.folder.lists.require_intact(name)
        except files.Damaged:
            return False
        return True

    def is_sound(self, backup: Manifest, shard: str) -> bool:
        """Return whether it saw the shard, and from before any loss."""
        return self._has_a_list(backup, shard) and not backup.shards[shard].after_a_loss

    def saw_every_shard(self, backup: Manifest) -> bool:
        return all(self.is_sound(backup, shard) for shard in backup.shards)

    def cause_of_loss(self, copy: Version) -> Cause | None:
        assert copy.backup
        incident = self._record(copy.backup.id).entry(copy.shard).incident
        return incident.cause if incident else None

    # By graph

    def was_owed(self, backup: Manifest, graph: str) -> bool:
        """Return whether its shard had left the list without it, so that any copy elsewhere was begun anew."""
        return any(placement.owner(graph) == shard for shard, placement in self._dropped(backup.id).items())

    def _find_dropped(self, name: str) -> dict[str, Placement]:
        """Return the shards that had left the list and were still owed a restore, with the last list that had each."""
        backup, found = self._by_id[name], {}
        for shard in (each for each, part in backup.shards.items() if not (part.is_usable or each in backup.endpoints)):
            earlier = self.up_to(backup).backups
            lists = (
                *(each.shards for each in reversed(self._record(name).lists)),
                *(each.endpoints for each in earlier),
            )
            if listed := next((each for each in lists if shard in each), None):
                found[shard] = placement_of(backup, listed)
        return found

    def version(self, backup: Manifest, shard: str, graph: str) -> Version | None:
        part = backup.shards.get(shard)
        try:
            entry = self.folder.lists.entry(part.contents, graph) if part and part.contents else None
        except files.Damaged:
            self.damaged_lists.setdefault(shard, backup)
            return None
        return self._version(backup, shard, entry) if entry else None

    def copies(self, backup: Manifest, graph: str) -> list[Version]:
        """Return the graph's copies in a backup. Those with content come first, and the owner's leads them."""
        self._searches[backup.id] += 1
        is_indexed = self._searches[backup.id] > _SEARCHES_WORTH_AN_INDEX < len(backup.shards)
        shards = self._holders(backup.id).get(graph, []) if is_indexed else backup.shards
        found = filter(None, (self.version(backup, shard, graph) for shard in shards))
        return sorted(found, key=lambda copy: (copy.nodes > 0, copy.was_on_its_owner, copy.nodes), reverse=True)

    def _index(self, name: str) -> dict[str, list[str]]:
        backup, holders = self._by_id[name], dict[str, list[str]]()
        for shard in backup.shards:
            for graph in self.graphs_on(backup, shard):
                holders.setdefault(graph, []).append(shard)
        return holders

    def last_on(self, shard: str, graph: str) -> Version | None:
        """Return the graph as it is in that shard's last backup from before any loss."""
        backup = next((backup for backup in self.backups if self.is_sound(backup, shard)), None)
        return self.version(backup, shard, graph) if backup else None

    def versions(self, graph: str) -> Iterator[Version]:
        """Yield one version from each backup that has the graph, newest first."""
        for backup in self.backups:
            yield from self.copies(backup, graph)[:1]

    def last_good(self, graph: str) -> Version | None:
        """Return the graph's newest version that has content, and that no loss is known to have touched."""
        whole = (each for each in self.versions(graph) if not (each.follows_a_loss or graph in each.part.failed))
        return next((each for each in whole if each.nodes), None)

    def describe(self, graph: str) -> list[VersionSummary]:
        """Return what each backup has of the graph, newest first, back to the first that saw it."""
        summaries: list[VersionSummary] = []
        intact: dict[Place, bool] = {}
        for backup in reversed(self.backups):
            at, copies = text.timestamp(backup.started_at), self.copies(backup, graph)
            for copy in reversed([copy for copy in copies if copy.nodes or copy is copies[0]]):
                is_the_same = any(earlier.file == str(copy.file) for earlier in summaries[-len(copies) :])
                if copy.file not in intact:
                    intact[copy.file] = copy.is_intact()
                state = _state_of(copy, is_the_same=is_the_same) if intact[copy.file] else "its file is damaged"
                summaries.append(
                    VersionSummary(backup.id, at, state, copy.shard, copy.nodes, copy.bytes, str(copy.file))
                )
            failed_on = [shard for shard, part in backup.shards.items() if graph in part.failed]
            if failed_on:
                summaries.append(VersionSummary(backup.id, at, "could not be saved", failed_on[0]))
            elif summaries and not copies:
                could_see_all = all(self._has_a_list(backup, shard) for shard in backup.shards)
                summaries.append(VersionSummary(backup.id, at, "not there" if could_see_all else "a shard was down"))
        return summaries[::-1]

    def placed_by_hashing(self) -> bool:
        """Return whether the newest backup itself shows that clients hash the list."""
        backup = self.newest
        graphs = [(shard, graph) for shard in backup.shards for graph in self.listing(backup, shard) or ()]
        graphs = [(shard, graph) for shard, graph in graphs if graph != COMMONS]
        had_a_choice = len(backup.endpoints) > 1 and len(graphs) > 2
        return had_a_choice and all(placement_of(backup).owner(graph) == shard for shard, graph in graphs)

    def _version(self, backup: Manifest, shard: str, entry: SavedGraph) -> Version:
        file, at = self.folder.file(entry), backup.started_at
        return Version(
            entry.graph,
            entry.type,
            file,
            entry.digest,
            entry.nodes,
            entry.bytes,
            shard,
            at,
            backup,
            (self.folder, entry),
        )


def _state_of(copy: Version, *, is_the_same: bool) -> str:
    if copy.part.after_a_loss:
        return "after a loss of its shard"
    if not copy.nodes:
        return "empty"
    return "unchanged" if is_the_same else "saved"
