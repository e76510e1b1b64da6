"""Reading all that a fleet holds with the official client, and comparing it with its twin."""

import asyncio
import json

import msgpack

COMMONS = "__commons__"
# The fleet's record, and the witness of a plan that ended while its relay was running
_MAY_STAY = ("__fleetctl_record.", "__fleetctl_plan.", "__fleetctl_pulse.")


class Different(Exception):
    """Its arguments are the differences."""


async def differences(ours, twin, owner_of):
    """Every way in which our fleet is not its twin, in words. An empty graph counts as none."""
    found = []
    held = {}
    for (shard, graph), rows in (await _everything(ours)).items():
        if shard == owner_of(graph, ours.listed):
            held[graph] = rows
        else:
            found.append(f"{graph}: {shard} has a copy that no client can see")
    wanted = {graph: rows for (_, graph), rows in (await _everything(twin)).items()}
    for graph in sorted(held.keys() | wanted.keys()):
        have, want = held.get(graph, []), wanted.get(graph, [])
        found += [f"{graph}: lost {row}" for row in _beyond(want, have)]
        found += [f"{graph}: gained {row}" for row in _beyond(have, want)]
    return found


def _beyond(rows, others):
    remaining = list(rows)
    for row in others:
        if row in remaining:
            remaining.remove(row)
    return [row[:200] for row in remaining]


async def _everything(fleet):
    held = {}
    for shard in fleet.engines:
        for entry in await (await fleet.client(COMMONS, shard)).tenants.list():
            graph = entry["name"]
            rows = None if graph.startswith(_MAY_STAY) else await _rows(await fleet.client(graph, shard))
            if rows:
                held[shard, graph] = [f"type {entry['type']}", *rows]
    return held


async def _rows(client):
    snapshot = msgpack.unpackb(await _export(client))
    nodes = {node: msgpack.unpackb(bytes(data)) for node, data in snapshot["nodes"]}
    rows = [f"node {node} {_text(value)}" for node, value in nodes.items()]
    rows += [f"edge {a} to {b} {_text(msgpack.unpackb(bytes(data)))}" for a, b, data in snapshot["edges"]]
    rows += [f"embedding {node} {vector}" for node, vector in _embeddings(snapshot["semantic_store"]) if node in nodes]
    for value in nodes.values():
        if "series_id" in value:
            points = await client.timeseries.range(value["series_id"], 0, 2**62)
            rows += [f"point of {value['series_id']} {point}" for point in points]
        if "content_digest" in value:
            rows.append(f"blob of {value['name']} {await _blob(client, value['content_digest'])}")
    return rows


async def _export(client):
    for _ in range(100):
        try:
            return bytes(await client.lifecycle.to_msgpack())
        except RuntimeError as error:
            if "INTERNAL" not in str(error):  # which 2.27 says while it loads a graph
                raise
            await asyncio.sleep(0.1)
    raise AssertionError("a graph never loaded")


async def _blob(client, digest):
    try:
        return await client.blob.fetch(digest)
    except RuntimeError as error:
        return repr(error)


def _embeddings(store):
    if "embeddings" in store:
        return store["embeddings"].items()
    size = store["dim"]
    return [(node, store["data"][size * index : size * (index + 1)]) for index, node in enumerate(store["ids"])]


def _text(value):
    return json.dumps(value, sort_keys=True)
