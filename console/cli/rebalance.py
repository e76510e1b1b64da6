"""rebalance and its steps."""

from collections.abc import Mapping, Sequence
from dataclasses import asdict
from pathlib import Path
from typing import Any

import click

from console.change import unlock
from console.cli import live, output, suggest
from console.cli.options import (
    FILE,
    NumberType,
    confirm,
    fleet_options,
    json_option,
    lists,
    pairs,
    with_fleet,
    yes_option,
)
from console.cli.sections import SectionedGroup
from console.cli.steps import (
    change_options,
    conclude,
    consent_from,
    deleted_option,
    leave_option,
    limits_from,
    lost_option,
    merge_options,
    open_plan,
    optional_plan,
    owner_option,
    plan_argument,
    run_step,
    step_options,
    writer_options,
)
from console.graph.move import End, Move
from console.rebalance import apply as applying
from console.rebalance import dialling, discovery, planner, set_aside, status, steps
from console.rebalance import plan as plans
from console.rebalance import writers as hooks
from console.rebalance.clients import require_this_fleet
from console.rebalance.plan_request import PlanRequest
from console.rebalance.writers import Writers
from console.settings import readers
from console.settings.access import Access
from console.settings.resolve import Settings
from console.store import relay_status
from console.support import text
from console.support.command import Command
from probes.errors import FleetError, InputError

_SHOWN = 20


_JOBS = {
    "Plan": ("plan", "suggest"),
    "Move, with a short pause": ("apply", "copy", "cutover", "cleanup"),
    "Move with no pause": ("relay", "live", "handover"),
    "See where it stands, or go back": ("status", "abort", "resume", "unlock"),
}
_FLAGS = {
    "What to move": ("--add", "--remove", "--to", "--from", "--move", "--balance", "--dial", "--owner"),
    "Your commands": ("--pause", "--switch", "--resume", "--command-timeout", "--restart"),
    "When a graph is set aside": ("--merge", "--merge-graph", "--prefer", "--accept-deleted", "--clients"),
    "When something is lost": ("--lost", "--leave-behind", "--forget"),
    "Speed": ("--concurrency", "--bytes-per-second", "--hold", "--wait"),
}


@click.group(cls=SectionedGroup, jobs=_JOBS, flags=_FLAGS)
def rebalance() -> None:
    """Move graphs between shards.

    The steps are plan, copy, cutover and cleanup; apply runs the last three. Each can be run again at any time, by any
    account. PLAN is a plan's file, or once it has been begun, its id.

    To add or remove one shard with no pause, the steps are plan --dial, relay, live and cleanup.
    """


@rebalance.command("plan")
@click.option("--add", multiple=True, metavar="ENDPOINT", help="A shard to add.")
@click.option("--remove", multiple=True, metavar="ENDPOINT", help="A shard to empty.")
@click.option("--to", multiple=True, metavar="LIST", help="The whole new list.")
@click.option(
    "--move",
    multiple=True,
    metavar="GRAPH=ENDPOINT",
    help="Move one graph. Clients that choose shards by hashing will not follow it.",
)
@click.option("--balance", is_flag=True, help="Even out bytes with few moves. For manual placement.")
@click.option("--from", "start", multiple=True, metavar="LIST", help="The present list, if the settings lack it.")
@click.option("--dial", multiple=True, metavar="NAME=ADDRESS", help="Where a shard's engine listens, behind a relay.")
@owner_option
@lost_option
@leave_option
@deleted_option
@yes_option
@click.option(
    "--output", "-o", "path", type=FILE, metavar="PLAN", help="Where to write it; without this, only show it."
)
@json_option
@fleet_options()
def plan_command(settings: Settings, path: Path | None, as_json: bool, **given: Any) -> None:
    """Work out what would move. The fleet is only read."""
    request = _request_from(given)
    with output.progress() as report:
        made = with_fleet(
            settings, lambda access: planner.make_plan(access, request, report, path=path), needed=not request.start
        )
    if path:
        made.save(path)
    if as_json:
        output.emit_json(made.to_json())
    else:
        _show_plan(made)
        if path and not made.refused:
            output.say(f"Wrote {path}. Next: {_first_step(made, path)}")
    if made.refused:
        reasons = "\n".join(set_aside.grouped(dict(made.refused))[:_SHOWN])
        cause = f"{text.plural(len(made.refused), 'graph')} cannot move:\n{reasons}"
        raise FleetError(cause, "The others can be copied, but no cutover completes until these are dealt with.")


def _first_step(plan: plans.Plan, path: Path) -> str:
    copy = Command("rebalance", "copy", path)
    if plan.why_not_live or plan.relayed_name() not in plan.dial:
        return str(copy)
    return f"{Command('rebalance', 'relay', path)} to move with no pause, or {copy}."


