"""Under a cap, 2.23 pushes a graph out to load another, and the one that goes loses its unsaved writes."""

import pytest

from tests.helpers.graphs import props, read, rows, sample, write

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


async def test_a_plan_states_the_risk_and_what_it_did_not_read(capped, start, between):
    scene = between(capped, await start())
    done = await scene.ok("rebalance", "plan", "--to", scene.target.endpoint)
    assert "MAX_RESIDENT_GRAPHS" in done.out
    assert "has not measured or checked g0" in done.out


async def test_a_backup_asks_first_and_then_loses_nothing(capped, between, tmp_path):
    scene, written = between(capped), await write_unsaved(capped)
    words = ["snapshot", "save", "--all", "-o", tmp_path / "backups", "--json"]
    refused = await scene.run(*words)
    assert refused.code == 1
    assert "Add --yes to agree" in refused.err
    assert refused.json["graphs"] == CAP  # those that were loaded
    assert await loaded(capped) == set(written)

    done = await scene.ok(*words, "--yes")
    assert "can be lost" in done.err
    assert done.json["graphs"] == len(GRAPHS) + 1
    assert len(set(written) - await loaded(capped)) == 1  # it made do with the place of one graph
    assert await still_have(capped, written) == written


async def test_such_a_fleet_can_be_moved_onto_another_like_it(capped, start, between):
    target = await fill(await start(MAX_RESIDENT_GRAPHS=CAP), [f"theirs{number}" for number in range(8)])
    scene = between(capped, target)
    ours, theirs = await write_unsaved(capped), await write_unsaved(target)
    await scene.ok("rebalance", "plan", "--to", target.endpoint, "-o", scene.plan)
    await scene.steps("copy")
    later = await write_unsaved(capped, "later")
    assert "restarted" not in (await scene.steps("cutover")).out
    await scene.steps("cleanup")
    assert await still_have(target, ours + theirs) == ours + theirs
    assert await still_have(target, later, "later") == later
    await target.crash()
    assert rows(await read(target.client, "g0")) == rows(sample(0, nodes=3))
    assert [entry.name for entry in await capped.client.list_graphs()] == ["__commons__"]


@pytest.mark.parametrize("graphs", [CAP - 1, CAP - 3, CAP + 3])
async def test_a_cap_that_shows_only_once_we_create_a_graph(start, between, graphs):
    """A restart loads every graph, however many there are."""
    source, target = await fill(await start(), ["a", "b"]), await start(MAX_RESIDENT_GRAPHS=CAP)
    await fill(target, GRAPHS[:graphs])
    await target.crash()
    written, scene = await write_unsaved(target), between(source, target)
    assert len(written) == graphs
    await scene.ok("rebalance", "plan", "--to", target.endpoint, "-o", scene.plan)
    await scene.steps("copy", "cutover", "cleanup")
    assert await still_have(target, written) == written


async def test_a_cap_that_cannot_be_ruled_out_or_prepared_for_is_stated_with_the_way_round_it(start, between):
    """An emptied graph looks offloaded, and a checkpoint would erase an offloaded one."""
    source, target = await fill(await start(), ["a", "b"]), await start(MAX_RESIDENT_GRAPHS=CAP)
    await fill(target, GRAPHS)
    await target.crash()
    written, scene = await write_unsaved(target), between(source, target)
    await target.client.call("ClearGraph", written.pop())
    planned = await scene.ok("rebalance", "plan", "--to", target.endpoint, "-o", scene.plan)
    assert "cannot checkpoint it first" in planned.out
    assert "add --accept-deleted GRAPH to each command" in planned.out

    await scene.ok("rebalance", "copy", scene.plan, "--accept-deleted", GRAPHS[-1], "--yes")
    assert await still_have(target, written) == written


async def test_a_restore_and_a_repair_state_that_risk_before_they_are_agreed_to(start, between, tmp_path):
    engine, other = await fill(await start(MAX_RESIDENT_GRAPHS=CAP), GRAPHS), await fill(await start(), ["stray"])
    await engine.crash()
    scene, file = between(engine), tmp_path / "g0.snap"
    await scene.ok("snapshot", "save", "g0", "-o", file)
    written = await write_unsaved(engine)
    await engine.client.call("ClearGraph", written.pop())

    repair = await scene.run("repair", "--also", other.endpoint)
    assert "cannot checkpoint it first" in repair.out
    restore = ("snapshot", "restore", file, "--as", "again")
    assert "cannot checkpoint it first" in (await scene.run(*restore)).err

    done = await scene.ok(*restore, "--accept-deleted", GRAPHS[-1], "--yes")
    assert "cannot checkpoint it first" not in done.out + done.err
    assert await still_have(engine, written) == written


async def test_another_account_is_told_of_a_plan_whose_witness_is_not_loaded(capped, start, between):
    scene = between(capped, await start())
    await scene.ok("rebalance", "plan", "--to", scene.target.endpoint, "-o", scene.plan)
    await scene.steps("copy")
    for graph in GRAPHS:
        await capped.client.count_nodes(graph)
    before = await loaded(capped)
    [finding] = (await scene.ok("status", "--json", account="b")).json["findings"]
    assert finding["code"] == "rebalance_unfinished"
    assert await loaded(capped) == before
    assert "copied" in (await scene.ok(*finding["command"].split()[1:], "--yes", account="b")).out


async def test_calibrate_is_refused(capped, between):
    written = await write_unsaved(capped)
    done = await between(capped).run("calibrate", "--yes")
    assert done.code == 1
    assert "--binary" in done.err
    assert await loaded(capped) == set(written)
