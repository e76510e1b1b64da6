"""Keeping our work from pushing other graphs out of an engine's memory, where 2.23 loses them.

There are two ways to do that harm:

- Adding a graph or bytes can put a tenant over its share of the memory budget. `require_room` refuses that.
- Under a cap on loaded graphs, loading or creating one graph pushes out the one that was used longest ago. That one
  loses its batches, Cypher writes and embeddings since the last checkpoint. So `before_call` sees each of our calls.
  It checkpoints, takes the places of a few graphs, and from then on sees that only those we loaded are pushed out.

No call tells of a cap. It shows only once a listed graph is not loaded, which is too late for the first graph that is
pushed out. So we also checkpoint before a shard comes to hold more graphs than we have lately seen it keep loaded.
Where that checkpoint might itself erase something, the operator is asked.
"""

import asyncio
import contextlib
import contextvars
import math
import time
from collections.abc import AsyncIterator, Awaitable, Callable, Collection, Mapping
from dataclasses import replace

from console.graph.names import LOCK_PREFIX, RESERVED
from console.rules.room import Budget, Room, TenantShare
from console.store.shard_memory import ShardMemory
from probes import errors, tasks
from probes.engine.client import GraphSize, Resources
from probes.engine.writer import WritingClient
from probes.errors import FleetError
from probes.placement import COMMONS

_FRESH_FOR_S = 1.0
_FRESH_FOR_LOOKS = 10  # so that on a slow link, looking takes at most a tenth of the time
_REMEMBERED_FOR_S = 3600
_UNSAVED_WRITES = ("FromMsgpack", "AddEmbedding")  # those of ours that wait for a checkpoint
_SAVED_FOR_S = 2.0  # how long one checkpoint serves, while we take other graphs' places
_LOADED_FOR_EACH_OF_OURS = 8

AskForResources = Callable[[], Awaitable[Resources | None]]

_inside = contextvars.ContextVar("inside a MemoryGuard", default=False)  # whose own calls must not wait for it


def guard_is_asking() -> bool:
    return _inside.get()


class MemoryGuard:
    """For an engine that loses nothing when it unloads or evicts: it never stands in the way."""

    is_capped = False

    async def note_listing(self, graphs: Collection[str], figures: AskForResources) -> None:
        """These are the shard's graphs now. `figures` gives those that came with the listing."""

    def is_cold(self, graph: str) -> bool:
        """Whether reading it would load it, and so push another graph out."""
        return False

    def size_of(self, graph: str) -> int:
        """0 where it is not known."""
        return 0

    async def tightest(self, sizes: Mapping[str, int]) -> TenantShare | None:
        """The tenant that would be nearest to eviction, if these graphs came to these sizes."""
        return None

    async def require_room(self, sizes: Mapping[str, int]) -> None:
        """Refuse if these graphs, at these sizes, would get any tenant evicted. Otherwise the room is now theirs."""

    async def before_call(self, method: str, graph: str) -> None:
        """Return once that call can do no harm."""

    async def finish(self) -> None:
        """Called as a command that held the lock ends."""


