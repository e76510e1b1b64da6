"""What each graph of a live fleet uses, and what each shard would carry if the graphs lay elsewhere. Pure."""

import math
from collections.abc import Container, Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

from console.rules import room
from console.rules.fullness import MemoryUse
from console.rules.room import Budget, Room, TenantShare
from probes.placement import COMMONS, Affinity, Placement, tenant_of

NEWCOMER = "a new tenant"
_MOST_RSS_PER_BYTE = 10  # 2.23 grew by 4 to 5 for each byte that it counted. Any more is what it takes when idle


@dataclass(frozen=True, slots=True)
class GraphUse:
    name: str
    shard: str
    nodes: float = 0
    rows: float = 0  # nodes and edges
    bytes: float = 0  # as its engine counts them; 0 if it does not
    calls: float = 0  # a second
    is_stray: bool = False  # clients do not look for it there, so no plan moves it


@dataclass(frozen=True)
class ShardUse:
    endpoint: str
    budget: Budget | None = None
    peak_rss_bytes: int | None = None
    evicts: bool = False  # and erases a tenant that outgrows its share
    counts_bytes: bool = False
    counts_calls: bool = False
    own_graphs: int = 0  # of fleetctl's, which the engine counts as tenants
    own_bytes: int = 0
    has_evicted: bool = False


@dataclass(frozen=True)
class Growth:
    a_month: float
    source: str  # in words


@dataclass(frozen=True)
class ShardLoad:
    """Unknown is None."""

    endpoint: str
    graphs: int
    rows: int
    memory_bytes: int | None
    budget_bytes: int | None
    process_bytes: int | None
    largest_graph_bytes: int
    largest_tenant: TenantShare | None
    calls_per_s: float | None


