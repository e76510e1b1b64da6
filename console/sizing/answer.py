"""A scenario worked out: needs with their evidence, what runs out first, and when."""

import math
import random
from collections.abc import Callable, Mapping, Set
from dataclasses import dataclass, replace
from fractions import Fraction
from typing import Any

from console.settings.calibration import Calibration
from console.sizing import fleet, idle_inputs
from console.sizing.advice import Recommendation
from console.sizing.fleet import MeasuredFleet, Owned
from console.sizing.model import HAVE, Basis, Model, Resource, Rule, Values
from console.sizing.models import MODELS, residents
from console.sizing.scenario import Scenario, Setting, doubts, settings
from console.sizing.tenants import Today
from console.sizing.verdict import LiveAnswer, LiveQuestion, answer_live

SAMPLES = 400
_BOUNDLESS = 10**15


@dataclass(frozen=True)
class Result:
    rule: Rule
    value: Any  # None when unstable
    rests_on: tuple[Basis, ...]
    extrapolation: float | None  # times the largest measured; None when nothing was


@dataclass(frozen=True)
class Limit:
    resource: str
    used: float  # a share
    fits: Fraction | None  # the scale at which it is full
    owned: bool  # judged on what the operator has, not on what this sizing would buy


@dataclass(frozen=True)
class Answer:
    scenario: Scenario
    model: Model
    settings: Mapping[str, Setting]
    values: Values
    results: tuple[Result, ...]
    limits: tuple[Limit, ...]  # fullest first
    remarks: tuple[str, ...]
    doubts: tuple[str, ...]  # about how an input was read
    calibration: Calibration | None = None
    today: Today | None = None
    # Slower to work out: see `complete`.
    percentiles: Mapping[str, tuple[Any, Any, Any]] | None = None
    fleet: MeasuredFleet | None = None
    live: LiveAnswer | None = None
    then: "Answer | None" = None  # a planned fleet's answer for the load on the date that was asked about

    @property
    def is_live(self) -> bool:
        return bool(self.today and self.today.use)

    @property
    def at_the_date(self) -> "Answer":
        return self.then or self

    @property
    def needs_placing(self) -> bool:
        return self.model is residents.MODEL and self.values["residents"] > 0

    @property
    def recommended(self) -> Recommendation | None:
        """Return None until the tenants are placed. Until then, the limits too take the load to fall evenly."""
        if self.then:
            return self.then.recommended
        if self.needs_placing or self.is_live:
            return self.fleet.recommended if self.fleet else None
        shards = 0 if self.model is residents.MODEL else None
        return Recommendation(self.model.advice(self.values), shards)

    @property
    def writes_levelled_off(self) -> bool:
        """Return False for a write rate that was still climbing when it was measured."""
        setting = self.settings.get("writes_per_shard")
        if setting and setting.basis is Basis.MEASURED and self.calibration:
            return self.calibration.writes_levelled_off
        return True

    @property
    def months_left(self) -> float | None:
        if self.live:
            return self.live.months_to_full
        most, scale, growth = self.fits, self.values[self.model.scale], self.values["growth"]
        if most is None or not growth or not scale:
            return None
        if most <= scale:
            return 0
        return math.log(most / scale) / math.log1p(growth)

    @property
    def lasts(self) -> bool | None:
        """Return whether it lasts until the date that was asked about. Return None if that cannot be told."""
        if self.live:
            return self.live.lasts
        if self.scenario.until is None or self.fits is None:
            return None
        return bool(self.fits >= self.at_the_date.values[self.model.scale])

    @property
    def fits(self) -> Fraction | None:
        """Return how far the scale can go on what the operator has."""
        mine = [limit for limit in self.limits if limit.owned or not self.model.resources]
        return min((limit.fits for limit in mine if limit.fits is not None), default=None)


def fits(model: Model, values: Values, need: str, have: Fraction) -> Fraction | None:
    """Return the largest scale whose need is at most `have`: the forward rule, bisected, so the two cannot disagree."""

    def enough(scale: int) -> bool:
        return bool(model.evaluate({**values, model.scale: Fraction(scale)}, need)[need] <= have)

    if enough(_BOUNDLESS):
        return None
    if values[need]:
        in_proportion = int(values[model.scale] * have / values[need])
        if enough(in_proportion) and not enough(in_proportion + 1):
            return Fraction(in_proportion)  # often exact, and then no search is needed
    low, high = 0, max(1, int(values[model.scale]))
    while enough(high):
        low, high = high, 4 * high
    while high - low > 1:
        middle = (low + high) // 2
        if enough(middle):
            low = middle
        else:
            high = middle
    return Fraction(low)


def _limits(model: Model, values: Values) -> tuple[Limit, ...]:
    """Return the limits of what the operator has, and then the model's fixed ceilings.

    With neither, of what this sizing would buy.
    """
    owned = [resource for resource in model.resources if values[HAVE + resource.owned] is not None]
    ceilings = _fullest_first([_ceiling_limit(model, values, ceiling) for ceiling in model.ceilings])
    resources = owned or ([] if ceilings else model.resources)
    return *_fullest_first([_resource_limit(model, values, each, owned=bool(owned)) for each in resources]), *ceilings


