"""A ranking of names in words and tables, for both faces."""

from console.rebalance.suggest import Measure, RankedName, Ranking
from console.rules.fullness import MemoryUse
from console.rules.room import Budget
from console.support import text
from console.watch.usage import ShardLoad

_MOST_SHARDS = 16


def _measure(ranking: Ranking) -> str:
    counts_bytes = any(load.memory_bytes is not None for load in ranking.before)
    return "rows" if ranking.by is Measure.MEMORY and not counts_bytes else ranking.by


def _effect(ranking: Ranking, candidate: RankedName) -> str:
    if ranking.by is Measure.FULLNESS:
        return f"{ranking.goal} would be {max(0, candidate.relief):.0%} less full"
    what = {"memory": "less data", "rows": "fewer nodes and edges", "calls": "fewer calls"}[_measure(ranking)]
    amount = f"{candidate.relief:.0%}" if candidate.relief >= 0.005 else "no"
    return f"{ranking.goal} would have {amount} {what}"


def headline(ranking: Ranking) -> str:
    best = ranking.candidates[0]
    if ranking.names == 1:
        return f"With a new shard named {best.endpoint}, {_effect(ranking, best)}."
    words = f"The best of {ranking.names:,} names is {best.endpoint}. With it, {_effect(ranking, best)}."
    if ranking.obvious.endpoint != best.endpoint:
        words += (
            f" With the first name, {ranking.obvious.endpoint}, the cut would be {max(0, ranking.obvious.relief):.0%}."
        )
    return words


def shown(ranking: Ranking) -> list[RankedName]:
    """Return the best few, and the obvious one."""
    return [*ranking.candidates, *([] if ranking.obvious in ranking.candidates else [ranking.obvious])]


def choices(ranking: Ranking) -> tuple[list[str], list[list[str]]]:
    rows = [
        [
            str(number) if candidate in ranking.candidates else "first",
            candidate.endpoint,
            f"{max(0, candidate.relief):.0%}",
            text.plural(len(candidate.graphs), "graph"),
            f"NO ROOM: {candidate.refused}" if candidate.refused else text.some(candidate.tenants, 2),
        ]
        for number, candidate in enumerate(shown(ranking), start=1)
    ]
    return ["", "name", "cut", "moves", "heaviest that move"], rows


def shards(ranking: Ranking) -> tuple[list[str], list[list[str]]]:
    """Return each shard as it is now, and under each choice. On a large fleet, only the heaviest."""
    possible = [(row[0], each) for row, each in zip(choices(ranking)[1], shown(ranking), strict=True) if each.after]
    heaviest = sorted(range(len(ranking.before)), key=lambda at: -(_amount(ranking, ranking.before[at]) or 0))
    heaviest = heaviest[:_MOST_SHARDS]
    rows = [
        [
            ranking.before[at].endpoint,
            *(_cell(ranking, loads[at]) for loads in (ranking.before, *(each.after for _, each in possible))),
        ]
        for at in sorted(heaviest)
    ]
    rows.append(["the new shard", "", *(_cell(ranking, each.after[-1]) for _, each in possible)])
    return [f"{_measure(ranking)} on", "now", *(f"with {title}" for title, _ in possible)], rows


def _amount(ranking: Ranking, load: ShardLoad) -> float | None:
    if ranking.by is Measure.FULLNESS:
        budget = Budget(load.budget_bytes, load.budget_bytes) if load.budget_bytes else None
        fullness = MemoryUse(load.memory_bytes, budget, load.largest_tenant, None, None).fullness
        return fullness.used if fullness else None
    return {"calls": load.calls_per_s, "memory": load.memory_bytes, "rows": load.rows}[_measure(ranking)]


def _cell(ranking: Ranking, load: ShardLoad) -> str:
    amount = _amount(ranking, load)
    if amount is None:
        return "unknown"
    if ranking.by is Measure.FULLNESS:
        return f"{amount:,.0%}"
    return {"calls": f"{text.rate(amount)}/s", "memory": text.size(amount), "rows": text.figure(amount)}[
        _measure(ranking)
    ]
