"""Watching the memory of a 2.23 engine, which loses what it drops from there.

The guard collects the proof that a shard is unfit (see `rules.fitness`), and keeps our own work from making it so:
`require_room` refuses a graph or bytes that would put a tenant over its share of the memory budget.
"""

import asyncio
import math
import time
from collections.abc import Awaitable, Callable, Collection, Mapping

from console.graph.names import RELAY_PROBE
from console.rules.fitness import Proof, Unfit
from console.rules.room import Budget, Room, TenantShare
from probes.engine.client import EngineClient, GraphSize, Resources
from probes.placement import COMMONS

_FRESH_FOR_S = 1.0
_FRESH_FOR_LOOKS = 10  # so that on a slow link, looking takes at most a tenth of the time

AskForResources = Callable[[], Awaitable[Resources | None]]


class MemoryGuard:
    """The guard of an engine that loses nothing when it unloads or evicts. It never stands in the way."""

    def __init__(self) -> None:
        self.proofs: set[Proof] = set()
        self.hibernated: set[str] = set()  # graphs that the engine has evicted whole

    async def note_listing(self, graphs: Collection[str], figures: AskForResources) -> None:
        """These are the shard's graphs now. `figures` gives those that came with the listing."""

    async def look(self) -> None:
        """Return once the engine's figures have been read again."""

    def is_cold(self, graph: str) -> bool:
        """Return whether reading it would load it, and so push another graph out."""
        return False

    def size_of(self, graph: str) -> int:
        """Return 0 where it is not known."""
        return 0

    async def tightest(self, sizes: Mapping[str, int]) -> TenantShare | None:
        """Return the tenant that would be nearest to eviction, if these graphs came to these sizes."""
        return None

    async def require_room(self, sizes: Mapping[str, int]) -> None:
        """Refuse if these graphs, at these sizes, would get any tenant evicted. Otherwise the room is now theirs."""

    async def before_call(self, method: str, graph: str) -> None:
        """Refuse a call that would push another graph out of memory."""


class LossyMemoryGuard(MemoryGuard):
    def __init__(self, client: EngineClient) -> None:
        super().__init__()
        self._client = client
        self._listed: set[str] = set()
        self._loaded: dict[str, GraphSize] = {}
        self._looked_at = -math.inf
        self._next_look: asyncio.Future[None] | None = None  # one that has not begun
        self._fresh_for_s = _FRESH_FOR_S
        self._room: Room | None = None  # None with no budget
        self._reserved: dict[str, int] = {}
        self._is_a_relay = False
        self._one_at_a_time = asyncio.Lock()

    async def look(self) -> None:
        """Callers that arrive together share one look."""
        if self._next_look is None:
            self._next_look = asyncio.ensure_future(self._look())
            self._next_look.add_done_callback(lambda look: look.cancelled() or look.exception())  # its callers may go
        await asyncio.shield(self._next_look)

    async def _look(self) -> None:
        async with self._one_at_a_time:
            self._next_look, started = None, time.monotonic()
            await self._take_in(await self._client.resources())
            self._fresh_for_s = max(_FRESH_FOR_S, _FRESH_FOR_LOOKS * (time.monotonic() - started))

    async def note_listing(self, graphs: Collection[str], figures: AskForResources) -> None:
        async with self._one_at_a_time:
            self._listed = set(graphs)
            await self._take_in(await figures())

    async def _take_in(self, resources: Resources | None) -> None:
        self._looked_at = time.monotonic()
        if resources is None:  # this version has neither a cap nor a budget
            return
        self.hibernated |= {graph for graph, size in resources.graphs.items() if size.hibernated}
        if resources.evictions or self.hibernated:
            self.proofs.add(Proof.EVICTS)
        if missing := self._listed - resources.graphs.keys():
            await self._see_whether_unloaded(missing)
        self._loaded = resources.graphs
        self._listed |= self._loaded.keys()
        if resources.budget_bytes:
            budget = Budget(resources.budget_bytes, resources.tenant_budget_bytes or resources.budget_bytes)
            self._room = Room(budget, {graph: size.memory_bytes or 0 for graph, size in self._loaded.items()})
            self._room.reserve(self._reserved)

    async def _see_whether_unloaded(self, missing: set[str]) -> None:
        """A graph that is being created or deleted is missing from the figures once, and not twice."""
        if Proof.UNLOADS in self.proofs or self._is_a_relay:
            return
        self._listed = await self._list()
        if missing.isdisjoint(self._listed):
            return
        # A relay lists the graphs of several engines, and gives the figures of one.
        self._is_a_relay = await self._client.call("Ping", RELAY_PROBE) == RELAY_PROBE
        again = None if self._is_a_relay else await self._client.resources()
        if again and ((missing & self._listed) - again.graphs.keys()) & await self._list():
            self.proofs.add(Proof.UNLOADS)

    async def _list(self) -> set[str]:
        return {entry.name for entry in await self._client.list_graphs()}

    def is_cold(self, graph: str) -> bool:
        return Proof.UNLOADS in self.proofs and graph in self._listed and graph not in self._loaded

    def size_of(self, graph: str) -> int:
        measured = self._loaded[graph].memory_bytes or 0 if graph in self._loaded else 0
        return max(measured, self._reserved.get(graph, 0))

    async def tightest(self, sizes: Mapping[str, int]) -> TenantShare | None:
        if time.monotonic() - self._looked_at > self._fresh_for_s:
            await self.look()
        return self._room.tightest(sizes) if self._room else None

    async def require_room(self, sizes: Mapping[str, int]) -> None:
        share = await self.tightest(sizes)
        if share and share.is_over:
            raise share.refusal(self._client.endpoint)
        self._reserved |= {graph: max(size, self._reserved.get(graph, 0)) for graph, size in sizes.items()}
        if self._room:
            self._room.reserve(sizes)

    async def before_call(self, method: str, graph: str) -> None:
        if method == "CreateGraph":
            await self.require_room({graph: 0})
        elif Proof.UNLOADS in self.proofs and graph in self._listed and graph != COMMONS:
            await self.look()  # clients unload graphs all the time
        if self.is_cold(graph) or (method == "CreateGraph" and Proof.UNLOADS in self.proofs):
            raise Unfit(self._client.endpoint, self.proofs)
