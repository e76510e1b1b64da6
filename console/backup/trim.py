"""Emptying a graph's ledger, the engine's list of recent changes, which can be most of every export."""

from dataclasses import dataclass

from console.backup.save import read_whole
from console.change import ledger
from console.change.operation import operation
from console.change.session import session
from console.graph.content import compute
from console.settings.access import Access
from console.support.command import Command
from probes.engine import snapshot
from probes.errors import FleetError


@dataclass(frozen=True)
class Trimmed:
    graph: str
    shard: str
    bytes: int  # of the snapshot before
    ledger_bytes: int
    archive: str  # which holds the ledger as it was


async def trim(access: Access, graph: str, shard: str) -> Trimmed:
    """Reading the graph first also refuses one with evicted nodes, of which the ledger is the only sign."""
    async with session(access, [shard]) as opened, operation(opened, "snapshot trim", graph=graph, shard=shard):
        holder = opened.shards[shard]
        content = await read_whole(opened, shard, graph)
        if content is None:
            raise FleetError(f"{shard} has no graph '{graph}'", f"See {Command('where', graph)}.")
        await holder.require_not_offloaded(graph, content)
        ledger_bytes = await compute(len(content.data), lambda: snapshot.ledger_bytes(content.data))
        name = await holder.keep(graph, content, "trim", secure=True)
        await ledger.clear(holder, graph)
    return Trimmed(graph, shard, len(content.data), ledger_bytes, str(opened.archive.folder / name))
