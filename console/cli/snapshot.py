"""snapshot save, restore, list, diff and prune."""

import asyncio
import contextlib
from dataclasses import asdict
from pathlib import Path

import click

from console.cli import output
from console.cli.options import FILE, Number, confirm, fleet_options, json_option, pairs, with_fleet, yes_option
from console.cli.rebalance import leave_option, owner_option
from console.custody import audit
from console.custody.archive import Archive
from console.settings.resolve import Settings
from console.snapshots import compare, prune, restore, save, trim
from console.support import text

shard_option = click.option("--shard", metavar="ENDPOINT", help="This shard, and not the graph's owner.")


@click.group()
def snapshot() -> None:
    """Save, restore and compare single graphs."""


@snapshot.command("save")
@click.argument("graph")
@click.option("--output", "-o", "path", type=FILE, metavar="FILE", help="Where to; by default, the local archive.")
@shard_option
@json_option
@fleet_options()
def save_command(settings: Settings, graph: str, path: Path | None, shard: str | None, as_json: bool) -> None:
    """Save a graph to a file."""
    saved = with_fleet(settings, lambda access: save.save(access, graph, shard, path), needed=not shard)
    file, header = saved.path, saved.header
    for note in saved.notes:
        output.note(note)
    if as_json:
        output.emit_json({"file": str(file), **asdict(header), "notes": saved.notes})
    else:
        output.say(f"Saved {graph} ({header.nodes:,} nodes, {header.edges:,} edges) from {header.shard} to {file}")


@snapshot.command("restore")
@click.argument("file")
@click.option("--as", "graph", metavar="GRAPH", help="Restore under another name.")
@shard_option
@click.option("--merge", is_flag=True, help="If the graph has content, add what it lacks.")
@click.option("--replace", is_flag=True, help="If the graph has content, archive and overwrite it. Pause its writers.")
@owner_option
@leave_option
@yes_option
@json_option
@fleet_options()
def restore_command(
    settings: Settings, file: str, graph: str | None, shard: str | None, owner: tuple[str, ...], **flags: bool
) -> None:
    """Restore a graph from a file, or from a name in the archive."""
    if flags["merge"] and flags["replace"]:
        raise click.UsageError("give --merge or --replace, not both")
    mode = next((mode for mode in restore.Mode if flags[mode]), None)
    path, owners = restore.locate(settings.state_dir, file), pairs("--owner", owner)

    async def ask(question: str) -> None:
        await asyncio.to_thread(confirm, settings, question, flags["yes"])

    done = with_fleet(
        settings,
        lambda access: restore.restore(
            access,
            path,
            graph=graph,
            shard=shard,
            mode=mode,
            owners=owners,
            leave_behind=flags["leave_behind"],
            confirm=ask,
        ),
        needed=not shard,
    )
    if flags["as_json"]:
        output.emit_json(asdict(done))
    else:
        for line in done.lines():
            output.say(line)


@snapshot.command("list")
@click.argument("graph", required=False)
@json_option
@fleet_options()
def list_command(settings: Settings, graph: str | None, as_json: bool) -> None:
    """The local archive, newest first."""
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
    for path in unreadable:
        output.note(f"Cannot read {path}")


@snapshot.command()
@click.argument("a")
@click.argument("b")
@json_option
@fleet_options()
def diff(settings: Settings, a: str, b: str, as_json: bool) -> None:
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
    """Archive a graph, then empty its ledger, so that its exports are smaller. Its content is untouched."""
    holder = shard or with_fleet(settings, lambda access: save.shard_for(access, graph, existing=True))
    confirm(settings, f"Archive {graph} with its list of recent changes, and empty that list on {holder}?", yes)
    done = with_fleet(settings, lambda access: trim.trim(access, graph, holder), needed=False)
    if as_json:
        output.emit_json(asdict(done))
    else:
        output.say(f"Trimmed {text.size(done.ledger_bytes)} from {graph}. Its ledger is kept in {done.archive}")


@snapshot.command("prune")
@click.option("--older-than", type=Number("seconds", bare=False), default="30d", show_default=True)
@click.option(
    "--keep", type=Number("count"), default=1, show_default=True, help="Newest snapshots to keep of each graph."
)
@yes_option
@json_option
@fleet_options()
def prune_command(settings: Settings, older_than: float, keep: int, yes: bool, as_json: bool) -> None:
    """Delete this fleet's old snapshots from the archive, but none that an unfinished rebalance needs."""
    paths = prune.prunable(settings, older_than=older_than, keep=keep)
    size = sum(path.stat().st_size for path in paths)
    if paths:
        confirm(
            settings,
            f"Delete {text.plural(len(paths), 'snapshot')} over {text.duration(older_than)} old "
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
