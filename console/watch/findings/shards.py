"""Findings about shards: at most one for each, its most basic trouble, with the symptoms as evidence."""

import statistics
from collections import defaultdict
from collections.abc import Iterable, Iterator
from dataclasses import replace
from functools import partial

from console.settings.config import Thresholds
from console.support import text
from console.watch.history import FLAP_WINDOW_S
from console.watch.state import OUTAGES, Finding, FleetState, Shard
from probes import endpoints
from probes.placement import version_tuple

MAX_TENANTS = 200
MIN_CALLS = 20  # a ratio over fewer calls says nothing
_HOT_FOR_S = 20  # over less, any burst looks hot
_MANY = 10  # this many shards with one trouble have one cause
_GROUPED = {
    "shard_down": "are down",
    "shard_unresponsive": "do not answer",
    "shard_unauthorized": "refuse our credentials",
    "probe_blocked": "cannot be reached from here, though the gateway reaches them",
    "gateway_cannot_reach": "answer us, but the gateway cannot reach them",
    "breaker_open": "are up behind an open breaker",
}


def with_tenants(finding: Finding, tenants: Iterable[str]) -> Finding:
    names = sorted(set(tenants))
    return replace(finding, tenants=tuple(names[:MAX_TENANTS]), tenant_count=len(names))


def misspelt(state: FleetState, shard: Shard) -> bool:
    """Whether it is out of reach because of how the list is written, which is then the finding."""
    return bool(state.list_faults and shard.state in ("down", "unknown") and endpoints.misreading(shard.endpoint))


def findings(state: FleetState, limits: Thresholds) -> list[Finding]:
    rates = [shard.rate for shard in state.shards if shard.rate is not None]
    typical = statistics.median_low(rates) if len(rates) > 1 else None
    groups: dict[tuple[str, str | None], list[Finding]] = defaultdict(list)
    for shard in state.shards:
        if not misspelt(state, shard) and (finding := next(_troubles(state, shard, limits, typical), None)):
            groups[finding.code, shard.probe.reason if shard.probe else None].append(finding)
    found = []
    for (code, reason), group in groups.items():
        together = len(group) >= _MANY or (len(group) > 1 and code in ("shard_unauthorized", "probe_blocked"))
        for finding in [_merge(group, reason)] if together and code in _GROUPED else group:
            held = [state.inventory.holdings.get(shard) for shard in finding.shards]
            known = [holding.tenants for holding in held if holding]
            affects = known and code not in ("probe_blocked", "shard_unauthorized")
            found.append(with_tenants(finding, (name for names in known for name in names)) if affects else finding)
    return found


def _merge(group: list[Finding], reason: str | None) -> Finding:
    first, shards = group[0], tuple(finding.subject for finding in group)
    return replace(
        first,
        subject=f"shards ({reason})" if reason else "shards",
        summary=f"{len(shards):,} shards {_GROUPED[first.code]}" + (f" ({reason})" if reason else ""),
        evidence=(text.some(shards, 5), *(f"{first.subject}: {line}" for line in first.evidence)),
        command=first.command if first.command == "fleetctl doctor" else "fleetctl shards --faults",
        since=min((finding.since for finding in group if finding.since), default=None),
        shards=shards,
    )


def _evidence(state: FleetState, shard: Shard) -> tuple[str, ...]:
    lines = []
    if shard.probe:
        lines.append(f"our probe: {shard.probe.error or 'answers in ' + text.duration(shard.latency_s)}")
    if shard.reachable is not None:
        word = "reachable" if shard.reachable else "unreachable"
        lines.append(f"gateway: {word}" + (f", breaker {shard.breaker}" if shard.breaker else ""))
    if shard.calls.failure_rate:
        lines.append(f"{text.figure(shard.calls.failure_rate)} of {text.figure(shard.calls.rate)} calls/s fail")
    if shard.state in OUTAGES and shard.reachable and shard.verified:
        lines.append("the gateway only connects, so it misses this")
    elif shard.state in OUTAGES and shard.breaker == "closed":
        lines.append("a breaker stays closed until five calls fail")
    if shard.endpoint == state.commons_owner and shard.state in OUTAGES:
        lines.append(f"it owns the default graph {state.default_graph}; the daemon and /health still say OK")
    return tuple(lines)


def _finding(
    state: FleetState, shard: Shard, code: str, severity: str, what: str, next_step: str, command: str = ""
) -> Finding:
    starts = [shard.breaker_since] if shard.breaker_since else []
    return Finding(
        code=code,
        severity=severity,
        subject=shard.endpoint,
        summary=f"{shard.endpoint} {what}",
        next_step=next_step,
        command=command or text.command("shards", shard.endpoint),
        evidence=_evidence(state, shard),
        since=min(starts, default=None),
        shards=(shard.endpoint,),
    )


