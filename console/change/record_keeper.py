"""Keeping the fleet's record during one command: read it, say what has become true, and write it.

A write has two rounds. First each shard's counter is raised. Then every shard gets the record, with the counters that
were acknowledged. Where the context may not write to the shards, only this account's copy changes.
"""

import asyncio
import contextlib
import time
from collections.abc import Awaitable, Callable, Collection, Iterable, Mapping, Sequence
from dataclasses import replace
from typing import Any

from console.change import record_graphs
from console.change.shard import Shard
from console.graph.names import RESERVED, is_a_tenants
from console.record.reader import RecordReader
from console.rules.fitness import Proof
from console.rules.fleet_view import FleetView, RecordGraph, Shown
from console.settings.access import Access
from console.store import audit, remembered
from console.store.fleet_record import (
    LONGEST_EVENT,
    BackedUpGraphs,
    FleetRecord,
    Incident,
    LastBackup,
    RecordedEvent,
    ShardList,
    WriteFailure,
)
from console.store.loss_cause import Cause
from console.store.shard_memory import ShardMemory, open_loss_in
from console.support import text
from console.support.command import Command
from console.support.outcome import by_reason
from console.support.places import Place
from probes import errors, tasks
from probes.errors import FleetError

_SHARDS_AT_ONCE = 32
LOST = "graphs_lost"  # the code of the finding, and so of its events


