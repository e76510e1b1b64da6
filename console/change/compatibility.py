"""What of a graph a given target can hold, and what would stay behind on its source."""

import contextlib
from dataclasses import dataclass, field, replace

from console.change.shard import Shard
from console.graph.content import Fingerprint
from console.support import text
from probes import errors
from probes.engine import snapshot
from probes.engine.snapshot import Snapshot
from probes.errors import FleetError


@dataclass
class Portable:
    rows: Snapshot
    left: list[str] = field(default_factory=list)  # what cannot go, in words
    loose_vectors: int = 0  # embeddings of removed nodes, which need nobody's leave to stay behind

    @property
    def is_whole(self) -> bool:
        return not (self.left or self.loose_vectors)

    def cause(self, target: Shard) -> str:
        return f"{target.endpoint} cannot take its {' or '.join(self.left)}"


def for_target(rows: Snapshot, target: Shard) -> Portable:
    portable = Portable(rows)
    traits = target.traits
    reserved = target.driver.reserved_nodes(rows)
    if reserved:
        portable.left.append(f"leases, approvals or gaps ({text.some(sorted(reserved))})")
        portable.rows = _without_nodes(rows, reserved)
    if rows.series and not traits.stores_beside:
        portable.left.append(f"time series ({text.some(sorted(rows.series))})")
        portable.rows = replace(portable.rows, series={})
    if rows.blobs and rows.format is not target.client.format:  # each generation names blobs in its own way
        portable.left.append(text.plural(len(rows.blobs), "blob"))
        portable.rows = replace(portable.rows, blobs={})
    harmful = target.driver.harmful_vectors(rows)
    if harmful:
        nodes = text.some(sorted(harmful))
        portable.left.append(f"embeddings that hold NaN or infinity ({nodes}), with which it loses graphs at a restart")
        portable.rows = _without_vectors(portable.rows, set(harmful))
    if not traits.exports_vector_without_node:
        _drop_loose_vectors(portable)
    return portable


def accepted(rows: Snapshot, target: Shard, graph: str) -> Portable:
    """Return the rows that can travel, and refuse unless the operator has accepted what would be left."""
    portable = for_target(rows, target)
    if portable.left:
        target.consent.require_leave_behind(graph, portable.cause(target))
    return portable


def _without_nodes(rows: Snapshot, gone: set[str]) -> Snapshot:
    nodes = snapshot.like(rows.nodes, (row for row in rows.nodes.items() if row[0] not in gone))
    return replace(rows, nodes=nodes, edges=[edge for edge in rows.edges if gone.isdisjoint(edge[:2])])


def _without_vectors(rows: Snapshot, gone: set[str]) -> Snapshot:
    kept = snapshot.like(rows.embeddings, (row for row in rows.embeddings.items() if row[0] not in gone))
    return replace(rows, embeddings=kept)


def _drop_loose_vectors(portable: Portable) -> None:
    loose = {node for node in portable.rows.embeddings if node not in portable.rows.nodes}
    portable.loose_vectors = len(loose)
    if loose:
        portable.rows = _without_vectors(portable.rows, loose)


def obstacle(rows: Snapshot, target: Shard, size: int) -> str | None:
    """Return why the target would refuse these rows, or silently drop some."""
    why = snapshot.obstacle(rows, target.client.format)
    if why is None and target.traits.refuses_some_rows and target.driver.needs_pages(rows, size):
        return snapshot.non_json_row(rows)
    return why


def refusal(why: str) -> FleetError:
    advice = "Have its client rename or correct it. Or use a new shard that runs the engine version that it came from."
    return FleetError(why, advice)


async def require_nothing_bound_to(shard: Shard, graph: str, seen: Fingerprint) -> None:
    if shard.consent.leaves_behind(graph):
        return
    found = list(seen.unread)
    with shard.asking(), contextlib.suppress(errors.GraphNotFound):
        found += await shard.driver.bound_to_graph(graph)
    if found:
        cause = f"it was kept on {shard.endpoint}, as deleting it would destroy or strand its {'; '.join(found)}"
        shard.consent.require_leave_behind(graph, cause)


async def require_nothing_bound_to_shard(shard: Shard) -> None:
    """Tenants that move can no longer reach what the shard keeps for all its graphs."""
    if shard.consent.leaves_behind(shard.endpoint):
        return
    try:
        with shard.asking():
            found = await shard.driver.bound_to_shard(channels=not shard.has_relayed_channels)
    except (errors.TransportError, errors.Busy):
        raise
    except errors.EngineError as error:
        cause = f"it was kept, as we could not learn whether {shard.endpoint} has SQL tables or channels: {error.cause}"
        shard.consent.require_leave_behind(shard.endpoint, cause)
        return
    if found:
        cause = f"it was kept, as {shard.endpoint} has {' and '.join(found)}, which do not move with its graphs"
        shard.consent.require_leave_behind(shard.endpoint, cause)
