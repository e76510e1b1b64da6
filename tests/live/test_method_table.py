"""The relay's table of what each call can change, held to the real engines: run the call, and compare."""

import contextlib
import re

import msgpack
import pytest

from console.graph import diff
from console.rebalance.relay import dirty_keys, methods
from console.rebalance.relay.methods import MethodEffect
from console.rebalance.relay.requests import ClientRequest
from probes import errors
from tests.helpers import peers
from tests.helpers.graphs import props, read

GUESSES = ("a", 1, 0.5, False, ["a"], [1.0, 2.0], [[1.0, 2.0]], [["a", "b"]], [["a", 1.0]], b"\x90", {}, [])
KNOWN_PARAMS = {
    "channel_type": "Group",
    "graph": "g",
    "graphs": ["g"],
    "pattern_graph_name": "g",
    "target_id": "b",
    "timeout_ms": 0,
}


def batch(*operations):
    return "BatchUpdate", {"operations_msgpack": msgpack.packb(operations)}


def cypher(query):
    return "CypherQuery", {"query": query}


WRITES = [
    ("AddNode", {"node_id": "new", "properties_msgpack": props()}),
    ("AddNode", {"node_id": "a", "properties_msgpack": props(), "graph": "other"}),
    ("RemoveNode", {"node_id": "a"}),
    ("AddEdge", {"source_id": "b", "target_id": "a", "properties_msgpack": props()}),
    ("RemoveEdge", {"source_id": "a", "target_id": "b"}),
    ("AddEmbedding", {"node_id": "b", "embedding": [3.0, 4.0]}),
    ("CompareAndSetNodeFields", {"node_id": "a", "conditions_msgpack": props(), "updates_msgpack": props(x=1)}),
    ("ClearLedger", {}),
    batch({"op": "remove_node", "id": "a"}),
    batch({"op": "remove_node", "id": "a", "node_id": "a"}),
    batch({"op": "add_node", "id": "c", "properties": {}}, {"op": "add_edge", "source": "c", "target": "a"}),
    batch({"op": "remove_edge", "source": "a", "target": "b"}),
    (
        "TsAppend",
        {"series_id": "s", "n_fields": 1, "bucket_ns": 9, "field_names": [], "points_msgpack": b"\x91\x92\x01\x91\x01"},
    ),
]
STAGED = [
    ("TxnAddNode", {"node_id": "new", "properties_msgpack": props()}),
    ("TxnRemoveNode", {"node_id": "a"}),
    ("TxnAddEdge", {"source_id": "b", "target_id": "a", "properties_msgpack": props()}),
    ("TxnRemoveEdge", {"source_id": "a", "target_id": "b"}),
    ("TxnAddEmbedding", {"node_id": "b", "embedding": [3.0, 4.0]}),
    ("TxnCas", {"node_id": "a", "conditions_msgpack": props(), "updates_msgpack": props(x=1)}),
]
READING_QUERIES = [
    cypher("MATCH (n:Note) RETURN n.name"),
    cypher("MATCH (n)-[:KNOWS]->(m) WHERE n.name = 'create a set' RETURN m.created_at"),
    cypher("MATCH (n) WHERE n.load > 1 RETURN n.set, n.call"),
    cypher("MATCH (n:Call {load: 1, set: 2})-[:MERGE]->(m) RETURN m.name"),
    ("Sql", {"query": "SELECT count(*) FROM nodes", "params_msgpack": b""}),
    ("Sparql", {"query": "SELECT ?s WHERE { ?s ?p ?o }"}),
    ("GraphQl", {"query": "{ Note { name } }"}),
]
WRITING_QUERIES = [
    cypher("create (n:Note {id: 'c'})"),
    cypher("MATCH (n {name: 'a'})SET n.x = 1"),
    cypher("MATCH (n {name: \"it's\"}) RETURN n UNION MATCH (m {name: 'a'}) SET m.x = 'y'"),
    cypher("MATCH (n {name: 'a'}) // it's\nSET n.x = 'y'"),
    cypher("MATCH (n {name: 'a'}) REMOVE n.name"),
    cypher("MATCH (n {name: 'a'}) DETACH DELETE n"),
    cypher("MATCH (n:Note) WHERE n.load = 1.SET n.x = 1"),
    cypher("MATCH (n:Note)SET n.load = 1"),
    cypher("MATCH (n {name: 'a'}) SET n:Call"),
    cypher("MERGE (n:Note {id: 'm'})"),
    ("Sql", {"query": "delete from nodes where id = 'a'", "params_msgpack": b""}),
]


