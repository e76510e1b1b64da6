"""Giving a live graph the content of a backup, many graphs to one checkpoint."""

from console.backup.restore import Mode, RestoreAction
from console.change import overwrite
from console.change.merge_writer import MergeWriter
from console.change.overwrite import TargetCopy
from console.change.permit import Permit
from console.change.session import Session
from console.change.shard import Shard
from console.graph import diff
from console.graph.content import Content, compute, rows_of, size_of
from console.graph.merge import MergeOptions, Winner
from console.graph.move import Move
from console.rules.restore import judge_restore
from console.rules.verdict import Action, SetAside
from console.store.journal import Journal
from probes.errors import FleetError


class Refill:
    def __init__(self, opened: Session, journal: Journal, *, of_a_lost_shard: bool) -> None:
        self._session, self._journal = opened, journal
        # After a loss, a removal in the graph's new ledger is later than the backup.
        self._rules = MergeOptions(winner=Winner.OWNER, only_add=not of_a_lost_shard)

    async def fill(
        self, move: Move, graph_type: str, content: Content, mode: Mode | None
    ) -> tuple[RestoreAction, tuple[str, ...]]:
        """Returns what was done, and where the graph kept a value of its own. Then `persist` its shard."""
        target = self._session.shards[move.target]
        there = await target.read(move.graph) if move.graph in target.graphs else None
        await target.require_not_offloaded(move.graph, there)
        has_content = there is not None and not (there.seen.empty and not there.rows.ledger)
        is_equal = has_content and await compute(
            size_of(there, content), lambda: diff.are_equal(rows_of(there), content.rows)
        )
        merge = mode is Mode.MERGE or not has_content  # as an import would drop whatever a client wrote just before it
        verdict = judge_restore(has_content=has_content, is_equal=is_equal, merge=merge, replace=mode is Mode.REPLACE)
        permit = Permit(self._session, self._journal, move, verdict)
        if verdict.action is Action.KEEP:
            return RestoreAction.UNCHANGED, ()
        if isinstance(verdict.action, SetAside):
            advice = "Add --merge to add what it lacks, or --replace to overwrite it."
            raise FleetError(f"it holds other content on {move.target}", advice)
        kept = await target.keep(move.graph, there, "restore", secure=True) if there and has_content else None
        if there and kept and verdict.action is Action.LOAD:
            await overwrite.load(permit, graph_type, content, kept, TargetCopy(there.seen, ours=False))
            await overwrite.verify(target, move.graph, permit.record)
            return RestoreAction.REPLACED, ()
        await permit.intend(archive=kept)
        writer = MergeWriter(permit, graph_type, content.rows, self._rules, size_of(content))
        if not has_content:
            there = await writer.fill(there)
        result = await writer.run(there)  # after a filling this finds nothing to do, which verifies it
        action = RestoreAction.MERGED if result.edits else RestoreAction.UNCHANGED
        return action if has_content else RestoreAction.RESTORED, tuple(conflict.words for conflict in result.conflicts)

    @staticmethod
    async def persist(shard: Shard) -> None:
        """The connection has been the same throughout, so what was read back is what goes to disk."""
        await shard.persist()
        await shard.require_same_process()