def _troubles(state: FleetState, shard: Shard, limits: Thresholds, typical: float | None) -> Iterator[Finding]:
    """Everything wrong with a shard, causes before symptoms."""
    make = partial(_finding, state, shard)
    probe, calls, load, memory = shard.probe, shard.calls, shard.load, shard.memory
    keep = "Keep it in the list: dropping it sends its tenants to empty graphs."
    if shard.state == "down":
        yield make("shard_down", "critical", "is down", f"Restart its engine on the same persist folder. {keep}")
    if shard.state == "unresponsive":
        advice = f"Check its host for a stopped process, swapping or a full disk; then restart it. {keep}"
        yield make("shard_unresponsive", "critical", "does not answer", advice)
    if probe and shard.state == "unauthorized":
        advice = f"{probe.advice} If other shards accept the same, restart this one with the fleet's settings."
        yield make("shard_unauthorized", "critical", f"refuses us: {probe.error}", advice, "fleetctl doctor")
    if probe and shard.state == "unknown":
        advice = probe.advice or "Check that this is an engine."
        yield make("probe_failed", "warning", f"cannot be probed: {probe.error}", advice, "fleetctl doctor")
    if shard.verified and shard.state == "up" and shard.reachable is False:
        advice = "Check the network, DNS and firewall between the gateway's host and this shard."
        yield make("gateway_cannot_reach", "critical", "answers us, but the gateway cannot reach it", advice)
    if shard.breaker_opens >= limits.breaker_flaps:
        what = f"has a flapping breaker: open {shard.breaker_opens} times in {text.duration(FLAP_WINDOW_S)}"
        yield make("breaker_flapping", "warning", what, "Look for a crash loop or a lossy network at this shard.")
    if shard.breaker in ("open", "half_open"):
        old = version_tuple(shard.version or "0") < (0, 34)
        advice = "It closes on the first good call after 15 s, and stays open without traffic."
        advice += " If calls keep failing, restart the gateway: 0.31 clients never reconnect." if old else ""
        what = f"{'is up, but its' if shard.verified else 'may be down: its'} breaker is {shard.breaker}"
        yield make("breaker_open", "critical" if calls.failure_rate else "warning", what, advice)
    relief = "Find the busy tenant, raise EPISTEMIC_GRAPH_MAX_INFLIGHT, or add a shard."
    graphs = text.command("graphs", "--shard", shard.endpoint)
    if shard.state == "busy" or load.busy_rate:
        rate = f": {text.figure(load.busy_rate)} BUSY replies/s" if load.busy_rate else " (BUSY)"
        yield make("shard_shedding", "warning", f"is shedding load{rate}", relief, graphs)
    if load.limit and load.in_flight and load.in_flight >= limits.in_flight_ratio * load.limit:
        what = f"is near its in-flight limit: {load.in_flight:,.0f} of {load.limit:,.0f}"
        yield make("shard_saturated", "warning", what, relief, graphs)
    settled = not shard.recovering(state.at, calls.window_s)
    if settled and calls.rates and calls.rate and calls.rate * calls.window_s >= MIN_CALLS:
        if (share := (calls.failure_rate or 0) / calls.rate) >= limits.shard_failure_ratio:
            advice = "Check the network between the gateway's host and this shard."
            yield make("shard_failures", "warning", f"misses {share:.0%} of the gateway's calls", advice)
        if (share := calls.rates.get("error", 0) / calls.rate) >= limits.shard_error_ratio:
            advice = "Check that the gateway has this shard's secret, then read the gateway's log."
            yield make("shard_errors", "critical", f"refuses {share:.0%} of the gateway's calls", advice)
    latencies = [value for value in (probe.latency_s, probe.earlier_latency_s) if value is not None] if probe else []
    if shard.latency_s and min(latencies) >= limits.shard_latency_s:  # twice running, when we have looked twice
        what = f"is slow: {text.duration(shard.latency_s)} for a health check"
        yield make("shard_slow", "warning", what, "Check its host's CPU and disk, and the link to it.")
    if memory and memory.budget_bytes and memory.used_bytes is not None:
        full = memory.used_bytes >= limits.memory_ratio * memory.budget_bytes
        if full or memory.over_budget:
            what = f"is short of memory: {text.size(memory.used_bytes)} of {text.size(memory.budget_bytes)}"
            what += f", {text.some(memory.over_budget)} over budget" if memory.over_budget else ""
            advice = "Raise its budget or add a shard. It will evict nodes, and an evicted graph cannot be moved."
            yield make("shard_memory", "warning", what, advice, graphs)
    sustained = max(calls.window_s, load.window_s) >= _HOT_FOR_S
    if (
        sustained
        and typical is not None
        and shard.rate
        and shard.rate >= max(limits.hot_min_rate, limits.hot_factor * typical)
    ):
        what = f"is hot: {text.figure(shard.rate)} calls/s against a median of {text.figure(typical)}"
        yield make("shard_hot", "warning", what, "Find the tenant that drives it; one graph cannot be split.", graphs)
    if probe and not shard.verified and state.own_list:
        advice = "Open a tunnel and give its address under `dial`, or watch through the gateway alone."
        what = "cannot be reached from here, though the gateway reaches it"
        yield make("probe_blocked", "warning", what, advice, "fleetctl doctor")
