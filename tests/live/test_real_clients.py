"""A live move under what real clients do: transactions, queries, feeds, channels, and going wrong."""

import asyncio
import contextlib
import errno
import os
import socket
from dataclasses import replace

import msgpack
import pytest

from console.rebalance import discovery
from console.rebalance.live.handover import hand_over
from console.rebalance.relay import client as relay_client
from console.settings.access import Access
from probes import endpoints, errors, tasks
from probes.engine import beside
from probes.engine.client import unwrap
from tests.helpers.graphs import props, put, read, rows, sample, types_but_for_the_record
from tests.helpers.relayed import just_before_each_hold, once
from tests.helpers.rig import look

LATE = "2.23.0"


async def moved_after(rig, action):
    """The graph on its target, which must be just what its source had at the reroute."""
    await rig.start()
    with just_before_each_hold(once(action)):
        outcome = await rig.step("live")
    assert outcome.ok, outcome.set_aside
    moved = await read(rig.after, rig.g)
    assert rows(moved) == rows(await read(rig.before, rig.g))
    return moved


@contextlib.asynccontextmanager
async def repeatedly(*calls):
    async def repeat():
        while True:
            for call in calls:
                await call()
            await asyncio.sleep(0.005)

    task = asyncio.ensure_future(repeat())
    yield
    assert not task.done(), task.exception()
    await tasks.cancel([task])


def staging(transaction, node, **more):
    return {"txn_id": transaction, "node_id": node, "properties_msgpack": props(), **more}


async def test_a_transaction_from_before_a_restart_of_the_relay_reaches_no_other(real):
    rig = await real(LATE, sources=2)
    other = rig.graph("other", source=1)
    await rig.start()
    await rig.client.create_graph(other, "Team")
    old = await rig.client.call("BeginTxn", rig.g, {"graph": rig.g})
    await rig.stop()
    await rig.start()
    client = rig.connect()
    new = await client.call("BeginTxn", other, {"graph": other})
    with pytest.raises(errors.EngineError, match="begin it again"):
        await client.call("TxnAddNode", other, staging(old, "secret"))
    assert await client.call("Commit", other, {"txn_id": new})
    assert (await read(client, other)).empty


async def test_transactions_on_other_graphs_than_their_connections_stay_apart(real):
    rig = await real(LATE, sources=2)
    graphs = [rig.g, rig.graph("other", source=1)]
    await rig.start()
    await rig.client.create_graph(graphs[1], "Team")
    begun = {graph: await rig.client.call("BeginTxn", rig.g, {"graph": graph}) for graph in graphs}
    for graph, transaction in begun.items():
        await rig.client.call("TxnAddNode", rig.g, staging(transaction, f"of {graph}"))
        assert await rig.client.call("Commit", rig.g, {"txn_id": transaction})
    for graph in graphs:
        assert [node for node in (await read(rig.client, graph)).nodes if node.startswith("of ")] == [f"of {graph}"]


async def test_a_batch_that_removes_an_embedded_node_does_what_it_does_without_a_relay(real):
    rig = await real(LATE)
    node = min(sample().embeddings)
    moved = await moved_after(rig, lambda: rig.client.batch(rig.g, [{"op": "remove_node", "id": node}]))
    assert node in moved.embeddings and node not in moved.nodes
    await rig.client.add_node(rig.g, node, props())
    await rig.client.call("RemoveNode", rig.g, {"node_id": node})
    assert node not in (await read(rig.after, rig.g)).nodes


async def test_a_cleared_graphs_nodes_can_still_be_removed_later(real):
    rig = await real(LATE)
    node = min(sample().embeddings)
    await moved_after(rig, lambda: rig.client.clear(rig.g))
    await rig.client.add_node(rig.g, node, props())
    await rig.client.call("RemoveNode", rig.g, {"node_id": node})
    assert (await read(rig.after, rig.g)).empty


async def test_an_embedding_of_a_new_length_is_no_sign_of_a_stray_client(real):
    rig = await real(LATE)
    moved = await moved_after(rig, lambda: rig.client.add_embedding(rig.g, "memory-0", [1.0, 2.0, 3.0]))
    assert list(moved.embeddings) == ["memory-0"]


async def test_a_large_node_that_is_staged_for_another_graph_is_seen(real):
    rig = await real(LATE)
    other = rig.graph("other")

    async def commit():
        transaction = await rig.client.call("BeginTxn", other, {"graph": other})
        large = {
            "txn_id": transaction,
            "node_id": "large",
            "properties_msgpack": props(text="x" * 300_000),
            "graph": rig.g,
        }
        await rig.client.call("TxnAddNode", other, large)
        assert await rig.client.call("Commit", other, {"txn_id": transaction})

    await rig.before.create_graph(other, "Team")
    assert "large" in (await moved_after(rig, commit)).nodes