class LossyMemoryGuard(MemoryGuard):
    def __init__(
        self,
        client: WritingClient,
        memory: ShardMemory,
        *,
        checkpoint: Callable[[], Awaitable[None]],
        agree: Callable[[str], Awaitable[None]],
        on_cap: Callable[[int], None],
    ) -> None:
        """`checkpoint` and `agree` raise if they refuse. `on_cap` is told how many graphs we may work on at once."""
        self._client, self._checkpoint, self._agree, self._on_cap = client, checkpoint, agree, on_cap
        self._memory, record = memory, memory.recall(client.endpoint)
        self._most_loaded = record.most_loaded if 0 <= time.time() - record.most_loaded_at < _REMEMBERED_FOR_S else 0
        self._listed: set[str] = set()
        self._loaded: dict[str, GraphSize] = {}
        self._ours: set[str] = set()  # those that we created or loaded
        self._creating: set[str] = set()  # those of them that the last look did not show
        self._first_to_go: set[str] = set()  # those of them that were used longer ago than any other graph
        self._looked_at = -math.inf
        self._fresh_for_s = _FRESH_FOR_S
        self._room: Room | None = None  # None with no budget
        self._reserved: dict[str, int] = {}
        self._saved_at = -math.inf
        self._has_taken_precautions = False
        self._is_unprotected = False  # by the checkpoint that we wanted, in case of a cap
        self._has_unsaved_writes = False
        self._one_at_a_time = asyncio.Lock()

    @contextlib.asynccontextmanager
    async def _turn(self, figures: AskForResources | None = None) -> AsyncIterator[None]:
        """Sole use of this guard, with figures that are fresh."""
        async with self._one_at_a_time:
            token = _inside.set(True)
            try:
                if self._is_stale:
                    await self._look(figures)
                yield
            finally:
                _inside.reset(token)

    # What the engine holds

    @property
    def _is_stale(self) -> bool:
        return time.monotonic() - self._looked_at > self._fresh_for_s

    async def note_listing(self, graphs: Collection[str], figures: AskForResources) -> None:
        self._listed = set(graphs)
        figures_may_be_old = self.is_capped or self._one_at_a_time.locked()  # as we may just have loaded a graph
        if not (figures_may_be_old or guard_is_asking()):
            self._looked_at = -math.inf
            async with self._turn(figures):
                pass

    async def _look(self, figures: AskForResources | None = None) -> None:
        expected, started = self._listed | self._creating, time.monotonic()
        resources = await (figures or self._client.resources)()
        self._fresh_for_s = max(_FRESH_FOR_S, _FRESH_FOR_LOOKS * (time.monotonic() - started))
        if resources is None:
            self._looked_at = math.inf  # this version has neither a cap nor a budget
            return
        missing = expected - resources.graphs.keys()
        if missing:
            self._listed = await self._list()
        if missing & self._listed and not self.is_capped:
            # A graph that is being created, or deleted and created again, is missing once and not twice.
            resources = await self._client.resources() or resources
            self.is_capped = bool(((missing & self._listed) - resources.graphs.keys()) & await self._list())
        self._looked_at, self._loaded = time.monotonic(), resources.graphs
        self._listed |= self._loaded.keys()
        self._creating -= self._listed
        if self.is_capped:
            self._on_cap(self._places)
            self._reserved = {graph: size for graph, size in self._reserved.items() if not self.is_cold(graph)}
        if resources.budget_bytes:
            budget = Budget(resources.budget_bytes, resources.tenant_budget_bytes or resources.budget_bytes)
            self._room = Room(budget, {graph: size.memory_bytes or 0 for graph, size in self._loaded.items()})
            self._room.reserve(self._reserved)

    async def _list(self) -> set[str]:
        return {entry.name for entry in await self._client.list_graphs()}

    def is_cold(self, graph: str) -> bool:
        return self.is_capped and graph in self._listed and graph not in self._loaded

    def size_of(self, graph: str) -> int:
        measured = self._loaded[graph].memory_bytes or 0 if graph in self._loaded else 0
        return max(measured, self._reserved.get(graph, 0))

    # The memory budget

    async def tightest(self, sizes: Mapping[str, int]) -> TenantShare | None:
        async with self._turn():
            return self._tightest(sizes)

    def _tightest(self, sizes: Mapping[str, int]) -> TenantShare | None:
        if self._room is None:
            return None
        if not self.is_capped:
            return self._room.tightest(sizes)
        # Only loaded graphs count as tenants, and each that we add takes the place of another.
        each = filter(None, (self._room.tightest({graph: size}) for graph, size in sizes.items()))
        return max(each, key=lambda share: share.bytes / max(1, share.share), default=None)

    async def require_room(self, sizes: Mapping[str, int]) -> None:
        async with self._turn():
            self._take_room(sizes)

    def _take_room(self, sizes: Mapping[str, int]) -> None:
        share = self._tightest(sizes)
        if share and share.is_over:
            raise share.refusal(self._client.endpoint)
        if self.is_capped:
            sizes = {graph: size for graph, size in sizes.items() if graph in self._loaded}
        self._reserved |= {graph: max(size, self._reserved.get(graph, 0)) for graph, size in sizes.items()}
        if self._room:
            self._room.reserve(sizes)

    # The cap on loaded graphs

    async def before_call(self, method: str, graph: str) -> None:
        needs_care = self.is_capped or self._is_stale or method == "CreateGraph" or method in _UNSAVED_WRITES
        if guard_is_asking() or not needs_care:
            return
        async with self._turn():
            if method == "CreateGraph":  # which pushes a graph out even when it fails
                await self._before_creating(graph)
            elif self.is_cold(graph):
                await self._load(graph)
            self._first_to_go.discard(graph)
            self._has_unsaved_writes |= method in _UNSAVED_WRITES

    async def _before_creating(self, graph: str) -> None:
        self._ours.add(graph)
        self._creating.add(graph)
        if self.is_capped:
            await self._before_pushing_one_out(graph)
        else:
            self._take_room({graph: 0})
            await self._checkpoint_in_case_of_a_cap()
        creations_between_looks = self._places if self._holds_other_tenants else len(self._loaded)
        may_show_a_cap = graph.startswith(LOCK_PREFIX) or len(self._creating) >= creations_between_looks
        if self.is_capped or self._is_unprotected or (may_show_a_cap and not self._is_known_to_fit):
            self._looked_at = -math.inf

    @property
    def _is_known_to_fit(self) -> bool:
        return len(self._loaded) + len(self._creating) <= self._most_loaded

    async def _checkpoint_in_case_of_a_cap(self) -> None:
        if self._is_known_to_fit or self._has_taken_precautions or not self._holds_other_tenants:
            return
        self._has_taken_precautions = True
        try:
            await self._save()
        except (errors.TransportError, errors.Busy):
            raise
        except FleetError as refusal:  # there are signs that a checkpoint would erase something, and none of a cap
            reason = str(refusal).rstrip(".")
            await self._agree(f"{risk_with_no_checkpoint(self._client.endpoint)}. The obstacle is that {reason}")
            await self._let_empty_graphs_go_first()

    async def _let_empty_graphs_go_first(self) -> None:
        """That is enough at the cap. A restart leaves a shard above it, and then several are pushed out at once."""
        self._is_unprotected = True
        await tasks.each([graph for graph in self._others if self._loaded[graph].nodes], self._use, limit=32)

    @property
    def _others(self) -> set[str]:
        """The loaded graphs that we should keep from being pushed out. __commons__ never is."""
        return self._loaded.keys() - self._ours - {COMMONS}

    @property
    def _holds_other_tenants(self) -> bool:
        return any(not graph.startswith(RESERVED) for graph in self._others)

    @property
    def _places(self) -> int:
        """How many of the loaded graphs may be ours."""
        return max(1, len(self._loaded) // _LOADED_FOR_EACH_OF_OURS)

    async def _load(self, graph: str) -> None:
        await self._before_pushing_one_out(graph)
        self._ours.add(graph)
        await self._use(graph)
        await self._look()

    async def _use(self, graph: str) -> None:
        with contextlib.suppress(errors.GraphNotFound, errors.AccessDenied):  # neither loads nor spares anything
            await self._client.count_nodes(graph)

    async def _before_pushing_one_out(self, graph: str) -> None:
        self._take_room({graph: 0})
        await self._agree(risk(self._client.endpoint))
        ours = self._ours & self._loaded.keys()
        takes_a_place = len(ours) < self._places
        if self._has_unsaved_writes or (takes_a_place and time.monotonic() - self._saved_at > _SAVED_FOR_S):
            await self._save()
        if not takes_a_place and self._first_to_go.isdisjoint(self._loaded):
            await tasks.each(self._others, self._use, limit=32)
            self._first_to_go = ours

    async def _save(self) -> None:
        self._first_to_go = set()  # the checkpoint reads every graph first
        await self._checkpoint()
        self._saved_at, self._has_unsaved_writes = time.monotonic(), False

    async def finish(self) -> None:
        if self._creating:
            self._looked_at = -math.inf
        async with self._turn():
            if self.is_capped and self._has_unsaved_writes:  # or our witness would lose them, and report damage
                await self._save()
            elif self._ours and not self.is_capped and len(self._loaded) >= self._most_loaded:
                count, now = len(self._loaded), time.time()
                self._memory.update(
                    self._client.endpoint, lambda old: replace(old, most_loaded=count, most_loaded_at=now)
                )


def risk(shard: str) -> str:
    return (
        f"{shard} keeps only some of its graphs loaded, as under EPISTEMIC_GRAPH_MAX_RESIDENT_GRAPHS. To go on, "
        "fleetctl must load others, which pushes a few of the loaded ones out. It checkpoints such a shard first, so "
        "what has been written so far is safe. Two risks remain, as whenever a client loads a graph there. A batch, "
        "Cypher write or embedding made while this runs can be lost, if its graph is pushed out. And unless the engine "
        "sets EPISTEMIC_GRAPH_WRITE_COALESCE=0, a graph that was pushed out can lose later writes of single nodes and "
        "edges, until the engine restarts. Restarting it without the cap removes both risks"
    )


def risk_with_no_checkpoint(shard: str) -> str:
    return (
        f"fleetctl must create a graph on {shard}, and cannot checkpoint it first. That is safe unless the engine sets "
        "EPISTEMIC_GRAPH_MAX_RESIDENT_GRAPHS. If it does, other graphs can be pushed out of memory, and lose their "
        "latest batches, Cypher writes and embeddings"
    )
