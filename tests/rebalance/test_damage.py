"""Real engines that are wrong, and not just down. The operator does only what the messages say."""

import asyncio
import re

import pytest

from probes.engine.snapshot import vector_bytes, vector_floats
from tests.helpers import peers
from tests.helpers.graphs import is_witness, props, read, sample, types, types_but_for_the_record, write
from tests.helpers.rig import name_on
from tests.helpers.scene import GRAPHS, commands_in, expected, original

pytestmark = pytest.mark.slow

every = pytest.mark.parametrize("scene", peers.REAL, indirect=True)
classic = pytest.mark.parametrize("scene", peers.CLASSIC, indirect=True)
only_2_23 = pytest.mark.parametrize("scene", ["2.23.0"], indirect=True)
only_0_31 = pytest.mark.parametrize("scene", ["0.31.0"], indirect=True)


def changed(graph, *, add=None, remove=None, vectors=None):
    content = original(graph)
    content.nodes |= add or {}
    content.embeddings |= {node: vector_bytes(vector) for node, vector in (vectors or {}).items()}
    if remove:
        del content.nodes[remove]
        content.edges = [edge for edge in content.edges if remove not in edge[:2]]
    return content


@every
@pytest.mark.parametrize("step", ["cutover", "abort"])
async def test_a_source_on_an_empty_disk_takes_no_copy_with_it(scene, step):
    await scene.steps("copy")
    await scene.swap_disk(scene.source)
    done = await scene.step(step)
    assert "empty or older disk" in done.out
    assert await scene.held(scene.target) == expected()
    assert (await scene.follow(done, "--merge")).code == 0
    if step == "cutover":
        await scene.steps("cleanup")
    assert await scene.finally_held(scene.target if step == "cutover" else scene.source) == expected()


@every
async def test_graphs_that_clients_made_again_are_merged_with_the_copies(scene):
    await scene.steps("copy")
    await scene.swap_disk(scene.source)
    for graph in GRAPHS:
        await scene.old.create_graph(graph, "Agent")
        await scene.old.add_node(graph, "since", props())
    for step in ("copy", "cutover"):
        done = await scene.step(step)
        assert (done.code, await scene.held(scene.target)) == (1, expected())
    assert (await scene.follow(done, "--merge")).code == 0
    await scene.old.add_node("a", "later", props())  # clients have not switched yet
    await scene.steps("cutover", "cleanup")
    a, b = changed("a", add={"since": props(), "later": props()}), changed("b", add={"since": props()})
    assert await scene.finally_held(scene.target) == expected(a=a, b=b)


@classic
async def test_embeddings_outlive_a_crash_of_the_source(scene):
    nodes = {f"n{index}": props() for index in range(18)}
    for node, value in nodes.items():
        await scene.old.add_node("a", node, value)
        await scene.old.add_embedding("a", node, [1.0] * 8)
    await scene.steps("copy")
    await scene.source.crash()
    await scene.old.add_node("a", "since", props())
    await scene.steps("cutover", "cleanup")
    a = changed("a", add=nodes | {"since": props()}, vectors=dict.fromkeys(nodes, [1.0] * 8))
    assert await scene.finally_held(scene.target) == expected(a=a)


@only_2_23
async def test_batches_and_fields_that_a_crash_took_are_not_taken_from_the_copy(scene):
    await scene.steps("copy")  # the first one checkpoints the source, in case it has a cap on loaded graphs
    await scene.old.batch("a", [{"op": "add_node", "id": "batched", "properties": {}}])
    await scene.steps("copy")
    fields = {"node_id": "memory-1", "conditions_msgpack": props(), "updates_msgpack": props(seen=1)}
    await scene.old.call("CompareAndSetNodeFields", "b", fields)
    await scene.source.crash()
    assert (await scene.old.node("a", "batched"), await scene.old.node("b", "memory-1")) == (None, props(seen=1))
    done = await scene.follow(await scene.step("cutover"), "--merge")
    assert (await scene.follow(done, "b=target")).code == 0
    await scene.steps("cleanup")
    assert await scene.finally_held(scene.target) == expected(a=changed("a", add={"batched": props()}))


