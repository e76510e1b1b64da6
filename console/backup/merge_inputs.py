"""What a restore hands to the merge, so that the merge undoes nothing that a client did after the loss."""

from collections import Counter
from collections.abc import Container, Mapping, Sequence
from dataclasses import replace

from console.graph import diff, ledger, references
from console.support import text
from probes.engine import snapshot
from probes.engine.snapshot import Snapshot


def less_the_removed(rows: Snapshot, entries: Sequence[str]) -> Snapshot:
    """Return the rows less the nodes that these ledger entries remove, and their edges and embeddings."""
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


def hashes(embeddings: Mapping[str, bytes]) -> dict[str, int]:
    return {node: hash(vector) for node, vector in embeddings.items()}


def with_embeddings_of(rows: Snapshot, nodes: Container[str]) -> Snapshot:
    return replace(
        rows, embeddings=snapshot.like(rows.embeddings, (row for row in rows.embeddings.items() if row[0] in nodes))
    )


def embeddings_alone(saved: Snapshot, live: Snapshot) -> Snapshot:
    """Return rows that give the live graph only the saved embeddings, less those of nodes that it no longer has."""
    kept = {node for node in saved.embeddings if node in live.nodes or node not in saved.nodes}
    nodes = snapshot.like(live.nodes, ((node, live.nodes[node]) for node in kept if node in live.nodes))
    return replace(with_embeddings_of(saved, kept), nodes=nodes, edges=[], series={}, blobs={}, extras=live.extras)


def describe(live: Snapshot, saved: Snapshot) -> str:
    """Return how a graph differs from what was saved, in a sentence."""
    kinds = Counter((bool(change.before), bool(change.after)) for change in diff.diff(live, saved))
    return (
        f"It lacks {text.plural(kinds[False, True], 'saved row')}, has another value in {kinds[True, True]:,}, "
        f"and has {kinds[True, False]:,} that the backup does not."
    )
