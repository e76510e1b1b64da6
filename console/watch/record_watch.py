"""The monitor's use of the fleet's record and of the backup folder. Nothing here writes to a shard."""

import asyncio
import contextlib
import time
from collections.abc import Collection, Container, Sequence
from dataclasses import replace

from console.record import lists
from console.settings.resolve import Settings
from console.store import audit, manifests, remembered
from console.store.fleet_record import LONGEST_EVENT, FleetRecord, RecordedEvent
from console.store.loss_cause import Cause
from console.store.manifests import Manifest
from console.support import places
from console.watch.backup_folder import FolderReader, InTheFolder
from console.watch.inventory import InventoryReader
from console.watch.losses import LossCheck, Round
from console.watch.observations import Observations
from console.watch.state import FleetState, Loss, Severity
from probes.errors import FleetError

_ASKED_ABOUT = 5  # graphs of a shard that may have been offloaded


class RecordWatch:
    def __init__(self, settings: Settings, seen: Observations, census: InventoryReader) -> None:
        self._settings, self._seen, self._census = settings, seen, census
        self._folder = FolderReader(settings.backup_dir, settings) if settings.backup_dir else None
        self._is_read = False
        self._folders_named: dict[str, FolderReader] = {}  # by the record, where the context has none

    async def read_backups(self) -> None:
        """Raise if the folder does not answer."""
        if self._folder:
            self._is_read = False
            await self._folder.read()
            self._is_read = True
            self.date_the_backups()

    def date_the_backups(self) -> None:
        if self._folder and self._is_read and self._seen.shards:
            self._seen.backup = manifests.age(
                self._folder.path, self._ours(self._folder), self._seen.endpoints, self._folder.proof
            )

    def _ours(self, folder: FolderReader) -> list[Manifest]:
        record = self._seen.view.record
        return [
            backup for backup in folder.backups if backup.is_of(record.fleet, {*record.addresses, *self._seen.shards})
        ]

    @property
    def _opinions(self) -> list[FleetRecord]:
        owners = manifests.of_its_owner(self._folder.backups) if self._folder else None
        return [owners.fleet_record()] if owners and owners.record else []

    async def recall_the_list(self) -> None:
        """Recall the last known list when its only source, the gateway, does not answer."""
        last_given = await asyncio.to_thread(remembered.gateway_list, self._settings)
        self._seen.remembered_list = last_given or next((each.in_force.shards for each in self._opinions), ())

    async def find_the_list(self, answering: Sequence[str]) -> None:
        """Ask a few of these shards, before all of them are listed."""
        given = self._seen.given
        self._seen.view = await lists.read_a_few(self._census.records, given, self._opinions, among=answering)

    async def take_in_listings(self, answering: Collection[str]) -> None:
        records, seen = self._census.records, self._seen
        records.shown = {shard: shown for shard, shown in records.shown.items() if shard in answering}
        seen.view = await records.view(seen.given, [seen.view.record, *self._opinions])
        await asyncio.to_thread(remembered.keep, self._settings, seen.view.record)
        self.date_the_backups()

    async def look_for_losses(self, answering: Collection[str], moving: Container[str]) -> None:
        seen, census = self._seen, self._census
        holdings = {shard: census.holdings[shard] for shard in answering if shard in census.holdings}
        holdings = {shard: holding for shard, holding in holdings.items() if shard not in census.errors}
        listed = Round(seen.view, holdings, seen.shards, seen.placement(), moving, seen.moves, seen.default_graph)
        check = await asyncio.to_thread(LossCheck, self._settings, listed)
        await asyncio.to_thread(check.run, await self._ask_the_folder(check.questions_for_the_folder()))
        losses = [replace(loss, is_offloaded=await self._looks_offloaded(loss)) for loss in check.losses]
        offloaded = [loss.shard for loss in losses if loss.is_offloaded]  # which a restart may put right
        is_written = await asyncio.to_thread(check.remember, but=offloaded)
        seen.losses, seen.changed = tuple(losses), tuple(check.changed)
        seen.cannot_remember = None if is_written or seen.view.is_on_the_shards else str(self._settings.state_dir)

    async def _looks_offloaded(self, loss: Loss) -> bool:
        is_in_doubt = loss.cause is Cause.EMPTIED and not loss.is_recorded and bool(loss.examples)
        return is_in_doubt and await self._census.has_a_history_of(loss.shard, loss.examples[:_ASKED_ABOUT])

    async def _ask_the_folder(self, lost_at: dict[str, float]) -> InTheFolder:
        """With no folder in the context, the one that the record names is read only to name a lost shard's tenants."""
        view, folder = self._seen.view, self._folder
        with contextlib.suppress(FleetError):  # if it is the context's, it is reported as a source that has failed
            if folder is None:
                lost_at = {shard: at for shard, at in lost_at.items() if view.loss(shard)}
                path = next(filter(None, map(view.record.backup_folder, lost_at)), None)
                if path:
                    folder = self._folders_named.setdefault(path, FolderReader(places.recorded(path), self._settings))
                    await folder.read()
            if folder and lost_at:
                return await folder.about(lost_at, self._ours(folder))
        return InTheFolder()

    async def note_findings(self, state: FleetState) -> None:
        """Put critical findings about shards, and their ends, in this account's copy. Its next write shares them."""
        record, now, who = self._seen.view.record, time.time(), audit.operator()
        critical = {each.key: each for each in state.findings if each.severity is Severity.CRITICAL and each.shards}
        was_open, standing = record.open_findings(), {each.subject for each in state.findings if each.key in critical}
        events = [
            RecordedEvent(now, who, subject, finding.summary[:LONGEST_EVENT], Severity.CRITICAL, code)
            for (code, subject), finding in critical.items()
            if (code, subject) not in was_open
        ]
        is_well = self._seen.view.shown.keys() - standing
        events += [
            RecordedEvent(now, who, subject, f"cleared: {began.text}"[:LONGEST_EVENT], Severity.OK, code)
            for (code, subject), began in was_open.items()
            if subject in is_well or (subject not in record.addresses and not critical and not state.failed("engines"))
        ]
        if events and record.lists:
            self._seen.view = replace(self._seen.view, record=record.with_events(events))
            await asyncio.to_thread(remembered.keep, self._settings, self._seen.view.record)
