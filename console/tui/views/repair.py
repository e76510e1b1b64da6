"""Misplaced, split and leftover graphs."""

from typing import TYPE_CHECKING, ClassVar

from textual.app import ComposeResult
from textual.binding import Binding, BindingType

from console.rebalance import status
from console.repair.mend import Case, Repair, Request, repair
from console.support import text
from console.tui.lines import Line, Lines, badge, labelled
from console.tui.table import Column, Table, figure, word
from console.tui.views.base import Keys, View

if TYPE_CHECKING:
    from console.tui.app import Console


class RepairView(View):
    BINDINGS: ClassVar[list[BindingType]] = [Binding("enter", "mend"), Binding("r", "look")]

    def __init__(self, console: "Console") -> None:
        super().__init__(console)
        self.result: Repair | None = None
        columns: list[Column[Case]] = [
            word("graph", 24, lambda case: case.graph, grow=2, name=True),
            Column(
                "kind", 11, lambda case: ("● mended", "green") if case.repaired else badge(case.kind), lambda c: c.kind
            ),
            word("on", 20, lambda case: case.shard, grow=1, name=True),
            word("owner", 20, lambda case: case.owner, grow=1, needs=110, name=True),
            figure("conflicts", 9, lambda case: len(case.conflicts), text.count),
        ]
        self.table = self._cases = Table(
            "Astray",
            columns,
            key=lambda c: (c.graph, c.shard),
            words=lambda c: f"{c.graph} {c.kind} {c.shard}",
            classes="double",
        )

    def compose(self) -> ComposeResult:
        yield self._cases
        yield Lines(self._draw)

    def keys(self) -> Keys:
        return (
            (("esc", "stop"),)
            if self.working()
            else (("enter", "repair all"), ("r", "look again"), ("c", "copy command"))
        )

    def enter(self) -> None:
        super().enter()
        if not self.console.busy:
            self.action_look()

    def update(self) -> None:
        self._cases.empty = "" if not self.result else "Nothing is astray." if self.result.outcome.ok else "Unknown."
        self._cases.show(self.result.cases if self.result else ())
        super().update()

    def copied(self) -> str | None:
        return "fleetctl repair --yes"

    def _draw(self, width: int, _: int) -> list[Line]:
        if self.progress_line() or not self.result:
            return self.progress_line()
        rows = [("Set aside", line) for line in status.grouped(self.result.outcome.set_aside)]
        if case := self._cases.selected:
            rows += [("Owner", f"{case.owner} {'lacked' if case.repaired else 'lacks'} {case.adds}")]
            if case.conflicts:
                rows.append(("Conflicts", f"{text.some(case.conflicts)}. {case.ruling}"))
            rows += [("Archived", ", ".join(case.archives))] * bool(case.archives)
        return labelled(
            [*rows, *(("Note", note) for note in self.result.outcome.notes), ("Run", "fleetctl repair")], width
        )

    def action_look(self) -> None:
        async def look() -> None:
            self.result = None
            self.result = await repair(self.console.link.access, Request(), report=self.report)

        self.start(look)

    def action_mend(self) -> None:
        async def mend(count: int) -> None:
            link, copies = self.console.link, text.plural(count, "stray copy", "stray copies")
            question = f"Merge {copies} into their owners, then delete those? Both sides are archived first."
            if await self.console.confirm(question, "repair", "fleetctl repair --yes"):
                self.result = await repair(link.access, Request(change=True), report=self.report)
                self.console.action_poll()

        if self.result and (count := sum(not case.repaired for case in self.result.cases)):
            self.start(lambda: mend(count))


VIEW = RepairView
