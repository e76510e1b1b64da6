"""The fleet over time: rates, errors, latency, in-flight, the context's own panels, and breakers."""

import math
from collections.abc import Callable, Sequence
from typing import ClassVar, NamedTuple

from textual.app import ComposeResult
from textual.binding import Binding, BindingType

from console.support import labels, text
from console.tui import charts
from console.tui.lines import Line, Lines, beside, colour, fit, rule
from console.tui.views.base import Keys, View
from console.watch.history import FLEET, History, Points, panel_key
from console.watch.state import PanelValue, ShardStatus
from console.watch.timeline import Event
from probes.gateway import Breaker

_LEAST_HEIGHT = 5


class Plot(NamedTuple):
    title: str
    points: Points
    show: Callable[[float], str]
    style: str
    note: str = ""


def standard(past: History, key: str, latency: str) -> list[Plot]:
    return [
        Plot("Calls/s", past.points(key, "rate"), text.rate, "blue"),
        Plot("Failed calls/s", past.points(key, "failures"), text.rate, "red"),
        Plot(latency, past.points(key, "latency"), text.duration, "cyan"),
        Plot("In flight", past.points(key, "in_flight"), text.figure, "magenta"),
    ]


def common_span(plots: list[Plot], now: float) -> float:
    return max(charts.span(plot.points, now) for plot in plots)


def grid(
    plots: list[Plot], events: Sequence[Event], now: float, seconds: float, width: int, height: int, most_rows: int = 12
) -> list[Line]:
    """Lay the charts out two across, in as many rows as fit."""
    rows = min(math.ceil(len(plots) / 2), height // _LEAST_HEIGHT)
    half = (width - 1) // 2
    lines: list[Line] = []
    for row in range(rows):
        size = (half - 1, min(most_rows, height // rows))
        pair = [
            charts.over_time(plot.title, plot.points, now, seconds, size, plot.show, plot.style, plot.note, events)
            for plot in plots[2 * row : 2 * row + 2]
        ]
        lines += beside(pair, half + 1)
    return lines


class Charts(View, can_focus=True):
    WATCHES = True
    BINDINGS: ClassVar[list[BindingType]] = [Binding("down,j,enter", "page(1)"), Binding("up,k", "page(-1)")]
    _page = 0

    def compose(self) -> ComposeResult:
        yield Lines(self._draw)

    def keys(self) -> Keys:
        return (("↓", "your panels"),) if self.state.panels else ()

    def action_page(self, by: int) -> None:
        self._page += by
        self.update()

    def _draw(self, width: int, height: int) -> list[Line]:
        past = self.host.link.watch.history
        plots = standard(past, FLEET, "Gateway p99") + [_panel_plot(panel, past) for panel in self.state.panels]
        seconds = common_span(plots, self.state.at)
        breakers = self._draw_breakers(seconds, width, most=max(3, height // 6))
        room = height - len(breakers)
        on_a_page = 2 * max(2, room // 10)
        self._page %= math.ceil(len(plots) / on_a_page)
        first = self._page * on_a_page
        events = list(self.host.link.watch.events)
        return grid(plots[first : first + on_a_page], events, self.state.at, seconds, width, room, room) + breakers

    def _draw_breakers(self, seconds: float, width: int, most: int) -> list[Line]:
        past = self.host.link.watch.history
        shown = sorted(self.state.shards, key=_most_troubled_first)[:most]
        name_width = labels.LONGEST
        strip_width = width - name_width - 1
        lines = [rule(f"Breakers ({len(shown)} of {len(self.state.shards):,})", width, charts.BREAKER_LEGEND)]
        for shard in shown:
            strip = charts.breaker_strip(past.points(shard.endpoint, "breaker"), self.state.at, seconds, strip_width)
            lines.append([(fit(self.state.labels[shard.endpoint], name_width) + " ", ""), *strip])
        return [*lines, charts.time_axis(seconds, strip_width, name_width + 1)]


def _most_troubled_first(shard: ShardStatus) -> tuple[bool, int]:
    return shard.breaker in (Breaker.CLOSED, None), -shard.breaker_opens


def _panel_plot(panel: PanelValue, past: History) -> Plot:
    title = f"{panel.title} ({panel.unit})" if panel.unit else panel.title
    note = panel.error or (panel.severity or "").upper()
    return Plot(title, past.points(panel_key(panel.title)), text.figure, colour(panel.severity or "ok"), note)


VIEW = Charts
