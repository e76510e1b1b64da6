"""A graph's content, read from and written to the three snapshot formats."""

import enum
import functools
import hashlib
import io
import math
import struct
import sys
from array import array
from collections.abc import Callable, Iterable, Iterator, Mapping, MutableMapping
from dataclasses import dataclass, field, replace
from itertools import islice
from typing import Any

import msgpack

from probes.engine import spool, wire
from probes.engine.spool import Data, Shelf
from probes.errors import SnapshotError

Edge = tuple[str, str, bytes]
Point = list[Any]  # nanoseconds, then a list of values
RowTable = MutableMapping[str, bytes]  # a dict, or for a large graph a Shelf
_FLOAT32 = b"\xca"
_MOST_SIGNED_NUMBERS = 4_000_000  # 2.27.7 took 4,070,400, and refused 4,147,200


class Format(enum.StrEnum):
    KEYED = "keyed"  # up to 1.0: embeddings in a map by node id
    FLAT = "flat"  # 2.0 to 2.23: embeddings of one dimension in a flat array
    SIGNED = "signed"  # 2.27: flat, with schema sections and no ledger


@dataclass
class Snapshot:
    """Nodes, edges and embeddings are the rows. Properties stay as the bytes the writer sent."""

    nodes: RowTable = field(default_factory=dict)
    edges: list[Edge] = field(default_factory=list)
    embeddings: RowTable = field(default_factory=dict)  # little-endian float32
    ledger: list[str] = field(default_factory=list)
    extras: dict[str, Any] = field(default_factory=dict)  # sections only some versions have, when not empty
    format: Format = Format.KEYED
    schema_version: int = 3
    # What nodes refer to, and no export holds.
    series: RowTable = field(default_factory=dict)  # by id, the points in MessagePack
    blobs: RowTable = field(default_factory=dict)  # by digest, the chunks in MessagePack; empty until fetched

    @property
    def empty(self) -> bool:
        return not (self.nodes or self.edges or self.embeddings or self.extras)

    @property
    def memory_bytes(self) -> int:
        """Return what engine 2.23 counts for these rows: their ids and properties, and a fixed amount for each."""
        nodes = sum(64 + len(node.encode()) + len(data) for node, data in self.nodes.items())
        edges = sum(48 + len(f"{source}{target}".encode()) + len(data) for source, target, data in self.edges)
        return nodes + edges + sum(map(len, self.embeddings.values()))

    def digest(self) -> str:
        """Return a hash of the content alone: the same for a faithful copy, whatever its row order or format."""
        digest = _Digest()
        digest.add_table(self.nodes)
        digest.add(len(self.edges), sorted(self.edges))
        digest.add_table(self.embeddings)
        digest.add_table({name: packed_in_order(value) for name, value in self.extras.items()})
        if self.series or self.blobs:
            digest.add_table(self.series)
            digest.add(len(self.blobs), sorted(self.blobs))  # a blob's name is a hash of it
        return digest.hash.hexdigest()

    def decoded(self) -> "Snapshot":
        """Return the same content with properties in one canonical encoding, to compare across a re-encoding."""
        edges = [(source, target, canonical(properties)) for source, target, properties in self.edges]
        nodes = like(self.nodes, ((node, canonical(properties)) for node, properties in self.nodes.items()))
        return replace(self, nodes=nodes, edges=edges, ledger=[])

    def rows_only(self) -> "Snapshot":
        return replace(self, series={}, blobs={})


def like(model: Mapping[str, bytes], items: Iterable[tuple[str, bytes]]) -> RowTable:
    """Return a table of these items, which is on disk if the model is."""
    table: RowTable = Shelf() if isinstance(model, Shelf) else {}
    table.update(items)
    return table


class _Digest:
    def __init__(self) -> None:
        self.hash = hashlib.sha256()
        self._pack = msgpack.Packer().pack

    def add_table(self, table: Mapping[str, bytes]) -> None:
        self.add(len(table), ((key, table[key]) for key in sorted(table)))

    def add(self, count: int, rows: Iterable[Any]) -> None:
        self.hash.update(self._pack(count))
        remaining = iter(rows)
        while page := list(islice(remaining, 1000)):
            self.hash.update(self._pack(page))


