"""A 2.23 shard that evicts, offloads or unloads loses data by itself, and fleetctl must not add to that."""

import pytest

from console.rebalance import plan
from console.rebalance.observe import Observer
from probes.engine import snapshot
from tests.helpers import peers
from tests.helpers.graphs import props, read, rows, sample, until_dropped_from_memory, write
from tests.helpers.rig import Rig, name_on

pytestmark = pytest.mark.slow

CAP = 6
GRAPHS = [f"g{number}" for number in range(10)]


async def loaded(engine):
    return set((await engine.client.resources()).graphs) - {"__commons__"}


async def write_unsaved(engine, node="late"):
    """A batch and an embedding in each loaded graph. Returns those graphs."""
    graphs = sorted(graph for graph in await loaded(engine) if "fleetctl" not in graph)
    for graph in graphs:
        await engine.client.batch(graph, [{"op": "add_node", "id": node, "properties": {}}])
        await engine.client.add_embedding(graph, node, [1.0] * 8)
    return graphs


async def still_have(engine, graphs, node="late"):
    await engine.client.checkpoint()
    contents = {graph: await read(engine.client, graph) for graph in graphs}
    return [graph for graph, content in contents.items() if node in content.nodes and node in content.embeddings]


async def fill(engine, graphs):
    for seed, graph in enumerate(graphs):
        await write(engine.client, graph, sample(seed, nodes=3))
        await engine.client.checkpoint()
    return engine


@pytest.fixture
async def capped(start):
    return await fill(await start(MAX_RESIDENT_GRAPHS=CAP), GRAPHS)


async def test_the_engine_loses_a_batch_when_a_cold_graph_is_read(capped):
    written = await write_unsaved(capped)
    await capped.client.count_nodes("g0")
    assert await still_have(capped, written) == written[1:]


async def test_the_engine_ignores_single_writes_to_a_graph_that_it_has_loaded_again(capped):
    await capped.client.add_node("g0", "late", props())
    await capped.client.checkpoint()
    await capped.crash()
    assert "late" not in (await read(capped.client, "g0")).nodes


async def test_watching_and_planning_load_no_graph(capped, start, between):
    other = await fill(await start(MAX_RESIDENT_GRAPHS=CAP), GRAPHS)  # so that there are strays to classify
    scene = between(capped, await start())
    scene.shell.append(other.endpoint)
    written = await write_unsaved(capped)
    plan = ["rebalance", "plan", "--to", scene.target.endpoint]
    balance = ["rebalance", "plan", "--add", scene.target.endpoint, "--balance", "--placement", "manual"]
    watching = [["status"], ["graphs"], ["doctor"], ["tenants"], ["where", "g0"], ["repair"], ["size", "--live"]]
    for words in [*watching, plan, balance]:
        await scene.run(*words)
        assert await loaded(capped) == set(written), words
    assert await still_have(capped, written) == written


async def calls(engine, *methods):
    """How often the engine has been asked for any of these."""
    return sum([await peers.counter(engine, f'requests_total{{op="{method}"}}') for method in methods])


async def writes(engine):
    return await calls(engine, "CreateGraph", "DeleteGraph", "BatchUpdate", "AddNode", "FromMsgpack", "Checkpoint")


def batch_of(count, size=10):
    return [
        {"op": "add_node", "id": f"n{number}", "node_id": f"n{number}", "properties": {"text": "x" * size}}
        for number in range(count)
    ]


async def restart_without(engine, setting):
    del engine.env[f"EPISTEMIC_GRAPH_{setting}"]
    await engine.crash()


