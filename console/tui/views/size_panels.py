"""The size view's table of needs, and the notes and chart below it."""

from console.sizing import export
from console.sizing.answer import Answer, Result
from console.sizing.model import HAVE, Input
from console.support import text
from console.tui import charts
from console.tui.lines import Line, Span, labelled, rule
from console.tui.table import Column
from console.watch.history import Points


def need_columns(answer: Answer, pinned: Answer | None) -> list[Column[int]]:
    """A row is an index into the results, so that two answers can share it."""
    results = answer.results

    def owned(index: int) -> str:
        count = answer.values.get(HAVE + results[index].rule.key)
        return "" if count is None else f"{int(count):,}"

    def spread(index: int) -> str:
        return export.spread(answer, results[index])

    columns: list[Column[int]] = [Column("need", 12, lambda index: results[index].rule.label, grow=2)]
    if pinned:
        columns += [_values("A", pinned), _values("B", answer, against=pinned)]
    else:
        columns.append(_values("value", answer))
    if any(map(owned, range(len(results)))):
        columns.append(Column("today", 6, owned, right=True, needs=52 if pinned else 0))
    if answer.percentiles:
        columns.append(Column("p10 / p50 / p90", 24, spread, grow=1, needs=70, right=True))
    columns.append(Column("rests on", 24, lambda index: "+".join(results[index].rests_on), needs=95))
    return columns


def _values(title: str, answer: Answer, against: Answer | None = None) -> Column[int]:
    def cell(index: int) -> Span:
        result = answer.results[index]
        words = export.show(result.value, result.rule.unit)
        if result.value is None:
            return words, "bold red"
        differs = against is not None and result.value != against.results[index].value
        return words, "bold" if differs else ""

    return Column(title, 10, cell, right=True)


def working(answer: Answer, result: Result, width: int) -> list[Line]:
    rests_on = f"{', '.join(result.rests_on)} figures; {export.reach(result)}"
    rows = [("Formula", result.rule.formula), ("Rests on", rests_on)]
    if answer.percentiles:
        rows.append(("p10/50/90", export.spread(answer, result)))
    return [rule(result.rule.label, width), *labelled(rows, width)]


def conclusions(answer: Answer, selected: Input | None, width: int) -> list[Line]:
    rows = export.conclusions(answer)
    if answer.percentiles:
        headline = next(result for result in answer.results if result.rule.key == answer.model.chart)
        rows.insert(0, ("p10/50/90", f"{headline.rule.label}: {export.spread(answer, headline)}"))
    title = f"{selected.name}: {selected.about}" if selected else ""
    return [rule(title, width), *labelled(rows, width)]


def chart(answer: Answer, curve: Points, width: int, height: int) -> list[Line]:
    model = answer.model
    marks = {}
    if answer.fits:
        label = "today's fleet is full" if model.resources else "the pool is full"
        marks[label] = float(answer.fits)
    marks["asked"] = float(answer.values[model.scale])
    title = f"{model.chart} against {model.scale}".replace("_", " ")
    return charts.against_scale(title, curve, marks, (width, min(height, 18)), text.figure)
