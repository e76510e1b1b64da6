"""Saving, restoring and comparing single graphs."""

import asyncio
import os
from collections.abc import Awaitable, Callable, Mapping
from dataclasses import dataclass
from pathlib import Path

from console.fleet import audit, text, where
from console.fleet.access import Access
from console.fleet.moves import RESERVED
from console.rebalance import archive, precedent
from console.rebalance.archive import Archive, Header
from console.rebalance.content import MAX_SNAPSHOT_BYTES, Content
from console.rebalance.journal import Journal
from console.rebalance.merge import difference, merge
from console.rebalance.plan import Move
from console.rebalance.repair import reunite
from console.rebalance.session import Session, session, too_large
from console.rebalance.transfer import Occupant, Transfer
from probes import errors
from probes.engine.snapshot import Snapshot
from probes.errors import FleetError, InputError

LIVE = "live:"


@dataclass(frozen=True)
class Restored:
    graph: str
    shard: str
    action: str  # restored, replaced, merged or unchanged
    previous: str | None = None  # the archive of what was there
    conflicts: tuple[str, ...] = ()

    def lines(self) -> list[str]:
        lines = [f"{self.graph} on {self.shard}: {self.action}, verified and on disk."]
        lines += [f"What it held before is in {self.previous}"] if self.previous else []
        return lines + ([f"It kept its own value where {text.some(self.conflicts, 20)}."] if self.conflicts else [])


async def shard_for(access: Access, graph: str, *, existing: bool) -> str:
    """The graph's owner; failing that, the one shard that holds it."""
    found = await where.locate(access, graph, None)
    if not (existing and found.found_on) and (doubt := precedent.outdated_list(access.settings, "give --shard")):
        raise doubt
    if found.owner and (not existing or found.owner in (*found.found_on, *found.unchecked)):
        return found.owner
    if len(found.found_on) == 1:
        return found.found_on[0]
    if found.found_on:
        raise FleetError(f"'{graph}' is on several shards: {text.some(found.found_on)}", "Choose one with --shard.")
    if found.unchecked:
        shard, why = next(iter(found.unchecked.items()))
        raise FleetError(f"'{graph}' was not found, and {shard} could not be asked: {why}", "See `fleetctl doctor`.")
    raise FleetError(f"no shard has a graph '{graph}'", "See `fleetctl graphs`." if existing else "Give --shard.")


async def _read(opened: Session, shard: str, graph: str) -> Content | None:
    try:
        content = await opened.shards[shard].read(graph)
    except errors.TooLarge as error:
        raise too_large(error.size) from None
    await opened.shards[shard].require_whole()
    return content


async def fetch(access: Access, graph: str, shard: str | None = None) -> tuple[Header, Content]:
    shard = shard or await shard_for(access, graph, existing=True)
    async with session(access, [shard], locked=False) as opened:
        if (content := await _read(opened, shard, graph)) is None:
            raise FleetError(f"{shard} has no graph '{graph}'", f"See `{text.command('where', graph)}`.")
        return opened.header(opened.shards[shard], graph, content, "save"), content


async def save(access: Access, graph: str, shard: str | None = None, path: Path | None = None) -> tuple[Path, Header]:
    """To `path`, or into the local archive."""
    if path and os.path.lexists(path):
        raise FleetError(f"{path} exists, and may be the only copy of something", "Choose another name, or remove it.")
    header, content = await fetch(access, graph, shard)
    if path:
        await asyncio.to_thread(archive.write, path, header, content.data)
        return path, header
    store = Archive(access.settings.state_dir)
    name = await asyncio.to_thread(store.add, header, content.data)
    await asyncio.to_thread(store.secure, name, header.digest)
    return store.folder / name, header


def locate(state_dir: Path, name: str) -> Path:
    """A path, or the name of a file in the archive."""
    kept = Archive(state_dir).folder / name
    return kept if not os.path.exists(name) and os.path.isfile(kept) else Path(name)


