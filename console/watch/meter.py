"""Rates and gauges from successive scrapes, whether ours or the ones Prometheus stored.

PromQL's rate() misses a counter's first value, and a burst of failures is exactly that. So rates are worked out
here: a series that appears counts from zero, and so does one that falls.
"""

from collections import defaultdict, deque
from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass, field

from console.watch.state import Calls, Load, Traffic
from probes import metrics
from probes.gateway import BREAKER_STATES
from probes.metrics import Sample

WINDOW_S = 30
_FORGET_S = 600
_MONITORING = ("/daemon/status", "/daemon/shards", "/metrics", "/metrics/*", "/health")
_QUEUES = {metrics.INGEST_QUEUE: "ingest queue", metrics.INGEST_LAG: "lag", metrics.DISPATCH_QUEUE: "dispatch queue"}

Key = tuple[str, tuple[tuple[str, str], ...]]


@dataclass(frozen=True)
class Reading:
    at: float | None = None
    gap: float = 0  # seconds between scrapes
    calls: Mapping[str, Calls] = field(default_factory=dict)
    traffic: Traffic = field(default_factory=Traffic)
    queues: Mapping[str, float] = field(default_factory=dict)
    processes: int = 0


class Feed:
    """The series of one process."""

    def __init__(self, at: float | None = None) -> None:
        self.at = at
        self.gap = 0.0
        self.values: dict[Key, float] = {}
        self._steps: deque[tuple[float, dict[Key, float]]] = deque()

    def add(self, at: float, samples: Iterable[Sample]) -> None:
        if self.at is not None and at <= self.at:
            return
        values = {(row.name, tuple(row.labels.items())): row.value for row in samples}
        if self.at is not None:
            counters = {key: value for key, value in values.items() if key[0].endswith(("_total", "_bucket"))}
            # One counter that fell means the process restarted, and then all of them began again.
            before = {} if any(value < self.values.get(key, 0) for key, value in counters.items()) else self.values
            rises = {key: rise for key, value in counters.items() if (rise := value - before.get(key, 0))}
            self._steps.append((self.at, rises))
            while len(self._steps) > 1 and at - self._steps[1][0] >= WINDOW_S:
                self._steps.popleft()
            self.gap = at - self.at
        self.at, self.values = at, values

    @property
    def window(self) -> float:
        return self.at - self._steps[0][0] if self._steps and self.at is not None else 0

    def fresh(self, now: float) -> bool:
        return self.at is not None and now - self.at <= (max(WINDOW_S, 3 * self.gap) if self.gap else 120)

    def rows(self) -> Iterator[tuple[str, dict[str, str], float, float]]:
        """Each series' name, labels, value and rate."""
        rises: dict[Key, float] = defaultdict(float)
        for _, step in self._steps:
            for key, rise in step.items():
                rises[key] += rise
        window = self.window or 1
        return ((key[0], dict(key[1]), value, rises.get(key, 0) / window) for key, value in self.values.items())

    def load(self) -> Load:
        """These series read as an engine's."""
        values: dict[str, float] = {}
        rates: dict[str, float] = defaultdict(float)
        for name, _, value, rate in self.rows():
            values[name] = value
            rates[name] += rate
        in_flight, permits = values.get(metrics.ENGINE_IN_FLIGHT), values.get(metrics.ENGINE_PERMITS)
        return Load(
            rate=rates[metrics.ENGINE_REQUESTS] if self.window else None,
            busy_rate=rates[metrics.ENGINE_BUSY] if self.window else None,
            in_flight=in_flight,
            limit=None if in_flight is None or permits is None else in_flight + permits,
            window_s=self.window,
        )


