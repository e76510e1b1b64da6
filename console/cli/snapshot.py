"""snapshot and its commands. `backups` has what they do with a folder of backups."""

import contextlib
from dataclasses import asdict
from pathlib import Path
from typing import Any

import click

from console.backup import compare, create, prune, save, trim, verify
from console.backup.restore_request import RestoreRequest, locate
from console.cli import backups, output
from console.cli.options import (
    PATH,
    NumberType,
    confirm,
    fleet_options,
    json_option,
    lists,
    with_fleet,
    yes_option,
)
from console.cli.sections import SectionedGroup
from console.cli.steps import consent_from, deleted_option, leave_option, limits_from, owner_option, throttle_options
from console.settings.resolve import Settings
from console.store import audit, manifests
from console.store.archive import Archive
from console.support import moments, text, typed_path
from probes.errors import FleetError, InputError

shard_option = click.option(
    "--shard", metavar="ENDPOINT", help="Use this shard, and not the one where clients look for the graph."
)
backup_option = click.option("--backup", "backup_id", metavar="ID", help="Go by this backup, and not the newest.")
backups_option = click.option("--backups", "of_backups", is_flag=True, help="Use the context's backup_dir as DIR.")


@click.group(cls=SectionedGroup)
def snapshot() -> None:
    """Back up the fleet, bring a lost shard back, or save, restore and compare single graphs."""


@snapshot.command("save")
@click.argument("graph", required=False)
@click.option("--all", "everything", is_flag=True, help="Back up every graph into a folder, storing only what changed.")
@click.option("--output", "-o", "path", type=PATH, metavar="FILE|DIR", help="By default, the archive or backup_dir.")
@shard_option
@click.option("--accept-loss", multiple=True, metavar="ENDPOINT", help="This shard's graphs were deleted on purpose.")
@click.option(
    "--accept-deleted", multiple=True, metavar="GRAPH", help="Confirm that clients deleted what this graph lacks."
)
@yes_option
@throttle_options
@json_option
@fleet_options()
def save_command(settings: Settings, graph: str | None, path: Path | None, as_json: bool, **given: Any) -> None:
    """Save a graph to a file, or with --all, back up the fleet while writers run."""
    folder = path or settings.backup_dir
    if given["everything"] == (graph is not None):
        raise click.UsageError("give a GRAPH, or --all")
    if graph is not None:
        _save_one(settings, graph, path, as_json, **given)
    elif given["shard"]:
        raise click.UsageError("--all takes no --shard")
    elif folder:
        request = create.BackupRequest(folder, consent_from(given))
        backups.save(settings, request, limits_from(given), as_json)
    else:
        raise click.UsageError("--all needs -o DIR, or backup_dir in the context")


def _save_one(
    settings: Settings, graph: str, path: Path | None, as_json: bool, shard: str | None, **given: Any
) -> None:
    if path and path.is_dir():
        raise InputError(f"{path} is a folder", "Give a file's name, or back up every graph with --all.")
    deleted = given["accept_deleted"]
    saved = with_fleet(settings, lambda access: save.save(access, graph, shard, path, deleted), needed=not shard)
    file, header = saved.path.absolute(), saved.header
    for note in saved.notes:
        output.note(note)
    if as_json:
        output.emit_json({"file": str(file), **asdict(header), "notes": saved.notes})
    else:
        output.say(f"Saved {graph} ({header.nodes:,} nodes, {header.edges:,} edges) from {header.shard} to {file}")


