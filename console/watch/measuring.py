"""Measuring a live fleet for sizing: each graph's size and calls, and each shard's limits. The fleet is only read."""

import asyncio
import statistics
from collections.abc import Iterator, Sequence
from dataclasses import replace

from console.record import lists
from console.rules import room
from console.settings.access import Access
from console.support import text
from console.support.command import Command
from console.watch import growth, report
from console.watch.monitor import Monitor
from console.watch.state import FleetState, Graph, ShardStatus
from console.watch.usage import FleetUse, GraphUse, ShardUse
from probes.errors import FleetError
from probes.placement import COMMONS, PlacementMode, tenant_graph

SAMPLE_S = 3
_FEW_CALLS_A_SECOND = 10


async def measure(access: Access, *, sample: float = SAMPLE_S, watched: FleetState | None = None) -> FleetUse:
    """Calls are counted for `sample` seconds, unless a console has `watched` them already."""
    rates = watched or await Monitor(access).rates(sample)  # first, or our own counting would be among the calls
    state = await Monitor(access).once(sizes=True, placing_s=60)
    if not any(shard.state.answers and shard.graphs is not None for shard in state.shards):
        raise FleetError("this needs the shards' graphs, and no shard could be listed", f"See {Command('doctor')}.")
    use = await asyncio.to_thread(_use_of, access, state, rates)
    return replace(use, growth=await growth.of(access, use))


def _use_of(access: Access, state: FleetState, rates: FleetState) -> FleetUse:
    listed: dict[str, list[Graph]] = {shard.endpoint: [] for shard in state.shards}
    for graph in report.graphs(state):
        listed[graph.shard].append(graph)
    silent = [shard.endpoint for shard in state.shards if shard.graphs is None or not shard.state.answers]
    shards, graphs, unattributed = [], list[GraphUse](), []
    for shard in state.shards:
        busy = rates.shard(shard.endpoint)
        if shard.endpoint in silent:
            shards.append(ShardUse(shard.endpoint))
        else:
            shards.append(_limits_of(shard, busy, listed[shard.endpoint]))
            graphs += _with_calls(listed[shard.endpoint], busy)
            if _has_unattributed_calls(listed[shard.endpoint], busy):
                unattributed.append(shard.endpoint)
    gaps = list(_gaps(state, [shard for shard in shards if shard.endpoint not in silent]))
    if unattributed:
        gaps.append(
            f"Many calls to {text.some(unattributed)} cannot be put to a graph, as only an engine's own metrics name "
            "graphs, and only 128 of them. Those calls are spread evenly here. If one graph makes most of them, more "
            "shards will not share them out."
        )
    measured = list(graphs)
    for endpoint in silent:
        guessed, basis = _of_a_silent_shard(access, state, endpoint, measured)
        graphs += guessed
        gaps.append(f"{endpoint} does not answer, so {basis}. Its calls are unknown.")
    return FleetUse(
        shards=tuple(shards),
        graphs=tuple(graphs),
        is_hashed=state.placement is PlacementMode.HRW and not state.placement_unknown,
        affinity=access.settings.affinity_for([shard.effective_version for shard in state.shards if shard.version]),
        default_graph=state.default_graph,
        gaps=tuple(gaps),
        silent=tuple(silent),
        memory_limit=access.settings.memory_limit,
        at=state.at,
    )


def _limits_of(shard: ShardStatus, busy: ShardStatus | None, graphs: Sequence[Graph]) -> ShardUse:
    memory, theirs = shard.memory, {COMMONS, *(room.budget_tenant_of(graph.name) for graph in graphs)}
    largest = memory.largest if memory else None
    return ShardUse(
        endpoint=shard.endpoint,
        budget=memory.use.budget if memory else None,
        own_graphs=max(0, largest.tenants - len(theirs)) if largest else 0,
        own_bytes=max(0, (shard.used_bytes or 0) - sum(graph.memory_bytes or 0 for graph in graphs)),
        has_evicted=bool(memory and largest and memory.evictions),
        peak_rss_bytes=shard.rss_bytes,
        evicts=not (shard.probe and shard.probe.signed),
        counts_bytes=shard.used_bytes is not None,
        counts_calls=_calls_of(busy) is not None,
    )


