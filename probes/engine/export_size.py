"""Learning how large a graph's export would be, for a tenth of what the export costs its engine."""

from probes import tasks
from probes.engine.client import EngineClient, GraphSize
from probes.engine.export import ExportSize

_EXPORT_PER_COUNTED_BYTE = 1.25  # a number takes five bytes for four


async def measure(client: EngineClient, graph: str, counted: GraphSize | None, *, enough: float) -> ExportSize:
    """`counted` is the engine's own figure, if it has one. Measuring stops once the graph is over `enough` bytes."""
    if counted and counted.memory_bytes is not None:
        rows = round(_EXPORT_PER_COUNTED_BYTE * counted.memory_bytes)
        if rows > enough or client.signed:  # whose exports have no ledger
            return ExportSize(rows)
        return ExportSize(rows + await client.reply_size("GetLedger", graph))
    nodes, size = await tasks.both(client.count_nodes(graph), client.reply_size("GetNodes", graph))
    if size <= enough:
        size += sum(await tasks.together(client.reply_size(method, graph) for method in ("GetEdges", "GetLedger")))
    return ExportSize(size, nodes)