def vector_bytes(vector: Any) -> bytes:
    floats = array("f", vector)
    if sys.byteorder == "big":
        floats.byteswap()
    return floats.tobytes()


def vector_floats(data: bytes) -> list[float]:
    return list(struct.unpack(f"<{len(data) // 4}f", data))


def is_finite(vector: bytes) -> bool:
    return math.isfinite(sum(vector_floats(vector)))  # no sum of finite float32 overflows a float


def _remembering_short_ones(function: Callable[[bytes], Any]) -> Callable[[bytes], Any]:
    """The properties of edges are short, and mostly the same."""
    remembered = functools.lru_cache(maxsize=1024)(function)
    return lambda properties: remembered(properties) if len(properties) < 100 else function(properties)


def _canonical(properties: bytes) -> bytes:
    try:
        packed: bytes = msgpack.packb(_sorted(msgpack.unpackb(properties)))
    except (ValueError, TypeError, RecursionError, msgpack.UnpackException):
        return properties
    return packed


# Properties with sorted keys and the shortest encodings; as they are when they do not decode.
canonical: Callable[[bytes], bytes] = _remembering_short_ones(_canonical)


def packed_in_order(value: Any) -> bytes:
    """Return the same bytes, whatever the order of its keys."""
    packed: bytes = msgpack.packb(_sorted(value))
    return packed


def _sorted(value: Any) -> Any:
    if isinstance(value, dict):
        return {key: _sorted(value[key]) for key in sorted(value)}
    return [_sorted(item) for item in value] if isinstance(value, list) else value


def fields(properties: bytes) -> dict[Any, Any]:
    """Return nothing unless the properties are a map."""
    try:
        value = msgpack.unpackb(properties, strict_map_key=False)
    except (ValueError, TypeError, RecursionError, msgpack.UnpackException):
        return {}
    return value if isinstance(value, dict) else {}


def _is_json_map(properties: bytes) -> bool:
    try:
        value = msgpack.unpackb(properties)
        return isinstance(value, dict) and _is_json(value)
    except (ValueError, TypeError, RecursionError, msgpack.UnpackException):
        return False


is_json_map: Callable[[bytes], bool] = _remembering_short_ones(_is_json_map)


def _is_json(value: Any) -> bool:
    if value is None or isinstance(value, str | int):
        return True
    if isinstance(value, float):
        return math.isfinite(value)
    if isinstance(value, dict):
        return all(isinstance(key, str) and _is_json(item) for key, item in value.items())
    return isinstance(value, list) and all(map(_is_json, value))


def parse(data: Data) -> Snapshot:
    """Read any of the formats, row by row. The rows of a spooled snapshot go to disk, and its ledger is thinned."""
    try:
        return _Reader(data).snapshot()
    except (ValueError, TypeError, KeyError, IndexError, OverflowError, msgpack.UnpackException) as error:
        raise SnapshotError(f"the snapshot is malformed ({error or type(error).__name__})") from None


def ledger_bytes(data: Data) -> int:
    """Return how much of a snapshot is its ledger."""
    reader = _Reader(data)
    for key in reader.map_keys():
        start = reader.stream.tell()
        if key == "semantic_store":
            break
        for _ in range(reader.stream.read_array_header() if key in ("nodes", "edges", "ledger") else 1):
            reader.stream.skip()
        if key == "ledger":
            return int(reader.stream.tell() - start)
    return 0


