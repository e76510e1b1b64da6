"""Anything can die at any moment, and running the step again loses nothing."""

import asyncio
import contextlib
import errno
import functools
import itertools
import os
import random
from dataclasses import replace

import pytest

from console.change import overwrite
from console.graph.move import End
from console.support import files
from engine_stub.fleet import LocalFleet
from probes.engine.writer import WritingClient
from probes.errors import FleetError
from tests.helpers.oracle import Oracle
from tests.helpers.rig import Rig

FAULTS = ("kill before", "kill after", "lost reply", "crash source", "crash target", "full disk")


def is_amid_a_pulse(request):
    """A witness's pulse is twelve like nodes. A fault at those in the middle would show nothing new."""
    is_a_pulse_node = request["method"] == "AddNode" and "pulse" in request["graph"]
    return is_a_pulse_node and request["params"]["node_id"] not in "al"


class Storm:
    """A small fleet that gains a shard and loses one, with one fault at a chosen request of a step."""

    def __init__(self, fleet, tmp_path, seed):
        self.fleet, self.rng = fleet, random.Random(seed)
        # Fixed names, as a port in a name would place a seed's graphs differently in each run.
        self.shards = {f"tcp://shard-{index}:1": shard for index, shard in enumerate(fleet.shards.values())}
        self.dial = {name: shard.endpoint for name, shard in self.shards.items()}
        names = tuple(self.shards)
        self.old, self.new = names[:-1], names[1:]
        self.oracle = Oracle(lambda name: fleet.client(self.dial[name]), self.old, self.rng)
        self.rig = Rig(fleet.credentials, self.old, state_dir=tmp_path / f"state-{seed}", dial=self.dial)

    async def run(self, step, fault=None, at=0):
        """Run a step. Returns whether it completed and whether the fault struck."""
        count, struck, dead, disk_full = itertools.count(), False, False, False
        write = files.write_private

        def write_private(path, *parts, **options):
            if disk_full:
                raise files.DiskError(path, OSError(errno.ENOSPC, os.strerror(errno.ENOSPC)))
            write(path, *parts, **options)

        async def intercept(request, run):
            nonlocal struck, dead, disk_full
            if request["agent_id"] == "writer":
                return run()
            if dead:  # a killed process sends nothing more, not even to release its lock
                raise ConnectionError
            if fault is None or is_amid_a_pulse(request) or next(count) != at:
                return run()
            struck, disk_full = True, fault == "full disk"
            result = None if fault == "kill before" else run()
            if fault.startswith("crash"):
                victim = self.old[0] if fault == "crash source" else self.new[-1]
                crashes.append(asyncio.ensure_future(self.fleet.crash(self.dial[victim])))
            elif fault.startswith("kill"):
                dead = task.cancel()
            if fault == "lost reply" or dead:
                raise ConnectionError
            return result

        crashes = []
        for shard in self.fleet.shards.values():
            shard.intercept = intercept
        with pytest.MonkeyPatch.context() as patch:
            patch.setattr(files, "write_private", write_private)
            task = asyncio.ensure_future(self.rig.step(step))
            await asyncio.wait([task])
        await asyncio.gather(*crashes)
        for shard in self.fleet.shards.values():
            shard.intercept = None
        with contextlib.suppress(FleetError, asyncio.CancelledError):
            return task.result().ok, struck
        return False, struck

    async def finish(self, step):
        outcome = await self.rig.step(step)
        if step == "cutover" and any("has restarted" in why for why in outcome.set_aside.values()):
            # The mover cannot know that these writers checkpoint, so that the crash took nothing.
            deleted = tuple(outcome.set_aside.keys() - self.oracle.graphs.keys())
            outcome = await self.rig.step(step, merge=True, prefer={"*": End.SOURCE}, deleted=deleted)
        assert outcome.ok, outcome.set_aside

    async def verdict(self):
        for endpoint in self.fleet.shards:
            await self.fleet.crash(endpoint)
        return await self.oracle.faults(self.shards)


@contextlib.asynccontextmanager
async def storm(tmp_path, seed, shards=1, graphs=2):
    async with LocalFleet(shards) as fleet:
        await fleet.add_shard()
        made = Storm(fleet, tmp_path, seed)
        await made.oracle.fill(["__commons__", "born-0", *(f"g{index}" for index in range(graphs))])
        await made.rig.make_plan(to=made.new)
        yield made


@pytest.fixture(autouse=True)
def quick_disk(monkeypatch):
    monkeypatch.setattr(os, "fsync", lambda _: None)  # nothing here cuts the power


