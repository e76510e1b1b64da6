"""What a driver must know and do."""

import asyncio
from abc import ABC, abstractmethod
from collections.abc import Awaitable, Callable, Collection, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

from console.graph.diff import Row, RowChange, Value
from console.settings.access import Access
from probes import errors, tasks
from probes.engine import spool
from probes.engine.client import GraphEntry, Resources, unwrap
from probes.engine.snapshot import Snapshot, is_finite
from probes.engine.writer import WritingClient


@dataclass(frozen=True)
class Traits:
    """Plain facts about a generation."""

    restart_loses_writes: bool  # so the witness must be able to show a restart
    crash_drops_fields: bool = False  # of a node that was last updated by compare-and-set
    creator_owns_graph: bool = True  # once identities are registered
    exports_vector_without_node: bool = True
    refuses_some_rows: bool = False  # even in its own format
    reports_memory: bool = True  # of each graph
    stores_beside: bool = False  # time series, blobs, tables and more, none of them in an export
    keeps_rdf_apart: bool = False  # a predicate's values after the first
    hides_by_principal: bool = False  # series and blobs are served only to whoever wrote them
    series_are_shard_wide: bool = False  # so two graphs that name the same one share its points
    eviction_loses_data: bool = False  # under a memory budget or a cap on loaded graphs
    revives_deleted_graphs: bool = False  # at a restart
    forgets_unsaved_graphs: bool = False  # those on which a checkpoint failed
    may_offload: bool = False  # an idle graph, which then exports as empty
    stamp_sees_every_write: bool = False
    ledger_has_every_node_write: bool = True  # so a client's write that we overwrote can be put back
    export_overhead_bytes: int = 0
    move_warning: str | None = None  # for a plan that moves graphs from or to it
    crowded_at: int | None = None  # graphs on one shard
    crowding_warning: str = ""


@dataclass(frozen=True)
class Marker:
    """The graph that holds our lock, and the identity that made it."""

    graph: str
    agent: str


@dataclass(frozen=True)
class Hidden:
    """What an export lacks, though the engine holds it."""

    nodes: set[str] = field(default_factory=set)  # some that can still be read
    suspected: bool = False  # no such node is known, but there are signs of some, as there are after a ClearGraph
    may_be_deleted: bool = False  # on this engine a client's deletion can look the same. Then `nodes` has them all


CheckpointGuard = Callable[[], Awaitable[None]]  # raises if a checkpoint would erase anything


