"""Findings about rebalances, and the lock that they hold."""

from collections.abc import Iterator
from dataclasses import replace

from console.graph.names import lock_holder
from console.rules import transitions
from console.store.open_plans import OpenPlan
from console.store.stage import PlanPhase
from console.support import text
from console.support.command import Command
from console.watch.findings.rules import FleetFacts, fleet_rule
from console.watch.state import Finding, Severity

_LISTING_LAG_S = 2
_LONGEST_QUIET_STEP_S = 3600
_BEFORE_THE_CUTOVER = (PlanPhase.COPYING, PlanPhase.COPIED, PlanPhase.CUTTING_OVER)


@fleet_rule
def rebalance_unfinished(fleet: FleetFacts) -> Iterator[Finding]:
    for move in fleet.state.moves:
        yield _of_move(move, fleet)
    for plan_id in fleet.unread_plans:
        yield Finding(
            code="rebalance_unfinished",
            severity=Severity.WARNING,
            subject=plan_id,
            summary="a rebalance seems to be unfinished, but no shard has its record loaded",
            next_step="Ask for its status. Watching never loads a graph, as that can push another out of memory.",
            command=Command("rebalance", "status", plan_id),
            evidence=(f"plan {plan_id}", "graphs on the wrong shard are not reported meanwhile"),
        )


def _of_move(move: OpenPlan, fleet: FleetFacts) -> Finding:
    state = fleet.state
    whose = f" by {move.operator}" if move.operator else ""
    unfinished = Finding(
        code="rebalance_unfinished",
        severity=Severity.WARNING,
        subject=move.id,
        summary=f"a rebalance{whose} is unfinished, and waits for its {transitions.next_step(move.phase)} step",
        next_step=_describe_waiting_plan(move),
        command=Command("rebalance", "status", move.plan),
        evidence=(f"plan {move.plan}", f"last change at {text.timestamp(move.at)}"),
        since=move.at,
    )
    # Of another account's plan we know only whether its lock is still there.
    is_locked = any(holding.locks for holding in state.inventory.holdings.values())
    may_be_running = move.running or (bool(move.operator) and (is_locked or state.at - move.at < _LISTING_LAG_S))
    if move.paused:
        return _of_paused_writers(unfinished, move, fleet, may_be_running=may_be_running)
    if move.running or (move.operator and is_locked and state.at - move.at < _LONGEST_QUIET_STEP_S):
        summary = f"a rebalance{whose} is running: {move.phase}"
        return replace(unfinished, severity=Severity.INFO, summary=summary, next_step="Wait.")
    if move.phase is PlanPhase.RELAYING:
        summary = f"a live rebalance{whose} waits for its clients to reach the relay"
        return replace(unfinished, severity=Severity.INFO, summary=summary, next_step="Once they all do, run live.")
    list_changes = set(move.new) != set(move.old)
    gateway_has_switched = list_changes and set(state.gateway_endpoints or ()) == set(move.new)
    if gateway_has_switched and move.phase in _BEFORE_THE_CUTOVER:
        summary = "clients switched to the new list before the cutover, so they miss recent writes"
        repair = Command("repair")
        return replace(
            unfinished,
            severity=Severity.CRITICAL,
            summary=summary,
            next_step="Those writes are still on the old shards. Run repair to merge them into the new ones.",
            command=repair,
        )
    return unfinished


def _describe_waiting_plan(move: OpenPlan) -> str:
    if move.phase is PlanPhase.CUT_OVER:
        return "Every client must be on the new list before cleanup. Its status gives that list, and the command."
    return (
        f"Waiting deletes nothing. Its next step is {transitions.next_step(move.phase)}. "
        "Its status gives the command, and names "
        "any graph that needs your decision."
    )


def _of_paused_writers(finding: Finding, move: OpenPlan, fleet: FleetFacts, *, may_be_running: bool) -> Finding:
    paused_for = max(0, fleet.state.at - (move.paused_at or move.at))
    evidence = (f"the pause should take about {text.duration(move.pause_estimate_s)}", *finding.evidence)
    if may_be_running and paused_for <= move.pause_estimate_s + fleet.limits.pause_overrun_s:
        summary = "a rebalance is running, and has paused the writers for its cutover"
        return replace(finding, severity=Severity.INFO, summary=summary, next_step="Wait.", evidence=evidence)
    resume = Command("rebalance", "resume", move.plan)
    summary = f"a rebalance stopped with the writers paused, {text.age(paused_for)} ago, so clients cannot write"
    advice = "No data is lost. Fix what failed, and run the same apply again, which finishes the move and resumes them."
    if may_be_running:
        summary = f"a rebalance has kept the writers paused for {text.age(paused_for)}, which is too long"
        advice = f"See whether its process is stopped, dead or waiting for a command. If it is dead: {advice}"
    elif move.phase.finished:
        side = "new" if move.phase is PlanPhase.DONE else "old"
        summary = f"a rebalance has ended, but the writers have been paused for {text.age(paused_for)}"
        advice = f"Put them on the {side} list, and run {resume}."
    return replace(finding, severity=Severity.CRITICAL, summary=summary, next_step=advice, evidence=evidence)


