"""An answer in words, and as JSON, CSV and Markdown."""

import csv
import datetime
import io
import json
from collections.abc import Sequence
from dataclasses import asdict
from fractions import Fraction
from typing import Any

from console.sizing.answer import Answer, Result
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
    model, lines = answer.model, []
    what, unit = model.scale.replace("arrival_rate", "circuits a second"), model.fields[model.scale].unit
    for label, limit in zip(("Limit", "Next"), answer.limits, strict=False):
        full = f", full at {show(limit.fits, unit)} {what}" if limit.fits is not None else ""
        used = f"{limit.used:.0%}" if limit.used < 1000 else "over 1,000x"
        basis = "" if limit.owned or model.ceilings else " as sized"
        lines.append((label, f"{limit.resource}: {used} used{basis}{full}"))
    if answer.fits is not None:
        lines.append(("Fits", f"{show(answer.fits, unit)} {what} on what you have"))
    if answer.months_left is not None:
        when = f"in {answer.months_left:,.1f} months, around {runs_out(answer) or 'never'}"
        lines.append(("Runs out", when if answer.months_left else "it already has"))
    elif answer.values["growth"] and answer.fits is None:
        lines.append(("Runs out", "say what you have first, such as --have engine_shards=20"))
    if hot := answer.hottest:
        words = []
        if hot.fullest_at_published:
            words.append(
                f"With {text.plural(hot.published_shards, 'shard')} the fullest is {hot.fullest_at_published:.0%} full."
            )
        if hot.shards:
            draining = f", or {hot.shards_with_move:,} while one is drained" if hot.shards_with_move else ""
            words.append(f"Keeping {show(answer.values['headroom'], 'share')} free takes {hot.shards:,}{draining}.")
        words += [hot.note] if hot.note else []
        lines.append(("Hottest", " ".join(words) + (f" By {hot.method}." if hot.fullest_at_published else "")))
        if change := hot.change:
            moved = f"{text.plural(change.graphs, 'graph')}, about {text.size(change.bytes)}"
            lines.append(
                (
                    "Move",
                    f"{change.from_shards:,} to {change.to_shards:,} shards moves {moved}, held twice until cleanup.",
                )
            )
            lines.append(("Run", change.command))
    if answer.calibration:
        lines.append(("Measured", f"on {answer.calibration.subject}, {answer.calibration.measured_at[:10]}"))
    return lines + [("Note", remark) for remark in answer.remarks]


def to_json(answer: Answer) -> dict[str, Any]:
    limits = [asdict(limit) | {"fits": number(limit.fits)} for limit in answer.limits]
    cuts = {
        key: dict(zip(("p10", "p50", "p90"), map(number, values), strict=True))
        for key, values in (answer.percentiles or {}).items()
    }
    return {
        "format": FORMAT,
        "model": answer.model.name,
        "name": answer.scenario.name or None,
        "inputs": {name: number(setting.value) for name, setting in answer.settings.items()},
        "input_basis": {name: setting.basis for name, setting in answer.settings.items()},
        "ranges": {n: [number(s.low), number(s.high)] for n, s in answer.settings.items() if s.low != s.high},
        "needs": {result.rule.key: number(result.value) for result in answer.results if result.rule.need},
        "results": {
            result.rule.key: {
                "value": number(result.value),
                "unit": result.rule.unit,
                "formula": result.rule.formula,
                "rests_on": result.rests_on,
                "extrapolation": result.extrapolation,
            }
            for result in answer.results
        },
        "unstable": any(result.value is None for result in answer.results),
        "percentiles": cuts or None,
        "seed": answer.scenario.seed,
        "limiting": limits[0]["resource"] if limits else None,
        "next_limiting": limits[1]["resource"] if len(limits) > 1 else None,
        "limits": limits,
        "fits": number(answer.fits),
        "months_left": answer.months_left,
        "runs_out": runs_out(answer),
        "hottest": asdict(answer.hottest) if answer.hottest else None,
        "calibration": answer.calibration.subject if answer.calibration else None,
        "notes": answer.remarks,
    }


def title(answer: Answer, index: int) -> str:
    return answer.scenario.name or "AB"[index % 2]


def table(answers: Sequence[Answer]) -> tuple[list[str], list[list[str]]]:
    """One answer with its evidence, or several of one model side by side."""
    first, ranged = answers[0], any(answer.percentiles for answer in answers)
    headers = ["need"]
    for index, answer in enumerate(answers):
        headers += [title(answer, index) if len(answers) > 1 else "value", *(["p10 / p50 / p90"] * ranged)]
    rows = []
    for at, result in enumerate(first.results):
        row = [result.rule.label]
        for answer in answers:
            row += [show(answer.results[at].value, result.rule.unit), *([spread(answer, answer.results[at])] * ranged)]
        rows.append([*row, "+".join(result.rests_on), reach(result), result.rule.formula])
    return [*headers, "rests on", "reach", "formula"], rows


def render(answers: Sequence[Answer], kind: str) -> str:
    if kind == "json":
        documents = [to_json(answer) for answer in answers]
        return json.dumps(documents[0] | ({"compared": documents[1]} if len(documents) > 1 else {}), indent=1) + "\n"
    return _csv(answers) if kind == "csv" else _markdown(answers)


def _csv(answers: Sequence[Answer]) -> str:
    out = io.StringIO()
    writer = csv.writer(out, lineterminator="\n")
    writer.writerow(("scenario", "kind", "key", "value", "unit", "p10", "p50", "p90", "rests_on", "formula"))
    for index, answer in enumerate(answers):
        name = text.clean(title(answer, index))
        name = f"'{name}" if name[0] in "=+-@" else name  # or a spreadsheet runs it
        for key, setting in answer.settings.items():
            unit = answer.model.fields[key].unit
            writer.writerow((name, "input", key, number(setting.value), unit, "", "", "", setting.basis, ""))
        for result in answer.results:
            rule = result.rule
            figures = (result.value, *(answer.percentiles[rule.key] if answer.percentiles else ()))
            value, *cuts = ("unstable" if figure is None else number(figure) for figure in figures)
            evidence = ("+".join(result.rests_on), rule.formula)
            writer.writerow((name, "result", rule.key, value, rule.unit, *(cuts or [""] * 3), *evidence))
    return out.getvalue()


def _markdown(answers: Sequence[Answer]) -> str:
    headers, rows = table(answers)
    lines = [f"## Sizing: {answers[0].model.about}", "", *text.markdown_table([*map(text.markdown, headers)], rows)]
    for index, answer in enumerate(answers):
        lines += ["", f"### {text.markdown(title(answer, index))}" if len(answers) > 1 else "### Reading", ""]
        lines += [f"- **{label}**: {text.markdown(words)}" for label, words in conclusions(answer)]
        inputs = [(n, show(s.value, answer.model.fields[n].unit), s.basis) for n, s in answer.settings.items()]
        lines += ["", *text.markdown_table(("input", "value", "basis"), inputs)]
    return "\n".join(lines) + "\n"
