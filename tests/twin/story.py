"""One seeded story: the engines' settings, what clients write, and what the operator does meanwhile."""

import asyncio
import enum
import random
import shutil
import tempfile
from dataclasses import dataclass
from pathlib import Path

from tests.twin import check
from tests.twin.clients import Clients
from tests.twin.fleet import COMMONS, Fleet, owner_of
from tests.twin.gateway import AgentRun
from tests.twin.operator import Operator, Stuck

SHARDS = ("tcp://shard-x:1", "tcp://shard-y:1", "tcp://shard-z:1")
_SCRATCH = "/dev/shm"  # short, for the engines' sockets; and in memory, as no story cuts the power
_A_YEAR_S = 365 * 86400
_LARGE_TENANT_BYTES = 80_000
_SWEEP_S = 1  # the shortest time between an engine's checks of its budget, or of its idle graphs


class Setting(enum.StrEnum):
    DEFAULTS = "the defaults"
    BUDGET = "a tight memory budget"
    CAP = "a cap on loaded graphs"
    OFFLOAD = "cold offload"


@dataclass
class Ending:
    setting: Setting
    faults: list[str]
    steps: list[str]


def setting_for(version, seed):
    """In turn, so that any four seeds in a row cover them all. 0.31 has none of these settings."""
    return Setting.DEFAULTS if version.startswith("0.") else list(Setting)[seed % len(Setting)]


async def play(version, seed):
    folder = Path(tempfile.mkdtemp(prefix="twin", dir=_SCRATCH))
    story = Story(version, seed, folder)
    try:
        faults = await story.play()
    except Stuck as stuck:
        faults = [str(stuck)]
    finally:
        await story.ours.stop()
        await story.twin.stop()
        shutil.rmtree(folder)
    return Ending(story.setting, [*story.clients.faults, *faults], story.steps)


