"""Measuring an engine, in scratch graphs that are removed afterwards. Every phase is bounded in count and time."""

import asyncio
import contextlib
import itertools
import os
import random
import statistics
import tempfile
import time
from collections.abc import Awaitable, Callable, Sequence
from dataclasses import dataclass, replace
from pathlib import Path

import msgpack

from console.change import lock, scratch
from console.change.operation import operation
from console.change.scratch import ScratchClient
from console.change.session import session
from console.graph.names import SCRATCH_PREFIX
from console.settings.access import Access, connection_budget
from console.settings.calibration import Calibration, Figure
from console.support import text
from console.support.outcome import Progress, Report
from engine_stub import workload
from engine_stub.process import BUNDLED, EngineProcess, local_credentials
from probes import errors, tasks
from probes.engine import snapshot

RESIDENT_NODES = 40
_RESIDENTS_PER_GRAPH = 40
_CONNECTIONS = (1, 2, 4, 8, 16, 32, 64)
_ALWAYS_TRIED = 16  # connections
_WRITE_GRAPHS = 8
_CLIMBING = 1.1  # a gain from twice the connections
_WE_ARE_THE_LIMIT = 0.85  # of our one core
_NODES_WRITTEN = 1000  # in each of those graphs
_SNAPSHOT_NODES = 1500
_SCRATCH_TENANT = SCRATCH_PREFIX  # an engine takes a name up to its first colon for the tenant, so ours are all one
_PROPERTIES = msgpack.packb({"type": "Memory", "text": "x" * 120})


@dataclass(frozen=True)
class Bounds:
    residents: int = 400
    resident_nodes: int = RESIDENT_NODES
    seconds: float = 0.3  # for each timed sample
    in_flight: int = 2048


def figure(samples: Sequence[float], unit: str) -> Figure:
    """Return the median, between the 10th and 90th percentiles."""
    ordered, tenth = sorted(samples), len(samples) // 10
    return Figure(statistics.median(ordered), unit, ordered[tenth], ordered[-1 - tenth], len(ordered))


def has_levelled_off(rates: Sequence[float]) -> bool:
    """Return whether the last two doublings of the connections gained next to nothing."""
    return len(rates) > 2 and max(rates[-2:]) < _CLIMBING * max(rates[:-2])


def is_still_climbing(rates: Sequence[float]) -> bool:
    """Return whether the last doubling of the connections gained much on every count before it."""
    return len(rates) < 2 or rates[-1] >= _CLIMBING * max(rates[:-1])


def memory_figures(marks: Sequence[float], step: int) -> tuple[dict[str, Figure], str]:
    """Return memory figures from the engine's RSS after each `step` residents, with any doubt about them.

    The first step pays for buffers and caches that do not grow with the fleet, so the slope starts after it.
    """
    slope = (marks[-1] - marks[0]) / (step * (len(marks) - 1))
    if slope <= 0:
        return {}, "The engine's memory did not grow: it had room to reuse."
    steps = figure([(after - before) / step for before, after in itertools.pairwise(marks)], "bytes")
    uneven = steps.high - steps.low > 2 * slope
    rough = "The engine's memory grew in fits, so bytes_per_resident is rough." if uneven else ""
    base = figure([marks[0] - slope * step], "bytes")
    return {"bytes_per_resident": replace(steps, value=slope), "base_bytes": base}, rough


async def add_residents(client: ScratchClient, stem: str, numbers: range, nodes: int) -> None:
    """Write agents' state as a client would, so that the engine keeps its ledger too.

    They share graphs, as a tenant's agents do. A graph each could bring down a 2.23 shard, at seven threads a graph.
    """
    for number in numbers:
        graph, content = f"{stem}{number // _RESIDENTS_PER_GRAPH}", workload.memories(nodes, random.Random(number))
        if number % _RESIDENTS_PER_GRAPH == 0:
            await client.create_graph(graph, "Agent")
        rows = [
            {"op": "add_node", "id": f"{number}/{node}", "properties": msgpack.unpackb(data)}
            for node, data in content.nodes.items()
        ]
        rows += [
            {
                "op": "add_edge",
                "source": f"{number}/{a}",
                "target": f"{number}/{b}",
                "properties": msgpack.unpackb(data),
            }
            for a, b, data in content.edges
        ]
        await client.batch(graph, rows)


