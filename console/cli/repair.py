"""repair."""

import sys
from collections.abc import Mapping
from dataclasses import asdict
from typing import Any

import click
import msgspec

from console.change.throttle import Limits
from console.cli import output
from console.cli.options import confirm, fleet_options, json_option, lists, with_fleet, yes_option
from console.cli.sections import SectionedCommand
from console.cli.steps import (
    INTERRUPTED,
    change_options,
    clients_option,
    consent_from,
    deleted_option,
    leave_option,
    lost_option,
    owner_option,
    tell,
)
from console.graph.merge import Winner
from console.rebalance import set_aside
from console.repair import merge_strays
from console.repair import restart as restarting
from console.repair.stray_copy import StrayCopy
from console.settings.resolve import Settings
from console.support import text
from console.support.command import Command
from console.watch.monitor import Monitor


def request_from(given: Mapping[str, Any]) -> merge_strays.RepairRequest:
    return merge_strays.RepairRequest(
        change=given["yes"], also=lists(given["also"]), consent=consent_from(given, Winner)
    )


@click.command(cls=SectionedCommand)
@click.option("--also", multiple=True, metavar="ENDPOINT", help="Also look on this shard, which has left the list.")
@click.option(
    "--prefer",
    multiple=True,
    metavar="[GRAPH=]SIDE",
    help="Which copy wins a conflict: owner (the one that clients use) or stray (the other).",
)
@deleted_option
@owner_option
@clients_option
@lost_option
@leave_option
@change_options
def repair(settings: Settings, as_json: bool, **given: Any) -> None:
    """Find graphs that are on a shard where clients do not look for them.

    Without --yes it only reports. With --yes it merges each into the copy that clients use, and then deletes it.
    """
    request, limits = request_from(given), Limits(given["concurrency"], given["bytes_per_second"])
    with output.progress() as report:
        result = with_fleet(
            settings,
            lambda access: merge_strays.repair(access, request, limits=limits, report=report),
            interrupted=INTERRUPTED,
        )
    cases, outcome = result.cases, result.outcome
    if as_json:
        graphs = [asdict(case) for case in cases]
        output.emit_json(
            {"ok": outcome.ok, "applied": request.change, "graphs": graphs, **msgspec.to_builtins(outcome)}
        )
    else:
        _show_cases(cases, applied=request.change)
        if request.change and (cases or not outcome.ok):
            tell(outcome)
        else:
            _show_survey(result)
    sys.exit(0 if outcome.ok else 1)


def _show_cases(cases: list[StrayCopy], *, applied: bool) -> None:
    if cases:
        rows = ((case.graph, case.kind, case.shard, case.owner, case.adds) for case in cases)
        output.table(("graph", "kind", "on", "owner", "owner lacked" if applied else "owner lacks"), rows)
    for case in cases:
        if case.stay_deleted:
            gone = f"{text.plural(case.stay_deleted, 'node')} that the owner removed since it was copied"
            output.labelled([("Not added", f"{case.graph}: {gone}.")])
        if case.conflicts:
            output.labelled([("Conflict", f"{case.graph}: {text.some(case.conflicts, 50)}. {case.ruling}")])


def _show_survey(result: merge_strays.RepairResult) -> None:
    outcome = result.outcome
    rows = [("Unknown", line) for line in set_aside.grouped(outcome.set_aside)]
    rows += [("Lost", line) for line in set_aside.grouped(outcome.lost_graphs, limit=len(outcome.lost_graphs))]
    output.labelled([*rows, *(("Note", note) for note in outcome.notes)])
    if result.cases:
        output.say("Nothing was changed. Add --yes to mend these.")
    elif outcome.ok and not outcome.lost_graphs:
        output.say(f"No graph is on the wrong shard. To see whether any has been lost, run {Command('status')}.")


@click.command(cls=SectionedCommand)
@click.argument("endpoint")
@yes_option
@json_option
@fleet_options()
def restart(settings: Settings, endpoint: str, yes: bool, as_json: bool) -> None:
    """Restart a dead shard's engine, with the restart command of the context."""
    state = with_fleet(settings, lambda access: Monitor(access).once())
    if refusal := restarting.why_not(state, endpoint):
        raise refusal
    command = restarting.command_for(settings, endpoint)
    confirm(settings, restarting.question(state, endpoint), yes)
    with_fleet(settings, lambda access: restarting.restart(access, endpoint, command))
    if as_json:
        output.emit_json({"restarted": endpoint})
    else:
        output.say(f"Your restart command has ended. To see whether the shard is back, run {Command('status')}.")
