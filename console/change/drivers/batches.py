"""Rows as the operations of a BatchUpdate, which re-encodes their properties."""

import msgpack

from probes.engine import snapshot
from probes.engine.snapshot import Snapshot

_PROPERTIES = msgpack.packb("properties")


def fits(page: Snapshot) -> bool:
    """Only maps of JSON values come out of a batch as they went in."""
    return snapshot.non_json_row(page) is None


def of(page: Snapshot, *, vectors: bool, both_spellings: bool = False) -> bytes:
    """2.23 reads one spelling of each key into memory, and the other onto its disk."""
    packer = msgpack.Packer()
    operations = []

    def add(head: dict[str, str], properties: bytes) -> None:
        # The properties are MessagePack already, so they are put after the head as they are.
        size = packer.pack_map_header(len(head) + 1)
        operations.append(size + packer.pack(head)[1:] + _PROPERTIES + properties)

    for node, properties in page.nodes.items():
        again = {"node_id": node} if both_spellings else {}
        add({"op": "add_node", "id": node, **again}, properties)
    for source, target, properties in page.edges:
        again = {"source_id": source, "target_id": target} if both_spellings else {}
        add({"op": "add_edge", "source": source, "target": target, **again}, properties)
    if vectors:
        for node, vector in page.embeddings.items():
            floats = snapshot.vector_floats(vector)
            operations.append(packer.pack({"op": "add_embedding", "id": node, "embedding": floats}))
    return bytes(packer.pack_array_header(len(operations)) + b"".join(operations))
