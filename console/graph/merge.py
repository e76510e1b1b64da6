"""The three-way merge: the edits that give a graph's owner every change that a stray copy has. Pure.

Merging again after making any part of the edits gives the rest, so a merge that was cut short can be repeated.
"""

import enum
from collections import Counter
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, field
from functools import cached_property

from console.graph import diff, references
from console.graph.diff import Pair, Row, RowChange, RowKind, Value
from console.graph.row_history import CopyHistory, IndexedRows, RowFate, Trust, removals
from probes.engine.snapshot import Edge, Snapshot, canonical


class Winner(enum.StrEnum):
    OWNER = "owner"
    STRAY = "stray"


@dataclass(frozen=True)
class MergeOptions:
    ancestor: Snapshot | None = None
    owner: Trust = field(default_factory=Trust)
    stray: Trust = field(default_factory=Trust)
    winner: Winner | None = None  # of conflicts; with none, they stay open and the owner is left as it is
    only_add: bool = False  # the stray is a snapshot to restore from, so nothing that either ledger says counts
    disputed: frozenset[Row] = frozenset()  # conflicts that an earlier merge left open, and the ancestor hides
    revived: frozenset[str] = frozenset()  # nodes that an earlier round of this merge gave back to the owner


@dataclass(frozen=True)
class Conflict:
    row: Row
    words: str
    settled: bool
    held_back: tuple[Row, ...] = ()  # what waits on it, which the next merge's ancestor would hide


@dataclass
class MergeResult:
    edits: list[RowChange] = field(default_factory=list)  # in the order in which to make them
    conflicts: list[Conflict] = field(default_factory=list)
    stay_deleted: int = 0  # nodes of the stray copy that the owner has removed since the ancestor
    revived: frozenset[str] = frozenset()  # those that it gets back, as the stray won their conflicts

    @property
    def disputed(self) -> tuple[Row, ...]:
        still_open = [conflict for conflict in self.conflicts if not conflict.settled]
        return tuple(sorted({row for conflict in still_open for row in (conflict.row, *conflict.held_back)}))

    @property
    def open_conflicts(self) -> list[str]:
        return [conflict.words for conflict in self.conflicts if not conflict.settled]


class _Ruling(enum.Enum):
    KEEP = enum.auto()  # the owner's
    TAKE = enum.auto()  # the stray's
    CONFLICT = enum.auto()


def _rule(owner: RowFate, stray: RowFate) -> _Ruling:
    """Decide what becomes of a row on which the two copies differ."""
    if stray is RowFate.LOST:
        return _Ruling.KEEP
    if owner is RowFate.LOST:
        return _Ruling.TAKE
    if stray is RowFate.NONE and owner is not RowFate.UNSURE:
        return _Ruling.KEEP
    if owner is RowFate.NONE and stray is not RowFate.UNSURE:
        return _Ruling.TAKE
    return _Ruling.CONFLICT


def merge(owner: Snapshot, stray: Snapshot, rules: MergeOptions) -> MergeResult:
    return _Merger(owner, stray, rules).run()


