"""Charts: thin lines for history, and solid bars for how full something is."""

import bisect
import itertools
import math
from collections.abc import Callable, Mapping, Sequence

from console.support import text
from console.tui.lines import Line, Span, fit, graded, joined, rule
from console.watch import history
from console.watch.history import Points
from console.watch.timeline import Event

_BLOCKS = " ▁▂▃▄▅▆▇█"
AXIS = 8
_BREAKER = (("─", "green"), ("▒", "yellow"), ("█", "red"))
BREAKER_LEGEND = "─ closed  ▒ half-open  █ open"


def span(points: Points, now: float) -> float:
    """Return how far back to draw: a minute at first, and more as there is more."""
    known = now - points[0][0] if points else 0
    return next((seconds for seconds in (60, 120, 300, 600) if known <= seconds), history.SPAN_S)


def columns(points: Points, start: float, end: float, width: int) -> list[float | None]:
    """Return the highest value in each column, so no spike is lost. A value holds until the next is overdue."""
    times, step = [at for at, _ in points], (end - start) / max(1, width)
    gaps = sorted(b - a for a, b in itertools.pairwise(times))
    holds = max(6, 2.5 * gaps[3 * len(gaps) // 4]) if gaps else 6
    found: list[float | None] = []
    for column in range(width):
        left = start + column * step
        first, last = bisect.bisect_right(times, left), bisect.bisect_right(times, left + step)
        no_sample_here = first == last
        if no_sample_here and first > 0 and left - times[first - 1] <= holds:
            first -= 1
        found.append(max((value for _, value in points[first:last]), default=None))
    return found


def sparkline(points: Points, now: float, width: int, floor: float) -> str:
    """Draw ten seconds in each cell, so that it is redrawn seldom.

    The scale is at least `floor`, so that noise stays flat.
    """
    end = now // 10 * 10
    values = columns(points[-10 * width :], end - 10 * width, end, width)
    top = max([floor, *filter(None, values)])
    return "".join(" " if value is None else _BLOCKS[1 + int(7 * max(0, value) / top)] for value in values)


def round_up(value: float) -> float:
    """Round up to 1, 2, 4, 6, 8 or 10 of a power of ten, so that half of it is round too."""
    if value <= 0:
        return 0
    power = 10.0 ** math.floor(math.log10(value))
    return next(step * power for step in (1, 2, 4, 6, 8, 10) if step * power >= value * 0.999999)


def line(
    values: Sequence[float | None],
    height: int,
    show: Callable[[float], str],
    style: str,
    marks: Mapping[int, Span] | None = None,
) -> list[Line]:
    """Return a plot with its axes, of a value a column. An unknown is a gap. `marks` go on the axis, by column."""
    known = [value for value in values if value is not None]
    top, low = round_up(max([0, *known])), -round_up(-min([0, *known])) or 0
    levels = [None if value is None else round((value - low) / ((top - low) or 1) * (height - 1)) for value in values]
    cells = [[" "] * len(values) for _ in range(height)]
    for column, (before, level) in enumerate(itertools.pairwise([None, *levels])):
        if level is None:
            continue
        start = level if before is None else before
        for row in range(min(start, level), max(start, level)):
            cells[row][column] = "│"
        cells[start][column], cells[level][column] = (
            "─╯╮"[(level > start) - (level < start)],
            "─╭╰"[(level > start) - (level < start)],
        )
    rows = [[("".join(row), style if top != low else "dim")] for row in reversed(cells)]
    return _with_axes(rows, len(values), low, top, show, marks or {})


def against_a_level(
    values: Sequence[float], styles: Sequence[str], level: float, most: float, height: int, show: Callable[[float], str]
) -> list[Line]:
    """Return a plot from zero to at least `most`, with a dotted line at `level`."""
    top = 1.5 if 1 < most <= 1.5 else round_up(most)
    rows = _rows(values, styles, 0, top, height)
    at = height - max(1, math.ceil(height * min(1, level / top)))
    rows[at] = [("┄", "") if cell == " " else (cell, style) for cell, style in rows[at]]
    return _with_axes(rows, len(values), 0, top, show, {})


def _rows(values: Sequence[float | None], styles: Sequence[str], low: float, top: float, height: int) -> list[Line]:
    """Return a span a cell, from the top row down."""
    levels = [_in_eighths(value, low, top, height) for value in values]
    floors = range(8 * (height - 1), -1, -8)
    return [
        [(_BLOCKS[max(0, min(8, level - floor))], style) for level, style in zip(levels, styles, strict=True)]
        for floor in floors
    ]


def _with_axes(
    rows: list[Line], width: int, low: float, top: float, show: Callable[[float], str], marks: Mapping[int, Span]
) -> list[Line]:
    labels = _axis_labels(low, top, len(rows), show)
    lines: list[Line] = []
    for index, row in enumerate(rows):
        label = labels.get(index, "")
        tick = "┤" if label else "│"
        lines.append([(fit(label, AXIS - 1, right=True) + tick, "dim"), *joined(row)])
    base = joined(marks.get(column, ("─", "dim")) for column in range(width))
    return [*lines, [(fit(show(low), AXIS - 1, right=True) + "└", "dim"), *base]]


def _in_eighths(value: float | None, low: float, top: float, height: int) -> int:
    if value is None:
        return 0
    share = (value - low) / ((top - low) or 1)
    return max(1, round(share * height * 8))


def _axis_labels(low: float, top: float, height: int, show: Callable[[float], str]) -> dict[int, str]:
    """Return the labels by row, from the top."""
    if top == low:
        return {}
    labels = {0: show(top)}
    if height > 3:
        labels[height // 2] = show((low + top) / 2)
    return labels


def axis(labels: Sequence[str], width: int, indent: int = AXIS) -> Line:
    """Return labels at the left, middle and right of a plot `width` wide."""
    left, middle, right = labels
    return [(" " * indent + left + middle.center(max(0, width - len(left) - len(right))) + right, "dim")]


def time_axis(seconds: float, width: int, indent: int = AXIS) -> Line:
    return axis((f"-{seconds / 60:g}m", f"-{seconds / 120:g}m" if seconds > 60 else "-30s", "now"), width, indent)


def over_time(
    title: str,
    points: Points,
    now: float,
    seconds: float,
    size: tuple[int, int],
    show: Callable[[float], str],
    style: str,
    note: str = "",
    events: Sequence[Event] = (),
) -> list[Line]:
    width, height = size
    values = columns(points, now - seconds, now, width - AXIS)
    if all(value is None for value in values):
        return [rule(title, width), [(fit(f" {note or 'no data'}", width), "dim")], *([] for _ in range(height - 2))]
    latest = show(values[-1]) if values[-1] is not None else "no data now"
    plot = line(values, max(1, height - 3), show, style, _event_marks(events, now - seconds, now, len(values)))
    return [rule(title, width, f"{note} {latest}".strip()), *plot, time_axis(seconds, width - AXIS)]


def _event_marks(events: Sequence[Event], start: float, end: float, width: int) -> dict[int, Span]:
    marks = {}
    for event in sorted(events, key=lambda event: -event.severity.rank):
        if start <= event.at <= end:
            words, style = graded("", event.severity)
            marks[min(width - 1, int(width * (event.at - start) / (end - start)))] = (words[0], style)
    return marks


def breaker_strip(points: Points, now: float, seconds: float, width: int) -> Line:
    values = columns(points, now - seconds, now, width)
    return joined((" ", "") if value is None else _BREAKER[int(value)] for value in values)


def against_scale(
    title: str, curve: Points, marks: dict[str, float], size: tuple[int, int], show: Callable[[float], str]
) -> list[Line]:
    """Return a need against scale, with named scales marked under the axis."""
    width, height = size
    plot, top = width - AXIS, curve[-1][0]
    values = [curve[round(column / max(1, plot - 1) * (len(curve) - 1))][1] for column in range(plot)]
    under = [" "] * plot
    for name, scale in marks.items():
        at = max(0, min(plot - 1, round(scale / top * (plot - 1))))
        if at + len(name) < plot:
            label, start = f"▲{name}", at
        else:
            pointer = "▲" if scale <= top else "▶"
            label, start = name + pointer, at - len(name)
        is_free = start >= 0 and not "".join(under[start : start + len(label)]).strip()
        if is_free:
            under[start : start + len(label)] = label
    return [
        rule(title, width),
        *line(values, max(1, height - 4), show, "blue"),
        axis(("0", text.figure(top / 2), text.figure(top)), plot),
        [(" " * AXIS + "".join(under), "bold")],
    ]