class RecordKeeper:
    def __init__(self, access: Access, shards: Mapping[str, Shard]) -> None:
        self.view = FleetView()
        self.is_read = False
        self.graphs_of: dict[str, Collection[str]] = {}  # by shard, what a loss there would have taken
        self._settings, self._shards = access.settings, shards
        self._reader, self._memory = RecordReader(access), ShardMemory(access.settings)
        self._id = record_graphs.new_id()
        self._events: list[RecordedEvent] = []  # which may come before the record is read
        self._joining: set[str] = set()
        self._saved: dict[str, BackedUpGraphs] = {}
        self._faults: dict[str, str] = {}  # by shard, why the last write failed
        self._is_new = False  # we have just given the fleet its id

    @property
    def record(self) -> FleetRecord:
        return self.view.record

    @property
    def may_write(self) -> bool:
        return self._settings.record and not self._settings.read_only

    # Reading

    async def read(self, opinions: Sequence[FleetRecord] = ()) -> None:
        """Read the record from the shards as they were last listed.

        `opinions` are copies from elsewhere. Our own changes are kept.
        """

        async def read_one(address: str, *, relist: bool = False) -> None:
            shard = self._shards[address]
            self._reader.shown.pop(address, None)
            if shard.went_silent:
                return
            with contextlib.suppress(FleetError):  # whatever the command asks of it next fails too, and says why
                if relist:
                    await shard.list()
                with shard.asking():
                    await self._reader.read(shard.client, shard.graphs, names_only=Proof.UNLOADS in shard.memory.proofs)

        self._reader.shown.clear()  # a command may have let some shards go
        await tasks.each(self._shards, read_one, limit=_SHARDS_AT_ONCE)
        self.view = await self._reader.view(
            self._shards, [*opinions, self.record], lambda address: read_one(address, relist=True)
        )
        self.is_read = True

    def carry_over_losses(self, folder: Place | None) -> None:
        """Put in the record the losses that fleetctl 0.3.0 left open, in this account's state or in that folder."""
        for address in self._shards:
            entry, seen = self.record.entry(address), self._memory.recall(address)
            if entry.settled or self.view.loss(address):
                continue
            if at := open_loss_in(folder, address, seen.lost_at) if folder else seen.lost_at:
                self.open(address, replace(self.view.new_incident(address, Cause.UNEXPLAINED), at=at))
                if seen.backup and address not in self.record.backups:
                    self.change(backups={**self.record.backups, address: LastBackup(folder=seen.backup)})

    # What has become true

    def change(self, **fields: Any) -> None:
        self.view = replace(self.view, record=replace(self.record, **fields))

    def _next_entry(self, address: str, **fields: Any) -> None:
        entry = self.record.entry(address)
        self.change(
            entries={**self.record.entries, address: replace(entry, number=entry.number + 1, id=self._id, **fields)}
        )

    def begin(self, listed: Sequence[str], *, gone: Collection[str] = (), copies_too: bool = False) -> None:
        """Start a record if there is none.

        A shard that does not answer may have one, so the id waits for them all. Disks that were copied from other
        addresses wait for the operator's word, which is `copies_too`.
        """
        record, answer = self.record, all(address in self.view.shown or address in gone for address in listed)
        if not record.fleet and self.may_write and answer and (copies_too or not self.view.copied):
            knows_this_list = any(set(each.shards) == set(listed) for each in record.lists)
            self.change(fleet=(record_graphs.new_id(),), lists=record.lists if knows_this_list else ())
            self._is_new = True
        if not self.record.lists:  # with the number 0 it gives way to the lists of a record that could not be read
            self.change(lists=(ShardList(number=int(not record.fleet), id=self._id, shards=tuple(listed)),))

    def require_no_strangers(self, addresses: Iterable[str]) -> None:
        for address in sorted(set(addresses).intersection(self.view.strangers)):
            if not self.view.shown[address].is_released(address):
                raise FleetError(
                    f"refused: {address} belongs to another fleet, whose record it keeps. Nothing was changed",
                    "Check the list of shards. If that fleet has no more use for this shard, run "
                    f"{Command('adopt', '--forget', '--endpoints', address)}, and then run this again.",
                )

    async def join(self, addresses: Collection[str]) -> None:
        """These shards are the fleet's from the next write on. One that has left another fleet forgets that one."""
        self.require_no_strangers(addresses)
        self._joining.update(addresses)
        for address in self._joining.intersection(self.view.strangers):
            await self.start_anew(address)

    async def start_anew(self, address: str) -> None:
        """Remove the record that a shard keeps for its own address."""
        shown = self.view.shown[address]
        if self.may_write:
            await record_graphs.remove_all(self._shards[address], [graph.name for graph in shown.own])
            self._show(address, replace(shown, own=()))

    def put_in_force(self, shards: Sequence[str], *, dropped: Iterable[str] = ()) -> None:
        """Write the next list. The `dropped` shards leave it without their graphs, which is a loss."""
        for address in dropped:
            entry = self.record.entry(address)
            if not (entry.incident or entry.is_released):
                self.open(address, self.view.new_incident(address, Cause.DROPPED))
        before = self.record.in_force
        if set(shards) != set(before.shards):
            self.note_losses()  # under the list by which the lost graphs were placed
            self.change(
                lists=(*self.record.lists, ShardList(number=before.number + 1, id=self._id, shards=tuple(shards)))
            )
            self.note("list", f"the list of shards is now {text.some(shards, 8)}")

    def release(self, addresses: Iterable[str]) -> None:
        """These shards have left the fleet, so they may be wiped. One that is owed a restore stays owed."""
        for address in set(addresses) - set(self.record.in_force.shards):
            entry = self.record.entry(address)
            self._joining.discard(address)
            if not (entry.incident or entry.is_released):
                self._next_entry(address, disk="", is_released=True, settled=entry.settled + 1)

    def open(self, address: str, incident: Incident) -> None:
        known = self.graphs_of.get(address) or self._memory.recall(address).graphs
        owed = incident.owed or tuple(sorted(graph for graph in known if not graph.startswith(RESERVED)))
        if not self.record.entry(address).incident:
            self.note_finding(LOST, address, f"{address} {incident.cause.words}")
        self._next_entry(address, incident=replace(incident, owed=owed, at=incident.at or time.time()))

    def note_losses(self) -> None:
        """Put in the record what the disks show, before a write covers that up."""
        for address in self.view.shown:
            recorded, loss = self.record.entry(address).incident, self.view.loss(address)
            if recorded and not loss:
                self.settle(address, "it has its own disk back", disk=recorded.disk)
            elif loss and loss != recorded:
                self.open(address, loss)

    def settle(self, address: str, why: str, *, disk: str | None = None) -> None:
        """End whatever loss the shard has had. One that is not there may come back with any disk."""
        entry, is_there = self.record.entry(address), address in self.view.shown
        if self.view.loss(address) or entry.incident:
            self.end_finding(LOST, address, f"{address} is no longer owed a restore: {why}")
        if disk is None:
            disk = entry.disk if self.view.is_intact(address) else ""
        self._next_entry(address, disk=disk, incident=None, settled=entry.settled + 1, is_released=not is_there)
        self._memory.update(address, lambda seen: seen.as_settled(entry.settled + 1))

    def tick_off(self, address: str, graphs: Collection[str]) -> None:
        """These graphs have been restored by name. That ends a loss which took only them, and no disk."""
        incident = self.view.loss(address)
        if incident and incident.cause in (Cause.EVICTED, Cause.EMPTIED):
            if owed := tuple(graph for graph in incident.owed if graph not in graphs):
                self.open(address, replace(incident, owed=owed))
            else:
                self.settle(address, "it was restored")
        self._memory.update(address, lambda seen: seen.as_restored(graphs))

    def note_saved(self, address: str, graphs: Iterable[str]) -> None:
        self._saved[address] = BackedUpGraphs(
            self.record.entry(address).settled, tuple(sorted(filter(is_a_tenants, graphs)))
        )

    def note_backup(self, address: str, folder: Place) -> None:
        number = self.record.backups.get(address, LastBackup()).number + 1
        last = LastBackup(
            number=number, id=self._id, folder=str(folder.absolute()), at=time.time(), who=audit.operator()
        )
        self.change(backups={**self.record.backups, address: last})

    def note_write(self, address: str, why_it_failed: str = "") -> None:
        before = self.record.write_failures.get(address, WriteFailure())
        if bool(why_it_failed) != bool(before.why):
            failure = WriteFailure(number=before.number + 1, id=self._id, why=why_it_failed, at=time.time())
            self.change(write_failures={**self.record.write_failures, address: failure})

    def note_listings(self) -> None:
        """Tell this account's memory what each shard has now, so that a dead one's tenants can be named."""
        for address, shard in self._shards.items():
            graphs = dict.fromkeys(graph for graph in shard.graphs if not graph.startswith(RESERVED))
            if not self.view.loss(address):
                self._memory.note_listing(address, graphs, self.record.entry(address).settled)

    def add_event(self, event: RecordedEvent) -> None:
        self._events.append(event)

    def note(self, subject: str, words: str, severity: str = "info", code: str = "") -> None:
        self.add_event(RecordedEvent(time.time(), audit.operator(), subject, words[:LONGEST_EVENT], severity, code))

    def note_finding(self, code: str, subject: str, summary: str) -> None:
        if (code, subject) not in self.record.with_events(self._events).open_findings():
            self.note(subject, summary, "critical", code)

    def end_finding(self, code: str, subject: str, words: str) -> None:
        if code == LOST or (code, subject) in self.record.with_events(self._events).open_findings():
            self.note(subject, words, "ok", code)

    # Writing. A shard that cannot be written stops nothing, and is named in `notes`

    async def write(self) -> None:
        await self.raise_counters()
        await self.share()

    @property
    def lacks_a_disk(self) -> bool:
        """Return whether the record does not know the disk of some shard of the fleet that has answered."""
        return any(self._is_a_member(address) and not self.view.is_intact(address) for address in self.view.shown)

    async def raise_counters(self) -> None:
        """From now on, an earlier copy of any of these disks shows as older."""
        self.note_losses()
        # A new id goes to one shard before the rest, so that shard has the ids of all who begin the record at once.
        first = sorted(self.view.shown)[:1] if self._is_new and not self.record.counters else []
        await self._on_each(first, self._raise_counter)
        await self._on_each(self.view.shown.keys() - set(first), self._raise_counter)
        if self._is_new and not self.record.counters:  # an id that no shard keeps would only set this account apart
            self.change(fleet=())

    async def share(self) -> None:
        self._take_in_events()
        copy = record_graphs.Copy(self.record)

        async def share(shard: Shard) -> None:
            if graph := self._graph_on(shard.endpoint):
                self._put(
                    shard.endpoint, await record_graphs.share(shard, graph, copy, self._saved.get(shard.endpoint))
                )

        await self._on_each(self.view.shown, share)
        await asyncio.to_thread(self.remember)

    def remember(self) -> None:
        """Write only this account's copy. Its next write takes that to the shards."""
        self._take_in_events()
        remembered.keep(self._settings, self.record)

    def notes(self) -> list[str]:
        """Return why some shards did not take the record. Each reason is given once."""
        faults, self._faults = self._faults, {}
        return [
            f"The fleet's record could not be written on {text.some(shards)}, so a lost disk may go unnoticed: {why}"
            for why, shards in by_reason(faults).items()
        ]

    def _take_in_events(self) -> None:
        self.view = replace(self.view, record=self.record.with_events(self._events))

    async def _on_each(self, addresses: Iterable[str], action: Callable[[Shard], Awaitable[None]]) -> None:
        async def attempt(shard: Shard) -> None:
            try:
                await action(shard)
            except FleetError as error:
                self._faults[shard.endpoint] = str(error)
                if isinstance(error, errors.DiskFailure):
                    self.note_write(shard.endpoint, error.cause)

        if self.may_write and self.record.fleet:
            ours = [self._shards[address] for address in set(addresses) - set(self.view.strangers)]
            usable = [shard for shard in ours if not (shard.unfit or shard.went_silent)]
            await tasks.each(usable, attempt, limit=_SHARDS_AT_ONCE)

    def _is_a_member(self, address: str) -> bool:
        return address in self._joining or address in self.record.in_force.shards

    def _graph_on(self, address: str) -> RecordGraph | None:
        """Return the graph that we may write there as things stand. A shard that has left keeps the one it had."""
        entry, shown = self.record.entry(address), self.view.shown[address]
        if entry.disk:
            return None if self.view.mismatch(address) else shown.graph_of(entry.disk)
        return None if self._is_a_member(address) else max(shown.own, key=lambda each: each.counter or 0, default=None)

    async def _raise_counter(self, shard: Shard) -> None:
        address = shard.endpoint
        if not self._is_a_member(address):
            return
        acknowledges_what_is_on_disk = not shard.traits.restart_loses_writes or await shard.pages_spare_a_checkpoint()
        failure = self.record.write_failures.get(address, WriteFailure())
        if failure.why and not acknowledges_what_is_on_disk:  # so a restart would make its disk look older
            return
        graph = self._graph_on(address) or await self._graph_for_another_disk(shard)
        disk = graph.name.disk
        graph = await record_graphs.raise_counter(shard, graph, self.record.counters.get(disk))
        self._put(address, graph)
        fleet = tuple(sorted({*self.record.fleet, graph.name.fleet}))
        self.change(fleet=fleet, counters={**self.record.counters, disk: graph.counter})
        if self.record.entry(address).disk != disk:
            self._next_entry(address, disk=disk, is_released=False)
        if acknowledges_what_is_on_disk and failure.id != self._id:
            self.note_write(address)

    async def _graph_for_another_disk(self, shard: Shard) -> RecordGraph:
        """An unexpected disk gets an id of its own, so that the right one is known if it comes back."""
        entry = self.record.entry(shard.endpoint)
        spoken_for = self.record.counters.keys() if entry.disk or entry.incident else ()
        free = [graph for graph in self.view.shown[shard.endpoint].own if graph.name.disk not in spoken_for]
        if free:
            return max(free, key=lambda graph: graph.counter or 0)
        return await record_graphs.create(shard, self.record.fleet[0])

    def _put(self, address: str, graph: RecordGraph) -> None:
        shown = self.view.shown[address]
        self._show(address, replace(shown, own=(*(each for each in shown.own if each.name != graph.name), graph)))

    def _show(self, address: str, shown: Shown) -> None:
        self._reader.shown[address] = shown
        self.view = replace(self.view, shown={**self.view.shown, address: shown})
