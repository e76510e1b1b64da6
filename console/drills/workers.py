"""A pool of worker processes, and each tenant's quota for a turn."""

import asyncio
import contextlib
import json
import random
import sys
from asyncio.subprocess import DEVNULL, PIPE, Process
from fractions import Fraction
from pathlib import Path
from typing import Any, Self

from console.drills.provider import ProviderCounts, TurnFailed
from console.drills.scenario import Drill
from console.settings.secrets import environment_for_a_child
from probes.errors import FleetError


class Workers:
    def __init__(self, drill: Drill, tenants: list[str], tally: ProviderCounts) -> None:
        self._drill, self._tenants, self._tally = drill, tenants, tally
        self._all: list[Process] = []
        self._idle: asyncio.Queue[Process] = asyncio.Queue()
        self._turns = asyncio.Semaphore(max(1, drill.turns.workers))
        self.quotas = dict.fromkeys(tenants, drill.turns.cpu_quota)
        self.measured: list[dict[str, Any]] = []

    async def __aenter__(self) -> Self:
        command = (sys.executable, "-P", str(Path(__file__).with_name("worker.py")))
        for _ in range(self._drill.turns.workers):
            process = await asyncio.create_subprocess_exec(
                *command, stdin=PIPE, stdout=PIPE, stderr=DEVNULL, env=environment_for_a_child(), start_new_session=True
            )
            self._all.append(process)
            self._idle.put_nowait(process)
        return self

    async def __aexit__(self, *_: object) -> None:
        for process in self._all:
            with contextlib.suppress(ProcessLookupError):
                process.kill()
            await process.communicate()

    def move_quota(self, giver: int, taker: int, cpu: Fraction) -> None:
        self.quotas[self._tenants[giver - 1]] -= cpu
        self.quotas[self._tenants[taker - 1]] += cpu

    async def run(self, turn: str, tenant: str) -> None:
        if not self._all:
            return
        turns, rng = self._drill.turns, random.Random(f"{self._drill.seed} {turn} work")
        wild = tenant == self._tenants[0] and rng.random() < turns.runaway
        with self._tally.timing("workers"):
            async with self._turns:
                job = {
                    "cpu": turns.cpu,
                    "memory": turns.memory,
                    "runaway": rng.choice(["cpu", "memory"]) if wild else None,
                }
                result = await self._send(
                    {**job, "cpu_quota": float(self.quotas[tenant]), "memory_quota": turns.memory_quota}
                )
        self.measured.append(result | {"tenant": tenant})
        if result["ended"]:
            raise TurnFailed(f"over {result['ended']} quota")

    async def _send(self, job: dict[str, object]) -> dict[str, Any]:
        process = self._idle.get_nowait()
        assert process.stdin and process.stdout
        process.stdin.write(json.dumps(job).encode() + b"\n")
        line = await process.stdout.readline()
        self._idle.put_nowait(process)
        if not line:
            raise FleetError("a worker process died", "Check this host's memory, or set turns.workers = 0.")
        result: dict[str, Any] = json.loads(line)
        return result
