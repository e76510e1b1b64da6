"""What the snapshot commands do with a folder of backups."""

import asyncio
from dataclasses import asdict
from pathlib import Path

from console.backup import create, recovery, retention
from console.change.throttle import Limits
from console.cli import output
from console.cli.options import confirm, with_fleet
from console.cli.steps import INTERRUPTED
from console.rebalance.status import grouped
from console.settings.resolve import Settings
from console.store import audit, manifests
from console.store.backup_folder import BackupFolder
from console.store.manifests import Manifest
from console.support import codec, text
from probes.errors import FleetError


def save(settings: Settings, request: create.BackupRequest, limits: Limits, as_json: bool) -> None:
    with output.progress() as report:
        done = with_fleet(
            settings,
            lambda access: create.back_up(access, request, limits=limits, report=report),
            interrupted="Interrupted, so this backup does not count. The next run keeps what it had saved.",
        )
    manifest = done.manifest
    if as_json:
        output.emit_json(
            {"folder": str(request.folder), "graphs": done.graphs, "stored": done.stored, **_json(manifest)}
        )
    else:
        output.say(done.summary())
    faults = []
    for shard, part in manifest.shards.items():
        for note in part.notes:
            output.note(f"{shard}: {note}.")
        reasons = [part.error] if part.error else grouped(dict(part.failed))[:5]
        faults += [why if shard in why.partition(" ")[0] else f"{shard}: {why}" for why in reasons]
    if faults:
        raise FleetError("\n".join(["not every shard was saved whole; the others were.", *faults]))


def _json(manifest: Manifest) -> dict[str, object]:
    shards = {name: {"whole": part.is_whole, **codec.encode(part)} for name, part in manifest.shards.items()}
    return {"ok": manifest.is_whole, "id": manifest.id, "at": text.timestamp(manifest.started_at), "shards": shards}


def show(path: Path, as_json: bool) -> None:
    BackupFolder(path).require_backups()
    found = list(manifests.readable(path))
    if as_json:
        output.emit_json({"backups": [_json(manifest) for manifest in found]})
        return
    rows = []
    for manifest in found:
        graphs = sum(part.graphs for part in manifest.shards.values())
        lacking = [shard for shard, part in manifest.shards.items() if not part.is_whole]
        rows.append((manifest.id, text.count(len(manifest.shards)), text.count(graphs), text.some(lacking) or "-"))
    output.table(("backup", "shards", "graphs", "not whole"), rows, right=[1, 2])


def restore(settings: Settings, request: recovery.RestoreRequest, limits: Limits, *, yes: bool, as_json: bool) -> None:
    writers = "Their writers must be paused." if request.consent.replace else "Clients can keep writing."
    question = f"Restore them? {writers}"

    async def ask(planned: recovery.Recovery) -> None:
        output.end_progress()
        for label, words in planned.preview():
            output.note(f"{label:<8}{words}")
        await asyncio.to_thread(confirm, settings, question, yes)

    with output.progress() as report:
        done = with_fleet(
            settings,
            lambda access: recovery.recover(access, request, ask, limits=limits, report=report),
            interrupted=INTERRUPTED,
        )
    outcome = done.outcome
    if as_json:
        graphs = [
            {"graph": move.graph, "shard": move.target, "action": done.actions.get(move.graph)} for move in done.intents
        ]
        facts = {"backups": done.backups, "graphs": graphs, "conflicts": done.conflicts}
        output.emit_json({"ok": outcome.ok, **facts, **asdict(outcome)})
    else:
        output.say(done.summary())
        output.labelled((("set aside", line) for line in grouped(outcome.set_aside)), indent=2)
    if not outcome.ok:
        cause = f"the restore is incomplete: {text.some(sorted(outcome.set_aside))} set aside"
        raise FleetError(cause, "Each reason says what to do. The same command goes on where this one stopped.")


def prune(settings: Settings, path: Path, *, older_than: float, keep: int, yes: bool, as_json: bool) -> None:
    folder = BackupFolder(path)
    folder.require_backups()
    with folder.in_use(alone=True):
        found = retention.expired(folder, older_than=older_than, keep=keep)
        paths = [*found.manifests, *found.pieces]
        size = sum(each.stat().st_size for each in paths)
        what = f"{text.plural(len(found.manifests), 'backup')} and {text.plural(len(found.pieces), 'file')}"
        if paths:
            confirm(settings, f"Delete {what} that no other backup needs ({text.size(size)})?", yes)
            retention.delete(found)
            audit.write(settings, "snapshot prune", "done", folder=str(path), changed=len(paths))
    if as_json:
        backups = [each.stem for each in found.manifests]
        output.emit_json({"deleted": [str(each) for each in paths], "bytes": size, "backups": backups})
    else:
        output.say(f"Deleted {what}, {text.size(size)}.")
