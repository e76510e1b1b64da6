"""rebalance relay, live and handover: moving with no pause."""

from dataclasses import asdict
from pathlib import Path
from typing import Any

import click

from console.cli import output
from console.cli.options import (
    NumberType,
    confirm,
    fleet_options,
    json_option,
    run,
    with_fleet,
    yes_option,
)
from console.cli.sections import SectionedCommand
from console.cli.steps import deleted_option, open_plan, plan_argument, run_step, step_options
from console.rebalance import status
from console.rebalance.live.handover import hand_over
from console.rebalance.live.migration import Pace
from console.rebalance.relay import start
from console.rebalance.relay.control_server import LONGEST_HOLD_S
from console.rebalance.writers import shell
from console.rules.consent import Consent
from console.rules.situation import LIVE
from console.settings import readers
from console.settings.access import Access
from console.settings.resolve import Settings
from console.store import audit, open_plans, relay_status
from console.store.relay_status import Relay
from console.support import text
from console.support.command import Command
from probes.errors import FleetError

hold_option = click.option(
    "--hold",
    type=NumberType("seconds", 0.01, LONGEST_HOLD_S),
    default=f"{Pace.hold_s:g}s",
    show_default=True,
    help="The longest that a relay may hold a graph's writes.",
)


@click.command(cls=SectionedCommand)
@plan_argument
@click.option("--listen", metavar="ADDRESS", help="[default: the name that the plan adds or removes]")
@deleted_option
@yes_option
@json_option
@fleet_options()
def relay(
    settings: Settings, path: Path, listen: str | None, deleted: tuple[str, ...], as_json: bool, **_: Any
) -> None:
    """Run the proxy that lets graphs move with no pause. Leave it running until the move has ended.

    It listens at the address of the shard that is added or removed, and sends each call to the right engine.
    """
    plan, path = open_plan(settings, path)
    address = readers.dial_address(listen) if listen else None
    if why := start.why_none_is_needed(settings.state_dir, plan):
        if as_json:
            output.emit_json({"id": plan.id, "running": False, "note": why})
        else:
            output.say(f"{why} Take this command out of whatever starts it.")
        return

    again = Command("rebalance", "relay", path, *(("--listen", listen) if listen else ()))

    def ready(about: Relay) -> None:
        next_step = status.status(settings.state_dir, plan, path).next_step
        if as_json:
            output.emit_json({**asdict(about), "running": True, "next_step": next_step})
        else:
            output.say(f"Relaying at {about.listen}. Leave this running.")
            output.say(f"Next: {next_step}")

    async def serve(access: Access) -> None:
        async with access:
            await start.serve(access, plan, path, address, ready, Consent(deleted=deleted, command=again))

    run(serve(Access(settings)), interrupted="")
    output.note("The relay has stopped, and its routes are kept.")


@click.command(cls=SectionedCommand)
@hold_option
@click.option(
    "--look",
    type=NumberType("seconds", 0, 3600),
    default=f"{Pace.look_s:g}s",
    show_default=True,
    help="How long to look for clients that write past the relay, before moving.",
)
@step_options
def live(**given: Any) -> None:
    """With every client going through the relay, move the graphs while their writers run."""
    run_step(LIVE, **given)


@click.command(cls=SectionedCommand)
@plan_argument
@click.option("--restart", metavar="COMMAND", help="Restarts the engine at the relay's address. Or do it by hand.")
@click.option("--wait", type=NumberType("seconds", 0.1, 600), default="25s", show_default=True, help="For the engine.")
@yes_option
@json_option
@fleet_options()
def handover(settings: Settings, path: Path, restart: str | None, wait: float, yes: bool, as_json: bool) -> None:
    """Give the relay's address back to the engine. New connections fail until the engine is up there."""
    plan, path = open_plan(settings, path)
    about = relay_status.of_plan(open_plans.folder(settings.state_dir, plan.id))
    if about is None or not about.running:
        raise FleetError("this plan has no relay running on this host and account", "There is nothing to hand over.")
    within = text.duration(wait)
    confirm(settings, f"Hold all requests to {about.name}, and refuse new connections, for up to {within}?", yes)

    async def run_restart_command() -> None:
        if restart:
            await shell("restart", restart, plan, timeout=wait)()
        else:
            output.note(f"Restart the engine at {about.listen} now, on the same persist folder. You have {within}.")

    with audit.change(settings, "rebalance handover", plan=plan.id):
        with_fleet(settings, lambda access: hand_over(access, plan, wait, run_restart_command), needed=False)
    if as_json:
        output.emit_json({"ok": True, "name": about.name})
    else:
        output.say(f"The engine has {about.listen}. The relay ends by itself when its last connection closes.")
        output.say("The restart has closed its channels. Restart any client that follows a change feed there.")
