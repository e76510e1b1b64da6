"""Moving through a relay: each hazard, and each way back."""

import asyncio
import os
import shutil
import time
from collections import Counter
from contextlib import suppress
from dataclasses import replace

import msgpack
import pytest

from console.change import delete, overwrite
from console.change.drivers import offload
from console.rebalance import status
from console.rebalance.live import handover
from console.rebalance.live.migration import Migration
from console.rebalance.live.replicator import Replicator
from console.rebalance.observe import Observer
from console.rebalance.relay.control import ControlClient
from console.settings.access import Access
from console.store.routes import Routes
from engine_stub import net
from probes import errors, tasks
from probes.engine import beside
from probes.errors import FleetError
from probes.placement import Placement, PlacementMode
from tests.helpers import peers
from tests.helpers.graphs import props, put, read, rows, sample, types, write
from tests.helpers.relayed import Relayed, just_before_each_hold, once
from tests.helpers.rig import codes, look

VECTOR = [0.5] * 8
CLASSIC = (*peers.CLASSIC, *(peers.BETWEEN if os.environ.get("FLEETCTL_TEST_ALL_ENGINES") else peers.BETWEEN[:1]))


def standing(rig):
    return status.status(rig.settings.state_dir, rig.plan, rig.path)


async def moves_whole(rig, action):
    """With `action` as the last thing that a client does before the hold."""
    expected = []

    async def act():
        await action()
        expected.append(rows(await read(rig.before, rig.g)))

    await rig.start()
    with just_before_each_hold(once(act)):
        await rig.steps("live")
    assert [rows(await read(rig.after, rig.g))] == expected
    await rig.steps("cleanup")
    assert await read(rig.before, rig.g) is None
    return expected[0]


@pytest.mark.parametrize("version", CLASSIC)
async def test_the_last_writes_arrive_and_survive_a_crash(real, version):
    rig = await real(version)
    client, graph, (one, two, three) = rig.client, rig.g, sorted(sample().embeddings)[:3]

    async def last_writes():
        await client.remove_node(graph, one)
        await client.remove_node(graph, two)
        await client.add_node(graph, two, props(again=True))
        await client.add_edge(graph, two, three, props(type="x"))
        await client.add_edge(graph, two, three, props(type="x"))
        await client.add_embedding(graph, three, VECTOR)
        await client.batch(graph, [{"op": "add_node", "id": "batched", "properties": {"b": 1, "a": 2}}])

    nodes, edges, vectors = await moves_whole(rig, last_writes)
    await rig.target.crash()
    found = rows(await read(rig.target.client, graph))
    assert (found[0], found[2][three]) == (nodes, vectors[three])
    assert not Counter(edges) - Counter(found[1])  # a crash of 2.23 brings back the edges into a removed node


async def test_a_removal_that_the_target_has_run_before(real):
    rig = await real("2.23.0")
    node = min(sample().embeddings)
    await rig.after.hello()
    await rig.after.create_graph(rig.g, "Team")
    await rig.after.remove_node(rig.g, node)
    _, _, vectors = await moves_whole(rig, lambda: rig.client.remove_node(rig.g, node))
    assert node not in vectors


async def test_a_removal_that_the_engine_skips_is_made_another_way_and_keeps_no_graph_from_moving(real):
    rig = await real("2.23.0")
    await rig.start()
    await rig.client.hello()
    for _ in range(3):
        await rig.client.add_node(rig.g, "x", props())
        await rig.client.add_edge(rig.g, "x", "x", props())
        await rig.client.remove_edges(rig.g, "x", "x")
        assert ("x", "x", props()) not in (await read(rig.client, rig.g)).edges
        await rig.client.remove_node(rig.g, "x")
        await rig.client.add_node("__commons__", "x", props())
        await rig.client.clear("__commons__")
        assert (await rig.client.node(rig.g, "x"), await rig.client.count_nodes("__commons__")) == (None, 0)
        assert await rig.client.node("__commons__", "x") is None
    await rig.steps("live")


