"""Two copies of a graph as read from their shards, ready to be merged. Rebalances and repairs both merge this way."""

from collections.abc import Mapping
from dataclasses import dataclass

from console.change.lineage import BothCopies, Lineage, trace
from console.change.merge_writer import MergeWriter
from console.change.replicated_journal import ReplicatedJournal
from console.change.session import Session
from console.graph.content import EMPTY, Content, Fingerprint, compute, rows_of, size_of
from console.graph.merge import MergeOptions, MergeResult, Winner, merge
from console.graph.move import End, Move
from console.store.health import Health
from console.store.journal import Journal
from console.store.record import GraphPhase, Record


@dataclass(frozen=True)
class Merged:
    """A merge that has been made, and is not yet known to be on disk."""

    stray: Fingerprint
    stray_archive: str | None
    owner_archive: str | None
    result: MergeResult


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

    async def merge(self, owners: Mapping[str, str], reason: str) -> Merged:
        """Archive both copies, then give the owner the stray's changes."""
        inward = self.move if self.owner is End.TARGET else self.move.reversed()
        stray_archive = await self._archive(self.owner.other, reason)
        owner_archive = await self._archive(self.owner, reason)
        if self.stray is None:
            return Merged(Fingerprint("", EMPTY), None, owner_archive, MergeResult())
        graph_type = await self.session.shards[inward.source].type_of(inward.graph)
        writer = MergeWriter(self.session, inward, graph_type, self.stray.rows, self.rules, owners, size_of(self.stray))
        return Merged(self.stray.seen, stray_archive, owner_archive, await writer.run(self.there))

    async def _archive(self, end: End, reason: str) -> str | None:
        content = self.copies[end]
        if content is None or content.seen.empty:
            return None
        shard = self.session.shards[self.move.at(end)]
        return await shard.keep(self.move.graph, content, reason, secure=True)


async def compare(
    session: Session, move: Move, record: Record, owner: End, *, winner: Winner | None, accepted: bool
) -> Comparison:
    # The owner is read last, so that the merge's first edits follow that look closely.
    copies = {end: await session.shards[move.at(end)].read(move.graph) for end in (owner.other, owner)}
    lineage = await trace(session.archive, record, copies)
    if lineage.ancestor is None:
        await session.shards[move.at(owner.other)].require_not_offloaded(move.graph, copies[owner.other])
    if not accepted:
        for end in End:
            await lineage.require_nothing_hidden(session.shards[move.at(end)], move.graph, copies[end])
    rules = lineage.rules(owner, copies, winner=winner, accepted=accepted)
    return Comparison(session, move, owner, copies, lineage, rules)


def note_absorbed(book: ReplicatedJournal, move: Move, owner: End, merged: Merged) -> None:
    """The owner has, on disk, all that the stray copy had. That copy is now their ancestor, and may go."""
    may_remove_target = owner is End.SOURCE or bool(book.get(move).ours)
    ours = (merged.stray.digest,) if may_remove_target else ()
    book.note_verified(move, merged.stray, merged.stray, merged.stray_archive, ours=ours)


def note_merged(journal: Journal, move: Move, merged: Merged) -> None:
    """The owner has, on disk, all that the stray copy had but for any open conflicts. Both copies stay for now.

    Without this, the next merge would take our own edits for a client's, and later writes to those rows for conflicts.
    """
    journal.note(
        move,
        phase=GraphPhase.LOADING,
        source=merged.stray,
        target=None,
        archive=merged.stray_archive,
        previous=merged.stray_archive,
        disputed=merged.result.disputed,
        ours=(),
        merged=False,
        source_health=Health.INTACT,
        target_health=Health.INTACT,
        turn=journal.turn,
    )
