"""Watching real engines, the real gateway's routes and Debian's Prometheus."""

import asyncio
from dataclasses import replace
from urllib.parse import urlsplit

import pytest

from console.settings.access import Access
from console.settings.readers import Panel
from console.tui.app import Console
from console.tui.link import Live
from console.watch.history import FLEET, panel_key
from console.watch.monitor import Monitor
from engine_stub import net
from engine_stub.process import local_credentials
from probes.errors import SourceError
from probes.placement import PlacementMode
from probes.prometheus import Prometheus
from tests.helpers import impatience, servers
from tests.helpers.graphs import put, sample, until
from tests.helpers.rig import codes, environment, fleetctl, look, name_on, patient_settings, settings_for


@pytest.mark.parametrize(("gateway", "engine"), [("0.48.0", "0.31.0"), ("1.26.4", "2.23.0")])
@pytest.mark.slow
async def test_live_killed_frozen_and_wrong_secret_are_told_apart(
    engines, credentials, tmp_path, freeze, gateway, engine
):
    live, killed, frozen = [await engines(engine) for _ in range(3)]
    stranger = await engines(engine, credentials=local_credentials("another-secret"))
    names = [engine.endpoint for engine in (live, killed, frozen, stranger)]
    async with servers.gateway(tmp_path / "gateway", names, credentials.secret, gateway) as (url, http):
        write = f"{url}/write/{name_on(killed.endpoint, names)}"
        assert await http.get(write) == b"{}"
        await killed.kill()
        freeze(frozen)
        env = environment(credentials, names, url) | {"FROZEN_SHARD": frozen.endpoint}

        async def status():
            done = await fleetctl("status", "--json", "--check", "--sample", 0, env=env, first=impatience.IN_A_COMMAND)
            assert done.code == 2
            return done.json, [(s["state"], s["gateway_reachable"], s["breaker"]) for s in done.json["shards"]]

        _, shards = await status()
        expected = [("up", True), ("down", False), ("unresponsive", True), ("unauthorized", True)]
        assert shards == [(*pair, "closed") for pair in expected]
        for _ in range(6):
            await http.get(write)
        document, shards = await status()
        assert shards[1] == ("down", False, "open")
        assert document["shards"][1]["requests_total"]["connection_error"] >= 5
        assert sorted(f["code"] for f in document["findings"]) == [
            "shard_down",
            "shard_unauthorized",
            "shard_unresponsive",
        ]

        console = Console(Live(Access(settings_for(credentials, names, gateway=url))))
        async with console.run_test(size=(80, 24)) as pilot:
            await pilot.press("2")
            await until(lambda: all(word in console.view.table.plain for word in ("unresponsive", "breaker open")))
            rows = console.view.table.plain.splitlines()[2:]
            assert [row.split()[2] for row in rows] == [state for state, _ in expected]
        await console.finish()

        await killed.start()
        assert "breaker_open" in [finding["code"] for finding in (await status())[0]["findings"]]


async def test_a_mixed_fleet_is_watched_without_loading_cold_graphs(engines, credentials):
    fleet = [await engines(version) for version in ("0.31.0", "2.23.0", "2.27.7")]
    for engine in fleet:
        await put(engine.client, f"on-{engine.port}", sample())
    await fleet[2].crash()
    settings = settings_for(credentials, [engine.endpoint for engine in fleet], placement=PlacementMode.MANUAL)
    state = await look(settings, sizes=True)
    assert codes(state) == ["mixed_versions"]
    assert [(s.version, s.graphs, s.cold_graphs) for s in state.shards] == [
        ("0.31.0", 2, None),
        ("2.23.0", 2, None),
        ("2.27.7", 2, 2),
    ]
    assert [bool(s.memory and s.memory.rss_bytes and s.memory.budget_bytes) for s in state.shards] == [
        False,
        True,
        True,
    ]
    assert [state.inventory.holdings[engine.endpoint].graphs[1].nodes for engine in fleet] == [12, 12, None]
    assert {entry.load_state for entry in await fleet[2].client.list_graphs()} == {"catalog_only"}

    blind = (await look(replace(settings, agent_id="stranger"))).shards[2]
    assert (blind.state, blind.probe.reason, blind.graphs) == ("unauthorized", "identity", None)


@pytest.mark.slow
async def test_prometheus_alone_gives_state_rates_history_and_panels(fleet, tmp_path):
    shard, gateway = fleet.shards[fleet.endpoints[0]], fleet.gateway
    targets = [urlsplit(url).netloc for url in (gateway.url, shard.metrics_url)]
    fleet.start_traffic(1)
    gateway.queue_depth = 95
    panels = (Panel("queue", "agent_utilities_kg_ingest_queue_depth", "jobs", 50, 90), Panel("two", "1 + 1"))
    async with servers.prometheus(tmp_path / "prometheus", [(targets, {"fleet": 'a"b', "endpoint": "http"})]) as (
        url,
        http,
    ):
        await http.get(f"{gateway.url}/api/dashboard/daemon/shards")
        client = Prometheus(url, timeout=30)

        async def stored(query):
            async with asyncio.timeout(90):
                while not (await client.query(query)).series:
                    await asyncio.sleep(0.2)

        await stored("count_over_time(agent_utilities_engine_shard_requests_total[1m]) > 24")
        settings = patient_settings(
            prometheus=url,
            prometheus_labels={"fleet": 'a"b'},
            metrics={shard.endpoint: shard.metrics_url},
            panels=panels,
        )
        async with Access(settings) as access:
            monitor = Monitor(access)
            state = await monitor.once()
        assert {s.endpoint: (s.state, s.verified) for s in state.shards} == dict.fromkeys(
            fleet.endpoints, ("up", False)
        )
        assert state.shard(shard.endpoint).load.limit == 1024
        assert sum(each.rate or 0 for each in state.shards) > 0
        assert [(panel.value, panel.severity) for panel in state.panels] == [(95, "critical"), (2, None)]
        assert monitor.watch.history.points(FLEET) and monitor.watch.history.points(panel_key("queue"))[-1][1] == 95

        await shard.kill()
        for _ in range(5):
            await asyncio.gather(
                gateway.call("NodeCount", name_on(shard.endpoint, fleet.endpoints)), return_exceptions=True
            )
        await stored("agent_utilities_gateway_engine_breaker_state == 2")
        state = await look(replace(settings, panels=(Panel("bad", "rate("),)))
        assert state.shard(shard.endpoint).calls.rates["connection_error"] > 0  # rate() would miss this first burst
        assert state.shard(shard.endpoint).breaker == "open"
        assert "parse error" in state.panels[0].error
        assert (await look(replace(settings, prometheus_labels={"fleet": "other"}, panels=()))).health == "unknown"


@pytest.mark.parametrize(
    ("reply", "said"),
    [
        (None, "no reply"),
        (b"<html>", "HTML page"),
        (b'{"data": 1}', "not Prometheus's"),
        (b"{" * (17 << 20), "over the limit"),
    ],
    ids=["silent", "html", "other", "huge"],
)
async def test_what_is_not_prometheus_fails_with_a_reason(fleet, reply, said):
    fleet.gateway.override = lambda _: (200, reply)
    if reply is None:
        fleet.gateway.responsive.clear()
    with pytest.raises(SourceError, match=said):
        await Prometheus(fleet.gateway.url, timeout=0.3 if reply is None else 30).query("up")
    with pytest.raises(SourceError, match="cannot connect"):
        await Prometheus(f"http://127.0.0.1:{net.free_port()}", timeout=30).query("up")
