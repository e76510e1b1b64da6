import contextlib
import functools
import json
import os
import random
import time

import msgpack
import psutil

from console.change.rows import add_in_pages
from console.change.session import session
from console.settings.access import Access
from probes import tasks
from probes.engine import snapshot
from probes.placement import Placement
from tests.benchmarks.harness import CREDENTIALS, cpu_s, engines, peak_bytes, timed
from tests.helpers import peers
from tests.helpers.graphs import read, rows, sample, types
from tests.helpers.rig import environment, settings_for

MANUAL = """
import asyncio, sys, time
from epistemic_graph.client import EpistemicGraphClient

async def main(old, new, count):
    source, target = [await EpistemicGraphClient.connect(tcp_addr=a, auth_secret="benchmark") for a in (old, new)]
    started = time.perf_counter()
    for name in (f"g{index}" for index in range(int(count))):
        source._graph_name = target._graph_name = name
        data = bytes(await source.lifecycle.to_msgpack())
        await target.tenants.create(name, "Team")
        await target.lifecycle.from_msgpack(data)
        await source.tenants.delete(name)
    print(time.perf_counter() - started)

asyncio.run(main(*sys.argv[1:]))
"""


def graph_of(size):
    """Nodes, parallel edges, embeddings and the ledger that writing them leaves, adding up to `size` bytes."""

    def build(nodes):
        content = sample(nodes=nodes)
        content.ledger = [f"ADD_NODE|{node}|{data.hex()}" for node, data in content.nodes.items()]
        content.ledger += [f"ADD_EDGE|{a}|{b}|{data.hex()}" for a, b, data in content.edges]
        return content

    trial = max(10, min(2000, size // 600))
    return build(round(trial * size / len(snapshot.encode(build(trial), snapshot.Format.KEYED))))


async def fill(engine, count, content):
    client, payload = engine.client, snapshot.encode(content, engine.client.format)

    async def one(index):
        await client.create_graph(f"g{index}", "Team")
        await client.import_snapshot(f"g{index}", payload)

    await tasks.each(range(count), one, limit=8)
    if not client.signed:
        await client.checkpoint()
    return len(payload)


async def ours(folder, version, count, content):
    """Every graph goes from one engine to another. Then, before cleanup, 1% change and the cutover is timed again."""
    async with engines(folder, version, 2) as (source, target):
        size, plan = await fill(source, count, content), folder / f"{source.port}.json"
        env = environment(CREDENTIALS, [source.endpoint]) | {"XDG_STATE_HOME": str(folder / str(source.port))}
        env["FLEETCTL_MEMORY_LIMIT"] = str(psutil.virtual_memory().total)

        async def run(*words):
            before = cpu_s(source, target)
            done = await timed("rebalance", *words, env=env)
            done.engines_cpu_s = cpu_s(source, target) - before
            return done

        steps = {"plan": await run("plan", "--to", target.endpoint, "-o", plan)}
        for step in ("copy", "cutover", "cleanup"):
            steps[step] = await run(step, plan, "--yes", "--json")
            if step == "cutover":
                for index in range(1, count, 100):
                    await source.client.add_node(f"g{index}", "late", msgpack.packb({}))
                steps[step].changed = (await timed("rebalance", step, plan, "--yes", env=env)).seconds
        await target.kill()
        await target.start()
        assert rows(await read(target.client, "g0")) == rows(content)
        assert len(await types(target.client)) == count + 1
    return steps, sum(step.seconds for step in steps.values()), size


async def by_hand(folder, version, count, content):
    async with engines(folder, version, 2) as (source, target):
        await fill(source, count, content)
        if not source.signed:
            addresses = (f"127.0.0.1:{engine.port}" for engine in (source, target))
            return float(peers.official(version, MANUAL, *addresses, str(count)))
        started = time.perf_counter()  # the same four calls, with our client
        for name in (f"g{index}" for index in range(count)):
            data = (await source.client.export(name)).decode()
            await target.client.create_graph(name, "Team")
            await target.client.import_snapshot(name, data)
            await source.client.delete_graph(name)
        return time.perf_counter() - started


async def against_manual(version, faster, shorter, folder, count=1000):
    content = graph_of(52_000)
    manual = await by_hand(folder, version, count, content)
    steps, total, size = await ours(folder, version, count, content)
    pause, window = steps["cutover"].seconds, json.loads(steps["cleanup"].out)["steps"][0]["window_s"]
    changed = steps["cutover"].changed
    parts = ", ".join(f"{name} {step.seconds:.1f}" for name, step in steps.items())
    in_engines, in_fleetctl = (sum(getattr(step, cpu) for step in steps.values()) for cpu in ("engines_cpu_s", "cpu_s"))
    at_best = manual / ((in_engines + in_fleetctl) / os.cpu_count())

    def beside(words, seconds, target):
        words = f"{words} {seconds:.1f} s: {manual / seconds:.2f}x"
        return (f"{words}; target {target}x", manual / seconds >= target) if target else (words, None)

    return [
        (f"by hand: {count:,} graphs of {size / 1000:.0f} kB in {manual:.1f} s, all of it paused", None),
        beside(f"whole move ({parts})", total, faster),
        (f"CPU: {in_engines:.1f} s in the engines, {in_fleetctl:.1f} s in fleetctl; so at best {at_best:.1f}x", None),
        beside("pause", pause, shorter),
        beside("pause if 1% changed", changed, shorter),
        (f"longest time from a last check to its delete's reply: {window * 1000:.0f} ms", None),
    ]


async def large(version, megabytes, folder):
    """One graph of 1,536-float embeddings, which take five bytes a number in a snapshot."""
    count, rng = megabytes * 10**6 // (5 * 1536), random.Random(0)
    vectors = [snapshot.vector_bytes(rng.random() for _ in range(1536)) for _ in range(200)]
    content = snapshot.Snapshot()
    for index in range(count):
        content.nodes[f"n{index}"] = msgpack.packb({"index": index})
        content.embeddings[f"n{index}"] = vectors[index % 200]
    async with engines(folder, version, 2) as (source, target):
        await source.client.create_graph("g", "Team")
        async with Access(settings_for(CREDENTIALS)) as access, session(access, [source.endpoint]) as s:
            await add_in_pages(s.shards[source.endpoint], "g", content)
        plan, env = folder / "plan.json", environment(CREDENTIALS, [source.endpoint])
        env["FLEETCTL_MEMORY_LIMIT"] = str(psutil.virtual_memory().total)
        steps = [await timed("rebalance", "plan", "--to", target.endpoint, "-o", plan, env=env)]
        steps += [await timed("rebalance", step, plan, "--yes", env=env) for step in ("copy", "cutover", "cleanup")]
        peak, engine = max(step.peak for step in steps) / 1e6, max(peak_bytes(e.pid) for e in (source, target)) / 1e9
        assert await target.client.call("NodeCount", "g") == count
    words = f"{megabytes} MB in {sum(step.seconds for step in steps):.0f} s and {peak:.0f} MB"
    return [(f"{words}, and an engine's {engine:.1f} GB; target 500 MB", peak < 500)]


async def memory(folder):
    peaks = []
    for size in (52_000, 32_000_000):
        steps, _, _ = await ours(folder, "0.31.0", 2, graph_of(size))
        peaks.append(max(step.peak for step in steps.values()) / 1e6)
    return [(f"peak {peaks[1]:.0f} MB moving 32 MB snapshots, {peaks[0]:.0f} MB for 52 kB; target 400", peaks[1] < 400)]


async def linear(folder):
    """On 0.31.0: 2.23.0 runs seven threads for each graph, so 10,000 would measure the kernel's scheduler."""
    (few, one, _), (many, ten, _) = [await ours(folder, "0.31.0", n, graph_of(52_000)) for n in (1000, 10_000)]
    peaks = [max(step.peak for step in steps.values()) / 1e6 for steps in (few, many)]
    words = f"10,000 graphs in {ten:.0f} s and {peaks[1]:.0f} MB, 1,000 in {one:.1f} s and {peaks[0]:.0f} MB"
    return [(f"{words}: {ten / one:.1f}x; target 10x", ten / one <= 10)]


async def planning(folder):
    async with contextlib.AsyncExitStack() as stack:
        *fleet, spare = await stack.enter_async_context(engines(folder, "0.31.0", 21))
        clients = {engine.endpoint: engine.client for engine in fleet}
        placement, started = Placement(clients), time.perf_counter()
        owners = {
            name: placement.owner(name) for index in range(100_000) for name in [f"tenant__t{index}____commons__"]
        }
        hashing, payload = time.perf_counter() - started, snapshot.encode(graph_of(6000), snapshot.Format.KEYED)

        async def create(name):
            await clients[owners[name]].create_graph(name, "Agent")
            await clients[owners[name]].import_snapshot(name, payload)

        await tasks.each(owners, create, limit=64)
        words = ("rebalance", "plan", "--add", spare.endpoint, "-o", folder / "plan.json", "--json")
        done = await timed(*words, env=environment(CREDENTIALS, clients))
    words = f"100,000 graphs over 20 shards: {done.seconds:.1f} s for {len(json.loads(done.out)['moves']):,} moves"
    return [(f"{words} (placing them once takes {hashing:.1f} s); target 5 s", done.seconds < 5)]


ALL = {
    "move-0.31": functools.partial(against_manual, "0.31.0", 5, 10),
    "move-2.23": functools.partial(against_manual, "2.23.0", 0.8, 10, count=600),
    "move-2.27": functools.partial(against_manual, "2.27.7", None, None, count=100),
    "large-0.31": functools.partial(large, "0.31.0", 250),
    "large-2.23": functools.partial(large, "2.23.0", 250),
    "large-2.27": functools.partial(large, "2.27.7", 18),
    "move-memory": memory,
    "move-linear": linear,
    "plan": planning,
}
