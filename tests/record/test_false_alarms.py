"""The record raises no false alarm, and never lets one fleet act on another."""

import asyncio
import itertools
import random
import shutil
from dataclasses import replace
from unittest import mock

import pytest
from hypothesis import given
from hypothesis import strategies as st

from console.change import own_graphs, record_commands, record_graphs
from console.record.reader import RecordReader
from console.settings.access import Access
from console.store.fleet_record import Entry, FleetRecord, RecordedEvent, ShardList
from engine_stub.fleet import LocalFleet
from tests.backup.site import Site
from tests.helpers import peers
from tests.helpers.graphs import props, read, types
from tests.helpers.scene import commands_in
from tests.record.test_losses import VERSIONS


async def records_on(client):
    return [name for name in await types(client, everything=True) if name.startswith("__fleetctl_record.")]


def access_of(site, account):
    return Access(replace(site.rig.settings, state_dir=site.folder.with_name(account) / "fleetctl"))


async def add_note(site, account):
    """Write the record from this process, so that a test can stop the writer between two calls."""
    async with access_of(site, account) as access:
        assert await record_commands.add_note(access, account) == []


@pytest.fixture
async def staging(site, credentials, tmp_path):
    """Another fleet, with graphs of the same names, whose operator has the same state folder."""
    async with LocalFleet(3, secret=credentials.secret) as fleet:
        made = Site(credentials, {name: fleet.client(name) for name in fleet.endpoints}, tmp_path / "staging")
        made.fleet, made.graphs, made.contents = fleet, site.graphs, site.contents
        yield made
        for client in made.clients.values():
            client.close()


@pytest.mark.parametrize("version", VERSIONS)
async def test_writers_at_once_and_a_crash_raise_no_alarm(real_site, version):
    site = await real_site(version, shards=2)
    for _ in range(2):
        notes = (site.ok("events", "--note", f"note {number}", account=f"user {number}") for number in range(3))
        await asyncio.gather(*notes, site.ok("snapshot", "save", "--all", "-o", site.folder, account="cron"))
    for engine in site.engines.values():
        await engine.crash()
    for account in ("new", "cron", "user 0"):
        assert await site.findings(account=account) == {}
    events = (await site.ok("events", "--json", account="new")).json["events"]
    assert sorted(event["text"] for event in events if event["subject"] == "note") == [
        f"note {n // 2}" for n in range(6)
    ]
    assert (await site.back_up()).manifest.is_whole


@pytest.mark.parametrize("step", [1, -1])
async def test_a_disk_keeps_the_id_that_a_third_writer_took_up_while_two_were_creating_one(real_site, step):
    site, create, stops = await real_site(peers.REAL[0]), own_graphs.create, asyncio.Queue()

    async def stop():
        await stops.put(go_on := asyncio.Event())
        await go_on.wait()

    async def create_between_two_stops(*arguments):
        await stop()
        await create(*arguments)
        await stop()

    async def advance(go_on):
        go_on.set()
        return await stops.get()

    ids = (f"{number:012x}" for number in itertools.count(1000, step))
    with mock.patch.object(record_graphs, "new_id", lambda: next(ids)):
        with mock.patch.object(own_graphs, "create", create_between_two_stops):
            writers, about_to_create = [], []
            for account in ("first", "second"):
                writers.append(asyncio.create_task(add_note(site, account)))
                about_to_create.append(await stops.get())
        have_created = [await advance(about_to_create[0])]
        await site.ok("snapshot", "save", "--all", "-o", site.folder, account="third")
        have_created.append(await advance(about_to_create[1]))
        for go_on, writer in zip(have_created, writers, strict=True):
            go_on.set()
            await writer
    for account in ("new", "first", "second", "third"):
        assert await site.findings(account=account) == {}
        await site.ok("snapshot", "save", "--all", "-o", site.folder, account=account)
    await site.wipe()
    for account in ("first", "second", "third"):
        assert "graphs_lost" in await site.findings(account=account)


