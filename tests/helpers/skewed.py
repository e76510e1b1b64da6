"""Real engines with tenants of very different sizes, and clients that keep calling them."""

import asyncio
import contextlib
import random

import tomlkit

from console.settings import paths
from probes import tasks
from probes.placement import Placement, tenant_graph
from tests.helpers.graphs import put, sample


async def populate(engines, tenants=40, nodes=60, seed=1):
    """Returns each graph's calls a second."""
    rng, placement = random.Random(seed), Placement(engine.endpoint for engine in engines)
    clients, rates = {engine.endpoint: engine.client for engine in engines}, {}
    for number in range(tenants):
        graph = tenant_graph(f"t{number}")
        await put(clients[placement.owner(graph)], graph, sample(number, max(3, int(nodes * rng.lognormvariate(0, 1)))))
        rates[graph] = min(40, 1 + 3 * rng.lognormvariate(0, 1))
    return rates


@contextlib.asynccontextmanager
async def calling(engines, rates):
    placement = Placement(engine.endpoint for engine in engines)
    clients, loop = {engine.endpoint: engine.client for engine in engines}, asyncio.get_running_loop()

    async def call(graph, rate):
        due = loop.time()
        while True:
            await clients[placement.owner(graph)].count_nodes(graph)
            due += 1 / rate
            await asyncio.sleep(due - loop.time())

    callers = [asyncio.ensure_future(call(graph, rate)) for graph, rate in rates.items()]
    try:
        yield
    finally:
        await tasks.cancel(callers)


def tell_of_metrics(engines):
    context = {"metrics": {engine.endpoint: engine.metrics_url for engine in engines}}
    paths.config_path().parent.mkdir(parents=True, exist_ok=True)
    paths.config_path().write_text(tomlkit.dumps({"current": "skewed", "contexts": {"skewed": context}}))
