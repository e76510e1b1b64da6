"""Misplaced, split and leftover graphs."""

import glob
from typing import ClassVar

from textual.app import ComposeResult
from textual.binding import Binding, BindingType

from console.backup import compare
from console.graph.merge import Winner
from console.rebalance import set_aside
from console.repair.merge_strays import RepairRequest, RepairResult, repair
from console.repair.stray_copy import StrayCopy
from console.rules.consent import Consent
from console.support import text
from console.support.command import Command, Message
from console.tui.host import Host
from console.tui.lines import Line, Lines, Span, badge, labelled
from console.tui.table import Column, Table, figure, graph, word
from console.tui.views import conflicts
from console.tui.views.base import Keys, View

_CHOICES = (("o", "Keep the owner's values"), ("s", "Keep the stray copy's values"), ("l", "Leave both as they are"))


def _kind(case: StrayCopy) -> Span:
    return ("● mended", "green") if case.repaired else badge(case.kind)


def _about(case: StrayCopy) -> list[tuple[str, str]]:
    lacks = "lacked" if case.repaired else "lacks"
    rows = [("Owner", f"{case.owner} {lacks} {case.adds}")]
    if case.conflicts:
        ruling = case.ruling if case.repaired else "Press enter to see both values, and choose."
        rows.append(("Conflicts", f"{text.some(case.conflicts)}. {ruling}"))
    if case.archives:
        rows.append(("Archived", ", ".join(case.archives)))
    return rows


class RepairView(View):
    ENTER = "Merge every stray copy into its owner. For a copy with conflicts, it first shows both values."
    BINDINGS: ClassVar[list[BindingType]] = [Binding("enter", "mend")]

    def __init__(self, host: Host) -> None:
        super().__init__(host)
        self.result: RepairResult | None = None
        columns: list[Column[StrayCopy]] = [
            graph(lambda case: case.graph, lambda: self.state.default_graph),
            Column("kind", 11, _kind, lambda case: case.kind),
            word("on", 20, lambda case: case.shard, grow=1, name=True),
            word("owner", 20, lambda case: case.owner, grow=1, needs=110, name=True),
            figure("conflicts", 9, lambda case: len(case.conflicts), text.count),
        ]
        self.table = self._cases = Table(
            "On the wrong shard",
            columns,
            key=lambda c: (c.graph, c.shard),
            words=lambda c: f"{c.graph} {c.kind} {c.shard}",
            classes="double",
        )

    def compose(self) -> ComposeResult:
        yield self._cases
        yield Lines(self._draw)

    def keys(self) -> Keys:
        if self.working():
            return (("esc", "stop"),)
        return (("enter", "repair all"), ("r", "look again"), ("c", "copy command"))

    def enter(self) -> None:
        super().enter()
        if not self.host.jobs.busy:
            self.refresh_data()

    def update(self) -> None:
        if self.result is None:
            self._cases.empty = ""
            self._cases.show(())
        else:
            self._cases.empty = (
                "Every graph is on the shard where clients look for it." if self.result.outcome.ok else "Unknown."
            )
            self._cases.show(self.result.cases)
        super().update()

    def copied(self) -> Message | None:
        return Command("repair", "--yes")

    def _draw(self, width: int, _: int) -> list[Line]:
        if self.progress_line() or not self.result:
            return self.progress_line()
        waiting = {case.graph for case in self.result.cases if case.disputed}
        others = {graph: why for graph, why in self.result.outcome.set_aside.items() if graph not in waiting}
        rows = [("Set aside", line) for line in set_aside.grouped(others)]
        if self._cases.selected:
            rows += _about(self._cases.selected)
        rows += [("Note", note) for note in self.result.outcome.notes]
        return labelled([*rows, ("Run", Command("repair"))], width)

    def refresh_data(self) -> None:
        self.start(self._look)

    async def _look(self) -> None:
        self.result = None
        self.result = await repair(self.host.link.access, RepairRequest(), report=self.report)

    def action_mend(self) -> None:
        cases = self.result.cases if self.result else []
        count = sum(not case.repaired for case in cases)
        if count:
            self.start(self._mend, count)

    async def _mend(self, count: int) -> None:
        assert self.result
        link, prefer, losses = self.host.link, dict[str, Winner](), list[str]()
        for case in (case for case in self.result.cases if case.disputed and not case.repaired):
            values = await compare.values_side_by_side(link.access, case.graph, case.owner, case.shard, case.disputed)
            key = await self.host.choose(
                "Both copies changed these rows",
                [("Graph", case.graph)],
                _CHOICES if case.winner is None else _CHOICES[:2],
                conflicts.table(values, f"owner {case.owner}", f"stray {case.shard}"),
            )
            if not key:
                return
            if key != "l":
                prefer[glob.escape(case.graph)] = Winner.OWNER if key == "o" else Winner.STRAY
                losses += conflicts.losses(values, case.shard if key == "o" else case.owner, keeps_a=key == "o")
        request = RepairRequest(change=True, consent=Consent(prefer=prefer))
        copies = text.plural(count, "stray copy", "stray copies")
        question = f"Merge {copies} into their owners, then delete those? Both sides are archived first."
        if await self.host.confirm(question, "repair", request.consent.as_command(request.command()), losses):
            self.result = await repair(link.access, request, report=self.report)
            link.poll_now()


VIEW = RepairView
