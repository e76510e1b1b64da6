"""How two contents of a graph differ.

A *row* is a node, an embedding, or all the parallel edges from one node to another. A series, a blob and a section
of the schema count as rows too. `diff` gives a `RowChange` for each row that differs. A merge, a patch of our own
copy and a comparison for the operator are all lists of those.
"""

import enum
from collections import Counter, defaultdict
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass

from console.graph import references
from probes.engine import snapshot
from probes.engine.snapshot import Snapshot, canonical

Pair = tuple[str, str]  # the ends of some parallel edges
Row = tuple[str, ...]  # its kind, then its name or its two ends. Journals store these
Value = tuple[bytes, ...]  # empty if the row is not there. Only parallel edges have more than one


class RowKind(enum.StrEnum):
    NODE = "node"
    EDGES = "edges"
    VECTOR = "vector"
    SERIES = "series"
    BLOB = "blob"
    SCHEMA = "schema"


IN_THE_GRAPH = (RowKind.NODE, RowKind.EDGES, RowKind.VECTOR)  # the kinds that single calls can write


@dataclass(frozen=True, slots=True)
class RowChange:
    row: Row
    before: Value
    after: Value

    @property
    def kind(self) -> str:
        return self.row[0]

    @property
    def name(self) -> str:
        return self.row[1]

    @property
    def pair(self) -> Pair:
        return self.row[1], self.row[2]

    @property
    def is_removal(self) -> bool:
        return bool(self.before) and not self.after

    @property
    def dropped(self) -> Value:
        """Return the values that it had before, and has no longer."""
        return _beyond(self.kind, self.before, self.after)

    @property
    def added(self) -> Value:
        return _beyond(self.kind, self.after, self.before)

    @property
    def edges_to_write(self) -> Value:
        """An engine removes all the edges between two nodes or none, so those that stay must be written again."""
        return self.after if self.dropped else self.added


def _beyond(kind: str, values: Value, others: Value) -> Value:
    if not (values and others):
        return values
    if kind == RowKind.SERIES:
        return values if references.points_beyond(values[0], others[0]) else ()
    unmatched = Counter(_comparable(kind, value) for value in others)
    beyond = []
    for value in values:
        unmatched[key := _comparable(kind, value)] -= 1
        if unmatched[key] < 0:
            beyond.append(value)
    return tuple(beyond)


def _comparable(kind: str, value: bytes) -> bytes:
    """Some engines encode properties anew."""
    return canonical(value) if kind in (RowKind.NODE, RowKind.EDGES) else value


def is_same(kind: str, one: Value, other: Value, *, exact: bool = False) -> bool:
    if one == other:
        return True
    if len(one) != len(other):
        return False
    if exact:
        return sorted(one) == sorted(other)
    return not (_beyond(kind, one, other) or _beyond(kind, other, one))


def diff(before: Snapshot, after: Snapshot, *, exact: bool = False) -> Iterator[RowChange]:
    """Yield what turns one content into the other. Unless `exact`, the encoding of properties makes no difference.

    It is lazy, as the rows of a large graph are on disk.
    """
    for kind in RowKind:
        for row, old, new in _side_by_side(kind, before, after):
            if not is_same(kind, old, new, exact=exact):
                yield RowChange(row, old, new)


def _side_by_side(kind: RowKind, before: Snapshot, after: Snapshot) -> Iterator[tuple[Row, Value, Value]]:
    if kind is RowKind.EDGES:
        old_edges, new_edges = edges_by_pair(before), edges_by_pair(after)
        for pair in new_edges | old_edges:
            yield (kind.value, *pair), old_edges.get(pair, ()), new_edges.get(pair, ())
        return
    old, new = _table(kind, before), _table(kind, after)
    for name in dict.fromkeys((*new, *old)):
        yield (kind.value, name), value_of(old.get(name)), value_of(new.get(name))


def _table(kind: RowKind, rows: Snapshot) -> Mapping[str, bytes]:
    if kind is RowKind.BLOB:
        return dict.fromkeys(rows.blobs, b"")  # its name is a hash of it
    if kind is RowKind.SCHEMA:
        return {name: snapshot.packed_in_order(section) for name, section in rows.extras.items()}
    return {RowKind.NODE: rows.nodes, RowKind.VECTOR: rows.embeddings, RowKind.SERIES: rows.series}[kind]


def value_of(data: bytes | None) -> Value:
    return () if data is None else (data,)


def edges_by_pair(rows: Snapshot) -> dict[Pair, Value]:
    pairs = defaultdict(list)
    for source, target, properties in rows.edges:
        pairs[source, target].append(properties)
    return {pair: tuple(parallel) for pair, parallel in pairs.items()}


# Questions that a diff answers


def are_equal(one: Snapshot, other: Snapshot) -> bool:
    return not any(diff(one, other))


def contains(whole: Snapshot, part: Snapshot) -> bool:
    return not any(change.dropped for change in diff(part, whole))


# Changes as an engine takes them: first the removals, and then the rows to write


def pairs_to_clear(changes: Iterable[RowChange]) -> list[Pair]:
    return [change.pair for change in changes if change.kind == RowKind.EDGES and change.dropped]


def nodes_to_remove(changes: Iterable[RowChange]) -> list[str]:
    return [change.name for change in changes if change.kind == RowKind.NODE and change.is_removal]


def rows_to_write(changes: Iterable[RowChange], *, like: Snapshot | None = None) -> Snapshot:
    """Return how many nodes, edges and embeddings there are to write. They are kept on disk if those of `like` are."""
    like = like or Snapshot()
    rows = Snapshot(nodes=snapshot.like(like.nodes, ()), embeddings=snapshot.like(like.embeddings, ()))
    for change in changes:
        if change.kind == RowKind.EDGES:
            rows.edges += [(*change.pair, properties) for properties in change.edges_to_write]
        elif change.kind == RowKind.NODE and change.after:
            rows.nodes[change.name] = change.after[0]
        elif change.kind == RowKind.VECTOR and change.after:
            rows.embeddings[change.name] = change.after[0]
    return rows


def describe(changes: Sequence[RowChange]) -> str:
    written = rows_to_write(changes)
    words = f"{len(written.nodes):,} nodes, {len(written.edges):,} edges, {len(written.embeddings):,} embeddings"
    removals = len(nodes_to_remove(changes)) + len(pairs_to_clear(changes))
    attachments = sum(change.kind in (RowKind.SERIES, RowKind.BLOB) for change in changes)
    if removals:
        words += f", {removals:,} removals"
    if attachments:
        words += f", {attachments:,} series or blobs"
    return words
