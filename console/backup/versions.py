"""Which saved version of a graph a restore uses. This goes by the backups alone, newest first."""

from collections.abc import Collection, Iterable, Mapping
from dataclasses import dataclass, field

from console.backup.history import BackupHistory, Version, placement_of
from console.store.loss_cause import Cause
from console.store.manifests import Manifest


@dataclass(frozen=True, kw_only=True)
class Rules:
    is_hashed: bool  # clients find a graph by hashing the list
    disks: Mapping[str, str] = field(default_factory=dict)  # by shard, the disk that it is known to have now
    may_be_empty: bool = False  # the operator chose the newest of these backups, and wants even its empty graphs
    even_if_deleted: bool = False


@dataclass
class VersionChoice:
    versions: list[Version] = field(default_factory=list)  # the first is restored, and the others add what it lacks
    remarks: list[str] = field(default_factory=list)
    unsaved_on: str = ""  # the shard on which a backup found the graph, and got no usable copy
    deleted: Version | None = None  # its last version, if a later backup shows that clients had deleted it


def graphs_in(history: BackupHistory, listed: Collection[str]) -> dict[str, set[str]]:
    """Return the graphs that may have existed at the newest backup, each with the shards that it was seen on.

    A backup with no fleet's id may have had an outdated list, so it is complete only if its list is `listed`.
    """
    found: dict[str, set[str]] = {}
    for backup in history.backups:
        for shard, part in backup.shards.items():
            for graph in (*history.graphs_on(backup, shard), *part.failed):
                found.setdefault(graph, set()).add(shard)
        if history.saw_every_shard(backup) and (backup.fleet or set(backup.endpoints) == set(listed)):
            break
    return found


def choose(
    history: BackupHistory, graphs: Iterable[str], rules: Rules, listed: Collection[str]
) -> dict[str, VersionChoice]:
    """`listed` is the list under which the graphs are wanted."""
    searches = {graph: _Search(graph, history, rules, listed) for graph in graphs}
    unfinished = list(searches.values())
    for backup in history.backups:
        unfinished = [search for search in unfinished if not search.ends_at(backup)]
    return {graph: search.choice() for graph, search in searches.items()}


class _Search:
    def __init__(self, graph: str, history: BackupHistory, rules: Rules, listed: Collection[str]) -> None:
        self._graph, self._history, self._rules, self._listed = graph, history, rules, listed
        self._choice = VersionChoice()
        self._found: Version | None = None
        self._stray: Version | None = None  # a copy that was not on its owner, while the owner could not be saved
        self._empty: Version | None = None
        self._after_a_loss: dict[tuple[str, str], Version] = {}  # by shard and disk, the newest
        self._lacking: list[Manifest] = []  # the backups that have no copy

    def ends_at(self, backup: Manifest) -> bool:
        """Look at the next older backup, and return whether that settles it."""
        history, graph = self._history, self._graph
        owner = placement_of(backup).owner(graph)
        copy = history.version(backup, owner, graph)
        if copy is None or not (copy.nodes or self._empty):
            copy = next(iter(history.copies(backup, graph)), None)
        suspects = (copy.shard, owner) if copy else backup.shards
        unsaved_on = next(
            (name for name in suspects if name in backup.shards and graph in backup.shards[name].failed), ""
        )
        if copy and (copy.follows_a_loss or history.was_owed(backup, graph)):
            if copy.nodes and self._is_intact(copy):
                self._after_a_loss.setdefault((copy.shard, copy.part.disk), copy)
        elif unsaved_on:
            self._remark(unsaved_on, f"Backup {backup.id} could not save it: {backup.shards[unsaved_on].failed[graph]}")
        elif copy is None:
            self._lacking.append(backup)
            return self._empty is not None and history.saw_every_shard(backup) and not self._rules.even_if_deleted
        elif self._is_intact(copy):
            return self._ends_with(copy, owner_was_saved=history.is_sound(backup, owner))
        return False

    def _ends_with(self, copy: Version, *, owner_was_saved: bool) -> bool:
        rules = self._rules
        if not (rules.even_if_deleted or self._stray) and any(self._proves_deleted(b, copy) for b in self._lacking):
            self._choice.deleted = copy
            return True
        if not copy.nodes and not (rules.may_be_empty and copy.backup is self._history.newest):
            self._empty = self._empty or copy
        elif copy.was_on_its_owner or not rules.is_hashed:
            self._found = copy
        elif owner_was_saved:
            self._found = self._stray or copy
        else:
            self._stray = self._stray or copy
        return self._found is not None

    def _proves_deleted(self, backup: Manifest, earlier: Version) -> bool:
        """Return whether a backup that lacks the graph looked where the graph would have been."""
        history = self._history
        if history.was_owed(backup, self._graph):
            return False
        if not (self._rules.is_hashed and earlier.was_on_its_owner):
            return history.saw_every_shard(backup)
        owner = placement_of(backup).owner(self._graph)
        had_the_right_list = backup.fleet or owner == placement_of(backup, self._listed).owner(self._graph)
        return bool(had_the_right_list) and history.is_sound(backup, owner)

    def _is_intact(self, copy: Version) -> bool:
        if not (is_intact := copy.is_intact()):
            self._remark(copy.shard, f"Its file in a later backup, {copy.file}, is damaged or missing.")
        return is_intact

    def _remark(self, shard: str, words: str) -> None:
        if not self._choice.unsaved_on:
            self._choice.unsaved_on = shard
            self._choice.remarks.append(words)

    def choice(self) -> VersionChoice:
        """Return the versions to restore, with what clients wrote after a loss unless its disk is still there."""
        choice, base, disks = self._choice, self._found or self._stray, self._rules.disks
        later = [copy for (shard, disk), copy in self._after_a_loss.items() if not disk or disks.get(shard) != disk]
        outdated = [copy for copy in later if self._history.cause_of_loss(copy) is Cause.OLDER_DISK]
        choice.versions = [*(copy for copy in later if copy not in outdated), *filter(None, [base]), *outdated]
        if base and later:
            choice.remarks.append(f"That joins what was saved at {base.when} and what clients wrote after a loss.")
        elif base and base.nodes and (self._empty or (self._lacking and self._rules.even_if_deleted)):
            choice.remarks.append("In later backups it is empty or not there.")
        if not choice.versions and self._empty:
            choice.versions = [self._empty]
        return choice
