"""The residents model's slower half: everything that depends on where tenants fall."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from fractions import Fraction

from console.sizing import advice, hottest, layout, live_words, verdict
from console.sizing.advice import Recommendation
from console.sizing.hottest import Hottest
from console.sizing.layout import Layout, ListChange, ShardLoss
from console.sizing.live import SizedShard, tightest
from console.sizing.model import HAVE, Values
from console.sizing.scenario import Scenario
from console.sizing.tenants import NODES_A_RESIDENT, Population, Today, population
from console.sizing.verdict import LiveAnswer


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
    asked_fullness: float | None  # of the fullest shard, on the count that was asked about
    planned_full_at: Fraction | None  # residents; worked out only where no count is owned
    before: Layout | None  # on the count owned
    after: Layout | None  # on the count asked about, or recommended
    change: ListChange | None
    loss: ShardLoss | None
    after_a_loss: Sequence[SizedShard] = ()  # this and the next are for a live fleet
    full_as_published: Fraction | None = None  # the residents that today's shards would hold by the model's figure


def work_out(
    values: Values, asked: Scenario, today: Today | None, wanted: Callable[[], bool], *, writes_levelled_off: bool
) -> MeasuredFleet | None:
    """Return None once the answer is no longer `wanted`."""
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
        asked_fullness=hottest.fullness(values, tenants, target) if values["shards"] else None,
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


def as_measured(modelled: MeasuredFleet, live: LiveAnswer, values: Values, residents_today: int) -> MeasuredFleet:
    """For a live fleet, what was measured takes the place of the model's guesses."""
    sizing, today = verdict.sizing_for(live.use, live.question), len(live.use.endpoints)
    loss, after_a_loss = sizing.loss(live.question.lose, live.demand, float(values["residents"])) or (None, [])
    needed = live.shards_needed
    target = live.question.shards or max(today, needed)
    hot = replace(
        modelled.hottest,
        method="what was measured on each shard",
        shards=needed,
        fullest=tightest(live.fixed or live.asked_for).strain,
        shards_with_move=None,
        too_big=(),
        note="",
    )
    owned = Owned(
        shards=today,
        fullness=tightest(sizing.on(live.use.endpoints, live.demand)).strain,
        full_at=Fraction(int(residents_today * live.growth_to_full)) if live.growth_to_full else None,
        how_sure="scaled from what was measured" if live_words.is_a_change(live) else "as measured",
    )
    bytes_a_node = float(values["bytes_per_resident"]) / NODES_A_RESIDENT
    is_unsafe_to_shrink = live.judgement is not verdict.Judgement.YES and needed < today
    return replace(
        modelled,
        hottest=hot,
        recommended=Recommendation(
            live_words.headline(live), today if is_unsafe_to_shrink else needed, advice.ShardLimit.FULLEST
        ),
        owned=owned,
        change=sizing.change(target, bytes_a_node) if target != today else None,
        loss=loss,
        after_a_loss=after_a_loss,
        full_as_published=modelled.owned.full_at if modelled.owned else None,
    )