async def restore(
    access: Access,
    path: Path,
    *,
    graph: str | None = None,
    shard: str | None = None,
    mode: str | None = None,
    owners: Mapping[str, str] | None = None,
    confirm: Callable[[str], Awaitable[None]] | None = None,
) -> Restored:
    """Onto a graph that holds other content, only with `mode` replace or merge, and that content is archived first."""
    settings = access.settings
    settings.require_writable()
    header, content = await asyncio.to_thread(archive.read, path)
    graph = graph or header.graph
    if graph.startswith(RESERVED):
        raise InputError(f"names that start with {RESERVED} are fleetctl's own", "Choose another.")
    graph_type = "Global" if header.type == "Commons" and graph != header.graph else header.type
    shard = shard or await shard_for(access, graph, existing=False)
    if confirm:
        how = {"replace": ", replacing what it holds", "merge": ", adding what it lacks"}.get(mode or "", "")
        await confirm(
            f"Restore {graph} ({header.nodes:,} nodes, of {text.timestamp(header.saved_at)}) on {shard}{how}?"
        )
    move, digest = Move(graph, str(path), shard), content.seen.digest
    # One journal for each such restore, so that one cut short knows its own half-filled target.
    folder = settings.state_dir / "restores" / digest[:16]
    with audit.change(settings, "snapshot restore", graph=graph, shard=shard, file=str(path), mode=mode) as entry:
        async with Journal(folder) as journal, session(access, [shard], locked=True) as opened:
            target, transfer = opened.shards[shard], Transfer(opened, journal, owners or {})
            there = await _read(opened, shard, graph)
            unfinished = journal.get(move).phase == "loading" and await transfer.occupant(move, MAX_SNAPSHOT_BYTES)
            ours = unfinished if unfinished and unfinished.ours else None
            occupied = there is not None and not there.seen.empty and not ours
            same = there is not None and there.rows.decoded().digest() == content.rows.decoded().digest()
            if there and occupied and not same and mode is None:
                raise FleetError(
                    f"refused: '{graph}' on {shard} holds other content ({len(there.rows.nodes):,} nodes)",
                    "Add --merge to add what it lacks, --replace to overwrite it, or --as NAME to restore beside it.",
                )
            await target.persist(thorough=True)
            if occupied and same:
                return Restored(graph, shard, "unchanged")
            previous = None
            if there and occupied:
                previous = str(opened.archive.folder / await opened.keep(target, graph, there, "restore", secure=True))
                entry["previous"] = previous
            if mode == "merge":
                result = await asyncio.to_thread(merge, there.rows if there else Snapshot(), content.rows)
                await journal.intend(move, phase="planned", source=content.seen)
                await reunite(opened, move, graph_type, there, result, owners or {})
                await target.persist()
                now = await _read(opened, shard, graph)
                if now is None or not merge(now.rows, content.rows).additions.empty:
                    raise FleetError(f"{shard} does not hold all that was added", "Run this again.")
                return Restored(graph, shard, "merged", previous, result.conflicts)
            kept = await asyncio.to_thread(opened.archive.add, header, content.data)
            occupant = ours or (Occupant(there.seen, False) if there else None)
            await transfer.load(move, graph_type, content, kept, occupant, MAX_SNAPSHOT_BYTES)
            await target.persist()
            await transfer.verify(move, MAX_SNAPSHOT_BYTES)
            return Restored(graph, shard, "replaced" if previous else "restored", previous)


def prunable(state_dir: Path, *, older_than: float, keep: int) -> list[Path]:
    """Never what an unfinished rebalance relies on."""
    needed: set[str] = set()
    for marker in state_dir.glob("rebalances/*/open.json"):
        for record in Journal(marker.parent).load().records.values():
            needed |= {record.archive or "", *record.partial}
    return Archive(state_dir).prunable(older_than=older_than, keep=keep, needed=needed)


async def compare(access: Access, a: str, b: str) -> dict[str, dict[str, list[str]]]:
    """Each side is a file, a name in the archive, or live:GRAPH."""

    async def side(name: str) -> Snapshot:
        if name.startswith(LIVE):
            return (await fetch(access, name.removeprefix(LIVE)))[1].rows
        if not os.path.exists(path := locate(access.settings.state_dir, name)):
            advice = f"See `fleetctl snapshot list`; for a graph as it is now, write {text.quote(LIVE + name)}."
            raise FleetError(f"there is no file {path}", advice)
        return (await asyncio.to_thread(archive.read, path))[1].rows

    return await asyncio.to_thread(difference, await side(a), await side(b))


def difference_lines(found: dict[str, dict[str, list[str]]]) -> list[tuple[str, str]]:
    words = {"only_a": "only in A", "only_b": "only in B", "changed": "that differ"}
    return [
        (f"{section} {words[kind]}", f"{len(names):,}: {text.some(names, 10)}")
        for section, kinds in found.items()
        for kind, names in kinds.items()
        if names
    ]