def _request_from(given: Mapping[str, Any]) -> PlanRequest:
    if not any(given[name] for name in ("add", "remove", "to", "move", "balance")):
        raise click.UsageError("give --add, --remove, --to, --move or --balance")
    if given["to"] and (given["add"] or given["remove"]):
        raise click.UsageError("--to is the whole list: leave out --add and --remove")
    return PlanRequest(
        add=lists(given["add"]),
        remove=lists(given["remove"]),
        to=lists(given["to"]),
        start=lists(given["start"]),
        moves=pairs("--move", given["move"]),
        dial={name: readers.dial_address(address) for name, address in pairs("--dial", given["dial"]).items()},
        balance=given["balance"],
        consent=consent_from(given),
    )


def _show_largest(moves: Sequence[Move]) -> None:
    rows = []
    for move in sorted(moves, key=lambda move: -(move.bytes or 0))[:_SHOWN]:
        roughly = "~" if move.estimated else ""
        rows.append((move.graph, roughly + text.size(move.bytes), move.source, move.target))
    output.table(("graph", "size", "from", "to"), rows, right=[1])
    output.say(f"(and {len(moves) - _SHOWN:,} smaller)" if len(moves) > _SHOWN else "")


def _show_shares(shares: Sequence[plans.Share]) -> None:
    headers = ["shard", "graphs now", "after"]
    rows = [[share.endpoint, text.count(share.graphs_before), text.count(share.graphs_after)] for share in shares]
    if any(share.bytes_before is not None for share in shares):
        headers += ["memory now", "after"]
        for row, share in zip(rows, shares, strict=True):
            row += [text.size(share.bytes_before), text.size(share.bytes_after)]
    output.table(headers, rows, right=range(1, 5))


def _show_plan(plan: plans.Plan) -> None:
    if plan.moves:
        _show_largest(plan.moves)
    _show_shares(plan.balance)
    if plan.map is not None:
        output.say()
        output.table(("graph", "will be on"), plan.map.items())
    output.say()
    warnings = [("Warning", warning) for warning in status.warnings(plan)]
    output.labelled([*status.preflight_lines(plan), *warnings, *status.left_behind_lines(plan)])


def _forget(settings: Settings, path: Path, yes: bool, as_json: bool, **_: Any) -> None:
    plan, path = open_plan(settings, path)
    confirm(settings, status.FORGET_QUESTION, yes)
    silent = with_fleet(settings, lambda access: steps.forget(access, plan), needed=False)
    output.note("The plan will no longer be reported. No graph was changed, and its journal is kept.")
    if silent:
        output.note(f"{text.some(silent)} could not be told. Run this again if the plan is reported once more.")
    conclude(settings, plan, path, [], as_json)


@rebalance.command()
@step_options
def copy(**given: Any) -> None:
    """Copy the graphs to their new shards, and verify them. Clients keep working."""
    run_step("copy", **given)


@rebalance.command()
@step_options
def cutover(**given: Any) -> None:
    """Copy what has changed since the copy step. Pause the writers first."""
    run_step("cutover", **given)


@rebalance.command()
@step_options
def cleanup(**given: Any) -> None:
    """Delete the old copies. Give every client the new list first."""
    run_step("cleanup", **given)


@rebalance.command()
@click.option("--forget", is_flag=True, help="Only stop reporting the plan; change no graph.")
@live.hold_option
@step_options
def abort(forget: bool, **given: Any) -> None:
    """Undo a rebalance, by deleting the new copies. Every client must be on the old list.

    With --merge, it first brings back what clients wrote to the new copies.

    While the plan's relay runs, graphs that have been switched move back, live.
    """
    if forget:
        _forget(**given)
    else:
        run_step("abort", **given)


@rebalance.command()
@plan_argument
@writer_options
@click.option("--no-cleanup", is_flag=True, help="Stop once the writers are resumed, and keep the old copies.")
@lost_option
@leave_option
@deleted_option
@merge_options
@change_options
def apply(settings: Settings, path: Path, command_timeout: float, yes: bool, as_json: bool, **given: Any) -> None:
    """Run every step of a plan, with your own commands to pause, switch and resume the writers.

    By default they are those under [contexts.NAME.commands]. Each must be safe to run twice.
    """
    plan, path = open_plan(settings, path)
    limits = limits_from(given)
    consent = consent_from(given)
    require_this_fleet(settings, plan)
    commands = {name: given[name] or settings.commands.get(name, "") for name in hooks.NAMES}
    writers = Writers.in_shell(commands, plan, timeout=command_timeout)
    clean_up = not given["no_cleanup"]
    question = status.question(plan, "apply", consent, clean_up=clean_up)
    confirm(settings, question, yes, status.consequences(plan, "apply"))
    with output.progress() as report:
        outcomes = with_fleet(
            settings,
            lambda access: applying.apply(
                access, plan, path, writers, limits=limits, report=report, consent=consent, clean_up=clean_up
            ),
            interrupted=f"Interrupted. Writers that this run paused were resumed; check {Command('status')}.",
            needed=False,
        )
    conclude(settings, plan, path, outcomes, as_json)


