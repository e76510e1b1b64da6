"""Backing a fleet up, and bringing a lost shard back."""

import asyncio
import contextlib
import itertools
import random

import pytest

from console.backup import verify
from console.change import merge_writer
from console.change import rows as row_calls
from console.store.backup_folder import BackupFolder
from probes import errors
from probes.errors import FleetError
from probes.placement import Placement
from tests.backup.site import Site, results
from tests.helpers import peers
from tests.helpers.graphs import props, read, rows, sample, types, write
from tests.helpers.rig import codes, environment, fleetctl, look, name_on
from tests.helpers.scene import commands_in


@pytest.mark.parametrize("version", peers.REAL)
@pytest.mark.slow
async def test_under_live_writers_a_wiped_shard_comes_back_for_good(engines, credentials, tmp_path, version):
    fleet = await asyncio.gather(engines(version), engines(version))
    site = await Site(credentials, {engine.endpoint: engine.client for engine in fleet}, tmp_path).fill()
    written = {graph: [] for graph in site.graphs}

    @contextlib.asynccontextmanager
    async def writers(graphs, stem):
        async def keep_writing():
            for count, graph in enumerate(itertools.cycle(graphs)):
                if stop.is_set():
                    return
                with contextlib.suppress(errors.GraphExists):
                    await site.owner(graph).create_graph(graph, "Agent")
                await site.owner(graph).add_node(graph, f"{stem}{count}", props())
                written[graph].append(f"{stem}{count}")
                await asyncio.sleep(0.05)

        stop = asyncio.Event()
        task = asyncio.ensure_future(keep_writing())
        yield
        stop.set()
        await task

    async with writers(site.graphs, "during"):
        assert (await site.back_up()).manifest.is_whole
    for graph in site.its:
        written[graph] = []  # which the backup may or may not have
    await fleet[0].swap_disk({})
    fleet[0].client.close()
    assert codes(await look(site.rig.settings)) == ["graphs_lost"]
    await site.come_back(site.its[0], "memory-1")
    async with writers(site.its[:2], "after"):
        done = await site.restore(site.first)
    assert (done.outcome.set_aside, sorted(done.graphs)) == ({}, sorted(site.its))

    await fleet[0].crash()
    if version != "2.27.7":
        await fleet[1].client.checkpoint()  # for the embeddings that this test wrote
    await fleet[1].crash()
    for graph, (nodes, edges, embeddings) in (await site.held()).items():
        original = rows(site.contents[graph])
        assert original[0].items() <= nodes.items() and set(written[graph]) <= nodes.keys()
        assert (edges, embeddings) == original[1:]
    assert codes(await look(site.rig.settings)) == []


@pytest.mark.parametrize("its_type", ["Agent", "Team"])
async def test_a_graph_that_a_client_creates_and_writes_as_it_is_restored_is_merged(site, monkeypatch, its_type):
    await site.back_up()
    await site.wipe()
    graph, create, look_again = site.its[0], row_calls.create, merge_writer.require_unchanged
    replaced = []

    async def create_after_the_client(shard, name, *args):
        if name == graph and not replaced and graph not in await types(site.owner(graph)):
            await site.owner(graph).create_graph(graph, its_type)
        await create(shard, name, *args)

    async def look_after_its_write(*args):
        replaced.append(graph)
        await site.come_back(graph)
        await look_again(*args)

    monkeypatch.setattr(row_calls, "create", create_after_the_client)
    monkeypatch.setattr(merge_writer, "require_unchanged", look_after_its_write)
    assert (await site.restore(site.first)).outcome.set_aside == {}
    assert await site.held() == site.expected()
    assert bool(replaced) is (its_type != "Team"), "only an empty graph of another type is made again"