async def fresh(client, graph):
    await client.create_graph(graph, "Team")
    for node in "ab":
        await client.add_node(graph, node, props(type="Note", name=node))
    await client.add_edge(graph, "a", "b", props(type="KNOWS"))
    await client.add_embedding(graph, "a", [1.0, 2.0])
    return await read(client, graph)


async def with_guessed_params(client, method):
    """Run it, learning its parameters from the engine's complaints. Returns False if the engine lacks the method."""
    params, untried, name = None, {}, None
    for _ in range(200):
        try:
            async with client.another() as alone:
                await alone.call(method, "g", params)
        except errors.Unsupported as error:
            missing = re.search(r"missing field `(\w+)`", error.cause)
            if f"unknown variant `{method}`" in error.cause:
                return False
            if params is None:
                params = {}
                continue
            if missing:
                name = missing[1]
                untried[name] = [KNOWN_PARAMS[name]] if name in KNOWN_PARAMS else list(GUESSES)
            assert untried.get(name), f"no value was found for {method}'s {name}: {error.cause[:300]}"
            params[name] = untried[name].pop(0)
            continue
        except errors.EngineError:
            pass  # it ran, and did not like the values
        return True
    raise AssertionError(f"no parameters were found for {method}")


def require_explained(touched, before, after, *, removal_drops_vector):
    changed = [change.row for change in diff.diff(before, after)]
    assert not touched.whole and all(map(touched.explains, changed)), changed
    vectors = dict(before.embeddings) | touched.vectors
    for node in touched.removed_last if removal_drops_vector else ():
        del vectors[node]
    assert dict(after.embeddings) == vectors


@pytest.mark.parametrize("version", peers.CLASSIC)
async def test_no_call_that_is_taken_for_a_read_changes_a_row(engines, version):
    client = (await engines(version)).client
    before, ran = await fresh(client, "g"), set()
    for method in sorted(methods.READS | methods.OF_A_CHANNEL):
        if await with_guessed_params(client, method):
            ran.add(method)
        after = await read(client, "g")
        assert diff.are_equal(before, after) and before.ledger == after.ledger, method
    assert len(ran) > 45 if version == "0.31.0" else len(methods.READS - ran) < 5, methods.READS - ran


@pytest.mark.parametrize("version", peers.CLASSIC)
async def test_a_write_changes_only_the_rows_that_are_noted_for_it(engines, version):
    client, ran = (await engines(version)).client, 0
    for number, (method, params) in enumerate(WRITES):
        graph = f"g{number}"
        before, request = await fresh(client, graph), ClientRequest(1, "", method, graph, params)
        try:
            await client.call(method, graph, params or None)
        except errors.Unsupported:
            continue
        ran += 1
        assert request.graphs == [graph] and methods.effect(method, params) is MethodEffect.GRAPH
        require_explained(
            dirty_keys.of(request), before, await read(client, graph), removal_drops_vector=version != "0.31.0"
        )
    assert ran >= len(WRITES) - 2 * (version == "0.31.0")


async def test_a_commit_changes_only_the_rows_that_were_staged(engines):
    client = (await engines("2.23.0")).client
    for number, (method, params) in enumerate(STAGED):
        graph = f"g{number}"
        before, transaction = (
            await fresh(client, graph),
            {"txn_id": await client.call("BeginTxn", graph, {"graph": graph})},
        )
        await client.call(method, graph, transaction | params)
        assert diff.are_equal(before, await read(client, graph))
        assert await client.call("Commit", graph, transaction)
        after = await read(client, graph)
        assert not diff.are_equal(before, after)
        require_explained(
            dirty_keys.staged_by(ClientRequest(1, "", method, graph, params)), before, after, removal_drops_vector=True
        )


async def test_a_query_is_taken_for_a_read_only_if_it_writes_nothing(engines):
    client = (await engines("2.23.0")).client
    before, wrote = await fresh(client, "g"), 0
    for method, params in READING_QUERIES:
        await client.call(method, "g", params)
        assert methods.effect(method, params) is MethodEffect.NOTHING
        assert diff.are_equal(before, await read(client, "g"))
    for number, (method, params) in enumerate(WRITING_QUERIES):
        before = await fresh(client, f"g{number}")
        with contextlib.suppress(errors.EngineError):
            await client.call(method, f"g{number}", params)
        wrote += not diff.are_equal(before, await read(client, f"g{number}"))
        assert methods.effect(method, params) is MethodEffect.GRAPH, params
    assert wrote >= 5
