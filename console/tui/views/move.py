"""A rebalance, step by step, through the same code as the commands."""

import asyncio
import contextlib
import time
from collections.abc import Mapping
from dataclasses import replace
from pathlib import Path
from typing import ClassVar

from textual.app import ComposeResult
from textual.binding import Binding, BindingType

from console.change.throttle import Limits
from console.graph.move import End, Move
from console.rebalance import apply, discovery, planner, status, steps
from console.rebalance import plan as plans
from console.rebalance.clients import require_this_fleet
from console.rebalance.plan import Plan
from console.rebalance.plan_request import PlanRequest
from console.rebalance.writers import NAMES, Writers
from console.rules.situation import LIVE, Step
from console.store.journal import Journal
from console.store.open_plans import OpenPlan
from console.store.record import GraphPhase
from console.store.relay_status import Relay
from console.store.stage import PlanPhase
from console.support import labels, text
from console.support.command import Command, Message
from console.support.outcome import Outcome
from console.tui.host import Host
from console.tui.lines import Line, Lines, Span, labelled, paragraph
from console.tui.link import Link
from console.tui.table import Column, Table, endpoint, figure, word
from console.tui.views import move_panels
from console.tui.views.base import Keys, View
from probes import endpoints
from probes.errors import FleetError, InputError

_COMMAND_TIMEOUT_S = 300


def request_from(typed: str) -> PlanRequest:
    add, remove, to = [], [], []
    moves = {}
    balance = False
    for item in endpoints.parse_list(typed):
        if item.startswith("+"):
            add.append(item[1:].strip())
        elif item.startswith("-"):
            remove.append(item[1:].strip())
        elif item == "balance":
            balance = True
        elif "=" in item:
            graph, _, target = item.rpartition("=")
            moves[graph] = target
        else:
            to.append(item)
    if to and (add or remove):
        raise InputError("give the whole list, or changes with + and -, but not both")
    return PlanRequest(add=tuple(add), remove=tuple(remove), to=tuple(to), moves=moves, balance=balance)