async def test_the_commands_lead_from_the_finding_to_the_restore(site):
    assert (await site.run("snapshot", "save", "--all", "-o", site.folder)).code == 0
    await site.wipe()
    for graph in site.its:
        await site.come_back(graph)
    (finding,) = (await site.run("status", "--json", "--sample", 0)).json["findings"]
    assert (finding["code"], finding["severity"]) == ("graphs_lost", "critical")
    late = await site.run("snapshot", "save", "--all", "-o", site.folder)
    assert late.code == 1 and f"{site.first} has lost its graphs" in late.err

    words = finding["command"].split()[1:]
    assert words == commands_in(late)[0]
    shown = await site.run(*words)
    assert shown.code == 1 and "4 with content, to be merged" in shown.err and " ago" in shown.err
    assert (await site.run(*words, "--yes", "--json")).json["changed"] == 4
    assert await site.held() == site.expected()
    assert (await site.run("status", "--check", "--sample", 0)).code == 0
    assert (await site.back_up()).manifest.is_whole


async def test_a_shard_stays_suspect_until_it_has_everything_or_the_loss_is_accepted(site):
    await site.back_up()
    await site.wipe()
    assert not (await site.back_up()).manifest.is_whole
    for graph in site.its[1:]:
        await write(site.owner(graph), graph, site.contents[graph])
    assert not (await site.back_up()).manifest.is_whole
    assert (await site.back_up(accepted_losses=(site.first,))).manifest.is_whole
    assert (await site.back_up()).manifest.is_whole


async def test_ordinary_deletions_and_a_rebalance_are_no_loss(site):
    await site.back_up()
    await site.owner(site.its[0]).delete_graph(site.its[0])
    assert (await site.back_up()).manifest.is_whole
    spare = await site.fleet.add_shard()
    await site.rig.make_plan(to=(spare.endpoint,))
    await site.rig.steps()
    assert "graphs_lost" not in codes(await look(site.rig.settings))


async def test_a_dropped_shards_graphs_go_to_their_new_owners_and_no_other_changes(site):
    await site.back_up()
    await site.fleet.shards[site.first].kill()
    down = (await site.back_up()).manifest
    assert [shard for shard, part in down.shards.items() if not part.is_whole] == [site.first]
    with pytest.raises(FleetError, match="wait for it, and leave it in the list"):
        await site.restore(site.first)
    site.rig.configure(endpoints=tuple(site.clients)[1:])
    await site.come_back(site.its[0])
    other = next(graph for graph in site.graphs if graph not in site.its)
    await site.owner(other).remove_node(other, "memory-7")
    site.contents[other] = await read(site.owner(other), other)
    assert not (await site.back_up()).manifest.is_whole
    await site.restore(graph=site.its[0], rename="beside")
    assert rows(await read(site.owner("beside"), "beside")) == site.expected()[site.its[0]]
    assert (await site.restore(site.first)).outcome.changed == 4
    assert list((await site.back_up()).manifest.shards) == list(site.clients)[1:]
    assert await site.held() == site.expected()


async def test_a_graph_that_was_moved_away_after_the_backup_is_left_alone(site):
    spare = await site.fleet.add_shard()
    after = (*site.clients, spare.endpoint)
    names = (name_on(spare.endpoint, after, skip=n) for n in itertools.count())
    moved = next(
        name for name in names if Placement(site.clients).owner(name) == site.first and name not in site.graphs
    )
    await write(site.clients[site.first], moved, sample())
    await site.back_up()
    await site.rig.make_plan(add=(spare.endpoint,))
    await site.rig.steps()
    site.rig.configure(endpoints=after)
    await site.wipe()
    done = await site.restore(site.first)
    assert results(done)[moved] == "left alone" and "on another shard" in done.graphs[moved].why


@pytest.mark.parametrize("added", [False, True])
async def test_graphs_that_were_moved_onto_the_lost_shard_after_the_backup_come_back(site, added):
    await site.back_up()
    lost = (await site.fleet.add_shard()).endpoint if added else site.first
    site.clients[lost] = site.fleet.client(lost)
    await site.rig.make_plan(to=(lost,))
    await site.rig.steps()
    site.rig.configure(endpoints=(lost,))
    await site.fleet.wipe(lost)
    site.clients[lost].close()
    assert (await site.restore(lost)).outcome.changed == 12
    assert await site.held() == site.expected()


