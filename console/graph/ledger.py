"""Reading a graph's ledger, the engine's list of recent changes, to find a client's write that one of ours replaced."""

import enum
import itertools
from collections import defaultdict
from collections.abc import Iterable, Sequence
from dataclasses import dataclass

import msgpack

from probes.engine import snapshot

NodeValue = bytes | None  # a node's properties, or None where there is no such node
_ENTRIES_COMPARED = 8


class WriteKind(enum.StrEnum):
    ADD = "ADD_NODE"
    UPDATE = "CAS_NODE"  # of some fields. The entry has all of them
    REMOVE = "REMOVE_NODE"


@dataclass(frozen=True, slots=True)
class NodeWrite:
    kind: WriteKind
    value: NodeValue


def writes_by_node(entries: Iterable[str]) -> dict[str, list[NodeWrite]]:
    """Return each node's writes, oldest first."""
    writes = defaultdict(list)
    for entry in entries:
        operation, _, rest = entry.partition("|")
        if operation == WriteKind.REMOVE:
            writes[rest].append(NodeWrite(WriteKind.REMOVE, None))
        elif operation in (WriteKind.ADD, WriteKind.UPDATE):
            node, _, properties = rest.rpartition("|")
            writes[node].append(NodeWrite(WriteKind(operation), bytes.fromhex(properties)))
    return writes


def added_since(earlier: Sequence[str], now: Sequence[str]) -> Sequence[str]:
    """An engine drops the older half of a long ledger, so the earlier entries may have moved up."""
    last_few = earlier[-_ENTRIES_COMPARED:]
    for end in range(min(len(earlier), len(now)), len(last_few) - 1, -1):
        if now[end - len(last_few) : end] == last_few:
            return now[end:]
    return now


def shared_start(one: Sequence[str], other: Sequence[str]) -> list[str]:
    """Return the history that two copies of a graph have in common."""
    return [ours for ours, _ in itertools.takewhile(lambda pair: pair[0] == pair[1], zip(one, other, strict=False))]


def is_same(one: NodeValue, other: NodeValue) -> bool:
    if one is None or other is None:
        return one is other
    return one == other or snapshot.canonical(one) == snapshot.canonical(other)


def value_without(ours: NodeValue, writes: Sequence[NodeWrite]) -> NodeValue:
    """Return what a node would hold if our write had come first, and not among these. `writes` include ours."""
    places = [
        at for at, write in enumerate(writes) if write.kind is not WriteKind.UPDATE and is_same(write.value, ours)
    ]
    latest = writes[-1].value
    if not places or places[-1] == 0:
        return latest
    replaced, later = writes[places[-1] - 1].value, writes[places[-1] + 1 :]
    if not later:
        return replaced
    if any(write.kind is not WriteKind.UPDATE for write in later) or ours is None or replaced is None or latest is None:
        return latest
    our_fields = snapshot.fields(ours)
    updated = {key: value for key, value in snapshot.fields(latest).items() if (key, value) not in our_fields.items()}
    packed: bytes = msgpack.packb(snapshot.fields(replaced) | updated)
    return packed
