"""A restore or a recovery from the console: its questions, and its report."""

import asyncio
from dataclasses import replace

from console import recovery
from console.backup.restore import restore
from console.backup.restore_report import GraphResult, RestoreReport
from console.backup.restore_request import RestoreRequest
from console.backup.restore_tables import TablesNeedAShard
from console.change.throttle import Limits
from console.rebalance import status, writers
from console.rebalance.plan import Plan
from console.rules.restore import OnExisting
from console.support import text
from console.support.command import Message
from console.support.outcome import Report
from console.support.reason import RemedyKind
from console.tui.host import Host
from probes import endpoints

HOW = (
    ("m", "Add the rows that are lacking, and keep what clients wrote"),
    ("r", "Replace it with what was saved. What it holds now is archived first"),
)


ON_EXISTING = {"m": OnExisting.MERGE, "r": OnExisting.REPLACE}  # by key of `HOW`


def _plan_lines(planned: RestoreReport) -> list[str]:
    return [f"{label}: {words}" for label, words in planned.preview(most_graphs=3)]


def _report_rows(done: RestoreReport) -> list[tuple[str, Message]]:
    return [("", done.summary()), *((label.capitalize(), words) for label, words in done.lines())]


async def restore_in_dialogs(host: Host, request: RestoreRequest, verb: str, report: Report) -> None:
    async def ask(planned: RestoreReport) -> None:
        if not await host.confirm(
            [*_plan_lines(planned), planned.question], verb, request.consent.as_command(request.command())
        ):
            raise asyncio.CancelledError

    try:
        done = await restore(host.link.access, request, ask, report=report)
    except TablesNeedAShard as error:
        request = replace(request, tables_to=await _ask_where_tables_go(host, error))
        done = await restore(host.link.access, request, ask, report=report)
    host.link.poll_now()
    if key := await _ask_about_set_aside_graphs(host, done):
        await restore_in_dialogs(host, replace(request, on_existing=ON_EXISTING[key]), verb, report)
    elif key is None:
        host.tell("Restored" if done.ok else "Not everything was restored", _report_rows(done))


async def _ask_where_tables_go(host: Host, error: TablesNeedAShard) -> dict[str, str]:
    chosen, listed = {}, error.listed
    for shard in error.departed:
        label = f"Put the SQL tables of {shard} on: "
        typed = await host.prompt.ask(label, listed[0], on_change=listed.__contains__, choices=listed, replace=True)
        if not typed:
            raise asyncio.CancelledError
        chosen[shard] = typed
    return chosen


async def _ask_about_set_aside_graphs(host: Host, done: RestoreReport) -> str | None:
    """Return a key of `HOW`, nothing after esc, or None if no graph waits for that choice."""
    reasons = done.outcome.reasons
    waiting = [g for g, why in sorted(reasons.items()) if any(each.kind is RemedyKind.REPLACE for each in why.remedies)]
    if not waiting:
        return None
    rows: list[tuple[str, Message]] = [
        ("", done.summary()),
        *(("Set aside", f"{g}: {reasons[g].cause}.") for g in waiting),
    ]
    return await host.choose(f"{text.plural(len(waiting), 'graph holds', 'graphs hold')} other content", rows, HOW)


async def restore_a_tenant(host: Host, request: RestoreRequest, report: Report) -> None:
    """Show what would change, and then let the operator choose how."""
    planned = await restore(
        host.link.access, replace(request, dry_run=True, on_existing=OnExisting.MERGE), report=report
    )
    rows: list[tuple[str, Message]] = [row for row in planned.preview() if row[0] in ("From", "Note")]
    rows += [("Graph", f"{each.graph}: {each.words}") for each in planned.graphs.values()]
    differs = bool(planned.with_result(GraphResult.MERGED, GraphResult.RESTORED, GraphResult.LEFT_ALONE))
    if key := await host.choose("What a restore would change", rows, HOW if differs else ()):
        await restore_in_dialogs(host, replace(request, on_existing=ON_EXISTING[key]), "restore", report)


async def recover_in_dialogs(host: Host, shard: str, report: Report) -> None:
    chosen = await _ask_how_to_recover(host, recovery.RecoveryRequest(shard=shard))
    if chosen is None:
        return
    request = chosen

    async def ask(planned: RestoreReport, plan: Plan | None) -> None:
        then = [f"{label}: {words}" for label, words in recovery.preview(planned, plan)]
        if not await host.confirm(
            [*_plan_lines(planned), *then], "recover", request.consent.as_command(request.command())
        ):
            raise asyncio.CancelledError

    while True:
        demo = host.link.demo
        try:
            done = await recovery.recover(
                host.link.access,
                request,
                ask,
                limits=Limits(),
                report=report,
                writers_for=demo.writers if demo else None,
            )
        except TablesNeedAShard as error:
            request = replace(request, tables_to=await _ask_where_tables_go(host, error))
            continue
        host.link.poll_now()
        if not (key := await _ask_about_set_aside_graphs(host, done.restore)):
            break
        request = replace(request, on_existing=ON_EXISTING[key])
    rows = _report_rows(done.restore) + [("Moved", status.summary(step)) for step in done.steps]
    if done.is_switched:
        rows.insert(1, ("New list", ",".join(done.listed)))
    last = (
        "Back the fleet up now, with b."
        if done.ok
        else "View 6 shows any graph that could not move. Then press E again."
    )
    if key is None:
        host.tell("Recovered" if done.ok else "The recovery is not finished", [rows[0], ("Next", last), *rows[1:]])


async def _ask_how_to_recover(host: Host, request: recovery.RecoveryRequest) -> recovery.RecoveryRequest | None:
    key = await host.choose(
        f"Recover {request.shard}",
        [("", "Its graphs come back from the backups. You will see the plan before anything changes.")],
        (
            ("s", "An empty engine runs at the same address"),
            ("n", "An empty engine at a new address replaces it in the list"),
            ("d", "Drop it, and give its graphs to the other shards"),
        ),
    )
    if key in ("", "s"):
        return request if key else None
    demo, commands = host.link.demo, {}
    if key == "n":
        spare = next(iter(demo.spares), None) or await demo.add() if demo else ""
        if not (typed := await host.prompt.ask("Address of the new engine: ", spare)):
            return None
        request = replace(request, replacement=",".join(endpoints.parse_list(typed)))
    for name in () if demo else writers.NAMES:
        if name not in host.link.settings.commands:
            if not (typed := await host.prompt.ask(f"Shell command to {name} the writers: ")):
                return None
            commands[name] = typed
    return replace(request, drop=key == "d", commands=commands)
