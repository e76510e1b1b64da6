"""Running a plan's steps from the console: the question, the process, and the menus for when one is stuck."""

import asyncio
from collections.abc import Collection
from dataclasses import dataclass, field
from pathlib import Path

from console.backup import compare
from console.graph.diff import Row
from console.graph.move import Move
from console.rebalance import detached, dialling, status, ways_on, writers
from console.rebalance.detached import StepRun
from console.rebalance.order import StepJob, StepOrder
from console.rebalance.plan import Plan
from console.rebalance.status import Status
from console.rules.situation import LIVE, Step
from console.store import open_plans
from console.support import text
from console.support.command import Message
from console.support.outcome import Report
from console.support.reason import Reason, ReasonCode, RemedyKind
from console.tui.host import Host
from console.tui.views import conflicts
from probes.errors import FleetError

_KEEPING = (RemedyKind.KEEP_SOURCE, RemedyKind.KEEP_TARGET)


@dataclass
class PlanSteps:
    host: Host
    plan: Plan
    path: Path
    report: Report
    last: StepRun | None = None
    _last_order: StepOrder | None = None
    is_detached: bool = False  # a step's process is being followed
    _losses: list[str] = field(default_factory=list)  # what the choice that was just made gives up
    _typed_commands: dict[str, str] = field(default_factory=dict)

    @property
    def folder(self) -> Path:
        return open_plans.folder(self.host.link.settings.state_dir, self.plan.id)

    @property
    def _commands(self) -> dict[str, str]:
        return {**self.host.link.settings.commands, **self._typed_commands}

    @property
    def knows_the_writers(self) -> bool:
        return bool(self.host.link.demo) or self._commands.keys() >= set(writers.NAMES)

    def as_run(self, order: StepOrder, standing: Status) -> StepOrder:
        """A cutover that comes before the switch pauses and resumes the writers too, if we know how."""
        is_before_the_switch = not (standing.relay or standing.phase.is_past_cutover)
        return order.through_the_writers() if self.knows_the_writers and is_before_the_switch else order

    async def run(self, order: StepOrder, standing: Status) -> bool:
        """Return False if the operator thought better of it."""
        order, losses, self._losses = self.as_run(order, standing), self._losses, []
        self.host.link.settings.require_writable()
        asked = await self._ask_for_commands(order)
        if asked is None or not await self._confirm(order, asked, standing, losses):
            return False
        self._typed_commands |= asked
        self._last_order = order
        job = StepJob(self.plan, self.path, order, self._commands)
        if self.host.link.demo:
            await self._run_in_the_demo(job, has_a_relay=standing.relay is not None)
        else:
            await self._run_detached(job)
        return True

    async def _ask_for_commands(self, order: StepOrder) -> dict[str, str] | None:
        """Ask for the commands that the context lacks. That is done each time, so a mistyped one can be mended."""
        link, asked = self.host.link, {}
        for name in () if link.demo else order.commands_needed:
            if name not in link.settings.commands:
                label = f"Shell command to {name} the writers: "
                typed = await self.host.prompt.ask(label, self._typed_commands.get(name, ""), replace=True)
                if not typed:
                    return None
                asked[name] = typed
        return asked

    async def _confirm(self, order: StepOrder, asked: dict[str, str], standing: Status, losses: list[str]) -> bool:
        is_live = bool(standing.relay and standing.relay.running)
        question = status.question(
            self.plan,
            order.step,
            order.consent,
            live=is_live,
            clean_up=order.clean_up,
            count=standing.remaining(order.step),
        )
        if order.forget:
            question = status.FORGET_QUESTION
        elif order.resumed_by_hand:
            question = "Record that you have resumed the writers?"
        with_commands = order.command(self.path).plus(
            *(word for name, typed in asked.items() for word in (f"--{name}", typed))
        )
        word = order.step if order.clean_up else Step.CUTOVER
        return await self.host.confirm(
            question, word, with_commands, [*losses, *status.consequences(self.plan, order.step)]
        )

    async def _run_detached(self, job: StepJob) -> None:
        await asyncio.to_thread(detached.start, self.host.link.access, job, self.folder)
        await self.follow()

    async def follow(self) -> StepRun:
        self.is_detached = True
        try:
            self.last = await detached.follow(self.folder, self.report)
        finally:
            self.is_detached = False
        return self.last

    async def _run_in_the_demo(self, job: StepJob, *, has_a_relay: bool) -> None:
        """Its fleet lives in this process, so there is nothing for a step to outlive."""
        access, demo, step = self.host.link.access, self.host.link.demo, job.order.step
        assert demo
        self.last = run = StepRun(step)
        try:
            run.outcomes = await job.run(access, self.report, demo.writers(self.plan))
        except FleetError as error:
            run.fail(error)
        if demo.relay and has_a_relay and run.ok and step != LIVE:
            await demo.relay.leave(access, self.plan, moved=step == Step.CLEANUP)
            demo.relay = None

    # Menus. Each returns the step that was chosen.

    async def choose(self, title: str, rows: list[tuple[str, Message]], ways: list[ways_on.Way]) -> StepOrder | None:
        key = await self.host.choose(title, rows, [(way.key, way.label) for way in ways])
        return next((way.order for way in ways if way.key == key), None)

    async def choose_after_an_error(self, run: StepRun) -> StepOrder | None:
        ways = ways_on.after_an_error(self._last_order, run.reason) if run.reason else []
        words = _in_words(run.reason) if run.reason and ways else run.error
        return await self.choose("That did not work", [("", words)], ways)

    async def choose_for_paused_writers(self, standing: Status) -> StepOrder | None:
        rows: list[tuple[str, Message]] = [("", "Clients cannot write until the writers are resumed. No data is lost.")]
        reason, ways = self.last.reason if self.last else None, list(ways_on.for_paused_writers(standing))
        if self.last and self.last.error:
            rows.append(("Cause", reason.cause if reason else self.last.error))
        rows += [("Old list", ",".join(self.plan.old)), ("New list", ",".join(self.plan.new))]
        if reason and reason.code is ReasonCode.SHARDS_DOWN:
            ways += [way for way in ways_on.after_an_error(self._last_order, reason) if way.remedy]
        return await self.choose("The writers are paused", rows, ways)

    async def choose_for_set_aside(self, standing: Status, move: Move) -> StepOrder | None:
        reason, alike, graphs = standing.reasons[move.graph], ways_on.graphs_like(move.graph, standing), [move.graph]
        down = set(self.plan.shards) - {shard.endpoint for shard in self.host.state.shards if shard.state.answers}
        is_a_conflict = reason.code is ReasonCode.CONFLICTS
        values = await self._values(move, standing.disputed.get(move.graph, ())) if is_a_conflict else None
        while True:
            ways = ways_on.for_set_aside(standing, move, graphs, down)
            choices = [(way.key, way.label) for way in ways]
            choices += [] if is_a_conflict else [("e", "See how the two copies differ")]
            if len(alike) > 1:
                others = f"all {len(alike):,} graphs with this cause" if len(graphs) == 1 else "this graph alone"
                choices.append(("a", f"Choose for {others}"))
            why = "Both copies changed these rows. All else is merged." if values else _in_words(reason)
            rows: list[tuple[str, Message]] = [("For", text.some(graphs, 2)), ("Why", why)]
            rows += [("Source", f"{move.source}, which it leaves"), ("Target", move.target)] if values else []
            table = conflicts.table(values, "on the source", "on the target") if values else None
            key = await self.host.choose("Set aside: nothing of it was deleted", rows, choices, table)
            if key == "a":
                graphs = alike if len(graphs) == 1 else [move.graph]
            elif key == "e":
                found = conflicts.table(await self._values(move), "on the source", "on the target")
                await self.host.choose("How the copies differ", [("Graph", move.graph)], (), found)
            else:
                way = next((way for way in ways if way.key == key), None)
                if way and way.remedy and way.remedy.kind in _KEEPING and values:
                    keeps_the_source = way.remedy.kind is RemedyKind.KEEP_SOURCE
                    loser = move.target if keeps_the_source else move.source
                    self._losses = conflicts.losses(values, loser, keeps_a=keeps_the_source, others=len(graphs) - 1)
                return way.order if way else None

    async def _values(self, move: Move, rows: Collection[Row] = ()) -> list[compare.RowValues]:
        engines = await dialling.engines_of(self.host.link.access, self.plan.dial)
        try:
            return await compare.values_side_by_side(engines, move.graph, move.source, move.target, rows)
        except FleetError as error:
            self.host.flash(f"The copies cannot be read: {error.cause}", "bold yellow")
            return []


def _in_words(reason: Reason) -> str:
    cause = reason.cause.rstrip(". ")
    return f"{cause[:1].upper()}{cause[1:]}. {reason.note}".strip()
