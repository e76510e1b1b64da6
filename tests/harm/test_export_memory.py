"""An export costs its engine about 32 times its size in memory, and an engine that passes its limit is killed."""

import re
from pathlib import Path
from types import SimpleNamespace

import pytest

from console.rules.export_room import ASSUMED_LIMIT, ExportRoom
from console.rules.room import NoRoom
from probes.engine import export_size
from probes.engine.export import ExportSize
from tests.helpers import peers
from tests.helpers.graphs import props, sample, write

MB = 10**6


def peak_bytes(engine):
    return 1024 * int(re.search(r"VmHWM:\s*(\d+)", Path(f"/proc/{engine.pid}/status").read_text())[1])


async def fill(client, graph, size, *, nodes=24):
    """A graph that exports as about `size` bytes on a classic engine, two thirds of them its ledger."""
    await client.create_graph(graph, "Agent")
    for number in range(nodes):
        await client.add_node(graph, f"n{number}", props(text="x" * (size // nodes // 3)))


@pytest.mark.slow
@pytest.mark.parametrize("version", peers.CLASSIC)
async def test_a_graph_that_would_not_fit_in_the_assumed_container_is_set_aside(start, between, tmp_path, version):
    engine, target = await start(version), await start(version)
    scene, folder = between(engine, target), tmp_path / "backups"
    await write(engine.client, "small", sample())
    await write(engine.client, "large", sample())
    await scene.ok("snapshot", "save", "--all", "-o", folder)  # so that it is on record as small
    await engine.client.delete_graph("large")
    await fill(engine.client, "large", 71 * MB)

    done = await scene.run("snapshot", "save", "--all", "-o", folder, "--json", "--yes")
    assert done.code == 1
    assert list(done.json["shards"][engine.endpoint]["failed"]) == ["large"]
    line = re.search(r'memory_limit = "\w+"', done.err)[0]
    assert re.search(rf"set aside large,.*{line}", " ".join((await scene.run("doctor")).out.split()))
    assert (await scene.run("rebalance", "plan", "--to", target.endpoint, "-o", scene.plan)).code == 1
    assert list((await scene.step("copy", "--json")).json["steps"][0]["set_aside"]) == ["large"]
    assert (await scene.run("snapshot", "save", "large", "--memory-limit", "2GiB")).code == 1
    assert peak_bytes(engine) < ASSUMED_LIMIT / 2

    config = tmp_path / "config" / "fleetctl" / "config.toml"
    config.parent.mkdir(parents=True)
    config.write_text(f'current = "c"\n[contexts.c]\n{line}\n')
    await scene.ok("snapshot", "save", "--all", "-o", folder)
    assert ASSUMED_LIMIT < peak_bytes(engine) < int(re.search(r"\d+", line)[0]) * 2**30


@pytest.mark.slow
async def test_exports_that_are_under_way_together_are_counted_together(start, between, tmp_path):
    engine = await start()
    for number in range(12):
        await fill(engine.client, f"g{number}", 3 * MB, nodes=2)
    await between(engine).ok("snapshot", "save", "--all", "-o", tmp_path / "backups", "--memory-limit", "400MB")
    assert peak_bytes(engine) < 400 * MB


@pytest.mark.parametrize("version", peers.CLASSIC)
async def test_a_long_ledger_is_measured_before_the_export(start, version):
    client = (await start(version)).client
    await client.create_graph("g", "Agent")
    for _ in range(20):
        await client.batch("g", [{"op": "add_node", "id": "n", "properties": {"text": "x" * 10_000}}])
    resources = await client.resources()
    size = await export_size.measure(client, "g", resources and resources.graphs["g"], enough=MB)
    assert size.known == pytest.approx((await client.export("g")).size, rel=0.02)


def engine_with(peak, counted):
    return SimpleNamespace(rss_bytes=peak, used_bytes=counted, budget_bytes=50_000 * MB)


@pytest.mark.parametrize(
    ("limit", "engine", "size", "fits"),
    [
        (None, engine_with(100 * MB, MB), ExportSize(40 * MB), True),
        (None, engine_with(1500 * MB, 250 * MB), ExportSize(40 * MB), False),
        (None, engine_with(2000 * MB, 40 * MB), ExportSize(40 * MB), True),  # an earlier export raised its peak
        (None, engine_with(2100 * MB, 350 * MB), ExportSize(7 * MB), True),
        (None, engine_with(30_000 * MB, 5000 * MB), ExportSize(40 * MB), True),  # so it is in no such container
        (None, engine_with(30_000 * MB, 5000 * MB), ExportSize(71 * MB), False),
        (None, None, ExportSize(5 * MB, unweighed_nodes=10_000), True),
        (None, None, ExportSize(5 * MB, unweighed_nodes=18_000), False),  # 74 MB, if each has an embedding
        (8000 * MB, None, ExportSize(71 * MB, unweighed_nodes=100_000), True),
        (8000 * MB, engine_with(7000 * MB, 1200 * MB), ExportSize(40 * MB), False),
    ],
)
def test_what_fits(limit, engine, size, fits):
    room = ExportRoom("shard", limit, engine)
    if fits:
        room.require(size)
        return
    with pytest.raises(NoRoom, match=f'memory_limit = "{room.limit_for(size)}"'):
        room.require(size)
    ExportRoom("shard", int(room.limit_for(size).removesuffix("GiB")) * 2**30, engine).require(size)
