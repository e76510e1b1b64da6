"""An answer in words, and as JSON, CSV and Markdown."""

import csv
import datetime
import io
import json
from collections.abc import Iterator, Sequence
from dataclasses import asdict
from fractions import Fraction
from typing import Any

from console.sizing.answer import Answer, Result
from console.sizing.hottest import Hottest
from console.sizing.model import Model
from console.support import text

FORMAT = 1
KINDS = ("json", "csv", "markdown")


def number(value: Any) -> int | float | None:
    if value is None:
        return None
    return int(value) if isinstance(value, Fraction) and value.denominator == 1 else float(value)


def show(value: Any, unit: str) -> str:
    if value is None:
        return "unstable"
    if unit == "share":
        return f"{float(value) * 100:.3g}%"
    if unit == "count" or (unit == "number" and value >= 100):
        return f"{round(value):,}"
    return {"bytes": text.size, "seconds": text.duration}.get(unit, text.figure)(float(value))


def spread(answer: Answer, result: Result) -> str:
    cuts = answer.percentiles[result.rule.key] if answer.percentiles else ()
    return " / ".join(show(cut, result.rule.unit) for cut in cuts)


def reach(result: Result) -> str:
    if result.extrapolation is None:
        return "never measured"
    return f"{text.figure(result.extrapolation)}x measured" if result.extrapolation > 1 else "within measured"


def reach_sentence(answer: Answer) -> str:
    stretch = answer.results[0].extrapolation
    if stretch is None or answer.model.measured is None:
        return "These are planning figures: nothing here was measured at any scale."
    what = answer.model.measured[0]
    if stretch <= 1:
        return f"This many {what} is within what has been measured."
    return f"This is {text.figure(stretch)} times the most {what} ever measured, extrapolated linearly."


def runs_out(answer: Answer) -> str | None:
    if answer.months_left is None or answer.months_left > 12_000:
        return None
    return str(datetime.date.today() + datetime.timedelta(days=answer.months_left * 30.44))


def conclusions(answer: Answer) -> list[tuple[str, str]]:
    """What an operator asked, in labelled sentences."""
    lines = [*_limit_lines(answer), *_growth_lines(answer)]
    if answer.hottest:
        lines += _hottest_lines(answer.hottest, answer.values["headroom"])
    if answer.calibration:
        lines.append(("Measured", f"on {answer.calibration.subject}, {answer.calibration.measured_at[:10]}"))
    return lines + [("Note", remark) for remark in answer.remarks]


def _at_scale(model: Model, scale: Fraction) -> str:
    what = model.scale.replace("arrival_rate", "circuits a second")
    return f"{show(scale, model.fields[model.scale].unit)} {what}"


def _limit_lines(answer: Answer) -> Iterator[tuple[str, str]]:
    model = answer.model
    for label, limit in zip(("Limit", "Next"), answer.limits, strict=False):
        used = f"{limit.used:.0%}" if limit.used < 1000 else "over 1,000x"
        words = f"{limit.resource}: {used} used"
        if not (limit.owned or model.ceilings):
            words += " as sized"
        if limit.fits is not None:
            words += f", full at {_at_scale(model, limit.fits)}"
        yield label, words
    if answer.fits is not None:
        yield "Fits", f"{_at_scale(model, answer.fits)} on what you have"


def _growth_lines(answer: Answer) -> Iterator[tuple[str, str]]:
    if answer.months_left == 0:
        yield "Runs out", "it already has"
    elif answer.months_left is not None:
        yield "Runs out", f"in {answer.months_left:,.1f} months, around {runs_out(answer) or 'never'}"
    elif answer.values["growth"] and answer.fits is None:
        yield "Runs out", "say what you have first, such as --have engine_shards=20"


def _hottest_lines(hot: Hottest, headroom: Fraction) -> Iterator[tuple[str, str]]:
    sentences = []
    if hot.fullest_at_published:
        shards = text.plural(hot.published_shards, "shard")
        sentences.append(f"With {shards} the fullest is {hot.fullest_at_published:.0%} full.")
    if hot.shards:
        draining = f", or {hot.shards_with_move:,} while one is drained" if hot.shards_with_move else ""
        sentences.append(f"Keeping {show(headroom, 'share')} free takes {hot.shards:,}{draining}.")
    if hot.note:
        sentences.append(hot.note)
    if hot.fullest_at_published:
        sentences.append(f"By {hot.method}.")
    yield "Hottest", " ".join(sentences)
    change = hot.change
    if change:
        moved = f"{text.plural(change.graphs, 'graph')}, about {text.size(change.bytes)}"
        yield "Move", f"{change.from_shards:,} to {change.to_shards:,} shards moves {moved}, held twice until cleanup."
        yield "Run", change.command


