"""Choosing the graphs that a restore is about, with a version and a shard for each. The fleet is only read."""

import asyncio
from dataclasses import dataclass, field, replace
from itertools import pairwise
from pathlib import Path

from console.backup.account import GraphAccount, GraphResult
from console.backup.history import BackupHistory, Version, is_a_break, likelihood, placement_of
from console.backup.lost_shard import LostShard
from console.backup.restore_request import RestoreRequest
from console.backup.wanted import Candidate, Owners, WantedGraph, candidates_in, count_nodes
from console.change.session import Session
from console.graph import names
from console.rules.restore import Claim
from console.store import plan_history
from console.support import files, text
from console.support.command import Command
from probes.errors import FleetError, InputError

_QUICK_TO_READ = 8_000_000  # bytes


@dataclass
class Selection:
    wanted: list[WantedGraph] = field(default_factory=list)
    others: list[GraphAccount] = field(default_factory=list)  # in question too, with nothing to write
    notes: list[str] = field(default_factory=list)
    looked_lost: tuple[str, ...] = ()  # shards that lack most of what was last saved of them


@dataclass(frozen=True)
class OneGraph:
    versions: list[Version]
    remark: str = ""
    has_a_fuller_version: bool = False  # which the remark names


async def for_many_graphs(
    session: Session, history: BackupHistory, request: RestoreRequest, *, looked_lost: tuple[str, ...] | None
) -> Selection:
    """`looked_lost` is what an earlier run found, as a shard no longer looks so once graphs have been put back."""
    owners = Owners(session, request, were_hashed=await asyncio.to_thread(history.placed_by_hashing))
    chooser, selection = _Chooser(history, request, session.access.settings.state_dir), Selection()
    if request.lost:
        _require_known(history, session, request.lost)
        candidates: dict[str, Candidate] = {}
        for name in request.lost:
            shard = LostShard(session, history, owners, chooser.moves, name)
            looks_lost = await shard.looks_lost() if looked_lost is None else name in looked_lost
            selection.looked_lost += (name,) if looks_lost else ()
            await shard.work_out(looks_lost=looks_lost)
            _gather(candidates, shard.taken)
            selection.others += [_left_alone(version, why) for version, why in shard.not_taken.values()]
            selection.others += [
                GraphAccount(graph, name, GraphResult.LEFT_ALONE, why=why) for graph, why in shard.extra.items()
            ]
            selection.notes += shard.notes
        selection.others = [other for other in selection.others if other.graph not in candidates]
    else:
        candidates = await asyncio.to_thread(chooser.whole_site)
    for graph, candidate in sorted(candidates.items()):
        versions, remark = await asyncio.to_thread(chooser.versions_of, candidate)
        if versions:
            selection.wanted.append(
                WantedGraph(graph, owners.shard_for(versions[0]), versions, candidate.claim, remark)
            )
        else:
            selection.others.append(await _in_no_backup(session, graph, candidate, remark))
    for name in request.lost or history.newest.shards:
        _note_gaps(selection, history, request, name)
    return selection


def for_one_graph(history: BackupHistory, request: RestoreRequest, state_dir: Path) -> OneGraph:
    """Its newest version that has content. Blocks."""
    graph, chooser = str(request.graph), _Chooser(history, request, state_dir)
    candidate = chooser.whole_site().get(graph)
    versions, remark = chooser.versions_of(candidate) if candidate else ([], "")
    wants_it_empty = bool(versions) and request.backup is not None
    if not (wants_it_empty or any(version.nodes for version in versions)):
        earlier = next((each for each in history.versions(graph) if each.nodes and each.is_intact()), None)
        if earlier:
            versions, remark = [earlier], "In later backups it is empty or not there."
    if not versions:
        advice = remark or names.how_to_check(graph)
        raise FleetError(f"no backup in {request.source} has a usable copy of '{graph}'", advice)
    fuller = _before_it_shrank(history, versions[-1])
    if fuller and fuller.backup:
        command = replace(request, backup=fuller.backup.id).command().plus("--merge")
        remark += (
            f" An older version, from {fuller.when}, has {text.plural(fuller.nodes, 'node')}, most of which this one "
            f"lacks. To add those, run {command}."
        )
    return OneGraph(versions, remark.strip(), has_a_fuller_version=fuller is not None)


