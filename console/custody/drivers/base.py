"""What a driver must know and do."""

from abc import ABC, abstractmethod
from collections.abc import Collection, Sequence
from dataclasses import dataclass

from probes.engine.client import EngineClient
from probes.engine.snapshot import Snapshot


@dataclass(frozen=True)
class Traits:
    """Plain facts about a generation."""

    restart_loses_writes: bool  # so the witness must be able to show a restart
    crash_drops_fields: bool = False  # of a node that was last updated by compare-and-set
    creator_owns_graph: bool = True  # once identities are registered
    exports_vector_without_node: bool = True
    refuses_some_rows: bool = False  # even in its own format
    reports_memory: bool = True  # of each graph
    export_overhead_bytes: int = 0
    move_warning: str | None = None  # for a plan that moves graphs from or to it
    crowded_at: int | None = None  # graphs on one shard
    crowding_warning: str = ""


@dataclass(frozen=True)
class Marker:
    """The graph that holds our lock, and the identity that made it."""

    graph: str
    agent: str


class Driver(ABC):
    traits: Traits

    def __init__(self, client: EngineClient) -> None:
        self.client = client

    # Reading

    @abstractmethod
    async def require_full_view(self) -> None:
        """Refuse if our identity would be shown only some rows."""

    @abstractmethod
    async def evicted_nodes(self, graph: str, rows: Snapshot) -> set[str]:
        """Nodes that this export lacks though the engine holds them. Leaves the graph's removals in `rows.ledger`."""

    @abstractmethod
    async def readable(self, graph: str, nodes: Sequence[str]) -> set[str]:
        """Some of these nodes that the engine serves, if it serves any."""

    async def require_whole(self) -> None:
        """Refuse a shard on which any export may be short."""
        return

    async def kept_everything(self, marker: Marker | None) -> bool:
        """After a cut connection: whether the engine is sure to hold all that it held before."""
        return False

    # Writing

    @abstractmethod
    def name_obstacle(self, graph: str, existing: Collection[str]) -> str | None:
        """Why a graph of that name cannot be kept beside the `existing` ones. Otherwise the name is now spoken for."""

    def needs_chunks(self, rows: Snapshot) -> bool:
        """Whether these rows are too many for one import."""
        return False

    @abstractmethod
    async def persist(self, marker: Marker, graphs: Collection[str], *, thorough: bool) -> None:
        """Return only when all that was written is on disk. `graphs` are those that doing so must not harm."""

    # Deleting

    @abstractmethod
    async def settle_deletions(self, deleted: Collection[str], graphs: Collection[str]) -> None:
        """Called before and after deleting, so that nothing deleted comes back at a restart."""

    async def settle_own_graphs(self) -> None:
        """Called last of all, for what we have done to our locks and witnesses."""
        return
