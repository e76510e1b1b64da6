"""Every shard: our probe beside what the gateway believes."""

from collections.abc import Callable
from typing import ClassVar

from textual.app import ComposeResult
from textual.binding import Binding, BindingType

from console.settings.context import Thresholds
from console.support import text
from console.support.command import Message
from console.tui import charts
from console.tui.host import Host
from console.tui.lines import Line, Lines, Span, colour
from console.tui.table import Column, Table, endpoint, figure, word
from console.tui.views import shard_panels
from console.tui.views.base import Keys, View
from console.watch import report
from console.watch.state import ShardState, ShardStatus
from probes.gateway import Breaker

_WORST_FIRST = list(ShardState)


def _fullness(shard: ShardStatus) -> float | None:
    return shard.fullness.used if shard.fullness else None


def _percent(share: float | None) -> str:
    return text.UNKNOWN if share is None else f"{share:,.0%}"


_OF_MEMORY = ("shard_memory", "tenant_near_eviction", "tenant_evicted")


def _latency(seconds: float | None) -> str:
    """Write it coarsely, so that jitter does not redraw every row on every poll."""
    if seconds is None or seconds >= 1:
        return text.duration(seconds)
    return "<2 ms" if seconds < 0.002 else f"{seconds * 1000:.0f} ms"


def _belief(shard: ShardStatus) -> Span:
    if shard.breaker is Breaker.OPEN:
        return "breaker open", colour(shard.breaker)
    if shard.breaker is Breaker.HALF_OPEN:
        return "half-open", colour(shard.breaker)
    return {True: ("ok", ""), False: ("no route", "red"), None: (text.UNKNOWN, "")}[shard.reachable]


def _breaker(shard: ShardStatus) -> Span:
    return (shard.breaker, colour(shard.breaker)) if shard.breaker else (text.UNKNOWN, "")


def _busy_style(shard: ShardStatus) -> str:
    return _warn_if(bool(shard.load.busy_rate))


def _warn_if(past_its_threshold: bool) -> str:
    return colour("warning") if past_its_threshold else ""


