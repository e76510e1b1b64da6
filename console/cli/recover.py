"""recover."""

import asyncio
from pathlib import Path
from typing import Any

import click
import msgspec

from console import recovery
from console.backup.restore_report import RestoreReport
from console.cli import backups, output
from console.cli.options import PLACE, confirm, fleet_options, json_option, lists, pairs, with_fleet, yes_option
from console.cli.sections import SectionedCommand
from console.cli.steps import (
    leave_option,
    limits_from,
    owner_option,
    tell,
    throttle_options,
    writer_options,
)
from console.rebalance import writers
from console.rebalance.plan import Plan
from console.settings.resolve import Settings
from console.support import text
from console.support.command import Command
from probes.errors import FleetError


@click.command(cls=SectionedCommand)
@click.argument("endpoint")
@click.option("--with", "replacement", metavar="NEW", help="The address of an empty engine that takes its place.")
@click.option("--drop", is_flag=True, help="Give its graphs to the shards that are left.")
@click.option("--backups", "folder", type=PLACE, metavar="DIR", help="By default, where it was last backed up.")
@backups.plan_options
@writer_options
@owner_option
@leave_option
@throttle_options
@yes_option
@json_option
@fleet_options()
def recover(settings: Settings, endpoint: str, folder: Path | None, yes: bool, as_json: bool, **given: Any) -> None:
    """Bring back a shard that has lost its disk or its host, from its backups.

    With --with or --drop, its graphs are restored on their new owners, and then your commands pause the clients, give
    them the new list and resume them. With neither, the engine at the same address is restored.

    If it is interrupted, run it again.
    """
    replacements = lists([given["replacement"]] if given["replacement"] else [])
    if len(lists([endpoint])) != 1 or len(replacements) + given["drop"] > 1:
        raise click.UsageError("give one ENDPOINT, and at most one of --with NEW and --drop")
    request = recovery.RecoveryRequest(
        shard=lists([endpoint])[0],
        replacement=next(iter(replacements), None),
        drop=given["drop"],
        folder=folder,
        exclude=given["exclude"],
        on_existing=backups.on_existing_from(given),
        tables_to=pairs("--tables-to", given["tables_to"]),
        commands={name: given[name] for name in writers.NAMES if given[name]},
        command_timeout=given["command_timeout"],
        dry_run=given["dry_run"],
        consent=backups.consent_to_restore(given),
    )

    async def ask(planned: RestoreReport, plan: Plan | None) -> None:
        output.end_progress()
        backups.show_preview([*planned.preview(), *recovery.preview(planned, plan)])
        await asyncio.to_thread(confirm, settings, f"Recover {request.shard}?", yes)

    with output.progress() as report:
        done = with_fleet(
            settings,
            lambda access: recovery.recover(access, request, ask, limits=limits_from(given), report=report),
            interrupted="Interrupted. Writers that this run paused were resumed. Run the same command to go on.",
        )
    if as_json:
        steps = [msgspec.to_builtins(step) for step in done.steps]
        output.emit_json({"ok": done.ok, "to": done.listed, "restore": done.restore.as_json(), "steps": steps})
    else:
        backups.show_report(done.restore, recovery.preview(done.restore, done.plan, writers_too=False))
        for step in done.steps:
            tell(step)
    if not request.dry_run:
        _conclude(settings, request, done)


def _conclude(settings: Settings, request: recovery.RecoveryRequest, done: recovery.Recovered) -> None:
    again = request.consent.as_command(request.command())
    if done.plan and not done.steps:
        raise FleetError(
            f"{text.some(done.restore.failed)} could not be restored, so the clients were not switched",
            f"The reason for each says what to do. To go on without one, run {again.plus('--exclude', 'NAME')}.",
        )
    if not all(step.ok for step in done.steps):
        clients = "use the new list" if done.is_switched else "are still on the old list"
        raise FleetError(
            f"some other graphs could not be moved. The clients {clients}",
            f"Do what {Command('rebalance', 'status', done.path)} says for each, and then run {again}.",
        )
    if settings.endpoints and set(settings.endpoints) != set(done.listed):
        output.note(f"Set your own list of shards to {','.join(done.listed)}.")
    done.restore.require_ok()
    output.note(f"{request.shard} is recovered. Back up the fleet now.")
