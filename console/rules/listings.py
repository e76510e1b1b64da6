"""What has become of the graphs that a shard had? Pure.

The fleet's record proves which disk a shard has, and not which rows are on it. So listings are compared too.
"""

import functools
from collections.abc import Collection, Container, Mapping
from dataclasses import dataclass

from console.graph.names import is_a_tenants
from probes.placement import Placement

Nodes = Mapping[str, int | None]  # by graph. None where they were not counted


@dataclass(frozen=True)
class Changes:
    gone: tuple[str, ...] = ()
    emptied: tuple[str, ...] = ()
    has_lost_all: bool = False


@dataclass(frozen=True)
class FleetListing:
    shards: Mapping[str, Nodes]  # those that answered
    placement: Placement | None
    is_whole: bool  # every shard answered
    moving: Container[str] = ()  # the graphs of open plans, whose witnesses answer for them

    @functools.cached_property
    def _may_have_content(self) -> set[str]:
        return {graph for nodes in self.shards.values() for graph, count in nodes.items() if count != 0}

    def _should_be_on(self, shard: str, graph: str) -> bool:
        if graph in self.moving or graph in self._may_have_content:
            return False
        return self.placement.owner(graph) == shard if self.placement else self.is_whole

    def changes(self, shard: str, before: Nodes, *, is_intact: bool) -> Changes:
        """Compare with an earlier listing. On a disk that `is_intact`, newer graphs show that this is only turnover."""
        now = self.shards[shard]
        had = [graph for graph, count in before.items() if count != 0 and is_a_tenants(graph)]
        lacking = [graph for graph in had if graph not in now or (now[graph] == 0 and before[graph])]
        lacking = sorted(graph for graph in lacking if self._should_be_on(shard, graph))
        witnesses: Collection[str] = [graph for graph in now if is_a_tenants(graph)] if is_intact else had
        return Changes(
            gone=tuple(graph for graph in lacking if graph not in now),
            emptied=tuple(graph for graph in lacking if graph in now),
            has_lost_all=bool(lacking) and all(now.get(graph, 0) == 0 for graph in witnesses),
        )


def is_a_shell(nodes: int | None, graph_type: str, *, revives_deleted_graphs: bool) -> bool:
    """Return whether it is what engine 0.31 makes of a deleted graph at a restart."""
    return revives_deleted_graphs and nodes == 0 and graph_type == "Global"
