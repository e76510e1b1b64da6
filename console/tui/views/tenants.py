"""Every tenant, one that was looked for, or those that a finding affects."""

from typing import ClassVar

from textual.app import ComposeResult
from textual.binding import Binding, BindingType

from console.support import text
from console.support.command import Message
from console.tui.host import Host
from console.tui.lines import Span
from console.tui.table import Column, Table, endpoint, figure, word
from console.tui.views import shard_panels
from console.tui.views.base import Keys, View
from console.watch import tenants
from console.watch.state import Finding, Inventory
from console.watch.tenants import Tenancy
from probes.placement import tenant_graph


class Tenants(View):
    WATCHES = True
    BINDINGS: ClassVar[list[BindingType]] = [Binding("enter", "open")]

    def __init__(self, host: Host) -> None:
        super().__init__(host)
        self._finding: Finding | None = None
        self._shown: Inventory | None = None
        columns: list[Column[Tenancy]] = [
            word("tenant", 16, lambda row: row.tenant, grow=2, name=True),
            endpoint("shard", lambda row: row.shard, self.labels),
            Column("state", 14, self._state_of),
            figure("calls/s", 7, self._rate_of, text.rate),
        ]
        self.table = self._tenants = Table(
            "Tenants",
            columns,
            key=lambda row: row,
            words=lambda row: row.tenant,
            fault=lambda row: row.shard in self.state.finding_of,
            empty="None is known. Listing needs a direct connection and the secret.",
        )

    def _state_of(self, row: Tenancy) -> Span:
        shard = self.state.shard(row.shard)
        return shard_panels.state_badge(shard, self.state) if shard else (text.UNKNOWN, "")

    def _rate_of(self, row: Tenancy) -> float | None:
        shard = self.state.shard(row.shard)
        if shard is None or shard.load.graphs is None:
            return None
        if_unnamed = None if shard.load.unattributed else 0
        return shard.load.graphs.get(tenant_graph(row.tenant, self.state.default_graph), if_unnamed)

    def compose(self) -> ComposeResult:
        yield self._tenants

    def keys(self) -> Keys:
        return (("enter", "its shard"), ("f", "on a troubled shard"), ("c", "copy"), ("s", "sort"))

    def enter(self) -> None:
        super().enter()
        self._finding = self._shown = None

    def find(self, name: str) -> None:
        self._tenants.narrow(tenants.slug(name))

    def affected_by(self, finding: Finding) -> None:
        self._finding, self._shown = finding, None
        self._tenants.clear_filters()
        self.update()

    def update(self) -> None:
        state, finding = self.state, self._finding
        self._tenants.title = f"Tenants affected by {finding.code}" if finding else "Tenants"
        if self._shown is not state.inventory:
            self._shown = state.inventory
            self._tenants.show(tenants.affected(state, finding) if finding else tenants.everyone(state))
        self._tenants.redraw()

    def shard(self) -> str | None:
        return self._tenants.selected.shard if self._tenants.selected else None

    def copied(self) -> Message | None:
        return self._tenants.selected.tenant if self._tenants.selected else None

    async def action_open(self) -> None:
        if self.shard():
            await self.host.go("shard", deeper=True)


VIEW = Tenants
