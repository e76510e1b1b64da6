"""Who changed what, and when: one JSON object a line, appended."""

import contextlib
import getpass
import json
import os
import socket
import time
from collections.abc import Callable, Iterator
from datetime import datetime
from pathlib import Path
from typing import Any

from console.settings.resolve import Settings
from console.store.fleet_record import LONGEST_EVENT, RecordedEvent
from console.store.log import Log, LogInUse
from console.support import files, text
from probes.errors import describe

FORMAT = 1
_PATIENCE_S = 5


def operator() -> str:
    """Return the person, even under sudo."""
    try:
        user = os.environ.get("SUDO_USER") or getpass.getuser()
    except (KeyError, OSError):
        user = f"uid{os.getuid()}"
    return f"{user}@{socket.gethostname()}"


def path(settings: Settings) -> Path:
    return settings.state_dir / "audit.jsonl"


def _log(settings: Settings) -> Log:
    return Log(path(settings))


def _open(log: Log) -> None:
    try:
        log.open(wait_s=_PATIENCE_S)
    except LogInUse:
        raise files.DiskError(log.path, OSError("another fleetctl, perhaps a stopped one, keeps it locked")) from None


def write(settings: Settings, action: str, outcome: str, **details: object) -> dict[str, Any]:
    now = time.time()
    entry: dict[str, Any] = {
        "format": FORMAT,
        "at": text.timestamp(now),
        "at_ms": int(now % 1 * 1000),  # the part of a second, which keeps events in order
        "who": operator(),
        "context": settings.context,
    }
    with contextlib.closing(_log(settings)) as log:
        _open(log)
        entry |= {"action": action, "outcome": outcome, **details}
        log.append(entry)
        log.sync()
    return entry


@contextlib.contextmanager
def change(
    settings: Settings, action: str, tell: Callable[[RecordedEvent], None] = lambda _: None, /, **details: object
) -> Iterator[dict[str, object]]:
    """Refuse a change if the context is read-only, and log it before and after. Every change to a fleet passes here.

    What the caller puts in the yielded dict joins the closing entry. `tell` is given both entries, as events.
    """
    settings.require_writable()
    tell(as_event(write(settings, action, "started", **details)))
    result: dict[str, object] = {}
    outcome = "done"
    try:
        yield result
    except BaseException as error:
        outcome = f"failed: {describe(error)}" if isinstance(error, Exception) else "interrupted"
        raise
    finally:
        with contextlib.suppress(files.DiskError):  # the opening entry stands, and the real error matters more
            outcome = "incomplete" if result.get("set_aside") else outcome
            tell(as_event(write(settings, action, outcome, **{**details, **result})))


def read(settings: Settings) -> list[dict[str, Any]]:
    return list(_log(settings).read(skip_damaged=True))  # a full disk has torn some


def old_entries(settings: Settings, before: float, *, delete: bool = False) -> int:
    """Count this context's entries from before that time, and with `delete`, remove them."""

    def is_old(entry: dict[str, Any]) -> bool:
        return entry.get("context") == settings.context and str(entry.get("at") or "~") < text.timestamp(max(0, before))

    with contextlib.closing(_log(settings)) as log:
        if delete:
            _open(log)
        entries = list(log.read(skip_damaged=True))
        kept = [entry for entry in entries if not is_old(entry)]
        if delete and len(kept) < len(entries):
            log.rewrite(kept)
    return len(entries) - len(kept)


COLUMNS = ("at", "who", "context", "action", "outcome")


def row(entry: dict[str, Any]) -> list[str]:
    """Return an entry under COLUMNS, with the details after its outcome."""
    details = [
        f"{key} {text.some(list(value)) if isinstance(value, list | dict) else value}"
        for key, value in entry.items()
        if value and key not in ("format", "at_ms", *COLUMNS)
    ]
    *cells, outcome = (str(entry.get(key) or text.UNKNOWN) for key in COLUMNS)
    return [*cells, "; ".join([outcome, *details])]


def as_event(entry: dict[str, Any]) -> RecordedEvent:
    """Raise ValueError if the entry has no valid time."""
    at, who, _, action, outcome = row(json.loads(json.dumps(entry)))  # the same, whether or not it was read back
    severity = "info" if entry.get("outcome") in ("started", "done") else "warning"
    subject, words = str(entry.get("shard") or "operator"), f"{who} ran {action}: {outcome}"
    part = entry["at_ms"] / 1000 if isinstance(entry.get("at_ms"), int) else 0
    return RecordedEvent(datetime.fromisoformat(at).timestamp() + part, who, subject, words[:LONGEST_EVENT], severity)
