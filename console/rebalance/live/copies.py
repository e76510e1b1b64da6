"""What a live move leaves to the judge: making a graph's first copy, and removing a copy that is no longer needed."""

from collections.abc import Collection, Sequence
from dataclasses import replace
from pathlib import Path

from console.change.overwrite import Overwriter
from console.change.replicated_journal import ReplicatedJournal
from console.graph.move import End, Move
from console.rebalance.advice import Adviser
from console.rebalance.execute import Executor
from console.rebalance.live import emptied, records
from console.rebalance.plan import Plan
from console.rebalance.vouched import Vouched
from console.rules.situation import Step
from console.store.health import Health
from console.store.stage import Clients
from console.support.outcome import Outcome


class LiveCopies:
    def __init__(
        self, plan: Plan, path: Path, overwriter: Overwriter, book: ReplicatedJournal, vouched: Vouched
    ) -> None:
        self._plan, self._path, self._overwriter, self._book, self._vouched = plan, path, overwriter, book, vouched
        self._session = overwriter.session

    async def merge_back_doubtful(self, moves: Sequence[Move], outcome: Outcome) -> None:
        """Where a copy may have rows that the served graph lacks, give it those, and start again with no copy."""

        def is_doubtful(move: Move) -> bool:
            record = self._book.get(move)
            is_foreign = record.wants_merge or records.is_blank(record)
            has_a_copy = move.graph in self._session.shards[move.target].graphs
            asked = self._vouched.merges(move.graph) and is_foreign and has_a_copy
            return asked or records.is_damaged(record) or record.merged or bool(record.disputed)

        await self.drop(list(filter(is_doubtful, moves)), outcome)

    async def copy(self, moves: Sequence[Move], outcome: Outcome) -> None:
        present = [move for move in moves if move.graph in self._session.shards[move.source].graphs]
        await self._act(Step.COPY, present, outcome)
        copied = {move for move in present if self._book.get(move).verified}
        # The rest were deleted, before the listing or since. Only a cutover carries that to a copy.
        await self._act(Step.CUTOVER, [move for move in moves if move not in copied], outcome)

    async def drop(self, moves: Sequence[Move], outcome: Outcome) -> None:
        """The copies of graphs that are served at their move's source, so that what an intact one lacks was deleted."""
        recorded = {move: self._book.get(move) for move in moves}
        deleted = [
            m.graph
            for m, record in recorded.items()
            if record.source and record.health(End.SOURCE) is Health.INTACT and not record.merged
        ]
        await self._act(Step.ABORT, moves, outcome, deleted)

    async def delete_left_behind(self, moves: Sequence[Move], outcome: Outcome) -> None:
        """The copies that graphs left as they were switched."""
        await emptied.clean_up(
            self._book, moves, outcome, lambda some, known: self._act(Step.CLEANUP, some, outcome, known)
        )
        for move in moves:
            if move.graph not in outcome.set_aside:
                self._book.note_withdrawn(move)

    async def _act(self, step: Step, moves: Sequence[Move], outcome: Outcome, deleted: Collection[str] = ()) -> None:
        """All of `moves` go the same way."""
        moves = [move for move in moves if move.graph not in outcome.set_aside]
        if not moves:
            return
        backwards = not self._plan.goes_its_way(moves[0])
        vouched = replace(self._vouched, deleted=(*self._vouched.deleted, *deleted))
        if backwards:
            vouched = replace(vouched, prefer={graph: end.other for graph, end in vouched.prefer.items()})
        if step in (
            Step.COPY,
            Step.CUTOVER,
        ):  # a merge goes into the served graph, and `merge_back_doubtful` has made it
            vouched = replace(vouched, merge=False, prefer={})
        archive = self._session.archive
        adviser = Adviser(self._path, step, self._vouched, archive, typed=outcome.step, backwards=backwards)
        own = Outcome(step, set_aside=outcome.set_aside, notes=outcome.notes)
        clients = Clients.NEW if step is Step.CLEANUP else Clients.OLD
        await Executor(self._overwriter, self._book, clients, vouched, adviser, own).run_and_note(moves)
        if step in (Step.ABORT, Step.CLEANUP):
            outcome.changed += own.changed
