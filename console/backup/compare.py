"""Comparing two snapshots, or a snapshot and a live graph."""

import asyncio
import os

from console.backup.restore_request import locate
from console.backup.save import fetch
from console.change.session import session
from console.graph import diff
from console.graph.diff import RowKind
from console.settings.access import Access
from console.store import raw_exports
from console.support import text
from console.support.command import Command
from probes.engine.snapshot import Snapshot
from probes.errors import FleetError

LIVE = "live:"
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
        if not os.path.exists(path := locate(access.settings.state_dir, name)):
            advice = f"See {Command('snapshot', 'list')}; for a graph as it is now, write {text.quote(LIVE + name)}."
            raise FleetError(f"there is no file {path}", advice)
        return (await asyncio.to_thread(raw_exports.read, path))[1].rows

    return await asyncio.to_thread(difference, await side(a), await side(b))


async def copies(access: Access, graph: str, a: str, b: str) -> dict[str, dict[str, list[str]]]:
    """One graph on two shards. A shard that lacks it has none of its rows."""
    async with session(access, [a, b]) as opened:
        contents = [await opened.shards[shard].read(graph) for shard in (a, b)]
    return await asyncio.to_thread(difference, *(content.rows if content else Snapshot() for content in contents))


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
    """For nodes, edges and embeddings: what only A has, what only B has, and what both have with another value."""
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
