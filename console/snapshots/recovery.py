"""Restoring a lost shard, or a whole fleet, from a folder of backups. Clients may be writing meanwhile."""

import asyncio
import contextlib
import enum
import time
from collections import Counter
from collections.abc import Awaitable, Callable, Mapping
from dataclasses import dataclass, field
from pathlib import Path

from console.custody import audit, logbook, precedent
from console.custody.consent import Consent
from console.custody.content import Content, compute
from console.custody.move import End, Move
from console.custody.session import Outcome, Progress, Report, Session, ShardsDown, session
from console.custody.shard import Shard
from console.custody.throttle import Limits
from console.settings.access import Access
from console.settings.resolve import require_sound
from console.snapshots import selection
from console.snapshots.begun import Begun
from console.snapshots.continuity import carries_on
from console.snapshots.folder import Entry, Folder
from console.snapshots.refill import Refill
from console.snapshots.restore import Mode
from console.snapshots.selection import Origin
from console.support import text
from console.watch import last_seen
from probes.errors import FleetError
from probes.placement import Placement


@dataclass(frozen=True)
class Request:
    folder: Path
    lost: tuple[str, ...] = ()  # with none, the whole fleet
    backup: str | None = None
    mode: Mode | None = None
    shard: str | None = None  # for graphs that no placement gives an owner
    owners: Mapping[str, str] = field(default_factory=dict)
    leave_behind: bool = False

    def words(self) -> list[object]:
        words: list[object] = ["snapshot", "restore", self.folder]
        for flag, values in {"--lost": self.lost, "--backup": [self.backup], "--shard": [self.shard]}.items():
            words += [word for value in values if value for word in (flag, value)]
        words += [word for graph, agent in self.owners.items() for word in ("--owner", f"{graph}={agent}")]
        if self.mode:
            words.append(f"--{self.mode}")
        if self.leave_behind:
            words.append("--leave-behind")
        return words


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
            age = text.duration(max(1.0, float(str(backup["age_s"]))))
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


Confirm = Callable[[Recovery], Awaitable[None]]


async def recover(
    access: Access, request: Request, confirm: Confirm, *, limits: Limits | None = None, report: Report | None = None
) -> Recovery:
    settings, folder, started = access.settings, Folder(request.folder), time.monotonic()
    begun = Begun(settings.state_dir, request.folder, request.lost, request.backup)
    folder.require_backups()
    shards = await _todays_list(access)
    with folder.in_use():
        origins = await asyncio.to_thread(_origins, folder, request, begun)
        consent = Consent(request.leave_behind, command=request.words())
        try:
            async with session(access, shards, locked=False, limits=limits, report=report) as opened:
                planner = _Planner(opened, folder, request, begun)
                recovery = await planner.plan(origins)
        except ShardsDown as error:
            error.next_step = "Start an engine there, on an empty folder if its disk is gone; or take it off the list."
            raise
        await confirm(recovery)
        with audit.change(settings, "snapshot restore", folder=str(request.folder), lost=request.lost) as entry:
            begun.save({origin.shard: origin.manifest.id for origin in origins}, recovery.to_write)
            async with session(access, shards, locked=True, limits=limits, report=report, consent=consent) as opened:
                await _carry_out(opened, folder, request, planner.entries, recovery)
            entry |= {"changed": recovery.outcome.changed, "set_aside": sorted(recovery.outcome.set_aside)}
    if recovery.outcome.ok:
        begun.end()
        for origin in origins:
            last_seen.settle(settings.state_dir, origin.shard)
    recovery.outcome.seconds = time.monotonic() - started
    return recovery


async def _todays_list(access: Access) -> tuple[str, ...]:
    shards = await access.endpoints()
    require_sound(shards)
    theirs = None
    with contextlib.suppress(FleetError):  # it may be down with the shard
        theirs = await access.gateway_list()
    if theirs and set(theirs) != set(shards):
        raise FleetError(
            "refused: our list differs from the gateway's, so owners are in doubt", "See `fleetctl doctor`."
        )
    doubt = precedent.outdated_list(access.settings)
    if doubt:
        raise doubt
    return shards


def _origins(folder: Folder, request: Request, begun: Begun) -> list[Origin]:
    """A restore that was cut short goes on from the same backups: a later one has only its half-done work."""
    if begun.backups and not request.backup:
        with contextlib.suppress(FleetError):  # pruned
            return [selection.origins(folder, [shard], backup)[0] for shard, backup in begun.backups.items()]
    return selection.origins(folder, request.lost, request.backup)


