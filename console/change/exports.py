"""Asking a shard for exports without harming it. An engine pays about 32 times an export's size in memory."""

from console.change.drivers.base import Driver
from console.change.throttle import Gate, Throttle
from console.graph.names import RESERVED
from console.rules.export_room import ORDINARY_EXPORT, ExportRoom, cost_of
from console.rules.room import EXPORT_MEMORY_FACTOR
from console.support import text
from probes import errors
from probes.engine import export_size, spool
from probes.engine.export import Export, ExportSize
from probes.errors import FleetError

_MOST_SHARED_BYTES = 512_000_000  # of the engine's memory. An export that costs more has the shard to itself


def too_large(size: int, limit: int) -> FleetError:
    enough = f"{-(-int(1.1 * size) // 10**6)}MB"
    return FleetError(
        f"its snapshot is {text.size(size)}, over the largest allowed ({text.size(limit)})",
        f"Its export costs the engine about {text.size(EXPORT_MEMORY_FACTOR * size)} of memory. "
        f"If it has that to spare, add --max-snapshot {enough} to this and each later step.",
    )


class Exporter:
    def __init__(self, driver: Driver, throttle: Throttle, sizes: dict[str, int]) -> None:
        """`sizes` is what each graph last exported as, perhaps long ago. It is kept up to date."""
        self._driver = driver
        self._throttle = throttle
        self._sizes = sizes
        self._current: set[str] = set()  # graphs that this command has exported or written, so their sizes hold
        self._limit = driver.access.settings.max_snapshot
        self._under_way = Gate()

    def note_size(self, graph: str, size: int) -> None:
        self._sizes[graph] = size
        self._current.add(graph)

    async def export(self, graph: str, *, listed: bool) -> Export:
        """Those that are under way together must fit in the engine's memory together."""
        size = await self.require_room(graph) if listed else ExportSize(0)  # then it is absent, or only just created
        room = await self._room()
        shared = min(room.spare / 2, _MOST_SHARED_BYTES)  # half, as the engine is slow to free what each one took
        async with self._under_way.admit(cost_of(size), capacity=shared):
            export = await self._ask(graph, size.known)
        self.note_size(graph, export.size)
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
            self.note_size(graph, error.size)
            raise too_large(error.size, self._limit) from None
        except errors.OutcomeUnknown as error:
            if expected > ORDINARY_EXPORT and not isinstance(error, errors.Timeout):
                error.next_step = (
                    f"The export of '{graph}' may have run the engine out of memory, and a killed engine loses the "
                    "writes that it has not saved. Before you run this again, check its log, and set memory_limit in "
                    "the context to what it may really use."
                )
            raise

    async def _room(self) -> ExportRoom:
        driver = self._driver
        return ExportRoom(driver.client.endpoint, driver.access.settings.memory_limit, await driver.resources())

    async def require_room_for(self, size: int) -> None:
        """Call this before writing a graph of that size, which must then be read back."""
        (await self._room()).require(ExportSize(size))

    async def require_room(self, graph: str) -> ExportSize:
        """Refuse an export that may be too much, before the engine pays for it."""
        room = await self._room()
        size = ExportSize(self._sizes.get(graph, 0))
        if graph not in self._current and not graph.startswith(RESERVED):
            size = await self._measure(graph, room)
        if size.known > self._limit + self._driver.traits.export_overhead_bytes:
            raise too_large(size.known, self._limit)
        room.require(size)
        return size

    async def _measure(self, graph: str, room: ExportRoom) -> ExportSize:
        async def measure() -> ExportSize:
            resources = await self._driver.resources()
            counted = resources.graphs.get(graph) if resources else None
            return await export_size.measure(self._driver.client, graph, counted, enough=room.largest_export)

        size = await measure()
        if size.unweighed_nodes and cost_of(size) > room.spare and room.resources:  # measuring has only now loaded it
            await self._driver.list_graphs()
            return await measure()
        return size
