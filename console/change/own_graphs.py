"""Creating and removing fleetctl's own graphs: the record, locks, witnesses and scratch. These need no verdict."""

import contextlib
from collections.abc import Collection

import msgpack

from console.change.drivers import batches
from console.change.shard import Shard
from console.graph.names import RESERVED
from probes import errors
from probes.engine import snapshot
from probes.engine.snapshot import Format, Snapshot


async def create(shard: Shard, graph: str, agent: str | None = None) -> None:
    assert graph.startswith(RESERVED), graph
    with shard.asking():
        await shard.writer.create_graph(graph, "Agent", agent=agent or shard.agent)
    shard.graphs[graph] = "Agent"


async def remove(shard: Shard, graph: str, agent: str | None = None) -> None:
    assert graph.startswith(RESERVED), graph
    with contextlib.suppress(errors.GraphNotFound):
        await shard.writer.delete_graph(graph, agent=agent or shard.agent)
    shard.graphs.pop(graph, None)


async def put(shard: Shard, graph: str, node: str, properties: bytes, agent: str | None = None) -> None:
    """Write one node so that it outlives a crash."""
    assert graph.startswith(RESERVED), graph
    row, agent = Snapshot({node: properties}), agent or shard.agent
    await shard.require_room_to_add(graph, row)
    in_a_batch = await shard.pages_spare_a_checkpoint()  # there, a batch is as durable as AddNode, and far quicker
    with shard.asking():
        if in_a_batch:
            operations = batches.of(row, vectors=False, both_spellings=True)
            await shard.writer.call("BatchUpdate", graph, {"operations_msgpack": operations}, agent=agent)
        else:
            await shard.writer.call("AddNode", graph, {"node_id": node, "properties_msgpack": properties}, agent=agent)


async def drop_nodes(shard: Shard, graph: str, nodes: Collection[str], agent: str) -> None:
    assert graph.startswith(RESERVED), graph
    spellings = ("id",) if shard.client.signed else ("id", "node_id")
    operations = msgpack.packb([{"op": "remove_node", **dict.fromkeys(spellings, node)} for node in nodes])
    if nodes:
        with shard.asking():
            await shard.writer.call("BatchUpdate", graph, {"operations_msgpack": operations}, agent=agent)


async def trim_ledger(shard: Shard, graph: str, most_bytes: float, agent: str) -> bool:
    """Keep the graph's ledger short, as it holds all that was ever written there. Return whether that took an import.

    Engine 2.23 runs ClearLedger only once for each graph. So there, a graph that has grown past `most_bytes` is
    imported again without its ledger. That drops any node which another writer adds at the same moment.
    """
    assert graph.startswith(RESERVED), graph
    writer = shard.writer
    with shard.asking():
        if writer.format is not Format.FLAT:
            await writer.call("ClearLedger", graph, agent=agent)
            return False
        if sum(map(len, await writer.call("GetLedger", graph, agent=agent))) <= most_bytes:
            return False
        rows = snapshot.parse(bytes(await writer.call("ToMsgpack", graph, agent=agent)))
        await writer.import_snapshot(graph, snapshot.encode(Snapshot(rows.nodes), writer.format), agent=agent)
    return True


async def put_up_sign(shard: Shard, graph: str) -> None:
    """A sign says something just by being there. It has a node, as 0.31 brings deleted graphs back empty."""
    if graph not in shard.graphs:
        await create(shard, graph)
    with shard.asking():
        await shard.writer.call("AddNode", graph, {"node_id": "up", "properties_msgpack": b"\x80"}, agent=shard.agent)


async def has_sign(shard: Shard, graph: str) -> bool:
    return graph in shard.graphs and bool(await shard.ask("NodeCount", graph))


async def take_down_sign(shard: Shard, graph: str, agent: str | None = None) -> None:
    if graph in shard.graphs:
        await shard.settle_deletions()
        with shard.asking():
            await remove(shard, graph, agent)
