"""Choosing which backups to keep, and deleting the others."""

import contextlib
import time
from collections import Counter, defaultdict
from collections.abc import Collection, Iterator, Mapping, Sequence
from dataclasses import dataclass, field

from console.backup.last_versions import last_good_versions
from console.settings.resolve import Settings
from console.store import audit, manifests
from console.store.backup_folder import GRAPHS, LISTS, MANIFESTS, TABLES, BackupFolder
from console.store.folder_lock import Waiting
from console.store.manifests import Manifest
from console.support import files, text
from console.support.command import Command
from probes.errors import FleetError

PERIODS = {"hourly": "%Y%m%d%H", "daily": "%Y%m%d", "weekly": "%G%V", "monthly": "%Y%m"}
_DELETED_AT_ONCE = 200


@dataclass(frozen=True, kw_only=True)
class RetentionPolicy:
    last: int = 1
    within_s: float = 0
    periods: Mapping[str, int] = field(default_factory=dict)  # by a name in PERIODS, how many of them

    @classmethod
    def of(cls, settings: Settings) -> "RetentionPolicy | None":
        """Return the context's policy, if it has one."""
        periods = {name: count for name in PERIODS if (count := getattr(settings, f"keep_{name}"))}
        return cls(within_s=settings.keep_within or 0, periods=periods) if periods or settings.keep_within else None


@dataclass(frozen=True)
class PrunePlan:
    kept: Mapping[str, Sequence[str]]  # by id, newest first, the reasons for keeping each backup
    backups: Sequence[str]  # the ids of the others
    sizes: Mapping[str, int]  # of every file to delete, by its name under the folder. Manifests come first

    def __str__(self) -> str:
        return (
            f"{text.plural(len(self.backups), 'backup')} and {text.plural(len(self.sizes) - len(self.backups), 'file')}"
        )

    @property
    def bytes(self) -> int:
        return sum(self.sizes.values())


def plan(folder: BackupFolder, policy: RetentionPolicy, *, at_most: Collection[str] | None = None) -> PrunePlan:
    """Say what a prune would delete now. With `at_most`, every other backup is kept."""
    folder.require_backups()
    try:
        backups = folder.backups()
        for error in folder.damaged.values():
            raise error
        folder.lists.most_kept += 3 * sum(part.graphs for part in backups[0].shards.values())
        reasons = defaultdict(list)
        for backup, reason in _reasons(folder, backups, policy):
            reasons[backup].append(reason)
        for each in backups:
            if at_most is not None and each.id not in at_most and each.id not in reasons:
                reasons[each.id].append("not confirmed")
        needed = _needed(folder, [backup for backup in backups if backup.id in reasons])
        if doomed := [backup.id for backup in backups if backup.id not in reasons]:
            _require_newest_intact(folder, backups)
    except files.Damaged as error:
        advice = (
            "What it needs is unknown, so nothing was pruned. Mend it, or delete the manifests that `verify` names."
        )
        raise FleetError(error.cause, advice) from None
    listed = folder.storage.list(MANIFESTS, details=True) if doomed else {}
    sizes = {folder.manifest_name(name): listed[f"{name}.json"].size for name in doomed if f"{name}.json" in listed}
    sizes |= {name: size for name, size in folder.pieces().items() if name not in needed}
    return PrunePlan(
        {each.id: list(dict.fromkeys(reasons[each.id])) for each in backups if each.id in reasons}, doomed, sizes
    )


def prune(
    settings: Settings,
    folder: BackupFolder,
    policy: RetentionPolicy,
    *,
    at_most: Collection[str] | None = None,
    waiting: Waiting = lambda _: None,
) -> PrunePlan:
    """Plan and delete under one lock. Manifests go first, and for good, so that none outlives a file that it needs."""
    folder.require_backups()
    with folder.lock("prune").held(waiting) as lock:
        found = plan(folder, policy, at_most=at_most)
        if found.sizes:
            settings.require_writable()
        for are_manifests in (True, False):
            names = [name for name in found.sizes if name.startswith(MANIFESTS) == are_manifests]
            for start in range(0, len(names), _DELETED_AT_ONCE):
                lock.require_held()
                folder.storage.delete(names[start : start + _DELETED_AT_ONCE], durable=are_manifests)
        folder.delete_scratch_files()
    if found.sizes:
        with contextlib.suppress(files.DiskError):  # a full disk is a usual reason to prune
            audit.write(settings, "snapshot prune", "done", folder=str(folder.path), changed=len(found.sizes))
    return found


