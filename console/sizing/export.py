"""An answer as tables, and as JSON, CSV and Markdown."""

import csv
import io
import json
from collections.abc import Sequence
from dataclasses import asdict
from fractions import Fraction
from typing import Any

from console.sizing import live_words, words
from console.sizing.answer import Answer, Result
from console.sizing.fleet import MeasuredFleet
from console.sizing.layout import ShardLoss
from console.sizing.live import SizedShard
from console.sizing.model import HAVE
from console.sizing.models.residents import ENGINE_HOSTS
from console.sizing.verdict import LiveAnswer
from console.support import text
from console.support.command import Message, shown, shown_in_json

TextTable = tuple[list[str], list[list[str]]]
FORMAT = 1
KINDS = ("json", "csv", "markdown")


def number(value: Any) -> int | float | None:
    if value is None:
        return None
    return int(value) if isinstance(value, Fraction) and value.denominator == 1 else float(value)


def to_json(answer: Answer) -> dict[str, Any]:
    settings, results, then, fleet = answer.settings, answer.results, answer.then, answer.at_the_date.fleet
    fullest_first = iter(limit.resource for limit in answer.limits)
    return {
        "format": FORMAT,
        "model": answer.model.name,
        "name": answer.scenario.name or None,
        "recommended": asdict(answer.recommended) if answer.recommended else None,
        "headline": words.headline(answer),
        "inputs": {name: number(setting.value) for name, setting in settings.items()},
        "input_basis": {name: setting.basis for name, setting in settings.items()},
        "ranges": {name: [number(each.low), number(each.high)] for name, each in settings.items() if each.is_range},
        "needs": {result.rule.key: number(result.value) for result in results if result.rule.need},
        "needs_until": {each.rule.key: number(each.value) for each in then.results if each.rule.need} if then else None,
        "results": {result.rule.key: _result_json(result) for result in results},
        "unstable": any(result.value is None for result in results),
        "percentiles": _percentiles_json(answer),
        "seed": answer.scenario.seed,
        "limiting": next(fullest_first, None),
        "next_limiting": next(fullest_first, None),
        "limits": [asdict(limit) | {"fits": number(limit.fits)} for limit in answer.limits],
        "fits": number(answer.fits),
        "months_left": answer.months_left,
        "runs_out": words.runs_out(answer),
        "hottest": _hottest_json(fleet) if fleet else None,
        "loss": _loss_json(answer.fleet.loss) if answer.fleet and answer.fleet.loss else None,
        "engine_hosts": words.as_recommended(answer, ENGINE_HOSTS) if "shards_per_host" in answer.values else None,
        "until": str(answer.scenario.until) if answer.scenario.until else None,
        "lasts": answer.lasts,
        "live": _live_json(answer.live, fleet.after_a_loss) if answer.live and fleet else None,
        "calibration": answer.calibration.subject if answer.calibration else None,
        "notes": (*answer.doubts, *answer.remarks),
    }


def _live_json(live: LiveAnswer, after_a_loss: Sequence[SizedShard]) -> dict[str, Any]:
    def shards(sized: Sequence[SizedShard]) -> list[dict[str, Any]]:
        return [
            asdict(shard.load)
            | {
                "export_peak_bytes": shard.export_peak_bytes,
                "fullness": shard.fullness.used if shard.fullness else None,
                "limit": shard.fullness.ceiling if shard.fullness else None,
                "limits": {each.ceiling: each.used for each in shard.limits},
            }
            for shard in sized
        ]

    return {
        "verdict": live.judgement,
        "tenants": live.use.tenants,
        "fixes": [asdict(fix) | {"words": fix.sentence()} for fix in live.fixes],
        "shards": shards(live.shards),
        "recommended": shards(live.fixed),
        "asked_for": shards(live.asked_for if live_words.is_a_change(live) else ()),
        "after_a_loss": shards(after_a_loss),
        "shards_needed_until": live.shards_needed,
        "unmeasured": live.use.gaps,
        "growth": asdict(live.use.growth) if live.use.growth else None,
    }


def _hottest_json(fleet: MeasuredFleet) -> dict[str, Any]:
    too_big = [{"tenant": tenant.name, "residents": round(tenant.residents)} for tenant in fleet.hottest.too_big]
    return asdict(fleet.hottest) | {"too_big": too_big, "change": asdict(fleet.change) if fleet.change else None}