def to_json(answer: Answer) -> dict[str, Any]:
    settings, results = answer.settings, answer.results
    fullest_first = iter(limit.resource for limit in answer.limits)
    return {
        "format": FORMAT,
        "model": answer.model.name,
        "name": answer.scenario.name or None,
        "inputs": {name: number(setting.value) for name, setting in settings.items()},
        "input_basis": {name: setting.basis for name, setting in settings.items()},
        "ranges": {name: [number(each.low), number(each.high)] for name, each in settings.items() if each.is_range},
        "needs": {result.rule.key: number(result.value) for result in results if result.rule.need},
        "results": {result.rule.key: _result_json(result) for result in results},
        "unstable": any(result.value is None for result in results),
        "percentiles": _percentiles_json(answer),
        "seed": answer.scenario.seed,
        "limiting": next(fullest_first, None),
        "next_limiting": next(fullest_first, None),
        "limits": [asdict(limit) | {"fits": number(limit.fits)} for limit in answer.limits],
        "fits": number(answer.fits),
        "months_left": answer.months_left,
        "runs_out": runs_out(answer),
        "hottest": asdict(answer.hottest) if answer.hottest else None,
        "calibration": answer.calibration.subject if answer.calibration else None,
        "notes": answer.remarks,
    }


def _result_json(result: Result) -> dict[str, Any]:
    return {
        "value": number(result.value),
        "unit": result.rule.unit,
        "formula": result.rule.formula,
        "rests_on": result.rests_on,
        "extrapolation": result.extrapolation,
    }


def _percentiles_json(answer: Answer) -> dict[str, Any] | None:
    if not answer.percentiles:
        return None
    return {
        key: {"p10": number(p10), "p50": number(p50), "p90": number(p90)}
        for key, (p10, p50, p90) in answer.percentiles.items()
    }


def title(answer: Answer, index: int) -> str:
    return answer.scenario.name or "AB"[index % 2]


def table(answers: Sequence[Answer]) -> tuple[list[str], list[list[str]]]:
    """One answer with its evidence, or several of one model side by side."""
    ranged = any(answer.percentiles for answer in answers)
    headers = ["need"]
    for index, answer in enumerate(answers):
        headers.append(title(answer, index) if len(answers) > 1 else "value")
        if ranged:
            headers.append("p10 / p50 / p90")
    rows = []
    for at, result in enumerate(answers[0].results):
        row = [result.rule.label]
        for answer in answers:
            row.append(show(answer.results[at].value, result.rule.unit))
            if ranged:
                row.append(spread(answer, answer.results[at]))
        rows.append([*row, "+".join(result.rests_on), reach(result), result.rule.formula])
    return [*headers, "rests on", "reach", "formula"], rows


def render(answers: Sequence[Answer], kind: str) -> str:
    if kind == "csv":
        return _csv(answers)
    if kind == "markdown":
        return _markdown(answers)
    document = to_json(answers[0])
    if len(answers) > 1:
        document["compared"] = to_json(answers[1])
    return json.dumps(document, indent=1) + "\n"


def _csv(answers: Sequence[Answer]) -> str:
    out = io.StringIO()
    writer = csv.writer(out, lineterminator="\n")
    writer.writerow(("scenario", "kind", "key", "value", "unit", "p10", "p50", "p90", "rests_on", "formula"))
    for index, answer in enumerate(answers):
        name = text.clean(title(answer, index))
        if name[0] in "=+-@":  # or a spreadsheet runs it
            name = f"'{name}"
        for key, setting in answer.settings.items():
            unit = answer.model.fields[key].unit
            writer.writerow((name, "input", key, number(setting.value), unit, "", "", "", setting.basis, ""))
        for result in answer.results:
            rule = result.rule
            cuts = map(_cell, answer.percentiles[rule.key]) if answer.percentiles else ("", "", "")
            evidence = ("+".join(result.rests_on), rule.formula)
            writer.writerow((name, "result", rule.key, _cell(result.value), rule.unit, *cuts, *evidence))
    return out.getvalue()


def _cell(value: Any) -> object:
    return "unstable" if value is None else number(value)


def _markdown(answers: Sequence[Answer]) -> str:
    headers, rows = table(answers)
    lines = [f"## Sizing: {answers[0].model.about}", "", *text.markdown_table([*map(text.markdown, headers)], rows)]
    for index, answer in enumerate(answers):
        lines += ["", f"### {text.markdown(title(answer, index))}" if len(answers) > 1 else "### Reading", ""]
        lines += [f"- **{label}**: {text.markdown(words)}" for label, words in conclusions(answer)]
        inputs = [(n, show(s.value, answer.model.fields[n].unit), s.basis) for n, s in answer.settings.items()]
        lines += ["", *text.markdown_table(("input", "value", "basis"), inputs)]
    return "\n".join(lines) + "\n"
