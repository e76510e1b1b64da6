"""The residents model's slower half: everything that depends on where tenants fall."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from fractions import Fraction

from console.sizing import advice, hottest, layout, live
from console.sizing.advice import Recommendation
from console.sizing.hottest import Hottest
from console.sizing.layout import Layout, ListChange, ShardLoss
from console.sizing.live import LiveAnswer, LiveSizing, SizedShard
from console.sizing.model import HAVE, Values
from console.sizing.scenario import Scenario
from console.sizing.tenants import Population, Today, population


@dataclass(frozen=True)
class Owned:
    """The fullest of the shards that the operator has."""

    shards: int
    fullness: float
    full_at: Fraction | None  # residents
    how_sure: str


@dataclass(frozen=True)
class MeasuredFleet:
    tenants: Population
    hottest: Hottest
    recommended: Recommendation
    owned: Owned | None
    planned_full_at: Fraction | None  # residents; worked out only where no count is owned
    before: Layout | None  # on the count owned
    after: Layout | None  # on the count asked about, or recommended
    change: ListChange | None
    loss: ShardLoss | None


def work_out(
    values: Values, asked: Scenario, today: Today | None, wanted: Callable[[], bool], *, writes_levelled_off: bool
) -> MeasuredFleet | None:
    """None once the answer is no longer `wanted`."""
    tenants = population(values, today, asked.seed)
    hot = hottest.estimate(values, tenants)
    recommended = advice.recommend(values, tenants, hot, writes_levelled_off=writes_levelled_off)
    if not wanted():
        return None
    have = int(values[f"{HAVE}engine_shards"] or 0)
    target = int(values["shards"] or max(have, recommended.engine_shards or 0))  # shrinking is priced only on request
    endpoints = today.endpoints if today else ()
    counts = filter(None, {have, target})
    layouts = {count: layout.place(tenants, endpoints, count, hottest.capacity(values)) for count in counts}
    if not wanted():
        return None
    losing_from = layouts.get(have or target)
    return MeasuredFleet(
        tenants=tenants,
        hottest=hot,
        recommended=recommended,
        owned=_owned(values, tenants, have) if have else None,
        planned_full_at=hottest.fits(values, today, target) if target and not have else None,
        before=layouts.get(have),
        after=layouts.get(target),
        change=layout.change(values, tenants, endpoints, have, target) if have and have != target else None,
        loss=losing_from.loss(asked.lose) if losing_from else None,
    )


def _owned(values: Values, tenants: Population, shards: int) -> Owned:
    return Owned(
        shards=shards,
        fullness=hottest.fullness(values, tenants, shards),
        full_at=hottest.fits(values, tenants.live, shards),
        how_sure=advice.how_sure(values, tenants, shards),
    )


def as_measured(modelled: MeasuredFleet, sizing: LiveSizing, asked: Scenario) -> tuple[MeasuredFleet, LiveAnswer]:
    """For a live fleet, what was measured takes the place of the model's guesses."""
    values, today = sizing.values, len(sizing.use.endpoints)
    loss, after_a_loss = sizing.loss(asked.lose, float(values["residents"])) or (None, [])
    growth_to_full = sizing.growth_to(1)
    answer = _live_answer(sizing, asked, after_a_loss, growth_to_full)
    recommended = answer.enough or today
    target = int(values["shards"] or recommended)
    reason = live.recommendation(answer, float(values["headroom"]))
    hot = replace(
        modelled.hottest,
        method="what was measured on each shard",
        shards=answer.enough,
        fullest=live.fullest(answer.with_enough or answer.shards).fullness,
        shards_with_move=None,
        too_big=(),
        note="",
    )
    owned = Owned(
        shards=today,
        fullness=live.fullest(answer.shards).fullness,
        full_at=Fraction(int(values["residents"] * growth_to_full)) if growth_to_full else None,
        how_sure="as measured" if sizing.times == 1 else "scaled from what was measured",
    )
    measured = replace(
        modelled,
        hottest=hot,
        recommended=Recommendation(reason, recommended, advice.ShardLimit.FULLEST),
        owned=owned,
        change=sizing.change(target) if target != today else None,
        loss=loss,
    )
    return measured, answer


def _live_answer(
    sizing: LiveSizing, asked: Scenario, after_a_loss: list[SizedShard], growth_to_full: float | None
) -> LiveAnswer:
    """For today's load, and for the grown load too if a date was asked about."""
    values, enough = sizing.values, sizing.enough_shards()
    needs_more = enough != len(sizing.use.endpoints)
    asked_for = sizing.names(int(values["shards"] or 0))
    answer = LiveAnswer(
        use=sizing.use,
        shards=sizing.on(sizing.use.endpoints),
        enough=enough,
        with_enough=sizing.on(sizing.names(enough)) if enough and needs_more else [],
        asked_for=sizing.on(asked_for) if asked_for else [],
        after_a_loss=after_a_loss,
        enough_until=enough,
        asked_for_until=[],
        growth_to_headroom=None,
    )
    if not asked.until:
        return answer
    growth = (1 + float(values["growth"] or 0)) ** asked.months_ahead
    growth_to_headroom = sizing.growth_to(float(1 - values["headroom"]))
    if growth_to_headroom and growth_to_full:  # one large export can pass both at once, and the search is inexact
        growth_to_headroom = min(growth_to_headroom, growth_to_full)
    return replace(
        answer,
        enough_until=sizing.enough_shards(growth),
        asked_for_until=sizing.on(asked_for, growth) if asked_for else [],
        growth_to_headroom=growth_to_headroom,
    )
