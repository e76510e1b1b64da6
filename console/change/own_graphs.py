"""Creating and removing fleetctl's own graphs: locks, witnesses and scratch. These need no verdict."""

import contextlib

from console.change.shard import Shard
from console.graph.names import RESERVED
from probes import errors


async def create(shard: Shard, graph: str) -> None:
    assert graph.startswith(RESERVED), graph
    with shard.asking():
        await shard.writer.create_graph(graph, "Agent", agent=shard.agent)
    shard.graphs[graph] = "Agent"


async def remove(shard: Shard, graph: str) -> None:
    """It is tried even on a shard that has stopped answering, as a lock that stays is in everyone's way."""
    assert graph.startswith(RESERVED), graph
    with contextlib.suppress(errors.GraphNotFound):
        await shard.writer.delete_graph(graph, agent=shard.agent)
    shard.graphs.pop(graph, None)