class MoveView(View):
    BINDINGS: ClassVar[list[BindingType]] = [
        Binding("enter", "next"),
        Binding("n", "new"),
        Binding("o", "open"),
        Binding("a", "apply"),
        Binding("v", "live"),
        Binding("u", "step('cutover')"),
        Binding("x", "step('abort')"),
        Binding("d", "details"),
    ]

    def __init__(self, host: Host) -> None:
        super().__init__(host)
        self._link: Link | None = None
        self.plan: Plan | None = None
        self.standing: status.Status | None = None
        self._path = Path()
        self._planned_by: Command | None = None
        self._outcomes: list[Outcome] = []
        self._relay_drawn: Relay | None = None
        self._reading = asyncio.Lock()
        self._columns: list[Column[Move]] = [
            word("graph", 20, lambda move: move.graph, grow=2, name=True),
            figure("size", 7, lambda move: move.bytes, text.size),
            endpoint("from", lambda move: move.source, self.labels),
            endpoint("to", lambda move: move.target, self.labels),
            Column("state", 11, self._phase, lambda move: self._phase(move)[0]),
        ]
        self._route_columns: list[Column[Move]] = [
            Column("route", 6, self._route),
            figure("held", 7, self._held_s, text.duration),
        ]
        self.table = self._moves = Table(
            "Moves",
            self._columns,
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

    @property
    def _next(self) -> str | None:
        return self.standing.next if self.standing else None

    @property
    def _relay(self) -> Relay | None:
        """As of the last poll, which is newer than the plan's standing."""
        polled = (relay for relay in self.state.relays if self.plan and relay.id == self.plan.id)
        return next(polled, self.standing.relay if self.standing else None)

    def _route(self, move: Move) -> Span:
        route = self.standing.routes.get(move.graph) if self.standing else None
        if self._relay and self._relay.holding == move.graph:
            return "held", "yellow"
        return (route.served_by, "green" if route.served_by is End.TARGET else "") if route else ("", "")

    def _held_s(self, move: Move) -> float | None:
        route = self.standing.routes.get(move.graph) if self.standing else None
        return route.held_s if route else None

    def labels(self) -> Mapping[str, str]:
        return labels.of(self.plan.shards) if self.plan else {}

    def _phase(self, move: Move) -> Span:
        if not (self.plan and self.standing):
            return "", ""
        if move.graph in self.standing.set_aside or move.graph in self.plan.refused:
            return "✖ set aside", "bold red"
        phase = self.standing.phases.get(move.graph, GraphPhase.PLANNED)
        if phase is GraphPhase.DELETED:
            return "moved", ""
        if phase is GraphPhase.VERIFIED:
            return "cut over" if self._next == Step.CLEANUP else "copied", ""
        return phase, ""

    def keys(self) -> Keys:
        if self.working():
            return (("esc", "stop"),)
        if self._next is None:
            keys = [("enter", "plan"), ("v", "with no pause"), ("o", "open a plan")]
            return [*keys, ("d", "details")] if self.plan else keys
        keys = [("enter", self._next)]
        if self._relay:
            return [*keys, ("x", "abort"), ("d", "details")]
        if self._next == Step.CLEANUP:
            keys.append(("u", "cutover again"))
        return [*keys, ("a", "apply all"), ("x", "abort"), ("d", "details"), ("n", "new plan")]

    def enter(self) -> None:
        super().enter()
        link = self.host.link
        if link is not self._link and not self.working():
            self._link = link
            self.plan = self.standing = None
            self._outcomes = []
        if self.plan is None and self.state.moves and link.monitor:
            self.host.jobs.spawn(self._resume(link.settings.state_dir, self.state.moves[0]))

    async def _resume(self, state_dir: Path, unfinished: OpenPlan) -> None:
        if unfinished.operator:
            await self._open(await discovery.by_id(self.host.link.access, unfinished.id))
        else:
            await self._open(await asyncio.to_thread(discovery.plan_file, state_dir, unfinished))

    def update(self) -> None:
        self._follow_the_relay()
        graph, size, *ends_and_state = self._columns
        live_columns = [graph, replace(size, needs=90), *ends_and_state, *self._route_columns]
        self._moves.columns = live_columns if self._relay else self._columns
        self._head.set_height(len(self._draw_head(self.size.width or 80, 0)))
        self._moves.empty = "No graph needs to move." if self.plan else "There is no plan yet."
        self._moves.show(self.plan.moves if self.plan else ())
        self._head.redraw()
        self._foot.redraw()

    def _follow_the_relay(self) -> None:
        relay, drawn = self._relay, self._relay_drawn
        self._relay_drawn = relay
        if relay and drawn and (relay.switched, relay.running) != (drawn.switched, drawn.running):
            self.host.jobs.spawn(self._read_standing(None))

    def on_resize(self) -> None:
        self.update()

    def copied(self) -> Message | None:
        if self._next:
            return Command("rebalance", self._next, self._path)
        return ",".join(self.plan.new) if self.plan else None

    def _draw_head(self, width: int, _: int) -> list[Line]:
        if self.plan and self.standing:
            return move_panels.overview(self.plan, self._next, self._relay, width, self.size.height)
        return move_panels.introduction(width)

    def _draw_foot(self, width: int, _: int) -> list[Line]:
        if self.progress_line() or not self.standing:
            return [[], *self.progress_line()]
        lines: list[Line] = []
        if self._outcomes:
            last = self._outcomes[-1]
            lines.append([(status.summary(last), "green" if last.ok else "bold red")])
        lines += paragraph(self._what_to_do(self.standing), width, "bold")
        if self._next:
            lines += labelled([("Run", self.copied() or "")], width)
        return lines

    def _what_to_do(self, standing: status.Status) -> str:
        if standing.next is None or standing.writers_paused:
            return standing.next_step
        if standing.relay and not self.host.link.demo:
            return standing.next_step
        if standing.next == Step.CLEANUP and not self.host.link.demo:
            return "Switch every client to the new list (d shows it) and resume them. Then press enter."
        return f"Press enter for {standing.next}."

    def action_details(self) -> None:
        plan, standing = self.plan, self.standing
        if not (plan and standing):
            return
        rows: list[tuple[str, Message]] = []
        rows += [("Set aside", line) for line in status.grouped({**plan.refused, **standing.set_aside})]
        rows += [("Lost", line) for outcome in self._outcomes for line in status.grouped(outcome.lost)]
        rows += [("Note", note) for outcome in self._outcomes for note in outcome.notes]
        rows += [("Warning", warning) for warning in plan.warnings]
        rows += status.left_behind_lines(plan)
        rows += status.preflight_lines(plan)
        rows += [("New list", ",".join(plan.new)), ("Next", standing.next_step), ("Way back", standing.way_back)]
        if self._planned_by:
            rows.append(("Planned by", self._planned_by))
        self.host.tell("This rebalance", rows)

    async def _open(self, path: Path, planned_by: Command | None = None) -> None:
        plan = await asyncio.to_thread(plans.load, path)
        require_this_fleet(self.host.link.settings, plan)
        self.plan = plan
        self._path = path
        self._planned_by = planned_by
        self._outcomes = []
        await self._reload()

    async def _reload(self) -> None:
        assert self.plan
        link = self.host.link
        journal = None
        with contextlib.suppress(FleetError):  # this account's own journal will do
            journal, _ = await discovery.journal_of(link.access.without_asking(), self.plan)
        await self._read_standing(journal)

    async def _read_standing(self, journal: Journal | None) -> None:
        assert self.plan
        state_dir = self.host.link.settings.state_dir
        async with self._reading:  # so that an older reading never replaces a newer
            self.standing = await asyncio.to_thread(status.status, state_dir, self.plan, self._path, journal)
        self.host.redraw()

    def action_next(self) -> None:
        if self._next:
            self.action_step(self._next)
        else:
            self.action_new()

    def action_new(self, suggestion: str = "") -> None:
        self.start(self._make_plan, suggestion)
        self.host.expect_a_question()

    async def _make_plan(self, suggestion: str) -> None:
        access, demo = self.host.link.access, self.host.link.demo
        if demo:
            spares = demo.spares or [await demo.add()]
            suggestion = ",".join(f"+{name}" for name in spares)
        removals = [f"-{name}" for name in self.state.endpoints[:200]]
        typed = await self.host.prompt.ask("New list: ", suggestion, choices=removals)
        if not typed:
            return
        request = request_from(typed)
        made = await planner.make_plan(access, request, self.report)
        path = self._new_path()
        await asyncio.to_thread(made.save, path)
        await self._open(path, request.command(path))

    def _new_path(self) -> Path:
        return self.host.link.settings.state_dir / "plans" / f"{time.strftime('%m%d-%H%M%SZ', time.gmtime())}.json"

    def action_live(self) -> None:
        if self._next and self.standing and self.standing.phase is not PlanPhase.PLANNED:
            self.host.flash("Finish or abort this plan first.")
        elif self.host.link.demo:
            self.start(self._begin_live_demo)
        else:
            self.host.tell("Moving with no pause", move_panels.HOW_TO_GO_LIVE)

    async def _begin_live_demo(self) -> None:
        link, path = self.host.link, self._new_path()
        assert link.demo
        relay = await link.demo.add_behind_a_relay()
        await relay.begin(link.access, path)
        await self._open(path, relay.request.command(path))
        self.host.flash("A relay is up, and the demo's clients have rolled onto the new list.")
        link.poll_now()

    def action_open(self) -> None:
        self.start(self._choose_plan)

    async def _choose_plan(self) -> None:
        typed = await self.host.prompt.ask("Plan file: ")
        if typed:
            await self._open(Path(typed).expanduser())

    def action_step(self, step: str) -> None:
        if self.plan:
            self.start(self._step, self.plan, step)

    async def _step(self, plan: Plan, step: str) -> None:
        access, demo = self.host.link.access, self.host.link.demo
        writers = None
        question = status.question(plan, step, live=bool(self._relay and self._relay.running))
        if demo and step == Step.CUTOVER and not self._relay:
            writers = demo.writers(plan)
            question = "The demo will pause its writers, sync what changed, switch them and resume."
        if not await self.host.confirm(question, step, Command("rebalance", step, self._path)):
            return
        try:
            if writers:
                await writers.pause()
            outcome = await steps.run_step(access, plan, self._path, step, report=self.report)
            self._outcomes = [outcome]
            if writers and outcome.ok:
                await writers.switch()
            if demo and demo.relay and self._relay and outcome.ok and step != LIVE:
                await demo.relay.leave(access, plan, moved=step == Step.CLEANUP)
                demo.relay = None
        finally:
            if writers:
                await writers.resume()
            await self._reload()
        self._finished()

    def action_apply(self) -> None:
        if self.plan:
            self.start(self._apply, self.plan)

    async def _apply(self, plan: Plan) -> None:
        access, demo = self.host.link.access, self.host.link.demo
        access.settings.require_writable()
        commands = dict.fromkeys(NAMES, "...") if demo else await self._ask_for_commands()
        if commands is None:
            return
        writers = demo.writers(plan) if demo else Writers.in_shell(commands, plan, timeout=_COMMAND_TIMEOUT_S)
        flags = [word for name in NAMES for word in (f"--{name}", commands[name])]
        command = Command("rebalance", "apply", self._path, *flags)
        if not await self.host.confirm(status.question(plan, "apply"), "apply", command):
            return
        try:
            self._outcomes = await apply.apply(access, plan, self._path, writers, limits=Limits(), report=self.report)
        finally:
            await self._reload()
        self._finished()

    async def _ask_for_commands(self) -> dict[str, str] | None:
        commands = {}
        for name in NAMES:
            typed = await self.host.prompt.ask(f"Shell command to {name} the writers: ")
            if not typed:
                return None
            commands[name] = typed
        return commands

    def _finished(self) -> None:
        self.host.link.poll_now()
        any_set_aside = not all(outcome.ok for outcome in self._outcomes)
        cleanup_has_notes = any(outcome.notes for outcome in self._outcomes if outcome.step == Step.CLEANUP)
        if any_set_aside or cleanup_has_notes:
            self.action_details()


VIEW = MoveView
