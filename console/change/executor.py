"""The order in which copies of graphs are changed, for a rebalance's steps and for a repair alike.

It goes in stages over all the graphs, so that each shard is checkpointed once however many graphs it has. Whatever adds
to a copy comes first. A copy is deleted only once those additions are on disk, and have been read back.
"""

import abc
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import NamedTuple

from console.change import compatibility, delete
from console.change.comparison import Merged, judge_on_disk
from console.change.permit import Permit
from console.change.replicated_journal import ReplicatedJournal
from console.change.session import Session
from console.change.shard import Shard
from console.graph.content import Fingerprint
from console.graph.move import End, Move
from console.rules.verdict import SetAside
from console.store.journal import Journal
from console.store.move_record import MoveRecord
from console.support.outcome import Outcome, Progress
from probes import tasks
from probes.errors import FleetError


class PendingMerge(NamedTuple):
    """A merge that has been written, and is not yet known to be on disk."""

    merged: Merged
    journal: Journal
    move: Move  # as that journal has it


@dataclass(frozen=True)
class Deletion:
    permit: Permit
    seen: Fingerprint  # the copy is deleted only if it still has this content
    intent: Callable[[MoveRecord], MoveRecord]  # gives the record to journal beforehand
    done: Callable[[str | None], None]  # is given the archive's name for the copy


class Executor(abc.ABC):
    """A subclass decides what each graph needs, and leaves it in `_added`, `_merges` and `_deletions`."""

    def __init__(
        self, session: Session, books: Sequence[ReplicatedJournal], outcome: Outcome, *, adds_to: End, deletes_from: End
    ) -> None:
        self._session, self._books, self._outcome = session, books, outcome
        self._adds_to, self._deletes_from = adds_to, deletes_from
        self._added: list[Move] = []  # whose copy has been given rows, other than by a merge
        self._merges: dict[Move, PendingMerge] = {}
        self._deletions: dict[Move, Deletion] = {}

    @abc.abstractmethod
    async def _act(self, move: Move) -> None:
        """Look at a graph's copies, and write whatever adds to one of them."""

    @abc.abstractmethod
    def _refuse_conflicts(self, move: Move, conflicts: list[str]) -> FleetError:
        """Return the error for a merge that has left conflicts open."""

    @abc.abstractmethod
    async def _finish_merge(self, move: Move, permit: Permit) -> None:
        """Journal a merge that is on disk. The permit allows its stray copy to be deleted."""

    @abc.abstractmethod
    async def _verify_additions(self) -> None:
        """Check what has just been put on disk, before any merge is relied on."""

    async def _carry_out(self, stage: str, moves: Sequence[Move]) -> None:
        session, outcome = self._session, self._outcome
        await session.each(stage, moves, self._act, outcome)
        await tasks.together([session.require_fit(moves, outcome), *(book.seal() for book in self._books)])
        if self._added or self._merges:
            session.report(Progress("putting it on disk"))
        await self._put_on_disk(moves)
        await self._verify_additions()
        if self._merges:
            await session.each("verifying merges", list(self._merges), self._verify_merge, outcome)
        await session.each_shard(self._leaving(), End.SOURCE, compatibility.require_nothing_bound_to_shard, outcome)
        async with delete.lasting(session, self._to_settle(moves), self._deletes_from, outcome):
            if self._deletions:
                stage = "deleting sources" if self._deletes_from is End.SOURCE else "removing our copies"
                await session.each(stage, list(self._deletions), self._delete, outcome)

    async def _put_on_disk(self, moves: Sequence[Move]) -> None:
        await self._session.each_shard([*self._added, *self._merges], self._adds_to, self._persist, self._outcome)

    def _added_to(self, shard: Shard) -> list[Move]:
        return [move for move in (*self._added, *self._merges) if move.at(self._adds_to) == shard.endpoint]

    async def _persist(self, shard: Shard) -> None:
        await shard.persist([move.graph for move in self._added_to(shard)])

    async def _verify_merge(self, move: Move) -> None:
        merged, journal, journalled = self._merges[move]
        permit = Permit(self._session, journal, journalled, judge_on_disk(merged))
        if permit.verdict.action is SetAside.CONFLICTS:
            permit.note(merged.disputed(permit.record, journal.turn))
            raise self._refuse_conflicts(move, merged.result.open_conflicts)
        await self._finish_merge(move, permit)

    def _leaving(self) -> list[Move]:
        """Return the moves whose graphs' clients will no longer reach what their source keeps beside its graphs."""
        return list(self._deletions) if self._deletes_from is End.SOURCE else []

    def _to_settle(self, moves: Sequence[Move]) -> list[Move]:
        """Return the moves on whose shards deletions must be made to last."""
        return list(self._deletions)

    async def _delete(self, move: Move) -> None:
        deletion = self._deletions[move]
        intent = deletion.intent(deletion.permit.record)
        deletion.done(await delete.delete_copy(deletion.permit, deletion.seen, intent, self._outcome))
