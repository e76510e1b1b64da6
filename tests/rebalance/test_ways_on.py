"""What the console offers after a step has failed."""

from dataclasses import replace

import pytest

from console.rebalance import set_aside, ways_on
from console.rebalance.detached import StepRun
from console.rebalance.plan import Plan
from console.rules.consent import Consent
from console.support.command import Command
from probes.errors import FleetError

APPLY = Command("rebalance", "apply", "plan.json")
PLAN = Plan(old=("tcp://a:1",), new=("tcp://b:1",), moves=())


def ways_after(error):
    run = StepRun("apply")
    run.fail(error)
    return [way.command for way in ways_on.after_an_error(APPLY, run)]


def test_a_refusal_to_give_something_up_offers_the_same_step_with_leave_behind():
    with pytest.raises(FleetError) as refused:
        replace(PLAN, left_behind={"g": ("a trigger",)}).require_nothing_left_behind(Consent())
    assert ways_after(refused.value) == [APPLY.plus("--leave-behind")]


def test_words_in_an_engines_error_do_not_make_that_offer():
    assert ways_after(FleetError("tcp://a:1: Graph 'add --leave-behind' is busy")) == []


def test_conflicts_in_different_rows_are_one_cause_to_choose_for():
    def conflict(graph, rows):
        return f"{rows}. Run {Command('rebalance', 'cleanup', 'plan.json', '--merge', '--prefer', f'{graph}=source')}."

    reasons = {"a": conflict("a", "1 conflict: n1"), "b": conflict("b", "2 conflicts: n2, n3"), "c": "it is too large"}
    assert [set_aside.like(graph, reasons) for graph in "ac"] == [["a", "b"], ["c"]]