async def test_a_disk_that_goes_during_a_backup_or_after_a_partial_one_is_seen(site):
    shard, exports = site.fleet.shards[site.first], itertools.count()

    async def lose_it(request, run):
        if request["method"] == "ToMsgpack" and next(exports) == 4:
            shard.intercept = None
            wiping.append(asyncio.ensure_future(site.wipe()))
            raise ConnectionError
        return run()

    shard.intercept, wiping = lose_it, []
    partial = (await site.back_up()).manifest
    await wiping[0]
    assert (partial.is_whole, partial.shards[site.first].graphs) == (False, 4)
    assert (await site.back_up()).manifest.shards[site.first].after_a_loss
    site.prune()
    done = await site.restore(site.first)
    assert sorted(results(done).values()) == ["missing", "restored", "restored", "restored"]
    assert not done.ok


async def test_a_loss_that_status_saw_outlasts_clients_writing_much_of_it_again(site):
    await site.back_up()
    await site.wipe()
    assert codes(await look(site.rig.settings)) == ["graphs_lost"]
    for graph in site.its[1:]:
        await write(site.owner(graph), graph, site.contents[graph])
    assert not (await site.back_up()).manifest.is_whole
    assert codes(await look(site.rig.settings)) == ["graphs_lost"]
    assert (await site.run("status", "--check", "--sample", 0, "--accept-loss", site.first)).code == 0


@pytest.mark.slow
async def test_a_restore_that_is_killed_anywhere_can_be_run_again(site):
    await site.back_up()
    shard = site.fleet.shards[site.first]
    for at in range(3, 1000, 9):
        await site.wipe()
        count = itertools.count()

        async def die(request, run, at=at, count=count):
            if next(count) == at:
                task.cancel()  # noqa: B023
            return run()

        shard.intercept = die
        task = asyncio.ensure_future(site.restore(site.first))
        await asyncio.wait([task])
        shard.intercept = None
        if not task.cancelled():
            break
        await site.back_up()  # as cron might, half-way through
        assert (await site.restore(site.first)).outcome.ok
        await site.fleet.crash(site.first)
        site.clients[site.first].close()
        assert await site.held() == site.expected(), at
        await site.back_up()
    assert at > 100


async def test_a_second_backup_stores_only_what_changed_and_a_killed_one_does_not_count(site):
    await site.back_up()
    await site.come_back(site.its[0])
    task = asyncio.ensure_future(site.back_up())

    async def die(request, run):
        return task.cancel() if request["method"] == "ToMsgpack" else run()

    site.fleet.shards[site.first].intercept = die
    await asyncio.wait([task])
    site.fleet.shards[site.first].intercept = None
    assert len(BackupFolder(site.folder).ids()) == 1
    assert [(await site.back_up()).stored for _ in range(2)] == [1, 0]
    assert len(list(site.folder.glob("shards/*"))) == 4


async def test_a_shard_that_hides_rows_is_named_and_the_rest_are_saved(engines, credentials, tmp_path):
    engine = await engines("2.23.0")
    site = await Site(credentials, {engine.endpoint: engine.client}, tmp_path).fill()
    await engine.client.call("EvictLRU", site.its[0], {"max_nodes": 2})
    done = await site.run("snapshot", "save", "--all", "-o", site.folder, "--json")
    assert (done.code, done.json["graphs"], list(done.json["shards"][engine.endpoint]["failed"])) == (
        1,
        4,
        site.its[:1],
    )
    assert engine.endpoint in done.err
    await engine.swap_disk({})
    assert (await site.restore(engine.endpoint)).failed == site.its[:1]


