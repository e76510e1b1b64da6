"""One contract for the bundled engine and the real ones."""

import asyncio
import math
import time

import msgpack
import pytest

from console.change.drivers.eviction import ledger
from probes import errors, metrics
from probes.engine import snapshot
from probes.engine.auth import Credentials
from probes.engine.client import unwrap
from probes.engine.writer import WritingClient
from probes.web import Web
from tests.helpers import full_disk, peers
from tests.helpers.graphs import props, put, read, rows, sample, types, until, write

CLASSIC = ("bundled", *peers.CLASSIC)
classic = pytest.mark.parametrize("engine", CLASSIC, indirect=True)
like_0_31 = pytest.mark.parametrize("engine", ["bundled", "0.31.0"], indirect=True)
every = pytest.mark.parametrize("engine", ["bundled", *peers.REAL], indirect=True)


@pytest.fixture
async def engine(request, engines):
    return await engines(request.param)


@every
async def test_ping_health_and_dialect(engine):
    assert await engine.client.call("Ping") == "pong"
    assert engine.client.version[0].isdigit()
    assert engine.client.signed == engine.client.version.startswith("2.27")


@every
async def test_a_wrong_secret_is_named(engine, credentials):
    wrong = Credentials(secret="other", tenant=credentials.tenant, policy_version=credentials.policy_version)
    async with WritingClient(engine.endpoint, wrong) as client:
        with pytest.raises(errors.AuthError) as caught:
            await client.hello()
    assert caught.value.reason == "secret"


@every
async def test_graphs_are_created_atomically_listed_and_deleted(engine):
    client = engine.client
    results = await asyncio.gather(*(client.create_graph("g", "Team") for _ in range(4)), return_exceptions=True)
    assert sorted(type(result).__name__ for result in results) == ["GraphExists"] * 3 + ["NoneType"]
    assert await types(client) == {"__commons__": "Commons", "g": "Team"}
    await client.delete_graph("g")
    for call in (client.delete_graph, client.count):
        with pytest.raises(errors.GraphNotFound):
            await call("g")
    with pytest.raises(errors.EngineError):
        await client.delete_graph("__commons__")


@every
async def test_nodes_replace_edges_pile_up_and_need_both_ends(engine):
    client = engine.client
    await client.create_graph("g", "Agent")
    for node, value in (("a", 1), ("b", 2), ("a", 3)):
        await client.add_node("g", node, props(v=value))
    for _ in range(2):
        await client.add_edge("g", "a", "b", props())
    with pytest.raises(errors.EngineError, match="Target node 'x' not found"):
        await client.add_edge("g", "a", "x", props())
    assert (await client.node("g", "a"), await client.node("g", "x")) == (props(v=3), None)
    assert sorted(await client.call("NodeIds", "g")) == ["a", "b"]
    counts = await client.call("Metrics", "g")
    assert (counts["node_count"], counts["edge_count"]) == (2, 2)
    await client.call("RemoveEdge", "g", {"source_id": "a", "target_id": "b"})
    assert (await client.count("g")).edges == 0
    await client.add_edge("g", "a", "b", props())
    await client.call("RemoveNode", "g", {"node_id": "b"})
    assert rows(await read(client, "g")) == ({"a": props(v=3)}, [], {})
    await client.call("ClearGraph", "g")
    assert (await read(client, "g")).empty


@every
async def test_a_batch_reencodes_properties(engine):
    await engine.client.create_graph("g", "Agent")
    await engine.client.batch("g", [{"op": "add_node", "id": "a", "properties": {"z": 1, "a": 2}}])
    assert await engine.client.node("g", "a") == props(a=2, z=1)


@every
async def test_snapshots_round_trip_and_import_replaces(engine):
    client, content = engine.client, sample()
    await write(client, "g", content)
    export = await client.export("g")
    assert export.fingerprint() == (await client.export("g")).fingerprint()
    assert isinstance(msgpack.unpackb(export.encoded), list)
    with pytest.raises(errors.GraphNotFound):
        await client.import_snapshot("h", export.decode())
    await put(client, "h", sample(seed=9, nodes=30))
    await client.import_snapshot("h", export.decode())
    with pytest.raises(errors.EngineError):
        await client.import_snapshot("h", export.decode()[:-7])
    assert rows(await read(client, "h")) == rows(content)


@every
async def test_pipelined_replies_reach_their_callers(engine):
    await put(engine.client, "g", content := sample(nodes=40))
    assert await asyncio.gather(*(engine.client.node("g", node) for node in content.nodes)) == [*content.nodes.values()]


