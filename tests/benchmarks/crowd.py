"""Thousands of bundled shards in one process: crowd SHARDS SILENT GRAPHS. Prints their list, then serves."""

import asyncio
import resource
import sys

from engine_stub import net
from engine_stub.gateway import StubGateway
from engine_stub.server import StubEngine
from probes.placement import Placement
from tests.benchmarks.harness import CREDENTIALS


async def main(count, silent, graphs):
    resource.setrlimit(resource.RLIMIT_NOFILE, (resource.getrlimit(resource.RLIMIT_NOFILE)[1],) * 2)
    engines = [
        StubEngine(secret=CREDENTIALS.secret, disk=None, tcp=(net.LOOPBACK, net.free_port())) for _ in range(count)
    ]
    shards = {engine.endpoint: engine for engine in engines}
    for engine in engines:
        await engine.start()
    placement = Placement(shards)
    for name in (f"tenant__t{index}____commons__" for index in range(graphs)):
        shards[placement.owner(name)].store.execute("CreateGraph", "", {"graph_name": name, "graph_type": "Agent"})
    for engine in engines[:: count // silent] if silent else ():
        engine.freeze()
    gateway = StubGateway(list(shards), CREDENTIALS)
    await gateway.start()
    print(",".join(shards), gateway.url, flush=True)
    await asyncio.to_thread(sys.stdin.read)


asyncio.run(main(*map(int, sys.argv[1:])))
