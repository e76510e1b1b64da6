"""A live fleet under a larger load, from what was measured on each shard. `verdict` draws the conclusions."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field
from statistics import NormalDist

from console.rules import room
from console.rules.fullness import Ceiling, Fullness, MemoryUse
from console.sizing import layout
from console.sizing.layout import ListChange, Movement, ShardLoss
from console.watch.usage import FleetUse, ShardLoad


@dataclass(frozen=True)
class Demand:
    times: float = 1  # each tenant is that many times as large and as busy as today
    newcomers: int = 0  # tenants that the fleet does not have yet


@dataclass(frozen=True)
class SizedShard:
    load: ShardLoad
    memory: MemoryUse
    export_peak_bytes: int | None  # of the process, while its largest graph is exported
    limits: tuple[Fullness, ...]  # those on its memory, and those on its exports and calls

    @property
    def fullness(self) -> Fullness | None:
        return self.memory.fullness

    @property
    def nearest(self) -> Fullness | None:
        return max(self.limits, default=None)

    @property
    def strain(self) -> float:
        """Return how much of its nearest limit it uses."""
        return self.nearest.used if self.nearest else 0


def tightest(shards: Sequence[SizedShard]) -> SizedShard:
    return max(shards, key=lambda shard: shard.strain)


@dataclass(frozen=True)
class LiveSizing:
    use: FleetUse
    most_calls: float  # a second, on one shard
    confidence: float  # that no shard gets more of the new tenants than is allowed for
    _homes: dict[tuple[str, ...], list[str]] = field(default_factory=dict, compare=False)

    def homes_on(self, endpoints: Sequence[str]) -> list[str]:
        if (listed := tuple(endpoints)) not in self._homes:
            self._homes[listed] = self.use.homes_on(listed)
        return self._homes[listed]

    def on(self, endpoints: Sequence[str], demand: Demand) -> list[SizedShard]:
        newcomers = self._most_on_one(demand.newcomers, len(endpoints))
        return list(map(self.sized, self.use.loads(endpoints, self.homes_on(endpoints), demand.times, newcomers)))

    def _most_on_one(self, newcomers: int, shards: int) -> int:
        """Their names are not known, so each shard is sized for a bad draw."""
        chance, sure = 1 / shards, NormalDist().inv_cdf(self.confidence ** (1 / shards))
        return min(newcomers, math.ceil(newcomers * chance + sure * math.sqrt(newcomers * chance * (1 - chance))))

    def sized(self, load: ShardLoad) -> SizedShard:
        memory, peak = self.use.memory_of(load), None
        limits, cost = memory.limits, room.export_cost(load.largest_graph_bytes)
        if cost and load.budget_bytes and load.memory_bytes is not None:
            limits.append(Fullness((load.memory_bytes + cost) / load.budget_bytes, Ceiling.EXPORT))
        if load.process_bytes is not None:
            peak = load.process_bytes + room.EXPORT_MEMORY_FACTOR * room.EXPORT_PER_MEMORY * load.largest_graph_bytes
            if memory.limit_bytes:
                limits.append(Fullness(peak / memory.limit_bytes, Ceiling.PROCESS_EXPORT))
        if load.calls_per_s is not None:
            limits.append(Fullness(load.calls_per_s / self.most_calls, Ceiling.CALLS))
        return SizedShard(load, memory, peak, tuple(limits))

    def names(self, count: int) -> list[str]:
        """Return today's list, cut short or with made-up names added."""
        return [layout.name_of(index, self.use.endpoints) for index in range(count)]

    def change(self, count: int, bytes_a_node: float) -> ListChange:
        today, homes = len(self.use.endpoints), self.homes_on(self.names(count))
        moved = [graph for graph, home in zip(self.use.graphs, homes, strict=True) if home != graph.shard]
        size = sum(graph.bytes or graph.nodes * bytes_a_node for graph in moved)
        command = layout.plan_command(self.use.endpoints, today, count)
        return ListChange(
            today, count, len(moved), round(size), command if self.use.is_hashed else command.plus("--balance")
        )

    def loss(self, which: str | None, demand: Demand, residents: float) -> tuple[ShardLoss, list[SizedShard]] | None:
        """Return what the loss of that shard does, or else of the fullest, with the shards that are left."""
        use, before = self.use, {shard.load.endpoint: shard for shard in self.on(self.use.endpoints, demand)}
        if len(before) < 2:
            return None
        heaviest = max(before.values(), key=lambda shard: (shard.strain, shard.load.rows)).load.endpoint
        lost = use.endpoints[layout.index_of(which, use.endpoints)] if which else heaviest
        staying = [name for name in use.endpoints if name != lost]
        after = self.on(staying, demand)
        fullest_first = sorted(after, key=lambda shard: -shard.strain)
        a_weight = residents / (sum(map(use.weight, use.graphs)) or 1)
        moves = [
            Movement(use.tenant(graph), round(a_weight * use.weight(graph)), home)
            for graph, home in zip(use.graphs, self.homes_on(staying), strict=True)
            if graph.shard == lost
        ]
        worst = fullest_first[0]
        return ShardLoss(
            shard=lost,
            of_shards=len(before),
            is_example=False,
            fullest=worst.load.endpoint,
            fullest_before=before[worst.load.endpoint].strain,
            fullest_after=worst.strain,
            overflowing=tuple(shard.load.endpoint for shard in fullest_first if shard.strain > 1),
            moves=tuple(sorted(moves, key=lambda move: -move.residents)),
        ), after
