"""The engine client that can also change a shard. Of the console, only `change/` may import it."""

import asyncio
from functools import cached_property
from typing import Any

import msgpack

from probes import errors
from probes.engine import snapshot
from probes.engine.client import MAX_REPLY_BYTES, EngineClient, unwrap
from probes.engine.connection import Wanted
from probes.engine.snapshot import Format

_REMOVALS_A_BATCH = 1000


class WritingClient(EngineClient):
    def _may_send(self, method: str) -> bool:
        return True

    @cached_property
    def _removing(self) -> asyncio.Lock:
        return asyncio.Lock()

    async def create_graph(self, graph: str, graph_type: str, *, agent: str | None = None) -> None:
        await self.call("CreateGraph", params={"graph_name": graph, "graph_type": graph_type}, agent=agent)

    async def delete_graph(self, graph: str, *, agent: str | None = None) -> None:
        await self.call("DeleteGraph", params={"graph_name": graph}, agent=agent)

    async def add_node(self, graph: str, node: str, properties: bytes) -> None:
        await self.call("AddNode", graph, {"node_id": node, "properties_msgpack": properties})

    async def add_edge(self, graph: str, source: str, target: str, properties: bytes) -> None:
        await self.call("AddEdge", graph, {"source_id": source, "target_id": target, "properties_msgpack": properties})

    async def add_embedding(self, graph: str, node: str, vector: list[float]) -> None:
        await self.call("AddEmbedding", graph, {"node_id": node, "embedding": vector})

    async def remove_node(self, graph: str, node: str) -> bool:
        """Return False if it had to go by a batch, which leaves its embedding."""
        if await self._runs("RemoveNode", graph, {"node_id": node}):
            return True
        await self._remove_by_batch(graph, [node])
        return False

    async def remove_edges(self, graph: str, source: str, target: str) -> None:
        """Remove every parallel edge from one node to another."""
        ends = {"source_id": source, "target_id": target}
        if not await self._runs("RemoveEdge", graph, ends):
            await self.batch(graph, [{"op": "remove_edge", "source": source, "target": target, **ends}])

    async def clear(self, graph: str) -> None:
        """Engine 2.23 runs ClearGraph only once for each graph, and that one belongs to the graph's clients."""
        if self.format is not Format.FLAT:
            await self.call("ClearGraph", graph)
            return
        # An import alone would leave the nodes on disk, and readable. A batch alone would leave their embeddings.
        nodes = await self.call("NodeIds", graph)
        for start in range(0, len(nodes), _REMOVALS_A_BATCH):
            await self._remove_by_batch(graph, nodes[start : start + _REMOVALS_A_BATCH])
        await self.import_snapshot(graph, snapshot.encode(snapshot.Snapshot(), self.format))

    async def clear_ledger(self, graph: str) -> bool:
        """Return False if the engine did not. Engine 2.23 does it only once for each graph, until it restarts."""
        return await self._runs("ClearLedger", graph, None)

    async def _remove_by_batch(self, graph: str, nodes: list[str]) -> None:
        await self.batch(graph, [{"op": "remove_node", "id": node, "node_id": node} for node in nodes])

    async def _runs(self, method: str, graph: str, params: dict[str, Any] | None) -> bool:
        """Ask for a removal, and tell whether the engine ran it."""
        if self.format is not Format.FLAT:
            await self.call(method, graph, params)
            return True
        async with self._removing:
            try:
                await self.call(method, graph, params, wanted=Wanted(MAX_REPLY_BYTES, may_be_skipped=True))
            except errors.Skipped:
                return False
        return True

    async def batch(self, graph: str, operations: list[dict[str, Any]] | bytes) -> None:
        packed = operations if isinstance(operations, bytes) else msgpack.packb(operations)
        result = await self.call("BatchUpdate", graph, {"operations_msgpack": packed})
        failures = unwrap(result).get("errors")
        if failures:
            raise errors.EngineError(f"the engine refused part of a batch: {failures[0]}")

    async def touch_nothing(self, graph: str) -> None:
        """It changes no row and logs nothing, but 0.31 then counts the graph as changed."""
        await self.call("TouchNodes", graph, {"node_ids": []})

    async def import_snapshot(self, graph: str, data: bytes, *, agent: str | None = None) -> None:
        """Replace the graph's content. On a classic engine this is not on disk until `checkpoint`."""
        await self.call("FromMsgpack", graph, {"msgpack": data}, agent=agent)

    async def checkpoint(self) -> int:
        """Write the shard to disk, and return how many graphs were written. Classic engines only."""
        count = str(await self.call("Checkpoint")).removeprefix("checkpoint_complete:")
        if not count.isdecimal():
            raise errors.EngineError("the reply to Checkpoint does not say that it completed")
        return int(count)
