"""One copy of a graph beside an ancestor: what happened to each row, as far as its shard can be believed."""

import enum
from collections import Counter
from dataclasses import dataclass, replace
from functools import cached_property

import msgpack

from console.graph import diff
from console.graph.diff import Pair, Row, RowChange, RowKind
from console.graph.health import Health
from probes.engine.snapshot import Snapshot, canonical


class Absence(enum.Enum):
    """What it means that a copy lacks a row of the ancestor, when its ledger has no word of a removal."""

    REMOVED = enum.auto()
    UNSURE = enum.auto()
    LOST = enum.auto()


class Novelty(enum.Enum):
    """What it means that a copy has a value which the ancestor has not."""

    NEWER = enum.auto()
    NEWER_UNLESS_THINNED = enum.auto()  # a crash of 2.23 can leave a node only the fields last updated
    UNSURE = enum.auto()


@dataclass(frozen=True)
class Trust:
    absence: Absence = Absence.REMOVED
    values: Novelty = Novelty.NEWER
    went_back: bool = False  # to an older disk, which may be from the middle of an edit of ours
    prunes: bool = False  # its engine removes rows by itself, so a removal in its ledger need not be a client's

    @classmethod
    def of(cls, health: Health) -> "Trust":
        match health:
            case Health.INTACT | Health.RELOADED:
                return cls(Absence.REMOVED, Novelty.NEWER)
            case Health.RESUMED:
                return cls(Absence.REMOVED, Novelty.NEWER_UNLESS_THINNED)
            case Health.UNWITNESSED:
                return cls(Absence.LOST, Novelty.NEWER)
            case Health.DECAYED:
                return cls(Absence.UNSURE, Novelty.UNSURE, prunes=True)
            case _:
                return cls(Absence.LOST, Novelty.UNSURE, went_back=health is Health.ROLLED_BACK)

    def wary(self) -> "Trust":
        """Return the same trust, except that only the ledger proves a removal."""
        return replace(self, absence=Absence.UNSURE) if self.absence is Absence.REMOVED else self


class RowFate(enum.Enum):
    NONE = enum.auto()
    WRITTEN = enum.auto()  # by a client, since the ancestor
    REMOVED = enum.auto()  # likewise
    LOST = enum.auto()  # by the shard
    UNSURE = enum.auto()  # by either


def removals(rows: Snapshot) -> Counter[str]:
    return Counter(entry for entry in rows.ledger if entry.startswith("REMOVE_"))


def node_removal(node: str) -> str:
    return f"REMOVE_NODE|{node}"


def edge_removals(pair: Pair) -> tuple[str, ...]:
    """Return the ledger entries that take these edges away."""
    return (f"REMOVE_EDGE|{pair[0]}|{pair[1]}", *map(node_removal, pair))


def row_removals(row: Row) -> tuple[str, ...]:
    """Return the ledger entries that take a node, an embedding or a pair's edges away."""
    return edge_removals((row[1], row[2])) if row[0] == RowKind.EDGES else (node_removal(row[1]),)


def share_still_there(before: Snapshot, now: Snapshot) -> float:
    """Return the share of the earlier rows that are still there, or are known to have been removed.

    Values may have changed.
    """
    removed = removals(now)

    def has_vanished(change: RowChange) -> bool:
        return change.is_removal and not any(entry in removed for entry in row_removals(change.row))

    rows = len(before.nodes) + len(before.embeddings) + len(diff.edges_by_pair(before))
    changes = (change for change in diff.diff(before, now, exact=True) if change.kind in diff.IN_THE_GRAPH)
    return 1 - sum(map(has_vanished, changes)) / rows if rows else 1


def begun_anew(rows: Snapshot, ancestor: Snapshot) -> bool:
    """Return whether the graph was deleted or emptied: no node is left as it was, and some went with no word in
    the ledger.
    """
    for node, properties in ancestor.nodes.items():
        if node in rows.nodes and canonical(rows.nodes[node]) == canonical(properties):
            return False
    removed = removals(rows)  # all of them, as its ledger may not continue the ancestor's; a wipe leaves none
    return any(node_removal(node) not in removed for node in ancestor.nodes.keys() - rows.nodes.keys())


class IndexedRows:
    """Content in a form to compare: properties in one encoding, and parallel edges together."""

    def __init__(self, content: Snapshot) -> None:
        decoded = content.decoded()
        self.content = content
        self.nodes = decoded.nodes
        self.vectors = decoded.embeddings
        self.removals = removals(content)
        self.edges: dict[Pair, Counter[bytes]] = {}
        for source, target, properties in decoded.edges:
            self.edges.setdefault((source, target), Counter())[properties] += 1

    def between(self, pair: Pair) -> Counter[bytes]:
        return self.edges.get(pair) or Counter()

    def has(self, row: Row) -> bool:
        """Return whether it has that node, that embedding or any edge of that pair."""
        if row[0] == RowKind.EDGES:
            return (row[1], row[2]) in self.edges
        return row[1] in (self.nodes if row[0] == RowKind.NODE else self.vectors)


