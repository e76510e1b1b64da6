"""A fleet state as JSON for scripts, and in the words that both faces use."""

from collections import Counter
from collections.abc import Iterable, Iterator
from dataclasses import asdict
from typing import Any

from console.support import text
from console.support.command import Command, Message
from console.watch import runbook
from console.watch.state import (
    DiskState,
    Finding,
    FleetState,
    Graph,
    Severity,
    ShardState,
    ShardStatus,
    Source,
    StrayKind,
)
from probes.placement import tenant_of

StrayKinds = dict[tuple[str, str], StrayKind]  # by graph and shard


_TENANTS_NAMED = 6
_CONDITIONS = {  # of a shard that answers, by its finding
    "gateway_cannot_reach": "cut off",
    "breaker_flapping": "flapping",
    "breaker_open": "tripped",
    "shard_shedding": "shedding",
    "shard_saturated": "saturated",
    "shard_failures": "failing",
    "shard_errors": "refusing",
    "shard_slow": "slow",
    "shard_memory": "full",
    "shard_hot": "hot",
    "shard_lopsided": "lopsided",
    "graphs_lost": "data lost",
    "graphs_emptied": "emptied",
    "graphs_offloaded": "offloaded",
    "disk_failing": "disk fails",
    "disk_not_saving": "not saving",
    "disk_partly_saved": "unsaved",
    "no_persist_folder": "no disk",
    "tenant_evicted": "evicting",
    "tenant_near_eviction": "full",
}


def condition(shard: ShardStatus, state: FleetState) -> tuple[str, Severity]:
    """Return a shard in one word. It is "up" only when nothing is wrong with it."""
    finding = state.finding_of.get(shard.endpoint)
    is_up_or_misleads = shard.state is ShardState.UP or (finding is not None and finding.code == "disk_failing")
    word = (
        _CONDITIONS.get(finding.code, "up" if finding.severity is Severity.INFO else "troubled")
        if finding and is_up_or_misleads
        else shard.state
    )
    if shard.is_hearsay:
        word += "*"
    if finding:
        return word, finding.severity
    if shard.state is ShardState.UP:
        return word, Severity.OK
    return word, Severity.CRITICAL if shard.state.is_outage else Severity.WARNING


def window_line(shards: Iterable[ShardStatus]) -> str:
    """Return nothing when there are no rates."""
    longest = max((shard.window_s for shard in shards if shard.rate is not None), default=0)
    return f"rates over the last {window(longest)}" if longest else ""


def window(seconds: float) -> str:
    """Round it, so that it is steady from one poll to the next."""
    return text.age(5 * round(seconds / 5) if seconds > 10 else max(1, round(seconds)))


def shard_json(shard: ShardStatus) -> dict[str, Any]:
    probe, memory = shard.probe, shard.memory
    largest = memory.largest if memory else None
    return {
        "endpoint": shard.endpoint,
        "state": shard.state,
        "breaker": shard.breaker,
        "version": shard.version,
        "graphs": shard.graphs,
        "verified": shard.verified,
        "gateway_reachable": shard.reachable,
        "dialect": probe.dialect if probe else None,
        "latency_s": shard.latency_s,
        "error": probe.error if probe else None,
        "auth_failure": probe.reason if probe else None,
        "requests_total": dict(shard.calls.totals) or None,
        "requests_per_s": shard.rate,
        "failures_per_s": shard.failure_rate,
        "window_s": shard.window_s or None,
        "in_flight": shard.load.in_flight,
        "cold_graphs": shard.cold_graphs,
        "rss_bytes": shard.rss_bytes,
        "memory_bytes": shard.used_bytes,
        "budget_bytes": memory.budget_bytes if memory else None,
        "fullness": shard.fullness.used if shard.fullness else None,
        "limit": shard.fullness.ceiling if shard.fullness else None,
        "disk": shard.durability.state,
        "saved_at": text.timestamp(shard.durability.saved_at) if shard.durability.saved_at else None,
        "largest_tenant": {"name": largest.tenant, "bytes": largest.bytes, "share_bytes": largest.share}
        if largest
        else None,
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
            asdict(finding)
            | {
                "since": text.timestamp(finding.since) if finding.since else None,
                "runbook": runbook.entry_for(finding.code),
            }
            for finding in state.findings
        ],
        "sources": [
            {
                "name": source.name,
                "ok": bool(source.ok),
                "age_s": None if source.at is None else round(max(0, state.at - source.at), 1),
                "error": source.error,
                "stale": bool(source.ok) and source.stale(state.at),
                "partial": source.partial,
            }
            for source in state.sources
        ],
        "backup": _backup_json(state),
        "relays": [asdict(relay) for relay in state.relays],
        "graphs_unchecked": state.inventory.unplaced,
    }


def performance_data(state: FleetState) -> str:
    """Return figures as monitoring plugins give them: label=value;warning;critical;least;most."""
    up, severities = sum(shard.state.answers for shard in state.shards), [each.severity for each in state.findings]
    figures = [f"shards_up={up};;;0;{len(state.shards)}"]
    figures += [f"{name}={severities.count(name)};;;0" for name in (Severity.CRITICAL, Severity.WARNING)]
    if fullness := [shard.fullness.used for shard in state.shards if shard.fullness and shard.state.answers]:
        figures.append(f"fullest={100 * max(fullness):.1f}%;;;0")
    if state.backup and state.backup.at:
        figures.append(f"backup_age={max(0, state.at - state.backup.at):.0f}s;;;0")
    return " ".join(figures)


