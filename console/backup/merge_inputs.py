"""What a restore hands to the merge, so that the merge undoes nothing that a client did after the loss."""

from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

from console.graph import ledger, references
from console.store import archive
from probes.engine import snapshot
from probes.engine.snapshot import Snapshot
from probes.errors import FleetError

ARCHIVED_AS = "restore"  # the reason on the file of what a shard held before a restore


def less_the_removed(rows: Snapshot, entries: Sequence[str]) -> Snapshot:
    """Without the nodes that these ledger entries remove, and what hangs on them."""
    removed = {node for node, writes in ledger.writes_by_node(entries).items() if writes[-1].value is None}
    if not removed:
        return rows
    nodes = snapshot.like(rows.nodes, (row for row in rows.nodes.items() if row[0] not in removed))
    referred = references.of(Snapshot(nodes))
    return replace(
        rows,
        nodes=nodes,
        series={name: points for name, points in rows.series.items() if name in referred.series},
        blobs=snapshot.like(rows.blobs, ((name, rows.blobs[name]) for name in rows.blobs if name in referred.blobs)),
        edges=[edge for edge in rows.edges if removed.isdisjoint(edge[:2])],
        embeddings=snapshot.like(rows.embeddings, (row for row in rows.embeddings.items() if row[0] not in removed)),
    )


def read_ancestor(file: str | None, saved: Snapshot) -> Snapshot | None:
    if file is None:
        return None
    try:
        header, content = archive.read(Path(file))
    except FleetError:  # it has been pruned. Every value on the shard then counts as a client's
        return None
    is_from_an_older_disk = header.reason == ARCHIVED_AS
    return _known_to_be_older(content.rows, saved) if is_from_an_older_disk else content.rows


def _known_to_be_older(found: Snapshot, saved: Snapshot) -> Snapshot:
    """Of the rows that an older disk has, those that the saved ledger shows to be outdated, or that are unchanged.

    Any other may be a client's since the loss, as no ledger lists an embedding or a touch.
    """
    written_since = ledger.writes_by_node(saved.ledger[len(found.ledger) :])

    def is_older(node: str) -> bool:
        return node in written_since or ledger.is_same(found.nodes[node], saved.nodes.get(node))

    def is_an_older_embedding(node: str) -> bool:
        was_removed_since = node in written_since and node not in saved.nodes
        return was_removed_since or found.embeddings[node] == saved.embeddings.get(node)

    nodes = snapshot.like(found.nodes, ((node, found.nodes[node]) for node in found.nodes if is_older(node)))
    vectors = ((node, found.embeddings[node]) for node in found.embeddings if is_an_older_embedding(node))
    return replace(found, nodes=nodes, embeddings=snapshot.like(found.embeddings, vectors))
