"""Losses that counts of graphs or nodes can miss, and writes that no ledger lists. All on real engines."""

import pytest

from console.store.backup_folder import BackupFolder
from probes.engine import snapshot
from probes.errors import FleetError
from tests.backup.site import Site
from tests.helpers.graphs import props, read

pytestmark = pytest.mark.slow


async def findings(site):
    done = await site.run("status", "--json", "--sample", 0)
    return [finding["code"] for finding in done.json["findings"]]


async def refill(site, nodes):
    for graph in site.its:
        for number in range(nodes):
            await site.come_back(graph, f"unrelated{number}")


@pytest.mark.parametrize("version", ["0.31.0", "2.23.0"])
@pytest.mark.parametrize("is_watched", [True, False], ids=["status saw it before", "status first runs after"])
async def test_empty_graphs_that_clients_create_again_do_not_outvote_lost_ones(real_site, version, is_watched):
    site = await real_site(version)
    client, idle = site.clients[site.first], [f"tenant__idle{number}____commons__" for number in range(30)]
    for graph in idle:
        await client.create_graph(graph, "Agent")
    await site.back_up()
    if not is_watched:
        (record,) = (site.rig.settings.state_dir / "shards").iterdir()
        record.unlink()
    await site.wipe()
    for graph in idle:
        await client.create_graph(graph, "Agent")
    assert await findings(site) == ["graphs_lost"]
    assert (await site.restore(site.first)).ok
    assert await site.held() == site.expected()


async def test_a_restart_of_2_27_does_not_make_status_forget_how_large_the_graphs_were(real_site):
    site = await real_site("2.27.7")
    await site.back_up()
    await site.engines[site.first].kill()
    await site.engines[site.first].start()
    assert await findings(site) == []
    await site.wipe()
    await refill(site, 1)
    assert await findings(site) == ["graphs_lost"]


@pytest.mark.parametrize(("nodes", "found_by"), [(6, "status"), (9, "a backup")])
async def test_new_rows_do_not_pass_for_the_lost_ones(real_site, nodes, found_by):
    site = await real_site("0.31.0")
    await site.back_up()
    await site.wipe()
    assert await findings(site) == ["graphs_lost"]
    await refill(site, nodes)
    if found_by == "a backup":
        assert not (await site.back_up()).manifest.is_whole
    assert await findings(site) == ["graphs_lost"]
    assert (await site.restore(site.first)).ok
    assert await findings(site) == []


async def test_a_second_loss_straight_after_a_restore_is_reported(real_site):
    site = await real_site("0.31.0")
    await site.back_up()
    await site.wipe()
    await site.restore(site.first)
    await site.wipe()
    assert await findings(site) == ["graphs_lost"]


async def test_a_restore_that_was_interrupted_leaves_the_shard_critical(real_site):
    site = await real_site("0.31.0")
    await site.back_up()
    await site.wipe()

    def interrupt(progress):
        if progress.stage == "putting it on disk":
            raise FleetError("interrupted")

    with pytest.raises(FleetError, match="interrupted"):
        await site.restore(site.first, report=interrupt)
    assert await findings(site) == ["graphs_lost"]
    assert (await site.restore(site.first)).ok
    assert await findings(site) == []


async def test_a_trial_restore_elsewhere_does_not_silence_the_fleet(real_site, engines, credentials, tmp_path):
    site, scratch = await real_site("0.31.0"), await engines("0.31.0")
    await site.back_up()
    await site.wipe()
    await refill(site, 1)
    assert await findings(site) == ["graphs_lost"]
    trial = Site(credentials, {scratch.endpoint: scratch.client}, tmp_path)
    trial.use_another_account()
    assert (await trial.restore()).ok
    assert await findings(site) == ["graphs_lost"]


async def test_on_an_older_disk_what_no_ledger_lists_stays_the_clients(real_site):
    site = await real_site("0.31.0", shards=2)
    engine, client, graph = site.engines[site.first], site.clients[site.first], site.its[0]
    embedded, touched, outdated, *_ = [*site.contents[graph].embeddings][:1] + [*site.contents[graph].nodes][-2:]
    await site.back_up()
    await client.checkpoint()
    older = engine.disk_image()
    await client.add_node(graph, outdated, props(newer=True))
    await site.back_up()

    *_, other = site.clients
    await site.wipe(other)  # which must not change how the first is treated
    await engine.swap_disk(older)
    client.close()
    await client.add_embedding(graph, embedded, [0.5] * 8)
    await client.call("TouchNodes", graph, {"node_ids": [touched]})
    as_touched = (await read(client, graph)).nodes[touched]
    assert (await site.restore(site.first, other)).failed == [graph]
    assert len((await site.restore(site.first, other, merge=True)).graphs[graph].conflicts) == 3
    now = await read(client, graph)
    assert snapshot.vector_floats(now.embeddings[embedded]) == [0.5] * 8
    assert (now.nodes[touched], now.nodes[outdated]) == (as_touched, site.contents[graph].nodes[outdated])


@pytest.mark.parametrize("version", ["0.31.0", "2.23.0"])
async def test_a_removal_that_leaves_a_graph_empty_is_kept(real_site, version):
    site = await real_site(version)
    graph, node = site.its[0], min(site.contents[site.its[0]].nodes)
    await site.back_up()
    await site.wipe()
    await site.come_back(graph, node)
    await site.owner(graph).remove_node(graph, node)
    assert (await site.restore(site.first)).ok
    assert (await read(site.owner(graph), graph)).nodes.keys() == site.contents[graph].nodes.keys() - {node}


async def test_prune_keeps_the_last_good_copy_of_a_shard_that_is_down(real_site):
    site = await real_site("0.31.0", shards=2)
    await site.back_up()
    await site.come_back(site.its[0])
    part = (await site.back_up()).manifest.shards[site.first]
    await site.engines[site.first].kill()
    await site.back_up()
    folder = BackupFolder(site.folder)
    folder.file(next(entry for entry in folder.entries(part) if entry.graph == site.its[0])).unlink()
    with pytest.raises(FleetError, match="nothing was pruned"):
        site.prune()