@rebalance.command("resume")
@plan_argument
@click.option("--resume", "command", metavar="COMMAND", help="Starts the writers again.  [default: the context's]")
@click.option("--done", is_flag=True, help="You have resumed them yourself, so only record that.")
@click.option("--command-timeout", type=NumberType("seconds", 0.1), default="5min", show_default=True)
@lost_option
@yes_option
@json_option
@fleet_options()
def resume_command(settings: Settings, path: Path, command: str | None, done: bool, **given: Any) -> None:
    """Resume writers that an apply left paused. Until then, `status` is critical."""
    plan, path = open_plan(settings, path)
    command = None if done else command or settings.commands.get("resume")
    if not (command or done):
        raise InputError(
            "no command is set for resuming the writers, so nothing was done",
            (
                "Give --resume COMMAND. Or resume them yourself, and run "
                f"{Command('rebalance', 'resume', path, '--done')}."
            ),
        )
    confirm(settings, "Resume the writers?" if command else "Record that the writers have been resumed?", given["yes"])
    hook = hooks.shell("resume", command, plan, timeout=given["command_timeout"]) if command else None
    outcome = with_fleet(
        settings, lambda access: steps.resume(access, plan, path, hook, consent_from(given)), needed=False
    )
    conclude(settings, plan, path, [outcome], given["as_json"])


def _unfinished(settings: Settings) -> Path:
    paths = with_fleet(settings, discovery.unfinished, needed=False)
    if len(paths) != 1:
        cause = f"{len(paths)} rebalances are" if paths else "no rebalance is"
        choices = text.some([str(path) for path in paths])
        raise InputError(f"{cause} unfinished here", f"To see one, give its plan's file. {choices}".strip())
    return paths[0]


@rebalance.command("status")
@optional_plan
@yes_option
@json_option
@fleet_options()
def status_command(settings: Settings, path: Path | None, as_json: bool, **_: Any) -> None:
    """Where a plan stands, what is next, and the way back. With no PLAN, the unfinished one."""
    plan, path = open_plan(settings, path or _unfinished(settings))
    try:
        journal, notes = with_fleet(settings, lambda access: discovery.journal_of(access, plan), needed=False)
    except FleetError as error:
        journal, notes = None, [f"This is from this account's journal alone: {error}"]
    standing = status.status(settings.state_dir, plan, path, journal)
    if as_json:
        output.emit_json({**asdict(standing), "plan": str(path), "notes": notes})
        return
    waits_for_a_decision = bool(standing.set_aside) and not (standing.phase.finished or standing.writers_paused)
    first = "First do what each reason above says. After that: " if waits_for_a_decision else ""
    output.labelled(
        [
            ("Plan", plan.id),
            ("Phase", f"{standing.phase} (running now)" if standing.running else standing.phase),
            ("Graphs", standing.graphs_in_words),
            *_relay_lines(standing),
            *(("Set aside", line) for line in set_aside.grouped(standing.set_aside)),
            ("Next", first + standing.next_step),
            ("Way back", standing.way_back),
            ("Archive", standing.archive),
            *(("Note", note) for note in notes),
        ]
    )


def _relay_lines(standing: status.Status) -> list[tuple[str, str]]:
    if standing.relay is None:
        return []
    lines = [("Relay", relay_status.line(standing.relay, plan_is_open=not standing.phase.finished))]
    for end in End:
        served = [graph for graph, route in standing.routes.items() if route.served_by is end]
        if served:
            lines.append((f"On {end}s", text.some(served)))
    return lines


@rebalance.command("unlock")
@optional_plan
@yes_option
@json_option
@fleet_options()
def unlock_command(settings: Settings, path: Path | None, yes: bool, as_json: bool) -> None:
    """Remove the lock of a run that died on another host."""

    plan = open_plan(settings, path)[0] if path else None
    dial = plan.dial if plan else {}

    async def find(access: Access) -> tuple[dict[str, list[str]], tuple[str, ...]]:
        return await unlock.find(
            await dialling.engines_of(access, dial), plan.shards if plan else await access.endpoints()
        )

    async def remove(access: Access) -> None:
        await unlock.remove(await dialling.engines_of(access, dial), found)

    found, silent = with_fleet(settings, find, needed=path is None)
    if found:
        holders = text.some(unlock.holders(found))
        confirm(settings, f"Is the run by {holders} dead? If not, two will move graphs at once.", yes)
        with_fleet(settings, remove, needed=False)
    if as_json:
        output.emit_json({"removed": found, "unchecked": silent})
    elif found:
        output.say(f"Unlocked {text.plural(len(found), 'shard')}.")
    else:
        output.say("None of the shards that answered is locked." if silent else "No shard is locked.")
    if silent:
        output.note(f"{text.some(silent)} did not answer, and may still be locked. Run this again once it answers.")


for _command in (live.relay, live.live, live.handover, suggest.suggest):
    rebalance.add_command(_command)
