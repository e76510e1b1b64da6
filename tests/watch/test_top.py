"""Which tenant is busy, and every command naming its fleet."""

import asyncio
import re
import shlex

import httpx
import pytest

from console.settings import config
from console.settings.access import Access
from console.watch import tenants
from console.watch.monitor import Monitor
from probes.placement import tenant_graph
from tests.helpers import peers
from tests.helpers.rig import environment, fleetctl, settings_for


@pytest.mark.parametrize("version", ["bundled", *peers.REAL])
async def test_calls_by_tenant_leave_ours_out_and_lump_what_the_engine_does(engines, credentials, version):
    engine = await engines(version)
    graphs = [tenant_graph(f"t{index}") for index in range(3 if version == "2.27.7" else 131)]
    for graph in graphs:
        await engine.client.create_graph(graph, "Team")
        await engine.client.count_nodes(graph)
    async with Access(
        settings_for(credentials, [engine.endpoint], metrics={engine.endpoint: engine.metrics_url})
    ) as access:
        monitor = Monitor(access)
        await monitor.rates(0)
        for graph, calls in ((graphs[0], 10), (graphs[1], 30), (graphs[-1], 5)):
            await asyncio.gather(*(engine.client.count_nodes(graph) for _ in range(calls)))
        async with access.client(engine.endpoint) as ours:
            await asyncio.gather(*(ours.count(graph) for graph in (*graphs[:3], *graphs[-3:])))
        state = await monitor.rates(0)
    counted = [(row.tenant, round(row.calls_per_s * state.shards[0].load.window_s)) for row in tenants.usage(state)]
    assert counted == [("t1", 30), ("t0", 10), ("t2" if version == "2.27.7" else None, 5)]


@pytest.mark.parametrize("is_polling", [True, False])
async def test_polling_leaves_the_names_in_the_metrics_for_graphs_that_clients_use(engines, credentials, is_polling):
    engine = await engines("0.31.0")
    graphs = [tenant_graph(f"t{index:03}") for index in range(200)]
    for graph in graphs:
        await engine.client.create_graph(graph, "Team")
    await engine.client.checkpoint()
    await engine.crash()  # so that the metrics name no graph yet
    settings = settings_for(credentials, [engine.endpoint], metrics={engine.endpoint: engine.metrics_url})
    async with Access(settings) as access:
        monitor = Monitor(access)
        monitor.census.spares_labels = is_polling
        await monitor.once(sizes=True)
    for graph in graphs[-64:]:
        await engine.client.count_nodes(graph)
    async with httpx.AsyncClient() as web:
        scraped = (await web.get(engine.metrics_url)).text
    named = set(re.findall(r'graph_ops_total{.*graph="([^"]+)"', scraped))
    assert named.issuperset(graphs[-64:]) == is_polling


async def test_top_and_tenants_on_the_command_line(fleet):
    env = environment(fleet.credentials, fleet.endpoints)
    blind = await fleetctl("top", env=env)
    assert blind.code == 1 and "--metrics-addr" in blind.err
    config.save(current="a", add=("a", {"metrics": {name: shard.metrics_url for name, shard in fleet.shards.items()}}))
    busy = fleet.tenants[3]

    async def keep_calling():
        while True:
            await fleet.gateway.call("NodeCount", busy.graph)

    calling = asyncio.ensure_future(keep_calling())
    (row,) = (await fleetctl("top", "--json", "--sample", "0.3", env=env)).json["tenants"]
    calling.cancel()
    assert (row["tenant"], row["graph"], row["calls_per_s"] > 0) == (busy.name, busy.graph, True)
    found = await fleetctl("tenants", busy.name.upper(), "--json", env=env)
    assert [each["shard"] for each in found.json["tenants"]] == [row["shard"]]
    await fleet.shards[row["shard"]].kill()
    affected = (await fleetctl("tenants", "--affected", "--json", env=env)).json["tenants"]
    assert {each["tenant"] for each in affected} == {
        tenant.name for tenant in fleet.tenants if fleet.gateway.placement.owner(tenant.graph) == row["shard"]
    }


@pytest.mark.parametrize("by", ["context", "endpoints"])
async def test_a_suggested_command_acts_on_the_fleet_that_suggested_it(fleet, by):
    config.save(current="a", add=("a", {"endpoints": ["tcp://127.0.0.1:1"]}))
    config.save(add=("b", {"endpoints": list(fleet.endpoints)}))
    await fleet.shards[fleet.endpoints[0]].kill()
    env, flags = environment(fleet.credentials), (f"--{by}", "b" if by == "context" else ",".join(fleet.endpoints))
    (finding,) = (await fleetctl(*flags, "status", "--json", env=env)).json["findings"]
    assert finding["command"] in (await fleetctl("status", "--markdown", *flags, env=env)).out
    followed = await fleetctl(*shlex.split(finding["command"])[1:], "--json", env=env)
    assert followed.json["shards"][0]["endpoint"] == fleet.endpoints[0]
