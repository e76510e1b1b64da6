"""Sorting stored series by the process that they came from. Pure.

A series is known by all its labels. Those that are not its own name its *target*: one process as one scraper saw it.
"""

import math
import statistics
from collections import defaultdict
from collections.abc import Callable, Collection, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from itertools import pairwise
from typing import TypeVar
from urllib.parse import urlsplit

from console.watch.meter import Feed
from probes import endpoints, metrics
from probes.metrics import Sample
from probes.prometheus import Series

T = TypeVar("T")

_OF_THE_SCRAPER = ("job", "service", "endpoint", "container", "port", "prometheus", "monitor", "scrape_job")
_OF_A_FLEET = ("cluster", "namespace", "env", "environment", "fleet", "stage", "site", "datacenter", "dc")
_LOOPBACK = ("localhost", "127.0.0.1", "::1")
_GAUGES_OF_A_WORKER = {metrics.BREAKER: max, metrics.SHARD_UP: min}  # and which value is the worst


@dataclass(eq=False)
class Target:
    labels: Mapping[str, str]
    series: list[Series] = field(default_factory=list)  # with their own labels alone

    @property
    def instance(self) -> str:
        return self.labels.get("instance", "")

    @cached_property
    def times(self) -> list[float]:
        return sorted({at for series in self.series for at, _ in series.points})

    @property
    def gap(self) -> float:
        gaps = [later - earlier for earlier, later in pairwise(self.times)]
        return statistics.median(gaps) if gaps else 0

    @cached_property
    def shards(self) -> frozenset[str]:
        return frozenset(series.labels["endpoint"] for series in self.series if "endpoint" in series.labels)

    def scrapes(self, restarts: Collection[float] = ()) -> Iterator[tuple[float, list[Sample]]]:
        """Remote write delivers a scrape piecemeal, so a series keeps its last value until its next one comes."""
        arrivals: dict[float, dict[int, Sample]] = defaultdict(dict)
        for index, (name, labels, points) in enumerate(self.series):
            for at, value in points:
                arrivals[at][index] = Sample(name, labels, value)
        times = self.times
        if len(times) > 2 and len(arrivals[times[-1]]) < len(arrivals[times[-2]]):
            times = times[:-1]
        latest: dict[int, tuple[float, Sample]] = {}
        lasts = 2.5 * self.gap
        for at in times:
            has_fallen = any(
                row.name.endswith("_total") and index in latest and row.value < latest[index][1].value
                for index, row in arrivals[at].items()
            )
            if has_fallen or at in restarts:  # a process that has restarted has no series that it has not used again
                latest = {}
            latest |= {index: (at, sample) for index, sample in arrivals[at].items()}
            yield at, [row for seen, row in latest.values() if at - seen <= lasts or row.name.endswith("_total")]

    def feed(self, *, starts: "Target | None" = None) -> Feed:
        """`starts` has its process_start_time_seconds, which tells a restart from several workers."""
        feed, several_processes = Feed(), starts is not None and is_several_processes(starts)
        restarts = _restarts(starts, self.times) if starts and not several_processes else ()
        for at, samples in self.scrapes(restarts):
            feed.add(at, samples, has_restarted=at in restarts)
        if several_processes:
            feed.mixed_at = feed.at
        if feed.is_mixed:  # the last scrape shows only one of them
            for name, labels, points in self.series:
                if name in _GAUGES_OF_A_WORKER:
                    worst = _GAUGES_OF_A_WORKER[name](value for _, value in points[-6:])
                    feed.values[name, tuple(labels.items())] = worst
        return feed


def of(series: Iterable[Series], clock_ahead_s: float) -> list[Target]:
    """Return one for each process, however many scrapers saw it."""
    found: dict[frozenset[tuple[str, str]], Target] = {}
    for name, labels, points in series:
        own, added = _split(name, labels)
        finite = [(at - clock_ahead_s, value) for at, value in points if math.isfinite(value)]
        if finite:
            found.setdefault(frozenset(added.items()), Target(added)).series.append(Series(name, own, finite))
    by_process: dict[frozenset[tuple[str, str]], list[Target]] = defaultdict(list)
    for target in found.values():
        by_process[_process(target)].append(target)
    return [max(views, key=_completeness(views)) for views in by_process.values()]


def _split(name: str, labels: Mapping[str, str]) -> tuple[dict[str, str], dict[str, str]]:
    """A scraper's label that collides with one of a series' own renames that to exported_NAME."""
    own, added = {}, dict(labels)
    for label in metrics.OWN_LABELS.get(name, ()):
        stored_as = f"exported_{label}" if f"exported_{label}" in added else label
        if stored_as in added:
            own[label] = added.pop(stored_as)
    return own, added


