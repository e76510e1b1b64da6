"""On the real 2.x engines: what no export holds is carried, or named before anything is deleted."""

import asyncio
import contextlib

import pytest

from console.backup.save import save
from console.change.shard import Shard
from console.settings.access import Access
from probes.engine import snapshot
from probes.engine.client import EngineClient, unwrap
from probes.engine.writer import WritingClient
from probes.errors import FleetError
from probes.placement import PlacementMode
from tests.helpers import beside, peers
from tests.helpers.graphs import props, read, rows, sample, types, until_dropped_from_memory, write
from tests.helpers.rig import Rig, codes, drain, environment, fleetctl, look, name_on
from tests.helpers.rig import restore_file as restore

pytestmark = pytest.mark.slow

LATE, SIGNED = "2.23.0", "2.27.7"
both = pytest.mark.parametrize("version", [LATE, SIGNED])


@pytest.fixture
def two(engines):
    async def start(source, target=None, **options):
        return await asyncio.gather(engines(source, **options), engines(target or source))

    return start


@both
async def test_series_blobs_and_rdf_values_move_with_their_graph(two, credentials, version):
    source, target = await two(version)
    digest = await beside.fill(source.client, "g")
    rig = await drain(credentials, source, target)
    assert (rig.plan.left_behind, rig.plan.refused) == ({}, {})
    await rig.steps("copy")
    await beside.append(source.client, "g", [[7, [9.0, 9.0]]])  # which no export shows
    expected = await beside.everything(source.client, "g", digest)
    assert list(map(len, expected)) == [4, 2, 3]
    (verdict,) = (await rig.steps("cutover", "cleanup")).notes
    assert "keep its persist folder" in verdict and "safe to stop" not in verdict
    await target.crash()
    await read(target.client, "g")
    assert await beside.everything(target.client, "g", digest) == expected


async def test_rdf_values_left_on_a_target_by_an_earlier_graph_do_not_come_back(two, credentials):
    source, target = await two(LATE)
    await beside.fill(target.client, "g")
    await target.client.delete_graph("g")
    await source.client.create_graph("g", "Agent")
    triples = "".join(f'<http://e/s> <http://e/p> "{value}" .\n' for value in "xy")
    await source.client.call("AddTriples", "g", {"turtle": "", "ntriples": triples})
    await (await drain(credentials, source, target)).steps()
    assert await beside.values(target.client, "g") == triples.splitlines()


@both
async def test_a_snapshot_and_a_repair_carry_them_too(engines, credentials, version):
    first, second, third = [await engines(version) for _ in range(3)]
    digest = await beside.fill(first.client, "g")
    expected = await beside.everything(first.client, "g", digest)
    rig = Rig(credentials, [second.endpoint], placement_given=True)
    async with Access(rig.settings) as access:
        saved = await save(access, "g", first.endpoint)
        await restore(access, saved.path, shard=third.endpoint)
    assert (saved.header.format, saved.header.series, saved.header.blobs) == (2, 1, 1)
    assert (await rig.repair(also=(first.endpoint,))).outcome.ok
    assert "g" not in await types(first.client)
    for engine in (second, third):
        await engine.crash()
        await read(engine.client, "g")
        assert await beside.everything(engine.client, "g", digest) == expected


@both
async def test_tables_and_triggers_are_named_and_wait_for_consent(two, credentials, version):
    source, target = await two(version)
    await write(source.client, "g", sample())
    await source.client.call("Sql", "g", {"query": "CREATE TABLE orders (id INT)", "params_msgpack": b""})
    trigger = {"name": "alarm", "graph": "g", "label": "L", "op": "add", "action_msgpack": b"\x80"}
    await source.client.call("RegisterTrigger", "g", trigger)
    rig = await drain(credentials, source, target)
    assert rig.plan.left_behind == {"g": ("triggers (alarm)",), source.endpoint: ("SQL tables (orders)",)}
    await rig.steps("copy", "cutover")
    assert "--leave-behind" in (await rig.step("cleanup")).set_aside["g"]
    assert "g" in await types(source.client)
    outcome = await rig.step("cleanup", leave_behind=True)
    assert outcome.ok
    assert "It still has SQL tables (orders)" in outcome.notes[-1]


