"""A graph's rows as batches, for an engine that caps the size of an import."""

from collections import Counter
from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import Any

import msgpack

from probes.engine import snapshot
from probes.engine.snapshot import Snapshot, canonical

_MOST_ROWS = 2000
_MOST_BYTES = 500_000


@dataclass
class Chunk:
    operations: list[dict[str, Any]] = field(default_factory=list)
    bytes: int = 0


def of(rows: Snapshot) -> Iterator[Chunk]:
    chunk = Chunk()
    for operation, size in _operations(rows):
        is_full = len(chunk.operations) == _MOST_ROWS or chunk.bytes + size > _MOST_BYTES
        if chunk.operations and is_full:
            yield chunk
            chunk = Chunk()
        chunk.operations.append(operation)
        chunk.bytes += size
    if chunk.operations:
        yield chunk


def _operations(rows: Snapshot) -> Iterator[tuple[dict[str, Any], int]]:
    for node, data in rows.nodes.items():
        yield {"op": "add_node", "id": node, "properties": msgpack.unpackb(data)}, len(data)
    for source, target, data in rows.edges:
        yield {"op": "add_edge", "source": source, "target": target, "properties": msgpack.unpackb(data)}, len(data)
    for node, data in rows.embeddings.items():
        yield {"op": "add_embedding", "id": node, "embedding": snapshot.vector_floats(data)}, len(data)


def remainder(whole: Snapshot, part: Snapshot) -> Snapshot:
    """The rows of `whole` that are still to be sent, when `part` of it has been."""
    rest = Snapshot(
        nodes={node: properties for node, properties in whole.nodes.items() if node not in part.nodes},
        embeddings={node: vector for node, vector in whole.embeddings.items() if node not in part.embeddings},
    )
    sent = Counter(part.decoded().edges)
    for source, target, properties in whole.edges:
        edge = (source, target, canonical(properties))
        if sent[edge]:
            sent[edge] -= 1
        else:
            rest.edges.append((source, target, properties))
    return rest
