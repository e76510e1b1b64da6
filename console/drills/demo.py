"""The demo: a bundled fleet under light load, and the faults that its keys inject."""

import contextlib
from collections.abc import AsyncIterator
from dataclasses import replace
from pathlib import Path

from console.drills import local
from console.rebalance.apply import Writers
from console.rebalance.plan import Plan
from console.support import files
from engine_stub.fleet import LocalFleet
from engine_stub.server import StubEngine

SECRET = "fleetctl-demo"  # public: the demo listens on loopback and holds nothing
MAX_SHARDS = 32


class Demo:
    def __init__(self, fleet: LocalFleet, state_dir: Path) -> None:
        self.fleet = fleet
        settings = local.settings_for(fleet, "demo", state_dir)
        self._metrics = dict(settings.metrics)
        self.settings = replace(settings, metrics=self._metrics)

    @property
    def spares(self) -> list[str]:
        return [name for name in self.fleet.shards if name not in self.fleet.endpoints]

    async def add(self) -> str:
        shard = await self.fleet.add_shard()
        self._metrics[shard.endpoint] = shard.metrics_url
        return shard.endpoint

    def writers(self, plan: Plan) -> Writers:
        return local.writers(self.fleet, plan)

    async def inject(self, fault: str, endpoint: str) -> str:
        """Do something to a shard, and say what."""
        shard = self.fleet.shards[endpoint]
        assert isinstance(shard, StubEngine)
        if fault == "crash":
            await self.fleet.crash(endpoint)
            return f"Crashed and restarted {endpoint}: what was not on disk is gone."
        if fault == "kill":
            await shard.kill()
        elif fault == "freeze":
            shard.freeze()
        elif fault == "slow":
            shard.delay = 0.7
        elif fault == "overload":
            shard.max_inflight = 0
        else:
            shard.delay, shard.max_inflight = 0, 1024
            shard.thaw()
            await shard.start()
            return f"Healed {endpoint}."
        done = {"kill": "Killed", "freeze": "Froze", "slow": "Slowed", "overload": "Overloaded"}[fault]
        return f"{done} {endpoint}. U heals it."


@contextlib.asynccontextmanager
async def demo(*, shards: int = 3, seed: int = 1) -> AsyncIterator[Demo]:
    with files.temporary_folder("fleetctl-demo-") as folder:
        async with LocalFleet(shards, secret=SECRET) as fleet:
            await fleet.populate(16 * shards, nodes=600 * shards, seed=seed)
            fleet.gateway.call_timeout = 10
            fleet.start_traffic(seed)
            yield Demo(fleet, folder)
