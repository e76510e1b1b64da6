"""What `serve` knows, as Prometheus series. None is for a graph or a tenant, so their number follows the shards."""

import time
from collections import Counter
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field

from prometheus_client.core import CounterMetricFamily, GaugeMetricFamily, Metric

from console.watch.state import FleetState, ShardState, ShardStatus

STALE_AFTER_S = 30
_MOST_FINDINGS = 1000

# By name, less the prefix: its labels, and what it means.
SERIES = {
    "last_poll_timestamp_seconds": (
        (),
        "When the fleet was last judged. While that is over 30 s ago, it is served alone.",
    ),
    "finding": (("code", "severity", "subject"), "1 for each finding that stands."),
    "source_up": (("source",), "1 if the source answered its last poll, and that is recent."),
    "shard_up": (("endpoint",), "1 if the shard answers, and 0 if not. It is absent while that is unknown."),
    "shard_state": (("endpoint", "state"), "1 for the state that the shard is in."),
    "shard_probe_duration_seconds": (("endpoint",), "How long the shard took to answer its last probe."),
    "shard_fullness_ratio": (("endpoint", "limit"), "How full the shard is by its nearest limit. 1 is full."),
    "shard_graphs": (("endpoint",), "How many graphs the shard holds."),
    "shard_calls_per_second": (("endpoint",), "The calls that the shard gets, over the last half minute."),
    "move_open": (("plan", "phase"), "1 for each rebalance that has not ended."),
    "writers_paused": ((), "1 while a rebalance has the writers paused."),
    "write_test_enabled": ((), "1 if serve writes the fleet's record, and so notices a full disk."),
    "backup_last_success_timestamp_seconds": (("endpoint",), "When the shard's last complete backup began, or 0."),
    "backup_proof_timestamp_seconds": ((), "When a backup was last restored into a scratch engine, as a test."),
    "backup_proof_success": ((), "1 if that test passed, and 0 if not."),
    "backup_running": ((), "1 while serve is taking a backup."),
    "backup_last_duration_seconds": ((), "How long serve's last backup took."),
    "backup_runs_total": (("result",), "The backups that serve has taken: complete, incomplete or failed."),
}
RESULTS = ("complete", "incomplete", "failed")
Value = tuple[str, tuple[str, ...], float | None]  # a series, its labels and its value. None leaves it out


@dataclass(eq=False)
class Served:
    """All that a scrape reads. Each field is replaced whole, so a scrape needs no lock and waits for nothing."""

    state: FleetState = field(default_factory=FleetState)
    judged_at: float | None = None  # by the monotonic clock
    listing_lasts_s: float = 0
    writes_the_record: bool = False
    backed_up_at: Mapping[str, float] = field(default_factory=dict)  # by shard, as the fleet's record has it
    takes_backups: bool = False
    is_backing_up: bool = False
    backup_took_s: float | None = None
    backup_runs: Counter[str] = field(default_factory=lambda: Counter(dict.fromkeys(RESULTS, 0)))

    @property
    def is_fresh(self) -> bool:
        return self.judged_at is not None and time.monotonic() - self.judged_at < STALE_AFTER_S

    def collect(self) -> Iterator[Metric]:
        families: dict[str, GaugeMetricFamily | CounterMetricFamily] = {}
        for name, labels, value in self._values():
            if value is not None:
                kind = CounterMetricFamily if name.endswith("_total") else GaugeMetricFamily
                if name not in families:
                    families[name] = kind(f"fleetctl_{name}", SERIES[name][1], labels=SERIES[name][0])
                families[name].add_metric([each.encode(errors="replace").decode() for each in labels], value)
        return iter(families.values())

    def _values(self) -> Iterator[Value]:
        state, now = self.state, time.time()
        yield "last_poll_timestamp_seconds", (), None if self.judged_at is None else state.at
        if not self.is_fresh:
            return
        for labels in list(dict.fromkeys((f.code, f.severity, f.subject) for f in state.findings))[:_MOST_FINDINGS]:
            yield "finding", labels, 1
        for source in state.sources:
            yield "source_up", (source.name,), None if source.ok is None else bool(source.ok and not source.stale(now))
        for shard in state.shards:
            yield from self._of_a_shard(shard, state, now)
        for move in state.moves:
            yield "move_open", (move.id, move.phase), 1
        yield "writers_paused", (), any(move.paused for move in state.moves)
        yield "write_test_enabled", (), self.writes_the_record
        for endpoint, at in (state.backup.whole_at if state.backup else self.backed_up_at).items():
            yield "backup_last_success_timestamp_seconds", (endpoint,), at or 0
        if proof := state.backup and state.backup.proof:
            yield "backup_proof_timestamp_seconds", (), proof.at
            yield "backup_proof_success", (), not proof.fault
        if self.takes_backups:
            yield "backup_running", (), self.is_backing_up
            yield "backup_last_duration_seconds", (), self.backup_took_s
            yield from (("backup_runs_total", (result,), self.backup_runs[result]) for result in RESULTS)

    def _of_a_shard(self, shard: ShardStatus, state: FleetState, now: float) -> Iterator[Value]:
        name, holding = (shard.endpoint,), state.inventory.holdings.get(shard.endpoint)
        yield "shard_state", (*name, shard.state), 1
        is_unknown = shard.state in (ShardState.UNKNOWN, ShardState.UNAUTHORIZED)
        yield "shard_up", name, None if is_unknown else shard.state.answers
        yield "shard_calls_per_second", name, shard.rate
        if shard.state.answers:
            yield "shard_probe_duration_seconds", name, shard.latency_s
        if shard.state.answers and holding and now - holding.at < self.listing_lasts_s:
            yield "shard_graphs", name, shard.graphs
            if shard.fullness:
                yield "shard_fullness_ratio", (*name, shard.fullness.ceiling.short), shard.fullness.used
