"""A graph's content, read from and written to the three snapshot formats."""

import enum
import hashlib
import io
import math
import struct
import sys
from array import array
from collections.abc import Iterator
from dataclasses import dataclass, field
from itertools import islice
from typing import Any

import msgpack

from probes.engine import wire
from probes.errors import SnapshotError

Edge = tuple[str, str, bytes]


class Format(enum.StrEnum):
    KEYED = "keyed"  # up to 1.0: embeddings in a map by node id
    FLAT = "flat"  # 2.0 to 2.23: embeddings of one dimension in a flat array
    SIGNED = "signed"  # 2.27: flat, with schema sections and no ledger


@dataclass
class Snapshot:
    """Nodes, edges and embeddings are the content. Properties stay as the bytes the writer sent."""

    nodes: dict[str, bytes] = field(default_factory=dict)
    edges: list[Edge] = field(default_factory=list)
    embeddings: dict[str, bytes] = field(default_factory=dict)  # little-endian float32
    ledger: list[str] = field(default_factory=list)
    extras: dict[str, Any] = field(default_factory=dict)  # sections only some versions have, when not empty
    format: Format = Format.KEYED
    schema_version: int = 3

    @property
    def empty(self) -> bool:
        return not (self.nodes or self.edges or self.embeddings or self.extras)

    def digest(self) -> str:
        """A hash of the content alone: the same for a faithful copy, whatever its row order or format."""
        digest, pack = hashlib.sha256(), msgpack.Packer().pack
        extras = sorted((name, pack(_sorted(value))) for name, value in self.extras.items())
        sections: tuple[Any, ...] = (self.nodes.items(), self.edges, self.embeddings.items(), extras)
        for section in sections:
            rows = sorted(section)
            digest.update(pack(len(rows)))
            for start in range(0, len(rows), 1000):
                digest.update(pack(rows[start : start + 1000]))
        return digest.hexdigest()

    def decoded(self) -> "Snapshot":
        """The same content with properties in one canonical encoding, to compare across a re-encoding."""
        return Snapshot(
            {node: canonical(properties) for node, properties in self.nodes.items()},
            [(source, target, canonical(properties)) for source, target, properties in self.edges],
            self.embeddings,
            extras=self.extras,
        )


def vector_bytes(vector: Any) -> bytes:
    floats = array("f", vector)
    if sys.byteorder == "big":
        floats.byteswap()
    return floats.tobytes()


def vector_floats(data: bytes) -> list[float]:
    return list(struct.unpack(f"<{len(data) // 4}f", data))


def canonical(properties: bytes) -> bytes:
    """Properties with sorted keys and the shortest encodings; as they are when they do not decode."""
    try:
        packed: bytes = msgpack.packb(_sorted(msgpack.unpackb(properties)))
    except (ValueError, TypeError, RecursionError, msgpack.UnpackException):
        return properties
    return packed


def _sorted(value: Any) -> Any:
    if isinstance(value, dict):
        return {key: _sorted(value[key]) for key in sorted(value)}
    return [_sorted(item) for item in value] if isinstance(value, list) else value


def parse(data: bytes) -> Snapshot:
    """Read any of the formats, row by row, so that memory stays near the snapshot's own size."""
    try:
        return _Reader(data).snapshot()
    except (ValueError, TypeError, KeyError, IndexError, OverflowError, msgpack.UnpackException) as error:
        raise SnapshotError(f"the snapshot is malformed ({error or type(error).__name__})") from None


