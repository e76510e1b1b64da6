"""One seeded story: the engines' settings, what clients write, and which jobs the operator does meanwhile."""

import asyncio
import enum
import random
import shutil
import tempfile
from dataclasses import dataclass
from pathlib import Path

from tests.helpers import peers
from tests.helpers.graphs import when
from tests.twin import backups, check, live_move, moves, repair
from tests.twin.clients import SURVIVE_A_CRASH, Clients
from tests.twin.fleet import COMMONS, SHARDS, Fleet, owner_of
from tests.twin.operator import Operator, Stuck
from tests.twin.shell import Trap

_SCRATCH = "/dev/shm"  # short, for the engines' sockets; and in memory, as no story cuts the power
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


# Under a cap or offload fleetctl mostly refuses, so most stories go without.
_SETTINGS_IN_TURN = (Setting.DEFAULTS, Setting.BUDGET, Setting.DEFAULTS, Setting.CAP, Setting.DEFAULTS, Setting.OFFLOAD)


def setting_for(version, seed):
    """0.31 has none of these settings."""
    return Setting.DEFAULTS if version.startswith("0.") else _SETTINGS_IN_TURN[seed % len(_SETTINGS_IN_TURN)]


def has_a_live_move(version, seed):
    """Every other round of the settings has one. Only there does timing decide what happens."""
    return not version.startswith("2.27") and seed // len(_SETTINGS_IN_TURN) % 2 == 1


