"""Health and findings: the first thing seen after a page."""

from typing import ClassVar

from textual.app import ComposeResult
from textual.binding import Binding, BindingType

from console.settings.resolve import HOW_TO_CONNECT
from console.support import text
from console.tui import charts
from console.tui.host import Host
from console.tui.lines import Line, Lines, badge, colour, labelled, paragraph, rule
from console.tui.table import Column, Table, figure
from console.tui.views.base import Keys, View
from console.tui.views.charts import grid, standard
from console.watch import report
from console.watch.history import FLEET
from console.watch.state import Finding, FleetHealth, FleetState, Severity
from probes.placement import PlacementMode

_TOUR = (
    ("2", "the shards. Select one, and press K to kill it or F to freeze it; U heals"),
    ("W", "wipe the selected shard's disk; then enter on its finding restores it"),
    ("6", "move graphs: enter adds a shard, and leads through each step"),
    ("7", "what-if sizing"),
    ("?", "every key"),
)
_ELSEWHERE = {"graphs": "repair", "lock": "move", "backup": "backups"}
_CHART_ROWS = range(6, 15)


class Overview(View):
    WATCHES = True
    BINDINGS: ClassVar[list[BindingType]] = [Binding("enter", "open"), Binding("d", "demo")]

    def __init__(self, host: Host) -> None:
        super().__init__(host)
        columns: list[Column[Finding]] = [
            Column("severity", 10, lambda finding: badge(finding.severity)),
            figure("for", 4, self._lasted, _age),
            figure("tenants", 7, lambda finding: finding.tenant_count, text.count),
            Column("finding", 20, lambda finding: finding.summary, grow=1),
        ]
        self.table = self._findings = Table(
            "Findings",
            columns,
            key=lambda finding: finding.key,
            words=lambda finding: " ".join((finding.code, finding.summary, *(finding.tenants or ()))),
            fault=lambda finding: finding.severity is not Severity.INFO,
        )
        self._summary, self._detail = Lines(self._draw_summary), Lines(self._draw_detail)

    def compose(self) -> ComposeResult:
        self._summary.styles.height = 3
        yield self._summary
        yield self._findings
        yield self._detail

    def _lasted(self, finding: Finding) -> float | None:
        return self.state.at - finding.since if finding.since else None

    @property
    def _has_no_fleet(self) -> bool:
        return not self.host.link.settings.configured and not self.state.sources

    def keys(self) -> Keys:
        if self._has_no_fleet:
            return (("d", "try the demo"), ("7", "size a fleet"))
        if self.state.findings:
            return (("enter", "open"), ("c", "copy command"), ("i", "summary"))
        return (("2", "shards"),)

    def update(self) -> None:
        findings = self.state.findings
        most_rows = max(3, (self.size.height - 3) // 3)
        self._findings.empty = _why_no_findings(self.state)
        self._findings.set_height(2 + min(len(findings), most_rows))
        self._findings.show(findings)
        self._summary.redraw()
        self._detail.redraw()

    def shard(self) -> str | None:
        finding = self._findings.selected
        return finding.shards[0] if finding and finding.shards else None

    def copied(self) -> str | None:
        return self._findings.selected.command if self._findings.selected else None

    def action_demo(self) -> None:
        if not self.state.sources:
            self.host.run_command("demo")

    async def action_open(self) -> None:
        finding = self._findings.selected
        if finding is None:
            return
        if finding.code == "graphs_lost":
            backups = await self.host.go("backups", deeper=True)
            backups.action_restore(finding.subject)
        elif len(finding.shards) == 1:
            await self.host.go("shard", deeper=True)
        elif finding.code == "rebalance_unfinished" or finding.subject in _ELSEWHERE:
            await self.host.go(_ELSEWHERE.get(finding.subject, "move"), deeper=True)
        elif finding.shards:
            shards = await self.host.go("shards", deeper=True)
            shards.table.toggle_faults()
        else:
            self.host.tell(finding.severity, [("", finding.summary), *report.details(finding)])

    def _draw_summary(self, width: int, _: int) -> list[Line]:
        state = self.state
        if not state.sources:
            return []
        daemon = (_daemon_line(state), "")
        if state.daemon and state.stale("gateway", self.host.link.now()):
            daemon = (f"STALE: {_daemon_line(state)}", "dim")
        rows = {"Fleet": (_fleet_line(state), ""), "Daemon": daemon, "Traffic": (_traffic_line(state), "")}
        return [[(f"{label:<9}", "cyan"), span] for label, span in rows.items()]

    def _draw_detail(self, width: int, height: int) -> list[Line]:
        if self._has_no_fleet:
            return [[(line, "")] for line in (*HOW_TO_CONNECT.split("\n"), "", "Press d to open it here.")]
        lines: list[Line] = []
        if self._findings.selected:
            lines = _draw_finding(self._findings.selected, width, height)
        elif self.host.link.demo:
            lines = [rule("This is a local demo. Try", width), *labelled(_TOUR, width)]
        return lines + self._draw_charts(width, height - len(lines))

    def _draw_charts(self, width: int, room: int) -> list[Line]:
        if room < min(_CHART_ROWS):
            return []
        height = min(room, max(_CHART_ROWS))
        calls, failures, *_ = standard(self.host.link.watch.history, FLEET, "")
        seconds = charts.span(calls.points, self.state.at)
        lines = grid([calls, failures], self.state.at, seconds, width, height)
        blank: Line = []
        return [blank, *lines] if room > height else lines


def _age(seconds: float | None) -> str:
    return text.UNKNOWN if seconds is None else text.age(seconds)


def _why_no_findings(state: FleetState) -> str:
    if state.health is FleetHealth.OK:
        return "None: the fleet is healthy."
    if not state.sources:
        return ""
    if any(source.ok is None for source in state.sources):
        return "Waiting for the first answers."
    return "Health is unknown."


def _fleet_line(state: FleetState) -> str:
    parts = [state.mode or "mode unknown", text.plural(len(state.shards), "shard")]
    counts = [shard.graphs for shard in state.shards if shard.graphs is not None]
    if counts:
        graphs = text.plural(sum(counts) - len(counts) + 1, "graph")  # each shard lists a __commons__ of its own
        parts.append(graphs if len(counts) == len(state.shards) else f"{graphs}+")
    if state.placement is PlacementMode.MANUAL:
        parts.append("manual placement")
    elif state.placement_unknown:
        parts.append("placement not set")
    else:
        parts.append(f"default graph {state.default_graph}")
    if state.backup:
        parts.insert(-1, f"backup {report.backup_line(state)}")
    return ", ".join(parts)


def _daemon_line(state: FleetState) -> str:
    parts = [report.daemon_line(state)]
    if state.gateway_version:
        parts.append(f"gateway {state.gateway_version}")
    if state.dispatch_workers:
        parts.append(text.plural(state.dispatch_workers, "dispatch worker"))
    return "; ".join(parts)


def _traffic_line(state: FleetState) -> str:
    traffic = state.traffic
    if traffic.rate is None:
        return "unknown"
    rate, errors = text.figure(traffic.rate), text.figure(traffic.error_rate)
    return f"{rate} requests/s, {errors} 5xx/s, p99 {text.duration(traffic.p99_s)}"


def _draw_finding(finding: Finding, width: int, height: int) -> list[Line]:
    """What to do matters more than the last of the evidence, so that goes first when there is no room."""
    head = [rule(finding.code, width), *paragraph(finding.summary, width, colour(finding.severity))]
    *evidence, next_step, command = report.details(finding)
    while True:
        lines = head + labelled([*evidence, next_step, command], width)
        if len(lines) <= height or not evidence:
            return lines
        evidence.pop()


VIEW = Overview
