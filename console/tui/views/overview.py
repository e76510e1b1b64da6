"""Health and findings: the first thing seen after a page."""

from typing import TYPE_CHECKING, ClassVar

from textual.app import ComposeResult
from textual.binding import Binding, BindingType

from console.settings.resolve import HOW_TO_CONNECT
from console.support import text
from console.tui import charts
from console.tui.lines import Line, Lines, badge, beside, colour, labelled, paragraph, rule
from console.tui.table import Column, Table, figure
from console.tui.views.base import Keys, View
from console.watch import report
from console.watch.history import FLEET
from console.watch.state import Finding

if TYPE_CHECKING:
    from console.tui.app import Console

_TOUR = (
    ("2", "the shards. Select one, and press K to kill it or F to freeze it; U heals"),
    ("6", "move graphs: enter adds a shard, and leads through each step"),
    ("7", "what-if sizing"),
    ("?", "every key"),
)
_ELSEWHERE = {"graphs": "repair", "lock": "move"}


class Overview(View):
    WATCHES = True
    BINDINGS: ClassVar[list[BindingType]] = [Binding("enter", "open"), Binding("d", "demo")]

    def __init__(self, console: "Console") -> None:
        super().__init__(console)
        columns: list[Column[Finding]] = [
            Column("severity", 10, lambda finding: badge(finding.severity)),
            figure(
                "for", 4, lambda f: f.since and self.state.at - f.since, lambda s: "-" if s is None else text.age(s)
            ),
            figure("tenants", 7, lambda finding: finding.tenant_count, text.count),
            Column("finding", 20, lambda finding: finding.summary, grow=1),
        ]
        self.table = self._findings = Table(
            "Findings",
            columns,
            key=lambda finding: (finding.code, finding.subject),
            words=lambda finding: " ".join((finding.code, finding.summary, *(finding.tenants or ()))),
            fault=lambda finding: finding.severity != "info",
        )
        self._summary, self._detail = Lines(self._draw_summary), Lines(self._draw_detail)

    def compose(self) -> ComposeResult:
        self._summary.styles.height = 3
        yield self._summary
        yield self._findings
        yield self._detail

    def keys(self) -> Keys:
        if not self.console.link.settings.configured and not self.state.sources:
            return (("d", "try the demo"), ("7", "size a fleet"))
        return (
            (("enter", "open"), ("c", "copy command"), ("i", "summary")) if self.state.findings else (("2", "shards"),)
        )

    def update(self) -> None:
        state = self.state
        waiting = "Waiting for the first answers." if any(s.ok is None for s in state.sources) else "Health is unknown."
        self._findings.empty = "None: the fleet is healthy." if state.health == "ok" else waiting * bool(state.sources)
        height = 2 + min(len(state.findings), max(3, (self.size.height - 3) // 3))
        if not self._findings.styles.height or self._findings.styles.height.value != height:
            self._findings.styles.height = height
        self._findings.show(state.findings)
        self._summary.redraw()
        self._detail.redraw()

    def shard(self) -> str | None:
        finding = self._findings.selected
        return finding.shards[0] if finding and finding.shards else None

    def copied(self) -> str | None:
        return self._findings.selected.command if self._findings.selected else None

    def action_demo(self) -> None:
        if not self.state.sources:
            self.console.action_command("demo")

    async def action_open(self) -> None:
        if not (finding := self._findings.selected):
            return
        if len(finding.shards) == 1:
            await self.console.go("shard", deeper=True)
        elif finding.code == "rebalance_unfinished" or finding.subject in _ELSEWHERE:
            await self.console.go(_ELSEWHERE.get(finding.subject, "move"), deeper=True)
        elif finding.shards:
            await self.console.go("shards", deeper=True)
            self.console.action_faults()
        else:
            self.console.tell(finding.severity, [("", finding.summary), *report.details(finding)])

    def _draw_summary(self, width: int, _: int) -> list[Line]:
        state, traffic, now = self.state, self.state.traffic, self.console.link.now()
        if not state.sources:
            return []
        counts = [shard.graphs for shard in state.shards if shard.graphs is not None]
        fleet = [state.mode or "mode unknown", text.plural(len(state.shards), "shard")]
        fleet += (
            [text.plural(sum(counts) - len(counts) + 1, "graph") + "+" * (len(counts) < len(state.shards))]
            if counts
            else []
        )
        fleet += ["manual placement" if state.placement == "manual" else f"default graph {state.default_graph}"]
        daemon = report.daemon_line(state) + (f"; gateway {state.gateway_version}" if state.gateway_version else "")
        daemon += f"; {text.plural(state.dispatch_workers, 'dispatch worker')}" if state.dispatch_workers else ""
        stale = state.daemon is not None and state.stale("gateway", now)
        load = f"{text.figure(traffic.rate)} requests/s, {text.figure(traffic.error_rate)} 5xx/s"
        load += f", p99 {text.duration(traffic.p99_s)}"
        rows = (
            ("Fleet", ", ".join(fleet), ""),
            ("Daemon", "STALE: " * stale + daemon, "dim" * stale),
            ("Traffic", "unknown" if traffic.rate is None else load, ""),
        )
        return [[(f"{label:<9}", "cyan"), (words, style)] for label, words, style in rows]

    def _draw_detail(self, width: int, height: int) -> list[Line]:
        lines: list[Line] = []
        if not self.state.sources and not self.console.link.settings.configured:
            return [[(line, "")] for line in (*HOW_TO_CONNECT.split("\n"), "", "Press d to open it here.")]
        if finding := self._findings.selected:
            head = [rule(finding.code, width), *paragraph(finding.summary, width, colour(finding.severity))]
            rows = report.details(finding)
            while len(head) + len(body := labelled(rows, width)) > height and len(rows) > 2:
                del rows[-3]  # what to do matters more than the last of the evidence
            lines = head + body
        elif self.console.link.mark == "DEMO":
            lines = [rule("This is a local demo. Try", width), *labelled(_TOUR, width)]
        if (room := min(14, height - len(lines))) >= 6:
            past, now, half = self.console.link.watch.history, self.state.at, (width - 1) // 2
            seconds = charts.span(past.points(FLEET), now)
            plots = [
                charts.over_time(title, past.points(FLEET, column), now, seconds, (half - 1, room), text.figure, style)
                for title, column, style in (("Calls/s", "rate", "blue"), ("Failed calls/s", "failures", "red"))
            ]
            lines += [[]] * min(1, height - len(lines) - room) + beside(plots, half + 1)
        return lines


VIEW = Overview
