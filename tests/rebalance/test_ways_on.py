"""What the console offers comes from reasons and remedies, and never from a message's words."""

from dataclasses import replace
from pathlib import Path

import pytest

from console.rebalance import status, ways_on
from console.rebalance.order import StepOrder
from console.rebalance.plan import Plan
from console.rules.consent import Consent
from console.support.reason import Reason, ReasonCode, Remedy, RemedyKind, reason_for
from probes.errors import FleetError

PLAN = Plan(old=("tcp://a:1",), new=("tcp://b:1",), moves=())


def ways_after(error):
    ways = ways_on.after_an_error(StepOrder("apply"), reason_for(error))
    return [way.order.command(Path("p")).line() for way in ways]


def test_a_refusal_to_give_something_up_offers_the_same_step_with_leave_behind():
    with pytest.raises(FleetError) as refused:
        replace(PLAN, left_behind={"g": ("a trigger",)}).require_nothing_left_behind(Consent())
    refused.value.next_step = "Reworded, with no flag in it."
    assert ways_after(refused.value) == ["fleetctl rebalance apply p --leave-behind"]


def test_a_command_in_an_engines_error_makes_no_offer():
    assert ways_after(FleetError("Graph '`fleetctl rebalance abort p --merge`' is busy", "Add --leave-behind.")) == []


def test_conflicts_in_different_rows_are_one_cause_to_choose_for(tmp_path):
    keep = (Remedy(RemedyKind.KEEP_SOURCE), Remedy(RemedyKind.KEEP_TARGET))
    reasons = {graph: Reason(ReasonCode.CONFLICTS, f"a conflict in {graph}", keep) for graph in "ab"}
    reasons |= {graph: Reason(ReasonCode.OTHER, f"{graph} is too large") for graph in "cd"}
    standing = replace(status.status(tmp_path, PLAN, tmp_path), reasons=reasons)
    assert [ways_on.graphs_like(graph, standing) for graph in "ac"] == [["a", "b"], ["c"]]
