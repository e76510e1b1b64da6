"""size, calibrate and drill."""

import math
import shutil
import sys
from collections.abc import Callable
from dataclasses import replace
from pathlib import Path
from typing import Any

import click

from console.cli import output
from console.cli.options import FILE, Number, confirm, fleet_options, json_option, pairs, run, with_fleet, yes_option
from console.settings import calibration as calibrations
from console.settings import paths
from console.settings.resolve import Settings
from console.sizing import export, scenario
from console.sizing.answer import Answer, answer, complete
from console.sizing.hottest import Today
from console.sizing.model import HAVE
from console.sizing.models import MODELS
from console.sizing.scenario import Scenario
from console.support import codec, text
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
    "growth",
    "shards",
)
_ABOUT = {name: field.about for model in reversed(MODELS.values()) for name, field in model.fields.items()}
binary_option = click.option("--binary", type=FILE, help="Start this epistemic-graph-server, not the bundled engine.")


def _shorthand(command: Callable[..., Any]) -> Callable[..., Any]:
    for name in reversed(_SHORTHAND):
        click.option(f"--{name}", metavar="VALUE", help=f"{_ABOUT[name][0].upper()}{_ABOUT[name][1:]}.")(command)
    return command


def _binary(path: Path | None) -> Path | None:
    return path if path is None or path.exists() else Path(shutil.which(path) or path)


def _today(settings: Settings) -> Today:
    from console.watch.monitor import Monitor

    state = with_fleet(settings, lambda access: Monitor(access).once(sizes=True))
    unlisted = [shard.endpoint for shard in state.shards if shard.graphs is None]
    if unlisted or not state.shards:
        names = text.some(unlisted) or "any shard"
        raise FleetError(f"--live needs every shard's graphs, and cannot list {names}", "See `fleetctl doctor`.")
    return Today.of(state)


@click.command()
@click.argument("file", metavar="[SCENARIO]", type=FILE, required=False)
@click.option("--model", type=click.Choice(list(MODELS), case_sensitive=False), help="[default: residents]")
@_shorthand
@click.option("--set", "assignments", multiple=True, metavar="NAME=VALUE", help="Any input; a range is LOW..HIGH.")
@click.option("--have", multiple=True, metavar="NAME=COUNT", help="What you have, such as engine_shards=20.")
@click.option("--scale", "times", metavar="FACTOR", help="Multiply the residents, agents or arrivals, such as 5x.")
@click.option("--live", is_flag=True, help="Take the shard count and the graphs from the configured fleet.")
@click.option("--calibration", metavar="NAME", help="Use figures saved by calibrate or drill.")
@click.option("--scenario", "named", type=FILE, help="The same as SCENARIO.")
@click.option("--compare", type=FILE, metavar="SCENARIO", help="A second scenario, to set beside this one.")
@click.option("--seed", type=Number("count"), help="For ranges and tenant sizes.")
@click.option("--inputs", "list_inputs", is_flag=True, help="List the model's inputs.")
@click.option("--format", "kind", type=click.Choice(["text", *export.KINDS]), default="text")
@json_option
@fleet_options(lazy=True)
def size(settings: Callable[[], Settings], kind: str, as_json: bool, **given: Any) -> None:
    """What a load needs, what runs out first, and how sure that is.

    Numbers are read as people write them: 1M, 250k, 1,000,000, 2%, 52KiB, 150ms.
    """
    path = given["file"] or given["named"]
    asked = scenario.load(path) if path else Scenario()
    inputs = {**asked.inputs, **{name: given[name] for name in _SHORTHAND if given[name] is not None}}
    inputs |= {name.strip(): value for name, value in pairs("--set", given["assignments"]).items()}
    inputs |= {HAVE + name.strip(): value for name, value in pairs("--have", given["have"]).items()}
    overrides = {name: given[name] for name in ("model", "calibration", "seed") if given[name] is not None}
    asked = replace(asked, inputs=inputs, **overrides)
    if given["live"] and asked.model != "residents":
        raise click.UsageError("--live goes with the residents model")
    today = _today(settings()) if given["live"] else None

    def quick(one: Scenario) -> Answer:
        return answer(one, calibrations.load(paths.state_dir(), one.calibration) if one.calibration else None, today)

    if asked.model == "runtime" and "agents" in inputs:  # its unit is the circuit
        agents = scenario.setting(MODELS["platform"].fields["agents"], inputs.pop("agents"), "given").value
        inputs["circuits"] = str(math.ceil(agents / quick(asked).values["agents_per_circuit"]))
    first = quick(scenario.scaled(asked, quick(asked).settings, given["times"]) if given["times"] else asked)
    if given["list_inputs"]:
        _list_inputs(first, as_json)
        return
    answers = [complete(first), *([complete(quick(scenario.load(given["compare"])))] if given["compare"] else [])]
    if answers[-1].model is not first.model:
        raise InputError("the two scenarios use different models", "Compare two of one model.")
    if as_json or kind != "text":
        click.echo(export.render(answers, "json" if as_json else kind).encode(), nl=False)  # UTF-8 in any locale
    else:
        _show(answers)