class GatewayMeter:
    """A gateway's series. Each worker has its own counters and breakers, so each is followed apart."""

    def __init__(self) -> None:
        self._feeds: dict[object, Feed] = {}
        self._last: object = None
        self._several = False

    def add_instance(self, instance: str, at: float, samples: list[Sample]) -> None:
        """A scrape that Prometheus stored, whose instance label tells gateways apart."""
        self._several = True
        self._feeds.setdefault(instance, Feed()).add(at, samples)

    def add_scrape(self, at: float, samples: list[Sample]) -> None:
        """Our own scrape, which any worker may have answered. Their start times tell them apart."""
        started = next((row.value for row in samples if row.name == metrics.PROCESS_START), 0)
        if started not in self._feeds:
            previous = self._feeds[self._last].at if self._last in self._feeds else None
            self._feeds[started] = Feed(previous if previous and started > previous else None)  # a restart
        elif started != self._last:
            self._several = True  # an earlier process answers again, so it had not been replaced
        self._feeds[started].add(at, samples)
        self._last = started

    def read(self, now: float) -> Reading:
        self._feeds = {key: feed for key, feed in self._feeds.items() if now - (feed.at or 0) < _FORGET_S}
        feeds = [feed for key, feed in self._feeds.items() if feed.fresh(now) and (self._several or key == self._last)]
        return _reading(feeds, workers=len(feeds) if self._last is not None else 1) if feeds else Reading()


def _reading(feeds: list[Feed], workers: int) -> Reading:
    window = max(feed.window for feed in feeds)
    up: dict[str, bool] = {}
    breakers: dict[str, int] = {}
    totals: dict[str, dict[str, float]] = defaultdict(lambda: defaultdict(float))
    rates: dict[str, dict[str, float]] = defaultdict(lambda: defaultdict(float))
    buckets: dict[float, float] = defaultdict(float)
    queues: dict[str, float] = {}
    limited: set[str] = set()
    requests = failures = 0.0
    in_flight: list[float] = []
    seen: set[str] = set()
    for name, labels, value, rate in (row for feed in feeds for row in feed.rows()):
        seen.add(name)
        endpoint = labels.get("endpoint", "")
        if name == metrics.SHARD_UP:
            up[endpoint] = up.get(endpoint, True) and value > 0
        elif name == metrics.BREAKER and value in (0, 1, 2):
            breakers[endpoint] = max(breakers.get(endpoint, 0), int(value))
        elif name == metrics.SHARD_REQUESTS:
            totals[endpoint][labels.get("outcome", "")] += value
            rates[endpoint][labels.get("outcome", "")] += rate
        elif name in _QUEUES:
            which = "/".join(labels[key] for key in ("backend", "topic", "group") if key in labels)
            queue = f"{_QUEUES[name]} {which}".strip()
            queues[queue] = max(queues.get(queue, 0), value)
        elif name == metrics.HTTP_IN_FLIGHT:
            in_flight.append(value)
        elif name == metrics.RATE_LIMITED and rate:
            limited.add(labels.get("tenant", ""))
        elif labels.get("route", "").endswith(_MONITORING):
            continue  # our own polls are slow whenever a shard is silent
        elif name == metrics.HTTP_REQUESTS:
            requests += rate
            failures += rate if labels.get("status", "").startswith("5") else 0
        elif name == metrics.HTTP_BUCKETS and (bound := _bound(labels.get("le", ""))) is not None:
            buckets[bound] += rate
    calls = {
        endpoint: Calls(
            up.get(endpoint),
            BREAKER_STATES[breakers[endpoint]] if endpoint in breakers else None,
            dict(totals.get(endpoint, {})),
            dict(rates[endpoint]) if window and endpoint in rates else None,
            window,
        )
        for endpoint in sorted({*up, *breakers, *totals} - {""})
    }
    counted = window and metrics.HTTP_REQUESTS in seen
    traffic = Traffic(
        rate=requests if counted else None,
        error_rate=failures if counted else None,
        p99_s=quantile(0.99, buckets),
        in_flight=sum(in_flight) if in_flight else None,
        window_s=window,
        rate_limited=tuple(sorted(limited)),
        workers=workers,
    )
    at, gap = max(feed.at or 0 for feed in feeds), max(feed.gap for feed in feeds)
    return Reading(at, gap, calls, traffic, queues, len(feeds))


def _bound(text: str) -> float | None:
    try:
        return float(text)
    except ValueError:
        return None


def quantile(share: float, buckets: Mapping[float, float]) -> float | None:
    """As histogram_quantile does it: interpolated within a bucket, and at most the last finite bound."""
    wanted = share * max(buckets.values(), default=0)
    low = below = 0.0
    for bound, count in sorted(buckets.items()) if wanted else ():
        if count >= wanted:
            return low if bound == float("inf") else low + (bound - low) * (wanted - below) / (count - below)
        low, below = bound, count
    return None
