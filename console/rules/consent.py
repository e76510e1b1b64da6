"""What the operator has stated or allowed, where fleetctl cannot find out or must not decide alone."""

import glob
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, field, replace

from console.graph.merge import Winner
from console.graph.move import End, matching
from console.store.stage import Clients
from console.support.command import Command
from console.support.reason import AdvisedError, ReasonCode, Remedy, RemedyKind


class Unaccepted(AdvisedError):
    """Nothing was done, as it would have given something up."""

    def __init__(self, cause: str, next_step: str) -> None:
        super().__init__(cause, next_step, ReasonCode.WOULD_LEAVE_BEHIND, Remedy(RemedyKind.LEAVE_BEHIND))


@dataclass(kw_only=True)
class Consent:
    """What the operator has allowed one command to do, and so how to run it again with more allowed.

    Each field down to `owners` is a flag of the command line.
    """

    clients: Clients | None = None  # the list that clients use
    deleted: tuple[str, ...] = ()  # graphs in which all that is missing was deleted by clients
    lost: tuple[str, ...] = ()  # shards that are gone for good
    merge: bool = False  # copies that differ may be merged
    merged_graphs: tuple[str, ...] = ()  # the same, for these graphs alone
    leave_behind: bool = False  # whatever cannot travel may be destroyed or stranded
    prefer: Mapping[str, End | Winner] = field(default_factory=dict)  # by graph or pattern, who wins conflicts
    owners: Mapping[str, str] = field(default_factory=dict)  # by graph or pattern, the agent that owns it
    left_behind_by_plan: Collection[str] = ()  # graphs and shards for which a plan was made with --leave-behind
    command: Command | None = None  # the one that is running, less these flags. None if it does not take them

    def with_remedy(self, remedy: Remedy, graphs: Sequence[str] = ()) -> "Consent":
        """Return what the operator has said, once they choose that remedy. With no `graphs`, a merge is for all."""
        said = replace(self, clients=Clients(remedy.clients)) if remedy.clients else self
        match remedy.kind:
            case RemedyKind.MERGE:
                return replace(said, merge=not graphs, merged_graphs=tuple(graphs))
            case RemedyKind.KEEP_SOURCE | RemedyKind.KEEP_TARGET:
                end = End.SOURCE if remedy.kind is RemedyKind.KEEP_SOURCE else End.TARGET
                return replace(said, prefer={**{glob.escape(graph): end for graph in graphs}, **said.prefer})
            case RemedyKind.ACCEPT_DELETED:
                return replace(said, deleted=(*said.deleted, *graphs))
            case RemedyKind.DECLARE_LOST:
                return replace(said, lost=(*said.lost, *remedy.shards))
            case RemedyKind.LEAVE_BEHIND:
                return replace(said, leave_behind=True)
            case _:
                return said

    def accepts_deleted(self, graph: str) -> bool:
        return graph in self.deleted

    def merges(self, graph: str) -> bool:
        return self.merge or graph in self.merged_graphs or matching(graph, self.prefer) is not None

    def winner(self, graph: str, owner: End) -> Winner | None:
        """Return which copy wins the graph's conflicts, in a merge into that end."""
        preferred = matching(graph, self.prefer)
        if isinstance(preferred, End):
            return Winner.OWNER if preferred is owner else Winner.STRAY
        return preferred

    def leaves_behind(self, subject: str) -> bool:
        return self.leave_behind or subject in self.left_behind_by_plan

    def require_leave_behind(self, subject: str, cause: str) -> None:
        if not self.leaves_behind(subject):
            again = replace(self, leave_behind=True).as_command()
            raise Unaccepted(cause, f"If that can be given up, run {again}.")

    def accepting_deleted(self, *graphs: str) -> Command | None:
        """Return the running command, with word that clients deleted what these graphs lack.

        Return None if it cannot be told.
        """
        return replace(self, deleted=(*self.deleted, *graphs)).as_command() if self.command else None

    def as_command(self, command: Command | None = None) -> Command:
        """Return the running command, or another, with all that the operator has said."""
        return (command or self.command or Command()).plus(*self._flags())

    def _flags(self) -> list[str]:
        repeated = {
            "--clients": [self.clients] if self.clients else [],
            "--accept-deleted": self.deleted,
            "--merge-graph": self.merged_graphs,
            "--lost": self.lost,
            "--owner": [f"{graph}={agent}" for graph, agent in self.owners.items()],
        }
        switches = {"--merge": self.merge, "--leave-behind": self.leave_behind}
        words = [word for flag, values in repeated.items() for value in values for word in (flag, str(value))]
        words += [flag for flag, is_given in switches.items() if is_given]
        for pattern, side in self.prefer.items():
            words += ["--prefer", str(side) if pattern == "*" else f"{pattern}={side}"]
        return words
