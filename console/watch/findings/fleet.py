"""Findings about the fleet as a whole."""

import statistics
from collections import Counter
from collections.abc import Iterator
from dataclasses import replace

from console.settings.config import Thresholds
from console.support import text
from console.watch import moves
from console.watch.findings.shards import MIN_CALLS, misspelt, with_tenants
from console.watch.history import GROWTH_WINDOW_S
from console.watch.state import Finding, FleetState
from probes.placement import tenant_of

DOCTOR = "fleetctl doctor"
NEXT_PHASE = {"copying": "copy", "copied": "cutover", "cutting over": "cutover", "aborting": "abort"}
_STRAYS = {
    "misplaced": ("critical", "on a shard that clients do not ask: they see an empty graph instead"),
    "split": ("critical", "split across shards: clients see only the owner's part"),
    "leftover": ("warning", "left behind on a former owner"),
}
_STALLING = {"shard_down", "shard_unresponsive", "shard_errors", "gateway_cannot_reach", "breaker_open"}
_SLOWING = _STALLING | {"shard_slow", "shard_shedding", "shard_saturated", "shard_failures", "breaker_flapping"}


def findings(state: FleetState, limits: Thresholds, of_shards: list[Finding]) -> Iterator[Finding]:
    codes = {finding.code for finding in of_shards}
    garbled = any(misspelt(state, shard) for shard in state.shards)  # then owners are wrong, and calls fail
    yield from _sources(state)
    yield from _lists(state, garbled=garbled)
    if not garbled:
        yield from _graphs(state)
    yield from _moves(state)
    yield from _balance(state, limits, {shard for finding in of_shards for shard in finding.shards})
    yield from _daemon(state, limits, stalled=garbled or bool(codes & _STALLING))
    recovering = any(shard.recovering(state.at, state.traffic.window_s) for shard in state.shards)
    yield from _traffic(state, limits, explained=recovering or garbled or bool(codes & _SLOWING))
    for panel in state.panels:
        if panel.severity:
            value, limit = (f"{text.figure(number)} {panel.unit}".strip() for number in (panel.value, panel.limit))
            summary = f"{panel.title} is {value}, past its limit of {limit}"
            evidence = (panel.series or "the query's only series",)
            yield Finding("panel", panel.severity, panel.title, summary, "See its chart.", DOCTOR, evidence)


def _sources(state: FleetState) -> Iterator[Finding]:
    failed = {source.name: source for source in state.sources if source.ok is False}
    failed.pop("engines", None)  # the shards' own findings say it better
    if "gateway" in failed:
        failed.pop("metrics", None)
    if any(shard.state != "up" or not shard.verified for shard in state.shards):
        failed.pop("inventory", None)
        failed.pop("engine metrics", None)
    for name, source in failed.items():
        summary = f"cannot read {name if name == 'prometheus' else 'the ' + name}: {source.error}"
        evidence = (f"last answered at {text.clock(source.at)}" if source.at else "it has not answered",)
        yield Finding("source_failed", "warning", name, summary, "Test each source.", DOCTOR, evidence)
    if "prometheus" not in failed:
        for panel in state.panels:
            if panel.error:
                summary = f"the panel {panel.title} cannot be read"
                advice = "Correct its query in the config."
                yield Finding("source_failed", "warning", panel.title, summary, advice, DOCTOR, (panel.error,))


