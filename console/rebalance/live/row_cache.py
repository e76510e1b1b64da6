"""A graph's rows as we last copied them, kept in our memory, so that a few changed keys give a patch. Pure."""

import hashlib
from collections import defaultdict
from collections.abc import Iterable, Mapping
from dataclasses import replace
from itertools import islice

import msgpack

from console.graph import diff, references
from console.graph.diff import Pair, Row, RowChange, RowKind, Value
from probes.engine.snapshot import Snapshot


class RowCache:
    def __init__(self, rows: Snapshot) -> None:
        self._rows = rows
        self._pairs = diff.edges_by_pair(rows)
        self._pairs_at: dict[str, set[Pair]] = defaultdict(set)
        for pair in self._pairs:
            self._index(pair)

    def _index(self, pair: Pair) -> None:
        for node in pair:
            self._pairs_at[node].add(pair)

    @property
    def rows(self) -> Snapshot:
        edges = [(*pair, properties) for pair, parallel in self._pairs.items() for properties in parallel]
        return replace(self._rows, edges=edges, ledger=[])

    def node(self, node: str) -> bytes | None:
        return self._rows.nodes.get(node)

    def value(self, row: Row) -> Value:
        if row[0] == RowKind.EDGES:
            return self._pairs.get((row[1], row[2]), ())
        table = self._rows.nodes if row[0] == RowKind.NODE else self._rows.embeddings
        return diff.value_of(table.get(row[1])) if row[1:] else ()

    def pairs_at(self, nodes: Iterable[str]) -> set[Pair]:
        return {pair for node in nodes for pair in self._pairs_at.get(node, ()) if self._pairs.get(pair)}

    def digest_of(self, rows: Iterable[Row]) -> str:
        """Return the digest of just those rows' values. A relay's routes store it."""
        digest = hashlib.sha256()
        for row in sorted(rows):
            value = self.value(row)
            stored = sorted(value) if row[0] == RowKind.EDGES else next(iter(value), None)
            digest.update(msgpack.packb([row[0], row[1:], stored]))
        return digest.hexdigest()

    def has_vector(self, node: str) -> bool:
        return node in self._rows.embeddings

    def takes_vectors(self, vectors: Iterable[bytes]) -> bool:
        """Return whether they all have the length of those that it has."""
        lengths = {len(vector) for vector in (*vectors, *islice(self._rows.embeddings.values(), 1))}
        return len(lengths) <= 1 and 0 not in lengths

    def take_series(self, name: str, points: bytes) -> bool:
        """Return whether that changes the graph's content, of which only a series that a node names is a part."""
        known = self._rows.series.get(name)
        if known == points or (known is None and name not in references.of(self._rows).series):
            return False
        self._rows.series[name] = points
        return True

    def take_attachments(self, rows: Snapshot) -> None:
        self._rows.series, self._rows.blobs = rows.series, rows.blobs

    def patch_to(self, values: Mapping[Row, Value]) -> list[RowChange]:
        """Return what would give a copy of these rows those values. The cache itself changes at `apply`."""
        changed = {
            row: new for row, new in values.items() if not diff.is_same(row[0], self.value(row), new, exact=True)
        }
        # An embedding goes only with its node, so that node and its edges are removed, and written again.
        purged = {row[1] for row, new in changed.items() if row[0] == RowKind.VECTOR and not new}
        removed = {row[1] for row, new in changed.items() if row[0] == RowKind.NODE and not new}
        affected: list[Row] = [(RowKind.NODE, node) for node in purged]
        affected += [(RowKind.EDGES, *pair) for pair in self.pairs_at(purged | removed)]
        wanted = {row: self.value(row) for row in affected} | changed

        def exists(node: str) -> bool:
            return bool(wanted.get((RowKind.NODE, node), self.node(node) is not None))

        def change_of(row: Row) -> RowChange:
            goes_with_a_purge = row[0] != RowKind.VECTOR and not purged.isdisjoint(row[1:])
            # Rows are read one after another, so an edge can seem to lack an end. That write is still to come.
            lacks_an_end = row[0] == RowKind.EDGES and not all(map(exists, row[1:]))
            return RowChange(row, () if goes_with_a_purge else self.value(row), () if lacks_an_end else wanted[row])

        return list(map(change_of, wanted))

    def apply(self, changes: Iterable[RowChange]) -> None:
        for change in changes:
            table = self._rows.nodes if change.kind == RowKind.NODE else self._rows.embeddings
            if change.kind == RowKind.EDGES:
                self._pairs[change.pair] = change.after
                self._index(change.pair)
            elif change.after:
                table[change.name] = change.after[0]
            else:
                table.pop(change.name, None)
