"""A rebalance, step by step, through the same code as the commands."""

import asyncio
import contextlib
import time
from pathlib import Path
from typing import TYPE_CHECKING, ClassVar

from textual.app import ComposeResult
from textual.binding import Binding, BindingType

from console.custody.move import Move
from console.custody.session import Outcome
from console.custody.throttle import Limits
from console.rebalance import apply, discovery, mover, planner, status
from console.rebalance import plan as plans
from console.rebalance.clients import require_this_fleet
from console.rebalance.plan import Plan
from console.support import text
from console.tui.lines import Line, Lines, Span, fit, labelled, paragraph, rule
from console.tui.link import Link
from console.tui.table import Column, Table, figure, word
from console.tui.views.base import Keys, View
from console.watch.state import OpenMove
from probes import endpoints
from probes.errors import FleetError, InputError

if TYPE_CHECKING:
    from console.tui.app import Console

_STEPS = ("plan", "copy", "cutover", "cleanup")
_INTRO = (
    ("plan", "reads the fleet, and shows what would move"),
    ("copy", "copies and verifies, while writers run"),
    ("cutover", "with writers paused, syncs what changed; then you switch clients"),
    ("cleanup", "proves the sources unchanged, then deletes them"),
)
_SYNTAX = (
    "Type the new list; or +ENDPOINT to add, -ENDPOINT to remove, GRAPH=ENDPOINT, or balance; with commas between."
)


def wish_from(typed: str) -> planner.Wish:
    items = endpoints.parse_list(typed)
    add, remove = (tuple(item[1:].strip() for item in items if item[0] == sign) for sign in "+-")
    rest = [item for item in items if item[0] not in "+-" and item != "balance"]
    named = {graph: target for item in rest if "=" in item for graph, _, target in [item.rpartition("=")]}
    to = tuple(item for item in rest if "=" not in item)
    if to and (add or remove):
        raise InputError("give the whole list, or changes with + and -, but not both")
    return planner.Wish(add=add, remove=remove, to=to, moves=named, balance="balance" in items)