async def test_a_backup_saves_the_loaded_graphs_and_loads_none_even_with_yes(capped, between, tmp_path):
    scene, written, before = between(capped), await write_unsaved(capped), await writes(capped)
    words = ["snapshot", "save", "--all", "-o", tmp_path / "backups", "--json", "--yes"]
    refused = await scene.run(*words)
    assert (refused.code, refused.json["graphs"]) == (1, CAP)
    assert "without EPISTEMIC_GRAPH_MAX_RESIDENT_GRAPHS" in refused.err
    assert (await loaded(capped), await writes(capped)) == (set(written), before)

    for graph in written:  # which the engine would ignore in a graph that had been unloaded
        await capped.client.add_node(graph, "later", props())
    await capped.client.checkpoint()  # as a clean stop does
    await restart_without(capped, "MAX_RESIDENT_GRAPHS")
    assert await still_have(capped, written) == written
    assert all([await capped.client.node(graph, "later") for graph in written])
    assert (await scene.ok(*words)).json["graphs"] == len(GRAPHS) + 1


async def test_no_command_writes_to_or_loads_on_a_capped_shard(capped, start, between, tmp_path):
    other = await fill(await start(), ["stray"])
    scene, file, back = between(capped, other), tmp_path / "stray.snap", tmp_path / "back.json"
    await scene.ok("snapshot", "save", "stray", "--shard", other.endpoint, "-o", file)
    written, before = await write_unsaved(capped), await writes(capped)
    for words in (
        ["rebalance", "plan", "--to", other.endpoint, "-o", scene.plan],
        ["rebalance", "copy", scene.plan],
        ["rebalance", "cutover", scene.plan],
        ["rebalance", "plan", "--from", other.endpoint, "--to", capped.endpoint, "-o", back],
        ["rebalance", "apply", back, "--pause", "false", "--switch", "true", "--resume", "true"],
        ["repair", "--also", other.endpoint],
        ["snapshot", "restore", file],
        ["snapshot", "save", "g0"],
        ["snapshot", "trim", written[0]],
        ["calibrate"],
        ["doctor", "--write-test"],
    ):
        done = await scene.run(*words, "--yes")
        assert done.code == 1, words
        assert "without EPISTEMIC_GRAPH_MAX_RESIDENT_GRAPHS" in " ".join((done.out + done.err).split()), words
        assert (await loaded(capped), await writes(capped)) == (set(written), before), words
    assert rows(await read(other.client, "stray")) == rows(sample(0, nodes=3))


async def test_a_cap_that_shows_only_once_we_take_the_lock_stops_the_step_there(start, between):
    source, target = await fill(await start(), ["a", "b"]), await start(MAX_RESIDENT_GRAPHS=CAP)
    await fill(target, GRAPHS[: CAP - 1])
    scene = between(source, target)
    await scene.ok("rebalance", "plan", "--to", target.endpoint, "-o", scene.plan)
    assert "MAX_RESIDENT_GRAPHS" in (await scene.step("copy")).err
    assert {entry.name for entry in await target.client.list_graphs()} == {"__commons__", *GRAPHS[: CAP - 1]}


async def test_a_lost_shard_is_restored_beside_an_unfit_one(start, between, tmp_path):
    lost, other = await start(), await start(MAX_RESIDENT_GRAPHS=CAP)
    scene, folder = between(lost), tmp_path / "backups"
    scene.shell.append(other.endpoint)
    graph = name_on(lost.endpoint, scene.shell)
    await fill(lost, [graph])
    await scene.ok("snapshot", "save", "--all", "-o", folder)
    await fill(other, [name_on(other.endpoint, scene.shell, skip=number) for number in range(10)])
    await scene.swap_disk(lost)
    before = await writes(other)
    await scene.ok("snapshot", "restore", folder, "--lost", lost.endpoint, "--yes")
    assert (rows(await read(lost.client, graph)), await writes(other)) == (rows(sample(0, nodes=3)), before)


async def evict(engine, graph):
    """By adding tenants, until its share of the budget is too small."""
    for number in range(30):
        await engine.client.create_graph(f"filler{number}", "Agent")
    await until_dropped_from_memory(engine.client, [graph])


@pytest.fixture
async def copied(start, between):
    """A tenant of 100 nodes has been copied from a source on which it has little room."""
    source, target = await start(MEMORY_BUDGET=1_500_000, BUDGET_INTERVAL=1), await start()
    await source.client.create_graph("tenant", "Agent")
    await source.client.batch("tenant", batch_of(100, size=1000))
    scene = between(source, target)
    await scene.ok("rebalance", "plan", "--to", target.endpoint, "-o", scene.plan)
    await scene.steps("copy")
    return scene