class Driver(ABC):
    traits: Traits

    def __init__(self, client: WritingClient, access: Access) -> None:
        self.client = client
        self.access = access
        self._listing: Mapping[str, GraphEntry] = {}
        self._resources: list[Resources | None] = []  # since the last listing
        self._known: dict[str, bool] = {}
        self._learning = asyncio.Lock()

    async def list_graphs(self) -> Mapping[str, GraphEntry]:
        """Where memory must be watched, its figures come in the same round trip."""
        if not self.traits.eviction_loses_data:
            entries, self._resources = await self.client.list_graphs(), []
        else:
            entries, resources = await tasks.both(self.client.list_graphs(), self.client.resources())
            self._resources = [resources]
        self._listing = {entry.name: entry for entry in entries}
        return self._listing

    async def resources(self) -> Resources | None:
        """Return the engine's resource figures, as of the last listing or later."""
        if not self._resources:
            async with self._learning:
                self._resources = self._resources or [await self.client.resources()]
        return self._resources[0]

    async def knows(self, method: str, params: dict[str, Any] | None = None) -> bool:
        """Return whether this engine answers such a request."""
        if method not in self._known:
            async with self._learning:
                if method not in self._known:
                    self._known[method] = await self._answers(method, params)
        return self._known[method]

    async def _answers(self, method: str, params: dict[str, Any] | None) -> bool:
        # An engine that knows the method may not know these parameters, and then it names no method.
        async with self.client.another() if params else self.client.for_a_doubtful_call() as alone:
            try:
                await alone.call(method, params=params)
            except errors.Unsupported:
                return False
        return True

    # Reading

    @abstractmethod
    async def require_full_view(self) -> None:
        """Refuse if our identity would be shown only some rows."""

    @abstractmethod
    async def hidden(self, graph: str, rows: Snapshot) -> Hidden:
        """Return what this export lacks. Leaves the graph's removals in `rows.ledger`."""

    @abstractmethod
    async def readable(self, graph: str, nodes: Sequence[str]) -> dict[str, bytes]:
        """Return the properties of whichever of these nodes the engine serves.

        A signed engine is asked for a sample.
        """

    async def read_rows(self, graph: str, rows: Collection[Row]) -> dict[Row, Value]:
        """Return the nodes and edges among these rows, as they are now."""
        raise NotImplementedError

    async def look_deleted(self, rows: Snapshot, nodes: Collection[str]) -> bool:
        """Return whether these nodes, which are hidden from an export and may have been deleted, most likely were."""
        return False

    async def may_hide_nodes(self, graph: str) -> bool:
        """Return whether a checkpoint could harm the graph, by a cheap test. Reading the graph then settles it."""
        return False

    async def offloads(self) -> bool | None:
        """Return whether the engine's metrics say that it offloads idle graphs.

        Return None when there are none to say.
        """
        return False

    async def stamp(self, graph: str) -> str:
        """Return a cheap sign that changes when the graph does, as of the last listing or later.

        Empty if there is none.
        """
        return ""

    async def audited_writes(self, graph: str) -> int:
        """Return the length of the graph's audit chain; 0 where the engine keeps none."""
        if not await self.knows("AuditVerify"):
            return 0
        return int(unwrap(await self.client.call("AuditVerify", graph))["entries"])

    async def kept_everything(self, marker: Marker | None) -> bool:
        """Return whether the engine is sure to hold all that it held before a cut connection."""
        return False

    # What we cannot carry, in words

    async def bound_to_graph(self, graph: str, *, sample: int | None = None) -> list[str]:
        """Return what deleting the graph would destroy or strand.

        With `sample`, only that many nodes are asked about.
        """
        return []

    async def bound_to_shard(self, *, channels: bool = True, tables: bool = True) -> list[str]:
        return []

    async def tables(self) -> dict[str, bool]:
        """Return the name of each SQL table that clients have made, and whether it is a view."""
        return {}

    async def removed_among(self, graph: str, nodes: Sequence[str]) -> set[str]:
        """Return the nodes that a client has removed, though `read_rows` still gives them."""
        return set()

    async def feed_head(self, graph: str, at_least: int = 0) -> int | None:
        """Return the position that the graph's next change will have in its change feed.

        Return None if there is no feed.
        """
        return None

    # Writing

    @abstractmethod
    def name_obstacle(self, graph: str, existing: Collection[str]) -> str | None:
        """Return why a graph of that name cannot be kept beside the `existing` ones.

        Otherwise the name is now spoken for.
        """

    def reserved_nodes(self, rows: Snapshot) -> set[str]:
        """Return the nodes that only the engine itself may write."""
        return set()

    @property
    def chokes_on_vectors(self) -> bool:
        """Return whether one embedding that holds NaN or infinity makes it lose other graphs at its next restart."""
        return False

    def harmful_vectors(self, rows: Snapshot) -> list[str]:
        """Return the nodes with such embeddings."""
        if not self.chokes_on_vectors:
            return []
        return [node for node, vector in rows.embeddings.items() if not is_finite(vector)]

    def needs_pages(self, rows: Snapshot, size: int) -> bool:
        """Return whether these rows cannot go in one import."""
        return size > spool.IN_MEMORY

    @abstractmethod
    async def write_page(self, graph: str, page: Snapshot) -> None: ...

    async def pages_spare_a_checkpoint(self) -> bool:
        """Return whether pages and patches are on disk at once, where an import is not."""
        return False

    async def write_page_durably(self, graph: str, page: Snapshot) -> None:
        """Write a page of rows so that it outlives a crash. Only an engine whose pages spare a checkpoint can."""
        raise NotImplementedError

    @property
    def removal_drops_vector(self) -> bool | None:
        """Return whether RemoveNode takes the node's embedding too. None where that is not known."""
        return None

    async def patch(self, graph: str, changes: Sequence[RowChange]) -> bool:
        """Apply the changes by whatever calls the engine has. Return whether a crash would keep all of it."""
        raise NotImplementedError

    @abstractmethod
    async def persist(self, marker: Marker, guard: CheckpointGuard, graphs: Collection[str]) -> None:
        """Return only when all that was written to these graphs is on disk."""

    # Deleting

    @abstractmethod
    async def settle_deletions(self, deleted: Collection[str], guard: CheckpointGuard) -> None:
        """Call this before and after deleting, so that nothing deleted comes back at a restart."""

    async def settle_own_graphs(self) -> None:
        """Call this last of all, to save what we have done to our locks and witnesses."""
        return