@pytest.mark.parametrize("seed", range(12))
async def test_no_order_of_the_first_writes_shows_a_reader_a_loss_or_another_fleet(site, seed):
    chance, waiting = random.Random(seed), []

    def in_turn(write):
        async def wait_and_write(*arguments):
            waiting.append(turn := asyncio.Event())
            await turn.wait()
            await write(*arguments)

        return wait_and_write

    async def let_one_write():
        if waiting:
            waiting.pop(chance.randrange(len(waiting))).set()
        await asyncio.sleep(0.002)

    async def look():
        async with access_of(site, "reader") as access:
            reader = RecordReader(access)
            for shard in chance.sample(list(site.clients), len(site.clients)):
                await reader.visit(shard)
                await let_one_write()
            view = await reader.view(site.clients)
        assert not view.strangers and not any(map(view.loss, site.clients))
        return view

    with mock.patch.multiple(own_graphs, create=in_turn(own_graphs.create), put=in_turn(own_graphs.put)):
        writers = [asyncio.create_task(add_note(site, account)) for account in "ab"]
        while len(waiting) < len(writers):
            await asyncio.sleep(0.002)
        await look()
        writers.append(asyncio.create_task(add_note(site, "c")))
        while not all(writer.done() for writer in writers):
            await look()
        await asyncio.gather(*writers)
    view = await look()
    assert all(map(view.is_intact, site.clients)) and {event.text for event in view.record.events} == set("abc")


@pytest.mark.parametrize("version", VERSIONS)
async def test_the_graph_does_not_grow_with_each_backup(real_site, version):
    site, sizes = await real_site(version), []
    with mock.patch.object(record_graphs, "_LONGEST_LEDGER", 4000):
        for _ in range(12):
            assert not (await site.back_up()).warnings
            [name] = await records_on(site.clients[site.first])
            sizes.append((await site.clients[site.first].export(name)).size)
    assert max(sizes) - sizes[0] < 6000
    await site.engines[site.first].crash()
    assert await site.findings() == {}


async def test_a_record_that_is_listed_but_empty_is_unknown_and_is_filled_again(site):
    await site.back_up()
    [name] = await records_on(client := site.clients[site.first])
    await client.clear(name)
    assert await site.findings(account="new") == {}
    assert (await site.back_up()).manifest.is_whole and (await read(client, name)).nodes


async def test_disks_that_were_copied_for_staging_follow_nothing_and_touch_nothing(site, staging):
    await site.back_up()
    for ours, theirs in zip(site.fleet.shards.values(), staging.fleet.shards.values(), strict=True):
        await site.clients[ours.endpoint].checkpoint()
        await theirs.swap_disk(ours.disk_image())
    before = {name: await read(client, *await records_on(client)) for name, client in site.clients.items()}
    found = await staging.findings()
    assert "record_copied" in found and not {"graphs_lost", "list_outdated"} & found.keys()
    await staging.follow(found["record_copied"])
    assert (await staging.back_up()).manifest.shards.keys() == staging.clients.keys()
    assert not {"record_copied", "graphs_lost"} & (await staging.findings()).keys()
    assert (await staging.run("snapshot", "save", "--all", "-o", site.folder)).code == 1
    assert {name: await read(client, *await records_on(client)) for name, client in site.clients.items()} == before
    assert await site.findings() == {}


async def test_a_folder_belongs_to_one_fleet(site, staging):
    graph = site.its[0]
    await site.back_up()
    await staging.owner(graph).create_graph(graph, "Team")
    await staging.owner(graph).add_node(graph, "of staging", props())
    refused = await staging.run("snapshot", "save", "--all", "-o", site.folder)
    assert refused.code == 1 and "another fleet" in refused.err
    await staging.back_up()
    refused = await site.run("snapshot", "restore", staging.folder, "--graph", graph, "--merge", "--yes")
    assert refused.code == 1 and await site.held() == site.expected()
    await site.ok(*commands_in(refused)[0], "--yes")
    assert "of staging" in (await read(site.owner(graph), graph)).nodes


