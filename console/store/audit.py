"""Who changed what, and when: one JSON object a line, appended."""

import contextlib
import getpass
import json
import os
import socket
import time
from collections.abc import Iterator
from typing import Any

from console.settings.resolve import Settings
from console.support import files, text
from probes.errors import describe

FORMAT = 1


def operator() -> str:
    """The person, even under sudo."""
    try:
        user = os.environ.get("SUDO_USER") or getpass.getuser()
    except (KeyError, OSError):
        user = f"uid{os.getuid()}"
    return f"{user}@{socket.gethostname()}"


def write(settings: Settings, action: str, outcome: str, **details: object) -> None:
    path = settings.state_dir / "audit.jsonl"
    entry = {"format": FORMAT, "at": text.timestamp(time.time()), "who": operator(), "context": settings.context}
    line = json.dumps({**entry, "action": action, "outcome": outcome, **details})
    try:
        files.make_private_dir(path.parent)
        with open(os.open(path, os.O_RDWR | os.O_APPEND | os.O_CREAT, 0o600), "r+b") as file:
            end = file.seek(0, os.SEEK_END)
            torn = end and os.pread(file.fileno(), 1, end - 1) != b"\n"
            file.write(f"{chr(10) if torn else ''}{line}\n".encode())
            file.flush()
            os.fsync(file.fileno())
    except OSError as error:
        raise files.DiskError(path, error) from None


@contextlib.contextmanager
def change(settings: Settings, action: str, **details: object) -> Iterator[dict[str, object]]:
    """The gate that every change to a fleet passes: refused when read-only, and logged before and after.

    What the caller puts in the yielded dict joins the closing entry.
    """
    settings.require_writable()
    write(settings, action, "started", **details)
    result: dict[str, object] = {}
    outcome = "done"
    try:
        yield result
    except BaseException as error:
        outcome = f"failed: {describe(error)}" if isinstance(error, Exception) else "interrupted"
        raise
    finally:
        with contextlib.suppress(files.DiskError):  # the opening entry stands, and the real error matters more
            write(settings, action, "incomplete" if result.get("set_aside") else outcome, **{**details, **result})


def read(settings: Settings) -> list[dict[str, Any]]:
    entries = []
    with contextlib.suppress(FileNotFoundError), (settings.state_dir / "audit.jsonl").open("rb") as file:
        for line in file:
            with contextlib.suppress(ValueError):  # torn by a full disk
                entries.append(json.loads(line))
    return entries


COLUMNS = ("at", "who", "context", "action", "outcome")


def row(entry: dict[str, Any]) -> list[str]:
    """An entry under COLUMNS, with the details after its outcome."""
    details = [
        f"{key} {text.some(list(value)) if isinstance(value, list | dict) else value}"
        for key, value in entry.items()
        if value and key not in ("format", *COLUMNS)
    ]
    *cells, outcome = (str(entry.get(key) or text.UNKNOWN) for key in COLUMNS)
    return [*cells, "; ".join([outcome, *details])]
