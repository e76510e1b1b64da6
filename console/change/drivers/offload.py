"""Telling that 2.23 has offloaded an idle graph, under EPISTEMIC_GRAPH_COLD_OFFLOAD_SECS.

The graph then exports as empty, or with only what was written since, and no counter says so. The engine's metrics
show that offloading is on. Without them, its audit chain shows more writes than the export accounts for, and its
change feed may name a node that can be read and is not exported.
"""

from console.change.drivers import change_feed, eviction
from console.change.drivers.base import Driver, Hidden
from probes.engine.snapshot import Snapshot
from probes.placement import COMMONS

_EVENTS_READ = 200


def is_on(metrics: bytes) -> bool:
    return b'loop="cold_offload"' in metrics


async def signs(driver: Driver, graph: str, rows: Snapshot, *, explained: set[str]) -> Hidden:
    """`explained` are the hidden nodes that the ledger calls removed, which an offloaded node is not."""
    writes = await driver.audited_writes(graph)
    if writes <= len(rows.ledger) + len(rows.embeddings):
        return Hidden()
    if not await driver.knows("CdcRead", _feed(COMMONS) | {"from_seq": change_feed.PAST_ANY_END}):
        return Hidden()
    events = await change_feed.read(driver.client, "CdcRead", graph, _feed(graph))
    written = {str(event["node_id"]) for event in events}
    unseen = sorted(written - rows.nodes.keys())
    if unseen:  # if none can be read, they were removed, which explains the chain too
        hidden = set(await driver.readable(graph, unseen)) - explained
        # Offloading takes the oldest write too, and restarts the ledger. A client's import hides nodes as well.
        is_all_new = rows.nodes.keys() <= set(eviction.last_noted_as("ADD_NODE", rows.ledger))
        if is_all_new and str(events[0]["node_id"]) not in rows.nodes:
            return Hidden(hidden)
        return Hidden(suspected=bool(hidden))
    # The feed begins at the last restart or batch. Offloading leaves nothing in the export from before that.
    nothing_older = written >= rows.nodes.keys() and not rows.embeddings
    older_writes = len(events) < min(writes, _EVENTS_READ)
    return Hidden(suspected=nothing_older and older_writes and graph != COMMONS)


def _feed(graph: str) -> dict[str, object]:
    return {"graph": graph, "from_seq": 0, "limit": _EVENTS_READ}
