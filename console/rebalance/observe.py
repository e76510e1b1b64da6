"""Looking at both copies of a graph, and telling the judge what is there. This only reads."""

from dataclasses import dataclass, replace

from console.change.lineage import BothCopies, Lineage, trace
from console.change.overwrite import TargetCopy, target_copy
from console.change.session import Session
from console.change.shard import Shard
from console.graph.content import Content, Fingerprint, compute, rows_of, size_of
from console.graph.diff import RowKind
from console.graph.health import Health
from console.graph.merge import merge
from console.graph.move import End, Move
from console.graph.row_history import removals
from console.rules.consent import Consent
from console.rules.judge import gap_decides
from console.rules.situation import CopyProgress, Gap, Holds, Match, Side, Situation, Step
from console.store.journal import Journal
from console.store.move_record import GraphPhase, MoveRecord
from console.store.routes import Routes
from console.store.stage import Clients
from probes import tasks
from probes.errors import FleetError
from probes.placement import COMMONS

_NOT_TO_CLEAR = (GraphPhase.PLANNED, GraphPhase.DELETED, GraphPhase.GONE)


@dataclass
class Observation:
    situation: Situation
    source: Fingerprint | None
    content: Content | None  # the source's, unless its export was byte for byte the one on record
    target: TargetCopy | None
    graph_type: str


