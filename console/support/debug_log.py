"""Where the debug log goes. It names calls, graphs, shards and decisions, and never a secret or a row's content."""

import logging
import os
import time
from io import TextIOWrapper
from pathlib import Path

from console.support import files, text

_LOGGER = logging.getLogger("fleetctl")  # and not the root, as libraries log addresses and headers
_LOGGER.addHandler(logging.NullHandler())
_LOGGER.propagate = False
_LARGEST_FILE = 5_000_000


class _Formatter(logging.Formatter):
    converter = staticmethod(time.gmtime)

    def format(self, record: logging.LogRecord) -> str:
        when = f"{self.formatTime(record, '%Y-%m-%dT%H:%M:%S')}.{record.msecs:03.0f}Z"
        return f"{when} {record.name.removeprefix('fleetctl.')} {text.clean(' '.join(record.getMessage().split()))}"


def _use(handler: logging.Handler) -> None:
    logging.raiseExceptions = False  # a full disk must not print a traceback
    handler.setFormatter(_Formatter())
    _LOGGER.handlers[:] = [handler]


def is_verbose() -> bool:
    return _LOGGER.isEnabledFor(logging.DEBUG)


def to_stderr() -> None:
    """Log every call and every decision, for --verbose."""
    _LOGGER.setLevel(logging.DEBUG)
    _use(logging.StreamHandler())


def to_file(path: Path, *, verbose: bool) -> None:
    """Log decisions and events, and with `verbose`, every call. One earlier file is kept."""
    from logging.handlers import RotatingFileHandler

    class PrivateFile(RotatingFileHandler):
        def _open(self) -> TextIOWrapper:
            files.make_private_dir(path.parent)
            return open(path, "a", encoding="utf-8", opener=lambda name, flags: os.open(name, flags, 0o600))

    _LOGGER.setLevel(logging.DEBUG if verbose else logging.INFO)
    _use(PrivateFile(path, maxBytes=_LARGEST_FILE, backupCount=1, delay=True))
