"""What-if sizing, recomputed as you type."""

import asyncio
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING, ClassVar

from textual.app import ComposeResult
from textual.binding import Binding, BindingType
from textual.containers import Horizontal

from console.settings import calibration
from console.settings.calibration import Calibration
from console.sizing import answer as answers
from console.sizing import export, scenario
from console.sizing.answer import Answer
from console.sizing.hottest import Today
from console.sizing.model import HAVE, Input
from console.sizing.models import MODELS
from console.sizing.scenario import Scenario
from console.support import files, text
from console.tui import charts
from console.tui.lines import Line, Lines, Span, labelled, paragraph, rule
from console.tui.table import Column, Table
from console.tui.views.base import Keys, View
from probes.errors import FleetError, InputError

if TYPE_CHECKING:
    from console.tui.app import Console

_SUFFIXES = {".json": "json", ".csv": "csv", ".md": "markdown"}


class Size(View):
    BINDINGS: ClassVar[list[BindingType]] = [
        Binding("enter", "edit"),
        Binding("m", "model"),
        Binding("b", "compare"),
        Binding("l", "live"),
        Binding("a", "calibration"),
        Binding("v", "chart"),
        Binding("d", "details"),
        Binding("o", "open"),
        Binding("x", "export"),
        Binding("D", "drill"),
        Binding("M", "move"),
    ]

    def __init__(self, console: "Console") -> None:
        super().__init__(console)
        self.scenario = Scenario()
        self.answer = answers.answer(self.scenario)
        self.pinned: Answer | None = None
        self.error = ""
        self._calibration: Calibration | None = None
        self._today: Today | None = None
        self._live = self._chart = False
        self._curve = answers.curve(self.answer)
        self._slow: asyncio.Task[None] | None = None
        inputs: list[Column[Input]] = [
            Column("input", 16, lambda field: field.name, grow=2),
            Column("value", 10, self._value, right=True),
            Column("basis", 9, lambda f: s.basis if (s := self.answer.settings.get(f.name)) else "", needs=48),
        ]
        self.table = self._inputs = Table(
            "", inputs, key=lambda f: f.name, words=lambda f: f"{f.name} {f.about}", classes="column"
        )
        self._needs: Table[int] = Table("Needs", [], key=lambda index: index, words=lambda index: "", classes="column")
        self._needs.secondary = True
        self._notes = Lines(self._draw_notes)

    def compose(self) -> ComposeResult:
        self._inputs.styles.max_width = 60
        self._inputs.styles.margin = (0, 1, 0, 0)
        self._needs.styles.width = "1.3fr"
        with Horizontal() as self._tables:
            yield self._inputs
            yield self._needs
        yield self._notes

    def keys(self) -> Keys:
        return (
            ("enter", "edit"),
            ("m", "model"),
            ("b", "uncompare" if self.pinned else "compare"),
            ("v", "chart"),
            ("d", "details"),
            ("l", "seeded tenants" if self._live else "live tenants"),
            ("x", "export"),
            ("D", "drill"),
            ("M", "plan the move"),
            ("tab", "formulas"),
            ("a", "calibration"),
            ("o", "open scenario"),
            ("c", "copy command"),
        )

    def enter(self) -> None:
        super().enter()
        self.recompute(self.scenario)

    def on_resize(self) -> None:
        self._tables.styles.height = min(22, max(6, self.size.height - 8))

    def on_descendant_focus(self) -> None:
        self._notes.redraw()

    def copied(self) -> str | None:
        return self.scenario.command() + " --live" * self._live

    def _value(self, field: Input) -> Span:
        if field.name in self.scenario.inputs:
            return self.scenario.inputs[field.name], "bold"
        setting = self.answer.settings.get(field.name)
        if setting and setting.basis == "measured":
            return export.show(setting.value, field.unit), "green"
        return field.default or text.UNKNOWN, ""

    def _fleet(self) -> Today | None:
        """Today's shard count always; its graphs, with `l`."""
        state = self.state
        if not self._live or not state.endpoints:
            return Today(tuple(dict.fromkeys(state.endpoints)), ()) if state.endpoints else None
        return self._today

    def recompute(self, asked: Scenario) -> None:
        """The quick part now, and the slow part when typing rests. Bad input keeps the last good answer."""
        try:
            self.answer = answers.answer(asked, self._calibration, self._fleet())
            self.scenario, self.error, self._curve = asked, "", answers.curve(self.answer)
        except FleetError as error:
            self.error = str(error)
        else:
            if self._slow:
                self._slow.cancel()
            self._slow = self.console.spawn(self._complete(self.answer))
        self.update()

    async def _complete(self, quick: Answer) -> None:
        await asyncio.sleep(0.2)
        self.answer = await asyncio.to_thread(answers.complete, quick, lambda: self.answer is quick)
        if self.display:
            self.update()

    def update(self) -> None:
        answer, pinned, model = self.answer, self.pinned, self.answer.model

        def value(of: Answer, title: str) -> Column[int]:
            def cell(index: int) -> Span:
                result = of.results[index]
                differs = pinned and of is answer and result.value != pinned.results[index].value
                return export.show(
                    result.value, result.rule.unit
                ), "bold red" if result.value is None else "bold" * bool(differs)

            return Column(title, 10, cell, right=True)

        def have(index: int) -> str:
            owned = answer.values.get(HAVE + answer.results[index].rule.key)
            return "" if owned is None else f"{int(owned):,}"

        columns: list[Column[int]] = [Column("need", 12, lambda index: answer.results[index].rule.label, grow=2)]
        columns += [value(pinned, "A"), value(answer, "B")] if pinned else [value(answer, "value")]
        columns += [Column("today", 6, have, right=True, needs=52 * bool(pinned))] * any(
            map(have, range(len(answer.results)))
        )
        if answer.percentiles:
            columns.append(
                Column(
                    "p10 / p50 / p90",
                    24,
                    lambda i: export.spread(answer, answer.results[i]),
                    grow=1,
                    needs=70,
                    right=True,
                )
            )
        columns.append(Column("rests on", 24, lambda index: "+".join(answer.results[index].rests_on), needs=95))
        self._needs.columns = columns
        self._inputs.title = f"Model {model.name}" + (
            f", calibration {self.scenario.calibration}" * bool(self._calibration)
        )
        self._inputs.show(list(model.fields.values()))
        self._needs.show(range(len(answer.results)))
        self._notes.redraw()

    def _draw_notes(self, width: int, height: int) -> list[Line]:
        answer, model, field = self.answer, self.answer.model, self._inputs.selected
        if self.error:
            return [rule("Not understood", width), *paragraph(self.error, width, "bold red")]
        if self._needs.has_focus and self._needs.selected is not None:
            result = answer.results[self._needs.selected]
            rows = [
                ("Formula", result.rule.formula),
                ("Rests on", f"{', '.join(result.rests_on)} figures; {export.reach(result)}"),
            ]
            rows += [("p10/50/90", export.spread(answer, result))] * bool(answer.percentiles)
            lines = [rule(result.rule.label, width), *labelled(rows, width)]
        else:
            rows = export.conclusions(answer)
            headline = next(result for result in answer.results if result.rule.key == model.chart)
            rows[:0] = [("p10/50/90", f"{headline.rule.label}: {export.spread(answer, headline)}")] * bool(
                answer.percentiles
            )
            lines = [rule(f"{field.name}: {field.about}" if field else "", width), *labelled(rows, width)]
        room = height if self._chart else height - len(lines)
        if room >= 7 or self._chart:
            marks = (
                {"today's fleet is full" if model.resources else "the pool is full": float(answer.fits)}
                if answer.fits
                else {}
            )
            marks["asked"] = float(answer.values[model.scale])
            title = f"{model.chart} against {model.scale}".replace("_", " ")
            return lines * (not self._chart) + charts.against_scale(
                title, self._curve, marks, (width, min(room, 18)), text.figure
            )
        return lines if len(lines) <= height else [*lines[: height - 1], [("… d shows the rest", "dim")]]

    def action_edit(self) -> None:
        if not (field := self._inputs.selected):
            return
        before = self.scenario

        def typed(value: str) -> bool:
            inputs = {name: old for name, old in before.inputs.items() if name != field.name}
            self.recompute(replace(before, inputs=inputs | ({field.name: value.strip()} if value.strip() else {})))
            return not self.error

        def done(answer: asyncio.Future[str | None]) -> None:
            if not answer.cancelled() and self.is_attached and answer.result() is None:
                self.recompute(before)

        initial = before.inputs.get(field.name, field.default or "")
        self.console.prompt.ask(f"{field.name} = ", initial, on_change=typed, replace=True).add_done_callback(done)

    def action_model(self) -> None:
        names = list(MODELS)
        self.pinned, self._inputs.cursor = None, 0
        self.recompute(
            replace(self.scenario, model=names[(names.index(self.scenario.model) + 1) % len(names)], inputs={})
        )

    def action_compare(self) -> None:
        self.pinned = None if self.pinned else replace(self.answer, scenario=replace(self.scenario, name="A"))
        self.console.flash("This is now A. Edit any input to make B." if self.pinned else "Showing one scenario.")
        self.update()

    def action_chart(self) -> None:
        self._chart = not self._chart
        self._notes.redraw()

    def action_live(self) -> None:
        async def measure() -> None:
            from console.watch.monitor import Monitor

            self.console.flash("Sizing the live graphs.")
            state = (
                await Monitor(self.console.link.access).once(sizes=True) if self.console.link.monitor else self.state
            )
            self._today, self._live = await asyncio.to_thread(Today.of, state), True
            self.recompute(self.scenario)

        if self._live:
            self._live = False
            self.recompute(self.scenario)
        else:
            self.console.spawn(measure())

    def action_calibration(self) -> None:
        state_dir = self.console.link.settings.state_dir
        names = [None, *calibration.names(state_dir)]
        name = (
            names[(names.index(self.scenario.calibration) + 1) % len(names)]
            if self.scenario.calibration in names
            else None
        )
        self.console.spawn(self._adopt(replace(self.scenario, calibration=name)))
        if len(names) == 1:
            self.console.flash("There is no calibration yet. Make one with: fleetctl calibrate")

    async def _adopt(self, asked: Scenario) -> None:
        state_dir, name = self.console.link.settings.state_dir, asked.calibration
        self._calibration = await asyncio.to_thread(calibration.load, state_dir, name) if name else None
        self.pinned = self.pinned if asked.model == self.scenario.model else None
        self.recompute(asked)

    def action_details(self) -> None:
        rows = [*export.conclusions(self.answer), ("Reach", export.reach_sentence(self.answer))]
        self.console.tell("This sizing", [*rows, ("Run", self.copied() or "")])

    def action_open(self) -> None:
        async def choose() -> None:
            if typed := await self.console.prompt.ask("Scenario file: "):
                await self._adopt(await asyncio.to_thread(scenario.load, Path(typed).expanduser()))

        self.console.spawn(choose())

    def action_export(self) -> None:
        async def save() -> None:
            if not (typed := await self.console.prompt.ask("Export to (.json, .csv or .md): ", "sizing.md")):
                return
            path = Path(typed).expanduser()
            if path.suffix not in _SUFFIXES or path.exists():
                why = "exists" if path.exists() else "does not end in .json, .csv or .md"
                raise InputError(f"{path} {why}", "Choose another name.")
            both = (
                [self.pinned, replace(self.answer, scenario=replace(self.scenario, name="B"))]
                if self.pinned
                else [self.answer]
            )
            done = await asyncio.to_thread(
                lambda: export.render([answers.complete(one) for one in both], _SUFFIXES[path.suffix])
            )
            await asyncio.to_thread(files.write_private, path, done.encode())
            self.console.flash(f"Wrote {path}")

        self.console.spawn(save())

    async def action_drill(self) -> None:
        (await self.console.go("drill", deeper=True)).offer(self.answer)

    async def action_move(self) -> None:
        change = self.answer.hottest.change if self.answer.hottest else None
        if change is None or not self.console.link.monitor:
            self.console.flash("Set shards to a count other than today's, on a live fleet.")
            return
        leaving = self.state.endpoints[change.to_shards :]
        (await self.console.go("move", deeper=True)).action_new(",".join(f"-{name}" for name in leaving) or "+tcp://")


VIEW = Size