@every
async def test_the_connection_survives_an_unknown_request(engine):
    connection = await engine.client.connect()
    with pytest.raises(errors.Unsupported):
        await engine.client.call("NoSuchMethod")
    assert await engine.client.call("Ping") == "pong"
    assert await engine.client.connect() is connection


@every
async def test_a_frozen_engine_accepts_connections_and_times_out(engine, credentials):
    engine.freeze()
    async with WritingClient(engine.endpoint, credentials, timeout=30) as client:
        await client.connect()
        with pytest.raises(errors.Timeout):
            await client.hello(timeout=0.5)
        engine.thaw()
        assert await client.call("Ping", timeout=30) == "pong"


@every
async def test_native_metrics(engine):
    await put(engine.client, "g", sample())
    await engine.client.add_node("g", "n", props())
    http = Web(timeout=30)
    body = await http.get(engine.metrics_url)
    await http.close()
    samples = {(row.name, row.labels.get("op")): row.value for row in metrics.parse(body)}
    assert samples[metrics.ENGINE_REQUESTS, "AddNode"] == 1
    assert samples[metrics.ENGINE_PERMITS, None] > 0
    assert (metrics.ENGINE_BUSY, None) not in samples
    assert b'epistemic_graph_graph_ops_total{graph="' in body


@pytest.mark.parametrize("version", ["bundled", "0.31.0"])
async def test_the_metrics_count_checkpoints_even_when_nothing_has_changed(engines, version):
    engine = await engines(version, flags=("--checkpoint-interval", "1"))
    samples, http = {}, Web(timeout=30)
    async with asyncio.timeout(60):
        while samples.get(metrics.CHECKPOINTS, 0) < 2:
            await asyncio.sleep(0.1)
            samples = {row.name: row.value for row in metrics.parse(await http.get(engine.metrics_url))}
    await http.close()
    assert abs(samples[metrics.CHECKPOINT_AT] - time.time()) < 60


@classic
async def test_unix_socket(engine, credentials):
    async with WritingClient(f"unix://{engine.socket_path}", credentials) as client:
        assert await client.call("Ping") == "pong"


@classic
async def test_a_crash_keeps_node_writes_and_loses_imports_and_embeddings_until_a_checkpoint(engine):
    client = engine.client
    await put(client, "kept", sample(1))
    assert await client.checkpoint() > 0
    await put(client, "lost", sample(2))
    await client.add_embedding("kept", "memory-1", [1.0] * 8)
    await client.add_node("kept", "written-late", props())
    logs = engine.folder / "data"  # 0.31 writes its log from another thread
    await until(lambda: any(b"written-late" in path.read_bytes() for path in logs.rglob("*") if path.is_file()))
    await engine.crash()
    expected = sample(1)
    expected.nodes["written-late"] = props()
    assert rows(await read(client, "kept")) == rows(expected)
    assert (await read(client, "lost") or snapshot.Snapshot()).empty


@pytest.mark.parametrize("version", CLASSIC)
async def test_without_a_persist_folder_a_checkpoint_succeeds_with_zero(engines, version):
    engine = await engines(version, persist=False)
    await put(engine.client, "g", sample())
    assert await engine.client.checkpoint() == 0


@pytest.mark.parametrize("version", CLASSIC)
async def test_busy_is_shed_and_retried(engines, credentials, version):
    engine = await engines(version, env={"EPISTEMIC_GRAPH_MAX_INFLIGHT": "1"})
    await put(engine.client, "g", sample(nodes=1500))
    clients = [WritingClient(engine.endpoint, credentials, timeout=120) for _ in range(6)]
    for _ in range(50):
        await asyncio.gather(*(call for c in clients for call in (c.export("g"), c.add_node("g", "n", props()))))
        if any(client.busy_replies for client in clients):
            break
    assert any(client.busy_replies for client in clients)
    for client in clients:
        client.close()


@classic
async def test_no_counter_sees_an_embedding(engine):
    await write(engine.client, "g", sample())
    before = unwrap(await engine.client.call("Metrics", "g")), (await read(engine.client, "g")).digest()
    await engine.client.add_embedding("g", "memory-1", [0.5] * 8)
    assert unwrap(await engine.client.call("Metrics", "g")) == before[0]
    assert (await read(engine.client, "g")).digest() != before[1]


@classic
async def test_the_order_of_nodes_shows_a_restart_and_nothing_else(engine):
    client = engine.client
    await write(client, "g", sample())
    order = await client.call("NodeIds", "g")
    await client.add_node("g", "memory-3", props())
    await client.add_embedding("g", "memory-3", [1.0] * 8)
    await client.checkpoint()
    assert await client.call("NodeIds", "g") == order
    await engine.crash()
    again = await client.call("NodeIds", "g")
    assert (sorted(again), again == order) == (sorted(order), False)


