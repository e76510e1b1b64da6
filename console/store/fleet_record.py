"""The fleet's record: the facts about a fleet that every account must see in the same way. Pure.

Each shard keeps a copy in a small graph, and so does each backup's manifest and each account's state folder. Copies
merge in any order. Of two numbered things the higher wins, counters merge by maximum, and events merge by union.
"""

from collections.abc import Collection, Iterable, Mapping
from dataclasses import dataclass, field, replace
from typing import TypeVar

from console.store.loss_cause import Cause

MOST_EVENTS = 200
LONGEST_EVENT = 400  # characters


@dataclass(frozen=True, kw_only=True)
class Incident:
    """A loss that has been neither restored nor accepted."""

    cause: Cause
    at: float = 0  # when it was found
    owed: tuple[str, ...] = ()  # the graphs that it took, as far as they can be named
    list_number: int = 0  # of the list that was in force
    disk: str = ""  # the one that the shard should have had
    counter: int = 0  # of that disk


@dataclass(frozen=True, kw_only=True)
class Numbered:
    number: int = 0
    id: str = ""  # of its writer, which breaks a tie

    @property
    def rank(self) -> tuple[int, int, str]:
        return self.number, 0, self.id


@dataclass(frozen=True, kw_only=True)
class ShardList(Numbered):
    shards: tuple[str, ...] = ()


@dataclass(frozen=True, kw_only=True)
class Entry(Numbered):
    """What is true of one address."""

    disk: str = ""  # the one that should be there. Empty if any will do
    incident: Incident | None = None
    settled: int = 0  # how often a restore, or the operator, has said that the shard is as it should be
    is_released: bool = False  # nothing is expected of it, as it has left the fleet or has been given up

    @property
    def rank(self) -> tuple[int, int, str]:
        """In a tie, a loss must not be forgotten, and nor must a disk."""
        return self.number, 2 * bool(self.incident) + bool(self.disk), self.id


@dataclass(frozen=True, kw_only=True)
class LastBackup(Numbered):
    """The last that saved one shard before any open loss."""

    folder: str = ""
    at: float = 0
    who: str = ""


@dataclass(frozen=True, kw_only=True)
class WriteFailure(Numbered):
    why: str = ""  # empty once a write has succeeded again
    at: float = 0


@dataclass(frozen=True, order=True)
class RecordedEvent:
    at: float
    who: str
    subject: str
    text: str
    severity: str = "info"  # "ok" for the end of a finding
    code: str = ""  # of the finding. Empty for an action or a note


@dataclass(frozen=True)
class BackedUpGraphs:
    """The graphs of one shard that backups have had content of. Only that shard keeps this."""

    settled: int = 0  # it counts only while the shard's entry has the same number here
    graphs: tuple[str, ...] = ()


_Numbered = TypeVar("_Numbered", bound=Numbered)


@dataclass(frozen=True, kw_only=True)
class FleetRecord:
    fleet: tuple[str, ...] = ()  # its id. It has several if two writers began it at once, and none if no shard keeps it
    lists: tuple[ShardList, ...] = ()  # the oldest comes first
    entries: Mapping[str, Entry] = field(default_factory=dict)  # this and the next two are by address
    backups: Mapping[str, LastBackup] = field(default_factory=dict)
    write_failures: Mapping[str, WriteFailure] = field(default_factory=dict)
    counters: Mapping[str, int] = field(default_factory=dict)  # by disk, the highest that it has acknowledged
    restored_from: tuple[str, ...] = ()  # other fleets whose backups were restored here on purpose
    events: tuple[RecordedEvent, ...] = ()

    @property
    def in_force(self) -> ShardList:
        """It has no shards if no list has been recorded."""
        return self.lists[-1] if self.lists else ShardList()

    @property
    def addresses(self) -> set[str]:
        """Return every one that the fleet has had."""
        return {shard for each in self.lists for shard in each.shards} | self.entries.keys()

    def has_retired(self, shards: Collection[str]) -> bool:
        listed = set(shards)
        return listed != set(self.in_force.shards) and any(listed == set(each.shards) for each in self.lists)

    def follow(self, shards: tuple[str, ...]) -> tuple[str, ...]:
        """Return the list in force if this one has been retired. Any other list is the operator's word."""
        return self.in_force.shards if self.has_retired(shards) else shards

    def entry(self, address: str) -> Entry:
        return self.entries.get(address, _NO_ENTRY)

    def backup_folder(self, address: str) -> str | None:
        """Return the folder that has that shard's data, or failing that, the fleet's latest backup."""
        last = self.backups.get(address) or max(self.backups.values(), key=lambda each: each.at, default=None)
        return last.folder if last else None

    def open_findings(self) -> dict[tuple[str, str], RecordedEvent]:
        """Return the findings that have begun among the events and have not ended, by code and subject."""
        last = {(event.code, event.subject): event for event in self.events if event.code}
        return {key: event for key, event in last.items() if event.severity != "ok"}

    def is_of_the_same_fleet(self, other: "FleetRecord") -> bool:
        if self.fleet and other.fleet:
            return not set(self.fleet).isdisjoint(other.fleet)
        return not self.addresses.isdisjoint(other.addresses)

    def merged(self, other: "FleetRecord") -> "FleetRecord":
        """The lists of a record that no shard keeps were numbered apart, so they give way to those of one that is."""
        lists = {each for copy in (self, other) if copy.fleet or not (self.fleet or other.fleet) for each in copy.lists}
        return FleetRecord(
            fleet=tuple(sorted({*self.fleet, *other.fleet})),
            lists=tuple(sorted(lists, key=lambda each: each.rank)),
            entries=_highest(self.entries, other.entries),
            backups=_highest(self.backups, other.backups),
            write_failures=_highest(self.write_failures, other.write_failures),
            counters={**self.counters, **{d: n for d, n in other.counters.items() if n > self.counters.get(d, 0)}},
            restored_from=tuple(sorted({*self.restored_from, *other.restored_from})),
        ).with_events((*self.events, *other.events))

    def with_events(self, events: Iterable[RecordedEvent]) -> "FleetRecord":
        return replace(self, events=tuple(sorted({*self.events, *events})[-MOST_EVENTS:]))

    def without_disks(self) -> "FleetRecord":
        return replace(self, entries={name: replace(entry, disk="") for name, entry in self.entries.items()})


_NO_ENTRY = Entry()


def _highest(ours: Mapping[str, _Numbered], theirs: Mapping[str, _Numbered]) -> dict[str, _Numbered]:
    return {**ours, **{key: each for key, each in theirs.items() if key not in ours or each.rank > ours[key].rank}}
