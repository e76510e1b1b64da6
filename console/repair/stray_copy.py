"""A copy of a graph on a shard that is not its owner, as a repair reports it."""

from dataclasses import dataclass, field

from console.change.comparison import Comparison
from console.graph import diff
from console.graph.diff import Row
from console.graph.merge import MergeResult, Winner
from console.graph.move import Move
from console.watch.state import StrayKind


@dataclass
class StrayCopy:
    graph: str
    shard: str
    owner: str
    kind: StrayKind
    adds: str
    conflicts: tuple[str, ...]
    ancestor: bool
    archives: list[str] = field(default_factory=list)
    repaired: bool = False
    stay_deleted: int = 0  # nodes of the stray copy that the owner has removed since the ancestor
    winner: Winner | None = None  # of the conflicts; None while any waits for the operator's choice
    disputed: tuple[Row, ...] = ()  # the rows that are in conflict

    @property
    def ruling(self) -> str:
        """Return what becomes of the conflicts."""
        if self.winner is None:
            return "Both copies stay until you choose, with --prefer owner or --prefer stray."
        if not self.repaired:
            return f"The {self.winner}'s value will stay; --prefer chooses."
        return f"The {self.winner}'s value stays. The other is in the archive: {', '.join(self.archives)}."


def describe_stray(stray: Move, comparison: Comparison, result: MergeResult) -> StrayCopy:
    there, copy = comparison.there, comparison.stray
    if there is None or (there.seen.empty and copy and not copy.seen.empty):
        kind = StrayKind.MISPLACED
    elif result.edits or result.conflicts:
        kind = StrayKind.SPLIT
    else:
        kind = StrayKind.LEFTOVER
    winner = None
    if result.conflicts and not result.open_conflicts:
        winner = comparison.rules.winner or Winner.OWNER
    return StrayCopy(
        graph=stray.graph,
        shard=stray.source,
        owner=stray.target,
        kind=kind,
        adds=diff.describe(result.edits),
        conflicts=tuple(conflict.words for conflict in result.conflicts),
        ancestor=comparison.rules.ancestor is not None,
        stay_deleted=result.stay_deleted,
        winner=winner,
        disputed=tuple(conflict.row for conflict in result.conflicts),
    )
