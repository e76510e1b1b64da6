"""What the snapshot commands do with a folder of backups."""

import asyncio
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import asdict, dataclass
from typing import Any

import click
import msgspec

from console.backup import create
from console.backup import restore as restoring
from console.backup.history import BackupHistory
from console.backup.restore_report import RestoreReport
from console.backup.restore_request import RestoreRequest
from console.change.throttle import Limits
from console.cli import output
from console.cli.options import Callback, confirm, with_fleet
from console.cli.steps import INTERRUPTED, consent_from
from console.graph import names
from console.rebalance.set_aside import grouped
from console.rules.consent import Consent
from console.rules.restore import OnExisting
from console.settings.resolve import Settings
from console.store import manifests
from console.store.backup_folder import BackupFolder
from console.store.manifests import Manifest
from console.support import text
from console.support.command import Command
from console.support.places import Place
from probes.errors import FleetError


def save(settings: Settings, request: create.BackupRequest, limits: Limits, as_json: bool) -> None:
    with output.progress() as report:
        done = with_fleet(
            settings,
            lambda access: create.back_up(access, request, limits=limits, report=report, waiting=output.note),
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
    faults = done.table_faults()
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
    shards = {name: {"whole": part.is_whole, **msgspec.to_builtins(part)} for name, part in manifest.shards.items()}
    at = text.timestamp(manifest.started_at)
    return {"ok": manifest.is_whole, "id": manifest.id, "sequence": manifest.sequence, "at": at, "shards": shards}


@dataclass(frozen=True)
class Listing:
    """A folder's backups, or the versions of one graph in them."""

    headers: Sequence[str]
    right: Sequence[int]
    rows: Sequence[Sequence[str]]
    as_json: Mapping[str, object]
    footnote: str

    def show(self) -> None:
        output.table(self.headers, self.rows, right=self.right)
        output.note(self.footnote)


def listing(folder: BackupFolder, graph: str | None) -> Listing:
    history, path = BackupHistory(folder), folder.path
    for name, error in folder.damaged.items():
        output.note(f"Backup {name} is DAMAGED: {error.cause}.")
    for warning in manifests.clock_warnings(history.backups):
        output.note(warning)
    if graph is None:
        rows = []
        for manifest in history.backups:
            graphs = sum(part.graphs for part in manifest.shards.values())
            lacking = [shard for shard, part in manifest.shards.items() if not part.is_whole]
            rows.append((manifest.id, text.count(len(manifest.shards)), text.count(graphs), text.some(lacking) or "-"))
        rows += [(name, "-", "-", "its manifest is damaged") for name in folder.damaged]
        proof = folder.proof()
        as_json = {
            "backups": [_json(manifest) for manifest in history.backups],
            "damaged": list(folder.damaged),
            "proof": proof.as_json() if proof else None,
        }
        footnote = f"{text.plural(len(rows), 'backup')} in {path}" + (f". {proof}" if proof else "")
        return Listing(("backup", "shards", "graphs", "incomplete"), [1, 2], rows, as_json, footnote)
    versions = history.describe(graph)
    return Listing(
        ("backup", "saved", "shard", "nodes", "size", "state"),
        [3, 4],
        [
            (each.backup, each.at, each.shard or "-", text.count(each.nodes), text.size(each.bytes), each.state)
            for each in versions
        ],
        {"graph": graph, "versions": [asdict(version) for version in versions]},
        f"To restore one, run {Command('snapshot', 'restore', path, '--graph', graph, '--backup', 'BACKUP')}.",
    )


def show(folder: BackupFolder, graph: str | None, as_json: bool) -> None:
    found = listing(folder, graph)
    if graph and not found.rows:
        raise FleetError(f"no backup in {folder.path} has '{graph}'", names.how_to_check(graph))
    if as_json:
        output.emit_json(found.as_json)
    else:
        found.show()


def plan_options(command: Callback) -> Callback:
    options = [
        click.option("--dry-run", is_flag=True, help="Show what would change, and change nothing."),
        click.option("--exclude", multiple=True, metavar="NAME", help="Do not restore this graph or SQL table."),
        click.option("--tables-to", multiple=True, metavar="OLD=NEW", help="Put OLD's SQL tables on the shard NEW."),
        click.option("--merge", is_flag=True, help="If a graph has content, add what it lacks."),
        click.option("--replace", is_flag=True, help="If a graph has content, archive and overwrite it."),
    ]
    for option in reversed(options):
        command = option(command)
    return command


def on_existing_from(given: Mapping[str, Any]) -> OnExisting:
    if given["merge"] and given["replace"]:
        raise click.UsageError("give --merge or --replace, not both")
    return OnExisting.MERGE if given["merge"] else OnExisting.REPLACE if given["replace"] else OnExisting.SET_ASIDE


def consent_to_restore(given: Mapping[str, Any]) -> Consent:
    """In a restore, --lost and --merge say what to bring back and how, so they are part of the request."""
    return consent_from({name: value for name, value in given.items() if name not in ("lost", "merge")})


def folder_of(settings: Settings) -> Place:
    """Return the context's backup_dir, for a command that was given no folder."""
    if settings.backup_dir is None:
        raise click.UsageError("give the folder of backups, or set backup_dir in the context")
    BackupFolder(settings.backup_dir, settings).require_backups()
    return settings.backup_dir


def show_preview(lines: Iterable[tuple[str, str]]) -> None:
    for label, words in lines:
        output.note(f"{label:<9}{words}")


def show_report(done: RestoreReport, more_of_the_plan: Iterable[tuple[str, str]] = ()) -> None:
    if done.is_a_dry_run:
        output.labelled([*done.preview(), *more_of_the_plan])
    output.say(done.summary())
    output.labelled(done.lines(), indent=2)


def restore(settings: Settings, request: RestoreRequest, limits: Limits, *, yes: bool, as_json: bool) -> None:
    async def ask(planned: RestoreReport) -> None:
        output.end_progress()
        show_preview([*planned.preview(), *([("Writers", planned.writers)] if yes else [])])
        await asyncio.to_thread(confirm, settings, planned.question, yes)

    with output.progress() as report:
        done = with_fleet(
            settings,
            lambda access: restoring.restore(access, request, ask, limits=limits, report=report),
            interrupted=INTERRUPTED,
            needed=not (request.is_for_named_graphs and request.shard),
        )
    only = next(iter(done.graphs.values())) if request.is_for_one_graph else None
    if as_json:
        output.emit_json(done.as_json())
    elif only is None or done.ok or request.dry_run:
        show_report(done)
    if request.dry_run:
        return
    if only and not done.ok:
        raise FleetError(f"{only.graph} was not restored on {only.shard}", only.why)
    done.require_ok()
