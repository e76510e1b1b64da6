"""On 2.23, a node that a client deleted by Cypher or in a batch looks just like one that the engine evicted."""

import random
import re

import pytest

from console.change.drivers import eviction
from tests.helpers.graphs import props, read

pytestmark = pytest.mark.slow

NODES = [f"n{number}" for number in range(12)]


async def fill(client, graph="a", nodes=NODES):
    await client.create_graph(graph, "Agent")
    for node in nodes:
        await client.add_node(graph, node, props(name=node))
    await client.add_edge(graph, nodes[0], nodes[-1], props(type="KNOWS"))


async def by_cypher(client, nodes):
    for node in nodes:
        await client.call("CypherQuery", "a", {"query": f"MATCH (n {{name: '{node}'}}) DETACH DELETE n"})


async def by_batch(client, nodes):
    await client.batch("a", [{"op": "remove_node", "id": node} for node in nodes])


@pytest.mark.parametrize("delete", [by_cypher, by_batch])
@pytest.mark.parametrize(
    ("deleted", "metrics"), [(NODES[:1], False), (NODES[4:5], True), (NODES[3:9], False), (NODES[:6], True)]
)
async def test_a_deletion_is_backed_up_and_moved(start, between, tmp_path, delete, deleted, metrics):
    source, target = await start(), await start()
    scene = between(source, target, metrics=metrics)
    await fill(source.client)
    await fill(source.client, "b")
    await scene.ok("rebalance", "plan", "--to", target.endpoint, "-o", scene.plan)
    await scene.steps("copy")
    await delete(source.client, deleted)
    saved = await scene.ok("snapshot", "save", "--all", "-o", tmp_path / "backups")
    assert "taken for a client's deletion" in saved.err
    assert "kill -9" not in saved.err
    await scene.steps("cutover", "cleanup")
    await target.crash()
    assert set((await read(target.client, "a")).nodes) == set(NODES) - set(deleted)


@pytest.mark.parametrize("metrics", [False, True])
async def test_an_eviction_is_refused_with_both_readings_and_the_cost_of_each(start, between, metrics):
    source, target = await start(), await start()
    scene = between(source, target, metrics=metrics)
    await fill(source.client)
    await source.client.call("EvictLRU", "a", {"max_nodes": 4})
    assert (await scene.run("rebalance", "plan", "--to", target.endpoint, "-o", scene.plan)).code == 1
    refused = await scene.step("copy")
    for words in ("nothing shows which", "would then be only in that file", "kill -9 loses the batches"):
        assert words in refused.out

    # The operator guesses wrongly, and the archive still has every row.
    assert (await scene.follow(refused, "--accept-deleted")).code == 0
    for step in ("cutover", "cleanup"):
        assert (await scene.step(step, "--accept-deleted", "a")).code == 0
    assert len((await read(target.client, "a")).nodes) == 4
    scene.switch()
    await scene.ok("snapshot", "restore", re.search(r"a-\w+\.snap", refused.out)[0], "--merge", "--yes")
    restored = await read(target.client, "a")
    assert (set(restored.nodes), len(restored.edges)) == (set(NODES), 1)


async def test_waiting_for_the_engines_checkpoint_ends_the_doubt(start, between, tmp_path):
    engine = await start()
    await fill(engine.client)
    await by_cypher(engine.client, NODES[:6])
    words = ("snapshot", "save", "--all", "-o", tmp_path / "backups")
    assert "after the engine's next checkpoint" in (await between(engine).run(*words)).err
    await engine.client.checkpoint()
    await between(engine).ok(*words)


async def test_no_real_eviction_in_bulk_passes_for_a_deletion(start):
    """Whatever has been added, removed and evicted before, which decides the slots that the engine empties first."""
    client = (await start()).client
    for seed in range(8):
        rng, graph, present = random.Random(seed), f"g{seed}", []
        await client.create_graph(graph, "Agent")
        for number in range(40):
            present.append(f"n{number}")
            await client.batch(graph, [{"op": "add_node", "id": present[-1], "properties": {}}])
            if rng.random() < 0.3:
                await client.batch(graph, [{"op": "remove_node", "id": present.pop(rng.randrange(len(present)))}])
        await client.checkpoint()
        await client.call("EvictLRU", graph, {"max_nodes": len(present) - rng.randrange(4, 9)})
        content = await read(client, graph)
        evicted = set(present) - set(content.nodes)
        assert evicted
        assert not eviction.look_deleted(content, evicted, calls=None, most_nodes=0)
