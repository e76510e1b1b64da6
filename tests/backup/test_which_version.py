"""Which version a restore chooses, and which a prune keeps."""

import contextlib
import shutil
import time
from unittest import mock

import pytest

from console.backup import create
from console.store.backup_folder import BackupFolder
from probes.errors import FleetError
from probes.placement import Affinity, Placement
from tests.backup.site import results
from tests.helpers import peers
from tests.helpers.graphs import props, read, rows, sample, write
from tests.helpers.rig import environment, fleetctl, look, name_on
from tests.helpers.scene import commands_in

DAY = 86400


def clock_off_by(seconds):
    """For backups alone."""
    return mock.patch.object(create, "time", mock.Mock(time=lambda: time.time() + seconds))


@contextlib.contextmanager
def failing_to_export(graph):
    async def save(self, shard, name, save=create._Backup._save_graph):
        if name == graph:
            raise FleetError("it is too large")
        await save(self, shard, name)

    with mock.patch.object(create._Backup, "_save_graph", save):
        yield


@pytest.mark.parametrize("error", [365 * DAY, -365 * DAY])
async def test_backups_are_in_the_order_in_which_they_were_made_whatever_the_clock_said(site, error):
    await site.back_up()
    with clock_off_by(error):
        await site.come_back(site.its[0], "under a wrong clock")
        await site.back_up()
    await site.come_back(site.its[0], "latest")
    newest = await site.back_up()
    assert "a clock is or was wrong" in newest.warnings[0]
    site.prune()
    assert BackupFolder(site.folder).backups() == [newest.manifest]
    await site.wipe()
    assert (await site.restore(site.first)).ok
    assert await site.held() == site.expected()


async def test_a_backup_with_a_slow_clock_is_not_pruned_for_its_age(site):
    await site.back_up()
    with clock_off_by(-365 * DAY):
        await site.back_up()
    await site.back_up()
    site.prune(older_than=DAY)
    assert len(BackupFolder(site.folder).ids()) == 3


async def test_a_graph_that_fails_every_night_holds_no_other_back(site):
    failing, *others = site.its
    with clock_off_by(-60 * DAY):
        old = (await site.back_up()).manifest
    for night in range(3):
        await site.come_back(others[0], f"night {night}")
        with failing_to_export(failing):
            newest = (await site.back_up()).manifest
        site.prune()
    await site.wipe()
    done = await site.restore(site.first)
    assert [done.graphs[graph].version.backup.id for graph in site.its] == [old.id, *[newest.id] * 3]
    assert "could not save it: it is too large" in done.graphs[failing].why
    assert await site.held() == site.expected()


async def test_a_shard_that_was_down_in_the_chosen_backup_comes_from_the_one_before(site):
    await site.back_up()
    await site.fleet.shards[site.first].kill()
    chosen = (await site.back_up()).manifest
    for shard in site.clients:
        await site.wipe(shard)
    done = await site.restore(backup=chosen.id)
    assert done.ok and f"{site.first} could not be saved" in done.outcome.notes[0]
    assert await site.held() == site.expected()


async def test_a_shard_that_no_backup_has_is_a_failure(site):
    await site.fleet.shards[site.first].kill()
    await site.back_up()
    await site.wipe()
    done = await site.run("snapshot", "restore", site.folder, "--yes")
    assert done.code == 1 and f"No backup could save {site.first}" in done.out


@pytest.mark.parametrize("writes_again", [False, True])
async def test_a_tenant_that_was_deleted_and_created_anew_gets_its_rows_back(site, writes_again):
    graph = site.its[0]
    with clock_off_by(-40 * DAY):
        await site.back_up()
    await site.owner(graph).delete_graph(graph)
    await site.owner(graph).create_graph(graph, "Agent")
    if writes_again:
        await site.come_back(graph)
    after = await site.back_up()
    assert (after.manifest.is_whole, after.shrunk) == (True, [graph])
    site.prune(older_than=30 * DAY)
    listed = (await site.run("snapshot", "list", site.folder, "--graph", graph, "--json")).json["versions"]
    assert [version["nodes"] for version in listed] == [int(writes_again), 8]

    done = await site.run("snapshot", "restore", site.folder, "--graph", graph, "--yes")
    if writes_again:
        assert done.code == 0 and "has 8 nodes" in done.out
        done = await site.run(*commands_in(done)[0], "--yes")
    assert done.code == 0 and f"saved at {listed[1]['at']}" in done.out
    assert await site.held() == site.expected()