class Observer:
    def __init__(self, session: Session, journal: Journal, step: Step, clients: Clients, consent: Consent) -> None:
        self._session, self._journal = session, journal
        self._routes = Routes(journal.path.parent)
        self._step, self._clients, self._consent = step, clients, consent

    async def observe(self, move: Move) -> Observation:
        record = self._journal.get(move)
        there, found = await self._as_verified(move, record) or await self._look_at_both(move, record)
        content = found if isinstance(found, Content) else None
        if content and record.source is None:
            await self._session.shards[move.source].require_not_offloaded(move.graph, content)
        here = found.seen if isinstance(found, Content) else found
        graph_type = await self._graph_type(move, here)
        situation = Situation(
            step=self._step,
            clients=self._clients,
            source=Side(_on_source(record, here, content), self._health(move, record, End.SOURCE)),
            target=Side(_on_target(record, there), self._health(move, record, End.TARGET)),
            history=_history(record),
            match=self._match(move, record, here, there, graph_type),
            ours=_ours(record, there),
            merge=self._consent.merges(move.graph),
            accepted=move.graph in self._consent.deleted,
        )
        observation = Observation(situation, here, content, there, graph_type)
        await self._look_closer(move, record, observation)
        return observation

    async def _as_verified(self, move: Move, record: MoveRecord) -> tuple[TargetCopy, Fingerprint] | None:
        """Take a cutover's short cut for the many graphs that have not changed. Cleanup always compares content."""
        undamaged = all(self._health(move, record, end) is Health.INTACT for end in End)
        plainly_verified = record.phase is GraphPhase.VERIFIED and not (record.merged or record.disputed)
        if not (self._step is Step.CUTOVER and undamaged and plainly_verified and record.source and record.target):
            return None
        if not record.target.stamp:
            return None
        source, target = self._session.ends(move)
        target_is_unchanged, source_is_unchanged = await tasks.both(
            _has_stamp(target, move.graph, record.target), _is_as_seen(source, move.graph, record.source)
        )
        if not (target_is_unchanged and source_is_unchanged):
            return None
        return TargetCopy(record.target, ours=record.target.digest in record.ours), record.source

    async def _look_at_both(
        self, move: Move, record: MoveRecord
    ) -> tuple[TargetCopy | None, Content | Fingerprint | None]:
        if self._step is Step.CUTOVER:  # the writers are waiting
            return await tasks.both(self._look_at_target(move, record), self._look_at_source(move, record))
        return await self._look_at_target(move, record), await self._look_at_source(move, record)

    async def _look_at_target(self, move: Move, record: MoveRecord) -> TargetCopy | None:
        if move.target in self._session.gone_for_good:
            return None
        there = await target_copy(self._session, move, record)
        if there and record.is_outdated_copy(End.TARGET, there.seen):
            return replace(there, ours=True)
        return there

    async def _look_at_source(self, move: Move, record: MoveRecord) -> Content | Fingerprint | None:
        if move.source in self._session.gone_for_good:
            return None
        known = None if record.disputed else record.source
        source = self._session.shards[move.source]
        stamp = await source.stamp(move.graph) if source.traits.stamp_sees_every_write else ""
        found = await source.look(move.graph, known)
        if isinstance(found, Content):
            found.seen = found.stamped(stamp)
        # __commons__ cannot be deleted, so an empty one that cleanup has nothing left to do to is as good as absent.
        nothing_to_clear = move.graph == COMMONS and record.phase in _NOT_TO_CLEAR
        seen = found.seen if isinstance(found, Content) else found
        if self._step is Step.CLEANUP and nothing_to_clear and seen and seen.empty:
            return None
        return found

    async def _graph_type(self, move: Move, here: Fingerprint | None) -> str:
        if here is None:
            return "Agent"
        return await self._session.shards[move.source].type_of(move.graph)

    def _health(self, move: Move, record: MoveRecord, end: End) -> Health:
        return Health.LOST if move.at(end) in self._session.gone_for_good else record.health(end)

    def _match(
        self, move: Move, record: MoveRecord, here: Fingerprint | None, there: TargetCopy | None, graph_type: str
    ) -> Match:
        if here is None or there is None:
            return Match.DIFFERENT
        if self._session.shards[move.target].graphs.get(move.graph) != graph_type:
            return Match.DIFFERENT
        # A signed target re-encodes properties, so a verified copy may have a digest of its own.
        as_verified = _is(here, record.source) and _is(there.seen, record.target)
        as_verified = as_verified and record.verified and not record.merged
        if as_verified and all(record.health(end) is Health.INTACT for end in End):
            return Match.VERIFIED
        if as_verified or here.digest == there.seen.digest:
            return Match.EQUAL
        return Match.DIFFERENT

    async def _look_closer(self, move: Move, record: MoveRecord, observation: Observation) -> None:
        """Add what takes the rows themselves to tell: a graph begun anew, hidden nodes, and the gap."""
        seen = observation.situation
        if seen.match is not Match.DIFFERENT:
            observation.situation = replace(seen, gap=Gap.NONE)
            return
        if seen.source.lost or seen.target.lost:
            return
        seen = observation.situation = replace(seen, relay_saw_deletion=self._relay_saw_deletion(move.graph))
        leader = seen.leader
        may_lack_rows = seen.side(leader).holds in (Holds.CHANGED, Holds.EMPTY) and seen.had_content
        if not (may_lack_rows or gap_decides(seen)):
            return
        copies: BothCopies = {
            End.SOURCE: observation.content,
            End.TARGET: observation.target.content if observation.target else None,
        }
        lineage = await trace(self._session.archive, record, copies)
        if lineage.ancestor is None or not record.verified:
            lineage = await self._trace_from_both(move, record, observation, copies)
        if seen.side(leader).holds is Holds.CHANGED and lineage.was_wiped(copies[leader]):
            seen = _with_side(seen, leader, Side(Holds.BEGUN_ANEW, seen.side(leader).health))
        if not seen.deletion_is_known:
            shard = self._session.shards[move.at(leader)]
            await lineage.require_nothing_hidden(shard, move.graph, copies[leader])
            if leader is End.SOURCE and seen.source.wiped and seen.source.intact and seen.had_content:
                await shard.require_not_offloaded(move.graph, copies[leader])
        if gap_decides(seen):
            lineage = await self._trace_from_both(move, record, observation, copies)
            seen = replace(seen, gap=await compute(size_of(*copies.values()), lambda: _gap(seen, lineage, copies)))
        observation.situation = seen

    def _relay_saw_deletion(self, graph: str) -> bool:
        """Ask this after the copies are read, as clients go on deleting meanwhile."""
        return self._journal.stage.relayed and graph in self._routes.refresh().emptied

    async def _trace_from_both(
        self, move: Move, record: MoveRecord, observation: Observation, copies: BothCopies
    ) -> Lineage:
        """This first fills in the `copies` that were recognised without being decoded."""
        known = {End.SOURCE: observation.source, End.TARGET: observation.target.seen if observation.target else None}
        for end, seen in known.items():
            if seen and copies[end] is None:
                copies[end] = await self.read_again(move, end, seen)
        return await trace(self._session.archive, record, copies)

    async def read_again(self, move: Move, end: End, seen: Fingerprint) -> Content:
        content = await self._session.shards[move.at(end)].read(move.graph)
        if content is None or content.seen.digest != seen.digest:
            raise FleetError("it changed while it was read", "Run this again.")
        return content


