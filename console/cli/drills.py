"""calibrate and drill."""

import shutil
import sys
from dataclasses import replace
from pathlib import Path
from typing import Any

import click
import msgspec

from console.cli import output
from console.cli.options import FILE, NumberType, confirm, fleet_options, json_option, run, with_fleet, yes_option
from console.cli.sections import SectionedCommand
from console.drills import calibrate as measuring
from console.drills import report, runner
from console.drills import scenario as drills
from console.settings import calibration as calibrations
from console.settings import paths
from console.settings.calibration import Calibration
from console.settings.resolve import Settings
from console.sizing import words
from console.support import text
from console.support.command import Command
from probes.errors import FleetError, InputError

binary_option = click.option("--binary", type=FILE, help="Start this epistemic-graph-server, not the bundled engine.")


def _binary(path: Path | None) -> Path | None:
    if path is None or path.exists():
        return path
    return Path(shutil.which(path) or path)


@click.command(cls=SectionedCommand)
@binary_option
@click.option("--bundled", is_flag=True, help="Measure the bundled engine, even if a fleet is configured.")
@click.option("--shard", metavar="ENDPOINT", help="Which shard of the fleet.  [default: the first]")
@click.option(
    "--residents", type=NumberType("count", 10, 20_000), default=400, show_default=True, help="Scratch residents."
)
@click.option(
    "--resident-nodes", type=NumberType("count", 1, 1000), default=40, show_default=True, help="Nodes in each."
)
@click.option(
    "--seconds", type=NumberType("seconds", 0.01, 5), default=0.3, show_default=True, help="For each timed sample."
)
@click.option("--save", "-o", "name", metavar="NAME", help="A name or a path.  [default: the context or version]")
@yes_option
@json_option
@fleet_options()
def calibrate(settings: Settings, binary: Path | None, bundled: bool, shard: str | None, **given: Any) -> None:
    """Measure an engine, for size and for rebalance estimates."""
    bounds = measuring.Bounds(given["residents"], given["resident_nodes"], given["seconds"])
    on_fleet = (settings.configured or shard) and not (binary or bundled)
    if on_fleet:
        made = _measure_a_shard(settings, shard, bounds, yes=given["yes"])
        default_name = settings.context or _version_name(made)
    else:
        with output.progress() as progress:
            made = run(measuring.local(_binary(binary), bounds, progress)) or sys.exit(1)
        default_name = _version_name(made) if binary else "bundled"
    name = given["name"] or calibrations.plain_name(default_name)
    path = calibrations.save(settings.state_dir, name, made)
    if given["as_json"]:
        output.emit_json({**msgspec.to_builtins(made), "file": str(path)})
        return
    _show_figures(made)
    output.labelled([*(("Note", note) for note in made.notes), ("Saved", str(path))])
    output.labelled([("Use", Command("size", "--calibration", name))])


def _version_name(made: Calibration) -> str:
    return "engine-" + (made.engine_version or "").replace(".", "-")


def _measure_a_shard(settings: Settings, shard: str | None, bounds: measuring.Bounds, *, yes: bool) -> Calibration:
    target = shard or with_fleet(settings, lambda access: access.endpoints())[0]
    load = f"{bounds.residents:,} scratch residents and bursts of up to 32 writes at once"
    confirm(settings, f"Load {target} for about a minute with {load}? They are removed afterwards.", yes)
    with output.progress() as progress:
        return with_fleet(
            settings,
            lambda access: measuring.configured(access, target, bounds, progress),
            interrupted="Interrupted. The scratch graphs were removed.",
            needed=False,
        )


def _show_figures(made: Calibration) -> None:
    rows = []
    for name, figure in made.figures.items():
        unit = figure.unit if figure.unit in ("bytes", "seconds") else "number"
        values = [words.show(value, unit) for value in (figure.value, figure.low, figure.high)]
        rows.append((name, *values, figure.samples))
    output.say(f"Measured on {made.subject}")
    output.table(("figure", "median", "p10", "p90", "samples"), rows, right=range(1, 5))


def _complete_drill(_ctx: click.Context, _param: click.Parameter, typed: str) -> list[str]:
    return [name for name in drills.shipped() if name.startswith(typed)]


@click.command(cls=SectionedCommand)
@click.argument("name", metavar="[SCENARIO]", default="baseline", shell_complete=_complete_drill)
@click.option("--circuits", type=NumberType("count", 1, 100_000), help="Override the scenario's.")
@click.option("--seed", type=NumberType("count"), help="Override the scenario's.")
@binary_option
@click.option("--save", metavar="NAME", help="Save the measured turns as a calibration.")
@click.option("--list", "list_only", is_flag=True, help="List the shipped scenarios.")
@json_option
def drill(name: str, binary: Path | None, save: str | None, list_only: bool, as_json: bool, **given: Any) -> None:
    """Rehearse a sizing or a failure on a local fleet, never on a configured one.

    SCENARIO is a shipped name or a TOML file. Exits 1 if a write was lost.
    """
    if list_only:
        _list_drills(as_json)
        return
    overrides = {key: value for key, value in given.items() if value is not None}
    chosen = replace(drills.load(name), **overrides)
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
        output.note(f"Saved. Use: {Command('size', '--model', 'runtime', '--calibration', save)}")
    if result["lost_writes"]:
        raise FleetError(f"{text.plural(result['lost_writes'], 'acknowledged write')} could not be read back")


def _list_drills(as_json: bool) -> None:
    about = {name: drills.load(name).about for name in drills.shipped()}
    if as_json:
        output.emit_json({"scenarios": about})
    else:
        output.labelled(about.items())
