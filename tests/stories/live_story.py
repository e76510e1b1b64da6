"""A seeded live rebalance. Clients write through the relay throughout, and anything may die at any request."""

import asyncio
import contextlib
import itertools
from unittest import mock

from console.rebalance import plan as plans
from console.rebalance.relay import listener, start
from console.rebalance.relay.relayed_graphs import RelayedGraphs
from console.settings.access import Access
from console.store import open_plans
from console.store.routes import Routes
from probes import errors, tasks
from probes.engine.writer import WritingClient
from probes.placement import COMMONS
from tests.helpers.rig import Rig, settings_for
from tests.stories import operator
from tests.stories.story import Story
from tests.stories.world import KINDS, values_in

FAULTS = ("kill relay", "kill relay", "kill", "kill", "lost reply", "crash", "crash", "crash", "wipe", "roll back")
CLIENT = "client"


class LiveStory(Story):
    def __init__(self, fleet, folder, seed):
        super().__init__(fleet, folder, seed)
        first, second, third = fleet.shards
        self.old, self.new = self.rng.choice([((first, second), (first, second, third)), ((first, third), (third,))])
        self.everyone = tuple(dict.fromkeys((*self.old, *self.new)))
        (self.name,) = set(self.old) ^ set(self.new)
        self.with_relay, self.without = (self.new, self.old) if self.name in self.new else (self.old, self.new)
        self.lists = [self.with_relay]
        self.listen = fleet.relay_address
        self.relay = None
        self.fault = None  # what is due, as (kind, victim, requests to go)
        self.command = None
        self.seen = []  # by clients
        self.is_pristine = True  # no shard was damaged, and no client went past the relay
        self._client = WritingClient(self.listen, fleet.credentials, timeout=60)
        self._wake = asyncio.Event()

    async def play(self):
        world = self.world
        for graph in (COMMONS, *(f"g{n}" for n in range(7))):
            for kind in ("node", "node", "node", "edge", "edge", "vector"):
                world.write(self.old, graph, kind)
        rig = Rig(self.fleet.credentials, self.old, state_dir=self.folder / "a", dial=self.fleet.dial)
        (await rig.make_plan(to=self.new)).save(self.path)
        self.plan = plans.load(self.path)
        for name, shard in self.fleet.shards.items():
            shard.intercept = self._interceptor(name)
        writer = asyncio.ensure_future(self._write_when_woken())
        try:
            with mock.patch.object(listener, "_FINISHING_S", 0):  # so that stopping it is as a kill -9
                await self._have_a_relay()
                endpoints = await self._tell()
        finally:
            await tasks.cancel([writer, *filter(None, [self.relay])])
            self._client.close()
            for shard in self.fleet.shards.values():
                shard.intercept = None
        self.damaged = bool(world.damaged)
        if not self.is_pristine:  # then a deleted graph is in doubt, and the operator may have it merged back
            world.forget_deleted_graphs()
        faults = self.seen + world.faults(endpoints, self.choices, self.windows.raced)
        for name in world.alive:
            world.damage(name, "crash")
        await world.settle()
        return faults or world.faults(endpoints, self.choices, self.windows.raced)

    async def _tell(self):
        """Returns the list that clients end on."""
        for _ in range(self.rng.randrange(1, 4)):
            await self._interlude()
            await self._run_through_a_fault(self._step(self.rng.choice(["live", "live", "live", "abort"])))
        await self._interlude()
        return await self._finish(forwards=self.rng.random() < 0.6)

    async def _have_a_relay(self):
        if self.relay and not self.relay.done() and not self.relay.cancelling():
            return
        await tasks.cancel(filter(None, [self.relay]))
        self.lines.append("the relay starts")
        fleet, ready = self.fleet, asyncio.get_running_loop().create_future()

        async def serve():
            settings = settings_for(fleet.credentials, self.old, state_dir=self.folder / "a", dial=fleet.dial)
            async with Access(settings) as access:
                await start.serve(access, self.plan, self.path, self.listen, ready.set_result)

        self.relay = asyncio.ensure_future(serve())
        await asyncio.wait([ready, self.relay], return_when=asyncio.FIRST_COMPLETED)
        assert ready.done(), self.relay.exception()

    # Clients

    async def _write_when_woken(self):
        while True:
            await self._wake.wait()
            await self._write()
            self._wake.clear()

    async def _write(self):
        rng, world, crossing = self.rng, self.world, RelayedGraphs(self.plan)
        born = (name for n in itertools.count(len(world.graphs) * 50) if crossing.move_of(name := f"born-{n}"))
        graph = rng.choice([*(graph for graph in world.graphs if crossing.move_of(graph))] * 3 + [next(born)])
        if graph not in world.graphs:
            world.graphs.append(graph)
        routes = Routes(open_plans.folder(self.folder / "a", self.plan.id)).load()
        store = self.fleet.shards[crossing.shard_of(graph, routes.end(graph))].store
        method, params = world.request(store, graph, "delete" if rng.random() < 0.04 else rng.choice(KINDS))
        with contextlib.suppress(errors.EngineError):
            try:
                await self._client.call(method, graph, params, agent=CLIENT)
            except errors.GraphNotFound:
                await self._client.create_graph(graph, "Agent", agent=CLIENT)

    def _check_not_stale(self, name, graph):
        here = values_in(self.fleet.shards[name].store)
        missing = {value for value in self.world.owed if value.graph == graph} - here
        back = {value for value in self.world.removed if value.graph == graph} & here
        if self.is_pristine and (missing or back):
            self.seen.append(f"stale on {name}: lacks {missing}, still has {back}")

    async def _interlude(self):
        rng, world = self.rng, self.world
        for _ in range(rng.randrange(4)):
            event = rng.choices(["write", "damage", "back up", "bypass", "kill relay"], [6, 1, 2, 0.7, 1])[0]
            if event == "write":
                await self._have_a_relay()
                for _ in range(rng.randrange(1, 8)):
                    await self._write()
            elif event == "damage":
                self._strike(rng.choice(["crash", "crash", "crash", "wipe", "roll back"]), rng.choice(self.everyone))
                await world.settle()
            elif event == "back up":
                world.back_up(rng.choice(self.everyone))
            elif event == "bypass":
                self.is_pristine = False
                world.forget_deleted_graphs()
                world.write(self.without)
            else:
                self._strike(event, None)

    # Faults

    def _strike(self, fault, victim):
        if fault == "kill relay":
            self.lines.append("the relay is killed")
            self.relay.cancel()
        else:
            self.is_pristine = False
            gone = self._damage(victim, fault)
            if fault != "crash":
                self.windows.note_lost_disk(victim, gone)

    def _interceptor(self, name):
        async def intercept(request, run):
            method, graph, params = request["method"], request["graph"], request.get("params") or {}
            graph = params.get("graph_name", graph)
            is_a_client = request.get("agent_id") == CLIENT
            is_from_the_dead = self.command and self.command.cancelling() and not is_a_client
            if is_from_the_dead or self.world.is_restarting(name):
                raise ConnectionError
            if self.command and not is_a_client and self.rng.random() < 0.15:
                self._wake.set()
            fault, victim = self._fault_due()
            if fault:
                self.lines.append(f"  {fault} at {method} {graph} on {name}")
            if fault == "kill":
                self.command.cancel()
            elif fault == "kill before it is sent":
                self.command.cancel()
                if not is_a_client:
                    raise ConnectionError
            elif fault and fault != "lost reply":
                self._strike(fault, victim)
                if victim == name and fault != "kill relay":
                    raise ConnectionError
            if is_a_client:
                self._check_not_stale(name, graph)
                result = self.world.perform(
                    name, graph, method, params, lambda: self.windows.by_a_client(name, graph, run)
                )
            else:
                result = self.windows.by_us(name, method, graph, params, run)
            if fault == "lost reply":
                raise ConnectionError
            return result

        return intercept

    def _fault_due(self):
        if self.fault and next(self.fault[2]) == 0:
            return self.fault[:2]
        return None, None

    async def _run(self, words, shell=None, limits=None):
        await self._have_a_relay()
        self.command = asyncio.ensure_future(super()._run(words, self.lists[0], limits))
        await asyncio.wait([self.command])
        command, self.command, self.fault = self.command, None, None
        self.windows.end_command()
        await self.world.settle()
        while self._wake.is_set():
            await asyncio.sleep(0.001)
        reply = operator.Reply(False) if command.cancelled() else command.result()
        if self.is_pristine:
            self.seen += [f"a needless question: {said}" for said in reply.said if "--merge" in said]
        return reply

    async def _run_through_a_fault(self, words):
        await self._have_a_relay()
        rng = self.rng
        self.fault = rng.choice(FAULTS), rng.choice(self.everyone), itertools.count(-rng.randrange(10, 260))
        return await self._run(words)

    # The end

    async def _finish(self, *, forwards):
        self.lines.append("-- finishing")
        endpoints = self.new if forwards else self.old
        if forwards:
            await self._see_through(self._step("live"), never=[["rebalance", "abort"]])
            await self._interlude()
            self.lists = [self.new]
            await self._see_through(self._step("cleanup"), never=[["rebalance", "abort"]])
        else:
            await self._see_through(self._step("abort"), never=[["rebalance", "live"], ["rebalance", "cleanup"]])
        await tasks.cancel([self.relay])
        self.lists = [endpoints]
        if not self.is_pristine:
            await self._repair_without_the_relay(endpoints, "new" if forwards else "old")
        return endpoints

    async def _repair_without_the_relay(self, endpoints, clients):
        with mock.patch.object(self, "_have_a_relay", mock.AsyncMock()), mock.patch.object(self._wake, "set"):
            await self._see_through([*self._repair(), "--clients", clients], never=[])
