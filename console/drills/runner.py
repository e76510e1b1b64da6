"""Running a drill, on a fleet that it starts itself and never on a configured one."""

import asyncio
import contextlib
import random
import time
from collections import Counter
from collections.abc import Callable
from pathlib import Path
from typing import Any

import psutil

from console.change.throttle import Limits
from console.drills import local, provider, report
from console.drills.provider import ModelProvider, ProviderCounts, TurnFailed
from console.drills.scenario import Drill, DrillEvent, EventKind
from console.drills.store import Pool
from console.drills.workers import Workers
from console.rebalance import apply, planner
from console.rebalance.plan_request import PlanRequest
from console.settings.access import Access
from console.settings.resolve import Settings
from console.support import files, text
from console.support.outcome import Progress, Report
from console.watch.monitor import Monitor
from console.watch.state import FleetState, Severity
from engine_stub import workload
from engine_stub.fleet import LocalFleet
from engine_stub.workload import Circuit
from probes import errors, tasks

Watcher = Callable[[LocalFleet, Settings], None]


async def run(
    drill: Drill, *, binary: Path | None = None, progress: Report = lambda _: None, watcher: Watcher | None = None
) -> dict[str, Any]:
    """Return the report of the last admission level, with every level's under `runs`.

    `watcher` is told of the fleet.
    """
    runs = []
    with files.temporary_folder("fleetctl-") as folder:
        async with LocalFleet(drill.shards, command=[str(binary.absolute())] if binary else None) as fleet:
            fleet.gateway.breaker_cooldown *= drill.time_scale
            fleet.gateway.call_timeout = 5
            settings = local.settings_for(fleet, f"drill {drill.name}", folder)
            if watcher:
                watcher(fleet, settings)
            async with fleet.client(fleet.endpoints[0]) as client:
                engine = await client.hello()
            for number, admitted in enumerate(drill.admitted):
                runs.append(await _DrillRun(drill, fleet, settings, number, admitted, progress).run())
    head = {"format": report.FORMAT, "scenario": drill.name, "engine": engine, "seed": drill.seed}
    lost = sum(each["lost_writes"] for each in runs)
    return {**head, "time_scale": drill.time_scale, **runs[-1], "lost_writes": lost, "runs": runs}


async def _no_thought(_agent: str) -> None:
    await asyncio.sleep(0)


