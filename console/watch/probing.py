"""Our own look at the shards."""

import asyncio
import time
from collections.abc import Awaitable, Callable, Sequence
from dataclasses import replace

from console.settings.access import Access, connection_budget
from console.watch.state import Probe, ShardState
from probes import errors, tasks
from probes.engine.client import EngineClient


async def sweep(shards: Sequence[str], visit: Callable[[str], Awaitable[None]], *, per_second: float) -> None:
    """Visit every shard at a steady pace. A burst would hold up the screen, and show as the shards' latency."""
    loop = asyncio.get_running_loop()
    due = 0.0

    async def paced(shard: str) -> None:
        nonlocal due
        due = max(due + 1 / per_second, loop.time())
        if due > loop.time():
            await asyncio.sleep(due - loop.time())
        await visit(shard)

    await tasks.each(shards, paced, limit=connection_budget())


async def probe(access: Access, endpoint: str, before: Probe | None = None) -> Probe:
    """Make one authenticated Health call. A connection alone proves nothing: a frozen engine accepts those."""
    started = time.time()
    connected = False
    async with access.client(endpoint, signed=bool(before and before.signed)) as client:
        try:
            await _connect(client)
            connected = True
            found = Probe(ShardState.UP, 0, started, latency_s=await _timed_hello(client))
            found = replace(found, offers_resources=client.offers_resources)
        except errors.FleetError as error:
            found = _failed(error, started)
    found = replace(found, at=time.time(), connected=connected, version=client.version or None, signed=client.signed)
    return _following(before, found) if before else found


async def _connect(client: EngineClient) -> None:
    try:
        async with asyncio.timeout(client.timeout):
            await client.connect()
    except TimeoutError:
        raise errors.Timeout(f"no answer to a connection within {client.timeout:g} s") from None


async def _timed_hello(client: EngineClient) -> float:
    started = time.perf_counter()
    await client.hello(retry_busy=False)
    return time.perf_counter() - started


def _failed(error: errors.FleetError, since: float) -> Probe:
    reason = error.reason if isinstance(error, errors.AuthError) else None
    return Probe(_state(error), 0, since, error=error.cause, advice=error.next_step, reason=reason)


def _following(before: Probe, now: Probe) -> Probe:
    """Return the probe, with what it inherits from the one before."""
    now = replace(now, version=now.version or before.version, earlier_latency_s=before.latency_s or 0)
    if now.state is before.state:
        return replace(now, since=before.since, was=before.was)
    return replace(now, was=before.state)


def _state(failure: errors.FleetError) -> ShardState:
    match failure:
        case errors.Busy():
            return ShardState.BUSY
        case errors.AuthError() | errors.AccessDenied():
            return ShardState.UNAUTHORIZED
        case errors.Timeout():
            return ShardState.UNRESPONSIVE
        case errors.TransportError():
            return ShardState.DOWN
    return ShardState.UNKNOWN
