"""Recognising the work of an engine's decay sweep, which changes graphs with no client's help. Pure."""

from collections.abc import Sequence

from console.graph import diff
from console.graph.diff import RowChange, RowKind
from probes.engine import snapshot
from probes.engine.snapshot import Snapshot

_CLOCKS = ("last_access", "updated_at", "created_at")  # the sweep touches only a row that has one
_SET_BY_A_SWEEP = ("confidence", "last_access")


def explains(before: Snapshot, now: Snapshot) -> bool:
    """Return whether the graph has changed, and only as a sweep changes one: dated rows have faded, or been pruned."""
    changes = list(diff.diff(before.rows_only(), now.rows_only(), exact=True))
    pruned = {change.name for change in changes if change.kind == RowKind.NODE and change.is_removal}
    own_changes = [change for change in changes if change.kind == RowKind.NODE or pruned.isdisjoint(change.row[1:])]
    return bool(own_changes) and all(map(_is_decay, own_changes))


def _is_decay(change: RowChange) -> bool:
    if change.kind not in (RowKind.NODE, RowKind.EDGES):
        return False
    gone, new = set(change.before) - set(change.after), set(change.after) - set(change.before)
    are_dated = all(not snapshot.fields(properties).keys().isdisjoint(_CLOCKS) for properties in gone)
    return bool(gone) and are_dated and all(_has_faded(properties, list(gone)) for properties in new)


def _has_faded(properties: bytes, earlier: Sequence[bytes]) -> bool:
    now = snapshot.fields(properties)
    rest = {name: value for name, value in now.items() if name not in _SET_BY_A_SWEEP}
    for before in map(snapshot.fields, earlier):
        old, new = before.get("confidence", 1), now.get("confidence")
        is_lower = isinstance(old, int | float) and isinstance(new, int | float) and new < old
        if is_lower and rest == {name: value for name, value in before.items() if name not in _SET_BY_A_SWEEP}:
            return True
    return False
