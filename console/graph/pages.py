"""A graph's rows in pages that are small enough to write in one call each."""

from collections.abc import Iterator
from dataclasses import dataclass, field

from probes.engine.snapshot import Snapshot

_MOST_ROWS = 2000
_MOST_BYTES = 500_000


@dataclass
class Page:
    rows: Snapshot = field(default_factory=Snapshot)
    count: int = 0
    bytes: int = 0


def count(rows: Snapshot) -> int:
    return len(rows.nodes) + len(rows.edges) + len(rows.embeddings)


def of(rows: Snapshot) -> Iterator[Page]:
    """Nodes come first, as an edge needs both its ends."""
    page = Page()
    for table, key, data in _rows(rows):
        if page.count and (page.count == _MOST_ROWS or page.bytes + len(data) > _MOST_BYTES):
            yield page
            page = Page()
        if table == "edges":
            page.rows.edges.append((key[0], key[1], data))
        else:
            getattr(page.rows, table)[key[0]] = data
        page.count += 1
        page.bytes += len(data)
    if page.count:
        yield page


def _rows(rows: Snapshot) -> Iterator[tuple[str, tuple[str, ...], bytes]]:
    for node, properties in rows.nodes.items():
        yield "nodes", (node,), properties
    for source, target, properties in rows.edges:
        yield "edges", (source, target), properties
    for node, vector in rows.embeddings.items():
        yield "embeddings", (node,), vector
