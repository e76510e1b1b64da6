"""Which graphs pass through a relay, and between which shards."""

import functools

from console.graph.move import End, Move
from console.graph.names import RESERVED
from console.rebalance.plan import Plan


class RelayedGraphs:
    """The graphs that pass through the relay: those that the added shard gains, or the removed one loses."""

    def __init__(self, plan: Plan) -> None:
        self.name = plan.relayed_name()
        self.own_end = End.TARGET if self.name in plan.new else End.SOURCE
        self._placements = {End.SOURCE: plan.placement_before, End.TARGET: plan.placement_after}
        self._affinity = plan.placement_after.affinity
        self.move_of = functools.lru_cache(maxsize=50_000)(self._move_of)

    @property
    def is_removal(self) -> bool:
        return self.own_end is End.SOURCE

    def shard_of(self, graph: str, end: End) -> str:
        """Any graph that is not relayed is for the engine behind the relay, as it would be with no relay."""
        move = self.move_of(graph)
        return move.at(end) if move else self.name

    def key(self, graph: str) -> str:
        return self._affinity.anchor(graph) if self._affinity else graph

    def owner(self, graph: str, end: End) -> str:
        return self._placements[end].owner(graph)

    def shards_at(self, end: End) -> tuple[str, ...]:
        return (self.name,) if end is self.own_end else self._placements[end].endpoints

    def _move_of(self, graph: str) -> Move | None:
        if graph.startswith(RESERVED) or self.owner(graph, self.own_end) != self.name:
            return None
        return Move(graph, self.owner(graph, End.SOURCE), self.owner(graph, End.TARGET))
