"""What an operator can do about a rebalance that is stuck. Each way on is a command, for a face to offer."""

import glob
from collections.abc import Collection, Iterator, Sequence
from dataclasses import dataclass, replace
from pathlib import Path

from console.graph.move import End, Move
from console.rebalance import set_aside
from console.rebalance.detached import StepRun
from console.rebalance.order import APPLY, RESUME, StepOrder
from console.rebalance.status import Status
from console.rules.consent import Consent
from console.rules.situation import Step
from console.store.stage import Clients, PlanPhase, Switch
from console.support import text
from console.support.command import Command, split


@dataclass(frozen=True)
class Way:
    key: str
    label: str
    command: Command


def advised(message: str) -> list[Command]:
    """The steps that a message suggests."""
    return [part for part in split(message) if isinstance(part, Command) and StepOrder.of(part)]


def for_set_aside(standing: Status, path: Path, move: Move, graphs: Sequence[str], down: Collection[str]) -> list[Way]:
    """`graphs` are the move's own, and any others that were set aside for the same cause."""
    advice = advised(standing.set_aside[move.graph])
    step = standing.next or Step.CLEANUP
    said = _already_said(advice, step)

    def again(consent: Consent) -> Command:
        return consent.as_command(Command("rebalance", step, path))

    def keeping(end: End) -> Command:
        return again(replace(said, prefer={glob.escape(graph): end for graph in graphs}))

    merge = (
        replace(said, merge=True) if said.clients and step == Step.ABORT else replace(said, merged_graphs=(*graphs,))
    )
    ways = [
        Way("m", "Merge the two copies, keeping the changes of both", again(merge)),
        Way("s", "Merge, and keep the source's rows where they conflict", keeping(End.SOURCE)),
        Way("t", "Merge, and keep the target's rows where they conflict", keeping(End.TARGET)),
    ]
    if "--accept-deleted" in standing.set_aside[move.graph]:  # the reason never names it for what a lost disk took
        accept = again(replace(said, deleted=(*graphs,)))
        ways.append(Way("x", "Accept the deletion: clients meant to remove what is gone", accept))
    for key, shard in zip("lL", [end for end in (move.source, move.target) if end in down], strict=False):
        ways.append(Way(key, f"Declare {shard} lost for good", again(replace(said, lost=(*said.lost, shard)))))
    ways.append(Way("r", f"Run {step} again, as the cause has been mended", again(said)))
    unoffered = [set_aside.for_graphs(each, move.graph, graphs) for each in advice if not _is_offered(each, step)]
    return ways + as_ways(unoffered)


def as_ways(commands: Sequence[Command]) -> list[Way]:
    return [
        Way(str(number), " ".join(("Run", command.words[1], *command.words[3:])), command)
        for number, command in enumerate(commands[:9], start=1)
    ]


def after_an_error(failed: Command | None, run: StepRun) -> list[Way]:
    if failed and run.shards_down:
        return [Way("r", "Run it again, now that every shard answers", failed), without_shards(failed, run.shards_down)]
    if failed and run.needs_leave_behind:
        return [Way("g", "Give up what cannot be moved, and go on", failed.plus("--leave-behind"))]
    return as_ways(advised(run.error))


def without_shards(failed: Command, shards: Sequence[str]) -> Way:
    without_them = failed.plus(*(word for shard in shards for word in ("--lost", shard)))
    return Way("l", f"Declare {text.some(shards)} lost for good, and go on", without_them)


def _already_said(advice: Sequence[Command], step: str) -> Consent:
    """What every advised command has in common was given to the step that set the graph aside."""
    orders = [order for order in map(StepOrder.of, advice) if order and order.step == step]
    sides = {order.consent.clients for order in orders}
    return Consent(clients=sides.pop() if len(sides) == 1 else None)


def _is_offered(command: Command, step: str) -> bool:
    return command.words[1] == step and any(flag in command.words for flag in ("--merge", "--accept-deleted"))


def for_paused_writers(standing: Status, path: Path) -> Iterator[Way]:
    resume = Command("rebalance", RESUME, path)
    if not standing.phase.finished:
        go_on = Command("rebalance", APPLY, path, "--no-cleanup")
        yield Way("g", "Go on: sync, switch clients to the new list, and resume the writers", go_on)
    if standing.switch is Switch.BEGUN:
        go_back = Command("rebalance", Step.ABORT, path, "--clients", Clients.OLD)
        yield Way("b", "Go back: once you have put every client on the old list, abort and resume", go_back)
        return
    has_switched = standing.switch is Switch.DONE or standing.phase is PlanPhase.DONE
    yield Way("r", f"Resume the writers on the {'new' if has_switched else 'old'} list", resume)
    yield Way("h", "Record that you have resumed them by hand", resume.plus("--done"))


def through_the_writers(command: Command) -> Command:
    """A cutover, as the apply that pauses, switches and resumes around it. Any other command is left as it is."""
    order = StepOrder.of(command)
    if order is None or order.step != Step.CUTOVER or order.consent.clients or order.consent.owners:
        return command
    return order.consent.as_command(Command("rebalance", APPLY, command.words[2], "--no-cleanup"))
