"""repair."""

import sys
from dataclasses import asdict
from typing import Any

import click

from console.cli import output
from console.cli.options import lists, pairs, with_fleet
from console.cli.rebalance import INTERRUPTED, change_options, clients_option, owner_option, tell
from console.fleet import text
from console.fleet.settings import Settings
from console.rebalance import repair as repairing
from console.rebalance import status
from console.rebalance.throttle import Limits


@click.command()
@click.option("--also", multiple=True, metavar="ENDPOINT", help="A shard that has left the list, to empty too.")
@owner_option
@clients_option
@change_options
def repair(
    settings: Settings, also: tuple[str, ...], owner: tuple[str, ...], yes: bool, as_json: bool, **given: Any
) -> None:
    """Find misplaced, split and leftover graphs. With --yes, mend them."""
    limits, owners = Limits(given["concurrency"], given["bytes_per_second"]), pairs("--owner", owner)
    with output.progress() as report:
        result = with_fleet(
            settings,
            lambda access: repairing.repair(
                access,
                change=yes,
                also=lists(also),
                owners=owners,
                clients_went_back=given["clients"] == "old",
                limits=limits,
                report=report,
            ),
            interrupted=INTERRUPTED,
        )
    cases, outcome = result.cases, result.outcome
    if as_json:
        output.emit_json(
            {"ok": outcome.ok, "applied": yes, "graphs": [asdict(case) for case in cases], **asdict(outcome)}
        )
    else:
        if cases:
            rows = ((case.graph, case.kind, case.shard, case.owner, case.adds) for case in cases)
            output.table(("graph", "kind", "on", "owner", "owner lacked" if yes else "owner lacks"), rows)
        for case in cases:
            kept = f" The other value is in the archive, as {case.archives[0]}." if case.archives else ""
            if case.stay_deleted:
                gone = f"{text.plural(case.stay_deleted, 'node')} that the owner removed since it was copied"
                output.labelled([("Not added", f"{case.graph}: {gone}.")])
            if case.conflicts:
                output.labelled(
                    [("Conflict", f"{case.graph}: {text.some(case.conflicts, 50)}. The owner's stays.{kept}")]
                )
        if yes and (cases or not outcome.ok):
            tell(outcome)
        else:
            output.labelled(
                [
                    *(("Unknown", line) for line in status.grouped(outcome.set_aside)),
                    *(("Note", n) for n in outcome.notes),
                ]
            )
            if cases or outcome.ok:
                output.say("Nothing was changed. Add --yes to mend these." if cases else "Nothing is astray.")
    sys.exit(0 if outcome.ok else 1)
