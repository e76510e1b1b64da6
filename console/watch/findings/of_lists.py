"""Findings about the endpoint list, and the engines in it."""

from collections import Counter
from collections.abc import Iterator

from console.record import lists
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
    state, newer = fleet.state, fleet.state.newer_list
    is_mid_plan = any(set(newer) in (set(move.old), set(move.new)) for move in state.moves)
    if not newer or is_mid_plan:  # which that plan's own finding covers
        return
    clients_use_it = set(state.endpoints) != set(newer)
    effect = (
        "The gateway uses it too, so its clients cannot reach the graphs that were moved."
        if clients_use_it
        else "fleetctl goes by the list in force, but a client on the old one cannot reach the graphs that were moved."
    )
    yield Finding(
        code="list_outdated",
        severity=Severity.CRITICAL if clients_use_it else Severity.WARNING,
        subject="endpoints",
        summary=lists.OUT_OF_DATE,
        next_step=f"{effect} {lists.how_to_update(newer)}",
        command=DOCTOR,
        evidence=(f"the list in force: {text.some(newer, 5)}",),
    )


@fleet_rule
def list_unrecorded(fleet: FleetFacts) -> Iterator[Finding]:
    state, recorded = fleet.state, fleet.state.recorded_list
    is_a_plans = any(set(state.endpoints) in (set(move.old), set(move.new)) for move in state.moves)
    if not recorded or is_a_plans or fleet.list_is_garbled:
        return
    yield Finding(
        code="list_unrecorded",
        severity=Severity.WARNING,
        subject="record",
        summary="our list of shards is not the one in the fleet's record, and no rebalance has led to it",
        next_step=f"If clients use this list, record it. If they do not, set ours to {','.join(recorded)}.",
        command=Command("adopt"),
        evidence=tuple(lists.unrecorded(state.endpoints, recorded)),
    )


@fleet_rule
def record_copied(fleet: FleetFacts) -> Iterator[Finding]:
    if copied := fleet.state.copied_disks:
        yield Finding(
            code="record_copied",
            severity=Severity.WARNING,
            subject="copied disks",
            summary=f"the fleet's record on {text.some(copied)} was written for another address, so it is not used",
            next_step=(
                "If these disks are copies, as for a staging fleet, make them a fleet of their own. If it is the same "
                f"fleet on new addresses, run {Command('adopt', '--same-fleet')}. If you only reach it by other names, "
                "give its own names as the list, and yours under `dial`."
            ),
            command=Command("adopt"),
            evidence=("until then, a lost disk there may go unnoticed",),
        )


@fleet_rule
def list_mixes_fleets(fleet: FleetFacts) -> Iterator[Finding]:
    if strangers := fleet.state.strangers:
        yield Finding(
            code="list_mixes_fleets",
            severity=Severity.WARNING,
            subject="other fleet",
            summary=f"{text.some(strangers)} keeps the record of another fleet than the other shards do",
            next_step="Check the list of shards. Such a shard is neither changed nor backed up with this fleet.",
            command=DOCTOR,
            evidence=(f"to take it from that fleet, run {Command('adopt', '--forget', '--endpoints', strangers[0])}",),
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
