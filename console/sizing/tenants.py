"""The tenants that a sizing places: the live fleet's graphs, or an assumed crowd."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from fractions import Fraction
from functools import cached_property
from statistics import NormalDist, fmean
from typing import NamedTuple

from console.sizing.model import Values
from console.sizing.odds import Band, ShardOdds
from console.support import text
from console.watch.usage import FleetUse
from probes.placement import COMMONS, Placement, tenant_graph, tenant_of

RESIDENTS_PER_TENANT = 500
NODES_A_RESIDENT = 40  # as calibration makes them
_BELL = NormalDist()


class LiveGraph(NamedTuple):
    key: str  # what placement hashes
    weight: int  # bytes if every engine says, and otherwise rows
    bytes: int | None


class TenantLoad(NamedTuple):
    name: str
    key: str
    residents: float


def _slices(count: int, growth: int = 10) -> Iterator[range]:
    """Yield ranks 0 to `count` in ever wider slices, so that the first few stand alone and a billion make few."""
    start = 0
    while start < count:
        end = min(count, start + 1 + start // growth)
        yield range(start, end)
        start = end


def _banded(sizes: Sequence[float]) -> list[Band]:
    """`sizes` is largest first."""
    return [Band(fmean(sizes[ranks.start : ranks.stop]), len(ranks)) for ranks in _slices(len(sizes))]


@dataclass(frozen=True)
class Today:
    """The live fleet."""

    endpoints: tuple[str, ...]
    graphs: tuple[LiveGraph, ...]
    default_graph: str = COMMONS
    use: FleetUse | None = None  # what was measured

    @classmethod
    def of(cls, use: FleetUse) -> "Today":
        graphs = []
        for graph in use.graphs:
            key = use.affinity.anchor(graph.name) if use.affinity else graph.name
            graphs.append(LiveGraph(key, round(use.weight(graph)), round(graph.bytes) if use.counts_bytes else None))
        return cls(use.endpoints, tuple(graphs), use.default_graph, use)

    @cached_property
    def bytes(self) -> int | None:
        sizes = [graph.bytes for graph in self.graphs if graph.bytes is not None]
        return sum(sizes) if len(sizes) == len(self.graphs) else None

    def residents(self, bytes_per_resident: Fraction) -> int:
        """No engine counts agents. So go by the memory or the nodes of one, and take at least one for each graph."""
        nodes = sum(graph.nodes for graph in self.use.graphs) if self.use else 0
        by_memory = math.ceil((self.bytes or 0) / bytes_per_resident)
        return max(len(self.graphs), by_memory, round(nodes / NODES_A_RESIDENT))

    @cached_property
    def shares(self) -> dict[str, float]:
        """Return the tenants' shares of the fleet, largest first. Graphs that are hashed together count as one."""
        weights: dict[str, int] = {}
        for graph in self.graphs:
            weights[graph.key] = weights.get(graph.key, 0) + (graph.weight or 1)
        total = sum(weights.values())
        return {key: weights[key] / total for key in sorted(weights, key=lambda key: -weights[key])}

    @cached_property
    def bands(self) -> list[Band]:
        return _banded(list(self.shares.values()))

    @cached_property
    def shards(self) -> list[ShardOdds]:
        """Return what each holds now. Past the fullest few, one stands for several that hold less."""
        placement = Placement(self.endpoints)
        held: dict[str, list[float]] = {endpoint: [] for endpoint in self.endpoints}
        for key, share in self.shares.items():
            held[placement.owner(key)].append(share)
        fullest_first = sorted(held.values(), key=sum, reverse=True)
        return [ShardOdds(len(ranks), _banded(fullest_first[ranks.start])) for ranks in _slices(len(held), growth=2)]


