"""The fleet over time: rates, errors, latency, in-flight, the context's own panels, and breakers."""

from collections.abc import Callable
from typing import ClassVar, NamedTuple

from textual.app import ComposeResult
from textual.binding import Binding, BindingType

from console.support import text
from console.tui import charts
from console.tui.lines import Line, Lines, beside, colour, fit, rule
from console.tui.views.base import Keys, View
from console.watch.history import FLEET, History, Points, panel_key

_LEAST_HEIGHT = 5


class Plot(NamedTuple):
    title: str
    points: Points
    show: Callable[[float], str]
    style: str
    note: str = ""


def standard(past: History, key: str, latency: str) -> list[Plot]:
    return [
        Plot("Calls/s", past.points(key, "rate"), text.figure, "blue"),
        Plot("Failed calls/s", past.points(key, "failures"), text.figure, "red"),
        Plot(latency, past.points(key, "latency"), text.duration, "cyan"),
        Plot("In flight", past.points(key, "in_flight"), text.figure, "magenta"),
    ]


def grid(plots: list[Plot], now: float, seconds: float, width: int, height: int) -> list[Line]:
    """Two across, and as many rows as fit."""
    rows, half = min((len(plots) + 1) // 2, height // _LEAST_HEIGHT), (width - 1) // 2
    lines: list[Line] = []
    for row in range(rows):
        size = (half - 1, min(16, height // rows))
        pair = plots[2 * row : 2 * row + 2]
        lines += beside(
            [charts.over_time(p.title, p.points, now, seconds, size, p.show, p.style, p.note) for p in pair], half + 1
        )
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
        state, past, now = self.state, self.console.link.watch.history, self.state.at
        plots = standard(past, FLEET, "Gateway p99")
        for panel in state.panels:
            title, note = (
                f"{panel.title} {f'({panel.unit})' if panel.unit else ''}",
                panel.error or (panel.severity or "").upper(),
            )
            plots.append(
                Plot(title, past.points(panel_key(panel.title)), text.figure, colour(panel.severity or "ok"), note)
            )
        seconds = max(charts.span(plot.points, now) for plot in plots)
        ranked = sorted(state.shards, key=lambda shard: (shard.breaker in ("closed", None), -shard.breaker_opens))
        shown, name = ranked[: max(3, height // 6)], min(32, width // 3)
        timeline = [rule(f"Breakers ({len(shown)} of {len(ranked):,})", width, charts.BREAKER_LEGEND)]
        for shard in shown:
            strip = charts.breaker_strip(past.points(shard.endpoint, "breaker"), now, seconds, width - name - 1)
            timeline.append([(fit(shard.endpoint, name, middle=True) + " ", ""), *strip])
        timeline.append(charts.time_axis(seconds, width - name - 1, name + 1))
        room = height - len(timeline)
        each = 2 * max(2, room // 10)
        self._page %= (len(plots) + each - 1) // each
        return grid(plots[self._page * each :][:each], now, seconds, width, room) + timeline


VIEW = Charts