@every
async def test_a_source_on_an_older_disk_replaces_nothing_newer(scene):
    image = scene.source.disk_image()
    newer = {"memory-1": props(v="newer"), "added": props()}
    for node, value in newer.items():
        await scene.old.add_node("a", node, value)
    await scene.steps("copy")
    await scene.swap_disk(scene.source, image)
    done = await scene.follow(await scene.step("cutover"), "--merge")
    assert "node 'memory-1' differs" in done.out
    assert (await scene.follow(done, "a=target")).code == 0
    await scene.steps("cleanup")
    assert await scene.finally_held(scene.target) == expected(a=changed("a", add=newer))


@every
async def test_a_target_that_went_back_to_the_first_copy_is_brought_forward(scene):
    await scene.steps("copy")
    image = scene.target.disk_image()
    await scene.old.add_node("a", "memory-1", props(v="newer"))
    await scene.old.remove_node("a", "memory-5")
    await scene.steps("cutover")
    await scene.swap_disk(scene.target, image)
    done = await scene.step("cleanup")
    assert "gone back to an older disk" in done.out
    assert (await scene.follow(done, "--merge")).code == 0
    a = changed("a", add={"memory-1": props(v="newer")}, remove="memory-5")
    assert await scene.finally_held(scene.target) == expected(a=a)


@every
async def test_nothing_on_a_target_that_lost_its_disk_is_trusted(scene):
    await scene.steps("copy", "cutover")
    await scene.swap_disk(scene.target)
    await scene.new.create_graph("a", "Team")
    for node, value in list(original("a").nodes.items())[:4]:
        await scene.new.add_node("a", node, value)
    for _ in range(2):  # the damage is remembered after the witness has been renewed
        done = await scene.step("cleanup")
        assert (done.code, await scene.held(scene.source)) == (1, expected())
    assert (await scene.follow(done, "--merge")).code == 0
    assert await scene.finally_held(scene.target) == expected()


@every
async def test_repair_carries_updates_and_removals_from_both_sides(scene):
    await scene.steps("copy", "cutover")
    scene.switch()
    await scene.old.add_node("a", "memory-1", props(v="straggler's"))
    await scene.old.remove_node("a", "memory-5")
    await scene.new.add_node("a", "memory-2", props(v="owner's"))
    await scene.new.remove_node("b", "memory-3")
    await scene.old.add_embedding("b", "memory-0", [3.0] * 8)
    assert (await scene.repair()).code == 0
    a = changed("a", add={"memory-1": props(v="straggler's"), "memory-2": props(v="owner's")}, remove="memory-5")
    b = changed("b", remove="memory-3", vectors={"memory-0": [3.0] * 8})
    assert await scene.finally_held(scene.target) == expected(a=a, b=b)


@every
@pytest.mark.parametrize("winner", ["owner", "stray"])
async def test_a_conflict_keeps_both_copies_until_the_operator_chooses(scene, winner):
    await scene.steps("copy", "cutover")
    scene.switch()
    await scene.old.add_node("a", "memory-1", props(v="stray"))
    await scene.new.add_node("a", "memory-1", props(v="owner"))
    done = await scene.repair()
    assert [await client.node("a", "memory-1") for client in (scene.old, scene.new)] == [
        props(v="stray"),
        props(v="owner"),
    ]
    assert (await scene.follow(done, f"a={winner}")).code == 0
    assert await scene.finally_held(scene.target) == expected(a=changed("a", add={"memory-1": props(v=winner)}))


@every
async def test_vectors_that_a_client_writes_during_a_repair_stay(scene):
    nodes = [f"n{index}" for index in range(50)]
    await scene.old.create_graph("g", "Agent")
    await scene.old.batch("g", [{"op": "add_node", "id": node, "properties": {}} for node in nodes])
    await asyncio.gather(*(scene.old.add_embedding("g", node, [1.0] * 8) for node in nodes))
    await scene.new.create_graph("g", "Agent")
    scene.switch()

    async def embed_as_they_appear():
        waiting = set(nodes)
        while waiting:
            for node in waiting & set(await scene.new.call("NodeIds", "g")):
                await scene.new.add_embedding("g", node, [2.0] * 8)
                waiting.remove(node)
            await asyncio.sleep(0.001)

    async with asyncio.timeout(120):
        done, _ = await asyncio.gather(scene.repair(), embed_as_they_appear())
    assert done.code == 0, done.out
    assert (await read(scene.new, "g")).embeddings == dict.fromkeys(nodes, vector_bytes([2.0] * 8))


