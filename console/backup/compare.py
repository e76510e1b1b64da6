"""Comparing two snapshots, or a snapshot and a live graph."""

import asyncio
import itertools
import os
from collections.abc import Collection, Iterator
from pathlib import Path
from typing import NamedTuple

from console.backup.restore_request import locate
from console.backup.save import fetch
from console.change.session import session
from console.graph import diff
from console.graph.diff import Row, RowKind
from console.settings.access import Access
from console.store import raw_exports
from console.support import text
from console.support.command import Command
from probes.engine import snapshot
from probes.engine.snapshot import Snapshot
from probes.errors import FleetError

LIVE = "live:"
_MOST_ROWS = 200
_LONGEST_VALUE = 300  # characters
_ABSENT = "(not there)"
_SECTIONS: dict[str, str] = {
    RowKind.NODE: "nodes",
    RowKind.EDGES: "edges",
    RowKind.VECTOR: "embeddings",
    RowKind.SERIES: "series",
    RowKind.BLOB: "blobs",
    RowKind.SCHEMA: "schema",
}


async def compare(access: Access, a: str, b: str) -> dict[str, dict[str, list[str]]]:
    """Each side is a file, a name in the archive, or live:GRAPH."""

    async def side(name: str) -> Snapshot:
        if name.startswith(LIVE):
            return (await fetch(access, name.removeprefix(LIVE)))[1].rows
        path = locate(access.settings.state_dir, name)
        if not (isinstance(path, Path) and os.path.exists(path)):
            advice = f"See {Command('snapshot', 'list')}; for a graph as it is now, write {text.quote(LIVE + name)}."
            raise FleetError(f"there is no file {path}", advice)
        return (await asyncio.to_thread(raw_exports.read, path))[1].rows

    return await asyncio.to_thread(difference, await side(a), await side(b))


class RowValues(NamedTuple):
    """One thing in which two copies differ, in words."""

    row: str
    in_a: str
    in_b: str


async def values_side_by_side(
    access: Access, graph: str, a: str, b: str, rows: Collection[Row] = ()
) -> list[RowValues]:
    """Return how a graph differs on two shards, in those `rows` or in any. Of a node, only the fields that differ."""
    async with session(access, [a, b]) as opened:
        contents = [await opened.shards[shard].read(graph) for shard in (a, b)]
    wanted, sides = set(rows), [content.rows if content else Snapshot() for content in contents]

    def describe() -> list[RowValues]:
        changes = (change for change in diff.diff(*sides) if not wanted or change.row in wanted)
        return [line for change in itertools.islice(changes, _MOST_ROWS) for line in _values_of(change)]

    return await asyncio.to_thread(describe)


def _values_of(change: diff.RowChange) -> Iterator[RowValues]:
    name = " -> ".join(change.row[1:])
    if change.kind == RowKind.NODE and change.before and change.after:
        one, other = snapshot.fields(change.before[0]), snapshot.fields(change.after[0])
        for key in dict.fromkeys((*one, *other)):
            if one.get(key, _ABSENT) != other.get(key, _ABSENT):
                yield RowValues(
                    f"{name}.{key}", *(_short(side[key]) if key in side else _ABSENT for side in (one, other))
                )
    else:
        name = name if change.kind in (RowKind.NODE, RowKind.EDGES) else f"{name} ({_SECTIONS[change.kind]})"
        yield RowValues(name, *(_whole(change.kind, value) for value in (change.before, change.after)))


def _whole(kind: str, value: diff.Value) -> str:
    if not value:
        return _ABSENT
    if kind in (RowKind.NODE, RowKind.EDGES):
        return "; ".join(_short(snapshot.fields(each)) for each in value)
    return (
        _short([round(each, 3) for each in snapshot.vector_floats(value[0])])
        if kind == RowKind.VECTOR
        else text.size(len(value[0]))
    )


def _short(value: object) -> str:
    words = repr(value)
    return words if len(words) <= _LONGEST_VALUE else f"{words[:_LONGEST_VALUE]}…"


def difference_lines(
    found: dict[str, dict[str, list[str]]], in_a: str = "in A", in_b: str = "in B"
) -> list[tuple[str, str]]:
    words = {"only_a": f"only {in_a}", "only_b": f"only {in_b}", "changed": "that differ"}
    return [
        (f"{section} {words[kind]}", f"{len(names):,}: {text.some(names, 10)}")
        for section, kinds in found.items()
        for kind, names in kinds.items()
        if names
    ]


def difference(a: Snapshot, b: Snapshot) -> dict[str, dict[str, list[str]]]:
    """Return what only A has, what only B has, and what both have with another value, for each kind of row."""
    found: dict[str, dict[str, list[str]]] = {
        section: {"only_a": [], "only_b": [], "changed": []} for section in _SECTIONS.values()
    }
    for change in diff.diff(a, b):
        section = found[_SECTIONS[change.kind]]
        if change.kind == RowKind.EDGES:
            section["only_a"] += [" -> ".join(change.pair)] * len(change.dropped)
            section["only_b"] += [" -> ".join(change.pair)] * len(change.added)
        elif change.before and change.after:
            section["changed"].append(change.name)
        else:
            section["only_a" if change.before else "only_b"].append(change.name)
    return {name: {side: sorted(rows) for side, rows in section.items()} for name, section in found.items()}
