"""A rebalance with the writers paused for its cutover, and the things that go wrong during one."""

import signal

from tests.helpers import full_disk
from tests.twin.fleet import owner_of
from tests.twin.shell import Trap

_STEPS = ("copy", "cutover", "cleanup")
_REQUESTS = 150  # about as many as a step makes


async def move(story):
    await _Move(story).run()
    story.operator.newer_side = None
    story.ours.note_that_graphs_have_moved()
    await story.crash_and_compare()


class _Move:
    def __init__(self, story):
        self.story, self.rng, self.ours = story, story.rng, story.ours
        self.old, self.new = story.ours.listed, story.another_list()
        self.plan = story.folder / f"{len(story.steps)}.json"
        self.moving = story.moving_to(self.new)
        self.added = [shard for shard in self.new if shard not in self.old]
        self.removed = [shard for shard in self.old if shard not in self.new]
        self.mishap = self.mishap_in = None  # a trap's action, and the step that it strikes
        self.is_careful = False  # clients leave nothing unsaved on a shard that stays, so none is checkpointed

    async def run(self):
        story, rng = self.story, self.rng
        story.operator.newer_side = "source"
        await story.operator.see_through("rebalance", "plan", "--to", ",".join(self.new), "-o", self.plan)
        if rng.random() < 0.1:
            hooks = ("--pause", "true", "--switch", "true", "--resume", "true")
            await story.operator.see_through("rebalance", "apply", self.plan, *hooks, "--yes")
            self.ours.listed = self.new
            return
        if not (story.offloads or story.is_capped):
            await self._choose_what_goes_wrong()
        doomed = await self._embed_a_node()
        await self._step("copy", story.perhaps_writes(self._busy, within=_REQUESTS))
        if self.mishap == self._lose_a_disk and self.mishap_in == "cutover":
            await self._lose_a_disk()
        else:
            await self._remove(doomed)
            await self._between_steps(self._busy)
            if rng.random() < 0.5:
                await story.push_a_tenant_into_eviction()
        if rng.random() < 0.1:
            await story.operator.see_through("rebalance", "abort", self.plan, "--yes")
            story.emptied.clear()
            return
        await self._step("cutover")
        story.emptied.clear()
        story.log(f"clients switch to {self.new}")
        self.ours.listed, story.operator.newer_side = self.new, "target"
        await self._between_steps(None, durably=self.is_careful)
        if self.mishap == self._lose_a_disk and self.mishap_in == "cleanup":
            await self._lose_a_disk()
        await self._step(
            "cleanup", self._straggler() or story.perhaps_writes(within=_REQUESTS, durably=self.is_careful)
        )

    @property
    def _busy(self):
        return self.moving if self.is_careful else None

    async def _choose_what_goes_wrong(self):
        mishaps = [(None, None)] * 6 + [(mishap, step) for mishap in (self._kill, self._crash) for step in _STEPS]
        if self.added:
            mishaps += [(self._fill_a_disk, "copy")] * 2
        if self.added or self.removed:
            mishaps += [(self._lose_a_disk, "cutover")] * 2
        if self.removed:
            mishaps += [(self._lose_a_disk, "cleanup")]
        self.mishap, self.mishap_in = self.rng.choice(mishaps)
        self.is_careful = self.rng.random() < 0.7
        if self.is_careful:
            await self.ours.checkpoint()

    async def _step(self, name, trap=None):
        words = ("rebalance", name, self.plan, "--yes")
        if self.mishap_in == name and self.mishap != self._lose_a_disk and not self.story.evicting:
            await self.story.operator.run(*words, trap=self.story.at_some_request(self.mishap, within=_REQUESTS))
            if self.mishap == self._fill_a_disk:
                self.story.log("the disk has room again, and its engine is restarted")
                await self.ours.crash(self.added[:1])
        elif name == "copy":  # clients may make it fail, and then the cutover does its work
            await self.story.operator.run(*words, trap=trap)
            return
        await self.story.operator.see_through(*words, trap=None if self.mishap_in == name else trap)

    async def _between_steps(self, names, *, durably=False):
        await self.story.clients_write(names, durably=durably)
        words = self.rng.choice([None, None, ["status", "--sample", "0"], ["rebalance", "status", self.plan]])
        if words:
            await self.story.operator.run(*words)

    # On 2.23 an embedding leaves a copy only by an import, which needs a checkpoint.

    async def _embed_a_node(self):
        names = self._moving_with_nodes()
        if not (names and self.is_careful):
            return None
        name = self.rng.choice(names)
        node = self.rng.choice(self.story.clients.graphs[name].nodes)
        await self.story.clients.embed(name, node)
        return (name, node) if self.rng.random() < 0.5 else None

    async def _remove(self, doomed):
        if doomed and doomed[1] in self.story.clients.graphs[doomed[0]].nodes:
            await self.ours.hang_up()
            await self.story.twin.hang_up()
            await self.story.clients.remove(*doomed)

    def _moving_with_nodes(self):
        return [name for name in self.moving if self.story.clients.graphs[name].nodes]

    # What goes wrong

    async def _kill(self, command):
        self.story.log("fleetctl is killed")
        command.send(signal.SIGKILL)

    async def _crash(self, _):
        shard = self.rng.choice(sorted({*self.old, *self.new}))
        await self.ours.hang_up()
        await self.ours.save_what_clients_wrote()
        self.story.log(f"{shard} crashes")
        await self.ours.crash([shard])

    async def _fill_a_disk(self, _):
        self.story.log(f"the disk of {self.added[0]} fills")
        full_disk.fill(self.ours.engines[self.added[0]])

    async def _lose_a_disk(self):
        """One whose every graph has a whole copy on another shard, so that nothing need be lost."""
        shards = self.removed
        if self.mishap_in == "cutover":
            await self.story.operator.see_through("rebalance", "copy", self.plan, "--yes")
            shards = self.added + self.removed
        shard = self.rng.choice(shards)
        self.story.log(f"{shard} loses its disk")
        await self.ours.lose_disk(shard)
        if shard in self.ours.listed:
            self.story.emptied.add(shard)
            self.story.operator.newer_side = "target"

    def _straggler(self):
        """A client that is still on the old list writes a graph just after cleanup has compared it."""
        names = self._moving_with_nodes()
        if not (names and self.is_careful and self.mishap != self._lose_a_disk and self.rng.random() < 0.6):
            return None
        name = self.rng.choice(names)

        async def write(_):
            self.story.log("a client that is still on the old list writes")
            await self.ours.hang_up()
            await self.story.twin.hang_up()
            with self.ours.on_list(self.old):
                await self.story.clients.write(name, "node")

        return Trap(write, matching=(owner_of(name, self.old), "ToMsgpack", name))
