"""One seeded story: a rebalance during which anything may go wrong, and which must still end well."""

import asyncio
import contextlib
import itertools
import os
import random
import shutil
from dataclasses import dataclass, field
from unittest import mock

from console.change.merge_writer import MergeWriter
from console.change.throttle import Limits
from engine_stub import net, server
from engine_stub.disk import Disk
from engine_stub.process import local_credentials
from engine_stub.server import StubEngine
from engine_stub.store import Store
from probes.placement import COMMONS, Placement
from tests.helpers.rig import Rig
from tests.stories import operator
from tests.stories.choices import Choices
from tests.stories.windows import Windows
from tests.stories.world import LaterStore, World, values_in

STEPS = ("copy", "cutover", "cleanup", "abort")
DAMAGE = ("crash", "crash", "wipe", "wipe", "roll back", "roll back", "roll back", "die")
MOST_COMMANDS_TO_FINISH = 60


@dataclass
class Ending:
    faults: list[str]
    log: list[str] = field(repr=False)
    damaged: bool
    conflicts: int
    races: int


class Story:
    def __init__(self, fleet, folder, seed):
        self.rng, self.fleet, self.folder = random.Random(seed), fleet, folder
        self.lines = []
        self.world = World(fleet, self.rng, self.lines.append)
        self.windows = Windows(self.world)
        first, second, spare = fleet.shards
        self.old = (first, second)
        self.new = self.rng.choice([(first, second, spare), (first,), (second, spare)])
        self.everyone = tuple(dict.fromkeys((*self.old, *self.new)))
        self.lists = [self.old]  # those that clients use
        self.account = "a"
        self.path = folder / "plan.json"
        self.cut_over = self.damaged = False
        self.budget = MOST_COMMANDS_TO_FINISH
        self.choices = Choices(self)
        self.world.on_change = self.choices.weigh
        self.deleted = set()  # graphs that a client has deleted, which the operator can find out

    async def play(self):
        rng, world = self.rng, self.world
        for graph in (COMMONS, "g0", "g1", "g2", "g3"):
            for kind in ("node", "node", "node", "node", "edge", "edge", "vector"):
                world.write(self.old, graph, kind)
        if rng.random() < 0.5:
            world.back_up(rng.choice(self.everyone))
        rig = Rig(self.fleet.credentials, self.old, state_dir=self.folder / "a", dial=self.fleet.dial)
        (await rig.make_plan(to=self.new)).save(self.path)
        for step in STEPS[: rng.choice([1, 2, 2, 3])]:
            await self._events(rng.randrange(3) if step == "copy" else rng.randrange(6))
            reply = await self._attempt(self._step(step))
            if step == "cutover" and reply.ok and rng.random() < 0.8:
                self._put_clients_on(rng.choice([[self.new], [self.new], [self.old, self.new]]))
        await self._events(rng.randrange(2, 8))
        endpoints = await self._finish()
        self.damaged = bool(world.damaged)
        faults = world.faults(endpoints, self.choices, raced=())
        for name in world.alive:
            world.damage(name, "crash")
        await world.settle()
        return faults or world.faults(endpoints, self.choices, raced=())

    # What can happen

    async def _events(self, count):
        rng, world = self.rng, self.world
        for _ in range(count):
            event = rng.choices(
                ["write", "delete", "damage", "back up", "hide", "step", "repair", "switch", "account", "lose state"],
                [10, 1, 4, 2, 0.5, 3, 1.5, 1, 1.5, 0.7],
            )[0]
            shard = rng.choice([name for name in self.everyone if name not in world.dead])
            if event == "write":
                for _ in range(rng.randrange(1, 9)):
                    world.write(rng.choice(self.lists))
            elif event == "delete" and len(self.lists) == 1:
                self._delete_a_graph()
            elif event == "damage":
                self._damage(shard, rng.choice(DAMAGE))
                await world.settle()
            elif event == "back up":
                world.back_up(shard)
            elif event == "hide":
                world.hide_rows(shard)
            elif event == "step":
                await self._attempt(self._step(rng.choice(STEPS)))
            elif event == "repair":
                await self._attempt(self._repair())
            elif event == "switch":
                self._put_clients_on(rng.choice([[self.old], [self.new], [self.old, self.new]]))
            elif event == "account":
                self.account = rng.choice("ab")
                self.choices.may_lack_ancestors |= self.account == "b"
            elif event == "lose state":
                self.lines.append(f"account {self.account} loses its state folder")
                shutil.rmtree(self.folder / self.account, ignore_errors=True)
                self.choices.may_lack_ancestors = True

    def _delete_a_graph(self):
        graph = self.rng.choice(self.world.graphs)
        self.world.write(self.lists[0], graph, "delete")
        self.deleted.add(graph)
        if self.lists != [self.old] or self.cut_over:
            self.world.forget_deleted_graphs()

    def _damage(self, shard, kind):
        one_left = len(self.world.dead) or [shard] == list(self.new)
        return self.world.damage(shard, "wipe" if kind == "die" and one_left else kind)

    def _put_clients_on(self, lists):
        if lists != self.lists:
            self.lines.append(f"clients on {['old' if each == self.old else 'new' for each in lists]}")
            self.world.forget_deleted_graphs()
        self.lists = lists

    # Commands

    def _step(self, step):
        return ["rebalance", step, str(self.path)]

    def _repair(self):
        return ["repair", "--yes", "--also", ",".join(self.everyone)]

    async def _run(self, words, shell=None, limits=None):
        shell = shell or self.rng.choice(self.lists * 3 + [self.old, self.new])
        shell = self.old if words == ["adopt"] else shell  # as the advice says
        self.lines.append(f"{self.account} on {'old' if shell == self.old else 'new'}$ {' '.join(words)}")
        self.choices.begin_command(words, shell)
        try:
            reply = await operator.run(self.fleet, self.folder / self.account, shell, words, limits)
        finally:
            self.choices.end_command(words)
        self.lines += [f"    {message}" for message in reply.said]
        self.cut_over |= "cutover" in words[1:2]
        return reply

    async def _attempt(self, words):
        """Run a command, perhaps through a fault, and perhaps follow its advice."""
        if self.rng.random() < 0.25:
            return await self._run_through_a_fault(words)
        reply = await self._run(words)
        if not reply.ok and self.rng.random() < 0.5 and (advice := self._advice(reply)):
            return await self._run(advice)
        return reply

    async def _run_through_a_fault(self, words):
        rng, world = self.rng, self.world
        fault = rng.choice(["kill", "kill", "lost reply", "crash", "wipe", "roll back"])
        victim, at = rng.choice([name for name in self.everyone if name not in world.dead]), rng.randrange(15, 110)
        count, killed, last_check = itertools.count(), False, set()

        def interceptor(name):
            async def intercept(request, run):
                nonlocal killed, last_check
                if killed:
                    raise ConnectionError
                if last_check and request["method"] in ("DeleteGraph", "ClearGraph"):
                    # The keeper failed after its last check, which is no different from failing after the delete.
                    graph = request.get("params", {}).get("graph_name", request["graph"])
                    world.owed -= {value for value in last_check if value.graph == graph and fault != "crash"}
                    last_check = set()
                if next(count) != at:
                    just_pinged[name] = request["method"] == "Ping"
                    return run()
                self.lines.append(f"  {fault} at {request['method']} {request['graph']} on {name}")
                if fault == "kill":
                    killed = task.cancel()
                if fault in ("kill", "lost reply"):
                    run()
                    raise ConnectionError
                gone = self._damage(victim, fault)
                last_check = gone if just_pinged.get(victim) else set()
                if name == victim:
                    raise ConnectionError
                return await intercept(request, run)

            return intercept

        just_pinged = {}
        for name, shard in self.fleet.shards.items():
            shard.intercept = interceptor(name)
        task = asyncio.ensure_future(self._run(words, limits=Limits(concurrency=1)))
        await asyncio.wait([task])
        await world.settle()
        for shard in self.fleet.shards.values():
            shard.intercept = None
        return operator.Reply(False) if task.cancelled() else task.result()

    def _advice(self, reply, wanted=None):
        """The first command given that is true of this fleet; and when finishing, that leads the `wanted` way."""
        for commands in reply.advice():
            commands = [words for words in commands if self._is_true(words) and words[:2] not in (wanted or ())]
            if choices := [words for words in commands if "--prefer" in words and words[-1] != commands[0][-1]]:
                commands = commands if "--accept-deleted" in commands[0] else [self.rng.choice([commands[0], *choices])]
            if commands:
                return commands[0]
        return None

    def _is_true(self, words):
        said = dict(itertools.pairwise(words))
        if "--clients" in said and self.lists != [self.old if said["--clients"] == "old" else self.new]:
            return False
        if words == ["adopt"]:
            return self.lists == [self.old]
        if "--lost" in said and said["--lost"] not in self.world.dead:
            return False
        if "--accept-deleted" in said and not self._nothing_is_owed_but_what_is_live(said["--accept-deleted"]):
            return False
        return "--forget" not in words and words[:2] != ["rebalance", "plan"]

    def _nothing_is_owed_but_what_is_live(self, graph):
        """An operator accepts a deletion that a client did make, or the loss of what no shard has."""
        owed = {value for value in self.world.owed if value.graph == graph}
        if len(self.lists) > 1:
            return not owed
        live = self.fleet.shards[Placement(self.lists[0]).owner(graph)]
        return not owed or (graph in self.deleted and owed <= values_in(live.store))

    # The end

    async def _finish(self):
        """Get the plan done or aborted by following advice, and then repair. Returns the list that is in use."""
        rng, world = self.rng, self.world
        self.lines.append("-- finishing")
        if rng.random() < 0.4:
            await world.replace_dead()
        forwards = rng.random() < 0.65 if not world.dead else not world.dead & (set(self.new) - set(self.old))
        if world.dead & set(self.new) and world.dead & set(self.old):
            forwards = self.new[-1] not in self.old and len(self.new) == 3  # only then does nothing move to it
        endpoints = self.new if forwards else self.old
        if forwards:
            self._put_clients_on([self.new] if self.new in self.lists else self.lists)
            await self._see_through(self._step("cutover"), never=[["rebalance", "abort"]])
            self._put_clients_on([self.new])
            await self._see_through(self._step("cleanup"), never=[["rebalance", "abort"]])
        else:
            self._put_clients_on([self.old])
            if world.dead & set(self.old):  # its graphs' copies have nowhere else to go back to
                await world.replace_dead()
            await self._see_through(self._step("abort"), never=[["rebalance", "cutover"], ["rebalance", "cleanup"]])
        if world.dead & set(endpoints):
            await world.replace_dead()
        await self._see_through([*self._repair(), "--clients", "new" if forwards else "old"], never=[])
        return endpoints

    async def _see_through(self, goal, never):
        words = goal
        while True:
            self.budget -= 1
            if self.budget < 0:
                raise Stuck
            reply = await self._run(words, shell=self.lists[0])
            if reply.ok and words[:2] == goal[:2]:
                return
            if any("evicted" in message for message in reply.said):
                for name in self.world.hiding():
                    self.world.damage(name, "crash")
                await self.world.settle()
            elif reply.ok:
                words = goal
            elif advice := self._advice(reply, never):
                words = advice
            elif not self._is_true(words):
                # A flag no longer holds, as when a client makes a deleted graph again. The advice would repeat
                # that flag, so start the step again without it.
                words = goal


