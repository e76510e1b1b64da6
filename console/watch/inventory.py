"""Which graphs each shard holds, and who should hold them."""

import asyncio
import contextlib
import math
import time
from collections.abc import Callable, Collection, Container, Sequence
from dataclasses import replace

from console.graph.names import LOCK_PREFIX, RESERVED, is_a_tenants, witnessed_plan
from console.record.reader import RecordReader
from console.rules.room import Budget, Room
from console.settings.access import Access
from console.watch import durability, plans_on_shards
from console.watch.state import Graph, Holding, Inventory, Memory, Probe, Stray
from console.watch.strays import Classifier
from probes import errors, tasks
from probes.engine.client import EngineClient, GraphEntry, GraphSize, Resources, unwrap
from probes.placement import COMMONS, Placement, tenant_of

_SLICE_S = 0.002
_GRAPHS_A_SLICE = 2000
_SMALL_FLEET = 200
_MOST_COUNTED = 4000  # graphs on the whole fleet, in one round
_FEW_COUNTED = 16  # on one shard, in the search for a graph with nodes
_LABELS_SPARED = 64  # of the 128 graphs that an engine names in its metrics. Counting a graph uses one up


class InventoryReader:
    """Collects holdings shard by shard. A shard that stops answering keeps its last one."""

    def __init__(self, access: Access) -> None:
        self.holdings: dict[str, Holding] = {}
        self.errors: dict[str, errors.FleetError] = {}
        self.default_graph = access.settings.default_graph or COMMONS
        self.inventory = Inventory()
        self.notices = plans_on_shards.PlansOnShards()
        self.records = RecordReader(access)
        self.has_backups = bool(access.settings.backup_dir)
        self.spares_labels = False  # for polling, as against a single command
        self._access = access
        self._own_graphs: dict[str, frozenset[str]] = {}  # by shard. Their coming or going is news
        self._placement: Placement | None = None
        self._owners: dict[str, str] = {}  # under that placement
        self._probes: dict[str, Probe] = {}
        self._must_not_read: set[str] = set()  # shards on which reading a graph might load it

    def _client(self, endpoint: str) -> EngineClient:
        probe = self._probes[endpoint]
        client = self._access.client(endpoint, timeout=2 * self._access.settings.timeout, signed=probe.signed)
        client.version, client.offers_resources = probe.version or "", probe.offers_resources
        return client

    # Listing a shard

    async def fetch(self, endpoint: str, probe: Probe, *, sizes: bool = False) -> None:
        """List one shard. With `sizes`, count graphs one by one where the engine has no cheaper way."""
        self._probes[endpoint] = probe
        async with self._client(endpoint) as client:
            try:
                self.holdings[endpoint] = await self._holding(client, sizes)
                self.errors.pop(endpoint, None)
            except errors.FleetError as error:
                self.errors[endpoint] = error
                self.records.shown.pop(endpoint, None)

    async def _holding(self, client: EngineClient, count_all: bool) -> Holding:
        listed = await client.list_graphs()
        ours = [entry.name for entry in listed if entry.name.startswith(RESERVED)]
        resources, is_denied = None, False
        try:
            resources = await client.resources()
        except errors.AccessDenied:
            is_denied = True
        # On 2.23, reading a graph that is not loaded pushes another out, which loses its latest writes.
        cold = set() if client.signed else _not_loaded(listed, resources)
        if cold or (is_denied and not client.signed):
            self._must_not_read.add(client.endpoint)
        else:
            self._must_not_read.discard(client.endpoint)
        await self.notices.read(client, [name for name in ours if name not in cold])
        await self.records.read(client, ours, names_only=client.endpoint in self._must_not_read)
        entries = _clients_graphs(listed, cold)
        count_all = count_all and not is_denied and not self._must_spare_labels(client.endpoint, len(entries))
        sizes = resources.graphs if resources else await _count(client, entries, count_all)
        tenants = {tenant_of(entry.name, self.default_graph) for entry in entries}
        self._own_graphs[client.endpoint] = frozenset(ours)
        return Holding(
            at=time.time(),
            graphs=await self._graphs(client.endpoint, entries, sizes),
            tenants=tuple(sorted(filter(None, tenants))),
            locks=tuple(name for name in ours if name.startswith(LOCK_PREFIX)),
            memory=_memory(resources, self._access.settings.memory_limit, erases_evictions=not client.signed),
            cold=sum(entry.load_state != "complete" for entry in entries) if client.signed else len(cold) or None,
            counted={} if resources or is_denied else await self._count_some(client, entries, sizes),
            replica=await client.is_replica(),
            unread_plans=tuple(sorted(filter(None, map(witnessed_plan, cold)))),
            disk=None if COMMONS in cold else await durability.trouble_with_its_disk(client),
        )

    def _must_spare_labels(self, endpoint: str, graphs: int) -> bool:
        has_metrics = bool(self._access.settings.metrics_url(endpoint) or self._access.prometheus)
        return self.spares_labels and has_metrics and graphs > _LABELS_SPARED

    async def has_news(self, endpoint: str) -> bool:
        """Return whether the graphs' names show that one of ours has come or gone, or that every tenant's has gone."""
        had = {graph.name for graph in self.holdings[endpoint].graphs if is_a_tenants(graph.name)}
        async with self._client(endpoint) as client:
            with contextlib.suppress(errors.FleetError):  # its probe will say why
                names = {entry.name for entry in await client.list_graphs()}
                ours = {name for name in names if name.startswith(RESERVED)}
                return ours != self._own_graphs[endpoint] or (bool(had) and had.isdisjoint(names))
        return False

    async def has_a_history_of(self, endpoint: str, graphs: Sequence[str]) -> bool:
        """Return whether a 2.23 shard still lists all these empty graphs, and its disk has logged writes to each."""
        empty = {graph.name for graph in self.holdings[endpoint].graphs if graph.empty}
        if self._probes[endpoint].signed or self.holdings[endpoint].memory is None or not empty.issuperset(graphs):
            return False
        async with self._client(endpoint) as client:
            with contextlib.suppress(errors.FleetError):
                return all([unwrap(await client.call("AuditVerify", graph))["entries"] for graph in graphs])
        return False

    async def _count_some(
        self, client: EngineClient, entries: Sequence[GraphEntry], sizes: Container[str]
    ) -> dict[str, int]:
        """Count nodes where the engine gives no sizes, until one graph shows that the shard has not lost them all.

        Where there are backups, the others are counted too, as one of them may have been emptied.
        """
        endpoint, counted = client.endpoint, dict[str, int]()
        if client.signed or len(self._probes) > _SMALL_FLEET:
            return counted
        shown = self.records.shown.get(endpoint)
        is_backed_up = self.has_backups or bool(shown and any(graph.saved for graph in shown.own))
        graphs = [entry.name for entry in entries if is_a_tenants(entry.name) and entry.name not in sizes]
        counts_all = is_backed_up and not self._must_spare_labels(endpoint, len(graphs))

        async def count(graph: str) -> None:
            if counts_all or not any(counted.values()):
                with contextlib.suppress(errors.GraphNotFound, errors.AccessDenied):
                    counted[graph] = await client.count_nodes(graph)

        most = _MOST_COUNTED // len(self._probes) if counts_all else _FEW_COUNTED
        await tasks.each(graphs[:most], count, limit=8)
        return counted

    async def _graphs(
        self, shard: str, entries: Sequence[GraphEntry], sizes: dict[str, GraphSize]
    ) -> tuple[Graph, ...]:
        graphs = []
        for entry in entries:
            graphs.append(_graph(entry, shard, self._owners.get(entry.name), sizes.get(entry.name)))
            if len(graphs) % _GRAPHS_A_SLICE == 0:
                await asyncio.sleep(0)
        return tuple(graphs)

    # Working out owners

    async def settle(
        self,
        shards: Collection[str],
        placement: Placement | None,
        moving: Container[str],
        *,
        seconds: float = math.inf,
        rest: float = 0,
        progress: Callable[[], None] = lambda: None,
    ) -> None:
        """Work out owners for at most `seconds`, then strays. A later call goes on where this one stopped."""
        self.holdings = {shard: self.holdings[shard] for shard in shards if shard in self.holdings}
        self.errors = {shard: self.errors[shard] for shard in shards if shard in self.errors}
        self._adopt(placement)
        self.inventory = replace(self.inventory, holdings=dict(self.holdings))
        progress()
        if placement is None or any(holding.replica for holding in self.holdings.values()):
            self.inventory = Inventory(dict(self.holdings))
            return
        placer = _Placer(placement, self._owners, moving, seconds=seconds, rest=rest)
        for shard, holding in self.holdings.items():
            self.holdings[shard] = await placer.place(holding)
        self._owners = placer.owners
        self.inventory = Inventory(dict(self.holdings), await self._classify(placer.astray), placer.unplaced)

    def _adopt(self, placement: Placement | None) -> None:
        unchanged = placement and self._placement and vars(placement) == vars(self._placement)
        if not unchanged:
            self._placement = placement
            self._owners = {}

    async def _classify(self, copies: list[Graph]) -> tuple[Stray, ...]:
        lazy = [shard for shard, probe in self._probes.items() if probe.signed]
        off_limits = [*self.errors, *lazy, *self._must_not_read]
        with contextlib.closing(Classifier(self._client, off_limits)) as classifier:
            return await classifier.classify(copies, self.holdings)