def _fullest_first(limits: list[Limit]) -> tuple[Limit, ...]:
    return tuple(sorted(limits, key=lambda limit: -limit.used))


def _by_the_fullest_shard(limits: tuple[Limit, ...], owned: Owned) -> tuple[Limit, ...]:
    label = residents.ENGINE_SHARDS.label
    others = [limit for limit in limits if limit.resource != label]
    return _fullest_first([Limit(label, owned.fullness, owned.full_at, owned=True), *others])


def _resource_limit(model: Model, values: Values, resource: Resource, *, owned: bool) -> Limit:
    scale = values[model.scale]
    count = values[HAVE + resource.owned if owned else resource.owned]
    most = fits(model, values, resource.need, count)
    if most is None or not scale:
        used = 0.0
    elif most == 0:
        used = float(_BOUNDLESS)
    else:
        used = float(scale / most)
    return Limit(resource.label, used, most, owned)


def _ceiling_limit(model: Model, values: Values, ceiling: Rule) -> Limit:
    used = ceiling.evaluate(values)
    grows_with_scale = used and model.scale in model.uses(ceiling.key)
    full_at = values[model.scale] / Fraction(used) if grows_with_scale else None
    return Limit(ceiling.label, float(used), full_at, owned=False)


def answer(scenario: Scenario, calibration: Calibration | None = None, today: Today | None = None) -> Answer:
    """Work out the quick part of the answer."""
    model = MODELS[scenario.model]
    today = today if model is residents.MODEL else None
    chosen = _settings(model, scenario, calibration, today)
    idle_inputs.refuse(model, scenario, chosen, calibration, is_live=bool(today and today.use))
    quick = _worked_out(model, scenario, chosen, calibration, today)
    if quick.is_live or not (scenario.until and quick.values["growth"] is not None):
        return quick
    times = (
        scenario.times if scenario.scales_by_the_date else (1 + float(quick.values["growth"])) ** scenario.months_ahead
    )
    grown = {
        name: chosen[name].times(min(Fraction(times), Fraction(10**9)))
        for name in {model.scale, "tenants"} & chosen.keys()
    }
    return replace(quick, then=_worked_out(model, replace(scenario, until=None), chosen | grown, calibration, today))


def _settings(
    model: Model, asked: Scenario, calibration: Calibration | None, today: Today | None
) -> dict[str, Setting]:
    """Return the inputs for today's load. That includes the scale, unless it is to be reached by a date."""
    seen = {}
    if today:
        but_for_counts = {name: typed for name, typed in asked.inputs.items() if name not in ("shards", "tenants")}
        seen = _seen(today, settings(model, replace(asked, inputs=but_for_counts), calibration))
    chosen = settings(model, asked, calibration, seen)
    if today and today.use and "residents" not in asked.inputs and "residents" in chosen:
        more = chosen["tenants"].value / seen["tenants"].value if "tenants" in asked.inputs else 1
        chosen["residents"] = chosen["residents"].times(more)
    if asked.scales_by_the_date:
        growth = Fraction(float(asked.times) ** min(30, 1 / asked.months_ahead) - 1)
        chosen["growth"] = Setting(growth, growth, Basis.ESTIMATED)
    elif asked.scale:
        grown = {model.scale} if today and today.use else {model.scale, "tenants"}
        chosen |= {name: chosen[name].times(asked.times) for name in grown & chosen.keys()}
    return chosen


def _worked_out(
    model: Model, scenario: Scenario, chosen: dict[str, Setting], calibration: Calibration | None, today: Today | None
) -> Answer:
    inputs = dict.fromkeys(model.fields) | {name: setting.value for name, setting in chosen.items()}
    values = model.evaluate(inputs)

    def result(rule: Rule) -> Result:
        used = model.uses(rule.key) & chosen.keys()
        rests_on = tuple(sorted({chosen[name].basis for name in used}))
        return Result(rule, values[rule.key], rests_on, _extrapolation(model, values, used, calibration))

    return Answer(
        scenario=scenario,
        model=model,
        settings=chosen,
        values=values,
        results=tuple(map(result, model.rules)),
        limits=_limits(model, values),
        remarks=tuple(model.remarks(values)),
        doubts=tuple(doubts(model, scenario)),
        calibration=calibration,
        today=today,
    )