def _process(target: Target) -> frozenset[tuple[str, str]]:
    def is_of_the_scraper(label: str) -> bool:
        return "replica" in label or (bool(target.instance) and label in _OF_THE_SCRAPER)

    return frozenset(item for item in target.labels.items() if not is_of_the_scraper(item[0]))


def _completeness(views: Sequence[Target]) -> Callable[[Target], tuple[bool, int, int]]:
    newest = max(view.times[-1] for view in views)
    return lambda view: (view.times[-1] >= newest - 1.5 * view.gap, len(view.series), len(view.times))


def alive(targets: Sequence[Target]) -> list[Target]:
    """Leave out those, such as a replaced pod, that stopped being scraped while others went on."""
    newest = max((target.times[-1] for target in targets), default=0)
    slowest = max((target.gap for target in targets), default=0)
    return [target for target in targets if newest - target.times[-1] <= max(5, 2.5 * (target.gap or slowest))]


def fleet_label(targets: Sequence[Target]) -> str | None:
    """Return a label whose values show that these gateways are of more than one fleet, if there is one."""
    names = sorted({name for target in targets for name in target.labels})
    differing = [name for name in names if len({target.labels.get(name) for target in targets}) > 1]
    named = [name for name in differing if name.rpartition("_")[2] in _OF_A_FLEET or name.startswith("cluster")]
    if named:
        return named[0]
    one_address_twice = len({(target.instance, target.labels.get("pod")) for target in targets}) < len(targets)
    with_shards = [target.shards for target in targets if target.shards]
    widest = max(with_shards, key=len, default=frozenset())
    unrelated = len(widest) > 1 and any(shards.isdisjoint(widest) for shards in with_shards)
    if not (one_address_twice or unrelated):
        return None
    return next((name for name in differing if name not in ("instance", "pod")), "instance")


def of_our_fleet(targets: Sequence[Target], shards: Collection[str]) -> list[Target]:
    """Return the targets that name one of our shards, and any beside them that have not yet called a shard."""
    ours = [target for target in targets if not target.shards.isdisjoint(shards)]
    idle = [target for target in targets if not target.shards]
    if not ours:
        return idle if len(idle) == len(targets) else []
    return ours + [target for target in idle if fleet_label([ours[0], target]) is None]


def is_several_processes(starts: Target) -> bool:
    """Tell from its process_start_time_seconds whether it is several processes.

    A restart gives a start that is later than the scrape before it.
    """
    steps = (step for series in starts.series for step in pairwise(series.points))
    return any(abs(then - now) > 2 and now < at - 5 for (at, then), (_, now) in steps)


def _restarts(starts: Target, scrapes: Sequence[float]) -> set[float]:
    """Return the first of these scrapes after each restart."""
    steps = (step for series in starts.series for step in pairwise(series.points))
    last_before = [at for (at, then), (_, now) in steps if now - then > 2]
    return {later for before in last_before if (later := next((at for at in scrapes if at > before + 0.05), None))}


def engines_by_shard(targets: Sequence[Target], addresses: Mapping[str, str | None]) -> dict[str, Target]:
    """Match engines by metrics address, or else by a host that only one has, as series do not name endpoints."""
    by_instance = _grouped((target.instance, target) for target in targets)
    by_host = _grouped((host, target) for target in targets for host in _hosts_of(target))
    shards_by_host = _grouped((host, shard) for shard in addresses for host in _names_of(endpoints.host(shard)))
    found = {}
    for shard, url in addresses.items():
        own_hosts = [host for host in _names_of(endpoints.host(shard)) if shards_by_host[host] == [shard]]
        by_address = by_instance[urlsplit(url).netloc.rpartition("@")[2]] if url else []
        candidates = by_address or next((by_host[host] for host in own_hosts if by_host[host]), [])
        if len(candidates) == 1:
            found[shard] = candidates[0]
    return found


def _grouped(pairs: Iterable[tuple[str, T]]) -> dict[str, list[T]]:
    groups: dict[str, list[T]] = defaultdict(list)
    for key, item in pairs:
        groups[key].append(item)
    return groups


def _hosts_of(target: Target) -> set[str]:
    host = target.instance.rpartition(":")[0].strip("[]") or target.instance
    return {*_names_of(host), target.labels.get("pod", "")} - {""}


def _names_of(host: str) -> list[str]:
    """Return the name, and then its first part, which is a pod's name or a short host name."""
    host = host.lower()
    if host in _LOOPBACK:
        return ["localhost"]
    is_a_number = ":" in host or host.replace(".", "").isdigit()
    short = host if is_a_number else host.partition(".")[0]
    return [name for name in dict.fromkeys((host, short)) if name]
