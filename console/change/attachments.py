"""Reading and writing what the platform stores beside a graph: registered series, referenced blobs and RDF values."""

import asyncio
import contextlib
from collections import defaultdict
from collections.abc import Collection, Mapping
from dataclasses import replace

import msgpack

from console.change.drivers.base import Driver
from console.graph import rdf, references
from console.graph.content import Content, compute
from console.rules.consent import Consent
from console.support import text
from probes import errors, tasks
from probes.engine import beside, snapshot
from probes.engine.export import Export
from probes.engine.snapshot import Snapshot
from probes.engine.spool import Shelf
from probes.engine.writer import WritingClient
from probes.errors import FleetError

RDF_UNREAD = "RDF values that cannot be read, as an edge has no type or a row is not valid RDF"
_AT_ONCE = 16
_DROP_TIMEOUT_S = 10


def may_have_any(driver: Driver, export: Export) -> bool:
    """Return whether it may have series or blobs, whose changes an export does not show."""
    traits = driver.traits
    if traits.keeps_rdf_apart and export.mentions(rdf.WORD):
        return True
    return traits.stores_beside and any(map(export.mentions, references.WORDS))


async def read(driver: Driver, graph: str, content: Content) -> None:
    """Complete the content. Of a blob only its presence is learned: `fetch_blobs` gets the bytes."""
    rows = content.rows
    referred = await compute(len(content.data), lambda: references.of(rows))
    await _read_series(driver.client, graph, rows, referred)
    await _find_blobs(driver.client, graph, rows, referred)
    unread = _hidden_from_us(rows, referred) if driver.traits.hides_by_principal else []
    if driver.traits.keeps_rdf_apart and rdf.is_rdf(rows):
        unread += await _fold_rdf(driver.client, graph, content)
    digest = await compute(len(content.data), rows.digest)
    content.has_attachments = True
    content.seen = replace(content.seen, digest=digest, unread=tuple(unread))


async def _read_series(client: WritingClient, graph: str, rows: Snapshot, referred: references.References) -> None:
    async def read_one(name: str) -> None:
        points = await beside.points(client, graph, name)
        if points:
            rows.series[name] = msgpack.packb(points)

    rows.series = Shelf()
    await tasks.each(referred.series, read_one, limit=2)


async def _find_blobs(client: WritingClient, graph: str, rows: Snapshot, referred: references.References) -> None:
    async def look_for(digest: str) -> None:
        if await beside.has_blob(client, graph, digest):
            rows.blobs[digest] = b""

    await tasks.each(referred.blobs, look_for, limit=_AT_ONCE)


def _hidden_from_us(rows: Snapshot, referred: references.References) -> list[str]:
    series = sorted(referred.series.keys() - rows.series.keys())
    blobs = [digest for digest, blob in referred.blobs.items() if blob.is_media and digest not in rows.blobs]
    unread = []
    if series:
        unread.append(f"series that are empty or another principal's ({text.some(series)})")
    if blobs:
        unread.append(f"{text.plural(len(blobs), 'blob')} missing or another principal's")
    return unread


async def _fold_rdf(client: WritingClient, graph: str, content: Content) -> list[str]:
    ntriples = await beside.triples(client, graph)
    if ntriples is None:
        return [RDF_UNREAD]
    folded, without_a_node = await compute(len(ntriples), lambda: rdf.fold(content.rows, ntriples))
    if folded:
        content.data = await compute(len(content.data), lambda: snapshot.encode(content.rows, content.rows.format))
    return [f"RDF values of subjects that have no node ({text.some(without_a_node)})"] if without_a_node else []


async def fetch_blobs(client: WritingClient, graph: str, rows: Snapshot) -> None:
    if isinstance(rows.blobs, Shelf) or not rows.blobs:
        return
    fetched = Shelf()
    for digest in rows.blobs:
        fetched[digest] = msgpack.packb(await beside.fetch_blob(client, graph, digest))
    rows.blobs = fetched


