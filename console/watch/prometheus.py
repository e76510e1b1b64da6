"""The fleet as Prometheus has stored it: its recent scrapes, and a quarter of an hour of history."""

import asyncio
import contextlib
import json
import re
import time
from collections.abc import Awaitable, Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from urllib.parse import urlsplit

from console.settings.access import Access
from console.support import text
from console.watch import history, meter, panels, targets
from console.watch.history import History, Trends
from console.watch.meter import Feed, Reading
from console.watch.state import Doubt, DoubtKind, FleetState, Load, ShardStatus, Source
from console.watch.targets import Target
from probes import metrics, tasks
from probes.engine.tally import Tally
from probes.errors import SourceError
from probes.prometheus import Reply

FRESH_FOR_S = 75  # an older sample says little of a shard now. Prometheus's default is to scrape once a minute
_USUAL_LOOKBACK_S = 130
_LONGEST_LOOKBACK_S = 900
_MAX_POINTS = 200_000

Ask = Callable[[str], Awaitable[Reply]]  # given a selector


@dataclass(frozen=True)
class Picture:
    """What one poll found."""

    reading: Reading = field(default_factory=Reading)
    loads: Mapping[str, Load] = field(default_factory=dict)
    at: float | None = None  # of the newest sample that it rests on
    doubts: tuple[Doubt, ...] = ()
    found: Mapping[str, tuple[str, ...]] = field(default_factory=dict)  # by shard, its series in words
    unmatched: tuple[str, ...] = ()  # engines whose series belong to no shard that we can tell
    down: frozenset[str] = frozenset()  # shards whose engine it cannot scrape
    unmatched_down: tuple[str, ...] = ()

    def as_source(self, polled: Source) -> Source:
        """Its data is as old as its samples, and stays good until a poll finds otherwise or is overdue."""
        kinds = {doubt.kind for doubt in self.doubts}
        fresh_for = 0 if DoubtKind.STALE in kinds else time.time() - (polled.at or 0) + polled.fresh_for
        return replace(polled, fresh_for=fresh_for, partial=DoubtKind.PARTIAL in kinds)


