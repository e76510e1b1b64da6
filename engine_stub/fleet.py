"""A whole local fleet: shards, a gateway and a workload, on loopback and gone when it closes."""

import asyncio
import random
import shutil
import tempfile
from collections.abc import Sequence
from pathlib import Path
from typing import Self

from engine_stub import net, workload
from engine_stub.disk import Disk
from engine_stub.gateway import StubGateway
from engine_stub.process import EngineProcess, local_credentials
from engine_stub.server import StubEngine
from probes import tasks
from probes.engine import snapshot
from probes.engine.writer import WritingClient
from probes.placement import COMMONS, Affinity, uses_affinity

LocalShard = StubEngine | EngineProcess


class LocalFleet:
    """Shards run in this process, or with `command` each in a process of its own."""

    def __init__(self, shards: int = 3, *, command: Sequence[str] | None = None, secret: str | None = None) -> None:
        self.credentials = local_credentials(secret)
        self.shards: dict[str, LocalShard] = {}
        self.tenants: list[workload.Tenant] = []
        self.gateway = StubGateway([], self.credentials)
        self._count = shards
        self._command = command
        self._folder: Path | None = None
        self._traffic: list[asyncio.Task[None]] = []

    async def __aenter__(self) -> Self:
        try:
            names = [(await self.add_shard()).endpoint for _ in range(self._count)]
            async with self.client(names[0]) as client:
                self.gateway.switch(names, Affinity() if uses_affinity(await client.hello()) else None)
            await self.gateway.start()
        except BaseException:
            await self.__aexit__()
            raise
        return self

    async def __aexit__(self, *_: object) -> None:
        try:
            await tasks.cancel(self._traffic)
            await self.gateway.stop()
        finally:
            for shard in self.shards.values():
                await shard.kill()
            if self._folder:
                shutil.rmtree(self._folder, ignore_errors=True)

    @property
    def endpoints(self) -> tuple[str, ...]:
        """Return the list that the fleet's clients use. A shard that was added is not in it until they switch."""
        return self.gateway.placement.endpoints

    def client(self, endpoint: str) -> WritingClient:
        return WritingClient(endpoint, self.credentials, timeout=60)

    async def add_shard(self, port: int | None = None) -> LocalShard:
        """Only a shard that runs in this process can be given its `port`."""
        shard: LocalShard
        if self._command:
            self._folder = self._folder or Path(tempfile.mkdtemp(prefix="fleetctl-"))
            shard = EngineProcess(self._command, self._folder / str(len(self.shards)), self.credentials)
        else:
            tcp, scrape = (net.LOOPBACK, port or net.free_port()), (net.LOOPBACK, net.free_port())
            shard = StubEngine(secret=self.credentials.secret, disk=Disk(), tcp=tcp, metrics_addr=scrape)
        try:
            await shard.start()
        except BaseException:
            await shard.kill()
            raise
        self.shards[shard.endpoint] = shard
        return shard

    async def crash(self, endpoint: str) -> None:
        """Kill it with kill -9, and restart it."""
        await self.shards[endpoint].kill()
        await self.shards[endpoint].start()

    async def wipe(self, endpoint: str) -> None:
        """Kill it with kill -9, and restart it on an empty disk."""
        await self.shards[endpoint].swap_disk({})

    async def populate(self, tenants: int, *, nodes: int, seed: int) -> None:
        """Give each tenant a graph on its owner, sharing about `nodes` nodes unevenly, and put it on disk."""
        rng = random.Random(seed)
        self.tenants = workload.tenants(tenants, seed, skew=0.7)
        sizes = {tenant.graph: max(2, round(nodes * tenant.weight)) for tenant in self.tenants} | {COMMONS: 12}
        contents = {graph: workload.memories(size, rng) for graph, size in sizes.items()}
        for endpoint in self.endpoints:
            async with self.client(endpoint) as client:
                await client.hello()
                for index, (graph, content) in enumerate(contents.items()):
                    if self.gateway.placement.owner(graph) == endpoint:
                        if graph != COMMONS:
                            await client.create_graph(graph, "Team" if index % 3 == 0 else "Agent")
                        await client.import_snapshot(graph, snapshot.encode(content, client.format))
                if not client.signed:
                    await client.checkpoint()

    def start_traffic(self, seed: int) -> None:
        self._traffic.append(asyncio.create_task(workload.traffic(self.gateway, self.tenants, seed)))
