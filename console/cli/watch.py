"""status, shards, graphs, where and doctor."""

import math
import sys
from dataclasses import asdict

import click

from console.cli import output
from console.cli.options import Number, fleet_options, json_option, run, with_fleet
from console.settings import paths
from console.settings.resolve import Settings
from console.support import files, text
from console.watch import doctor as checks
from console.watch import report
from console.watch.monitor import Monitor
from console.watch.state import Finding, FleetState, Shard
from console.watch.where import locate
from probes.errors import FleetError, InputError
from probes.placement import tenant_graph, tenant_of

_PLUGIN_CODES = {"ok": 0, "warning": 1, "critical": 2, "unknown": 3}
_SHOWN = 20
sample_option = click.option(
    "--sample",
    type=Number("seconds", 0, 600),
    default="1s",
    show_default=True,
    help="Time between the two scrapes that give rates; 0 for none.",
)


def _shard_table(shards: list[Shard]) -> None:
    columns = {
        "shard": [shard.endpoint for shard in shards],
        "state": [shard.state + ("" if shard.verified or shard.state == "unknown" else "*") for shard in shards],
        "breaker": [shard.breaker or text.UNKNOWN for shard in shards],
        "version": [shard.version or text.UNKNOWN for shard in shards],
        "latency": [text.duration(shard.latency_s) for shard in shards],
        "calls/s": [text.figure(shard.rate) for shard in shards],
        "fails/s": [text.figure(shard.calls.failure_rate) for shard in shards],
        "in-flight": [text.count(shard.load.in_flight) for shard in shards],
        "graphs": [text.count(shard.graphs) for shard in shards],
        "cold": [text.count(shard.cold_graphs) for shard in shards],
        "rss": [text.size(shard.memory.rss_bytes if shard.memory else None) for shard in shards],
    }
    known = {name: cells for name, cells in columns.items() if any(cell != text.UNKNOWN for cell in cells)}
    figures = [at for at, name in enumerate(known) if name not in ("shard", "state", "breaker", "version")]
    output.table(list(known), zip(*known.values(), strict=True), right=figures)
    if any(state.endswith("*") for state in columns["state"]):
        output.say("* on the gateway's word, which cannot tell a frozen shard from a live one")


def _findings(found: list[Finding]) -> None:
    for finding in found:
        output.say()
        output.labelled([(finding.severity.upper(), finding.summary)])
        output.labelled(report.details(finding), indent=2)


def _warn_if_outdated(settings: Settings) -> None:
    from console.custody import precedent

    if doubt := precedent.outdated_list(settings):
        output.note(f"Beware: {doubt}")


def _require_an_answer(state: FleetState) -> None:
    if all(shard.state == "unknown" for shard in state.shards) and not any(source.ok for source in state.sources):
        raise FleetError("no source answered", "Run `fleetctl doctor`.")


@click.command()
@click.option("--check", is_flag=True, help="Exit 0 ok, 1 warning, 2 critical, 3 unknown, like a monitoring plugin.")
@click.option("--markdown", is_flag=True, help="Print an incident summary to paste into a ticket.")
@sample_option
@json_option
@fleet_options()
def status(settings: Settings, check: bool, markdown: bool, sample: float, as_json: bool) -> None:
    """Health, shards, and what is wrong."""
    state = with_fleet(settings, lambda access: Monitor(access).once(sample=sample))
    if as_json:
        output.emit_json(report.status_json(state))
    elif markdown:
        output.write(report.incident(state).rstrip())
    else:
        worst = f"; {state.findings[0].summary}" if check and state.findings else ""
        where = f" [{state.context}{', PRODUCTION' * state.production}]" if state.context else ""
        headline = f"{where}: shards {report.shards_line(state)}{worst}"
        output.write(output.paint(state.health.upper()) + text.clean(headline).replace("|", "/"))
        sources = ", ".join(report.source_line(source, state.at) for source in state.sources)
        output.labelled(
            [("Mode", state.mode or "unknown"), ("Daemon", report.daemon_line(state)), ("Sources", sources)]
        )
        shown = [shard for shard in state.shards if len(state.shards) <= _SHOWN or shard.state != "up"][:_SHOWN]
        if shown:
            output.say()
            _shard_table(shown)
        if len(shown) < len(state.shards):
            output.say(f"({len(state.shards) - len(shown):,} more: see `fleetctl shards`)")
        _findings(list(state.findings))
    _warn_if_outdated(settings)
    if state.inventory.unplaced:
        output.note(
            f"{state.inventory.unplaced:,} graphs were not checked for placement; `fleetctl graphs` checks all."
        )
    if check:
        sys.exit(_PLUGIN_CODES[state.health])
    _require_an_answer(state)


