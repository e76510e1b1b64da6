"""A lost disk or a dead host takes one command, which can be killed and run again."""

import shlex
import sys

import pytest

from console import recovery
from console.change.throttle import Limits
from console.settings.access import Access
from probes.errors import FleetError
from probes.placement import Placement
from tests.helpers import peers
from tests.helpers.graphs import read, types

HOOKS = {"pause": "true", "switch": "true", "resume": "true"}
FLAGS = [f"--{name}={command}" for name, command in HOOKS.items()]


async def lose_the_host(site):
    new, _ = await site.add_shard()
    await site.back_up()
    await site.fleet.shards[site.first].kill()
    return new, (*site.rig.settings.endpoints[1:], new)


async def require_recovered(site, listed):
    site.rig.configure(endpoints=listed)
    assert await site.held() == site.expected()
    for shard in listed:
        held = [graph for graph in await types(site.clients[shard]) if (await read(site.clients[shard], graph)).nodes]
        assert {Placement(listed).owner(graph) for graph in held} <= {shard}
    assert await site.findings(account="new") == {}
    assert (await site.back_up()).manifest.is_whole


async def test_with_neither_flag_it_restores_the_engine_at_the_same_address(site):
    await site.back_up()
    await site.wipe()
    assert "recover" in (await site.findings())["graphs_lost"]["next_step"]
    await site.ok("recover", site.first, "--yes", account="new")
    await require_recovered(site, site.rig.settings.endpoints)


@pytest.mark.parametrize("how", ["--with", "--drop"])
@pytest.mark.parametrize("version", [pytest.param(version, marks=pytest.mark.slow) for version in peers.REAL])
async def test_the_graphs_are_on_their_new_owners_before_clients_are_switched(real_site, engines, version, how):
    site, spare = await real_site(version, shards=3), await engines(version)
    site.write_config('placement = "hrw"')
    for client in site.clients.values() if version in peers.CLASSIC else ():
        await client.checkpoint()  # or the crash below loses embeddings that fleetctl never touched
    site.clients = {**site.clients, spare.endpoint: spare.client}
    await site.back_up()
    await site.engines[site.first].kill()
    listed = (*site.rig.settings.endpoints[1:], *([spare.endpoint] if how == "--with" else []))
    seen = site.folder.with_name("seen")
    switch = f'{shlex.quote(sys.executable)} -m console.main graphs --endpoints "$FLEETCTL_NEW_ENDPOINTS" >{seen}'
    words = ["recover", site.first, how, *([spare.endpoint] if how == "--with" else []), *FLAGS, "--switch", switch]
    shown = await site.ok(*words, "--dry-run")
    assert all(label in shown.out for label in ("Tenants", "as saved", "Time", "New list")) and not seen.exists()
    await site.ok(*words, "--yes", account="on call")
    assert all(graph in seen.read_text() for graph in site.its)
    for engine in (*list(site.engines.values())[1:], spare):
        await engine.crash()
    await require_recovered(site, listed)


@pytest.mark.parametrize("has_the_new_list", [False, True])
@pytest.mark.parametrize(
    "stage",
    [
        "restoring",
        "putting it on disk",
        "copying",
        "running the pause command",
        "running the switch command",
        "deleting",
    ],
)
async def test_it_can_be_stopped_anywhere_and_run_again_by_another_account(site, stage, has_the_new_list):
    new, listed = await lose_the_host(site)

    def stop(progress):
        if progress.stage.startswith(stage):
            raise FleetError("stopped")

    async def agree(*_):
        pass

    request = recovery.RecoveryRequest(shard=site.first, replacement=new, commands=HOOKS)
    with pytest.raises(FleetError, match="stopped"):
        async with Access(site.rig.settings) as access:
            await recovery.recover(access, request, agree, limits=Limits(), report=stop)
    assert (await site.run("status", "--check", "--sample", 0, account="new")).code == 2
    await site.run("snapshot", "save", "--all", "-o", site.folder, account="cron")
    is_switched = has_the_new_list and stage in ("running the switch command", "deleting")
    for _ in range(2):
        again = ("recover", site.first, "--with", new, *FLAGS, "--yes")
        await site.ok(*again, account="another", listed=listed if is_switched else None)
    await require_recovered(site, listed)


async def test_it_refuses_before_it_changes_anything(site):
    new, _ = await lose_the_host(site)
    alive = site.rig.settings.endpoints[1]
    refusals = {
        "needs your command": [site.first, "--with", new],
        "answers, so it is not lost": [alive, "--drop", *FLAGS],
        "--with NEW": [site.first],
        "no folder": [site.first, "--with", new, "--backups", site.folder / "nowhere", *FLAGS],
    }
    for reason, words in refusals.items():
        done = await site.run("recover", *words, "--yes")
        assert done.code != 0 and reason in done.err
    assert list(await types(site.clients[new], everything=True)) == ["__commons__"]


async def test_clients_are_not_switched_while_a_graph_is_set_aside(site):
    new, listed = await lose_the_host(site)
    graph = site.its[0]
    heir = site.clients[Placement(listed).owner(graph)]
    await heir.create_graph(graph, "Team")
    await heir.add_node(graph, "memory-1", b"\x80")
    words = ("recover", site.first, "--with", new, *FLAGS, "--yes")
    first = await site.run(*words)
    assert first.code == 1 and "were not switched" in first.err
    assert list((await read(heir, graph)).nodes) == ["memory-1"]
    await site.ok(*words, "--replace")
    await require_recovered(site, listed)