class _Merger:
    def __init__(self, owner: Snapshot, stray: Snapshot, rules: MergeOptions) -> None:
        self.rules = rules
        self.ancestor = IndexedRows(rules.ancestor or Snapshot())
        owner_knew, stray_knew = _known_removals(owner, stray, rules)
        self.owner = CopyHistory(owner, self.ancestor, rules.owner, known_removals=owner_knew)
        # The owner is live, so nothing is removed from it just because the stray lacks it.
        self.stray = CopyHistory(stray, self.ancestor, rules.stray.wary(), known_removals=stray_knew)
        self.result = MergeResult()
        self.present = set(self.owner.nodes)  # once the edits are made
        self.reprieved = dict.fromkeys(rules.revived, self.owner)  # nodes that stay, and the copy that removed each
        self._encodings: dict[Edge, bytes] = {}
        self._disputes_by_node = _edges_and_vectors_by_node(rules.disputed)

    def run(self) -> MergeResult:
        nodes = [edit for node in sorted(self.owner.nodes.keys() | self.stray.nodes) if (edit := self._node(node))]
        vectors = [edit for node in sorted(self.stray.vectors) if (edit := self._vector(node))]
        edges = [edit for pair in sorted(self.owner.edges.keys() | self.stray.edges) if (edit := self._edges(pair))]
        # Vectors first: a client that embeds a node as soon as it appears then has the last word.
        self.result.edits = [*self._attachments(), *vectors, *nodes, *edges]
        self.result.revived = frozenset(node for node, copy in self.reprieved.items() if copy is self.owner)
        for name, value in self.stray.content.extras.items():
            if self.owner.content.extras.get(name) != value:
                self.result.conflicts.append(Conflict(("schema", name), f"{name} differs", settled=True))
        return self.result

    def _rule(self, row: Row, owner: RowFate, stray: RowFate) -> _Ruling:
        return _Ruling.CONFLICT if self._is_still_disputed(row) else _rule(owner, stray)

    def _is_still_disputed(self, row: Row) -> bool:
        """An open conflict ends when a shard loses its side of it, as only the other side is left."""
        if row not in self.rules.disputed:
            return False
        may_have_been_there = self.rules.ancestor is None or self.ancestor.has(row)
        one_side_is_lost = may_have_been_there and (self.owner.has_lost(row) or self.stray.has_lost(row))
        return not one_side_is_lost

    def _stray_wins(self, row: Row, words: str, *, held_back: tuple[Row, ...] = ()) -> bool:
        """List a conflict, and say whether the stray's side of it is to be taken."""
        self.result.conflicts.append(Conflict(row, words, self.rules.winner is not None, held_back))
        return self.rules.winner is Winner.STRAY

    # Series and blobs, which are only ever added to

    def _attachments(self) -> Iterator[RowChange]:
        ours, theirs = self.owner.content, self.stray.content
        if not (theirs.series or theirs.blobs):
            return
        referred = references.of(theirs)
        for name, points in theirs.series.items():
            still_wanted = not self.present.isdisjoint(referred.series[name].nodes)
            if still_wanted and references.points_beyond(points, ours.series.get(name)):
                yield RowChange(("series", name), diff.value_of(ours.series.get(name)), (points,))
        for digest in theirs.blobs:
            still_wanted = not self.present.isdisjoint(referred.blobs[digest].nodes)
            if still_wanted and digest not in ours.blobs:
                yield RowChange(("blob", digest), (), (b"",))

    # Nodes

    def _node(self, node: str) -> RowChange | None:
        ours, theirs = self.owner.nodes.get(node), self.stray.nodes.get(node)
        # Its edges could not be merged while the owner lacked it, and a client may have added it again since.
        edges_are_waiting = ours is None or _edges_of(node) in self.rules.disputed
        if ours == theirs:
            if edges_are_waiting and self.rules.winner is not Winner.OWNER:
                self.reprieved[node] = self.owner
            return None
        owner_change = self._node_change(node, self.owner, other=self.stray)
        stray_change = self._node_change(node, self.stray, other=self.owner)
        ruling = self._rule(("node", node), owner_change, stray_change)
        take = ruling is _Ruling.TAKE
        if ruling is _Ruling.CONFLICT:
            words = _node_conflict(node, owner_change, stray_change, ours is not None, theirs is not None)
            held_back = self._waiting_on(node) if edges_are_waiting else ()
            take = self._stray_wins(("node", node), words, held_back=held_back)
            if take and edges_are_waiting:
                self.reprieved[node] = self.owner
            if not take and theirs is None:
                self.reprieved[node] = self.stray
        if not take:
            self.result.stay_deleted += ruling is _Ruling.KEEP and ours is None
            return None
        if theirs is None:
            self.present.remove(node)
        else:
            self.present.add(node)
        return RowChange(("node", node), diff.value_of(ours), diff.value_of(self.stray.content.nodes.get(node)))

    def _waiting_on(self, node: str) -> tuple[Row, ...]:
        return (_edges_of(node), *self._disputes_by_node.get(node, ()), *self._strays_writes_by_node.get(node, ()))

    @cached_property
    def _strays_writes_by_node(self) -> dict[str, list[Row]]:
        return _edges_and_vectors_by_node(self.stray.new_edges_and_vectors)

    def _node_change(self, node: str, copy: CopyHistory, *, other: CopyHistory) -> RowFate:
        change = copy.node_change(node)
        is_only_here = node in copy.nodes and node not in other.nodes
        removal_would_undo_a_write = is_only_here and (node in copy.built_upon or self._has_a_dispute_on(node, copy))
        return RowFate.WRITTEN if change is RowFate.NONE and removal_would_undo_a_write else change

    def _has_a_dispute_on(self, node: str, copy: CopyHistory) -> bool:
        """Return whether this copy has edges or a vector on the node that an open conflict has kept from the
        other copy.
        """
        return any(map(copy.has, self._disputes_by_node.get(node, ())))

    # Embeddings

    def _vector(self, node: str) -> RowChange | None:
        ours, theirs = self.owner.vectors.get(node), self.stray.vectors[node]
        its_node_is_gone = node in self.stray.nodes and node not in self.present
        if ours == theirs or its_node_is_gone:
            return None
        owner_change = self.owner.vector_change(node)
        if ours is None and self.reprieved.get(node) is self.owner:
            owner_change = RowFate.LOST
        ruling = self._rule(("vector", node), owner_change, self.stray.vector_change(node))
        take = ruling is _Ruling.TAKE
        if ruling is _Ruling.CONFLICT:
            take = self._stray_wins(("vector", node), f"embedding of '{node}' differs")
        return RowChange(("vector", node), diff.value_of(ours), (theirs,)) if take else None

    # Edges

    def _edges(self, pair: Pair) -> RowChange | None:
        ours, theirs = self.owner.between(pair), self.stray.between(pair)
        if ours == theirs or not self.present.issuperset(pair):
            return None
        disputed = self._is_still_disputed(("edges", *pair))
        wanted = None if disputed else self._merged_edges(pair)
        if wanted is None:
            words = f"edges from '{pair[0]}' to '{pair[1]}' differ"
            if not self._stray_wins(("edges", *pair), words):
                return None
            owner_added = self.owner.new_edges(pair) if self.ancestor.between(pair) and not disputed else Counter()
            wanted = theirs | owner_added
        if wanted == ours:
            return None
        return RowChange(("edges", *pair), self._as_written(pair, ours), self._as_written(pair, wanted))

    def _merged_edges(self, pair: Pair) -> Counter[bytes] | None:
        """Return None for a conflict."""
        before, ours, theirs = (rows.between(pair) for rows in (self.ancestor, self.owner, self.stray))
        owner_loss, stray_loss = self._edge_loss(pair, self.owner), self._edge_loss(pair, self.stray)
        if RowFate.UNSURE in (owner_loss, stray_loss):
            return None
        if self.owner.may_have_brought_back(pair) or self.stray.may_have_brought_back(pair):
            return None
        owner_cleared, stray_cleared = owner_loss is RowFate.REMOVED, stray_loss is RowFate.REMOVED
        if not (owner_cleared or stray_cleared):
            return ours | theirs
        return _edges_after_a_removal(before, ours, theirs, owner_cleared=owner_cleared, stray_cleared=stray_cleared)

    def _edge_loss(self, pair: Pair, copy: CopyHistory) -> RowFate:
        loss = copy.edge_loss(pair)
        went_with_a_node_that_stays = any(self.reprieved.get(node) is copy for node in pair)
        return RowFate.LOST if went_with_a_node_that_stays else loss

    def _as_written(self, pair: Pair, edges: Counter[bytes]) -> Value:
        """Return their properties as their clients encoded them."""
        if not self._encodings:
            for copy in (self.owner, self.stray):
                self._encodings |= {(a, b, canonical(data)): data for a, b, data in copy.content.edges}
        return tuple(self._encodings[*pair, properties] for properties in edges.elements())


