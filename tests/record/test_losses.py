"""A loss is a fact that every account sees, and nothing else is called one."""

import os
from unittest import mock

import pytest

from console.change import record_graphs
from probes import errors
from tests.helpers import full_disk, peers
from tests.helpers.graphs import props, sample, write
from tests.helpers.scene import commands_in

VERSIONS = [peers.REAL[0], *(pytest.param(version, marks=pytest.mark.slow) for version in peers.REAL[1:])]


def severities(findings):
    return {code: finding["severity"] for code, finding in findings.items()}


@pytest.mark.parametrize("version", VERSIONS)
async def test_a_backup_into_another_folder_does_not_hide_a_loss(real_site, version):
    site = await real_site(version, shards=2)
    tuesday = site.folder.with_name("tue")
    await site.back_up()
    await site.wipe()
    assert (await site.run("snapshot", "save", "--all", "-o", tuesday, account="cron")).code == 1
    lost = (await site.findings(account="new"))["graphs_lost"]
    assert lost["severity"] == "critical" and f"restore {site.folder} " in lost["command"]
    wrong = await site.run("snapshot", "restore", tuesday, "--lost", site.first, "--yes")
    assert wrong.code == 1 and str(site.folder) in commands_in(wrong)[0]
    await site.follow(lost, account="new")
    assert await site.held() == site.expected()
    assert await site.findings() == await site.findings(account="cron") == {}


@pytest.mark.parametrize("version", VERSIONS)
async def test_rows_that_an_ingester_writes_again_do_not_hide_a_loss_from_a_new_account(real_site, version):
    site = await real_site(version, shards=2)
    client = site.clients[site.first]

    async def ingest():
        for number in range(50):
            await client.add_node("__commons__", f"document-{number}", props())

    await ingest()
    await site.back_up()
    await site.wipe()
    await ingest()
    for graph in site.its:
        await site.come_back(graph)
    assert severities(await site.findings(account="new"))["graphs_lost"] == "critical"


@pytest.mark.parametrize("version", VERSIONS)
async def test_graphs_that_clients_delete_are_only_news(real_site, version):
    site = await real_site(version)
    await site.back_up()
    for graph in site.its[1:]:
        await site.owner(graph).delete_graph(graph)
    assert severities(await site.findings()) == {"graphs_deleted": "info"}
    assert (await site.back_up()).manifest.is_whole


async def test_a_shard_on_which_every_tenant_is_gone_has_lost_its_data_though_it_has_its_disk(site):
    await site.back_up()
    for graph in site.its:
        await site.owner(graph).delete_graph(graph)
    lost = (await site.findings(account="new"))["graphs_lost"]
    await site.follow(lost, account="another")
    assert await site.held() == site.expected()
    assert await site.findings(account="new") == {}


@pytest.mark.parametrize("ending", ["restored", "accepted"])
async def test_a_shard_that_is_dropped_with_its_graphs_is_critical_for_everyone(site, ending):
    await site.back_up()
    await site.fleet.shards[site.first].kill()
    plan = site.folder.with_name("plan.json")
    planned = await site.ok("rebalance", "plan", "--remove", site.first, "--lost", site.first, "-o", plan)
    hooks = ("--pause=true", "--switch=true", "--resume=true")
    applied = await site.ok("rebalance", "apply", plan, *hooks, "--yes")
    assert "snapshot restore" in planned.out + planned.err and "snapshot restore" in applied.out + applied.err
    site.rig.configure(endpoints=tuple(site.clients)[1:])
    await site.come_back(site.its[0])
    assert not (await site.back_up()).manifest.is_whole
    lost = (await site.findings(account="new"))["graphs_lost"]
    assert (lost["severity"], lost["subject"]) == ("critical", site.first)
    if ending == "restored":
        await site.follow(lost, account="another")
        assert await site.held() == site.expected()
    else:
        await site.ok("status", "--accept-loss", site.first, account="another")
    assert await site.findings(account="new") == {}
    assert (await site.back_up()).manifest.is_whole


