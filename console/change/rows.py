"""The calls that put a graph and its rows on a shard. Only `overwrite` and `merge_writer` use them."""

import contextlib
from collections.abc import Sequence
from dataclasses import replace

from console.change import attachments
from console.change.client_writes import ClientWrites
from console.change.patch_limits import LARGEST_PATCH, EmbeddingStays
from console.change.shard import Shard
from console.graph import diff, pages, rdf
from console.graph.diff import RowChange, RowKind
from probes.engine import snapshot
from probes.engine.snapshot import Snapshot

_MOST_VECTOR_BYTES = 4_000_000


async def create(shard: Shard, graph: str, graph_type: str, owner: str | None) -> None:
    with shard.asking():
        await shard.writer.create_graph(graph, graph_type, agent=owner)
    shard.graphs[graph] = graph_type


async def import_over(shard: Shard, graph: str, payload: bytes, digest: str) -> None:
    """Whatever the graph held is gone."""
    await shard.throttle.spend(len(payload))
    shard.imported[graph] = (digest,)
    with shard.asking():
        await shard.writer.import_snapshot(graph, payload)


async def can_add_durably(shard: Shard, rows: Snapshot) -> bool:
    """Each durable page rewrites all the graph's embeddings, so many of them cost less with a checkpoint."""
    few_vectors = sum(map(len, rows.embeddings.values())) <= _MOST_VECTOR_BYTES
    return few_vectors and await shard.pages_spare_a_checkpoint()


async def add_in_pages(
    shard: Shard, graph: str, rows: Snapshot, *, durably: bool = False, clients: ClientWrites | None = None
) -> None:
    """It is not atomic, and properties may be re-encoded. Give `clients` if any may be writing the graph."""
    if shard.traits.keeps_rdf_apart:
        rows = await _with_rdf_unfolded(shard, graph, rows)
    write = shard.driver.write_page_durably if durably else shard.driver.write_page
    written, total = 0, pages.count(rows)
    for page in pages.of(rows):
        await shard.throttle.spend(page.bytes)
        async with clients.around_a_page(page.rows) if clients else contextlib.nullcontext(page.rows) as unclaimed:
            with shard.asking():
                await write(graph, unclaimed)
        written += page.count
        if written < total:
            shard.throttle.tell(f"{graph}: wrote {written:,} of {total:,} rows")


async def _with_rdf_unfolded(shard: Shard, graph: str, rows: Snapshot) -> Snapshot:
    if not (rdf.is_rdf(rows) and rdf.can_be_read_back(rows)):
        return rows
    with shard.asking():
        present = await attachments.rdf_left_over(shard.writer, graph, rows.nodes)
        await attachments.unfold_rdf(shard.writer, graph, rows.nodes, present)
    unfolded = ((node, rdf.unfolded(properties)) for node, properties in rows.nodes.items())
    return replace(rows, nodes=snapshot.like(rows.nodes, unfolded))


async def add_attachments(shard: Shard, graph: str, rows: Snapshot) -> None:
    """Add the series and blobs, which are never overwritten. Write them before the nodes that refer to them."""
    sharing = shard.graphs if shard.traits.series_are_shard_wide else ()
    with shard.asking():
        await shard.attachments.write(graph, rows, sharing_series=sharing)


def can_patch(shard: Shard, changes: Sequence[RowChange]) -> bool:
    nodes = (change for change in changes if change.kind == RowKind.NODE)
    has_rdf_values = any(rdf.is_folded(value) for change in nodes for value in (*change.before, *change.after))
    cannot_remove_a_vector = _vectors_to_remove(changes) and not shard.driver.removal_drops_vector
    is_harmful = shard.driver.harmful_vectors(diff.rows_to_write(changes))
    return not (has_rdf_values or cannot_remove_a_vector or is_harmful or len(changes) > LARGEST_PATCH)


async def patch(shard: Shard, graph: str, changes: Sequence[RowChange]) -> bool:
    """Return whether a crash would keep all of it."""
    with shard.asking():
        for node in _vectors_to_remove(changes):  # only with its node, which the changes then write again
            if not await shard.writer.remove_node(graph, node):
                raise EmbeddingStays(f"{shard.endpoint} would not remove the embedding of '{node}'")
        is_durable = await shard.driver.patch(graph, changes)
    shard.imported.pop(graph, None)
    return is_durable


def _vectors_to_remove(changes: Sequence[RowChange]) -> list[str]:
    return [change.name for change in changes if change.kind == RowKind.VECTOR and change.is_removal]
