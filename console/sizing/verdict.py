"""Can this fleet take so many more tenants, or bigger ones, by that date? And if not, what is the cheapest fix?"""

import datetime
import enum
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace

from console.rules import more_room, room
from console.rules.fullness import Ceiling
from console.rules.more_room import Fix
from console.rules.room import Budget
from console.sizing import layout
from console.sizing.live import Demand, LiveSizing, SizedShard, tightest
from console.support.numbers import DAYS_A_MONTH
from console.watch.usage import FleetUse
from probes.placement import tenant_of

_MOST_MONTHS = 120
_MOST_GROWTH = 1e6
_MOST_TIMES_AS_MANY = 16  # shards, in the search for enough
_MOST_SETS_OF_NAMES, _GRAPHS_PLACED = 12, 20_000  # a count of new shards must be enough under each set


@dataclass(frozen=True, kw_only=True)
class LiveQuestion:
    """With a date and no `growth`, the `tenants` and the `scale` are reached on that date."""

    tenants: int | None = None  # in all
    scale: float = 1  # of each tenant's size and calls
    growth: float | None = None  # of each tenant, in a month
    until: datetime.date | None = None
    shards: int | None = None  # to ask about another count
    lose: str | None = None  # or about the fleet without this shard
    headroom: float = 0.2
    confidence: float = 0.95
    most_calls: float = 5000

    @property
    def months(self) -> float:
        return (self.until - datetime.date.today()).days / DAYS_A_MONTH if self.until else 0

    @property
    def level(self) -> float:
        return 1 - self.headroom

    @property
    def has_a_pace(self) -> bool:
        """Return whether it says how fast the load grows."""
        return self.growth is not None or bool(self.until and (self.scale != 1 or self.tenants))

    def demand_in(self, months: float, tenants_today: int) -> Demand:
        part = months / self.months if self.months else 1
        newcomers = round(tenants_today * min(1e9, ((self.tenants or 1) / max(1, tenants_today)) ** min(part, 20)))
        newcomers = max(0, newcomers - tenants_today) if self.tenants else 0
        if self.growth is None:
            return Demand(min(_MOST_GROWTH, self.scale ** min(part, 20)), newcomers)
        return Demand(min(_MOST_GROWTH, self.scale * (1 + self.growth) ** months), newcomers)


class Judgement(enum.StrEnum):
    YES = "yes"
    TIGHT = "only just"  # nothing is full, and some shard lacks the headroom
    NO = "no"
    UNKNOWN = "unknown"


@dataclass(frozen=True, kw_only=True)
class LiveAnswer:
    use: FleetUse
    question: LiveQuestion
    demand: Demand
    judgement: Judgement
    shards: list[SizedShard]  # as they are
    asked_for: list[SizedShard]  # under that demand, on the list that was asked about
    fixes: list[Fix]  # the cheapest comes first
    fixed: list[SizedShard]  # after the first fix. Empty if there is none
    months_to_full: float | None  # this and the next are None if growth has no pace, or never gets there
    months_to_tight: float | None
    growth_to_full: float | None  # how many times today's size each tenant can be
    growth_to_tight: float | None

    @property
    def shards_needed(self) -> int:
        """Return how many shards are needed with the cheapest fix."""
        return len(self.fixed or self.asked_for)

    @property
    def lasts(self) -> bool | None:
        """Return whether no shard is full by the date. Return None if there is no date, or that cannot be told."""
        if self.question.until is None or self.judgement is Judgement.UNKNOWN:
            return None
        return self.judgement is not Judgement.NO


def sizing_for(use: FleetUse, question: LiveQuestion) -> LiveSizing:
    return LiveSizing(use, question.most_calls, question.confidence)


