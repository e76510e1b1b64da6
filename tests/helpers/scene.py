"""Two engine processes, and an operator who drains one into the other with the real commands."""

import re
import shlex

from tests.helpers.graphs import read, rows, sample, write
from tests.helpers.rig import environment, fleetctl

GRAPHS = ("a", "b")


def original(graph):
    return sample(GRAPHS.index(graph), nodes=6)


def commands_in(done):
    return [shlex.split(command)[1:] for command in re.findall(r"`(fleetctl [^`]*)`", done.out + done.err)]


class Scene:
    def __init__(self, source, target, credentials, folder):
        self.source, self.target, self.credentials, self.folder = source, target, credentials, folder
        self.old, self.new = source.client, target.client
        self.plan = folder / "plan.json"
        self.shell = [source.endpoint]

    async def set_up(self, **options):
        for graph in GRAPHS:
            await write(self.old, graph, original(graph))
        if not self.old.signed:
            await self.old.checkpoint()
        await self.ok("rebalance", "plan", "--to", self.target.endpoint, "-o", self.plan, **options)
        return self

    async def run(self, *words, account="a", env=None):
        variables = environment(self.credentials, self.shell) | {"XDG_STATE_HOME": str(self.folder / account)}
        return await fleetctl(*words, env=variables | (env or {}))

    async def ok(self, *words, **options):
        done = await self.run(*words, **options)
        assert done.code == 0, done.out + done.err
        return done

    async def step(self, name, *flags, **options):
        return await self.run("rebalance", name, self.plan, "--yes", *flags, **options)

    async def steps(self, *names, **options):
        for name in names:
            done = await self.ok("rebalance", name, self.plan, "--yes", **options)
        return done

    async def follow(self, done, containing, **options):
        """Run the command that a refusal gave. There must have been one."""
        assert done.code == 1, done.out + done.err
        words = next(words for words in commands_in(done) if containing in " ".join(words))
        return await self.run(*words, *([] if "plan" in words[:2] else ["--yes"]), **options)

    async def repair(self, *flags, **options):
        shards = f"{self.source.endpoint},{self.target.endpoint}"
        return await self.run("repair", "--yes", "--also", shards, *flags, **options)

    def switch(self):
        self.shell = [self.target.endpoint]

    @staticmethod
    async def swap_disk(engine, image=None):
        await engine.swap_disk(image or {})
        engine.client.close()

    @staticmethod
    async def held(engine):
        """The content of each graph that has any."""
        contents = {graph: await read(engine.client, graph) for graph in GRAPHS}
        return {graph: rows(content) for graph, content in contents.items() if content and not content.empty}

    async def finally_held(self, engine):
        """The same after a kill -9 of both engines, when the other must hold nothing."""
        for each in (self.source, self.target):
            await each.crash()
        assert await self.held(self.source if engine is self.target else self.target) == {}
        return await self.held(engine)


def expected(**changed):
    return {graph: rows(changed.get(graph) or original(graph)) for graph in GRAPHS}
