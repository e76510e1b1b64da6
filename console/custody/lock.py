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
from collections.abc import AsyncIterator, Sequence
from pathlib import Path

from console.custody import audit
from console.custody.shard import Shard
from console.settings.resolve import Settings
from console.support import files, text
from console.watch import moves
from console.watch.moves import LOCK_PREFIX
from probes import errors, tasks
from probes.errors import FleetError

_RELEASE_TIMEOUT_S = 5


def markers(shard: Shard) -> list[str]:
    return [name for name in shard.graphs if name.startswith(LOCK_PREFIX)]


def place(state_dir: Path) -> str:
    """Runs with the same value can see each other's lock files."""
    machine = ""
    with contextlib.suppress(OSError):
        machine = Path("/etc/machine-id").read_text()
    return hashlib.sha256(repr((socket.gethostname(), machine, str(state_dir))).encode()).hexdigest()[:10]


def alive(marker: str, state_dir: Path) -> bool | None:
    """Whether the marker's run is still going. None for another host's, where we cannot know."""
    match = re.fullmatch(r"[^.]*\.(\w+)\.(\w+)\.\d+", marker.removeprefix(LOCK_PREFIX))
    return moves.is_held(state_dir / "runs" / match[2]) if match and match[1] == place(state_dir) else None


def _locked(taken: dict[str, str], settings: Settings) -> FleetError:
    shard, marker = next(iter(taken.items()))
    beyond_our_list = () if taken.keys() <= set(settings.endpoints) else ("--endpoints", ",".join(taken))
    unlock = text.command("rebalance", "unlock", *beyond_our_list)
    return FleetError(
        f"{shard} is locked by {moves.holder(marker)}", f"Wait for that run to end. If it is dead, run `{unlock}`."
    )


@contextlib.asynccontextmanager
async def held(shards: Sequence[Shard], settings: Settings) -> AsyncIterator[None]:
    state_dir = settings.state_dir
    run = os.urandom(6).hex()
    who = re.sub(r"[^A-Za-z0-9_:-]", "-", audit.operator().replace("@", ":"))[:60]
    stem = f"{LOCK_PREFIX}{who}.{place(state_dir)}.{run}."

    taken: dict[str, str] = {}  # shards that another run holds, and its marker

    async def take(shard: Shard) -> None:
        assert shard.marker
        with shard.asking():
            await shard.client.create_graph(shard.marker, "Agent", agent=shard.marker_agent)

    async def check(shard: Shard) -> None:
        await shard.attach()
        if shard.marker not in shard.graphs:
            raise FleetError(f"{shard.endpoint} does not list the lock we just took", "Is it behind a load balancer?")
        ours = [int(name.removeprefix(stem)) for name in markers(shard) if name.startswith(stem)]
        shard.process = shards[min(ours)].endpoint
        for marker in markers(shard):
            if marker.startswith(stem):
                continue
            if alive(marker, state_dir) is not False:
                taken[shard.endpoint] = marker
            else:
                await shard.remove_own(marker)

    async def release(shard: Shard) -> None:
        shard.client.timeout = _RELEASE_TIMEOUT_S
        shard.client.on_reconnect = None
        with contextlib.suppress(FleetError):  # the next run from this host clears it
            with contextlib.suppress(errors.GraphNotFound):
                await shard.client.delete_graph(shard.marker or "", agent=shard.marker_agent)
            if shard.legacy and shard.needs_checkpoint:
                await shard.client.checkpoint()

    path = state_dir / "runs" / run
    try:
        files.make_private_dir(path.parent)
        proof_of_life = path.open("wb")
    except OSError as error:
        raise files.DiskError(path, error) from None
    with proof_of_life:
        fcntl.flock(proof_of_life, fcntl.LOCK_EX)
        for index, shard in enumerate(shards):
            shard.marker = f"{stem}{index}"
        try:
            await tasks.each(shards, take, limit=64)
            await tasks.each(shards, check, limit=8)
            if taken:
                raise _locked(taken, settings)
            yield
        finally:
            path.unlink(missing_ok=True)
            await tasks.to_the_end(tasks.each(shards, release, limit=64))
