"""Carrying out the judge's verdicts: journal each, do it, and verify it.

A step goes in stages over all its graphs, so that each shard is checkpointed once however many graphs it has.
Whatever adds to a copy comes first. Deleting waits until the additions are on disk.
"""

from collections.abc import Sequence
from dataclasses import dataclass, field

from console.change import delete
from console.change.comparison import Merged, compare, note_absorbed, note_merged
from console.change.overwrite import Overwriter
from console.change.replicated_journal import ReplicatedJournal
from console.change.shard import Shard
from console.graph.content import Fingerprint
from console.graph.move import End, Move
from console.rebalance import losses
from console.rebalance.advice import Adviser
from console.rebalance.observe import Observation, Observer
from console.rebalance.vouched import Vouched
from console.rules.consent import Unaccepted
from console.rules.judge import Action, SetAside, judge
from console.rules.situation import CopyProgress, Gap, Holds, Match, Situation, Step
from console.store.record import GraphPhase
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
        overwriter: Overwriter,
        book: ReplicatedJournal,
        clients: Clients,
        vouched: Vouched,
        adviser: Adviser,
        outcome: Outcome,
    ) -> None:
        self._wants_merge: set[Move] = set()
        self._overwriter, self._session, self._book = overwriter, overwriter.session, book
        self._step, self._vouched, self._adviser, self._outcome = Step(outcome.step), vouched, adviser, outcome
        self._observer = Observer(overwriter, self._step, clients, vouched)
        self._merges_into = End.SOURCE if self._step is Step.ABORT else End.TARGET
        self._deletes_from = End.SOURCE if self._step is Step.CLEANUP else End.TARGET
        self._work = _Work()
        self._doomed: dict[Move, Fingerprint] = {}
        self._changed: set[Move] = set()

    async def run_and_note(self, moves: Sequence[Move]) -> None:
        """And journal why each graph was set aside, if it was."""
        await self._run(moves)
        set_aside = self._outcome.set_aside
        for move in moves:
            if move in self._book.records or move.graph in set_aside:
                self._book.note(move, error=set_aside.get(move.graph), wants_merge=move in self._wants_merge)
        await self._book.advance()

    async def _run(self, moves: Sequence[Move]) -> None:
        session, outcome = self._session, self._outcome
        if self._step in (Step.COPY, Step.CUTOVER):
            await session.require_room([move for move in moves if not self._book.get(move).verified], outcome)
        if self._step is Step.COPY:
            await session.each_shard(moves, End.TARGET, Shard.require_disk, outcome)
        await session.each(_LOOKING[self._step], moves, self._observe_judge_act, outcome)
        # After the exports, so that it vouches for them.
        await session.each_shard(moves, End.SOURCE, Shard.require_no_evictions, outcome)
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
        verdict = judge(observation.situation)
        if note := self._adviser.warning(verdict, move, observation.situation, self._book.get(move)):
            self._outcome.notes.append(note)
        match verdict:
            case SetAside():
                self._set_aside(move, verdict, observation.situation)
            case Action.KEEP:
                self._keep(move, observation)
            case Action.CONFIRM:
                await self._confirm(move, observation)
            case Action.LOAD:
                await self._load(move, observation)
            case Action.MERGE:
                await self._merge(move, observation.situation)
            case Action.DROP:
                assert observation.target
                self._doomed[move] = observation.target.seen
            case Action.DELETE:
                assert observation.source
                self._doomed[move] = observation.source
            case Action.PROMOTE:
                self._promote(move, observation.situation)
            case Action.WRITE_OFF:
                self._outcome.lost[move.graph] = losses.of_graph(self._book.get(move), self._session.archive)

    # The verdicts

    def _set_aside(self, move: Move, reason: SetAside, seen: Situation) -> None:
        if reason is SetAside.NEEDS_MERGE:
            self._wants_merge.add(move)
        raise self._adviser.refusal(reason, move, seen, self._book.get(move))

    def _keep(self, move: Move, observation: Observation) -> None:
        seen, record = observation.situation, self._book.get(move)
        if seen.match is Match.VERIFIED and observation.target:  # as they now export, so that the next look is quick
            self._book.note(move, source=observation.source, target=observation.target.seen)
        if seen.source.holds is not Holds.ABSENT or self._step in (Step.COPY, Step.ABORT):
            return
        if seen.target.blank and not record.source_deleted:
            self._book.note(move, phase=GraphPhase.GONE, merged=False)
        elif self._step is Step.CLEANUP and record.verified:
            self._book.note(move, phase=GraphPhase.DELETED)

    async def _confirm(self, move: Move, observation: Observation) -> None:
        assert observation.source and observation.target
        record, source = self._book.get(move), self._session.shards[move.source]
        content = observation.content or await self._observer.read_again(move, End.SOURCE, observation.source)
        archive = await source.keep(move.graph, content, "rebalance")
        ours = (*record.ours, observation.target.seen.digest) if record.ours else ()
        self._book.note(move, **record.loading(content.seen, archive, self._book.turn), ours=ours)
        self._work.equal[move] = observation.target.seen
        if content.seen.empty and await self._session.shards[move.target].pages_spare_a_checkpoint():
            self._work.durable.add(move)
        self._work.loaded.append(move)

    async def _load(self, move: Move, observation: Observation) -> None:
        assert observation.source
        source = self._session.shards[move.source]
        content = observation.content or await self._observer.read_again(move, End.SOURCE, observation.source)
        archive = await source.keep(move.graph, content, "rebalance")
        if await self._overwriter.load(move, observation.graph_type, content, archive, observation.target):
            self._work.durable.add(move)
        self._work.loaded.append(move)

    async def _merge(self, move: Move, seen: Situation) -> None:
        into = self._merges_into
        winner = self._vouched.winner(move.graph, into)
        accepted = seen.accepted and seen.leader is into
        record = self._book.get(move)
        comparison = await compare(self._session, move, record, into, winner=winner, accepted=accepted)
        unasked_edits = not seen.merge and seen.gap is Gap.NONE and (await comparison.preview()).edits
        if unasked_edits and seen.target.holds is not Holds.MERGED:  # a client wrote since the gap was measured
            self._set_aside(move, SetAside.NEEDS_MERGE, seen)
        self._work.merged[move] = await comparison.merge(self._overwriter.owners, "rebalance"), seen

    def _promote(self, move: Move, seen: Situation) -> None:
        record = self._book.get(move)
        if seen.source.lost and seen.clients is Clients.OLD:
            self._outcome.lost[move.graph] = losses.of_later_writes(record)
        if seen.history is not CopyProgress.VERIFIED:
            self._work.promoted.append(move)

    # Putting additions on disk

    async def _put_on_disk(self, moves: Sequence[Move]) -> None:
        session, outcome, work = self._session, self._outcome, self._work
        added_to = [*work.loaded, *work.promoted, *work.merged]
        await self._book.seal()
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
        if work.durable.issuperset(move for move in added_to if move.at(self._merges_into) == shard.endpoint):
            await shard.require_no_evictions()
            await self._book.mark_loads_durable(shard.endpoint)
        else:
            await shard.persist()
        await shard.list()  # for the stamps

    async def _verify_load(self, move: Move) -> None:
        record = self._book.get(move)
        assert record.source
        copy = await self._overwriter.verify(move, self._work.equal.get(move))
        self._book.note_verified(move, record.source, copy, record.archive, ours=(copy.digest,) if record.ours else ())
        self._changed.add(move)

    async def _verify_merge(self, move: Move) -> None:
        merged, seen = self._work.merged[move]
        if merged.result.open_conflicts:
            note_merged(self._book, move, merged)
            self._wants_merge.add(move)
            raise self._adviser.conflicts(move, merged.result.open_conflicts, seen)
        target_is_idle = seen.clients is Clients.OLD or not (seen.target.written or seen.target.blank)
        if self._step in (Step.COPY, Step.CUTOVER) and target_is_idle:
            await self._note_our_merge(move, merged)
        else:
            note_absorbed(self._book, move, self._merges_into, merged)
        if self._step in (Step.CLEANUP, Step.ABORT):
            self._doomed[move] = merged.stray
        if note := self._adviser.merged(move, merged, seen):
            self._outcome.notes.append(note)
        self._changed.add(move)

    async def _note_our_merge(self, move: Move, merged: Merged) -> None:
        """No client uses the target yet, so remember just what we have made of it."""
        copy = await self._session.shards[move.target].read(move.graph)
        if copy is None or copy.seen.digest == merged.stray.digest:
            note_absorbed(self._book, move, End.TARGET, merged)
            return
        self._book.note_verified(
            move, merged.stray, copy.seen, merged.stray_archive, ours=(), merged=True, previous=merged.owner_archive
        )

    # Deleting

    async def _delete_doomed(self, moves: Sequence[Move]) -> None:
        session, outcome, end = self._session, self._outcome, self._deletes_from
        # A run that was killed may have deleted graphs and not checkpointed, so these two steps settle every shard.
        to_settle = list(self._doomed)
        if self._step in (Step.CLEANUP, Step.ABORT):
            to_settle = [move for move in moves if move in self._doomed or move in self._book.records]
        if end is End.TARGET:
            await session.each_shard(list(self._doomed), end, Shard.require_no_evictions, outcome)
        else:
            await session.each_shard(list(self._doomed), end, delete.require_nothing_bound_to_shard, outcome)
        async with session.deleting(to_settle, end, outcome):
            if self._doomed:
                stage = "deleting sources" if end is End.SOURCE else "removing our copies"
                remove = self._delete_source if end is End.SOURCE else self._drop_target
                await session.each(stage, list(self._doomed), remove, outcome)

    async def _delete_source(self, move: Move) -> None:
        source, target = self._session.ends(move)
        record, seen = self._book.get(move), self._doomed[move]
        if not seen.empty:
            await delete.archived(self._session, source, move.graph, seen, record.archive)
        await self._session.throttle.fall_into_step()
        await self._book.intend(move, phase=GraphPhase.DELETING if record.verified else record.phase)
        try:
            await delete.delete_copy(source, move.graph, seen, self._outcome, keeper=target)
        except (delete.StillWritten, Unaccepted):
            await self._book.intend(move, phase=record.phase)
            raise
        self._book.note(move, phase=GraphPhase.DELETED if record.verified else GraphPhase.GONE)
        self._changed.add(move)

    async def _drop_target(self, move: Move) -> None:
        source, target = self._session.ends(move)
        record, seen = self._book.get(move), self._doomed[move]
        kept = None
        if not seen.empty:
            kept = await delete.archived(self._session, target, move.graph, seen, record.archive)
        await self._book.intend(
            move,
            phase=GraphPhase.PLANNED if self._step is Step.ABORT else GraphPhase.GONE,
            previous=record.ancestor,
            source_health=record.health(End.SOURCE),
            ours=(*record.ours, seen.digest),
            merged=False,
            turn=self._book.turn,
        )
        await delete.delete_copy(target, move.graph, seen, self._outcome, keeper=source)
        if kept and self._step is Step.CUTOVER:
            note = f"{move.graph} was deleted from its source, so its copy is too; the archive has it as {kept}"
            self._outcome.notes.append(note)
        self._changed.add(move)

    def _note_aborted(self, move: Move) -> None:
        may_come_back = move.target in self._session.lost  # and then repair needs the ancestor
        if move in self._book.records and not may_come_back:
            self._book.note_withdrawn(move)
