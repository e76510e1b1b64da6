import os

import pytest

from console.backup.compare import difference
from console.backup.prune import prunable
from console.backup.restore_request import locate
from console.backup.save import save
from console.rebalance.plan import Move
from console.rebalance.planner import even_out
from console.rules.restore import OnExisting
from console.settings.access import Access
from console.store import archive
from console.store.archive import Archive, DamagedArchive
from probes.errors import FleetError, InputError
from tests.helpers.graphs import props, read, rows, sample, types
from tests.helpers.rig import restore_file as restore


@pytest.fixture
async def saved(pair, tmp_path):
    async with Access(pair.rig.settings) as access:
        pair.access = access
        yield (await save(access, "a", path=tmp_path / "a.snap")).path


async def test_restore_brings_back_content_and_type_durably(pair, saved):
    await pair.old.delete_graph("a")
    await pair.old.checkpoint()
    assert (await restore(pair.access, saved)).result == "restored"
    assert (await restore(pair.access, saved)).result == "unchanged"
    await pair.fleet.crash(pair.source.endpoint)
    pair.old.close()
    assert (rows(await read(pair.old, "a")), (await types(pair.old))["a"]) == (rows(sample(0)), "Team")


async def test_restore_never_overwrites_silently(pair, saved):
    await pair.old.add_node("a", "newer", props())
    await pair.old.call("RemoveNode", "a", {"node_id": "memory-11"})
    now = await read(pair.old, "a")
    with pytest.raises(FleetError, match="holds other content"):
        await restore(pair.access, saved)
    assert difference(archive.read(saved)[1].rows, now)["nodes"] == {
        "only_a": ["memory-11"],
        "only_b": ["newer"],
        "changed": [],
    }

    await restore(pair.access, saved, rename="beside")
    assert rows(await read(pair.old, "beside")) == rows(sample(0))
    merged = await restore(pair.access, saved, on_existing=OnExisting.MERGE)
    assert (await read(pair.old, "a")).nodes == sample(0).nodes | {"newer": props()}
    assert rows(archive.read(locate(pair.rig.settings.state_dir, merged.previous))[1].rows) == rows(now)
    assert (await restore(pair.access, saved, on_existing=OnExisting.REPLACE)).result == "replaced"
    assert rows(await read(pair.old, "a")) == rows(sample(0))


async def test_save_refuses_an_existing_file_and_a_missing_graph(pair, saved):
    with pytest.raises(FleetError, match="exists"):
        await save(pair.access, "b", path=saved)
    with pytest.raises(FleetError, match="no shard has a graph 'nope'"):
        await save(pair.access, "nope")


async def test_any_damage_to_a_file_is_noticed(saved):
    data = saved.read_bytes()
    for at in range(0, len(data), 23):
        for damaged in (data[:at], data[:at] + bytes([data[at] ^ 4]) + data[at + 1 :]):
            saved.write_bytes(damaged)
            with pytest.raises((DamagedArchive, InputError)):
                archive.read(saved)


async def test_pruning_spares_the_newest_and_what_an_open_rebalance_needs(pair, saved):
    state_dir = pair.rig.settings.state_dir
    await pair.rig.steps("copy")
    for version in range(2):
        await pair.old.add_node("a", "v", props(v=version))
        path = (await save(pair.access, "a")).path
        os.utime(path, (2e9 + version, 2e9 + version))
    entries = [path for path, header in Archive(state_dir).entries() if header.graph == "a"]
    assert prunable(pair.rig.settings, older_than=-1e12, keep=1) == [entries[1]]
    assert prunable(pair.rig.settings, older_than=86400, keep=0) == []
    await pair.rig.steps("abort")
    assert prunable(pair.rig.settings, older_than=-1e12, keep=1) == entries[1:]


def test_evening_out_takes_few_moves_and_empties_a_leaving_shard():
    weights = {"x": {f"g{size}": size for size in (50, 30, 20, 10, 5, 3, 2)}, "y": {}, "z": {"h": 30}}
    assert even_out(weights, ("x", "y", "z"), [], balance=True) == [Move("g50", "x", "y"), Move("g20", "x", "z")]
    assert even_out(weights, ("x", "y"), [], balance=False) == [Move("h", "z", "y")]
    assert even_out({"x": {"huge": 99}, "y": {"small": 1}}, ("x", "y"), [], balance=True) == []


async def test_a_shell_left_on_the_old_list_restores_and_repairs_nothing(pair, saved):
    await pair.rig.steps()
    pair.fleet.gateway.switch([pair.target.endpoint])
    pair.rig.configure(gateway=pair.fleet.gateway.url)
    async with Access(pair.rig.settings) as access:
        with pytest.raises(FleetError, match=f"Set your endpoints to {pair.target.endpoint}"):
            await restore(access, saved)
    assert await read(pair.old, "a") is None
    with pytest.raises(FleetError, match="out of date"):
        await pair.rig.repair(change=False)
