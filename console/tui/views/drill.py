"""Drills. While one runs, the ordinary views watch its fleet."""

from typing import TYPE_CHECKING, Any, ClassVar

from textual.app import ComposeResult
from textual.binding import Binding, BindingType

from console.drills import report, runner, scenario
from console.drills.scenario import Drill
from console.settings.access import Access
from console.settings.resolve import Settings
from console.sizing.answer import Answer
from console.support import text
from console.tui.lines import Line, Lines, fit, labelled, paragraph, rule
from console.tui.link import Live
from console.tui.table import Column, Table
from console.tui.views.base import Keys, View

if TYPE_CHECKING:
    from console.tui.app import Console

_CIRCUITS = "1000"  # long enough to watch


class Drills(View):
    BINDINGS: ClassVar[list[BindingType]] = [Binding("enter", "run"), Binding("d", "details")]

    def __init__(self, console: "Console") -> None:
        super().__init__(console)
        self.result: dict[str, Any] | None = None
        self._shipped = [scenario.load(name) for name in scenario.shipped()]
        columns: list[Column[Drill]] = [
            Column("scenario", 20, lambda drill: drill.name),
            Column("about", 30, lambda drill: drill.about, grow=1),
        ]
        self.table = self._drills = Table(
            "Drills", columns, key=lambda d: d.name, words=lambda d: f"{d.name} {d.about}"
        )

    def compose(self) -> ComposeResult:
        self._drills.styles.height = 10
        self._drills.show(self._shipped)
        yield self._drills
        yield Lines(self._draw)

    def keys(self) -> Keys:
        if self.working():
            return (("1-5", "watch it"), ("esc", "stop"))
        return (("enter", "run"), *((("d", "full report"),) if self.result else ()), ("c", "copy command"))

    def offer(self, sized: Answer) -> None:
        """Put the runtime sizing on screen first in the list."""
        self._drills.show(
            [scenario.of_sizing(sized.values), *self._shipped] if sized.model.name == "runtime" else self._shipped
        )

    def copied(self) -> str | None:
        return text.command("drill", self._drills.selected.name) if self._drills.selected else None

    def _report(self, width: int) -> list[Line]:
        assert self.result
        rows = report.table(self.result)
        each = (width - 14) // (len(rows[0]) - 1)
        return [[(fit(row[0], 14), "cyan"), *((fit(cell, each), "") for cell in row[1:])] for row in rows]

    def _draw(self, width: int, height: int) -> list[Line]:
        if self.working():
            return [[], *self.progress_line(), *paragraph("Views 1 to 5 now show the drill's own fleet.", width)]
        if not self.result:
            about = self._drills.selected.about if self._drills.selected else ""
            return [
                [],
                *paragraph(about, width),
                *paragraph("A drill runs on a local fleet of its own, never on yours.", width, "dim"),
            ]
        lines = [rule(f"Report: {self.result['scenario']}", width, "d for all" * (height < 20)), *self._report(width)]
        return lines + labelled((("Note", note) for note in report.notes(self.result)), width)

    def action_details(self) -> None:
        if self.result:
            rows = [(row[0], " | ".join(row[1:])) for row in report.table(self.result)]
            self.console.tell(
                f"Report: {self.result['scenario']}", [*rows, *(("Note", n) for n in report.notes(self.result))]
            )

    def action_run(self) -> None:
        async def run(drill: Drill) -> None:
            console, before = self.console, self.console.link
            if not (typed := await console.prompt.ask("Circuits: ", _CIRCUITS, replace=True)):
                return

            def watch(_fleet: object, settings: Settings) -> None:
                console.attach(Live(Access(settings), "DRILL"))

            try:
                self.result = await runner.run(
                    scenario.with_circuits(drill, typed), progress=self.report, watcher=watch
                )
            finally:
                if console.link is not before:
                    console.attach(before)
            await console.go("drill")

        if drill := self._drills.selected:
            self.start(lambda: run(drill))


VIEW = Drills