async def test_a_vanished_graph_is_named_and_its_last_version_gets_the_full_retention(site):
    graph = site.its[0]
    with clock_off_by(-100 * DAY):
        await site.back_up()
    with clock_off_by(-90 * DAY):
        last_with_it = (await site.back_up()).manifest
    await site.owner(graph).delete_graph(graph)
    with clock_off_by(-20 * DAY):
        assert (await site.back_up()).gone == [graph]
    await site.back_up()
    site.prune(older_than=30 * DAY)
    assert BackupFolder(site.folder).backups()[2:] == [last_with_it]
    site.prune(older_than=10 * DAY)
    assert len(BackupFolder(site.folder).ids()) == 1


async def test_graphs_go_where_the_affinity_groups_of_the_backup_put_them(site):
    groups = "anchor:member*"
    site.rig.configure(affinity=True, affinity_groups=groups)
    home = Placement(site.clients, Affinity(groups)).owner("anchor")
    members = [f"member{n}" for n in range(8)]
    for graph in members:
        await write(site.clients[home], graph, sample())
    await site.back_up()
    site.rig.configure(affinity_groups="")
    await site.wipe(home)
    assert (await site.restore(graph=members[0])).graphs[members[0]].shard == home
    assert "GRAPH_AFFINITY_GROUPS" in (await site.restore(home)).outcome.notes[0]
    assert [rows(await read(site.clients[home], graph)) for graph in members] == [rows(sample())] * 8


async def test_a_graph_that_is_younger_than_the_backup_is_named_and_so_is_a_deleted_one_that_comes_back(site):
    await site.back_up()
    deleted, young = site.its[0], "tenant__young____commons__"
    await write(site.clients[site.first], young, sample())
    await site.owner(deleted).delete_graph(deleted)
    await look(site.rig.settings)
    await site.wipe()
    done = await site.restore(site.first)
    assert results(done)[deleted] == "restored"
    hints = " ".join(done.outcome.notes)
    assert f"had deleted {deleted}" in hints and f"{young}, which these backups cannot bring back" in hints


async def test_a_loss_that_was_accepted_by_mistake_can_still_be_restored(site):
    await site.back_up()
    await site.wipe()
    await site.back_up(accepted_losses=(site.first,))
    first = await site.ok("snapshot", "restore", site.folder, "--lost", site.first, "--yes")
    await site.ok(*next(words for words in commands_in(first) if "--backup" in words), "--yes")
    assert await site.held() == site.expected()


async def test_a_released_folder_can_grow_be_pruned_and_be_restored(engines, credentials, tmp_path):
    folder = shutil.copytree(peers.DATA / "ba359a4" / "backups", tmp_path / "old backups")
    engine = await engines("2.23.0")

    async def run(*words):
        done = await fleetctl("snapshot", *words, env=environment(credentials, [engine.endpoint]))
        assert done.code == 0, done.out + done.err

    await run("restore", folder, "--yes")
    await engine.client.add_node("g1", "newer", props())
    await run("save", "--all", "-o", folder)
    assert [backup.sequence for backup in BackupFolder(folder).backups()] == [1, 0, 0]
    await run("prune", folder, "--older-than", "0", "--yes")
    await run("verify", folder)
    await engine.swap_disk({})
    engine.client.close()
    await run("restore", folder, "--lost", engine.endpoint, "--yes")
    assert (await read(engine.client, "g1")).nodes.keys() == {*sample(1, nodes=3).nodes, "newer"}


async def test_a_graph_that_was_begun_anew_with_as_many_nodes_keeps_its_last_good_version(site):
    graph = site.its[0]
    with clock_off_by(-31 * DAY):
        await site.back_up()
    await site.owner(graph).delete_graph(graph)
    for number in range(9):
        await site.come_back(graph, f"new-{number}")
        if number >= 7:
            await site.back_up()
    site.prune(older_than=30 * DAY)
    oldest = BackupFolder(site.folder).backups()[-1]
    assert (await site.restore(graph=graph, backup=oldest.id, merge=True)).ok
    assert await site.held() == site.expected()


async def test_one_graph_goes_back_to_the_shard_where_clients_had_it(site):
    graph = name_on(list(site.clients)[1], site.clients, stem="placed by a group that we never knew")
    await write(site.clients[site.first], graph, sample())
    await site.back_up()
    await site.wipe()
    assert (await site.restore(graph=graph)).graphs[graph].shard == site.first


async def test_a_file_from_a_backup_is_placed_by_that_backups_affinity_groups(site):
    site.rig.configure(affinity=True, affinity_groups="anchor:member*")
    home = Placement(site.clients, Affinity("anchor:member*")).owner("anchor")
    graph = name_on(next(shard for shard in site.clients if shard != home), site.clients, stem="member")
    await write(site.clients[home], graph, sample())
    await site.back_up()
    await site.wipe(home)
    (file,) = site.folder.glob("graphs/member*")
    site.folder = file
    site.rig.configure(affinity_groups="")
    assert (await site.restore()).ok
    assert rows(await read(site.clients[home], graph)) == rows(sample())
