"""Engines from 2.27: signed requests, filtered rows, a cap on imports, and writes that are durable at once."""

import re
from collections.abc import Collection, Sequence
from dataclasses import replace

from console.change.drivers import batches, eviction, stores
from console.change.drivers.base import CheckpointGuard, Driver, Hidden, Marker, Traits
from console.graph import references
from console.support import text
from probes import errors, tasks
from probes.engine import snapshot
from probes.engine.client import unwrap
from probes.engine.snapshot import Snapshot

_IMPORT_VALUES = 900_000  # an import stops at a million MessagePack values
_NODES_SAMPLED = 16
_ANONYMOUS_TENANT = "local"  # under --auth-mode none
_RESERVED_TYPES = ("ControlLease", "ActionApproval", "Gap")
_INDEX_STATUS = {"op": {"op": "status"}}
_BUILT_IN_TABLES = (
    "decision_class_usage",
    "decision_evaluations",
    "decision_hard_negatives",
    "decision_pointers",
    "decision_proven_paths",
    "decision_resolutions",
    "decision_retrieval_outcomes",
    "decisions",
    "reputation",
)


class Signed(Driver):
    traits = Traits(
        restart_loses_writes=False,
        creator_owns_graph=False,
        exports_vector_without_node=False,
        refuses_some_rows=True,
        stores_beside=True,
        hides_by_principal=True,
        stamp_sees_every_write=True,
        ledger_has_every_node_write=False,
        export_overhead_bytes=1_000_000,  # built-in text
        move_warning=(
            "These do not travel: the audit chain, the owner and grants. Grant access on the target again. "
            "Engine 2.27 shows series and blobs only to the principal that wrote them, so use your gateway's."
        ),
    )

    async def require_full_view(self) -> None:
        if await self.client.role() != "System":
            agent = self.client.credentials.claims()["agent_id"]
            raise errors.AuthError(
                "identity",
                f"the identity '{agent}' is not System there, so exports would silently lack rows",
                "Set FLEETCTL_AGENT_ID to an identity registered with the System role.",
            )

    async def hidden(self, graph: str, rows: Snapshot) -> Hidden:
        # The ledger is not in the export, and says nothing of an eviction.
        entries = await eviction.ledger(self.client, graph)
        rows.ledger = [entry for entry in entries if entry.startswith("REMOVE_")]
        added = eviction.last_noted_as("ADD_NODE", entries)
        return Hidden(set(await self.readable(graph, [node for node in added if node not in rows.nodes])))

    async def readable(self, graph: str, nodes: Sequence[str]) -> dict[str, bytes]:
        # A batch read misses evicted nodes, so a sample is read one by one.
        sample = nodes[:: max(1, len(nodes) // _NODES_SAMPLED)]
        found = {node: await self.client.node(graph, node) for node in sample}
        return {node: properties for node, properties in found.items() if properties is not None}

    async def stamp(self, graph: str) -> str:
        """The listed version misses a transaction, which the audit chain has."""
        entry = self._listing.get(graph)
        if entry is None or entry.version is None or not await self.knows("AuditVerify"):
            return ""
        return f"{entry.version}/{await self.audited_writes(graph)}"

    async def bound_to_graph(self, graph: str, *, sample: int | None = None) -> list[str]:
        nodes = [str(node) for node in await self.client.call("NodeIds", graph)]
        asked_about = nodes[:: 1 + len(nodes) // (sample + 1)] if sample else nodes
        return [
            *await self._content_versions(graph, asked_about),
            *await stores.triggers(self, graph),
            *await self._edge_indexes(graph),
            *await self._unregistered_series(graph, nodes),
        ]

    async def _content_versions(self, graph: str, nodes: list[str]) -> list[str]:
        """Ingest cursors cannot be listed, but come only with these."""
        tenant = _ANONYMOUS_TENANT if self.client.anonymous else self.client.credentials.claims()["tenant"]
        if not await self.knows("GetContentVersion", {"object_id": "any", "tenant": tenant}):
            return []
        versioned: list[str] = []

        async def ask(node: str) -> None:
            params = {"object_id": node, "tenant": tenant}
            if not versioned and unwrap(await self.client.call("GetContentVersion", graph, params)):
                versioned.append(node)

        await tasks.each(nodes, ask, limit=16)
        return [f"content versions and ingest cursors (as for {text.some(versioned, 1, 1)})"] if versioned else []

    async def _edge_indexes(self, graph: str) -> list[str]:
        if not await self.knows("EdgeIndex", _INDEX_STATUS):
            return []
        indexes = unwrap(await self.client.call("EdgeIndex", graph, _INDEX_STATUS))["indexes"]
        return stores.named("edge indexes", [str(index["name"]) for index in indexes])

    async def _unregistered_series(self, graph: str, nodes: list[str]) -> list[str]:
        if not await self.knows("TsListSeries"):
            return []
        series = set(map(str, unwrap(await self.client.call("TsListSeries", graph))))
        registrars = {f"series:{name}" for name in series} & set(nodes)
        registered = references.of(Snapshot({node: await self.client.node(graph, node) or b"" for node in registrars}))
        return stores.named("time series that no node registers", series - registered.series.keys())

    async def bound_to_shard(self, *, channels: bool = True, tables: bool = True) -> list[str]:
        return await stores.bound_to_shard(self, with_channels=channels, with_tables=tables)

    async def tables(self) -> dict[str, bool]:
        return await stores.tables(self, _BUILT_IN_TABLES)

    async def kept_everything(self, marker: Marker | None) -> bool:
        """It hangs up on an idle client, and a restart loses nothing. Only another disk would lack our lock."""
        if marker is None:
            return False
        async with self.client.another() as other:
            return any(entry.name == marker.graph for entry in await other.list_graphs())

    def name_obstacle(self, graph: str, existing: Collection[str]) -> str | None:
        if re.fullmatch(r"[A-Za-z0-9_.:#-]{1,255}", graph):
            return None
        return f"{self.client.endpoint} takes only names of up to 255 ASCII letters, digits and _ . : # -"

    def reserved_nodes(self, rows: Snapshot) -> set[str]:
        return {node for node, properties in rows.nodes.items() if _is_reserved(properties)}

    async def write_page(self, graph: str, page: Snapshot) -> None:
        """A batch turns infinity into null and refuses bytes, so rows that are not plain JSON go one by one."""
        odd_nodes = {node: data for node, data in page.nodes.items() if not snapshot.is_json_map(data)}
        odd_edges = [edge for edge in page.edges if not snapshot.is_json_map(edge[2])]
        plain = replace(
            page,
            nodes={node: data for node, data in page.nodes.items() if node not in odd_nodes},
            edges=[edge for edge in page.edges if snapshot.is_json_map(edge[2])],
        )
        await tasks.each(odd_nodes.items(), lambda row: self.client.add_node(graph, *row), limit=8)
        if plain.nodes or plain.edges or plain.embeddings:
            await self.client.batch(graph, batches.of(plain, vectors=True))
        await tasks.each(odd_edges, lambda edge: self.client.add_edge(graph, *edge), limit=8)

    def needs_pages(self, rows: Snapshot, size: int) -> bool:
        if super().needs_pages(rows, size):
            return True
        # Each byte of a property counts as a value.
        in_nodes = sum(len(properties) + 3 for properties in rows.nodes.values())
        in_edges = sum(len(properties) + 4 for _, _, properties in rows.edges)
        in_vectors = sum(len(vector) // 4 + 1 for vector in rows.embeddings.values())
        return in_nodes + in_edges + in_vectors > _IMPORT_VALUES

    async def persist(self, marker: Marker, guard: CheckpointGuard, graphs: Collection[str]) -> None:
        """An acknowledged write is on disk already."""

    async def settle_deletions(self, deleted: Collection[str], guard: CheckpointGuard) -> None:
        """An acknowledged deletion is on disk already."""


def _is_reserved(properties: bytes) -> bool:
    if not any(kind.encode() in properties for kind in _RESERVED_TYPES):
        return False
    fields = snapshot.fields(properties)
    return any(fields.get(key) in _RESERVED_TYPES for key in ("type", "node_type", "label"))
