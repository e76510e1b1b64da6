"""The only copy of a graph, or the newer value of a row, is never dropped without a question."""

import math
import time

import pytest

from console.graph import decay
from probes.engine.client import EngineClient
from probes.engine.snapshot import Snapshot
from tests.helpers import peers
from tests.helpers.graphs import props, read, rows, sample, when, write
from tests.helpers.rig import Rig, codes, look, name_on
from tests.helpers.scene import GRAPHS, expected


@pytest.mark.parametrize("scene", ["0.31.0"], indirect=True)
@pytest.mark.parametrize("written_again", [False, True])
async def test_a_graph_that_vanishes_across_a_restart_is_set_aside(scene, written_again):
    await scene.steps("copy")
    await write(scene.old, "_nan", sample(nodes=1))  # which sorts after the witnesses, and before the others
    await scene.old.add_embedding("_nan", "memory-0", [math.nan] * 8)
    await scene.old.checkpoint()
    await scene.source.crash()
    assert await scene.held(scene.source) == {}
    if written_again:
        for graph in GRAPHS:
            if await read(scene.old, graph) is None:
                await scene.old.create_graph(graph, "Team")
            await scene.old.add_node(graph, "new", props())

    done = await scene.step("cutover", "--json")
    assert all("may have failed to load it" in done.json["steps"][0]["set_aside"][graph] for graph in GRAPHS)
    assert await scene.held(scene.target) == expected()
    assert (await scene.step("cutover", "--merge", "--prefer", "target")).code == 0
    assert all(
        set(content[0]) >= set(expected()[graph][0]) for graph, content in (await scene.held(scene.target)).items()
    )


@pytest.mark.parametrize("scene", ["0.31.0"], indirect=True)
async def test_a_plain_restart_and_a_clients_removals_need_no_flag(scene):
    await scene.steps("copy")
    await scene.source.crash()
    await scene.old.remove_node("a", "memory-1")
    await scene.old.add_node("b", "memory-1", props())
    wanted = await scene.held(scene.source)
    await scene.steps("cutover", "cleanup")
    assert await scene.held(scene.target) == wanted


@pytest.mark.parametrize(("winner", "balance"), [("stray", 40), ("owner", 100)])
@pytest.mark.parametrize(
    "version", [pytest.param(each, marks=pytest.mark.slow) for each in peers.CLASSIC] + ["bundled"]
)
async def test_with_no_ancestor_a_differing_value_waits_for_a_choice(engines, between, version, winner, balance):
    owner, stray = await engines(version), await engines(version)
    await write(owner.client, "g", Snapshot({"account": props(balance=100)}))
    await write(stray.client, "g", Snapshot({"account": props(balance=40), "more": props()}))
    scene = between(owner, stray)
    for _ in range(2):
        asked = await scene.repair()
        assert asked.code == 1
        assert await stray.client.node("g", "account") == props(balance=40)
        assert (await read(owner.client, "g")).nodes == {"account": props(balance=100), "more": props()}
    assert (await scene.follow(asked, f"g={winner}")).code == 0
    assert (await owner.client.node("g", "account"), await read(stray.client, "g")) == (props(balance=balance), None)


@pytest.mark.slow
async def test_signed_engines_that_call_themselves_0_1_0_are_not_taken_to_hash(engines, credentials, monkeypatch):
    first, second = await engines("2.27.7"), await engines("2.27.7")
    rig = Rig(credentials, [first.endpoint, second.endpoint])
    graph = name_on(second.endpoint, rig.settings.endpoints)
    await write(first.client, graph, sample(nodes=2))
    call = EngineClient.call

    async def renumbered(self, method, *args, **options):
        result = await call(self, method, *args, **options)
        return result | {"version": "0.1.0"} if method == "Health" else result

    monkeypatch.setattr(EngineClient, "call", renumbered)
    assert (await rig.repair()).cases == []
    assert rows(await read(first.client, graph)) == rows(sample(nodes=2))
    state = await look(rig.settings)
    assert (state.shards[0].version, state.placement_unknown) == ("0.1.0", True)
    assert "misplaced" not in " ".join(codes(state))
    assert rig.settings.affinity_for([state.shards[0].effective_version]) is not None


@pytest.mark.slow
@pytest.mark.parametrize("version", peers.CLASSIC)
async def test_a_decay_sweep_is_named_and_the_way_on_works(start, between, version):
    source, target = await start(version), await start(version)
    nodes = {"dated": props(created_at=int(time.time()) - 9), "ancient": props(created_at=1), "plain": props()}
    content = Snapshot(nodes, [("ancient", "plain", props())])
    await write(source.client, "g", content)
    scene = between(source, target)
    await scene.ok("rebalance", "plan", "--to", target.endpoint, "-o", scene.plan)
    await scene.steps("copy")

    async def restart(env):
        await target.client.checkpoint()
        target.env = env
        await target.crash()

    async def has_faded():
        return b"confidence" in await target.client.node("g", "dated")

    await restart({"GRAPH_SERVICE_DECAY_INTERVAL": "1", "GRAPH_SERVICE_DECAY_FLOOR": "0.1"})
    await when(has_faded)
    refused = await scene.step("cutover")
    assert "decay sweep" in refused.out
    assert "client on the new list" not in refused.out
    await restart({})
    assert "ancient" not in (await read(target.client, "g")).nodes
    assert (await scene.follow(refused, "--prefer")).code == 0
    await scene.steps("cleanup")
    assert rows(await read(target.client, "g")) == rows(content)


DATED = Snapshot({"a": props(created_at=1, confidence=0.5), "b": props()}, [("a", "b", props())])


@pytest.mark.parametrize(
    ("nodes", "is_decay"),
    [
        ({"a": props(created_at=1, confidence=0.4, last_access=2), "b": props()}, True),
        ({"b": props()}, True),
        ({"a": props(created_at=1, confidence=1.0, last_access=2), "b": props()}, False),  # a client touched it
        ({"a": props(created_at=1, confidence=0.4, more=1), "b": props()}, False),
        ({"a": props(created_at=1, confidence=0.4), "b": props(), "c": props()}, False),
        ({"a": DATED.nodes["a"]}, False),
        (DATED.nodes, False),
    ],
)
def test_what_passes_for_decay(nodes, is_decay):
    edges = DATED.edges if {"a", "b"} <= nodes.keys() else []
    assert decay.explains(DATED, Snapshot(nodes, edges)) is is_decay
