"""What a journal can tell about two copies of a graph: their ancestor, and how far each can be believed."""

import asyncio
import contextlib
from dataclasses import dataclass

from console.change.shard import Shard
from console.graph.content import Content, rows_of
from console.graph.health import Health
from console.graph.merge import MergeOptions, Winner
from console.graph.move import End
from console.graph.row_history import Trust, begun_anew
from console.rules.fitness import KILL_AND_RESTART
from console.store.archive import Archive
from console.store.move_record import MoveRecord
from probes.engine.snapshot import Snapshot
from probes.errors import FleetError

BothCopies = dict[End, Content | None]


@dataclass(frozen=True)
class Lineage:
    record: MoveRecord
    ancestor: Snapshot | None

    def was_wiped(self, copy: Content | None) -> bool:
        """Return whether the graph was deleted or emptied on that side, whatever has been written to it since."""
        return self.ancestor is not None and begun_anew(rows_of(copy), self.ancestor)

    def rules(self, owner: End, copies: BothCopies, *, winner: Winner | None, accepted: bool) -> MergeOptions:
        """Return the rules for a merge into one end.

        With `accepted`, the operator says that all that differs there is clients' work.
        """
        stray = copies[owner.other]
        if (stray is None or stray.seen.empty) and self.was_wiped(stray):  # as by hand, or by us: it has nothing to say
            return MergeOptions(winner=winner, only_add=True)
        trust = Trust.of(Health.INTACT if accepted else self.record.health(owner))
        if self.was_wiped(copies[owner]) and not accepted:
            trust = trust.wary()
        stray_trust = Trust.of(self.record.health(owner.other))
        return MergeOptions(self.ancestor, trust, stray_trust, winner, disputed=frozenset(self.record.disputed))

    async def require_nothing_hidden(self, shard: Shard, graph: str, copy: Content | None) -> None:
        """Before a missing node is taken for a removed one, see that the shard cannot still read it."""
        if self.ancestor is None or copy is None:
            return
        if node := await shard.hides(graph, self.ancestor.nodes.keys() - copy.rows.nodes.keys()):
            raise HiddenRows(shard.endpoint, node)


class HiddenRows(FleetError):
    def __init__(self, shard: str, node: str) -> None:
        super().__init__(
            f"{shard} serves nodes of it that its export leaves out, such as '{node}'",
            "If a client imported the graph without them, add --accept-deleted GRAPH. Otherwise the engine has "
            f"dropped them from memory. To keep them, {KILL_AND_RESTART}. Start it again without "
            "EPISTEMIC_GRAPH_COLD_OFFLOAD_SECS or EPISTEMIC_GRAPH_MAX_NODES_PER_GRAPH, and run this again.",
        )


async def trace(archive: Archive, record: MoveRecord, copies: BothCopies) -> Lineage:
    return Lineage(record, await _ancestor(archive, record, copies))


async def _ancestor(archive: Archive, record: MoveRecord, copies: BothCopies) -> Snapshot | None:
    for end, copy in copies.items():
        if copy and not copy.seen.empty and record.is_outdated_copy(end, copy.seen):
            return copy.rows
    source, target = copies[End.SOURCE], copies[End.TARGET]
    target_is_our_copy = target is not None and not target.seen.empty and target.seen.digest in record.ours
    if target and target_is_our_copy and not record.verified:
        return target.rows
    if record.ancestor:
        with contextlib.suppress(FleetError):  # pruned, or in another account's archive
            return (await asyncio.to_thread(archive.read, record.ancestor)).rows
    if source and record.verified and record.source and source.seen.digest == record.source.digest:
        return source.rows
    if target and target_is_our_copy:
        return target.rows
    return None
