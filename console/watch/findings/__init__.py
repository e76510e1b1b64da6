"""What is wrong and what to do next: pure functions of one FleetState. One cause makes one finding.

Each finding is one small function. One about a single shard goes in `of_a_shard`; any other, under `@fleet_rule`, in
the module for its subject.
"""

from collections.abc import Iterable
from dataclasses import replace

from console.settings.context import Thresholds
from console.watch.findings import grouping, of_backups, of_gateway, of_graphs, of_lists, of_moves, of_sources
from console.watch.findings.rules import FLEET_RULES, FleetFacts
from console.watch.state import Finding, FleetState

# Importing a module adds its rules.
__all__ = ["diagnose", "of_backups", "of_gateway", "of_graphs", "of_lists", "of_moves", "of_sources"]


def diagnose(state: FleetState, limits: Thresholds, earlier: Iterable[Finding] | None = None) -> tuple[Finding, ...]:
    """Return findings, worst first.

    Given the `earlier` ones, those that persist keep their start and new ones start now.
    """
    found = grouping.shard_findings(state, limits)
    fleet = FleetFacts(state, limits, tuple(found))
    for rule in FLEET_RULES:
        found.extend(rule(fleet))
    found = of_moves.without_symptoms_of_a_stopped_relay(found)
    if earlier is not None:
        found = _dated(found, earlier, state.at)
    return tuple(sorted(found, key=_rank))


def _dated(found: list[Finding], earlier: Iterable[Finding], now: float) -> list[Finding]:
    began = {finding.key: finding.since for finding in earlier}
    return [replace(finding, since=began.get(finding.key) or finding.since or now) for finding in found]


def _rank(finding: Finding) -> tuple[int, int, int, str]:
    # Among equals, a shard that fails comes before the fleet's other troubles, and a wide one before a narrow one.
    reach = finding.tenant_count or 0
    return finding.severity.rank, -len(finding.shards), -reach, finding.subject
