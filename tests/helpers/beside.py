"""What 2.x engines keep beside a graph, written and read with the engines' own calls."""

import time

import msgpack

from probes.engine.client import unwrap
from tests.helpers.graphs import props

POINTS = [[5, [0.5, 2.0]], [5, [0.5, 2.0]], [10**18, [3.0, 4.0]]]
CHUNKS = [b"abcd", b"efg"]
TRIPLES = """<http://e/s> <http://e/p> "one" .
<http://e/s> <http://e/p> "t\\"wo"@en .
<http://e/s> <http://e/p> "3"^^<http://www.w3.org/2001/XMLSchema#integer> .
"""
_SHAPE = {"bucket_ns": 3600 * 10**9, "field_names": ["a", "b"]}


async def append(client, graph, points, series="s"):
    params = {"series_id": series, "n_fields": 2, **_SHAPE, "points_msgpack": msgpack.packb(points)}
    await client.call("TsAppend", graph, params)


async def fill(client, graph):
    """A series, a blob and three values of one predicate, as the gateway stores them. Returns the blob's digest."""
    await client.create_graph(graph, "Agent")
    await append(client, graph, POINTS)
    await client.add_node(graph, "series:s", props(type="Series", series_id="s", **_SHAPE))
    cursor = await client.call("BlobBegin", graph, {"chunk_size": 4})
    for chunk in CHUNKS:
        await client.call("BlobChunkPut", graph, {"cursor": cursor, "data": chunk})
    digest = await client.call("BlobCommit", graph, {"cursor": cursor})
    await client.call("BlobRef", graph, {"digest": digest})
    await client.add_node(graph, "photo", props(type="Blob", content_digest=digest))
    await client.call("AddTriples", graph, {"turtle": "", "ntriples": TRIPLES})
    return digest


async def points(client, graph):
    return unwrap(await client.call("TsRange", graph, {"series_id": "s", "from": 0, "to": 2**62}))


async def chunks(client, graph, digest):
    cursor, count = unwrap(await client.call("BlobFetchBegin", graph, {"digest": digest}))
    parts = [await client.call("BlobChunkGet", graph, {"cursor": cursor, "idx": index}) for index in range(count)]
    return [bytes(unwrap(part)) for part in parts]


async def values(client, graph):
    lines = unwrap(await client.call("GetRdf", graph)).splitlines()
    return sorted(line for line in lines if "<http://e/p>" in line)


async def everything(client, graph, digest):
    return await points(client, graph), await chunks(client, graph, digest), await values(client, graph)


async def ingest(client, graph):
    """A node with a content version and an ingest cursor, on 2.27. The keys are in the order that it signs."""
    digest, first = "a" * 64, {"kind": "sequence", "value": 1}
    version = {"object_id": "doc", "digest_algorithm": "sha256", "digest": digest, "source_version": first}
    write = {"method": "AddNode", "params": {"node_id": "doc", "properties_msgpack": props(type="Doc")}}
    operation = {"ordinal": 0, "surface": "graph", "domain": "graph_rows", "method": write}
    policy = {
        "policy_id": "p",
        "operation": "upsert",
        "object_id": "doc",
        "tenant": "tenant:local",
        "classification": "internal",
        "policy_version": "policy:1",
        "subject_set_digest": digest,
        "retention_policy": "",
        "legal_hold": False,
    }
    draft = {
        "schema_version": 1,
        "envelope_id": "e1",
        "mutation": {"batch_id": "b1", "placement_epoch": 0, "operations": [operation], "outbox": []},
        "privacy": {"policy_version": "policy:1", "sanitizer_version": "s1", "sanitized_payload_digest": digest},
        "content_version": version,
        "cursor": {"source": "src", "partition": "", "position": first},
        "lineage": [],
        "policies": [policy],
        "evidence": [],
        "features": [],
        "blobs": [],
    }
    await client.call("ApplyChangeEnvelopeDraft", graph, {"draft": draft})


async def lease(client, graph):
    now = int(time.time() * 1000)
    times = {"issued_at_ms": now, "expires_at_ms": now + 60_000, "hard_expires_at_ms": now + 120_000}
    request = {"tenant": "tenant:local", "lease_id": "l1", "kind": "k", "grant": {}, **times, "idempotency_key": "x"}
    await client.call("IssueControlLease", graph, {"request": request})
