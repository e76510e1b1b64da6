"""Can this fleet take more tenants, or bigger ones, by a date? It measures the fleet, and answers as you type."""

import asyncio
import datetime
from dataclasses import dataclass
from typing import ClassVar

from textual.app import ComposeResult
from textual.binding import Binding, BindingType

from console.sizing import live_words, scenario, verdict
from console.sizing.live import SizedShard
from console.sizing.verdict import Judgement, LiveAnswer, LiveQuestion
from console.support import labels, numbers, text
from console.support.command import Command, Message
from console.tui.host import Host
from console.tui.lines import Line, Lines, Span, colour, fit, gauge, labelled, paragraph, rule
from console.tui.link import Link
from console.tui.table import Column, Table
from console.tui.views.base import Keys, View
from console.watch.usage import FleetUse
from probes.errors import FleetError, InputError

_SEVERITIES = {Judgement.YES: "ok", Judgement.TIGHT: "warning", Judgement.NO: "critical", Judgement.UNKNOWN: "unknown"}
_FIGURE = 19  # cells for "1,234% tenant share"
_STEP = 10  # per cent, for an arrow key


@dataclass(frozen=True)
class _Field:
    label: str
    flag: str
    example: str


_TENANTS = _Field("More tenants", "--tenants", "+50%, +10, or how many in all")
_SCALE = _Field("Bigger tenants", "--scale", "+50% or 2x")
_UNTIL = _Field("By", "--until", "June, 2027-06-15 or 6mo")
_FIELDS = (_TENANTS, _SCALE, _UNTIL)


def _question(typed: dict[_Field, str], use: FleetUse) -> LiveQuestion:
    tenants, scale, until = (typed.get(field) for field in _FIELDS)
    return LiveQuestion(
        tenants=scenario.tenants_from(tenants, use.tenants) if tenants else None,
        scale=float(numbers.factor(scale, name="bigger tenants")) if scale else 1,
        growth=use.growth.a_month if use.growth and not (tenants or scale) else None,
        until=scenario.date_from(until, datetime.date.today()) if until else None,
    )