class CopyHistory(IndexedRows):
    def __init__(self, content: Snapshot, ancestor: IndexedRows, trust: Trust, *, known_removals: Counter[str]) -> None:
        """A ledger travels with its graph, so only what it has beyond the `known_removals` is this copy's own."""
        super().__init__(content)
        self.ancestor = ancestor
        self.trust = trust
        self._removed = Counter[str]() if trust.prunes else self.removals - known_removals

    def node_change(self, node: str) -> RowFate:
        before, now = self.ancestor.nodes.get(node), self.nodes.get(node)
        entries = (node_removal(node),)
        if now is None:
            return self._absence(entries, was_there=before is not None)
        if now == before:
            return RowFate.NONE
        if before is None:
            return self._arrival(entries)
        if self.trust.values is Novelty.NEWER_UNLESS_THINNED and _thinned(before, now):
            return RowFate.UNSURE
        return self._update()

    def vector_change(self, node: str) -> RowFate:
        before, now = self.ancestor.vectors.get(node), self.vectors.get(node)
        if now == before:
            return RowFate.NONE
        if now is None:
            change = self._absence((node_removal(node),), was_there=True)
            may_be_a_new_node = node in self.nodes and self.nodes[node] != self.ancestor.nodes.get(node)
            if change is RowFate.UNSURE and not may_be_a_new_node:
                return RowFate.LOST  # no call removes a vector alone
            return change
        return RowFate.WRITTEN if before is None else self._update()

    def edge_loss(self, pair: Pair) -> RowFate:
        """Return what became of the ancestor's edges between two nodes. An engine removes them all or none."""
        before = self.ancestor.between(pair)
        if before and before <= self.between(pair):
            return RowFate.NONE
        if before and self._may_have_been_unlinked_by_us(pair):
            return RowFate.UNSURE
        return self._absence(edge_removals(pair), was_there=bool(before))

    def has_lost(self, row: Row) -> bool:
        """Return whether a row that it once had went with its shard's damage, and not by a client's removal."""
        return not self.has(row) and self._absence(row_removals(row), was_there=True) is RowFate.LOST

    def new_edges(self, pair: Pair) -> Counter[bytes]:
        return self.between(pair) - self.ancestor.between(pair)

    def may_have_brought_back(self, pair: Pair) -> bool:
        return bool(self.new_edges(pair)) and self._arrival(edge_removals(pair)) is RowFate.UNSURE

    @cached_property
    def new_edges_and_vectors(self) -> list[Row]:
        edges: list[Row] = [("edges", *pair) for pair in self.edges if self.new_edges(pair)]
        embedded = (node for node, vector in self.vectors.items() if vector != self.ancestor.vectors.get(node))
        return edges + [("vector", node) for node in embedded]

    @cached_property
    def built_upon(self) -> set[str]:
        """Return the nodes to which this copy has given a new edge or vector."""
        return {node for _, *nodes in self.new_edges_and_vectors for node in nodes}

    @cached_property
    def _ledger_has_parted(self) -> bool:
        """Return whether its ledger has parted from the ancestor's, as when it was copied in pages, patched or trimmed.

        Then their counts do not compare.
        """
        in_step = zip(self.content.ledger, self.ancestor.content.ledger, strict=False)
        return any(ours != theirs for ours, theirs in in_step)

    def _may_have_been_unlinked_by_us(self, pair: Pair) -> bool:
        """To change the edges between two nodes, we remove them all and add them again."""
        unlinking, *_ = edge_removals(pair)
        return self.trust.went_back and unlinking in self._removed and self._ledger_has_parted

    def _absence(self, entries: tuple[str, ...], *, was_there: bool) -> RowFate:
        if any(entry in self._removed for entry in entries):
            return RowFate.REMOVED
        if not was_there:
            return RowFate.NONE
        may_be_a_second_removal = any(entry in self.removals for entry in entries) and self._ledger_has_parted
        if self.trust.absence is Absence.LOST and may_be_a_second_removal:
            return RowFate.UNSURE
        return RowFate[self.trust.absence.name]

    def _arrival(self, entries: tuple[str, ...]) -> RowFate:
        """A row that the ancestor lacks is new, unless it was once removed and an old disk may have brought it back."""
        once_removed = any(entry in self.ancestor.removals for entry in entries)
        return self._update() if once_removed else RowFate.WRITTEN

    def _update(self) -> RowFate:
        return RowFate.UNSURE if self.trust.values is Novelty.UNSURE else RowFate.WRITTEN


def _thinned(before: bytes, now: bytes) -> bool:
    """Return whether a node has lost any of its fields."""
    try:
        old_fields, new_fields = msgpack.unpackb(before), msgpack.unpackb(now)
    except (ValueError, TypeError, msgpack.UnpackException):
        return False
    if not (isinstance(old_fields, dict) and isinstance(new_fields, dict)):
        return False
    return not old_fields.keys() <= new_fields.keys()
