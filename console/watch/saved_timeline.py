"""A fleet's timeline across restarts of the console: the events that consoles saw, and the audit trail's actions."""

import contextlib
import hashlib
from collections.abc import Iterator, Sequence

import msgspec

from console.settings.resolve import Settings
from console.store import audit
from console.store.log import Entry, Log, LogInUse
from console.support import files
from console.watch.timeline import MAX_EVENTS, Event

FORMAT = 1
MOST_BYTES = 1_000_000


class SavedTimeline:
    """Of several consoles on one fleet, the first writes. A timeline is a convenience, so its faults stop nothing."""

    def __init__(self, settings: Settings) -> None:
        self._settings = settings
        fleet = settings.context or repr((sorted(settings.endpoints), settings.gateway, settings.prometheus))
        name = hashlib.sha256(fleet.encode(errors="replace")).hexdigest()[:16]
        self._log = Log(settings.state_dir / "timelines" / f"{name}.jsonl")
        self._audit_bytes = self._audit_entries = 0

    def read(self) -> list[Event]:
        events = []
        with contextlib.suppress(OSError):
            for entry in self._log.read(skip_damaged=True):
                with contextlib.suppress(ValueError):  # as for the header
                    events.append(msgspec.convert(entry, Event))
        return sorted((*events, *self.new_actions()), key=lambda event: event.at)[-MAX_EVENTS:]

    def new_actions(self) -> list[Event]:
        """Return the actions that the audit trail has gained since it was last asked."""
        try:
            size = audit.path(self._settings).stat().st_size
            if size == self._audit_bytes:
                return []
            entries = audit.read(self._settings)
        except OSError:
            return []
        fresh = entries[self._audit_entries :]
        self._audit_bytes, self._audit_entries = size, len(entries)
        return list(_actions([entry for entry in fresh if entry.get("context") == self._settings.context]))

    def add(self, events: Sequence[Event]) -> None:
        with contextlib.suppress(LogInUse, files.DiskError):
            if not self._log.is_open:
                self._log.open(header={"format": FORMAT}, wait_s=0)
            for event in events:
                self._log.append(msgspec.to_builtins(event))
                if self._log.size > MOST_BYTES:
                    self._drop_the_older_half()

    def _drop_the_older_half(self) -> None:
        entries = list(self._log.read(skip_damaged=True))[1:]
        self._log.take_back_to(0)
        for entry in ({"format": FORMAT}, *entries[len(entries) // 2 + 1 :]):
            self._log.append(entry)

    def close(self) -> None:
        self._log.close()


def _actions(entries: Sequence[Entry]) -> Iterator[Event]:
    for entry in entries[-MAX_EVENTS:]:
        with contextlib.suppress(ValueError):
            yield Event.of(audit.as_event(entry))
