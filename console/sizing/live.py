"""Sizing a live fleet from what was measured on each shard. Growth makes today's graphs larger and busier."""

import enum
import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass

from console.rules import room
from console.sizing import layout
from console.sizing.layout import ListChange, Movement, ShardLoss
from console.sizing.model import Values
from console.sizing.tenants import NODES_A_RESIDENT
from console.support import text
from console.watch.usage import FleetUse, ShardLoad

_MOST_GROWTH = 1e9
_MOST_TIMES_TODAY = 8  # shards, in the search for enough


class Ceiling(enum.StrEnum):
    """What can fill a shard."""

    BUDGET = "memory budget"
    SHARE = "largest tenant's share of the budget"
    EXPORT = "memory budget during an export"
    HOST = "host's memory"
    HOST_EXPORT = "host's memory during an export"
    CALLS = "limit on calls"


@dataclass(frozen=True)
class SizedShard:
    load: ShardLoad
    export_peak_bytes: int | None  # of the process, while its largest graph is exported
    used: dict[Ceiling, float]  # each as a share; those that are unknown are left out

    @property
    def ceiling(self) -> Ceiling | None:
        return max(self.used, key=self.used.__getitem__, default=None)

    @property
    def fullness(self) -> float:
        return max(self.used.values(), default=0)

    def describe(self) -> str:
        return f"{self.load.endpoint}, at {text.percent(round(self.fullness, 2))} of its {self.ceiling}"


@dataclass(frozen=True)
class LiveSizing:
    use: FleetUse
    values: Values
    times: float  # today's load

    def on(self, endpoints: Sequence[str], more: float = 1) -> list[SizedShard]:
        loads = self.use.loads(endpoints, self.use.homes_on(endpoints), self.times * more)
        return [self._sized(load) for load in loads]

    def _sized(self, load: ShardLoad) -> SizedShard:
        used, host, peak = {}, float(self.values["host_memory"]), None
        if load.memory_bytes is not None and load.budget_bytes:
            used[Ceiling.BUDGET] = load.memory_bytes / load.budget_bytes
            if cost := room.export_cost(load.largest_graph_bytes):
                used[Ceiling.EXPORT] = (load.memory_bytes + cost) / load.budget_bytes
        if load.largest_tenant:
            used[Ceiling.SHARE] = load.largest_tenant.bytes / max(1, load.largest_tenant.share)
        if load.process_bytes is not None:
            export_bytes = room.EXPORT_PER_MEMORY * load.largest_graph_bytes
            peak = load.process_bytes + room.EXPORT_MEMORY_FACTOR * export_bytes
            used |= {Ceiling.HOST: load.process_bytes / host, Ceiling.HOST_EXPORT: peak / host}
        if load.calls_per_s is not None:
            used[Ceiling.CALLS] = load.calls_per_s / float(self.values["writes_per_shard"])
        return SizedShard(load, peak, used)

    def growth_to(self, level: float) -> float | None:
        """How many times this load makes the fullest of today's shards that full. None if no growth does."""

        def fullness(more: float) -> float:
            return fullest(self.on(self.use.endpoints, more)).fullness

        now = fullness(1)
        if not now:
            return None
        if math.isclose(fullness(level / now), level, rel_tol=0.001):
            return level / now
        # Not every limit grows in proportion: a small export costs nothing, and an idle engine takes memory.
        low, high = 1 / _MOST_GROWTH, _MOST_GROWTH
        while high > 1.002 * low:
            middle = math.sqrt(low * high)
            low, high = (middle, high) if fullness(middle) <= level else (low, middle)
        return low

    def names(self, count: int) -> list[str]:
        return [layout.name_of(index, self.use.endpoints) for index in range(count)]

    def enough_shards(self, more: float = 1) -> int | None:
        """The fewest that keep the headroom, and never fewer than today's. None if more shards do not help."""
        level = float(1 - self.values["headroom"])
        return next(
            (count for count in self._counts() if fullest(self.on(self.names(count), more)).fullness <= level), None
        )

    def _counts(self) -> Iterator[int]:
        count = today = len(self.use.endpoints)
        while count <= _MOST_TIMES_TODAY * max(today, math.ceil(today * min(self.times, 4))):
            yield count
            count += 1 + count // 8

    def change(self, count: int) -> ListChange:
        today, homes = len(self.use.endpoints), self.use.homes_on(self.names(count))
        moved = [graph for graph, home in zip(self.use.graphs, homes, strict=True) if home != graph.shard]
        each = float(self.values["bytes_per_resident"]) / NODES_A_RESIDENT
        size = sum(graph.bytes or graph.nodes * each for graph in moved)
        command = layout.plan_command(self.use.endpoints, today, count)
        return ListChange(
            today, count, len(moved), round(size), command if self.use.is_hashed else command.plus("--balance")
        )

    def loss(self, which: str | None, residents: float) -> tuple[ShardLoss, list[SizedShard]] | None:
        """Of that shard, or else of the fullest. With it, the shards that are left."""
        use, before = self.use, {shard.load.endpoint: shard for shard in self.on(self.use.endpoints)}
        if len(before) < 2:
            return None
        heaviest = max(before.values(), key=lambda shard: (shard.fullness, shard.load.rows)).load.endpoint
        lost = use.endpoints[layout.index_of(which, use.endpoints)] if which else heaviest
        staying = [name for name in use.endpoints if name != lost]
        after = self.on(staying)
        fullest_first = sorted(after, key=lambda shard: -shard.fullness)
        a_weight = residents / (sum(map(use.weight, use.graphs)) or 1)
        moves = [
            Movement(use.tenant(graph), round(a_weight * use.weight(graph)), home)
            for graph, home in zip(use.graphs, use.homes_on(staying), strict=True)
            if graph.shard == lost
        ]
        worst = fullest_first[0]
        return ShardLoss(
            shard=lost,
            of_shards=len(before),
            is_example=False,
            fullest=worst.load.endpoint,
            fullest_before=before[worst.load.endpoint].fullness,
            fullest_after=worst.fullness,
            overflowing=tuple(shard.load.endpoint for shard in fullest_first if shard.fullness > 1),
            moves=tuple(sorted(moves, key=lambda move: -move.residents)),
        ), after