def _list_inputs(of: Answer, as_json: bool) -> None:
    rows = [
        (name, export.show(set_.value, field.unit) if set_ else "-", set_.basis if set_ else "", field.about)
        for name, field in of.model.fields.items()
        for set_ in [of.settings.get(name)]
    ]
    headers = ("input", "value", "basis", "about")
    if as_json:
        output.emit_json({"inputs": [dict(zip(headers, row, strict=True)) for row in rows]})
    else:
        output.table(headers, rows, right=[1])


def _show(answers: list[Answer]) -> None:
    first = answers[0]
    said = [
        name
        for name, value in first.settings.items()
        if value.basis in ("given", "measured") or name == first.model.scale
    ]
    shown = (f"{name} {export.show(first.settings[name].value, first.model.fields[name].unit)}" for name in said)
    output.labelled([(f"Model {first.model.name}:", ", ".join(shown))])
    output.say()
    headers, rows = export.table(answers)
    figures = range(1, len(headers) - 3)
    if len({row[-2] for row in rows}) == 1:  # one reach for all: say it once, below
        reach = [("Reach", export.reach_sentence(first))]
        headers, rows = [*headers[:-2], headers[-1]], [[*row[:-2], row[-1]] for row in rows]
    else:
        reach = []
    width = sum(max(len(row[at]) for row in (headers, *rows)) + 2 for at in range(len(headers)))
    if sys.stdout.isatty() and width > shutil.get_terminal_size().columns:  # formulas go below, not in a wrapped column
        output.table(headers[:-1], (row[:-1] for row in rows), right=figures)
        output.say()
        output.labelled((result.rule.key, f"= {result.rule.formula}") for result in first.results)
    else:
        output.table(headers, rows, right=figures)
    for index, each in enumerate(answers):
        output.say(f"{export.title(each, index)}:" if len(answers) > 1 else "")
        output.labelled([*export.conclusions(each), *(reach if not index else [])])


