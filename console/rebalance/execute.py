"""Carrying out the judge's verdicts: journal each, do it, and verify it.

A step goes in stages over all its graphs, so that each shard is checkpointed once however many graphs it has.
Whatever adds to a copy comes first. Deleting waits until the additions are on disk.
"""

from collections.abc import Sequence
from dataclasses import dataclass, field

from console.change import compatibility, delete, overwrite
from console.change.comparison import Merged, compare, judge_on_disk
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
from console.store.stage import Clients
from console.support.outcome import Outcome, Progress
from probes import tasks

_LOOKING = {Step.COPY: "copying", Step.CUTOVER: "comparing", Step.CLEANUP: "comparing", Step.ABORT: "comparing"}


@dataclass
class _Work:
    """What one look at every graph has left to finish."""

    loaded: list[Move] = field(default_factory=list)
    equal: dict[Move, Fingerprint] = field(default_factory=dict)  # with the target's content
    durable: set[Move] = field(default_factory=set)  # loaded, and on disk with no checkpoint
    promoted: list[Move] = field(default_factory=list)
    merged: dict[Move, tuple[Merged, Situation]] = field(default_factory=dict)


class Executor:
    def __init__(
        self,
        session: Session,
        book: ReplicatedJournal,
        clients: Clients,
        consent: Consent,
        adviser: Adviser,
        outcome: Outcome,
    ) -> None:
        self._session, self._book = session, book
        self._step, self._consent, self._adviser, self._outcome = Step(outcome.step), consent, adviser, outcome
        self._observer = Observer(session, book, self._step, clients, consent)
        self._wants_merge: set[Move] = set()
        self._merges_into = End.SOURCE if self._step is Step.ABORT else End.TARGET
        self._deletes_from = End.SOURCE if self._step is Step.CLEANUP else End.TARGET
        self._work = _Work()
        self._doomed: dict[Move, tuple[Permit, Fingerprint]] = {}
        self._changed: set[Move] = set()

    async def run_and_note(self, moves: Sequence[Move]) -> None:
        """And journal why each graph was set aside, if it was."""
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
        await session.each(_LOOKING[self._step], moves, self._observe_judge_act, outcome)
        await tasks.both(session.require_fit(moves, outcome), self._book.seal())  # which vouches for the exports
        await self._put_on_disk(moves)
        await self._delete_doomed(moves)
        settled = [move for move in moves if move.graph not in outcome.set_aside]
        if self._step is Step.ABORT:
            for move in settled:  # only now: until its checkpoint, a deleted copy can come back
                self._note_aborted(move)
        outcome.changed += sum(move in self._changed for move in settled)
        outcome.unchanged += sum(move not in self._changed for move in settled)

    async def _observe_judge_act(self, move: Move) -> None:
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
                self._doomed[move] = permit, observation.target.seen
            case Action.DELETE:
                assert observation.source
                self._doomed[move] = permit, observation.source
            case Action.PROMOTE:
                permit.note()
                self._promote(move, seen)
            case Action.WRITE_OFF:
                permit.note()
                self._outcome.lost[move.graph] = advice.lost_graph(permit.record, self._session.archive)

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
        self._work.equal[move] = copy
        if content.seen.empty and await self._session.shards[move.target].pages_spare_a_checkpoint():
            self._work.durable.add(move)
        self._work.loaded.append(move)

    async def _load(self, permit: Permit, observation: Observation) -> None:
        content, archive = await self._archive_source(permit.move, observation)
        if await overwrite.load(permit, observation.graph_type, content, archive, observation.target):
            self._work.durable.add(permit.move)
        self._work.loaded.append(permit.move)

    async def _merge(self, permit: Permit, seen: Situation) -> None:
        move, into = permit.move, self._merges_into
        winner = self._consent.winner(move.graph, into)
        accepted = seen.deletion_is_known and seen.leader is into
        comparison = await compare(self._session, move, permit.record, into, winner=winner, accepted=accepted)
        unasked_edits = not seen.merge and seen.gap is Gap.NONE and (await comparison.preview()).edits
        if unasked_edits and seen.target.holds is not Holds.MERGED:  # a client wrote since the gap was measured
            await self._set_aside(move, SetAside.NEEDS_MERGE, seen)
        self._work.merged[move] = await comparison.merge(permit, "rebalance"), seen

    def _promote(self, move: Move, seen: Situation) -> None:
        if seen.source.lost and seen.clients is Clients.OLD:
            self._outcome.lost[move.graph] = advice.lost_writes(self._book.get(move))
        if seen.history is not CopyProgress.VERIFIED:
            self._work.promoted.append(move)

    # Putting additions on disk

    async def _put_on_disk(self, moves: Sequence[Move]) -> None:
        session, outcome, work = self._session, self._outcome, self._work
        added_to = [*work.loaded, *work.promoted, *work.merged]
        if added_to:
            session.report(Progress("putting it on disk"))
        jobs = [session.each_shard(added_to, self._merges_into, self._persist, outcome)]
        # Where it is cheap, so that a crash takes nothing that we copied. But it would stall a live move's writers.
        if self._step in (Step.COPY, Step.CUTOVER) and not self._book.stage.relayed:
            jobs.append(session.each_shard(moves, End.SOURCE, Shard.settle_deletions, outcome))
        await tasks.together(jobs)
        if work.loaded:
            await session.each("verifying", work.loaded, self._verify_load, outcome)
        if work.merged:
            await session.each("verifying merges", list(work.merged), self._verify_merge, outcome)

    async def _persist(self, shard: Shard) -> None:
        work = self._work
        added_to = [*work.loaded, *work.promoted, *work.merged]
        added_here = [move for move in added_to if move.at(self._merges_into) == shard.endpoint]
        if work.durable.issuperset(added_here):
            await shard.require_fit()
            await self._book.mark_loads_durable(shard.endpoint)
        else:
            await shard.persist([move.graph for move in added_here])
        await shard.list()  # for the stamps

    async def _verify_load(self, move: Move) -> None:
        record = self._book.get(move)
        assert record.source
        target = self._session.shards[move.target]
        try:
            copy = await overwrite.verify(target, move.graph, record, self._work.equal.get(move))
        except overwrite.CopyDiffers:
            await self._refuse_if_decayed(move, End.TARGET)
            raise
        turn, is_ours = self._book.turn, bool(record.ours)
        self._book.note(move, record.as_verified(record.source, copy, record.archive, turn, is_ours=is_ours))
        self._changed.add(move)

    async def _verify_merge(self, move: Move) -> None:
        (merged, seen), book = self._work.merged[move], self._book
        permit = self._permit(move, judge_on_disk(merged))
        if permit.verdict.action is SetAside.CONFLICTS:
            permit.note(merged.disputed(permit.record, book.turn))
            self._wants_merge.add(move)
            raise self._adviser.conflicts(move, merged.result.open_conflicts, seen)
        target_is_idle = seen.clients is Clients.OLD or not (seen.target.written or seen.target.blank)
        if self._step in (Step.COPY, Step.CUTOVER) and target_is_idle:
            await self._note_our_merge(move, merged)
        else:
            book.note(move, merged.absorbed(permit.record, book.turn))
        if self._step in (Step.CLEANUP, Step.ABORT):
            self._doomed[move] = permit, merged.stray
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

    async def _delete_doomed(self, moves: Sequence[Move]) -> None:
        session, outcome, end = self._session, self._outcome, self._deletes_from
        # A run that was killed may have deleted graphs and not checkpointed, so these two steps settle every shard.
        to_settle = list(self._doomed)
        if self._step in (Step.CLEANUP, Step.ABORT):
            to_settle = [move for move in moves if move in self._doomed or move in self._book.records]
        if end is End.SOURCE:
            await session.each_shard(list(self._doomed), end, compatibility.require_nothing_bound_to_shard, outcome)
        async with delete.lasting(session, to_settle, end, outcome):
            if self._doomed:
                stage = "deleting sources" if end is End.SOURCE else "removing our copies"
                remove = self._delete_source if end is End.SOURCE else self._drop_target
                await session.each(stage, list(self._doomed), remove, outcome)

    async def _delete_source(self, move: Move) -> None:
        permit, seen = self._doomed[move]
        await delete.delete_copy(permit, seen, permit.record.as_deleting_source(), self._outcome)
        self._book.note(move, permit.record.as_source_deleted())
        self._changed.add(move)

    async def _drop_target(self, move: Move) -> None:
        permit, seen = self._doomed[move]
        dropping = permit.record.as_dropping_target(seen, self._book.turn)
        intent = dropping if self._step is Step.ABORT else dropping.as_gone()
        kept = await delete.delete_copy(permit, seen, intent, self._outcome)
        if kept and self._step is Step.CUTOVER:
            note = f"{move.graph} was deleted from its source, so its copy is too; the archive has it as {kept}"
            self._outcome.notes.append(note)
        self._changed.add(move)

    def _note_aborted(self, move: Move) -> None:
        may_come_back = move.target in self._session.lost  # and then repair needs the ancestor
        if move in self._book.records and not may_come_back:
            self._book.note(move, self._book.get(move).as_withdrawn())
