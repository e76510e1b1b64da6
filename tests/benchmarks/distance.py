"""How much longer the pause is for an operator who is far from the shards."""

import asyncio
import contextlib
import functools
import time

from engine_stub.net import LOOPBACK, Listeners, free_port
from tests.benchmarks.harness import CREDENTIALS, engines, timed
from tests.benchmarks.move import fill, graph_of
from tests.helpers.rig import environment

ROUND_TRIP_S = 0.2
GRAPHS = 50


class DelayingProxy:
    """Each direction takes half a round trip, and a new connection takes a whole one for its handshake."""

    def __init__(self, engine):
        self.round_trip_s = 0
        self.port = free_port()
        self.endpoint = f"tcp://{LOOPBACK}:{self.port}"
        self._engine = engine

    async def serve(self, client_reader, client_writer):
        await asyncio.sleep(self.round_trip_s)
        engine_reader, engine_writer = await asyncio.open_connection(LOOPBACK, self._engine.port)
        await asyncio.gather(self._carry(client_reader, engine_writer), self._carry(engine_reader, client_writer))

    async def _carry(self, reader, writer):
        on_the_wire = asyncio.Queue()

        async def deliver():
            while (packet := await on_the_wire.get()) is not None:
                due, data = packet
                await asyncio.sleep(due - time.monotonic())
                writer.write(data)

        delivery = asyncio.ensure_future(deliver())
        with contextlib.suppress(OSError):
            while data := await reader.read(1 << 20):
                on_the_wire.put_nowait((time.monotonic() + self.round_trip_s / 2, data))
        on_the_wire.put_nowait(None)
        await delivery
        writer.close()


async def round_trips(version, folder):
    async with engines(folder, version, 2) as pair, contextlib.aclosing(Proxies(pair)) as proxies:
        source, target = await proxies.start()
        await fill(pair[0], GRAPHS, graph_of(6000))
        plan, env = folder / "plan.json", environment(CREDENTIALS, [source.endpoint])
        await timed("rebalance", "plan", "--to", target.endpoint, "-o", plan, env=env)
        seconds = {}
        for delay in (0, ROUND_TRIP_S):
            source.round_trip_s = target.round_trip_s = 0
            await timed("rebalance", "copy", plan, "--yes", env=env)
            source.round_trip_s = target.round_trip_s = delay
            seconds[delay] = (await timed("rebalance", "cutover", plan, "--yes", env=env)).seconds
            source.round_trip_s = target.round_trip_s = 0
            await timed("rebalance", "abort", plan, "--yes", "--clients", "old", env=env)
    near, far = seconds.values()
    trips = round((far - near) / ROUND_TRIP_S)
    words = f"a cutover of {GRAPHS} unchanged graphs takes {near:.1f} s nearby and {far:.1f} s at {ROUND_TRIP_S:g} s"
    return [(f"{words}: {trips} round trips; target 15", trips <= 15)]


class Proxies:
    def __init__(self, pair):
        self._each, self._listeners = [DelayingProxy(engine) for engine in pair], Listeners()

    async def start(self):
        for proxy in self._each:
            await self._listeners.listen(proxy.serve, (LOOPBACK, proxy.port))
        return self._each

    async def aclose(self):
        await self._listeners.close()


ALL = {
    "distance-0.31": functools.partial(round_trips, "0.31.0"),
    "distance-2.23": functools.partial(round_trips, "2.23.0"),
}
