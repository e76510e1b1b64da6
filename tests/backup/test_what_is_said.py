"""What the commands say to an operator who has made a likely mistake."""

from console.store.backup_folder import BackupFolder


async def test_a_restore_of_a_healthy_shard_says_so(site):
    await site.back_up()
    done = await site.run("snapshot", "restore", site.folder, "--lost", site.first, "--yes")
    assert "check that it is the right shard" in done.err


async def test_a_tenant_whose_graph_was_set_aside_is_not_said_to_have_lost_data(site):
    await site.back_up()
    await site.come_back(site.its[0])
    done = await site.run("snapshot", "restore", site.folder, "--yes")
    assert (done.code, "not restored yet" in done.out, "should be told" in done.out) == (1, True, False)


async def test_a_restore_onto_a_shard_that_clients_do_not_use_for_it_says_so(site):
    await site.back_up()
    restore = ("snapshot", "restore", site.folder, "--graph", site.its[0], "--yes", "--shard")
    *_, other = site.clients
    assert "will not see this copy" in (await site.run(*restore, other)).err
    assert "will not see this copy" not in (await site.run(*restore, site.first)).err


async def test_a_tenants_name_in_place_of_a_graphs_gets_a_hint(site):
    await site.back_up()
    for words in (["where"], ["audit", "--graph"], ["snapshot", "restore", site.folder, "--yes", "--graph"]):
        done = await site.run(*words, "acme")
        assert "where --tenant acme" in done.out + done.err


async def test_verify_says_whether_the_newest_backup_is_harmed(site):
    older = (await site.back_up()).manifest
    await site.come_back(site.its[0])
    await site.back_up()
    folder = BackupFolder(site.folder)
    files = {entry.graph: folder.file(entry) for entry in folder.entries(older.shards[site.first])}
    files[site.its[0]].unlink()
    assert "does not need them" in (await site.run("snapshot", "verify", site.folder)).err
    files[site.its[1]].unlink()
    assert "back up again now" in (await site.run("snapshot", "verify", site.folder)).err

    await site.back_up()
    site.prune()
    assert (await site.run("snapshot", "verify", site.folder)).code == 0


async def test_neither_repair_nor_doctor_calls_a_fleet_with_a_lost_disk_well(site):
    await site.back_up()
    await site.wipe()
    assert "has lost its graphs" in (await site.run("doctor")).out
    await site.fleet.shards[site.first].kill()
    done = await site.run("repair", "--lost", site.first)
    assert "snapshot restore" in done.out and "No graph is on the wrong shard" not in done.out
