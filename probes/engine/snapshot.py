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
        stream, result = self.stream, Snapshot()
        seen = set()
        for key in self.keys():
            seen.add(key)
            if key == "nodes":
                result.nodes = {stream.unpack(): self.properties() for _ in self.rows(2)}
            elif key == "edges":
                result.edges = [(stream.unpack(), stream.unpack(), self.properties()) for _ in self.rows(3)]
            elif key == "ledger":
                result.ledger = stream.unpack()
            elif key == "semantic_store":
                self.embeddings(result)
            elif key == "schema_version":
                result.schema_version = stream.unpack()
            elif key == "schema_sources":
                for part in self.keys():
                    if part == "core":  # the engine's own built-in text, not the graph's
                        stream.skip()
                    elif value := stream.unpack():
                        result.extras[f"schema_sources.{part}"] = value
            elif value := stream.unpack():
                result.extras[key] = value
        if not {"nodes", "edges"} <= seen or stream.tell() != len(self.data):
            raise ValueError("it is not one map of nodes and edges")
        if "schema_version" in seen:
            result.format = Format.SIGNED
        return result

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
            elif value := self.stream.unpack():
                result.extras[f"semantic_store.{key}"] = value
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
    if why := obstacle(snapshot, target):
        raise SnapshotError(why)
    packer, out = msgpack.Packer(use_single_float=True), io.BytesIO()
    pack, signed = packer.pack, target is Format.SIGNED
    plain: dict[str, Any] = {"ledger": [] if signed else snapshot.ledger}
    store: dict[str, Any] = {"space": None} if signed else {}
    if signed:
        plain |= {"schema_version": snapshot.schema_version, "schema_sources": {"core": {}, "dynamic": {}}}
    for name, value in snapshot.extras.items():
        section, _, key = name.rpartition(".")
        {"semantic_store": store, "schema_sources": plain.get(section, {})}.get(section, plain)[key] = value

    out.write(packer.pack_map_header(3 + len(plain)))
    out.write(pack("nodes") + packer.pack_array_header(len(snapshot.nodes)))
    out.writelines(b"\x92" + pack(node) + wire.array_from_bytes(data) for node, data in snapshot.nodes.items())
    out.write(pack("edges") + packer.pack_array_header(len(snapshot.edges)))
    out.writelines(b"\x93" + pack(a) + pack(b) + wire.array_from_bytes(data) for a, b, data in snapshot.edges)
    out.writelines(pack(key) + pack(value) for key, value in plain.items())

    vectors = snapshot.embeddings
    out.write(pack("semantic_store") + packer.pack_map_header(len(store) + (1 if target is Format.KEYED else 3)))
    if target is Format.KEYED:
        out.write(pack("embeddings") + packer.pack_map_header(len(vectors)))
        out.writelines(pack(node) + pack(vector_floats(vector)) for node, vector in vectors.items())
    else:
        dimension = len(next(iter(vectors.values()), b"")) // 4
        out.write(pack("dim") + pack(dimension) + pack("ids") + pack(list(vectors)))
        out.write(pack("data") + packer.pack_array_header(dimension * len(vectors)))
        header = len(packer.pack_array_header(dimension))
        out.writelines(pack(vector_floats(vector))[header:] for vector in vectors.values())
    out.writelines(pack(key) + pack(value) for key, value in store.items())
    return out.getvalue()