class _Reader:
    def __init__(self, data: Data) -> None:
        self.data = data
        self.is_large = isinstance(data, spool.Spool)
        size = len(data) + 1
        self.stream = msgpack.Unpacker(spool.Cursor(data), read_size=min(size, 1 << 16), max_buffer_size=size)

    def snapshot(self) -> Snapshot:
        result = Snapshot(nodes=Shelf(), embeddings=Shelf()) if self.is_large else Snapshot()
        sections = set()
        for key in self.map_keys():
            sections.add(key)
            self.section(key, result)
        if not {"nodes", "edges"} <= sections or self.stream.tell() != len(self.data):
            raise ValueError("it is not one map of nodes and edges")
        if "schema_version" in sections:
            result.format = Format.SIGNED
        return result

    def section(self, key: str, result: Snapshot) -> None:
        match key:
            case "nodes":
                result.nodes.update((node, _properties(data)) for node, data in self.array_items())
            case "edges":
                result.edges = [(source, target, _properties(data)) for source, target, data in self.array_items()]
            case "ledger":
                result.ledger = list(_thinned(self.array_items())) if self.is_large else self.stream.unpack()
            case "semantic_store":
                self.embeddings(result)
            case "schema_version":
                result.schema_version = self.stream.unpack()
            case "schema_sources":
                self.schema_sources(result)
            case _:
                self.extra(key, result)

    def schema_sources(self, result: Snapshot) -> None:
        for key in self.map_keys():
            if key == "core":  # the engine's own built-in text, not the graph's
                self.stream.skip()
            else:
                self.extra(f"schema_sources.{key}", result)

    def extra(self, name: str, result: Snapshot) -> None:
        value = self.stream.unpack()
        if value:
            result.extras[name] = value

    def map_keys(self) -> Iterator[str]:
        return (self.stream.unpack() for _ in range(self.stream.read_map_header()))

    def array_items(self) -> Iterator[Any]:
        return islice(self.stream, self.stream.read_array_header())

    def vector(self, count: int) -> bytes:
        """Engines write each number as a marker and four bytes, which can be turned around without decoding."""
        at = self.stream.tell()
        packed = bytearray(self.data[at : at + 5 * count])
        if packed[::5] != _FLOAT32 * count or len(packed) != 5 * count:
            return vector_bytes(self.stream.unpack() for _ in range(count))
        self.stream.read_bytes(len(packed))
        del packed[::5]
        floats = array("f", packed)
        floats.byteswap()
        return floats.tobytes()

    def embeddings(self, result: Snapshot) -> None:
        ids: list[str] = []
        dimension = 0
        for key in self.map_keys():
            if key == "embeddings":
                result.embeddings.update(
                    (node, self.vector(self.stream.read_array_header())) for node in self.map_keys()
                )
            elif key == "dim":
                result.format = Format.FLAT
                dimension = self.stream.unpack()
            elif key == "ids":
                ids = self.stream.unpack()
            elif key == "data":
                if self.stream.read_array_header() != dimension * len(ids):
                    raise ValueError("its embeddings do not match their ids")
                result.embeddings.update((node, self.vector(dimension)) for node in ids)
            else:
                self.extra(f"semantic_store.{key}", result)
        if not result.embeddings.keys() >= set(ids):
            raise ValueError("its embeddings do not match their ids")


def _properties(value: Any) -> bytes:
    if not isinstance(value, list | bytes):
        raise ValueError("a row's properties are not bytes")
    return bytes(value)


def _thinned(ledger: Iterable[str]) -> Iterator[str]:
    """Yield the removals, and the additions that undo one, without their properties."""
    removed = set()
    for entry in ledger:
        operation, _, rest = entry.partition("|")
        if operation.startswith("REMOVE_"):
            removed.add(rest)
            yield entry
        elif operation == "ADD_NODE" and rest.rpartition("|")[0] in removed:
            yield f"ADD_NODE|{rest.rpartition('|')[0]}|"


def obstacle(snapshot: Snapshot, target: Format) -> str | None:
    """Return why an engine using `target` would refuse or silently drop part of this content, if it would."""
    if snapshot.extras and snapshot.format is not target:
        return f"it has {', '.join(snapshot.extras)}, which the target's version cannot store"
    if target is Format.KEYED:
        return None
    if len({len(vector) for vector in snapshot.embeddings.values()}) > 1:
        return "its embeddings differ in dimension, and the target keeps only one dimension"
    if target is not Format.SIGNED or snapshot.format is Format.SIGNED:
        return None
    numbers = sum(map(len, snapshot.embeddings.values())) // 4
    if numbers > _MOST_SIGNED_NUMBERS:
        return f"its embeddings hold {numbers:,} numbers, and the target stores about {_MOST_SIGNED_NUMBERS:,} a graph"
    for node, vector in snapshot.embeddings.items():
        if node not in snapshot.nodes:
            return f"it has an embedding for '{node}' but no such node, and the target would drop it"
        if not is_finite(vector):
            return f"the embedding of '{node}' holds NaN or infinity, which the target refuses"
    return non_json_row(snapshot)


