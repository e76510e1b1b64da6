"""Every shard: our probe beside what the gateway believes."""

from typing import ClassVar

from textual.app import ComposeResult
from textual.binding import Binding, BindingType

from console.support import text
from console.tui import charts
from console.tui.host import Host
from console.tui.lines import Span, badge, colour
from console.tui.table import Column, Table, figure, word
from console.tui.views.base import Keys, View
from console.watch.state import Shard, ShardState
from probes.gateway import Breaker

_WORST_FIRST = list(ShardState)


def state_badge(shard: Shard) -> Span:
    return badge(shard.state, "*" if shard.is_hearsay else "")


def _latency(seconds: float | None) -> str:
    """Coarse, so that jitter does not redraw every row on every poll."""
    if seconds is None or seconds >= 1:
        return text.duration(seconds)
    return "<2 ms" if seconds < 0.002 else f"{seconds * 1000:.0f} ms"


def _belief(shard: Shard) -> Span:
    if shard.breaker is Breaker.OPEN:
        return "brk open", colour(shard.breaker)
    if shard.breaker is Breaker.HALF_OPEN:
        return "half-open", colour(shard.breaker)
    return {True: ("ok", ""), False: ("no route", "red"), None: (text.UNKNOWN, "")}[shard.reachable]


class Shards(View):
    WATCHES = True
    BINDINGS: ClassVar[list[BindingType]] = [Binding("enter", "open")]

    def __init__(self, host: Host) -> None:
        super().__init__(host)
        self._troubled: set[str] = set()

        def outcome(name: str) -> Column[Shard]:
            return figure(f"{name}/s", 7, lambda shard: shard.calls.rate_of(name), needs=130)

        columns: list[Column[Shard]] = [
            Column("shard", 17, lambda shard: shard.endpoint, lambda s: text.pieces(s.endpoint), grow=1, name=True),
            Column("state", 14, state_badge, lambda shard: _WORST_FIRST.index(shard.state)),
            Column("gateway", 9, _belief, lambda shard: (shard.breaker is Breaker.CLOSED, bool(shard.reachable))),
            word("breaker", 9, lambda shard: shard.breaker, needs=120),
            word("version", 8, lambda shard: (shard.version or "").partition("+")[0], needs=110),
            figure("latency", 7, lambda shard: shard.latency_s, _latency),
            figure("call/s", 6, lambda shard: shard.rate),
            outcome("ok"),
            outcome("error"),
            figure("fail/s", 6, lambda shard: shard.calls.failure_rate),
            figure("busy/s", 6, lambda shard: shard.load.busy_rate, needs=150),
            figure("in-fl", 5, lambda shard: shard.load.in_flight, needs=90),
            figure("graphs", 6, lambda shard: shard.graphs),
            figure("rss", 7, lambda shard: shard.rss_bytes, text.size, needs=140),
            Column("trend", 10, self._trend, needs=100),
        ]
        self.table = self._shards = Table(
            "Shards",
            columns,
            key=lambda shard: shard.endpoint,
            words=lambda shard: f"{shard.endpoint} {shard.state} {shard.breaker} {shard.version}",
            fault=lambda shard: shard.state is not ShardState.UP or shard.endpoint in self._troubled,
            empty="No shard is known yet.",
        )

    def _trend(self, shard: Shard) -> Span:
        past = self.host.link.watch.history
        rates = past.points(shard.endpoint)
        points, floor = (rates, 1.0) if rates else (past.points(shard.endpoint, "latency"), 0.1)
        return charts.sparkline(points, self.state.at, 10, floor), "blue"

    def compose(self) -> ComposeResult:
        yield self._shards

    def keys(self) -> Keys:
        return (("enter", "detail"), ("f", "faults"), ("s", "sort"), ("c", "copy"))

    def update(self) -> None:
        state, now = self.state, self.host.link.now()
        self._troubled = state.troubled_shards
        any_hearsay = any(shard.is_hearsay for shard in state.shards)
        self._shards.title = "Shards  * on the gateway's word" if any_hearsay else "Shards"
        self._shards.dimmed = all(source.ok is not False and source.stale(now) for source in state.sources)
        self._shards.show(state.shards)

    def shard(self) -> str | None:
        return self._shards.selected.endpoint if self._shards.selected else None

    def copied(self) -> str | None:
        return self.shard()

    async def action_open(self) -> None:
        if self.shard():
            await self.host.go("shard", deeper=True)


VIEW = Shards
