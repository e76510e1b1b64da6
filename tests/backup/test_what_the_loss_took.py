"""A restore brings back what the named loss took, and leaves other graphs alone."""

import pytest

from tests.backup.site import results
from tests.helpers.graphs import props, read, types
from tests.helpers.scene import commands_in

DAY = 86400


async def test_a_backup_during_a_rebalance_has_the_new_shard_too(site):
    new, _ = await site.add_shard()
    await site.rig.make_plan(add=(new,))
    await site.rig.steps("copy", "cutover")
    assert (await site.back_up()).manifest.shards[new].graphs > 3


@pytest.mark.parametrize("restoring_account", ["the mover's", "cron's"])
async def test_a_new_shard_that_crons_list_lacks_comes_back(site, restoring_account):
    new, moved = await site.add_shard()
    old_list, movers = site.rig.settings.endpoints, site.rig.settings.state_dir
    await site.back_up()
    await site.move_onto(new)
    site.use_another_account()
    site.rig.configure(endpoints=old_list)
    assert (await site.back_up()).manifest.shards[new].graphs > len(moved)
    site.prune(older_than=DAY)
    site.rig.configure(endpoints=(*old_list, new))
    if restoring_account == "the mover's":
        site.rig.configure(state_dir=movers)
    await site.wipe(new)
    assert (await site.restore(new)).ok
    assert await site.held() == site.expected()


@pytest.mark.parametrize("knows_of_the_move", [True, False])
async def test_a_tenant_that_was_moved_away_and_then_deleted_stays_deleted(site, knows_of_the_move):
    new, (deleted, *others) = await site.add_shard()
    await site.back_up()
    await site.move_onto(new)
    await site.clients[new].delete_graph(deleted)
    await site.wipe()
    if not knows_of_the_move:
        site.use_another_account()
    done = await site.restore(site.first)
    assert {results(done)[graph] for graph in others} == {"left alone"}
    assert done.ok and results(done)[deleted] == "left alone"
    assert await site.held() == site.expected() | {deleted: None}


async def test_a_shard_that_is_replaced_under_another_name_gives_its_graphs_to_their_new_owners(site):
    new, _ = await site.add_shard()
    await site.back_up()
    await site.fleet.shards[site.first].kill()
    site.rig.configure(endpoints=(*site.rig.settings.endpoints[1:], new))
    done = await site.restore(site.first)
    its = [graph for graph, shard in site.graphs.items() if shard in (site.first, new)]
    assert results(done) == dict.fromkeys(its, "restored")


@pytest.mark.parametrize("flag", ["--merge", "--replace"])
async def test_running_it_again_as_advised_brings_back_nothing_that_clients_deleted(site, flag):
    await site.back_up()
    for shard in site.clients:
        await site.wipe(shard)
    aside, deleted, edited, _ = site.its
    await site.owner(aside).create_graph(aside, "Team")
    await site.owner(aside).add_node(aside, "memory-0", props(by="a client"))
    first = await site.run("snapshot", "restore", site.folder, "--yes")
    assert first.code == 1 and "11 restored, 1 set aside" in first.out

    await site.owner(deleted).delete_graph(deleted)
    await site.owner(edited).remove_node(edited, "memory-3")
    await site.owner(edited).add_node(edited, "memory-4", props(by="a client"))
    before = await site.held()
    await site.back_up()  # as cron might
    advised = next(words for words in commands_in(first) if flag in words)
    assert (await site.run(*advised, "--yes")).code == 0
    after = await site.held()
    assert {graph for graph in before if before[graph] != after[graph]} == {aside}
    assert len(after[aside][0]) == 8
    assert not [name for client in site.clients.values() for name in await types(client) if "fleetctl" in name]


async def test_the_same_command_leaves_a_restored_shard_alone_and_restores_a_second_loss(site):
    await site.back_up()
    await site.wipe()
    await site.restore(site.first)
    await site.owner(site.its[0]).delete_graph(site.its[0])
    assert results(await site.restore(site.first))[site.its[0]] == "left alone"
    await site.wipe()
    assert set(results(await site.restore(site.first)).values()) == {"restored"}


async def test_what_clients_wrote_between_two_losses_comes_back_too(site):
    await site.back_up()
    await site.wipe()
    await site.come_back(site.its[0])
    await site.come_back(site.its[1], "memory-1")
    await site.back_up()
    await site.wipe()
    assert (await site.restore(site.first)).ok
    assert await site.held() == site.expected()


async def test_a_site_gets_the_graphs_that_were_moved_onto_a_shard_which_the_last_backup_found_down(site):
    new, moved = await site.add_shard()
    await site.back_up()
    await site.move_onto(new)
    await site.fleet.shards[new].kill()
    await site.back_up()
    for shard in site.clients:
        await site.wipe(shard)
    done = await site.restore()
    assert {results(done)[graph] for graph in moved} == {"restored"}
    assert await site.held() == site.expected()


async def test_the_advice_to_replace_spares_a_graph_that_was_left_alone(site):
    aside, spared, *_ = site.its
    await site.owner(spared).clear(spared)
    await site.back_up()
    await site.wipe()
    for graph in (aside, spared):
        await site.come_back(graph)
    first = await site.run("snapshot", "restore", site.folder, "--yes")
    advised = next(words for words in commands_in(first) if "--replace" in words)
    assert (await site.run(*advised, "--yes")).code == 0
    assert list((await read(site.owner(spared), spared)).nodes) == ["new"]


@pytest.mark.parametrize("flag", ["merge", "replace"])
async def test_another_account_that_copies_the_advice_leaves_finished_graphs_alone(site, flag):
    await site.back_up()
    await site.wipe()
    aside, deleted, *_ = site.its
    await site.come_back(aside)
    assert (await site.restore()).failed == [aside]
    await site.owner(deleted).delete_graph(deleted)
    site.use_another_account()
    assert (await site.restore(**{flag: True})).ok
    assert await read(site.owner(deleted), deleted) is None
