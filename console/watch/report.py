"""A fleet state as JSON for scripts, and as Markdown for a ticket."""

from collections.abc import Iterable, Iterator
from dataclasses import asdict
from typing import Any

from console.support import text
from console.watch.state import Finding, FleetState, Graph, Shard, Source
from console.watch.timeline import Event
from probes.placement import COMMONS, tenant_of


def shard_json(shard: Shard) -> dict[str, Any]:
    probe, memory = shard.probe, shard.memory
    return {
        "endpoint": shard.endpoint,
        "state": shard.state,
        "breaker": shard.breaker,
        "version": shard.version,
        "graphs": shard.graphs,
        "verified": shard.verified,
        "gateway_reachable": shard.reachable,
        "dialect": ("signed" if probe.signed else "classic") if probe and (probe.version or probe.signed) else None,
        "latency_s": shard.latency_s,
        "error": probe.error if probe else None,
        "auth_failure": probe.reason if probe else None,
        "requests_total": dict(shard.calls.totals) or None,
        "requests_per_s": shard.rate,
        "failures_per_s": shard.calls.failure_rate,
        "in_flight": shard.load.in_flight,
        "cold_graphs": shard.cold_graphs,
        "rss_bytes": memory.rss_bytes if memory else None,
        "memory_bytes": memory.used_bytes if memory else None,
        "budget_bytes": memory.budget_bytes if memory else None,
    }


def status_json(state: FleetState) -> dict[str, Any]:
    return {
        "health": state.health,
        "context": state.context,
        "mode": state.mode,
        "default_graph": state.default_graph,
        "daemon": asdict(state.daemon) | {"threads": dict(state.daemon.threads)} if state.daemon else None,
        "shards": [shard_json(shard) for shard in state.shards],
        "findings": [
            asdict(finding) | {"since": text.timestamp(finding.since) if finding.since else None}
            for finding in state.findings
        ],
        "sources": [
            {
                "name": source.name,
                "ok": bool(source.ok),
                "age_s": None if source.at is None else round(max(0, state.at - source.at), 1),
                "error": source.error,
            }
            for source in state.sources
        ],
        "graphs_unchecked": state.inventory.unplaced,
    }


def graphs(state: FleetState) -> Iterator[Graph]:
    """Every copy worth showing: not the empty __commons__ that each shard has."""
    for holding in state.inventory.holdings.values():
        yield from (graph for graph in holding.graphs if graph.owner is None or not graph.spare_commons)


def stray_kinds(state: FleetState) -> dict[tuple[str, str], str]:
    return {(stray.graph, stray.shard): stray.kind for stray in state.inventory.strays}


def standing(graph: Graph, kinds: dict[tuple[str, str], str]) -> str:
    """ok, misplaced, split or leftover; moving, when an open rebalance explains it; else empty for no owner."""
    if graph.owner is None or graph.owner == graph.shard:
        return "ok" if graph.owner else ""
    return kinds.get((graph.name, graph.shard), "ok" if graph.name == COMMONS and not graph.nodes else "moving")


def graphs_json(state: FleetState, rows: Iterable[Graph]) -> list[dict[str, Any]]:
    kinds = stray_kinds(state)
    return [
        {
            "graph": graph.name,
            "tenant": tenant_of(graph.name, state.default_graph),
            "type": graph.type,
            "shard": graph.shard,
            "owner": graph.owner,
            "misplaced": None
            if graph.owner is None and state.placement == "hrw"
            else (graph.name, graph.shard) in kinds,
            "standing": standing(graph, kinds) or None,
            "nodes": graph.nodes,
            "edges": graph.edges,
            "memory_bytes": graph.memory_bytes,
            "load_state": graph.load_state,
        }
        for graph in rows
    ]


