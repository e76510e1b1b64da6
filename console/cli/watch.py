"""status, shards, graphs, where and doctor."""

import contextlib
import io
import math
import sys
from collections.abc import Callable, Collection, Sequence
from dataclasses import asdict
from typing import Any

import click

from console.cli import output
from console.cli.options import NumberType, confirm, fleet_options, json_option, run, with_fleet, yes_option
from console.cli.sections import SectionedCommand
from console.graph import names
from console.record import lists
from console.settings import paths
from console.settings.access import Access
from console.settings.resolve import Settings
from console.store import relay_status
from console.store.fleet_record import FleetRecord
from console.support import files, text
from console.support.command import Command
from console.watch import doctor as checks
from console.watch import events, incident, report
from console.watch.monitor import Monitor
from console.watch.state import Finding, FleetState, Graph, ShardState, ShardStatus
from console.watch.where import locate
from probes.errors import FleetError, InputError
from probes.placement import tenant_graph, tenant_of

_PLUGIN_CODES = {"ok": 0, "warning": 1, "critical": 2, "unknown": 3}
_SHOWN = 20
sample_option = click.option(
    "--sample",
    type=NumberType("seconds", 0, 600),
    default="1s",
    show_default=True,
    help="Time between the two scrapes that give rates; 0 for none.",
)


_SHARD_WORDS: dict[str, Callable[[ShardStatus], str]] = {
    "breaker": lambda shard: shard.breaker or text.UNKNOWN,
    "version": lambda shard: shard.version or text.UNKNOWN,
}
_SHARD_FIGURES: dict[str, Callable[[ShardStatus], str]] = {
    "latency": lambda shard: text.duration(shard.latency_s),
    "calls/s": lambda shard: text.rate(shard.rate),
    "fails/s": lambda shard: text.rate(shard.failure_rate),
    "in-flight": lambda shard: text.count(shard.load.in_flight),
    "graphs": lambda shard: text.count(shard.graphs),
    "cold": lambda shard: text.count(shard.cold_graphs),
    "peak rss": lambda shard: text.size(shard.rss_bytes),
    "full": lambda shard: f"{full.percent} {full.ceiling.short}" if (full := shard.fullness) else text.UNKNOWN,
}
_GRAPH_COLUMNS = ("graph", "tenant", "type", "nodes", "edges", "memory_bytes", "load_state", "shard", "standing")
_GRAPH_FIGURES = {"nodes": text.count, "edges": text.count, "memory_bytes": text.size}


def _known_columns(columns: dict[str, list[str]], figures: Collection[str]) -> None:
    """Print a table, without the columns of which nothing is known."""
    known = {name: cells for name, cells in columns.items() if set(cells) != {text.UNKNOWN}}
    right = [at for at, name in enumerate(known) if name in figures]
    headers = [name.partition("_")[0] for name in known]
    output.table(headers, zip(*known.values(), strict=True), right=right)


def _shard_table(shards: Sequence[ShardStatus], state: FleetState) -> None:
    columns = {
        "shard": [shard.endpoint for shard in shards],
        "state": [report.condition(shard, state)[0] for shard in shards],
    }
    columns |= {name: list(map(cell, shards)) for name, cell in (_SHARD_WORDS | _SHARD_FIGURES).items()}
    _known_columns(columns, _SHARD_FIGURES)
    window = report.window_line(shards)
    if window:
        output.say(f"({window})")
    if any(shard.is_hearsay for shard in shards):
        output.say("* Only the gateway reports this state, and it cannot tell a frozen shard from a working one.")


def _graph_table(rows: list[dict[str, Any]]) -> None:
    columns = {key: [_graph_cell(row, key) for row in rows] for key in _GRAPH_COLUMNS}
    _known_columns(columns, _GRAPH_FIGURES)


