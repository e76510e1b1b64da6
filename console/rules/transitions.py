"""Which step of a rebalance may run in which phase, and which is next. The guards and the advice both read this."""

from typing import NamedTuple

from console.rules.situation import LIVE, Step
from console.store.stage import PlanPhase as Phase


class Transition(NamedTuple):
    is_next_in: tuple[Phase, ...]
    may_also_run_in: tuple[Phase, ...]
    during: Phase
    after: Phase  # once it has set no graph aside


_BEFORE_CUTOVER = tuple(phase for phase in Phase if not phase.is_past_cutover)
_BEFORE_CLEANUP = (*_BEFORE_CUTOVER, Phase.CUT_OVER)
LIVE_ABORT = "live abort"
TRANSITIONS: dict[str, Transition] = {
    Step.COPY: Transition((Phase.PLANNED, Phase.COPYING, Phase.ABORTED), _BEFORE_CUTOVER, Phase.COPYING, Phase.COPIED),
    Step.CUTOVER: Transition(
        (Phase.COPIED, Phase.CUTTING_OVER), (*_BEFORE_CLEANUP, Phase.CLEANING_UP), Phase.CUTTING_OVER, Phase.CUT_OVER
    ),
    LIVE: Transition((Phase.RELAYING, Phase.MOVING), _BEFORE_CUTOVER, Phase.MOVING, Phase.CUT_OVER),
    Step.CLEANUP: Transition((Phase.CUT_OVER, Phase.CLEANING_UP), (Phase.DONE,), Phase.CLEANING_UP, Phase.DONE),
    Step.ABORT: Transition((Phase.ABORTING,), tuple(Phase), Phase.ABORTING, Phase.ABORTED),
    LIVE_ABORT: Transition((), _BEFORE_CLEANUP, Phase.ABORTING, Phase.ABORTED),
}


def next_step(phase: Phase) -> str | None:
    return next((str(step) for step, transition in TRANSITIONS.items() if phase in transition.is_next_in), None)


def may_run(step: str, phase: Phase) -> bool:
    """Return whether the phase allows a step. The step then checks for itself which list the clients use."""
    transition = TRANSITIONS[step]
    return phase in transition.is_next_in or phase in transition.may_also_run_in