async def test_a_last_write_with_no_embedding_is_on_disk_at_the_reroute_on_2_23(real, monkeypatch):
    rig, reroute = await real("2.23.0"), ControlClient.reroute

    async def and_then_crash(control, to, digests, feeds):
        held = await reroute(control, to, digests, feeds)
        if rig.g in digests:
            await rig.target.crash()
        return held

    monkeypatch.setattr(ControlClient, "reroute", and_then_crash)
    await rig.start()
    with just_before_each_hold(lambda: rig.client.add_node(rig.g, "x", props(at=time.time()))), suppress(FleetError):
        await rig.step("live")
    assert await rig.target.client.node(rig.g, "x") == await rig.before.node(rig.g, "x") is not None


async def test_an_embedding_is_on_the_targets_disk_at_the_reroute(relayed, monkeypatch):
    reroute = ControlClient.reroute

    async def and_then_crash(control, *details):
        held = await reroute(control, *details)
        if relayed.g in details[1]:
            await relayed.fleet.crash(relayed.target.endpoint)
        return held

    monkeypatch.setattr(ControlClient, "reroute", and_then_crash)
    with just_before_each_hold(lambda: relayed.client.add_embedding(relayed.g, "x", VECTOR)), suppress(FleetError):
        await relayed.step("live")
    assert "x" in (await read(relayed.connect(relayed.target.endpoint), relayed.g)).embeddings


async def test_a_large_busy_graph_is_held_without_an_export(relayed, monkeypatch):
    await relayed.before.hello()
    await put(relayed.before, large := relayed.graph("large"), sample(nodes=5000))
    monkeypatch.setattr(Replicator, "_catch_up_by_export", None)
    with just_before_each_hold(lambda: relayed.client.add_node(large, "x", props(at=time.time()))):
        await relayed.steps("live")
    assert "x" in (await read(relayed.after, large)).nodes


@pytest.mark.parametrize("method", ["ClearGraph", "DeleteGraph", "Unheard"])
async def test_a_graph_that_is_emptied_reborn_or_changed_by_an_unknown_call(real, method):
    rig = await real("0.31.0")

    async def change():
        if method == "Unheard":  # about another graph, too
            with pytest.raises(errors.Unsupported):
                await rig.client.call("Unheard", rig.graph("other"))
            await rig.before.add_node(rig.g, "by that call", props())
        elif method == "ClearGraph":
            await rig.client.call(method, rig.g)
        else:
            await rig.client.delete_graph(rig.g)
            await rig.client.create_graph(rig.g, "Global")

    await moves_whole(rig, change)
    assert (await types(rig.after))[rig.g] == ("Global" if method == "DeleteGraph" else "Team")


async def test_cypher_series_and_blobs_arrive(real):
    rig = await real("2.23.0")
    client, graph, digests = rig.client, rig.g, []

    async def change():
        await client.call("CypherQuery", graph, {"query": "CREATE (n:Made {id: 'by-cypher'})"})
        shape = {"series_id": "cpu", "field_names": ["v"], "bucket_ns": 10**9}
        await client.add_node(graph, "series:cpu", props(type="Series", **shape))
        await beside.append(client, graph, "cpu", [[1, [2.0]]], bucket_ns=10**9, field_names=["v"])
        cursor = await client.call("BlobBegin", graph, {"chunk_size": 1 << 20})
        await client.call("BlobChunkPut", graph, {"cursor": cursor, "data": b"x" * 500_000})
        digests.append(await client.call("BlobCommit", graph, {"cursor": cursor}))

    nodes, _, _ = await moves_whole(rig, change)
    assert len(nodes) == len(sample().nodes) + 2
    assert await beside.points(client, graph, "cpu") == [[1, [2.0]]]
    assert await beside.fetch_blob(client, graph, digests[0]) == [b"x" * 500_000]


