"""A bounded memory of the last quarter of an hour, for charts and for findings about change."""

import math
from array import array
from collections import defaultdict, deque
from collections.abc import Mapping, Sequence

from console.watch.state import FleetState, Queue
from probes.gateway import BREAKER_STATES, Breaker

SPAN_S = 900
MAX_POINTS = 450
FLEET = ""  # the key of the fleet's own row; shards are keyed by endpoint
COLUMNS = ("rate", "failures", "latency", "in_flight", "breaker")
_WIDTH = 1 + len(COLUMNS)
FLAP_WINDOW_S = 600
GROWTH_WINDOW_S = 300

Points = list[tuple[float, float]]


def panel_key(title: str) -> str:
    return f"panel {title}"


def _total(values: Sequence[float | None]) -> float | None:
    known = [value for value in values if value is not None]
    return sum(known) if known else None


def _fleet_values(state: FleetState) -> Sequence[float | None]:
    in_flight = state.traffic.in_flight
    if in_flight is None:
        in_flight = _total([shard.load.in_flight for shard in state.shards])
    rate = _total([shard.rate for shard in state.shards])
    failures = _total([shard.failure_rate for shard in state.shards])
    return rate, failures, state.traffic.p99_s, in_flight


class History:
    """Each key has one flat array of rows: a time, then the COLUMNS, with NaN for unknown."""

    def __init__(self) -> None:
        self._rows: dict[str, array[float]] = {}

    def add(self, state: FleetState) -> None:
        self._follow_the_clock(state.at)
        if not self._is_due(state):
            return
        for shard in state.shards:
            breaker = BREAKER_STATES.index(shard.breaker) if shard.breaker else None
            values = (shard.rate, shard.failure_rate, shard.latency_s, shard.load.in_flight, breaker)
            self.record(shard.endpoint, state.at, values)
        self.record(FLEET, state.at, _fleet_values(state))
        for panel in state.panels:
            self.record(panel_key(panel.title), state.at, (panel.value,))
        self._rows = {key: row for key, row in self._rows.items() if row[-_WIDTH] >= state.at - SPAN_S}

    def _follow_the_clock(self, now: float) -> None:
        """When it is set back, the past moves with it."""
        set_back = self._rows[FLEET][-_WIDTH] - now if FLEET in self._rows else 0
        for row in self._rows.values() if set_back > 0 else ():
            for index in range(0, len(row), _WIDTH):
                row[index] -= set_back

    def _is_due(self, state: FleetState) -> bool:
        if FLEET not in self._rows:
            return True
        # Fewer points for a larger fleet keep the whole under about 15 MB.
        points = min(MAX_POINTS, max(30, 300_000 // max(1, len(state.shards))))
        last_at = self._rows[FLEET][-_WIDTH]
        return state.at - last_at >= 0.9 * SPAN_S / points

    def record(self, key: str, at: float, values: Sequence[float | None]) -> None:
        row = self._rows.setdefault(key, array("d"))
        row.extend([at, *[math.nan if value is None else value for value in values]])
        row.extend([math.nan] * (len(COLUMNS) - len(values)))
        while row[0] < at - SPAN_S or len(row) > MAX_POINTS * _WIDTH:
            del row[:_WIDTH]

    def backfill(self, earlier: "History") -> None:
        """Put points from before our first one in front."""
        for key, old in earlier._rows.items():
            new = self._rows.get(key, array("d"))
            keep = sum(not new or at < new[0] for at in old[::_WIDTH])
            self._rows[key] = old[: keep * _WIDTH] + new

    def points(self, key: str, column: str = COLUMNS[0]) -> Points:
        row = self._rows.get(key, array("d"))
        pairs = zip(row[::_WIDTH], row[1 + COLUMNS.index(column) :: _WIDTH], strict=True)
        return [(at, value) for at, value in pairs if not math.isnan(value)]


class Trends:
    """How breakers and queues have moved."""

    def __init__(self) -> None:
        self._tripped: dict[str, float | None] = {}  # since when, for those not closed; None if before we looked
        self._seen: set[str] = set()
        self._opens: dict[str, deque[float]] = defaultdict(lambda: deque(maxlen=100))
        self._depths: dict[str, deque[tuple[float, float]]] = {}

    def breaker(self, endpoint: str, state: Breaker | None, at: float) -> tuple[float | None, int]:
        """Note a breaker's state. Return since when it has not been closed, and how often it opened lately."""
        if state is Breaker.CLOSED:
            self._tripped.pop(endpoint, None)
        elif state and endpoint not in self._tripped:
            self._tripped[endpoint] = at if endpoint in self._seen else None
            self._opens[endpoint].append(at)
        if state:
            self._seen.add(endpoint)
        return self._tripped.get(endpoint), sum(at - then <= FLAP_WINDOW_S for then in self._opens.get(endpoint, ()))

    def queues(self, depths: Mapping[str, float], at: float) -> tuple[Queue, ...]:
        self._depths = {name: self._depths.get(name) or deque(maxlen=MAX_POINTS) for name in depths}
        found = []
        for name, depth in depths.items():
            seen = self._depths[name]
            if not seen or at - seen[-1][0] >= 1:
                seen.append((at, depth))
            while at - seen[0][0] > GROWTH_WINDOW_S:
                seen.popleft()
            found.append(Queue(name, depth, _steady_growth(seen, depth, at)))
        return tuple(found)


def _steady_growth(seen: deque[tuple[float, float]], depth: float, now: float) -> float | None:
    first_at, first = seen[0]
    _, middle = seen[len(seen) // 2]
    watched_long_enough = now - first_at >= 30
    rising = first <= middle < depth
    near_its_peak = depth >= 0.95 * max(value for _, value in seen)
    return depth - first if watched_long_enough and rising and near_its_peak else None
