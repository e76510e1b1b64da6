"""What to do next with a plan that has a relay, up to the relay's leaving."""

from pathlib import Path

from console.rebalance.plan import Plan
from console.rules import transitions
from console.store.relay_status import Relay
from console.store.stage import PlanPhase, Stage
from console.support.command import Command

WHEN_THE_RELAY_LEAVES = (
    "When the relay leaves, channels that were opened before the move stop working, so let those agent runs end first. "
    "Then restart any client that follows a change feed, such as the gateway, or it will miss changes."
)


def _command(step: str, path: Path) -> str:
    return f"{Command('rebalance', step, path)}"


def next_step(plan: Plan, path: Path, phase: PlanPhase, relay: Relay | None) -> str:
    name = plan.relayed_name()
    adds = name in plan.new
    if phase.finished:
        return _leaving(plan, path, phase, relay)
    if relay is None and not phase.is_past_cutover:
        return f"Another account runs its relay. Run {_command(transitions.next_step(phase) or 'live', path)} there."
    if relay and not relay.running and not phase.is_past_cutover:
        return f"THE RELAY HAS STOPPED. Start it again with {_command('relay', path)}."
    step = _command(transitions.next_step(phase) or "live", path)
    if phase is PlanPhase.RELAYING and adds:
        return f"Roll every client onto {','.join(plan.new)}, at leisure. Then run {step}."
    if phase is PlanPhase.RELAYING:
        return f"Once every client reaches {name} through the relay, and none its engine directly, run {step}."
    if phase is PlanPhase.CUT_OVER and not adds:
        return f"Roll every client onto {','.join(plan.new)}, at leisure. Then run {step}."
    return f"Run {step}."


def _leaving(plan: Plan, path: Path, phase: PlanPhase, relay: Relay | None) -> str:
    name = plan.relayed_name()
    staying = plan.new if phase is PlanPhase.DONE else plan.old
    if relay is None or not relay.running:
        return "This plan is finished."
    stop = f"Stop the relay, process {relay.pid}, once {_command('status', path)} shows no connections."
    if relay.leaving:
        return "Nothing. The relay ends by itself when its last connection closes."
    if name not in staying:
        return f"See that every client is on {','.join(staying)}. {stop} {WHEN_THE_RELAY_LEAVES}"
    engine = plan.dial.get(name, "the engine")
    handover = Command("rebalance", "handover", path, "--restart", "COMMAND")
    return (
        f"Let the relay leave, in one of two ways. (1) Point {name} at {engine}, by DNS or its Service. {stop} "
        f"(2) Run {handover}, where COMMAND restarts the engine at the relay's address. {WHEN_THE_RELAY_LEAVES}"
    )


def way_back(plan: Plan, path: Path, stage: Stage, relay: Relay | None) -> str | None:
    """Return None once the relay can no longer be that way."""
    if (
        stage.phase.finished
        or not transitions.may_run(transitions.LIVE_ABORT, stage.phase)
        or (relay and relay.leaving)
    ):
        return None
    if not stage.cut_over:
        return f"{_command('abort', path)} is free: no graph has been rerouted."
    return f"With every client on the list that has {plan.relayed_name()}, {_command('abort', path)} moves graphs back."
