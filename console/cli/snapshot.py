"""snapshot and its commands. `backups` has what they do with a folder of backups."""

import contextlib
import os
from dataclasses import asdict
from pathlib import Path
from typing import Any

import click

from console.backup import compare, create, save, trim, verify
from console.backup.restore_request import RestoreRequest, locate
from console.cli import backups, output
from console.cli.options import (
    PATH,
    PLACE,
    confirm,
    fleet_options,
    json_option,
    lists,
    pairs,
    run,
    with_fleet,
    yes_option,
)
from console.cli.prune import prune_command
from console.cli.sections import SectionedGroup
from console.cli.steps import consent_from, deleted_option, leave_option, limits_from, owner_option, throttle_options
from console.settings.resolve import Settings
from console.store import encryption
from console.store.archive import Archive
from console.store.backup_folder import BackupFolder
from console.support import moments, places, text
from console.support.places import BucketUrl, Place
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
@click.option("--output", "-o", "path", type=PLACE, metavar="FILE|DIR", help="By default, the archive or backup_dir.")
@shard_option
@click.option("--accept-loss", multiple=True, metavar="ENDPOINT", help="This shard's graphs were deleted on purpose.")
@click.option(
    "--accept-deleted", multiple=True, metavar="GRAPH", help="Confirm that clients deleted what this graph lacks."
)
@yes_option
@throttle_options
@json_option
@fleet_options()
def save_command(settings: Settings, graph: str | None, path: Place | None, as_json: bool, **given: Any) -> None:
    """Save a graph to a file, or with --all, back up the fleet while writers run."""
    folder = path or settings.backup_dir
    if given["everything"] == (graph is not None):
        raise click.UsageError("give a GRAPH, or --all")
    if graph is not None:
        _save_one(settings, graph, path, as_json, **given)
    elif given["shard"]:
        raise click.UsageError("--all takes no --shard")
    elif folder:
        request = create.BackupRequest(folder, consent_from(given), lists(given["accept_loss"]))
        backups.save(settings, request, limits_from(given), as_json)
    else:
        raise click.UsageError("--all needs -o DIR, or backup_dir in the context")


def _save_one(
    settings: Settings, graph: str, path: Place | None, as_json: bool, shard: str | None, **given: Any
) -> None:
    if isinstance(path, BucketUrl) or (path and path.is_dir()):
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
        on_existing=backups.on_existing_from(flags),
        rename=flags["rename"],
        backup=flags["backup_id"],
        at=None if flags["at"] is None else moments.parse(flags["at"], name="--at"),
        shard=flags["shard"],
        tables_to=pairs("--tables-to", flags["tables_to"]),
        other_fleet=flags["other_fleet"],
        pause=not flags["no_pause"],
        dry_run=flags["dry_run"],
        consent=backups.consent_to_restore(flags),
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
@click.option("--restore", "prove", is_flag=True, help="Restore the newest backup into a scratch engine, and compare.")
@click.option("--binary", type=PATH, metavar="ENGINE", help="With --restore, the epistemic-graph-server to run.")
@json_option
@fleet_options()
def verify_command(
    settings: Settings, file: str | None, backup_id: str | None, prove: bool, binary: Path | None, as_json: bool
) -> None:
    """Check every backup in a folder, or one file, with no fleet. By default, check the context's backup_dir."""
    path = backups.folder_of(settings) if file is None else locate(settings.state_dir, file)
    if not path.exists():
        raise FleetError(f"there is no file or folder {path}", "Check the name, and that its disk is mounted.")
    if prove:
        _prove(settings, BackupFolder(path, settings), binary, backup_id, as_json)
        return
    if binary:
        raise click.UsageError("--binary needs --restore")
    with output.progress() as report:
        if isinstance(path, Path) and not path.is_dir():
            found = verify.verify_file(path)
        else:
            found = verify.verify(BackupFolder(path, settings), backup=backup_id, report=report)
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
            f"the newest backup lacks some graphs or tables of {text.some(found.incomplete)}",
            "Older backups may have them. Back the fleet up again, which says what fails.",
        )


def _prove(settings: Settings, folder: BackupFolder, binary: Path | None, backup: str | None, as_json: bool) -> None:
    from console.drills.proof import prove

    with output.progress() as report:
        done = run(prove(settings, folder, binary=binary, backup=backup, report=report))
    assert done
    proof, notes = done
    if as_json:
        output.emit_json(proof.as_json())
    elif not proof.fault:
        output.say(str(proof))
    for note in notes:
        output.note(note)
    if proof.fault:
        raise FleetError(str(proof).removesuffix("."), "Mend the cause, take a backup, and test it again.")


@snapshot.command()
@click.option("--output", "-o", "path", type=PATH, metavar="FILE", required=True, help="Where to write the key.")
def keygen(path: Path) -> None:
    """Make a key with which backups are encrypted."""
    encryption.write_new_key(path)
    output.note(
        f"The key is in {path.absolute()}. Set backup_key_file to that in the context. Keep a copy away from this "
        "host, because nobody can restore these backups without it."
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
    if graph and (only or _names_a_folder(graph)):
        backups.show(BackupFolder(places.parse(graph), settings), only, as_json)
    else:
        _list_backups_and_archive(settings, graph or only, as_json)


def _list_backups_and_archive(settings: Settings, graph: str | None, as_json: bool) -> None:
    """List the context's backup_dir, if it has backups, and then this account's archive."""
    store = Archive(settings.state_dir)
    entries = store.entries()
    rows = [(path, header) for path, header in entries if header and graph in (None, header.graph)]
    unreadable = [str(path) for path, header in entries if header is None]
    folder = BackupFolder(settings.backup_dir, settings) if settings.backup_dir else None
    also = backups.listing(folder, graph) if folder and folder.ids() else None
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


def _names_a_folder(word: str) -> bool:
    with contextlib.suppress(InputError):  # a graph's name need not make a path
        place = places.parse(word)
        return isinstance(place, BucketUrl) or (
            os.path.isdir(place) and ("/" in word or any(os.path.isdir(place / each) for each in ("backups", "graphs")))
        )
    return False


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


snapshot.add_command(prune_command)