async def test_a_cutover_keeps_the_copy_of_a_tenant_that_its_source_has_evicted(copied):
    await evict(copied.source, "tenant")
    for step in ("cutover", "abort"):
        refused = await copied.step(step)
        assert refused.code == 1
        assert "with a larger EPISTEMIC_GRAPH_MEMORY_BUDGET" in refused.err
        assert await copied.new.count_nodes("tenant") == 100
    await restart_without(copied.source, "MEMORY_BUDGET")
    await copied.steps("cutover", "cleanup")
    assert await copied.new.count_nodes("tenant") == 100


async def test_so_does_one_during_which_the_tenant_is_evicted(copied, credentials, monkeypatch):
    observe = Observer.observe

    async def evict_first(self, move):
        if move.graph == "tenant":
            await evict(copied.source, "tenant")
        return await observe(self, move)

    rig = Rig(credentials, [copied.source.endpoint], state_dir=copied.folder / "a" / "fleetctl")
    rig.plan, rig.path = plan.load(copied.plan), copied.plan
    monkeypatch.setattr(Observer, "observe", evict_first)
    await copied.old.add_node("tenant", "late", props())
    assert "MEMORY_BUDGET" in (await rig.step("cutover", deleted=("tenant",))).set_aside["tenant"]
    assert await copied.new.count_nodes("tenant") == 100


async def test_a_backup_saves_the_whole_graphs_of_an_evicting_shard(copied, tmp_path):
    await write(copied.old, "small", sample(nodes=2))
    await evict(copied.source, "tenant")
    done = await copied.run("snapshot", "save", "--all", "-o", tmp_path / "backups", "--json")
    assert done.code == 1
    assert list(done.json["shards"][copied.source.endpoint]["failed"]) == ["tenant"]
    await copied.ok("snapshot", "list", tmp_path / "backups", "--graph", "small")


@pytest.mark.parametrize("metrics", [False, True])
@pytest.mark.parametrize("by_batch", [False, True])
async def test_an_offloaded_graph_that_is_written_again_is_not_erased(start, between, by_batch, metrics):
    source, target = await start(COLD_OFFLOAD_SECS=1), await start()
    await source.client.create_graph("idle", "Agent")
    for row in [] if by_batch else batch_of(30):
        await source.client.add_node("idle", row["id"], props())
    if by_batch:
        await source.client.batch("idle", batch_of(30))
    await until_dropped_from_memory(source.client, ["idle"])
    await source.client.add_node("idle", "one more", props())
    scene = between(source, target, metrics=metrics)
    assert (await scene.run("rebalance", "plan", "--to", target.endpoint, "-o", scene.plan)).code == 1
    refused = await scene.step("copy")
    assert refused.code == 1
    assert "EPISTEMIC_GRAPH_COLD_OFFLOAD_SECS" in refused.out + refused.err
    assert await calls(source, "Checkpoint") == 0
    await restart_without(source, "COLD_OFFLOAD_SECS")
    await scene.steps("copy", "cutover", "cleanup")
    assert await target.client.count_nodes("idle") == 31


async def test_nothing_is_moved_onto_a_shard_that_is_seen_to_offload(start, between):
    source, target = await fill(await start(), ["a"]), await start(COLD_OFFLOAD_SECS=1)
    scene = between(source, target)
    await scene.ok("rebalance", "plan", "--to", target.endpoint, "-o", scene.plan)
    await write(target.client, "theirs", sample(nodes=3))
    await until_dropped_from_memory(target.client, ["theirs"])
    before = await writes(target)
    assert "offloads idle graphs" in (await scene.step("copy")).err
    assert await writes(target) == before