@every
async def test_a_disk_can_be_lost_or_be_an_older_one(engine):
    client = engine.client
    await write(client, "g", sample())
    if not client.signed:
        await client.checkpoint()
    image = engine.disk_image()
    await client.add_node("g", "later", props())
    await engine.swap_disk(image)
    client.close()
    assert rows(await read(client, "g")) == rows(sample())
    await engine.swap_disk({})
    client.close()
    assert list(await types(client)) == ["__commons__"]


@every
async def test_the_ledger_records_removals_and_an_embedding_may_come_before_its_node(engine):
    client = engine.client
    await client.create_graph("g", "Agent")
    await client.add_embedding("g", "a", [1.0])
    for node in "ab":
        await client.add_node("g", node, props())
    await client.add_edge("g", "a", "b", props())
    await client.remove_edges("g", "a", "b")
    await client.remove_node("g", "b")
    assert (await ledger(client, "g"))[-2:] == ["REMOVE_EDGE|a|b", "REMOVE_NODE|b"]
    assert list((await read(client, "g")).embeddings) == ["a"]


@like_0_31
async def test_deleted_graphs_come_back(engine):
    client = engine.client
    for graph in ("shell", "whole"):
        await write(client, graph, sample())
    await client.checkpoint()
    await client.delete_graph("shell")
    await client.checkpoint()
    await client.delete_graph("whole")
    await engine.crash()
    assert (await read(client, "shell")).empty
    assert rows(await read(client, "whole")) == rows(sample())


@like_0_31
@pytest.mark.parametrize("number", [math.nan, math.inf])
async def test_a_restart_stops_loading_graphs_at_an_embedding_that_is_not_finite(engine, number):
    client = engine.client
    for graph in "amz":
        await write(client, graph, sample())
    await client.add_embedding("m", "memory-0", [number])
    await client.checkpoint()
    await client.add_node("a", "late", props())
    await engine.crash()
    assert (await read(client, "a")).nodes.keys() == {*sample().nodes, "late"}
    assert rows(await read(client, "m")) == (*rows(sample())[:2], {})
    assert await read(client, "z") is None


@like_0_31
@pytest.mark.parametrize("is_marked_again", [False, True])
async def test_a_graph_on_which_a_checkpoint_failed_is_left_out_of_the_next(engine, is_marked_again):
    client = engine.client
    await client.create_graph("g", "Team")
    await full_disk.prepare(engine)
    await client.checkpoint()
    await client.add_embedding("g", "n", [1.0, 2.0])
    full_disk.fill(engine)
    with pytest.raises(errors.EngineError):
        await client.checkpoint()
    full_disk.free(engine)
    if is_marked_again:
        await client.touch_nothing("g")
    await client.checkpoint()
    await engine.crash()
    assert bool((await read(client, "g")).embeddings) is is_marked_again


@like_0_31
async def test_a_newer_snapshot_loses_its_embeddings(engine):
    await engine.client.create_graph("g", "Agent")
    await engine.client.import_snapshot("g", snapshot.encode(sample(), snapshot.Format.FLAT))
    assert rows(await read(engine.client, "g")) == (*rows(sample())[:2], {})


OFFICIAL_SESSION = """
import asyncio, sys
from epistemic_graph.client import EpistemicGraphClient

async def main():
    client = await EpistemicGraphClient.connect(tcp_addr=sys.argv[1], auth_secret=sys.stdin.read(), graph_name="g")
    await client.tenants.create("g")
    await client.nodes.add("a", {"k": 1})
    await client.lifecycle.batch_update([{"op": "add_node", "id": "b", "properties": {"k": 2}}])
    await client.edges.add("a", "b", {"w": 1})
    await client.graph.add_embedding("a", [0.5, 1.5])
    saved = bytes(await client.lifecycle.to_msgpack())
    await client.nodes.remove("a")
    await client.lifecycle.from_msgpack(saved)
    print(await client.ping(), await client.nodes.count(), await client.edges.count(), await client.nodes.has("a"))
    print(await client.nodes.properties("b"), sorted(graph["name"] for graph in await client.tenants.list()))
    await client.close()

asyncio.run(main())
"""


@like_0_31
async def test_the_official_client_works(engine, credentials):
    said = peers.official("0.31.0", OFFICIAL_SESSION, f"127.0.0.1:{engine.port}", stdin=credentials.secret)
    assert said == "pong 2 1 True\n{'k': 2} ['__commons__', 'g']\n"