def daemon_line(state: FleetState) -> str:
    daemon = state.daemon
    if daemon is None:
        return "unknown" if any(source.name == "gateway" for source in state.sources) else "no gateway configured"
    if not daemon.running:
        return "broken" if daemon.error else "not started"
    queue = f", queue {daemon.queue_depth:,}" if daemon.queue_depth is not None else ""
    return f"running as {daemon.role}{queue}"


def shards_line(state: FleetState) -> str:
    counts: dict[str, int] = {}
    for shard in state.shards:
        counts[shard.state] = counts.get(shard.state, 0) + 1
    hearsay = sum(not shard.verified and shard.state != "unknown" for shard in state.shards)
    line = ", ".join(f"{count:,} {name}" for name, count in sorted(counts.items(), key=lambda row: row[0] != "up"))
    return (line or "none known") + (f" ({hearsay:,} on the gateway's word)" if hearsay else "")


def source_line(source: Source, now: float) -> str:
    age = "" if source.at is None else f" {text.age(now - source.at)}"
    if source.ok is None:
        return f"{source.name} waiting"
    return f"{source.name}{'' if not source.stale(now) else ' STALE' if source.ok else ' FAILED'}{age}"


def details(finding: Finding) -> list[tuple[str, str]]:
    lines = [("Since", text.clock(finding.since))] if finding.since else []
    lines += [("Tenants", tenants)] if (tenants := tenants_line(finding)) else []
    lines += [("" if index else "Evidence", line) for index, line in enumerate(finding.evidence)]
    return [*lines, ("Next", finding.next_step), ("Run", finding.command)]


def tenants_line(finding: Finding, limit: int = 6) -> str | None:
    if finding.tenants is None:
        affected = finding.code.startswith("shard_") and finding.code != "shard_unauthorized"  # that may be us alone
        return "unknown: it has not been listed from here yet" if affected else None
    return text.some(finding.tenants, limit, finding.tenant_count) or "none"


def incident(state: FleetState, events: Iterable[Event] = ()) -> str:
    """A summary to paste into a ticket."""
    md = text.markdown
    lines = [f"## Fleet {md(state.context or 'status')}: {state.health.upper()} at {text.timestamp(state.at)}", ""]
    lines += [f"- Shards: {shards_line(state)}", f"- Daemon: {md(daemon_line(state))}"]
    for source in state.sources:
        seen = "never answered" if source.at is None else f"{text.age(state.at - source.at)} old"
        lines.append(f"- Source {source.name}: {seen}" + (f"; {md(source.error)}" if source.error else ""))
    lines += ["", "### Findings", "", *([] if state.findings else ["None."])]
    for number, finding in enumerate(state.findings, start=1):
        facts = [f"Since: {text.timestamp(finding.since)}"] if finding.since else []
        facts += [f"Tenants: {md(tenants)}"] if (tenants := tenants_line(finding, 20)) else []
        facts += [*(f"Evidence: {md(line)}" for line in finding.evidence), f"Next: {md(finding.next_step)}"]
        fence = "`" * (1 + finding.command.count("`"))
        facts.append(f"Run: {fence} {text.clean(finding.command)} {fence}")
        lines += [f"{number}. **{finding.severity}**: {md(finding.summary)}", *(f"    - {row}" for row in facts)]
    troubled = {name for finding in state.findings for name in finding.shards}
    shown = [shard for shard in state.shards if len(state.shards) <= 12 or shard.endpoint in troubled][:50]
    if shown:
        rows = [
            (s.endpoint, s.state, s.breaker or "-", s.version or "-", text.figure(s.rate), text.count(s.graphs))
            for s in shown
        ]
        headers = ("Shard", "State", "Breaker", "Version", "Calls/s", "Graphs")
        lines += ["", "### Shards", "", *text.markdown_table(headers, rows)]
    if recent := list(events)[-50:]:
        entries = [(text.timestamp(event.at), event.subject, event.text) for event in recent]
        lines += ["", "### Timeline", "", *text.markdown_table(("Time", "Subject", "Change"), entries)]
    return "\n".join(lines) + "\n"
