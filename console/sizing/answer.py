"""A scenario worked out: needs with their evidence, what runs out first, and when."""

import math
import random
from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from fractions import Fraction
from typing import Any

from console.settings.calibration import Calibration
from console.sizing import hottest
from console.sizing.hottest import Hottest, Today
from console.sizing.model import HAVE, Model, Rule, Values
from console.sizing.models import MODELS
from console.sizing.scenario import Scenario, Setting, settings

SAMPLES = 400
_BOUNDLESS = 10**15


@dataclass(frozen=True)
class Result:
    rule: Rule
    value: Any  # None when unstable
    rests_on: tuple[str, ...]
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
    months_left: float | None
    remarks: tuple[str, ...]
    calibration: Calibration | None = None
    today: Today | None = None
    # Slower to work out: see `complete`.
    percentiles: Mapping[str, tuple[Any, Any, Any]] | None = None
    hottest: Hottest | None = None

    @property
    def fits(self) -> Fraction | None:
        """How far the scale can go on what the operator has."""
        mine = [limit for limit in self.limits if limit.owned or not self.model.resources]
        return min((limit.fits for limit in mine if limit.fits is not None), default=None)


def fits(model: Model, values: Values, need: str, have: Fraction) -> Fraction | None:
    """The largest scale whose need is at most `have`: the forward rule, bisected, so the two cannot disagree."""

    def enough(scale: int) -> bool:
        return bool(model.evaluate({**values, model.scale: Fraction(scale)}, need)[need] <= have)

    if enough(_BOUNDLESS):
        return None
    if (mark := values[need]) and enough(guess := int(values[model.scale] * have / mark)) and not enough(guess + 1):
        return Fraction(guess)  # often exact, and then no search is needed
    low, high = 0, max(1, int(values[model.scale]))
    while enough(high):
        low, high = high, 4 * high
    while high - low > 1:
        middle = (low + high) // 2
        low, high = (middle, high) if enough(middle) else (low, middle)
    return Fraction(low)


def _limits(model: Model, values: Values) -> tuple[Limit, ...]:
    scale, found = values[model.scale], []
    owned = [resource for resource in model.resources if values[HAVE + resource.owned] is not None]
    for resource in owned or (() if model.ceilings else model.resources):
        most = fits(model, values, resource.need, values[HAVE + resource.owned if owned else resource.owned])
        used = 0 if most is None else float(scale / most) if most else float(bool(scale)) * _BOUNDLESS
        found.append(Limit(resource.label, used, most, bool(owned)))
    for ceiling in () if owned else model.ceilings:
        used = ceiling.evaluate(values)
        grows = used and model.scale in model.uses(ceiling.key)
        found.append(Limit(ceiling.label, float(used), scale / Fraction(used) if grows else None, False))
    return tuple(sorted(found, key=lambda limit: -limit.used))


def answer(scenario: Scenario, calibration: Calibration | None = None, today: Today | None = None) -> Answer:
    """The quick part."""
    model = MODELS[scenario.model]
    chosen = settings(model, scenario, calibration)
    if today and model.name == "residents":
        seen = {f"{HAVE}engine_shards": len(today.endpoints)}
        seen |= {"residents": today.residents(chosen["bytes_per_resident"].value)} if today.graphs else {}
        chosen = settings(model, scenario, calibration, seen)
    values = model.evaluate({name: chosen[name].value if name in chosen else None for name in model.fields})

    def result(rule: Rule) -> Result:
        used = model.uses(rule.key) & chosen.keys()
        reach = model.measured
        if reach and calibration and used & calibration.figures.keys() and reach[0] in calibration.scale:
            reach = (reach[0], max(1, int(calibration.scale[reach[0]])))
        stretch = float(values[reach[0]] / reach[1]) if reach else None
        return Result(rule, values[rule.key], tuple(sorted({chosen[name].basis for name in used})), stretch)

    limits, remarks = _limits(model, values), tuple(model.remarks(values))
    made = Answer(
        scenario, model, chosen, values, tuple(map(result, model.rules)), limits, None, remarks, calibration, today
    )
    scale, growth = values[model.scale], values["growth"]
    if made.fits is None or not growth or not scale:
        return made
    return replace(made, months_left=math.log(made.fits / scale) / math.log1p(growth) if made.fits > scale else 0)


def complete(quick: Answer, wanted: Callable[[], bool] = lambda: True) -> Answer:
    """Add the slow part: percentiles, and real placement. It can take seconds, and stops once no longer `wanted`."""
    hot = (
        hottest.estimate(quick.values, quick.scenario.seed, quick.today, wanted)
        if quick.model.name == "residents"
        else None
    )
    return replace(quick, percentiles=_percentiles(quick), hottest=hot)


def _percentiles(quick: Answer) -> dict[str, tuple[Any, Any, Any]] | None:
    draws = {}
    for name, spread in quick.settings.items():
        if spread.low != spread.high:  # one draw in each of SAMPLES equal slices, in a seeded order
            draws[name] = [spread.at(Fraction(2 * index + 1, 2 * SAMPLES)) for index in range(SAMPLES)]
            random.Random(f"{quick.scenario.seed} {name}").shuffle(draws[name])
    if not draws:
        return None
    runs = [quick.model.evaluate(quick.values | {n: drawn[i] for n, drawn in draws.items()}) for i in range(SAMPLES)]
    found = {}
    for rule in quick.model.rules:
        ordered = sorted((run[rule.key] for run in runs), key=lambda value: math.inf if value is None else value)
        found[rule.key] = (ordered[SAMPLES // 10], ordered[SAMPLES // 2], ordered[9 * SAMPLES // 10])
    return found


def curve(quick: Answer, points: int = 40) -> list[tuple[float, float]]:
    """The model's headline need against scale, up to twice the scale asked about."""
    model, top = quick.model, 2 * max(quick.values[quick.model.scale], 1)
    if model.name == "runtime":  # its rules cost time in proportion to the load
        points = max(2, min(points, int(40_000 / quick.values["pool_load"])))
    scales = [top * index / points for index in range(points + 1)]
    needs = (model.evaluate({**quick.values, model.scale: scale}, model.chart)[model.chart] for scale in scales)
    return [(float(scale), float(need)) for scale, need in zip(scales, needs, strict=True)]
