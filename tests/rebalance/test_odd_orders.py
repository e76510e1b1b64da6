"""Steps, plans and repairs run again in orders that a tired operator would try."""

import copy
import itertools
import shutil
from dataclasses import replace

import pytest

from console.graph.merge import Winner
from console.graph.move import End
from console.store.stage import Clients
from probes.errors import FleetError
from probes.placement import PlacementMode
from tests.helpers.graphs import props, put, read, rows, sample, types, types_but_for_the_record
from tests.helpers.rig import codes, look


def manual(pair):
    pair.rig.configure(endpoints=(pair.source.endpoint, pair.target.endpoint), placement=PlacementMode.MANUAL)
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


@pytest.mark.parametrize("by", ["cleanup", "repair", "repair with no plan"])
async def test_what_a_merge_has_taken_in_is_not_disputed_when_its_conflict_is_settled(pair, by):
    await pair.rig.steps("copy", "cutover")
    pair.rig.configure(endpoints=(pair.target.endpoint,))
    if by == "repair with no plan":
        await pair.rig.steps("cleanup")
        shutil.rmtree(pair.rig.settings.state_dir / "rebalances")
        await put(pair.old, "a", sample(0))
        await pair.new.remove_node("a", "memory-1")
    else:
        await pair.new.add_node("a", "memory-1", props(v="target"))
    for node, value in {"memory-1": "source", "balance": 1, "temporary": 1}.items():
        await pair.old.add_node("a", node, props(v=value))

    async def merge(*, settle):
        if by == "cleanup":
            return await pair.rig.step("cleanup", merge=True, prefer={"a": End.SOURCE} if settle else {})
        prefer = {"a": Winner.STRAY} if settle else {}
        return (await pair.rig.repair(also=(pair.source.endpoint,), prefer=prefer)).outcome

    assert "1 conflict: node 'memory-1'" in (await merge(settle=False)).set_aside["a"]
    await pair.new.add_node("a", "balance", props(v=2))
    await pair.new.remove_node("a", "temporary")
    assert "1 conflict: node 'memory-1'" in (await merge(settle=False)).set_aside["a"]
    assert (await merge(settle=True)).ok
    content = await read(pair.new, "a")
    assert content.nodes == sample(0).nodes | {"memory-1": props(v="source"), "balance": props(v=2)}
    assert sorted(content.edges) == sorted(sample(0).edges)


async def test_a_plan_that_ended_without_a_shard_stays_ended_when_it_comes_back(pair, tmp_path):
    await pair.rig.steps("copy")
    await pair.old.add_node("b", "last", props())
    await pair.source.kill()
    for step in ("cutover", "cleanup"):
        assert (await pair.rig.step(step, lost=(pair.source.endpoint,))).ok
    await pair.new.delete_graph("a")
    await pair.source.start()
    pair.old.close()
    pair.rig.configure(state_dir=tmp_path / "another account")
    both = replace(pair.rig.settings, endpoints=(pair.source.endpoint, pair.target.endpoint))
    assert "rebalance_unfinished" not in codes(await look(both))
    assert (await pair.rig.step("cutover")).notes[-1] == "This plan is finished."
    pair.rig.configure(endpoints=(pair.target.endpoint,))
    assert list((await pair.rig.repair(also=(pair.source.endpoint,))).outcome.set_aside) == ["a"]
    assert (await pair.rig.repair(also=(pair.source.endpoint,), prefer={"a": Winner.OWNER})).outcome.ok
    assert (await read(pair.new, "a"), await pair.new.node("b", "last")) == (None, props())
    assert sorted(await types_but_for_the_record(pair.new)) == ["__commons__", "b", "c"]


@pytest.mark.parametrize("end", ["source", "target"])
async def test_a_deleted_graph_that_an_old_disk_brings_back_is_never_passed_over(pair, end):
    await pair.rig.steps("copy")
    shard = getattr(pair, end)
    image = shard.disk_image()
    await pair.old.delete_graph("a")
    await pair.rig.steps("cutover")
    await shard.swap_disk(image)
    if end == "target":
        assert any("A client deleted a, but" in note for note in (await pair.rig.steps("cleanup")).notes)
        return
    assert list((await pair.rig.step("cutover", clients=Clients.NEW)).set_aside) == ["a"]
    assert (await pair.rig.step("cleanup", deleted=("a",))).ok
    assert await read(pair.new, "a") is None


async def test_a_promoted_copy_that_is_lost_in_turn_is_pointed_out_in_the_archive(pair):
    await pair.rig.steps("copy")
    await pair.fleet.wipe(pair.source.endpoint)
    await pair.old.create_graph("a", "Agent")
    await pair.old.add_node("a", "since", props())
    assert (await pair.rig.step("copy", merge=True)).ok
    await pair.fleet.wipe(pair.target.endpoint)
    outcome = await pair.rig.step("cutover")
    assert sorted(outcome.set_aside) == ["b", "c"]
    assert any("Neither shard may have all of a" in note for note in outcome.notes)


async def test_advice_for_one_graph_settles_no_other(pair):
    for graph in ("t*", "t1"):
        await put(pair.old, graph, sample())
    await pair.rig.steps("copy", "cutover")
    for graph, client in itertools.product(("t*", "t1"), (pair.old, pair.new)):
        await client.add_node(graph, "memory-1", props(on=client.endpoint))
    assert "--prefer 't[*]=source'" in (await pair.rig.step("cleanup", merge=True)).set_aside["t*"]
    assert list((await pair.rig.step("cleanup", merge=True, prefer={"t[*]": End.SOURCE})).set_aside) == ["t1"]
