"""size."""

import datetime
import math
import shutil
import sys
from collections.abc import Callable
from dataclasses import replace
from typing import Any

import click
from click.core import ParameterSource

from console.cli import output
from console.cli.options import FILE, NumberType, fleet_options, json_option, pairs, with_fleet
from console.cli.sections import with_flags_in
from console.settings import calibration as calibrations
from console.settings import paths
from console.settings.resolve import Settings
from console.sizing import export, layout, live_words, scenario, words
from console.sizing.answer import Answer, answer, complete
from console.sizing.layout import MAX_TENANTS
from console.sizing.model import HAVE, Basis
from console.sizing.models import MODELS
from console.sizing.scenario import Scenario
from console.sizing.tenants import Today
from console.support import text
from console.support.command import Command
from probes.errors import FleetError, InputError

_SHORTHAND = (
    "residents",
    "active",
    "agents",
    "circuits",
    "admitted",
    "pool",
    "tenants",
    "headroom",
    "confidence",
    "growth",
    "shards",
)
_ABOUT = {name: field.about for model in reversed(MODELS.values()) for name, field in model.fields.items()}


def _shorthand(command: Callable[..., Any]) -> Callable[..., Any]:
    for name in reversed(_SHORTHAND):
        click.option(f"--{name}", metavar="VALUE", help=f"{_ABOUT[name][0].upper()}{_ABOUT[name][1:]}.")(command)
    return command


def _today(settings: Settings, lose: str | None, sample: float) -> Today:
    from console.watch import measuring

    use = with_fleet(settings, lambda access: measuring.measure(access, sample=sample))
    lost = use.endpoints[layout.index_of(lose, use.endpoints)] if lose else None
    if unlisted := [name for name in use.silent if name != lost]:
        cause = f"--live needs every shard's graphs, and cannot list {text.some(unlisted)}"
        raise FleetError(cause, f"See {Command('doctor')}. To size the fleet without a dead shard, add --lose SHARD.")
    return Today.of(use)


_FLAGS = {
    "Your fleet": ("--live", "--tenants", "--scale", "--until", "--growth", "--shards", "--lose", "--sample"),
    "A planned fleet": (
        "--model",
        "--residents",
        "--active",
        "--agents",
        "--circuits",
        "--admitted",
        "--pool",
        "--have",
    ),
    "Assumptions": ("--headroom", "--confidence", "--calibration", "--set", "--inputs", "--seed"),
    "Files and output": ("--scenario", "--compare", "--explain", "--format", "--json"),
}


@click.command(cls=with_flags_in(_FLAGS))
@click.argument("file", metavar="[SCENARIO]", type=FILE, required=False)
@click.option("--model", type=click.Choice(list(MODELS), case_sensitive=False), help="[default: residents]")
@_shorthand
@click.option("--set", "assignments", multiple=True, metavar="NAME=VALUE", help="Any input; a range is LOW..HIGH.")
@click.option("--have", multiple=True, metavar="NAME=COUNT", help="What you have, such as engine_shards=20.")
@click.option(
    "--scale", metavar="FACTOR", help="Multiply the load, such as 5x or +50%. With --live, each tenant's size."
)
@click.option("--live", is_flag=True, help="Size the configured fleet, from what is measured on each shard.")
@click.option(
    "--sample", type=NumberType("seconds", 0.1, 600), default="3s", help="With --live, how long to count calls."
)
@click.option("--until", metavar="DATE", help="Will it last until then? Such as June, 2027-06-15 or 6mo.")
@click.option("--calibration", metavar="NAME", help="Use figures saved by calibrate or drill.")
@click.option("--scenario", "named", type=FILE, help="The same as SCENARIO.")
@click.option("--compare", type=FILE, metavar="SCENARIO", help="A second scenario, to set beside this one.")
@click.option("--seed", type=NumberType("count"), help="For ranges, and the example placement.")
@click.option("--lose", metavar="SHARD", help="List where that shard's tenants would go: its name or number.")
@click.option("--explain", is_flag=True, help="Show the working too.")
@click.option("--inputs", "list_inputs", is_flag=True, help="List the model's inputs.")
@click.option("--format", "kind", type=click.Choice(["text", *export.KINDS]), default="text")
@json_option
@fleet_options(lazy=True)
def size(settings: Callable[[], Settings], kind: str, as_json: bool, **given: Any) -> None:
    """Say whether the fleet can take more load, or what a planned one needs.

    Numbers are read as people write them: 1M, 250k, 1,000,000, 2%, 64Gi, 150ms, 7 days.
    """
    asked = _scenario_from(given)
    if (given["live"] or asked.lose) and asked.model != "residents":
        raise click.UsageError("--live and --lose go with the residents model")
    if not given["live"] and click.get_current_context().get_parameter_source("sample") is not ParameterSource.DEFAULT:
        raise click.UsageError("--sample goes with --live")
    today = _today(settings(), asked.lose, given["sample"]) if given["live"] else None
    if asked.model == "runtime" and "agents" in asked.inputs:
        asked = _in_circuits(asked)
    first = _quick(asked, today)
    if given["list_inputs"]:
        _list_inputs(first, as_json)
        return
    answers = [complete(first)]
    if given["compare"]:
        answers.append(complete(_quick(scenario.load(given["compare"]), today)))
    if answers[-1].model is not first.model:
        raise InputError("the two scenarios use different models", "Compare two of one model.")
    if as_json:
        kind = "json"
    if kind == "text":
        if not (asked.inputs or today or asked.scale):
            output.paragraph("This is an example, from the default inputs. To size your own fleet, add --live.")
        _show(answers, explain=given["explain"])
    else:
        click.echo(export.render(answers, kind).encode(), nl=False)  # UTF-8 in any locale


