"""Our own calls on graphs, which an engine counts along with its clients'."""

import time
from collections import Counter, deque

# An engine counts these against no graph.
SHARD_WIDE = ("Health", "Ping", "ListGraphs", "ResourceStats", "ResourceStatsPage", "ClusterMembers", "GetIdentity")
_KEPT_S = 600
_TICK_S = 0.25


class Tally:
    """Our own calls to one engine."""

    def __init__(self) -> None:
        self._ticks: deque[tuple[float, Counter[str]]] = deque()

    def note(self, method: str, graph: str) -> None:
        if method in SHARD_WIDE:
            return
        now = time.time()
        if not self._ticks or now - self._ticks[-1][0] > _TICK_S:
            self._ticks.append((now, Counter()))
            while now - self._ticks[0][0] > _KEPT_S:
                self._ticks.popleft()
        self._ticks[-1][1][graph] += 1

    def between(self, start: float, end: float) -> Counter[str]:
        """Any thread may ask."""
        calls: Counter[str] = Counter()
        for at, by_graph in list(self._ticks):
            if start - _TICK_S <= at <= end:
                calls.update(dict(by_graph))
        return calls
