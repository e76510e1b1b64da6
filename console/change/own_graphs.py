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
    assert graph.startswith(RESERVED), graph
    with contextlib.suppress(errors.GraphNotFound):
        await shard.writer.delete_graph(graph, agent=shard.agent)
    shard.graphs.pop(graph, None)


async def put_up_sign(shard: Shard, graph: str) -> None:
    """A sign says something just by being there. It has a node, as 0.31 brings deleted graphs back empty."""
    if graph not in shard.graphs:
        await create(shard, graph)
    with shard.asking():
        await shard.writer.call("AddNode", graph, {"node_id": "up", "properties_msgpack": b"\x80"}, agent=shard.agent)


async def has_sign(shard: Shard, graph: str) -> bool:
    return graph in shard.graphs and bool(await shard.ask("NodeCount", graph))


async def take_down_sign(shard: Shard, graph: str) -> None:
    if graph in shard.graphs:
        await shard.settle_deletions()
        with shard.asking():
            await remove(shard, graph)