def _scenario_from(given: dict[str, Any]) -> Scenario:
    """Return the file, if there is one, under the flags."""
    path = given["file"] or given["named"]
    from_file = scenario.load(path) if path else Scenario()
    inputs = dict(from_file.inputs)
    inputs |= {name: given[name] for name in _SHORTHAND if given[name] is not None}
    inputs |= {name.strip(): value for name, value in pairs("--set", given["assignments"]).items()}
    inputs |= {HAVE + name.strip(): value for name, value in pairs("--have", given["have"]).items()}
    overrides = {
        name: given[name] for name in ("model", "calibration", "seed", "lose", "scale") if given[name] is not None
    }
    if given["until"]:
        overrides["until"] = scenario.date_from(given["until"], datetime.date.today())
    return replace(from_file, inputs=inputs, **overrides)


def _in_circuits(asked: Scenario) -> Scenario:
    """The runtime model's unit is the circuit, so --agents is converted."""
    inputs = dict(asked.inputs)
    agents = scenario.setting(MODELS["platform"].fields["agents"], inputs.pop("agents"), Basis.GIVEN).value
    each = _quick(replace(asked, inputs=inputs), None).values["agents_per_circuit"]
    return replace(asked, inputs=inputs | {"circuits": str(math.ceil(agents / each))})


def _quick(asked: Scenario, today: Today | None) -> Answer:
    calibration = calibrations.load(paths.state_dir(), asked.calibration) if asked.calibration else None
    return answer(asked, calibration, today)


def _list_inputs(of: Answer, as_json: bool) -> None:
    rows = []
    for name, field in of.model.fields.items():
        setting = of.settings.get(name)
        if setting:
            rows.append((name, words.understood(of, name), setting.basis.value, field.about))
        else:
            rows.append((name, text.UNKNOWN, "", field.about))
    headers = ("input", "value", "basis", "about")
    if as_json:
        output.emit_json({"inputs": [dict(zip(headers, row, strict=True)) for row in rows]})
    else:
        output.table(headers, rows, right=[1])


def _show(answers: list[Answer], *, explain: bool) -> None:
    titles = [f"{export.title(each, index)}: " if len(answers) > 1 else "" for index, each in enumerate(answers)]
    for title, each in zip(titles, answers, strict=True):
        output.paragraph(title + words.headline(each))
    output.say()
    for live in filter(None, (each.live for each in answers)):
        headers, rows = live_words.table(live)
        output.table(headers, rows, right=range(1, 5))
    with_the_bill = explain or any(map(words.shows_the_bill, answers))
    if with_the_bill:
        if answers[0].live:
            output.say()
        headers, rows = export.bill(answers)
        output.table(headers, rows, right=range(1, len(headers)))
    for title, each in zip(titles, answers, strict=True):
        if lines := [*([("Inputs", words.chosen_inputs(each))] if with_the_bill else []), *words.conclusions(each)]:
            output.say()
            if title:
                output.say(title.strip())
            output.labelled(lines)
    if answers[0].scenario.lose:
        _show_loss(answers[0])
    output.say()
    if explain:
        _show_working(answers)
    else:
        output.say("Add --explain for the working.")


def _show_loss(of: Answer) -> None:
    loss = of.fleet.loss if of.fleet else None
    output.say()
    if loss is None:
        output.paragraph(f"--lose needs two shards or more, and from 1 to {MAX_TENANTS:,} tenants to place.")
        return
    rows = [(move.tenant, f"{move.residents:,}", words.shard_name(move.to)) for move in loss.moves]
    output.table(("tenant", "residents", "would go to"), rows, right=[1])
    output.paragraph("Their data does not follow by itself: drain the shard first, or restore it from a backup.")


def _show_working(answers: list[Answer]) -> None:
    for each in answers:
        output.labelled(words.working(each))
    output.say("The plain sums, with no headroom:")
    with_reach = len({words.reach(result) for result in answers[0].results}) > 1
    headers, rows = export.sums(answers)
    figures = range(1, len(headers) - 3)
    lines = [headers, *rows]
    if not with_reach:
        _drop_column(lines, len(headers) - 2)
    width = sum(max(map(len, column)) + 2 for column in zip(*lines, strict=True))
    formulas_fit = not sys.stdout.isatty() or width <= shutil.get_terminal_size().columns
    if not formulas_fit:
        _drop_column(lines, len(headers) - 1)
    output.table(headers, rows, right=figures)
    if not formulas_fit:
        output.say()
        output.labelled((result.rule.key, f"= {result.rule.formula}") for result in answers[0].results)


def _drop_column(lines: list[list[str]], index: int) -> None:
    for line in lines:
        del line[index]
