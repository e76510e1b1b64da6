"""A repair's moves: each stray copy is merged into its owner's, and is then deleted."""

import glob
from collections.abc import Collection, Sequence
from dataclasses import replace

from console.change.comparison import Comparison, compare
from console.change.executor import Deletion, Executor, PendingMerge
from console.change.permit import Permit
from console.change.replicated_journal import ReplicatedJournal
from console.change.session import Session
from console.change.shard import Shard
from console.graph.merge import Winner
from console.graph.move import End, Move
from console.repair.find_strays import StrayFinder
from console.repair.stray_copy import StrayCopy, describe_stray
from console.rules.judge import judge_stray
from console.store.journal import Journal
from console.store.move_record import GraphPhase, MoveRecord
from console.support import text
from console.support.command import Command
from console.support.outcome import Outcome
from probes.errors import FleetError


async def compare_with_owner(session: Session, finder: StrayFinder, stray: Move) -> Comparison:
    last, consent = finder.last_move(stray), session.consent
    return await compare(
        session,
        last.move,
        last.record,
        last.owner,
        winner=consent.winner(stray.graph, last.owner),
        accepted=consent.accepts_deleted(stray.graph),
        has_ended=last.book is None,
    )


class RepairExecutor(Executor):
    """Each move goes from a stray copy's shard to the graph's owner. No graph may have two."""

    def __init__(
        self,
        session: Session,
        books: Sequence[ReplicatedJournal],
        journal: Journal,
        finder: StrayFinder,
        listed: Collection[str],
        outcome: Outcome,
    ) -> None:
        super().__init__(session, books, outcome, adds_to=End.TARGET, deletes_from=End.SOURCE)
        self._journal, self._finder, self._listed = journal, finder, listed
        self.cases: dict[Move, StrayCopy] = {}

    async def run(self, strays: Sequence[Move]) -> None:
        await self._session.require_room(strays, self._outcome)
        await self._session.each_shard(strays, End.TARGET, Shard.require_disk, self._outcome)
        await self._carry_out("merging", strays)
        for stray in self._merges:
            last = self._finder.last_move(stray)
            if last.book and last.owner is End.SOURCE and stray.graph not in self._outcome.set_aside:
                last.book.note(last.move, last.book.get(last.move).as_withdrawn())

    async def _act(self, move: Move) -> None:
        comparison = await compare_with_owner(self._session, self._finder, move)
        if comparison.stray is None:
            return
        verdict = judge_stray(End.TARGET, has_ancestor=comparison.rules.ancestor is not None)
        permit = Permit(self._session, self._journal, move, verdict)
        merging = replace(permit.record, phase=GraphPhase.LOADING, source=comparison.stray.seen)
        merged = await comparison.merge(permit, "repair", merging)
        case = self.cases[move] = describe_stray(move, comparison, merged.result)
        case.archives = [name for name in (merged.stray_archive, merged.owner_archive) if name]
        last = self._finder.last_move(move)
        if last.book:
            self._merges[move] = PendingMerge(merged, last.book, last.move)
        else:
            self._merges[move] = PendingMerge(replace(merged, owner=End.TARGET), self._journal, move)

    async def _verify_additions(self) -> None:
        await self._session.require_fit(list(self._merges), self._outcome)

    async def _finish_merge(self, move: Move, permit: Permit) -> None:
        """An open plan then knows the graph as moved, or as never copied."""
        merged, journal, journalled = self._merges[move]
        is_planned = journal is not self._journal
        if is_planned:
            journal.note(journalled, merged.absorbed(permit.record, journal.turn).as_set_aside(None))
        else:  # this is the ancestor, should the stray have to stay
            journal.note(move, merged.disputed(permit.record, journal.turn))

        def intent(record: MoveRecord) -> MoveRecord:
            if merged.owner is End.SOURCE:
                return record.as_dropping_target(merged.stray, journal.turn)
            return record.as_deleting_source()

        def done(_: str | None) -> None:
            if is_planned and merged.owner is End.TARGET:
                journal.note(journalled, permit.record.as_source_deleted())
            self._journal.note(move, replace(self._journal.get(move), phase=GraphPhase.DELETED))
            self.cases[move].repaired = True
            self._outcome.changed += 1

        self._deletions[move] = Deletion(permit, merged.stray, intent, done)

    def _leaving(self) -> list[Move]:
        return [move for move in self._deletions if move.source not in self._listed]

    def _refuse_conflicts(self, move: Move, conflicts: list[str]) -> FleetError:
        def preferring(winner: Winner) -> Command:
            return replace(
                self._session.consent, prefer={glob.escape(move.graph): winner, **self._session.consent.prefer}
            ).as_command()

        return FleetError(
            f"its copies were merged but for {text.plural(len(conflicts), 'conflict')}: {text.some(conflicts)}",
            f"Both copies were kept. Choose which values stay: for those of {move.target}, run "
            f"{preferring(Winner.OWNER)}; for those of {move.source}, run {preferring(Winner.STRAY)}.",
        )