def _reasons(folder: BackupFolder, backups: list[Manifest], policy: RetentionPolicy) -> Iterator[tuple[str, str]]:
    """Yield each backup that is to be kept, once for each reason. `backups` are newest first."""
    now, began = time.time(), manifests.start_times(backups)
    young = {name for name, at in manifests.latest_times(backups).items() if now - at < policy.within_s}
    yield from ((backup.id, "newest") for backup in backups[: policy.last])
    yield from ((name, f"within {text.age(policy.within_s)}") for name in young)
    for among in (backups, [backup for backup in backups if backup.is_whole]):
        for period, count in policy.periods.items():
            yield from _by_period([backup.id for backup in among], began, period, count)
    yield from _newest_of_each_shard(backups, policy.last)
    for shard, entry in backups[0].fleet_record().entries.items():
        if incident := entry.incident:
            usable = (backup for backup in backups if shard in backup.shards and backup.shards[shard].is_usable)
            if last := next((backup for backup in usable if backup.finished_at <= incident.at), None):
                yield last.id, f"last before the open loss of {shard}"
    if len(young) < len(backups):
        for name, graphs in last_good_versions(folder, backups, young).items():
            yield name, f"last good version of {text.some(sorted(graphs))}"


def _by_period(ids: list[str], began: Mapping[str, float], period: str, count: int) -> Iterator[tuple[str, str]]:
    """Yield the last backup of each of `count` periods that have one, as restic does. If too few do, the oldest too."""
    last = None
    for name in ids:
        now = time.strftime(PERIODS[period], time.gmtime(began[name]))
        if count and (now != last or name == ids[-1]):
            yield name, period if now != last else f"oldest {period}"
            last, count = now, count - 1


def _newest_of_each_shard(backups: list[Manifest], keep: int) -> Iterator[tuple[str, str]]:
    """Yield those that have it whole, and any newer ones that have a part of it.

    A retired shard is in no new backup.
    """
    so_far: Counter[tuple[str, bool]] = Counter()
    for place, backup in enumerate(backups):
        usable = [(shard, part.is_whole) for shard, part in backup.shards.items() if part.is_usable]
        wanted = [
            shard
            for shard, is_whole in usable
            if shard in backups[0].shards and so_far[shard, is_whole] < keep and so_far[shard, True] < keep
        ]
        if wanted and place >= keep:
            yield backup.id, f"newest of {text.some(wanted)}"
        so_far.update(usable)


def _needed(folder: BackupFolder, kept: list[Manifest]) -> set[str]:
    parts = [part for backup in kept for part in backup.shards.values()]
    lists = {part.contents for part in parts if part.contents}
    pages = {page for name in lists for page in folder.lists.pages_of(name)}
    return {
        *(f"{LISTS}/{name}" for name in lists | pages),
        *(f"{TABLES}/{file}" for part in parts for file in part.tables.values()),
        *{f"{GRAPHS}/{entry.file}" for page in pages for entry in folder.lists.page(page).values()},
    }


def _require_newest_intact(folder: BackupFolder, backups: list[Manifest]) -> None:
    """Refuse if the newest backup is damaged, as an older one then has the only good copy of some graph."""
    for shard, latest in backups[0].shards.items():
        parts = (backup.shards[shard] for backup in backups if shard in backup.shards)
        newest = next((part for part in parts if part.is_usable), latest)
        for file in newest.tables.values():
            folder.read_table(file)
        for entry in {*folder.entries(newest), *folder.entries(latest)}:
            if not folder.if_intact(entry):
                save = Command("snapshot", "save", "--all", "-o", folder.path)
                raise FleetError(
                    f"the newest backup's file of '{entry.graph}' is damaged or missing, so nothing was pruned",
                    f"Once {shard} is up and has its data, back up again, which writes that file anew: {save}.",
                )
