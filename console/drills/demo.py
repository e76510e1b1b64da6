"""The demo: a bundled fleet under light load, and the faults that its keys inject."""

import contextlib
import enum
import re
from collections.abc import AsyncIterator
from dataclasses import replace
from pathlib import Path

import tomlkit

from console.backup import create
from console.drills import local
from console.drills.demo_relay import DemoRelay
from console.rebalance.plan import Plan
from console.rebalance.writers import Writers
from console.settings.access import Access
from console.support import files
from engine_stub import net
from engine_stub.fleet import LocalFleet
from engine_stub.server import StubEngine
from probes.errors import FleetError

SECRET = "fleetctl-demo"  # public: the demo listens on loopback and holds nothing
MAX_SHARDS = 32
_BUDGET = 4_000_000  # bytes, of which the fullest shard uses about half


class Fault(enum.StrEnum):
    KILL = "kill"
    FREEZE = "freeze"
    HEAL = "heal"
    SLOW = "slow"
    OVERLOAD = "overload"
    CRASH = "crash"
    WIPE = "wipe"


class Demo:
    def __init__(self, fleet: LocalFleet, state_dir: Path) -> None:
        self.fleet = fleet
        settings = local.settings_for(fleet, "demo", state_dir)
        self._metrics = dict(settings.metrics)
        self.settings = replace(settings, metrics=self._metrics, backup_dir=state_dir / "backups")
        self.relay: DemoRelay | None = None

    @property
    def spares(self) -> list[str]:
        return [name for name in self.fleet.shards if name not in self.fleet.endpoints]

    async def add(self, name: str | None = None) -> str:
        """Start a spare shard, under that name if one is given."""
        port = re.fullmatch(rf"tcp://{re.escape(net.LOOPBACK)}:([1-9]\d{{0,4}})", name or "")
        advice = f"Choose a free port, as in tcp://{net.LOOPBACK}:9100."
        if name and not port:
            raise FleetError(f"the demo cannot start a shard at {name}, as its engines run on this host", advice)
        try:
            shard = await self.fleet.add_shard(int(port[1]) if port else None)
        except (OSError, OverflowError) as error:
            raise FleetError(f"the demo cannot start a shard at {name or 'a new port'}: {error}", advice) from None
        assert isinstance(shard, StubEngine)
        self._metrics[shard.endpoint], shard.budget = shard.metrics_url, _BUDGET
        return shard.endpoint

    async def add_behind_a_relay(self) -> DemoRelay:
        engine = self.fleet.shards.pop(await self.add())
        assert isinstance(engine, StubEngine)
        self.relay = DemoRelay(self.fleet, engine)
        self.fleet.shards[self.relay.name] = engine
        self._metrics[self.relay.name] = self._metrics.pop(engine.endpoint)
        return self.relay

    async def back_up(self) -> None:
        assert self.settings.backup_dir
        async with Access(self.settings) as access:
            await create.back_up(access, create.BackupRequest(self.settings.backup_dir))

    def write_config(self) -> Path:
        """Write a config with the engines' metrics, which no variable can give.

        Return the folder to use as XDG_CONFIG_HOME.
        """
        home = self.settings.state_dir / "config"
        document = {"current": "demo", "contexts": {"demo": {"metrics": self._metrics}}}
        files.write_private(home / "fleetctl" / "config.toml", tomlkit.dumps(document).encode())
        return home

    def writers(self, plan: Plan) -> Writers:
        return local.writers(self.fleet, plan)

    async def restart(self, endpoint: str) -> None:
        await self.inject(Fault.HEAL, endpoint)

    async def inject(self, fault: Fault, endpoint: str) -> str:
        """Do something to a shard, and say what."""
        shard = self.fleet.shards[endpoint]
        assert isinstance(shard, StubEngine)
        match fault:
            case Fault.KILL:
                await shard.kill()
                return f"Killed {endpoint}. U heals it."
            case Fault.FREEZE:
                shard.freeze()
                return f"Froze {endpoint}. U heals it."
            case Fault.SLOW:
                shard.delay = 0.7
                return f"Slowed {endpoint}. U heals it."
            case Fault.OVERLOAD:
                shard.max_inflight = 0
                return f"Overloaded {endpoint}. U heals it."
            case Fault.CRASH:
                await self.fleet.crash(endpoint)
                return f"Crashed and restarted {endpoint}: what was not on disk is gone."
            case Fault.WIPE:
                await self.fleet.wipe(endpoint)
                return f"Wiped {endpoint}. Press 1, then enter on its finding."
            case Fault.HEAL:
                shard.delay = 0
                shard.max_inflight = 1024
                shard.thaw()
                await shard.start()
                return f"Healed {endpoint}."


@contextlib.asynccontextmanager
async def demo(*, shards: int = 3, seed: int = 1) -> AsyncIterator[Demo]:
    with files.temporary_folder("fleetctl-demo-") as folder:
        async with LocalFleet(shards, secret=SECRET) as fleet:
            await fleet.populate(16 * shards, nodes=600 * shards, seed=seed)
            for shard in fleet.shards.values():
                assert isinstance(shard, StubEngine)
                shard.budget = _BUDGET
            fleet.gateway.call_timeout = 10
            fleet.start_traffic(seed)
            running = Demo(fleet, folder)
            await running.back_up()
            try:
                yield running
            finally:
                if running.relay:
                    await running.relay.stop()