@dataclass(frozen=True)
class FleetUse:
    shards: tuple[ShardUse, ...]
    graphs: tuple[GraphUse, ...]
    is_hashed: bool = True
    affinity: Affinity | None = None
    default_graph: str = COMMONS
    gaps: tuple[str, ...] = ()  # sentences on what could not be measured
    growth: Growth | None = None
    silent: tuple[str, ...] = ()  # shards that could not be listed
    memory_limit: int | None = None  # the context's
    at: float = 0  # when it was measured

    @cached_property
    def endpoints(self) -> tuple[str, ...]:
        return tuple(shard.endpoint for shard in self.shards)

    @cached_property
    def counts_bytes(self) -> bool:
        return all(shard.counts_bytes for shard in self._answering)

    @cached_property
    def counts_calls(self) -> bool:
        return all(shard.counts_calls for shard in self._answering)

    @property
    def _answering(self) -> list[ShardUse]:
        return [shard for shard in self.shards if shard.endpoint not in self.silent]

    def weight(self, graph: GraphUse) -> float:
        """Return its memory, or where the engines do not count that, its rows."""
        return graph.bytes if self.counts_bytes else graph.rows

    def tenant(self, graph: GraphUse) -> str:
        return tenant_of(graph.name, self.default_graph) or graph.name

    @cached_property
    def tenants(self) -> int:
        return len({self.tenant(graph) for graph in self.graphs if graph.name != COMMONS})

    @cached_property
    def newcomer(self) -> GraphUse:
        """Return what one more tenant brings, as far as can be told: the mean of today's."""
        theirs, count = [graph for graph in self.graphs if graph.name != COMMONS], max(1, self.tenants)
        figures = (
            sum(getattr(graph, name) for graph in theirs) / count for name in ("nodes", "rows", "bytes", "calls")
        )
        return GraphUse(NEWCOMER, "", *figures)

    @cached_property
    def _shares_a_tenant(self) -> float:
        """The engine gives a share to each of a tenant's graphs, unless their names are the same up to a colon."""
        return max(
            1, len({room.budget_tenant_of(graph.name) for graph in self.graphs} - {COMMONS}) / max(1, self.tenants)
        )

    def with_budget(self, endpoints: Container[str], budget: Budget) -> "FleetUse":
        """Return the fleet with at least that budget on those shards."""
        shards = (
            replace(shard, budget=shard.budget.at_least(budget.total, budget.per_tenant))
            if shard.budget and shard.endpoint in endpoints
            else shard
            for shard in self.shards
        )
        return replace(self, shards=tuple(shards))

    def shard(self, endpoint: str) -> ShardUse:
        return self._by_name.get(endpoint) or self._a_new_shard

    def homes_on(self, endpoints: Sequence[str]) -> list[str]:
        """Return each graph's shard, after a rebalance onto that list."""
        if set(endpoints) == set(self.endpoints):
            return [graph.shard for graph in self.graphs]
        if not self.is_hashed:
            return self._evenly(endpoints)
        placement = Placement(endpoints, self.affinity)
        stays = set(endpoints)
        return [
            graph.shard if graph.is_stray and graph.shard in stays else placement.owner(graph.name)
            for graph in self.graphs
        ]

    def _evenly(self, endpoints: Sequence[str]) -> list[str]:
        """Place the largest first, each onto the lightest shard.

        If the list only shrinks, the graphs that can stay do.
        """
        only_shrinks = set(endpoints) < set(self.endpoints)
        weights = dict.fromkeys(endpoints, 0.0)
        homes = [graph.shard for graph in self.graphs]
        to_place = []
        for index, graph in enumerate(self.graphs):
            if only_shrinks and graph.shard in weights:
                weights[graph.shard] += self.weight(graph)
            else:
                to_place.append(index)
        for index in sorted(to_place, key=lambda index: -self.weight(self.graphs[index])):
            homes[index] = min(weights, key=weights.__getitem__)
            weights[homes[index]] += self.weight(self.graphs[index]) or 1
        return homes

    def loads(
        self, endpoints: Sequence[str], homes: Iterable[str], times: float = 1, newcomers: int = 0
    ) -> list[ShardLoad]:
        """Return the loads with every graph `times` as large and as busy, and with that many more tenants on each
        shard.
        """
        held: dict[str, list[GraphUse]] = {endpoint: [] for endpoint in endpoints}
        for graph, home in zip(self.graphs, homes, strict=True):
            held[home].append(graph)
        return [self.load_of(endpoint, graphs, times, newcomers) for endpoint, graphs in held.items()]

    def load_of(self, endpoint: str, graphs: Sequence[GraphUse], times: float = 1, newcomers: int = 0) -> ShardLoad:
        shard, new = self.shard(endpoint), self.newcomer
        sizes = {graph.name: round(times * graph.bytes) for graph in graphs}
        memory = sum(sizes.values()) + shard.own_bytes + round(times * newcomers * new.bytes)
        new_shares = math.ceil(newcomers * self._shares_a_tenant)
        if newcomers:
            sizes[new.name] = round(times * new.bytes / self._shares_a_tenant)
        largest = Room(shard.budget, {COMMONS: 0} | sizes).largest() if shard.budget and shard.evicts else None
        others = shard.own_graphs + max(0, new_shares - 1)
        calls = sum(graph.calls for graph in graphs) + newcomers * new.calls
        return ShardLoad(
            endpoint=endpoint,
            graphs=len(graphs) + new_shares,
            rows=round(times * (sum(graph.rows for graph in graphs) + newcomers * new.rows)),
            memory_bytes=memory if shard.counts_bytes else None,
            budget_bytes=shard.budget.total if shard.budget else None,
            process_bytes=self._process_bytes(shard, memory),
            largest_graph_bytes=max(sizes.values(), default=0),
            largest_tenant=replace(largest, tenants=largest.tenants + others) if largest else None,
            calls_per_s=times * calls if shard.counts_calls else None,
        )

    def memory_of(self, load: ShardLoad) -> MemoryUse:
        budget = self.shard(load.endpoint).budget
        return MemoryUse(load.memory_bytes, budget, load.largest_tenant, load.process_bytes, self.memory_limit)

    @cached_property
    def _by_name(self) -> Mapping[str, ShardUse]:
        return {shard.endpoint: shard for shard in self.shards}

    @cached_property
    def _a_new_shard(self) -> ShardUse:
        """Return a shard that is like the smallest of today's."""
        smallest = min(self._answering, key=lambda shard: shard.budget.total if shard.budget else float("inf"))
        return ShardUse("", smallest.budget, None, smallest.evicts, self.counts_bytes, self.counts_calls, own_graphs=1)

    @cached_property
    def _bytes_now(self) -> Mapping[str, float]:
        held = {shard.endpoint: float(shard.own_bytes) for shard in self.shards}
        for graph in self.graphs:
            held[graph.shard] += graph.bytes
        return held

    @cached_property
    def _rss_per_byte(self) -> float | None:
        """An engine takes several times the memory that it counts."""
        known = {shard.endpoint: shard.peak_rss_bytes for shard in self.shards if shard.peak_rss_bytes}
        counted = sum(self._bytes_now[endpoint] for endpoint in known)
        return min(_MOST_RSS_PER_BYTE, sum(known.values()) / counted) if counted else None

    @cached_property
    def _idle_bytes(self) -> Mapping[str, float]:
        """Return what each process takes whatever it holds. A new shard is taken to be like the leanest of today's."""
        idle = {
            shard.endpoint: max(0, shard.peak_rss_bytes - (self._rss_per_byte or 0) * self._bytes_now[shard.endpoint])
            for shard in self.shards
            if shard.peak_rss_bytes
        }
        return idle | {self._a_new_shard.endpoint: min(idle.values(), default=0)}

    def _process_bytes(self, shard: ShardUse, memory: int) -> int | None:
        if self._rss_per_byte is None:
            return shard.peak_rss_bytes
        idle = self._idle_bytes.get(shard.endpoint, 0)
        if shard.peak_rss_bytes is None:
            return round(idle + self._rss_per_byte * memory) if shard.counts_bytes else None
        today = self._bytes_now[shard.endpoint]
        if memory < today:
            return round(idle + (shard.peak_rss_bytes - idle) * memory / today)
        return round(shard.peak_rss_bytes + self._rss_per_byte * (memory - today))