class Writer:
    """Gives one shard what it lacks of a graph's series and blobs, and reads that back. Both are on disk at once."""

    def __init__(self, client: WritingClient, consent: Consent) -> None:
        self._client, self._consent = client, consent
        self._appending: dict[str, asyncio.Lock] = defaultdict(asyncio.Lock)  # by series, as graphs can share one
        self._written_for: dict[str, str] = {}  # by series, the graph

    async def write(self, graph: str, rows: Snapshot, *, sharing_series: Collection[str]) -> None:
        """`sharing_series` are the graphs whose series have the same name space as this one's."""
        if not (rows.series or rows.blobs):
            return
        referred = references.of(rows)
        for name, points in rows.series.items():
            await self.write_series(graph, name, points, referred.series[name], sharing_series)
        for digest in rows.blobs:
            await _write_blob(self._client, graph, digest, rows, referred.blobs[digest])

    async def write_series(
        self, graph: str, name: str, points: bytes, shape: references.SeriesReference, sharing: Collection[str]
    ) -> None:
        async with self._appending[name]:
            await self._write_series(graph, name, points, shape, sharing)

    async def _write_series(
        self, graph: str, name: str, points: bytes, shape: references.SeriesReference, sharing: Collection[str]
    ) -> None:
        client = self._client
        there = msgpack.packb(await beside.points(client, graph, name))
        new = references.points_beyond(points, there)
        if not new:
            return
        may_be_another_series = sharing and references.points_beyond(there, points)
        other = await self._other_user(name, graph, sharing) if may_be_another_series else None
        if other:
            cause = f"'{other}' on {client.endpoint} has a series named '{name}' too, and their points would be mixed"
            self._consent.require_leave_behind(graph, f"its series cannot travel: {cause}")
            return
        self._written_for[name] = graph
        await beside.append(client, graph, name, new, bucket_ns=shape.bucket_ns, field_names=shape.field_names)
        if references.points_beyond(points, msgpack.packb(await beside.points(client, graph, name))):
            cause = f"its series '{name}' does not read back as written on {client.endpoint}"
            raise FleetError(cause, "Run this again.")

    async def _other_user(self, series: str, graph: str, graphs: Collection[str]) -> str | None:
        if self._written_for.get(series, graph) != graph:  # whose node may not have been written yet
            return self._written_for[series]
        for other in sorted(set(graphs) - {graph}):
            with contextlib.suppress(errors.GraphNotFound):
                if await self._client.call("HasNode", other, {"node_id": f"series:{series}"}):
                    return other
        return None


async def _write_blob(
    client: WritingClient, graph: str, digest: str, rows: Snapshot, blob: references.BlobReference
) -> None:
    if not await beside.has_blob(client, graph, digest):
        chunks = msgpack.unpackb(rows.blobs[digest])
        if not await beside.store_blob(client, graph, digest, chunks):
            raise UnstorableBlob(digest)
    for _ in blob.nodes:  # one reference too many only keeps a blob for longer
        await beside.refer_to_blob(client, graph, digest)


class UnstorableBlob(FleetError):
    def __init__(self, digest: str) -> None:
        super().__init__(
            f"its blob {digest[:12]} gets another digest on the target, as its chunk size or principal is unusual",
            "Have its client upload it to the target, then run this again.",
        )


async def rdf_left_over(client: WritingClient, graph: str, nodes: Mapping[str, bytes]) -> Mapping[str, bytes]:
    """Return the values that an empty graph still has from an earlier one of its name, folded into nodes of their own.

    If these nodes should not have them all, they are dropped. 2.23 answers that call only once for each name.
    """
    left_over = rdf.as_nodes(await beside.triples(client, graph) or "")
    if all(rdf.has_values_of(nodes.get(subject, b""), folded) for subject, folded in left_over.items()):
        return left_over
    try:
        await client.call("DropNamedGraph", graph, timeout=_DROP_TIMEOUT_S)
    except errors.Timeout:
        cause = f"{client.endpoint} keeps RDF values of an earlier graph of that name, and will not drop them"
        raise FleetError(cause, "Restart that engine, then run this again.") from None
    return {}


async def unfold_rdf(
    client: WritingClient, graph: str, nodes: Mapping[str, bytes], present: Mapping[str, bytes]
) -> None:
    """Put these nodes' folded values in 2.23's own store. The nodes must then be written, unfolded."""
    folded = {node: properties for node, properties in nodes.items() if rdf.is_folded(properties)}
    if not folded:
        return
    marker = rdf.WORD.decode() + graph
    had_marker = await client.node(graph, marker) is not None
    lines = (line for node, data in folded.items() for line in rdf.to_add(node, data, present.get(node, b"")))
    await beside.add_triples(client, graph, "".join(lines))
    if not had_marker and marker not in nodes:
        await client.remove_node(graph, marker)
