"""What a restore from a folder of backups is to do with each graph. The fleet is only read."""

import asyncio
import enum
import time
from collections import Counter
from dataclasses import dataclass, field
from pathlib import Path

from console.backup import selection
from console.backup.selection import Origin
from console.change.session import Session
from console.graph.move import Move
from console.graph.row_history import share_still_there
from console.rules.consent import Consent
from console.store.backup_folder import BackupFolder, SavedGraph
from console.store.restore_progress import RestoreProgress
from console.support import text
from console.support.command import Command
from console.support.outcome import Outcome
from probes.errors import FleetError
from probes.placement import Placement

_MOST_NOTES = 10


@dataclass(frozen=True)
class RestoreRequest:
    folder: Path
    lost: tuple[str, ...] = ()  # with none, the whole fleet
    backup: str | None = None
    shard: str | None = None  # for graphs that no placement gives an owner
    consent: Consent = field(default_factory=Consent)

    def command(self) -> Command:
        """Less the flags of its `consent`."""
        command = Command("snapshot", "restore", self.folder)
        for flag, values in {"--lost": self.lost, "--backup": [self.backup], "--shard": [self.shard]}.items():
            command = command.plus(*(word for value in values if value for word in (flag, value)))
        return command


class Intent(enum.StrEnum):
    """What is to happen to a graph, in words that follow a count."""

    RESTORE = "missing or empty, to be restored"
    MERGE = "with content, to be merged: what clients wrote stays"
    REPLACE = "with content, to be archived and REPLACED"
    COMPARE = "with content, to be left as they are"


@dataclass
class Recovery:
    """What a restore will do; and once it has run, what it did."""

    backups: dict[str, dict[str, object]]  # by shard: the backup's id, when it began, and its age
    intents: dict[Move, Intent]
    outcome: Outcome
    actions: dict[str, str] = field(default_factory=dict)  # by graph
    conflicts: dict[str, tuple[str, ...]] = field(default_factory=dict)  # where a client's newer value stayed

    @property
    def to_write(self) -> list[str]:
        return [move.graph for move, intent in self.intents.items() if intent is not Intent.COMPARE]

    def preview(self) -> list[tuple[str, str]]:
        lines = []
        for shard, backup in self.backups.items():
            age = text.age(max(1.0, float(str(backup["age_s"]))))
            lines.append(("From", f"{shard} as it was {age} ago, at {backup['at']} (backup {backup['id']})"))
        for intent, count in Counter(self.intents.values()).items():
            lines.append(("Graphs", f"{count:,} {intent}"))
        onto = Counter(move.target for move in self.intents)
        lines.append(("Onto", text.some([f"{shard} ({count:,})" for shard, count in onto.most_common()], 6) or "-"))
        return lines + [("Note", note) for note in self.outcome.notes]

    def summary(self) -> str:
        counts = [f"{count:,} {action}" for action, count in Counter(self.actions.values()).items()]
        words = f"Graphs: {', '.join(counts)}; verified and on disk." if counts else "No graph was restored."
        if self.conflicts:
            words += f" Clients' newer values stayed in {text.some(sorted(self.conflicts))}."
        return words


