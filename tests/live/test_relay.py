"""The relay as its clients meet it."""

import asyncio
import errno
import os
import stat
from dataclasses import replace

import msgpack
import pytest

from console.graph.move import End
from console.rebalance.relay import frames
from console.rebalance.relay.fence import NoHold
from console.store import relay_status
from probes import endpoints, errors
from probes.engine import auth, wire
from tests.helpers.graphs import props, put, read, rows, sample, types, until, write
from tests.helpers.rig import name_on


def request(rig, number, method, graph, **params):
    token = auth.classic_token(rig.credentials.secret, number)
    return {"id": number, "graph": graph, "auth_token": token, "method": method, "params": params}


async def raw(rig):
    address = endpoints.address(rig.name)
    return await asyncio.open_connection(address.host, address.port)


async def reply_from(reader):
    return msgpack.unpackb(await reader.readexactly(await frames.next_length(reader)))


def recording(engine):
    seen = []

    async def intercept(asked, run):
        seen.append(asked)
        return run()

    engine.intercept = intercept
    return seen


async def test_both_lists_reach_one_copy_and_frames_pass_untouched(relayed):
    seen, (reader, writer) = recording(relayed.source), await raw(relayed)
    sent = request(relayed, 77, "AddNode", relayed.g, node_id="x", properties_msgpack=props()) | {"agent_id": "bob"}
    writer.write(wire.frame(msgpack.packb(sent)))
    assert (await reply_from(reader), seen) == ({"id": 77, "result": "ok"}, [sent])
    assert await relayed.before.node(relayed.g, "x") is not None
    writer.close()


async def test_graphs_are_listed_created_and_deleted_as_on_the_shard_of_that_name(relayed):
    elsewhere, born = name_on(relayed.old[0], relayed.plan.new), relayed.graph("born", source=1)
    await write(relayed.before, elsewhere, sample())
    await relayed.client.create_graph(born, "Team")
    assert born in await types(relayed.connect(relayed.old[1]))
    assert (await types(relayed.client)).keys() - {"__commons__"} == {relayed.g, born}
    await relayed.steps("live")
    await relayed.client.delete_graph(born)
    assert (await types(relayed.client)).keys() - {"__commons__"} == {relayed.g}
    await relayed.steps("cleanup")
    assert born not in await types(relayed.connect(relayed.old[1]))


async def test_a_checkpoint_reaches_every_engine_and_a_shutdown_only_its_own(relayed):
    await relayed.client.add_embedding(relayed.g, "x", [1.0] * 8)
    assert await relayed.client.checkpoint() > 0
    await relayed.fleet.crash(relayed.source.endpoint)
    assert "x" in (await read(relayed.connect(), relayed.g)).embeddings
    on_source, on_target = recording(relayed.source), recording(relayed.target)
    with pytest.raises(errors.Unsupported):
        await relayed.connect().call("Shutdown", relayed.g)
    assert (on_source, len(on_target)) == ([], 1)


async def test_a_listing_with_an_engine_down_is_an_error_and_the_connection_lives(relayed):
    connection = await relayed.client.connect()
    await relayed.target.kill()
    with pytest.raises(errors.EngineError, match="does not answer"):
        await relayed.client.list_graphs()
    assert (await relayed.client.count_nodes(relayed.g), await relayed.client.connect()) == (12, connection)


async def test_a_pools_ping_does_not_wait_for_a_busy_target(relayed):
    relayed.target.freeze()
    assert [await relayed.client.call("Ping", graph) for graph in (relayed.g, "__commons__")] == ["pong"] * 2
    relayed.target.thaw()


async def test_an_unauthenticated_frame_reaches_no_engine_and_changes_nothing(relayed):
    seen, stranger = recording(relayed.source), relayed.connect(credentials=replace(relayed.credentials, secret="no"))
    async with relayed.control() as control:
        await control.watch(End.TARGET)
        for method in ("DeleteGraph", "Unheard", "Watch"):
            with pytest.raises(errors.AuthError):
                await stranger.call(method, relayed.g, {"graph_name": relayed.g})
        assert (await control.take(relayed.g), await control.observations(), seen) == (({}, 0), ({}, [], {}), [])


@pytest.mark.parametrize(
    "payload", [b"", b"\xc1", b"\x93\x01\x02\x03", b"\x81\xa2id\x01", b"\xdd\xff\xff\xff\xff" * 40_000]
)
async def test_nonsense_gets_an_error_and_the_connection_lives(relayed, payload):
    reader, writer = await raw(relayed)
    writer.write(wire.frame(payload) + wire.frame(msgpack.packb(request(relayed, 1, "NodeCount", relayed.g))))
    assert [(await reply_from(reader))["id"] for _ in range(2)] == [0, 1]
    writer.write(b"\xff\xff\xff\xff")
    assert await reader.read() == b""
    writer.close()


