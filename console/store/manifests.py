"""What a backup folder says of itself: a manifest for each run that ended. `backup/` writes them."""

import contextlib
import math
import time
from collections.abc import Collection, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from itertools import pairwise

import msgspec

from console.store import witness_format
from console.store.backup_status import BackupAge, RestoreProof
from console.store.fleet_record import FleetRecord
from console.support import files, text
from console.support.numbers import DAY_S
from console.support.places import Place

FORMAT = 1
CLOCK_SLACK_S = 300
ALL_TABLES = "*"  # stands for every SQL table of a shard that could not list them


@dataclass(frozen=True, kw_only=True)
class Part:
    """One shard in one backup."""

    contents: str | None = None  # the file that lists its graphs; None if it could not be asked
    graphs: int = 0
    engine_version: str | None = None
    error: str | None = None  # why any of its graphs may be missing or short
    failed: Mapping[str, str] = field(default_factory=dict)  # graph to why it was not saved
    after_a_loss: bool = False  # it had lost what the backup before has of it
    may_be_short: bool | None = None  # the engine may have left evicted nodes out of its exports. None if not recorded
    notes: tuple[str, ...] = ()
    disk: str = ""  # this and the next two are from the fleet's record
    counter: int = 0
    settled: int = 0
    emptied: tuple[str, ...] = ()  # graphs that are empty, and that an earlier backup had content of
    tables: Mapping[str, str] = field(default_factory=dict)  # SQL table to its file
    failed_tables: Mapping[str, str] = field(default_factory=dict)  # SQL table to why it was not saved faithfully

    @property
    def is_usable(self) -> bool:
        return self.contents is not None and not self.after_a_loss

    @property
    def is_whole(self) -> bool:
        return self.is_usable and not (self.error or self.failed or self.failed_tables)


@dataclass(frozen=True, kw_only=True)
class Manifest:
    format: int = FORMAT
    id: str  # when it began, by a clock that may have been wrong
    sequence: int = 0  # one more than the folder's highest when it began. 0 from a release that kept no count
    follows: tuple[str, ...] = ()  # the backups with no sequence that the folder had then
    started_at: float
    finished_at: float
    context: str | None = None
    operator: str = ""
    endpoints: tuple[str, ...]  # the list that clients used
    affinity: str | None = None  # the groups, or None without affinity
    shards: Mapping[str, Part]
    fleet: tuple[str, ...] = ()  # its id, if its shards kept a record
    list_number: int = 0  # of the list in force in that record
    record: str = ""  # a copy of the record, less its events, squeezed

    def fleet_record(self) -> FleetRecord:
        """Return the copy that it keeps. It is blank if there is none."""
        with contextlib.suppress(ValueError):
            return msgspec.convert(witness_format.expand(self.record), FleetRecord)
        return FleetRecord()

    @property
    def origin(self) -> tuple[str, ...]:
        """Return its fleet's id, or failing that, a name for its list."""
        return self.fleet or (files.name_for(repr(sorted(self.endpoints))),)

    def is_of(self, fleet: Collection[str], addresses: Collection[str]) -> bool:
        """Return whether it is of the fleet with that id. Where either has no id, their addresses decide."""
        if self.fleet and fleet:
            return not set(self.fleet).isdisjoint(fleet)
        return not self.shards.keys().isdisjoint(addresses)

    @property
    def is_whole(self) -> bool:
        return all(part.is_whole for part in self.shards.values())


def decode(data: bytes, path: object) -> Manifest:
    try:
        return msgspec.convert(files.unsealed(data, FORMAT, path), Manifest)
    except ValueError as error:
        raise files.Damaged(path, str(error)) from None


def newest_first(backups: Collection[Manifest]) -> list[Manifest]:
    """Sort the backups by sequence. A backup that has none comes just before the first that saw it.

    Among those, only the clock can tell. One that is dated in the future is then taken for the oldest.
    """
    first_to_see: dict[str, Manifest] = {}
    for backup in sorted(backups, key=lambda backup: -backup.sequence):
        first_to_see |= dict.fromkeys(backup.follows, backup)
    now = time.time()

    def place(backup: Manifest) -> tuple[float, bool, bool, str]:
        if backup.sequence:
            return backup.sequence, True, True, backup.id
        follower = first_to_see.get(backup.id)
        is_plausible = backup.started_at <= (follower.started_at if follower else now) + DAY_S
        return follower.sequence if follower else math.inf, False, is_plausible, backup.id

    return sorted(backups, key=place, reverse=True)


def clock_warnings(backups: Sequence[Manifest]) -> list[str]:
    """`backups` are newest first."""
    now = time.time()
    future = [backup.id for backup in backups if backup.started_at > now + CLOCK_SLACK_S]
    dated = [backup for backup in backups if backup.id not in future]
    reversed_ones = [new.id for new, old in pairwise(dated) if new.started_at < old.started_at - CLOCK_SLACK_S]
    faults = {"is dated in the future": future, "is dated before the backup that it follows": reversed_ones}
    return [
        f"Backup {text.some(ids)} {fault}, so a clock is or was wrong. Do not trust its date. fleetctl goes by the "
        "order in which the backups were made."
        for fault, ids in faults.items()
        if ids
    ]


def latest_times(backups: Sequence[Manifest]) -> dict[str, float]:
    """Return the latest time at which each backup can have ended, by id. They are newest first.

    One that is dated in the future, or before a backup that it follows, takes the time of the next that is not.
    """
    now, latest_so_far, plausible = time.time(), 0.0, set()
    for backup in reversed(backups):
        if latest_so_far <= backup.finished_at <= now:
            latest_so_far = backup.finished_at
            plausible.add(backup.id)
    times, next_plausible = {}, now
    for backup in backups:
        if backup.id in plausible:
            next_plausible = backup.finished_at
        times[backup.id] = next_plausible
    return times


def start_times(backups: Sequence[Manifest]) -> dict[str, float]:
    """Return when each backup began, by id. One with a wrong date counts as late as it can be."""
    times = latest_times(backups)
    return {each.id: each.started_at if times[each.id] == each.finished_at else times[each.id] for each in backups}


def tables_gone(backups: Sequence[Manifest], *, only_newest: bool = False) -> Iterator[tuple[Manifest, str, Manifest]]:
    """Yield the first backup that lacks an SQL table, that table, and the last backup that has it.

    `backups` are newest first. With `only_newest`, yield those that the newest is the first to lack.
    """
    later: dict[str, Manifest] = {}  # by shard
    for backup in backups:
        for shard, part in backup.shards.items():
            if part.contents is None or ALL_TABLES in part.failed_tables:
                continue
            if (after := later.get(shard)) and (after is backups[0] or not only_newest):
                has = {*after.shards[shard].tables, *after.shards[shard].failed_tables}
                yield from ((after, name, backup) for name in part.tables if name not in has)
            later[shard] = backup


def of_its_owner(backups: Sequence[Manifest]) -> Manifest | None:
    """Return the backup that says whose folder this is: the newest that has a fleet's id, or else the newest."""
    return next((backup for backup in backups if backup.fleet), backups[0] if backups else None)


def age(folder: Place, backups: Sequence[Manifest], shards: Collection[str], proof: RestoreProof | None) -> BackupAge:
    """A fleet's backup is as old as that of its least lucky shard. `backups` are newest first."""
    times: dict[str, float | None] = dict.fromkeys(shards)
    for backup in reversed(backups):
        times |= {shard: backup.started_at for shard, part in backup.shards.items() if part.is_whole and shard in times}
    return BackupAge(str(folder), times, proof)
