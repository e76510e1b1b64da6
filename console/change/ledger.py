"""Emptying a graph's ledger, the engine's list of recent changes. No row changes, so it needs no verdict."""

from console.change.shard import Shard
from probes.errors import FleetError


async def clear(shard: Shard, graph: str) -> None:
    with shard.asking():
        is_cleared = await shard.writer.clear_ledger(graph)
    if not is_cleared:
        raise FleetError(
            f"{shard.endpoint} did not empty the ledger of '{graph}', as its engine does that only once for each graph "
            "until it restarts. Nothing was changed",
            "Restart that engine, which also shortens every ledger.",
        )
