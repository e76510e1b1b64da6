import functools

from tests.benchmarks.harness import CREDENTIALS, engines, timed
from tests.benchmarks.move import fill, graph_of
from tests.helpers import peers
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


ALL = {
    "backup-0.31": functools.partial(against_exports, "0.31.0"),
    "backup-2.23": functools.partial(against_exports, "2.23.0"),
    "backup-memory": memory,
}