class Story:
    def __init__(self, version, seed, folder):
        self.rng, self.folder = random.Random(seed), folder
        self.setting = setting_for(version, seed)
        self.steps = []
        self.log = self.steps.append
        self.ours = Fleet(version, folder / "ours", SHARDS, listed=SHARDS[:2])
        self.twin = Fleet(version, folder / "twin", SHARDS[:2], listed=SHARDS[:2])
        self.fleets = (self.ours, self.twin)
        # 2.27 takes these settings too, and loses nothing by them.
        self.is_lossy = version == "2.23.0"
        self.is_capped = self.setting is Setting.CAP
        self.offloads = False
        self.backups = folder / "backups"
        tenants = self.rng.sample(range(100), 6 if self.ours.is_signed else 10)
        self.names = [COMMONS, *(f"tenant__t{number}____commons__" for number in tenants)]
        self.large = []  # tenants near their share of the budget, which clients leave as they are
        self.clients = Clients(self.fleets, self.names, self.rng, self.log)
        self.operator = Operator(self, knows_metrics=self.rng.random() < 0.5)

    async def play(self):
        await asyncio.gather(*(fleet.start() for fleet in self.fleets))
        for name in self.names:
            for way in ("node", "node", None, None):
                await self.clients.write(name, way)
        await self._apply_the_setting()
        jobs = [self._watch, self._back_up, self._move, self._one_graph, self._repair, self._lose_a_disk, self._restart]
        chosen = [self._watch, self._move, *self.rng.choices(jobs, [1, 2, 3, 2, 1, 3, 1], k=2)]
        if not self.ours.is_signed and self.rng.random() < 0.5:
            chosen.append(self._move_live)
        if self.rng.random() < (0.2 if self.setting is Setting.BUDGET else 0.03):
            chosen.append(self._calibrate)
        for job in self.rng.sample(chosen, len(chosen)):
            await self._clients_write()
            await job()
        return await self._compare()

    async def _compare(self):
        if self.setting is Setting.BUDGET:
            await asyncio.sleep(1.2 * _SWEEP_S)
        if self.offloads:
            await self.stop_offloading()
        await self._on_both(Fleet.hang_up)
        await self._on_both(Fleet.restart, MEMORY_BUDGET=None, MAX_RESIDENT_GRAPHS=None)
        return await check.differences(self.ours, self.twin, owner_of)

    async def _on_both(self, action, **options):
        await asyncio.gather(*(action(fleet, **options) for fleet in self.fleets))

    # The engines' settings

    async def _apply_the_setting(self):
        self.log(f"the engines run with {self.setting}")
        if self.setting is Setting.BUDGET:
            await self._tighten_the_budget()
        elif self.setting is Setting.CAP:
            await self._cap_loaded_graphs()
        elif self.setting is Setting.OFFLOAD:
            await self._offload()

    async def _tighten_the_budget(self):
        """Each shard's largest tenant is near its share, and stays within it if the shard is left alone."""
        self.clients.deleted_graphs_come_straight_back = True
        for name in self.names:
            await self.clients.write(name, "node")
        by_owner = {owner_of(name, self.twin.listed): name for name in self.names[1:]}
        self.large = list(by_owner.values())
        for name in self.large:
            await self.clients.fill(name, _LARGE_TENANT_BYTES)
        if not self.is_lossy:
            await self._on_both(Fleet.restart, MEMORY_BUDGET=8 * _LARGE_TENANT_BYTES, BUDGET_INTERVAL=_SWEEP_S)
            return
        budgets = {}
        for shard in self.twin.listed:
            memory = await self.twin.memory(shard)
            largest = max(_LARGE_TENANT_BYTES, *(tenant["memory_bytes"] for tenant in memory["tenants"]))
            budgets[shard] = int(largest * memory["tenant_count"] / self.rng.uniform(0.4, 0.98))
            await self._on_both(Fleet.restart, shards=[shard], MEMORY_BUDGET=budgets[shard], BUDGET_INTERVAL=_SWEEP_S)
        await self.ours.restart(SHARDS[2:], MEMORY_BUDGET=min(budgets.values()), BUDGET_INTERVAL=_SWEEP_S)
        self.log(f"the budgets are {budgets}")

    async def _cap_loaded_graphs(self):
        """Unless it is told not to coalesce writes, 2.23 by itself loses single calls to a graph that it unloaded."""
        cap, coalesces = self.rng.randrange(4, 9), self.rng.random() < 0.5
        self.log(f"the cap is {cap}, and writes are {'' if coalesces else 'not '}coalesced")
        self.clients.makes_single_calls = not (coalesces and self.is_lossy)
        await self._on_both(Fleet.restart, MAX_RESIDENT_GRAPHS=cap, WRITE_COALESCE=None if coalesces else 0)

    async def remove_the_cap(self):
        self.log("both fleets are restarted without the cap")
        await self._on_both(Fleet.restart, MAX_RESIDENT_GRAPHS=None)
        self.is_capped = False

    async def _offload(self):
        await self._on_both(Fleet.restart, COLD_OFFLOAD_SECS=_SWEEP_S)
        self.offloads = True
        for name in self.names:  # the engine offloads only a graph that has been used
            await self.clients.write(name, "node")
        await asyncio.sleep(2.2 * _SWEEP_S)

    async def stop_offloading(self):
        self.log("both fleets are restarted without cold offload, by kill -9")
        await self._on_both(Fleet.crash, COLD_OFFLOAD_SECS=None)
        self.offloads = False

    # Clients

    async def _clients_write(self):
        await self._on_both(Fleet.hang_up)
        names = [name for name in self.names if name not in self.large]
        if self.is_capped:
            # So that the clients alone lose nothing: they write only to as many graphs as stay loaded.
            await self._on_both(Fleet.checkpoint)
            names = self.rng.sample(names, 2)
            for name in names:
                await self.clients.read(name)  # or BeginTxn would not find it
        elif self.rng.random() < 0.2 and not self.offloads:
            self.log("the engines checkpoint")
            await self._on_both(Fleet.checkpoint)
        for _ in range(self.rng.randrange(4, 14)):
            # When a graph is offloaded depends on the clock, and only a new node does the same before and after.
            await self.clients.write(self.rng.choice(names), "node" if self.offloads else None)

    async def _while_clients_write(self, command):
        """Under a cap, a write during a command is a risk that the command states. So there they wait."""
        if self.setting in (Setting.CAP, Setting.OFFLOAD) or self.rng.random() < 0.5:
            await command
            return
        running = asyncio.ensure_future(command)
        try:
            await asyncio.sleep(self.rng.uniform(0, 0.1))
            await self._clients_write()
        finally:
            await running

    # The operator's jobs

    def _some_graph(self):
        return self.rng.choice([name for name, graph in self.clients.graphs.items() if graph.exists])

    def _another_list(self):
        listed = self.ours.listed
        lists = [SHARDS, SHARDS[:2], SHARDS[1:], SHARDS[::2], SHARDS[:1], SHARDS[1:2]]
        return self.rng.choice([other for other in lists if set(other) != set(listed)])

    async def _watch(self):
        commands = [
            ["status"],
            ["graphs"],
            ["doctor"],
            ["tenants"],
            ["shards"],
            ["repair"],
            ["where", self._some_graph()],
            ["size", "--live"],
            ["rebalance", "plan", "--to", ",".join(self._another_list())],
        ]
        for words in self.rng.sample(commands, 2):
            await self._while_clients_write(self.operator.run(*words))

    async def _back_up(self):
        """Cron's clock may be wrong, and its list may be the first one."""
        crons = {
            "listed": self.rng.choice([None, SHARDS[:2]]),
            "account": self.rng.choice(["state", "cron"]),
            "clock_error": self.rng.choice([0, 0, _A_YEAR_S, -_A_YEAR_S]),
        }
        self.log(f"cron runs with {crons}")
        await self._while_clients_write(self.operator.run("snapshot", "save", "--all", "-o", self.backups, **crons))
        await self.operator.see_through("snapshot", "save", "--all", "-o", self.backups)
        await self.operator.see_through("snapshot", "prune", self.backups, "--older-than", "0", "--yes")
        await self.operator.see_through("snapshot", "verify", self.backups)

    async def _one_graph(self):
        graph, file = self._some_graph(), self.folder / f"{len(self.steps)}.snap"
        await self.operator.see_through("snapshot", "save", graph, "-o", file)
        await self.operator.run("snapshot", "diff", file, f"live:{graph}")
        if self.rng.random() < 0.5:
            await self.operator.run("snapshot", "trim", graph, "--yes")

    async def _calibrate(self):
        shard = self.rng.choice(self.ours.listed)
        await self.operator.run("calibrate", "--shard", shard, "--residents", "10", "--seconds", "0.02", "--yes")

    async def _move(self):
        new, plan = self._another_list(), self.folder / f"{len(self.steps)}.json"
        await self.operator.see_through("rebalance", "plan", "--to", ",".join(new), "-o", plan)
        if self.rng.random() < 0.2:
            hooks = ("--pause", "true", "--switch", "true", "--resume", "true")
            await self.operator.see_through("rebalance", "apply", plan, *hooks, "--yes")
            self.ours.listed = new
            return
        await self._while_clients_write(self.operator.run("rebalance", "copy", plan, "--yes"))
        await self._between_steps(plan)
        if self.rng.random() < 0.15:
            await self.operator.see_through("rebalance", "abort", plan, "--yes")
            return
        await self.operator.see_through("rebalance", "cutover", plan, "--yes")
        self.log(f"clients switch to {new}")
        self.ours.listed = new
        await self._between_steps(plan)
        await self.operator.see_through("rebalance", "cleanup", plan, "--yes")

    async def _move_live(self):
        old, plan, socket = self.ours.listed, self.folder / f"{len(self.steps)}.json", str(self.folder / "relay.sock")
        name = self.rng.choice([shard for shard in SHARDS if (shard,) != old])
        adds = name not in old
        new = (*old, name) if adds else tuple(shard for shard in old if shard != name)
        change = ("--add" if adds else "--remove", name, "--dial", f"{name}={self.ours.engines[name].endpoint}")
        await self.operator.see_through("rebalance", "plan", *change, "-o", plan)
        async with self.operator.relay(plan, socket):
            self.ours.relays, self.ours.listed = {name: socket}, new if adds else old
            await self._clients_write()
            await self._beside_the_gateway(name, ["rebalance", "live", plan, "--look", "0.05", "--yes"])
            await self._between_steps(plan)
            if self.rng.random() < 0.2:
                await self._beside_the_gateway(name, ["rebalance", "abort", plan, "--yes"])
                self.ours.listed = old
            else:
                self.ours.listed = new
                await self.operator.see_through("rebalance", "cleanup", plan, "--yes")
            self.ours.relays = {}
            await self.ours.hang_up()

    async def _beside_the_gateway(self, relayed, words):
        """Under the other settings, the operator may restart an engine, which would close its channels."""
        if self.setting is not Setting.DEFAULTS:
            await self.operator.see_through(*words)
            return
        names = (f"run{len(self.steps)}-{number}" for number in range(99))
        graph = next(graph for graph in names if owner_of(graph, self.ours.listed) == relayed)
        run = AgentRun(self.fleets, graph, self.log, self.clients.faults)
        await run.work()
        step = asyncio.ensure_future(self.operator.see_through(*words))
        working = asyncio.ensure_future(run.work_until(step))
        try:
            for _ in range(3):
                await asyncio.sleep(self.rng.uniform(0, 0.2))
                await self._clients_write()
        finally:
            await asyncio.gather(step, working)

    async def _between_steps(self, plan):
        await self._clients_write()
        words = self.rng.choice([None, None, ["status"], ["rebalance", "status", plan]])
        if words:
            await self.operator.run(*words)

    async def _repair(self):
        self.ours.listed = self._another_list()
        self.log(f"clients are given {self.ours.listed}, and nothing is moved")
        await self.operator.run("status")
        repair = ("repair", "--also", ",".join(SHARDS), "--clients", "old")
        await self.operator.see_through(*repair, "--yes")

    async def _lose_a_disk(self):
        """Nothing is written between the last backup and the loss, so the restore must bring everything back."""
        shard = self.rng.choice(self.ours.listed)
        await self._back_up()
        self.log(f"{shard} loses its disk")
        await self.ours.lose_disk(shard)
        await self._carry_on_after_a_loss(shard)
        if self.rng.random() < 0.3:
            await self.operator.run("snapshot", "save", "--all", "-o", self.backups)
        words = ("snapshot", "restore", self.backups, "--lost", shard)
        restore = self.operator.see_through(*words, "--yes")
        must_pause = self.ours.is_signed  # as the prompt says
        await asyncio.gather(restore, *([] if must_pause else [self._carry_on_after_a_loss(shard, pause_s=0.05)]))

    async def _carry_on_after_a_loss(self, shard, pause_s=0):
        names = [name for name in self.names if owner_of(name, self.ours.listed) == shard and name not in self.large]
        if names and self.setting is Setting.DEFAULTS:  # under the others, the operator may restart an engine
            await self._on_both(Fleet.hang_up)
            for name in self.rng.choices(names, k=3):
                await asyncio.sleep(pause_s)
                await self.clients.carry_on_after_a_loss(name)

    async def _restart(self):
        if not self.offloads:
            self.log("both fleets restart")
            await self._on_both(Fleet.restart)
