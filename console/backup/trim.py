"""Emptying a graph's ledger, the engine's list of recent changes, which can be most of every export."""

from dataclasses import dataclass

from console.backup.save import read_whole
from console.change.session import session
from console.graph.content import compute
from console.settings.access import Access
from console.store import audit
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
    with audit.change(access.settings, "snapshot trim", graph=graph, shard=shard):
        async with session(access, [shard], locked=True) as opened:
            holder = opened.shards[shard]
            content = await read_whole(opened, shard, graph)
            if content is None:
                raise FleetError(f"{shard} has no graph '{graph}'", f"See {Command('where', graph)}.")
            await holder.require_not_offloaded(graph, content)
            ledger = await compute(len(content.data), lambda: snapshot.ledger_bytes(content.data))
            name = await holder.keep(graph, content, "trim", secure=True)
            with holder.asking():
                await holder.client.call("ClearLedger", graph)
            return Trimmed(graph, shard, len(content.data), ledger, str(opened.archive.folder / name))
