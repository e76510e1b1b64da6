"""The map: a tile for each shard, shrinking to a cell as there are more."""

import enum
import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import ClassVar

from textual.binding import Binding, BindingType
from textual.message import Message

from console.store.open_plans import OpenPlan
from console.support import labels, text
from console.tui.lines import Line, Lines, Span, beside, boxed, colour, fit, gauge, graded, joined, rule
from console.watch import report, tenants
from console.watch.state import FleetState, Severity, ShardStatus

_MOST_FLOWS = 4
_WIDEST_TILE = 54
_LARGE_FROM = 100  # columns
_TENANTS_ON_A_TILE = 3


class Scale(enum.Enum):
    """The columns and rows that one shard takes, at the least."""

    LARGE_TILE = (40, 10)
    TILE = (26, 5)
    CHIP = (26, 1)
    CELL = (1, 1)


@dataclass(frozen=True)
class _Layout:
    scale: Scale
    across: int
    rows: int
    to_a_cell: int = 1  # shards, when even one cell each is too many

    @classmethod
    def of(cls, shards: int, width: int, height: int) -> "_Layout":
        for scale in Scale:
            columns, rows = scale.value
            across = max(1, width // columns)
            needed = rows * math.ceil(shards / across)
            if needed <= height and (scale is not Scale.LARGE_TILE or width >= _LARGE_FROM):
                return cls(scale, across, needed)
        to_a_cell = math.ceil(shards / (width * max(1, height)))
        return cls(Scale.CELL, width, math.ceil(shards / to_a_cell / width), to_a_cell)


class FleetMap(Lines, can_focus=True):
    BINDINGS: ClassVar[list[BindingType]] = [Binding("up,k", "row(-1)"), Binding("down,j", "row(1)")]

    class Moved(Message):
        """The selected shard is another."""

    def __init__(self, below: Callable[[], None]) -> None:
        """`below` is what moving down from the last row does."""
        super().__init__()
        self._below = below
        self._state = FleetState()
        self._shards: Sequence[ShardStatus] = ()
        self._looks: list[tuple[str, Severity]] = []
        self._cursor = 0
        self._most_rows = 0
        self._plan = _Layout(Scale.TILE, 1, 0)

    @property
    def selected(self) -> ShardStatus | None:
        return self._shards[self._cursor] if self._shards else None

    def show(self, state: FleetState, width: int, most_rows: int) -> None:
        if state is not self._state:
            joining = [name for name in state.labels if state.shard(name) is None]
            self._state, self._shards = state, [*state.shards, *map(ShardStatus, joining)]
            self._looks = [report.condition(shard, state) for shard in state.shards]
            self._looks += [("joining", Severity.INFO)] * len(joining)
            self._cursor = max(0, min(self._cursor, len(self._shards) - 1))
        self._most_rows = most_rows
        self._lay_out(width)
        self.set_height(1 + self._plan.rows + len(self._flows()) if self._shards else 0)
        self.redraw()

    def _lay_out(self, width: int) -> None:
        self._plan = _Layout.of(len(self._shards), width, max(1, self._most_rows - 1 - len(self._flows())))

    def step(self, by: int) -> None:
        self._cursor = max(0, min(self._cursor + by, len(self._shards) - 1))
        self.redraw()
        self.post_message(self.Moved())

    def action_row(self, by: int) -> None:
        in_a_row = self._plan.across * self._plan.to_a_cell
        row, last_row = self._cursor // in_a_row, (len(self._shards) - 1) // in_a_row
        if row + by > last_row:
            self._below()
        elif row + by >= 0:
            self.step(by * in_a_row)

    def on_focus(self) -> None:
        self.redraw()

    def on_blur(self) -> None:
        self.redraw()

    def draw(self, width: int, height: int) -> list[Line]:
        self._lay_out(width)
        shards = {Scale.CHIP: self._chips, Scale.CELL: self._cells}.get(self._plan.scale, self._tiles)(width)
        return [rule("Shards", width, self._caption()), *shards, *self._flows()]

    def _caption(self) -> str:
        layout, shard = self._plan, self.selected
        if layout.scale is not Scale.CELL or shard is None:
            return report.window_line(self._state.shards)
        shared = f"the worst of {layout.to_a_cell} in each cell" if layout.to_a_cell > 1 else "one cell each"
        chosen = f"›{self._state.labels[shard.endpoint]} {self._looks[self._cursor][0]}  " if self.has_focus else ""
        return chosen + shared

    def _is_chosen(self, index: int) -> bool:
        return index == self._cursor and self.has_focus

    def _title(self, index: int, width: int) -> Span:
        label = fit(self._state.labels[self._shards[index].endpoint], width).rstrip()
        return (f"›{label} ", "bold reverse") if self._is_chosen(index) else (f" {label} ", "bold")

    def _in_rows(self, blocks: list[list[Line]], width: int) -> list[Line]:
        across = self._plan.across
        return [line for at in range(0, len(blocks), across) for line in beside(blocks[at : at + across], width)]

    def _tiles(self, width: int) -> list[Line]:
        each = min(_WIDEST_TILE, width // min(self._plan.across, max(1, len(self._shards))))
        all_calls = sum(shard.rate or 0 for shard in self._shards)
        all_graphs = sum(shard.graphs or 0 for shard in self._shards)
        tiles = []
        for index, shard in enumerate(self._shards):
            word, severity = self._looks[index]
            inside = each - 4
            load = _meter("calls", shard.rate, all_calls, f"{text.rate(shard.rate)}/s", inside)
            lines = [_state_line(shard, word, severity, inside), load, _fullness(shard, all_graphs, inside)]
            if self._plan.scale is Scale.LARGE_TILE:
                lines += self._more_of(shard, all_graphs, inside)
            border = "dim" if severity is Severity.OK else colour(severity)
            padded = [[(" ", ""), *line] for line in lines]
            tiles.append(boxed(padded, each, [self._title(index, labels.LONGEST)], border))
        return self._in_rows(tiles, each)

    def _more_of(self, shard: ShardStatus, all_graphs: int, width: int) -> list[Line]:
        """Return five lines: its graphs and latency, and its busiest tenants."""
        latency: Line = [("probe  ", "cyan"), (text.duration(shard.latency_s), "")]
        graphs = [_graphs(shard, all_graphs, width)] if shard.fullness else []
        busiest: list[Line] = [
            [
                ("busy   " if rank == 0 else " " * 7, "cyan"),
                (fit(row.name, width - 15, middle=True), ""),
                (fit(f"{text.rate(row.calls_per_s)}/s", 8, right=True), "dim"),
            ]
            for rank, row in enumerate(tenants.usage(self._state, shard.endpoint)[:_TENANTS_ON_A_TILE])
        ]
        return [*graphs, latency, *busiest, [], [], [], []][:5]

    def _chips(self, width: int) -> list[Line]:
        each, chips = width // self._plan.across, []
        for index, (word, severity) in enumerate(self._looks):
            rate = self._shards[index].rate
            if word == "up" and rate is not None:
                word = f"{text.rate(rate)}/s"
            name, style = self._title(index, labels.LONGEST)
            sign = (graded("", severity)[0][0], colour(severity))
            chips.append([[sign, (name, style), (fit(word, each - 2 - len(name)), colour(severity))]])
        return self._in_rows(chips, each)

    def _cells(self, width: int) -> list[Line]:
        group = self._plan.to_a_cell
        signs = {severity: (graded("", severity)[0][0], colour(severity)) for severity in Severity}
        severities = [severity for _, severity in self._looks]
        if group > 1:
            groups = (severities[at : at + group] for at in range(0, len(severities), group))
            severities = [next(worst for worst in Severity if worst in each) for each in groups]
        cells = [signs[severity] for severity in severities]
        if self.has_focus and cells:
            sign, style = cells[self._cursor // group]
            cells[self._cursor // group] = (sign, f"{style} reverse")
        return [joined(cells[at : at + width]) for at in range(0, len(cells), width)]

    def _flows(self) -> list[Line]:
        flows = [(move, flow) for move in self._state.moves for flow in move.flows]
        return [_flow(move, flow, self._state) for move, flow in flows[: min(_MOST_FLOWS, self._most_rows // 3)]]


def _state_line(shard: ShardStatus, word: str, severity: Severity, width: int) -> Line:
    badge, style = graded(word, severity)
    if shard.breaker is None:
        return [(badge, style)]
    room, position = width - len(badge), shard.breaker.replace("_", "-")
    breaker = f"breaker {position}"
    if len(breaker) >= room:
        breaker = position if shard.breaker.tripped else ""
    return [(badge, style), (fit(breaker, room, right=True), colour(shard.breaker) if shard.breaker.tripped else "dim")]


def _fullness(shard: ShardStatus, all_graphs: int, width: int) -> Line:
    """Where the engine does not report its memory, there is only its part of the fleet's graphs."""
    if full := shard.fullness:
        return _meter("full", full.used, 1, f"{full.percent} {full.ceiling.short}", width)
    return _graphs(shard, all_graphs, width)


def _graphs(shard: ShardStatus, all_graphs: int, width: int) -> Line:
    known = shard.graphs if shard.state.answers else None
    return _meter("graphs", known, all_graphs, text.figure(known), width)


def _meter(name: str, value: float | None, most: float, words: str, width: int) -> Line:
    if value is None:
        return [(f"{name:<7}", "cyan"), ("unknown", "dim")]
    margin = 7 if width > 26 or name != "full" else 5
    cells = max(0, width - margin - max(8, len(words) + 1))
    cells = cells if cells > 2 else 0
    share = value / most if most else 0
    bar = gauge(cells if share >= 1 else max(0, min(cells - 1, round(cells * share))), cells)
    return [(name.ljust(margin), "cyan"), (bar, "blue"), (fit(words, width - margin - cells, right=True), "")]


def _flow(move: OpenPlan, flow: tuple[str, str, int], state: FleetState) -> Line:
    """The arrows travel while a step runs."""
    source, target, graphs = flow
    offset = int(state.at) % 3
    arrows = ("──›" * 6)[2 - offset : 14 - offset] if move.running else "─" * 11 + "›"
    words = f"  {text.plural(graphs, 'graph')}, {move.phase}"
    ends = [fit(state.labels.get(name, name), labels.LONGEST, right=name is source) for name in (source, target)]
    return [(f"{ends[0]} ", "bold"), (arrows, "cyan"), (f" {ends[1].rstrip()}", "bold"), (words, "")]