def _backup_json(state: FleetState) -> dict[str, Any] | None:
    if state.backup is None:
        return None
    at = state.backup.at
    proof = state.backup.proof
    return {
        "folder": state.backup.folder,
        "age_s": None if at is None else round(state.at - at, 1),
        "proof": proof.as_json() if proof else None,
    }


def disks_line(state: FleetState) -> str:
    """Return nothing when every disk is known to work, or a finding says otherwise."""
    unknown = sum(shard.state.answers and shard.durability.state is DiskState.UNKNOWN for shard in state.shards)
    return f"cannot tell whether {text.plural(unknown, 'shard')} can write; see {Command('doctor')}" if unknown else ""


def backup_line(state: FleetState) -> str:
    """Return nothing if there is no backup folder."""
    if state.backup is None:
        return ""
    if state.backup.at is not None:
        return f"{text.age(state.at - state.backup.at)} old"
    lacking = state.backup.lacking
    if len(lacking) < len(state.backup.whole_at):
        return f"lacks {text.plural(len(lacking), 'shard')}"
    return "not yet complete"


def graphs(state: FleetState) -> Iterator[Graph]:
    """Yield every copy worth showing: not the empty __commons__ that each shard has."""
    for holding in state.inventory.holdings.values():
        yield from (graph for graph in holding.graphs if graph.owner is None or not graph.spare_commons)


def stray_kinds(state: FleetState) -> StrayKinds:
    return {(stray.graph, stray.shard): stray.kind for stray in state.inventory.strays}


def is_unreachable(graph: Graph, state: FleetState) -> bool:
    """Return whether all that we know of it is from the shard's last listing."""
    shard = state.shard(graph.shard)
    return shard is not None and not shard.state.answers


def standing(graph: Graph, kinds: StrayKinds, state: FleetState) -> str:
    """Return ok, unreachable, misplaced, split, leftover or moving, or nothing if it has no owner."""
    if is_unreachable(graph, state):
        return "unreachable"
    if graph.owner is None:
        return ""
    if (graph.name, graph.shard) in kinds:
        return kinds[graph.name, graph.shard]
    return "ok" if graph.at_home or graph.spare_commons else "moving"


def _is_misplaced(graph: Graph, kinds: StrayKinds, state: FleetState) -> bool | None:
    not_checked_yet = graph.owner is None and state.has_owners
    return None if not_checked_yet else (graph.name, graph.shard) in kinds


def graphs_json(state: FleetState, rows: Iterable[Graph]) -> list[dict[str, Any]]:
    kinds = stray_kinds(state)
    return [
        {
            "graph": graph.name,
            "tenant": tenant_of(graph.name, state.default_graph),
            "type": graph.type,
            "shard": graph.shard,
            "owner": graph.owner,
            "misplaced": _is_misplaced(graph, kinds, state),
            "standing": standing(graph, kinds, state) or None,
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
    if state.failed("gateway"):
        return "unknown, as the gateway does not answer"
    if not daemon.running:
        return "broken" if daemon.error else "not started"
    queue = f", queue {daemon.queue_depth:,}" if daemon.queue_depth is not None else ""
    return f"running as {daemon.role}{queue}"


def shards_line(state: FleetState) -> str:
    counts = Counter(shard.state for shard in state.shards)
    up_first = sorted(counts, key=lambda each: each is not ShardState.UP)
    line = ", ".join(f"{counts[each]:,} {each}" for each in up_first) or "none known"
    hearsay = sum(shard.is_hearsay for shard in state.shards)
    if hearsay:
        line += f" ({hearsay:,} on the gateway's word)"
    return line


def source_line(source: Source, now: float) -> str:
    if source.ok is None:
        return f"{source.name} waiting"
    words = [source.name]
    if not source.ok:
        words.append("FAILED")
    elif source.stale(now):
        words.append("STALE")
    elif source.partial:
        words.append("PARTIAL")
    if source.at is not None:
        words.append(text.age(now - source.at))
    return " ".join(words)


def details(finding: Finding, *, more: str = "", named: int = _TENANTS_NAMED) -> list[tuple[str, Message]]:
    """Return labelled lines. The last two are what to do. `more` says how to see the tenants that do not fit."""
    lines: list[tuple[str, Message]] = []
    if finding.since:
        lines.append(("Since", text.clock(finding.since)))
    tenants = tenants_line(finding, named)
    if tenants:
        are_cut = more and (finding.tenant_count or 0) > named
        lines.append(("Tenants", f"{tenants}; {more}" if are_cut else tenants))
    label = "Evidence"
    for line in finding.evidence:
        lines.append((label, line))
        label = ""
    if finding.severity is Severity.CRITICAL and (entry := runbook.entry_for(finding.code)):
        lines.append(("Runbook", entry))
    return [*lines, ("Next", finding.next_step), ("Run", finding.command)]


def tenants_line(finding: Finding, limit: int = _TENANTS_NAMED) -> str | None:
    if finding.tenants is not None:
        return text.some(finding.tenants, limit, finding.tenant_count) or "none"
    affects_tenants = finding.code.startswith("shard_") and finding.code != "shard_unauthorized"  # that may be us alone
    return "unknown: it has not been listed from here yet" if affects_tenants else None