class SizeView(View):
    ENTER = "Type a value for the selected question. The verdict follows as you type."
    BINDINGS: ClassVar[list[BindingType]] = [
        Binding("enter", "edit"),
        Binding("left", "nudge(-1)"),
        Binding("right", "nudge(1)"),
        Binding("e", "explain"),
        Binding("n", "new"),
        Binding("m", "models"),
    ]

    def __init__(self, host: Host) -> None:
        super().__init__(host)
        self.answer: LiveAnswer | None = None
        self._use: FleetUse | None = None
        self._typed: dict[_Field, str] = {}
        self._trouble = ""  # why there are no measurements, or why what was typed is not understood
        self._link: Link | None = None
        self._measuring: asyncio.Task[None] | None = None
        self._answering: asyncio.Task[None] | None = None
        columns: list[Column[_Field]] = [
            Column("what if", 16, lambda field: field.label),
            Column("value", 14, self._value),
            Column("such as", 20, lambda field: (field.example, "dim"), grow=1),
        ]
        self.table = self._inputs = Table("This fleet", columns, key=lambda field: field.flag, words=lambda f: f.label)
        self._verdict = Lines(self._draw)

    def compose(self) -> ComposeResult:
        self._inputs.set_height(2 + len(_FIELDS))
        yield self._inputs
        yield self._verdict

    def keys(self) -> Keys:
        return (
            ("enter", "edit"),
            ("←→", "nudge"),
            ("n", "new shard"),
            ("r", "measure"),
            ("m", "models"),
            ("e", "explain"),
            ("c", "copy command"),
        )

    def columns(self) -> list[str]:
        return ["full", "then"]

    def enter(self) -> None:
        super().enter()
        if self.host.link is not self._link:
            self._link, self._use, self.answer = self.host.link, None, None
        self.refresh_data()
        self.update()

    def refresh_data(self) -> None:
        if self._measuring:
            self._measuring.cancel()
        self._trouble = "" if self.host.link.monitor else "There is no live fleet to measure."
        self._measuring = self.host.jobs.spawn(self._measure()) if self.host.link.monitor else None

    async def _measure(self) -> None:
        from console.watch import measuring

        has_rates = any(shard.rate is not None for shard in self.state.shards)
        try:
            self._use = await measuring.measure(self.host.link.access, watched=self.state if has_rates else None)
        except FleetError as error:
            self._trouble = f"The fleet could not be measured: {error.cause}. Press r to try again."
        self._measuring = None
        self._ask(self._typed)

    def _ask(self, typed: dict[_Field, str]) -> bool:
        """Return whether it was understood. If not, the last answer stays."""

        async def work_out(use: FleetUse, question: LiveQuestion) -> None:
            self.answer = await asyncio.to_thread(verdict.answer_live, use, question)
            self.update()

        is_understood = True
        if self._use:
            try:
                question, self._trouble = _question(typed, self._use), ""
            except InputError as error:
                self._trouble, is_understood = str(error), False
            else:
                if self._answering:
                    self._answering.cancel()
                self._answering = self.host.jobs.spawn(work_out(self._use, question))
        self._typed = typed if is_understood else self._typed
        self.update()
        return is_understood

    def update(self) -> None:
        age = f"measured {text.age(max(0, self.host.link.now() - self._use.at))} ago" if self._use else ""
        self._inputs.note = "measuring…" if self._measuring else age
        self._inputs.show(_FIELDS)
        self._verdict.redraw()

    def copied(self) -> Message:
        return Command("size", "--live", *(f"{field.flag}={typed}" for field, typed in self._typed.items()))

    def _value(self, field: _Field) -> Span:
        return (self._typed[field], "bold") if field in self._typed else ("today" if field is _UNTIL else "none", "dim")

    def _draw(self, width: int, height: int) -> list[Line]:
        trouble = paragraph(self._trouble, width, "bold red") if self._trouble else []
        if self.answer is None:
            waiting = trouble or paragraph("Measuring this fleet…", width, "dim")
            return [[], *waiting, *paragraph("To size a planned fleet instead, press m.", width, "dim")]
        live = self.answer
        top = [rule("Verdict", width), *trouble]
        top += paragraph(live_words.headline(live), width, f"bold {colour(_SEVERITIES[live.judgement])}")
        notes = labelled(live_words.beside_the_verdict(live), width)
        lines = [*top, *_bars(live, width, max(4, height - len(top) - min(len(notes) + 1, 4))), [], *notes]
        return lines if len(lines) <= height else [*lines[: height - 1], [("… e shows the rest", "dim")]]

    def action_edit(self) -> None:
        field, before = self._inputs.selected, self._typed
        if field is None:
            return

        def typed(value: str) -> bool:
            return self._ask({name: words for name, words in (before | {field: value.strip()}).items() if words})

        def done(answer: asyncio.Future[str | None]) -> None:
            if not answer.cancelled() and self.is_attached and answer.result() is None:
                self._ask(before)

        prompt = self.host.prompt.ask(f"{field.label}: ", before.get(field, ""), on_change=typed, replace=True)
        prompt.add_done_callback(done)

    def action_nudge(self, direction: int) -> None:
        field = self._inputs.selected
        if field is None or self._use is None:
            return
        asked = _question(self._typed, self._use)
        times = (asked.tenants or 0) / max(1, self._use.tenants) if field is _TENANTS else asked.scale
        typed = self._typed.get(field, "")
        if field is _UNTIL:
            steps, unit = round(asked.months) + direction, "{}mo"
        else:
            percent = int(typed[1:-1]) if typed[1:-1].isdecimal() and typed[-1] == "%" else 100 * (times - 1)
            steps, unit = _STEP * (round(max(0, percent) / _STEP) + direction), "+{}%"
        others = {name: words for name, words in self._typed.items() if name is not field}
        self._ask(others | {field: unit.format(steps)} if steps > 0 else others)

    def action_explain(self) -> None:
        if live := self.answer:
            rows = [("Verdict", live_words.headline(live)), *live_words.beside_the_verdict(live)]
            self.host.tell("This sizing", [*rows, *live_words.working(live), ("Run", self.copied())])

    async def action_models(self) -> None:
        await self.host.go("models", deeper=True)

    async def action_new(self) -> None:
        if self._use is None:
            self.host.flash("A plan needs a live fleet that has been measured.")
            return
        move = await self.host.go("move", deeper=True)
        if self._use.is_hashed:
            move.action_suggest(None, "fullness" if all(shard.budget for shard in self._use.shards) else None)
        else:
            move.action_new()


def _bars(live: LiveAnswer, width: int, height: int) -> list[Line]:
    """Draw each shard as it is, under the load that was asked about, and after the fix. The fullest come first."""
    sides = {"full now": live.shards}
    sides |= {"then": live.asked_for} if live_words.is_a_change(live) else {}
    sides |= {"after the fix": live.fixed} if live.fixed else {}
    by_name = [{shard.load.endpoint: shard for shard in shards} for shards in sides.values()]
    names, strain = live_words.labels_of(live), {shard.load.endpoint: shard.strain for shard in live.asked_for}
    margin = min(labels.LONGEST, max(map(len, names.values()))) + 2
    each = min(60, (width - margin) // len(sides))
    lines: list[Line] = [[], [(fit("SHARD", margin), "cyan"), *((fit(title.upper(), each), "cyan") for title in sides)]]
    for name in sorted(names, key=lambda name: -strain.get(name, 0))[: height - 2]:
        bars = (
            _bar(shards.get(name), each, live, is_today=shards is by_name[0], is_down=name in live.use.silent)
            for shards in by_name
        )
        lines.append([(fit(names[name], margin), "bold"), *(span for bar in bars for span in bar)])
    return lines


def _bar(shard: SizedShard | None, width: int, live: LiveAnswer, *, is_today: bool, is_down: bool) -> Line:
    full = None if shard is None or shard.fullness is None else shard.fullness if is_today else shard.nearest
    if full is None:
        return [(fit("" if shard is None else "down" if is_down else "unknown", width), "dim")]
    words = f" {full.percent} {full.ceiling.short}" if width > _FIGURE + 6 else f" {full.percent}"
    cells = width - (_FIGURE if width > _FIGURE + 6 else 7)
    style = colour("critical" if full.used > 1 else "warning" if full.used > live.question.level else "ok")
    return [(gauge(min(cells, round(cells * full.used)), cells), style), (fit(words, width - cells), "")]


VIEW = SizeView
