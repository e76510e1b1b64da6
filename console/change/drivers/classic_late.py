"""Engines from 1.0 to 2.23.

A checkpoint rewrites the whole shard, and erases any node that has been evicted or offloaded. So on 2.23 rows are
written by batch and by transaction, which are on disk at once, and a checkpoint is the last resort.
"""

import re
from collections.abc import Collection, Sequence
from dataclasses import replace
from typing import Any

from console.change.drivers import batches, change_feed, eviction, offload, stores
from console.change.drivers.base import CheckpointGuard, Hidden, Marker, Traits
from console.change.drivers.classic import WRITES_AT_ONCE, Classic
from console.graph import diff, rdf
from console.graph.diff import RowChange
from console.graph.names import RESERVED
from console.settings.access import Access
from probes import errors, tasks
from probes.engine import snapshot
from probes.engine.client import unwrap
from probes.engine.snapshot import Format, Snapshot
from probes.engine.writer import WritingClient
from probes.placement import COMMONS, version_tuple

Call = tuple[str, dict[str, Any]]  # a method and its parameters

_VERSION_1 = Traits(restart_loses_writes=True, crash_drops_fields=True, reports_memory=False)
_VERSION_2 = Traits(
    restart_loses_writes=True,
    crash_drops_fields=True,
    stores_beside=True,
    keeps_rdf_apart=True,
    series_are_shard_wide=True,
    eviction_loses_data=True,
    may_offload=True,
    crowded_at=2000,
    crowding_warning=(
        "2.23 runs seven threads for each, and has died before 4,000: check its host's thread and memory-map limits."
    ),
)


