"""Real engines under fixed names, so that a seed places its graphs the same way in every run."""

import asyncio
import contextlib
import hashlib

from epistemic_graph.client import EpistemicGraphClient

from engine_stub.process import EngineProcess, local_credentials
from tests.helpers import full_disk, peers
from tests.helpers.graphs import until

CREDENTIALS = local_credentials("twin-secret")
COMMONS = "__commons__"
SHARDS = ("tcp://shard-x:1", "tcp://shard-y:1", "tcp://shard-z:1")


def owner_of(graph, shards):
    return max(shards, key=lambda shard: hashlib.md5(f"{shard}-{graph}".encode()).digest())


class Fleet:
    def __init__(self, version, folder, names, listed):
        self.version = version
        self.is_signed = version.startswith("2.27")
        self.listed = listed  # the list that its clients use
        # Only the story checkpoints, so that both fleets do it at the same moments.
        flags = () if self.is_signed else ("--checkpoint-interval", "0")
        self.engines = {
            name: EngineProcess(
                [*full_disk.ABLE_TO_FILL, *peers.command(version)], folder / str(index), CREDENTIALS, flags=flags
            )
            for index, name in enumerate(names)
        }
        self._connections = {}
        self.unsaved = set()  # each shard and graph to which clients have written what a crash could lose
        self.relays = {}  # by shard, the socket of a relay that stands at its name

    async def start(self):
        await asyncio.gather(*(engine.start() for engine in self.engines.values()))

    async def stop(self):
        for name, engine in self.engines.items():
            await self._disconnect(name)
            await engine.kill()

    def owner(self, graph):
        return owner_of(graph, self.listed)

    @contextlib.contextmanager
    def on_list(self, shards):
        """For a client that has another list than the rest."""
        usual, self.listed = self.listed, shards
        try:
            yield
        finally:
            self.listed = usual

    async def client(self, graph, shard=None):
        """The official client for a graph, on its owner unless a shard is named."""
        shard = shard or owner_of(graph, self.listed)
        if (shard, graph) not in self._connections:
            self._connections[shard, graph] = await self._connect(shard, graph)
        return self._connections[shard, graph]

    def socket_for(self, graph, shard=None):
        shard = shard or owner_of(graph, self.listed)
        return self.relays.get(shard) or self.engines[shard].socket_path

    async def _connect(self, shard, graph):
        engine = self.engines[shard]
        common = {"auth_secret": CREDENTIALS.secret, "graph_name": graph}
        if self.is_signed:
            address = engine.endpoint.removeprefix("tcp://")
            return await EpistemicGraphClient.connect(tcp_addr=address, verified_context=CREDENTIALS.claims(), **common)
        return await EpistemicGraphClient.connect(socket_path=self.socket_for(graph, shard), **common)

    async def _disconnect(self, shard):
        for key in [key for key in self._connections if key[0] == shard]:
            await self._connections.pop(key).close()

    async def hang_up(self):
        """2.27 closes a connection that has been idle, so clients connect afresh after each wait."""
        for name in self.engines:
            await self._disconnect(name)

    async def checkpoint(self, shards=None):
        if not self.is_signed:
            for name in shards or self.engines:
                await (await self.client(COMMONS, name)).checkpoint()
                self.unsaved = {(shard, graph) for shard, graph in self.unsaved if shard != name}

    async def save_what_clients_wrote(self):
        """So that a crash can take only what fleetctl has left unsaved. No other shard is checkpointed."""
        for shard in {shard for shard, _ in self.unsaved}:
            await self.checkpoint([shard])

    def note_that_graphs_have_moved(self):
        """fleetctl has promised that each one is on its new owner's disk."""
        self.unsaved = {(shard, graph) for shard, graph in self.unsaved if shard == self.owner(graph)}

    async def crash(self, shards=None, **settings):
        """kill -9, and start again with these settings changed. One that is None is taken away."""

        async def restart(name):
            engine = self.engines[name]
            await self._disconnect(name)
            await until(lambda: not peers.is_writing_its_log(engine))
            await engine.kill()
            changed = engine.env | {f"EPISTEMIC_GRAPH_{key}": value for key, value in settings.items()}
            engine.env = {key: str(value) for key, value in changed.items() if value is not None}
            await engine.start()

        await asyncio.gather(*map(restart, shards or self.engines))

    async def restart(self, shards=None, **settings):
        """As a clean stop would: nothing that is in memory is lost."""
        await self.checkpoint(shards)
        await self.crash(shards, **settings)

    async def lose_disk(self, shard):
        await self._disconnect(shard)
        await self.engines[shard].swap_disk({})
        self.unsaved = {each for each in self.unsaved if each[0] != shard}

    async def memory(self, shard):
        """The engine's own figures. 2.23 only."""
        return await (await self.client(COMMONS, shard)).resource_stats()
