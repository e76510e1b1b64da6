"""Writing the record's graph on one shard. `record.reader` describes its nodes."""

import os
import time
from collections.abc import Collection
from dataclasses import replace

import msgspec

from console.change import own_graphs
from console.change.shard import Shard
from console.graph.names import RecordName, place_of
from console.record.reader import AGENT, COPY, COUNT, SAVED
from console.rules.fleet_view import RecordGraph
from console.store import witness_format
from console.store.fleet_record import BackedUpGraphs, FleetRecord
from console.support import text
from probes import tasks
from probes.errors import FleetError

_SHARE_PER_NODE = 20  # each of two nodes is there twice for a moment, and twice more in the ledger
_LONGEST_LEDGER = 1 << 16  # bytes
_PAST_OTHER_WRITERS = 100  # more than they can raise a counter by during one import


def new_id() -> str:
    return os.urandom(6).hex()


async def create(shard: Shard, fleet: str) -> RecordGraph:
    """Give the shard's disk a new id.

    Two writers that do so at once leave two graphs, and the entry that wins names one of them. The other is never
    removed, as a third writer may have put it in an entry that we have not seen.
    """
    name = RecordName(fleet, place_of(shard.endpoint), new_id())
    await own_graphs.create(shard, name.graph, AGENT)
    return RecordGraph(name, 0)


async def raise_counter(shard: Shard, graph: RecordGraph, known: int | None) -> RecordGraph:
    """`known` is the highest that any copy has for this disk.

    If the engine has emptied the graph and no copy is at hand, the time stands in, as it is higher than any count.
    """
    highest = int(time.time()) if graph.counter is None and known is None else max(graph.counter or 0, known or 0)
    node = f"{COUNT}{highest + 1}.{new_id()}"
    await own_graphs.put(shard, graph.name.graph, node, witness_format.pack(highest + 1), AGENT)
    return replace(graph, counter=highest + 1, counter_nodes=(*graph.counter_nodes, node))


class Copy:
    """The record as one write gives it to every shard. A shard that has little room gets fewer of its events."""

    def __init__(self, record: FleetRecord) -> None:
        self._record, self._id = record, new_id()
        self._packed: dict[int, bytes] = {}  # by the number of events

    def within(self, room: float) -> tuple[str, FleetRecord, bytes]:
        """Return the node's name, what it holds, and its properties. Those may be too large even with no event."""
        events = self._record.events
        while True:
            record = replace(self._record, events=events)
            if len(events) not in self._packed:
                self._packed[len(events)] = witness_format.pack(msgspec.to_builtins(record))
            if len(self._packed[len(events)]) <= room or not events:
                return f"{COPY}{self._id}.{len(events)}", record, self._packed[len(events)]
            events = events[(len(events) + 1) // 2 :]


async def share(shard: Shard, graph: RecordGraph, copy: Copy, saved: BackedUpGraphs | None) -> RecordGraph:
    """Add this copy, and then remove the nodes that have gone into it. The graph stays under half a tenant's share."""
    name = graph.name.graph
    with shard.asking():
        tenant = await shard.memory.tightest({name: shard.memory.size_of(name) + 1})
    room = tenant.share / _SHARE_PER_NODE if tenant else float("inf")
    node, record, properties = copy.within(room)
    if len(properties) > room:
        raise FleetError(
            f"a tenant's share of its memory budget is too small to hold {text.size(len(properties))} safely",
            "Raise its EPISTEMIC_GRAPH_MEMORY_BUDGET.",
        )
    await own_graphs.put(shard, name, node, properties, AGENT)
    written = replace(graph, copies={node: record}, counter_nodes=_highest(graph.counter_nodes))
    if saved is not None and list(graph.saved.values()) != [saved]:
        node, properties = SAVED + new_id(), witness_format.pack(msgspec.to_builtins(saved))
        written = replace(written, saved={node: saved} if len(properties) <= room else {})
        if written.saved:
            await own_graphs.put(shard, name, node, properties, AGENT)
    dropping = own_graphs.drop_nodes(shard, name, _nodes(graph) - _nodes(written), AGENT)
    trimming = own_graphs.trim_ledger(shard, name, min(_LONGEST_LEDGER, 4 * room), AGENT)
    _, was_imported = await tasks.together((dropping, trimming))
    if was_imported and written.counter is not None:  # or a counter that the import dropped would show an older disk
        return await raise_counter(shard, written, written.counter + _PAST_OTHER_WRITERS)
    return written


def _highest(counter_nodes: Collection[str]) -> tuple[str, ...]:
    return tuple(sorted(counter_nodes, key=lambda node: int(node.split(".")[1]))[-1:])


def _nodes(graph: RecordGraph) -> set[str]:
    return {*graph.copies, *graph.saved, *graph.counter_nodes}


async def remove_all(shard: Shard, names: Collection[RecordName]) -> None:
    if names:
        await shard.settle_deletions()
        for name in names:
            with shard.asking():
                await own_graphs.remove(shard, name.graph, AGENT)
        await shard.settle_deletions()