class _Placer:
    """An owner costs one hash per shard, so this rests every few milliseconds, and stops hashing at a deadline."""

    def __init__(
        self, placement: Placement, known: dict[str, str], moving: Container[str], *, seconds: float, rest: float
    ) -> None:
        self.owners: dict[str, str] = {}
        self.astray: list[Graph] = []
        self.unplaced = 0
        self._placement = placement
        self._known = known
        self._moving = moving
        self._rest = rest
        self._deadline = time.monotonic() + seconds
        self._rest_at = time.monotonic() + _SLICE_S

    async def place(self, holding: Holding) -> Holding:
        graphs = []
        for graph in holding.graphs:
            if time.monotonic() > self._rest_at:
                await asyncio.sleep(self._rest)
                self._rest_at = time.monotonic() + _SLICE_S
            graphs.append(self._with_owner(graph))
        return replace(holding, graphs=tuple(graphs))

    def _with_owner(self, graph: Graph) -> Graph:
        owner = self._owner(graph.name)
        if owner != graph.owner:
            graph = replace(graph, owner=owner)
        if owner is None:
            self.unplaced += 1
            return graph
        self.owners[graph.name] = owner
        if not (graph.at_home or graph.spare_commons or graph.name in self._moving):
            self.astray.append(graph)
        return graph

    def _owner(self, name: str) -> str | None:
        known = self.owners.get(name) or self._known.get(name)
        if known:
            return known
        if name == COMMONS or time.monotonic() < self._deadline:
            return self._placement.owner(name)
        return None


