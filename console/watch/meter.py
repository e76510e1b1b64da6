"""Rates and gauges from successive scrapes, whether ours or the ones Prometheus stored.

PromQL's rate() misses a counter's first value, and a burst of failures is exactly that. So rates are worked out
here: a series that appears counts from zero, and a step in which any counter falls is left out.
"""

from collections import defaultdict, deque
from collections.abc import Callable, Iterable, Iterator, Mapping
from dataclasses import dataclass, field, replace
from typing import NamedTuple

from console.graph.names import RESERVED
from console.watch.state import Calls, Checkpoints, Load, Traffic
from probes import metrics
from probes.engine.tally import Tally
from probes.gateway import BREAKER_STATES
from probes.metrics import Sample

WINDOW_S = 30
_FORGET_S = 600
_CLOCK_JITTER_S = 1
_MIXED_FOR_S = 120
_TOO_FEW_TO_TELL = 10
_FIRST_SCRAPE_LASTS_S = 120  # until a second one shows how often they come
_MONITORING = ("/daemon/status", "/daemon/shards", "/metrics", "/metrics/*", "/health")
_QUEUES = {metrics.INGEST_QUEUE: "ingest queue", metrics.INGEST_LAG: "lag", metrics.DISPATCH_QUEUE: "dispatch queue"}

Key = tuple[str, tuple[tuple[str, str], ...]]


class MeterRow(NamedTuple):
    """One series, as it stands now."""

    name: str
    labels: dict[str, str]
    value: float
    rate: float

    def label(self, name: str) -> str:
        return self.labels.get(name, "")


@dataclass(frozen=True)
class Reading:
    at: float | None = None
    gap: float = 0  # seconds between scrapes
    calls: Mapping[str, Calls] = field(default_factory=dict)
    traffic: Traffic = field(default_factory=Traffic)
    queues: Mapping[str, float] = field(default_factory=dict)
    processes: int = 0


class _Step(NamedTuple):
    start: float
    end: float
    rises: dict[Key, float]


def _counters(values: dict[Key, float]) -> dict[Key, float]:
    return {key: value for key, value in values.items() if key[0].endswith(("_total", "_bucket"))}


class Feed:
    """The series of one process."""

    def __init__(self, at: float | None = None, *, is_an_engines: bool = False) -> None:
        """An engine is always one process. A gateway may be several behind one address."""
        self._is_one_process = is_an_engines
        self.at = at
        self.gap = 0.0
        self.values: dict[Key, float] = {}
        self.mixed_at: float | None = None  # when it last showed itself to be several processes
        self._steps: deque[_Step] = deque()
        self._before_the_fall: tuple[float, float] | None = None  # when its counters last fell, and from what sum

    def add(self, at: float, samples: Iterable[Sample], *, has_restarted: bool = False) -> None:
        """With `has_restarted`, its counters are known to have begun again since the last scrape."""
        if self.at is not None and at < self.at - _CLOCK_JITTER_S:  # our clock was set back
            self.at = self.mixed_at = self._before_the_fall = None
            self._steps.clear()
        if self.at is not None and at <= self.at:
            return
        values = {(row.name, tuple(row.labels.items())): row.value for row in samples}
        if self.at is not None and has_restarted:
            self._before_the_fall = None
        elif self.at is not None:
            self._add_step(at, self.at, values)
            self.gap = at - self.at
        self.at, self.values = at, values

    def _add_step(self, at: float, since: float, values: dict[Key, float]) -> None:
        counters = _counters(values)
        fell = any(value < self.values.get(key, 0) for key, value in counters.items())
        if not self._is_one_process:
            self._watch_for_mixing(at, since, sum(counters.values()), fell=fell)
        if not fell:
            rises = {key: value - self.values.get(key, 0) for key, value in counters.items()}
            self._steps.append(_Step(since, at, {key: rise for key, rise in rises.items() if rise}))
        while self._steps and at - self._steps[0].end >= WINDOW_S and (fell or len(self._steps) > 1):
            self._steps.popleft()

    def _watch_for_mixing(self, at: float, since: float, total: float, *, fell: bool) -> None:
        """A restart makes counters fall once. Workers that answer in turn make them fall again, or leap back."""
        last_total = sum(_counters(self.values).values()) if fell or self._before_the_fall else 0
        if self._before_the_fall and since - self._before_the_fall[0] < _MIXED_FOR_S:
            leapt_back = total - last_total > self._before_the_fall[1] / 2 > _TOO_FEW_TO_TELL
            if fell or leapt_back:
                self.mixed_at = at
        if fell:
            self._before_the_fall = (at, last_total - total)

    @property
    def is_mixed(self) -> bool:
        return self.mixed_at is not None and (self.at or 0) - self.mixed_at < _MIXED_FOR_S

    @property
    def window(self) -> float:
        return 0 if self.is_mixed else sum(step.end - step.start for step in self._steps)

    def fresh(self, now: float) -> bool:
        lasts = max(WINDOW_S, 3 * self.gap) if self.gap else _FIRST_SCRAPE_LASTS_S
        return self.at is not None and now - self.at <= lasts

    def rows(self) -> Iterator[MeterRow]:
        rises: dict[Key, float] = defaultdict(float)
        for step in () if self.is_mixed else self._steps:
            for key, rise in step.rises.items():
                rises[key] += rise
        window = self.window or 1
        return (MeterRow(key[0], dict(key[1]), value, rises.get(key, 0) / window) for key, value in self.values.items())

    def load(self, ours: Tally) -> Load:
        """Read these series as an engine's."""
        values: dict[str, float] = {}
        rates: dict[str, float] = defaultdict(float)
        by_graph: dict[str, float] = {}
        requested, is_exporting = 0.0, False
        for row in self.rows():
            values[row.name] = row.value
            rates[row.name] += row.rate
            if row.name == metrics.GRAPH_OPS:
                by_graph[row.label("graph")] = row.rate
            elif row.name == metrics.ENGINE_REQUESTS and row.label("op") == "Checkpoint":
                requested = row.value
            elif row.name == metrics.ENGINE_REQUESTS and row.label("op") == "ToMsgpack":
                is_exporting = row.rate > 0
        checkpoints = Checkpoints(
            values.get(metrics.CHECKPOINT_AT), int(values.get(metrics.CHECKPOINTS, 0)), int(requested)
        )
        in_flight, permits = values.get(metrics.ENGINE_IN_FLIGHT), values.get(metrics.ENGINE_PERMITS)
        gauges = Load(in_flight=in_flight, limit=None if in_flight is None or permits is None else in_flight + permits)
        gauges = replace(gauges, checkpoints=checkpoints if values else None)
        if not (self.window and self.at):
            return gauges
        for graph, calls in ours.between(self.at - self.window, self.at).items():
            label = graph if graph in by_graph else metrics.OVERFLOW
            by_graph[label] = by_graph.get(label, 0) - calls / self.window
        return replace(
            gauges,
            rate=rates[metrics.ENGINE_REQUESTS],
            busy_rate=rates[metrics.ENGINE_BUSY],
            is_exporting=is_exporting,
            window_s=self.window,
            unattributed=max(0, by_graph.pop(metrics.OVERFLOW, 0)),
            graphs={graph: rate for graph, rate in by_graph.items() if rate > 1e-6 and not graph.startswith(RESERVED)},
        )


