"""One timeline of findings and actions: the fleet's record, which every account shares, and what this one has seen."""

from console.settings.resolve import Settings
from console.store import audit
from console.store.fleet_record import FleetRecord
from console.watch.saved_timeline import SavedTimeline
from console.watch.state import FleetState, Severity
from console.watch.timeline import Event, from_the_record


def timeline(settings: Settings, record: FleetRecord, state: FleetState) -> list[Event]:
    """Return the events, oldest first, and ending with the findings of `state` that they lack. This blocks."""
    ours, known = SavedTimeline(settings).read(), record.open_findings()
    standing = [
        Event(state.at, finding.severity, finding.subject, finding.summary, audit.operator())
        for finding in state.findings
        if finding.severity is not Severity.INFO and finding.key not in known
    ]
    events = (*ours, *from_the_record(record.events, ours), *_last_backup(record), *standing)
    return sorted(dict.fromkeys(events), key=lambda event: event.at)


def _last_backup(record: FleetRecord) -> list[Event]:
    """Each backup is not an event of its own, as those would soon crowd out the others."""
    last = max(record.backups.values(), key=lambda each: each.at, default=None)
    if last is None or not last.at:
        return []
    return [Event(last.at, Severity.INFO, "backup", f"{last.who} made the latest backup, in {last.folder}", last.who)]
