"""One operator at a time, across hosts, by a marker graph on each shard.

A run creates a marker with a name of its own and then lists the shard: of two runs, at least one sees the other.
The name says who holds it, so there is no moment when a lock has no holder. Seeing one shard's marker on another
shows that the two names are one process.
"""

import contextlib
import fcntl
import hashlib
import os
import re
import socket
from collections.abc import AsyncIterator, Iterator, Sequence
from pathlib import Path

from console.change import own_graphs
from console.change.drivers.base import Marker
from console.change.session import Session
from console.change.shard import Shard
from console.graph.names import LOCK_PREFIX, lock_holder
from console.settings.resolve import Settings
from console.store import audit
from console.support import files
from console.support.command import Command
from probes import tasks
from probes.errors import FleetError

_RELEASE_TIMEOUT_S = 5


def markers(shard: Shard) -> list[str]:
    return [name for name in shard.graphs if name.startswith(LOCK_PREFIX)]


def stem() -> str:
    """Return how the name of each of this operator's markers begins."""
    who = re.sub(r"[^A-Za-z0-9_:-]", "-", audit.operator().replace("@", ":"))[:60]
    return f"{LOCK_PREFIX}{who}."


def place(state_dir: Path) -> str:
    """Runs with the same value can see each other's lock files."""
    machine = ""
    with contextlib.suppress(OSError):
        machine = Path("/etc/machine-id").read_text()
    return hashlib.sha256(repr((socket.gethostname(), machine, str(state_dir))).encode()).hexdigest()[:10]


def alive(marker: str, state_dir: Path) -> bool | None:
    """Return whether the marker's run is still going. Return None for another host's, where we cannot know."""
    match = re.fullmatch(r"[^.]*\.(\w+)\.(\w+)\.\d+", marker.removeprefix(LOCK_PREFIX))
    if match is None or match[1] != place(state_dir):
        return None
    return files.is_held(state_dir / "runs" / match[2])


def _locked(taken: dict[str, str], settings: Settings) -> FleetError:
    shard, marker = next(iter(taken.items()))
    beyond_our_list = () if taken.keys() <= set(settings.endpoints) else ("--endpoints", ",".join(taken))
    unlock = Command("rebalance", "unlock", *beyond_our_list)
    return FleetError(
        f"{shard} is locked by {lock_holder(marker)}, who is changing the fleet. Nothing was changed",
        f"Wait for that run to end. If it is dead, run {unlock}.",
    )


@contextlib.asynccontextmanager
async def held(session: Session, *, beside_unfit_shards: bool = False) -> AsyncIterator[None]:
    """Take the lock and read the fleet's record, unless this session holds the lock already.

    An unfit shard is refused. With `beside_unfit_shards` it is only left out, and the caller must leave it alone.
    """
    if session.is_locked:
        yield
        return
    await tasks.both(session.require_standalone(), session.examine())
    if not beside_unfit_shards:
        session.refuse_unfit()
    shards = [shard for shard in session.shards.values() if not shard.unfit]
    settings, run = session.access.settings, os.urandom(6).hex()
    with _proof_of_life(settings.state_dir / "runs" / run) as path:
        try:
            await tasks.both(_Lock(shards, settings, run).take(), session.record.read())
            if not beside_unfit_shards:  # a cap on loaded graphs may have shown itself only now
                session.refuse_unfit()
            session.is_locked = True
            yield
        finally:
            session.is_locked = False
            path.unlink(missing_ok=True)
            await tasks.to_the_end(tasks.each(shards, _release, limit=64))


@contextlib.contextmanager
def _proof_of_life(path: Path) -> Iterator[Path]:
    """Keep a file locked for as long as this process lives."""
    try:
        files.make_private_dir(path.parent)
        file = path.open("wb")
    except OSError as error:
        raise files.DiskError(path, error) from None
    with file:
        fcntl.flock(file, fcntl.LOCK_EX)
        yield path


class _Lock:
    def __init__(self, shards: Sequence[Shard], settings: Settings, run: str) -> None:
        self._shards = shards
        self._settings = settings
        self._stem = f"{stem()}{place(settings.state_dir)}.{run}."
        self._held_by_others: dict[str, str] = {}  # shard to marker
        for index, shard in enumerate(shards):
            shard.marker = Marker(f"{self._stem}{index}", shard.agent)

    async def take(self) -> None:
        await tasks.each(self._shards, self._mark, limit=64)
        await tasks.each(self._shards, self._read_markers, limit=8)
        if self._held_by_others:
            raise _locked(self._held_by_others, self._settings)

    @staticmethod
    async def _mark(shard: Shard) -> None:
        assert shard.marker
        await own_graphs.create(shard, shard.marker.graph)

    async def _read_markers(self, shard: Shard) -> None:
        assert shard.marker
        await shard.attach()
        if shard.marker.graph not in shard.graphs:
            raise FleetError(f"{shard.endpoint} does not list the lock we just took", "Is it behind a load balancer?")
        ours = {marker for marker in markers(shard) if marker.startswith(self._stem)}
        first_name = min(int(marker.removeprefix(self._stem)) for marker in ours)
        shard.process = self._shards[first_name].endpoint
        for marker in sorted(set(markers(shard)) - ours):
            known_dead = alive(marker, self._settings.state_dir) is False
            if known_dead:
                await remove(shard, marker)
            else:
                self._held_by_others[shard.endpoint] = marker


async def remove(shard: Shard, marker: str) -> None:
    """Remove the lock of a run that has died."""
    with shard.asking():
        await own_graphs.remove(shard, marker)
    shard.own_graphs_unsettled = True


async def _release(shard: Shard) -> None:
    assert shard.marker
    shard.client.timeout = min(shard.client.timeout, _RELEASE_TIMEOUT_S)
    shard.try_again()  # a lock that stays is in everyone's way
    with contextlib.suppress(FleetError):  # the next run from this host clears it
        await own_graphs.remove(shard, shard.marker.graph)
        if shard.own_graphs_unsettled:
            await shard.driver.settle_own_graphs()
