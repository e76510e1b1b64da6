import functools

from console.backup import restore_report
from probes.engine.writer import WritingClient
from tests.benchmarks.harness import CREDENTIALS, engines, timed
from tests.benchmarks.move import fill, graph_of
from tests.helpers import peers
from tests.helpers.graphs import props
from tests.helpers.rig import environment

EXPORTS = """
import asyncio, pathlib, sys, time
from epistemic_graph.client import EpistemicGraphClient

async def main(address, count, folder):
    client = await EpistemicGraphClient.connect(tcp_addr=address, auth_secret="benchmark")
    for name in (f"g{index}" for index in range(int(count))):
        client._graph_name = name
        pathlib.Path(folder, name).write_bytes(bytes(await client.lifecycle.to_msgpack()))
    print(time.perf_counter() - started)
started = time.perf_counter()
asyncio.run(main(*sys.argv[1:]))
"""


def on_disk(folder):
    return sum(path.stat().st_blocks * 512 for path in folder.rglob("*"))


def back_up(engine, folder):
    return timed("snapshot", "save", "--all", "-o", folder, env=environment(CREDENTIALS, [engine.endpoint]))


async def against_exports(version, folder):
    async with engines(folder, version, 1) as (engine,):
        await fill(engine, 1000, graph_of(52_000))
        loop = float(peers.official(version, EXPORTS, f"127.0.0.1:{engine.port}", "1000", str(folder)))
        first = await back_up(engine, folder / "backups")
        size = on_disk(folder / "backups")
        second = await back_up(engine, folder / "backups")
    growth = on_disk(folder / "backups") / size - 1
    return [
        (f"first backup {first.seconds:.1f} s, the loop {loop:.1f} s; target as fast", first.seconds <= loop),
        (f"second {second.seconds:.1f} s, adding {growth:.2%} to {size / 1e6:.0f} MB; target 2%", growth < 0.02),
    ]


async def memory(folder):
    peaks = []
    for count in (1000, 10_000):
        async with engines(folder, "0.31.0", 1) as (engine,):
            await fill(engine, count, graph_of(52_000))
            peaks.append((await back_up(engine, folder / str(count))).peak / 1e6)
    return [(f"{peaks[1]:.0f} MB for 10,000 graphs, {peaks[0]:.0f} MB for 1,000", peaks[1] < 1.5 * peaks[0])]


async def restore(version, folder):
    """Onto an empty shard, and then onto one on which clients have created every graph again."""
    seconds, count = [], 200
    async with engines(folder, version, 1) as (engine,):
        await fill(engine, count, graph_of(52_000))
        await back_up(engine, folder / "backups")
        words = ("snapshot", "restore", folder / "backups", "--lost", engine.endpoint, "--yes")
        for clients_are_back in (False, True):
            await engine.swap_disk({})
            async with WritingClient(engine.endpoint, CREDENTIALS, timeout=60) as client:
                await client.hello()
                for index in range(count if clients_are_back else 0):
                    await client.create_graph(f"g{index}", "Agent")
                    await client.add_node(f"g{index}", "since the loss", props())
            seconds.append((await timed(*words, env=environment(CREDENTIALS, [engine.endpoint]))).seconds)
    empty, in_use = seconds
    estimate = restore_report.estimate_s([52_000] * count)
    return [
        (f"{in_use:.1f} s into graphs in use, {empty:.1f} s onto an empty shard; target twice", in_use <= 2 * empty),
        (f"the plan's estimate is {estimate:.1f} s", None),
    ]


ALL = {
    "backup-0.31": functools.partial(against_exports, "0.31.0"),
    "backup-2.23": functools.partial(against_exports, "2.23.0"),
    "backup-memory": memory,
    "restore-0.31": functools.partial(restore, "0.31.0"),
    "restore-2.23": functools.partial(restore, "2.23.0"),
}
