"""An append-only log of JSON lines. Journals, a relay's routes and the audit trail are all kept in one.

A line counts once its newline is written. A torn last line was never acted on, so readers ignore it, and the next
writer cuts it off. One process writes at a time.
"""

import asyncio
import contextlib
import io
import json
import os
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from console.support import files

Entry = dict[str, Any]
_LONGEST_LINE = 1 << 26


class DamagedLine(ValueError):
    def __init__(self, number: int) -> None:
        super().__init__(f"line {number} is not a JSON object")
        self.number = number


class LogInUse(Exception):
    """Another process is writing it."""


class Log:
    def __init__(self, path: Path) -> None:
        self.path = path
        self.size = 0
        self._file: int | None = None
        self._synced = 0
        self._syncing = asyncio.Lock()

    def read(self, *, skip_damaged: bool = False) -> Iterator[Entry]:
        """Yield every entry, decoding one at a time. There are none if there is no such file."""
        try:
            lines = io.BytesIO(self.path.read_bytes())
        except FileNotFoundError:
            return
        for number, line in enumerate(lines, start=1):
            if not line.endswith(b"\n"):
                return
            try:
                entry = dict(json.loads(line))
            except (ValueError, TypeError):
                if skip_damaged:
                    continue
                raise DamagedLine(number) from None
            yield entry

    def open(self, *, header: Entry | None = None, wait_s: float = files.A_GLANCE_S) -> None:
        """Open it for writing. A new log begins with the `header`."""
        try:
            files.make_private_dir(self.path.parent)
            self._file = os.open(self.path, os.O_RDWR | os.O_CREAT | os.O_APPEND, 0o600)
            if not files.hold(self._file, wait_s):
                raise LogInUse
            if os.fstat(self._file).st_nlink == 0:  # it was rewritten while we waited
                self.close()
                self.open(header=header, wait_s=wait_s)
                return
            self.size = self._synced = _cut_off_torn_line(self._file)
            if self.size == 0:
                files.sync(self.path.parent)
                if header:
                    self.append(header)
        except BaseException as error:
            self.close()
            if isinstance(error, OSError):
                raise files.DiskError(self.path, error) from None
            raise

    def close(self) -> None:
        if self._file is not None:
            os.close(self._file)
            self._file = None

    @property
    def is_open(self) -> bool:
        return self._file is not None

    def append(self, entry: Entry) -> None:
        """The entry outlives this process at once, and a power cut once it is synced."""
        assert self._file is not None, "open it first"
        line = rest = _line(entry)
        try:
            while rest:
                rest = rest[os.write(self._file, rest) :]
        except OSError as error:
            with contextlib.suppress(files.DiskError):  # then it is a torn last line
                self.take_back_to(self.size)
            raise files.DiskError(self.path, error) from None
        self.size += len(line)

    def rewrite(self, entries: list[Entry]) -> None:
        """Replace every entry at once, and close the log."""
        assert self._file is not None, "open it first"
        files.write_private(self.path, map(_line, entries))
        self.close()

    def take_back_to(self, size: int) -> None:
        """Remove the entries that were appended since the log had that size."""
        assert self._file is not None, "open it first"
        try:
            os.ftruncate(self._file, size)
        except OSError as error:
            raise files.DiskError(self.path, error) from None
        self.size, self._synced = size, min(size, self._synced)

    def sync(self) -> None:
        """This blocks until every entry is on disk."""
        assert self._file is not None, "open it first"
        try:
            os.fsync(self._file)
        except OSError as error:
            raise files.DiskError(self.path, error) from None

    async def commit(self) -> None:
        """Sync on a thread. Callers that arrive together share one sync."""
        wanted = self.size
        async with self._syncing:
            if self._synced < wanted:
                size = self.size
                await asyncio.to_thread(self.sync)
                self._synced = size


def _line(entry: Entry) -> bytes:
    return json.dumps(entry, separators=(",", ":")).encode() + b"\n"


def _cut_off_torn_line(file: int) -> int:
    """Return the size that is left."""
    size = os.fstat(file).st_size
    if size and os.pread(file, 1, size - 1) != b"\n":
        start = max(0, size - _LONGEST_LINE)
        size = start + os.pread(file, size - start, start).rfind(b"\n") + 1
        os.ftruncate(file, size)
    return size
