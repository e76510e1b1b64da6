"""Which rows of a graph writes have touched. Their values are read from the engine later, so order does not matter.

Embeddings are the exception: no call reads one back, so their values are taken from the requests. Wherever that
could be wrong, the replicator exports the graph instead.
"""

from dataclasses import dataclass, field
from typing import Any

import msgpack

from console.graph.diff import Pair, Row, RowKind
from console.rebalance.relay.frames import MALFORMED
from console.rebalance.relay.requests import ClientRequest, blob
from console.store.routes import SeriesShape
from probes.engine import snapshot

_CHANGE_NO_ROW = ("BeginTxn", "Txn", "Rollback", "BlobBegin", "BlobChunkPut", "BlobCommit", "BlobRef", "ClearLedger")
_STAGED_AS = {
    "TxnAddNode": "AddNode",
    "TxnCas": "AddNode",
    "TxnAddEdge": "AddEdge",
    "TxnRemoveEdge": "RemoveEdge",
    "TxnAddEmbedding": "AddEmbedding",
    "TxnRemoveNode": "TxnRemoveNode",
}
_HOUR_NS = 3_600_000_000_000
BIRTH_AND_DEATH = ("CreateGraph", "DeleteGraph")
_BYTES_A_KEY = 200  # in our memory, roughly


@dataclass
class DirtyKeys:
    whole: bool = False  # any row may have changed
    reborn: bool = False  # the graph itself was created or deleted
    nodes: set[str] = field(default_factory=set)
    pairs: set[Pair] = field(default_factory=set)  # the edges from one node to another
    removed: set[str] = field(default_factory=set)  # nodes, whose edges went with them
    vectors: dict[str, bytes] = field(default_factory=dict)
    # Only RemoveNode can take an embedding with it, and 2.23 runs that only once for each node.
    removed_singly: set[str] = field(default_factory=set)
    removed_last: set[str] = field(default_factory=set)  # those of them with no embedding written since
    series: dict[str, SeriesShape] = field(default_factory=dict)  # appended to, and perhaps not yet named by a node
    blobs: set[str] = field(default_factory=set)  # uploaded, and perhaps not yet named by a node

    def __bool__(self) -> bool:
        return self.whole or self.size > 0

    @property
    def size(self) -> int:
        """Return an estimate that is quick to make."""
        keys = len(self.nodes) + len(self.pairs) + 2 * len(self.removed) + len(self.vectors) + len(self.blobs)
        keys += len(self.removed_singly) + len(self.series)
        return keys * _BYTES_A_KEY + len(self.vectors) * len(next(iter(self.vectors.values()), b""))

    def add(self, later: "DirtyKeys") -> None:
        self.blobs |= later.blobs
        self.series |= later.series
        self.removed_singly |= later.removed_singly
        self.reborn |= later.reborn
        if self.whole or later.whole:
            self.give_up()
            return
        self.nodes |= later.nodes
        self.pairs |= later.pairs
        self.removed |= later.removed
        self.vectors |= later.vectors
        self.removed_last.difference_update(later.vectors)
        self.removed_last |= later.removed_last

    def give_up(self) -> None:
        """Give up on telling which rows were written."""
        self.whole = True
        for rows in (self.nodes, self.pairs, self.removed, self.vectors, self.removed_last):
            rows.clear()

    def races(self, other: "DirtyKeys") -> bool:
        """Return whether an embedding's last value depends on which of the two the engine ran first."""
        if self.whole or other.whole:
            return any((self.vectors, self.removed, other.vectors, other.removed))
        ours, theirs = self.vectors.keys(), other.vectors.keys()
        return not (ours.isdisjoint(theirs) and ours.isdisjoint(other.removed) and theirs.isdisjoint(self.removed))

    def explains(self, row: Row) -> bool:
        """Return whether these writes may have changed that row."""
        kind, *names = row
        if kind == RowKind.NODE:
            is_named = names[0] in self.nodes
        else:
            is_named = names[0] in self.vectors if kind == RowKind.VECTOR else tuple(names) in self.pairs
        return self.whole or is_named or not self.removed.isdisjoint(names)

    def to_wire(self) -> dict[str, Any]:
        return {name: list(value) if isinstance(value, set) else value for name, value in vars(self).items()}

    @classmethod
    def from_wire(cls, fields: dict[str, Any]) -> "DirtyKeys":
        sets = {name: set(fields[name]) for name in ("nodes", "removed", "removed_singly", "removed_last", "blobs")}
        return cls(
            fields["whole"],
            fields["reborn"],
            pairs={(a, b) for a, b in fields["pairs"]},
            vectors=fields["vectors"],
            series=fields["series"],
            **sets,
        )

    def note_removal(self, node: str) -> None:
        self.nodes.add(node)
        self.removed.add(node)


def of(request: ClientRequest) -> DirtyKeys:
    if request.method.startswith(_CHANGE_NO_ROW):
        return DirtyKeys()
    return _keys_written_by(request.method, request.params)


def staged_by(request: ClientRequest) -> DirtyKeys:
    """Return what a call within a transaction would change, once that is committed."""
    staged = _keys_written_by(_STAGED_AS.get(request.method, request.method), request.params)
    staged.series = series_written_by(request.params)
    return staged


def series_written_by(params: dict[str, Any]) -> dict[str, SeriesShape]:
    name, bucket_ns, fields = (
        params.get("series_id", params.get("series")),
        params.get("bucket_ns"),
        params.get("field_names"),
    )
    if not isinstance(name, str):
        return {}
    field_names = [str(each) for each in fields] if isinstance(fields, list) else []
    return {name: (bucket_ns if isinstance(bucket_ns, int) and bucket_ns > 0 else _HOUR_NS, field_names)}


def _keys_written_by(method: str, params: dict[str, Any]) -> DirtyKeys:
    try:
        return _by_key(method, params)
    except MALFORMED:
        return DirtyKeys(whole=True)


def _by_key(method: str, params: dict[str, Any]) -> DirtyKeys:
    touched = DirtyKeys()
    match method:
        case "AddNode" | "CompareAndSetNodeFields":
            touched.nodes.add(_id(params, "node_id"))
        case "RemoveNode":
            touched.note_removal(_id(params, "node_id"))
            touched.removed_singly, touched.removed_last = set(touched.removed), set(touched.removed)
        case "TxnRemoveNode":
            touched.note_removal(_id(params, "node_id"))
        case "TsAppend":
            touched.series = series_written_by(params)
        case "AddEdge" | "RemoveEdge":
            touched.pairs.add((_id(params, "source_id"), _id(params, "target_id")))
        case "AddEmbedding":
            touched.vectors[_id(params, "node_id")] = snapshot.vector_bytes(list(params["embedding"]))
        case "BatchUpdate":
            for operation in msgpack.unpackb(blob(params["operations_msgpack"])):
                _note_operation(touched, operation)
        case _:
            touched.whole = True
            touched.reborn = method in BIRTH_AND_DEATH
    return touched


def _note_operation(touched: DirtyKeys, operation: dict[str, Any]) -> None:
    match operation["op"]:
        case "add_node":
            touched.nodes.add(_id(operation, "id"))
        case "remove_node":
            touched.note_removal(_id(operation, "id"))
        case "add_edge" | "remove_edge":
            touched.pairs.add((_id(operation, "source"), _id(operation, "target")))
        case _:
            touched.whole = True


def _id(fields: dict[str, Any], name: str) -> str:
    value = fields[name]
    if not isinstance(value, str) or len(value) > 1000:
        raise TypeError(name)
    return value
