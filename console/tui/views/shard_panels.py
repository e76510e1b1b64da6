"""One shard's facts, charts, tenants and events, in whatever room there is."""

from collections.abc import Iterator

from console.support import text
from console.tui import charts
from console.tui.lines import Line, Span, badge, beside, colour, fit, graded, labelled, paragraph, rule
from console.tui.views.charts import common_span, grid, standard
from console.watch import report, tenants
from console.watch.state import Calls, FleetState, Probe, ShardStatus
from console.watch.timeline import Event, Watch

_BESIDE_FROM = 110  # columns
_LEAST_CHART_ROWS = 6


def state_badge(shard: ShardStatus, state: FleetState) -> Span:
    return graded(*report.condition(shard, state))


def detail(
    shard: ShardStatus, state: FleetState, watch: Watch, size: tuple[int, int], *, brief: bool = False
) -> list[Line]:
    """When `brief`, the facts that a row or a tile has already shown are left out."""
    width, height = size
    events = [event for event in list(watch.events) if event.subject == shard.endpoint and event.at <= state.at]
    lines = [rule(fit(shard.endpoint, width - 24, middle=True).rstrip(), width, state_badge(shard, state)[0])]
    finding = state.finding_of.get(shard.endpoint)
    if finding and (not brief or height < 8):
        summary = finding.summary.replace(shard.endpoint, "It", 1)
        lines += paragraph(f"{summary}. {finding.next_step}", width, colour(finding.severity))
    if not brief or height >= 24:
        lines += labelled(_facts(shard, state), width)
    room = height - len(lines)
    if width >= _BESIDE_FROM:
        side = width // 3
        listed = _tenants(shard, state, side, room // 2)
        lists = listed + _events(events, side, room - len(listed))
        return lines + beside([_charts(shard, state, watch, events, width - side - 2, room), lists], width - side)
    list_rows = room // 3 if room >= 2 * _LEAST_CHART_ROWS else room - _LEAST_CHART_ROWS
    if list_rows < 3:
        list_rows = room if room < _LEAST_CHART_ROWS + 1 else 0
    half = width // 2
    lists = beside([_tenants(shard, state, half - 1, list_rows), _events(events, half, list_rows)], half)
    return lines + _charts(shard, state, watch, events, width, room - len(lists)) + lists


def _charts(
    shard: ShardStatus, state: FleetState, watch: Watch, events: list[Event], width: int, height: int
) -> list[Line]:
    if height < _LEAST_CHART_ROWS:
        return []
    plots = standard(watch.history, shard.endpoint, "Probe latency")
    plots.sort(key=lambda plot: not plot.points)
    seconds = common_span(plots, state.at)
    breakers = watch.history.points(shard.endpoint, "breaker")
    strip: list[Line] = []
    if breakers and height > 2 * _LEAST_CHART_ROWS:
        cells = charts.breaker_strip(breakers, state.at, seconds, max(1, width - 41))
        strip = [[("Breaker ", "cyan"), *cells, (f"  {charts.BREAKER_LEGEND}", "dim")]]
    shown = plots if height - len(strip) >= 2 * _LEAST_CHART_ROWS else plots[:2]
    return grid(shown, events, state.at, seconds, width, height - len(strip)) + strip


def _tenants(shard: ShardStatus, state: FleetState, width: int, height: int) -> list[Line]:
    rows = tenants.usage(state, shard.endpoint)
    if rows:
        bar = max(0, width - 28)
        lines = [
            [
                (fit(row.name, 20, middle=True), ""),
                (fit(text.rate(row.calls_per_s), 6, right=True) + " ", ""),
                ("▇" * round(bar * row.calls_per_s / rows[0].calls_per_s), "blue"),
            ]
            for row in rows[:height]
        ]
        return [rule("Busiest tenants", width, "calls/s"), *lines][:height]
    held = state.inventory.holdings.get(shard.endpoint)
    names = text.some(held.tenants, max(1, height - 2) * width // 20) or "none" if held else "It has not been listed."
    return [rule("Tenants", width), *paragraph(names, width)][:height]


def _events(events: list[Event], width: int, height: int) -> list[Line]:
    lines: list[Line] = []
    for event in events[: -height - 1 : -1]:
        sign, style = badge(event.severity)
        words = fit(event.text.replace(f"{event.subject} ", ""), width - 12)
        lines.append([(f"{text.clock(event.at)} ", "dim"), (f"{sign[0]} ", style), (words, "")])
    return [rule("Events", width), *(lines or [[("None yet.", "dim")]])][:height]


def _facts(shard: ShardStatus, state: FleetState) -> Iterator[tuple[str, str]]:
    yield "Our probe", _probe_line(shard.probe, state.at)
    yield "Gateway", shard.gateway_view
    if shard.calls.totals:
        yield "Outcomes", _outcomes_line(shard.calls)
    load, memory = shard.load, shard.memory
    if load.in_flight is not None:
        yield "Load", f"{load.in_flight:,.0f} of {text.count(load.limit)} in flight, {text.rate(load.busy_rate)} BUSY/s"
    if memory:
        used = f"{text.size(memory.used_bytes)} in graphs, of a budget of {text.size(memory.budget_bytes)}"
        if shard.fullness:
            yield "Full", shard.fullness.describe()
        yield "Memory", f"peak RSS {text.size(memory.rss_bytes)}; {used}; {memory.evictions:,} evictions"
    held = state.inventory.holdings.get(shard.endpoint)
    if held:
        cold = f" ({shard.cold_graphs:,} not loaded)" if shard.cold_graphs else ""
        yield "Graphs", f"{text.count(shard.graphs)}{cold}, listed {text.age(state.at - held.at)} ago"


def _probe_line(probe: Probe | None, now: float) -> str:
    if probe is None:
        return "not made: we have no secret or no route"
    parts = [probe.error or f"answers in {text.duration(probe.latency_s)}"]
    if probe.version:
        parts.append(f"{probe.version}, {probe.dialect}")
    age = text.age(now - probe.since)  # no engine tells its uptime
    parts.append(
        f"{probe.state} for {age}" if probe.was else f"{probe.state} in the {age} that this console has watched"
    )
    return "; ".join(parts)


def _outcomes_line(calls: Calls) -> str:
    parts = []
    for outcome, total in calls.totals.items():
        rate = calls.rate_of(outcome)
        parts.append(f"{outcome} {total:,.0f}" + (f" ({text.rate(rate)}/s)" if rate else ""))
    window = f"; rates over {text.age(calls.window_s)}" if calls.rates else ""
    return ", ".join(parts) + window
