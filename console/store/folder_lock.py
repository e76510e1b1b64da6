"""Locks on a folder of backups. A prune runs alone, as it would take a running backup's files for leftovers.

A lock is a small file that its holder keeps rewriting. Whoever wants one writes theirs first and then looks for others,
so of two that conflict, at least one sees the other. A lock that is no longer rewritten expires.
"""

import asyncio
import contextlib
import json
import os
import random
import re
import threading
import time
from collections.abc import AsyncIterator, Callable, Iterator
from pathlib import Path

import psutil

from console.store import audit
from console.store.storage import FileInfo, Storage
from console.support import files, text
from console.support.places import Place
from probes.errors import FleetError

EXPIRES_S = 180
PRUNE_WAITS_S = 30
_NAME = re.compile(r"lock-(shared|alone)-[0-9a-f]{16}\.json")

Waiting = Callable[[str], None]  # is told once for whom we wait


def _machine() -> str:
    """Return a name for the processes whose ids we can see, or nothing."""
    with contextlib.suppress(OSError):
        return Path("/proc/sys/kernel/random/boot_id").read_text().strip() + os.readlink("/proc/self/ns/pid")
    return ""


def _now() -> float:
    return time.clock_gettime(getattr(time, "CLOCK_BOOTTIME", time.CLOCK_MONOTONIC))  # it counts a suspend too


class FolderLock:
    def __init__(self, storage: Storage, place: Place, purpose: str) -> None:
        """`purpose` is backup, restore, verify or prune."""
        self._storage, self._place, self._purpose = storage, place, purpose
        self._is_alone = purpose == "prune"
        self._name = f"lock-{'alone' if self._is_alone else 'shared'}-{os.urandom(8).hex()}.json"
        holder = {"purpose": purpose, "who": audit.operator(), "pid": os.getpid(), "machine": _machine()}
        self._document = json.dumps({"format": 1, "since": time.time(), **holder}).encode()
        self._written_at, self._has_lapsed = 0.0, False
        self._released, self._writing = threading.Event(), threading.Lock()
        self._asked_at, self._waiting_for = _now(), ""

    @contextlib.contextmanager
    def held(self, waiting: Waiting = lambda _: None) -> Iterator["FolderLock"]:
        try:
            while not self._take(waiting):
                time.sleep(random.uniform(0.2, 0.6))
            yield self
        finally:
            self._release()

    @contextlib.asynccontextmanager
    async def held_async(self, waiting: Waiting = lambda _: None) -> AsyncIterator["FolderLock"]:
        try:
            while not await asyncio.to_thread(self._take, waiting):
                await asyncio.sleep(0.4)
            yield self
        finally:
            self._release()

    def require_held(self) -> None:
        """Call this before a step that relies on the lock. We give it up well before anyone else takes it for dead."""
        if self._has_lapsed or _now() - self._written_at > EXPIRES_S / 2:
            raise FleetError(
                f"this {self._purpose} could not renew its lock on {self._place} in time, so it has stopped",
                "Earlier backups are unharmed. Run it again.",
            )

    def _take(self, waiting: Waiting) -> bool:
        try:
            self._write()
        except files.DiskError:
            if self._purpose in ("backup", "prune"):
                raise
            return True  # whoever only reads may use a folder that is read-only or full, and at worst fails
        holder = self._conflicting_holder()
        if holder is None:
            self._has_lapsed = False
            threading.Thread(target=self._keep_renewing, daemon=True).start()
            return True
        if self._is_alone:
            self._storage.delete([self._name])  # so that backups go first
            if _now() - self._asked_at > PRUNE_WAITS_S:
                raise FleetError(f"{self._place} is in use by {holder}. Nothing was pruned", "Run this again later.")
        if holder != self._waiting_for:
            self._waiting_for = holder
            waiting(f"Waiting for {holder}.")
        return False

    def _write(self) -> None:
        with self._writing:
            if not self._released.is_set():
                began = _now()
                self._storage.put(self._name, [self._document], durable=False)
                self._has_lapsed |= _now() - self._written_at > EXPIRES_S / 2
                self._written_at = began

    def _keep_renewing(self) -> None:
        while not self._released.wait(EXPIRES_S / 12):
            with contextlib.suppress(FleetError):
                self._write()

    def _release(self) -> None:
        self._released.set()
        with self._writing, contextlib.suppress(FleetError):
            if self._written_at:
                self._storage.delete([self._name])

    def _conflicting_holder(self) -> str | None:
        locks = {name: info for name, info in self._storage.list(details=True).items() if _NAME.fullmatch(name)}
        now = locks.pop(self._name, FileInfo()).modified  # so only the storage's clock counts
        holders = {name: self._holder(name, now - info.modified) for name, info in locks.items()}
        with contextlib.suppress(FleetError):
            self._storage.delete([name for name, holder in holders.items() if holder is None])
        return next(
            (holder for name, holder in holders.items() if holder and (self._is_alone or "alone" in name)), None
        )

    def _holder(self, name: str, age_s: float) -> str | None:
        """Return None if that lock has expired, or its process has ended."""
        if age_s > EXPIRES_S:
            return None
        try:
            with self._storage.open(name) as file:
                about = json.load(file)
            if about["machine"] and about["machine"] == _machine() and not _is_running(about["pid"]):
                return None
            since = text.timestamp(about["since"])
            return f"the {about['purpose']} that {about['who']} began at {since} (process {about['pid']})"
        except FileNotFoundError:
            return None
        except (FleetError, ValueError, KeyError, TypeError):
            return f"whoever wrote {name}"


def _is_running(pid: int) -> bool:
    with contextlib.suppress(psutil.Error):
        return psutil.Process(pid).status() != psutil.STATUS_ZOMBIE
    return psutil.pid_exists(pid)
