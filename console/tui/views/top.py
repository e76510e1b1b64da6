"""Calls a second by tenant and graph."""

from typing import ClassVar

from textual.app import ComposeResult
from textual.binding import Binding, BindingType

from console.support import text
from console.support.command import Message
from console.tui.host import Host
from console.tui.lines import Line, Lines, Span, gauge, paragraph
from console.tui.table import Column, Table, endpoint, figure, word
from console.tui.views.base import Keys, View
from console.watch import report, tenants
from console.watch.tenants import Usage


class Top(View):
    WATCHES = True
    ENTER = "Open the selected tenant's shard."
    BINDINGS: ClassVar[list[BindingType]] = [Binding("enter", "open"), Binding("N", "suggest"), Binding("e", "explain")]

    def __init__(self, host: Host) -> None:
        super().__init__(host)
        self._only: str | None = None
        self._total = 0.0
        columns: list[Column[Usage]] = [
            word("tenant", 16, lambda row: row.name, grow=2, name=True),
            figure("calls/s", 7, lambda row: row.calls_per_s, text.rate),
            Column("share", 17, self._share, picture=True),
            endpoint("shard", lambda row: row.shard, self.labels),
            word("graph", 24, lambda row: row.graph, grow=2, needs=110, name=True),
        ]
        self.table = self._rows = Table(
            "Top",
            columns,
            key=lambda row: (row.graph, row.shard),
            words=lambda row: f"{row.name} {row.graph} {row.shard}",
            fault=lambda row: row.shard in self.state.finding_of,
        )
        self._foot = Lines(self._draw_foot)

    def _share(self, row: Usage) -> Span:
        share = row.calls_per_s / (self._total or 1)
        return f"{share:>4.0%} {gauge(round(12 * share), 12)}", "blue"

    def compose(self) -> ComposeResult:
        yield self._rows
        yield self._foot

    def keys(self) -> Keys:
        return (
            ("enter", "its shard"),
            ("e", "how to limit it"),
            ("N", "relieve it"),
            ("c", "copy"),
            ("s", "sort"),
            ("t", "find a tenant"),
        )

    def enter(self) -> None:
        super().enter()
        self._only = None

    def only(self, shard: str | None) -> None:
        self._only = shard
        self.update()

    def update(self) -> None:
        state, table = self.state, self._rows
        rows = tenants.usage(state, self._only)
        shards = [shard for shard in state.shards if self._only in (None, shard.endpoint)]
        self._total = sum(row.calls_per_s for row in rows)
        table.title = f"Top on {state.labels.get(self._only, self._only)}" if self._only else "Top"
        table.note = report.window_line(shards)
        measured = any(shard.load.graphs is not None for shard in shards)
        table.empty = "No graph has been served lately." if measured else self._why_unmeasured()
        table.show(rows)
        self._foot.set_height(len(self._draw_foot(self.app.size.width, 0)))
        self._foot.redraw()

    def _why_unmeasured(self) -> str:
        if any(shard.load.in_flight is not None for shard in self.state.shards):
            return "Counting; this takes two polls of a shard that answers."
        return tenants.NO_METRICS

    def _draw_foot(self, width: int, _: int) -> list[Line]:
        unmeasured = [self.state.labels[name] for name in tenants.unmeasured(self.state, self._only)]
        if not (unmeasured and self._rows.rows):
            return []
        return paragraph(f"Not counted, as they are down or have no metrics: {text.some(unmeasured)}", width, "yellow")

    def shard(self) -> str | None:
        return self._rows.selected.shard if self._rows.selected else self._only

    def copied(self) -> Message | None:
        return self._rows.selected.name if self._rows.selected else None

    async def action_suggest(self) -> None:
        if row := self._rows.selected:
            move = await self.host.go("move", deeper=True)
            move.action_suggest(row.graph or row.shard)

    def action_explain(self) -> None:
        if row := self._rows.selected:
            self.host.tell("Slowing a tenant", tenants.how_to_limit(row))

    async def action_open(self) -> None:
        if self.shard():
            await self.host.go("shard", deeper=True)


VIEW = Top
