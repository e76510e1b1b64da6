"""What a console has seen: the latest state, its history and a timeline. Live polling and replay both feed one."""

from collections import deque
from collections.abc import Iterator, Mapping
from dataclasses import dataclass

from console.support import text
from console.watch.history import History
from console.watch.state import FleetState, Severity, Shard, ShardState
from probes.gateway import Breaker

MAX_EVENTS = 2000
_SEVERITY_OF = {ShardState.UP: Severity.OK, ShardState.BUSY: Severity.WARNING, ShardState.UNKNOWN: Severity.WARNING}

Change = tuple[Severity, str, str]  # an event without its time


@dataclass(frozen=True, slots=True)
class Event:
    at: float
    severity: Severity
    subject: str
    text: str


class Watch:
    def __init__(self) -> None:
        self.state = FleetState()
        self.history = History()
        self.events: deque[Event] = deque(maxlen=MAX_EVENTS)
        self._breakers: dict[str, Breaker] = {}  # as last known, so that a gap in the polls hides no change

    def accept(self, state: FleetState) -> None:
        self.events.extend(Event(state.at, *change) for change in _changes(self.state, state, self._breakers))
        self._breakers |= {shard.endpoint: shard.breaker for shard in state.shards if shard.breaker}
        if any(source.ok for source in state.sources):
            self.history.add(state)
        self.state = state


def _changes(old: FleetState, new: FleetState, breakers: Mapping[str, Breaker]) -> Iterator[Change]:
    before = {shard.endpoint: shard for shard in old.shards}
    for shard in new.shards:
        if shard.endpoint in before:
            yield from _of_shard(before.pop(shard.endpoint), shard, breakers.get(shard.endpoint))
        elif old.shards:
            yield Severity.INFO, shard.endpoint, "joined the list"
    for endpoint in before:
        yield Severity.INFO, endpoint, "left the list"
    yield from _of_daemon(old, new)
    yield from _of_findings(old, new)


def _of_shard(before: Shard, now: Shard, last_breaker: Breaker | None) -> Iterator[Change]:
    if before.state not in (now.state, ShardState.UNKNOWN):
        yield _SEVERITY_OF.get(now.state, Severity.CRITICAL), now.endpoint, f"{before.state} → {now.state}"
    if now.breaker and last_breaker and now.breaker is not last_breaker:
        severity = Severity.WARNING if now.breaker.tripped else Severity.OK
        yield severity, now.endpoint, f"breaker {last_breaker} → {now.breaker}"
    if before.version and now.version and before.version != now.version:
        yield Severity.INFO, now.endpoint, f"version {before.version} → {now.version}"


def _of_daemon(old: FleetState, new: FleetState) -> Iterator[Change]:
    if old.daemon is None or new.daemon is None or old.daemon.running == new.daemon.running:
        return
    if new.daemon.running:
        yield Severity.OK, "daemon", "started"
    else:
        yield Severity.WARNING, "daemon", "stopped"


def _of_findings(old: FleetState, new: FleetState) -> Iterator[Change]:
    earlier = {finding.key: finding for finding in old.findings}
    for finding in new.findings:
        known = earlier.pop(finding.key, None)
        if known is None or known.severity is not finding.severity:
            yield finding.severity, finding.subject, finding.summary
    for cleared in earlier.values():
        lasted = f" after {text.age(new.at - cleared.since)}" if cleared.since else ""
        yield Severity.OK, cleared.subject, f"cleared{lasted}: {cleared.summary}"
