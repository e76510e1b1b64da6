"""The engine is called Medulla from 3.0 on."""

import pytest

from console.settings.access import Access
from console.settings.resolve import resolve
from console.watch.prometheus import Stored
from tests.helpers import servers
from tests.helpers.graphs import when
from tests.helpers.rig import environment, fleetctl, settings_for
from tests.helpers.skewed import tell_of_metrics


def rename_series(fleet, prefix):
    for shard in fleet.shards.values():

        async def scrape(request, original=shard._scrape):
            status, page = await original(request)
            return status, page.replace(b"epistemic_graph_", prefix)

        shard._scrape = scrape


@pytest.mark.parametrize(("prefix", "is_read"), [(b"medulla_", True), (b"something_else_", False)])
async def test_its_series_are_read_and_a_page_with_none_is_unknown(fleet, prefix, is_read):
    rename_series(fleet, prefix)
    for endpoint in fleet.endpoints:
        await fleet.crash(endpoint)
    tell_of_metrics(fleet.shards.values())
    fleet.start_traffic(1)
    env = environment(fleet.credentials, fleet.endpoints)
    top, doctor = await fleetctl("top", "--sample", 2, env=env), await fleetctl("doctor", env=env)
    assert "No client made a call" not in top.out + top.err
    assert (fleet.tenants[0].graph in top.out, doctor.code == 0) == (is_read, is_read)


@pytest.mark.slow
async def test_its_series_are_read_from_prometheus(fleet, tmp_path):
    rename_series(fleet, b"medulla_")
    for endpoint in fleet.endpoints:
        await fleet.crash(endpoint)
    fleet.start_traffic(1)
    metrics = {name: shard.metrics_url for name, shard in fleet.shards.items()}
    targets = [url.split("/")[2] for url in (*metrics.values(), f"{fleet.gateway.url}/")]
    async with servers.prometheus(tmp_path / "prometheus", [(targets, {})]) as (url, _):
        settings = settings_for(fleet.credentials, fleet.endpoints, prometheus=url, metrics=metrics)
        async with Access(settings) as access:

            async def has_every_shards_load():
                return (await Stored(access).poll(fleet.endpoints)).loads.keys() == metrics.keys()

            await when(has_every_shards_load)


def test_its_variables_are_read():
    settings = resolve(env={"MEDULLA_TENANT": "t", "MEDULLA_AUDIENCE": "a", "MEDULLA_POLICY_VERSION": "7"})
    assert (settings.tenant, settings.audience, settings.policy_version) == ("t", "a", "7")