@click.command()
@click.argument("endpoint", required=False)
@click.option("--faults", is_flag=True, help="Only shards with a finding.")
@sample_option
@json_option
@fleet_options()
def shards(settings: Settings, endpoint: str | None, faults: bool, sample: float, as_json: bool) -> None:
    """The shards, or one with its findings."""
    state = with_fleet(settings, lambda access: Monitor(access).once(sample=sample, placing_s=0))
    _require_an_answer(state)
    _require_shard(state, endpoint)
    troubled = {name for finding in state.findings for name in finding.shards}
    shown = [s for s in state.shards if endpoint in (None, s.endpoint) and (not faults or s.endpoint in troubled)]
    if as_json:
        output.emit_json({"shards": [report.shard_json(shard) for shard in shown]})
    elif shown:
        _shard_table(shown)
        _findings([finding for finding in state.findings if endpoint in finding.shards])
    else:
        output.note("No shard has a finding." if faults else "No shard is known.")


def _require_shard(state: FleetState, endpoint: str | None) -> None:
    if endpoint and not state.shard(endpoint):
        raise InputError(files.unknown(endpoint, [shard.endpoint for shard in state.shards], "shard"))


@click.command()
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
    state = with_fleet(settings, lambda access: Monitor(access).once(sizes=True, placing_s=math.inf))
    _require_shard(state, shard)
    unlisted = [each.endpoint for each in state.shards if each.graphs is None and shard in (None, each.endpoint)]
    kinds, slug = report.stray_kinds(state), tenant and tenant_of(tenant_graph(tenant))
    rows = [
        graph
        for graph in report.graphs(state)
        if shard in (None, graph.shard)
        and (not tenant or (slug and tenant_of(graph.name, state.default_graph) == slug))
        and (not misplaced or (graph.name, graph.shard) in kinds)
    ]
    rows.sort(key=lambda graph: (-(graph.memory_bytes or graph.nodes or 0) if sort == "size" else 0, graph.name))
    listed = report.graphs_json(state, rows)
    if as_json:
        output.emit_json({"graphs": listed, "unlisted_shards": unlisted})
    elif listed:
        keys = ("graph", "tenant", "type", "nodes", "edges", "memory_bytes", "load_state", "shard", "standing")
        shown = [key for key in keys if any(row[key] is not None for row in listed)]
        forms = {"nodes": text.count, "edges": text.count, "memory_bytes": text.size}
        for row in listed:
            row["standing"] = f"{row['standing']}, owner {row['owner']}" if row["misplaced"] else row["standing"]
        cells = ([forms[k](row[k]) if k in forms else row[k] or text.UNKNOWN for k in shown] for row in listed)
        output.table(
            [key.partition("_")[0] for key in shown], cells, right=[i for i, k in enumerate(shown) if k in forms]
        )
    elif not unlisted:
        output.note("No graph matches.")
    if unlisted or not state.shards:
        cause = f"the graphs on {text.some(unlisted) or 'the shards'} are unknown, so this list is incomplete"
        raise FleetError(cause, "Listing needs a direct connection and the secret: see `fleetctl doctor`.")


@click.command()
@click.argument("graph", required=False)
@click.option("--tenant", help="A tenant, in place of a graph.")
@json_option
@fleet_options()
def where(settings: Settings, graph: str | None, tenant: str | None, as_json: bool) -> None:
    """Which shard owns a graph, and which hold it."""
    if (graph is None) == (tenant is None):
        raise click.UsageError("give a GRAPH or --tenant")
    found = with_fleet(settings, lambda access: locate(access, graph, tenant))
    _warn_if_outdated(settings)
    if as_json:
        output.emit_json(asdict(found))
        return
    lines = [("Graph", found.graph), ("Owner", found.owner or "none: placement is manual")]
    lines.append(
        ("Found on", ", ".join(found.found_on) or ("no shard that answered" if found.unchecked else "no shard"))
    )
    lines += [("Not asked", f"{shard}: {why}") for shard, why in [*found.unchecked.items()][:5]]
    if found.owner and set(found.found_on) - {found.owner}:
        lines.append(("Next", "A copy is not on its owner. Unless a rebalance is under way, run `fleetctl repair`."))
    output.labelled(lines)


@click.command()
@json_option
@fleet_options()
def doctor(settings: Settings, as_json: bool) -> None:
    """Test each source, and say where each setting came from."""
    results, origins = run(checks.examine(settings)) or [], checks.origins(settings)
    ok = all(check.result != "failed" for check in results)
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
