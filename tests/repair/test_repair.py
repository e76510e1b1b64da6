import pytest

from console.graph.merge import Winner
from console.store import archive, open_plans
from console.store.archive import Archive
from console.store.stage import Clients
from probes.engine.snapshot import Snapshot
from probes.errors import FleetError
from tests.helpers import peers
from tests.helpers.graphs import props, put, read, rows, sample, types, write
from tests.helpers.rig import Rig, name_on


@pytest.mark.parametrize("version", ["bundled", *peers.REAL])
async def test_the_list_changed_and_nothing_moved(engines, credentials, version):
    old, new = await engines(version), await engines(version)
    shards = [old.endpoint, new.endpoint]
    moved, shadowed, split, leftover = (name_on(new.endpoint, shards, skip=n) for n in range(4))
    for graph in (moved, shadowed, split, leftover):
        await put(old.client, graph, sample(nodes=4))
    await new.client.create_graph(shadowed, "Agent")
    await put(new.client, leftover, sample(nodes=4))
    await put(new.client, split, Snapshot({"memory-0": props(v="owner's"), "fresh": props()}), "Agent")
    rig = Rig(credentials, shards, placement_given=True)

    survey = await rig.repair(change=False)
    kinds = {moved: "misplaced", shadowed: "misplaced", split: "split", leftover: "leftover"}
    assert {case.graph: case.kind for case in survey.cases} == kinds
    assert await read(new.client, moved) is None

    assert list((await rig.repair()).outcome.set_aside) == [split]
    result = await rig.repair(prefer={split: Winner.OWNER})
    assert result.outcome.ok
    await new.crash()
    await old.crash()
    for graph in (moved, shadowed, leftover):
        assert (rows(await read(new.client, graph)), (await types(new.client))[graph]) == (
            rows(sample(nodes=4)),
            "Team",
        )
    expected = sample(nodes=4)
    expected.nodes |= {"memory-0": props(v="owner's"), "fresh": props()}
    assert rows(await read(new.client, split)) == rows(expected)
    case = next(case for case in result.cases if case.graph == split)
    assert case.conflicts == ("node 'memory-0' differs",)
    folder = Archive(rig.settings.state_dir).folder
    assert [archive.read(folder / name)[0].nodes for name in case.archives] == [4, 5]
    assert (await rig.repair()).cases == []


async def test_word_of_a_deletion_does_not_take_the_rows_that_a_finished_move_carried_away(pair):
    await pair.rig.steps()
    moved = await read(pair.new, "a")
    await pair.old.create_graph("a", "Team")
    await pair.old.add_node("a", "fresh", props())
    assert (await pair.rig.repair(also=(pair.target.endpoint,), clients=Clients.OLD, deleted=("a",))).outcome.ok
    assert (await read(pair.old, "a")).nodes == moved.nodes | {"fresh": props()}


async def test_the_ancestor_keeps_deletions_from_being_undone(pair):
    await pair.rig.steps("copy", "cutover")
    await pair.new.call("RemoveNode", "a", {"node_id": "memory-5"})
    await pair.new.add_node("a", "memory-2", props(v="newer"))
    await pair.old.add_node("a", "straggler", props())
    pair.rig.configure(endpoints=(pair.target.endpoint,))
    result = await pair.rig.repair(also=(pair.source.endpoint,))
    nodes = (await read(pair.new, "a")).nodes
    assert ("memory-5" in nodes, "straggler" in nodes, nodes["memory-2"]) == (False, True, props(v="newer"))
    assert (result.cases[0].ancestor, result.cases[0].conflicts, result.cases[0].stay_deleted) == (True, (), 1)
    assert result.outcome.notes[-1].endswith("is safe to stop.")
    assert not open_plans.unfinished(pair.rig.settings.state_dir, pair.rig.plan.new)


async def test_an_owner_that_lost_its_data_has_deleted_nothing(pair):
    await pair.rig.steps("copy", "cutover")
    await pair.fleet.wipe(pair.target.endpoint)
    pair.rig.configure(endpoints=(pair.target.endpoint,))
    await pair.rig.repair(also=(pair.source.endpoint,))
    assert rows(await read(pair.new, "a")) == rows(sample(0))


async def test_a_list_that_flips_back_after_a_finished_move_loses_nothing(pair):
    await pair.rig.steps()
    await write(pair.old, "a", Snapshot(dict(list(sample(0).nodes.items())[:8])))  # clients write their state again
    with pytest.raises(FleetError, match="out of date"):  # more likely, it is only our shell that is behind
        await pair.rig.repair(also=(pair.target.endpoint,))
    assert (await pair.rig.repair(also=(pair.target.endpoint,), clients=Clients.OLD)).outcome.ok
    assert rows(await read(pair.old, "a")) == rows(sample(0))


async def test_a_cutover_after_a_repair_does_not_delete_the_only_copy(pair):
    await pair.rig.steps("copy")
    await put(pair.old, "x" * 300, sample())  # set aside, so the plan stays open
    pair.rig.configure(endpoints=(pair.target.endpoint,))
    result = await pair.rig.repair(also=(pair.source.endpoint,), clients=Clients.NEW)
    assert list(result.outcome.set_aside) == ["x" * 300]
    await pair.rig.step("cutover")
    assert rows(await read(pair.new, "a")) == rows(sample(0))


async def test_copies_of_an_unfinished_rebalance_are_left_alone_unless_it_asks(pair):
    await write(pair.new, "a", Snapshot({"theirs": props()}))
    await pair.rig.step("copy")
    result = await pair.rig.repair(also=(pair.target.endpoint,))
    assert [case.graph for case in result.cases] == ["a"]
    await pair.rig.steps()
    assert (await read(pair.new, "a")).nodes == sample(0).nodes | {"theirs": props()}


async def test_writes_to_the_live_owner_survive(pair):
    async def race(request, run):
        if request["method"] == "AddNode":
            pair.target.store.graphs[request["graph"]].add_node("live", props())
        assert request["method"] != "FromMsgpack" or "fleetctl" in request["graph"]
        return run()

    pair.target.intercept = race
    pair.rig.configure(endpoints=(pair.target.endpoint,))
    assert (await pair.rig.repair(also=(pair.source.endpoint,))).outcome.ok
    assert (await read(pair.new, "a")).nodes == sample(0).nodes | {"live": props()}


async def test_repair_refuses_when_the_gateway_has_another_list(pair):
    pair.rig.configure(endpoints=(pair.target.endpoint,), gateway=pair.fleet.gateway.url)
    with pytest.raises(FleetError, match="differs from the gateway's"):
        await pair.rig.repair(also=(pair.source.endpoint,))
