"""Health and findings: the first thing seen after a page."""

import asyncio
from typing import ClassVar

from rich.cells import cell_len
from textual.app import ComposeResult
from textual.binding import Binding, BindingType

from console.settings import config
from console.settings.resolve import HOW_TO_CONNECT
from console.support import labels, text
from console.support.command import Command, Message
from console.tui import charts
from console.tui.host import Host
from console.tui.lines import Line, Lines, Span, badge, colour, fit, graded, labelled, paragraph, rule
from console.tui.link import Replay
from console.tui.table import Column, Table, figure
from console.tui.topology import FleetMap
from console.tui.views import shard_panels
from console.tui.views.base import Keys, View
from console.tui.views.charts import grid, standard
from console.watch import report
from console.watch.history import FLEET
from console.watch.state import Finding, FleetHealth, FleetState, Severity
from probes.placement import PlacementMode

_TOUR = (
    ("← →", "walk the shards. K kills one, F freezes, B overloads, and U heals it"),
    ("W", "wipes its disk; enter on the finding then restores it"),
    ("6 to 9", "add a shard; size for growth; the busiest tenants; backups"),
)
_OVERLOADS = ("shard_hot", "shard_shedding", "shard_saturated")
_ROWS_FOR_A_FINDING = 7
_ELSEWHERE = {"graphs": "repair", "lock": "move", "backup": "backups"}
_OF_MEMORY = ("tenant_near_eviction", "shard_memory")
_RESTORE = "enter, to see what a restore would bring back. Nothing changes until you agree."
_IN_THE_CONSOLE = {  # for a finding that the console can deal with: advice in place of the shell's, and the keys
    "shard_down": (
        "Restart its engine on the same persist folder, which has all that it had saved. Keep it in the list of "
        "shards, or its tenants will be sent to empty graphs.",
        "R to restart it. If its disk or its host is gone, E to recover it.",
    ),
    "graphs_lost": ("Restore it from a backup, and keep any old persist folder.", _RESTORE),
    "graphs_emptied": ("A client may have cleared such a graph, or the engine dropped it. Press e for more.", _RESTORE),
    "list_outdated": (
        "Give every client the list in force, if any still has the old one.",
        "enter, to put it in your context.",
    ),
    "backup_stale": ("", "enter, and then b, to take a backup."),
    "backup_failed": ("", "enter, and then b, to take a backup."),
    "no_backups": ("", "enter, to choose a folder and take the first backup."),
    **dict.fromkeys(_OF_MEMORY, ("", "enter, to size the fleet and plan a new shard.")),
}
_NO_BACKUPS = Finding(
    code="no_backups",
    severity=Severity.INFO,
    subject="backup",
    summary="nothing is backed up, as far as fleetctl knows",
    next_step="Shards have no replicas, so a backup is the only way back from a lost disk.",
    command=Command("snapshot", "save", "--all", "-o", "BACKUP_DIR"),
    evidence=("the context has no backup_dir, and the fleet's record names no backup",),
)
_LEAST_CHART_ROWS = 6
_MOST_DETAIL_ROWS = 23  # of the selected shard, so that its charts stay small
_MOST_TENANTS_NAMED = 9
_LABEL_WIDTH = len("Evidence  ")


