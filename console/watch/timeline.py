"""What a console has seen: the latest state, its history and a timeline. Live polling and replay both feed one."""

from collections import deque
from collections.abc import Iterator, Mapping
from dataclasses import dataclass

from console.support import text
from console.watch.history import History
from console.watch.state import FleetState

MAX_EVENTS = 2000


@dataclass(frozen=True, slots=True)
class Event:
    at: float
    severity: str  # a finding's, or ok
    subject: str
    text: str


class Watch:
    def __init__(self) -> None:
        self.state = FleetState()
        self.history = History()
        self.events: deque[Event] = deque(maxlen=MAX_EVENTS)
        self._breakers: dict[str, str] = {}  # as last known, so that a change during a gap in the polls is not missed

    def accept(self, state: FleetState) -> None:
        self.events.extend(Event(state.at, *change) for change in changes(self.state, state, self._breakers))
        self._breakers |= {shard.endpoint: shard.breaker for shard in state.shards if shard.breaker}
        if any(source.ok for source in state.sources):
            self.history.add(state)
        self.state = state


def changes(old: FleetState, new: FleetState, breakers: Mapping[str, str]) -> Iterator[tuple[str, str, str]]:
    shards = {shard.endpoint: shard for shard in old.shards}
    for shard in new.shards:
        before = shards.pop(shard.endpoint, None)
        if before is None:
            if old.shards:
                yield "info", shard.endpoint, "joined the list"
            continue
        if before.state not in (shard.state, "unknown"):
            severity = {"up": "ok", "busy": "warning", "unknown": "warning"}.get(shard.state, "critical")
            yield severity, shard.endpoint, f"{before.state} → {shard.state}"
        if shard.breaker and (was := breakers.get(shard.endpoint, shard.breaker)) != shard.breaker:
            severity = "ok" if shard.breaker == "closed" else "warning"
            yield severity, shard.endpoint, f"breaker {was} → {shard.breaker}"
        if before.version and shard.version and before.version != shard.version:
            yield "info", shard.endpoint, f"version {before.version} → {shard.version}"
    for endpoint in shards:
        yield "info", endpoint, "left the list"
    if old.daemon and new.daemon and old.daemon.running != new.daemon.running:
        yield ("ok", "daemon", "started") if new.daemon.running else ("warning", "daemon", "stopped")

    earlier = {(finding.code, finding.subject): finding for finding in old.findings}
    for finding in new.findings:
        known = earlier.pop((finding.code, finding.subject), None)
        if known is None or known.severity != finding.severity:
            yield finding.severity, finding.subject, finding.summary
    for finding in earlier.values():
        lasted = f" after {text.age(new.at - finding.since)}" if finding.since else ""
        yield "ok", finding.subject, f"cleared{lasted}: {finding.summary}"