async def test_a_cleared_graph_is_set_aside_alone_and_its_shard_is_not_checkpointed(start, between):
    source, target = await fill(await start(), ["a", "b"]), await start()
    scene, checkpoints = between(source, target), await calls(source, "Checkpoint")
    await scene.ok("rebalance", "plan", "--to", target.endpoint, "-o", scene.plan)
    await scene.steps("copy")
    await source.client.call("ClearGraph", "a")
    await source.client.add_node("b", "late", props())
    done = await scene.step("cutover", "--json")
    assert list(done.json["steps"][0]["set_aside"]) == ["a"]
    assert [await target.client.count_nodes(graph) for graph in "ab"] == [3, 4]
    assert (await scene.follow(done, "--accept-deleted")).code == 0
    assert await target.client.count_nodes("a") == 0
    assert await calls(source, "Checkpoint") == checkpoints


async def test_a_cleared_graph_is_restored_with_no_flag_and_no_checkpoint(start, between, tmp_path):
    engine = await fill(await start(), ["a", "b"])
    scene, folder = between(engine), tmp_path / "backups"
    await scene.ok("snapshot", "save", "--all", "-o", folder)
    await engine.client.call("ClearGraph", "a")
    checkpoints = await calls(engine, "Checkpoint")
    await scene.ok("snapshot", "restore", folder, "--graph", "a", "--yes")
    assert await calls(engine, "Checkpoint") == checkpoints
    await engine.crash()
    assert rows(await read(engine.client, "a")) == rows(sample(0, nodes=3))


async def test_a_write_that_needs_a_checkpoint_is_refused_before_it_is_made(start, between, tmp_path):
    engine = await fill(await start(), ["a", "b"])
    scene, file = between(engine), tmp_path / "a.snap"
    await scene.ok("snapshot", "save", "a", "-o", file)
    await engine.client.add_node("a", "late", props())
    await engine.client.call("ClearGraph", "b")
    refused = await scene.run("snapshot", "restore", file, "--replace", "--yes")
    assert await engine.client.count_nodes("a") == 4
    assert (await scene.follow(refused, "--accept-deleted b")).code == 0
    assert await engine.client.count_nodes("a") == 3


async def test_a_restore_does_not_write_over_nodes_that_are_only_offloaded(start, between, tmp_path):
    engine = await start()
    await engine.client.create_graph("idle", "Agent")
    await engine.client.batch("idle", batch_of(5))
    scene, file = between(engine), tmp_path / "idle.snap"
    await scene.ok("snapshot", "save", "idle", "-o", file)
    engine.env["EPISTEMIC_GRAPH_COLD_OFFLOAD_SECS"] = "1"
    await engine.crash()
    await engine.client.batch("idle", batch_of(5, size=20))
    await until_dropped_from_memory(engine.client, ["idle"])
    assert (await scene.run("snapshot", "restore", file, "--yes")).code == 1
    await restart_without(engine, "COLD_OFFLOAD_SECS")
    assert await engine.client.node("idle", "n0") == props(text="x" * 20)


async def test_a_graph_that_a_client_imported_over_is_no_proof_of_offloading(start, between):
    source, target = await fill(await start(), ["a", "b"]), await start()
    await source.client.import_snapshot("a", snapshot.encode(sample(5, nodes=1), source.client.format))
    scene = between(source, target)
    await scene.run("rebalance", "plan", "--to", target.endpoint, "-o", scene.plan)
    assert "b" not in (await scene.step("copy", "--json")).json["steps"][0]["set_aside"]


async def test_another_account_is_told_of_a_plan_whose_witness_is_not_loaded(start, between):
    source = await fill(await start(MAX_RESIDENT_GRAPHS=CAP), ["a"])
    scene = between(source, await start())
    await scene.ok("rebalance", "plan", "--to", scene.target.endpoint, "-o", scene.plan)
    await scene.steps("copy")
    await fill(source, GRAPHS)
    before = await loaded(source)
    [finding] = (await scene.ok("status", "--json", account="b")).json["findings"]
    assert finding["code"] == "rebalance_unfinished"
    assert "MAX_RESIDENT_GRAPHS" in (await scene.run(*finding["command"].split()[1:], account="b")).err
    assert await loaded(source) == before
