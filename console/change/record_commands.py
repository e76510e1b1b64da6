"""The commands that change only the fleet's record. They take no lock, as two writers cannot undo each other."""

import asyncio
import contextlib
from collections.abc import AsyncIterator, Collection, Mapping, Sequence
from dataclasses import replace

from console.change import record_graphs
from console.change.record_keeper import RecordKeeper
from console.change.session import Session, session, survey
from console.graph.names import RecordName, is_a_tenants
from console.record import lists
from console.record.reader import RecordReader
from console.settings.access import Access
from console.settings.resolve import require_sound
from console.store import audit, manifests, remembered
from console.store.fleet_record import FleetRecord, RecordedEvent
from console.store.loss_cause import Cause
from console.store.manifests import Manifest
from console.store.shard_memory import ShardMemory
from console.support import files, text
from console.support.command import Command
from probes.errors import FleetError, InputError


@contextlib.asynccontextmanager
async def _writing(access: Access, opinions: Sequence[FleetRecord] = ()) -> AsyncIterator[RecordKeeper]:
    """Write the record on whichever shards of the list in use answer."""
    found = await lists.look_up(access, opinions)
    async with survey(access, found.in_use) as opened:
        await opened.record.read(opinions)
        opened.record.begin(found.in_use)
        opened.record.note_losses()
        yield opened.record
        await opened.record.write()


async def accept_losses(access: Access, shards: Sequence[str], opinions: Sequence[FleetRecord] = ()) -> list[str]:
    """Return notes for the operator."""
    async with _writing(access, opinions) as keeper:
        known = {*keeper.record.addresses, *access.settings.endpoints, *keeper.view.shown}
        for shard in shards:
            if shard not in known:
                raise InputError(
                    f"--accept-loss: {files.unknown(shard, sorted(known), 'shard')}", "Nothing was accepted."
                )
        for shard in shards:
            keeper.settle(shard, f"{audit.operator()} accepted its loss")
    if keeper.may_write:
        return keeper.notes()
    return ["This context does not write the fleet's record, so only this account knows that the loss is accepted."]


async def add_note(access: Access, words: str) -> list[str]:
    access.settings.require_writable()
    async with _writing(access) as keeper:
        keeper.note("note", words)
    notes = keeper.notes()
    if not (keeper.may_write and keeper.view.is_on_the_shards):
        notes.append("No shard has taken the note, so for now only this account sees it.")
    return notes


async def add_events(access: Access, events: Sequence[RecordedEvent]) -> None:
    """Add the events of an action that is over. That action must not fail now, so errors are ignored."""
    with contextlib.suppress(FleetError):
        async with _writing(access) as keeper:
            for event in events:
                keeper.add_event(event)


async def keep_up(access: Access, lost: Collection[str]) -> tuple[FleetRecord, list[str]]:
    """Write the record, with what watching has seen of these `lost` shards. Return it, and any notes on that write."""
    async with _writing(access) as keeper:
        for shard in lost:
            seen = ShardMemory(access.settings).recall(shard)
            if seen.suspected and seen.settled == keeper.record.entry(shard).settled and not keeper.view.loss(shard):
                incident = keeper.view.new_incident(shard, seen.suspected.cause)
                keeper.open(shard, replace(incident, at=seen.suspected.at, owed=seen.suspected.owed))
    return keeper.record, keeper.notes()


async def note_write_tests(access: Access, failures: Mapping[str, str]) -> None:
    """`failures` says for each shard that was tested why it could not write to its disk, or nothing if it could."""
    async with _writing(access) as keeper:
        for shard, why in failures.items():
            keeper.note_write(shard, why)


async def adopt(access: Access, *, same_fleet: bool, new_fleet: bool, backups: Sequence[Manifest]) -> list[str]:
    """Record the list that we were given as the one in force. Return what was done, in sentences.

    With `same_fleet`, take the id of the fleet that these disks were copied from, or that made those `backups`.
    """
    settings = access.settings
    listed = await access.endpoints()
    require_sound(listed)
    async with session(access, listed) as opened:
        keeper = opened.record
        await opened.examine()
        opened.refuse_unfit()
        with audit.change(settings, "adopt", keeper.add_event, list=listed):
            await keeper.read()
            if new_fleet:
                await _start_anew(opened)
            moved_here = await _take_the_same_fleet(opened, backups) if same_fleet else set()
            before, had_an_id = keeper.record.in_force.shards, bool(keeper.record.fleet)
            dropped = await _dropped(access, opened, moved_here)
            keeper.begin(listed, copies_too=True)
            await keeper.join(listed)
            keeper.put_in_force(listed, dropped=dropped)
            keeper.release(before)
        await keeper.write()
    words = [f"The list in force is {','.join(listed)}."]
    if not keeper.may_write:
        words.append("This context has record = false, so only this account knows that.")
    elif not had_an_id:
        words.append("These shards are now a fleet of their own, and each keeps its record.")
    words += [
        f"{shard} has left the list with its graphs, so {Command('status')} says how to restore them."
        for shard in dropped
    ]
    if notes := keeper.notes():
        raise FleetError(" ".join(notes), "Mend that, and run this again.")
    return words


