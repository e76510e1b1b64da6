import pytest

from console.rules import transitions
from console.store.stage import PlanPhase


@pytest.mark.parametrize("phase", PlanPhase)
def test_following_the_advice_ends_a_plan_with_no_step_refused(phase):
    for _ in range(3):
        if not phase.finished:
            (step,) = [step for step, each in transitions.TRANSITIONS.items() if phase in each.is_next_in]
            assert step == transitions.next_step(phase) and transitions.may_run(
                step, transitions.TRANSITIONS[step].during
            )
            phase = transitions.TRANSITIONS[step].after
    assert phase.finished


def test_nothing_is_cleaned_up_before_a_cutover():
    assert [phase for phase in PlanPhase if transitions.may_run("cleanup", phase)] == [
        "cut over",
        "cleaning up",
        "done",
    ]
