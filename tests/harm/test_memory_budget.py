"""2.23 evicts a tenant that is larger than the budget divided by the number of tenants, and then erases it."""

import re

import pytest

from console.rules.room import Budget, Room
from probes.engine.snapshot import Snapshot
from tests.helpers import peers
from tests.helpers.graphs import props, put, read, sample, until_dropped_from_memory, write

pytestmark = pytest.mark.slow

LARGE = Snapshot({f"n{number}": props(text="x" * 1000) for number in range(100)})


async def tight(start, *, tenants, used):
    """An engine with that many tenants, of which `large` uses that much of its share."""
    engine = await start(MEMORY_BUDGET=int(LARGE.memory_bytes * tenants / used), BUDGET_INTERVAL=1)
    await put(engine.client, "large", LARGE)
    for number in range(tenants - 2):
        await engine.client.create_graph(f"small{number}", "Agent")
    await engine.client.checkpoint()
    return engine


async def is_intact(engine):
    await peers.until_it_has_swept(engine, "budget_enforcer")
    return len((await read(engine.client, "large")).nodes) == len(LARGE.nodes)


async def follow_the_advice(engine, done):
    assert done.code == 1, done.out + done.err
    assert "'large'" in done.out + done.err
    assert await is_intact(engine)
    engine.env |= dict(re.findall(r"(EPISTEMIC_GRAPH_\w+_BUDGET)=(\d+)", done.out + done.err))
    await engine.client.checkpoint()
    await engine.crash()


async def test_we_count_memory_as_the_engine_does(start):
    client = (await start()).client
    await write(client, "g", sample(nodes=40))
    assert (await client.resources()).graphs["g"].memory_bytes == sample(nodes=40).memory_bytes


async def test_the_engine_evicts_a_tenant_when_others_are_added(start):
    engine = await tight(start, tenants=4, used=0.83)
    assert await is_intact(engine)
    await engine.client.create_graph("one-more", "Agent")
    await until_dropped_from_memory(engine.client, ["large"])
    assert not await is_intact(engine)


@pytest.mark.parametrize("version", ["0.31.0", "2.23.0"])
async def test_a_drain_is_refused_beforehand_and_the_budget_that_it_names_is_enough(start, between, version):
    source, target = await start(version), await tight(start, tenants=20, used=0.83)
    for seed in range(10):
        await write(source.client, f"g{seed}", sample(seed, nodes=2))
    scene = between(source, target)
    planned = await scene.run("rebalance", "plan", "--to", target.endpoint, "-o", scene.plan)
    assert (await scene.step("copy")).code == 1
    assert await read(target.client, "g0") is None
    await follow_the_advice(target, planned)
    await scene.steps("copy", "cutover", "cleanup")
    assert await is_intact(target)


async def test_room_is_asked_for_again_as_the_work_goes_on(start, between):
    source, target = await start("0.31.0"), await start(MEMORY_BUDGET=500_000, BUDGET_INTERVAL=1)
    await write(source.client, "large", sample(nodes=2))
    scene = between(source, target)
    await scene.ok("rebalance", "plan", "--to", target.endpoint, "-o", scene.plan)
    await scene.steps("copy")
    for node, properties in LARGE.nodes.items():
        await source.client.add_node("large", node, properties)
    assert "EPISTEMIC_GRAPH_MEMORY_BUDGET=" in (await scene.step("cutover")).out
    assert len((await read(target.client, "large")).nodes) == 2


@pytest.mark.parametrize("command", ["calibrate", "trim", "restore", "repair", "drain it"])
async def test_our_own_graphs_never_push_a_tenant_over(start, between, tmp_path, command):
    engine, other = await tight(start, tenants=4, used=0.83), await start()
    await write(other.client, "stray", sample())
    scene = between(engine, other)
    await scene.ok("snapshot", "save", "stray", "--shard", other.endpoint, "-o", tmp_path / "file")
    words = {
        "calibrate": ["calibrate", "--residents", "10", "--seconds", "0.02", "--yes"],
        "trim": ["snapshot", "trim", "small0", "--yes"],
        "restore": ["snapshot", "restore", tmp_path / "file", "--yes"],
        "repair": ["repair", "--also", other.endpoint, "--yes"],
        "drain it": ["rebalance", "plan", "--to", other.endpoint],
    }[command]
    refused = await scene.run(*words)
    assert not [entry for entry in await engine.client.list_graphs() if "fleetctl" in entry.name]
    await follow_the_advice(engine, refused)
    await scene.ok(*words)
    assert await is_intact(engine)


async def test_a_limit_for_each_tenant_is_named_too(start, between):
    source, target = await start(), await start(TENANT_BUDGET=50_000, BUDGET_INTERVAL=1)
    await put(source.client, "large", LARGE)
    done = await between(source, target).run("rebalance", "plan", "--to", target.endpoint)
    assert done.code == 1
    assert "EPISTEMIC_GRAPH_TENANT_BUDGET=140000" in done.err


def test_graphs_of_one_tenant_count_together_and_commons_alone_is_never_evicted():
    shard = Room(Budget(total=400, per_tenant=400), {"__commons__": 1000, "a:1": 60, "a:2": 40})
    assert not shard.tightest({"b": 0, "c": 0}).is_over
    assert shard.tightest({"b": 0, "c": 0, "d": 0}).tenant == "a"
    assert shard.tightest({"b": 0, "c": 0, "d": 0}).is_over
    assert shard.tightest({"a:3": 101}).is_over
    assert shard.tightest({"__commons__": 2000}) is None
    assert shard.tightest({"__commons__:x": 1}).is_over