class MoveView(View):
    BINDINGS: ClassVar[list[BindingType]] = [
        Binding("enter", "next"),
        Binding("n", "new"),
        Binding("o", "open"),
        Binding("a", "apply"),
        Binding("u", "step('cutover')"),
        Binding("x", "step('abort')"),
        Binding("d", "details"),
    ]

    def __init__(self, console: "Console") -> None:
        super().__init__(console)
        self._link: Link | None = None
        self.plan: Plan | None = None
        self.standing: status.Status | None = None
        self._path, self._planned_by = Path(), ""
        self._outcomes: list[Outcome] = []
        columns: list[Column[Move]] = [
            word("graph", 20, lambda move: move.graph, grow=2, name=True),
            figure("size", 7, lambda move: move.bytes, text.size),
            word("from", 17, lambda move: move.source, grow=1, name=True),
            word("to", 17, lambda move: move.target, grow=1, name=True),
            Column("state", 11, self._phase, lambda move: self._phase(move)[0]),
        ]
        self.table = self._moves = Table(
            "Moves",
            columns,
            key=lambda move: move,
            words=lambda move: f"{move.graph} {move.source} {move.target}",
            fault=lambda move: bool(self._phase(move)[1]),
        )
        self._head, self._foot = Lines(self._draw_head), Lines(self._draw_foot)

    def compose(self) -> ComposeResult:
        self._foot.styles.height = 4
        yield self._head
        yield self._moves
        yield self._foot

    def _phase(self, move: Move) -> Span:
        if (self.standing and move.graph in self.standing.set_aside) or (self.plan and move.graph in self.plan.refused):
            return "✖ set aside", "bold red"
        phase = self.standing.phases.get(move.graph, "planned") if self.standing else ""
        copied = "cut over" if self.standing and self.standing.next == "cleanup" else "copied"
        return {"deleted": "moved", "verified": copied}.get(phase, phase), ""

    def keys(self) -> Keys:
        if self.working():
            return (("esc", "stop"),)
        if not (self.standing and self.standing.next):
            return (("enter", "plan"), ("o", "open a plan"), *((("d", "details"),) if self.plan else ()))
        more = (("u", "cutover again"),) * (self.standing.next == "cleanup")
        return (
            ("enter", self.standing.next),
            *more,
            ("a", "apply all"),
            ("x", "abort"),
            ("d", "details"),
            ("n", "new plan"),
        )

    def enter(self) -> None:
        super().enter()
        link = self.console.link
        if link is not self._link and not self.working():
            self._link, self.plan, self.standing, self._outcomes = link, None, None, []
        if self.plan is None and self.state.moves and link.monitor:
            self.console.spawn(self._resume(link.settings.state_dir, self.state.moves[0]))

    async def _resume(self, state_dir: Path, unfinished: OpenMove) -> None:
        if unfinished.operator:
            await self._open(await discovery.by_id(self.console.link.access, unfinished.id))
        else:
            await self._open(await asyncio.to_thread(discovery.plan_file, state_dir, unfinished))

    def update(self) -> None:
        height = len(self._draw_head(self.size.width or 80, 0))
        if not self._head.styles.height or self._head.styles.height.value != height:
            self._head.styles.height = height
        self._moves.empty = "No graph needs to move." if self.plan else "There is no plan yet."
        self._moves.show(self.plan.moves if self.plan else ())
        self._head.redraw()
        self._foot.redraw()

    def on_resize(self) -> None:
        self.update()

    def copied(self) -> str | None:
        if self.standing and self.standing.next:
            return text.command("rebalance", self.standing.next, self._path)
        return ",".join(self.plan.new) if self.plan else None

    def _draw_head(self, width: int, _: int) -> list[Line]:
        if not (self.plan and self.standing):
            return [
                rule("Move graphs between shards", width),
                *labelled(_INTRO, width),
                [],
                *paragraph(_SYNTAX, width),
                [],
            ]
        at = _STEPS.index(self.standing.next) if self.standing.next in _STEPS else len(_STEPS)
        steps: Line = [
            (f"✓ {name}  ", "green")
            if index < at
            else (f"▶ {name}  ", "bold")
            if index == at
            else (f"  {name}  ", "dim")
            for index, name in enumerate(_STEPS)
        ]
        shares = sorted(self.plan.balance, key=lambda s: -abs(s.graphs_after - s.graphs_before))[
            : max(4, self.size.height // 5)
        ]
        most, name, bar = (
            max((max(s.graphs_before, s.graphs_after) for s in shares), default=0) or 1,
            min(34, width // 3),
            max(4, width // 5),
        )
        balance: list[Line] = [
            [
                (fit(share.endpoint, name, middle=True), ""),
                (f"{share.graphs_before:>7,} {'▇' * (bar * share.graphs_before // most):<{bar}}", "dim"),
                (f" → {share.graphs_after:>6,} {'▇' * (bar * share.graphs_after // most)}", "blue"),
            ]
            for share in shares
        ]
        figures = status.preflight_lines(self.plan)
        brief = figures if self.size.height > 30 else [figures[0], *figures[4:]]
        count = len(self.plan.warnings) + len(self.plan.refused)
        warn = [(f"▲ {text.plural(count, 'warning')}: press d", "bold yellow")] if count else []
        return [
            [*steps, *warn],
            *labelled(brief, width),
            rule("Graphs on each shard, before and after", width),
            *balance,
        ]

    def _draw_foot(self, width: int, height: int) -> list[Line]:
        if self.progress_line() or not self.standing:
            return [[], *self.progress_line()]
        last, step = self._outcomes[-1] if self._outcomes else None, self.standing.next
        lines = [[(status.summary(last), "green" if last.ok else "bold red")]] if last else []
        words = self.standing.next_step if step is None or self.standing.writers_paused else f"Press enter for {step}."
        if step == "cleanup" and self.console.link.mark != "DEMO" and not self.standing.writers_paused:
            words = "Switch every client to the new list (d shows it) and resume them. Then press enter."
        lines += paragraph(words, width, "bold")
        return (lines + labelled([("Run", self.copied() or "")] if step else [], width))[:height]

    def action_details(self) -> None:
        if self.plan and self.standing:
            rows = [("Set aside", line) for line in status.grouped({**self.plan.refused, **self.standing.set_aside})]
            rows += [("Lost", line) for outcome in self._outcomes for line in status.grouped(outcome.lost)]
            rows += [("Note", note) for outcome in self._outcomes for note in outcome.notes]
            rows += [*(("Warning", warning) for warning in self.plan.warnings), *status.preflight_lines(self.plan)]
            rows += [("New list", ",".join(self.plan.new)), ("Next", self.standing.next_step)]
            rows += [
                ("Way back", self.standing.way_back),
                *([("Planned by", self._planned_by)] * bool(self._planned_by)),
            ]
            self.console.tell("This rebalance", rows)

    async def _open(self, path: Path, planned_by: str = "") -> None:
        plan = await asyncio.to_thread(plans.load, path)
        require_this_fleet(self.console.link.settings, plan)
        self.plan, self._path, self._outcomes, self._planned_by = plan, path, [], planned_by
        await self._reload()

    async def _reload(self) -> None:
        assert self.plan
        link = self.console.link
        journal = None
        with contextlib.suppress(FleetError):  # this account's own journal will do
            journal, _ = await discovery.journal_of(link.access, self.plan)
        self.standing = await asyncio.to_thread(status.status, link.settings.state_dir, self.plan, self._path, journal)
        self.console.redraw()

    def action_next(self) -> None:
        if self.standing and self.standing.next:
            self.action_step(self.standing.next)
        else:
            self.action_new()

    def action_new(self, suggestion: str = "") -> None:
        async def make() -> None:
            console, access, demo = self.console, self.console.link.access, self.console.demo
            initial = suggestion
            if demo and console.link.mark == "DEMO":
                initial = ",".join(f"+{name}" for name in demo.spares or [await demo.add()])
            if typed := await console.prompt.ask(
                "New list: ", initial, choices=[f"-{e}" for e in self.state.endpoints[:200]]
            ):
                wish = wish_from(typed)
                made = await planner.make_plan(access, wish, self.report)
                path = access.settings.state_dir / "plans" / f"{time.strftime('%m%d-%H%M%S')}.json"
                await asyncio.to_thread(made.save, path)
                await self._open(path, text.command("rebalance", "plan", *wish.flags(), "-o", path))

        self.start(make)

    def action_open(self) -> None:
        async def choose() -> None:
            if typed := await self.console.prompt.ask("Plan file: "):
                await self._open(Path(typed).expanduser())

        self.start(choose)

    def action_step(self, step: str) -> None:
        async def run(plan: Plan) -> None:
            console, access = self.console, self.console.link.access
            writers = self._demo_writers(plan) if step == "cutover" else None
            question = "The demo will pause its writers, sync what changed, switch them and resume. " * bool(writers)
            question = question or status.question(plan, step)
            if not await console.confirm(question, step, text.command("rebalance", step, self._path)):
                return
            try:
                await (writers.pause() if writers else asyncio.sleep(0))
                self._outcomes = [await mover.run_step(access, plan, self._path, step, report=self.report)]
                await (writers.switch() if writers and self._outcomes[0].ok else asyncio.sleep(0))
            finally:
                await (writers.resume() if writers else asyncio.sleep(0))
                await self._reload()
            self._finished()

        if plan := self.plan:
            self.start(lambda: run(plan))

    def action_apply(self) -> None:
        async def run(plan: Plan) -> None:
            console, access = self.console, self.console.link.access
            access.settings.require_writable()
            writers, commands = self._demo_writers(plan), dict.fromkeys(("pause", "switch", "resume"), "...")
            for name in () if writers else commands:
                if not (typed := await console.prompt.ask(f"Shell command to {name} the writers: ")):
                    return
                commands[name] = typed
            writers = writers or apply.Writers(*(apply.shell(*item, plan, timeout=300) for item in commands.items()))
            flags = (word for name, command in commands.items() for word in (f"--{name}", command))
            if await console.confirm(
                status.question(plan, "apply"), "apply", text.command("rebalance", "apply", self._path, *flags)
            ):
                try:
                    self._outcomes = await apply.apply(
                        access, plan, self._path, writers, limits=Limits(), report=self.report
                    )
                finally:
                    await self._reload()
                self._finished()

        if plan := self.plan:
            self.start(lambda: run(plan))

    def _demo_writers(self, plan: Plan) -> apply.Writers | None:
        demo = self.console.demo if self.console.link.mark == "DEMO" else None
        return demo.writers(plan) if demo else None

    def _finished(self) -> None:
        if self.console.link.monitor:
            self.console.link.monitor.refresh()
        if any(outcome.set_aside or (outcome.notes and outcome.step == "cleanup") for outcome in self._outcomes):
            self.action_details()


VIEW = MoveView