async def test_transactions_with_one_id_on_two_engines_commit_where_they_began(real):
    rig = await real("2.23.0", sources=2)
    other = rig.graph("other", source=1)
    await rig.start()
    await rig.client.create_graph(other, "Team")
    ids = {graph: await rig.client.call("BeginTxn", graph, {"graph": graph}) for graph in (rig.g, other)}
    for graph, txn in ids.items():
        await rig.client.call("TxnAddNode", graph, {"txn_id": txn, "node_id": graph, "properties_msgpack": props()})
    await rig.client.call("Commit", other, {"txn_id": ids[other]})

    async def commit_during_the_hold():
        await asyncio.sleep(0.2)
        assert await rig.client.call("Commit", rig.g, {"txn_id": ids[rig.g]})

    async def soon():
        committing.append(asyncio.ensure_future(commit_during_the_hold()))

    committing = []
    with just_before_each_hold(once(soon)):
        outcome = await rig.step("live", hold_s=20)
    await committing[0]
    assert (outcome.ok, [graph in (await read(rig.after, graph)).nodes for graph in ids]) == (True, [True, True])


async def test_a_graph_with_key_value_pairs_needs_leave_and_a_long_poll_holds_nothing_up(real):
    rig = await real("2.23.0")
    await rig.start()
    await rig.client.call("KvPut", rig.g, {"namespace": "n", "key": "k", "value": b"v"})
    poll = {"graph": rig.g, "from_seq": 10**6, "label": "", "timeout_ms": 25_000}
    polling = asyncio.ensure_future(rig.connect().call("Watch", rig.g, poll))
    assert "--leave-behind" in (await rig.step("live")).set_aside[rig.g]
    assert (await rig.step("live", leave_behind=True)).ok and not polling.done()
    await tasks.cancel([polling])
    await rig.source.kill()  # or stopping would wait for that poll


async def test_an_affinity_group_switches_as_one(real):
    rig = await real("2.23.0")
    while Placement([*rig.old, rig.name]).owner("__commons__") != rig.name:
        rig.name = f"tcp://{net.LOOPBACK}:{net.free_port()}"
    group = ["__ingest_a", "__ingest_b"]
    for graph in group:
        await write(rig.before, graph, sample())
    await rig.start()
    client, keys = rig.connect(), []

    async def union():
        keys.append(await client.call("UnionGetNodeProperties", params={"graphs": group, "node_id": "x"}))

    with just_before_each_hold(union):
        await rig.steps("live")
    routes = standing(rig).routes
    assert (bool(keys), len({routes[graph] for graph in (*group, "__commons__")})) == (True, 1)


@pytest.mark.slow
async def test_a_graph_that_cannot_be_held_stays_served_and_moves_later(relayed):
    async def slower_than_the_hold():
        await relayed.client.add_node(relayed.g, "x", props(at=time.time()))
        relayed.target.delay = 0.03

    def quick_again(progress):
        relayed.target.delay = 0

    with just_before_each_hold(slower_than_the_hold):
        outcome = await relayed.step("live", hold_s=0.02, report=quick_again)
    assert ("--hold" in outcome.set_aside[relayed.g], standing(relayed).routes[relayed.g].served_by) == (True, "source")
    await relayed.steps("live", "cleanup")
    assert "x" in (await read(relayed.client, relayed.g)).nodes


async def test_a_run_that_dies_after_a_large_graphs_switch_brings_no_removed_row_back(relayed, monkeypatch):
    await relayed.before.hello()
    await put(relayed.before, large := relayed.graph("large"), sample(nodes=5000))

    async def die(_):
        raise asyncio.CancelledError

    with (
        monkeypatch.context() as patch,
        just_before_each_hold(lambda: relayed.client.add_node(large, "x", props())),
        pytest.raises(asyncio.CancelledError),
    ):
        patch.setattr(Replicator, "settle", die)
        await relayed.step("live")
    await relayed.client.remove_node(large, "x")
    await relayed.steps("live", "cleanup")
    assert await relayed.client.node(large, "x") is None


async def test_a_graph_deleted_as_it_is_copied_again_is_not_served_from_an_unverified_copy(relayed, monkeypatch):
    observe = Observer.observe
    delete = once(lambda: relayed.client.delete_graph(relayed.g))

    async def die(*_):
        raise asyncio.CancelledError

    async def observe_once_it_is_deleted(self, move):
        await delete()
        return await observe(self, move)

    with monkeypatch.context() as patch, pytest.raises(asyncio.CancelledError):
        patch.setattr(overwrite, "verify", die)
        await relayed.step("live")
    monkeypatch.setattr(Observer, "observe", observe_once_it_is_deleted)
    await relayed.steps("live")
    assert await read(relayed.client, relayed.g) is None


