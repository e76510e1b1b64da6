import asyncio
import gzip
import time
from dataclasses import replace

import pytest

from console.settings.access import Access
from console.settings.secrets import Secret
from console.watch import report
from console.watch.recording import Player, Recorder
from console.watch.where import locate
from engine_stub import net
from engine_stub.gateway import CircuitBreaker
from probes import web
from probes.errors import FleetError, SourceError
from probes.placement import PlacementMode
from tests.helpers.graphs import props, put, sample, until
from tests.helpers.rig import codes, look, name_on, patient_settings, settings_for, watching


@pytest.fixture
def settings(fleet):
    return settings_for(fleet.credentials, fleet.endpoints, gateway=fleet.gateway.url)


def source(state, name):
    return next(source for source in state.sources if source.name == name)


async def test_a_healthy_fleet(fleet, settings):
    state = await look(settings)
    assert (state.health, state.mode, state.daemon.running, codes(state)) == ("ok", "sharded", True, [])
    assert len(list(report.graphs(state))) == 25


async def test_any_one_source_is_enough(fleet, settings):
    await fleet.shards[fleet.endpoints[0]].kill()
    for alone, verified in (
        (replace(settings, gateway=None), True),
        (replace(settings, endpoints=()), True),
        (patient_settings(gateway=settings.gateway), False),
    ):
        state = await look(alone)
        assert [(shard.state, shard.verified) for shard in state.shards] == [
            (s, verified) for s in ("down", "up", "up")
        ]
    assert [shard.graphs for shard in state.shards] == [None] * 3


async def test_with_no_route_of_our_own_the_gateway_is_believed_and_a_tunnel_restores_the_probe(fleet, settings):
    first = fleet.endpoints[0]
    state = await look(replace(settings, dial={first: f"tcp://127.0.0.1:{net.free_port()}"}))
    assert (state.shards[0].state, state.shards[0].verified, codes(state)) == ("up", False, ["probe_blocked"])
    state = await look(replace(settings, gateway=None, endpoints=("tcp://far:1",), dial={"tcp://far:1": first}))
    assert (state.shards[0].endpoint, state.shards[0].verified, state.health) == ("tcp://far:1", True, "ok")


async def test_a_dead_shard_s_tenants_are_remembered_from_an_earlier_run(fleet, settings):
    before = (await look(settings)).inventory.holdings[fleet.endpoints[0]].tenants
    await fleet.shards[fleet.endpoints[0]].kill()
    state = await look(settings)
    assert before and (state.findings[0].tenants, state.shards[0].graphs) == (before, None)


async def test_strays_are_told_apart(fleet, settings):
    here, owner = fleet.endpoints[:2]
    names = {kind: name_on(owner, fleet.endpoints, kind) for kind in ("misplaced", "split", "leftover")}
    async with fleet.client(here) as stray, fleet.client(owner) as home:
        for name in names.values():
            await put(stray, name, sample())
        await home.create_graph(names["misplaced"], "Agent")
        await put(home, names["split"], sample(seed=1))
        await put(home, names["leftover"], sample())
    state = await look(settings)
    assert {stray.kind: stray.graph for stray in state.inventory.strays} == names
    async with Access(settings) as access:
        found = await locate(access, names["split"], None)
    assert (found.owner, found.found_on) == (owner, [here, owner])

    manual = replace(settings, placement=PlacementMode.MANUAL)
    assert codes(await look(manual)) == []
    async with Access(manual) as access:
        assert (await locate(access, names["split"], None)).owner is None


async def test_a_poll_costs_one_call_a_shard_and_one_probing_route(fleet, settings):
    calls, routes = [], []

    async def note(request, run):
        calls.append(request["method"])
        return run()

    fleet.shards[fleet.endpoints[0]].intercept = note
    fleet.gateway.override = lambda request: routes.append(request.path)
    started = time.monotonic()
    async with watching(settings) as monitor:
        await until(lambda: calls.count("Health") > 10 and routes.count("/api/dashboard/daemon/status") > 3)
    intervals = (time.monotonic() - started) / monitor.settings.interval  # a slow machine fits fewer polls in them
    assert [call for call in calls if call not in ("Health", "NodeCount", "ListGraphs")] == ["EdgeCount"]
    assert calls.count("NodeCount") <= 9
    assert calls.count("ListGraphs") < intervals / 2 + 1
    assert "/api/dashboard/daemon/shards" not in routes


async def test_a_stopped_daemon_and_either_prefix(fleet, settings):
    fleet.gateway.daemon_running, fleet.gateway.prefix = False, ""
    state = await look(settings)
    assert (state.health, state.daemon.running, state.gateway_endpoints) == ("ok", False, fleet.endpoints)


async def test_bearer_and_api_key(fleet, settings):
    fleet.gateway.token, fleet.gateway.api_key = "jwt-value", "key-value"
    secrets = dict(settings.secrets)
    for name, value, said in (("token", "jwt-value", "HTTP 401"), ("api_key", "key-value", "HTTP 403")):
        assert said in source(await look(replace(settings, secrets=secrets)), "gateway").error
        secrets[name] = Secret(name, value)
    assert (await look(replace(settings, secrets=secrets))).health == "ok"
    secrets["token"] = Secret("token", "jwt\nvalue")
    state = await look(replace(settings, secrets=secrets, gateway=settings.gateway.replace("//", "//u:pass-value@")))
    assert "value" not in str(report.status_json(state))


