"""What the snapshot commands do with a folder of backups."""

import asyncio
import time
from dataclasses import asdict
from pathlib import Path

from console.backup import create, retention
from console.backup import restore as restoring
from console.backup.account import Account
from console.backup.history import BackupHistory
from console.backup.restore_request import RestoreRequest
from console.change.throttle import Limits
from console.cli import output
from console.cli.options import confirm, with_fleet
from console.cli.steps import INTERRUPTED
from console.graph import names
from console.rebalance.set_aside import grouped
from console.settings.resolve import Settings
from console.store import audit, manifests
from console.store.backup_folder import BackupFolder
from console.store.manifests import Manifest
from console.support import codec, text
from console.support.command import Command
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
        counts = {"folder": str(request.folder.absolute()), "graphs": done.graphs, "stored": done.stored}
        changes = {"gone": done.gone, "shrunk": done.shrunk, "warnings": done.warnings}
        output.emit_json({**counts, **changes, **_json(manifest)})
    else:
        for line in (done.summary(), f"It is in {request.folder.absolute()}.", *done.changes()):
            output.say(line)
    for warning in done.warnings:
        output.note(warning)
    faults = []
    for shard, part in manifest.shards.items():
        for note in part.notes:
            output.note(f"{shard}: {note}.")
        reasons = [part.error] if part.error else grouped(dict(part.failed))[:5]
        faults += [why if shard in why.partition(" ")[0] else f"{shard}: {why}" for why in reasons]
    if faults:
        raise FleetError(
            "\n".join(
                [
                    (
                        "this backup is incomplete. Everything but the following was saved. Mend each cause, then "
                        "back up again."
                    ),
                    *faults,
                ]
            )
        )


def _json(manifest: Manifest) -> dict[str, object]:
    shards = {name: {"whole": part.is_whole, **codec.encode(part)} for name, part in manifest.shards.items()}
    at = text.timestamp(manifest.started_at)
    return {"ok": manifest.is_whole, "id": manifest.id, "sequence": manifest.sequence, "at": at, "shards": shards}


def show(path: Path, as_json: bool) -> None:
    BackupFolder(path).require_backups()
    found = list(manifests.readable(path))
    for warning in manifests.clock_warnings(found):
        output.note(warning)
    if as_json:
        output.emit_json({"backups": [_json(manifest) for manifest in found]})
        return
    rows = []
    for manifest in found:
        graphs = sum(part.graphs for part in manifest.shards.values())
        lacking = [shard for shard, part in manifest.shards.items() if not part.is_whole]
        rows.append((manifest.id, text.count(len(manifest.shards)), text.count(graphs), text.some(lacking) or "-"))
    output.table(("backup", "shards", "graphs", "incomplete"), rows, right=[1, 2])


def show_versions(path: Path, graph: str, as_json: bool) -> None:
    history = BackupHistory(BackupFolder(path))
    versions = history.describe(graph)
    if not versions:
        raise FleetError(f"no backup in {path} has '{graph}'", names.how_to_check(graph))
    for warning in manifests.clock_warnings(history.backups):
        output.note(warning)
    if as_json:
        output.emit_json({"graph": graph, "versions": [asdict(version) for version in versions]})
        return
    rows = [
        (each.backup, each.at, each.shard or "-", text.count(each.nodes), text.size(each.bytes), each.state)
        for each in versions
    ]
    output.table(("backup", "saved", "shard", "nodes", "size", "state"), rows, right=[3, 4])
    output.note(f"To restore one, run {Command('snapshot', 'restore', path, '--graph', graph, '--backup', 'BACKUP')}.")


def restore(settings: Settings, request: RestoreRequest, limits: Limits, *, yes: bool, as_json: bool) -> None:
    async def ask(planned: Account) -> None:
        output.end_progress()
        for label, words in planned.preview():
            output.note(f"{label:<9}{words}")
        if yes:
            output.note(f"{'Writers':<9}{planned.writers}")
        await asyncio.to_thread(confirm, settings, planned.question, yes)

    with output.progress() as report:
        account = with_fleet(
            settings,
            lambda access: restoring.restore(access, request, ask, limits=limits, report=report),
            interrupted=INTERRUPTED,
            needed=not (request.is_for_one_graph and request.shard),
        )
    only = next(iter(account.graphs.values())) if request.is_for_one_graph else None
    if as_json:
        output.emit_json(account.as_json() | (only.as_json() if only else {}))
    elif only is None or account.ok:
        output.say(account.summary())
        output.labelled(account.lines(), indent=2)
    if only and not account.ok:
        raise FleetError(f"{only.graph} was not restored on {only.shard}", only.why)
    account.require_ok()


def prune(settings: Settings, path: Path, *, older_than: float, keep: int, yes: bool, as_json: bool) -> None:
    folder = BackupFolder(path)
    folder.require_backups()
    with folder.in_use(alone=True):
        found = retention.expired(folder, older_than=older_than, keep=keep)
        paths = [*found.manifests, *found.pieces]
        size = sum(each.stat().st_size for each in paths)
        what = f"{text.plural(len(found.manifests), 'backup')} and {text.plural(len(found.pieces), 'file')}"
        if paths:
            question = f"Delete {what} from {before(older_than)}, which no other backup needs ({text.size(size)})?"
            confirm(settings, question + _which_backups(path, found), yes)
            retention.delete(found)
            audit.write(settings, "snapshot prune", "done", folder=str(path), changed=len(paths))
    if as_json:
        backups = [each.stem for each in found.manifests]
        output.emit_json({"deleted": [str(each) for each in paths], "bytes": size, "backups": backups})
    else:
        output.say(
            f"Deleted {what}, {text.size(size)}."
            if paths
            else "Nothing was deleted, as --keep and --older-than keep every backup."
        )


def before(older_than: float) -> str:
    """How --older-than was understood, as a date."""
    return f"before {text.timestamp(max(0, time.time() - older_than))}"


def _which_backups(folder: Path, found: retention.Expired) -> str:
    if not found.manifests:
        return ""
    staying = len(manifests.paths(folder)) - len(found.manifests)
    going = text.some(sorted(each.stem for each in found.manifests), 5)
    return f" That deletes {going}, and leaves {text.plural(staying, 'backup')}."