@fleet_rule
def relay_stopped(fleet: FleetFacts) -> Iterator[Finding]:
    state = fleet.state
    answering = {shard.endpoint for shard in state.shards if shard.state.answers}
    for relay in state.relays:
        is_needless = relay.name in answering or (relay.all_on_targets and relay.name not in state.endpoints)
        if not (relay.running or is_needless):
            elsewhere = ("--listen", relay.listen) if relay.listen != relay.name else ()
            where = f" on {relay.host}" if relay.host else ""
            may_have_left = (
                " If that name already leads to the engine, restart the engine instead." if relay.passes_through else ""
            )
            yield Finding(
                code="relay_stopped",
                severity=Severity.CRITICAL,
                subject=relay.name,
                summary=f"the relay for {relay.name}{where} has stopped, so clients cannot reach its graphs",
                next_step=(
                    f"Start the relay again{where}, and do not put the engine at its address, as that can serve old "
                    "data. Then restart every client whose epistemic-graph library is older than 0.34, as those "
                    f"never reconnect. Gateway 0.48 is one.{may_have_left}"
                ),
                command=Command("rebalance", "relay", relay.plan, *elsewhere),
                evidence=(f"plan {relay.id}",)
                if relay.host
                else (f"it was process {relay.pid}", f"{relay.switched:,} graphs had been switched"),
                shards=(relay.name,),
            )


def without_symptoms_of_a_stopped_relay(found: list[Finding]) -> list[Finding]:
    """Its name looks like a shard that is down, and the advice for one would do harm. The tenants are the same."""
    relays = {finding.subject for finding in found if finding.code == "relay_stopped"}
    down = {finding.subject: finding for finding in found if finding.code == "shard_down"}
    kept = []
    for finding in found:
        symptom = down.get(finding.subject) if finding.subject in relays else None
        if symptom and finding.code == "relay_stopped":
            kept.append(replace(finding, tenants=symptom.tenants, tenant_count=symptom.tenant_count))
        elif finding is not symptom:
            kept.append(finding)
    return kept


@fleet_rule
def relay_refusing(fleet: FleetFacts) -> Iterator[Finding]:
    for relay in fleet.state.relays:
        refused = {method: count for method, count in relay.refused.items() if method != "CreateGraph"}  # our locks
        if relay.running and refused and not relay.passes_through:
            yield Finding(
                code="relay_refusing",
                severity=Severity.WARNING,
                subject=relay.name,
                summary=f"the relay has refused {text.plural(sum(refused.values()), 'call')} that span engines",
                next_step="Their clients got an error. Finish the move soon, or go back.",
                command=Command("rebalance", "status", relay.plan),
                evidence=tuple(f"{method}: {count:,}" for method, count in refused.items()),
            )


@fleet_rule
def relay_client_stalled(fleet: FleetFacts) -> Iterator[Finding]:
    for relay in fleet.state.relays:
        if relay.running and relay.stalled:
            yield Finding(
                code="relay_client_stalled",
                severity=Severity.INFO,
                subject=relay.name,
                summary=f"the relay's client at {text.some(list(relay.stalled))} stalled in the middle of a call",
                next_step="No data is lost, and the move does not wait for it. Check that client's host.",
                command=Command("rebalance", "status", relay.plan),
                evidence=tuple(f"{client} {what}" for client, what in relay.stalled.items()),
            )


@fleet_rule
def fleet_locked(fleet: FleetFacts) -> Iterator[Finding]:
    locks = [lock for holding in fleet.state.inventory.holdings.values() for lock in holding.locks]
    if not locks or fleet.state.moves:  # a rebalance's own finding covers it
        return
    holders = sorted({lock_holder(lock) for lock in locks})
    yield Finding(
        code="fleet_locked",
        severity=Severity.INFO,
        subject="lock",
        summary=f"{text.some(holders)} holds the fleet's lock: a command of theirs is changing the fleet, or has died",
        next_step=f"Ask before changing anything. {Command('events')} shows the command. If it is dead, unlock it.",
        command=Command("rebalance", "unlock"),
        evidence=tuple(locks[:3]),
    )
