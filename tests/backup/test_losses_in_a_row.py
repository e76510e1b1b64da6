"""Losses that a backup, or an earlier restore, gets in the middle of."""

import pytest

from console.backup.history import BackupHistory
from console.change.merge_writer import MergeWriter
from console.store.backup_folder import BackupFolder
from probes.errors import FleetError
from tests.helpers.graphs import props, read
from tests.helpers.scene import commands_in


def damage_newest_file_of(site, graph):
    file = next(BackupHistory(BackupFolder(site.folder)).versions(graph)).file
    file.write_bytes(file.read_bytes()[:-1])


@pytest.mark.parametrize("scope", ["graph", "site", "shard"])
async def test_a_graph_that_clients_have_mostly_written_again_still_gets_the_rest(site, scope):
    graph = site.its[0]
    await site.back_up()
    await site.wipe()
    for number in range(6):
        await site.come_back(graph, f"memory-{number}")
    await site.back_up()
    await site.wipe()
    await site.restore(*([site.first] if scope == "shard" else []), graph=graph if scope == "graph" else None)
    assert (await read(site.owner(graph), graph)).nodes == site.contents[graph].nodes


async def test_the_graphs_that_a_shard_inherited_from_a_lost_one_come_back_when_it_is_lost_too(site):
    await site.back_up()
    await site.fleet.shards[site.first].kill()
    site.rig.configure(endpoints=tuple(site.clients)[1:])
    await site.back_up()
    await site.restore(site.first)
    heir = site.owner(site.its[0]).endpoint
    await site.wipe(heir)
    assert (await site.restore(heir)).ok
    assert await site.held() == site.expected()


async def test_a_version_from_after_a_loss_does_not_stand_in_alone(site):
    graph = site.its[0]
    await site.back_up()
    await site.wipe()
    await site.come_back(graph)
    await site.back_up()
    await site.restore(site.first)
    await site.back_up()
    damage_newest_file_of(site, graph)
    await site.wipe()
    await site.restore(site.first)
    assert await site.held() == site.expected()


async def test_prune_keeps_the_only_intact_copy(site):
    await site.back_up()
    await site.come_back(site.its[0])
    await site.back_up()
    damage_newest_file_of(site, site.its[0])
    with pytest.raises(FleetError, match="back up again"):
        site.prune()
    await site.back_up()
    site.prune()


async def test_a_clients_value_that_equals_an_older_backups_is_still_the_clients(site):
    graph, client = site.its[0], site.clients[site.first]
    await client.clear(graph)
    for state in ("free", "held"):
        await client.add_node(graph, "lease", props(state=state))
        await site.back_up()
    await site.wipe()
    await site.restore(graph=graph)
    await client.add_node(graph, "lease", props(state="free"))
    await site.restore(site.first)
    assert await client.node(graph, "lease") == props(state="free")


async def test_a_forgotten_restore_does_not_hold_the_next_one_to_its_backup(site):
    other = list(site.graphs)[-1]
    await site.back_up()
    await site.come_back(other)
    assert not (await site.restore()).ok
    await site.come_back(site.its[0])
    await site.back_up()
    await site.wipe()
    assert (await site.restore()).ok
    assert await site.held() == site.expected()


async def test_a_graph_that_vanished_just_before_the_last_backup_is_named_with_the_way_to_get_it(site):
    await site.back_up()
    await site.owner(site.its[0]).delete_graph(site.its[0])
    await site.back_up()
    done = await site.ok("snapshot", "restore", site.folder, "--lost", site.first, "--yes")
    await site.ok(*next(words for words in commands_in(done) if "--backup" in words), "--yes")
    assert site.its[0] in done.out and await site.held() == site.expected()


async def test_naming_one_more_shard_does_not_undo_the_first_restore(site):
    second = list(site.clients)[1]
    await site.back_up()
    await site.wipe()
    await site.restore(site.first)
    await site.owner(site.its[0]).delete_graph(site.its[0])
    await site.wipe(second)
    assert (await site.restore(site.first, second)).ok
    assert await site.held() == site.expected() | {site.its[0]: None}


async def test_a_graph_that_a_client_deletes_as_it_is_restored_stays_deleted(site, monkeypatch):
    graph, add = site.its[0], MergeWriter._add_in_pages
    await site.back_up()
    await site.wipe()

    async def then_delete(self, *rows):
        await add(self, *rows)
        if self.permit.graph == graph:
            await site.owner(graph).delete_graph(graph)

    monkeypatch.setattr(MergeWriter, "_add_in_pages", then_delete)
    for _ in range(2):
        assert (await site.restore(site.first)).failed == [graph]
    assert await read(site.owner(graph), graph) is None


async def test_a_second_loss_is_restored_though_clients_have_written_as_many_new_rows(site):
    await site.back_up()
    await site.wipe()
    await site.restore(site.first)
    await site.wipe()
    for graph in site.its:
        for number in range(8):
            await site.come_back(graph, f"new-{number}")
    assert (await site.restore(site.first)).ok
    assert await site.held() == site.expected()


@pytest.mark.parametrize("scope", ["site", "shard"])
@pytest.mark.parametrize("was_needed_before_the_backup", [False, True])
async def test_a_restore_that_wrote_nothing_casts_no_doubt_on_a_later_loss(site, scope, was_needed_before_the_backup):
    graph = site.its[0]
    await site.back_up()
    if was_needed_before_the_backup:
        await site.owner(graph).delete_graph(graph)
        await site.restore(graph=graph)
        await site.back_up()
    await site.restore(graph=graph)
    await site.wipe()
    assert (await site.restore(*([site.first] if scope == "shard" else []))).ok
    assert await site.held() == site.expected()


async def test_a_graph_that_was_restored_alone_and_then_lost_with_its_disk_comes_back(site):
    graph = site.its[0]
    await site.back_up()
    await site.owner(graph).delete_graph(graph)
    await site.restore(graph=graph)
    await site.wipe()
    assert (await site.restore(site.first)).ok
    assert await site.held() == site.expected()


async def test_an_older_backup_fills_a_graph_that_the_first_restore_brought_back_empty(site):
    older = (await site.back_up()).manifest.id
    await site.owner(site.its[0]).clear(site.its[0])
    await site.back_up()
    await site.wipe()
    await site.restore(site.first)
    assert (await site.restore(site.first, backup=older)).ok
    assert await site.held() == site.expected()
