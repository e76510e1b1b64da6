"""One seeded story of backups: ordinary life, with wrong clocks, stale lists and prunes, and then a lost disk.

The oracle is a plain record of what clients wrote. It reads the engines' memory, and never a backup.
"""

import asyncio
import contextlib
import itertools
import random
import time
from types import SimpleNamespace
from unittest import mock

import msgpack

from console.backup import create, retention
from console.backup.restore import restore
from console.backup.restore_request import RestoreRequest
from console.rules.consent import Consent
from console.rules.restore import OnExisting
from console.settings.access import Access
from console.settings.resolve import Settings
from console.store.backup_folder import BackupFolder
from probes.errors import FleetError
from probes.placement import Placement
from tests.helpers.rig import Rig, look, settings_for

DAY = 86400
NODE_IDS = 12  # few, so that clients write the backup's own keys


class BackupStory:
    def __init__(self, fleet, folder, seed):
        self.rng, self.fleet, self.folder = random.Random(seed), fleet, folder
        self.lines, self.damaged = [], True
        self.choices, self.windows = SimpleNamespace(beaten_by=()), SimpleNamespace(raced=(), merging=set())
        self.listed = self.crons_list = tuple(fleet.shards)[:2]
        self.graphs = {}  # what clients have: each graph's nodes
        self.saved = {}  # by graph, the contents that a restore may bring back: the last backed up, and any moved since
        self._serials = itertools.count()

    async def play(self):
        for number in range(12):
            for _ in range(8):
                self._write(f"tenant__t{number}____commons__")
        await self._back_up(self.listed, "mover")
        for _ in range(self.rng.randrange(2, 9)):
            events = [self._clients_work, self._cron, self._prune, self._move, self._watch]
            await self.rng.choices(events, [4, 4, 2, 2, 1])[0]()
        return await self._lose_and_restore(self.rng.choice(self.listed))

    # Clients

    def _store(self, graph):
        return self.fleet.shards[Placement(self.listed).owner(graph)].store

    def _write(self, graph):
        store, node = self._store(graph), f"n{self.rng.randrange(NODE_IDS)}"
        if graph not in store.graphs:
            store.execute("CreateGraph", graph, {"graph_name": graph, "graph_type": "Agent"})
        value = self.graphs.setdefault(graph, {})[node] = msgpack.packb({"serial": next(self._serials)})
        store.execute("AddNode", graph, {"node_id": node, "properties_msgpack": value})
        return node, value

    async def _clients_work(self):
        for graph in self.rng.choices(sorted(self.graphs), k=5):
            self.lines.append(f"client: writes {graph} {self._write(graph)[0]}")
            if self.rng.random() < 0.3 and len(self.graphs[graph]) > 4:
                node = self.rng.choice(sorted(self.graphs[graph]))
                self._store(graph).execute("RemoveNode", graph, {"node_id": node})
                del self.graphs[graph][node]
        if self.rng.random() < 0.5:
            graph = self.rng.choice(sorted(self.graphs))
            self.lines.append(f"client: deletes {graph}")
            self._store(graph).execute("DeleteGraph", graph, {"graph_name": graph})
            del self.graphs[graph]

    # The operator

    def _settings(self, endpoints, account):
        return settings_for(self.fleet.credentials, endpoints, state_dir=self.folder / account, dial=self.fleet.dial)

    async def _cron(self):
        if self.rng.random() < 0.6:
            self.crons_list = self.listed
        await self._back_up(self.crons_list, self.rng.choice(["mover", "cron"]))

    async def _back_up(self, endpoints, account, lost=None):
        error = self.rng.choice([0, 0, 0, 0, 365 * DAY, -365 * DAY])
        self.lines.append(f"{account}: backs up {endpoints}, with a clock that is off by {error // DAY} days")
        with mock.patch.object(create, "time", SimpleNamespace(time=lambda: time.time() + error)):
            async with Access(self._settings(endpoints, account)) as access:
                try:
                    done = await self._save(access, lost)
                except FleetError as refusal:
                    self.lines.append(f"    {refusal}")
                    return
        self.lines += [
            f"    {done.summary()}",
            *(f"    {part.error}" for part in done.manifest.shards.values() if part.error),
        ]
        assert lost or done.manifest.is_whole, self.lines
        for graph in {*self.graphs, *self.saved}:  # a backup on a retired list saves the one in force
            if Placement(self.listed).owner(graph) != lost:
                self.saved[graph] = [dict(self.graphs[graph]) if graph in self.graphs else None]

    async def _save(self, access, lost):
        """A shard whose every graph has been deleted counts as lost, until the operator says otherwise."""
        folder, owners = self.folder / "backups", set(map(Placement(self.listed).owner, self.graphs))
        done = await create.back_up(access, create.BackupRequest(folder))
        parts = done.manifest.shards
        if emptied := tuple(name for name in parts if parts[name].after_a_loss and name not in (*owners, lost)):
            self.lines.append(f"    with --accept-loss for {emptied}")
            done = await create.back_up(access, create.BackupRequest(folder, accepted_losses=emptied))
        return done

    async def _prune(self):
        self.lines.append("prunes")
        retention.prune(Settings(), BackupFolder(self.folder / "backups"), retention.RetentionPolicy(within_s=DAY))

    async def _watch(self):
        self.lines.append("mover: status")
        await look(self._settings(self.listed, "mover"))

    async def _move(self):
        shards = tuple(self.fleet.shards)
        new = self.rng.choice([each for each in (shards, shards[:2], shards[1:], shards[::2]) if each != self.listed])
        self.lines.append(f"mover: moves to {new}")
        rig = Rig(self.fleet.credentials, self.listed, state_dir=self.folder / "mover", dial=self.fleet.dial)
        plan = await rig.make_plan(to=new)
        await rig.steps()
        for move in plan.moves:
            if move.graph in self.graphs:
                self.saved[move.graph].append(dict(self.graphs[move.graph]))
        self.listed = new

    # The loss

    async def _lose_and_restore(self, lost):
        rng, account = self.rng, self.rng.choice(["mover", "mover", "cron"])
        self.lines.append(f"{lost} loses its disk")
        await self.fleet.wipe(lost)
        taken = {graph for graph in self.saved if Placement(self.listed).owner(graph) == lost}
        existed, later = set(self.graphs), {}

        def write_some():
            for graph in rng.choices(sorted(taken & existed), k=rng.randrange(4)) if taken & existed else ():
                node, value = self._write(graph)
                later.setdefault(graph, {})[node] = value
                self.lines.append(f"client: writes {graph} {node}")

        write_some()
        if rng.random() < 0.4:
            await self._back_up(self.listed, account, lost)
            await self._prune()
        if rng.random() < 0.4:
            await self._restore_until_killed(lost, account)
            write_some()
        done = await self._restore(lost, account)
        if done.outcome.set_aside:  # it asks which were deleted, and the operator finds out
            gone = tuple(sorted(done.outcome.set_aside.keys() - existed))
            done = await self._restore(lost, account, on_existing=OnExisting.MERGE, consent=Consent(deleted=gone))
        faults = [f"{graph} is still set aside" for graph in done.outcome.set_aside]
        return faults + self._faults(taken, later)

    async def _restore(self, lost, account, **options):
        request = RestoreRequest(self.folder / "backups", (lost,), **options)
        async with Access(self._settings(self.listed, account)) as access:
            done = await restore(access, request)
        command = request.consent.as_command(request.command())
        self.lines += [f"{account}: runs {command}", *(f"    {a}: {b}" for a, b in done.lines())]
        return done

    async def _restore_until_killed(self, lost, account):
        at, count = self.rng.randrange(5, 90), itertools.count()

        async def die(request, run):
            if next(count) == at:
                self.lines.append(f"the restore is killed at {request['method']} {request['graph']}")
                task.cancel()
            return run()

        self.fleet.shards[lost].intercept = die
        task = asyncio.ensure_future(self._restore(lost, account))
        with contextlib.suppress(asyncio.CancelledError):
            await task
        self.fleet.shards[lost].intercept = None

    def _faults(self, taken, later):
        faults = []
        for graph in self.saved:
            for name, shard in self.fleet.shards.items():
                there = shard.store.graphs.get(graph)
                nodes = dict(there.content.nodes) if there and there.content.nodes else None
                if name != Placement(self.listed).owner(graph):
                    allowed = [None]
                elif graph in taken:
                    allowed = [((version or {}) | later.get(graph, {})) or None for version in self.saved[graph]]
                    allowed += [] if graph in self.graphs else [None]
                else:
                    allowed = [self.graphs.get(graph)]
                if nodes not in allowed:
                    faults.append(f"{graph} on {name} holds {_serials(nodes)}, not {list(map(_serials, allowed))}")
        return faults


def _serials(nodes):
    return nodes and {node: msgpack.unpackb(value)["serial"] for node, value in sorted(nodes.items())}
