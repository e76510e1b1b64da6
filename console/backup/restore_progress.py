"""What earlier runs of the same restore have done.

Clients carry on between runs, so a graph that one run finished must not be restored by the next: that would bring back
what they have deleted since. A journal records each graph. It counts only for a shard that has kept its disk, and until
the restore ends, a small graph of ours on each shard is the sign of that.
"""

import contextlib
import hashlib
from collections import defaultdict
from collections.abc import Collection
from pathlib import Path

from console.backup.history import BackupHistory, Version
from console.backup.restore_request import RestoreRequest
from console.backup.wanted import WantedGraph, remains_on
from console.change import own_graphs
from console.change.session import Session
from console.change.shard import Shard
from console.graph.health import Health
from console.graph.move import End, Move
from console.graph.names import RESTORE_PREFIX
from console.rules import loss
from console.rules.restore import EarlierRun
from console.settings.resolve import Settings
from console.store.journal import Journal
from console.store.record import GraphPhase, Record
from console.store.stage import PlanPhase
from probes.errors import FleetError


def _hashed(*parts: object) -> str:
    return hashlib.sha256(repr(parts).encode()).hexdigest()[:16]


def _was_restored_since_the_last_backup(record: Record, history: BackupHistory) -> bool:
    return record.verified and record.turn >= history.all_backups[0].sequence


def _written_since_the_last_backup(journal: Journal, history: BackupHistory) -> set[str]:
    """By any of its runs. One that wrote nothing does not count, and does not cancel an earlier one that did."""
    begun, finished = set(), set()
    for move, record, decision in journal.steps():
        changes_the_shard = decision is not None and decision.shard is not None
        if changes_the_shard and record.turn >= history.all_backups[0].sequence:
            begun.add(move)
        if move in begun and record.verified:
            finished.add(move.graph)
    return finished


def _version_restored(move: Move, record: Record) -> Version:
    """As far as the journal knows it, which is enough to read it."""
    assert record.source and record.archive
    saved = record.source
    return Version(move.graph, "", Path(record.archive), saved.digest, record.nodes, saved.size, move.target, record.at)


