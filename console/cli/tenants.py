"""top and tenants."""

from dataclasses import asdict

import click

from console.cli import output
from console.cli.options import NumberType, fleet_options, json_option, with_fleet
from console.cli.sections import SectionedCommand
from console.cli.watch import look, require_shard, say_which_list
from console.settings.resolve import Settings
from console.support import text
from console.watch import report
from console.watch import tenants as tenancy
from console.watch.monitor import Monitor
from console.watch.state import FleetState
from probes.errors import FleetError

shard_option = click.option("--shard", metavar="ENDPOINT", help="Only those on this shard.")


@click.command(cls=SectionedCommand)
@shard_option
@click.option(
    "--sample", type=NumberType("seconds", 0.1, 600), default="3s", show_default=True, help="How long to count."
)
@click.option("--limit", type=NumberType("count", 1), default=20, show_default=True, help="Rows to show; JSON has all.")
@json_option
@fleet_options()
def top(settings: Settings, shard: str | None, sample: float, limit: int, as_json: bool) -> None:
    """Calls a second by tenant and graph, busiest first."""
    state = with_fleet(settings, lambda access: Monitor(access).rates(sample))
    say_which_list(state)
    require_shard(state, shard)
    shards = [each for each in state.shards if shard in (None, each.endpoint)]
    rows, unmeasured = tenancy.usage(state, shard), tenancy.unmeasured(state, shard)
    window = max((each.load.window_s for each in shards), default=0)
    if as_json:
        output.emit_json(
            {
                "tenants": [asdict(row) for row in rows if row.graph],
                "unattributed": [{"shard": row.shard, "calls_per_s": row.calls_per_s} for row in rows if not row.graph],
                "unmeasured_shards": unmeasured,
                "window_s": window or None,
            }
        )
    elif rows:
        _show(rows, limit, window)
    elif len(unmeasured) < len(shards):
        output.note(f"No client made a call in {text.duration(window)}.")
    if len(unmeasured) == len(shards):
        raise FleetError("no shard's calls can be counted", _why_not(state))
    if unmeasured:
        output.note(f"Not counted: {text.some(unmeasured)}. {_why_not(state)}")


def _why_not(state: FleetState) -> str:
    failures = (source.error for source in state.sources if source.name in ("engine metrics", "prometheus"))
    return next(filter(None, failures), tenancy.NO_METRICS)


def _show(rows: list[tenancy.Usage], limit: int, window: float) -> None:
    total = sum(row.calls_per_s for row in rows)
    cells = [
        (row.name, text.rate(row.calls_per_s), f"{row.calls_per_s / total:.0%}", row.shard, row.graph or text.UNKNOWN)
        for row in rows[:limit]
    ]
    output.table(("tenant", "calls/s", "share", "shard", "graph"), cells, right=[1, 2])
    more = f"; {len(rows) - limit:,} more with --limit" if len(rows) > limit else ""
    output.say(f"(over the last {text.duration(window)}{more})")
    if any(row.graph is None for row in rows):
        output.say("An engine names only the first 128 graphs that it serves. Calls to the others are unattributed.")


@click.command(cls=SectionedCommand)
@click.argument("name", required=False)
@shard_option
@click.option("--affected", is_flag=True, help="Only those that a finding affects.")
@json_option
@fleet_options()
def tenants(settings: Settings, name: str | None, shard: str | None, affected: bool, as_json: bool) -> None:
    """The tenants, or those whose name holds NAME, with each one's shard. A dead shard's are remembered."""
    state, _ = look(settings)
    require_shard(state, shard)
    findings = {row: finding.code for finding in reversed(state.findings) for row in tenancy.affected(state, finding)}
    rows = list(findings) if affected else tenancy.everyone(state)
    wanted = tenancy.slug(name or "")
    listed = [
        {**asdict(row), "state": _condition(state, row.shard), "finding": findings.get(row)}
        for row in sorted(rows, key=lambda row: row.tenant)
        if wanted in row.tenant and shard in (None, row.shard)
    ]
    unknown = [each.endpoint for each in state.shards if each.endpoint not in state.inventory.holdings]
    if as_json:
        output.emit_json({"tenants": listed, "unlisted_shards": unknown})
    elif listed:
        output.table(list(listed[0]), ([cell or text.UNKNOWN for cell in row.values()] for row in listed))
    else:
        output.note("No tenant matches.")
    if unknown:
        output.note(f"This account has never listed {text.some(unknown)}, so its tenants are unknown.")


def _condition(state: FleetState, endpoint: str) -> str | None:
    shard = state.shard(endpoint)
    return report.condition(shard, state)[0] if shard else None
