"""Running a plan's steps from the console: the question, the process, and the menus for when one is stuck."""

import asyncio
from dataclasses import dataclass, field
from pathlib import Path

from console.backup import compare
from console.graph.move import Move
from console.rebalance import detached, dialling, set_aside, status, ways_on, writers
from console.rebalance.detached import StepRun
from console.rebalance.order import RESUME, StepJob, StepOrder
from console.rebalance.plan import Plan
from console.rebalance.status import Status
from console.rules.situation import LIVE, Step
from console.store import open_plans
from console.support import text
from console.support.command import Command, Message
from console.support.outcome import Report
from console.tui.host import Host
from probes.errors import FleetError, describe


@dataclass
class PlanSteps:
    host: Host
    plan: Plan
    path: Path
    report: Report
    last: StepRun | None = None
    _last_command: Command | None = None
    is_detached: bool = False  # a step's process is being followed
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

    def as_run(self, command: Command, standing: Status) -> Command:
        """A cutover that comes before the switch pauses and resumes the writers too, if we know how."""
        is_before_the_switch = not (standing.relay or standing.phase.is_past_cutover)
        return ways_on.through_the_writers(command) if self.knows_the_writers and is_before_the_switch else command

    async def run(self, command: Command, standing: Status) -> bool:
        """False if the operator thought better of it."""
        command = self.as_run(command, standing)
        order = StepOrder.of(command)
        assert order, command
        self.host.link.settings.require_writable()
        asked = await self._ask_for_commands(order)
        if asked is None or not await self._confirm(order, command, asked, standing):
            return False
        self._typed_commands |= asked
        self._last_command = command
        job = StepJob(self.plan, self.path, order, self._commands)
        if self.host.link.demo:
            await self._run_in_the_demo(job, has_a_relay=standing.relay is not None)
        else:
            await self._run_detached(job)
        return True

    async def _ask_for_commands(self, order: StepOrder) -> dict[str, str] | None:
        """Those that the context lacks. They are asked for each time, so that a mistyped one can be mended."""
        link, asked = self.host.link, {}
        for name in () if link.demo else order.commands_needed:
            if name not in link.settings.commands:
                label = f"Shell command to {name} the writers: "
                typed = await self.host.prompt.ask(label, self._typed_commands.get(name, ""), replace=True)
                if not typed:
                    return None
                asked[name] = typed
        return asked

    async def _confirm(self, order: StepOrder, command: Command, asked: dict[str, str], standing: Status) -> bool:
        is_live = bool(standing.relay and standing.relay.running)
        question = status.question(self.plan, order.step, order.consent, live=is_live, clean_up=order.clean_up)
        if order.forget:
            question = status.FORGET_QUESTION
        elif order.resumed_by_hand:
            question = "Record that you have resumed the writers?"
        with_commands = command.plus(*(word for name, typed in asked.items() for word in (f"--{name}", typed)))
        word = order.step if order.clean_up else Step.CUTOVER
        return await self.host.confirm(question, word, with_commands, status.consequences(self.plan, order.step))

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

    # Menus. Each returns the command that was chosen.

    async def choose(self, title: str, rows: list[tuple[str, Message]], ways: list[ways_on.Way]) -> Command | None:
        key = await self.host.choose(title, rows, [(way.key, way.label) for way in ways])
        return next((way.command for way in ways if way.key == key), None)

    async def choose_after_an_error(self, run: StepRun) -> Command | None:
        ways = ways_on.after_an_error(self._last_command, run)
        return await self.choose("That did not work", [("", run.error)], ways)

    async def choose_for_paused_writers(self, standing: Status) -> Command | None:
        rows: list[tuple[str, Message]] = [("", "Clients cannot write until the writers are resumed. No data is lost.")]
        if self.last and self.last.error:
            rows.append(("Cause", self.last.error))
        rows += [("Old list", ",".join(self.plan.old)), ("New list", ",".join(self.plan.new))]
        ways = list(ways_on.for_paused_writers(standing, self.path))
        if self._last_command and self.last and self.last.shards_down:
            ways.append(ways_on.without_shards(self._last_command, self.last.shards_down))
        return await self.choose("The writers are paused", rows, ways)

    async def choose_for_set_aside(self, standing: Status, move: Move) -> Command | None:
        alike = set_aside.like(move.graph, standing.set_aside)
        answering = {shard.endpoint for shard in self.host.state.shards if shard.state.answers}
        down = set(self.plan.shards) - answering
        graphs = [move.graph]
        while True:
            ways = ways_on.for_set_aside(standing, self.path, move, graphs, down)
            choices = [("d", f"See how the two copies of {move.graph} differ"), *((way.key, way.label) for way in ways)]
            if len(alike) > 1:
                others = f"all {len(alike):,} graphs with this cause" if len(graphs) == 1 else "this graph alone"
                choices.append(("a", f"Choose for {others}"))
            rows: list[tuple[str, Message]] = [
                ("For", text.some(graphs, 2)),
                ("Move", f"from the source {move.source} to the target {move.target}"),
                ("Why", standing.set_aside[move.graph]),
            ]
            key = await self.host.choose("Set aside: nothing of it was deleted", rows, choices)
            if key == "a":
                graphs = alike if len(graphs) == 1 else [move.graph]
            elif key == "d":
                await self.host.choose(f"The copies of {move.graph}", await self._differences(move), ())
            else:
                return next((way.command for way in ways if way.key == key), None)

    async def _differences(self, move: Move) -> list[tuple[str, Message]]:
        try:
            engines = await dialling.engines_of(self.host.link.access, self.plan.dial)
            found = await compare.copies(engines, move.graph, move.source, move.target)
        except FleetError as error:
            return [("", describe(error))]
        return [*compare.difference_lines(found, "on source", "on target")] or [("", "They hold the same rows.")]

    def resume_command(self) -> Command:
        return Command("rebalance", RESUME, self.path)