def _graph_cell(row: dict[str, Any], key: str) -> str:
    if key in _GRAPH_FIGURES:
        return _GRAPH_FIGURES[key](row[key])
    if key == "standing" and row["misplaced"]:
        return f"{row['standing']}, owner {row['owner']}"
    return str(row[key] or text.UNKNOWN)


def _findings(found: Sequence[Finding]) -> None:
    for finding in found:
        output.say()
        output.labelled([(finding.severity.upper(), finding.summary)])
        output.labelled(report.details(finding, more=f"{Command('tenants', '--affected')} lists them"), indent=2)


def look(settings: Settings, **options: Any) -> tuple[FleetState, FleetRecord]:
    """Ask every source once. Return the state, and the fleet's record."""

    async def once(access: Access) -> tuple[FleetState, FleetRecord]:
        monitor = Monitor(access)
        return await monitor.once(**options), monitor.seen.view.record

    state, record = with_fleet(settings, once)
    say_which_list(state)
    return state, record


def say_which_list(state: FleetState) -> None:
    if state.newer_list and set(state.newer_list) == set(state.endpoints):
        output.note(lists.following(state.newer_list))


def _accept_losses(settings: Settings, shards: Sequence[str]) -> None:
    from console.backup import ownership
    from console.change import record_commands
    from console.store.backup_folder import BackupFolder

    opinions = (
        ownership.opinions_in(BackupFolder(settings.backup_dir, settings).backups()) if settings.backup_dir else []
    )
    for words in with_fleet(settings, lambda access: record_commands.accept_losses(access, shards, opinions)):
        output.note(words)


def require_an_answer(state: FleetState) -> None:
    no_shard_known = all(shard.state is ShardState.UNKNOWN for shard in state.shards)
    if no_shard_known and not any(source.ok for source in state.sources):
        raise FleetError("no source answered", f"Run {Command('doctor')}.")


@click.command(cls=SectionedCommand)
@click.option("--check", is_flag=True, help="Exit 0 ok, 1 warning, 2 critical, 3 unknown, like a monitoring plugin.")
@click.option("--markdown", is_flag=True, help="Print an incident summary to paste into a ticket.")
@click.option("--accept-loss", multiple=True, metavar="ENDPOINT", help="Stop reporting what this shard has lost.")
@sample_option
@json_option
@fleet_options()
def status(
    settings: Settings, check: bool, markdown: bool, accept_loss: tuple[str, ...], sample: float, as_json: bool
) -> None:
    """Health, shards, and what is wrong."""
    if accept_loss:
        _accept_losses(settings, accept_loss)
    state, record = look(settings, sample=sample)
    if as_json:
        output.emit_json(report.status_json(state))
    elif markdown:
        output.write(incident.summary(state, events.timeline(settings, record, state)).rstrip())
    elif check:
        _show_as_a_plugin(state)
    else:
        _show_status(state, check=False)
    if state.inventory.unplaced:
        unplaced = state.inventory.unplaced
        output.note(f"{unplaced:,} graphs were not checked for placement; {Command('graphs')} checks all.")
    if check:
        sys.exit(_PLUGIN_CODES[state.health])
    require_an_answer(state)


def _headline(state: FleetState, *, check: bool) -> str:
    words = f": shards {report.shards_line(state)}"
    if state.context:
        production = ", PRODUCTION" if state.production else ""
        words = f" [{state.context}{production}]{words}"
    shards_explain_it = any(not shard.state.answers for shard in state.shards) or state.health == "ok"
    if state.findings and (check or not shards_explain_it):
        words += f"; {state.findings[0].summary}"
    return output.paint(state.health.upper()) + text.clean(words)


def _show_as_a_plugin(state: FleetState) -> None:
    """To a monitoring system, a bar on any line begins the performance data."""
    with contextlib.redirect_stdout(io.StringIO()) as shown:
        _show_status(state, check=True)
    first, _, rest = shown.getvalue().replace("|", "/").rstrip("\n").partition("\n")
    output.write(f"{first} | {report.performance_data(state)}\n{rest}")