class _Calibrator:
    def __init__(self, connect: Callable[[], ScratchClient], bounds: Bounds, report: Report, pid: int | None) -> None:
        self._connect, self._bounds, self._report, self._pid = connect, bounds, report, pid
        self.client = connect()
        self._stem = f"{_SCRATCH_TENANT}:{os.urandom(4).hex()}."
        self._serial = itertools.count()
        self.figures: dict[str, Figure] = {}
        self.scale: dict[str, float] = {}
        self.notes: list[str] = []
        self._levelled_off = False

    async def measure(self, subject: str) -> Calibration:
        version = await self.client.hello()
        phases = {"memory": self._memory, "writes": self._writes, "BUSY": self._busy, "snapshots": self._snapshots}
        for done, (name, phase) in enumerate(phases.items()):  # memory first, while the allocator has no slack
            self._report(Progress(f"measuring {name}", done, len(phases)))
            await phase()
        return Calibration(
            subject=f"{subject} ({version})",
            engine_version=version,
            measured_at=text.timestamp(time.time()),
            figures=self.figures,
            scale=self.scale,
            notes=tuple(self.notes),
            writes_levelled_off=self._levelled_off,
        )

    async def _rss(self) -> int | None:
        if self._pid:
            import psutil

            return int(psutil.Process(self._pid).memory_info().rss)
        resources = await self.client.resources()
        return resources.rss_bytes if resources else None

    async def _memory(self) -> None:
        if await self._rss() is None:
            self.notes.append("This engine does not report its memory. Use --binary to measure the same version here.")
            return
        step, deadline = max(1, self._bounds.residents // 5), time.monotonic() + 60
        marks: list[float] = []
        while len(marks) < 5 and (len(marks) < 2 or time.monotonic() < deadline):
            numbers = range(len(marks) * step, (len(marks) + 1) * step)
            await add_residents(self.client, self._stem, numbers, self._bounds.resident_nodes)
            marks.append(await self._rss() or 0)
        figures, doubt = memory_figures(marks, step)
        self.figures |= figures
        if doubt:
            self.notes.append(f"{doubt} Try more --residents.")
        if figures:
            self.scale = {"residents": step * len(marks), "resident_nodes": self._bounds.resident_nodes}

    async def _write(self, client: ScratchClient, graph: int = 0, *, retry_busy: bool = True) -> None:
        params = {"node_id": f"n{next(self._serial) % _NODES_WRITTEN}", "properties_msgpack": _PROPERTIES}
        await client.call("AddNode", f"{self._stem}writes{graph}", params, retry_busy=retry_busy)

    async def _timed(self, call: Callable[[], Awaitable[object]], seconds: float, most: int) -> list[float]:
        times: list[float] = []
        deadline = time.perf_counter() + seconds
        while len(times) < most and (not times or time.perf_counter() < deadline):
            started = time.perf_counter()
            await call()
            times.append(time.perf_counter() - started)
        return times

    async def _clients(self, stack: contextlib.AsyncExitStack, count: int) -> list[ScratchClient]:
        clients = [await stack.enter_async_context(self._connect()) for _ in range(count)]
        await tasks.each(clients, ScratchClient.hello, limit=1)
        return clients

    async def _writes(self) -> None:
        for graph in range(_WRITE_GRAPHS):
            await self.client.create_graph(f"{self._stem}writes{graph}", "Agent")
        times = await self._timed(lambda: self._write(self.client), 5 * self._bounds.seconds, 3000)
        self.figures["write_latency_s"] = figure(times, "seconds")
        p99 = sorted(times)[len(times) * 99 // 100]
        self.figures["write_p99_s"] = replace(figure([p99], "seconds"), samples=len(times))
        await self._throughput()

    async def _rate(self, clients: list[ScratchClient], seconds: float) -> float:
        async def keep_writing(index: int) -> int:
            times = await self._timed(lambda: self._write(clients[index], index % _WRITE_GRAPHS), seconds, 50_000)
            return len(times)

        started = time.perf_counter()
        writes = sum(await tasks.together(map(keep_writing, range(len(clients)))))
        return writes / (time.perf_counter() - started)

    async def _throughput(self) -> None:
        """Double the connections until the rate stops climbing, and then hold the best count for longer."""
        seconds, most = self._bounds.seconds, max(_ALWAYS_TRIED, self._bounds.in_flight)
        rates: dict[int, float] = {}
        async with contextlib.AsyncExitStack() as stack:
            clients: list[ScratchClient] = []
            for count in _CONNECTIONS:
                if count > most or (count > _ALWAYS_TRIED and has_levelled_off(list(rates.values()))):
                    break
                clients += await self._clients(stack, count - len(clients))
                measured = figure([await self._rate(clients, seconds) for _ in range(3)], "per second")
                self.figures[f"writes_per_s_at_{count}"] = measured
                rates[count] = measured.value
            best = max(rates, key=lambda count: rates[count])
            started, cpu = time.perf_counter(), time.process_time()
            sustained = [await self._rate(clients[:best], 3 * seconds) for _ in range(5)]
            our_share = (time.process_time() - cpu) / (time.perf_counter() - started)
        self.figures["writes_per_shard"] = figure(sustained, "per second")
        if our_share > _WE_ARE_THE_LIMIT:
            self.notes.append("writes_per_shard is a lower bound: fleetctl could not send any faster.")
        elif is_still_climbing(list(rates.values())):
            self.notes.append(f"writes_per_shard is a lower bound: it was still climbing at {max(rates)} connections.")
        else:
            self._levelled_off = True

    async def _busy(self) -> None:
        """Double the requests in flight until one is shed, three times over."""
        levels = [2**power for power in range(1, 16) if 2**power <= self._bounds.in_flight]
        onsets, reached = list[float](), 0
        async with contextlib.AsyncExitStack() as stack:
            clients = await self._clients(stack, min(levels[-1], connection_budget(), 256))
            deadline = time.monotonic() + 30 * self._bounds.seconds
            for _ in range(3):
                for level in levels:
                    if time.monotonic() > deadline:
                        break
                    reached = max(reached, level)
                    if await self._sheds(clients, level):
                        onsets.append(level)
                        break
        if onsets:
            self.figures["busy_onset"] = figure(onsets, "requests in flight")
        else:
            self.notes.append(f"No BUSY up to {reached:,} requests in flight on {len(clients)} connections.")

    async def _sheds(self, clients: list[ScratchClient], in_flight: int) -> bool:
        calls = (self._write(clients[index % len(clients)], retry_busy=False) for index in range(in_flight))
        failures = [result for result in await asyncio.gather(*calls, return_exceptions=True) if result is not None]
        for failure in failures:
            if not isinstance(failure, errors.Busy):
                raise failure
        return bool(failures)

    async def _snapshots(self) -> None:
        client, graph, seconds = self.client, f"{self._stem}snapshot", 3 * self._bounds.seconds
        payload = snapshot.encode(workload.memories(_SNAPSHOT_NODES, random.Random(0)), client.format)
        await client.create_graph(graph, "Agent")
        calls = {"import": lambda: client.import_snapshot(graph, payload), "export": lambda: client.export(graph)}
        for name, call in calls.items():
            rates = [len(payload) / took for took in await self._timed(call, seconds, 20)]
            self.figures[f"{name}_bytes_per_s"] = figure(rates, "bytes per second")
        if self._pid and not client.signed:  # never on a configured fleet, where it rewrites every graph
            client.may_checkpoint = True
            self.figures["checkpoint_s"] = figure(await self._timed(client.checkpoint, 0, 1), "seconds")


async def local(binary: Path | None, bounds: Bounds, report: Report) -> Calibration:
    """Start an engine of our own: the named binary, or the bundled one."""
    credentials, limit = local_credentials(), "EPISTEMIC_GRAPH_MAX_INFLIGHT"
    with tempfile.TemporaryDirectory(prefix="fleetctl-") as folder:
        env = {limit: os.environ[limit]} if limit in os.environ else {}
        engine = EngineProcess([str(binary.absolute())] if binary else BUNDLED, Path(folder), credentials, env=env)
        try:
            await engine.start()
            run = _Calibrator(
                lambda: ScratchClient(engine.endpoint, credentials, timeout=60), bounds, report, engine.pid
            )
            if not binary:
                run.notes.append("These are the bundled engine's figures, and say nothing of a real one.")
            async with run.client:
                return await run.measure(f"{binary.name} on this host" if binary else "the bundled engine")
        finally:
            await engine.kill()


def _scratch_memory(bounds: Bounds) -> int:
    """Return about the most that the scratch graphs come to, with a tenth to spare."""
    resident = workload.memories(bounds.resident_nodes, random.Random(0)).memory_bytes
    prefixes = 3 * bounds.resident_nodes * len(f"{bounds.residents}/")
    written = _WRITE_GRAPHS * _NODES_WRITTEN * snapshot.Snapshot({"n999": _PROPERTIES}).memory_bytes
    imported = workload.memories(_SNAPSHOT_NODES, random.Random(0)).memory_bytes
    return round(1.1 * (bounds.residents * (resident + prefixes) + written + imported))


async def configured(access: Access, endpoint: str, bounds: Bounds, report: Report) -> Calibration:
    """Measure one shard of a real fleet, gently, under the fleet's lock."""
    access.settings.require_writable()
    async with session(access, [endpoint]) as opened:
        shard = opened.shards[endpoint]
        if unfit := shard.unfit:
            unfit.next_step += " Or measure the same engine on this host with --binary, or another shard with --shard."
            raise unfit
        await shard.require_room({lock.stem(): 0, _SCRATCH_TENANT: _scratch_memory(bounds)})
        async with operation(opened, "calibrate", shard=endpoint):
            gently = replace(bounds, in_flight=min(32, bounds.in_flight))
            run = _Calibrator(lambda: scratch.connect(opened, shard), gently, report, None)
            try:
                return await run.measure(endpoint)
            finally:
                report(Progress("removing scratch graphs"))
                run.client.close()
                await tasks.to_the_end(scratch.sweep(shard))
