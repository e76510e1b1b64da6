"""Asking a shard for exports without harming it. An engine pays about 32 times an export's size in memory."""

import asyncio
import contextlib

from console.change import memory_guard
from console.change.drivers.base import Driver
from console.change.throttle import Throttle
from console.rules import room
from console.support import text
from probes import errors
from probes.engine import spool
from probes.engine.export import Export
from probes.errors import FleetError


def too_large(size: int, limit: int) -> FleetError:
    enough = f"{-(-int(1.1 * size) // 10**6)}MB"
    return FleetError(
        f"its snapshot is {text.size(size)}, over the largest allowed ({text.size(limit)})",
        f"Its export costs the engine about {text.size(room.EXPORT_MEMORY_FACTOR * size)} of memory. "
        f"If it has that to spare, add --max-snapshot {enough} to this and each later step.",
    )


class Exporter:
    def __init__(self, driver: Driver, throttle: Throttle, sizes: dict[str, int]) -> None:
        """`sizes` is what each graph last exported as. It is kept up to date."""
        self._driver = driver
        self._throttle = throttle
        self._sizes = sizes
        self._limit = driver.access.settings.max_snapshot
        self._large = asyncio.Lock()

    async def export(self, graph: str, *, listed: bool) -> Export:
        """Any that is not known to be small has the shard to itself."""
        known_small = not listed or self._sizes.get(graph, room.SMALL_EXPORT + 1) <= room.SMALL_EXPORT
        waits_its_turn = not (
            known_small or memory_guard.guard_is_asking()
        )  # whoever has the turn may wait for the guard
        async with self._large if waits_its_turn else contextlib.nullcontext():
            expected = 0 if known_small else await self.require_room(graph)
            export = await self._ask(graph, expected)
        self._sizes[graph] = export.size
        return export

    async def _ask(self, graph: str, expected: int) -> Export:
        def progress(done: int, size: int) -> None:
            self._throttle.tell(f"{graph}: read {text.size(done)} of {text.size(size)}")

        if expected > spool.IN_MEMORY:
            self._throttle.tell(f"{graph}: waiting for its export")
        limit = self._limit + self._driver.traits.export_overhead_bytes
        try:
            return await self._driver.client.export(graph, limit=limit, expected=expected, progress=progress)
        except errors.TooLarge as error:
            self._sizes[graph] = error.size
            raise too_large(error.size, self._limit) from None

    async def require_room(self, graph: str) -> int:
        """Refuse an export that is known to be too much, before the engine pays for it. Returns its least size."""
        resources = await self._driver.resources()
        in_memory = resources.graphs.get(graph) if resources else None
        least = max(self._sizes.get(graph, 0), (in_memory.memory_bytes or 0) if in_memory else 0)
        if self._sizes.get(graph, 0) > self._limit + self._driver.traits.export_overhead_bytes:
            raise too_large(least, self._limit)
        if resources and resources.budget_bytes and least > room.SMALL_EXPORT:
            endpoint, used = self._driver.client.endpoint, resources.used_bytes or 0
            room.require_room_to_export(endpoint, least, budget=resources.budget_bytes, used=used)
        return least
