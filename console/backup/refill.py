"""Giving a live graph the content of a backup, many graphs to one checkpoint."""

from collections.abc import Mapping
from dataclasses import replace

from console.backup.restore import Mode, RestoreAction
from console.change import compatibility
from console.change.merge_writer import MergeWriter
from console.change.overwrite import Overwriter, TargetCopy
from console.change.session import Session
from console.change.shard import Shard
from console.graph import diff
from console.graph.content import Content, compute, size_of
from console.graph.merge import MergeOptions, Winner
from console.graph.move import Move
from console.store.journal import Journal
from probes import errors
from probes.engine import snapshot
from probes.errors import FleetError
from probes.placement import COMMONS


class Refill:
    def __init__(self, opened: Session, owners: Mapping[str, str], *, of_a_lost_shard: bool) -> None:
        self._session, self._owners = opened, owners
        self._overwriter = Overwriter(opened, Journal(opened.archive.folder), owners)  # a journal in memory only
        # After a loss, a removal in the graph's new ledger is later than the backup.
        self._rules = MergeOptions(winner=Winner.OWNER, only_add=not of_a_lost_shard)

    async def fill(
        self, move: Move, graph_type: str, content: Content, mode: Mode | None
    ) -> tuple[RestoreAction, tuple[str, ...]]:
        """Returns what was done, and where the graph kept a value of its own. Then `persist` its shard."""
        target = self._session.shards[move.target]
        there = await target.read(move.graph) if move.graph in target.graphs else None
        await target.require_not_offloaded(move.graph, there)
        action = RestoreAction.MERGED
        if there is None or (there.seen.empty and not there.rows.ledger):
            action = RestoreAction.RESTORED
            await self._seed(move, graph_type, content, there)
            there = await target.read(move.graph)
        elif await compute(size_of(there, content), lambda: diff.are_equal(there.rows, content.rows)):
            return RestoreAction.UNCHANGED, ()
        elif mode is None:
            advice = "Add --merge to add what it lacks, or --replace to overwrite it."
            raise FleetError(f"it holds other content on {move.target}", advice)
        elif mode is Mode.REPLACE:
            await self._replace(move, graph_type, content, there)
            return RestoreAction.REPLACED, ()
        else:
            await target.keep(move.graph, there, "restore", secure=True)
        # After a seeding this finds nothing to do, which verifies it.
        writer = MergeWriter(self._session, move, graph_type, content.rows, self._rules, self._owners, size_of(content))
        result = await writer.run(there)
        if action is RestoreAction.MERGED and not result.edits:
            action = RestoreAction.UNCHANGED
        return action, tuple(conflict.words for conflict in result.conflicts)

    async def _seed(self, move: Move, graph_type: str, content: Content, shell: Content | None) -> None:
        """Rows are added and never imported, as an import would drop whatever a client wrote just before it."""
        target, graph = self._session.shards[move.target], move.graph
        rows = compatibility.accepted(content.rows, target, graph).rows
        why = target.obstacle(graph) or snapshot.obstacle(rows, target.client.format)
        if why:
            raise compatibility.refusal(why)
        await target.require_room_for(graph, rows)
        if shell is None and graph != COMMONS:
            owner = await self._session.owner(graph, graph_type, None, target, self._owners)
            try:
                await target.create(graph, graph_type, owner, replace=False)
            except errors.GraphExists:
                return  # a client has just made it, so it is merged
        elif graph != COMMONS and target.graphs[graph] != graph_type:
            return  # the merge makes it again, with its type
        if rows.extras:  # which only an import carries
            without_rows = replace(rows, nodes={}, edges=[], embeddings={}, ledger=[])
            await target.replace(graph, snapshot.encode(without_rows, target.client.format), "")
        target.sizes[graph] = content.seen.size
        await target.write_attachments(graph, rows)
        await target.write_pages(graph, rows)

    async def _replace(self, move: Move, graph_type: str, content: Content, there: Content) -> None:
        target = self._session.shards[move.target]
        kept = await target.keep(move.graph, there, "restore", secure=True)
        await self._overwriter.load(move, graph_type, content, kept, TargetCopy(there.seen, ours=False))
        await self._overwriter.verify(move)

    @staticmethod
    async def persist(shard: Shard) -> None:
        """The connection has been the same throughout, so what was read back is what goes to disk."""
        await shard.persist()
        await shard.require_same_process()
