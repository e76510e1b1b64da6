"""A graph's rows in parts: as pages, as what is still to send, or as a patch to an earlier copy. Pure."""

from collections import Counter
from collections.abc import Iterator
from dataclasses import dataclass, field

from probes.engine import snapshot
from probes.engine.snapshot import Edge, Snapshot, canonical

_MOST_ROWS = 2000
_MOST_BYTES = 500_000
_LARGEST_PATCH = 5000  # rows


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


def remainder(whole: Snapshot, part: Snapshot) -> Snapshot:
    """The rows of `whole` that are still to be sent, when `part` of it has been."""
    nodes = (row for row in whole.nodes.items() if row[0] not in part.nodes)
    vectors = (row for row in whole.embeddings.items() if row[0] not in part.embeddings)
    return Snapshot(
        nodes=snapshot.like(whole.nodes, nodes),
        edges=_edges_beyond(whole.edges, part.edges),
        embeddings=snapshot.like(whole.embeddings, vectors),
    )


def _edges_beyond(wanted: list[Edge], have: list[Edge]) -> list[Edge]:
    held = Counter((source, target, canonical(properties)) for source, target, properties in have)
    missing = []
    for source, target, properties in wanted:
        edge = (source, target, canonical(properties))
        if held[edge]:
            held[edge] -= 1
        else:
            missing.append((source, target, properties))
    return missing


@dataclass
class Patch:
    """Removals first, and then the rows to write."""

    removed_nodes: list[str]
    removed_pairs: list[tuple[str, str]]  # an engine removes all the edges between two nodes, or none
    rows: Snapshot


def patch(have: Snapshot, wanted: Snapshot) -> Patch | None:
    """None when no short list of calls turns the one into the other. None can remove an embedding."""
    dimensions = {len(next(iter(rows.embeddings.values()))) for rows in (have, wanted) if rows.embeddings}
    if have.extras != wanted.extras or len(dimensions) > 1 or not have.embeddings.keys() <= wanted.embeddings.keys():
        return None
    removed_nodes = [node for node in have.nodes if node not in wanted.nodes]
    removed_pairs = {edge[:2] for edge in _edges_beyond(have.edges, wanted.edges)}
    kept_edges = [edge for edge in have.edges if edge[:2] not in removed_pairs]
    nodes = [node for node, data in wanted.nodes.items() if _differs(have.nodes.get(node), data)]
    vectors = [node for node, vector in wanted.embeddings.items() if have.embeddings.get(node) != vector]
    edges = _edges_beyond(wanted.edges, kept_edges)
    if sum(map(len, (removed_nodes, removed_pairs, nodes, edges, vectors))) > _LARGEST_PATCH:
        return None
    rows = Snapshot({node: wanted.nodes[node] for node in nodes}, edges, {n: wanted.embeddings[n] for n in vectors})
    return Patch(removed_nodes, sorted(removed_pairs), rows)


def _differs(have: bytes | None, wanted: bytes) -> bool:
    return have is None or (have != wanted and canonical(have) != canonical(wanted))