@every
async def test_abort_is_refused_after_a_switch_and_has_a_way_back(scene):
    await scene.steps("copy", "cutover")
    scene.switch()
    assert "is the new one" in (await scene.step("abort")).err
    await scene.new.add_node("a", "memory-1", props(v="since"))
    await scene.new.remove_node("a", "memory-5")
    await scene.new.create_graph("born", "Agent")
    await scene.new.add_node("born", "n", props())
    scene.shell = [scene.source.endpoint]
    done = await scene.step("abort")
    assert "clients have changed a, born" in done.err
    assert (await scene.held(scene.target)).keys() == {"a", "b"}
    assert (await scene.follow(done, "--clients old --merge")).code == 0
    a = changed("a", add={"memory-1": props(v="since")}, remove="memory-5")
    assert await scene.finally_held(scene.source) == expected(a=a)
    assert await scene.old.node("born", "n") == props()


@every
async def test_another_account_sees_the_plan_leaves_it_alone_and_can_finish_it(scene):
    await scene.steps("copy")
    await scene.old.remove_node("a", "memory-5")
    status = await scene.ok("status", "--json", "--sample", 0, account="b")
    (finding,) = status.json["findings"]
    assert (finding["code"], " by " in finding["summary"]) == ("rebalance_unfinished", True)
    for shell in ([scene.source.endpoint], [scene.target.endpoint]):
        scene.shell = shell
        assert "left alone" in (await scene.repair(account="b")).out
    assert await scene.old.node("a", "memory-5") is None
    scene.plan.unlink()
    standing = await scene.ok(*finding["command"].split()[1:], "--json", account="b")
    assert (standing.json["phase"], standing.json["graphs"]) == ("copied", {"verified": 3})
    scene.plan = standing.json["id"]
    await scene.steps("cutover", "cleanup", account="b")
    assert not [
        graph
        for client in (scene.old, scene.new)
        for graph in await types_but_for_the_record(client)
        if "fleetctl" in graph
    ]
    assert await scene.finally_held(scene.target) == expected(a=changed("a", remove="memory-5"))
    assert "Another account has ended it" in (await scene.step("abort")).err


@every
async def test_an_account_with_no_journal_still_sees_damage(scene):
    await scene.steps("copy")
    await scene.swap_disk(scene.source)
    done = await scene.step("abort", account="b")
    assert await scene.held(scene.target) == expected()
    assert (await scene.follow(done, "--merge", account="b")).code == 0
    assert await scene.finally_held(scene.source) == expected()


@every
async def test_a_source_that_dies_for_good_leaves_its_copies_and_a_list_of_what_is_gone(scene):
    await scene.steps("copy")
    await scene.old.create_graph("late", "Agent")
    await scene.ok("rebalance", "abort", scene.plan, "--yes")
    await scene.old.add_node("late", "n", props())
    await scene.steps("copy")
    await scene.new.delete_graph("late")
    assert "answers, so it is not lost" in (await scene.step("cutover", "--lost", scene.source.endpoint)).err
    await scene.source.kill()
    for words in (["rebalance", "plan", "--to", scene.target.endpoint], ["repair", "--yes"]):
        assert (await scene.follow(await scene.run(*words), "--lost")).code == 0
    done = await scene.follow(await scene.follow(await scene.step("abort"), "--lost"), "abort")
    assert "so the copy on" in done.out
    done = await scene.follow(done, "cutover")
    assert (done.code, "late: gone" in done.out, "a, b: its copy is kept" in done.out) == (0, True, True)
    await scene.steps("cleanup")
    await scene.target.crash()
    assert await scene.held(scene.target) == expected()


@every
async def test_a_target_that_dies_for_good_leaves_the_sources(scene):
    await scene.steps("copy", "cutover")
    await scene.target.kill()
    done = await scene.follow(await scene.step("cleanup"), "--lost")
    done = await scene.follow(done, "abort")
    assert (done.code, "after the cutover is gone" in done.out) == (0, True)
    assert await scene.held(scene.source) == expected()