def _lists(state: FleetState, *, garbled: bool) -> Iterator[Finding]:
    if state.list_faults:
        summary = f"clients misread the endpoint list: {state.list_faults[0]}"
        advice = "Correct it everywhere at once, then repair: a changed spelling places graphs differently."
        seen = (f"they read: {text.some([shard.endpoint for shard in state.shards], 5)}", *state.list_faults[1:5])
        yield Finding("list_misread", "critical" if garbled else "warning", "endpoints", summary, advice, DOCTOR, seen)
    ours, theirs = set(state.endpoints), set(state.gateway_endpoints or state.endpoints)
    switching = any({frozenset(m.old), frozenset(m.new)} == {frozenset(ours), frozenset(theirs)} for m in state.moves)
    if ours != theirs and not switching:
        sides = (("ours", ours - theirs), ("the gateway's", theirs - ours))
        evidence = tuple(f"only in {side}: {text.some(sorted(only), 5)}" for side, only in sides if only)
        summary = "our endpoint list differs from the gateway's"
        advice = (
            "Make them the same, to the letter: clients on different lists split graphs. "
            "A gateway keeps the list of its first run in its config.json."
        )
        yield Finding("list_mismatch", "warning", "endpoints", summary, advice, DOCTOR, evidence)
    versions = Counter(shard.version for shard in state.shards if shard.version)
    if len(versions) > 1:
        evidence = tuple(f"{version}: {text.plural(count, 'shard')}" for version, count in versions.most_common())
        summary = f"engine versions are mixed: {text.some(sorted(versions))}"
        advice = "Finish the upgrade. Clients before and after 0.34 place __ingest_* graphs differently."
        yield Finding("mixed_versions", "warning", "engines", summary, advice, "fleetctl shards", evidence)


def _graphs(state: FleetState) -> Iterator[Finding]:
    strays = state.inventory.strays
    if not strays:
        return
    # One change of the list causes all three kinds, and one command mends them: so one finding, named for the worst.
    kinds = Counter(stray.kind for stray in strays)
    worst = next(kind for kind in ("split", "misplaced", "leftover") if kind in kinds)
    severity, what = _STRAYS[worst]
    summary = f"{text.plural(kinds[worst], 'graph is', 'graphs are')} {what}"
    others = [f"{count:,} {kind}" for kind, count in kinds.items() if kind != worst]
    summary += f" (also {' and '.join(others)})" if others else ""
    evidence = tuple(f"{s.graph}: {s.kind} on {s.shard}, owned by {s.owner}" for s in strays[:5])
    advice = "See what repair would do, then run it with --yes."
    finding = Finding(f"{worst}_graphs", severity, "graphs", summary, advice, "fleetctl repair", evidence)
    yield with_tenants(finding, (name for s in strays if (name := tenant_of(s.graph, state.default_graph))))


def _moves(state: FleetState) -> Iterator[Finding]:
    for move in state.moves:
        step = "apply" if move.paused else NEXT_PHASE.get(move.phase, "cleanup")
        evidence = (f"plan {move.plan}", f"last change at {text.timestamp(move.at)}")
        status = text.command("rebalance", "status", move.plan)
        whose = f" by {move.operator}" if move.operator else ""
        finding = Finding("rebalance_unfinished", "warning", move.id, "", f"Go on with its {step}.", status, evidence)
        finding = replace(finding, since=move.at, summary=f"a rebalance{whose} is unfinished: {move.phase}")
        switched = set(state.gateway_endpoints or move.old) == set(move.new) != set(move.old)
        if move.running:
            yield replace(finding, severity="info", summary=f"a rebalance is running: {move.phase}", next_step="Wait.")
        elif move.paused:
            advice = "Run the same apply again: it finishes the move or resumes them."
            summary = "a rebalance stopped with the writers paused"
            yield replace(finding, severity="critical", summary=summary, next_step=advice)
        elif switched and move.phase in ("copying", "copied", "cutting over"):
            summary = "clients switched to the new list before the cutover, so they miss recent writes"
            yield replace(finding, severity="critical", summary=summary, next_step="Repair.", command="fleetctl repair")
        else:
            yield finding
    locks = [lock for holding in state.inventory.holdings.values() for lock in holding.locks]
    if locks and all(move.operator for move in state.moves):
        holders = sorted(set(map(moves.holder, locks)))
        summary = f"{text.some(holders)} holds the fleet's lock: a rebalance is running there, or died"
        advice = "Ask before changing anything. If that run is dead, remove its lock."
        yield Finding("fleet_locked", "info", "lock", summary, advice, "fleetctl rebalance unlock", tuple(locks[:3]))