async def test_content_versions_are_not_destroyed_unasked(two, credentials):
    source, target = await two(SIGNED)
    await write(source.client, "g", sample(nodes=2))
    rig = await drain(credentials, source, target)
    await beside.ingest(source.client, "g")  # after the plan, so that cleanup must find them for itself
    assert "ingest cursors" in (await drain(credentials, source, target)).plan.left_behind["g"][0]
    await rig.steps("copy", "cutover")
    assert "content versions" in (await rig.step("cleanup")).set_aside["g"]
    assert unwrap(await source.client.call("GetContentVersion", "g", {"object_id": "doc", "tenant": "tenant:local"}))


async def test_a_control_lease_is_met_in_the_plan(two, credentials):
    source, target = await two(SIGNED)
    await write(source.client, "g", sample())
    await beside.lease(source.client, "g")
    assert "--leave-behind" in (await drain(credentials, source, target)).plan.refused["g"]
    await (await drain(credentials, source, target, leave_behind=True)).steps()
    assert rows(await read(target.client, "g")) == rows(sample())


async def idle_until_offloaded(engine, graph):
    await write(engine.client, graph, sample())
    await until_dropped_from_memory(engine.client, [graph])
    assert (await read(engine.client, graph)).empty


@pytest.mark.parametrize("with_metrics", [False, True])
async def test_an_offloaded_graph_is_neither_moved_short_nor_erased(two, credentials, with_metrics):
    cold, plain = await two(LATE, env={"EPISTEMIC_GRAPH_COLD_OFFLOAD_SECS": "1"})
    settings = {"metrics": {cold.endpoint: cold.metrics_url}} if with_metrics else {}
    await idle_until_offloaded(cold, "idle")

    await write(plain.client, "g", sample(1))
    inward = Rig(credentials, [cold.endpoint], **settings)
    assert "offload" in (await inward.repair(also=(plain.endpoint,))).outcome.set_aside["g"]
    assert all([await cold.client.node("idle", node) for node in sample().nodes])

    await cold.client.add_node("idle", "new", props())
    rig = await drain(credentials, cold, plain, **settings)
    assert "offload" in str((rig.plan.refused, rig.plan.warnings))
    with pytest.raises(FleetError, match="kill -9") if with_metrics else contextlib.nullcontext():
        assert "kill -9" in (await rig.step("copy")).set_aside["idle"]
    cold.env = {}
    await cold.crash()
    await rig.steps()
    assert (await read(plain.client, "idle")).nodes.keys() == {*sample().nodes, "new"}


async def test_an_engine_that_lists_only_loaded_graphs_is_refused(two, credentials):
    source, target = await two("2.27.4", SIGNED)
    for graph in "abcd":
        await write(source.client, graph, sample(nodes=2))
    await source.crash()
    (shard,) = (await look(Rig(credentials, [source.endpoint]).settings)).shards
    assert (shard.state, shard.graphs) == ("up", None)
    await read(source.client, "a")
    with pytest.raises(FleetError, match=r"lists only \d of its 5 graphs"):
        await drain(credentials, source, target)
    for graph in ("__commons__", *"bcd"):
        await read(source.client, graph)
    await (await drain(credentials, source, target)).steps()
    assert (await types(target.client)).keys() >= set("abcd")


async def test_nothing_is_misplaced_on_signed_engines_until_placement_is_set(two, credentials):
    first, second = await two(SIGNED)
    names = [first.endpoint, second.endpoint]
    graph = name_on(second.endpoint, names)
    await write(first.client, graph, sample())
    rig = Rig(credentials, names)
    assert codes(await look(rig.settings)) == []
    assert (await rig.repair()).cases == []
    rig.configure(placement=PlacementMode.HRW, placement_given=True)
    assert codes(await look(rig.settings)) == ["misplaced_graphs"]