def _show_status(state: FleetState, *, check: bool) -> None:
    output.write(_headline(state, check=check))
    sources = ", ".join(report.source_line(source, state.at) for source in state.sources)
    facts = {
        "Mode": state.mode or "unknown",
        "Daemon": report.daemon_line(state),
        "Backup": report.backup_line(state),
        "Disks": report.disks_line(state),
        "Relay": "; ".join(map(relay_status.line, state.relays)),
        "Sources": sources,
    }
    output.labelled((label, words) for label, words in facts.items() if words)
    shown = list(state.shards)
    if len(shown) > _SHOWN:
        shown = [shard for shard in shown if shard.state is not ShardState.UP][:_SHOWN]
    if shown:
        output.say()
        _shard_table(shown, state)
    if len(shown) < len(state.shards):
        output.say(f"({len(state.shards) - len(shown):,} more: see {Command('shards')})")
    _findings(state.findings)


@click.command(cls=SectionedCommand)
@click.argument("endpoint", required=False)
@click.option("--faults", is_flag=True, help="Only shards with a finding.")
@sample_option
@json_option
@fleet_options()
def shards(settings: Settings, endpoint: str | None, faults: bool, sample: float, as_json: bool) -> None:
    """The shards, or one with its findings."""
    state, _ = look(settings, sample=sample, placing_s=0)
    require_an_answer(state)
    require_shard(state, endpoint)
    shown = [shard for shard in state.shards if endpoint in (None, shard.endpoint)]
    if faults:
        shown = [shard for shard in shown if shard.endpoint in state.finding_of]
    if as_json:
        output.emit_json({"shards": [report.shard_json(shard) for shard in shown]})
    elif shown:
        _shard_table(shown, state)
        _findings([finding for finding in state.findings if endpoint in finding.shards])
    else:
        output.note("No shard has a finding." if faults else "No shard is known.")


def require_shard(state: FleetState, endpoint: str | None) -> None:
    if endpoint and not state.shard(endpoint):
        raise InputError(files.unknown(endpoint, [shard.endpoint for shard in state.shards], "shard"))


@click.command(cls=SectionedCommand)
@click.option("--shard", metavar="ENDPOINT", help="Only those on this shard.")
@click.option("--tenant", help="Only this tenant's.")
@click.option("--misplaced", is_flag=True, help="Only copies that are not on their owner.")
@click.option("--sort", type=click.Choice(["name", "size"]), default="name")
@json_option
@fleet_options()
def graphs(
    settings: Settings, shard: str | None, tenant: str | None, misplaced: bool, sort: str, as_json: bool
) -> None:
    """The graphs, with their tenant, size and owner."""
    state, _ = look(settings, sizes=True, placing_s=math.inf)
    require_shard(state, shard)
    unlisted = [each.endpoint for each in state.shards if each.graphs is None and shard in (None, each.endpoint)]
    found = _chosen_graphs(state, shard, tenant, misplaced=misplaced)
    found.sort(key=lambda graph: graph.name)
    if sort == "size":
        found.sort(key=lambda graph: graph.memory_bytes or graph.nodes or 0, reverse=True)
    listed = report.graphs_json(state, found)
    if as_json:
        output.emit_json({"graphs": listed, "unlisted_shards": unlisted})
    elif listed:
        _graph_table(listed)
    elif not unlisted:
        output.note("No graph matches.")
    if unlisted or not state.shards:
        cause = f"the graphs on {text.some(unlisted) or 'the shards'} are unknown, so this list is incomplete"
        raise FleetError(cause, f"Listing needs a direct connection and the secret: see {Command('doctor')}.")


def _chosen_graphs(state: FleetState, shard: str | None, tenant: str | None, *, misplaced: bool) -> list[Graph]:
    found = [graph for graph in report.graphs(state) if shard in (None, graph.shard)]
    if tenant:
        slug = tenant_of(tenant_graph(tenant))
        found = [graph for graph in found if slug and tenant_of(graph.name, state.default_graph) == slug]
    if misplaced:
        kinds = report.stray_kinds(state)
        found = [graph for graph in found if (graph.name, graph.shard) in kinds]
    return found


