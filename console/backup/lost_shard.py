"""What the loss of a shard took.

That is not just what its last backup has. A rebalance may since have moved graphs off it, or onto it, and clients may
have created and deleted some. A graph that is absent is not thereby lost, so where the signs are unclear we ask.
"""

import asyncio
import time
from collections.abc import Mapping
from itertools import pairwise

from console.backup.history import BackupHistory, ShardContents, Version, is_a_break, placement_of
from console.backup.wanted import Candidate, Owners, candidates_in, count_nodes, has_lost, remains_of
from console.change.session import Session
from console.rules import loss
from console.rules.loss import Remains
from console.rules.restore import Claim
from console.store.manifests import Manifest
from console.store.plan_history import PastMove
from console.store.shard_memory import Mark, ShardMemory, ShardRecord
from console.support import text
from console.support.command import Command
from probes.errors import FleetError
from probes.placement import COMMONS


class LostShard:
    def __init__(
        self, session: Session, history: BackupHistory, owners: Owners, moves: dict[str, PastMove], name: str
    ) -> None:
        self.taken: dict[str, Candidate] = {}
        self.not_taken: dict[str, tuple[Version, str]] = {}  # graphs that its backup has, each with the reason
        self.extra: dict[str, str] = {}  # graphs that it holds, and that were deleted before its backup
        self.notes: list[str] = []
        self._session, self._history, self._owners, self._moves, self._name = session, history, owners, moves, name
        self._shard = session.shards.get(name)
        self._saved = history.before_any_loss(name)

    async def looks_lost(self) -> bool:
        return self._saved is None or await has_lost(self._shard, self._saved.versions)

    async def work_out(self, *, looks_lost: bool) -> None:
        if self._saved:
            await self._add_its_own(self._saved)
        await self._add_those_moved_onto_it()
        await self._add_those_written_since_a_loss()
        if looks_lost:
            await self._apply_its_last_listing()
        else:
            self._add_those_lost_before_its_last_backup()
        await self._find_those_that_were_deleted()

    # Its own graphs

    async def _add_its_own(self, saved: ShardContents) -> None:
        self.taken = candidates_in(self._history, saved, Claim.LOST)
        changed_owner = []
        for known in [copy for candidate in self.taken.values() for copy in candidate.copies]:
            elsewhere = await asyncio.to_thread(self._why_it_was_elsewhere, known, saved)
            if elsewhere:
                self._leave_alone(known, elsewhere)
            elif known.was_on_its_owner and self._owner_before_the_loss(known.graph) != self._name:
                changed_owner.append(known)
        await self._weigh_new_owners(changed_owner)
        self._doubt_those_that_vanished_while_it_was_drained(saved)

    def _doubt_those_that_vanished_while_it_was_drained(self, saved: ShardContents) -> None:
        """It left the list after its last backup, and has come back."""
        history = self._history
        without_it = [each for each in history.backups[: history.age_of(saved.backup)] if self._name not in each.shards]
        if self._shard is None or not without_it:
            return
        backup = without_it[0]
        for graph in self.taken.keys() - {COMMONS}:
            owner = placement_of(backup).owner(graph)
            was_looked_for = history.is_sound(backup, owner) and graph not in backup.shards[owner].failed
            if was_looked_for and not history.copies(backup, graph):
                self._doubt(graph, f"It was on no shard in backup {backup.id}, when {self._name} was not in the list.")

    def _leave_alone(self, version: Version, why: str) -> None:
        del self.taken[version.graph]
        self.not_taken[version.graph] = version, why

    def _owner_before_the_loss(self, graph: str) -> str:
        placement = self._owners.before_the_loss
        return placement.owner(graph) if placement else self._name

    def _why_it_was_elsewhere(self, version: Version, saved: ShardContents) -> str | None:
        if move := self._move_away(version):
            return f"It was moved to {move.target} at {text.timestamp(move.at)}, before the loss."
        for copy in self._copies_elsewhere(saved.backup, version.graph):
            if copy.was_on_its_owner:
                return f"Clients were using the copy on {copy.shard}, which was not lost."
        if self._owners.before_the_loss and self._owner_before_the_loss(version.graph) == self._name:
            return None  # any later copy elsewhere was begun by clients after the loss
        for backup in self._history.backups[: self._history.age_of(saved.backup)]:
            for copy in self._copies_elsewhere(backup, version.graph):
                if version.is_carried_on_by(copy):
                    return f"Backup {backup.id} has it on {copy.shard}, which was not lost."
        return None

    def _move_away(self, version: Version) -> PastMove | None:
        """The move that took this graph to another shard, where it still was at the loss."""
        move = self._moves.get(version.graph)
        if move is None or move.target == self._name:
            return None
        came_after_the_backup = move.at > self._history.latest_time(version.backup)
        went_to_its_owner = self._owner_before_the_loss(version.graph) == move.target
        return move if came_after_the_backup or went_to_its_owner else None

    def _copies_elsewhere(self, backup: Manifest, graph: str) -> list[Version]:
        return [copy for copy in self._history.copies(backup, graph) if copy.shard != self._name and copy.nodes]

    async def _weigh_new_owners(self, versions: list[Version]) -> None:
        """The list has changed since the backup. A rebalance moved these, or a new shard replaces the lost one."""
        moved = [version for version in versions if await self._lives_on(version)]
        for version in moved:
            self._leave_alone(version, f"It was moved to {self._owner_before_the_loss(version.graph)} before the loss.")
        there_was_a_rebalance = bool(moved) or self._shard is not None
        for version in versions:
            if there_was_a_rebalance and version.graph in self.taken:
                owner = self._owner_before_the_loss(version.graph)
                self._doubt(version.graph, f"Since the backup, the list of shards has given it to {owner}.")

    async def _lives_on(self, version: Version) -> bool:
        owner = self._session.shards.get(self._owner_before_the_loss(version.graph))
        remains = await remains_of(version, owner)
        return version.nodes > 0 and remains.is_exact and not remains.is_mostly_gone

    def _doubt(self, graph: str, remark: str) -> None:
        self.taken[graph].claim, self.taken[graph].remark = Claim.DOUBTFUL, remark

    # Graphs that came to it after its last backup

    async def _add_those_moved_onto_it(self) -> None:
        history = self._history
        held = history.last_held_by_others(self._name, self._owners.before_the_loss)
        is_the_only_one = sum(len(versions) for versions, _ in held.values()) == 1
        for other, (versions, have_vanished) in held.items():
            await self._add_those_from(other, versions, vanished_alone=have_vanished and is_the_only_one)
        if not history.is_cut:
            await asyncio.to_thread(self._add_those_in_the_archive)

    def _add_those_in_the_archive(self) -> None:
        saved = self._saved
        saved_at = self._history.latest_time(saved.backup) if saved else 0
        its_clock_was_wrong = saved is not None and saved_at != saved.backup.finished_at
        for graph, move in self._moves.items():
            is_in_its_backup = saved is not None and saved.nodes_of(graph) > 0
            if move.target != self._name or not move.archive or is_in_its_backup:
                continue
            if move.at > saved_at:
                self._add_as_it_was_moved(graph, move)
            elif its_clock_was_wrong and graph not in self.taken:
                self._add_as_it_was_moved(graph, move)
                self._doubt(graph, f"A rebalance moved it to {self._name}, perhaps before the backup that lacks it.")

    async def _add_those_from(self, other: str, versions: list[Version], *, vanished_alone: bool) -> None:
        """`versions` are graphs that belong on this shard, as they were last saved from the other."""
        gone = [each for each in versions if not await count_nodes(self._session.shards.get(other), each.graph)]
        had_arrived = await asyncio.to_thread(self._had_arrived_by_its_last_backup, gone)
        may_have_been_lost_too = other not in self._session.shards and not had_arrived  # and begun anew here
        for version in gone:
            candidate = self.taken.get(version.graph)
            was_saved_here_too = candidate is not None and any(copy.nodes for copy in candidate.copies)
            if not was_saved_here_too:
                self._add_as_it_was_on(other, version, had_arrived=had_arrived, vanished_alone=vanished_alone)
            elif may_have_been_lost_too or self._is_later_than_its_last_backup(version):
                self.taken[version.graph].copies.append(version)

    def _add_as_it_was_on(self, other: str, version: Version, *, had_arrived: bool, vanished_alone: bool) -> None:
        graph = version.graph
        self.taken[graph] = Candidate(Claim.LOST, [version], remark=f"It was on {other} then.")
        move = self._moves.get(graph)
        is_known_to_have_come = move is not None and move.target == self._name and bool(move.archive)
        if had_arrived:
            self._doubt(graph, f"The last backup of {self._name} has other graphs from {other}, but not it.")
        elif is_known_to_have_come:
            return
        elif self._has_gained_graphs_from(other, since=self._history.latest_time(version.backup)):
            self._leave_alone(version, f"It was deleted or emptied before a rebalance moved graphs to {self._name}.")
        elif vanished_alone:
            self._doubt(graph, f"It vanished from {other}, and nothing shows that it went to {self._name}.")

    def _has_gained_graphs_from(self, other: str, *, since: float) -> bool:
        moves = self._moves.values()
        return any((move.source, move.target) == (other, self._name) and move.at > since for move in moves)

    def _is_later_than_its_last_backup(self, version: Version) -> bool:
        saved, history = self._saved, self._history
        return saved is not None and history.age_of(version.backup) < history.age_of(saved.backup)

    def _had_arrived_by_its_last_backup(self, versions: list[Version]) -> bool:
        """A rebalance brings another shard's graphs all at once, and with their rows."""
        if self._saved is None or any(map(self._is_later_than_its_last_backup, versions)):
            return False
        own = self._saved.versions
        carried_on = [each.is_carried_on_by(own[each.graph]) for each in versions if each.graph in own]
        return sum(carried_on) > len(carried_on) / 2

    def _add_as_it_was_moved(self, graph: str, move: PastMove) -> None:
        """The archive has each graph as a rebalance moved it, which is later than any backup of its old shard."""
        candidate = self.taken.setdefault(graph, Candidate(Claim.LOST, seen_on=self._name))
        try:
            moved = Version.of_file(self._session.archive.folder / str(move.archive))
        except FleetError:  # it has been pruned
            candidate.remark = candidate.remark or f"It came to {self._name} after the last backup."
            return
        if all(copy.digest != moved.digest for copy in candidate.copies):
            candidate.copies, candidate.remark = [moved], "That is this account's copy from a rebalance."

    async def _add_those_written_since_a_loss(self) -> None:
        """Clients began anew after a loss that a backup saw, and the shard may have lost that too."""
        since = self._history.since_its_loss(self._name)
        newest = since[0].versions if since else {}
        lost_again = list(newest.values()) if await has_lost(self._shard, newest) else []
        for newer, older in pairwise(since):
            for graph in older.versions.keys() & newer.versions.keys():
                if not await asyncio.to_thread(older.versions[graph].is_carried_on_by, newer.versions[graph]):
                    lost_again.append(older.versions[graph])
        for version in lost_again:
            if version.graph not in self.not_taken:
                self.taken.setdefault(version.graph, Candidate(Claim.LOST)).copies.append(version)

    # What else is known of it

    async def _apply_its_last_listing(self) -> None:
        """`status` may have listed the shard after its last backup."""
        record = ShardMemory(self._session.access.settings, self._history.folder.path).recall(self._name)
        saved_at = self._history.latest_time(self._saved.backup) if self._saved else 0
        was_settled_between = saved_at < record.marked_at(Mark.SETTLED) < record.listed_at
        is_from_before_the_loss = record.sample is not None and record.sample.at == record.listed_at
        is_later = saved_at < record.listed_at <= time.time()
        if not (is_later and is_from_before_the_loss) or was_settled_between or self._history.is_cut:
            return
        listed = set(record.graphs)
        own = self._saved.versions if self._saved else {}
        remains = _remains_when_listed(own, record)
        if (own and len(listed & own.keys()) <= len(own) / 2) or loss.lost_graphs(remains, is_suspected=False):
            return  # the loss came before that listing after all
        had_its_data = any(left.share is not None and not left.is_mostly_gone for left in remains.values())
        self._add_those_that_only_the_listing_has(record)
        self._weigh_those_that_the_listing_lacks(record, own, predates_the_loss=had_its_data or not remains)

    def _add_those_that_only_the_listing_has(self, record: ShardRecord) -> None:
        when = text.timestamp(record.listed_at)
        for graph in set(record.graphs) - self.taken.keys() - self.not_taken.keys() - {COMMONS}:
            move = self._moves.get(graph)
            if move is None or (move.target == self._name and move.archive):
                why = f"{self._name} had it at {when}, after its last backup."
                self.taken[graph] = Candidate(Claim.LOST, remark=why, seen_on=self._name)

    def _weigh_those_that_the_listing_lacks(
        self, record: ShardRecord, own: Mapping[str, Version], *, predates_the_loss: bool
    ) -> None:
        when = text.timestamp(record.listed_at)
        for graph in self.taken.keys() - set(record.graphs):
            move, copies = self._moves.get(graph), self.taken[graph].copies
            was_there_before = graph in own if move is None else move.at < record.listed_at
            if not (copies and was_there_before):
                continue
            if move is None and graph not in record.gone:  # only the backup host's clock says that it came first
                self._doubt(
                    graph,
                    f"{self._name} did not have it at {when}. That was after the backup, if both clocks were right.",
                )
            elif predates_the_loss:
                why = f"It was deleted before the loss: {self._name} no longer had it at {when}."
                self._leave_alone(copies[0], why)
            else:
                self._doubt(graph, f"{self._name} no longer had it at {when}, which may have been before the loss.")

    async def _find_those_that_were_deleted(self) -> None:
        """An older disk, or a restore of an older backup, brings such graphs back. A restore never deletes one."""
        if self._shard is None or self._saved is None:
            return
        for graph in self._shard.graphs.keys() - self.taken.keys() - self._saved.versions.keys():
            last = next(self._history.before(graph, self._saved.backup), None)
            if last and last.nodes and await count_nodes(self._shard, graph):
                self.extra[graph] = (
                    f"It was deleted after {last.when}, and the shard has it again. "
                    "Unless a client has created it anew, have it deleted."
                )

    def _add_those_lost_before_its_last_backup(self) -> None:
        """The shard still holds what was last saved of it, so that backup may have come after the loss."""
        history = self._history
        for backup in (backup for backup in history.backups if history.is_sound(backup, self._name)):
            had = self._owned_in(history.as_it_was_before(backup))
            saved = [each for each in had if each.graph not in backup.shards[self._name].failed]
            broken = [each for each in saved if is_a_break(each.nodes, history.most_nodes(backup, each.graph))]
            is_its_newest = self._saved is not None and backup is self._saved.backup
            if is_its_newest:
                self.notes.append(self._does_not_look_lost(backup.id, has_earlier_backups=bool(had)))
            if len(broken) > len(had) / 2 or (broken and is_its_newest):
                for version in broken:
                    self.taken.setdefault(version.graph, Candidate(Claim.LOST)).copies.append(version)
                    self._doubt(version.graph, f"It was already gone, or nearly empty, in backup {backup.id}.")
                return

    def _does_not_look_lost(self, backup: str, *, has_earlier_backups: bool) -> str:
        note = f"{self._name} still has most of what backup {backup} has of it, so check that it is the right shard."
        if has_earlier_backups:
            listing = Command("snapshot", "list", self._history.folder.path)
            note += f" If the loss came before that backup, add --backup with an earlier one: {listing}."
        return note

    def _owned_in(self, history: BackupHistory | None) -> list[Version]:
        """The graphs with content that were this shard's, or were about to be, when that history ended."""
        if history is None:
            return []
        saved = history.before_any_loss(self._name)
        held_by_others = history.last_held_by_others(self._name, self._owners.before_the_loss)
        versions = [version for held, _ in held_by_others.values() for version in held]
        versions += saved.versions.values() if saved else ()
        ours = (each for each in versions if each.nodes and self._owner_before_the_loss(each.graph) == self._name)
        return list({version.graph: version for version in ours}.values())


def _remains_when_listed(saved: Mapping[str, Version], record: ShardRecord) -> dict[str, Remains]:
    """What the shard's last listing shows of the saved graphs that have content."""
    listed, counts = set(record.graphs), record.sample.nodes if record.sample else {}
    return {
        graph: Remains.by_count(version.nodes, [counts.get(graph)] if graph in listed else [])
        for graph, version in saved.items()
        if version.nodes
    }