class RestoreProgress:
    def __init__(self, settings: Settings, request: RestoreRequest) -> None:
        self._request = request
        scope = (sorted(request.lost), request.graph, request.rename)
        restores, source = settings.state_dir / "restores", request.source.resolve()
        of_one_graph, of_many = (_hashed(settings.context, source, is_for_one) for is_for_one in (True, False))
        folder = restores / f"{of_one_graph if request.is_for_one_graph else of_many}-{_hashed(scope)}"
        self.journal = Journal(folder)
        self._siblings = [path for path in restores.glob(f"{of_many}-*") if path != folder]
        self._single_restores = list(restores.glob(f"{of_one_graph}-*"))
        self.restored_singly: set[str] = set()  # graphs that --graph has brought back since the last backup
        self._sign = RESTORE_PREFIX + _hashed(scope)  # the same for every account
        self._records: dict[str, Record] = {}  # by graph, those that still count
        self._borrowed: dict[str, Record] = {}  # by graph, those that another restore finished
        self._is_open = self._is_resumed = False
        self._begun_elsewhere: set[str] = set()  # shards with an unfinished restore of which we have no journal

    @property
    def looked_lost(self) -> tuple[str, ...] | None:
        """The shards that showed a loss before any graph was put back. None if this is the first run."""
        return self.journal.stage.lost if self._is_resumed else None

    def may_be_finished_elsewhere(self, wanted: WantedGraph) -> bool:
        """By an account whose journal we do not have."""
        return wanted.shard in self._begun_elsewhere or self.record_of(wanted.graph).target_health is Health.UNWITNESSED

    def was_just_found_unfinished(self, wanted: WantedGraph) -> bool:
        """The same, and no earlier run of ours has told the operator so."""
        return wanted.shard in self._begun_elsewhere

    async def recall(self, session: Session, history: BackupHistory | None) -> None:
        """Find the records of earlier runs that still count."""
        journal = self.journal.load()
        self._is_open = journal.stage.phase is PlanPhase.COPYING
        records = {move: record for move, record in journal.records.items() if record.archive}
        if history is None or self._request.is_for_one_graph:
            # To ask for one graph again is to want it again, so only a run that was cut short counts.
            self._records = {move.graph: each for move, each in records.items() if each.phase is GraphPhase.LOADING}
            return
        await self._recall_this_restore(session, history, records)
        await self._recall_other_restores(session, history)

    async def _recall_this_restore(self, session: Session, history: BackupHistory, records: dict[Move, Record]) -> None:
        """An unfinished restore goes on with the backups that it began with, as later ones show it half done."""
        signed = {name for name, shard in session.shards.items() if await own_graphs.has_sign(shard, self._sign)}
        kept_their_disks = await self._still_as_restored(session, history, records)
        if self._is_open:
            kept_their_disks |= signed
        else:
            self._begun_elsewhere = signed
        self._records = {move.graph: record for move, record in records.items() if move.target in kept_their_disks}
        self._is_resumed = bool(self._records)
        none_is_lost_again = all(move.target in kept_their_disks for move in records)
        if self._is_open and self._is_resumed and none_is_lost_again and not self._request.backup:
            history.forget_those_after(max(record.turn for record in self._records.values()))

    async def _recall_other_restores(self, session: Session, history: BackupHistory) -> None:
        """Those from the same backups, of other shards, of the whole site or of single graphs."""
        for folder in self._siblings:
            finished = {move: record for move, record in Journal(folder).load().records.items() if record.verified}
            kept_their_disks = await self._still_as_restored(session, history, finished)
            for move, record in finished.items():
                if move.target in kept_their_disks and not self.record_of(move.graph).verified:
                    self._borrowed[move.graph] = record
        for folder in self._single_restores:
            self.restored_singly |= _written_since_the_last_backup(Journal(folder).load(), history)

    @staticmethod
    async def _still_as_restored(session: Session, history: BackupHistory, records: dict[Move, Record]) -> set[str]:
        """For shards with no sign: those that have neither been lost again nor backed up since."""
        restored: dict[str, dict[str, Version]] = defaultdict(dict)
        for move, record in records.items():
            if _was_restored_since_the_last_backup(record, history):
                restored[move.target][move.graph] = _version_restored(move, record)
        kept = set()
        for name in restored.keys() & session.shards.keys():
            remains = await remains_on(session.shards[name], restored[name])
            most_are_gone = sum(left.is_mostly_gone for left in remains.values()) > len(remains) / 2
            if not (most_are_gone or loss.lost_graphs(remains, is_suspected=False)):
                kept.add(name)
        return kept

    def record_of(self, graph: str) -> Record:
        return self._borrowed.get(graph) or self._records.get(graph) or Record()

    def earlier_run(self, wanted: WantedGraph) -> EarlierRun:
        record, consent = self.record_of(wanted.graph), self._request.consent
        is_the_same_version = record.archive == wanted.file
        if record.phase is GraphPhase.LOADING:
            if self._request.is_for_one_graph:
                return EarlierRun.BEGUN if is_the_same_version else EarlierRun.NONE
            return EarlierRun.WROTE if record.target else EarlierRun.BEGUN
        if record.phase is GraphPhase.GONE and self._is_open and is_the_same_version:
            return EarlierRun.LEFT_ALONE
        asks_for_it_again = not self._is_open and (consent.replace or (consent.merge and is_the_same_version))
        if not record.verified or asks_for_it_again:
            return EarlierRun.NONE
        if is_the_same_version:
            return EarlierRun.FINISHED
        return EarlierRun.FINISHED_ANOTHER if record.nodes else EarlierRun.FINISHED_AN_EMPTY_ONE

    async def begin(self, wanted: Collection[WantedGraph], turn: int, looked_lost: tuple[str, ...]) -> None:
        """With the journal open. Records that no longer count are withdrawn before any sign can vouch for them."""
        journal = self.journal
        for move, record in list(journal.records.items()):
            if record != self._records.get(move.graph):
                journal.note(move, record.as_withdrawn())
        for each in wanted:
            if self.earlier_run(each) is EarlierRun.NONE:
                record = journal.get(each.move).as_wanted(each.file, turn)
                if self.may_be_finished_elsewhere(each):
                    record = record.as_doubted(End.TARGET, Health.UNWITNESSED)
                self._records.pop(each.graph, None)
                self._borrowed.pop(each.graph, None)
                journal.note(each.move, record)
            elif each.graph in self._borrowed:
                journal.note(each.move, self._borrowed[each.graph])
        await journal.advance(phase=PlanPhase.COPYING, lost=looked_lost)

    @property
    def signs(self) -> dict[str, int]:
        """The graphs that this adds to each shard, with their sizes."""
        return {} if self._request.is_for_one_graph else {self._sign: 0}

    async def put_up_sign(self, shard: Shard) -> None:
        for sign in self.signs:
            await own_graphs.put_up_sign(shard, sign)

    async def end(self, session: Session) -> None:
        await self.journal.advance(phase=PlanPhase.DONE)
        for shard in session.shards.values():
            with contextlib.suppress(FleetError):  # a sign that stays only makes the next run more careful
                await own_graphs.take_down_sign(shard, self._sign)