class Stuck(Exception):
    pass


class Fleet:
    """Three bundled engines under fixed names, so that a seed places graphs the same way in every run."""

    def __init__(self):
        self.credentials = local_credentials()
        self.shards = {
            f"tcp://shard-{letter}:1": StubEngine(
                secret=self.credentials.secret, disk=Disk(), tcp=(net.LOOPBACK, net.free_port()), checkpoint_interval=0
            )
            for letter in "xyz"
        }
        self.dial = {name: shard.endpoint for name, shard in self.shards.items()}
        self.relay_address = f"tcp://{net.LOOPBACK}:{net.free_port()}"

    async def wipe(self, name):
        await self.shards[name].swap_disk({})


async def play(seeds, folder, kind=Story):
    """Yields each seed and its ending."""
    fleet = Fleet()
    try:
        for seed in seeds:
            with mock.patch.object(server, "Store", LaterStore if seed % 2 else Store):
                ending = await _play_one(fleet, folder / str(seed), seed, kind)
            yield seed, ending
    finally:
        for shard in fleet.shards.values():
            await shard.kill()


async def _play_one(fleet, folder, seed, kind):
    for name in fleet.shards:
        await fleet.wipe(name)
    story = kind(fleet, folder, seed)
    with _noting_merges(story), mock.patch.object(os, "fsync", lambda _: None):  # nothing here cuts the power
        try:
            faults = await story.play()
        except Stuck:
            faults = ["stuck: following the advice does not finish the plan"]
    shutil.rmtree(folder)
    return Ending(faults, story.lines, story.damaged, len(story.choices.beaten_by), len(story.windows.raced))


@contextlib.contextmanager
def _noting_merges(story):
    run = MergeWriter.run

    async def noting(self, there):
        place = (self.permit.shard.endpoint, self.permit.graph)
        story.windows.merging.add(place)
        try:
            return await run(self, there)
        finally:
            story.windows.merging.discard(place)

    with mock.patch.object(MergeWriter, "run", noting):
        yield
