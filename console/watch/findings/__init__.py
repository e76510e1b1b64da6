"""What is wrong and what to do next: pure functions of one FleetState. One cause makes one finding."""

from collections.abc import Iterable
from dataclasses import replace

from console.settings.config import Thresholds
from console.watch.findings import fleet, shards
from console.watch.state import SEVERITIES, Finding, FleetState


def diagnose(state: FleetState, limits: Thresholds, earlier: Iterable[Finding] | None = None) -> tuple[Finding, ...]:
    """Findings, worst first. Given the `earlier` ones, those that persist keep their start and new ones start now."""
    of_shards = shards.findings(state, limits)
    found = [*of_shards, *fleet.findings(state, limits, of_shards)]
    if earlier is not None:
        began = {(finding.code, finding.subject): finding.since for finding in earlier}
        found = [replace(f, since=began.get((f.code, f.subject)) or f.since or state.at) for f in found]
    return tuple(sorted(found, key=_rank))


def _rank(finding: Finding) -> tuple[int, int, int, str]:
    # Among equals, a shard that fails comes before the fleet's other troubles, and a wide one before a narrow one.
    reach = finding.tenant_count or 0
    return SEVERITIES.index(finding.severity), -len(finding.shards), -reach, finding.subject