def _calls_of(shard: ShardStatus | None) -> float | None:
    if shard is None:
        return None
    return shard.rate if shard.load.clients_rate is None else shard.load.clients_rate


def _has_unattributed_calls(graphs: Sequence[Graph], busy: ShardStatus | None) -> bool:
    named, calls = (busy.load.graphs if busy else None) or {}, _calls_of(busy) or 0
    rest = calls - sum(named.get(graph.name, 0) for graph in graphs)
    return sum(graph.name not in named for graph in graphs) > 1 and rest > max(_FEW_CALLS_A_SECOND, calls / 4)


def _with_calls(graphs: Sequence[Graph], busy: ShardStatus | None) -> Iterator[GraphUse]:
    """Calls that the engine puts to no graph are shared among the graphs that it does not name."""
    named = (busy.load.graphs if busy else None) or {}
    unnamed = [graph for graph in graphs if graph.name not in named]
    rest = max(0, (_calls_of(busy) or 0) - sum(named.get(graph.name, 0) for graph in graphs))
    for graph in graphs:
        share_of_the_rest = 0 if unnamed and graph.name in named else rest / len(unnamed or graphs)
        yield GraphUse(
            name=graph.name,
            shard=graph.shard,
            nodes=graph.nodes or 0,
            rows=(graph.nodes or 0) + (graph.edges or 0),
            bytes=graph.memory_bytes or 0,
            calls=named.get(graph.name, 0) + share_of_the_rest,
            is_stray=graph.owner is not None and not graph.at_home,
        )


def _gaps(state: FleetState, shards: Sequence[ShardUse]) -> Iterator[str]:
    if state.newer_list and set(state.newer_list) == set(state.endpoints):
        yield lists.following(state.newer_list)
    if uncounted := [shard.endpoint for shard in shards if not shard.counts_bytes]:
        yield f"Memory is unknown on {text.some(uncounted)}, as the engine does not report it. Check on the hosts."
    if unmetered := [shard.endpoint for shard in shards if not shard.counts_calls]:
        yield f"Calls are unknown on {text.some(unmetered)}. Set metrics_port in the context to have them counted."
    if cold := sum(shard.cold_graphs or 0 for shard in state.shards):
        yield f"{text.plural(cold, 'graph is', 'graphs are')} not loaded, and so not counted."
    if evicting := [shard.endpoint for shard in state.shards if shard.memory and shard.memory.evictions]:
        yield f"{text.some(evicting)} has evicted data, which is not counted."


def _of_a_silent_shard(
    access: Access, state: FleetState, endpoint: str, others: Sequence[GraphUse]
) -> tuple[list[GraphUse], str]:
    """Return an estimate of a silent shard's graphs, and how it was made."""
    nodes = sum(graph.nodes for graph in others)
    if saved := growth.last_saved(access.settings, endpoint):
        rows_a_node = sum(graph.rows for graph in others) / nodes if nodes else 1
        graphs = [
            GraphUse(each.graph, endpoint, each.nodes, each.nodes * rows_a_node, each.bytes / room.EXPORT_PER_MEMORY)
            for each in saved
            if each.nodes
        ]
        return graphs, "its graphs are estimated from its newest backup"
    holding = state.inventory.holdings.get(endpoint)
    if not (holding and holding.tenants and others):
        return [], "nothing is known of its graphs, and the other shards would take more than is shown"
    mean = [statistics.fmean(column) for column in zip(*((g.nodes, g.rows, g.bytes) for g in others), strict=True)]
    names = [tenant_graph(tenant, state.default_graph) for tenant in holding.tenants]
    graphs = [GraphUse(name, endpoint, mean[0], mean[1], mean[2]) for name in names]
    return graphs, "each tenant that it was last seen with is taken to be of average size"