class _Planner:
    def __init__(self, opened: Session, folder: Folder, request: Request, begun: Begun) -> None:
        self.entries: dict[Move, Entry] = {}
        self._session, self._folder, self._request, self._begun = opened, folder, request, begun
        self._origins: dict[str, Origin] = {}
        self._recovery = Recovery({}, {}, Outcome("restore"))
        self._not_its_own: list[str] = []

    async def plan(self, origins: list[Origin]) -> Recovery:
        recovery = self._recovery
        self._origins = {origin.shard: origin for origin in origins}
        for origin in origins:
            began = origin.manifest.started_at
            age = round(time.time() - began, 1)
            recovery.backups[origin.shard] = {"id": origin.manifest.id, "at": text.timestamp(began), "age_s": age}
            if not origin.manifest.shards[origin.shard].is_whole:
                recovery.outcome.notes.append(f"That backup does not have {origin.shard} whole.")
        if self._begun.backups:
            recovery.outcome.notes.append("This goes on with an unfinished restore. For another backup, add --backup.")
        copies, notes = selection.one_copy_each(origins)
        recovery.outcome.notes += notes[:10]
        placement = self._placement(tuple(self._session.shards), origins)
        for origin, entry in copies:
            self.entries[Move(entry.graph, origin.shard, self._owner(entry.graph, origin, placement), entry.bytes)] = (
                entry
            )
        await self._session.each("looking", list(self.entries), self._look, recovery.outcome)
        if self._not_its_own:
            one = text.command("snapshot", "restore", self._request.folder, "--graph", self._not_its_own[0], "--merge")
            recovery.outcome.notes.append(
                f"{text.some(self._not_its_own)}: on another shard, which had it before the loss, so left alone. "
                f"To add the backup's rows all the same, run `{one}`."
            )
        return recovery

    def _placement(self, shards: tuple[str, ...], origins: list[Origin]) -> Placement | None:
        settings = self._session.access.settings
        versions = [shard.client.version for shard in self._session.shards.values()]
        if settings.placement_is_unknown(versions) and not selection.placed_by_hashing(origins):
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
        target, request = self._session.shards[move.target], self._request
        nodes = await target.ask_about("NodeCount", move.graph) if move.graph in target.graphs else 0
        if not nodes:
            intent = Intent.RESTORE
        elif request.mode is Mode.REPLACE:
            intent = Intent.REPLACE
        elif move.graph in self._begun.graphs or request.mode is Mode.MERGE:
            intent = Intent.MERGE
        elif not request.lost:
            intent = Intent.COMPARE
        elif await self._was_another_shards(move):
            self._not_its_own.append(move.graph)
            return
        else:
            intent = Intent.MERGE
        self._recovery.intents[move] = intent

    async def _was_another_shards(self, move: Move) -> bool:
        """Whether the lost shard had only a stray copy, or the graph has been moved since the backup."""
        origin = self._origins[move.source]
        if move.source == move.target:
            return False
        before_the_loss = self._placement((*self._session.shards, move.source), list(self._origins.values()))
        if before_the_loss and before_the_loss.owner(move.graph) == move.source:
            return False
        if before_the_loss and not origin.owned(move.graph):
            return True
        there = await self._session.shards[move.target].read(move.graph)
        saved = await asyncio.to_thread(self._folder.read, self.entries[move])
        return there is not None and carries_on(there.rows, saved.rows)


async def _carry_out(
    opened: Session, folder: Folder, request: Request, entries: Mapping[Move, Entry], recovery: Recovery
) -> None:
    todo, outcome = list(recovery.intents), recovery.outcome
    refill = Refill(opened, request.owners, of_a_lost_shard=bool(request.lost))

    async def fill(move: Move) -> None:
        entry, intent = entries[move], recovery.intents[move]
        content = await _read(folder, entry)
        mode = {Intent.COMPARE: None, Intent.REPLACE: Mode.REPLACE}.get(intent, Mode.MERGE)
        recovery.actions[move.graph], conflicts = await refill.fill(move, entry.type, content, mode)
        if conflicts:
            recovery.conflicts[move.graph] = conflicts

    await logbook.tell_other_plans(opened, {move.graph for move in todo}, but="")
    await opened.each_shard(todo, End.TARGET, Shard.require_disk, outcome)
    await opened.each("restoring", todo, fill, outcome)
    opened.report(Progress("putting it on disk"))
    await opened.each_shard(todo, End.TARGET, refill.persist, outcome)
    for graph in outcome.set_aside:
        recovery.actions.pop(graph, None)
    outcome.unchanged = sum(action == "unchanged" for action in recovery.actions.values())
    outcome.changed = len(recovery.actions) - outcome.unchanged


async def _read(folder: Folder, entry: Entry) -> Content:
    try:
        return await compute(entry.bytes, lambda: folder.read(entry))
    except FleetError as error:
        earlier = await asyncio.to_thread(selection.intact_backup_of, folder, entry.graph)
        if earlier is None:
            raise FleetError(error.cause, "No other backup there has that graph.") from None
        command = text.command(
            "snapshot", "restore", folder.path, "--graph", entry.graph, "--backup", earlier, "--merge"
        )
        raise FleetError(error.cause, f"For another version of it, run `{command}`.") from None
