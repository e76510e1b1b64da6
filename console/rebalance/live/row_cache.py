"""A graph's rows as we last copied them, in our memory: to work out a patch from a few changed keys. Pure."""

import hashlib
from collections import Counter, defaultdict
from collections.abc import Iterable
from dataclasses import dataclass, field, replace

import msgpack

from console.graph.pages import Patch
from console.rebalance.relay.dirty_keys import DirtyKeys, Pair
from probes.engine.snapshot import RowTable, Snapshot, canonical

Row = tuple[str, ...]  # ("node", id), ("vector", id) or ("edges", source, target)


@dataclass
class Values:
    """Some rows as they are now. None is a row that is not there."""

    nodes: dict[str, bytes | None] = field(default_factory=dict)
    pairs: dict[Pair, list[bytes]] = field(default_factory=dict)
    vectors: dict[str, bytes | None] = field(default_factory=dict)

    @property
    def rows(self) -> set[Row]:
        return {
            *(("node", node) for node in self.nodes),
            *(("edges", *pair) for pair in self.pairs),
            *(("vector", node) for node in self.vectors),
        }

    @property
    def missing(self) -> set[Row]:
        return {
            *(("node", node) for node, data in self.nodes.items() if data is None),
            *(("edges", *pair) for pair, edges in self.pairs.items() if not edges),
            *(("vector", node) for node, data in self.vectors.items() if data is None),
        }

    def hashes(self) -> set[str]:
        """One for each node, edge and embedding that is there, however it is encoded."""
        values = [
            *(("node", node, canonical(data)) for node, data in self.nodes.items() if data is not None),
            *(("edges", *pair, canonical(data)) for pair, edges in self.pairs.items() for data in edges),
            *(("vector", node, data) for node, data in self.vectors.items() if data is not None),
        ]
        return {hashlib.sha256(msgpack.packb(value)).hexdigest()[:16] for value in values}

    def beyond(self, dirty: DirtyKeys) -> list[Row]:
        """The rows that no write through the relay accounts for."""
        if dirty.whole:
            return []
        pairs = [pair for pair in self.pairs if pair not in dirty.pairs and dirty.removed.isdisjoint(pair)]
        return [
            *(("node", node) for node in self.nodes.keys() - dirty.nodes),
            *(("edges", *pair) for pair in pairs),
            *(("vector", node) for node in self.vectors.keys() - dirty.vectors.keys() - dirty.removed),
        ]

    def same_content(self, other: "Values") -> bool:
        """Of nodes and edges, however they are encoded."""

        def plain(values: Values) -> object:
            nodes = {node: data and canonical(data) for node, data in values.nodes.items()}
            return nodes, {pair: Counter(map(canonical, edges)) for pair, edges in values.pairs.items()}

        return plain(self) == plain(other)


@dataclass
class Update:
    purged: list[str]  # nodes to remove first, with their embeddings
    patch: Patch
    values: Values  # of every row that those two change


def _by_pair(rows: Snapshot) -> dict[Pair, list[bytes]]:
    pairs = defaultdict(list)
    for source, target, properties in rows.edges:
        pairs[source, target].append(properties)
    return dict(pairs)


class RowCache:
    def __init__(self, rows: Snapshot) -> None:
        self._rows = rows
        self._pairs = _by_pair(rows)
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

    def pairs_at(self, nodes: Iterable[str]) -> set[Pair]:
        return {pair for node in nodes for pair in self._pairs_at.get(node, ()) if self._pairs.get(pair)}

    def digest_of(self, rows: Iterable[Row]) -> str:
        """Of just those rows' values."""
        digest = hashlib.sha256()
        for kind, *key in sorted(rows):
            if kind == "edges":
                value: object = sorted(self._pairs.get((key[0], key[1]), ()))
            else:
                value = (self._rows.nodes if kind == "node" else self._rows.embeddings).get(key[0]) if key else None
            digest.update(msgpack.packb([kind, key, value]))
        return digest.hexdigest()

    def has_sections_of(self, rows: Snapshot) -> bool:
        """Whether what is neither a row nor stored beside one is the same. No patch can change that."""
        return self._rows.extras == rows.extras

    def take_attachments(self, rows: Snapshot) -> None:
        self._rows.series, self._rows.blobs = rows.series, rows.blobs

    def differences(self, now: Snapshot) -> Values:
        old, pairs = self._rows, _by_pair(now)
        everything = Values(
            {node: now.nodes.get(node) for node in {*old.nodes, *now.nodes} if _differs(old.nodes, now.nodes, node)},
            {pair: pairs.get(pair, []) for pair in {*self._pairs, *pairs}},
            {
                node: now.embeddings.get(node)
                for node in {*old.embeddings, *now.embeddings}
                if _differs(old.embeddings, now.embeddings, node)
            },
        )
        return self._news_in(everything)

    def _news_in(self, values: Values) -> Values:
        rows = self._rows
        return Values(
            {node: data for node, data in values.nodes.items() if rows.nodes.get(node) != data},
            {pair: now for pair, now in values.pairs.items() if sorted(self._pairs.get(pair, ())) != sorted(now)},
            {node: data for node, data in values.vectors.items() if rows.embeddings.get(node) != data},
        )

    def update_to(self, values: Values) -> Update:
        """What would give a copy of these rows those values. The cache itself changes at `take`."""
        news = self._news_in(values)
        purged = [node for node, vector in news.vectors.items() if vector is None]
        nodes = {node: self.node(node) for node in purged} | news.nodes
        removed = [node for node, data in nodes.items() if data is None]
        pairs = {pair: self._pairs[pair] for pair in self.pairs_at([*purged, *removed])} | news.pairs

        def exists(node: str) -> bool:
            return nodes.get(node, self.node(node)) is not None

        # Rows are read one after another, so an edge can seem to lack an end. The write that explains it is still due.
        pairs = {pair: edges if all(map(exists, pair)) else [] for pair, edges in pairs.items()}
        additions = Snapshot(
            {node: data for node, data in nodes.items() if data is not None},
            [(*pair, properties) for pair, edges in pairs.items() for properties in edges],
            {node: vector for node, vector in news.vectors.items() if vector is not None},
        )
        unlinked = [pair for pair in pairs if self._pairs.get(pair) and set(purged).isdisjoint(pair)]
        patch = Patch([node for node in removed if node not in purged], unlinked, additions)
        return Update(purged, patch, Values(nodes, pairs, news.vectors))

    def take(self, values: Values) -> None:
        for table, changes in ((self._rows.nodes, values.nodes), (self._rows.embeddings, values.vectors)):
            for node, data in changes.items():
                if data is None:
                    table.pop(node, None)
                else:
                    table[node] = data
        for pair, edges in values.pairs.items():
            self._pairs[pair] = edges
            self._index(pair)


def _differs(one: RowTable, other: RowTable, node: str) -> bool:
    return one.get(node) != other.get(node)