def _before_it_shrank(history: BackupHistory, version: Version) -> Version | None:
    """The last version before the graph lost most of its nodes, if it ever did."""
    earlier = [each for each in history.before(version.graph, version.backup) if each.nodes]
    was_ever_missing = len(earlier) < len(history.backups) - history.age_of(version.backup) - 1
    for newer, older in pairwise([version, *earlier]):
        follows_a_gap = was_ever_missing and history.age_of(older.backup) > history.age_of(newer.backup) + 1
        is_worth_reading = follows_a_gap or newer.digest == version.digest or older.bytes <= _QUICK_TO_READ
        if is_a_break(older.nodes, newer.nodes) or (is_worth_reading and not older.is_carried_on_by(newer)):
            return older
    return None


class _Chooser:
    """Its methods block."""

    def __init__(self, history: BackupHistory, request: RestoreRequest, state_dir: Path) -> None:
        self._history, self._request = history, request
        self.moves = plan_history.past_moves(state_dir)

    def whole_site(self) -> dict[str, Candidate]:
        history, candidates = self._history, dict[str, Candidate]()
        for shard in history.newest.shards:
            for contents in filter(None, (*history.since_its_loss(shard), history.before_any_loss(shard))):
                _gather(candidates, candidates_in(history, contents, Claim.ASKED))
        for candidate in candidates.values():
            if candidate.copies and all(map(self._may_have_been_moved_and_deleted, candidate.copies)):
                candidate.claim = Claim.DOUBTFUL
                candidate.remark = "The list of shards has since given it to another shard, whose backup lacks it."
        return self._moved_onto_unsaved_shards() | candidates

    def _moved_onto_unsaved_shards(self) -> dict[str, Candidate]:
        """Graphs that a rebalance took to a shard which no backup has saved since."""
        history, found = self._history, dict[str, Candidate]()
        unsaved = [shard for shard in history.newest.endpoints if not history.is_sound(history.newest, shard)]
        for shard in unsaved:
            for other, (versions, _) in history.last_held_by_others(shard, placement_of(history.newest)).items():
                remark = f"It was on {other} then. It has since belonged on {shard}, which could not be saved."
                _gather(found, {each.graph: Candidate(Claim.ASKED, [each], remark) for each in versions})
        return found

    def _may_have_been_moved_and_deleted(self, version: Version) -> bool:
        """For a version from an earlier backup, which stands in for a shard that the newest could not save."""
        newest = self._history.newest
        if version.backup is newest or version.shard not in newest.endpoints or not version.was_on_its_owner:
            return False
        return self._history.is_sound(newest, placement_of(newest).owner(version.graph))

    def versions_of(self, candidate: Candidate) -> tuple[list[Version], str]:
        """The versions to restore, and what the operator should know of that choice."""
        remarks = [candidate.remark]
        good = [found for copy in candidate.copies for found in self._or_earlier_ones(copy, remarks)]
        good.sort(key=self._preference, reverse=True)
        chosen, previous = good[:1], good[0] if good else None
        for rival in good[1:]:
            assert previous
            if not rival.nodes or rival.digest == previous.digest:
                continue
            if self._was_lost_before(rival, previous) or not rival.is_carried_on_by(previous):
                chosen.append(rival)
                remarks.append(f"It also gets the rows that {rival.shard} had of it at {rival.when}.")
            elif rival.backup is previous.backup:
                remarks.append(f"{rival.shard} had another copy, which was not used. It is in {rival.file}.")
            previous = rival
        return chosen, " ".join(filter(None, remarks))

    def _was_lost_before(self, older: Version, newer: Version) -> bool:
        """Then clients began the newer one from nothing, however much of the older they have written again."""
        if newer.backup is None or older.follows_a_loss or older.backup is newer.backup:
            return False
        part = newer.backup.shards.get(older.shard)
        was_dropped = older.shard not in newer.backup.endpoints
        return newer.follows_a_loss or (was_dropped and part is not None and part.after_a_loss)

    def _preference(self, copy: Version) -> tuple[object, ...]:
        if copy.backup is None:
            return (copy.nodes > 0, 1)
        move = self.moves.get(copy.graph)
        was_moved_there = (
            move is not None and move.target == copy.shard and move.at < self._history.latest_time(copy.backup)
        )
        return (copy.nodes > 0, -self._history.age_of(copy.backup), was_moved_there, *likelihood(copy))

    def _or_earlier_ones(self, copy: Version, remarks: list[str]) -> list[Version]:
        """In place of a file that is damaged. An export that may lack evicted nodes only gets a remark."""
        if copy.backup is None:
            return [copy]
        if not copy.is_intact():
            remarks.append(f"Its newest file, {copy.file}, is damaged or missing.")
            return self._history.stand_ins(copy.graph, copy.backup)
        if copy.part.may_be_short:
            complete = (each for each in self._history.before(copy.graph, copy.backup) if not each.part.may_be_short)
            earlier = next(complete, None)
            if earlier and earlier.nodes > copy.nodes:
                command = Command("snapshot", "restore", earlier.file, "--merge")
                remarks.append(
                    "The engine had evicted nodes then, and it has fewer than before. "
                    f"To add those that it had at {earlier.when}, run {command}."
                )
        return [copy]


