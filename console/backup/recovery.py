"""Restoring a lost shard, or a whole fleet, from a folder of backups. Clients may be writing meanwhile."""

import asyncio
import contextlib
import os
import time
from collections.abc import Awaitable, Callable, Mapping
from dataclasses import replace

from console.backup import selection
from console.backup.intents import Intent, Planner, Recovery, RestoreRequest
from console.backup.refill import Refill
from console.backup.restore import Mode
from console.backup.selection import Origin
from console.change.operation import Operation, operation
from console.change.session import ShardsDown, session
from console.change.shard import Shard
from console.change.throttle import Limits
from console.graph.content import Content, compute
from console.graph.move import End, Move
from console.settings.access import Access
from console.settings.resolve import require_sound
from console.store import plan_history
from console.store.backup_folder import BackupFolder, SavedGraph
from console.store.journal import Journal
from console.store.restore_progress import RestoreProgress
from console.store.shard_memory import Mark, ShardMemory
from console.support.command import Command
from console.support.outcome import Progress, Report
from probes.errors import FleetError

__all__ = ["Recovery", "RestoreRequest", "recover"]

Confirm = Callable[[Recovery], Awaitable[None]]


async def recover(
    access: Access,
    request: RestoreRequest,
    confirm: Confirm,
    *,
    limits: Limits | None = None,
    report: Report | None = None,
) -> Recovery:
    settings, folder, started = access.settings, BackupFolder(request.folder), time.monotonic()
    begun = RestoreProgress(settings.state_dir, request.folder, request.lost, request.backup)
    memory = ShardMemory(settings, request.folder)
    folder.require_backups()
    shards = await _todays_list(access)
    with folder.in_use():
        never_saved = [name for name in request.lost if name in shards and not selection.has_ever_had(folder, name)]
        origins = await asyncio.to_thread(_origins, folder, request, never_saved)
        consent = replace(request.consent, command=request.command())
        try:
            async with session(access, shards, limits=limits, report=report) as opened:
                planner = Planner(opened, folder, request, begun)
                recovery = await planner.plan(origins)
        except ShardsDown as error:
            error.next_step = "Start an engine there, on an empty folder if its disk is gone; or take it off the list."
            raise
        await confirm(recovery)
        async with (
            session(access, shards, limits=limits, report=report, consent=consent) as opened,
            operation(opened, "snapshot restore", folder=str(request.folder), lost=request.lost) as running,
            Journal(settings.state_dir / "restores" / f"{time.time():.0f}-{os.urandom(3).hex()}") as journal,
        ):
            running.outcome.set_aside, running.outcome.notes = recovery.outcome.set_aside, recovery.outcome.notes
            recovery.outcome = running.outcome
            begun.save(recovery.to_write)
            memory.mark(request.lost, Mark.LOST)  # so that no backup takes a half-restored shard for whole
            refill = Refill(opened, journal, of_a_lost_shard=bool(request.lost))
            await _carry_out(running, refill, folder, planner.entries, recovery)
    if recovery.outcome.ok:
        begun.end()
        memory.mark(request.lost or [origin.shard for origin in origins], Mark.SETTLED)
    recovery.outcome.seconds = time.monotonic() - started
    return recovery


def _origins(folder: BackupFolder, request: RestoreRequest, never_saved: list[str]) -> list[Origin]:
    """For a lost shard, the others of its backup too, as graphs may have been moved onto it since."""
    if not request.lost:
        return selection.origins(folder, (), request.backup)
    with_a_past = [name for name in request.lost if name not in never_saved]
    if not with_a_past:
        return selection.beside(folder, selection.newest(folder, request.backup), request.lost)
    found = selection.origins(folder, with_a_past, request.backup)
    return found + selection.beside(folder, min(found, key=lambda origin: origin.manifest.id).manifest, request.lost)


async def _todays_list(access: Access) -> tuple[str, ...]:
    shards = await access.endpoints()
    require_sound(shards)
    theirs = None
    with contextlib.suppress(FleetError):  # it may be down with the shard
        theirs = await access.gateway_list()
    if theirs and set(theirs) != set(shards):
        raise FleetError(
            "refused: our list differs from the gateway's, so owners are in doubt", f"See {Command('doctor')}."
        )
    doubt = plan_history.outdated_list(access.settings)
    if doubt:
        raise doubt
    return shards


async def _carry_out(
    running: Operation, refill: Refill, folder: BackupFolder, entries: Mapping[Move, SavedGraph], recovery: Recovery
) -> None:
    opened, todo, outcome = running.session, list(recovery.intents), recovery.outcome

    async def fill(move: Move) -> None:
        entry, intent = entries[move], recovery.intents[move]
        content = await _read(folder, entry)
        mode = {Intent.COMPARE: None, Intent.REPLACE: Mode.REPLACE}.get(intent, Mode.MERGE)
        recovery.actions[move.graph], conflicts = await refill.fill(move, entry.type, content, mode)
        if conflicts:
            recovery.conflicts[move.graph] = conflicts

    async def require_room(shard: Shard) -> None:
        """For as many tenants as there will be. Each one's size is checked once its file has been read."""
        await shard.require_room({move.graph: 0 for move in todo if move.target == shard.endpoint})

    await running.announce({move.graph for move in todo})
    await opened.each_shard(todo, End.TARGET, require_room, outcome)
    await opened.each_shard(todo, End.TARGET, Shard.require_disk, outcome)
    await opened.each("restoring", todo, fill, outcome)
    opened.report(Progress("putting it on disk"))
    await opened.each_shard(todo, End.TARGET, refill.persist, outcome)
    for graph in outcome.set_aside:
        recovery.actions.pop(graph, None)
    outcome.unchanged = sum(action == "unchanged" for action in recovery.actions.values())
    outcome.changed = len(recovery.actions) - outcome.unchanged


async def _read(folder: BackupFolder, entry: SavedGraph) -> Content:
    try:
        return await compute(entry.bytes, lambda: folder.read(entry))
    except FleetError as error:
        earlier = await asyncio.to_thread(selection.intact_file_of, folder, entry.graph)
        if earlier is None:
            raise FleetError(error.cause, "No other backup there has that graph.") from None
        command = Command("snapshot", "restore", earlier, "--merge")
        raise FleetError(error.cause, f"For an earlier version of it, run {command}.") from None
