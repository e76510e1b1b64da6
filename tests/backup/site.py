"""A fleet with a folder of backups."""

import contextlib
import itertools
import os
import shlex
from pathlib import Path

from console.backup import create, retention
from console.backup.restore import restore
from console.backup.restore_request import RestoreRequest
from console.rules.restore import OnExisting
from console.settings.access import Access
from console.store.backup_folder import BackupFolder
from probes import errors
from probes.placement import Placement
from tests.helpers.graphs import props, read, rows, sample, write
from tests.helpers.rig import Rig, environment, fleetctl, name_on, with_consent


class Site:
    """Engines, four graphs on each, and a folder to back them up to."""

    def __init__(self, credentials, clients, folder):
        self.credentials, self.clients, self.folder = credentials, clients, folder / "backups"
        self.rig = Rig(credentials, clients)
        self.first, *_ = clients
        self.fleet, self.engines = None, {}
        self.graphs = {name_on(shard, clients, stem="tenant__t", skip=n): shard for shard in clients for n in range(4)}
        self.contents = {graph: sample(seed, nodes=8) for seed, graph in enumerate(self.graphs)}
        self.its = [graph for graph, shard in self.graphs.items() if shard == self.first]

    async def fill(self):
        for graph, shard in self.graphs.items():
            await write(self.clients[shard], graph, self.contents[graph])
        return self

    def owner(self, graph):
        return self.clients[Placement(self.rig.settings.endpoints).owner(graph)]

    async def held(self):
        return {graph: rows(await read(self.owner(graph), graph)) for graph in self.graphs}

    async def back_up(self, **wish):
        async with Access(self.rig.settings) as access:
            return await create.back_up(access, create.BackupRequest(self.folder, **with_consent(wish)))

    async def restore(self, *lost, report=None, confirm=None, graph=None, **request):
        request["graphs"] = (graph,) if graph else request.get("graphs", ())
        request["on_existing"] = next((how for how in OnExisting if request.pop(how, False)), OnExisting.SET_ASIDE)
        async with Access(self.rig.settings) as access:
            asked = RestoreRequest(self.folder, lost, **with_consent(request))
            return await restore(access, asked, confirm, report=report)

    async def wipe(self, shard=None):
        shard = shard or self.first
        await (self.fleet.wipe(shard) if self.fleet else self.engines[shard].swap_disk({}))
        self.clients[shard].close()

    async def add_shard(self):
        """Start a shard that is in no list yet. Returns it, and three graphs of the first shard that it will take."""
        new = (await self.fleet.add_shard()).endpoint
        self.clients[new] = self.fleet.client(new)
        after = (*self.rig.settings.endpoints, new)
        names = (name_on(new, after, stem="moved", skip=n) for n in itertools.count())
        moved = list(itertools.islice((name for name in names if self.owner(name).endpoint == self.first), 3))
        for graph in moved:
            self.graphs[graph], self.contents[graph] = new, sample(len(self.graphs), nodes=8)
            await write(self.owner(graph), graph, self.contents[graph])
        return new, moved

    async def move_onto(self, new):
        await self.rig.make_plan(add=(new,))
        await self.rig.steps()
        self.rig.configure(endpoints=(*self.rig.settings.endpoints, new))

    def prune(self, older_than=0, keep=1):
        retention.prune(
            self.rig.settings, BackupFolder(self.folder), retention.RetentionPolicy(last=keep, within_s=older_than)
        )

    def use_another_account(self):
        self.rig.configure(state_dir=self.rig.settings.state_dir.with_name("another account"))

    async def run(self, *words, account=None, listed=None, env=None):
        """With an `account`, as another user, whose state folder has that name."""
        variables = environment(self.credentials, self.rig.settings.endpoints if listed is None else listed)
        variables |= {"XDG_STATE_HOME": str(self.folder.with_name(account))} if account else {}
        return await fleetctl(*words, env=variables | (env or {}))

    async def ok(self, *words, **options):
        done = await self.run(*words, **options)
        assert done.code == 0, done.out + done.err
        return done

    async def findings(self, **options):
        """By code."""
        done = await self.run("status", "--json", "--sample", 0, **options)
        return {finding["code"]: finding for finding in done.json["findings"]}

    async def follow(self, finding, **options):
        return await self.ok(*shlex.split(finding["command"])[1:], "--yes", **options)

    def write_config(self, *lines):
        path = Path(os.environ["XDG_CONFIG_HOME"], "fleetctl", "config.toml")
        path.parent.mkdir(parents=True, exist_ok=True)
        path.write_text("\n".join(["format = 1", 'current = "prod"', "[contexts.prod]", *lines]))

    async def come_back(self, graph, node="new"):
        """As a tenant's client does on finding its graph missing."""
        with contextlib.suppress(errors.GraphExists):
            await self.owner(graph).create_graph(graph, "Agent")
        await self.owner(graph).add_node(graph, node, props(later=True))
        self.contents[graph].nodes[node] = props(later=True)

    def expected(self):
        return {graph: rows(content) for graph, content in self.contents.items()}


def results(account):
    return {graph: each.result for graph, each in account.graphs.items()}