@dataclass(frozen=True)
class Population:
    """One set of tenants, and perhaps `copies` of it under names that are not yet known."""

    bands: list[Band]  # of the set, as shares of it, largest first
    residents_in_set: float
    copies: float = 0
    live: Today | None = None
    seed: int = 0

    @property
    def count(self) -> int:
        return round(sum(band.tenants for band in self.bands) * (1 + self.copies))

    @property
    def about(self) -> str:
        if not self.live:
            return text.plural(self.count, "assumed tenant")
        graphs = f"the live fleet's {text.plural(len(self.live.graphs), 'graph')}"
        return f"{graphs}, repeated to {self.count:,}" if self.copies else graphs

    def is_known_on(self, shards: int) -> bool:
        """Return whether every name is real, which leaves nothing to chance."""
        return self.live is not None and not self.copies and shards == len(self.live.endpoints)

    def on(self, shards: int, *, up_to: float = math.inf) -> list[ShardOdds]:
        """Return each shard's odds on a fleet of that many. No tenant counts for more than `up_to` residents."""

        def landing(bands: Sequence[Band], chance: float, times: int = 1) -> list[Band]:
            sizes = ((min(up_to, band.size * self.residents_in_set), band.tenants * times) for band in bands)
            return [Band(size, tenants, chance) for size, tenants in sizes if tenants]

        whole_copies = math.ceil(self.copies)
        newcomers = landing(self.bands, self.copies / max(1, whole_copies) / shards, whole_copies)
        anyone = landing(self.bands, 1 / shards) + newcomers
        if self.live is None or shards < len(self.live.endpoints):
            return [ShardOdds(shards, anyone)]
        # Under HRW a tenant stays where it is, or goes to a new shard.
        today = len(self.live.endpoints)
        old = [ShardOdds(each.number, landing(each.bands, today / shards) + newcomers) for each in self.live.shards]
        return old if shards == today else [*old, ShardOdds(shards - today, anyone)]

    def tenants(self) -> Iterator[TenantLoad]:
        """Yield the set, largest first, and then its copies."""
        for copy in range(1 + math.ceil(self.copies)):
            taken = min(1, 1 + self.copies - copy)
            for rank, tenant in enumerate(self._the_set()):
                if copy == 0:
                    yield tenant
                elif int((rank + 1) * taken) > int(rank * taken):
                    yield TenantLoad(f"another like {tenant.name}", f"{tenant.key}#{copy}", tenant.residents)

    def _the_set(self) -> Iterator[TenantLoad]:
        if self.live:
            for key, share in self.live.shares.items():
                yield TenantLoad(tenant_of(key, self.live.default_graph) or key, key, share * self.residents_in_set)
            return
        shares = (band.size for band in self.bands for _ in range(band.tenants))
        for rank, share in enumerate(shares, start=1):
            yield TenantLoad(f"assumed-{rank}", tenant_graph(f"t{self.seed}-{rank}"), share * self.residents_in_set)


def population(values: Values, today: Today | None, seed: int = 0) -> Population:
    residents = values["residents"]
    if today and today.graphs:
        grown = len(today.graphs) * residents / today.residents(values["bytes_per_resident"])
        sets = max(1.0, float((values["tenants"] or grown) / len(today.graphs)))
        return Population(today.bands, float(residents) / sets, sets - 1, today)
    count = int(values["tenants"] or math.ceil(residents / RESIDENTS_PER_TENANT))
    return Population(_log_normal(count, float(values["tenant_spread"])), float(residents), seed=seed)


def _log_normal(count: int, sigma: float) -> list[Band]:
    """Return the shares that so many tenants are expected to have, so that no lucky draw decides a purchase."""

    def share_of_the_largest(tenants: int) -> float:
        if tenants in (0, count):
            return tenants / count
        return _BELL.cdf(sigma + _BELL.inv_cdf(tenants / count))

    bands = []
    for ranks in _slices(count):
        share = share_of_the_largest(ranks.stop) - share_of_the_largest(ranks.start)
        bands.append(Band(share / len(ranks), len(ranks)))
    return bands
