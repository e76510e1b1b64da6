"""What the operator states or chooses, where fleetctl cannot find out."""

from collections.abc import Mapping
from dataclasses import dataclass, field

from console.graph.merge import Winner
from console.graph.move import End, matching
from console.store.stage import Clients


@dataclass(frozen=True)
class Vouched:
    clients: Clients | None = None
    deleted: tuple[str, ...] = ()  # graphs in which all that is missing was deleted by clients
    lost: tuple[str, ...] = ()  # shards that are gone for good
    merge: bool = False
    leave_behind: bool = False  # what cannot travel may be destroyed or stranded
    prefer: Mapping[str, End] = field(default_factory=dict)  # by graph or pattern, the copy that wins conflicts

    def merges(self, graph: str) -> bool:
        return self.merge or matching(graph, self.prefer) is not None

    def winner(self, graph: str, owner: End) -> Winner | None:
        preferred = matching(graph, self.prefer)
        if preferred is None:
            return None
        return Winner.OWNER if preferred is owner else Winner.STRAY

    def flags(self) -> list[str]:
        """The same on a command line, for advice that builds on it."""
        words = ["--clients", str(self.clients)] if self.clients else []
        for graph in self.deleted:
            words += ["--accept-deleted", graph]
        for shard in self.lost:
            words += ["--lost", shard]
        if self.merge:
            words.append("--merge")
        if self.leave_behind:
            words.append("--leave-behind")
        for pattern, end in self.prefer.items():
            words += ["--prefer", str(end) if pattern == "*" else f"{pattern}={end}"]
        return words
