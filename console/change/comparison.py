"""Two copies of a graph as read from their shards, ready to be merged. Rebalances and repairs both merge this way."""

from dataclasses import dataclass

from console.change.lineage import BothCopies, Lineage, trace
from console.change.merge_writer import MergeWriter
from console.change.permit import Permit
from console.change.session import Session
from console.graph.content import EMPTY, Content, Fingerprint, compute, rows_of, size_of
from console.graph.merge import MergeOptions, MergeResult, Winner, merge
from console.graph.move import End, Move
from console.rules.judge import judge_merged
from console.rules.verdict import Verdict
from console.store.move_record import MoveRecord


@dataclass(frozen=True)
class Merged:
    """A merge that has been made, and is not yet known to be on disk."""

    stray: Fingerprint
    stray_archive: str | None
    owner_archive: str | None
    result: MergeResult
    owner: End

    def absorbed(self, record: MoveRecord, turn: int) -> MoveRecord:
        return record.as_absorbed(self.stray, self.stray_archive, turn, owner=self.owner)

    def disputed(self, record: MoveRecord, turn: int) -> MoveRecord:
        return record.as_disputed(self.stray, self.stray_archive, turn, rows=self.result.disputed)


@dataclass
class Comparison:
    session: Session
    move: Move  # as its journal has it, so the owner may be at either end
    owner: End
    copies: BothCopies
    lineage: Lineage
    rules: MergeOptions

    @property
    def stray(self) -> Content | None:
        return self.copies[self.owner.other]

    @property
    def there(self) -> Content | None:
        return self.copies[self.owner]

    async def preview(self) -> MergeResult:
        return await compute(
            size_of(self.there, self.stray), lambda: merge(rows_of(self.there), rows_of(self.stray), self.rules)
        )

    async def merge(self, permit: Permit, reason: str, intent: MoveRecord | None = None) -> Merged:
        """Archive both copies, then give the owner the stray's changes."""
        stray_archive = await self._archive(self.owner.other, reason)
        owner_archive = await self._archive(self.owner, reason)
        if self.stray is None:
            return Merged(Fingerprint("", EMPTY), None, owner_archive, MergeResult(), self.owner)
        graph_type = await self.session.shards[self.move.at(self.owner.other)].type_of(self.move.graph)
        await permit.shard.require_checkpoint_possible()  # the stray may go only once the owner's copy is on disk
        await permit.intend(intent, archive=owner_archive)
        result = await MergeWriter(permit, graph_type, self.stray.rows, self.rules, size_of(self.stray)).run(self.there)
        return Merged(self.stray.seen, stray_archive, owner_archive, result, self.owner)

    async def _archive(self, end: End, reason: str) -> str | None:
        content = self.copies[end]
        if content is None or content.seen.empty:
            return None
        shard = self.session.shards[self.move.at(end)]
        return await shard.keep(self.move.graph, content, reason, secure=True)


async def compare(
    session: Session,
    move: Move,
    record: MoveRecord,
    owner: End,
    *,
    winner: Winner | None,
    accepted: bool,
    has_ended: bool = False,
) -> Comparison:
    """With `accepted`, the operator says that clients deleted what the owner lacks.

    That does not reach back to the ancestor of a move that `has_ended`. The owner's graph may have been begun anew
    since we ourselves deleted it there, and then it never had those rows.
    """
    # The owner is read last, so that the merge's first edits follow that look closely.
    copies = {end: await session.shards[move.at(end)].read(move.graph) for end in (owner.other, owner)}
    lineage = await trace(session.archive, record, copies)
    if lineage.ancestor is None:
        await session.shards[move.at(owner.other)].require_not_offloaded(move.graph, copies[owner.other])
    if not accepted:
        for end in End:
            await lineage.require_nothing_hidden(session.shards[move.at(end)], move.graph, copies[end])
    rules = lineage.rules(owner, copies, winner=winner, accepted=accepted and not has_ended)
    return Comparison(session, move, owner, copies, lineage, rules)


def judge_on_disk(merged: Merged) -> Verdict:
    """Call this once the owner's shard has persisted the merge."""
    return judge_merged(merged.owner, edits=len(merged.result.edits), open_conflicts=merged.result.open_conflicts)
