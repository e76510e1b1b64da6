"""What an operator can do about a rebalance that is stuck, as choices for the console to offer."""

from collections.abc import Collection, Iterator, Sequence
from dataclasses import dataclass

from console.graph.move import Move
from console.rebalance.order import APPLY, RESUME, StepOrder
from console.rebalance.status import Status
from console.rules.consent import Consent
from console.rules.situation import Step
from console.rules.transitions import may_run
from console.store.stage import Clients, PlanPhase, Switch
from console.support import text
from console.support.reason import Reason, ReasonCode, Remedy, RemedyKind

_KEYS = {
    RemedyKind.MERGE: "m",
    RemedyKind.KEEP_SOURCE: "s",
    RemedyKind.KEEP_TARGET: "t",
    RemedyKind.ACCEPT_DELETED: "x",
    RemedyKind.DECLARE_LOST: "l",
    RemedyKind.LEAVE_BEHIND: "g",
    RemedyKind.FORGET: "f",
}


@dataclass(frozen=True)
class Way:
    key: str
    label: str
    order: StepOrder
    remedy: Remedy | None = None


def graphs_like(graph: str, standing: Status) -> list[str]:
    """Return the graphs for which one choice can serve, as they have the same reason and the same remedies."""
    ours = standing.reasons[graph]
    return sorted(
        name
        for name, reason in standing.reasons.items()
        if (reason.code, set(reason.remedies)) == (ours.code, set(ours.remedies))
        and (ours.code is not ReasonCode.OTHER or reason.cause == ours.cause)
    )


def for_set_aside(standing: Status, move: Move, graphs: Sequence[str], down: Collection[str]) -> list[Way]:
    """`graphs` are the move's own, and any others that are like it."""
    reason, step = standing.reasons[move.graph], StepOrder(standing.next or Step.CLEANUP)
    lost = [Remedy(RemedyKind.DECLARE_LOST, shards=(end,)) for end in (move.source, move.target) if end in down]
    ways = _as_ways(step, [*reason.remedies, *lost], graphs, move, reason.code)
    return [*ways, Way("r", f"Run {step.step} again, as the cause has been mended", step)]


def after_an_error(failed: StepOrder | None, reason: Reason) -> list[Way]:
    if failed is None:
        return []
    ways = _as_ways(failed, reason.remedies, (), None, reason.code)
    if reason.code is ReasonCode.SHARDS_DOWN:
        return [Way("r", "Run it again, now that every shard answers", failed), *ways]
    return ways


def forgetting() -> list[Way]:
    return _as_ways(StepOrder(Step.ABORT), [Remedy(RemedyKind.FORGET)], (), None, ReasonCode.OTHER)


def _as_ways(
    order: StepOrder, remedies: Sequence[Remedy], graphs: Sequence[str], move: Move | None, code: ReasonCode
) -> list[Way]:
    ways: list[Way] = []
    for remedy in remedies:
        key = _KEYS.get(remedy.kind, "") if not (remedy.step and remedy.kind is RemedyKind.MERGE) else ""
        if not key or any(way.key == key for way in ways):
            key = str(1 + sum(way.key.isdigit() for way in ways))
        is_for_all = remedy.kind is RemedyKind.MERGE and (remedy.step or order.step) == Step.ABORT and remedy.clients
        label = _label(remedy, remedy.step or order.step, move, code)
        ways.append(Way(key, label, order.with_remedy(remedy, () if is_for_all else graphs), remedy))
    return ways


def _label(remedy: Remedy, step: str, move: Move | None, code: ReasonCode) -> str:
    match remedy.kind:
        case RemedyKind.KEEP_SOURCE | RemedyKind.KEEP_TARGET:
            is_source = remedy.kind is RemedyKind.KEEP_SOURCE
            end = f"the {'source' if is_source else 'target'}"
            end += f", {move.source if is_source else move.target}" if move else ""
            return f"Bring it back from {end}" if code is ReasonCode.MAY_BE_DELETED else f"Keep the values of {end}"
        case RemedyKind.MERGE if step == Step.ABORT and remedy.step:
            return "Go back: with every client on the old list, abort and bring their writes back"
        case RemedyKind.MERGE:
            return "Merge the two copies. If both changed a row, you then choose"
        case RemedyKind.ACCEPT_DELETED:
            return "Accept the deletion: clients meant to remove what is gone"
        case RemedyKind.DECLARE_LOST:
            return f"Declare {text.some(remedy.shards)} lost for good, and go on"
        case RemedyKind.LEAVE_BEHIND:
            return "Give up what cannot be moved, and go on"
        case RemedyKind.FORGET:
            return "Forget this plan, as another account has ended it"
        case _:
            return f"Clients use the {remedy.clients} list: run {step}" if remedy.clients else f"Run {step}"


def for_paused_writers(standing: Status) -> Iterator[Way]:
    if not standing.phase.finished and may_run(Step.CUTOVER, standing.phase):
        go_on = StepOrder(APPLY, clean_up=False)
        yield Way("g", "Go on: sync, switch clients to the new list, and resume the writers", go_on)
    if standing.switch is Switch.BEGUN:
        go_back = StepOrder(Step.ABORT, Consent(clients=Clients.OLD))
        yield Way("b", "Go back: once you have put every client on the old list, abort and resume", go_back)
        return
    has_switched = standing.switch is Switch.DONE or standing.phase is PlanPhase.DONE
    yield Way("r", f"Resume the writers on the {'new' if has_switched else 'old'} list", StepOrder(RESUME))
    yield Way("h", "Record that you have resumed them by hand", StepOrder(RESUME, resumed_by_hand=True))
