"""A graph's content as one shard exported it, and ways to compare two."""

import asyncio
import hashlib
from collections import Counter
from collections.abc import Callable
from dataclasses import dataclass
from typing import TypeVar

from probes.engine import snapshot
from probes.engine.client import Export
from probes.engine.snapshot import Format, Snapshot

T = TypeVar("T")
MAX_SNAPSHOT_BYTES = 64_000_000
EMPTY = Snapshot().digest()


async def compute(size: int, work: Callable[[], T]) -> T:
    """Do CPU work here when it is small, and on a thread when it would stall other calls and the screen."""
    return work() if size < 2_000_000 else await asyncio.to_thread(work)


@dataclass(frozen=True, slots=True)
class Seen:
    """Enough to tell later whether a graph has changed."""

    raw: str  # a hash of the export's bytes, which one process repeats exactly for an unchanged graph
    digest: str  # a hash of the content, the same on any shard

    @property
    def empty(self) -> bool:
        return self.digest == EMPTY


def raw_hash(export: Export) -> str:
    return hashlib.sha256(export.encoded).hexdigest()[:32]


@dataclass
class Content:
    seen: Seen
    data: bytes
    rows: Snapshot

    @classmethod
    def of(cls, data: bytes, raw: str = "") -> "Content":
        rows = snapshot.parse(data)
        if rows.format is Format.SIGNED:  # without the 879 kB of the engine's own text
            data = snapshot.encode(rows, Format.SIGNED)
        return cls(Seen(raw, rows.digest()), data, rows)

    def payload(self, target: Format) -> bytes:
        """What to import into an engine that uses `target`. Refuses if anything would be lost."""
        return self.data if target is self.rows.format else snapshot.encode(self.rows, target)


def rows_of(content: Content | None) -> Snapshot:
    """A graph that is not there has no rows."""
    return content.rows if content else Snapshot()


def contains(whole: Snapshot, part: Snapshot) -> bool:
    """Whether every row of `part` is in `whole`, however its properties are encoded."""
    whole, part = whole.decoded(), part.decoded()
    return (
        part.nodes.items() <= whole.nodes.items()
        and part.embeddings.items() <= whole.embeddings.items()
        and Counter(part.edges) <= Counter(whole.edges)
        and (not part.extras or part.extras == whole.extras)
    )