async def test_a_graph_deleted_just_after_its_export_is_cleaned_up_with_no_question(real, monkeypatch):
    rig, signs = await real("2.23.0"), offload.signs
    delete = once(lambda: rig.client.delete_graph(rig.g))

    async def signs_once_it_is_deleted(driver, graph, rows, **options):
        if (driver.client.endpoint, graph) in ((rig.name, rig.g), (rig.target.endpoint, rig.g)):
            await delete()
        return await signs(driver, graph, rows, **options)

    await rig.start()
    await rig.steps("live")
    await rig.client.add_node(rig.g, "late", props())  # an export that has not changed is not looked into
    monkeypatch.setattr(offload, "signs", signs_once_it_is_deleted)
    await rig.steps("cleanup")
    assert (await read(rig.before, rig.g), await read(rig.after, rig.g)) == (None, None)


async def test_a_large_batch_for_several_graphs_passes_if_one_engine_has_them(real):
    rig = await real("2.23.0")
    nodes = [{"op": "add_node", "id": f"n{index}", "properties": {"text": "x" * 200}} for index in range(1000)]
    batches = {"batches_msgpack": msgpack.packb([[rig.g, msgpack.packb(nodes)]])}
    moved, _, _ = await moves_whole(rig, lambda: rig.client.call("MultiGraphBatchUpdate", params=batches))
    assert "n999" in moved


# Clients on the other list


async def test_nothing_moves_while_a_client_writes_past_the_relay(relayed):
    async def keep_writing(client, node):
        while True:
            await client.add_node(relayed.g, node, props(at=time.time()))

    writers = [asyncio.ensure_future(keep_writing(*each)) for each in ((relayed.client, "a"), (relayed.before, "b"))]
    with pytest.raises(FleetError, match="past the relay"):
        await relayed.step("live", look_s=0.05)
    assert standing(relayed).routes[relayed.g].served_by == "source"
    await tasks.cancel([writers.pop()])
    assert (await relayed.step("live", look_s=0.05)).ok
    await tasks.cancel(writers)


async def test_a_gateway_on_the_old_list_is_refused(relayed):
    relayed.configure(gateway=relayed.fleet.gateway.url)
    with pytest.raises(FleetError, match="Roll every client"):
        await relayed.step("live")


@pytest.mark.parametrize("when", ["before the reroute", "after it"])
async def test_what_slips_through_is_kept_by_cleanup_and_merged_by_repair(relayed, when):
    async def slip():
        await relayed.before.add_node(relayed.g, "slipped", props())

    if when == "before the reroute":
        with just_before_each_hold(once(slip)):
            assert "past the relay" in (await relayed.step("live")).set_aside[relayed.g]
    await relayed.steps("live")
    if when == "after it":
        await slip()
    await relayed.client.remove_node(relayed.g, gone := min(sample().nodes))
    assert relayed.g in (await relayed.step("cleanup")).set_aside
    relayed.configure(endpoints=relayed.plan.new)
    assert (await relayed.repair()).outcome.ok
    await relayed.steps("cleanup")
    assert (await read(relayed.client, relayed.g)).nodes.keys() == {*sample().nodes, "slipped"} - {gone}


@pytest.mark.parametrize("slipped", [False, True])
@pytest.mark.parametrize("row", ["node", "edge", "embedding"])
async def test_a_row_that_a_dead_run_patched_is_ours_only_with_a_value_that_we_wrote(
    relayed, monkeypatch, row, slipped
):
    graph, node = relayed.g, min(sample().nodes)

    async def write_by(client, value):
        if row == "node":
            await client.add_node(graph, node, props(value=value))
        elif row == "edge":
            await client.add_edge(graph, node, node, props(value=value))
        else:
            await client.add_embedding(graph, node, [value] * 8)

    async def die_at_the_reroute(control, to, digests, feeds, reroute=ControlClient.reroute):
        if graph in digests:
            raise asyncio.CancelledError
        return await reroute(control, to, digests, feeds)

    with (
        monkeypatch.context() as patch,
        just_before_each_hold(lambda: write_by(relayed.client, 1.0)),
        pytest.raises(asyncio.CancelledError),
    ):
        patch.setattr(ControlClient, "reroute", die_at_the_reroute)
        await relayed.step("live")
    if slipped:
        await write_by(relayed.after, 2.0)
    copy = rows(await read(relayed.after, graph))
    outcome = await relayed.step("abort")
    left = await read(relayed.after, graph)
    assert (graph in outcome.set_aside, left and rows(left)) == ((True, copy) if slipped else (False, None))


