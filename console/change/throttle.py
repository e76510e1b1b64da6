"""Limits on a step: graphs at once, snapshot bytes in memory, and bytes per second."""

import asyncio
import contextlib
from collections import deque
from collections.abc import AsyncIterator, Callable
from dataclasses import dataclass

BYTES_IN_FLIGHT = 32_000_000
_CROWD = 16  # graphs under way, which is enough to keep the shards busy while some wait
_LONGEST_WAIT_FOR_OTHERS_S = 0.5


@dataclass(frozen=True)
class Limits:
    concurrency: int = 32
    bytes_per_second: float | None = None


class Gate:
    """Admits work while its sizes fit together, first come first served. What is too large for that runs alone."""

    def __init__(self, has_a_place: Callable[[int], bool] = lambda _: True) -> None:
        """`has_a_place` is told how many are running, and can keep the next one waiting."""
        self.running = self._reserved = 0
        self._has_a_place = has_a_place
        self._waiting: deque[tuple[int, float, asyncio.Future[None]]] = deque()

    @contextlib.asynccontextmanager
    async def admit(self, size: int, *, capacity: float) -> AsyncIterator[None]:
        admitted = asyncio.get_running_loop().create_future()
        self._waiting.append((size, capacity, admitted))
        self._admit_waiters()
        try:
            await admitted
            yield
        finally:
            if not admitted.cancelled():
                self.running -= 1
                self._reserved -= size
            self._admit_waiters()

    def _admit_waiters(self) -> None:
        while self._waiting:
            size, capacity, admitted = self._waiting[0]
            if not admitted.cancelled():
                if self.running and (self._reserved + size > capacity or not self._has_a_place(self.running)):
                    return
                self.running += 1
                self._reserved += size
                admitted.set_result(None)
            self._waiting.popleft()


class Throttle:
    def __init__(self, limits: Limits) -> None:
        self.limits = limits
        self.allowed: float = limits.concurrency
        self.bytes_moved = 0
        self.tell: Callable[[str], None] = lambda _: None  # how far a large graph has got
        self._graphs = Gate(lambda running: running + 1 <= self.allowed)
        self._clear_at = 0.0
        self._gathered = 0
        self._go_on = asyncio.Event()

    @contextlib.asynccontextmanager
    async def slot(self, size: int) -> AsyncIterator[None]:
        """Reserve room in our own memory for one graph of up to `size` bytes."""
        try:
            async with self._graphs.admit(size, capacity=BYTES_IN_FLIGHT):
                yield
        finally:
            self._release_if_enough_have_gathered()

    def feedback(self, *, busy: bool) -> None:
        """Halve the concurrency when a shard says BUSY, and win it back slowly."""
        allowed = self.allowed / 2 if busy else self.allowed + 1 / self.allowed
        self.allowed = max(1, min(self.limits.concurrency, allowed))

    async def fall_into_step(self) -> None:
        """Call this before journalling an intent.

        Graphs that go on together share one fsync, and one write to each witness.
        """
        go_on = self._go_on
        self._gathered += 1
        self._release_if_enough_have_gathered()
        try:
            async with asyncio.timeout(_LONGEST_WAIT_FOR_OTHERS_S):
                await go_on.wait()
        except TimeoutError:
            self._release()

    def _release_if_enough_have_gathered(self) -> None:
        """The other half keep the shards busy meanwhile."""
        if self._gathered and (self._graphs.running < _CROWD or 2 * self._gathered >= self._graphs.running):
            self._release()

    def _release(self) -> None:
        self._go_on.set()
        self._gathered, self._go_on = 0, asyncio.Event()

    async def spend(self, size: int) -> None:
        """Count bytes exported or imported, and wait until the rate allows them."""
        self.bytes_moved += size
        if rate := self.limits.bytes_per_second:
            now = asyncio.get_running_loop().time()
            self._clear_at = max(self._clear_at, now) + size / rate
            await asyncio.sleep(self._clear_at - now)