@click.command()
@binary_option
@click.option("--bundled", is_flag=True, help="Measure the bundled engine, even if a fleet is configured.")
@click.option("--shard", metavar="ENDPOINT", help="Which shard of the fleet.  [default: the first]")
@click.option(
    "--residents", type=Number("count", 10, 20_000), default=400, show_default=True, help="Scratch residents."
)
@click.option("--resident-nodes", type=Number("count", 1, 1000), default=40, show_default=True, help="Nodes in each.")
@click.option(
    "--seconds", type=Number("seconds", 0.01, 5), default=0.3, show_default=True, help="For each timed sample."
)
@click.option("--save", "-o", "name", metavar="NAME", help="A name or a path.  [default: the context or version]")
@yes_option
@json_option
@fleet_options()
def calibrate(settings: Settings, binary: Path | None, bundled: bool, shard: str | None, **given: Any) -> None:
    """Measure an engine, for size and for rebalance estimates."""
    from console.drills import calibrate as measuring

    bounds = measuring.Bounds(given["residents"], given["resident_nodes"], given["seconds"])
    on_fleet = (settings.configured or shard) and not (binary or bundled)
    if on_fleet:
        target = shard or with_fleet(settings, lambda access: access.endpoints())[0]
        load = f"{bounds.residents:,} scratch residents and bursts of up to 32 writes at once"
        confirm(settings, f"Load {target} for about a minute with {load}? They are removed afterwards.", given["yes"])
    with output.progress() as report:
        if on_fleet:
            interrupted = "Interrupted. The scratch graphs were removed."
            made = with_fleet(
                settings,
                lambda a: measuring.configured(a, target, bounds, report),
                interrupted=interrupted,
                needed=False,
            )
        else:
            made = run(measuring.local(_binary(binary), bounds, report)) or sys.exit(1)
    version = "engine-" + (made.engine_version or "").replace(".", "-")
    default = (settings.context if on_fleet else None) or (version if on_fleet or binary else "bundled")
    name = given["name"] or calibrations.plain_name(default)
    path = calibrations.save(settings.state_dir, name, made)
    if given["as_json"]:
        output.emit_json({**codec.encode(made), "file": str(path)})
        return
    output.say(f"Measured on {made.subject}")
    rows = (
        (
            key,
            *(export.show(v, f.unit if f.unit in ("bytes", "seconds") else "number") for v in (f.value, f.low, f.high)),
            f.samples,
        )
        for key, f in made.figures.items()
    )
    output.table(("figure", "median", "p10", "p90", "samples"), rows, right=range(1, 5))
    output.labelled([*(("Note", note) for note in made.notes), ("Saved", str(path))])
    output.labelled([("Use", text.command("size", "--calibration", name))])


def _complete_drill(_ctx: click.Context, _param: click.Parameter, typed: str) -> list[str]:
    from console.drills.scenario import shipped

    return [name for name in shipped() if name.startswith(typed)]


@click.command()
@click.argument("name", metavar="[SCENARIO]", default="baseline", shell_complete=_complete_drill)
@click.option("--circuits", type=Number("count", 1, 100_000), help="Override the scenario's.")
@click.option("--seed", type=Number("count"), help="Override the scenario's.")
@binary_option
@click.option("--save", metavar="NAME", help="Save the measured turns as a calibration.")
@click.option("--list", "list_only", is_flag=True, help="List the shipped scenarios.")
@json_option
def drill(name: str, binary: Path | None, save: str | None, list_only: bool, as_json: bool, **given: Any) -> None:
    """Rehearse a sizing or a failure on a local fleet, never on a configured one.

    SCENARIO is a shipped name or a TOML file. Exits 1 if a write was lost.
    """
    from console.drills import report, runner
    from console.drills import scenario as drills

    if list_only:
        about = {each: drills.load(each).about for each in drills.shipped()}
        output.emit_json({"scenarios": about}) if as_json else output.labelled(about.items())
        return
    chosen = replace(drills.load(name), **{key: value for key, value in given.items() if value is not None})
    if save and not chosen.turns.workers:
        raise InputError("--save needs turns that run in workers", "Set turns.workers, as runaway-agent does.")
    with output.progress() as progress:
        result = run(runner.run(chosen, binary=_binary(binary), progress=progress)) or {}
    if as_json:
        output.emit_json(result)
    else:
        output.labelled([(chosen.name, chosen.about)])
        output.say()
        output.table((), report.table(result))
        output.say()
        output.labelled(("Note", note) for note in report.notes(result))
    if save:
        calibrations.save(paths.state_dir(), save, report.calibration(result))
        output.note(f"Saved. Use: {text.command('size', '--model', 'runtime', '--calibration', save)}")
    if result["lost_writes"]:
        raise FleetError(f"{text.plural(result['lost_writes'], 'acknowledged write')} could not be read back")