class _DrillRun:
    def __init__(
        self, drill: Drill, fleet: LocalFleet, settings: Settings, number: int, admitted: int, progress: Report
    ) -> None:
        self._drill, self._fleet, self._settings, self._progress = drill, fleet, settings, progress
        tenants = workload.tenants(drill.tenants, drill.seed)
        chosen = random.Random(drill.seed).choices(tenants, [tenant.weight for tenant in tenants], k=drill.circuits)
        self._circuits = {Circuit(f"run-{number}-{index}", t.graph): t.name for index, t in enumerate(chosen)}
        self._tally = tally = ProviderCounts()
        self._pool, self._model = Pool(fleet, drill.store, tally), ModelProvider(drill, tally)
        self._workers = Workers(drill, [tenant.name for tenant in tenants], tally)
        self._seen = report.Observed(admitted, tally, self._workers)
        self._ended = asyncio.Condition()
        self._active = 0

    async def run(self) -> dict[str, Any]:
        seen = self._seen
        observers = [asyncio.ensure_future(self._sample_memory()), asyncio.ensure_future(self._watch())]
        try:
            async with self._workers:
                self._progress(Progress("parking agents"))
                await tasks.each(self._circuits, self._park, limit=32)
                seen.call_s = await self._unloaded_call_time()
                started, cpu = time.perf_counter(), time.process_time()

                async def load() -> None:
                    await tasks.each(self._circuits, self._circuit, limit=seen.admitted)
                    seen.wall_s, seen.rig_cpu_s = time.perf_counter() - started, time.process_time() - cpu

                await tasks.together([*map(self._event, self._drill.events), load()])
            self._progress(Progress("reading everything back"))
            seen.lost_writes = await self._pool.lost_writes()
        finally:
            await tasks.cancel(observers)
        return report.of_run(self._drill, seen, provider.expected_seconds(self._drill))

    async def _park(self, circuit: Circuit) -> None:
        await circuit.park(self._pool.place)

    async def _unloaded_call_time(self) -> float:
        """Return what the prediction may know beforehand: one call's time with nothing else going on."""
        pool = Pool(self._fleet, self._drill.store, ProviderCounts())
        circuit = Circuit("probe", "probe")
        await circuit.run(pool.call, _no_thought)  # this one creates the graph
        rounds = 3
        started = time.perf_counter()
        for _ in range(rounds):
            await circuit.run(pool.call, _no_thought)
        calls = rounds * (workload.CALLS_PER_CIRCUIT - len(workload.AGENTS))
        return (time.perf_counter() - started) / calls

    async def _circuit(self, circuit: Circuit) -> None:
        seen = self._seen

        async def think(agent: str) -> None:
            turn = f"{circuit.name} {agent}"
            await self._model.complete(turn)
            await self._workers.run(turn, self._circuits[circuit])

        await self._model.cooled()
        self._active += 1
        seen.peak_active = max(seen.peak_active, self._active)
        started = time.perf_counter()
        try:
            async with self._fleet.gateway.request("/agents/run"):
                await circuit.run(self._pool.call, think)
            seen.latencies.append(time.perf_counter() - started)
        except TurnFailed as failure:
            seen.failures[str(failure)] += 1
            seen.failed_tenants[self._circuits[circuit]] += 1
        self._active -= 1
        async with self._ended:
            self._ended.notify_all()
        self._progress(Progress(f"running {seen.admitted} at once", seen.ended, self._drill.circuits))

    async def _event(self, event: DrillEvent) -> None:
        async with self._ended:
            await self._ended.wait_for(lambda: self._seen.ended >= event.after * self._drill.circuits)
        began = self._seen.ended
        what = await self._carry_out(event)
        ended = self._seen.ended
        when = f"From circuit {began:,} to {ended:,}" if ended > began else f"At circuit {began:,}"
        self._seen.events.append(f"{when}: {what}")

    async def _carry_out(self, event: DrillEvent) -> str:
        shard = self._fleet.shards[self._fleet.endpoints[event.shard - 1]]
        lasts = event.lasts * self._drill.time_scale
        match event.do:
            case EventKind.MOVE_QUOTA:
                self._workers.move_quota(event.giver, event.taker, event.cpu)
                return f"tenant {event.giver} gave tenant {event.taker} {text.duration(float(event.cpu))} of CPU a turn"
            case EventKind.REBALANCE:
                return await self._rebalance()
            case EventKind.FREEZE:
                shard.freeze()
                await asyncio.sleep(lasts)
                shard.thaw()
                return f"shard {event.shard} was frozen for {text.duration(lasts)}"
            case EventKind.KILL:
                await shard.kill()
                await asyncio.sleep(lasts)
                await shard.start()
                return f"shard {event.shard} was killed, and back after {text.duration(lasts)}"

    async def _rebalance(self) -> str:
        gateway, added = self._fleet.gateway, await self._fleet.add_shard()
        async with Access(self._settings) as access:
            try:
                plan = await planner.make_plan(access, PlanRequest(add=(added.endpoint,)))
                writers, path = local.writers(self._fleet, plan), self._settings.state_dir / "plan.json"
                outcomes = await apply.apply(access, plan, path, writers, limits=Limits(), report=lambda _: None)
            except errors.FleetError as error:
                gateway.resume()
                return f"a rebalance failed: {error}"
        self._seen.rebalanced = outcomes[-1].step == "cleanup" and outcomes[-1].ok
        notes = " ".join(note for outcome in outcomes for note in outcome.notes)
        aside = Counter(why for outcome in outcomes for why in outcome.set_aside.values())
        moved = f"{text.plural(len(plan.moves), 'graph')} moved to a new shard"
        return f"{moved}. {notes}" if self._seen.rebalanced else f"a rebalance stopped: {text.some(list(aside), 1)}"

    async def _watch(self) -> None:
        """Watch the fleet as the console would."""

        def note(state: FleetState) -> None:
            for finding in state.findings:
                if finding.severity is not Severity.INFO:
                    self._seen.findings.setdefault(finding.key, finding)

        async with Access(self._settings) as access:
            await Monitor(access).run(note)

    async def _sample_memory(self) -> None:
        process = psutil.Process()
        while True:
            with contextlib.suppress(psutil.Error):
                total = sum(each.memory_info().rss for each in (process, *process.children()))
                self._seen.memory_bytes = max(self._seen.memory_bytes, total)
            await asyncio.sleep(0.5)