def _clients_graphs(listed: Sequence[GraphEntry], cold: Container[str]) -> list[GraphEntry]:
    """Return all but fleetctl's own, in order of name. Those that are `cold` are marked as unloaded."""
    entries = [entry for entry in listed if not entry.name.startswith(RESERVED)]
    entries.sort(key=lambda entry: entry.name)
    return [replace(entry, load_state="unloaded") if entry.name in cold else entry for entry in entries]


def _not_loaded(listed: Sequence[GraphEntry], resources: Resources | None) -> set[str]:
    return {entry.name for entry in listed} - resources.graphs.keys() if resources else set()


async def _count(client: EngineClient, entries: Sequence[GraphEntry], everything: bool) -> dict[str, GraphSize]:
    """Count rows where the engine gives no figures. __commons__ is always counted, as an empty one is no stray."""
    sizes: dict[str, GraphSize] = {}

    async def count(name: str) -> None:
        with contextlib.suppress(errors.GraphNotFound, errors.AccessDenied):
            sizes[name] = await client.count(name)

    if not client.signed:  # there, counting a graph would load it
        await tasks.each([entry.name for entry in entries if everything or entry.name == COMMONS], count, limit=8)
    return sizes


def _graph(entry: GraphEntry, shard: str, owner: str | None, size: GraphSize | None) -> Graph:
    if size is None:
        return Graph(entry.name, shard, entry.type, owner, load_state=entry.load_state)
    load_state = "hibernated" if size.hibernated else entry.load_state
    return Graph(entry.name, shard, entry.type, owner, size.nodes, size.edges, size.memory_bytes, load_state)


def _memory(resources: Resources | None, limit: int | None, *, erases_evictions: bool) -> Memory | None:
    if resources is None:
        return None
    largest = None
    if erases_evictions and resources.budget_bytes:
        budget = Budget(resources.budget_bytes, resources.tenant_budget_bytes or resources.budget_bytes)
        largest = Room(budget, {graph: size.memory_bytes or 0 for graph, size in resources.graphs.items()}).largest()
    evicted_nodes = resources.evictions - resources.hibernations
    return Memory(
        rss_bytes=resources.rss_bytes,
        used_bytes=resources.used_bytes,
        budget_bytes=resources.budget_bytes,
        evictions=resources.evictions,
        over_budget=resources.over_budget,
        largest=largest,
        evicted=tuple(
            sorted(graph for graph, size in resources.graphs.items() if size.hibernated and erases_evictions)
        ),
        has_probably_erased=erases_evictions and evicted_nodes > 0 and resources.hibernations > 0,
        limit_bytes=limit,
    )
