"""What a live move leaves to the judge: making a graph's first copy, and removing a copy that is no longer needed."""

from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

from console.change.replicated_journal import ReplicatedJournal
from console.change.session import Session
from console.graph.move import End, Move
from console.rebalance.advice import Adviser
from console.rebalance.execute import StepExecutor
from console.rebalance.plan import Plan
from console.rules.situation import Step
from console.store.stage import Clients
from console.support.outcome import Outcome


class LiveCopies:
    def __init__(self, plan: Plan, path: Path, session: Session, book: ReplicatedJournal) -> None:
        self._plan, self._path, self._session, self._book = plan, path, session, book
        self._consent = session.consent

    async def merge_back_doubtful(self, moves: Sequence[Move], outcome: Outcome) -> None:
        """Where a copy may have rows that the served graph lacks, give it those, and start again with no copy."""

        def is_doubtful(move: Move) -> bool:
            record = self._book.get(move)
            is_foreign = record.wants_merge or record.is_blank
            has_a_copy = move.graph in self._session.shards[move.target].graphs
            asked = self._consent.merges(move.graph) and is_foreign and has_a_copy
            return asked or record.is_damaged or record.merged or bool(record.disputed)

        await self.drop(list(filter(is_doubtful, moves)), outcome)

    async def copy(self, moves: Sequence[Move], outcome: Outcome) -> None:
        present = [move for move in moves if move.graph in self._session.shards[move.source].graphs]
        await self._execute(Step.COPY, present, outcome)
        copied = {move for move in present if self._book.get(move).verified}
        # The rest were deleted, before the listing or since. Only a cutover carries that to a copy.
        await self._execute(Step.CUTOVER, [move for move in moves if move not in copied], outcome)

    async def drop(self, moves: Sequence[Move], outcome: Outcome) -> None:
        """Drop the copies of graphs that are served at their move's source."""
        await self._execute(Step.ABORT, moves, outcome)

    async def delete_left_behind(self, moves: Sequence[Move], outcome: Outcome) -> None:
        """Delete the copies that graphs left as they were rerouted."""
        await self._execute(Step.CLEANUP, moves, outcome)
        for move in moves:
            if move.graph not in outcome.set_aside:
                self._book.note(move, self._book.get(move).as_withdrawn())

    async def _execute(self, step: Step, moves: Sequence[Move], outcome: Outcome) -> None:
        """All of `moves` go the same way."""
        moves = [move for move in moves if move.graph not in outcome.set_aside]
        if not moves:
            return
        consent, backwards = self._consent, not self._plan.is_forward(moves[0])
        if backwards:  # the operator names the plan's ends
            consent = replace(consent, prefer={graph: End(end).other for graph, end in consent.prefer.items()})
        if step in (Step.COPY, Step.CUTOVER):  # a merge goes into the served graph, and has been made
            consent = replace(consent, merge=False, prefer={})
        archive = self._session.archive
        adviser = Adviser(self._path, step, self._consent, archive, typed=outcome.step, backwards=backwards)
        own = outcome.within(step)
        clients = Clients.NEW if step is Step.CLEANUP else Clients.OLD  # as the relay routes them
        await StepExecutor(self._session, self._book, clients, consent, adviser, own).run_and_note(moves)
        if step in (Step.ABORT, Step.CLEANUP):
            outcome.changed += own.changed
