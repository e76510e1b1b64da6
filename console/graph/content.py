"""A graph's content as one shard exported it."""

import asyncio
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import TypeVar

from probes.engine import snapshot
from probes.engine.snapshot import Format, Snapshot
from probes.engine.spool import Data

T = TypeVar("T")
EMPTY = Snapshot().digest()


async def compute(size: int, work: Callable[[], T]) -> T:
    """Do CPU work here when it is small, and on a thread when it would stall other calls and the screen."""
    return work() if size < 2_000_000 else await asyncio.to_thread(work)


@dataclass(frozen=True, slots=True)
class Fingerprint:
    """Enough to tell later whether a graph has changed."""

    raw: str  # a hash of the export's bytes, which one process repeats exactly for an unchanged graph
    digest: str  # a hash of the content, the same on any shard
    size: int = 0  # of the export
    stamp: str = ""  # the engine's own sign of change, taken before the export, where it has one
    unread: tuple[str, ...] = ()  # what its nodes refer to, and the engine would not give us

    @property
    def empty(self) -> bool:
        return self.digest == EMPTY


@dataclass
class Content:
    seen: Fingerprint
    data: Data
    rows: Snapshot
    has_attachments: bool = False  # it may, so it can change while its export does not
    may_be_offloaded: bool = False  # there are signs, but no proof, that the engine holds more of it

    @classmethod
    def of(cls, data: Data, raw: str = "") -> "Content":
        rows = snapshot.parse(data)
        size = len(data)
        if rows.format is Format.SIGNED and isinstance(data, bytes):  # without the 879 kB of the engine's own text
            data = snapshot.encode(rows, Format.SIGNED)
        return cls(Fingerprint(raw, rows.digest(), size), data, rows)

    @classmethod
    def from_rows(cls, rows: Snapshot) -> "Content":
        """Return content that no shard has exported as it is."""
        data = snapshot.encode(rows, rows.format)
        return cls(Fingerprint("", rows.digest(), len(data)), data, rows)

    def stamped(self, stamp: str) -> Fingerprint:
        """No stamp sees a series grow."""
        return replace(self.seen, stamp="" if self.has_attachments else stamp)


def rows_of(content: Content | None) -> Snapshot:
    """A graph that is not there has no rows."""
    return content.rows if content else Snapshot()


def size_of(*contents: Content | None) -> int:
    return sum(len(content.data) for content in contents if content)