def _loss_json(loss: ShardLoss) -> dict[str, Any]:
    return asdict(loss) | {"moves": [move._asdict() for move in loss.moves]}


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


def _value_headers(answers: Sequence[Answer]) -> list[str]:
    headers = []
    for index, answer in enumerate(answers):
        headers.append(title(answer, index) if len(answers) > 1 else "value")
        if answer.percentiles:
            headers.append("p10 / p50 / p90")
    return headers


def bill(answers: Sequence[Answer]) -> TextTable:
    """Return what to run, for one answer or for several of one model side by side."""
    first = answers[0]
    has_some = any(first.values.get(HAVE + result.rule.key) for result in first.results)
    rows = []
    keys = {result.rule.key for answer in answers for result in words.bill(answer)}
    for results in zip(*([r for r in each.at_the_date.results if r.rule.key in keys] for each in answers), strict=True):
        row = [results[0].rule.label]
        for answer, result in zip(answers, results, strict=True):
            row.append(words.billed(answer, result))
            if answer.percentiles:
                row.append(words.billed_spread(answer, result))
        if has_some:
            have = first.values.get(HAVE + results[0].rule.key)
            row.append(text.count(float(have)) if have else "")
        rows.append(row)
    headers = [f"need by {first.scenario.until}" if first.then else "need", *_value_headers(answers)]
    return [*headers, "you have"] if has_some else headers, rows


def sums(answers: Sequence[Answer]) -> TextTable:
    """Return every rule with its evidence. These take the load to fall evenly, and keep no headroom."""
    rows = []
    for results in zip(*(answer.at_the_date.results for answer in answers), strict=True):
        row = [results[0].rule.label]
        for answer, result in zip(answers, results, strict=True):
            row.append(words.show(result.value, result.rule.unit))
            if answer.percentiles:
                row.append(words.spread(answer, result))
        rows.append([*row, "+".join(results[0].rests_on), words.reach(results[0]), results[0].rule.formula])
    return ["sum", *_value_headers(answers), "rests on", "reach", "formula"], rows


def render(answers: Sequence[Answer], kind: str) -> str:
    if kind == "csv":
        return _csv(answers)
    if kind == "markdown":
        return _markdown(answers)
    document = to_json(answers[0])
    if len(answers) > 1:
        document["compared"] = to_json(answers[1])
    return json.dumps(shown_in_json(document), indent=1) + "\n"


def _csv(answers: Sequence[Answer]) -> str:
    out = io.StringIO()
    writer = csv.writer(out, lineterminator="\n")
    writer.writerow(("scenario", "kind", "key", "value", "unit", "p10", "p50", "p90", "rests_on", "formula"))
    for index, answer in enumerate(answers):
        name = text.clean(title(answer, index))
        if name[0] in "=+-@":  # or a spreadsheet runs it
            name = f"'{name}"
        if answer.recommended and answer.recommended.engine_shards:
            shards, reason = answer.recommended.engine_shards, text.clean(answer.recommended.reason)
            writer.writerow((name, "recommended", "recommended_engine_shards", shards, "count", "", "", "", "", reason))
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
    def named(index: int) -> str:
        return f"**{text.markdown(title(answers[index], index))}**: " if len(answers) > 1 else ""

    def bullets(sentences: Sequence[tuple[str, Message]]) -> list[str]:
        return [f"- **{label}**: {text.markdown(shown(said))}" for label, said in sentences]

    def table(headers: list[str], rows: list[list[str]]) -> list[str]:
        return text.markdown_table([*map(text.markdown, headers)], rows)

    blocks = [[f"## Sizing: {answers[0].model.about}"]]
    blocks += [[named(index) + text.markdown(words.headline(answer))] for index, answer in enumerate(answers)]
    blocks += [table(*live_words.table(each.live)) for each in answers if each.live]
    blocks.append(table(*bill(answers)))
    for index, answer in enumerate(answers):
        blocks.append([f"### {text.markdown(title(answer, index))}" if len(answers) > 1 else "### Reading"])
        blocks.append(bullets([*words.conclusions(answer), *words.working(answer)]))
        inputs = [[name, words.understood(answer, name), each.basis] for name, each in answer.settings.items()]
        blocks.append(table(["input", "value", "basis"], inputs))
    blocks += [["### The plain sums, with no headroom"], table(*sums(answers))]
    return "\n\n".join("\n".join(block) for block in blocks) + "\n"