def answer_live(use: FleetUse, question: LiveQuestion) -> LiveAnswer:
    sizing, listed = sizing_for(use, question), list(use.endpoints)
    if question.shards:
        listed = sizing.names(question.shards)
    elif question.lose and len(listed) > 1:
        del listed[layout.index_of(question.lose, listed)]
    demand = question.demand_in(question.months, use.tenants)
    asked_for = sizing.on(listed, demand)
    judgement = _judge(use, question, asked_for)
    needs_a_fix = judgement in (Judgement.NO, Judgement.TIGHT) and tightest(asked_for).strain > question.level
    fixes = _Fixer(sizing, listed, demand, question.level).cheapest_first() if needs_a_fix else []

    def months_to(level: float) -> float | None:
        def is_past(months: float) -> bool:
            return tightest(sizing.on(listed, question.demand_in(months, use.tenants))).strain > level

        return _first(is_past, _MOST_MONTHS, within=0.5 / DAYS_A_MONTH) if question.has_a_pace else None

    def growth_to(level: float) -> float | None:
        def is_past(power: float) -> bool:
            return tightest(sizing.on(listed, Demand(_MOST_GROWTH ** (power - 1)))).strain > level

        power = _first(is_past, 2, within=1e-4)
        return None if power is None else float(_MOST_GROWTH ** (power - 1))

    return LiveAnswer(
        use=use,
        question=question,
        demand=demand,
        judgement=judgement,
        shards=sizing.on(use.endpoints, Demand()),
        asked_for=asked_for,
        fixes=[fix for fix, _ in fixes],
        fixed=fixes[0][1] if fixes else [],
        months_to_full=months_to(1),
        months_to_tight=months_to(question.level),
        growth_to_full=growth_to(1),
        growth_to_tight=growth_to(question.level),
    )


def _first(is_past: Callable[[float], bool], most: float, *, within: float) -> float | None:
    """Return the last figure from 0 to `most` before `is_past` turns true, or None if it never does."""
    if is_past(0):
        return 0
    if not is_past(most):
        return None
    low, high = 0.0, most
    while high - low > within:
        middle = (low + high) / 2
        low, high = (low, middle) if is_past(middle) else (middle, high)
    return low


def _judge(use: FleetUse, question: LiveQuestion, shards: Sequence[SizedShard]) -> Judgement:
    """What was measured can prove that there is no room. To prove that there is, everything must have been."""
    strain, listed = tightest(shards).strain, [shard.load.endpoint for shard in shards]
    if strain > 1 or any(shard.has_evicted for shard in use.shards):
        return Judgement.NO
    is_blind = not use.counts_bytes or not all(shard.fullness for shard in shards)
    shrinks_blindly = bool(use.gaps and question.shards and question.shards < len(use.endpoints))
    lacks_a_pace = question.until is not None and not question.has_a_pace
    if not set(use.silent).isdisjoint(listed) or is_blind or shrinks_blindly or lacks_a_pace:
        return Judgement.UNKNOWN
    return Judgement.TIGHT if strain > question.level else Judgement.YES


