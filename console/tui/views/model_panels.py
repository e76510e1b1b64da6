"""The models view's bill, and the notes below it."""

from console.sizing import words
from console.sizing.answer import Answer, Result
from console.sizing.model import HAVE, Input
from console.sizing.models.residents import ENGINE_SHARDS
from console.support.command import Message
from console.tui.lines import Line, Span, labelled, rule
from console.tui.table import Column


def need_columns(answer: Answer, pinned: Answer | None) -> list[Column[int]]:
    """A row is an index into the bill, so that two answers can share it."""
    results = words.bill(answer)

    def owned(index: int) -> str:
        count = answer.values.get(HAVE + results[index].rule.key)
        return "" if count is None else f"{int(count):,}"

    def spread(index: int) -> str:
        return words.billed_spread(answer, results[index])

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
        result = words.bill(answer)[index]
        shown = words.billed(answer, result)
        if result.value is None:
            return shown, "bold red"
        differs = against is not None and shown != words.billed(against, words.bill(against)[index])
        return shown, "bold" if differs else ""

    return Column(title, 10, cell, right=True)


def working(answer: Answer, result: Result, width: int) -> list[Line]:
    rests_on = f"{', '.join(result.rests_on)} figures; {words.reach(result)}"
    rows: list[tuple[str, Message]] = [
        ("Formula", f"{result.rule.formula} = {words.show(result.value, result.rule.unit)}")
    ]
    if result.rule is ENGINE_SHARDS:
        rows += words.working(answer)
    rows.append(("Rests on", rests_on))
    if answer.percentiles:
        rows.append(("p10/50/90", words.spread(answer, result)))
    return [rule(result.rule.label, width), *labelled(rows, width)]


def conclusions(answer: Answer, selected: Input | None, width: int) -> list[Line]:
    rows = [row for row in words.conclusions(answer) if row[0] not in ("Limit", "Next")]  # which are drawn
    if answer.percentiles and not answer.needs_placing:
        headline = next(result for result in answer.results if result.rule.key == answer.model.chart)
        rows.insert(0, ("p10/50/90", f"{headline.rule.label}: {words.spread(answer, headline)}"))
    title = f"{selected.name}: {selected.about}" if selected else ""
    return [rule(title, width), *labelled(rows, width)]
