"""Our own look at the shards."""

import asyncio
import time
from collections.abc import Awaitable, Callable, Sequence

from console.settings.access import Access, connection_budget
from console.watch.state import Probe
from probes import errors, tasks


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
    """One authenticated Health call. A connection alone proves nothing: a frozen engine accepts those."""
    started, timeout = time.time(), access.settings.timeout
    connected, latency, failure = False, None, None
    async with access.client(endpoint, signed=bool(before and before.signed)) as client:
        try:
            try:
                async with asyncio.timeout(timeout):
                    await client.connect()
            except TimeoutError:
                raise errors.Timeout(f"no answer to a connection within {timeout:g} s") from None
            connected, clock = True, time.perf_counter()
            await client.hello(retry_busy=False)
            latency = time.perf_counter() - clock
        except errors.FleetError as error:
            failure = error
    state = _state(failure)
    return Probe(
        state=state,
        at=time.time(),
        since=before.since if before and before.state == state else started,
        connected=connected,
        version=client.version or (before.version if before else None),
        signed=client.signed,
        latency_s=latency,
        error=failure.cause if failure else None,
        advice=failure.next_step if failure else "",
        was=(before.was if before.state == state else before.state) if before else None,
        earlier_latency_s=(before.latency_s or 0) if before else None,
        reason=failure.reason if isinstance(failure, errors.AuthError) else None,
    )


def _state(failure: errors.FleetError | None) -> str:
    match failure:
        case None:
            return "up"
        case errors.Busy():
            return "busy"
        case errors.AuthError() | errors.AccessDenied():
            return "unauthorized"
        case errors.Timeout():
            return "unresponsive"
        case errors.TransportError():
            return "down"
    return "unknown"
