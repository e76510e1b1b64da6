"""Comparing two snapshots, or a snapshot and a live graph."""

import asyncio
import os
from collections import Counter
from collections.abc import Mapping

from console.backup.restore import locate
from console.backup.save import fetch
from console.settings.access import Access
from console.store import raw_exports
from console.support import text
from console.support.command import Command
from probes.engine.snapshot import Snapshot
from probes.errors import FleetError

LIVE = "live:"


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


def difference_lines(found: dict[str, dict[str, list[str]]]) -> list[tuple[str, str]]:
    words = {"only_a": "only in A", "only_b": "only in B", "changed": "that differ"}
    return [
        (f"{section} {words[kind]}", f"{len(names):,}: {text.some(names, 10)}")
        for section, kinds in found.items()
        for kind, names in kinds.items()
        if names
    ]


def difference(a: Snapshot, b: Snapshot) -> dict[str, dict[str, list[str]]]:
    """For nodes, edges and embeddings: what only A has, what only B has, and what both have with another value."""
    a, b = a.decoded(), b.decoded()

    def keyed(left: Mapping[str, bytes], right: Mapping[str, bytes]) -> dict[str, list[str]]:
        return {
            "only_a": sorted(left.keys() - right.keys()),
            "only_b": sorted(right.keys() - left.keys()),
            "changed": sorted(key for key in left.keys() & right.keys() if left[key] != right[key]),
        }

    def spare(left: Snapshot, right: Snapshot) -> list[str]:
        return sorted(f"{edge[0]} -> {edge[1]}" for edge in (Counter(left.edges) - Counter(right.edges)).elements())

    return {
        "nodes": keyed(a.nodes, b.nodes),
        "edges": {"only_a": spare(a, b), "only_b": spare(b, a), "changed": []},
        "embeddings": keyed(a.embeddings, b.embeddings),
        "series": keyed(a.series, b.series),
        "blobs": keyed(dict.fromkeys(a.blobs, b""), dict.fromkeys(b.blobs, b"")),
        "schema": keyed(*({name: repr(value).encode() for name, value in side.extras.items()} for side in (a, b))),
    }