class Overview(View):
    WATCHES = True
    ENTER = "Open the selected shard, or go to where the selected finding is dealt with."
    BINDINGS: ClassVar[list[BindingType]] = [
        Binding("enter", "open"),
        Binding("t", "tenants"),
        Binding("e", "explain"),
        Binding("d", "demo"),
        Binding("left", "arrow(-1)"),
        Binding("right", "arrow(1)"),
        Binding("h", "walk(-1)"),
        Binding("l", "walk(1)"),
    ]

    def __init__(self, host: Host) -> None:
        super().__init__(host)
        columns: list[Column[Finding]] = [
            Column("severity", 10, lambda finding: badge(finding.severity)),
            figure("age", 4, self._lasted, _age),
            figure("tenants", 7, lambda finding: finding.tenant_count, text.count, needs=70),
            Column(
                "finding", 20, lambda finding: labels.with_tenants(finding.summary), grow=1, short=self._with_a_label
            ),
        ]
        self.table = self._findings = Table(
            "Findings",
            columns,
            key=lambda finding: finding.key,
            words=lambda finding: " ".join((finding.code, finding.summary, *(finding.tenants or ()))),
            fault=lambda finding: finding.severity is not Severity.INFO,
        )
        self._findings.secondary = True
        self._map = FleetMap(below=lambda: self._focus_panel(self._findings))
        self._findings.above = lambda: self._focus_panel(self._map)
        self._had_findings = False
        self._summary, self._detail = Lines(self._draw_summary), Lines(self._draw_detail)

    def compose(self) -> ComposeResult:
        self._summary.set_height(0)
        yield self._summary
        yield self._map
        yield self._findings
        yield self._detail

    def _with_a_label(self, finding: Finding) -> str:
        return labels.with_tenants(finding.summary).replace(
            finding.subject, self.state.labels.get(finding.subject, finding.subject), 1
        )

    def _lasted(self, finding: Finding) -> float | None:
        return self.state.at - finding.since if finding.since else None

    @property
    def _has_no_fleet(self) -> bool:
        return not self.host.link.settings.configured and not self.state.sources

    def keys(self) -> Keys:
        if self._has_no_fleet:
            return (("d", "try the demo"), ("7", "size a fleet"))
        if self._finding:
            return (
                ("enter", "open"),
                ("t", "tenants"),
                ("e", "explain"),
                ("c", "copy command"),
                ("↑", "map"),
                ("i", "summary"),
            )
        return (("enter", "open"), ("← →", "shards"), ("t", "find a tenant"))

    def columns(self) -> list[str]:
        return ["map", "calls", "full", *super().columns()]

    @property
    def _finding(self) -> Finding | None:
        """Return None while the operator is on the map."""
        return None if self.screen.focused is self._map else self._findings.selected

    @property
    def _all_findings(self) -> tuple[Finding, ...]:
        state, link = self.state, self.host.link
        is_known = link.monitor is not None and bool(state.inventory.holdings)
        has_backups = link.settings.backup_dir or state.backup or any(loss.backup for loss in state.losses)
        return (*state.findings, _NO_BACKUPS) if is_known and not has_backups else state.findings

    @property
    def _needs_attention(self) -> bool:
        return any(finding.severity is not Severity.INFO for finding in self.state.findings)

    def _focus_panel(self, panel: Lines) -> None:
        if panel is self._findings and not self._all_findings:
            return
        if self.host.prompt.display:
            self.host.prompt.before = panel
        elif self.display:
            self.screen.set_focus(panel)
        self._detail.redraw()

    def enter(self) -> None:
        super().enter()
        self._had_findings = self._needs_attention
        self._focus_panel(self._findings if self._had_findings else self._map)

    def update(self) -> None:
        summary_rows = len(self._draw_summary(80, 0))
        findings, room = self._all_findings, self.room - summary_rows
        if self._needs_attention != self._had_findings or (self._findings.has_focus and not findings):
            self.enter()
        self._summary.set_height(summary_rows)
        self._findings.note = "the fleet is healthy" if findings and self.state.health is FleetHealth.OK else ""
        list_rows = 2 + min(len(findings), max(2, room // 4))
        self._findings.empty = _why_no_findings(self.state)
        self._findings.set_height(list_rows)
        self._findings.show(findings)
        kept_for_detail = max(_ROWS_FOR_A_FINDING, room // 3) if self._had_findings else room // 4
        self._map.show(self.state, self.app.size.width, max(2, room - list_rows - kept_for_detail + 1))
        self._summary.redraw()
        self._detail.redraw()

    def on_fleet_map_moved(self) -> None:
        self._detail.redraw()

    def shard(self) -> str | None:
        finding = self._finding
        if finding and finding.shards:
            return finding.shards[0]
        return self._map.selected.endpoint if self._map.selected else None

    def copied(self) -> Message | None:
        return self._finding.command if self._finding else self.shard()

    def action_arrow(self, by: int) -> None:
        link = self.host.link
        if isinstance(link, Replay):
            link.seek(link.position + 10 * by)
        else:
            self.action_walk(by)

    def action_walk(self, by: int) -> None:
        self._focus_panel(self._map)
        self._map.step(by)

    async def action_tenants(self) -> None:
        finding = self._finding
        if finding and (finding.shards or finding.tenants):
            view = await self.host.go("tenants", deeper=True)
            view.affected_by(finding)
        else:
            self.host.run_command("tenant")

    def action_explain(self) -> None:
        if finding := self._finding:
            self.host.tell(finding.severity, [("", finding.summary), *report.details(finding)])

    def action_demo(self) -> None:
        if not self.state.sources:
            self.host.run_command("demo")

    async def action_open(self) -> None:
        finding = self._finding
        if finding is None:
            if self.shard():
                await self.host.go("shard", deeper=True)
        elif finding.code in _OVERLOADS:
            top = await self.host.go("top", deeper=True)
            top.only(finding.subject)
        elif finding.command.words[0] == "rebalance" and finding.code in ("graphs_lost", "rebalance_unfinished"):
            await self.host.go("move", deeper=True)
        elif finding.code in ("graphs_lost", "graphs_emptied"):
            backups = await self.host.go("backups", deeper=True)
            backups.restore_shard(finding.subject)
        elif finding.code == "list_outdated":
            self.host.jobs.spawn(self._take_up_the_list())
        elif finding is _NO_BACKUPS:
            (await self.host.go("backups", deeper=True)).action_open()
        elif finding.code in _OF_MEMORY:
            await self.host.go("size", deeper=True)
        elif finding.code == "shard_lopsided":
            move = await self.host.go("move", deeper=True)
            move.action_suggest(finding.subject, "memory")
        elif len(finding.shards) == 1:
            await self.host.go("shard", deeper=True)
        elif finding.code == "rebalance_unfinished" or finding.subject in _ELSEWHERE:
            await self.host.go(_ELSEWHERE.get(finding.subject, "move"), deeper=True)
        elif finding.shards:
            shards = await self.host.go("shards", deeper=True)
            shards.table.toggle_faults()
        else:
            self.action_explain()

    async def _take_up_the_list(self) -> None:
        link, in_force = self.host.link, self.state.newer_list
        context, origin = link.settings.context, link.settings.origins.get("endpoints", "the gateway")
        if not (context and origin == f"context {context}"):
            self.host.tell(
                "The list in force",
                [("", f"Ours comes from {origin}. Set it there to:"), *(("", each) for each in in_force)],
            )
        elif await self.host.choose(
            f"Save this list in the context {context}?", [("", each) for each in in_force], [("y", "Save it")]
        ):
            await asyncio.to_thread(config.set_in_context, context, "endpoints", list(in_force))
            self.host.attach(link.with_settings(endpoints=in_force))

    def _draw_summary(self, width: int, _: int) -> list[Line]:
        state = self.state
        if not state.sources:
            return []
        has_a_gateway = any(source.name == "gateway" for source in state.sources)
        rows = {"Gateway": _gateway_line(state)} if has_a_gateway or state.traffic.rate is not None else {}
        rows |= {"Daemon": _daemon_line(state)} if has_a_gateway or state.daemon else {}
        rows["Fleet"] = _fleet_line(state), ""
        return [[(f"{label:<9}", "cyan"), (fit(words, width - 9), style)] for label, (words, style) in rows.items()]

    def _draw_detail(self, width: int, height: int) -> list[Line]:
        if self._has_no_fleet:
            return [[(line, "")] for line in (*HOW_TO_CONNECT.split("\n"), "", "Press d to open it here.")]
        lines: list[Line] = []
        if self._finding:
            lines = _draw_finding(self._finding, width, height, is_live=self.host.link.monitor is not None)
        elif self.host.link.demo and not self.state.findings:
            lines = [rule("This is a local demo. Try", width), *labelled(_TOUR, width)]
        shard, watch, room = self.state.shard(self.shard() or ""), self.host.link.watch, height - len(lines)
        about_the_fleet = self._finding is not None and not self._finding.shards
        if shard and not about_the_fleet and room >= (_LEAST_CHART_ROWS + 2 if self._finding else 4):
            return lines + shard_panels.detail(
                shard, self.state, watch, (width, min(room, _MOST_DETAIL_ROWS)), brief=True
            )
        if room < _LEAST_CHART_ROWS:
            return lines
        calls, failures, *_ = standard(watch.history, FLEET, "")
        seconds = charts.span(calls.points, self.state.at)
        return lines + grid([calls, failures], list(watch.events), self.state.at, seconds, width, room)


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
    parts = [*filter(None, [state.mode]), text.plural(len(state.shards), "shard")]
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
    for relay in state.relays:
        parts.insert(
            0, f"relay with {text.plural(relay.connections, 'connection')}" if relay.running else "relay stopped"
        )
    if state.backup:
        parts.insert(-1, f"backup {report.backup_line(state)}")
    return ", ".join(parts)


def _gateway_line(state: FleetState) -> Span:
    if state.failed("gateway"):
        return graded("does not answer", Severity.CRITICAL)
    traffic = state.traffic
    parts = [state.gateway_version] if state.gateway_version else []
    if traffic.rate is not None:
        parts.append(f"{text.rate(traffic.rate)} requests/s and {text.rate(traffic.error_rate)} 5xx/s")
        parts.append(f"p99 {text.duration(traffic.p99_s)}, over {report.window(traffic.window_s)}")
    if not parts and state.daemon is None:
        return "unknown", "dim"
    worst = next((finding.severity for finding in state.findings if finding.subject == "gateway"), Severity.OK)
    words, style = graded(", ".join(parts) or "answers", worst)
    return words, "" if worst is Severity.OK else style


def _daemon_line(state: FleetState) -> Span:
    daemon, words = state.fresh_daemon, report.daemon_line(state)
    if daemon is None:
        return words, "dim"
    if daemon.error:
        return graded(words, Severity.CRITICAL)
    if state.dispatch_workers:
        words += f"; {text.plural(state.dispatch_workers, 'dispatch worker')}"
    return graded(words, Severity.OK if daemon.running else Severity.INFO)[0], ""


def _details(finding: Finding, width: int) -> list[tuple[str, Message]]:
    """Name only as many tenants as fit on one line. A second line of them would push out the evidence."""
    for named in range(_MOST_TENANTS_NAMED, 0, -1):
        rows = report.details(finding, more="press t for all", named=named)
        tenants = str(dict(rows).get("Tenants", ""))
        if cell_len(tenants) <= width - _LABEL_WIDTH:
            break
    return rows


def _draw_finding(finding: Finding, width: int, height: int, *, is_live: bool) -> list[Line]:
    """What to do matters more than the last of the evidence, so that goes first when there is no room."""
    summary: list[Line] = []
    if height > _ROWS_FOR_A_FINDING + 2 or len(finding.summary) > width - 26:  # or its row says the same
        summary = paragraph(finding.summary, width, colour(finding.severity))
    *evidence, next_step, command = _details(finding, width)
    if is_live and finding.code in _IN_THE_CONSOLE and finding.command.words[0] != "rebalance":
        words, keys = _IN_THE_CONSOLE[finding.code]
        next_step, command = ("Next", words or finding.next_step), ("Press", keys)
    in_full = summary + labelled([*evidence, next_step, command], width)
    if len(in_full) < height:
        return [rule(finding.code, width), *in_full]
    head = [rule(finding.code, width, "… press e for all of it"), *summary]
    while evidence:
        evidence.pop(0 if evidence[0][0] == "Since" else -1)  # the list shows for how long
        lines = head + labelled([*evidence, next_step, command], width)
        if len(lines) <= height:
            return lines
    # Half a command could be run, so the advice is cut instead.
    advice = head + labelled([next_step], width)
    whole_command = labelled([command], width)
    if len(whole_command) + 2 > height:
        return advice[:height]
    return [*advice[: height - len(whole_command) - 1], [("      …", "dim")], *whole_command]


VIEW = Overview