@snapshot.command("restore")
@click.argument("file", metavar="[FILE|DIR]", required=False)
@click.option("--lost", multiple=True, metavar="ENDPOINT", help="Restore what this shard has lost.")
@click.option("--graph", "graphs", multiple=True, metavar="GRAPH", help="Restore this graph.")
@click.option("--tenant", "tenants", multiple=True, metavar="TENANT", help="Restore this tenant's graphs.")
@click.option("--all", "everything", is_flag=True, help="Restore every graph. With DIR, that is the default.")
@click.option("--at", metavar="TIME", help='Go by the last backup up to then, such as "yesterday 14:00".')
@backup_option
@backups.plan_options
@click.option("--as", "rename", metavar="GRAPH", help="Restore one graph under another name.")
@shard_option
@click.option("--other-fleet", is_flag=True, help="Confirm that these are another fleet's backups.")
@click.option("--no-pause", is_flag=True, help="Do not run the context's pause and resume commands.")
@owner_option
@leave_option
@deleted_option
@throttle_options
@yes_option
@json_option
@fleet_options()
def restore_command(settings: Settings, file: str | None, **flags: Any) -> None:
    """Restore from a folder of backups: a lost shard, some graphs or tenants, or every graph. Or restore one file.

    DIR is the context's backup_dir by default. A file is a snapshot, its name in the archive, a raw export of a graph,
    or a GRAPH.mp of engine 0.31. The plan is shown before anything is changed.
    """
    scopes = [bool(flags["lost"]), bool(flags["graphs"] or flags["tenants"]), flags["everything"]]
    if sum(scopes) > 1 or not (file or any(scopes)):
        raise click.UsageError("say what to restore with one of --lost, --graph or --tenant, and --all; or give a file")
    if flags["at"] is not None and flags["backup_id"] is not None:
        raise click.UsageError("give --at or --backup, not both")
    request = RestoreRequest(
        backups.folder_of(settings) if file is None else locate(settings.state_dir, file),
        lists(flags["lost"]),
        graphs=flags["graphs"],
        tenants=flags["tenants"],
        exclude=flags["exclude"],
        rename=flags["rename"],
        backup=flags["backup_id"],
        at=None if flags["at"] is None else moments.parse(flags["at"], name="--at"),
        shard=flags["shard"],
        other_fleet=flags["other_fleet"],
        pause=not flags["no_pause"],
        dry_run=flags["dry_run"],
        consent=backups.consent_to_restore(consent_from(flags)),
    )
    if not request.source.is_dir() and (any(scopes) or request.backup or request.at):
        advice = "Give the one that `snapshot save --all` wrote to."
        raise InputError(f"{request.source} is not a folder of backups", advice)
    if request.rename and not request.is_for_one_graph:
        raise click.UsageError("with a folder, --as needs one --graph")
    backups.restore(settings, request, limits_from(flags), yes=flags["yes"], as_json=flags["as_json"])


@snapshot.command("verify")
@click.argument("file", metavar="[FILE|DIR]", required=False)
@backup_option
@json_option
@fleet_options()
def verify_command(settings: Settings, file: str | None, backup_id: str | None, as_json: bool) -> None:
    """Check every backup in a folder, or one file, with no fleet. By default, check the context's backup_dir."""
    path = backups.folder_of(settings) if file is None else locate(settings.state_dir, file)
    if not path.exists():
        raise FleetError(f"there is no file or folder {path}", "Check the name, and that its disk is mounted.")
    with output.progress() as report:
        found = verify.verify(path, backup=backup_id, report=report)
    if as_json:
        output.emit_json({"ok": found.ok, **asdict(found)})
    else:
        output.labelled((fault.problem, fault.words) for fault in found.faults)
        output.say(found.summary())
    for warning in found.warnings:
        output.note(warning)
    if found.faults:
        cause = f"{text.plural(len(found.faults), 'file is', 'files are')} damaged or missing"
        raise FleetError(cause, found.advice())
    if found.incomplete:
        raise FleetError(
            f"the newest backup lacks some graphs of {text.some(found.incomplete)}",
            "Older backups may have them. Once those shards answer, back the fleet up again.",
        )


@snapshot.command("list")
@click.argument("graph", metavar="[GRAPH|DIR]", required=False)
@click.option("--graph", "only", metavar="GRAPH", help="List the versions of this graph.")
@backups_option
@json_option
@fleet_options()
def list_command(settings: Settings, graph: str | None, only: str | None, of_backups: bool, as_json: bool) -> None:
    """List the backups in a folder, or the local archive, newest first. With no DIR, backup_dir is listed too."""
    graph = graph or (str(backups.folder_of(settings)) if of_backups else None)
    if graph and only:
        backups.show(typed_path.parse(graph), only, as_json)
        return
    with contextlib.suppress(InputError):  # a graph's name need not make a path
        graph = str(typed) if graph and manifests.paths(typed := typed_path.parse(graph)) else graph
    if graph and manifests.paths(Path(graph)):
        backups.show(Path(graph), None, as_json)
        return
    graph = graph or only
    store = Archive(settings.state_dir)
    entries = store.entries()
    rows = [(path, header) for path, header in entries if header and graph in (None, header.graph)]
    unreadable = [str(path) for path, header in entries if header is None]
    folder = settings.backup_dir
    also = backups.listing(folder, graph) if folder and manifests.paths(folder) else None
    if as_json:
        listed = [{"file": str(path), **asdict(header)} for path, header in rows]
        output.emit_json({"snapshots": listed, "unreadable": unreadable, **(also.as_json if also else {})})
        return
    if also and also.rows:
        also.show()
        output.say()
    if rows:
        cells = (
            (text.timestamp(h.saved_at), h.graph, text.count(h.nodes), text.size(h.bytes), h.reason, p.name)
            for p, h in rows
        )
        output.table(("saved", "graph", "nodes", "unpacked", "why", "file"), cells, right=[2, 3])
    output.note(f"{text.plural(len(rows), 'snapshot')} in {store.folder}")
    if graph and not (rows or (also and also.rows)):
        output.note(f"'{graph}' is neither a folder of backups nor a graph in that archive. Check its name.")
    for path in unreadable:
        output.note(f"Cannot read {path}")