async def _has_stamp(shard: Shard, graph: str, seen: Fingerprint) -> bool:
    return bool(seen.stamp) and graph in shard.graphs and seen.stamp == await shard.stamp(graph)


async def _is_as_seen(shard: Shard, graph: str, seen: Fingerprint) -> bool:
    return await _has_stamp(shard, graph, seen) or await shard.look(graph, seen) is seen


def _is(seen: Fingerprint, recorded: Fingerprint | None) -> bool:
    return recorded is not None and seen.digest == recorded.digest


def _emptied_node_by_node(record: MoveRecord, content: Content | None) -> bool:
    """Such a graph has changed like any other. One that a client deleted or cleared has no ledger."""
    had_rows = record.had_content or bool(record.disputed)
    return had_rows and content is not None and bool(removals(content.rows))


def _on_source(record: MoveRecord, here: Fingerprint | None, content: Content | None) -> Holds:
    if here is None:
        return Holds.ABSENT
    if here.empty and not _emptied_node_by_node(record, content):
        return Holds.EMPTY
    if record.verified and (_is(here, record.source) or record.is_outdated_copy(End.SOURCE, here)):
        return Holds.AS_COPIED
    return Holds.CHANGED


def _on_target(record: MoveRecord, there: TargetCopy | None) -> Holds:
    if there is None:
        return Holds.ABSENT
    if there.seen.empty and not _emptied_node_by_node(record, there.content):
        return Holds.EMPTY
    if record.verified and _is(there.seen, record.target):
        return Holds.MERGED if record.merged else Holds.AS_COPIED
    return Holds.AS_COPIED if there.ours else Holds.CHANGED


def _history(record: MoveRecord) -> CopyProgress:
    if record.had_content:
        return CopyProgress.VERIFIED if record.verified else CopyProgress.LOADING
    if record.phase is GraphPhase.GONE and record.previous:
        return CopyProgress.DELETED
    return CopyProgress.PROMOTED if record.merged else CopyProgress.NONE


def _ours(record: MoveRecord, there: TargetCopy | None) -> bool:
    if there and there.seen.empty:
        return record.created
    return bool(record.ours) or record.merged


def _with_side(seen: Situation, end: End, side: Side) -> Situation:
    return replace(seen, source=side) if end is End.SOURCE else replace(seen, target=side)


def _gap(seen: Situation, lineage: Lineage, copies: BothCopies) -> Gap:
    leading, other = copies[seen.leader], copies[seen.leader.other]
    rules = lineage.rules(seen.leader, copies, winner=None, accepted=seen.deletion_is_known)
    if seen.leader is End.SOURCE and seen.clients is not Clients.OLD:  # someone may have deleted the source by hand
        rules = replace(rules, owner=rules.owner.wary())
    result = merge(rows_of(leading), rows_of(other), rules)
    if result.conflicts or not all(edit.kind == RowKind.VECTOR for edit in result.edits):
        return Gap.ROWS
    return Gap.VECTORS if result.edits else Gap.NONE