async def test_a_series_that_no_node_names_travels(real):
    rig = await real(LATE)

    def append(at):
        return beside.append(rig.client, rig.g, "unnamed", [[at, [1.0]]], bucket_ns=10**9, field_names=["value"])

    await rig.start()
    await append(1)
    await rig.stop()
    rig.client.close()
    await moved_after(rig, lambda: append(2))
    assert await beside.points(rig.after, rig.g, "unnamed") == [[1, [1.0]], [2, [1.0]]]


async def test_reads_by_cypher_do_not_hide_a_worker_on_the_old_list(real):
    rig = await real(LATE)
    await rig.start()
    serials = iter(range(10**6))
    async with repeatedly(
        lambda: rig.client.call("CypherQuery", rig.g, {"query": "MATCH (n) RETURN count(n)"}),
        lambda: rig.before.add_node(rig.g, "n", props(serial=next(serials))),
    ):
        with pytest.raises(errors.FleetError, match="writing past the relay"):
            await rig.step("live", look_s=0.3)


@pytest.mark.slow
async def test_a_large_graph_that_is_only_read_by_cypher_moves(real):
    rig = await real(LATE)
    large = rig.graph("large")
    await put(rig.before, large, sample(nodes=50_000))
    await rig.start()
    async with repeatedly(lambda: rig.client.call("CypherQuery", large, {"query": "MATCH (n:None) RETURN n.id"})):
        assert (await rig.step("live", hold_s=0.5)).ok


@pytest.mark.parametrize("ring", [None, 20])
async def test_a_change_feed_has_no_gap_and_no_repeat_across_a_switch_and_back(real, ring):
    rig = await real(LATE, env={"EPISTEMIC_GRAPH_CDC_RING": str(ring)} if ring else {})
    written, seen, position = [], [], len(sample().nodes) + len(sample().edges)

    async def write_some():
        for _ in range(7):
            written.append(f"n{len(written)}")
            await rig.client.add_node(rig.g, written[-1], props())

    async def follow():
        nonlocal position
        for _ in range(3):
            poll = {"graph": rig.g, "from_seq": position, "label": "", "timeout_ms": 0}
            reply = unwrap(await rig.client.call("Watch", rig.g, poll))
            seen.extend(event["node_id"] for event in reply["events"])
            position = reply["next_seq"]

    await rig.start()
    for step in ("live", "abort"):
        await write_some()
        await follow()
        with just_before_each_hold(once(write_some)):
            outcome = await rig.step(step)
        assert outcome.ok and any("change feed" in note for note in outcome.notes)
        await write_some()
        await rig.stop()
        await rig.start()
        rig.client.close()
        await follow()
    assert seen == written


async def test_an_open_channel_blocks_no_graph_and_keeps_working(real):
    rig = await real(LATE)

    def opening(name):
        return {"channel_id": name, "channel_type": "Group", "creator": "a", "initial_members": ["a"]}

    await rig.before.call("CreateChannel", rig.g, opening("early"))
    await rig.start()
    assert any("channels" in warning for warning in rig.plan.warnings)
    await rig.steps("live", "cleanup")
    await rig.client.call("CreateChannel", rig.g, opening("late"))
    for name in ("early", "late"):
        await rig.client.call("SendMessage", rig.g, {"channel_id": name, "sender": "a", "payload": name})
        (message,) = unwrap(await rig.client.call("GetChannelMessages", rig.g, {"channel_id": name, "limit": None}))
        assert message["payload"] == name


async def test_a_graph_that_a_client_deleted_stays_deleted_after_the_handover(real):
    rig = await real("0.31.0")
    await rig.start()
    await rig.steps("live", "cleanup")
    await rig.client.add_node(rig.g, "late", props())
    await rig.client.delete_graph(rig.g)

    async def restart():
        await rig.target.kill()
        rig.target.port, rig.target.endpoint = endpoints.address(rig.name).port, rig.name
        await rig.target.start()

    async with Access(rig.settings) as access:
        await hand_over(access, rig.plan, 20, restart)
    assert await types_but_for_the_record(rig.connect()) == {"__commons__": "Commons"}
    assert list(await types_but_for_the_record(rig.before)) == ["__commons__"]


