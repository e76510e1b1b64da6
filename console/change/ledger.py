"""Emptying a graph's ledger, the engine's list of recent changes. No row changes, so it needs no verdict."""

from console.change.shard import Shard


async def clear(shard: Shard, graph: str) -> None:
    with shard.asking():
        await shard.writer.call("ClearLedger", graph)
