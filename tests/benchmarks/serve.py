import asyncio
import gc
import os
import subprocess
import time

import httpx
import psutil

from console.serve import http
from console.serve.service import Service
from console.settings.access import Access
from console.watch import monitor as monitoring
from engine_stub import net
from tests.benchmarks.harness import CREDENTIALS, engines
from tests.helpers.rig import environment, settings_for
from tests.helpers.terminal import FLEETCTL


async def cost(folder):
    async def until(words):
        async with httpx.AsyncClient() as web:
            while True:
                try:
                    if words in (await web.get(f"http://{address}/metrics")).text:
                        return
                except httpx.TransportError:
                    pass
                await asyncio.sleep(0.05)

    address = f"127.0.0.1:{net.free_port()}"
    async with engines(folder, "0.31.0", 20) as shards:
        env = os.environ | environment(CREDENTIALS, [shard.endpoint for shard in shards])
        with subprocess.Popen([*FLEETCTL, "serve", "--listen", address], env=env, stderr=subprocess.DEVNULL) as serve:
            try:
                await until("fleetctl_shard_graphs")
                await asyncio.sleep(5)
                process = psutil.Process(serve.pid)
                before = sum(process.cpu_times()[:2])
                for _ in range(4):
                    await asyncio.sleep(15)
                    await until("fleetctl_shard_up")
                cpu, waits = (sum(process.cpu_times()[:2]) - before) / 60 * 100, []
                for shard in shards[:5]:
                    await shard.kill()
                    started = time.perf_counter()
                    await until(f'fleetctl_shard_up{{endpoint="{shard.endpoint}"}} 0')
                    waits.append(time.perf_counter() - started)
            finally:
                serve.terminate()
    return [
        (f"20 shards, scraped every 15 s: {cpu:.1f}% of a core; target 2", cpu < 2),
        (f"a dead shard is served after at most {max(waits):.1f} s, with a probe every 4 s; target 5", max(waits) <= 5),
    ]


async def memory(folder):
    """Polls run flat out, on a clock that says two seconds passed between them.

    msgpack interns the keys that it decodes, so Python rebuilds its 2 MB table of interned strings now and then.
    The process grows by that much once, within the first 100,000 polls.
    """
    marks, real, skipped = {}, time.time, 0
    async with engines(folder, "0.31.0", 1) as shards:
        service = Service(Access(settings_for(CREDENTIALS, [shard.endpoint for shard in shards])), lambda *_: None)
        monitor = service.monitor
        time.time = lambda: real() + skipped
        monitor._live, monitoring.LIVE_PACE = True, 10**6
        with http.listening("127.0.0.1", 0, service.served):
            for poll in range(1, 200_001):
                skipped += 2
                for name in ("engines", *["inventory"] * (poll % 150 == 1)):
                    await monitor._attempt(name)
                monitor.watch.accept(monitor.state())
                service.take_in(monitor.watch.state)
                if poll % 8 == 0:
                    list(service.served.collect())
                if poll in (5000, 100_000, 200_000):
                    gc.collect()
                    marks[poll] = psutil.Process().memory_info().rss / 1e6
        time.time = real
    words = ", ".join(f"{megabytes:.1f} MB after {polls:,} polls" for polls, megabytes in marks.items())
    return [(f"{words}, of one shard; target flat after 100,000", marks[200_000] < 1.01 * marks[100_000])]


ALL = {"serve": cost, "serve-memory": memory}
