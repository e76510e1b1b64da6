"""A rebalance, step by step, through the same code as the commands."""

import asyncio
import contextlib
import time
from collections.abc import Awaitable, Mapping
from dataclasses import replace
from pathlib import Path
from typing import ClassVar

from textual.app import ComposeResult
from textual.binding import Binding, BindingType

from console.graph.move import End, Move
from console.rebalance import detached, discovery, planner, status, ways_on
from console.rebalance import plan as plans
from console.rebalance.clients import require_this_fleet
from console.rebalance.order import RESUME, StepOrder
from console.rebalance.plan import Plan
from console.rebalance.suggest import Measure
from console.rules.situation import Step
from console.settings.shell import STILL_PAUSED
from console.store.move_record import GraphPhase
from console.store.open_plans import OpenPlan
from console.store.relay_status import Relay
from console.store.stage import PlanPhase
from console.support import labels, text, typed_path
from console.support.command import Command, Message
from console.support.outcome import Outcome
from console.tui.host import Host
from console.tui.lines import Line, Lines, Span, labelled, paragraph
from console.tui.link import Link
from console.tui.table import Column, Table, endpoint, figure, graph
from console.tui.views import move_panels
from console.tui.views.base import Keys, View
from console.tui.views.move_names import choose_a_name
from console.tui.views.move_request import request_from
from console.tui.views.move_steps import PlanSteps
from probes.errors import FleetError

_LEAST_TABLE_LINES = 3
_COMMAND_LINES_ALWAYS_SHOWN = 3
_LOOK_EVERY_S = 0.5
_ASK_SHARDS_EVERY_S = 5
_REST_FACTOR = 20  # on a large fleet, how much longer we rest than the shards took to answer