class LateClassic(Classic):
    def __init__(self, client: WritingClient, access: Access) -> None:
        super().__init__(client, access)
        self.traits = _VERSION_2 if client.format is Format.FLAT else _VERSION_1
        self._offloads: list[bool | None] = []  # once asked

    # Reading

    async def hidden(self, graph: str, rows: Snapshot) -> Hidden:
        removed = replace(await super().hidden(graph, rows), may_be_deleted=True)
        resources = await self.resources()
        if await self.offloads() is False and not (resources and resources.evictions):  # hibernating looks the same
            return removed
        offloaded = await offload.signs(self, graph, rows, explained=removed.nodes)
        return offloaded if offloaded.nodes else replace(removed, suspected=offloaded.suspected)

    async def look_deleted(self, rows: Snapshot, nodes: Collection[str]) -> bool:
        metrics, resources = await self._metrics(), await self.client.resources()
        calls = None if metrics is None else re.findall(r'requests_total\{op="(\w+)"', metrics.decode(errors="replace"))
        most_nodes = max((size.nodes for size in resources.graphs.values()), default=0) if resources else 0
        return eviction.look_deleted(rows, nodes, calls=calls, most_nodes=most_nodes)

    async def may_hide_nodes(self, graph: str) -> bool:
        ledger = await eviction.ledger(self.client, graph)
        nodes = dict.fromkeys(await self.client.call("NodeIds", graph), b"")
        hidden = await self.hidden(graph, Snapshot(nodes, ledger=ledger))
        return bool(hidden.nodes) or hidden.suspected

    async def _metrics(self) -> bytes | None:
        """Return None when the engine's metrics are not configured, or cannot be read."""
        address = self.access.settings.metrics_url(self.client.endpoint)
        try:
            body = await self.access.web.get(address) if address else b""
        except errors.SourceError:
            return None
        return body if b"epistemic_graph_" in body else None

    async def offloads(self) -> bool | None:
        if not self.traits.may_offload:
            return False
        async with self._learning:
            if not self._offloads:
                metrics = await self._metrics()
                self._offloads = [None if metrics is None else offload.is_on(metrics)]
            return self._offloads[0]

    async def stamp(self, graph: str) -> str:
        """It misses only a write that is not audited and leaves the graph's size as it was."""
        resources = await self.resources()
        size = resources.graphs.get(graph) if resources else None
        if size is None or not await self.pages_spare_a_checkpoint():
            return ""
        return f"{size.nodes}/{size.edges}/{size.memory_bytes}/{await self.audited_writes(graph)}"

    async def bound_to_graph(self, graph: str, *, sample: int | None = None) -> list[str]:
        return await stores.triggers(self, graph)

    async def bound_to_shard(self, *, channels: bool = True, tables: bool = True) -> list[str]:
        return await stores.bound_to_shard(self, with_channels=channels, with_tables=tables)

    async def tables(self) -> dict[str, bool]:
        return await stores.tables(self, built_in=())

    async def removed_among(self, graph: str, nodes: Sequence[str]) -> set[str]:
        """Until its next checkpoint, 2.x still serves the properties of a node that a batch has removed."""
        if not (nodes and self.traits.stores_beside):
            return set()
        is_there = unwrap(await self.client.call("HasNodesBatch", graph, {"node_ids": nodes}))
        return {node for node, found in zip(nodes, is_there, strict=True) if not found}

    async def feed_head(self, graph: str, at_least: int = 0) -> int | None:
        if not await self.knows("Watch", _watching(COMMONS, change_feed.PAST_ANY_END)):
            return None
        return int((await change_feed.read(self.client, "Watch", graph, _watching(graph, at_least)))["next_seq"])

    # Writing

    def needs_pages(self, rows: Snapshot, size: int) -> bool:
        return super().needs_pages(rows, size) or (self.traits.keeps_rdf_apart and rdf.any_folded(rows))

    async def pages_spare_a_checkpoint(self) -> bool:
        """Only the engine's default store keeps an audit chain, and only that one makes these writes last."""
        return version_tuple(self.client.version) >= (2, 23) and await self.knows("AuditVerify")

    async def write_page(self, graph: str, page: Snapshot) -> None:
        await super().write_page(graph, await self._beyond_a_batch(graph, page))

    async def write_page_durably(self, graph: str, page: Snapshot) -> None:
        await self._transact(graph, _additions(await self._beyond_a_batch(graph, page)))

    async def _beyond_a_batch(self, graph: str, page: Snapshot) -> Snapshot:
        """Write what a batch can, and return the rest."""
        has_rows = bool(page.nodes or page.edges)
        if not (has_rows and await self.pages_spare_a_checkpoint() and batches.fits(page)):
            return page
        await self.client.batch(graph, batches.of(page, vectors=False, both_spellings=True))
        return replace(page, nodes={}, edges=[])

    async def patch(self, graph: str, changes: Sequence[RowChange]) -> bool:
        if not await self.pages_spare_a_checkpoint():
            return await super().patch(graph, changes)
        pairs, nodes = diff.pairs_to_clear(changes), diff.nodes_to_remove(changes)
        clearings: list[Call] = [("TxnRemoveEdge", {"source_id": a, "target_id": b}) for a, b in pairs]
        removals: list[Call] = [("TxnRemoveNode", {"node_id": node}) for node in nodes]
        await self._transact(graph, [clearings, removals, *_additions(diff.rows_to_write(changes))])
        await self.client.batch(graph, [])  # a commit may be answered before it is on disk, and a batch is not
        return True

    async def _transact(self, graph: str, stages: Sequence[Sequence[Call]]) -> None:
        """The calls of one stage may arrive in any order."""
        if not any(stages):
            return
        client = self.client
        transaction = {"txn_id": await client.call("BeginTxn", graph, {"graph": graph})}
        for calls in stages:
            await tasks.each(
                calls, lambda call: client.call(call[0], graph, transaction | call[1]), limit=WRITES_AT_ONCE
            )
        if not await client.call("Commit", graph, transaction):
            raise errors.TransactionConflict("something else wrote to it during our transaction", "Run this again.")

    async def persist(self, marker: Marker, guard: CheckpointGuard, graphs: Collection[str]) -> None:
        await guard()
        await self.checkpoint(marker)

    async def settle_deletions(self, deleted: Collection[str], guard: CheckpointGuard) -> None:
        """Deletions are durable. Only the embeddings of a cleared __commons__ would come back."""
        if COMMONS in deleted:
            await guard()
            await self.client.checkpoint()


def _watching(graph: str, position: int) -> dict[str, Any]:
    """Return a watch on a label that no node has, so that no event is sent."""
    return {"graph": graph, "from_seq": position, "label": f"{RESERVED}none", "timeout_ms": 0}


def _additions(rows: Snapshot) -> list[list[Call]]:
    nodes = [{"node_id": node, "properties_msgpack": data} for node, data in rows.nodes.items()]
    edges = [{"source_id": a, "target_id": b, "properties_msgpack": data} for a, b, data in rows.edges]
    vectors = [{"node_id": node, "embedding": snapshot.vector_floats(data)} for node, data in rows.embeddings.items()]
    stages: dict[str, Sequence[dict[str, Any]]] = {"TxnAddNode": nodes, "TxnAddEdge": edges, "TxnAddEmbedding": vectors}
    return [[(method, params) for params in calls] for method, calls in stages.items()]
