"""The fleet as Prometheus has stored it: recent scrapes, a quarter of an hour of history, and the context's panels."""

import asyncio
import json
import time
from collections import defaultdict
from collections.abc import Iterable
from urllib.parse import urlsplit

from console.settings.access import Access
from console.settings.config import Panel
from console.watch import history
from console.watch.history import History, Trends
from console.watch.meter import Feed, GatewayMeter, Reading
from console.watch.state import FleetState, Load, PanelValue, Severity, Shard
from probes import metrics
from probes.errors import SourceError
from probes.metrics import Sample
from probes.prometheus import Series

_FIRST_WINDOW_S = 130  # two scrapes, even at one a minute
_MAX_POINTS = 200_000


class _Meters:
    def __init__(self, access: Access) -> None:
        settings, self._tallies = access.settings, access.tallies
        self.gateway = GatewayMeter()
        # An engine's series carry its metrics address, not its endpoint.
        self._shards = {urlsplit(url).netloc.rpartition("@")[2]: shard for shard, url in settings.metrics.items()}
        self._engines: dict[str, Feed] = defaultdict(Feed)

    def add(self, at: float, instance: str, samples: list[Sample]) -> None:
        if any(row.name.startswith(metrics.GATEWAY) for row in samples):
            self.gateway.add_instance(instance, at, samples)
        elif instance in self._shards:
            self._engines[self._shards[instance]].add(at, samples)

    def read(self, now: float) -> tuple[Reading, dict[str, Load]]:
        return self.gateway.read(now), {
            shard: feed.load(self._tallies[shard]) for shard, feed in self._engines.items() if feed.fresh(now)
        }


class Stored:
    def __init__(self, access: Access) -> None:
        assert access.prometheus
        self._access, self._client = access, access.prometheus
        self._settings = settings = access.settings
        self._meters = _Meters(access)
        names = [*metrics.GATEWAY_SERIES, *(metrics.ENGINE_SERIES if settings.metrics else ())]
        labels = [
            f"{name}={json.dumps(value, ensure_ascii=False)}" for name, value in settings.prometheus_labels.items()
        ]
        self._selector = "{" + ",".join([f'__name__=~"{"|".join(names)}"', *labels]) + "}"
        self._polled_at: float | None = None
        self._skew = 0.0
        self._series = 0

    async def poll(self) -> tuple[Reading, dict[str, Load]]:
        now = time.time()
        if self._polled_at is None:
            clock = await self._client.query("time()")
            now = time.time()
            self._skew = clock[0].value - now if clock and abs(clock[0].value - now) > 2 else 0
        window = min(_FIRST_WINDOW_S, now - (self._polled_at or 0) + 15)
        series = await self._client.series(f"{self._selector}[{window:.0f}s]")
        self._polled_at, self._series = now, max(self._series, len(series))

        def digest() -> tuple[Reading, dict[str, Load]]:
            for at, instances in _scrapes(series, self._skew):
                for instance, samples in instances.items():
                    self._meters.add(at, instance, samples)
            return self._meters.read(time.time())

        return await asyncio.to_thread(digest)

    async def past(self) -> tuple[History, Trends]:
        step = max(5, min(300, history.SPAN_S * self._series // _MAX_POINTS))
        series = await self._client.query_range(self._selector, seconds=history.SPAN_S, step=step)
        past, trends = await asyncio.to_thread(self._rebuild, series)
        for panel in self._settings.panels:
            try:
                rows = await self._client.query_range(panel.query, seconds=history.SPAN_S, step=step)
            except SourceError:
                continue  # the panel's own poll says why
            for at, instances in _scrapes(rows, 0):
                worst = _worst(panel, [row for samples in instances.values() for row in samples])
                past.record(history.panel_key(panel.title), at, (worst.value,))
        return past, trends

    def _rebuild(self, series: list[Series]) -> tuple[History, Trends]:
        meters, past, trends = _Meters(self._access), History(), Trends()
        for at, instances in _scrapes(series, 0):
            for instance, samples in instances.items():
                meters.add(at, instance, samples)
            reading, loads = meters.read(at)
            shards = [
                Shard(endpoint, breaker=calls.breaker, calls=calls, load=loads.get(endpoint, Load()))
                for endpoint, calls in reading.calls.items()
            ]
            shards += [Shard(endpoint, load=load) for endpoint, load in loads.items() if endpoint not in reading.calls]
            past.add(FleetState(at=at, shards=tuple(shards), traffic=reading.traffic))
            trends.queues(reading.queues, at)
            for shard in shards:
                trends.breaker(shard.endpoint, shard.breaker, at)
        return past, trends

    async def panel(self, panel: Panel) -> PanelValue:
        try:
            samples = await self._client.query(panel.query)
        except SourceError as error:
            return PanelValue(panel.title, panel.unit, error=str(error))
        if not samples:
            return PanelValue(panel.title, panel.unit)
        worst = _worst(panel, samples)
        series = ", ".join(f"{name}={value}" for name, value in worst.labels.items())
        for severity, limit in ((Severity.CRITICAL, panel.critical), (Severity.WARNING, panel.warning)):
            if limit is not None and _is_past(worst.value, limit, panel):
                return PanelValue(panel.title, panel.unit, worst.value, series, severity, limit)
        return PanelValue(panel.title, panel.unit, worst.value, series)


def _is_past(value: float, limit: float, panel: Panel) -> bool:
    return value <= limit if panel.below else value >= limit


def _worst(panel: Panel, samples: list[Sample]) -> Sample:
    return max(samples, key=lambda row: -row.value if panel.below else row.value)


def _scrapes(series: Iterable[Series], skew: float) -> list[tuple[float, dict[str, list[Sample]]]]:
    """Series turned back into the scrapes they came from: by time, then by instance."""
    scrapes: dict[float, dict[str, list[Sample]]] = defaultdict(lambda: defaultdict(list))
    for name, labels, points in series:
        for at, value in points:
            scrapes[at - skew][labels.get("instance", "")].append(Sample(name, labels, value))
    return sorted(scrapes.items())