@click.command(cls=SectionedCommand)
@click.argument("graph", required=False)
@click.option("--tenant", help="A tenant, in place of a graph.")
@json_option
@fleet_options()
def where(settings: Settings, graph: str | None, tenant: str | None, as_json: bool) -> None:
    """Which shard owns a graph, and which hold it."""
    if (graph is None) == (tenant is None):
        raise click.UsageError("give a GRAPH or --tenant")
    found = with_fleet(settings, lambda access: locate(access, graph, tenant))
    if found.newer_list:
        output.note(lists.following(found.newer_list))
    if as_json:
        output.emit_json(asdict(found))
        return
    lines = [("Graph", found.graph), ("Owner", found.owner or "none: your resolver places graphs")]
    nowhere = "no shard that answered" if found.unchecked else "no shard"
    lines.append(("Found on", ", ".join(found.found_on) or nowhere))
    lines += [("Not asked", f"{shard}: {why}") for shard, why in [*found.unchecked.items()][:5]]
    if found.owner and set(found.found_on) - {found.owner}:
        lines.append(("Next", f"A copy is not on its owner. Unless a rebalance is under way, run {Command('repair')}."))
    if not (found.found_on or found.unchecked):
        lines.append(("Next", f"{names.how_to_check(found.graph)} If it did exist, look for it in a backup."))
    output.labelled(lines)


@click.command(cls=SectionedCommand)
@click.option("--write-test", is_flag=True, help="Also write a little to each shard, to see that its disk works.")
@click.option(
    "--save-again", metavar="ENDPOINT", help="After a full disk, have this 0.31 shard write every graph to its disk."
)
@yes_option
@json_option
@fleet_options()
def doctor(settings: Settings, write_test: bool, save_again: str | None, yes: bool, as_json: bool) -> None:
    """Test each source, and say where each setting came from."""
    if write_test:
        confirm(settings, "Write a small graph to each shard, and remove it? Engines before 2.23 also checkpoint.", yes)
    saved = [_save_again(settings, save_again, yes)] if save_again else []
    results = [*(run(checks.examine(settings)) or []), *saved]
    if write_test:
        results = [check for check in results if check.name != "disks"] + with_fleet(settings, _write_test)
    origins = checks.origins(settings)
    ok = all(check.result is not checks.CheckResult.FAILED for check in results)
    if as_json:
        documents = [asdict(check) for check in results]
        output.emit_json({"ok": ok, "config": str(paths.config_path()), "settings": origins, "checks": documents})
    else:
        output.say(f"Config file: {paths.config_path()}{'' if paths.config_path().exists() else ' (none)'}")
        if origins:
            output.say()
            output.table(("setting", "from", "value"), ((row["name"], row["origin"], row["value"]) for row in origins))
        output.say()
        output.labelled((check.result, f"{check.name}: {check.detail}") for check in results)
    sys.exit(0 if ok else 1)


def _save_again(settings: Settings, shard: str, yes: bool) -> checks.Check:
    from console.change.save_again import save_again

    confirm(settings, f"Have {shard} write every graph to its disk? No row changes, but its calls wait meanwhile.", yes)
    with_fleet(settings, lambda access: save_again(access, shard))
    return checks.Check(f"save {shard} again", checks.CheckResult.OK, "every graph is now on its disk")


async def _write_test(access: Access) -> list[checks.Check]:
    from console.change.write_test import try_every_shard

    return [
        checks.Check(f"write to {shard}", checks.CheckResult.FAILED, str(error))
        if error
        else checks.Check(f"write to {shard}", checks.CheckResult.OK, "it reached the disk")
        for shard, error in (await try_every_shard(access)).items()
    ]
