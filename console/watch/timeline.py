"""What a console has seen: the latest state, its history and a timeline. Live polling and replay both feed one."""

import logging
from collections import deque
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING

from console.support import text
from console.watch.history import History
from console.watch.state import Finding, FleetState, Severity, ShardState, ShardStatus, Source
from probes.gateway import Breaker

if TYPE_CHECKING:  # the console's first frame does not wait for it
    from console.store.fleet_record import RecordedEvent

MAX_EVENTS = 2000
_log = logging.getLogger("fleetctl.event")
_MOST_TENANTS = 50
_THE_SAME_TIME_S = 10
_SEVERITY_OF = {ShardState.UP: Severity.OK, ShardState.BUSY: Severity.WARNING, ShardState.UNKNOWN: Severity.WARNING}

_SYMPTOMS = ("gateway_errors", "gateway_latency", "queue_backlog")  # which a shard's finding silences

Change = tuple[Severity, str, str]  # an event without its time


@dataclass(frozen=True, slots=True)
class Event:
    at: float
    severity: Severity
    subject: str
    text: str
    who: str = ""  # who did or saw it. Empty for what this account's consoles have seen

    @classmethod
    def of(cls, recorded: "RecordedEvent") -> "Event":
        severity = Severity(recorded.severity) if recorded.severity in list(Severity) else Severity.INFO
        return cls(recorded.at, severity, recorded.subject, recorded.text, recorded.who)


def from_the_record(recorded: Iterable["RecordedEvent"], ours: Iterable[Event]) -> list[Event]:
    """Return the recorded events, less the findings that one of our own consoles saw at about the same time."""
    seen = [event for event in ours if not event.who]

    def is_seen(event: "RecordedEvent") -> bool:
        same = (each for each in seen if each.subject == event.subject and each.severity == event.severity)
        return bool(event.code) and any(abs(each.at - event.at) < _THE_SAME_TIME_S for each in same)

    return [Event.of(event) for event in recorded if not is_seen(event)]


class Watch:
    def __init__(self) -> None:
        self.state = FleetState()
        self.history = History()
        self.events: deque[Event] = deque(maxlen=MAX_EVENTS)
        self.unsaved: deque[Event] = deque(maxlen=MAX_EVENTS)
        self._recorded: tuple[RecordedEvent, ...] = ()
        self._breakers: dict[str, Breaker] = {}  # as last known, so that a gap in the polls hides no change

    def accept(self, state: FleetState) -> None:
        events = [Event(state.at, *change) for change in _changes(self.state, state, self._breakers)]
        for event in events:
            _log.info("%s %s: %s", event.severity, event.subject, event.text)
        self.events.extend(events)
        self.unsaved.extend(events)
        self._breakers |= {shard.endpoint: shard.breaker for shard in state.shards if shard.breaker}
        if any(source.ok for source in state.sources):
            self.history.add(state)
        self.state = state

    def take_unsaved(self) -> list[Event]:
        return [self.unsaved.popleft() for _ in range(len(self.unsaved))]

    def include_recorded(self, recorded: tuple["RecordedEvent", ...]) -> None:
        """Add what the fleet's record has from every account."""
        if recorded != self._recorded:
            self._recorded = recorded
            self.include(from_the_record(recorded, self.events))

    def include(self, events: Sequence[Event]) -> None:
        """Add events from before the console opened, and operators' actions."""
        if events:
            self.events = deque(
                sorted(dict.fromkeys((*self.events, *events)), key=lambda event: event.at), maxlen=MAX_EVENTS
            )


def _changes(old: FleetState, new: FleetState, breakers: Mapping[str, Breaker]) -> Iterator[Change]:
    """One incident is one event: a finding that comes or goes takes in the changes of its shards."""
    of_shards = list(_of_shards(old, new, breakers))
    details: dict[str, list[str]] = {}
    for _, endpoint, words in of_shards:
        details.setdefault(endpoint, []).append(words)
    told: set[str] = set()
    of_findings = []
    for severity, finding, words in _of_findings(old, new):
        told.update(finding.shards)
        changes = details.get(finding.subject)
        of_findings.append((severity, finding.subject, f"{words} ({', '.join(changes)})" if changes else words))
    yield from (change for change in of_shards if change[1] not in told)
    yield from _of_daemon(old, new)
    yield from of_findings


def _of_shards(old: FleetState, new: FleetState, breakers: Mapping[str, Breaker]) -> Iterator[Change]:
    before = {shard.endpoint: shard for shard in old.shards}
    for shard in new.shards:
        if shard.endpoint in before:
            yield from _of_shard(before.pop(shard.endpoint), shard, breakers.get(shard.endpoint))
        elif old.shards:
            yield Severity.INFO, shard.endpoint, "joined the list"
    for endpoint in before:
        yield Severity.INFO, endpoint, "left the list"


def _of_shard(before: ShardStatus, now: ShardStatus, last_breaker: Breaker | None) -> Iterator[Change]:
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


def _of_findings(old: FleetState, new: FleetState) -> Iterator[tuple[Severity, Finding, str]]:
    earlier = {finding.key: finding for finding in old.findings}
    fresh = [
        each for each in new.findings if each.key not in earlier or earlier[each.key].severity is not each.severity
    ]
    present = {finding.key for finding in new.findings}
    ended = [finding for finding in old.findings if finding.key not in present]
    for finding in fresh:
        replaced = [gone for gone in ended if _takes_the_place_of(finding, gone)]
        ended = [gone for gone in ended if gone not in replaced]
        also = f"; replaced: {text.some([gone.summary for gone in replaced], 2)}" if replaced else ""
        yield finding.severity, finding, finding.summary + also
    for gone in ended:
        yield _ending(gone, old, new)


def _takes_the_place_of(finding: Finding, gone: Finding) -> bool:
    is_its_symptom = gone.code in _SYMPTOMS and bool(finding.shards)
    same_matter = finding.subject == gone.subject and Severity.INFO not in (finding.severity, gone.severity)
    return is_its_symptom or same_matter or not set(finding.shards).isdisjoint(gone.shards)


def _has_just_gone(source: Source, old: FleetState, now: float) -> bool:
    was_fresh = any(before.name == source.name and not before.stale(old.at) for before in old.sources)
    return was_fresh and source.stale(now)


def _ending(gone: Finding, old: FleetState, new: FleetState) -> tuple[Severity, Finding, str]:
    successor = next((new.finding_of[name] for name in gone.shards if name in new.finding_of), None)
    if successor and successor.severity.rank <= gone.severity.rank:
        return Severity.INFO, gone, f"replaced: {gone.summary}; now {successor.summary}"
    silent = [source.name for source in new.sources if _has_just_gone(source, old, new.at)]
    if silent:
        return Severity.INFO, gone, f"no longer seen, as {silent[0]} cannot be read: {gone.summary}"
    lasted = f" after {text.age(new.at - gone.since)}" if gone.since else ""
    count = gone.tenant_count if gone.severity is Severity.CRITICAL and gone.tenants else 0
    who = (
        f"; it affected {text.plural(count, 'tenant')}: {text.some(gone.tenants or (), _MOST_TENANTS)}" if count else ""
    )
    return Severity.OK, gone, f"cleared{lasted}: {gone.summary}{who}"
