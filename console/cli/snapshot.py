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
from console.cli.steps import consent_from, deleted_option, leave_option, limits_from, owner_option, throttle_options
from console.settings.resolve import Settings
from console.store import audit, manifests
from console.store.archive import Archive
from console.support import text, typed_path
from probes.errors import FleetError, InputError

shard_option = click.option(
    "--shard", metavar="ENDPOINT", help="Use this shard, and not the one where clients look for the graph."
)
backup_option = click.option("--backup", "backup_id", metavar="ID", help="Go by this backup, and not the newest.")


@click.group()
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
@click.argument("file", metavar="FILE|DIR")
@click.option("--lost", multiple=True, metavar="ENDPOINT", help="Restore what this shard held before it lost its disk.")
@click.option("--graph", "only", metavar="GRAPH", help="From DIR, this graph alone.")
@backup_option
@click.option("--as", "graph", metavar="GRAPH", help="Restore under another name.")
@shard_option
@click.option("--merge", is_flag=True, help="If the graph has content, add what it lacks.")
@click.option("--replace", is_flag=True, help="If the graph has content, archive and overwrite it. Pause its writers.")
@owner_option
@leave_option
@deleted_option
@throttle_options
@yes_option
@json_option
@fleet_options()
def restore_command(settings: Settings, file: str, only: str | None, backup_id: str | None, **flags: Any) -> None:
    """Restore from a folder of backups: a lost shard, one graph, or else every graph. Or restore one file.

    A file is a snapshot, its name in the archive, a raw export of a graph, or a GRAPH.mp of engine 0.31.
    """
    if flags["merge"] and flags["replace"]:
        raise click.UsageError("give --merge or --replace, not both")
    consent = consent_from({**flags, "lost": ()})  # here, --lost says what to restore
    path, lost = locate(settings.state_dir, file), lists(flags["lost"])
    if not path.is_dir() and (lost or only or backup_id):
        raise InputError(f"{path} is not a folder of backups", "Give the one that `snapshot save --all` wrote to.")
    if (lost and only) or (flags["graph"] and path.is_dir() and not only):
        raise click.UsageError("--graph is for one graph, and takes no --lost; with a folder, --as needs it")
    request = RestoreRequest(path, lost, only, flags["graph"], backup_id, flags["shard"], consent)
    backups.restore(settings, request, limits_from(flags), yes=flags["yes"], as_json=flags["as_json"])


@snapshot.command("verify")
@click.argument("file", metavar="FILE|DIR")
@backup_option
@json_option
@fleet_options()
def verify_command(settings: Settings, file: str, backup_id: str | None, as_json: bool) -> None:
    """Check every backup in a folder, or one file, with no fleet."""
    path = locate(settings.state_dir, file)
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
@json_option
@fleet_options()
def list_command(settings: Settings, graph: str | None, only: str | None, as_json: bool) -> None:
    """The local archive, or the backups in a folder, newest first."""
    if graph and only:
        backups.show_versions(typed_path.parse(graph), only, as_json)
        return
    with contextlib.suppress(InputError):  # a graph's name need not make a path
        graph = str(folder) if graph and manifests.paths(folder := typed_path.parse(graph)) else graph
    if graph and manifests.paths(Path(graph)):
        backups.show(Path(graph), as_json)
        return
    graph = graph or only
    store = Archive(settings.state_dir)
    entries = store.entries()
    rows = [(path, header) for path, header in entries if header and graph in (None, header.graph)]
    unreadable = [str(path) for path, header in entries if header is None]
    if as_json:
        listed = [{"file": str(path), **asdict(header)} for path, header in rows]
        output.emit_json({"snapshots": listed, "unreadable": unreadable})
        return
    if rows:
        cells = (
            (text.timestamp(h.saved_at), h.graph, text.count(h.nodes), text.size(h.bytes), h.reason, p.name)
            for p, h in rows
        )
        output.table(("saved", "graph", "nodes", "unpacked", "why", "file"), cells, right=[2, 3])
    output.note(f"{text.plural(len(rows), 'snapshot')} in {store.folder}")
    if graph and not rows:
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
@yes_option
@json_option
@fleet_options()
def prune_command(
    settings: Settings, folder: Path | None, older_than: float, keep: int, yes: bool, as_json: bool
) -> None:
    """Delete old backups from DIR. With no DIR, delete this fleet's old snapshots from the local archive.

    It keeps your newest --keep backups, and every backup younger than --older-than. It also keeps that many complete
    backups of each shard, and any that holds the only good copy of a graph.
    """
    if folder:
        backups.prune(settings, folder, older_than=older_than, keep=keep, yes=yes, as_json=as_json)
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