@pytest.mark.parametrize("fault", FAULTS)
@pytest.mark.parametrize("step", ["copy", "cutover", "cleanup", "abort"])
@pytest.mark.parametrize("every", [pytest.param(6, marks=pytest.mark.slow), pytest.param(1, marks=pytest.mark.soak)])
async def test_a_fault_at_every_request(tmp_path, step, fault, every):
    """At every sixth, the six faults take turns, so that each request still meets one."""
    for at in itertools.count(FAULTS.index(fault) % every, every):
        async with storm(tmp_path, at, graphs=1) as rough:
            for name in ("copy", "abort") if step == "abort" else ("copy", "cutover", "cleanup"):
                if name == "cutover":
                    await rough.oracle.write("g0", "embedding")
                    await rough.oracle.write("born-0", "delete")
                    await rough.oracle.fill(["born-1"])
                elif name == "cleanup":
                    rough.oracle.endpoints = rough.new
                    await rough.oracle.write("g0", "node")
                if name == step:
                    _, struck = await rough.run(name, fault, at)
                await rough.finish(name)
            assert await rough.verdict() == [], f"{fault} at request {at} of {step}"
        if not struck:
            break
    assert at > 10


async def story(tmp_path, seed):
    """A seeded run: faults and live writers during copy and cleanup, faults in the cutover, and sometimes an abort."""
    async with storm(tmp_path, seed, shards=2, graphs=8) as rough:
        rng, oracle = rough.rng, rough.oracle
        as_a_writer = replace(rough.fleet.credentials, agent_id="writer")
        oracle.connect = lambda name: WritingClient(rough.dial[name], as_a_writer)

        async def attempts(step, writes):
            for _ in range(rng.randrange(1, 4)):
                fault, at = rng.choice(FAULTS), rng.randrange(60)
                if fault.startswith("crash"):  # a write cut off by a crash would have no known outcome to record
                    await rough.run(step, fault, at)
                    await write(writes)
                else:
                    await asyncio.gather(rough.run(step, fault, at), write(writes))

        async def write(times, kinds=(None,)):
            for _ in range(times):
                # Deleting a whole graph after the switch looks like data loss, and rightly blocks its cleanup.
                after = oracle.endpoints == rough.new
                await oracle.write(kind=rng.choice(["node", "edge", "embedding", "remove"] if after else kinds))

        await attempts("copy", 6)
        if seed % 3 == 0:
            await attempts("abort", 0)
            await write(3)
        await attempts("cutover", 0)
        await rough.finish("cutover")
        oracle.endpoints = rough.new
        await attempts("cleanup", 6)
        await rough.finish("cleanup")
        return await rough.verdict()


@pytest.mark.parametrize("seed", [pytest.param(n, marks=pytest.mark.soak if n >= 6 else ()) for n in range(24)])
async def test_live_writers_and_random_faults(tmp_path, seed):
    assert await story(tmp_path, seed) == []


async def plain_move(tmp_path, sabotage=None):
    async with storm(tmp_path, 1) as calm:
        target = calm.shards[calm.new[0]]
        target.intercept = sabotage and functools.partial(sabotage, target)
        for step in ("copy", "cutover"):
            if not (await calm.rig.step(step)).ok:
                return "stopped", await calm.oracle.faults(calm.old)
        calm.oracle.endpoints = calm.new
        await calm.rig.step("cleanup")
        return "moved", await calm.verdict()


async def test_the_oracle_fails_without_the_checkpoint(tmp_path):
    assert await plain_move(tmp_path / "with") == ("moved", [])

    async def skip_checkpoints(target, request, run):
        return "checkpoint_complete:1" if request["method"] == "Checkpoint" else run()

    ended, faults = await plain_move(tmp_path / "without", skip_checkpoints)
    assert (ended, sum("is wrong" in fault for fault in faults)) == ("moved", 4)


async def test_the_oracle_fails_without_the_verification(tmp_path, monkeypatch):
    async def drop_embeddings(target, request, run):
        result = run()
        if request["method"] == "FromMsgpack":
            target.store.graphs[request["graph"]].content.embeddings.clear()
        return result

    async def trust(target, graph, *_):
        return (await target.read(graph)).seen

    assert await plain_move(tmp_path / "with", drop_embeddings) == ("stopped", [])
    monkeypatch.setattr(overwrite, "verify", trust)
    ended, faults = await plain_move(tmp_path / "without", drop_embeddings)
    assert (ended, sum("is wrong" in fault for fault in faults)) == ("moved", 4)