async def _start_anew(opened: Session) -> None:
    keeper = opened.record
    await asyncio.to_thread(remembered.forget, opened.access.settings, keeper.record)
    for address in opened.shards:
        await keeper.start_anew(address)
    keeper.view = replace(keeper.view, record=FleetRecord())


async def _take_the_same_fleet(opened: Session, backups: Sequence[Manifest]) -> set[str]:
    """Return the disks that are here under new addresses."""
    keeper, reader, disks = opened.record, RecordReader(opened.access), set[str]()
    record, owners = keeper.record, manifests.of_its_owner(backups)
    for address in keeper.view.copied:
        shard = opened.shards[address]
        for name in keeper.view.shown[address].copied:
            with shard.asking():
                copies = (await reader.read_graph(shard.client, name)).copies.values()
            for copy in (*copies, FleetRecord(fleet=(name.fleet,))):
                record = record.merged(copy)
            disks.add(name.disk)
    if owners:
        was_restored_here = not set(owners.origin).isdisjoint(record.restored_from)
        theirs = owners.fleet_record()
        for copy in await asyncio.to_thread(remembered.records, opened.access.settings):
            theirs = theirs.merged(copy) if set(copy.fleet) & set(owners.fleet) else theirs
        record = record.merged(replace(theirs, fleet=owners.fleet, restored_from=owners.origin))
        keeper.view = replace(keeper.view, record=record)
        for address in sorted(set(theirs.in_force.shards) - opened.shards.keys()):
            if was_restored_here or record.entry(address).disk in disks:
                keeper.settle(address, "its graphs are on other addresses now")
            elif not record.entry(address).incident:
                keeper.open(address, keeper.view.new_incident(address, Cause.DROPPED))
        return disks
    if not record.fleet:
        raise FleetError(
            "nothing says which fleet this is, as no disk here was copied from another address",
            "Add --backups with the folder of that fleet's backups.",
        )
    keeper.view = replace(keeper.view, record=record)
    return disks


async def _dropped(access: Access, opened: Session, moved_here: set[str]) -> list[str]:
    """Return the shards that leave the list and take their graphs with them. Refuse while a repair could move those.

    The addresses in a copied record may be another fleet's, so they are never contacted.
    """
    keeper = opened.record
    record, shown = keeper.record, keeper.view.shown
    here = moved_here | {name.disk for each in shown.values() for name in each.copied}
    leaving = [name for name in record.in_force.shards if name not in opened.shards and record.fleet]
    leaving = [name for name in leaving if record.entry(name).disk not in here and not record.entry(name).is_released]
    if moved_here:
        return leaving
    async with survey(access, leaving) as others:
        for name, shard in others.shards.items():
            if any(map(is_a_tenants, shard.graphs)):
                raise FleetError(
                    f"refused: {name} is not in this list, and still has graphs. Nothing was changed",
                    "To move them to their new owners, and record this list, "
                    f"run {Command('repair', '--yes', '--also', name)}.",
                )
        return [name for name in leaving if name in others.gone_for_good or not _has_its_disk(record, name, others)]


def _has_its_disk(record: FleetRecord, name: str, opened: Session) -> bool:
    names = filter(None, map(RecordName.of, opened.shards[name].graphs))
    return record.entry(name).disk in {"", *(each.disk for each in names)}


async def forget(access: Access) -> list[str]:
    """Remove the record from the shards in our list, and this account's copy. Return what was done."""
    async with session(access, await access.endpoints()) as opened:
        await opened.record.read()
        with audit.change(access.settings, "adopt --forget", list=tuple(opened.shards)):
            for shard in opened.shards.values():
                await record_graphs.remove_all(shard, list(filter(None, map(RecordName.of, shard.graphs))))
        await asyncio.to_thread(remembered.forget, access.settings, opened.record.record)
    words = [f"The fleet's record was removed from {text.some(list(opened.shards), 8)}."]
    if access.settings.record:
        words.append("To keep it away, set record = false in every context of this fleet.")
    return words
