"""One shard in detail."""

from collections.abc import Iterator
from typing import ClassVar

from textual.app import ComposeResult
from textual.binding import Binding, BindingType

from console.support import text
from console.tui import charts
from console.tui.lines import Line, Lines, colour, fit, labelled, paragraph
from console.tui.views.base import Keys, View
from console.tui.views.charts import common_span, grid, standard
from console.tui.views.shards import state_badge
from console.watch.state import Calls, Probe, Shard


class ShardDetail(View, can_focus=True):
    WATCHES = True
    BINDINGS: ClassVar[list[BindingType]] = [Binding("enter", "graphs")]

    def compose(self) -> ComposeResult:
        yield Lines(self._draw)

    def keys(self) -> Keys:
        return (("enter", "its graphs"), ("esc", "back"), ("c", "copy"))

    def copied(self) -> str | None:
        return self.host.shard

    async def action_graphs(self) -> None:
        graphs = await self.host.go("graphs", deeper=True)
        graphs.only(self.host.shard)

    def _facts(self, shard: Shard) -> Iterator[tuple[str, str]]:
        now = self.host.link.now()
        yield "Our probe", _probe_line(shard.probe, now)
        yield "Gateway", shard.gateway_view
        if shard.calls.totals:
            yield "Outcomes", _outcomes_line(shard.calls)
        load, memory = shard.load, shard.memory
        if load.in_flight is not None:
            flying = f"{load.in_flight:,.0f} of {text.count(load.limit)} in flight"
            yield "Load", f"{flying}, {text.figure(load.busy_rate)} BUSY/s"
        if memory:
            used = f"{text.size(memory.used_bytes)} in graphs, of a budget of {text.size(memory.budget_bytes)}"
            yield "Memory", f"RSS {text.size(memory.rss_bytes)}; {used}; {memory.evictions:,} evictions"
        held = self.state.inventory.holdings.get(shard.endpoint)
        if held:
            cold = f" ({shard.cold_graphs:,} not loaded)" if shard.cold_graphs else ""
            listed = f"{text.count(shard.graphs)}{cold}, listed {text.age(now - held.at)} ago"
            yield "Graphs", f"{listed}; tenants: {text.some(held.tenants, 2) or 'none'}"

    def _draw(self, width: int, height: int) -> list[Line]:
        shard = self.state.shard(self.host.shard or "")
        if shard is None:
            return paragraph("This shard is no longer in the list.", width)
        lines: list[Line] = [
            [(fit(shard.endpoint, width - 18, middle=True).rstrip() + "  ", "bold"), state_badge(shard)]
        ]
        for finding in self.state.findings:
            if shard.endpoint in finding.shards:
                summary = finding.summary.replace(shard.endpoint, "It", 1)
                lines += paragraph(f"{summary}. {finding.next_step}", width, colour(finding.severity))
        lines += labelled(self._facts(shard), width)
        past, now = self.host.link.watch.history, self.state.at
        plots = standard(past, shard.endpoint, "Probe latency")
        seconds = common_span(plots, now)
        strip = charts.breaker_strip(past.points(shard.endpoint, "breaker"), now, seconds, max(1, width - 43))
        lines.append([("Breaker    ", "cyan"), *strip, (f"  {charts.BREAKER_LEGEND}", "dim")])
        return lines + grid(plots, now, seconds, width, height - len(lines))


def _probe_line(probe: Probe | None, now: float) -> str:
    if probe is None:
        return "not made: we have no secret or no route"
    parts = [probe.error or f"answers in {text.duration(probe.latency_s)}"]
    if probe.version:
        parts.append(f"{probe.version}, {probe.dialect}")
    parts.append(f"{probe.state} for {text.age(now - probe.since)}, checked {text.age(now - probe.at)} ago")
    return "; ".join(parts)


def _outcomes_line(calls: Calls) -> str:
    parts = []
    for outcome, total in calls.totals.items():
        words = f"{outcome} {total:,.0f}"
        if calls.rates and outcome in calls.rates:
            words += f" ({text.figure(calls.rates[outcome])}/s)"
        parts.append(words)
    return ", ".join(parts)


VIEW = ShardDetail
