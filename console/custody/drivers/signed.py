"""Engines from 2.27: signed requests, filtered rows, a cap on imports, and writes that are durable at once."""

import re
from collections.abc import Collection, Sequence

from console.custody.drivers import eviction
from console.custody.drivers.base import Driver, Marker, Traits
from probes import errors
from probes.engine.snapshot import Snapshot

_IMPORT_VALUES = 900_000  # an import stops at a million MessagePack values
_NODES_SAMPLED = 16


class Signed(Driver):
    traits = Traits(
        restart_loses_writes=False,
        creator_owns_graph=False,
        exports_vector_without_node=False,
        refuses_some_rows=True,
        export_overhead_bytes=1_000_000,  # built-in text
        move_warning="These do not travel: the audit chain, the owner and grants. Grant access on the target again.",
    )

    async def require_full_view(self) -> None:
        if await self.client.role() != "System":
            agent = self.client.credentials.claims()["agent_id"]
            raise errors.AuthError(
                "identity",
                f"the identity '{agent}' is not System there, so exports would silently lack rows",
                "Set FLEETCTL_AGENT_ID to an identity registered with the System role.",
            )

    async def evicted_nodes(self, graph: str, rows: Snapshot) -> set[str]:
        # The ledger is not in the export, and says nothing of an eviction.
        entries = await eviction.ledger(self.client, graph)
        rows.ledger = [entry for entry in entries if entry.startswith("REMOVE_")]
        added = eviction.last_noted_as("ADD_NODE", entries)
        return await self.readable(graph, [node for node in added if node not in rows.nodes])

    async def readable(self, graph: str, nodes: Sequence[str]) -> set[str]:
        # A batch read misses evicted nodes, so a sample is read one by one.
        sample = nodes[:: max(1, len(nodes) // _NODES_SAMPLED)]
        return {node for node in sample if await self.client.node(graph, node) is not None}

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

    def needs_chunks(self, rows: Snapshot) -> bool:
        # Each byte of a property counts as a value.
        in_nodes = sum(len(properties) + 3 for properties in rows.nodes.values())
        in_edges = sum(len(properties) + 4 for _, _, properties in rows.edges)
        in_vectors = sum(len(vector) // 4 + 1 for vector in rows.embeddings.values())
        return in_nodes + in_edges + in_vectors > _IMPORT_VALUES

    async def persist(self, marker: Marker, graphs: Collection[str], *, thorough: bool) -> None:
        """An acknowledged write is on disk already."""

    async def settle_deletions(self, deleted: Collection[str], graphs: Collection[str]) -> None:
        """And so is a deletion."""
