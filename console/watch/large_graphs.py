"""Finding the graphs whose exports might not fit in their engine's memory. No graph is loaded or exported."""

import contextlib

from console.rules.export_room import ExportRoom, cost_of
from console.settings.access import Access
from probes import errors, tasks
from probes.engine import export_size
from probes.engine.export import ExportSize


async def too_large_to_export(access: Access, endpoint: str) -> tuple[ExportRoom, dict[str, ExportSize]]:
    found: dict[str, ExportSize] = {}
    async with access.client(endpoint, timeout=access.settings.move_timeout) as client:
        await client.hello()
        resources = await client.resources()
        room = ExportRoom(endpoint, access.settings.memory_limit, resources)
        listed = [entry.name for entry in await client.list_graphs()]
        loaded = resources.graphs if resources else dict.fromkeys(listed)
        if not client.signed and loaded.keys() < set(listed):  # 2.23 may unload a graph just before we read it
            return room, found

        async def measure(graph: str) -> None:
            with contextlib.suppress(errors.GraphNotFound, errors.AccessDenied):
                size = await export_size.measure(client, graph, loaded[graph], enough=room.largest_export)
                if cost_of(size) > room.spare:
                    found[graph] = size

        await tasks.each(loaded, measure, limit=4)
    return room, found
