"""Bytes kept on disk and not in memory. The files have no name, so they go when we do, however that happens."""

import os
import tempfile
import weakref
from collections.abc import Iterator, MutableMapping

from probes.errors import FleetError, describe

IN_MEMORY = 8_000_000  # the largest snapshot that is not spooled
_PIECE = 1 << 20


class SpoolError(FleetError):
    def __init__(self, error: OSError) -> None:
        cause = f"cannot keep a large graph in {_folder()}: {describe(error)}"
        super().__init__(cause, "Free some space there, or point TMPDIR at a larger disk.")


def _folder() -> str:
    """/tmp is often memory, and /var/tmp a disk."""
    if os.environ.get("TMPDIR") or not os.access("/var/tmp", os.W_OK):
        return tempfile.gettempdir()
    return "/var/tmp"


class Spool:
    """Appended to, and read anywhere. It slices like bytes."""

    def __init__(self) -> None:
        try:
            with tempfile.TemporaryFile(dir=_folder()) as file:
                self._file = os.dup(file.fileno())
        except OSError as error:
            raise SpoolError(error) from None
        weakref.finalize(self, os.close, self._file)
        self._size = 0

    def append(self, data: bytes) -> None:
        try:
            while data:
                written = os.pwrite(self._file, data, self._size)
                self._size += written
                data = data[written:]
        except OSError as error:
            raise SpoolError(error) from None

    def __len__(self) -> int:
        return self._size

    def __getitem__(self, part: slice) -> bytes:
        start, stop, _ = part.indices(self._size)
        return os.pread(self._file, max(0, stop - start), start)


Data = bytes | Spool


def pieces(data: Data) -> Iterator[bytes]:
    for start in range(0, len(data), _PIECE):
        yield data[start : start + _PIECE]


def holds(data: Data, word: bytes) -> bool:
    if isinstance(data, bytes):
        return word in data
    return any(word in data[start : start + _PIECE + len(word)] for start in range(0, len(data), _PIECE))


class Cursor:
    """Reads data in order, as from a file."""

    def __init__(self, data: Data) -> None:
        self._data = data
        self._at = 0

    def read(self, count: int) -> bytes:
        piece = self._data[self._at : self._at + count]
        self._at += len(piece)
        return piece


class Shelf(MutableMapping[str, bytes]):
    """A dict whose values are on disk."""

    def __init__(self) -> None:
        self._spool: Spool | None = None
        self._places: dict[str, tuple[int, int]] = {}

    def __setitem__(self, key: str, value: bytes) -> None:
        if self._spool is None:
            self._spool = Spool()
        start = len(self._spool)
        self._spool.append(value)
        self._places[key] = (start, len(self._spool))

    def __getitem__(self, key: str) -> bytes:
        start, stop = self._places[key]
        assert self._spool is not None
        return self._spool[start:stop]

    def __delitem__(self, key: str) -> None:
        del self._places[key]

    def __contains__(self, key: object) -> bool:
        return key in self._places

    def __iter__(self) -> Iterator[str]:
        return iter(self._places)

    def __len__(self) -> int:
        return len(self._places)
