"""Every graph, with its tenant, size and owner."""

import asyncio
from typing import ClassVar

from textual.app import ComposeResult
from textual.binding import Binding, BindingType

from console.support import text
from console.support.command import Command, Message
from console.tui import table
from console.tui.host import Host
from console.tui.lines import Line, Lines, Span, badge
from console.tui.table import Column, Table, endpoint, figure, word
from console.tui.views.base import Keys, View
from console.watch import report
from console.watch.state import FleetState, Graph, Inventory
from probes.placement import tenant_of

_SIZED_AT_ONCE = 5000  # on a larger fleet, sizes that cost two calls a graph wait for z


def _rows(state: FleetState, shard: str | None) -> list[Graph]:
    return [graph for graph in report.graphs(state) if shard in (None, graph.shard)]


class Graphs(View):
    BINDINGS: ClassVar[list[BindingType]] = [Binding("enter", "open"), Binding("w", "write"), Binding("z", "sizes")]

    def __init__(self, host: Host) -> None:
        super().__init__(host)
        self._kinds: report.StrayKinds = {}
        self._shown: tuple[Inventory | None, str | None] = (None, None)
        self._shard: str | None = None
        self._link = host.link
        self._silent: set[str] = set()
        columns: list[Column[Graph]] = [
            table.graph(lambda graph: graph.name, lambda: self.state.default_graph, grow=3),
            word("tenant", 12, lambda graph: tenant_of(graph.name, self.state.default_graph), grow=1, needs=100),
            word("type", 7, lambda graph: graph.type, needs=110),
            figure("nodes", 6, lambda graph: graph.nodes),
            figure("edges", 6, lambda graph: graph.edges, needs=100),
            figure("memory", 7, lambda graph: graph.memory_bytes, text.size, needs=120),
            word("load", 12, lambda graph: graph.load_state, needs=150),
            endpoint("on shard", lambda graph: graph.shard, self.labels),
            endpoint("owner", lambda graph: graph.owner, self.labels, needs=130),
            Column("placed", 13, self._standing, lambda graph: self._kinds.get((graph.name, graph.shard))),
            Column("listed", 6, self._listed, right=True, needs=70),
        ]
        self.table = self._graphs = Table(
            "Graphs",
            columns,
            key=lambda graph: (graph.name, graph.shard),
            words=lambda graph: f"{graph.name} {graph.shard}",
            fault=lambda graph: (graph.name, graph.shard) in self._kinds or report.is_unreachable(graph, self.state),
            empty="No shard has been listed yet. Listing needs a direct connection and the secret.",
        )

    def _standing(self, graph: Graph) -> Span:
        standing = report.standing(graph, self._kinds, self.state)
        if standing:
            return badge(standing)
        return "checking" if self.state.has_owners else "by resolver", "dim"

    def _listed(self, graph: Graph) -> Span:
        held = self.state.inventory.holdings.get(graph.shard)
        age = text.age(self.state.at - held.at) if held else text.UNKNOWN
        return age, "yellow" if report.is_unreachable(graph, self.state) else "dim"

    def compose(self) -> ComposeResult:
        yield self._graphs
        yield Lines(self._draw_selected, classes="bar")

    def _draw_selected(self, width: int, _: int) -> list[Line]:
        graph = self._graphs.selected
        if graph is None:
            return []
        facts = {
            "tenant": tenant_of(graph.name, self.state.default_graph),
            "owner": graph.owner,
            "load": graph.load_state,
        }
        line: Line = []
        for name, value in facts.items():
            if value:
                line += [(f"{name} ", "cyan"), (f"{value}  ", "")]
        return [line]

    def keys(self) -> Keys:
        return (
            ("enter", "detail"),
            ("f", "faults"),
            ("s", "sort"),
            ("w", "save snapshot"),
            ("c", "copy"),
            ("z", "count nodes"),
        )

    def only(self, shard: str | None) -> None:
        self._shard = shard
        self.update()

    def enter(self) -> None:
        super().enter()
        self._shard = None
        if sum(shard.graphs or 0 for shard in self.state.shards) <= _SIZED_AT_ONCE:
            self.action_sizes()

    def leave(self) -> None:
        if self.host.link.monitor:
            self.host.link.monitor.want_sizes = False

    def action_sizes(self) -> None:
        if monitor := self.host.link.monitor:
            monitor.want_sizes = True
            monitor.refresh("inventory")

    def update(self) -> None:
        state, table = self.state, self._graphs
        table.title = self._title()
        table.dimmed = bool(table.rows) and state.failed("inventory")
        silent = {shard.endpoint for shard in state.shards if not shard.state.answers}
        if silent != self._silent:
            self._silent = silent
            table.rearrange()
        if not self._is_shown(state.inventory, self._shard):
            self._show(state)
        table.redraw()

    def _show(self, state: FleetState) -> None:
        """A large fleet's rows are gathered on a thread. Meanwhile none are shown that could be of another."""
        of_another = self._link is not self.host.link or self._shown[1] != self._shard or not self.host.link.monitor
        self._shown, self._link = (state.inventory, self._shard), self.host.link
        if sum(shard.graphs or 0 for shard in state.shards) <= _SIZED_AT_ONCE:
            self._kinds = report.stray_kinds(state)
            self._graphs.show(sorted(_rows(state, self._shard), key=lambda graph: graph.name))
            return
        if of_another:
            self._graphs.show(())
        self.host.jobs.spawn(self._collect(state, self._shard))

    def _is_shown(self, inventory: Inventory, shard: str | None) -> bool:
        shown_inventory, shown_shard = self._shown
        return shown_inventory is inventory and shown_shard == shard

    def _title(self) -> str:
        title = "Graphs"
        shards = self.state.shards
        if self._shard:
            title += f" on {self.state.labels.get(self._shard, self._shard)}"
            shards = tuple(shard for shard in shards if shard.endpoint == self._shard)
        silent = sum(not shard.state.answers for shard in shards)
        if silent:
            title += f"  ({text.plural(silent, 'shard')} not answering)"
        return title

    async def _collect(self, state: FleetState, shard: str | None) -> None:
        rows = await asyncio.to_thread(_rows, state, shard)
        if self._is_shown(state.inventory, shard):
            self._kinds = report.stray_kinds(state)
            self._graphs.show(rows)

    def copied(self) -> Message | None:
        return self._graphs.selected.name if self._graphs.selected else None

    def action_open(self) -> None:
        if graph := self._graphs.selected:
            row = report.graphs_json(self.state, [graph])[0]
            facts = [
                (key.replace("_", " "), str(value))
                for key, value in row.items()
                if value is not None and key != "misplaced"
            ]
            self.host.tell("Graph", [*facts, ("Run", Command("where", graph.name))])

    def action_write(self) -> None:
        from console.backup import save as saving

        async def save(graph: Graph) -> None:
            saved = await saving.save(self.host.link.access, graph.name, graph.shard)
            command = Command("snapshot", "save", graph.name, "--shard", graph.shard)
            self.host.tell("Saved", [("File", str(saved.path)), ("Restore", "from :snapshots"), ("Run", command)])

        if self._graphs.selected:
            self.start(save, self._graphs.selected)


VIEW = Graphs
