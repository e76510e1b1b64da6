"""Findings about where the graphs are."""

import statistics
from collections import Counter
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass

from console.support import text
from console.support.command import Command, suggesting
from console.watch.findings.rules import FleetFacts, fleet_rule, with_tenants
from console.watch.state import Finding, Severity, StrayKind
from probes.placement import PlacementMode, tenant_of

_WORST_FIRST = {
    StrayKind.SPLIT: (Severity.CRITICAL, "split across two shards, and clients see only one part"),
    StrayKind.MISPLACED: (Severity.CRITICAL, "on a shard that clients do not ask: they see an empty graph instead"),
    StrayKind.LEFTOVER: (Severity.WARNING, "still on a shard that clients no longer use, as a spare copy"),
}


@fleet_rule
def graphs_astray(fleet: FleetFacts) -> Iterator[Finding]:
    """One change of the list causes all three kinds, and one command mends them. So they are one finding."""
    strays = fleet.state.inventory.strays
    if not strays or fleet.list_is_garbled or fleet.unread_plans:  # whose copies look like strays
        return
    counts = Counter(stray.kind for stray in strays)
    worst = next(kind for kind in _WORST_FIRST if kind in counts)
    severity, what = _WORST_FIRST[worst]
    if all(stray.is_a_shell for stray in strays):
        severity, what = Severity.INFO, "empty and unused, as engine 0.31 brings deleted graphs back at a restart"
    summary = f"{text.plural(counts[worst], 'graph is', 'graphs are')} {what}"
    others = [f"{count:,} {kind}" for kind, count in counts.items() if kind is not worst]
    if others:
        summary += f" (also {' and '.join(others)})"
    finding = Finding(
        code=f"{worst}_graphs",
        severity=severity,
        subject="graphs",
        summary=summary,
        next_step="No data is lost. Run repair to see what it would move, then run it again with --yes.",
        command=Command("repair"),
        evidence=tuple(f"{each.graph}: {each.kind} on {each.shard}, owned by {each.owner}" for each in strays[:5]),
    )
    tenants = (tenant_of(stray.graph, fleet.state.default_graph) for stray in strays)
    yield with_tenants(finding, filter(None, tenants))


@dataclass(frozen=True)
class _Measure:
    by_shard: Mapping[str, int]
    least_excess: float  # over the median
    show: Callable[[float], str]
    unit: str = ""


@fleet_rule
def shard_lopsided(fleet: FleetFacts) -> Iterator[Finding]:
    """Compare shards by memory where the engines report it, and failing that, by their count of graphs."""
    state, limits = fleet.state, fleet.limits
    if state.moves or not all(stray.is_a_shell for stray in state.inventory.strays):
        return
    memory = {shard.endpoint: shard.used_bytes for shard in state.shards if shard.used_bytes is not None}
    graphs = {shard.endpoint: shard.graphs for shard in state.shards if shard.graphs is not None}
    finding = _lopsided(fleet, _Measure(memory, limits.lopsided_min_bytes, text.size))
    finding = finding or _lopsided(fleet, _Measure(graphs, limits.lopsided_min_graphs, text.count, " graphs"))
    if finding:
        yield finding


def _lopsided(fleet: FleetFacts, measure: _Measure) -> Finding | None:
    if len(measure.by_shard) < 2:
        return None
    typical = statistics.median_low(measure.by_shard.values())
    most, shard = max((amount, name) for name, amount in measure.by_shard.items())
    stands_out = most >= max(fleet.limits.lopsided_factor * typical, typical + measure.least_excess)
    has_a_finding_already = any(shard in finding.shards for finding in fleet.shard_findings)
    if not stands_out or has_a_finding_already:
        return None
    holds = f"{measure.show(most)}{measure.unit} against a median of {measure.show(typical)}"
    is_hashed = fleet.state.placement is PlacementMode.HRW
    remedy = (
        suggesting("--relieve", shard, "--by", "memory") if is_hashed else Command("rebalance", "plan", "--balance")
    )
    finding = Finding(
        code="shard_lopsided",
        severity=Severity.WARNING,
        subject=shard,
        summary=f"{shard} is lopsided: it holds {holds}",
        next_step=f"See which graphs weigh on it. To lighten it, run {remedy}.",
        command=Command("graphs", "--shard", shard),
        evidence=(f"{len(measure.by_shard):,} shards compared",),
        shards=(shard,),
    )
    holding = fleet.state.inventory.holdings.get(shard)
    return with_tenants(finding, holding.tenants) if holding else finding