async def test_pipelined_replies_keep_their_order_across_engines(relayed):
    other = relayed.graph("other", source=1)
    await relayed.client.create_graph(other, "Team")
    relayed.source.delay = 0.02
    reader, writer = await raw(relayed)
    for number, graph in enumerate([relayed.g, other] * 3, start=1):
        writer.write(wire.frame(msgpack.packb(request(relayed, number, "NodeCount", graph))))
    assert [(await reply_from(reader))["id"] for _ in range(6)] == [1, 2, 3, 4, 5, 6]
    writer.close()


async def test_a_large_frame_passes_both_ways_and_a_client_that_does_not_read_slows_only_itself(relayed):
    large, content = relayed.graph("large"), sample(nodes=3000)
    await relayed.client.hello()
    await put(relayed.client, large, content)
    assert rows(await read(relayed.client, large)) == rows(content)
    seen, (_, deaf) = recording(relayed.source), await raw(relayed)
    for number in range(1, 200):
        deaf.write(wire.frame(msgpack.packb(request(relayed, number, "ToMsgpack", large))))
    _, halting = await raw(relayed)
    halting.write(b"\x00\x10\x00\x00\x85")
    await relayed.steps("live")
    await relayed.client.add_node(large, "x", props())
    assert sum(asked["id"] > 100 and asked["method"] == "ToMsgpack" and "params" in asked for asked in seen) == 0
    for writer in (deaf, halting):
        writer.transport.abort()
    await relayed.source.kill()  # or stopping would wait for all those exports


async def test_a_hold_stops_only_that_graphs_writes_and_runs_out_onto_the_old_route(relayed):
    other = relayed.graph("other")
    async with relayed.control() as control:
        await control.watch(End.TARGET)
        await control.hold(relayed.g, 1.5)
        held = asyncio.ensure_future(relayed.connect().add_node(relayed.g, "x", props()))
        await relayed.client.create_graph(other, "Team")
        assert (await relayed.client.node(relayed.g, "x"), held.done()) == (None, False)
        await held
        with pytest.raises(NoHold):
            await control.reroute(End.TARGET, {})
        assert (await control.take(relayed.g))[0][relayed.g].nodes == {"x"}
    assert await relayed.before.node(relayed.g, "x") is not None


async def test_a_hold_ends_with_its_mover(relayed):
    async with relayed.control() as control:
        await control.watch(End.TARGET)
        await control.hold(relayed.g, 20)
    relayed.client.timeout = 10
    await relayed.client.add_node(relayed.g, "x", props())
    assert await relayed.before.node(relayed.g, "x") is not None


async def test_a_route_that_cannot_be_synced_is_not_taken_now_or_after_a_restart(relayed, monkeypatch):
    def full(_):
        raise OSError(errno.ENOSPC, "No space left on device")

    async with relayed.control() as control:
        await control.watch(End.TARGET)
        await control.hold(relayed.g, 20)
        with monkeypatch.context() as patch, pytest.raises(errors.FleetError, match="No space"):
            patch.setattr(os, "fsync", full)
            await control.reroute(End.TARGET, {})
    await relayed.stop()
    await relayed.start()
    await relayed.connect().add_node(relayed.g, "x", props())
    assert await relayed.before.node(relayed.g, "x") is not None


async def test_stopping_finishes_the_requests_that_it_took(relayed):
    seen = []

    async def slowly(asked, run):
        seen.append(asked)
        await asyncio.sleep(0.3)
        return run()

    relayed.source.intercept = slowly
    writing = asyncio.ensure_future(relayed.client.add_node(relayed.g, "x", props()))
    await until(lambda: seen)
    await relayed.stop()
    await writing
    assert await relayed.before.node(relayed.g, "x") is not None


async def test_a_write_in_doubt_cuts_the_connection_as_the_engine_did(relayed):
    async def die(_, run):
        run()
        raise ConnectionError

    relayed.source.intercept = die
    with pytest.raises(errors.OutcomeUnknown):
        await relayed.client.add_node(relayed.g, "x", props())


async def test_its_channel_is_private_and_there_is_one_relay_a_plan(relayed):
    modes = [stat.S_IMODE(path.stat().st_mode) for path in (relayed.folder, relayed.folder / "relay.sock")]
    assert modes == [0o700, 0o600]
    first = relayed.task
    with pytest.raises(errors.FleetError, match="running already"):
        await relayed.start()
    relayed.task = first
    await relayed.client.call("Ping")
    await until(lambda: relay_status.of_plan(relayed.folder).connections == 1)


async def test_a_call_across_engines_is_refused_and_counted(relayed):
    graphs = [relayed.g, relayed.graph("other", source=1)]
    with pytest.raises(errors.EngineError, match="different engines"):
        await relayed.client.call("UnionGetNeighbors", params={"graphs": graphs, "node_id": "x"})
    await until(lambda: relay_status.of_plan(relayed.folder).refused == {"UnionGetNeighbors": 1})