class GatewayMeter:
    """A gateway's series. Each worker has its own counters and breakers, so each is followed apart."""

    def __init__(self) -> None:
        self._feeds: dict[object, Feed] = {}
        self._last: object = None
        self._several = False

    def add_scrape(self, at: float, samples: list[Sample]) -> None:
        """Add our own scrape, which any worker may have answered. Their start times tell them apart."""
        started = next((row.value for row in samples if row.name == metrics.PROCESS_START), 0)
        if started not in self._feeds:
            last_scrape = self._feeds[self._last].at if self._last in self._feeds else None
            is_a_restart = last_scrape is not None and started > last_scrape  # so its counters began at 0 since then
            self._feeds[started] = Feed(last_scrape if is_a_restart else None)
        elif started != self._last:
            self._several = True  # an earlier process answers again, so it had not been replaced
        self._feeds[started].add(at, samples)
        self._last = started

    def read(self, now: float) -> Reading:
        self._feeds = {key: feed for key, feed in self._feeds.items() if now - (feed.at or 0) < _FORGET_S}
        feeds = [feed for key, feed in self._feeds.items() if feed.fresh(now) and (self._several or key == self._last)]
        if not feeds:
            return Reading()
        return reading(feeds, workers=len(feeds))


def reading(feeds: list[Feed], *, workers: int = 1, counted: bool = True) -> Reading:
    """A sum of rates is known only if each is, and unless `counted`, some may be missing."""
    mixed = any(feed.is_mixed for feed in feeds)
    window = max(feed.window for feed in feeds) if counted and not mixed else 0
    shards, traffic, queues = _ShardSeries(), _TrafficSeries(), _QueueSeries()
    readers = shards.readers() | traffic.readers() | queues.readers()
    for feed in feeds:
        for row in feed.rows():
            if row.name in readers:
                readers[row.name](row)
    return Reading(
        at=max(feed.at or 0 for feed in feeds),
        gap=max(feed.gap for feed in feeds),
        calls=shards.calls(window),
        traffic=replace(traffic.traffic(window, workers), mixed=mixed),
        queues=queues.depths,
        processes=len(feeds),
    )


Readers = dict[str, Callable[[MeterRow], None]]  # by the name of the series