async def test_a_whole_fleet_comes_back_on_new_addresses_and_keeps_its_folder(site, staging):
    await site.back_up()
    for shard in site.fleet.shards.values():
        await shard.kill()
    await staging.ok("snapshot", "restore", site.folder, "--yes")
    assert await staging.held() == site.expected() and await staging.findings() == {}
    save = ("snapshot", "save", "--all", "-o", site.folder)
    await staging.ok(*commands_in(await staging.run(*save))[0], "--yes")
    await staging.ok(*save)
    assert await staging.findings() == await staging.findings(account="new") == {}


@pytest.mark.parametrize("knows_it_from", ["its state folder", "the backups"])
async def test_a_whole_fleet_that_is_lost_on_the_same_addresses_is_still_the_same_fleet(site, knows_it_from):
    await site.back_up()
    for shard in site.clients:
        await site.wipe(shard)
    who = {"account": "new", "env": {"FLEETCTL_BACKUP_DIR": str(site.folder)}} if knows_it_from == "the backups" else {}
    assert (await site.findings(**who))["graphs_lost"]["severity"] == "critical"
    assert (await site.run("snapshot", "save", "--all", "-o", site.folder, **who)).code == 1
    await site.ok("snapshot", "restore", site.folder, "--yes", **who)
    assert await site.held() == site.expected() and await site.findings() == {}
    assert (await site.back_up()).manifest.is_whole


async def test_a_shard_that_is_drained_wiped_and_added_again_has_lost_nothing(site):
    everyone = site.rig.settings.endpoints
    await site.back_up()
    await site.rig.make_plan(remove=(site.first,))
    await site.rig.steps()
    site.rig.configure(endpoints=everyone[1:])
    await site.wipe()
    assert await site.findings() == {}
    await site.move_onto(site.first)
    assert await site.findings() == await site.findings(account="new") == {}
    assert (await site.back_up()).manifest.is_whole and await site.held() == site.expected()


@pytest.mark.parametrize("how", ["read_only = true", "record = false"])
async def test_some_contexts_write_no_record_and_still_notice_a_loss(site, how):
    site.write_config(how)
    save = ("snapshot", "save", "--all", "-o", site.folder)
    await site.ok(*save)
    await site.wipe()
    assert "graphs_lost" in await site.findings() and (await site.run(*save)).code == 1
    assert [await records_on(client) for client in site.clients.values()] == [[]] * 3


async def test_watching_writes_no_record(site):
    await site.findings()
    await site.ok("events")
    assert await records_on(site.clients[site.first]) == []


async def test_the_record_can_be_removed(site):
    await site.back_up()
    site.write_config("record = false")
    await site.ok("adopt", "--forget", "--yes")
    await site.ok("snapshot", "save", "--all", "-o", site.folder)
    assert [await records_on(client) for client in site.clients.values()] == [[]] * 3
    assert await site.findings(env={"FLEETCTL_BACKUP_DIR": str(site.folder)}) == {}


async def test_a_fleet_of_one_shard_has_a_second_opinion(real_site):
    site = await real_site(peers.REAL[0])
    await site.back_up()
    await site.wipe()
    for graph in site.its:
        await site.come_back(graph)
    assert "graphs_lost" in await site.findings()
    shutil.rmtree(site.rig.settings.state_dir)
    assert "graphs_lost" in await site.findings(env={"FLEETCTL_BACKUP_DIR": str(site.folder)})


_NUMBERS, _NAMES = st.integers(0, 3), st.sampled_from("abc")
_RECORDS = st.builds(
    FleetRecord,
    fleet=st.just(("f",)),
    lists=st.builds(lambda n, who: (ShardList(number=n, id=who, shards=(f"{who}{n}",)),), _NUMBERS, _NAMES),
    entries=st.dictionaries(_NAMES, st.builds(lambda n, who: Entry(number=n, id=who, disk=who), _NUMBERS, _NAMES)),
    counters=st.dictionaries(_NAMES, st.integers(1, 3)),
    events=st.builds(lambda at, who: (RecordedEvent(at, who, "", ""),), _NUMBERS, _NAMES),
)


@given(_RECORDS, _RECORDS, _RECORDS)
def test_copies_merge_in_any_order(one, two, three):
    merged = one.merged(two).merged(three)
    assert merged == three.merged(two.merged(one)) == merged.merged(two)