@pytest.mark.parametrize(
    ("reply", "said"),
    [
        (b"<html>Sign in</html>", "an HTML page"),
        (b'{"running": tru', "not a JSON object"),
        (b"[" * 100_000, "not a JSON object"),
        ({"running": True, "shards": {"mode": "sharded", "endpoints": [7]}}, "malformed"),
        ({"running": "yes"}, "does not say"),
        (b"x" * (web.MAX_BODY_BYTES + 1), "over the limit of 16 MiB"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
async def test_a_bad_reply_fails_that_source_only(fleet, settings, reply, said):
    fleet.gateway.override = lambda _: (200, reply)
    state = await look(settings)
    assert said in source(state, "gateway").error
    assert ([shard.state for shard in state.shards], codes(state)) == (["up"] * 3, ["source_failed"])


async def test_a_compressed_reply_is_limited_by_its_real_size():
    bomb = gzip.compress(bytes(4 * web.MAX_BODY_BYTES))

    async def answer(reader, writer):
        await reader.readuntil(b"\r\n\r\n")
        writer.write(b"HTTP/1.1 200 OK\r\nContent-Encoding: gzip\r\nContent-Length: %d\r\n\r\n%s" % (len(bomb), bomb))
        await reader.read()

    listeners, port, http = net.Listeners(), net.free_port(), web.Web(timeout=30)
    await listeners.listen(answer, (net.LOOPBACK, port))
    with pytest.raises(SourceError, match="over the limit"):
        await http.get(f"http://127.0.0.1:{port}/")
    await http.close()
    await listeners.close()


async def test_retry_after_is_obeyed(fleet, settings):
    asked = []
    fleet.gateway.override = lambda request: (
        asked.append(time.monotonic()) or (429, {}) if "status" in request.path else None
    )
    async with watching(settings):
        await until(lambda: len(asked) > 1)
    assert asked[1] - asked[0] >= 1


async def test_an_outage_from_start_to_end_and_its_recording(fleet, settings, tmp_path):
    shard, gateway = fleet.shards[fleet.endpoints[0]], fleet.gateway
    gateway.breaker_cooldown, graph = 0, name_on(shard.endpoint, fleet.endpoints)
    recorder, states = Recorder(tmp_path / "r.db", 10**6), []
    async with watching(replace(settings, metrics={shard.endpoint: shard.metrics_url})) as monitor:

        async def reach(condition):
            await until(lambda: monitor.watch.state.shards and condition(monitor.watch.state))
            states.append(monitor.watch.state)
            recorder.add(states[-1])

        await reach(
            lambda state: state.shards[0].load.limit == 1024 and state.shards[0].breaker and state.shards[0].graphs
        )
        await shard.kill()
        for _ in range(5):
            await asyncio.gather(gateway.call("NodeCount", graph), return_exceptions=True)
        await reach(lambda state: state.shards[0].breaker == "open" and codes(state) == ["shard_down"])
        await shard.start()
        await reach(lambda state: codes(state) == ["breaker_open"])
        await gateway.call("AddNode", graph, {"node_id": "n", "properties_msgpack": props()})
        await reach(lambda state: state.health == "ok")
        shard.max_inflight = 0
        await reach(lambda state: codes(state) == ["shard_shedding"])
        said = " ".join(event.text for event in monitor.watch.events)
    assert all(change in said for change in ("up → down", "breaker closed → open", "down → up"))
    assert "open → closed" in said

    recorder.close()
    player = Player(tmp_path / "r.db")
    assert [player.seek(states[index].at).state for index in (3, 1, 2, 4, 0)] == [states[i] for i in (3, 1, 2, 4, 0)]
    assert any("up → down" in event.text for event in player.seek(player.end).events)
    assert {severity for _, severity in player.incidents()} == {"critical", "warning"}
    player.close()


async def test_a_recording_stays_under_its_cap_and_never_replaces_another_file(settings, tmp_path):
    state, path = await look(settings), tmp_path / "r.db"
    recorder = Recorder(path, 100_000)
    for at in range(300):
        recorder.add(replace(state, at=at, inventory=replace(state.inventory) if at % 7 == 0 else state.inventory))
        assert path.stat().st_size <= 100_000
    recorder.close()
    player = Player(path)
    assert (player.start > 0, player.end, player.seek(0).state.inventory) == (True, 299, state.inventory)
    player.close()
    (tmp_path / "notes").write_text("mine")
    with pytest.raises(FleetError, match="recording"):
        Recorder(tmp_path / "notes", 100_000)
    assert (tmp_path / "notes").read_text() == "mine"


def test_the_bundled_breaker_opens_at_five_and_lets_one_through_after_fifteen_seconds():
    now = [0]
    breaker = CircuitBreaker(clock=lambda: now[0])
    for _ in range(5):
        assert breaker.allows()
        breaker.record(answered=False)
    assert (breaker.state, breaker.allows()) == ("open", False)
    now[0] = 15
    assert (breaker.allows(), breaker.state, breaker.allows()) == (True, "half_open", False)
    breaker.record(answered=True)
    assert breaker.state == "closed"