async def play(version, seed):
    folder = Path(tempfile.mkdtemp(prefix="twin", dir=_SCRATCH))
    story = Story(version, seed, folder)
    try:
        await story.play()
        faults = []
    except (Stuck, check.Different) as fault:
        faults = list(fault.args)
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
        self.is_capped = self.setting is Setting.CAP and self.is_lossy
        self.offloads = False
        self.evicting = set()  # shards on which clients have pushed a tenant into eviction
        self.emptied = set()  # shards that have lost their disks, and do not have their data back yet
        self._has_a_live_move = has_a_live_move(version, seed)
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
        jobs = {Story.watch: 1, Story.one_graph: 1, Story.restart: 1, backups.back_up: 1}
        jobs |= {moves.move: 4, repair.repair: 2, backups.lose_a_disk: 4}
        chosen = [Story.watch, moves.move, *self.rng.choices(list(jobs), list(jobs.values()), k=2)]
        if self._has_a_live_move:
            chosen.append(live_move.move_live)
        if self.rng.random() < (0.2 if self.setting is Setting.BUDGET else 0.03):
            chosen.append(Story.calibrate)
        for job in self.rng.sample(chosen, len(chosen)):
            await self.clients_write()
            await job(self)
        if self.offloads:
            await self.stop_offloading()
        if self.is_capped:
            await self.remove_the_cap()
        await self.crash_and_compare()

    async def crash_and_compare(self):
        """No checkpoint helps fleetctl here: what it has moved or restored must be on disk already."""
        if self.offloads or self.is_capped:  # reading every graph would then change some
            return
        if self.setting is Setting.BUDGET and self.is_lossy:  # as kill -9 undoes an eviction
            await asyncio.gather(
                *(peers.until_it_has_swept(each, "budget_enforcer") for each in self.ours.engines.values())
            )
            await self._compare()
        await self.ours.save_what_clients_wrote()
        self.log("every engine of our fleet is killed and started again")
        await self.ours.crash()
        await self.operator.repair_if_warned()
        await self._compare()

    async def _compare(self):
        await self._on_both(Fleet.hang_up)
        if differences := await check.differences(self.ours, self.twin, owner_of):
            raise check.Different(*differences)

    @property
    def is_calm(self):
        """Whether the operator has no reason to restart an engine, so that clients can write during a command."""
        return self.setting is Setting.DEFAULTS or not self.is_lossy

    def lacks_only_what_clients_deleted(self, graph):
        is_damaged = self.offloads or self.ours.owner(graph) in self.emptied | self.evicting
        return graph in self.clients.graphs and self.clients.graphs[graph].had_deletions and not is_damaged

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
        self.is_capped, self.clients.makes_single_calls = False, True

    async def _offload(self):
        await self._on_both(Fleet.restart, COLD_OFFLOAD_SECS=_SWEEP_S)
        self.offloads = self.is_lossy
        for name in self.names:  # the engine offloads only a graph that has been used
            await self.clients.write(name, "node")

        async def all_are_offloaded():
            figures = [await fleet.memory(shard) for fleet in self.fleets for shard in fleet.listed]
            return not any(each["nodes"] for memory in figures for each in memory["graphs"] if each["graph"] != COMMONS)

        if self.is_lossy:
            await when(all_are_offloaded)

    async def stop_offloading(self):
        self.log("both fleets are restarted without cold offload, by kill -9")
        await self._on_both(Fleet.crash, COLD_OFFLOAD_SECS=None)
        self.offloads = False

    # Clients

    @property
    def writable(self):
        return [name for name in self.names if name not in self.large]

    async def clients_write(self, names=None, *, durably=False):
        """With `durably`, they write only in ways that need no checkpoint, and so the engines make none."""
        await self._on_both(Fleet.hang_up)
        may_checkpoint = names is None and not (durably or self.offloads)
        names = [name for name in self.writable if names is None or name in names]
        if durably:
            names = [name for name in names if self.clients.graphs[name].nodes]
        if self.is_capped:
            # So that the clients alone lose nothing: they write only to as many graphs as stay loaded.
            await self._on_both(Fleet.checkpoint)
            names, durably = self.rng.sample(names, min(2, len(names))), False
            for name in names:
                await self.clients.read(name)  # or BeginTxn would not find it
        elif self.rng.random() < 0.2 and may_checkpoint:
            self.log("the engines checkpoint")
            await self._on_both(Fleet.checkpoint)
        for _ in range(self.rng.randrange(4, 14) if names else 0):
            # When a graph is offloaded depends on the clock, and only a new node does the same before and after.
            way = "node" if self.offloads else self.rng.choice(SURVIVE_A_CRASH) if durably else None
            await self.clients.write(self.rng.choice(names), way)
        if self.is_capped:
            await self._save_where_the_cap_is_hidden()

    async def _save_where_the_cap_is_hidden(self):
        """No call shows a cap that has not been reached. The next new graph, even our lock, may then push one out."""
        for shard in self.ours.listed:
            listed = await (await self.ours.client(COMMONS, shard)).tenants.list()
            if len(listed) == len((await self.ours.memory(shard))["graphs"]):
                await self.ours.checkpoint([shard])

    def at_some_request(self, action, *, within):
        return Trap(action, self.rng.randrange(1, within))

    def perhaps_writes(self, names=None, *, within, durably=False):
        """A trap, in which clients write in the middle of a command."""
        if self.offloads or self.is_capped or self.rng.random() < 0.3:
            return None
        return self.at_some_request(lambda _: self.clients_write(names, durably=durably), within=within)

    async def push_a_tenant_into_eviction(self):
        """Clients create graphs beside it, on our fleet, and then delete them. Its nodes are still on the disk."""
        if not (self.setting is Setting.BUDGET and self.is_lossy):
            return
        shard = self.ours.owner(self.rng.choice(self.large))
        await self.ours.checkpoint([shard])
        tenants = (await self.ours.client(COMMONS, shard)).tenants
        budget = (await self.ours.memory(shard))["global_ceiling_bytes"]
        crowd = [f"crowd{number}" for number in range(budget // _LARGE_TENANT_BYTES)]
        for name in crowd:
            await tenants.create(name, "Agent")
        await peers.until_it_has_swept(self.ours.engines[shard], "budget_enforcer")
        assert (await self.ours.memory(shard))["budget_evictions_total"]
        for name in crowd:
            await tenants.delete(name)
        self.log(f"clients have pushed a tenant of {shard} into eviction")
        self.evicting.add(shard)

    # The operator's smaller jobs

    def _some_graph(self):
        return self.rng.choice([name for name, graph in self.clients.graphs.items() if graph.exists])

    def another_list(self):
        lists = [SHARDS, SHARDS[:2], SHARDS[1:], SHARDS[::2], SHARDS[:1], SHARDS[1:2]]
        return self.rng.choice([other for other in lists if set(other) != set(self.ours.listed)])

    def moving_to(self, shards):
        """The graphs that clients write, and that have another owner under that list."""
        return [name for name in self.writable if owner_of(name, shards) != self.ours.owner(name)]

    async def watch(self):
        commands = [
            ["status", "--sample", "0.1"],
            ["graphs"],
            ["doctor"],
            ["tenants"],
            ["shards", "--sample", "0.1"],
            ["repair"],
            ["where", self._some_graph()],
            ["size", "--live", "--sample", "0.1"],
            ["rebalance", "plan", "--to", ",".join(self.another_list())],
        ]
        for words in self.rng.sample(commands, 2):
            await self.operator.run(*words, trap=self.perhaps_writes(within=20))

    async def one_graph(self):
        graph, file = self._some_graph(), self.folder / f"{len(self.steps)}.snap"
        await self.operator.see_through("snapshot", "save", graph, "-o", file)
        await self.operator.run("snapshot", "diff", file, f"live:{graph}")
        if self.rng.random() < 0.5:
            await self.operator.run("snapshot", "trim", graph, "--yes")

    async def calibrate(self):
        shard = self.rng.choice(self.ours.listed)
        await self.operator.run("calibrate", "--shard", shard, "--residents", "10", "--seconds", "0.02", "--yes")

    async def restart(self):
        if not self.offloads:
            self.log("both fleets restart")
            await self._on_both(Fleet.restart)
