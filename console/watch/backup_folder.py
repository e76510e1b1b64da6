"""Reading a folder of backups while watching. It may be on a share that has died, so nothing waits long for it."""

import asyncio
import time
from collections.abc import Callable, Collection, Mapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, TypeVar

from console.settings.resolve import Settings
from console.store.backup_folder import BackupFolder
from console.store.backup_status import RestoreProof
from console.store.manifests import Manifest, Part
from console.store.shard_memory import open_loss_in
from console.support.places import Place
from probes.errors import FleetError, describe

T = TypeVar("T")


@dataclass(frozen=True)
class InTheFolder:
    """What a folder says of some shards."""

    saved: Mapping[str, tuple[Part, set[str]]] = field(default_factory=dict)  # as `BackupFolder.last_saved` gives it
    lost_at: Mapping[str, float] = field(default_factory=dict)  # of a loss that fleetctl 0.3.0 left open, or 0


class FolderReader:
    """A large folder may take long, so it fails only when one step of the reading takes over `timeout` seconds."""

    def __init__(self, path: Place, settings: Settings) -> None:
        self.path, self._settings = path, settings
        self._timeout = settings.timeout * (1 if isinstance(path, Path) else 5)
        self.proof: RestoreProof | None = None
        self.backups: list[Manifest] = []  # newest first, as last read
        self._folder = BackupFolder(path, settings, prompt=False)
        self._job: asyncio.Future[Any] | None = None
        self._stepped_at = 0.0
        self._one_at_a_time = asyncio.Lock()

    async def read(self) -> None:
        self._folder = folder = BackupFolder(self.path, self._settings, prompt=False)
        self.backups, self.proof = await self._in_time(lambda: (folder.recent_backups(self._step), folder.proof()))

    async def about(self, lost_at: Mapping[str, float], backups: Collection[Manifest]) -> InTheFolder:
        """`lost_at` has the shards to look up, each with this account's word on a loss from fleetctl 0.3.0."""

        def look_up() -> InTheFolder:
            saved, still_open = {}, {}
            for shard, at in lost_at.items():
                self._step()
                still_open[shard] = open_loss_in(self.path, shard, at)
                if found := self._folder.last_saved(backups, shard):
                    saved[shard] = found
            return InTheFolder(saved, still_open)

        return await self._in_time(look_up)

    def _step(self) -> None:
        self._stepped_at = time.monotonic()

    async def _in_time(self, work: Callable[[], T]) -> T:
        """A thread that hangs cannot be stopped, so no other is started until it has ended."""
        async with self._one_at_a_time:
            if self._job is None or self._job.done():
                self._step()
                job = asyncio.ensure_future(asyncio.to_thread(work))
                self._job = job
                job.add_done_callback(lambda done: done.cancelled() or done.exception())  # we may have left by then
                while not job.done() and (left := self._stepped_at + self._timeout - time.monotonic()) > 0:
                    await asyncio.wait([job], timeout=left)
                if job.done():
                    try:
                        return job.result()
                    except OSError as error:
                        raise FleetError(f"{self.path}: {describe(error)}") from None
        raise FleetError(f"{self.path} did not answer within {self._timeout:g} s, as when a network share has died")