class MoveView(View):
    ENTER = "Make a plan, run its next step, or choose what to do about a graph that is set aside. It asks first."
    BINDINGS: ClassVar[list[BindingType]] = [
        Binding("enter", "next"),
        Binding("n", "new"),
        Binding("N", "suggest"),
        Binding("o", "open"),
        Binding("a", "step('apply')"),
        Binding("Z", "live"),
        Binding("C", "step('cutover')"),
        Binding("x", "step('abort')"),
        Binding("e", "explain"),
    ]

    def __init__(self, host: Host) -> None:
        super().__init__(host)
        self._link: Link | None = None
        self._steps: PlanSteps | None = None
        self.standing: status.Status | None = None
        self._planned_by: Command | None = None
        self._notes: list[str] = []  # on where its standing may fall short
        self._has_vanished = False  # every shard answers, and none has a record of the plan
        self._rows: tuple[Move, ...] = ()
        self._following: asyncio.Task[None] | None = None
        self._reading = asyncio.Lock()
        self._columns: list[Column[Move]] = [
            graph(lambda move: move.graph, lambda: self.state.default_graph, width=16),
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
        yield self._head
        yield self._moves
        yield self._foot

    @property
    def plan(self) -> Plan | None:
        return self._steps.plan if self._steps else None

    @property
    def _outcomes(self) -> list[Outcome]:
        return self._steps.last.outcomes if self._steps and self._steps.last else []

    @property
    def _is_stuck(self) -> bool:
        standing = self.standing
        return bool(standing and not standing.running and (standing.writers_paused or self._stuck_move))

    @property
    def _stuck_move(self) -> Move | None:
        """Return the selected graph if it is set aside, or else the first that is."""
        reasons = self.standing.set_aside if self.standing and self._next else {}
        candidates = (self._moves.selected, *self._rows) if reasons else ()
        return next((move for move in candidates if move and move.graph in reasons), None)

    @property
    def _next(self) -> str | None:
        return self.standing.next if self.standing else None

    @property
    def _relay(self) -> Relay | None:
        """Return the relay as of the last poll, which is newer than the plan's standing."""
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
        if self._is_stuck:
            return (("enter", "choose what to do"), ("c", "copy command"), ("x", "abort"), ("e", "explain"))
        if self._next is None:
            keys = [("enter", "plan"), ("N", "name a new shard"), ("Z", "with no pause"), ("o", "open a plan")]
            return [*keys, ("e", "explain")] if self.plan else keys
        keys = [("enter", self._next)]
        if self._relay:
            return [*keys, ("x", "abort"), ("e", "explain")]
        if self._next == Step.CLEANUP:
            keys.append(("C", "cutover again"))
        return [*keys, ("a", "apply all"), ("x", "abort"), ("e", "explain"), ("n", "new plan")]

    def enter(self) -> None:
        super().enter()
        link = self.host.link
        if link is not self._link and not self.working():
            self._link = link
            self._steps = self.standing = None
            self._rows = ()
        self.leave()
        if link.monitor:
            self._following = self.host.jobs.spawn(self._follow_others())

    def leave(self) -> None:
        if self._following:
            self._following.cancel()

    async def _follow_others(self) -> None:
        """Keep up with what a shell, another console or another account does to the plan."""
        seen, due, tried = None, 0.0, set()
        while True:
            unfinished = next((move for move in self.state.moves if move.id not in tried), None)
            is_free = self._next is None and not self._is_stuck and not self.host.jobs.busy
            if is_free and unfinished and not (self.plan and self.plan.id == unfinished.id):
                tried.add(unfinished.id)
                await self._resume(self.host.link.settings.state_dir, unfinished)
            if steps := self._steps:
                signs = await asyncio.to_thread(self._signs_of_change, steps)
                if not self.host.jobs.busy and await asyncio.to_thread(detached.is_running, steps.folder):
                    self.start(self._follow_a_running_step, steps)
                elif not self.working() and (signs != seen or (self._next and time.monotonic() > due)):
                    seen, began = signs, time.monotonic()
                    await self._reload()
                    due = time.monotonic() + max(_ASK_SHARDS_EVERY_S, _REST_FACTOR * (time.monotonic() - began))
            await asyncio.sleep(_LOOK_EVERY_S)

    def _signs_of_change(self, steps: PlanSteps) -> object:
        moves = [(move.phase, move.at, move.running) for move in self.state.moves]
        relays = [(relay.switched, relay.running) for relay in self.state.relays]
        journal = steps.folder / "journal.jsonl"
        return moves, relays, journal.exists() and journal.stat().st_size

    async def _resume(self, state_dir: Path, unfinished: OpenPlan) -> None:
        if unfinished.operator:
            await self._open(await discovery.by_id(self.host.link.access, unfinished.id))
        else:
            await self._open(await asyncio.to_thread(discovery.plan_file, state_dir, unfinished))

    def update(self) -> None:
        name, size, *ends_and_state = self._columns
        live_columns = [name, replace(size, needs=90), *ends_and_state, *self._route_columns]
        self._moves.columns = live_columns if self._relay else self._columns
        self._head.set_height(len(self._draw_head(self.size.width or 80, 0)))
        self._moves.empty = "No graph needs to move." if self.plan else "There is no plan yet."
        self._moves.show(self._rows)
        self._foot.set_height(max(4, len(self._draw_foot(self.size.width or 80, 0))))
        self._head.redraw()
        self._foot.redraw()

    def on_resize(self) -> None:
        self.update()

    def copied(self) -> Message | None:
        steps, standing = self._steps, self.standing
        if not (steps and standing):
            return None
        if standing.writers_paused:
            return next(ways_on.for_paused_writers(standing)).order.command(steps.path)
        if move := self._stuck_move:
            first, *_ = ways_on.for_set_aside(standing, move, [move.graph], ())
            return steps.as_run(first.order, standing).command(steps.path)
        if self._next:
            return steps.as_run(StepOrder(self._next), standing).command(steps.path)
        return ",".join(steps.plan.new)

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
            lines += paragraph(status.summary(last), width, "green" if last.ok else "bold red")
        is_demo = self.host.link.demo is not None
        advice = move_panels.next_action(
            self.standing, has_vanished=self._has_vanished, is_stuck=self._is_stuck, is_demo=is_demo
        )
        lines += paragraph(advice, width, "bold red" if self._is_stuck else "bold")
        if self._next and not self._is_stuck:
            command = labelled([("Run", self.copied() or "")], width)
            room = self.size.height - len(self._draw_head(width, 0)) - len(lines) - _LEAST_TABLE_LINES
            too_long = labelled([("Run", "The command is too long to show here. Press c to copy it.")], width)
            lines += command if len(command) <= max(room, _COMMAND_LINES_ALWAYS_SHOWN) else too_long
        return lines

    def _details(self) -> list[tuple[str, Message]]:
        assert self.plan and self.standing
        rows = move_panels.details(self.plan, self.standing, self._outcomes, self._notes)
        return [*rows, ("Planned by", self._planned_by)] if self._planned_by else rows

    def action_explain(self) -> None:
        if not (self._steps and self.standing):
            return
        rows = self._details()
        if self._has_vanished:
            self.start(self._carry_out, self._steps, self._steps.choose("This rebalance", rows, ways_on.forgetting()))
        else:
            self.host.tell("This rebalance", rows)

    async def _open(self, path: Path, planned_by: Command | None = None) -> None:
        plan = await asyncio.to_thread(plans.load, path)
        require_this_fleet(self.host.link.access.settings, plan)
        self._steps = PlanSteps(self.host, plan, path, self.report)
        self._planned_by = planned_by
        self.standing = None
        await self._reload()

    async def _reload(self) -> None:
        link, steps = self.host.link, self._steps
        assert steps
        async with self._reading:  # so that an older reading never replaces a newer
            journal, notes = None, list[str]()
            with contextlib.suppress(FleetError):  # this account's own journal will do
                journal, notes = await discovery.journal_of(link.access, steps.plan)
            standing = await asyncio.to_thread(status.status, link.settings.state_dir, steps.plan, steps.path, journal)
        if steps is self._steps:
            if steps.last and self.standing and not self.working() and standing.phases != self.standing.phases:
                steps.last = None  # someone else has gone further
            self.standing, self._notes = standing, notes
            answering = {shard.endpoint for shard in self.state.shards if shard.state.answers}
            self._has_vanished = bool(journal and journal.vanished and answering >= set(steps.plan.old))
            self._rows = (*steps.plan.moves, *_born_since(steps.plan, standing))
        self.host.redraw()

    def action_next(self) -> None:
        if self._steps and self._is_stuck:
            self.start(self._get_unstuck, self._steps)
        elif self._next:
            self.action_step(self._next)
        else:
            self.action_new()

    def action_new(self, suggestion: str = "") -> None:
        self.start(self._make_plan, suggestion)
        self.host.expect_a_question()

    def action_suggest(self, relieve: str | None = None, by: str | None = None) -> None:
        self.start(self._suggest, relieve, Measure(by) if by else None)

    async def _suggest(self, relieve: str | None, by: Measure | None) -> None:
        name = await choose_a_name(self.host, self.report, relieve, by)
        self.progress = None
        demo = self.host.link.demo
        if name and demo and name not in demo.spares:
            await demo.add(name)
        if name:
            await self._make_plan(f"+{name}")

    async def _make_plan(self, suggestion: str) -> None:
        access, demo = self.host.link.access, self.host.link.demo
        if demo and suggestion.removeprefix("+") not in demo.spares:
            spares = demo.spares or [await demo.add()]
            suggestion = ",".join(f"+{name}" for name in spares)
        removals = [f"-{name}" for name in self.state.endpoints[:200]]
        typed = await self.host.prompt.ask("New list: ", suggestion, choices=removals)
        if not typed:
            return
        request = request_from(typed, self.state.endpoints)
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
            await self._open(typed_path.parse(typed))

    def action_step(self, step: str) -> None:
        if self._steps:
            self.start(self._run, self._steps, StepOrder(step))

    async def _get_unstuck(self, steps: PlanSteps) -> None:
        standing, move = self.standing, self._stuck_move
        assert standing
        if standing.writers_paused:
            await self._carry_out(steps, steps.choose_for_paused_writers(standing))
        elif move:
            await self._carry_out(steps, steps.choose_for_set_aside(standing, move))

    async def _carry_out(self, steps: PlanSteps, choice: Awaitable[StepOrder | None]) -> None:
        if order := await choice:
            await self._run(steps, order)

    async def _run(self, steps: PlanSteps, order: StepOrder) -> None:
        assert self.standing
        try:
            has_run = await steps.run(order, self.standing)
        finally:
            self.progress = None
            await self._reload()
        if has_run:
            await self._finished(steps)

    async def _follow_a_running_step(self, steps: PlanSteps) -> None:
        await steps.follow()
        self.progress = None
        await self._reload()
        await self._finished(steps)

    async def _finished(self, steps: PlanSteps) -> None:
        run, standing = steps.last, self.standing
        assert run and standing
        self.host.link.poll_now()
        cleanup_has_notes = any(outcome.notes for outcome in run.outcomes if outcome.step == Step.CLEANUP)
        if standing.writers_paused and run.ok and run.step == Step.ABORT:
            await self._run(steps, StepOrder(RESUME))
        elif standing.writers_paused:
            await self._get_unstuck(steps)
        elif run.error:
            await self._carry_out(steps, steps.choose_after_an_error(run))
        elif self._is_stuck:
            await self._get_unstuck(steps)
        elif cleanup_has_notes or not run.ok or any(outcome.lost_graphs for outcome in run.outcomes):
            self.host.tell("This rebalance", self._details())

    @property
    def is_changing_the_fleet(self) -> bool:
        return super().is_changing_the_fleet or bool(self._steps and self._steps.is_detached)

    async def stop(self) -> None:
        if self._steps and self._steps.is_detached:
            await asyncio.to_thread(detached.stop, self._steps.folder)
        else:
            await super().stop()

    def warning_on_leaving(self) -> str:
        if self._steps and self._steps.is_detached:
            return "The step will go on without the console. Press q again to quit."
        if self.standing and self.standing.writers_paused:
            return f"{STILL_PAUSED}. Press q again to quit all the same."
        return super().warning_on_leaving()


def _born_since(plan: Plan, standing: status.Status) -> list[Move]:
    """Return graphs that are set aside, and were made after the plan."""
    unplanned = sorted(standing.set_aside.keys() - {move.graph for move in plan.moves}) if plan.by_hrw else []
    return [Move(graph, plan.placement_before.owner(graph), plan.placement_after.owner(graph)) for graph in unplanned]


VIEW = MoveView