async def test_a_graphs_hold_is_shown_as_it_was_reported(relayed):
    outcome = await relayed.step("live")
    assert max(route.held_s or 0 for route in standing(relayed).routes.values()) == round(outcome.held_s["most"], 4)


async def test_a_deletion_is_written_down_before_its_client_is_answered(relayed):
    await relayed.steps("live")
    await relayed.client.delete_graph(relayed.g)
    assert relayed.g in Routes(relayed.folder).load().emptied


# Going back, and the paused way


async def test_abort_before_the_first_switch_is_free(relayed):
    before = rows(await read(relayed.before, relayed.g))
    assert "free" in standing(relayed).way_back
    await relayed.steps("abort")
    assert (await types(relayed.after), rows(await read(relayed.client, relayed.g))) == (
        {"__commons__": "Commons"},
        before,
    )
    assert "Stop the relay" in standing(relayed).next_step


@pytest.mark.parametrize("version", peers.CLASSIC)
async def test_abort_after_it_moves_graphs_back_with_their_writes(real, version):
    rig = await real(version)
    born = rig.graph("born")
    await rig.start()
    await rig.steps("live")
    await rig.client.create_graph(born, "Team")
    await rig.client.remove_node(rig.g, min(sample().nodes))
    with just_before_each_hold(lambda: rig.client.add_node(rig.g, "late", props())):
        await rig.steps("abort")
    assert (await read(rig.before, rig.g)).nodes.keys() == {*sample().nodes, "late"} - {min(sample().nodes)}
    assert (born in await types(rig.before), list(await types(rig.after))) == (True, ["__commons__"])


@pytest.mark.parametrize("version", peers.CLASSIC)
@pytest.mark.parametrize("is_deleted", [False, True])
async def test_a_plan_goes_on_after_an_abort_died_deleting_the_copy_left_behind(real, monkeypatch, version, is_deleted):
    rig, removed = await real(version), min(sample().nodes)
    delete_copy = delete.delete_copy

    async def die(*args, **kwargs):
        if is_deleted:
            await delete_copy(*args, **kwargs)
        raise asyncio.CancelledError

    await rig.start()
    await rig.steps("live")
    with monkeypatch.context() as patch, pytest.raises(asyncio.CancelledError):
        patch.setattr(delete, "delete_copy", die)
        await rig.step("abort")
    await rig.client.remove_node(rig.g, removed)
    await rig.client.add_node(rig.g, "late", props())
    await rig.steps("live", "cleanup")
    assert (await read(rig.after, rig.g)).nodes.keys() == {*sample().nodes, "late"} - {removed}


async def test_abort_is_refused_once_clients_may_have_left_the_relay(relayed):
    await relayed.steps("live")

    async def restart():
        await relayed.target.listen_too((net.LOOPBACK, int(relayed.name.rpartition(":")[2])))

    await relayed.client.call("Ping")  # which keeps the relay from ending
    await handover.hand_over(Access(relayed.settings), relayed.plan, 20, restart)
    with pytest.raises(FleetError, match="reach the engine directly"):
        await relayed.step("abort")
    await relayed.steps("cleanup")
    with pytest.raises(FleetError, match="cleanup has begun"):
        await relayed.step("abort")


async def test_a_removal_is_not_aborted_from_a_shell_on_the_new_list(relayed):
    await relayed.steps("live", "cleanup")
    await relayed.stop()
    relayed.configure(endpoints=relayed.plan.new)
    await relayed.make_plan(remove=(relayed.name,), dial={relayed.name: relayed.target.endpoint})
    await relayed.start()
    await relayed.steps("live")
    relayed.configure(endpoints=relayed.plan.new)
    with pytest.raises(FleetError, match="--clients old"):
        await relayed.step("abort")
    assert (await relayed.step("abort", clients="old")).ok
    assert rows(await read(relayed.after, relayed.g)) == rows(sample())


