"""One shard in detail."""

from typing import ClassVar

from textual.app import ComposeResult
from textual.binding import Binding, BindingType

from console.support import text
from console.tui import charts
from console.tui.lines import Line, Lines, colour, fit, labelled, paragraph
from console.tui.views.base import Keys, View
from console.tui.views.charts import grid, standard
from console.tui.views.shards import state_badge
from console.watch.state import Shard


class ShardDetail(View, can_focus=True):
    WATCHES = True
    BINDINGS: ClassVar[list[BindingType]] = [Binding("enter", "graphs")]

    def compose(self) -> ComposeResult:
        yield Lines(self._draw)

    def keys(self) -> Keys:
        return (("enter", "its graphs"), ("esc", "back"), ("c", "copy"))

    def copied(self) -> str | None:
        return self.console.shard

    async def action_graphs(self) -> None:
        (await self.console.go("graphs", deeper=True)).only(self.console.shard)

    def _facts(self, shard: Shard) -> list[tuple[str, str]]:
        probe, calls, load, memory, now = shard.probe, shard.calls, shard.load, shard.memory, self.console.link.now()
        ours = "not made: we have no secret or no route"
        if probe:
            ours = probe.error or f"answers in {text.duration(probe.latency_s)}"
            ours += f"; {probe.version}, {'signed' if probe.signed else 'classic'}" if probe.version else ""
            ours += f"; {probe.state} for {text.age(now - probe.since)}, checked {text.age(now - probe.at)} ago"
        belief = {True: "reachable", False: "unreachable", None: "no word"}[shard.reachable]
        facts = [("Our probe", ours), ("Gateway", belief + (f", breaker {shard.breaker}" if shard.breaker else ""))]
        if calls.totals:
            rates = {name: f" ({text.figure(rate)}/s)" for name, rate in (calls.rates or {}).items()}
            facts.append(
                ("Outcomes", ", ".join(f"{n} {total:,.0f}{rates.get(n, '')}" for n, total in calls.totals.items()))
            )
        if load.in_flight is not None:
            flying = f"{load.in_flight:,.0f} of {text.count(load.limit)} in flight"
            facts.append(("Load", f"{flying}, {text.figure(load.busy_rate)} BUSY/s"))
        if memory:
            used = f"{text.size(memory.used_bytes)} in graphs, of a budget of {text.size(memory.budget_bytes)}"
            facts.append(("Memory", f"RSS {text.size(memory.rss_bytes)}; {used}; {memory.evictions:,} evictions"))
        if held := self.state.inventory.holdings.get(shard.endpoint):
            cold = f" ({shard.cold_graphs:,} not loaded)" if shard.cold_graphs else ""
            listed = f"{text.count(shard.graphs)}{cold}, listed {text.age(now - held.at)} ago"
            facts.append(("Graphs", f"{listed}; tenants: {text.some(held.tenants, 2) or 'none'}"))
        return facts

    def _draw(self, width: int, height: int) -> list[Line]:
        shard = self.state.shard(self.console.shard or "")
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
        past, now = self.console.link.watch.history, self.state.at
        plots = standard(past, shard.endpoint, "Probe latency")
        seconds = max(charts.span(plot.points, now) for plot in plots)
        strip = charts.breaker_strip(past.points(shard.endpoint, "breaker"), now, seconds, max(1, width - 43))
        lines.append([("Breaker    ", "cyan"), *strip, (f"  {charts.BREAKER_LEGEND}", "dim")])
        return lines + grid(plots, now, seconds, width, height - len(lines))


VIEW = ShardDetail
