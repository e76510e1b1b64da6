"""Findings about the endpoint list, and the engines in it."""

from collections import Counter
from collections.abc import Iterator

from console.store import plan_history
from console.support import text
from console.support.command import Command
from console.watch.findings.rules import DOCTOR, FleetFacts, fleet_rule
from console.watch.state import Finding, Severity


@fleet_rule
def list_misread(fleet: FleetFacts) -> Iterator[Finding]:
    faults = fleet.state.list_faults
    if not faults:
        return
    as_read = text.some([shard.endpoint for shard in fleet.state.shards], 5)
    yield Finding(
        code="list_misread",
        severity=Severity.CRITICAL if fleet.list_is_garbled else Severity.WARNING,
        subject="endpoints",
        summary=f"clients misread the endpoint list: {faults[0]}",
        next_step="Correct it everywhere at once, then repair: a changed spelling places graphs differently.",
        command=DOCTOR,
        evidence=(f"they read: {as_read}", *faults[1:5]),
    )


@fleet_rule
def list_mismatch(fleet: FleetFacts) -> Iterator[Finding]:
    state = fleet.state
    ours = frozenset(state.endpoints)
    theirs = frozenset(state.gateway_endpoints or state.endpoints)
    in_mid_switch = any({frozenset(move.old), frozenset(move.new)} == {ours, theirs} for move in state.moves)
    if ours == theirs or in_mid_switch or state.failed("gateway"):
        return
    only_in = {"ours": ours - theirs, "the gateway's": theirs - ours}
    yield Finding(
        code="list_mismatch",
        severity=Severity.WARNING,
        subject="endpoints",
        summary="our endpoint list differs from the gateway's",
        next_step=(
            "Make them the same, to the letter, as clients on different lists write to different copies of a graph. "
            "A gateway keeps the list of its first run in its config.json, so change its list in that file."
        ),
        command=DOCTOR,
        evidence=tuple(f"only in {side}: {text.some(sorted(names), 5)}" for side, names in only_in.items() if names),
    )


@fleet_rule
def list_outdated(fleet: FleetFacts) -> Iterator[Finding]:
    state = fleet.state
    clients_use_it = set(state.gateway_endpoints or ()) == set(state.endpoints)
    if not state.newer_list or (state.gateway_endpoints and not clients_use_it):  # which `list_mismatch` reports
        return
    effect = (
        "The gateway uses it too, so its clients cannot reach the graphs that were moved."
        if clients_use_it
        else "A client on that list cannot reach the graphs that were moved, and fleetctl may be missing a shard."
    )
    yield Finding(
        code="list_outdated",
        severity=Severity.CRITICAL if clients_use_it else Severity.WARNING,
        subject="endpoints",
        summary=plan_history.OUT_OF_DATE,
        next_step=f"{effect} {plan_history.how_to_update(state.newer_list)}",
        command=DOCTOR,
        evidence=(f"the new list: {text.some(state.newer_list, 5)}",),
    )


@fleet_rule
def mixed_versions(fleet: FleetFacts) -> Iterator[Finding]:
    versions = Counter(shard.version for shard in fleet.state.shards if shard.version)
    if len(versions) < 2:
        return
    yield Finding(
        code="mixed_versions",
        severity=Severity.WARNING,
        subject="engines",
        summary=f"engine versions are mixed: {text.some(sorted(versions))}",
        next_step="Finish the upgrade. Clients before and after 0.34 place __ingest_* graphs differently.",
        command=Command("shards"),
        evidence=tuple(f"{version}: {text.plural(count, 'shard')}" for version, count in versions.most_common()),
    )
