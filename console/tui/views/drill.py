"""Drills. While one runs, the ordinary views watch its fleet."""

from typing import Any, ClassVar

from textual.app import ComposeResult
from textual.binding import Binding, BindingType

from console.drills import report, runner, scenario
from console.drills.scenario import Drill
from console.settings.access import Access
from console.settings.resolve import Settings
from console.sizing.answer import Answer
from console.support.command import Command, Message
from console.tui.host import Host
from console.tui.lines import Line, Lines, fit, labelled, paragraph, rule
from console.tui.link import Banner, Live
from console.tui.table import Column, Table
from console.tui.views.base import Keys, View

_CIRCUITS = "1000"  # long enough to watch


class Drills(View):
    BINDINGS: ClassVar[list[BindingType]] = [Binding("enter", "run"), Binding("e", "explain")]

    def __init__(self, host: Host) -> None:
        super().__init__(host)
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
        if self.result:
            return (("enter", "run"), ("d", "full report"), ("c", "copy command"))
        return (("enter", "run"), ("c", "copy command"))

    def offer(self, sized: Answer) -> None:
        """Put the runtime sizing on screen first in the list."""
        own = [scenario.of_sizing(sized.values)] if sized.model.name == "runtime" else []
        self._drills.show(own + self._shipped)

    def copied(self) -> Message | None:
        return Command("drill", self._drills.selected.name) if self._drills.selected else None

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
        hint = "d for all" if height < 20 else ""
        title = rule(f"Report: {self.result['scenario']}", width, hint)
        return [title, *self._report(width), *labelled(_notes(self.result), width)]

    def action_explain(self) -> None:
        if self.result:
            rows = [(name, " | ".join(cells)) for name, *cells in report.table(self.result)]
            self.host.tell(f"Report: {self.result['scenario']}", rows + _notes(self.result))

    def action_run(self) -> None:
        if self._drills.selected:
            self.start(self._run, self._drills.selected)

    async def _run(self, drill: Drill) -> None:
        host, before = self.host, self.host.link
        typed = await host.prompt.ask("Circuits: ", _CIRCUITS, replace=True)
        if not typed:
            return

        def watch(_fleet: object, settings: Settings) -> None:
            host.attach(Live(Access(settings), Banner.DRILL))

        try:
            self.result = await runner.run(scenario.with_circuits(drill, typed), progress=self.report, watcher=watch)
        finally:
            if host.link is not before:
                host.attach(before)
        await host.go("drill")


def _notes(result: dict[str, Any]) -> list[tuple[str, str]]:
    return [("Note", note) for note in report.notes(result)]


VIEW = Drills