class Shards(View):
    WATCHES = True
    BINDINGS: ClassVar[list[BindingType]] = [Binding("enter", "open"), Binding("T", "busiest")]

    def __init__(self, host: Host) -> None:
        super().__init__(host)

        def outcome(name: str) -> Column[ShardStatus]:
            return figure(f"{name}/s", 7, lambda shard: shard.calls.rate_of(name), text.rate, needs=130)

        columns: list[Column[ShardStatus]] = [
            endpoint("shard", lambda shard: shard.endpoint, self.labels),
            Column("state", 14, lambda shard: shard_panels.state_badge(shard, self.state), self._worst_first),
            Column("gateway", 12, _belief, lambda shard: (shard.breaker is Breaker.CLOSED, bool(shard.reachable))),
            Column("breaker", 9, _breaker, lambda shard: shard.breaker, needs=120),
            word("version", 8, lambda shard: (shard.version or "").partition("+")[0], needs=110),
            figure("latency", 7, lambda shard: shard.latency_s, _latency, style=self._latency_style),
            figure("call/s", 6, lambda shard: shard.rate, text.rate, style=self._by_finding("shard_hot")),
            outcome("ok"),
            outcome("error"),
            figure("fail/s", 6, lambda shard: shard.failure_rate, text.rate, style=self._failure_style),
            figure("busy/s", 6, lambda shard: shard.load.busy_rate, text.rate, needs=150, style=_busy_style),
            figure("in flight", 9, lambda shard: shard.load.in_flight, needs=90, style=self._in_flight_style),
            figure("graphs", 6, lambda shard: shard.graphs, needs=70, style=self._graphs_style),
            figure("full", 5, _fullness, _percent, needs=100, style=self._by_finding(*_OF_MEMORY)),
            figure(
                "peak rss",
                9,
                lambda shard: shard.rss_bytes,
                text.size,
                needs=140,
                style=self._by_finding("shard_memory"),
            ),
            Column("trend", 10, self._trend, needs=100, picture=True),
        ]
        self.table = self._shards = Table(
            "Shards",
            columns,
            key=lambda shard: shard.endpoint,
            words=lambda shard: f"{shard.endpoint} {shard.state} {shard.breaker} {shard.version}",
            fault=lambda shard: shard.state is not ShardState.UP or shard.endpoint in self.state.finding_of,
            empty="No shard is known yet.",
        )
        self._detail = Lines(self._draw_selected)

    @property
    def _limits(self) -> Thresholds:
        return self.host.link.settings.thresholds

    def _worst_first(self, shard: ShardStatus) -> tuple[int, int]:
        return report.condition(shard, self.state)[1].rank, _WORST_FIRST.index(shard.state)

    def _latency_style(self, shard: ShardStatus) -> str:
        return _warn_if((shard.latency_s or 0) >= self._limits.shard_latency_s)

    def _failure_style(self, shard: ShardStatus) -> str:
        if not shard.failure_rate:
            return ""
        share = shard.failure_rate / (shard.rate or shard.failure_rate)
        if share >= self._limits.shard_error_ratio:
            return colour("critical")
        return _warn_if(share >= self._limits.shard_failure_ratio)

    def _in_flight_style(self, shard: ShardStatus) -> str:
        in_flight, limit = shard.load.in_flight, shard.load.limit
        return _warn_if(bool(in_flight and limit and in_flight >= self._limits.in_flight_ratio * limit))

    def _graphs_style(self, shard: ShardStatus) -> str:
        return self._by_finding("shard_lopsided", "graphs_lost")(shard) if shard.state.answers else "dim"

    def _by_finding(self, *codes: str) -> Callable[[ShardStatus], str]:
        """Return a style that follows these findings, for a figure that is judged against the other shards."""

        def style(shard: ShardStatus) -> str:
            finding = self.state.finding_of.get(shard.endpoint)
            return colour(finding.severity) if finding and finding.code in codes else ""

        return style

    def _draw_selected(self, width: int, height: int) -> list[Line]:
        shard = self._shards.selected
        if shard is None or height < 4:
            return []
        return shard_panels.detail(shard, self.state, self.host.link.watch, (width, height), brief=True)

    def _trend(self, shard: ShardStatus) -> Span:
        past = self.host.link.watch.history
        rates = past.points(shard.endpoint)
        points, floor = (rates, 1.0) if rates else (past.points(shard.endpoint, "latency"), 0.1)
        return charts.sparkline(points, self.state.at, 10, floor), "blue"

    def compose(self) -> ComposeResult:
        yield self._shards
        yield self._detail

    def keys(self) -> Keys:
        return (("enter", "detail"), ("T", "busiest tenants"), ("f", "faults"), ("s", "sort"), ("c", "copy"))

    def update(self) -> None:
        state, now = self.state, self.host.link.now()
        self._shards.note = report.window_line(state.shards)
        self._shards.set_height(2 + max(1, min(len(state.shards), 3 * self.room // 5 - 2)))
        any_hearsay = any(shard.is_hearsay for shard in state.shards)
        self._shards.title = "Shards  * on the gateway's word" if any_hearsay else "Shards"
        self._shards.dimmed = all(source.ok is not False and source.stale(now) for source in state.sources)
        self._shards.show(state.shards)
        self._detail.redraw()

    def shard(self) -> str | None:
        return self._shards.selected.endpoint if self._shards.selected else None

    def copied(self) -> Message | None:
        return self.shard()

    async def action_busiest(self) -> None:
        top = await self.host.go("top", deeper=True)
        top.only(self.host.shard)

    async def action_open(self) -> None:
        if self.shard():
            await self.host.go("shard", deeper=True)


VIEW = Shards
