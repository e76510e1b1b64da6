"""Moving with no pause. The writers and the relay each have a process of their own."""

import asyncio
import contextlib
import itertools
import json
import multiprocessing
import random
import resource
import statistics
import time
from concurrent.futures import ProcessPoolExecutor

from engine_stub import net
from probes import tasks
from probes.engine import snapshot
from probes.engine.writer import WritingClient
from probes.placement import Placement
from tests.benchmarks import move
from tests.benchmarks.harness import CREDENTIALS, engines, peak_bytes, timed
from tests.helpers.graphs import props
from tests.helpers.rig import environment, fleetctl

WRITERS = 8


async def _write(endpoint, graphs, rate, seconds, stop):
    """Of ten writes, seven are nodes, two edges and one an embedding. Returns how long each took."""
    times, deadline = [], time.monotonic() + seconds

    async def writer(number):
        rng = random.Random(number)
        async with WritingClient(endpoint, CREDENTIALS, timeout=30) as client:
            await client.hello()
            while time.monotonic() < deadline and not stop.exists():
                await asyncio.sleep(rng.expovariate(rate / WRITERS))
                graph, kind, started = rng.choice(graphs), rng.random(), time.perf_counter()
                if kind < 0.7:
                    await client.add_node(graph, f"n{rng.randrange(20)}", props(at=started))
                elif kind < 0.9:
                    await client.add_edge(graph, "memory-0", "memory-1", props(at=started))
                else:
                    await client.add_embedding(graph, "memory-0", [rng.random()] * 8)
                times.append(time.perf_counter() - started)

    await tasks.together(map(writer, range(WRITERS)))
    return times


def write(*details):
    return asyncio.run(_write(*details))


@contextlib.asynccontextmanager
async def relayed(folder, version, count):
    """That many graphs of 52 kB, all of which the shard behind the relay is to gain."""
    async with engines(folder / "live", version, 2) as (source, target):
        name, plan = f"tcp://{net.LOOPBACK}:{net.free_port()}", folder / "live.json"
        placement = Placement([source.endpoint, name])
        gained = (graph for index in itertools.count() if placement.owner(graph := f"g{index}") == name)
        graphs = list(itertools.islice(gained, count))
        payload = snapshot.encode(move.graph_of(52_000), source.client.format)

        async def fill(graph):
            await source.client.create_graph(graph, "Team")
            await source.client.import_snapshot(graph, payload)

        await tasks.each(graphs, fill, limit=8)
        await source.client.checkpoint()
        env = environment(CREDENTIALS, [source.endpoint])
        await timed("rebalance", "plan", "--add", name, "--dial", f"{name}={target.endpoint}", "-o", plan, env=env)
        relay = await fleetctl("rebalance", "relay", plan, env=env, wait=False)
        try:
            await relay.stdout.readline()
            yield source.endpoint, name, graphs, plan, env, relay
        finally:
            relay.kill()
            await relay.wait()


def p99(values):
    return statistics.quantiles(values, n=100)[-1]


async def added_by_the_relay(direct, name, graph, calls):
    """At the median, to one client that writes without rest, with and without the relay in turn."""
    times = {direct: [], name: []}
    async with WritingClient(direct, CREDENTIALS) as one, WritingClient(name, CREDENTIALS) as other:
        for client in [one, other] * calls:
            started = time.perf_counter()
            await client.add_node(graph, "n0", props())
            times[client.endpoint].append(time.perf_counter() - started)
        await one.call("ClearLedger", graph)
    return statistics.median(times[name]) - statistics.median(times[direct])


async def under_writers(folder, version, count, rate):
    stop, loop = folder / "stop", asyncio.get_running_loop()
    async with relayed(folder, version, count) as (direct, name, graphs, plan, env, _):
        with ProcessPoolExecutor(1, multiprocessing.get_context("fork")) as pool:

            def writing(endpoint, seconds):
                return loop.run_in_executor(pool, write, endpoint, graphs, rate, seconds, stop)

            alone, through = await writing(direct, 4), await writing(name, 4)
            meanwhile = writing(name, 3600)
            added = await added_by_the_relay(direct, name, graphs[0], 3000 if version == "0.31.0" else 100)
            try:
                moved = await timed("rebalance", "live", plan, "--yes", "--json", env=env)
            finally:
                stop.touch()
            meanwhile = await meanwhile
        await timed("rebalance", "cleanup", plan, "--yes", env=env)
    ordinary, held = statistics.median(alone), json.loads(moved.out)["steps"][0]["held_s"]
    during = (
        f"{count:,} graphs moved in {moved.seconds:.0f} s under {len(meanwhile):,} writes, none failed; "
        f"a write took {p99(meanwhile) * 1000:.0f} ms at p99 and at most {max(meanwhile) * 1000:.0f}"
    )
    return ordinary, (added, statistics.median(through) - ordinary), held, during


def _holds(held):
    return (
        f"holds: median {held['median'] * 1000:.1f} ms, p99 {held['p99'] * 1000:.0f}, longest {held['most'] * 1000:.0f}"
    )


async def on_0_31(folder):
    ordinary, (busy, now_and_then), held, during = await under_writers(folder, "0.31.0", 1000, 400)
    return [
        (f"the relay adds {busy * 1000:.2f} ms at the median for a busy client; target 1", busy <= 0.001),
        (
            f"and {now_and_then * 1000:.2f} ms to the {ordinary * 1000:.2f} of one that rests; target 1",
            now_and_then <= 0.001,
        ),
        (f"{_holds(held)}; target 50 at p99", held["p99"] <= 0.05),
        (during, None),
        *await move.against_manual("0.31.0", None, None, folder),
    ]


async def on_2_23(folder):
    ordinary, _, held, during = await under_writers(folder, "2.23.0", 200, 20)
    return [
        (
            f"{_holds(held)}; an ordinary write takes {ordinary * 1000:.0f}; target 3 of those",
            held["p99"] <= 3 * ordinary,
        ),
        (during, None),
    ]


async def connections(folder):
    resource.setrlimit(resource.RLIMIT_NOFILE, (resource.getrlimit(resource.RLIMIT_NOFILE)[1],) * 2)
    async with relayed(folder, "0.31.0", 20) as (_, name, graphs, _, _, relay):
        idle, clients = (
            peak_bytes(relay.pid) / 1e6,
            [WritingClient(name, CREDENTIALS, timeout=120) for _ in range(1000)],
        )

        async def use(client):
            await client.list_graphs()
            await client.add_node(random.choice(graphs), "x", props())
            await client.export(random.choice(graphs))

        await tasks.each(clients, WritingClient.hello, limit=50)
        await tasks.together(map(use, clients))
        peak = peak_bytes(relay.pid) / 1e6
        for client in clients:
            client.close()
    return [(f"{peak:.0f} MB with 1,000 connections at work, {idle:.0f} MB with none; target 150", peak < 150)]


ALL = {"live-0.31": on_0_31, "live-2.23": on_2_23, "relay-memory": connections}
