"""Which list of shards is in force is a fact that every account sees."""

from unittest import mock

import pytest

from console.store.backup_folder import BackupFolder
from console.watch.record_watch import RecordWatch
from tests.helpers.graphs import props
from tests.helpers.rig import look


async def test_a_cron_job_with_the_old_list_backs_up_the_list_in_force(site):
    new, _ = await site.add_shard()
    old_list, save = site.rig.settings.endpoints, ("snapshot", "save", "--all", "-o", site.folder)
    await site.move_onto(new)
    done = await site.ok(*save, account="cron", listed=old_list)
    assert "out of date" in done.err and new in done.err
    await site.wipe(new)
    assert (await site.restore(new)).ok
    assert await site.held() == site.expected()


async def test_a_backup_with_the_old_list_before_cleanup_knows_which_copy_is_live(site):
    new, (moved, *_) = await site.add_shard()
    old_list = site.rig.settings.endpoints
    await site.rig.make_plan(add=(new,))
    await site.rig.steps("copy", "cutover")
    site.rig.configure(endpoints=(*old_list, new))
    await site.come_back(moved, "memory-1")
    await site.ok("snapshot", "save", "--all", "-o", site.folder, account="cron", listed=old_list)
    await site.rig.steps("cleanup")
    await site.owner(moved).delete_graph(moved)
    assert (await site.restore(graph=moved)).ok
    assert await site.owner(moved).node(moved, "memory-1") == props(later=True)


@pytest.mark.parametrize("words", [["top"], ["tenants"], ["graphs"], ["shards"], ["size", "--live"], ["where", "g"]])
async def test_a_command_that_only_reads_follows_the_list_in_force_and_says_so(site, words):
    new, _ = await site.add_shard()
    old_list = site.rig.settings.endpoints
    await site.move_onto(new)
    done = await site.run(*words, account="new", listed=old_list)
    assert "out of date" in done.out + done.err and new in done.out + done.err


async def test_a_command_that_writes_refuses_a_retired_list(site):
    new, _ = await site.add_shard()
    old_list = site.rig.settings.endpoints
    await site.back_up()
    await site.move_onto(new)
    for words in (["snapshot", "restore", site.folder], ["repair"], ["rebalance", "plan", "--remove", site.first]):
        done = await site.run(*words, "--yes", account="new", listed=old_list)
        assert done.code == 1 and "out of date" in done.err
    assert await site.held() == site.expected()


async def test_an_abort_puts_the_old_list_back_in_force(site):
    new, _ = await site.add_shard()
    await site.rig.make_plan(add=(new,))
    await site.rig.steps("copy", "cutover")
    await site.ok("rebalance", "abort", site.rig.path, "--clients", "old", "--yes")
    await site.fleet.shards[new].kill()
    assert await site.findings(account="new") == {}
    assert (await site.back_up()).manifest.is_whole


async def test_a_list_that_was_changed_by_hand_is_used_with_a_warning_until_it_is_adopted(site):
    await site.back_up()
    new = (await site.fleet.add_shard()).endpoint
    site.rig.configure(endpoints=(*site.rig.settings.endpoints, new))
    found = await site.findings(account="new")
    assert found["list_unrecorded"]["severity"] == "warning" and "graphs_lost" not in found
    done = await site.back_up()
    assert done.manifest.is_whole and new in done.manifest.shards and "adopt" in done.warnings[0]
    await site.follow(found["list_unrecorded"])
    assert "list_unrecorded" not in await site.findings(account="new")


async def test_a_backup_covers_a_shard_that_was_left_out_by_hand(site):
    await site.back_up()
    site.rig.configure(endpoints=tuple(site.clients)[1:])
    assert site.first in (await site.back_up()).manifest.shards
    refused = await site.run("adopt", "--yes")
    assert refused.code == 1 and "repair" in refused.err


async def test_a_dead_gateway_is_critical_and_stops_neither_backups_nor_probes(site):
    through_it = {"listed": (), "env": {"FLEETCTL_GATEWAY": site.fleet.gateway.url}}
    await site.findings(**through_it)
    await site.fleet.gateway.stop()
    await site.ok("snapshot", "save", "--all", "-o", site.folder, **through_it)
    assert BackupFolder(site.folder).backups()[0].shards.keys() == site.clients.keys()
    done = await site.run("status", "--check", "--json", "--sample", 0, **through_it)
    assert done.code == 2 and [shard["state"] for shard in done.json["shards"]] == ["up"] * 3


async def test_a_list_that_comes_into_force_during_a_status_leaves_no_shard_unknown(site, monkeypatch):
    before = site.rig.settings
    new, _ = await site.add_shard()
    await site.move_onto(new)
    monkeypatch.setattr(RecordWatch, "find_the_list", mock.AsyncMock())  # it looked just before the cutover
    assert (await look(before)).shard(new).state == "up"