async def test_with_no_placement_set_repair_still_finishes_a_plan(two, credentials):
    first, second = await two(SIGNED)
    names = [first.endpoint, second.endpoint]
    graph = name_on(second.endpoint, names)
    await write(first.client, graph, sample(nodes=2))
    rig = Rig(credentials, names[:1])
    await rig.make_plan(add=(second.endpoint,))
    await rig.steps("copy", "cutover")
    await first.client.add_node(graph, "late", props())
    rig.configure(endpoints=tuple(names))
    assert (await rig.repair()).outcome.ok
    assert ("late" in (await read(second.client, graph)).nodes, await read(first.client, graph)) == (True, None)


async def test_a_raft_cluster_is_not_moved_and_its_replicas_are_not_split(two, credentials, monkeypatch):
    """No published binary has Raft, so only its answer to ClusterMembers is played."""
    replicas = await two(SIGNED)
    for replica in replicas:
        await write(replica.client, "g", sample())
    rig = Rig(credentials, [replica.endpoint for replica in replicas], placement_given=True)
    assert codes(await look(rig.settings)) != []
    call = EngineClient.call

    async def clustered(client, method, *args, **options):
        reply = await call(client, method, *args, **options)
        return {**unwrap(reply), "groups": [{"group_id": 1}]} if method == "ClusterMembers" else reply

    monkeypatch.setattr(EngineClient, "call", clustered)
    assert codes(await look(rig.settings)) == []
    for attempt in (rig.make_plan(remove=(replicas[0].endpoint,)), rig.repair()):
        with pytest.raises(FleetError, match="Raft"):
            await attempt


async def test_a_node_that_was_removed_and_added_again_goes_down_a_generation(two, credentials):
    source, target = await two(SIGNED, LATE)
    await write(source.client, "g", sample())
    await source.client.remove_node("g", "memory-3")
    rig = await drain(credentials, source, target)
    await rig.steps("copy")
    await source.client.add_node("g", "memory-3", props(back=True))
    await source.client.remove_node("g", "memory-5")
    expected = rows(await read(source.client, "g"))
    await rig.steps("cutover", "cleanup")
    await target.crash()
    assert rows(await read(target.client, "g")) == expected


async def test_the_embedding_of_a_removed_node_does_not_block_an_upgrade(two, credentials):
    source, target = await two("0.31.0", SIGNED)
    await write(source.client, "g", sample())
    await source.client.remove_node("g", "memory-4")
    before = await read(source.client, "g")
    assert "memory-4" in before.embeddings
    rig = await drain(credentials, source, target)
    assert any("embeddings of removed nodes" in warning for warning in rig.plan.warnings)
    await rig.steps()
    del before.embeddings["memory-4"]
    assert rows(await read(target.client, "g")) == rows(before)


async def test_on_2_23_a_copy_and_its_patch_outlive_a_crash_with_no_checkpoint(two, credentials, monkeypatch):
    source, target = await two(LATE)
    content = sample()
    content.nodes["odd"] = props(z=1.5, a=[2**63, None, {"é": -1}])
    await write(source.client, "g", content)
    await source.client.add_node("g", "opaque", props(data=b"\x00\xff"))
    await write(source.client, "plain", content)
    monkeypatch.setattr(Shard, "persist", None)
    rig = await drain(credentials, source, target)
    await rig.steps("copy")
    await source.client.remove_node("g", "memory-3")
    await source.client.remove_edges("g", "memory-1", "memory-0")
    await source.client.add_embedding("g", "memory-0", [1.0] * 8)
    expected = [rows(await read(source.client, graph)) for graph in ("g", "plain")]
    await rig.steps("cutover", "cleanup")
    await target.crash()
    assert [rows(await read(target.client, graph)) for graph in ("g", "plain")] == expected