def non_json_row(snapshot: Snapshot) -> str | None:
    """Return the first row whose properties are not a map of JSON values, which is all that signed engines store."""
    for node, properties in snapshot.nodes.items():
        if not is_json_map(properties):
            return f"the properties of node '{node}' are not a map of JSON values, which the target requires"
    for source, target, properties in snapshot.edges:
        if not is_json_map(properties):
            return f"the properties of edge '{source}' to '{target}' are not a map of JSON values"
    return None


def encode(snapshot: Snapshot, target: Format) -> bytes:
    """Write the snapshot in `target`, or refuse if that would lose anything."""
    why = obstacle(snapshot, target)
    if why:
        raise SnapshotError(why)
    return _Writer(snapshot, target).snapshot()


class _Writer:
    def __init__(self, rows: Snapshot, target: Format) -> None:
        self.rows = rows
        self.target = target
        self.packer = msgpack.Packer(use_single_float=True)
        self.out = io.BytesIO()

    def snapshot(self) -> bytes:
        top, store = self.small_sections()
        self.out.write(self.packer.pack_map_header(3 + len(top)))
        self.nodes_and_edges()
        self.entries(top)
        self.out.write(self.packer.pack("semantic_store"))
        if self.target is Format.KEYED:
            self.out.write(self.packer.pack_map_header(1 + len(store)))
            self.keyed_vectors()
        else:
            self.out.write(self.packer.pack_map_header(3 + len(store)))
            self.flat_vectors()
        self.entries(store)
        return self.out.getvalue()

    def small_sections(self) -> tuple[dict[str, Any], dict[str, Any]]:
        """Return all but the rows: at the top, and in the semantic store."""
        top: dict[str, Any] = {"ledger": self.rows.ledger}
        store: dict[str, Any] = {}
        sources: dict[str, Any] = {"core": {}, "dynamic": {}}
        if self.target is Format.SIGNED:
            top = {"ledger": [], "schema_version": self.rows.schema_version, "schema_sources": sources}
            store = {"space": None}
        sections = {"semantic_store": store, "schema_sources": sources}
        for name, value in self.rows.extras.items():
            section, _, key = name.rpartition(".")
            sections.get(section, top)[key] = value
        return top, store

    def entries(self, values: dict[str, Any]) -> None:
        for key, value in values.items():
            self.out.write(self.packer.pack(key) + self.packer.pack(value))

    def nodes_and_edges(self) -> None:
        pack, array_of, write = self.packer.pack, self.packer.pack_array_header, self.out.write
        write(pack("nodes") + array_of(len(self.rows.nodes)))
        for node, properties in self.rows.nodes.items():
            write(array_of(2) + pack(node) + wire.array_from_bytes(properties))
        write(pack("edges") + array_of(len(self.rows.edges)))
        for source, target, properties in self.rows.edges:
            write(array_of(3) + pack(source) + pack(target) + wire.array_from_bytes(properties))

    def keyed_vectors(self) -> None:
        pack, vectors = self.packer.pack, self.rows.embeddings
        self.out.write(pack("embeddings") + self.packer.pack_map_header(len(vectors)))
        for node, vector in vectors.items():
            self.out.write(pack(node) + pack(vector_floats(vector)))

    def flat_vectors(self) -> None:
        pack, array_of, vectors = self.packer.pack, self.packer.pack_array_header, self.rows.embeddings
        dimension = len(next(iter(vectors.values()), b"")) // 4
        self.entries({"dim": dimension, "ids": list(vectors)})
        self.out.write(pack("data") + array_of(dimension * len(vectors)))
        own_header = len(array_of(dimension))
        for vector in vectors.values():
            self.out.write(pack(vector_floats(vector))[own_header:])