class Planner:
    def __init__(self, opened: Session, folder: BackupFolder, request: RestoreRequest, begun: RestoreProgress) -> None:
        self.entries: dict[Move, SavedGraph] = {}
        self._session, self._folder, self._request, self._begun = opened, folder, request, begun
        self._origins: dict[str, Origin] = {}
        self._recovery = Recovery({}, {}, Outcome("restore"))
        self._not_its_own: list[Move] = []
        self._were_hashed = False

    async def plan(self, origins: list[Origin]) -> Recovery:
        recovery, shards = self._recovery, tuple(self._session.shards)
        self._origins = {origin.shard: origin for origin in origins}
        self._were_hashed = selection.placed_by_hashing(origins)
        origins = [origin for origin in map(self._what_was_lost_of, origins) if origin]
        for origin in origins:
            self._describe(origin)
        copies, notes = selection.one_copy_each(origins)
        recovery.outcome.notes += notes[:_MOST_NOTES]
        placement = self._placement(shards)
        for origin, entry in copies:
            owner = self._owner(entry.graph, origin, placement)
            self.entries[Move(entry.graph, origin.shard, owner, entry.bytes)] = entry
        await self._session.each("looking", list(self.entries), self._look, recovery.outcome)
        for move in self._not_its_own[:_MOST_NOTES]:
            command = Command("snapshot", "restore", self._folder.file(self.entries[move]), "--merge")
            recovery.outcome.notes.append(
                f"{move.graph} was on {move.target} before the loss, and is left alone. "
                f"To add the rows that {move.source} had of it, run {command}."
            )
        return recovery

    def _what_was_lost_of(self, origin: Origin) -> Origin | None:
        """Of a shard that is not lost, the graphs that have since been moved onto one that is."""
        lost = self._request.lost
        if not lost or origin.shard in lost:
            return origin
        placement = self._placement((*self._session.shards, *lost))
        graphs = [entry.graph for entry in origin.entries if origin.owned(entry.graph)]
        moved = {graph for graph in graphs if placement and placement.owner(graph) in lost}
        return origin.only(moved) if moved else None

    def _describe(self, origin: Origin) -> None:
        manifest, notes = origin.manifest, self._recovery.outcome.notes
        age = round(time.time() - manifest.started_at, 1)
        self._recovery.backups[origin.shard] = {
            "id": manifest.id,
            "at": text.timestamp(manifest.started_at),
            "age_s": age,
        }
        if not manifest.shards[origin.shard].is_whole:
            notes.append(f"That backup does not have {origin.shard} whole.")
        foreign = f"BEWARE: this is a backup of the context {manifest.context}."
        if manifest.context not in (None, self._session.access.settings.context) and foreign not in notes:
            notes.append(foreign)

    def _placement(self, shards: tuple[str, ...]) -> Placement | None:
        settings = self._session.access.settings
        versions = [shard.client.version for shard in self._session.shards.values()]
        if settings.placement_is_unknown(versions) and not self._were_hashed:
            return None
        return settings.placement_for(shards, versions)

    def _owner(self, graph: str, origin: Origin, placement: Placement | None) -> str:
        shards = self._session.shards
        if placement:
            return placement.owner(graph)
        holders = [name for name, shard in shards.items() if graph in shard.graphs]
        choices = (holders if len(holders) == 1 else [], [origin.shard], [self._request.shard], list(shards)[:2])
        for choice in choices:
            if len(choice) == 1 and choice[0] in shards:
                return str(choice[0])
        raise FleetError(
            f"{origin.shard} is not in the list, and only your resolver knows where '{graph}' belongs",
            "Add --placement hrw if it hashes the list, or --shard with the shard that takes its place.",
        )

    async def _look(self, move: Move) -> None:
        request = self._request
        never_left = request.lost and move.source not in request.lost and await self._has_nodes(move.source, move.graph)
        if never_left:
            return
        if not await self._has_nodes(move.target, move.graph):
            intent = Intent.RESTORE
        elif request.consent.replace:
            intent = Intent.REPLACE
        elif move.graph in self._begun.graphs or request.consent.merge:
            intent = Intent.MERGE
        elif not request.lost:
            intent = Intent.COMPARE
        elif await self._was_another_shards(move):
            self._not_its_own.append(move)
            return
        else:
            intent = Intent.MERGE
        self._recovery.intents[move] = intent

    async def _has_nodes(self, name: str, graph: str) -> bool:
        shard = self._session.shards.get(name)
        return bool(shard and graph in shard.graphs and await shard.ask_about("NodeCount", graph))

    async def _was_another_shards(self, move: Move) -> bool:
        """Whether the lost shard had only a stray copy, or the graph has been moved since the backup."""
        origin = self._origins[move.source]
        if move.source == move.target or move.source not in self._request.lost:
            return False
        before_the_loss = self._placement((*self._session.shards, move.source))
        if before_the_loss and before_the_loss.owner(move.graph) == move.source:
            return False
        if before_the_loss and not origin.owned(move.graph):
            return True
        there = await self._session.shards[move.target].read(move.graph)
        saved = await asyncio.to_thread(self._folder.read, self.entries[move])
        return there is not None and share_still_there(saved.rows, there.rows) > 0.5