class _ShardSeries:
    """The gateway's calls to each shard. Of several workers the worst counts, and their rates add up."""

    def __init__(self) -> None:
        self._up: dict[str, bool] = {}
        self._breakers: dict[str, int] = {}
        self._totals: dict[str, dict[str, float]] = defaultdict(lambda: defaultdict(float))
        self._rates: dict[str, dict[str, float]] = defaultdict(lambda: defaultdict(float))

    def readers(self) -> Readers:
        return {
            metrics.SHARD_UP: self._read_up,
            metrics.BREAKER: self._read_breaker,
            metrics.SHARD_REQUESTS: self._read_requests,
        }

    def _read_up(self, row: MeterRow) -> None:
        endpoint = row.label("endpoint")
        self._up[endpoint] = self._up.get(endpoint, True) and row.value > 0

    def _read_breaker(self, row: MeterRow) -> None:
        if row.value in (0, 1, 2):
            endpoint = row.label("endpoint")
            self._breakers[endpoint] = max(self._breakers.get(endpoint, 0), int(row.value))

    def _read_requests(self, row: MeterRow) -> None:
        endpoint, outcome = row.label("endpoint"), row.label("outcome")
        self._totals[endpoint][outcome] += row.value
        self._rates[endpoint][outcome] += row.rate

    def calls(self, window: float) -> dict[str, Calls]:
        endpoints = {*self._up, *self._breakers, *self._totals} - {""}
        return {endpoint: self._calls_to(endpoint, window) for endpoint in sorted(endpoints)}

    def _calls_to(self, endpoint: str, window: float) -> Calls:
        breaker = self._breakers.get(endpoint)
        has_rates = bool(window) and endpoint in self._rates
        return Calls(
            up=self._up.get(endpoint),
            breaker=None if breaker is None else BREAKER_STATES[breaker],
            totals=dict(self._totals.get(endpoint, {})),
            rates=dict(self._rates[endpoint]) if has_rates else None,
            window_s=window,
        )


class _TrafficSeries:
    """The gateway's own requests. Monitoring routes are left out, as our polls are slow whenever a shard is silent."""

    def __init__(self) -> None:
        self._counts_requests = False
        self._requests = 0.0
        self._failures = 0.0
        self._buckets: dict[float, float] = defaultdict(float)
        self._in_flight: float | None = None
        self._limited: set[str] = set()

    def readers(self) -> Readers:
        return {
            metrics.HTTP_REQUESTS: self._read_requests,
            metrics.HTTP_BUCKETS: self._read_bucket,
            metrics.HTTP_IN_FLIGHT: self._read_in_flight,
            metrics.RATE_LIMITED: self._read_rate_limited,
        }

    def _read_requests(self, row: MeterRow) -> None:
        self._counts_requests = True
        if row.label("route").endswith(_MONITORING):
            return
        self._requests += row.rate
        if row.label("status").startswith("5"):
            self._failures += row.rate

    def _read_bucket(self, row: MeterRow) -> None:
        bound = _bound(row.label("le"))
        if bound is not None and not row.label("route").endswith(_MONITORING):
            self._buckets[bound] += row.rate

    def _read_in_flight(self, row: MeterRow) -> None:
        self._in_flight = (self._in_flight or 0) + row.value

    def _read_rate_limited(self, row: MeterRow) -> None:
        if row.rate:
            self._limited.add(row.label("tenant"))

    def traffic(self, window: float, workers: int) -> Traffic:
        has_rates = bool(window) and self._counts_requests
        return Traffic(
            rate=self._requests if has_rates else None,
            error_rate=self._failures if has_rates else None,
            p99_s=quantile(0.99, self._buckets) if window else None,
            in_flight=self._in_flight,
            window_s=window,
            rate_limited=tuple(sorted(self._limited)),
            workers=workers,
        )


class _QueueSeries:
    def __init__(self) -> None:
        self.depths: dict[str, float] = {}

    def readers(self) -> Readers:
        return dict.fromkeys(_QUEUES, self._read_depth)

    def _read_depth(self, row: MeterRow) -> None:
        which = "/".join(row.labels[key] for key in ("backend", "topic", "group") if key in row.labels)
        name = f"{_QUEUES[row.name]} {which}".strip()
        self.depths[name] = max(self.depths.get(name, 0), row.value)


def _bound(text: str) -> float | None:
    try:
        return float(text)
    except ValueError:
        return None


def quantile(share: float, buckets: Mapping[float, float]) -> float | None:
    """Interpolate within a bucket as histogram_quantile does, up to the last finite bound."""
    wanted = share * max(buckets.values(), default=0)
    low = below = 0.0
    if not wanted:
        return None
    for bound, count in sorted(buckets.items()):
        if count >= wanted:
            return low if bound == float("inf") else low + (bound - low) * (wanted - below) / (count - below)
        low, below = bound, count
    return None
