"""The planned models, recomputed as you type."""

import asyncio
import datetime
from dataclasses import replace
from typing import ClassVar, TypeVar

from textual.app import ComposeResult
from textual.binding import Binding, BindingType
from textual.containers import Horizontal

from console.settings import calibration
from console.settings.calibration import Calibration
from console.sizing import answer as answers
from console.sizing import export, nudge, scenario, words
from console.sizing.answer import Answer
from console.sizing.model import Basis, Input
from console.sizing.models import MODELS
from console.sizing.scenario import Scenario
from console.sizing.tenants import Today
from console.support import files, text, typed_path
from console.support.command import Message
from console.tui.host import Host
from console.tui.lines import Line, Lines, Span, fit, paragraph, rule
from console.tui.table import Column, Table
from console.tui.views import model_charts, model_panels
from console.tui.views.base import Keys, View
from probes.errors import FleetError, InputError

_SUFFIXES = {".json": "json", ".csv": "csv", ".md": "markdown"}
_LEAST_CHART_ROWS = 7
_MOST_CHART_ROWS = 18
_WIDE = 120
_CHARTS: list[model_charts.Chart | None] = [None, model_charts.growth, model_charts.shards]
T = TypeVar("T")


def _after(present: T, choices: list[T]) -> T:
    """Return the next, going round. The first, if the present one is not among them."""
    following = choices.index(present) + 1 if present in choices else 0
    return choices[following % len(choices)]


