"""Steps, plans and repairs run again in orders that a tired operator would try."""

import copy

import pytest

from console.fleet.moves import Clients
from probes.errors import FleetError
from tests.support.graphs import props, put, read, rows, sample, types


def manual(pair):
    pair.rig.configure(endpoints=(pair.source.endpoint, pair.target.endpoint), placement="manual")
    return pair.rig


async def test_a_stray_write_after_cleanup_never_replaces_the_only_copy(pair):
    await pair.rig.steps()
    await pair.old.create_graph("a", "Agent")
    await pair.old.add_node("a", "stray", props())
    for step in ("cleanup", "cutover", "cleanup"):
        assert list((await pair.rig.step(step)).set_aside) == ["a"]
    assert rows(await read(pair.new, "a")) == rows(sample(0))


async def test_a_repair_cut_short_is_not_taken_for_deletions(pair):
    await pair.rig.steps("copy", "cutover")
    await pair.fleet.wipe(pair.target.endpoint)
    added = []

    async def die_late(request, run):
        if (request["method"], request["graph"]) == ("AddNode", "a") and added.append(1) is None and len(added) > 9:
            raise ConnectionError
        return run()

    pair.target.intercept = die_late
    pair.rig.configure(endpoints=(pair.target.endpoint,))
    assert "a" in (await pair.rig.repair(also=(pair.source.endpoint,))).outcome.set_aside
    pair.target.intercept = None
    assert 6 < len((await read(pair.new, "a")).nodes) < 12
    assert "a" in (await pair.rig.step("cleanup")).set_aside
    assert (await pair.rig.repair(also=(pair.source.endpoint,))).outcome.ok
    assert rows(await read(pair.new, "a")) == rows(sample(0))


async def test_a_plan_that_another_has_overtaken_is_refused(pair):
    first = manual(pair)
    await first.make_plan(moves={"a": pair.target.endpoint})
    await first.steps("copy")
    second = copy.copy(first)
    await second.make_plan(moves={"a": pair.target.endpoint})
    await second.steps()
    for step in ("cutover", "abort"):
        with pytest.raises(FleetError, match="a later rebalance has moved 'a'"):
            await first.step(step)
    assert rows(await read(pair.new, "a")) == rows(sample(0))


async def test_a_finished_plan_cannot_clean_up_after_its_reverse(pair):
    await pair.rig.steps()
    reverse = copy.copy(pair.rig)
    reverse.configure(endpoints=(pair.target.endpoint,))
    await reverse.make_plan(to=(pair.source.endpoint,))
    await reverse.steps("copy", "cutover")
    with pytest.raises(FleetError, match="a later rebalance"):
        await pair.rig.step("cleanup")
    await reverse.steps("cleanup")
    assert rows(await read(pair.old, "a")) == rows(sample(0))


async def test_a_source_that_went_back_in_time_does_not_take_the_target_with_it(pair):
    await pair.old.add_embedding("a", "memory-1", [1.0] * 8)
    await pair.rig.steps("copy", "cutover")
    await pair.fleet.crash(pair.source.endpoint)
    await pair.rig.steps("cutover")  # the first cutover put the source on disk
    del pair.source.store.graphs["a"].content.embeddings["memory-1"]  # as a 2.23 source, which we do not checkpoint
    assert "lacks rows" in (await pair.rig.step("cutover")).set_aside["a"]
    assert "memory-1" in (await read(pair.new, "a")).embeddings


async def test_a_second_cutover_carries_deletions_once_told_that_clients_never_switched(pair):
    await pair.rig.steps("copy", "cutover")
    await pair.old.delete_graph("a")
    await pair.old.call("ClearGraph", "b")
    await pair.old.call("RemoveNode", "c", {"node_id": "memory-1"})
    assert sorted((await pair.rig.step("cutover")).set_aside) == ["a", "b"]
    assert (await pair.rig.step("cutover", clients=Clients.OLD)).ok
    assert await read(pair.new, "a") is None
    assert [len((await read(pair.new, graph)).nodes) for graph in "bc"] == [0, 11]


async def test_a_graph_that_clients_deleted_after_the_switch_can_stay_deleted(pair):
    await pair.rig.steps("copy", "cutover")
    await pair.new.delete_graph("a")
    for step in ("cleanup", "cutover"):
        assert "--accept-deleted" in (await pair.rig.step(step)).set_aside["a"]
    assert (await pair.rig.step("cleanup", deleted=("a",))).ok
    assert (await read(pair.old, "a"), await read(pair.new, "a")) == (None, None)


async def test_repair_does_not_prefer_our_outdated_copy(pair):
    await pair.rig.steps("copy")
    await pair.old.add_node("a", "memory-0", props(v="newer"))
    pair.rig.configure(endpoints=(pair.target.endpoint,))
    assert (await pair.rig.repair(also=(pair.source.endpoint,))).cases == []  # only our shell says that they switched
    assert (await pair.rig.repair(also=(pair.source.endpoint,), clients=Clients.NEW)).outcome.ok
    assert await pair.new.node("a", "memory-0") == props(v="newer")


async def test_a_manual_removal_leaves_nothing_behind(pair):
    await pair.new.create_graph("a", "Agent")
    rig = manual(pair)
    made = await rig.make_plan(remove=(pair.source.endpoint,))
    assert sorted(move.graph for move in made.moves) == ["a", "b", "c"]
    await put(pair.old, "born", sample())
    assert "no move for it" in (await rig.step("cutover")).set_aside["born"]


async def test_under_manual_placement_repair_mends_what_a_plan_set_aside(pair):
    rig = manual(pair)
    await rig.make_plan(moves={"a": pair.target.endpoint})
    await rig.steps("copy", "cutover")
    await pair.old.add_node("a", "old-list", props())
    await pair.new.add_node("a", "new-list", props())
    assert not (await rig.step("cleanup")).ok
    assert [case.repaired for case in (await rig.repair()).cases] == [True]
    await rig.steps("cleanup")
    assert {"old-list", "new-list"} <= (await read(pair.new, "a")).nodes.keys()


async def test_repair_leaves_a_named_move_alone(pair):
    pair.rig.configure(endpoints=(pair.source.endpoint, pair.target.endpoint))
    await pair.rig.repair()
    graph, holder = next(
        (g, c) for c in (pair.old, pair.new) for g in [*pair.fleet.shards[c.endpoint].store.graphs] if g in "abc"
    )
    other = pair.new if holder is pair.old else pair.old
    await pair.rig.make_plan(moves={graph: other.endpoint})
    await pair.rig.steps("copy")
    assert (await pair.rig.repair()).cases == []
    assert graph in await types(other)
