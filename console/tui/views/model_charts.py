"""A sizing drawn: each limit, each shard's fullness, and growth against capacity."""

import math
from collections.abc import Callable, Sequence

from console.sizing import answer as answers
from console.sizing import words
from console.sizing.answer import Answer
from console.sizing.layout import Layout
from console.support import text
from console.support.numbers import date_in
from console.tui import charts
from console.tui.lines import Line, beside, fit, gauge, paragraph, rule

Size = tuple[int, int]
Chart = Callable[[Answer, Size], list[Line]]
_GROWTH_IF_UNSET = 0.05
_LABEL = 16
_FIGURE = 7


def _bar(label: str, share: float, figure: str, style: str, width: int) -> Line:
    cells = max(1, width - _LABEL - _FIGURE - 2)
    filled = min(cells, math.ceil(share * cells))
    return [(fit(label, _LABEL), ""), (gauge(filled, cells), style), (fit(figure, _FIGURE, right=True), style)]


def _by_level(share: float, answer: Answer) -> str:
    if share > 1:
        return "bold red"
    return "yellow" if share > 1 - answer.values.get("headroom", 0.2) else "green"


def _waiting(title: str, width: int) -> list[Line]:
    return [rule(title, width), [(words.PENDING, "dim")]]


def _asks(answer: Answer, width: int) -> list[Line]:
    title = "Shards that each limit asks for"
    if answer.recommended is None:
        return _waiting(title, width)
    asks, limit = answer.recommended.asks, answer.recommended.limit
    bars = [
        _bar(ask, shards / max(asks.values()), text.count(shards), "bold blue" if ask is limit else "dim", width)
        for ask, shards in asks.items()
    ]
    return [rule(title, width), *bars]


def _use(answer: Answer, width: int) -> list[Line]:
    title = "Used, of what you have"
    if answer.recommended is None:
        return _waiting(title, width)
    bars = [
        _bar(limit.resource, limit.used, words.used(limit), _by_level(limit.used, answer), width)
        for limit in words.real_limits(answer)
    ]
    return [rule(title, width), *bars]


def limits(answer: Answer, width: int) -> list[Line]:
    blocks = []
    if answer.needs_placing:
        blocks.append(_asks)
    if words.real_limits(answer):
        blocks.append(_use)
    each = width // max(1, len(blocks))
    return beside([block(answer, each - 1) for block in blocks], each)


def shards(answer: Answer, size: Size) -> list[Line]:
    width, height = size
    if answer.recommended is None:
        return _waiting("Each shard's fullness", width)
    fleet = answer.fleet
    if fleet is None or not (fleet.before or fleet.after):
        return [
            rule("Each shard's fullness", width),
            *paragraph("This sizing lists no tenants to place.", width, "dim"),
        ]
    sides = [("now", fleet.before), ("after", None if fleet.after is fleet.before else fleet.after)]
    layouts = {name: layout for name, layout in sides if layout}
    top = max(1, *(max(layout.fullness) for layout in layouts.values()))
    each = width // len(layouts)
    return beside([_fullness(answer, *side, top, (each - 1, height)) for side in layouts.items()], each)


def _fullness(answer: Answer, when: str, layout: Layout, top: float, size: Size) -> list[Line]:
    width, height = size
    fullest_first = sorted(layout.fullness, reverse=True)
    values = _stretched(fullest_first, width - charts.AXIS)
    styles = [_by_level(value, answer) for value in values]
    plot = charts.against_a_level(values, styles, 1, top, max(1, height - 3), text.percent)
    title = f"{text.plural(len(layout.shards), 'shard')} {when}"
    note = "one example placement" if layout.is_example else "as placed today"
    return [
        rule(title, width, f"fullest {fullest_first[0]:.0%}"),
        *plot,
        charts.axis((note, "", ""), len(values)),
    ]


def _stretched(values: Sequence[float], columns: int) -> list[float]:
    return [values[column * len(values) // columns] for column in range(max(0, columns))]


def growth(answer: Answer, size: Size) -> list[Line]:
    width, height = size
    if answer.recommended is None:
        return _waiting("Growth", width)
    if not (answer.values["growth"] or answer.needs_placing):
        return _against_scale(answer, size)
    rate = float(answer.values["growth"] or _GROWTH_IF_UNSET)
    now = float(answer.values[answer.model.scale])
    whose, capacity = _capacity(answer)
    if not (capacity and now):
        return _against_scale(answer, size)
    months_left = max(0, math.log(capacity / now) / math.log1p(rate))
    months = min(1200, 12 * math.ceil(max(1, 1.3 * months_left) / 12))
    columns = max(2, width - charts.AXIS)
    values = [now * (1 + rate) ** (months * column / (columns - 1)) for column in range(columns)]
    styles = ["red" if value > capacity else "blue" for value in values]
    plot = charts.against_a_level(values, styles, capacity, max(capacity, *values), max(1, height - 4), text.figure)
    dates = [date_in(months * half / 2).strftime("%Y-%m") for half in range(3)]
    when = f"around {date_in(months_left)}" if months_left <= months else "in over a century"
    unset = "" if answer.values["growth"] else ", as an example"
    verdict = f"┄ {whose} is full at {text.figure(capacity)}: {when if months_left else 'it is past that now'}"
    return [
        rule(f"Growth of {text.percent(rate)} a month{unset}", width),
        *plot,
        charts.axis(dates, columns),
        [(fit(verdict, width), "bold")],
    ]


def _capacity(answer: Answer) -> tuple[str, float]:
    if answer.fits is not None:
        return "today's fleet", float(answer.fits)
    planned = answer.fleet.planned_full_at if answer.fleet else None
    return "the planned fleet", float(planned or 0)


def _against_scale(answer: Answer, size: Size) -> list[Line]:
    model = answer.model
    marks = {}
    if answer.fits:
        marks["today's fleet is full" if model.resources else "the pool is full"] = float(answer.fits)
    marks["asked"] = float(answer.values[model.scale])
    title = f"{model.chart} against {model.scale}".replace("_", " ")
    return charts.against_scale(title, answers.curve(answer), marks, size, text.figure)


def both(answer: Answer, size: Size) -> list[Line]:
    width, height = size
    if not answer.needs_placing:
        return growth(answer, size)
    half = width // 2
    return beside([shards(answer, (half - 1, height)), growth(answer, (half - 1, height))], half)
