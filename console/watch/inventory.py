"""Which graphs each shard holds, who should hold them, and the copies that are astray."""

import asyncio
import contextlib
import hashlib
import json
import math
import time
from collections.abc import Callable, Iterable
from dataclasses import replace
from pathlib import Path

from console.settings.access import Access
from console.support import files
from console.watch import moves, notices
from console.watch.state import Graph, Holding, Inventory, Memory, Probe, Stray
from probes import errors, tasks
from probes.engine import snapshot
from probes.engine.client import EngineClient, GraphSize
from probes.placement import COMMONS, Placement, tenant_of

_SLICE_S = 0.002
_MAX_COUNTED = 2000  # stray copies counted in one pass
_MAX_COMPARED = 20  # and compared by content, up to 256 kB each
_CACHE_FORMAT = 1


class Census:
    """Collects holdings shard by shard. A shard that stops answering keeps its last one."""

    def __init__(self, access: Access) -> None:
        self.holdings: dict[str, Holding] = {}
        self.errors: dict[str, errors.FleetError] = {}
        self.default_graph = access.settings.default_graph or COMMONS
        self.inventory = Inventory()
        self.notices = notices.Board()
        self._access = access
        self._placement: Placement | None = None
        self._owners: dict[str, str] = {}
        self._probes: dict[str, Probe] = {}
        self._remembered = b""

    def _client(self, endpoint: str) -> EngineClient:
        probe = self._probes[endpoint]
        client = self._access.client(endpoint, timeout=2 * self._access.settings.timeout, signed=probe.signed)
        client.version = probe.version or ""
        return client

    async def fetch(self, endpoint: str, probe: Probe, *, sizes: bool = False) -> None:
        """List one shard. With `sizes`, count graphs one by one where the engine has no cheaper way."""
        self._probes[endpoint] = probe
        async with self._client(endpoint) as client:
            try:
                self.holdings[endpoint] = await self._holding(client, sizes)
                self.errors.pop(endpoint, None)
            except errors.FleetError as error:
                self.errors[endpoint] = error

    async def _holding(self, client: EngineClient, sizes: bool) -> Holding:
        listed = await client.list_graphs()
        entries = sorted((entry for entry in listed if not entry.name.startswith(moves.RESERVED)), key=lambda e: e.name)
        await self.notices.read(client, (entry.name for entry in listed if entry.name.startswith(moves.RESERVED)))
        resources = None
        with contextlib.suppress(errors.AccessDenied):
            resources = await client.resources()
        known = dict(resources.graphs) if resources else {}

        async def count(name: str) -> None:
            with contextlib.suppress(errors.GraphNotFound, errors.AccessDenied):
                known[name] = await client.count(name)

        if not resources and not client.signed:
            await tasks.each([e.name for e in entries if sizes or e.name == COMMONS], count, limit=8)
        graphs = []
        for index, entry in enumerate(entries):
            graph = Graph(entry.name, client.endpoint, entry.type, self._owners.get(entry.name))
            graphs.append(_sized(graph, known.get(entry.name), entry.load_state))
            if index % 2000 == 1999:
                await asyncio.sleep(0)
        memory = None
        if resources:
            memory = Memory(
                resources.rss_bytes,
                resources.used_bytes,
                resources.budget_bytes,
                resources.evictions,
                resources.over_budget,
            )
        return Holding(
            at=time.time(),
            graphs=tuple(graphs),
            tenants=tuple(sorted({name for entry in entries if (name := tenant_of(entry.name, self.default_graph))})),
            locks=tuple(entry.name for entry in listed if entry.name.startswith(moves.LOCK_PREFIX)),
            memory=memory,
            cold=sum(entry.load_state != "complete" for entry in entries) if client.signed else None,
        )

    async def settle(
        self,
        shards: Iterable[str],
        placement: Placement | None,
        moving: frozenset[str],
        *,
        seconds: float = math.inf,
        rest: float = 0,
        progress: Callable[[], None] = lambda: None,
    ) -> None:
        """Work out owners for at most `seconds`, then strays. An owner costs one hash per shard, so this yields
        every few milliseconds, for `rest` seconds, and a later call goes on where this one stopped."""
        self.holdings = {shard: self.holdings[shard] for shard in shards if shard in self.holdings}
        self.errors = {shard: self.errors[shard] for shard in shards if shard in self.errors}
        same = placement and self._placement and vars(placement) == vars(self._placement)
        if not same:
            self._placement, self._owners = placement, {}
        self.inventory = replace(self.inventory, holdings=dict(self.holdings))
        progress()
        if placement is None:
            self.inventory = Inventory(dict(self.holdings))
            return
        deadline, pause_at = time.monotonic() + seconds, time.monotonic() + _SLICE_S
        owners: dict[str, str] = {}
        unplaced, astray = 0, []
        for shard, holding in self.holdings.items():
            graphs = []
            for graph in holding.graphs:
                if (now := time.monotonic()) > pause_at:
                    await asyncio.sleep(rest)
                    pause_at = time.monotonic() + _SLICE_S
                owner = owners.get(graph.name) or self._owners.get(graph.name)
                owner = owner or (placement.owner(graph.name) if now < deadline or graph.name == COMMONS else None)
                graphs.append(graph if graph.owner == owner else replace(graph, owner=owner))
                if owner is None:
                    unplaced += 1
                    continue
                owners[graph.name] = owner
                if owner != shard and graph.name not in moving and not graphs[-1].spare_commons:
                    astray.append(graphs[-1])
            self.holdings[shard] = replace(holding, graphs=tuple(graphs))
        self._owners = owners
        self.inventory = Inventory(dict(self.holdings), await self._classify(astray), unplaced)

    async def _classify(self, copies: list[Graph]) -> tuple[Stray, ...]:
        clients: dict[str, EngineClient] = {}
        failed = set(self.errors)
        names = {copy.name for copy in copies}
        homes = {
            graph.name: graph
            for owner in {copy.owner for copy in copies}
            if owner in self.holdings
            for graph in self.holdings[owner].graphs
            if graph.name in names and graph.owner == owner
        }

        async def look(graph: Graph, content: bool = False) -> tuple[Graph, str | None]:
            if graph.shard in failed or self._probes[graph.shard].signed:  # a read would load it
                return graph, None
            if len(clients) > 32:
                clients.pop(next(iter(clients))).close()
            client = clients.setdefault(graph.shard, self._client(graph.shard))
            try:
                if content:
                    return graph, snapshot.parse((await client.export(graph.name, limit=1 << 18)).decode()).digest()
                return graph if graph.nodes is not None else _sized(graph, await client.count(graph.name), None), None
            except errors.FleetError as error:
                if isinstance(error, errors.TransportError | errors.Busy):
                    failed.add(graph.shard)
                return graph, None

        strays, compared = [], 0
        try:
            for index, copy in enumerate(copies):
                home = homes.get(copy.name)
                if home and index < _MAX_COUNTED:
                    copy, home = (await look(copy))[0], (await look(home))[0]
                if home is None or (home.empty and not copy.empty):
                    kind = "misplaced"
                elif copy.empty:
                    kind = "leftover"
                else:
                    kind = "split"
                    alike = (copy.nodes, copy.edges) == (home.nodes, home.edges) and (copy.nodes or math.inf) < 2000
                    if alike and (compared := compared + 1) <= _MAX_COMPARED:
                        ours, theirs = (await look(copy, True))[1], (await look(home, True))[1]
                        kind = "leftover" if ours and ours == theirs else kind
                strays.append(Stray(copy.name, copy.shard, copy.owner or "", kind))
        finally:
            for client in clients.values():
                client.close()
        return tuple(strays)

    # A dead shard cannot say whom it served, so each shard's tenants are kept between runs.

    def _cache(self) -> Path:
        settings = self._access.settings
        key = repr((settings.context, settings.gateway, sorted(settings.endpoints)))
        return settings.state_dir / "tenants" / f"{hashlib.sha256(key.encode()).hexdigest()[:16]}.json"

    def recall(self) -> dict[str, Holding]:
        with contextlib.suppress(OSError, ValueError, KeyError, TypeError, AttributeError):
            document = json.loads(self._cache().read_bytes())
            if document["format"] == _CACHE_FORMAT:
                rows = document["shards"].items()
                return {s: Holding(float(at), tenants=tuple(map(str, names)), listed=False) for s, (at, names) in rows}
        return {}

    def remember(self, holdings: dict[str, Holding]) -> None:
        shards = {shard: [int(held.at // 3600 * 3600), held.tenants] for shard, held in holdings.items()}
        data = json.dumps({"format": _CACHE_FORMAT, "shards": shards}).encode()
        if shards and (digest := hashlib.sha256(data).digest()) != self._remembered:
            self._remembered = digest
            with contextlib.suppress(files.DiskError):
                files.write_private(self._cache(), data, durable=False)


def _sized(graph: Graph, size: GraphSize | None, load_state: str | None) -> Graph:
    if size is None:
        return replace(graph, load_state=load_state) if load_state else graph
    state = "hibernated" if size.hibernated else load_state
    return Graph(graph.name, graph.shard, graph.type, graph.owner, size.nodes, size.edges, size.memory_bytes, state)
