"""Saving a single graph."""

import asyncio
import os
from collections.abc import Collection
from dataclasses import dataclass, field, replace
from pathlib import Path

from console.change.session import Session, session, survey
from console.graph.content import Content
from console.record import lists
from console.rules.consent import Consent
from console.settings.access import Access
from console.store import archive
from console.store.archive import Archive, Header
from console.support import text
from console.support.command import Command
from console.watch import where
from console.watch.where import Location
from probes.errors import FleetError


@dataclass(frozen=True)
class Saved:
    path: Path
    header: Header
    notes: list[str] = field(default_factory=list)


async def shard_for(access: Access, graph: str, *, existing: bool, last_seen_on: str | None = None) -> str:
    """Return the graph's owner; failing that, the one shard that holds it, or that held it."""
    found = await where.locate(access, graph, None)
    has_no_place = not (found.owner or found.found_on or found.unchecked)
    if has_no_place and last_seen_on in await access.endpoints():
        found = replace(found, owner=last_seen_on)
    return _choose(found, existing=existing)


def _choose(found: Location, *, existing: bool) -> str:
    graph = found.graph
    if found.newer_list and not existing:
        raise FleetError(f"refused: {lists.OUT_OF_DATE}", lists.how_to_update(found.newer_list, "give --shard"))
    if found.owner and (not existing or found.owner in (*found.found_on, *found.unchecked)):
        return found.owner
    if len(found.found_on) == 1:
        return found.found_on[0]
    if found.found_on:
        raise FleetError(f"'{graph}' is on several shards: {text.some(found.found_on)}", "Choose one with --shard.")
    if found.unchecked:
        shard, why = next(iter(found.unchecked.items()))
        raise FleetError(f"'{graph}' was not found, and {shard} could not be asked: {why}", f"See {Command('doctor')}.")
    raise FleetError(f"no shard has a graph '{graph}'", f"See {Command('graphs')}." if existing else "Give --shard.")


async def read_whole(opened: Session, shard: str, graph: str) -> Content | None:
    content = await opened.shards[shard].read(graph)
    await opened.shards[shard].require_whole_exports()
    return content


async def fetch(
    access: Access, graph: str, shard: str | None = None, consent: Consent | None = None
) -> tuple[Header, Content, list[str]]:
    """Return the graph, with any notes on what reading it showed."""
    shard = shard or await shard_for(access, graph, existing=True)
    async with session(access, [shard], consent=consent) as opened:
        content = await read_whole(opened, shard, graph)
        if content is None:
            raise FleetError(f"{shard} has no graph '{graph}'", f"See {Command('where', graph)}.")
        await opened.shards[shard].fetch_blobs(graph, content.rows)
        return opened.shards[shard].header(graph, content, "save"), content, opened.notes()


async def save(
    access: Access, graph: str, shard: str | None = None, path: Path | None = None, deleted: Collection[str] = ()
) -> Saved:
    """Save the graph to `path`, or into the local archive. `deleted` is as given to --accept-deleted."""
    if path and os.path.lexists(path):
        raise FleetError(f"{path} exists, and may be the only copy of something", "Choose another name, or remove it.")
    found = None if shard else await where.locate(access, graph, None)
    holder = _choose(found, existing=True) if found else shard
    header, content, notes = await fetch(
        access, graph, holder, Consent(deleted=tuple(deleted), command=_saving(graph, shard, path))
    )
    notes += await _on_other_copies(access, found, header.shard, content, path) if found else []
    notes += [*doubts(content), *([lists.following(found.newer_list)] if found and found.newer_list else [])]
    if path:
        await asyncio.to_thread(archive.write, path, header, content)
        return Saved(path, header, notes)
    store = Archive(access.settings.state_dir)
    name = await asyncio.to_thread(store.add, header, content)
    await store.secure(name, header.digest)
    return Saved(store.folder / name, header, notes)


def _saving(graph: str, shard: str | None, path: Path | None) -> Command:
    return Command("snapshot", "save", graph, *(("--shard", shard) if shard else ()), *(("-o", path) if path else ()))


def doubts(content: Content) -> list[str]:
    """Return why a snapshot of this may lack something."""
    notes = [f"It lacks its {thing}." for thing in content.seen.unread]
    if content.may_be_offloaded:
        notes.append("Its engine has logged writes that it does not show. Unless it was emptied, it is offloaded.")
    return notes


async def _on_other_copies(
    access: Access, found: Location, shard: str, content: Content, path: Path | None
) -> list[str]:
    """Clients create a missing graph empty, so the owner's may not be the one that the operator means."""
    graph = found.graph
    holders = await _with_other_content(access, graph, [name for name in found.found_on if name != shard], content)

    def saving(name: str) -> Command:
        return _saving(graph, name, path)

    if content.seen.empty and holders:
        raise FleetError(
            f"refused: '{graph}' is empty on {shard}, while {text.some(holders)} holds content under that name",
            f"To save that, run {saving(holders[0])}; {Command('repair')} moves it to its owner. "
            f"To save the empty one, run {saving(shard)}.",
        )
    notes = [
        f"{name} holds other content under that name, which this lacks. See {Command('repair')}." for name in holders
    ]
    if content.seen.empty and found.unchecked:
        notes.append(
            f"It is empty, and {text.some(list(found.unchecked))} could not be asked whether its data is there."
        )
    return notes


async def _with_other_content(access: Access, graph: str, shards: list[str], saved: Content) -> list[str]:
    holders: list[str] = []
    async with survey(access, shards) as opened:
        holders += opened.gone_for_good  # they listed it a moment ago
        for name, shard in opened.shards.items():
            try:
                other = await shard.read(graph)
            except FleetError:  # too large or partly evicted, and so not empty
                holders.append(name)
                continue
            if other and not other.seen.empty and other.seen.digest != saved.seen.digest:
                holders.append(name)
    return holders
