"""From each shard's first trouble to findings: with evidence and tenants, and one for many shards with one cause."""

import statistics
from collections import defaultdict
from collections.abc import Iterator
from dataclasses import replace

from console.settings.context import Thresholds
from console.support import text
from console.support.command import Command
from console.watch.findings import of_a_shard
from console.watch.findings.rules import DOCTOR, SHARD_RULES, Peers, ShardRule, is_misspelt, with_tenants
from console.watch.state import Finding, FleetState, ShardStatus
from probes.gateway import Breaker
from probes.placement import tenant_of

__all__ = ["of_a_shard", "shard_findings"]  # importing it adds its rules

_MANY = 10


def shard_findings(state: FleetState, limits: Thresholds) -> list[Finding]:
    peers = Peers(state, limits, _typical_rate(state))
    by_cause: dict[tuple[str, str | None], list[Finding]] = defaultdict(list)
    for shard in state.shards:
        finding = _first_finding(shard, peers)
        if finding:
            refusal_reason = shard.probe.reason if shard.probe else None
            by_cause[finding.code, refusal_reason].append(finding)
    found = []
    for (code, refusal_reason), group in by_cause.items():
        rule = SHARD_RULES[code]
        if _have_one_cause(group, rule):
            group = [_as_one(group, rule, refusal_reason)]
        found += [_with_its_tenants(finding, rule, state) for finding in group]
    return found


def _typical_rate(state: FleetState) -> float | None:
    rates = [shard.rate for shard in state.shards if shard.rate is not None]
    return statistics.median_low(rates) if len(rates) > 1 else None


def _first_finding(shard: ShardStatus, peers: Peers) -> Finding | None:
    if is_misspelt(peers.state, shard):
        return None
    for rule in SHARD_RULES.values():
        trouble = rule.check(shard, peers)
        if trouble:
            finding = Finding(
                code=rule.code,
                severity=trouble.severity,
                subject=shard.endpoint,
                summary=f"{shard.endpoint} {trouble.what}",
                next_step=trouble.next_step,
                command=trouble.command or Command("shards", shard.endpoint),
                evidence=(*trouble.evidence, *_evidence(shard, peers.state)),
                since=shard.breaker_since or None,
                shards=(shard.endpoint,),
            )
            tenants = {tenant_of(graph, peers.state.default_graph) for graph in trouble.graphs}
            return with_tenants(finding, filter(None, tenants)) if trouble.graphs else finding
    return None


def _evidence(shard: ShardStatus, state: FleetState) -> Iterator[str]:
    if shard.probe:
        yield "our probe: " + (shard.probe.error or f"answers in {text.duration(shard.latency_s)}")
    if shard.reachable is not None:
        yield f"gateway: {shard.gateway_view}"
    if shard.scrape_fails:
        yield "Prometheus cannot reach its metrics"
    if shard.failure_rate:
        yield f"{text.rate(shard.failure_rate)} calls/s failed over the last {text.age(shard.window_s)}"
    if not shard.state.is_outage:
        return
    if shard.reachable and shard.verified:
        yield "the gateway only connects, so it misses this"
    elif shard.breaker is Breaker.CLOSED:
        yield "a breaker stays closed until five calls fail"
    if shard.endpoint == state.commons_owner:
        unaware = "; the daemon still reports that it runs" if state.fresh_daemon and state.fresh_daemon.running else ""
        yield f"it owns the default graph {state.default_graph}{unaware}"


def _have_one_cause(group: list[Finding], rule: ShardRule) -> bool:
    many = 2 if rule.ours_alone else _MANY
    return bool(rule.of_many) and len(group) >= many


def _as_one(group: list[Finding], rule: ShardRule, refusal_reason: str | None) -> Finding:
    first = group[0]
    shards = tuple(finding.subject for finding in group)
    which = f" ({refusal_reason})" if refusal_reason else ""
    return replace(
        first,
        subject=f"shards{which}",
        summary=f"{len(shards):,} shards {rule.of_many}{which}",
        evidence=(text.some(shards, 5), *(f"{first.subject}: {line}" for line in first.evidence)),
        command=DOCTOR if first.command == DOCTOR else Command("shards", "--faults"),
        since=min((finding.since for finding in group if finding.since), default=None),
        shards=shards,
    )


def _with_its_tenants(finding: Finding, rule: ShardRule, state: FleetState) -> Finding:
    holdings = state.inventory.holdings
    listed = [holdings[shard] for shard in finding.shards if shard in holdings]
    if rule.ours_alone or not listed or finding.tenants is not None:
        return finding
    return with_tenants(finding, (tenant for holding in listed for tenant in holding.tenants))