class ModelsView(View):
    ENTER = "Type a value for the selected input. The answer follows as you type."
    BINDINGS: ClassVar[list[BindingType]] = [
        Binding("enter", "edit"),
        Binding("left", "nudge(-1)"),
        Binding("right", "nudge(1)"),
        Binding("m", "models"),
        Binding("M", "pin"),
        Binding("u", "until"),
        Binding("I", "calibration"),
        Binding("V", "chart"),
        Binding("e", "explain"),
        Binding("o", "open"),
        Binding("w", "write"),
        Binding("D", "drill"),
    ]

    def __init__(self, host: Host) -> None:
        super().__init__(host)
        self.scenario = Scenario()
        self.answer = answers.answer(self.scenario)
        self.pinned: Answer | None = None
        self.error = ""
        self._calibration: Calibration | None = None
        self._chart: model_charts.Chart | None = None
        self._slow: asyncio.Task[None] | None = None
        inputs: list[Column[Input]] = [
            Column("input", 16, lambda field: field.name, grow=2),
            Column("value", 13, self._value, right=True),
            Column("basis", 9, self._basis, needs=48),
        ]
        self.table = self._inputs = Table(
            "", inputs, key=lambda f: f.name, words=lambda f: f"{f.name} {f.about}", classes="column"
        )
        self._needs: Table[int] = Table(
            "The bill", [], key=lambda index: index, words=lambda index: "", classes="column"
        )
        self._needs.secondary = True
        self._headline = Lines(self._draw_headline)
        self._notes = Lines(self._draw_notes)

    def compose(self) -> ComposeResult:
        self._inputs.styles.max_width = 60
        self._inputs.styles.margin = (0, 1, 0, 0)
        self._needs.styles.width = "1.3fr"
        yield self._headline
        with Horizontal() as self._tables:
            yield self._inputs
            yield self._needs
        yield self._notes

    def keys(self) -> Keys:
        return (
            ("enter", "edit"),
            ("←→", "nudge"),
            ("V", "charts"),
            ("e", "explain"),
            ("m", "model"),
            ("M", "unmark" if self.pinned else "mark to compare"),
            ("u", "lasts until?"),
            ("w", "export"),
            ("D", "drill"),
            ("tab", "formulas"),
            ("I", "calibration"),
            ("o", "open scenario"),
            ("c", "copy command"),
        )

    def enter(self) -> None:
        super().enter()
        self.recompute(self.scenario)

    def on_resize(self) -> None:
        self._headline.set_height(2)
        self._tables.styles.height = min(16, max(5, self.size.height - 11))

    def on_descendant_focus(self) -> None:
        self._notes.redraw()

    def copied(self) -> Message | None:
        return self.scenario.command()

    def _basis(self, field: Input) -> str:
        setting = self.answer.settings.get(field.name)
        return setting.basis if setting else ""

    def _value(self, field: Input) -> Span:
        setting = self.answer.settings.get(field.name)
        if setting is None:
            return text.UNKNOWN, ""
        styles = {Basis.GIVEN: "bold", Basis.MEASURED: "green"}
        return words.understood(self.answer, field.name), styles.get(setting.basis, "")

    def _fleet(self) -> Today | None:
        """Only today's count of shards is taken from the fleet that is watched."""
        if not self.state.endpoints:
            return None
        return Today(tuple(dict.fromkeys(self.state.endpoints)), ())

    def recompute(self, asked: Scenario) -> None:
        """Work out the quick part now, and the slow part when typing rests. Bad input keeps the last good answer."""
        try:
            self.answer = answers.answer(asked, self._calibration, self._fleet())
            self.scenario = asked
            self.error = ""
        except FleetError as error:
            self.error = str(error)
        else:
            if self._slow:
                self._slow.cancel()
            self._slow = self.host.jobs.spawn(self._complete(self.answer))
        self.update()

    async def _complete(self, quick: Answer) -> None:
        await asyncio.sleep(0.2)
        self.answer = await asyncio.to_thread(answers.complete, quick, lambda: self.answer is quick)
        if self.display:
            self.update()

    def update(self) -> None:
        model = self.answer.model
        self._inputs.title = f"Model {model.name}"
        if self._calibration:
            self._inputs.title += f", calibration {self.scenario.calibration}"
        self._inputs.show(list(model.fields.values()))
        is_comparable = self.pinned and len(words.bill(self.pinned)) == len(words.bill(self.answer))
        self._needs.columns = model_panels.need_columns(self.answer, self.pinned if is_comparable else None)
        self._needs.show(range(len(words.bill(self.answer))))
        self._headline.redraw()
        self._notes.redraw()

    def _draw_headline(self, width: int, height: int) -> list[Line]:
        lines = paragraph(words.headline(self.answer), width, "bold" if self.answer.recommended else "dim")
        if len(lines) > height:
            more = " … e shows the rest"
            lines[height - 1] = [(fit(lines[height - 1][0][0], width - len(more)), "bold"), (more, "yellow")]
        return lines

    def _draw_notes(self, width: int, height: int) -> list[Line]:
        if self.error:
            return [rule("Not understood", width), *paragraph(self.error, width, "bold red")]
        if self._chart:
            return self._chart(self.answer, (width, min(height, _MOST_CHART_ROWS)))
        if self._needs.has_focus and self._needs.selected is not None:
            lines = model_panels.working(self.answer, words.bill(self.answer)[self._needs.selected], width)
        else:
            lines = model_charts.limits(self.answer, width)
            lines += model_panels.conclusions(self.answer, self._inputs.selected, width)
        room = height - len(lines)
        if room >= _LEAST_CHART_ROWS:
            chart = model_charts.both if width >= _WIDE else model_charts.growth
            return lines + chart(self.answer, (width, min(room, _MOST_CHART_ROWS)))
        if room < 0:
            return [*lines[: height - 1], [("… e shows the rest", "dim")]]
        return lines

    def action_nudge(self, direction: int) -> None:
        field = self._inputs.selected
        if field is None:
            return
        present = self.answer.values[field.name]
        if not present and direction < 0:
            return
        typed = nudge.nudged(field, present, direction)
        try:
            field.parse(typed)
        except InputError as error:
            self.host.flash(error.cause)
        else:
            self.recompute(replace(self.scenario, inputs={**self.scenario.inputs, field.name: typed}))

    def action_edit(self) -> None:
        field = self._inputs.selected
        if field is None:
            return
        before = self.scenario

        def typed(value: str) -> bool:
            inputs = dict(before.inputs)
            inputs.pop(field.name, None)
            if value.strip():
                inputs[field.name] = value.strip()
            self.recompute(replace(before, inputs=inputs))
            return not self.error

        def done(answer: asyncio.Future[str | None]) -> None:
            if not answer.cancelled() and self.is_attached and answer.result() is None:
                self.recompute(before)

        initial = before.inputs.get(field.name, field.default or "")
        self.host.prompt.ask(f"{field.name} = ", initial, on_change=typed, replace=True).add_done_callback(done)

    def action_models(self) -> None:
        self.pinned = None
        self._inputs.cursor = 0
        self.recompute(replace(self.scenario, model=_after(self.scenario.model, list(MODELS)), inputs={}))

    def action_pin(self) -> None:
        self.pinned = None if self.pinned else replace(self.answer, scenario=replace(self.scenario, name="A"))
        self.host.flash("This is now A. Edit any input to make B." if self.pinned else "Showing one scenario.")
        if self.pinned and not self.pinned.recommended:
            self.host.jobs.spawn(self._complete_pinned(self.pinned))
        self.update()

    async def _complete_pinned(self, quick: Answer) -> None:
        whole = await asyncio.to_thread(answers.complete, quick)
        if self.pinned is quick:
            self.pinned = whole
            self.update()

    def action_chart(self) -> None:
        self._chart = _after(self._chart, _CHARTS)
        self._notes.redraw()

    def action_until(self) -> None:
        async def ask() -> None:
            typed = await self.host.prompt.ask("Will it last until (June, 2027-06-15, 6mo): ")
            if typed is None:
                return
            asked = replace(self.scenario, until=scenario.date_from(typed, datetime.date.today()) if typed else None)
            if asked.until and "growth" not in asked.inputs:
                asked = replace(asked, scale=await self.host.prompt.ask("How much more load by then: ", "+50%"))
            self.recompute(asked if asked.until else replace(asked, scale=None))

        self.host.jobs.spawn(ask())

    def action_calibration(self) -> None:
        state_dir = self.host.link.settings.state_dir
        names = [None, *calibration.names(state_dir)]
        name = _after(self.scenario.calibration, names)
        self.host.jobs.spawn(self._adopt(replace(self.scenario, calibration=name)))
        if len(names) == 1:
            self.host.flash("There is no calibration yet. Make one with: fleetctl calibrate")

    async def _adopt(self, asked: Scenario) -> None:
        state_dir, name = self.host.link.settings.state_dir, asked.calibration
        self._calibration = await asyncio.to_thread(calibration.load, state_dir, name) if name else None
        if asked.model != self.scenario.model:
            self.pinned = None
        self.recompute(asked)

    def action_explain(self) -> None:
        rows = [("Advice", words.headline(self.answer)), *words.conclusions(self.answer), *words.working(self.answer)]
        self.host.tell("This sizing", [*rows, ("Run", self.copied() or "")])

    def action_open(self) -> None:
        async def choose() -> None:
            if typed := await self.host.prompt.ask("Scenario file: "):
                await self._adopt(await asyncio.to_thread(scenario.load, typed_path.parse(typed)))

        self.host.jobs.spawn(choose())

    def action_write(self) -> None:
        self.host.jobs.spawn(self._export())

    async def _export(self) -> None:
        typed = await self.host.prompt.ask("Export to (.json, .csv or .md): ", "sizing.md")
        if not typed:
            return
        path = typed_path.parse(typed)
        if path.exists():
            raise InputError(f"{path} exists", "Choose another name.")
        if path.suffix not in _SUFFIXES:
            raise InputError(f"{path} does not end in .json, .csv or .md", "Choose another name.")
        shown = [self.answer]
        if self.pinned:
            shown = [self.pinned, replace(self.answer, scenario=replace(self.scenario, name="B"))]

        def write() -> None:
            document = export.render([answers.complete(each) for each in shown], _SUFFIXES[path.suffix])
            files.write_private(path, document.encode())

        await asyncio.to_thread(write)
        self.host.flash(f"Wrote {path}")

    async def action_drill(self) -> None:
        drills = await self.host.go("drill", deeper=True)
        drills.offer(self.answer)


VIEW = ModelsView
