"""The drill's store calls: a first-come, first-served pool, and a strict account of what was acknowledged."""

import asyncio
from collections import Counter, defaultdict
from typing import Any

from console.drills.provider import ProviderCounts, TurnFailed
from console.drills.scenario import StorePool
from engine_stub.fleet import LocalFleet
from probes import errors, tasks
from probes.engine import snapshot
from probes.engine.snapshot import Edge

_RETRY_WAITS = (0.05, 0.15, None)


class Pool:
    def __init__(self, fleet: LocalFleet, settings: StorePool, tally: ProviderCounts) -> None:
        self._fleet, self._settings, self._tally = fleet, settings, tally
        self._connections = asyncio.Semaphore(settings.pool)
        # What each node may hold: the acknowledged value, and any sent later whose outcome is unknown.
        self._nodes: dict[str, dict[str, tuple[bytes | None, ...]]] = defaultdict(dict)
        self._edges: dict[str, Counter[Edge]] = defaultdict(Counter)
        self._lost: set[tuple[str, str, bytes | None]] = set()

    async def call(self, method: str, graph: str, params: dict[str, Any]) -> Any:
        """Make the call up to three times, but only while it provably did not run."""
        for wait in _RETRY_WAITS:
            try:
                result = await self._once(method, graph, params)
            except (errors.Unreachable, errors.Busy):
                if wait is not None:
                    self._tally.counts["store retries"] += 1
                    with self._tally.timing("outage"):
                        await asyncio.sleep(wait)
            except errors.EngineError as error:
                if method == "AddNode":
                    node = params["node_id"]
                    self._nodes[graph][node] = (*self._nodes[graph].get(node, (None,)), params["properties_msgpack"])
                unknown = isinstance(error, errors.OutcomeUnknown)
                raise TurnFailed("store outcome unknown" if unknown else "store refused") from None
            else:
                self._note(method, graph, params, result)
                return result
        raise TurnFailed("store unreachable")

    async def place(self, method: str, graph: str, params: dict[str, Any]) -> None:
        """Make a write while setting up. It is counted, and does not go through the pool."""
        self._note(method, graph, params, await self._fleet.gateway.call(method, graph, params))

    async def _once(self, method: str, graph: str, params: dict[str, Any]) -> Any:
        with self._tally.timing("pool"):
            await self._connections.acquire()
        try:
            self._tally.counts["store calls"] += 1
            with self._tally.timing("store"):
                await asyncio.sleep(self._settings.hold)
                return await self._fleet.gateway.call(method, graph, params)
        finally:
            self._connections.release()

    def _note(self, method: str, graph: str, params: dict[str, Any], result: Any) -> None:
        if method == "AddNode":
            self._nodes[graph][params["node_id"]] = (params["properties_msgpack"],)
        elif method == "AddEdge":
            self._edges[graph][params["source_id"], params["target_id"], params["properties_msgpack"]] += 1
        else:
            self._check(graph, params["node_id"], result)

    def _check(self, graph: str, node: str, found: bytes | None) -> None:
        if found not in (allowed := self._nodes[graph].get(node, (found,))):
            self._lost.add((graph, node, allowed[0]))

    async def lost_writes(self) -> int:
        """Read every graph back from its owner, and count acknowledged writes that are not there."""
        lost_edges = 0

        async def read_back(graph: str) -> None:
            nonlocal lost_edges
            async with self._fleet.client(self._fleet.gateway.placement.owner(graph)) as client:
                try:
                    content = snapshot.parse((await client.export(graph)).decode())
                except errors.GraphNotFound:
                    content = snapshot.Snapshot()
            for node in self._nodes[graph]:
                self._check(graph, node, content.nodes.get(node))
            lost_edges += (self._edges[graph] - Counter(content.edges)).total()

        await tasks.each(list(self._nodes), read_back, limit=2)
        return len(self._lost) + lost_edges