class _Reader:
    def __init__(self, data: bytes) -> None:
        self.data = memoryview(data)
        size = len(data) + 1
        self.stream = msgpack.Unpacker(io.BytesIO(data), read_size=min(size, 1 << 16), max_buffer_size=size)

    def snapshot(self) -> Snapshot:
        result = Snapshot()
        sections = set()
        for key in self.keys():
            sections.add(key)
            self.section(key, result)
        if not {"nodes", "edges"} <= sections or self.stream.tell() != len(self.data):
            raise ValueError("it is not one map of nodes and edges")
        if "schema_version" in sections:
            result.format = Format.SIGNED
        return result

    def section(self, key: str, result: Snapshot) -> None:
        unpack = self.stream.unpack
        match key:
            case "nodes":
                result.nodes = {unpack(): self.properties() for _ in self.rows(2)}
            case "edges":
                result.edges = [(unpack(), unpack(), self.properties()) for _ in self.rows(3)]
            case "ledger":
                result.ledger = unpack()
            case "semantic_store":
                self.embeddings(result)
            case "schema_version":
                result.schema_version = unpack()
            case "schema_sources":
                self.schema_sources(result)
            case _:
                self.extra(key, result)

    def schema_sources(self, result: Snapshot) -> None:
        for key in self.keys():
            if key == "core":  # the engine's own built-in text, not the graph's
                self.stream.skip()
            else:
                self.extra(f"schema_sources.{key}", result)

    def extra(self, name: str, result: Snapshot) -> None:
        value = self.stream.unpack()
        if value:
            result.extras[name] = value

    def keys(self) -> Iterator[str]:
        return (self.stream.unpack() for _ in range(self.stream.read_map_header()))

    def rows(self, width: int) -> Iterator[None]:
        for _ in range(self.stream.read_array_header()):
            if self.stream.read_array_header() != width:
                raise ValueError(f"a row does not have {width} fields")
            yield None

    def properties(self) -> bytes:
        start = self.stream.tell()
        if self.data[start] == 0xDC or self.data[start] >> 4 == 9:  # under 64 kB, where a list is quickest
            return bytes(self.stream.unpack())
        self.stream.skip()
        return wire.bytes_from_array(self.data[start : self.stream.tell()])

    def floats(self) -> bytes:
        return vector_bytes(islice(self.stream, self.stream.read_array_header()))

    def embeddings(self, result: Snapshot) -> None:
        ids, width, data = [], 0, b""
        for key in self.keys():
            if key == "embeddings":
                result.embeddings = {node: self.floats() for node in self.keys()}
            elif key == "dim":
                result.format, width = Format.FLAT, 4 * self.stream.unpack()
            elif key == "ids":
                ids = self.stream.unpack()
            elif key == "data":
                data = self.floats()
            else:
                self.extra(f"semantic_store.{key}", result)
        if len(data) != width * len(ids):
            raise ValueError("its embeddings do not match their ids")
        result.embeddings.update((node, data[row * width : (row + 1) * width]) for row, node in enumerate(ids))


def obstacle(snapshot: Snapshot, target: Format) -> str | None:
    """Why an engine using `target` would refuse or silently drop part of this content, if it would."""
    if snapshot.extras and snapshot.format is not target:
        return f"it has {', '.join(snapshot.extras)}, which the target's version cannot store"
    if target is Format.KEYED:
        return None
    if len({len(vector) for vector in snapshot.embeddings.values()}) > 1:
        return "its embeddings differ in dimension, and the target keeps only one dimension"
    if target is not Format.SIGNED or snapshot.format is Format.SIGNED:
        return None
    for node, vector in snapshot.embeddings.items():
        if node not in snapshot.nodes:
            return f"it has an embedding for '{node}' but no such node, and the target would drop it"
        if not all(map(math.isfinite, vector_floats(vector))):
            return f"the embedding of '{node}' holds NaN or infinity, which the target refuses"
    return non_json_row(snapshot)


def non_json_row(snapshot: Snapshot) -> str | None:
    """The first row whose properties are not a map of JSON values, which is all that signed engines store."""
    for node, properties in snapshot.nodes.items():
        if not _is_json_map(properties):
            return f"the properties of node '{node}' are not a map of JSON values, which the target requires"
    for source, target, properties in snapshot.edges:
        if not _is_json_map(properties):
            return f"the properties of edge '{source}' to '{target}' are not a map of JSON values"
    return None


def _is_json_map(properties: bytes) -> bool:
    def plain(value: Any) -> bool:
        if isinstance(value, dict):
            return all(isinstance(key, str) and plain(item) for key, item in value.items())
        if isinstance(value, list):
            return all(map(plain, value))
        return math.isfinite(value) if isinstance(value, float) else value is None or isinstance(value, str | int)

    try:
        value = msgpack.unpackb(properties)
        return isinstance(value, dict) and plain(value)
    except (ValueError, TypeError, RecursionError, msgpack.UnpackException):
        return False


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
        """All but the rows: at the top, and in the semantic store."""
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
