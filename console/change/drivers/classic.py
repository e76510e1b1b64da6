"""What the classic engines share: one secret, evictions noted as removals, and a checkpoint to make writes last."""

import re
from collections import defaultdict
from collections.abc import Collection, Sequence

from console.change.drivers import eviction
from console.change.drivers.base import Driver, Hidden, Marker
from console.graph import diff
from console.graph.diff import Row, RowChange, RowKind, Value
from console.settings.access import Access
from probes import errors, tasks
from probes.engine import snapshot
from probes.engine.client import unwrap
from probes.engine.snapshot import Snapshot
from probes.engine.writer import WritingClient
from probes.errors import FleetError
from probes.placement import version_tuple

_NODES_A_READ = 500
WRITES_AT_ONCE = 32


def _file_name(graph: str) -> str:
    return re.sub(r"[^\w.-]", "_", graph, flags=re.ASCII)


class Classic(Driver):
    def __init__(self, client: WritingClient, access: Access) -> None:
        super().__init__(client, access)
        self._graphs_by_file: dict[str, set[str]] = defaultdict(set)
        self._indexed: Collection[str] | None = None  # the listing that those were taken from

    async def require_full_view(self) -> None:
        """A classic engine refuses a graph outright, and never filters its rows."""

    async def hidden(self, graph: str, rows: Snapshot) -> Hidden:
        # The ledger calls an evicted node removed. A node that was really removed cannot be read.
        removed = eviction.last_noted_as("REMOVE_NODE", rows.ledger)
        return Hidden(set(await self.readable(graph, [node for node in removed if node not in rows.nodes])))

    async def readable(self, graph: str, nodes: Sequence[str]) -> dict[str, bytes]:
        found: dict[str, bytes] = {}
        for start in range(0, len(nodes), _NODES_A_READ):
            page = {"node_ids": nodes[start : start + _NODES_A_READ]}
            reply = unwrap(await self.client.call("GetNodePropertiesBatch", graph, page))
            found |= {node: bytes(properties) for node, properties in reply if properties is not None}
        return found

    async def read_rows(self, graph: str, rows: Collection[Row]) -> dict[Row, Value]:
        nodes = [row[1] for row in rows if row[0] == RowKind.NODE]
        pairs = [row[1:] for row in rows if row[0] == RowKind.EDGES]
        found = await self.readable(graph, nodes)
        values: dict[Row, Value] = {(RowKind.NODE, node): diff.value_of(found.get(node)) for node in nodes}
        for start in range(0, len(pairs), _NODES_A_READ):
            page = pairs[start : start + _NODES_A_READ]
            reply = unwrap(await self.client.call("GetEdgePropertiesBatch", graph, {"edges": page}))
            for pair, edges in zip(page, reply, strict=True):
                values[RowKind.EDGES, *pair] = tuple(map(bytes, edges))
        return values

    def name_obstacle(self, graph: str, existing: Collection[str]) -> str | None:
        if existing is not self._indexed:
            self._index(existing)
        sharing_its_file = self._graphs_by_file[_file_name(graph)]
        others = sharing_its_file - {graph}
        if others:
            return (
                f"{self.client.endpoint} would store it in the same file as '{min(others)}', and a restart merge them"
            )
        sharing_its_file.add(graph)
        return None

    def _index(self, existing: Collection[str]) -> None:
        self._indexed = existing
        self._graphs_by_file.clear()
        for name in existing:
            self._graphs_by_file[_file_name(name)].add(name)

    async def write_page(self, graph: str, page: Snapshot) -> None:
        """Write it row by row, which keeps every byte."""
        client = self.client
        await tasks.each(page.nodes.items(), lambda row: client.add_node(graph, *row), limit=WRITES_AT_ONCE)
        await tasks.each(page.edges, lambda edge: client.add_edge(graph, *edge), limit=WRITES_AT_ONCE)
        vectors = [(node, snapshot.vector_floats(vector)) for node, vector in page.embeddings.items()]
        await tasks.each(vectors, lambda row: client.add_embedding(graph, *row), limit=WRITES_AT_ONCE)

    @property
    def removal_drops_vector(self) -> bool | None:
        version = version_tuple(self.client.version)
        if version >= (2, 13):
            return True
        return False if version < (2, 7) else None

    async def patch(self, graph: str, changes: Sequence[RowChange]) -> bool:
        client, rows = self.client, diff.rows_to_write(changes)
        pairs, nodes = diff.pairs_to_clear(changes), diff.nodes_to_remove(changes)
        await tasks.each(pairs, lambda pair: client.remove_edges(graph, *pair), limit=WRITES_AT_ONCE)
        await tasks.each(nodes, lambda node: client.remove_node(graph, node), limit=WRITES_AT_ONCE)
        await self.write_page(graph, rows)
        return not rows.embeddings

    async def checkpoint(self, marker: Marker) -> None:
        """Write the shard to disk, and prove that it has one.

        With no persist folder a checkpoint succeeds with a count of 0, as it does on 0.31 when nothing has changed. So
        our marker is changed first; twice, as the engine's own checkpoint may get in between.
        """
        for _ in range(2):
            await self._touch(marker)
            if await self._graphs_checkpointed():
                return
        raise errors.DiskFailure(
            f"{self.client.endpoint} has no persist folder, so a restart would lose all that is moved to it",
            "Restart it with --persist-dir.",
        )

    async def _touch(self, marker: Marker) -> None:
        empty = snapshot.encode(Snapshot(), self.client.format)
        try:
            await self.client.import_snapshot(marker.graph, empty, agent=marker.agent)
        except errors.GraphNotFound:
            raise FleetError(f"{self.client.endpoint} restarted, or our lock was removed", "Run this again.") from None

    async def _graphs_checkpointed(self) -> int:
        try:
            return await self._ask_for_a_checkpoint()
        except errors.EngineError as error:
            if type(error) in (errors.EngineError, errors.DiskFailure):
                error.cause = f"its checkpoint fails ({error.cause})"
                error.next_step = "Check its disk, and on 0.31 look for a graph with a very long name."
            raise

    async def _ask_for_a_checkpoint(self) -> int:
        return await self.client.checkpoint()