async def test_a_handover_to_an_engine_on_another_folder_fails_and_says_so(real):
    rig = await real("0.31.0")
    await rig.start()
    await rig.steps("live", "cleanup")

    async def restart():
        await rig.target.kill()
        rig.target.port, rig.target.endpoint = endpoints.address(rig.name).port, rig.name
        await rig.target.swap_disk({})

    async with Access(rig.settings) as access:
        with pytest.raises(errors.FleetError, match="another persist folder"):
            await hand_over(access, rig.plan, 20, restart)


async def test_a_blob_that_is_uploaded_between_steps_travels_though_no_node_names_it(real):
    rig = await real(LATE)
    await rig.start()
    for step, engine in (("live", rig.after), ("abort", rig.before)):
        cursor = await rig.client.call("BlobBegin", rig.g, {"chunk_size": 1 << 20})
        await rig.client.call("BlobChunkPut", rig.g, {"cursor": cursor, "data": step.encode()})
        digest = await rig.client.call("BlobCommit", rig.g, {"cursor": cursor})
        await rig.steps(step)
        assert await beside.fetch_blob(engine, rig.g, digest) == [step.encode()]


async def test_a_deleted_graph_that_had_a_blob_and_a_series_does_not_stop_the_move(real):
    rig = await real(LATE)
    await rig.start()
    cursor = await rig.client.call("BlobBegin", rig.g, {"chunk_size": 1 << 20})
    await rig.client.call("BlobChunkPut", rig.g, {"cursor": cursor, "data": b"x"})
    await rig.client.call("BlobCommit", rig.g, {"cursor": cursor})
    await beside.append(rig.client, rig.g, "cpu", [[1, [2.0]]], bucket_ns=10**9, field_names=["v"])
    await rig.client.delete_graph(rig.g)
    await rig.steps("live", "cleanup")
    assert await read(rig.after, rig.g) is None


@pytest.mark.parametrize("steps", [(), ("live",), ("live", "cleanup")])
async def test_any_account_can_tell_a_dead_relay_from_a_dead_engine(relayed, steps, tmp_path):
    for step in steps:
        await relayed.steps(step)
    elsewhere = replace(relayed.settings, endpoints=relayed.plan.new, state_dir=tmp_path / "another host")
    assert (await look(elsewhere)).health != "critical"
    await relayed.stop()
    for settings in (elsewhere, replace(relayed.settings, endpoints=relayed.plan.new)):
        (finding,) = [each for each in (await look(settings)).findings if each.severity == "critical"]
        assert finding.code == "relay_stopped" and "restart every client" in finding.next_step
    assert socket.gethostname() in (await look(elsewhere)).findings[0].summary
    async with Access(elsewhere) as access:
        _, notes = await discovery.journal_of(access, relayed.plan)
    assert any(f"NOTHING ANSWERS AT {relayed.name}" in note for note in notes)


async def test_a_client_that_stalls_in_a_large_frame_is_named_and_cut_off_and_its_graph_moves(relayed, monkeypatch):
    monkeypatch.setattr(relay_client, "STALLED_S", 0.05)
    monkeypatch.setattr(relay_client, "CUT_OFF_S", 0.3)
    address = endpoints.address(relayed.name)
    reader, writer = await asyncio.open_connection(address.host, address.port)
    params = {"node_id": "large", "properties_msgpack": props(text="x" * 900_000)}
    frame = msgpack.packb({"id": 1, "graph": relayed.g, "auth_token": "", "method": "AddNode", "params": params})
    writer.write(len(frame).to_bytes(4, "big") + frame[:500_000])
    with contextlib.suppress(ConnectionResetError):
        assert await reader.read() == b""
    outcome = await relayed.step("live")
    assert outcome.ok and f":{writer.get_extra_info('sockname')[1]} stopped in the middle" in " ".join(outcome.notes)
    writer.close()


async def test_a_frozen_shard_does_not_hang_a_listing(relayed):
    list(relayed.fleet.shards.values())[1].freeze()
    with pytest.raises(errors.EngineError, match=f"{relayed.old[1]} does not answer"):
        await relayed.client.list_graphs()
    assert await relayed.client.count_nodes(relayed.g) == 12
    list(relayed.fleet.shards.values())[1].thaw()


async def test_the_relay_starts_again_on_a_full_disk(relayed, monkeypatch):
    def full(*_):
        raise OSError(errno.ENOSPC, "No space left on device")

    await relayed.steps("live")
    await relayed.stop()
    with monkeypatch.context() as disk:
        for call in ("write", "fsync", "posix_fallocate", "replace"):
            disk.setattr(os, call, full)
        await relayed.start()
        await relayed.connect().add_node(relayed.g, "large", props(text="x" * 300_000))
    assert "large" in (await read(relayed.after, relayed.g)).nodes