def _gather(candidates: dict[str, Candidate], more: dict[str, Candidate]) -> None:
    for graph, other in more.items():
        known = candidates.setdefault(graph, other)
        if known is not other:
            known.copies += other.copies
            known.remark = known.remark or other.remark
            if other.claim is Claim.LOST:
                known.claim, known.remark = other.claim, other.remark


def _left_alone(version: Version, why: str) -> GraphAccount:
    command = Command("snapshot", "restore", version.file, "--merge")
    return GraphAccount(
        version.graph, version.shard, GraphResult.LEFT_ALONE, why=f"{why} To restore it anyway, run {command}."
    )


async def _in_no_backup(session: Session, graph: str, candidate: Candidate, remark: str) -> GraphAccount:
    shard = candidate.seen_on or candidate.copies[0].shard
    if session.consent.accepts_deleted(graph):
        return GraphAccount(graph, shard, GraphResult.LEFT_ALONE, why="A client deleted it, as --accept-deleted says.")
    why = f"No backup has a usable copy of it. {remark}"
    if any([await count_nodes(each, graph) for each in session.shards.values()]):
        why += " The fleet has a graph of that name now, which lacks whatever was lost."
    return GraphAccount(graph, shard, GraphResult.MISSING, why=why)


def _require_known(history: BackupHistory, session: Session, lost: tuple[str, ...]) -> None:
    known = dict.fromkeys([*session.shards, *(name for backup in history.all_backups for name in backup.shards)])
    moved_to = {move.target for move in plan_history.past_moves(session.access.settings.state_dir).values()}
    for name in lost:
        if name not in known and name not in moved_to:
            raise InputError(files.unknown(name, known, "shard"), "Spell it as the list did when it was backed up.")


def _note_gaps(selection: Selection, history: BackupHistory, request: RestoreRequest, shard: str) -> None:
    """Say so wherever a shard does not come whole from the newest backup."""
    saved, newest = history.before_any_loss(shard), history.newest
    if shard in history.damaged_lists:
        selection.notes.append(f"Backup {history.damaged_lists[shard].id} has a damaged list of {shard}'s graphs.")
    if saved is None:
        was_in_use = any(shard in backup.shards for backup in history.backups)
        why = f"No backup{' up to ' + newest.id if request.backup else ''} could save {shard} before it was lost."
        if was_in_use or not selection.wanted:
            why += " Any graph that only this shard had is missing, and cannot be named."
            selection.others.append(GraphAccount(f"the graphs of {shard}", shard, GraphResult.MISSING, why=why))
        else:
            selection.notes.append(f"{shard} was never backed up, so graphs that were created on it are not restored.")
    elif saved.backup is not newest:
        state = "had already lost its graphs" if history.since_its_loss(shard) else "could not be saved"
        when = text.timestamp(saved.backup.started_at)
        selection.notes.append(f"In backup {newest.id}, {shard} {state}. Its graphs come from the backup of {when}.")