@snapshot.command()
@click.argument("a")
@click.argument("b")
@yes_option
@json_option
@fleet_options()
def diff(settings: Settings, a: str, b: str, as_json: bool, **_: Any) -> None:
    """Compare two snapshots by content. Write live:GRAPH for a graph as it is now."""
    live = any(side.startswith(compare.LIVE) for side in (a, b))
    found = with_fleet(settings, lambda access: compare.compare(access, a, b), needed=live)
    lines = compare.difference_lines(found)
    if as_json:
        output.emit_json({"equal": not lines, **found})
    else:
        output.labelled(lines or [("Equal", "They hold the same nodes, edges and embeddings.")])


@snapshot.command("trim")
@click.argument("graph")
@shard_option
@yes_option
@json_option
@fleet_options()
def trim_command(settings: Settings, graph: str, shard: str | None, yes: bool, as_json: bool) -> None:
    """Make a graph's exports smaller, by emptying the engine's list of its recent changes.

    That list is saved in the archive first. The graph's nodes, edges and embeddings do not change.
    """
    holder = shard or with_fleet(settings, lambda access: save.shard_for(access, graph, existing=True))
    confirm(settings, f"Archive {graph} with its list of recent changes, and empty that list on {holder}?", yes)
    done = with_fleet(settings, lambda access: trim.trim(access, graph, holder), needed=False)
    if as_json:
        output.emit_json(asdict(done))
    else:
        output.say(f"Trimmed {text.size(done.ledger_bytes)} from {graph}. Its ledger is kept in {done.archive}")


@snapshot.command("prune")
@click.argument("folder", metavar="[DIR]", type=PATH, required=False)
@click.option("--older-than", type=NumberType("seconds", bare=False), default="30d", show_default=True)
@click.option(
    "--keep",
    type=NumberType("count"),
    default=1,
    show_default=True,
    help="How many of the newest to keep, of each shard or graph.",
)
@backups_option
@yes_option
@json_option
@fleet_options()
def prune_command(
    settings: Settings, folder: Path | None, of_backups: bool, older_than: float, keep: int, yes: bool, as_json: bool
) -> None:
    """Delete old backups from DIR. With neither DIR nor --backups, delete old snapshots from the local archive.

    It keeps your newest --keep backups, and every backup younger than --older-than. It also keeps that many complete
    backups of each shard, and any that holds the only good copy of a graph.
    """
    if folder or of_backups:
        backups.prune(
            settings, folder or backups.folder_of(settings), older_than=older_than, keep=keep, yes=yes, as_json=as_json
        )
        return
    paths = prune.prunable(settings, older_than=older_than, keep=keep)
    size = sum(path.stat().st_size for path in paths)
    if paths:
        confirm(
            settings,
            f"Delete {text.plural(len(paths), 'snapshot')} from {backups.before(older_than)} "
            f"({text.size(size)}) from the archive?",
            yes,
        )
        # A full disk is the usual reason to prune, so the entry is written afterwards.
        for path in paths:
            with contextlib.suppress(FileNotFoundError):
                path.unlink()
        audit.write(settings, "snapshot prune", "done", changed=len(paths))
    if as_json:
        output.emit_json({"deleted": [str(path) for path in paths], "bytes": size})
    else:
        output.say(f"Deleted {text.plural(len(paths), 'snapshot')}, {text.size(size)}.")
        if settings.backup_dir:
            output.note(f"That was the archive. To prune the backups in {settings.backup_dir}, add --backups.")