@pytest.mark.parametrize("version", VERSIONS)
async def test_an_older_disk_is_a_loss_until_the_right_one_is_back(real_site, version):
    site = await real_site(version, shards=2)
    engine = site.engines[site.first]

    async def image():
        if not engine.client.signed:
            await engine.client.checkpoint()
        await engine.crash()
        return engine.disk_image()

    await site.back_up()
    older = await image()
    await site.back_up()
    newer = await image()
    for disk, is_lost in ((older, True), (newer, False)):
        await engine.swap_disk(disk)
        engine.client.close()
        found = await site.findings(account=f"new {is_lost}")
        assert ("older copy of its disk" in found["graphs_lost"]["summary"]) if is_lost else found == {}
        assert (await site.back_up()).manifest.is_whole is not is_lost


@pytest.mark.parametrize("version", peers.CLASSIC)
async def test_a_failed_write_test_is_critical_until_a_write_succeeds(real_site, version):
    site = await real_site(version, shards=2)
    engine = site.engines[site.first]
    await full_disk.prepare(engine)
    await site.back_up()
    full_disk.fill(engine)
    assert (await site.run("doctor", "--write-test", "--yes")).code == 1
    assert severities(await site.findings(account="new"))["disk_failing"] == "critical"
    full_disk.free(engine)
    await engine.crash()
    await site.run("doctor", "--write-test", "--yes")
    assert await site.findings(account="new") == {}


async def test_a_tenant_that_was_backed_up_and_is_empty_now_is_named_and_restored_alone(site):
    emptied, deleted, *_ = site.its
    await site.back_up()
    await site.owner(emptied).clear(emptied)
    await site.owner(deleted).delete_graph(deleted)
    await site.back_up()
    found = (await site.findings(account="new"))["graphs_emptied"]
    assert found["severity"] == "warning" and emptied in found["summary"]
    await site.follow(found)
    assert await site.held() == site.expected() | {deleted: None}
    assert "graphs_emptied" not in await site.findings(account="new")


async def test_a_colleague_reads_the_outage_the_restore_and_a_note(site):
    await site.back_up()
    await site.wipe()
    await site.back_up()
    await site.ok("events", "--note", "[b]the disk\x1b[2J was replaced")
    await site.restore(site.first)
    events = (await site.ok("events", "--since", "1h", "--json", account="new")).json["events"]
    story = ["has lost its graphs", "was replaced", "snapshot restore: started", "no longer owed", "restore: done"]
    places = [next(n for n, event in enumerate(events) if words in event["text"]) for words in story]
    assert places == sorted(places) and {"at", "who", "subject", "text"} <= events[0].keys()
    for words in (["events"], ["status", "--markdown"]):
        shown = (await site.ok(*words, account="new")).out
        assert "snapshot restore" in shown and "\x1b" not in shown


async def test_a_backup_folder_that_hangs_is_a_failed_source(site):
    await site.back_up()
    await site.fleet.shards[site.first].kill()
    os.mkfifo(site.folder / "backups" / "20990101T000000.000000Z.json")
    env = {"FLEETCTL_BACKUP_DIR": str(site.folder), "FLEETCTL_TIMEOUT": "2"}
    done = await site.run("status", "--check", "--json", "--sample", 0, env=env)
    assert done.code == 2 and {"shard_down", "source_failed"} <= {each["code"] for each in done.json["findings"]}
    assert [source["ok"] for source in done.json["sources"] if source["name"] == "backups"] == [False]


async def test_a_record_that_cannot_be_written_stops_no_backup(site):
    await write(site.clients[site.first], "other", sample())
    with mock.patch.object(record_graphs, "raise_counter", side_effect=errors.EngineError("it refuses")):
        done = await site.back_up()
    assert done.manifest.is_whole and "could not be written" in done.warnings[0]
    assert (await site.back_up()).manifest.is_whole and await site.findings() == {}
