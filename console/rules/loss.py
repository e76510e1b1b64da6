"""What has happened to a shard since a plan last saw it, as the plan's witness tells."""

import math
from collections.abc import Iterable
from dataclasses import dataclass

from console.graph.health import Health
from console.graph.move import End
from console.store.move_record import GraphPhase, MoveRecord
from console.store.stage import Head

_ORDERS_ENOUGH = 100_000  # a restart repeats them all by chance once in so many times
_MOST_NODES_ORDERED = 12


@dataclass(frozen=True)
class WitnessReading:
    """What a shard's witness was found to say, before this run wrote to it."""

    head: Head | None
    restarted: bool = False
    saved_turn: int = 0  # after a restart, the last turn that a checkpoint had put on disk
    loaded_turn: int = 0  # and the last by which all that we had loaded there was on disk without one
    loses_fields: bool = False  # a crash of this engine can cut a node down to the fields last updated

    def health(self, record: MoveRecord, end: End) -> Health:
        """Return what has happened to the shard since the record's content was seen there."""
        if self.head is None:
            return Health.REPLACED
        if self.head.turn < record.turn:
            return Health.ROLLED_BACK
        if not self.restarted:
            return Health.INTACT
        # Content is read during a turn, so only the next one vouches for it. It is verified after that one began.
        needed = record.turn + 1 if record.phase is GraphPhase.LOADING else record.turn
        saved = max(self.saved_turn, self.loaded_turn) if end is End.TARGET and record.verified else self.saved_turn
        if saved < needed:
            return Health.RESTARTED
        return Health.RESUMED if self.loses_fields else Health.RELOADED


def proves_no_restart(node_counts: Iterable[int]) -> bool:
    """Return whether unchanged row order proves that there was no restart, for a plan with no witness.

    A classic engine orders rows anew in every process. These are the sizes of graphs whose order is unchanged.
    """
    return math.prod(math.factorial(min(nodes, _MOST_NODES_ORDERED)) for nodes in node_counts) >= _ORDERS_ENOUGH