async def test_a_cutover_on_2_27_exports_only_what_changed(two, credentials, monkeypatch):
    source, target = await two(SIGNED, env={"EPISTEMIC_GRAPH_TXN_RECOVERY_KEY": "ab" * 32})
    for graph in ("same", "written", "in-a-transaction"):
        await write(source.client, graph, sample(nodes=2))
    rig = await drain(credentials, source, target)
    await rig.steps("copy")
    await source.client.add_embedding("written", "memory-1", [1.0] * 8)
    graph = "in-a-transaction"
    transaction = {"txn_id": await source.client.call("BeginTxn", graph, {"graph": graph, "isolation": None})}
    node = {"node_id": "x", "properties_msgpack": props(a=1), "graph": None}
    await source.client.call("TxnAddNode", graph, transaction | node)
    await source.client.call("Commit", graph, transaction | {"idempotency_key": None})
    exported, export = set(), WritingClient.export
    monkeypatch.setattr(WritingClient, "export", lambda c, g, **more: exported.add(g) or export(c, g, **more))
    assert (await rig.steps("cutover")).changed == 2
    assert "same" not in exported
    await rig.steps("cleanup")
    assert "same" in exported


@pytest.mark.parametrize("version", peers.CLASSIC)
async def test_a_large_graph_is_spooled_and_written_in_pages(two, credentials, version):
    source, target = await two(version)
    content = snapshot.Snapshot()
    for index in range(1200):
        content.nodes[f"n{index}"] = props(index=index)
        content.embeddings[f"n{index}"] = snapshot.vector_bytes([index + 0.5] * 1536)
    await source.client.create_graph("g", "Team")
    await source.client.import_snapshot("g", snapshot.encode(content, source.client.format))
    rig, said = await drain(credentials, source, target), []
    assert (await rig.step("copy", report=lambda progress: said.append(progress.detail))).ok
    assert any("g: read" in words for words in said) and any("of 2,400 rows" in words for words in said)
    await rig.steps("cutover", "cleanup")
    await target.crash()
    assert rows(await read(target.client, "g")) == rows(content)


@pytest.mark.parametrize("scene", ["0.31.0"], indirect=True)
async def test_a_long_ledger_is_named_and_can_be_trimmed(scene):
    for _ in range(50):
        await scene.old.add_node("a", "busy", props(text="x" * 100_000))
    expected = rows(await read(scene.old, "a"))
    planned = await scene.ok("rebalance", "plan", "--to", scene.target.endpoint, "-o", scene.plan)
    assert f"fleetctl snapshot trim a --shard {scene.source.endpoint}" in planned.out
    trimmed = (await scene.ok("snapshot", "trim", "a", "--yes", "--json")).json
    assert (await scene.old.export("a")).size < 200_000 < 10**7 < trimmed["ledger_bytes"]
    assert (await scene.ok("snapshot", "list", "a", "--json")).json["snapshots"][0]["bytes"] == trimmed["bytes"]
    assert rows(await read(scene.old, "a")) == expected


async def test_an_export_over_the_engines_budget_is_refused_before_it_is_made(two, credentials):
    source, target = await two(LATE, env={"EPISTEMIC_GRAPH_MEMORY_BUDGET": "100000000"})
    await source.client.create_graph("g", "Team")
    for index in range(5):
        await source.client.add_node("g", f"n{index}", props(text="x" * 1_000_000))
    assert "left of its budget" in (await drain(credentials, source, target)).plan.refused["g"]


async def test_a_second_trim_that_2_23_would_skip_is_refused(engines, credentials):
    engine = await engines("2.23.0")
    await write(engine.client, "a", sample())
    trim = ("snapshot", "trim", "a", "--yes")
    first, second = [await fleetctl(*trim, env=environment(credentials, [engine.endpoint])) for _ in range(2)]
    assert (first.code, second.code) == (0, 1) and "only once" in second.err
