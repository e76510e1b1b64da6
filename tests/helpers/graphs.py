"""Writing and reading graphs in tests."""

import asyncio
import random

import msgpack

from engine_stub import workload
from probes.engine import snapshot
from probes.errors import EngineError, GraphNotFound


def props(**values):
    return msgpack.packb(values)


def sample(seed=0, nodes=12, **options):
    return workload.memories(nodes, random.Random(seed), **options)


async def put(client, graph, content, graph_type="Team"):
    if graph != "__commons__":
        await client.create_graph(graph, graph_type)
    await client.import_snapshot(graph, snapshot.encode(content, client.format))


async def write(client, graph, content, graph_type="Team"):
    """The same, row by row, as a client would."""
    await client.create_graph(graph, graph_type)
    await asyncio.gather(*(client.add_node(graph, *row) for row in content.nodes.items()))
    await asyncio.gather(*(client.add_edge(graph, *edge) for edge in content.edges))
    for node, vector in content.embeddings.items():
        await client.add_embedding(graph, node, snapshot.vector_floats(vector))


async def read(client, graph):
    """The graph's content, or None when it does not exist. Waits for a signed engine to load it."""
    for _ in range(300):
        try:
            return snapshot.parse((await client.export(graph)).decode())
        except GraphNotFound:
            return None
        except EngineError as error:
            if "INTERNAL" not in str(error):
                raise
            await asyncio.sleep(0.1)
    raise AssertionError(f"{graph} never loaded")


def rows(content):
    """Content in a form to compare, built without the digest that the mover relies on."""
    if content is None:
        return None
    nodes = {node: in_key_order(data) for node, data in content.nodes.items()}
    return nodes, sorted((a, b, in_key_order(data)) for a, b, data in content.edges), dict(content.embeddings)


def in_key_order(properties):
    """As a batch on a 2.x engine leaves them."""
    try:
        return msgpack.packb(msgpack.unpackb(properties, object_pairs_hook=lambda pairs: dict(sorted(pairs))))
    except ValueError:
        return properties


def is_witness(graph):
    return graph.startswith(("__fleetctl_record.", "__fleetctl_plan.", "__fleetctl_pulse."))


async def types(client, *, everything=False):
    return {entry.name: entry.type for entry in await client.list_graphs() if everything or not is_witness(entry.name)}


async def types_but_for_the_record(client):
    return {name: kind for name, kind in (await types(client, everything=True)).items() if "_record." not in name}


async def until(condition, seconds=120):
    """Wait for something that another task or process does. The limit only ends a failing test."""
    async with asyncio.timeout(seconds):
        while not (result := condition()):
            await asyncio.sleep(0.01)
    return result


async def when(check):
    """As `until`, for a check that must be awaited."""
    async with asyncio.timeout(60):
        while not await check():
            await asyncio.sleep(0.1)


async def until_dropped_from_memory(client, graphs):
    """Wait for 2.23 to evict or offload them. They are not read, as that would count as use."""

    async def are_dropped():
        sizes = (await client.resources()).graphs
        return not any(sizes[graph].nodes for graph in graphs)

    await when(are_dropped)