@every
async def test_honest_changes_travel_with_no_flag(scene):
    await scene.old.create_graph("doomed", "Agent")
    await scene.old.add_node("doomed", "n", props())
    await scene.steps("copy")
    await scene.old.delete_graph("doomed")
    await scene.old.remove_node("a", "memory-5")  # on 2.23, the copy then looks evicted until a checkpoint
    await scene.old.add_node("b", "memory-1", props(v=1))
    await scene.steps("cutover")
    await scene.new.remove_node("b", "memory-5")
    await scene.target.crash()
    await scene.steps("cleanup")
    b = changed("b", add={"memory-1": props(v=1)}, remove="memory-5")
    assert await scene.finally_held(scene.target) == expected(a=changed("a", remove="memory-5"), b=b)
    assert await read(scene.new, "doomed") is None


@only_2_23
async def test_nodes_that_are_hidden_with_no_trace_in_the_ledger_are_not_taken_for_removed(scene):
    await scene.steps("copy")
    await scene.old.call("EvictLRU", "a", {"max_nodes": 2})
    await scene.old.call("ClearLedger", "a")
    assert "kill -9" in (await scene.step("cutover")).out
    assert await scene.held(scene.target) == expected()


@only_0_31
async def test_backups_are_pruned_by_fleet(scene):
    for engine, versions in ((scene.target, 1), (scene.source, 2)):
        scene.shell = [engine.endpoint]
        for version in range(versions):
            await engine.client.add_node("__commons__", "n", props(v=version))
            await scene.ok("snapshot", "save", "__commons__")
    for keep, left in ((1, [scene.source, scene.target]), (0, [scene.target])):
        await scene.ok("snapshot", "prune", "--older-than", 0, "--keep", keep, "--yes")
        listed = (await scene.ok("snapshot", "list", "--json")).json["snapshots"]
        assert [row["shard"] for row in listed] == [engine.endpoint for engine in left]


@every
async def test_saving_an_empty_shell_names_the_shard_with_the_data(scene):
    scene.shell = [scene.source.endpoint, scene.target.endpoint]
    graph = name_on(scene.target.endpoint, scene.shell)
    await write(scene.old, graph, original("a"))
    await scene.new.create_graph(graph, "Agent")
    done = await scene.run("snapshot", "save", graph)
    assert (done.code, f"{scene.source.endpoint} holds content" in done.err) == (1, True)
    saved = await scene.ok(*commands_in(done)[0], "--json")
    assert saved.json["nodes"] == 6


@only_0_31
async def test_a_plan_with_no_witness_still_carries_the_deletion_of_a_graph(scene):
    """As the first release left one. The order of an unchanged graph's rows then shows that nothing restarted."""
    await write(scene.old, "large", sample(nodes=12))
    await scene.steps("copy")
    for client in (scene.old, scene.new):
        for graph in filter(is_witness, await types(client, everything=True)):
            await client.delete_graph(graph)
    [journal] = scene.folder.glob("a/fleetctl/rebalances/*/journal.jsonl")
    journal.write_text(re.sub(r'"(turn|serial)": ?\d+', r'"\1": 0', journal.read_text()))
    await scene.old.delete_graph("a")
    await scene.steps("cutover")
    assert await read(scene.new, "a") is None


@classic
async def test_a_disputed_embedding_is_not_dropped_when_a_client_then_removes_its_node(scene):
    await scene.steps("copy", "cutover")
    scene.switch()
    node, vector = min(original("a").embeddings.items())
    on_the_source, on_the_target = ([value] * len(vector_floats(vector)) for value in (1.0, 2.0))
    await scene.old.add_embedding("a", node, on_the_source)
    await scene.new.add_embedding("a", node, on_the_target)
    assert f"embedding of '{node}' differs" in " ".join((await scene.step("cleanup", "--merge")).out.split())
    await scene.new.remove_node("a", node)
    done = await scene.step("cleanup", "--merge")
    assert "a" in await scene.held(scene.source)
    assert (await scene.follow(done, "a=source")).code == 0
    assert await scene.finally_held(scene.target) == expected(a=changed("a", vectors={node: on_the_source}))
