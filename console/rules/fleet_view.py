"""Which record is this fleet's, and does each shard have the disk that it should? Pure."""

import functools
from collections.abc import Collection, Iterable, Mapping
from dataclasses import dataclass, field, replace

from console.graph.names import RecordName
from console.store.fleet_record import BackedUpGraphs, Entry, FleetRecord, Incident
from console.store.loss_cause import Cause

_OF_THE_DISK = (Cause.NEW_DISK, Cause.OLDER_DISK)


@dataclass(frozen=True)
class RecordGraph:
    """One graph of ours on a shard. One that is empty, or was not read, has only its name."""

    name: RecordName
    counter: int | None = None
    copies: Mapping[str, FleetRecord] = field(default_factory=dict)  # this and the next are by node
    saved: Mapping[str, BackedUpGraphs] = field(default_factory=dict)
    counter_nodes: tuple[str, ...] = ()

    @property
    def fleet(self) -> set[str]:
        return {self.name.fleet}.union(*(copy.fleet for copy in self.copies.values()))


@dataclass(frozen=True)
class Shown:
    """What one shard shows of a record."""

    own: tuple[RecordGraph, ...] = ()  # those that name its address
    copied: tuple[RecordName, ...] = ()  # those that name another, and so came with a copy of a disk

    @property
    def fleet(self) -> frozenset[str]:
        """Engine 0.31 brings deleted graphs back empty, so an empty one counts only if there is no other."""
        filled = [graph for graph in self.own if graph.copies or graph.counter]
        return frozenset().union(*(graph.fleet for graph in filled or self.own))

    def is_released(self, address: str) -> bool:
        """Return whether its own record says that it has left that fleet."""
        entries = (copy.entry(address) for graph in self.own for copy in graph.copies.values())
        return max(entries, key=lambda entry: entry.rank, default=Entry()).is_released

    def graph_of(self, disk: str) -> RecordGraph | None:
        return next((graph for graph in self.own if graph.name.disk == disk), None)


@dataclass(frozen=True)
class FleetView:
    record: FleetRecord = field(default_factory=FleetRecord)
    shown: Mapping[str, Shown] = field(default_factory=dict)  # by address, of the shards that were asked and answered

    @property
    def is_on_the_shards(self) -> bool:
        return any(shown.own for shown in self.shown.values())

    @property
    def copied(self) -> list[str]:
        """Return the shards whose only record names another address."""
        return [address for address, shown in self.shown.items() if shown.copied and not shown.own]

    @property
    def strangers(self) -> list[str]:
        """Return the shards whose own record is another fleet's."""
        return [name for name, shown in self.shown.items() if shown.own and shown.fleet.isdisjoint(self.record.fleet)]

    def mismatch(self, address: str) -> Cause | None:
        """Return how the shard's disk differs from the one in its entry, if it is known to."""
        disk, shown = self.record.entry(address).disk, self.shown.get(address)
        if not disk or shown is None:
            return None
        graph = shown.graph_of(disk)
        if graph is None:
            return Cause.NEW_DISK
        is_older = graph.counter is not None and graph.counter < self.record.counters.get(disk, 0)
        return Cause.OLDER_DISK if is_older else None

    def is_intact(self, address: str) -> bool:
        """Return whether the shard is known to have the disk in its entry. That says nothing of its rows."""
        return bool(self.record.entry(address).disk) and address in self.shown and not self.mismatch(address)

    def has_its_disk_back(self, address: str) -> bool:
        incident, shown = self.record.entry(address).incident, self.shown.get(address)
        graph = shown.graph_of(incident.disk) if incident and shown else None
        if not (incident and graph and graph.counter is not None and graph.counter >= incident.counter):
            return False
        is_listed_again = incident.cause is Cause.DROPPED and address in self.record.in_force.shards
        return incident.cause in _OF_THE_DISK or is_listed_again

    def loss(self, address: str) -> Incident | None:
        """Return the shard's open loss, whether or not a writer has put it in the record yet."""
        if self.has_its_disk_back(address):
            return None
        incident, cause = self.record.entry(address).incident, self.mismatch(address)
        if cause is None or address not in self.record.in_force.shards:
            return incident
        if incident is None or incident.cause is Cause.EVICTED:
            return self.new_incident(address, cause)
        return replace(incident, cause=Cause.NEW_DISK) if cause is Cause.NEW_DISK else incident

    def new_incident(self, address: str, cause: Cause) -> Incident:
        disk = self.record.entry(address).disk
        counter = self.record.counters.get(disk, 0)
        return Incident(cause=cause, list_number=self.record.in_force.number, disk=disk, counter=counter)

    def saved(self, address: str) -> frozenset[str] | None:
        """Return the graphs of a shard that have been backed up with content. Return None if it does not say."""
        entry, shown = self.record.entry(address), self.shown.get(address)
        graph = shown.graph_of(entry.disk) if shown else None
        if graph is None or not graph.saved:
            return None
        return frozenset(name for each in graph.saved.values() if each.settled == entry.settled for name in each.graphs)


def combine(shown: Mapping[str, Shown], listed: Collection[str], opinions: Iterable[FleetRecord]) -> FleetView:
    """Merge the copies on these shards with those `opinions`, from other places, that are of their fleet."""
    shown = {address: shown[address] for address in (*listed, *sorted(shown)) if address in shown}
    fleet = _fleet_of_most(shown)
    graphs = [graph for each in shown.values() if each.fleet & fleet for graph in each.own]
    copies = {node: copy for graph in graphs for node, copy in graph.copies.items()}
    record = functools.reduce(FleetRecord.merged, copies.values(), FleetRecord(fleet=tuple(sorted(fleet))))
    are_copied_disks = not fleet and any(each.copied for each in shown.values())
    # An address that has left the list may serve another fleet by now. So it counts only while it does not answer.
    addresses = shown.keys() or set(listed)
    for opinion in () if are_copied_disks else opinions:
        if record.fleet and opinion.fleet:
            is_ours = record.is_of_the_same_fleet(opinion)
        else:
            is_ours = not addresses.isdisjoint(
                opinion.in_force.shards if shown and opinion.fleet else opinion.addresses
            )
        record = record.merged(opinion) if is_ours else record
    return FleetView(record, shown)


def _fleet_of_most(shown: Mapping[str, Shown]) -> frozenset[str]:
    """Return the ids of one fleet. A list has shards of several only by a mistake, which is then reported."""
    kinds = dict.fromkeys(filter(None, (each.fleet for each in shown.values())))
    fleets = [frozenset[str]().union(*(other for other in kinds if other & kind)) for kind in kinds]
    members = [each.fleet for address, each in shown.items() if len(fleets) > 1 and not each.is_released(address)]
    return max(fleets, key=lambda fleet: sum(bool(member & fleet) for member in members), default=frozenset())