async def test_verify_names_each_damaged_or_missing_piece(site):
    await site.back_up()
    await site.come_back(site.its[0])
    newest = (await site.back_up()).manifest
    assert verify.verify(BackupFolder(site.folder)).ok
    rng = random.Random(1)
    for path in [path for path in site.folder.rglob("*") if path.is_file() and "marks" not in path.parts]:
        data = bytearray(intact := path.read_bytes())
        data[rng.randrange(len(data) - 1)] ^= 1
        path.write_bytes(data)
        assert [(fault.file, fault.problem) for fault in verify.verify(BackupFolder(site.folder)).faults] == [
            (str(path), "damaged")
        ]
        path.write_bytes(intact)

    folder = BackupFolder(site.folder)
    entry = next(entry for entry in folder.entries(newest.shards[site.first]) if entry.graph == site.its[0])
    folder.file(entry).unlink()
    done = await fleetctl("snapshot", "verify", site.folder)
    assert done.code == 1 and f"missing  {site.its[0]} on {site.first}" in done.out
    await site.wipe()
    done = await site.run("snapshot", "restore", site.folder, "--lost", site.first, "--yes")
    assert "4 restored" in done.out and f"{folder.file(entry)}, is damaged or missing" in done.out
    assert len((await read(site.owner(site.its[0]), site.its[0])).nodes) == 8


async def test_pruning_keeps_each_shards_last_whole_backup_intact(site):
    for node in "abc":
        await site.come_back(site.its[0], node)
        last_whole = (await site.back_up()).manifest
    await site.wipe()
    for _ in range(2):
        newest = (await site.back_up()).manifest
    site.prune()
    assert BackupFolder(site.folder).backups() == [newest, last_whole]
    checked = verify.verify(BackupFolder(site.folder))
    assert (checked.faults, checked.files) == ([], len(list(site.folder.glob("graphs/*"))))
    await site.restore(site.first)
    assert await site.held() == site.expected()


async def test_a_whole_fleet_or_one_graph_goes_onto_other_shards_and_versions(site, engines):
    await site.back_up()
    fleet = await asyncio.gather(engines("2.23.0"), engines("2.27.7"))
    site.clients = {engine.endpoint: engine.client for engine in fleet}
    site.rig.configure(endpoints=tuple(site.clients), affinity=False)
    assert (await site.restore()).outcome.changed == 12
    graph = site.its[0]
    await site.owner(graph).add_node(graph, "memory-0", props())
    assert (await site.restore()).failed == [graph]
    assert (await site.restore(replace=True)).outcome.changed == 1
    assert await site.held() == site.expected()
    assert (await site.run("snapshot", "restore", site.folder, "--graph", graph, "--as", "twin", "--yes")).code == 0
    assert rows(await read(site.owner("twin"), "twin")) == site.expected()[graph]


async def test_a_stale_backup_is_a_finding(site):
    site.rig.configure(backup_dir=site.folder)
    assert codes(await look(site.rig.settings)) == ["backup_stale"]
    await site.back_up()
    assert codes(await look(site.rig.settings)) == []


async def test_the_platforms_own_files_are_read(engines, credentials, tmp_path):
    old, new = await asyncio.gather(engines("0.31.0"), engines("2.23.0"))
    await write(old.client, "a/b", sample())
    await old.client.checkpoint()
    (raw := tmp_path / "export.bin").write_bytes((await old.client.export("a/b")).decode())
    checkpointed, env = old.folder / "data" / "a_b.mp", environment(credentials, [new.endpoint])
    assert (await fleetctl("snapshot", "diff", raw, checkpointed, "--json")).json["equal"]
    assert "Add --as" in (await fleetctl("snapshot", "restore", raw, "--yes", env=env)).err
    for words in ((raw, "--as", "raw"), (checkpointed,)):
        assert (await fleetctl("snapshot", "restore", *words, "--yes", env=env)).code == 0
    assert await types(new.client) == {"__commons__": "Commons", "raw": "Agent", "a/b": "Team"}
    assert [rows(await read(new.client, graph)) for graph in ("raw", "a/b")] == [rows(sample())] * 2
    raw.write_bytes(raw.read_bytes()[:-9])
    assert (await fleetctl("snapshot", "verify", raw)).code == 1
