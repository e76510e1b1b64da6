"""Engines from 1.0 to 2.23.

A checkpoint rewrites the whole shard, and erases any node that has been evicted or offloaded. So on 2.23 rows are
written by batch and by transaction, which are on disk at once, and a checkpoint is the last resort.
"""

import contextlib
from collections.abc import Collection, Sequence
from dataclasses import replace
from typing import Any

from console.custody import rdf
from console.custody.consent import Consent
from console.custody.drivers import batches, eviction, offload, stores
from console.custody.drivers.base import Hidden, Marker, Traits
from console.custody.drivers.classic import WRITES_AT_ONCE, Classic
from console.custody.drivers.eviction import Evicted
from console.custody.pages import Patch
from console.settings.access import Access
from probes import errors, tasks
from probes.engine import snapshot
from probes.engine.client import EngineClient, GraphSize
from probes.engine.snapshot import Format, Snapshot
from probes.placement import COMMONS, version_tuple

Call = tuple[str, dict[str, Any]]  # a method and its parameters

_VERSION_1 = Traits(restart_loses_writes=True, crash_drops_fields=True, reports_memory=False)
_VERSION_2 = Traits(
    restart_loses_writes=True,
    crash_drops_fields=True,
    stores_beside=True,
    keeps_rdf_apart=True,
    may_offload=True,
    crowded_at=2000,
    crowding_warning=(
        "2.23 runs seven threads for each, and has died before 4,000: check its host's thread and memory-map limits."
    ),
)


class LateClassic(Classic):
    def __init__(self, client: EngineClient, access: Access, consent: Consent) -> None:
        super().__init__(client, access, consent)
        self.traits = _VERSION_2 if client.format is Format.FLAT else _VERSION_1
        self._offloads: list[bool | None] = []  # once asked

    # Reading

    async def hidden(self, graph: str, rows: Snapshot) -> Hidden:
        evicted = await super().hidden(graph, rows)
        if evicted.nodes or await self._offloading() is False:
            return evicted
        return await offload.signs(self, graph, rows)

    async def _offloading(self) -> bool | None:
        if not self.traits.may_offload:
            return False
        async with self._learning:
            if not self._offloads:
                self._offloads = [await offload.is_on(self)]
            return self._offloads[0]

    async def require_whole(self) -> None:
        await self._sizes_if_whole()

    async def _sizes_if_whole(self) -> dict[str, GraphSize]:
        """A hibernated graph exports as empty, and after one write nothing about that graph shows it any more."""
        if await self._offloading():
            raise Evicted(f"{self.client.endpoint} offloads idle graphs, which then export as empty")
        resources = await self.client.resources()
        if resources is None:
            return {}
        if resources.evictions or any(size.hibernated for size in resources.graphs.values()):
            raise Evicted(f"{self.client.endpoint} has evicted or hibernated graphs under its memory budget")
        return resources.graphs

    async def stamp(self, graph: str) -> str:
        """It misses only a write that is not audited and leaves the graph's size as it was."""
        resources = await self.resources()
        size = resources.graphs.get(graph) if resources else None
        if size is None or not await self.pages_spare_a_checkpoint():
            return ""
        return f"{size.nodes}/{size.edges}/{size.memory_bytes}/{await self.audited_writes(graph)}"

    async def bound_to_graph(self, graph: str, *, sample: int | None = None) -> list[str]:
        return await stores.triggers(self, graph)

    async def bound_to_shard(self) -> list[str]:
        return await stores.tables_and_channels(self, built_in=())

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
        """Writes what a batch can, and returns the rest."""
        has_rows = bool(page.nodes or page.edges)
        if not (has_rows and await self.pages_spare_a_checkpoint() and batches.fits(page)):
            return page
        await self.client.batch(graph, batches.of(page, vectors=False, both_spellings=True))
        return replace(page, nodes={}, edges=[])

    async def apply_patch(self, graph: str, patch: Patch) -> None:
        edges: list[Call] = [("TxnRemoveEdge", {"source_id": a, "target_id": b}) for a, b in patch.removed_pairs]
        nodes: list[Call] = [("TxnRemoveNode", {"node_id": node}) for node in patch.removed_nodes]
        await self._transact(graph, [edges, nodes, *_additions(patch.rows)])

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
            raise errors.EngineError("something else wrote to it during our transaction", "Run this again.")

    async def persist(self, marker: Marker, graphs: Collection[str]) -> None:
        await self._require_checkpoint_harmless(graphs)
        await self.checkpoint(marker)

    async def settle_deletions(self, deleted: Collection[str], graphs: Collection[str]) -> None:
        """Deletions are durable. Only the embeddings of a cleared __commons__ would come back."""
        if COMMONS in deleted:
            await self._require_checkpoint_harmless([graph for graph in graphs if graph not in deleted])
            await self.client.checkpoint()

    async def _require_checkpoint_harmless(self, graphs: Collection[str]) -> None:
        sizes = await self._sizes_if_whole()

        async def check(graph: str) -> None:
            with contextlib.suppress(errors.GraphNotFound, errors.AccessDenied):
                await self._require_all_in_memory(graph, sizes.get(graph))

        await tasks.each(graphs, check, limit=2)

    async def _hidden_now(self, graph: str) -> Hidden:
        ledger = await eviction.ledger(self.client, graph)
        nodes = dict.fromkeys(await self.client.call("NodeIds", graph), b"")
        hidden = await self.hidden(graph, Snapshot(nodes, ledger=ledger))
        back = set(await self.client.call("NodeIds", graph)) if hidden.nodes else set()
        return replace(hidden, nodes=hidden.nodes - back)

    async def _require_all_in_memory(self, graph: str, size: GraphSize | None) -> None:
        endpoint = self.client.endpoint
        hidden = await self._hidden_now(graph)
        # A node that a client removes and adds as we look seems evicted once, and not twice.
        if hidden.nodes and hidden.nodes & (await self._hidden_now(graph)).nodes:
            raise Evicted(f"{endpoint} has evicted or offloaded nodes of '{graph}', which our checkpoint would erase")
        shows_nothing = size is not None and size.memory_bytes == 0
        if hidden.suspected and shows_nothing and graph not in self.consent.emptied:
            raise eviction.maybe_offloaded(endpoint, graph, self.consent)


def _additions(rows: Snapshot) -> list[list[Call]]:
    nodes = [{"node_id": node, "properties_msgpack": data} for node, data in rows.nodes.items()]
    edges = [{"source_id": a, "target_id": b, "properties_msgpack": data} for a, b, data in rows.edges]
    vectors = [{"node_id": node, "embedding": snapshot.vector_floats(data)} for node, data in rows.embeddings.items()]
    stages: dict[str, Sequence[dict[str, Any]]] = {"TxnAddNode": nodes, "TxnAddEdge": edges, "TxnAddEmbedding": vectors}
    return [[(method, params) for params in calls] for method, calls in stages.items()]