class Stored:
    def __init__(self, access: Access) -> None:
        assert access.prometheus
        self._access, self._client, self._settings = access, access.prometheus, access.settings
        self._matchers = [f"{name}={_quoted(value)}" for name, value in self._settings.prometheus_labels.items()]
        self._lookback = _USUAL_LOOKBACK_S
        self._name_by_name = False  # some stores cannot match __name__ by a regex
        self._series = 0

    # Asking

    async def _select(self, names: Sequence[str], ask: Ask, *more: str) -> Reply:
        matchers, is_one, names = [*self._matchers, *more], len(names) == 1, metrics.under_both_names(names)
        if not (is_one or self._name_by_name):
            reply = await ask("{" + ",".join([f'__name__=~"{"|".join(names)}"', *matchers]) + "}")
            renamed = [each._replace(name=metrics.old_name(each.name)) for each in reply.series]
            return Reply(renamed, reply.partial, reply.clock_ahead_s)
        braces = "{" + ",".join(matchers) + "}" if matchers else ""
        replies = await tasks.together(ask(name + braces) for name in names)
        series = [
            each._replace(name=metrics.old_name(name))
            for name, reply in zip(names, replies, strict=True)
            for each in reply.series
        ]
        return Reply(
            series, next((reply.partial for reply in replies if reply.partial), None), replies[0].clock_ahead_s
        )

    def _recent(self, selector: str) -> Awaitable[Reply]:
        return self._client.query(f"{selector}[{self._lookback}s]")

    async def _gateway_series(self) -> Reply:
        """If the usual way finds too little, it looks further back, and name by name."""
        reply = Reply()
        try:
            reply = await self._select(metrics.GATEWAY_SERIES, self._recent)
        except SourceError as error:
            if error.status not in (400, 422, 500, 501) or self._name_by_name:
                raise
        if any(len(series.points) > 1 for series in reply.series):
            return reply
        was_by_name = self._name_by_name
        self._lookback, self._name_by_name = _LONGEST_LOOKBACK_S, was_by_name or not reply.series
        reply = await self._select(metrics.GATEWAY_SERIES, self._recent)
        if not reply.series:
            self._lookback = _USUAL_LOOKBACK_S
        return reply

    async def _engine_series(self) -> Reply:
        try:
            return await self._select(metrics.ENGINE_SERIES, self._recent)
        except SourceError as error:
            if error.status is not None:
                raise
        # There can be 128 for each engine, which may be too large a reply or too slow a one.
        return await self._select([name for name in metrics.ENGINE_SERIES if name != metrics.GRAPH_OPS], self._recent)

    async def _start_times(self, gateways: Sequence[Target]) -> dict[str, Target]:
        instances = "|".join(re.escape(target.instance) for target in gateways[:100])
        if not instances:
            return {}
        reply = await self._select([metrics.PROCESS_START], self._recent, f"instance=~{_quoted(instances)}")
        return {starts.instance: starts for starts in targets.of(reply.series, reply.clock_ahead_s)}

    async def _targets_that_are_down(self) -> list[Target]:
        with contextlib.suppress(SourceError):  # the other queries report a Prometheus that fails
            reply = await self._select(["up"], lambda selector: self._client.query(f"{selector} == 0"))
            return targets.of(reply.series, 0)
        return []

    async def _engines_among(self, down: Sequence[Target], shards: Sequence[str]) -> list[Target]:
        """Their series soon vanish, so an engine is a target that has had some within a day, or that we know of."""
        if not down:
            return []
        with contextlib.suppress(SourceError):
            once = await self._select(
                [metrics.ENGINE_PERMITS], lambda selector: self._client.query(f"count_over_time({selector}[1d])")
            )
            engines = {series.labels.get("instance") for series in once.series}
            engines |= {urlsplit(self._settings.metrics_url(shard) or "").netloc for shard in shards}
            return [target for target in down if target.instance and target.instance in engines]
        return []

    # Now

    async def poll(self, shards: Sequence[str]) -> Picture:
        """`shards` are those that we know to be ours; with none, they are learned from the series."""
        of_gateways = await self._gateway_series()
        of_engines = await self._engine_series()
        self._series = len(of_gateways.series) + len(of_engines.series)
        gateways, doubts = await asyncio.to_thread(_gateways, of_gateways, shards, self._settings.prometheus_labels)
        starts = await self._start_times(gateways)
        partial = of_gateways.partial or of_engines.partial
        if partial:
            doubts.append(Doubt(DoubtKind.PARTIAL, partial))
        unreachable = await self._targets_that_are_down()
        addresses = {gateway.instance for gateway in gateways}
        if addresses and addresses <= {target.instance for target in unreachable}:
            doubts.append(Doubt(DoubtKind.GATEWAY_DOWN, f"up == 0 for {text.some(sorted(addresses))}"))
        picture = await asyncio.to_thread(self._picture, gateways, starts, of_engines, shards, doubts)
        names = shards or list(picture.reading.calls)
        down = await self._engines_among(unreachable, names)
        matched = self._engines(down, names)
        unmatched = sorted({target.instance for target in down} - {target.instance for target in matched.values()})
        return replace(picture, down=frozenset(matched), unmatched_down=tuple(unmatched))

    def _picture(
        self,
        gateways: list[Target],
        starts: Mapping[str, Target],
        of_engines: Reply,
        shards: Sequence[str],
        doubts: list[Doubt],
    ) -> Picture:
        counted = not any(doubt.kind is DoubtKind.PARTIAL for doubt in doubts)
        feeds = [target.feed(starts=starts.get(target.instance)) for target in gateways]
        reading = meter.reading(feeds, counted=counted) if feeds else Reading()
        every_engine = targets.of(of_engines.series, of_engines.clock_ahead_s)
        engines = self._engines(targets.alive(every_engine), shards or list(reading.calls))
        now, used = time.time(), gateways or list(engines.values())
        at = reading.at or max((target.times[-1] for target in used), default=None)
        if at:
            gap = max(target.gap for target in [*used, *engines.values()])
            self._lookback = _lookback(now - at, gap)
            if now - at > FRESH_FOR_S:
                doubts.append(_stale(now - at, gap))
        fresh = {shard: target for shard, target in engines.items() if now - target.times[-1] <= FRESH_FOR_S}
        return Picture(
            reading,
            {shard: target.feed().load(self._access.tallies[shard]) for shard, target in fresh.items()},
            at,
            tuple(doubts),
            _in_words(gateways, engines),
            tuple(sorted({target.instance for target in every_engine} - {each.instance for each in engines.values()})),
        )

    def _engines(self, found: Sequence[Target], shards: Sequence[str]) -> dict[str, Target]:
        return targets.engines_by_shard(found, {shard: self._settings.metrics_url(shard) for shard in shards})

    # Before

    async def past(self, shards: Sequence[str]) -> tuple[History, Trends]:
        step = max(5, min(300, history.SPAN_S * self._series // _MAX_POINTS))

        def ranged(selector: str) -> Awaitable[Reply]:
            return self._client.query_range(selector, seconds=history.SPAN_S, step=step)

        of_gateways = await self._select(metrics.GATEWAY_SERIES, ranged)
        of_engines = await self._select([name for name in metrics.ENGINE_SERIES if name != metrics.GRAPH_OPS], ranged)
        past, trends = await asyncio.to_thread(self._rebuild, of_gateways, of_engines, shards)
        for panel in self._settings.panels:
            await panels.add_past(self._client, panel, past, step)
        return past, trends

    def _rebuild(self, of_gateways: Reply, of_engines: Reply, shards: Sequence[str]) -> tuple[History, Trends]:
        gateways = targets.of(of_gateways.series, 0)
        gateways = targets.of_our_fleet(gateways, shards) if shards else gateways
        if not gateways or targets.fleet_label(gateways) or of_gateways.partial:
            return History(), Trends()
        names = shards or sorted(frozenset().union(*(target.shards for target in gateways)))
        engines = self._engines(targets.of(of_engines.series, 0), names)
        return _replayed(gateways, engines)


def _replayed(gateways: Sequence[Target], engines: dict[str, Target]) -> tuple[History, Trends]:
    """Return what we would have kept, had we been polling at each of their scrapes."""
    past, trends = History(), Trends()
    feeds = {target: Feed() for target in (*gateways, *engines.values())}
    scrapes = {target: dict(target.scrapes()) for target in feeds}
    for at in sorted({at for target in gateways for at in scrapes[target]}):
        present = [target for target in feeds if at in scrapes[target]]
        for target in present:
            feeds[target].add(at, scrapes[target][at])
        reading = meter.reading([feeds[target] for target in gateways if at in scrapes[target]])
        loads = {shard: feeds[target].load(Tally()) for shard, target in engines.items() if at in scrapes[target]}
        states = [
            ShardStatus(name, breaker=calls.breaker, calls=calls, load=loads.get(name, Load()))
            for name, calls in reading.calls.items()
        ]
        past.add(FleetState(at=at, shards=tuple(states), traffic=reading.traffic))
        trends.queues(reading.queues, at)
        for shard in states:
            trends.breaker(shard.endpoint, shard.breaker, at)
    return past, trends


def _quoted(value: str) -> str:
    return json.dumps(value, ensure_ascii=False)


def _gateways(reply: Reply, shards: Sequence[str], selected_by: Mapping[str, str]) -> tuple[list[Target], list[Doubt]]:
    """Return this fleet's gateways. There are none if that cannot be told."""
    every = targets.of(reply.series, reply.clock_ahead_s)
    ours = targets.alive(targets.of_our_fleet(every, shards) if shards else every)
    if every and not ours:
        theirs = sorted(frozenset().union(*(target.shards for target in every)))
        return [], [Doubt(DoubtKind.FOREIGN, f"its series are about {text.some(theirs)}")]
    label = targets.fleet_label(ours)
    if label:
        return [], [_several_fleets(DoubtKind.AMBIGUOUS, label, ours, selected_by)]
    others = [target for target in targets.alive(every) if target not in ours]
    if not (ours and others):
        return ours, []
    both = [*ours, *others]
    return ours, [_several_fleets(DoubtKind.SHARED, targets.fleet_label(both) or "instance", both, selected_by)]


def _several_fleets(kind: DoubtKind, label: str, found: Sequence[Target], selected_by: Mapping[str, str]) -> Doubt:
    """The labels that it advises replace the context's, so they include those."""
    values = list(dict.fromkeys(target.labels.get(label, "") for target in found))
    advised = ", ".join(f"{name} = {_quoted(value)}" for name, value in {**selected_by, label: values[0]}.items())
    return Doubt(kind, f"its gateways differ in {label}: {text.some(values, 5)}", f"{{ {advised} }}")


def _lookback(age: float, gap: float) -> int:
    """Return how far back the next query must reach, for a few scrapes that come `gap` apart and are `age` late."""
    if not gap:
        return _USUAL_LOOKBACK_S
    return int(min(_LONGEST_LOOKBACK_S, age + max(1.5 * meter.WINDOW_S, 4.5 * gap)))


def _stale(age: float, gap: float) -> Doubt:
    every = f", and it scrapes every {text.age(gap)}" if gap else ""
    return Doubt(DoubtKind.STALE, f"its newest sample is {text.age(age)} old{every}")


def _in_words(gateways: Sequence[Target], engines: Mapping[str, Target]) -> dict[str, tuple[str, ...]]:
    found: dict[str, list[str]] = {}
    for target in gateways:
        names: dict[str, set[str]] = {}
        for series in target.series:
            names.setdefault(series.labels.get("endpoint", ""), set()).add(series.name.removeprefix(metrics.GATEWAY))
        for shard in target.shards:
            found.setdefault(shard, []).append(f"{', '.join(sorted(names[shard]))} from {target.instance}")
    for shard, target in engines.items():
        own = sorted({series.name.removeprefix(metrics.ENGINE) for series in target.series})
        found.setdefault(shard, []).append(f"{', '.join(own)} from {target.instance}")
    return {shard: tuple(words) for shard, words in found.items()}
