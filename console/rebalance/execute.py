"""One step of a rebalance: each graph is observed and judged, and the verdict is journalled and carried out."""

from collections.abc import Sequence

from console.change import overwrite
from console.change.comparison import Merged, compare
from console.change.executor import Deletion, Executor, PendingMerge
from console.change.permit import Permit
from console.change.replicated_journal import ReplicatedJournal
from console.change.session import Session
from console.change.shard import Shard
from console.graph.content import Content, Fingerprint
from console.graph.health import Health
from console.graph.move import End, Move
from console.rebalance import advice, decay_sweep
from console.rebalance.advice import Adviser
from console.rebalance.observe import Observation, Observer
from console.rules.consent import Consent
from console.rules.judge import judge
from console.rules.situation import CopyProgress, Gap, Holds, Match, Situation, Step
from console.rules.verdict import Action, SetAside, Verdict
from console.store.move_record import MoveRecord
from console.store.stage import Clients
from console.support.outcome import Outcome
from probes import tasks
from probes.errors import FleetError

_LOOKING = {Step.COPY: "copying", Step.CUTOVER: "comparing", Step.CLEANUP: "comparing", Step.ABORT: "comparing"}


class StepExecutor(Executor):
    def __init__(
        self,
        session: Session,
        book: ReplicatedJournal,
        clients: Clients,
        consent: Consent,
        adviser: Adviser,
        outcome: Outcome,
    ) -> None:
        self._book, self._step, self._consent, self._adviser = book, Step(outcome.step), consent, adviser
        super().__init__(
            session,
            [book],
            outcome,
            adds_to=End.SOURCE if self._step is Step.ABORT else End.TARGET,
            deletes_from=End.SOURCE if self._step is Step.CLEANUP else End.TARGET,
        )
        self._observer = Observer(session, book, self._step, clients, consent)
        self._loaded: list[Move] = []
        self._equal: dict[Move, Fingerprint] = {}  # those that needed no loading, with the target's content
        self._durable: set[Move] = set()  # loaded, and on disk with no checkpoint
        self._before_merging: dict[Move, Situation] = {}
        self._wants_merge: set[Move] = set()
        self._changed: set[Move] = set()

    async def run_and_note(self, moves: Sequence[Move]) -> None:
        """Run the step, and journal why each graph was set aside, if it was."""
        await self._run(moves)
        set_aside = self._outcome.set_aside
        for move in moves:
            if move in self._book.records or move.graph in set_aside:
                record = self._book.get(move)
                why = set_aside.get(move.graph), self._outcome.reasons.get(move.graph)
                self._book.note(move, record.as_set_aside(*why, wants_merge=move in self._wants_merge))
        await self._book.flush()

    async def _run(self, moves: Sequence[Move]) -> None:
        session, outcome = self._session, self._outcome
        session.set_aside_unfit(moves, outcome)
        if self._step in (Step.COPY, Step.CUTOVER):
            await session.require_room([move for move in moves if not self._book.get(move).verified], outcome)
        if self._step is Step.COPY:
            await session.each_shard(moves, End.TARGET, Shard.require_disk, outcome)
        await self._carry_out(_LOOKING[self._step], moves)
        settled = [move for move in moves if move.graph not in outcome.set_aside]
        if self._step is Step.ABORT:
            for move in settled:  # only now: until its checkpoint, a deleted copy can come back
                self._note_aborted(move)
        outcome.changed += sum(move in self._changed for move in settled)
        outcome.unchanged += sum(move not in self._changed for move in settled)

    async def _act(self, move: Move) -> None:
        observation = await self._observer.observe(move)
        seen = observation.situation
        permit = self._permit(move, judge(seen))
        action = permit.verdict.action
        if note := self._adviser.warning(action, move, seen, permit.record):
            self._outcome.notes.append(note)
        match action:
            case SetAside():
                permit.note()
                await self._set_aside(move, action, seen)
            case Action.KEEP:
                self._keep(move, observation)
            case Action.CONFIRM:
                await self._confirm(permit, observation)
            case Action.LOAD:
                await self._load(permit, observation)
            case Action.MERGE:
                await self._merge(permit, seen)
            case Action.DROP:
                assert observation.target
                self._doom(permit, observation.target.seen)
            case Action.DELETE:
                assert observation.source
                self._doom(permit, observation.source)
            case Action.PROMOTE:
                permit.note()
                self._promote(move, seen)
            case Action.WRITE_OFF:
                permit.note()
                self._outcome.lost_graphs[move.graph] = advice.lost_graph(permit.record, self._session.archive)

    def _permit(self, move: Move, verdict: Verdict) -> Permit:
        return Permit(self._session, self._book, move, verdict)

    # The verdicts

    async def _set_aside(self, move: Move, reason: SetAside, seen: Situation) -> None:
        if reason is SetAside.NEEDS_MERGE:
            self._wants_merge.add(move)
            idle = End.SOURCE if seen.clients is Clients.NEW else End.TARGET
            if seen.side(idle).written:
                await self._refuse_if_decayed(move, idle)
        raise self._adviser.refusal(reason, move, seen, self._book.get(move))

    async def _refuse_if_decayed(self, move: Move, idle: End) -> None:
        if await decay_sweep.has_changed(self._session.shards[move.at(idle)], move.graph, self._book.get(move)):
            self._book.doubt(move, idle, Health.DECAYED)  # or a merge would take the sweep's work for a client's
            raise self._adviser.decayed(move, idle)

    def _keep(self, move: Move, observation: Observation) -> None:
        seen, record = observation.situation, self._book.get(move)
        if seen.match is Match.VERIFIED and observation.target:  # so that the next look is quick
            self._book.note(move, record.as_seen_again(observation.source, observation.target.seen))
        if seen.source.holds is not Holds.ABSENT or self._step in (Step.COPY, Step.ABORT):
            return
        if seen.target.blank and not record.source_deleted:
            self._book.note(move, record.as_gone())
        elif self._step is Step.CLEANUP and record.verified:
            self._book.note(move, record.as_source_deleted())

    async def _archive_source(self, move: Move, observation: Observation) -> tuple[Content, str]:
        assert observation.source
        content = observation.content or await self._observer.read_again(move, End.SOURCE, observation.source)
        return content, await self._session.shards[move.source].keep(move.graph, content, "rebalance")

    async def _confirm(self, permit: Permit, observation: Observation) -> None:
        assert observation.target
        move, copy = permit.move, observation.target.seen
        content, archive = await self._archive_source(move, observation)
        permit.note(permit.record.as_found_equal(content.seen, archive, self._book.turn, target=copy))
        self._equal[move] = copy
        if content.seen.empty and await self._session.shards[move.target].pages_spare_a_checkpoint():
            self._durable.add(move)
        self._loaded.append(move)
        self._added.append(move)

    async def _load(self, permit: Permit, observation: Observation) -> None:
        content, archive = await self._archive_source(permit.move, observation)
        if await overwrite.load(permit, observation.graph_type, content, archive, observation.target):
            self._durable.add(permit.move)
        self._loaded.append(permit.move)
        self._added.append(permit.move)

    async def _merge(self, permit: Permit, seen: Situation) -> None:
        move, into = permit.move, self._adds_to
        winner = self._consent.winner(move.graph, into)
        accepted = seen.deletion_is_known and seen.leader is into
        comparison = await compare(self._session, move, permit.record, into, winner=winner, accepted=accepted)
        unasked_edits = not seen.merge and seen.gap is Gap.NONE and (await comparison.preview()).edits
        if unasked_edits and seen.target.holds is not Holds.MERGED:  # a client wrote since the gap was measured
            await self._set_aside(move, SetAside.NEEDS_MERGE, seen)
        self._merges[move] = PendingMerge(await comparison.merge(permit, "rebalance"), self._book, move)
        self._before_merging[move] = seen

    def _promote(self, move: Move, seen: Situation) -> None:
        if seen.source.lost and seen.clients is Clients.OLD:
            self._outcome.lost_graphs[move.graph] = advice.lost_writes(self._book.get(move))
        if seen.history is not CopyProgress.VERIFIED:
            self._added.append(move)

    # Putting additions on disk

    async def _put_on_disk(self, moves: Sequence[Move]) -> None:
        jobs = [super()._put_on_disk(moves)]
        # Where it is cheap, so that a crash takes nothing that we copied. But it would stall a live move's writers.
        if self._step in (Step.COPY, Step.CUTOVER) and not self._book.stage.relayed:
            jobs.append(self._session.each_shard(moves, End.SOURCE, Shard.settle_deletions, self._outcome))
        await tasks.together(jobs)

    async def _persist(self, shard: Shard) -> None:
        if self._durable.issuperset(self._added_to(shard)):
            await shard.require_fit()
            await self._book.mark_loads_durable(shard.endpoint)
        else:
            await super()._persist(shard)
        await shard.list()  # for the stamps

    async def _verify_additions(self) -> None:
        if self._loaded:
            await self._session.each("verifying", self._loaded, self._verify_load, self._outcome)

    async def _verify_load(self, move: Move) -> None:
        record = self._book.get(move)
        assert record.source
        target = self._session.shards[move.target]
        try:
            copy = await overwrite.verify(target, move.graph, record, self._equal.get(move))
        except overwrite.CopyDiffers:
            await self._refuse_if_decayed(move, End.TARGET)
            raise
        turn, is_ours = self._book.turn, bool(record.ours)
        self._book.note(move, record.as_verified(record.source, copy, record.archive, turn, is_ours=is_ours))
        self._changed.add(move)

    def _refuse_conflicts(self, move: Move, conflicts: list[str]) -> FleetError:
        self._wants_merge.add(move)
        return self._adviser.conflicts(move, conflicts, self._before_merging[move])

    async def _finish_merge(self, move: Move, permit: Permit) -> None:
        merged, seen, book = self._merges[move].merged, self._before_merging[move], self._book
        target_is_idle = seen.clients is Clients.OLD or not (seen.target.written or seen.target.blank)
        if self._step in (Step.COPY, Step.CUTOVER) and target_is_idle:
            await self._note_our_merge(move, merged)
        else:
            book.note(move, merged.absorbed(permit.record, book.turn))
        if self._step in (Step.CLEANUP, Step.ABORT):
            self._doom(permit, merged.stray)
        if note := self._adviser.merged(move, merged, seen):
            self._outcome.notes.append(note)
        self._changed.add(move)

    async def _note_our_merge(self, move: Move, merged: Merged) -> None:
        """No client uses the target yet, so remember just what we have made of it."""
        copy = await self._session.shards[move.target].read(move.graph)
        record, turn = self._book.get(move), self._book.turn
        if copy is None or copy.seen.digest == merged.stray.digest:
            self._book.note(move, merged.absorbed(record, turn))
            return
        verified = record.as_verified(merged.stray, copy.seen, merged.stray_archive, turn, is_ours=False)
        self._book.note(move, verified.as_our_merge(before_it=merged.owner_archive))

    # Deleting

    def _doom(self, permit: Permit, seen: Fingerprint) -> None:
        move = permit.move

        def intent(record: MoveRecord) -> MoveRecord:
            if self._deletes_from is End.SOURCE:
                return record.as_deleting_source()
            dropping = record.as_dropping_target(seen, self._book.turn)
            return dropping if self._step is Step.ABORT else dropping.as_gone()

        def done(kept: str | None) -> None:
            if self._deletes_from is End.SOURCE:
                self._book.note(move, permit.record.as_source_deleted())
            elif kept and self._step is Step.CUTOVER:
                note = f"{move.graph} was deleted from its source, so its copy is too; the archive has it as {kept}"
                self._outcome.notes.append(note)
            self._changed.add(move)

        self._deletions[move] = Deletion(permit, seen, intent, done)

    def _to_settle(self, moves: Sequence[Move]) -> list[Move]:
        """A run that was killed may have deleted graphs and not checkpointed, so two steps settle every shard."""
        if self._step not in (Step.CLEANUP, Step.ABORT):
            return super()._to_settle(moves)
        return [move for move in moves if move in self._deletions or move in self._book.records]

    def _note_aborted(self, move: Move) -> None:
        may_come_back = move.target in self._session.gone_for_good  # and then repair needs the ancestor
        if move in self._book.records and not may_come_back:
            self._book.note(move, self._book.get(move).as_withdrawn())