def _seen(today: Today, chosen: Mapping[str, Setting]) -> dict[str, Setting]:
    seen = {f"{HAVE}engine_shards": Setting.of(len(today.endpoints), Basis.MEASURED)}
    if today.graphs:
        seen["residents"] = Setting.of(today.residents(chosen["bytes_per_resident"].value), Basis.ESTIMATED)
    use = today.use
    active = math.ceil(seen["residents"].value * chosen["active"].value) if today.graphs else 0
    if use and use.counts_calls and active:
        each = Fraction(round(sum(graph.calls for graph in use.graphs)), active)
        seen["events_per_agent"] = Setting(each, each, Basis.MEASURED)
    if use:
        seen["tenants"] = Setting.of(use.tenants, Basis.MEASURED)
    if use and use.memory_limit:
        seen["host_memory"] = Setting.of(use.memory_limit, Basis.GIVEN)
    if use and use.growth:
        growth = Fraction(round(1000 * use.growth.a_month), 1000)
        seen["growth"] = Setting(growth, growth, Basis.MEASURED)
    return seen


def _extrapolation(model: Model, values: Values, used: Set[str], calibration: Calibration | None) -> float | None:
    if model.measured is None:
        return None
    name, largest = model.measured
    if calibration and name in calibration.scale and used & calibration.figures.keys():
        largest = max(1, int(calibration.scale[name]))
    return float(values[name] / largest)


def complete(quick: Answer, wanted: Callable[[], bool] = lambda: True) -> Answer:
    """Add the slow part: percentiles, and placement. It can take seconds, and stops once no longer `wanted`."""
    whole = replace(quick, percentiles=_percentiles(quick), then=complete(quick.then, wanted) if quick.then else None)
    if not (quick.needs_placing or quick.is_live):
        return whole
    asked = replace(quick.scenario, lose=None) if quick.is_live else quick.scenario
    values = quick.values | {"residents": max(Fraction(1), quick.values["residents"])}
    placed = fleet.work_out(values, asked, quick.today, wanted, writes_levelled_off=quick.writes_levelled_off)
    if placed and quick.today and quick.today.use:
        residents_today = max(1, quick.today.residents(values["bytes_per_resident"]))
        limit = quick.settings["host_memory"]
        use = replace(quick.today.use, memory_limit=int(limit.value) if limit.basis is Basis.GIVEN else None)
        live = answer_live(use, _live_question(quick, use.tenants, residents_today))
        whole, placed = replace(whole, live=live), fleet.as_measured(placed, live, values, residents_today)
    if placed and placed.owned:
        whole = replace(whole, limits=_by_the_fullest_shard(quick.limits, placed.owned))
    return replace(whole, fleet=placed)


def _live_question(quick: Answer, tenants_today: int, residents_today: int) -> LiveQuestion:
    asked, values = quick.scenario, quick.values
    tenants = int(values["tenants"]) if "tenants" in asked.inputs else None
    scale = asked.times
    if "residents" in asked.inputs:  # which has the scale in it, unless that is for the date
        scale = values["residents"] / residents_today * (scale if asked.scales_by_the_date else 1)
        scale *= Fraction(tenants_today, tenants) if tenants else 1
    has_its_own_pace = "growth" not in asked.inputs and (scale != 1 or tenants is not None)
    return LiveQuestion(
        tenants=tenants,
        scale=float(scale),
        growth=None if has_its_own_pace or values["growth"] is None else float(values["growth"]),
        until=asked.until,
        shards=int(values["shards"]) if values["shards"] else None,
        lose=asked.lose,
        headroom=float(values["headroom"]),
        confidence=float(values["confidence"]),
        most_calls=float(values["writes_per_shard"]),
    )


def _percentiles(quick: Answer) -> dict[str, tuple[Any, Any, Any]] | None:
    ranges = {name: setting for name, setting in quick.settings.items() if setting.is_range}
    if not ranges:
        return None
    draws = {name: _draws(setting, f"{quick.scenario.seed} {name}") for name, setting in ranges.items()}
    runs = []
    for index in range(SAMPLES):
        drawn = {name: values[index] for name, values in draws.items()}
        runs.append(quick.model.evaluate(quick.values | drawn))
    found = {}
    for rule in quick.model.rules:
        ordered = sorted((run[rule.key] for run in runs), key=_unstable_last)
        found[rule.key] = (ordered[SAMPLES // 10], ordered[SAMPLES // 2], ordered[9 * SAMPLES // 10])
    return found


def _draws(setting: Setting, seed: str) -> list[Fraction]:
    """Return the middle of each of SAMPLES equal slices of the range, in a seeded order."""
    draws = [setting.at(Fraction(2 * index + 1, 2 * SAMPLES)) for index in range(SAMPLES)]
    random.Random(seed).shuffle(draws)
    return draws


def _unstable_last(value: Any) -> Any:
    return math.inf if value is None else value


def curve(quick: Answer, points: int = 40) -> list[tuple[float, float]]:
    """Return the model's headline need against scale, up to twice the scale asked about."""
    model = quick.model
    top = 2 * max(quick.values[model.scale], 1)
    if model.name == "runtime":  # its rules cost time in proportion to the load
        points = max(2, min(points, int(40_000 / quick.values["pool_load"])))
    scales = [top * index / points for index in range(points + 1)]
    needs = (model.evaluate({**quick.values, model.scale: scale}, model.chart)[model.chart] for scale in scales)
    return [(float(scale), float(need)) for scale, need in zip(scales, needs, strict=True)]