async def test_a_second_relay_is_refused_until_the_first_is_given_up(relayed):
    await relayed.stop()
    relayed.configure(state_dir=relayed.settings.state_dir.with_name("another account"))
    with pytest.raises(FleetError, match="a second would serve old copies"):
        await relayed.start()
    await relayed.steps("abort")
    await relayed.start()
    await relayed.steps("live")


async def test_the_paused_way_and_repair_stay_out_while_a_relay_runs(relayed):
    for step in ("copy", "cutover"):
        with pytest.raises(FleetError, match="has a relay running"):
            await relayed.step(step)
    relayed.configure(endpoints=relayed.plan.new)
    assert (await look(relayed.settings)).health == "ok"
    ours = relayed.settings.state_dir
    for state_dir in (ours, ours.with_name("another account")):
        relayed.configure(state_dir=state_dir)
        with pytest.raises(FleetError, match="relay"):
            await relayed.repair(clients="new")
    with pytest.raises(FleetError, match="host and account that run the relay"):
        await relayed.step("abort", clients="old")
    assert await read(relayed.before, relayed.g)


async def test_a_relay_that_has_lost_its_routes_does_not_guess_and_the_paused_way_finishes(relayed):
    await relayed.steps("live")
    await relayed.client.add_node(relayed.g, "x", props())
    await relayed.stop()
    found = codes(await look(replace(relayed.settings, endpoints=relayed.plan.new)))
    assert ("relay_stopped" in found, "shard_down" in found) == (True, False)
    with pytest.raises(FleetError, match="a relay has rerouted graphs"):
        await relayed.step("abort")
    shutil.rmtree(relayed.settings.state_dir)
    with pytest.raises(FleetError, match="rebalance cutover"):
        await relayed.start()
    await relayed.steps("cutover", "cleanup")
    assert "x" in (await read(relayed.after, relayed.g)).nodes


async def test_signed_engines_are_refused_with_the_reason(real):
    rig = await real("2.27.7")
    rig.configure(placement=PlacementMode.HRW)
    with pytest.raises(FleetError, match="signed engine"):
        await rig.start()
    with pytest.raises(FleetError, match="signed engine"):
        await rig.step("live")


@pytest.mark.parametrize("through_the_relay", [True, False])
async def test_after_a_removal_cleanup_asks_unless_the_relay_saw_the_deletion(engines, credentials, through_the_relay):
    leaving, staying = await engines("2.23.0"), await engines("2.23.0")
    rig = Relayed(credentials, [staying], leaving)
    rig.configure(endpoints=(staying.endpoint, rig.name))
    graph = rig.graph()
    await write(leaving.client, graph, sample())
    await rig.make_plan(remove=(rig.name,), dial={rig.name: leaving.endpoint})
    await rig.start()
    try:
        await rig.steps("live")
        await (rig.client if through_the_relay else staying.client).delete_graph(graph)
        outcome = await rig.step("cleanup")
        assert outcome.ok == through_the_relay
        if not through_the_relay:
            assert f"--accept-deleted {graph}" in outcome.set_aside[graph]
            assert rows(await read(leaving.client, graph)) == rows(sample())
            assert (await rig.step("cleanup", deleted=(graph,))).ok
        assert await read(leaving.client, graph) is None
    finally:
        await rig.close()


@pytest.mark.parametrize("through_the_relay", [True, False])
async def test_an_abort_asks_in_the_same_way_before_it_drops_the_last_copy(relayed, monkeypatch, through_the_relay):
    async def die(*_):
        raise asyncio.CancelledError

    with monkeypatch.context() as patch, pytest.raises(asyncio.CancelledError):
        patch.setattr(Migration, "_reroute_all", die)
        await relayed.step("live")
    await (relayed.client if through_the_relay else relayed.before).delete_graph(relayed.g)
    assert (await relayed.step("abort")).ok == through_the_relay
    assert (await read(relayed.after, relayed.g) is None) == through_the_relay