def _edges_after_a_removal(
    before: Counter[bytes], ours: Counter[bytes], theirs: Counter[bytes], *, owner_cleared: bool, stray_cleared: bool
) -> Counter[bytes] | None:
    """Return the edges between two nodes, once a client has cleared them in one copy or in both.

    Return None for a conflict.
    """
    if not before:  # then a removal may have been of the very edges that the other copy has
        disputed = (owner_cleared and not theirs <= ours) or (stray_cleared and not ours <= theirs)
        return None if disputed else ours | theirs
    ours_to_keep = ours if owner_cleared else ours - before
    theirs_to_keep = theirs if stray_cleared else theirs - before
    wanted = ours_to_keep | theirs_to_keep
    # To remove one edge, all its parallel ones must go too. Only those that the stray has can be put back safely.
    if not (ours <= wanted or wanted <= theirs):
        return None
    # An edge just like a removed one would pass for it when the merge is run again.
    if owner_cleared and not stray_cleared and theirs_to_keep & before:
        return None
    return wanted


def _edges_of(node: str) -> Row:
    """Return the row that stands for all of a node's edges among the disputed rows."""
    return ("edges of", node)


def _edges_and_vectors_by_node(rows: Iterable[Row]) -> dict[str, list[Row]]:
    by_node: dict[str, list[Row]] = {}
    for row in rows:
        if row[0] in (RowKind.EDGES, RowKind.VECTOR):
            for node in row[1:]:
                by_node.setdefault(node, []).append(row)
    return by_node


def _known_removals(owner: Snapshot, stray: Snapshot, rules: MergeOptions) -> tuple[Counter[str], Counter[str]]:
    """Return, for each copy, the removals in its ledger that are no news."""
    if rules.only_add:
        return removals(owner), removals(stray)
    if rules.ancestor is None:
        return removals(stray), removals(owner)
    return removals(rules.ancestor), removals(rules.ancestor)


def _node_conflict(node: str, owner: RowFate, stray: RowFate, owner_has_it: bool, stray_has_it: bool) -> str:
    if owner_has_it and stray_has_it:
        return f"node '{node}' differs"
    if RowFate.UNSURE in (owner, stray):
        return f"node '{node}' is in one copy only, and nothing shows whether a client removed it"
    if stray_has_it:
        return f"node '{node}' changed, but the owner removed it"
    return f"node '{node}' changed, but was removed from the other copy"