@dataclass(frozen=True)
class LiveAnswer:
    use: FleetUse
    shards: list[SizedShard]  # today's
    enough: int | None
    with_enough: list[SizedShard]  # empty if that is today's count, or there is none
    asked_for: list[SizedShard]  # on the count that --shards gave
    after_a_loss: list[SizedShard]
    enough_until: int | None  # at the date that was asked about
    asked_for_until: list[SizedShard]  # `asked_for` at that date; empty if there is none
    growth_to_headroom: float | None  # worked out only for such a date


def fullest(shards: Sequence[SizedShard]) -> SizedShard:
    return max(shards, key=lambda shard: shard.fullness)


def recommendation(answer: LiveAnswer, headroom: float) -> str:
    today, worst = len(answer.shards), fullest(answer.shards)
    keep = f"Keep the {text.plural(today, 'engine shard')} that you have"
    spare = f"{text.percent(headroom)} to spare"
    if answer.enough is None:
        return (
            f"More shards alone cannot help: the fullest is {worst.describe()}, and one large graph or tenant is the "
            f"cause. Raise that limit, or split that tenant. {keep} meanwhile."
        )
    if answer.enough > today:
        return (
            f"Run {answer.enough:,} engine shards, which is {answer.enough - today:,} more than you have. The fullest "
            f"is {worst.describe()}, and it takes that many to leave every shard {spare}."
        )
    if not answer.use.counts_bytes:
        return f"{keep}, and check their memory on the hosts: these engines do not report it, so they may be full."
    if worst.ceiling is None:
        return f"{keep}. None of their limits could be measured."
    of_what = " of what could be measured" if answer.use.gaps else ""
    return f"{keep}. The fullest is {worst.describe()}, so each has at least {spare}{of_what}."
