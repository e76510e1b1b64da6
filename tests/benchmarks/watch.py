import asyncio
import contextlib
import functools
import gc
import json
import statistics
import subprocess
import sys
import time
from collections import Counter

import psutil

from console.settings.access import Access
from console.tui.app import Console
from console.tui.link import Live
from console.watch import monitor as monitoring
from probes.engine.writer import WritingClient
from probes.errors import Timeout
from tests.benchmarks.harness import CREDENTIALS, peak_bytes, timed
from tests.helpers.rig import environment, settings_for
from tests.helpers.terminal import FLEETCTL, Terminal

MINIMAL = """
from textual.app import App
from textual.widgets import Static

class Minimal(App):
    def compose(self):
        yield Static("overview")

    def on_key(self, event):
        self.query_one(Static).update(f"{event.time}")

Minimal().run()
"""


@contextlib.contextmanager
def crowd(shards, silent=0, graphs=0):
    command = [sys.executable, "-m", "tests.benchmarks.crowd", *map(str, (shards, silent, graphs))]
    with subprocess.Popen(command, stdin=subprocess.PIPE, stdout=subprocess.PIPE, text=True) as process:
        try:
            names, gateway = process.stdout.readline().split()
            yield names.split(","), gateway
        finally:
            process.kill()


async def status(_):
    with crowd(2000, silent=200) as (names, _):
        limited = ("sh", "-c", 'ulimit -n 1024 && exec "$@"', "sh")
        done = await timed(
            "status", "--json", env=environment(CREDENTIALS, names) | {"FLEETCTL_TIMEOUT": "2"}, prefix=limited
        )  # the default
        started = time.perf_counter()
        for name in names[:200]:  # a tenth of them, as the gateway does it: in turn, half a second each
            async with WritingClient(name, CREDENTIALS, timeout=0.5) as client:
                with contextlib.suppress(Timeout):
                    await client.hello()
        sequential = 10 * (time.perf_counter() - started)
    states = Counter(shard["state"] for shard in json.loads(done.out)["shards"])
    words = (
        f"2,000 shards, 1,024 files: {dict(states)} in {done.seconds:.1f} s; in turn, {sequential:.0f} s; target 10 s"
    )
    return [(words, states == {"up": 1800, "unresponsive": 200} and done.seconds < 10)]


async def first_frame(_):
    def once(*command, env=None):
        started = time.perf_counter()
        with Terminal(*command, env=env) as terminal:
            terminal.expect("overview")
            return time.perf_counter() - started

    with crowd(20) as (names, gateway):
        env = environment(CREDENTIALS, names, gateway)
        pairs = [(once(sys.executable, "-c", MINIMAL), once(*FLEETCTL, env=env)) for _ in range(9)]
    minimal, ours = (statistics.median(side) for side in zip(*pairs, strict=True))
    words = f"{ours * 1000:.0f} ms; a minimal Textual app, {minimal * 1000:.0f} ms: {ours / minimal:.2f}x; target 1.5x"
    return [(words, ours / minimal <= 1.5)]


def key_times(terminal, keys, answer):
    """From a key going down the pseudo-terminal to its answer coming back up."""
    times = []
    for key in keys:
        terminal.drain(0.09)
        started = time.perf_counter()
        terminal.type(key)
        terminal.expect(answer)
        times.append(time.perf_counter() - started)
    return times


def p95(times):
    return 1000 * statistics.quantiles(times, n=20)[-1]


async def keys(graphs, views, _):
    with Terminal(sys.executable, "-c", MINIMAL) as terminal:
        terminal.expect("overview")
        baseline = p95(key_times(terminal, "j" * 60, "."))
    with (
        crowd(2000, graphs=graphs) as (names, _),
        Terminal(*FLEETCTL, env=environment(CREDENTIALS, names), size=(160, 50)) as terminal,
    ):
        terminal.expect("shards: ")
        times = []
        for view in views:  # from the start, so through the first inventory and the placing of every graph
            terminal.type(view)
            terminal.expect("›", 60)
            times += key_times(terminal, ("llllh" if view == "1" else "jjjjk") * 25, "›")
        terminal.type("21")
        terminal.expect(f"{graphs + 1:,} graphs")
        peak = peak_bytes(terminal.process.pid) / 1e6
    words = f"2,000 shards, {graphs:,} graphs: p95 {p95(times):.0f} ms over {len(times)} keys"
    return [
        (f"{words}; a minimal app, {baseline:.0f} ms; target 30", p95(times) <= 30),
        (f"peak memory {peak:.0f} MB; target 300", peak < 300),
    ]


async def idle(_):
    def cost(terminal):
        terminal.drain(4)
        process, start = psutil.Process(terminal.process.pid), len(terminal.output)
        before = sum(process.cpu_times()[:2])
        terminal.drain(30)
        return (sum(process.cpu_times()[:2]) - before) / 30 * 100, (len(terminal.output) - start) / 30 / 1000

    with Terminal(sys.executable, "-c", MINIMAL) as terminal:
        results = [(f"a minimal app: {cost(terminal)[0]:.1f}% of a core", None)]
    with (
        crowd(20, graphs=1000) as (names, gateway),
        Terminal(*FLEETCTL, env=environment(CREDENTIALS, names, gateway), size=(160, 50)) as terminal,
    ):
        terminal.expect("20 up")
        for key, view in (("1", "overview"), ("2", "shards")):
            terminal.type(key)
            cpu, rate = cost(terminal)
            results.append(
                (f"20 shards, {view}: {cpu:.1f}% of a core, {rate:.2f} kB/s; targets 3 and 2", cpu < 3 and rate < 2)
            )
    return results


async def soak(_):
    """Polls run flat out, on a clock that says two seconds passed between them, so that every buffer fills."""
    marks, real, skipped = {}, time.time, 0
    with crowd(20, graphs=1000) as (names, gateway):
        link = Live(Access(settings_for(CREDENTIALS, names, gateway=gateway)))
        link.run = lambda changed: asyncio.sleep(0)
        console, monitor = Console(link), link.monitor
        time.time = lambda: real() + skipped
        async with console.run_test(size=(160, 50)) as pilot:
            await pilot.press("2")
            monitor._live, monitoring.LIVE_PACE = True, 10**6
            for poll in range(1, 10_001):
                skipped += 2
                for name in (
                    "engines",
                    *(("gateway", "metrics") if poll % 3 == 0 else ()),
                    *["inventory"] * (poll % 60 == 1),
                ):
                    await monitor._attempt(name)
                monitor.watch.accept(monitor.state())
                console._changed()
                if poll in (2000, 10_000):
                    gc.collect()
                    marks[poll] = psutil.Process().memory_info().rss / 1e6
        time.time = real
    words = f"{marks[2000]:.1f} MB after 2,000 polls of 20 shards, {marks[10_000]:.1f} MB after 10,000; target flat"
    return [(words, marks[10_000] < 1.03 * marks[2000])]


ALL = {
    "status": status,
    "first-frame": first_frame,
    "keys": functools.partial(keys, 100_000, "2131"),
    "map": functools.partial(keys, 2000, "21"),
    "idle": idle,
    "soak": soak,
}