def _balance(state: FleetState, limits: Thresholds, troubled: set[str]) -> Iterator[Finding]:
    if state.moves or state.inventory.strays:
        return
    counts = {shard.endpoint: shard.graphs for shard in state.shards if shard.graphs is not None}
    sizes = {s.endpoint: s.memory.used_bytes for s in state.shards if s.memory and s.memory.used_bytes is not None}
    measures = (
        (sizes, limits.lopsided_min_bytes, text.size, ""),
        (counts, limits.lopsided_min_graphs, text.count, " graphs"),
    )
    for amounts, least, show, unit in measures:
        if len(amounts) < 2:
            continue
        typical, (most, shard) = statistics.median_low(amounts.values()), max((v, k) for k, v in amounts.items())
        if most >= max(limits.lopsided_factor * typical, typical + least) and shard not in troubled:
            summary = f"{shard} is lopsided: it holds {show(most)}{unit} against a median of {show(typical)}"
            advice = "See which graphs weigh on it, and what another shard would change."
            command = text.command("graphs", "--shard", shard)
            evidence = (f"{len(amounts):,} shards compared",)
            finding = Finding("shard_lopsided", "warning", shard, summary, advice, command, evidence, shards=(shard,))
            holding = state.inventory.holdings.get(shard)
            yield with_tenants(finding, holding.tenants) if holding else finding
            return


def _daemon(state: FleetState, limits: Thresholds, *, stalled: bool) -> Iterator[Finding]:
    daemon = state.daemon
    if daemon and daemon.error:  # one that was merely never started is common, and no fault
        summary, advice = f"the gateway's daemon is broken: {daemon.error}", "Read the gateway's log, then restart it."
        yield Finding("daemon_broken", "critical", "daemon", summary, advice, DOCTOR, ("running: false",))
        return
    for queue in state.queues:
        deep, growing = queue.depth >= limits.queue_depth, (queue.growth or 0) >= limits.queue_growth
        if deep or (growing and not stalled):
            summary = f"the {queue.name} is {'growing' if growing else 'long'}: {queue.depth:,.0f}"
            evidence = [f"up {queue.growth:,.0f} within {text.duration(GROWTH_WINDOW_S)}"] if queue.growth else []
            evidence += [f"the limit is {limits.queue_depth:,.0f}"]
            evidence += ["the daemon is not running"] if daemon and not daemon.running else []
            advice = "Mend the failing shard first." if stalled else "Check that its consumers run, or add some."
            yield Finding("queue_backlog", "warning", queue.name, summary, advice, "fleetctl status", tuple(evidence))


def _traffic(state: FleetState, limits: Thresholds, *, explained: bool) -> Iterator[Finding]:
    """When `explained`, the gateway's errors and latency are a shard's symptoms."""
    traffic, log = state.traffic, "No shard explains it: read the gateway's log, and check its database and models."
    seen = (f"{text.figure(traffic.rate)} requests/s over {text.duration(traffic.window_s)}",)
    enough = not explained and (traffic.rate or 0) * traffic.window_s >= MIN_CALLS
    if enough and traffic.rate and (share := (traffic.error_rate or 0) / traffic.rate) > limits.gateway_error_ratio:
        summary = f"the gateway answers {share:.1%} of requests with a 5xx"
        yield Finding("gateway_errors", "critical" if share > 0.2 else "warning", "gateway", summary, log, DOCTOR, seen)
    elif enough and traffic.p99_s and traffic.p99_s > limits.gateway_p99_s:
        summary = f"the gateway is slow: p99 {text.duration(traffic.p99_s)}"
        yield Finding("gateway_latency", "warning", "gateway", summary, log, DOCTOR, seen)
    if traffic.rate_limited:
        summary, advice = "the gateway is rate-limiting tenants", "Raise their limit if the load is wanted."
        finding = Finding("rate_limited", "info", "gateway", summary, advice, "fleetctl status", seen)
        yield with_tenants(finding, traffic.rate_limited)
    if traffic.workers > 1:
        summary = f"at least {traffic.workers} gateway workers answer, each with its own breakers and counters"
        advice = "Rates add up the workers seen and breakers show the worst. Scrape each with Prometheus to see all."
        evidence = ("successive scrapes came from different processes",)
        yield Finding("gateway_workers", "info", "gateway", summary, advice, DOCTOR, evidence)
