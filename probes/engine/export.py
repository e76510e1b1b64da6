"""A snapshot as it came off the wire, which is enough to measure it or see that it has not changed."""

import hashlib
from collections.abc import Callable
from dataclasses import dataclass

import msgpack

from probes import errors
from probes.engine import spool, wire
from probes.engine.spool import Spool

_MALFORMED = "the engine's export is not a byte array"


class SmallExport:
    def __init__(self, encoded: bytes) -> None:
        self.encoded = encoded
        header = wire.array_header(encoded)
        self.size = header[0] if header else len(encoded)

    def fingerprint(self) -> str:
        """One process repeats it exactly for an unchanged graph."""
        return hashlib.sha256(self.encoded).hexdigest()[:32]

    def mentions(self, word: bytes) -> bool:
        """ASCII text is on the wire as itself, so it can be looked for without decoding."""
        return word in self.encoded

    def decode(self) -> bytes:
        try:
            return wire.bytes_from_array(self.encoded)
        except (ValueError, TypeError, msgpack.UnpackException):
            raise errors.SnapshotError(_MALFORMED) from None


class LargeExport:
    """Decoded to disk as it arrives."""

    def __init__(self, size: int, progress: Callable[[int, int], None] | None) -> None:
        self.size = size
        self._progress = progress
        self._data = Spool()
        self._hash = hashlib.sha256()
        self._decoder: wire.ArrayDecoder | None = None

    def feed(self, piece: bytes) -> None:
        self._hash.update(piece)
        if self._decoder is None:
            self._decoder = wire.ArrayDecoder()
            _, header_length = wire.array_header(piece) or (0, 0)
            piece = piece[header_length:]
        self._data.append(self._decoder.decode(piece))
        if self._progress:
            self._progress(len(self._data), self.size)

    def fingerprint(self) -> str:
        return self._hash.hexdigest()[:32]

    def mentions(self, word: bytes) -> bool:
        return spool.holds(self._data, word)

    def decode(self) -> Spool:
        if len(self._data) != self.size:
            raise errors.SnapshotError(_MALFORMED)
        return self._data


Export = SmallExport | LargeExport


@dataclass(frozen=True)
class ExportSize:
    """What can be learned of an export before it is made."""

    known: int  # bytes
    unweighed_nodes: int = 0  # those that may have embeddings too, which the engine does not count