class _Fixer:
    """Each fix is tried on the measured fleet, and is offered only if every shard then has its headroom."""

    def __init__(self, sizing: LiveSizing, listed: Sequence[str], demand: Demand, level: float) -> None:
        self._sizing, self._use, self._listed, self._demand, self._level = sizing, sizing.use, listed, demand, level
        self._shards = sizing.on(listed, demand)

    def cheapest_first(self) -> list[tuple[Fix, list[SizedShard]]]:
        if not self._level:
            return []
        by_budget = self._by_budget()
        by_shards = self._by_shards(may_raise_budgets=by_budget is None)
        return list(filter(None, (by_budget, by_shards))) or [(self._larger_host(), [])]

    def _is_enough(self, shards: Sequence[SizedShard]) -> bool:
        return tightest(shards).strain <= self._level

    def _with(self, budget: Budget, endpoints: Sequence[str]) -> LiveSizing:
        return replace(self._sizing, use=self._use.with_budget(endpoints, budget))

    def _by_budget(self) -> tuple[Fix, list[SizedShard]] | None:
        tight = [shard for shard in self._shards if shard.strain > self._level and shard.memory.budget]
        if not tight:
            return None
        budget = _largest(
            [each.memory.budget_for(self._level, room.export_cost(each.load.largest_graph_bytes)) for each in tight]
        )
        names = [shard.load.endpoint for shard in tight]
        names = list(self._use.endpoints) if any(map(layout.is_made_up, names)) else names  # a new one is like those
        after, worst = self._with(budget, names).on(self._listed, self._demand), tightest(tight)
        if worst.memory.has_room_for(budget) and self._is_enough(after):
            return more_room.raise_budget(names, budget, worst.memory), after
        return None

    def _by_shards(self, *, may_raise_budgets: bool) -> tuple[Fix, list[SizedShard]] | None:
        today = self._sizing.on(self._use.endpoints, Demand())
        for_a_move = list(filter(None, (more_room.budget_for_a_move(shard.memory) for shard in today)))
        worst, limit = tightest(today).memory, self._use.memory_limit
        budgets: list[Budget | None] = [] if for_a_move else [None]
        if may_raise_budgets:
            budgets += [_largest(for_a_move)] if for_a_move else []
            budgets += [Budget(most, most)] if limit and (most := room.rounded_down(limit)) and worst.budget else []
        for budget in budgets:
            if budget and not (worst.has_room_for(budget) and all(budget.total >= each.total for each in for_a_move)):
                continue
            sizing = self._with(budget, self._use.endpoints) if budget else self._sizing
            if after := self._enough_shards(sizing):
                first = more_room.raise_budget(self._use.endpoints, budget, worst) if budget else None
                more = len(after) - len(self._listed)
                return more_room.add_shards(more, is_hashed=self._use.is_hashed, first=first), after
        return None

    def _enough_shards(self, sizing: LiveSizing) -> list[SizedShard]:
        """Return the fewest that are enough under every set of names that is tried, or none."""
        sets = max(1, min(_MOST_SETS_OF_NAMES, _GRAPHS_PLACED // max(1, len(self._use.graphs))))
        if not self._fits_alone(sizing):
            return []
        for more in self._counts():
            lists = (
                [*self._listed, *(layout.made_up(100_000 * attempt + len(self._listed) + n) for n in range(more))]
                for attempt in range(sets if self._use.is_hashed else 1)
            )
            first = sizing.on(next(lists), self._demand)
            if self._is_enough(first) and all(self._is_enough(sizing.on(each, self._demand)) for each in lists):
                return first
        return []

    def _fits_alone(self, sizing: LiveSizing) -> bool:
        """Return whether the largest graph and the busiest would each fit on a new shard of its own."""
        graphs, name = self._use.graphs, layout.made_up(len(self._listed))
        extremes = max(graphs, key=lambda graph: graph.bytes), max(graphs, key=lambda graph: graph.calls)
        return self._is_enough([sizing.sized(sizing.use.load_of(name, [g], self._demand.times)) for g in extremes])

    def _counts(self) -> Iterator[int]:
        more, strain = 1, tightest(self._shards).strain / self._level
        while more <= len(self._listed) * min(_MOST_TIMES_AS_MANY * strain, 200):
            yield more
            more += 1 + (len(self._listed) + more) // 8

    def _larger_host(self) -> Fix:
        worst, use = tightest(self._shards), self._use
        held = [
            g
            for g, home in zip(use.graphs, self._sizing.homes_on(self._listed), strict=True)
            if home == worst.load.endpoint
        ]
        if worst.nearest and worst.nearest.ceiling is Ceiling.CALLS:
            busiest = use.tenant(max(held or use.graphs, key=lambda graph: graph.calls))
            return more_room.faster_host(busiest)
        share = worst.load.largest_tenant
        largest = share.tenant if share else max(held or use.graphs, key=lambda graph: graph.bytes).name
        cost = room.export_cost(worst.load.largest_graph_bytes)
        budget = worst.memory.budget_for(self._level, cost).total if worst.memory.budget else 0
        memory = max(budget, (worst.export_peak_bytes or 0) / self._level)
        return more_room.larger_host(tenant_of(largest, use.default_graph) or largest, room.rounded_up(memory))


def _largest(budgets: Sequence[Budget]) -> Budget:
    return Budget(max(each.total for each in budgets), max(each.per_tenant for each in budgets))
