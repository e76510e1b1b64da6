"""What the commands that change graphs share: their options, and running a plan's step."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any

import click
import msgspec

from console.change.throttle import Limits
from console.cli import output
from console.cli.options import (
    FILE,
    Callback,
    NumberType,
    confirm,
    fleet_options,
    json_option,
    lists,
    pairs,
    preferences,
    with_fleet,
    yes_option,
)
from console.graph.merge import Winner
from console.graph.move import End
from console.rebalance import discovery, set_aside, status, steps
from console.rebalance import plan as plans
from console.rebalance.clients import require_this_fleet
from console.rebalance.live.migration import Pace
from console.rebalance.plan import Plan
from console.rules.consent import Consent
from console.settings.resolve import Settings
from console.settings.shell import STILL_PAUSED
from console.store import open_plans, relay_status
from console.store.stage import Clients, PlanPhase
from console.support import text
from console.support.outcome import Outcome
from probes.errors import FleetError

INTERRUPTED = "Interrupted. Nothing is lost: run the same command again."
plan_argument = click.argument("path", metavar="PLAN", type=FILE)
optional_plan = click.argument("path", metavar="[PLAN]", type=FILE, required=False)
clients_option = click.option(
    "--clients",
    type=click.Choice(["old", "new"]),
    help="Which list of shards the clients use now. Give it when a step asks.",
)
lost_option = click.option(
    "--lost", multiple=True, metavar="ENDPOINT", help="Carry on without a shard that is gone for good."
)
deleted_option = click.option(
    "--accept-deleted",
    "deleted",
    multiple=True,
    metavar="GRAPH",
    help="Confirm that clients deleted what the copy in use lacks.",
)
leave_option = click.option(
    "--leave-behind", is_flag=True, help="Give up what cannot travel with a graph, such as tables and triggers."
)
owner_option = click.option(
    "--owner", multiple=True, metavar="GRAPH=AGENT", help="Under ACLs, who owns a graph. GRAPH may hold *."
)


def throttle_options(command: Callback) -> Callback:
    rate = click.option(
        "--bytes-per-second", type=NumberType("bytes", 1000), help="Snapshot bytes to read and write a second."
    )
    concurrency = click.option(
        "--concurrency",
        type=NumberType("count", 1, 256),
        default=Limits.concurrency,
        show_default=True,
        help="Graphs at once.",
    )
    return concurrency(rate(command))


def limits_from(given: Mapping[str, Any]) -> Limits:
    return Limits(given["concurrency"], given["bytes_per_second"])


def writer_options(command: Callback) -> Callback:
    options = [
        click.option("--pause", metavar="COMMAND", help="Stops the writers, and returns once they have."),
        click.option(
            "--switch", metavar="COMMAND", help="Gives every client the new list, from $FLEETCTL_NEW_ENDPOINTS."
        ),
        click.option("--resume", metavar="COMMAND", help="Starts the writers again."),
        click.option(
            "--command-timeout",
            type=NumberType("seconds", 0.1),
            default="5min",
            show_default=True,
            help="How long each may take.",
        ),
    ]
    for option in reversed(options):
        command = option(command)
    return command


def change_options(command: Callback) -> Callback:
    for option in (fleet_options(), json_option, yes_option, throttle_options):
        command = option(command)
    return command


def tell(outcome: Outcome) -> None:
    output.say(status.summary(outcome))
    rows = [("note", note) for note in outcome.notes]
    rows += [("lost", line) for line in set_aside.grouped(outcome.lost_graphs, limit=len(outcome.lost_graphs))]
    rows += [("set aside", line) for line in set_aside.grouped(outcome.set_aside)]
    output.labelled(rows, indent=2)


def open_plan(settings: Settings, path: Path) -> tuple[plans.Plan, Path]:
    if discovery.is_id(path):
        path = with_fleet(settings, lambda access: discovery.by_id(access, str(path)), needed=False)
    return plans.load(path), path


def conclude(settings: Settings, plan: plans.Plan, path: Path, outcomes: list[Outcome], as_json: bool) -> None:
    standing = status.status(settings.state_dir, plan, path)
    ok = all(outcome.ok for outcome in outcomes)
    if as_json:
        steps = [msgspec.to_builtins(outcome) for outcome in outcomes]
        output.emit_json({"ok": ok, "phase": standing.phase, "next": standing.next, "to": plan.new, "steps": steps})
    elif outcomes:
        _tell_all(outcomes, standing)
    is_said = any(STILL_PAUSED in note for outcome in outcomes for note in outcome.notes) and not as_json
    if standing.writers_paused and not is_said:
        output.note(standing.next_step)
    if standing.phase is PlanPhase.DONE:
        _remind_of_the_new_list(settings, plan)
    if not ok:
        raise _incomplete(outcomes[-1])


def _tell_all(outcomes: list[Outcome], standing: status.Status) -> None:
    for outcome in outcomes:
        tell(outcome)
    relay_is_running = standing.relay is not None and standing.relay.running
    has_more = not standing.phase.finished or relay_is_running
    if all(outcome.ok for outcome in outcomes) and has_more and not standing.writers_paused:
        output.say(f"Next: {standing.next_step}")


def _remind_of_the_new_list(settings: Settings, plan: plans.Plan) -> None:
    if plan.list_changes and set(settings.endpoints) == set(plan.old):
        origin = settings.origins.get("endpoints", "the settings")
        output.note(f"The list in {origin} is still the old one. Set it to {','.join(plan.new)}")


def _incomplete(outcome: Outcome) -> FleetError:
    cause = f"{outcome.step} is incomplete: {text.some(sorted(outcome.set_aside))} set aside"
    if outcome.step == "cutover":
        return FleetError(cause, "Nothing was deleted. Do not switch clients yet. Each reason above says what to do.")
    return FleetError(cause, "Nothing of those graphs was deleted. Each reason above says what to do.")


def merge_options(command: Callback) -> Callback:
    for option in (
        click.option(
            "--prefer",
            multiple=True,
            metavar="[GRAPH=]SIDE",
            help="Merge. Where both copies changed a row, keep the source's or the target's.",
        ),
        click.option("--merge-graph", multiple=True, metavar="GRAPH", help="The same as --merge, for one graph."),
        click.option("--merge", is_flag=True, help="Merge copies that have grown apart, keeping the changes of both."),
    ):
        command = option(command)
    return command


def step_options(command: Callback) -> Callback:
    for option in (
        change_options,
        lost_option,
        leave_option,
        owner_option,
        clients_option,
        deleted_option,
        merge_options,
        plan_argument,
    ):
        command = option(command)
    return command


def consent_from(given: Mapping[str, Any], sides: type[End] | type[Winner] = End) -> Consent:
    """Return the consent that is given by whichever of these options the command has.

    `sides` are the values of --prefer.
    """
    return Consent(
        clients=Clients(given["clients"]) if given.get("clients") else None,
        deleted=given.get("deleted", given.get("accept_deleted", ())),
        lost=lists(given.get("lost", ())),
        merge=given.get("merge", False),
        merged_graphs=given.get("merge_graph", ()),
        leave_behind=given.get("leave_behind", False),
        prefer=preferences(given.get("prefer", ()), sides),
        owners=pairs("--owner", given.get("owner", ())),
    )


def run_step(step: str, settings: Settings, path: Path, yes: bool, as_json: bool, **given: Any) -> None:
    consent, limits = consent_from(given), limits_from(given)
    plan, path = open_plan(settings, path)
    require_this_fleet(settings, plan)
    has_a_relay = relay_status.is_running(open_plans.folder(settings.state_dir, plan.id))
    confirm(
        settings,
        status.question(plan, step, consent, live=has_a_relay, count=_remaining(settings, plan, step)),
        yes,
        status.consequences(plan, step),
    )
    pace = Pace(hold_s=given.get("hold", Pace.hold_s), look_s=given.get("look", Pace.look_s))
    with output.progress() as report:
        outcome = with_fleet(
            settings,
            lambda access: steps.run_step(
                access, plan, path, step, limits=limits, report=report, consent=consent, pace=pace
            ),
            interrupted=INTERRUPTED,
            needed=False,
        )
    conclude(settings, plan, path, [outcome], as_json)


def _remaining(settings: Settings, plan: Plan, step: str) -> int:
    return status.status(settings.state_dir, plan, Path()).remaining(step)
