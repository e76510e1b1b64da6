"""Choosing moves under manual placement, so that shards end up about equally full. Pure."""

import bisect
from collections.abc import Mapping, Sequence
from typing import NamedTuple

from console.graph.move import Move

_EVEN_ENOUGH = 0.1  # of the mean


class _Graph(NamedTuple):
    weight: int
    name: str
    shard: str


def even_out(
    weights: Mapping[str, Mapping[str, int]], new: Sequence[str], fixed: Sequence[Move], *, balance: bool
) -> list[Move]:
    """Empty the shards that leave, and with `balance`, even out the rest. `weights` are by shard, then by graph."""
    scales = _Scales(weights, new, fixed)
    scales.house_the_homeless()
    if balance:
        scales.level()
    return scales.moves


class _Scales:
    def __init__(self, weights: Mapping[str, Mapping[str, int]], new: Sequence[str], fixed: Sequence[Move]) -> None:
        self.moves: list[Move] = []
        self._load = dict.fromkeys(new, 0)
        self._movable: dict[str, list[_Graph]] = {name: [] for name in new}
        self._homeless: list[_Graph] = []
        pinned = {move.graph: move.target for move in fixed}
        for shard, graphs in weights.items():
            for name, weight in graphs.items():
                if name in pinned:
                    self._load[pinned[name]] += weight
                elif shard in new:
                    self._load[shard] += weight
                    self._movable[shard].append(_Graph(weight, name, shard))
                else:
                    self._homeless.append(_Graph(weight, name, shard))
        for movable in self._movable.values():
            movable.sort()

    def house_the_homeless(self) -> None:
        """Place the largest first, each on the shard that is then the emptiest."""
        for graph in sorted(self._homeless, reverse=True):
            self._send(graph, self._emptiest())

    def level(self) -> None:
        """Move the graph that best closes the gap between the fullest shard and the emptiest, until it is small."""
        load = self._load
        mean = sum(load.values()) / len(load)
        givers = list(load)
        while givers:
            fullest = max(givers, key=load.__getitem__)
            emptiest = self._emptiest()
            gap = load[fullest] - load[emptiest]
            if gap <= _EVEN_ENOUGH * mean:
                return
            furthest_from_mean = max(load[fullest] - mean, mean - load[emptiest])
            graph = _nearest(self._movable[fullest], ideal=min(gap / 2, furthest_from_mean), below=0.9 * gap)
            if graph is None:
                givers.remove(fullest)  # its graphs are too large to help, but others may still even out
                continue
            self._movable[fullest].remove(graph)
            load[fullest] -= graph.weight
            self._send(graph, emptiest)

    def _emptiest(self) -> str:
        return min(self._load, key=self._load.__getitem__)

    def _send(self, graph: _Graph, target: str) -> None:
        self._load[target] += graph.weight
        self.moves.append(Move(graph.name, graph.shard, target))


def _nearest(by_weight: Sequence[_Graph], *, ideal: float, below: float) -> _Graph | None:
    at = bisect.bisect_left(by_weight, ideal, key=lambda graph: graph.weight)
    neighbours = by_weight[max(0, at - 1) : at + 1]
    useful = [graph for graph in neighbours if 0 < graph.weight < below]
    return min(useful, key=lambda graph: abs(graph.weight - ideal), default=None)
