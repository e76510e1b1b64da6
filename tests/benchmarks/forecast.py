"""Sizing's predictions for a live fleet, beside what real engines then show."""

import json
import random
import time

from console.rebalance import suggest
from console.rules.room import Budget
from console.watch.usage import FleetUse, GraphUse, ShardUse
from probes.placement import Affinity, Placement, tenant_graph
from tests.benchmarks.harness import CREDENTIALS, engines, timed
from tests.helpers import peers, skewed
from tests.helpers.rig import environment

SAMPLE_S = 6


async def _ask(fleet, rates, *words):
    env = environment(CREDENTIALS, [engine.endpoint for engine in fleet])
    async with skewed.calling(fleet, rates):
        return json.loads((await timed(*words, "--sample", SAMPLE_S, "--json", env=env)).out)


async def _move(fleet, plan, *change):
    env = environment(CREDENTIALS, [engine.endpoint for engine in fleet])
    await timed("rebalance", "plan", *change, "-o", plan, env=env)
    await timed("rebalance", "apply", plan, "--pause", "true", "--switch", "true", "--resume", "true", "--yes", env=env)


async def _errors(fleet, rates, predicted):
    """The worst shard's.

    Its size is asked of the engine itself, and its calls are what the clients were set to make.
    """
    placement, by_name = Placement(each.endpoint for each in fleet), {shard["endpoint"]: shard for shard in predicted}
    size_error = calls_error = 0
    for engine in fleet:
        shard, resources = by_name[engine.endpoint], await engine.client.resources()
        if resources:
            size_error = max(size_error, abs(shard["memory_bytes"] / resources.used_bytes - 1))
        else:
            counts = [await engine.client.count(entry.name) for entry in await engine.client.list_graphs()]
            size_error = max(size_error, abs(shard["rows"] / sum(each.nodes + each.edges for each in counts) - 1))
        calls = sum(rate for graph, rate in rates.items() if placement.owner(graph) == engine.endpoint)
        calls_error = max(calls_error, abs(shard["calls_per_s"] / calls - 1))
    what = "memory" if resources else "rows, as it reports no memory,"
    return f"{what} within {size_error:.1%}, calls within {calls_error:.1%}; target 10%", max(
        size_error, calls_error
    ) <= 0.1


async def forecast(folder):
    results = []
    for version in peers.CLASSIC:
        async with engines(folder, version, 6) as started:
            fleet, spares = started[:3], {engine.endpoint: engine for engine in started[3:]}
            skewed.tell_of_metrics(started)
            rates = await skewed.populate(fleet)
            best = (await _ask(fleet, rates, "rebalance", "suggest", *spares))["candidates"][0]
            await _move(fleet, folder / f"add-{version}.json", "--add", best["endpoint"])
            fleet.append(spares[best["endpoint"]])
            words, met = await _errors(fleet, rates, best["after"])
            results.append((f"{version}, adding the suggested shard: {words}", met))
            sized = await _ask(fleet, rates, "size", "--live", "--lose", fleet[0].endpoint)
            await _move(fleet, folder / f"remove-{version}.json", "--remove", fleet[0].endpoint)
            words, met = await _errors(fleet[1:], rates, sized["live"]["after_a_loss"])
            results.append((f"{version}, removing a shard: {words}", met))
    return results


async def ranking(_):
    rng, shards = random.Random(1), [f"tcp://engine-{number}:9100" for number in range(8)]
    placement, names = Placement(shards), [tenant_graph(f"t{number}") for number in range(10_000)]
    graphs = [GraphUse(name, placement.owner(name), bytes=1e5 * rng.lognormvariate(0, 1)) for name in names]
    limits = [ShardUse(name, Budget(10**11, 10**11), 10**9, evicts=True, counts_bytes=True) for name in shards]
    candidates = suggest.expand(["tcp://engine-8:{9000..9999}"])
    started = time.perf_counter()
    suggest.rank(FleetUse(tuple(limits), tuple(graphs), affinity=Affinity()), candidates)
    took, started = time.perf_counter() - started, time.perf_counter()
    for candidate in candidates[:10]:
        larger = Placement([*shards, candidate], Affinity())
        for name in names:
            larger.owner(name)
    plain = 100 * (time.perf_counter() - started)
    return [
        (
            f"1,000 names over 10,000 graphs in {took:.1f} s; hashing each list afresh, {plain:.0f} s; target 15",
            took <= 15,
        )
    ]


ALL = {"forecast": forecast, "suggest": ranking}
