"""Restoring a single graph."""

import asyncio
import enum
import os
from collections.abc import Awaitable, Callable
from dataclasses import dataclass, replace
from pathlib import Path

from console.backup.save import read_whole, shard_for
from console.change import overwrite
from console.change.merge_writer import MergeWriter
from console.change.operation import Operation, operation
from console.change.overwrite import TargetCopy
from console.change.permit import Permit
from console.change.session import session
from console.graph import diff
from console.graph.content import Content
from console.graph.merge import MergeOptions, Winner
from console.graph.move import Move
from console.graph.names import RESERVED
from console.rules.consent import Consent
from console.rules.restore import judge_restore
from console.settings.access import Access
from console.store import raw_exports
from console.store.archive import Archive, Header
from console.store.journal import Journal
from console.store.record import GraphPhase
from console.support import text
from console.support.command import Command
from probes.errors import FleetError, InputError


class Mode(enum.StrEnum):
    """What to do about a graph that holds other content."""

    MERGE = "merge"
    REPLACE = "replace"


_MODE_WORDS = {None: "", Mode.MERGE: ", adding what it lacks", Mode.REPLACE: ", replacing what it holds"}


class RestoreAction(enum.StrEnum):
    RESTORED = "restored"
    REPLACED = "replaced"
    MERGED = "merged"
    UNCHANGED = "unchanged"


@dataclass(frozen=True)
class Restored:
    graph: str
    shard: str
    action: RestoreAction
    previous: str | None = None  # the archive of what was there
    conflicts: tuple[str, ...] = ()

    def lines(self) -> list[str]:
        lines = [f"{self.graph} on {self.shard}: {self.action}, verified and on disk."]
        if self.previous:
            lines.append(f"What it held before is in {self.previous}")
        if self.conflicts:
            lines.append(f"It kept its own value where {text.some(self.conflicts, 20)}.")
        return lines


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
    consent: Consent | None = None,
    confirm: Callable[[str], Awaitable[None]] | None = None,
) -> Restored:
    """Onto a graph that holds other content, only with a `mode`, and that content is archived first."""
    settings, consent = access.settings, consent or Consent()
    mode = Mode.MERGE if consent.merge else Mode.REPLACE if consent.replace else None
    settings.require_writable()
    header, content = await asyncio.to_thread(raw_exports.read, path)
    graph = graph or header.graph
    if not graph:
        raise InputError(f"{path} is a raw export, which does not name its graph", "Add --as GRAPH.")
    if graph.startswith(RESERVED):
        raise InputError(f"names that start with {RESERVED} are fleetctl's own", "Choose another.")
    shard = shard or await shard_for(access, graph, existing=False)
    if confirm:
        what = f"{graph} ({header.nodes:,} nodes, of {text.timestamp(header.saved_at)})"
        await confirm(f"Restore {what} on {shard}{_MODE_WORDS[mode]}?")
    # One journal for each such restore, so that one cut short knows its own half-filled target.
    folder = settings.state_dir / "restores" / content.seen.digest[:16]
    consent = replace(consent, command=Command("snapshot", "restore", path, "--as", graph, "--shard", shard))
    async with (
        session(access, [shard], consent=consent) as opened,
        operation(opened, "snapshot restore", graph=graph, shard=shard, file=str(path), mode=mode) as running,
        Journal(folder) as journal,
    ):
        await running.announce([graph])
        return await _Restorer(running, journal, Move(graph, str(path), shard), header, content).run(mode)


class _Restorer:
    def __init__(self, running: Operation, journal: Journal, move: Move, header: Header, content: Content) -> None:
        self._session, self._journal = running.session, journal
        self._move, self._header, self._content, self._audit_entry = move, header, content, running.details
        self._target = self._session.shards[move.target]
        renamed_commons = header.type == "Commons" and move.graph != header.graph
        self._graph_type = "Global" if renamed_commons else header.type or self._target.graphs.get(move.graph, "Agent")

    async def run(self, mode: Mode | None) -> Restored:
        graph, shard = self._move.graph, self._move.target
        half_filled = await self._half_filled()
        there = await read_whole(self._session, shard, graph)
        if there and not there.seen.empty and not half_filled:
            return await self._over_content(there, mode)
        await self._target.require_disk()
        if mode is Mode.MERGE:
            return Restored(graph, shard, RestoreAction.MERGED, conflicts=await self._merge(has_content=False))
        empty_shell = TargetCopy(there.seen, ours=False) if there else None
        await self._replace(half_filled or empty_shell)
        return Restored(graph, shard, RestoreAction.RESTORED)

    async def _over_content(self, there: Content, mode: Mode | None) -> Restored:
        graph, shard = self._move.graph, self._move.target
        same = diff.are_equal(there.rows, self._content.rows)
        if not same and mode is None:
            raise FleetError(
                f"refused: '{graph}' on {shard} holds other content ({len(there.rows.nodes):,} nodes)",
                "Add --merge to add what it lacks, --replace to overwrite it, or --as NAME to restore beside it.",
            )
        if same:
            await self._target.persist()
            return Restored(graph, shard, RestoreAction.UNCHANGED)
        await self._target.require_disk()
        previous = await self._archive(there)
        if mode is Mode.MERGE:
            return Restored(graph, shard, RestoreAction.MERGED, previous, await self._merge(has_content=True))
        await self._replace(TargetCopy(there.seen, ours=False))
        return Restored(graph, shard, RestoreAction.REPLACED, previous)

    async def _half_filled(self) -> TargetCopy | None:
        """What an earlier run of this restore left on the shard."""
        if self._journal.get(self._move).phase is not GraphPhase.LOADING:
            return None
        self._target.imported[self._move.graph] = (self._content.seen.digest,)
        there = await overwrite.target_copy(self._session, self._move, self._journal.get(self._move))
        return there if there and there.ours else None

    async def _archive(self, there: Content) -> str:
        name = await self._target.keep(self._move.graph, there, "restore", secure=True)
        path = self._audit_entry["previous"] = str(self._session.archive.folder / name)
        return path

    def _permit(self, *, has_content: bool) -> Permit:
        consent = self._session.consent
        verdict = judge_restore(has_content=has_content, is_equal=False, merge=consent.merge, replace=consent.replace)
        return Permit(self._session, self._journal, self._move, verdict)

    async def _merge(self, *, has_content: bool) -> tuple[str, ...]:
        move, permit = self._move, self._permit(has_content=has_content)
        await permit.intend(permit.record.as_withdrawn())
        rules = MergeOptions(winner=Winner.OWNER, only_add=True)
        writer = MergeWriter(permit, self._graph_type, self._content.rows, rules, len(self._content.data))
        result = await writer.run(await read_whole(self._session, move.target, move.graph))
        await self._target.persist()
        return tuple(conflict.words for conflict in result.conflicts)

    async def _replace(self, there: TargetCopy | None) -> None:
        move, content = self._move, self._content
        permit = self._permit(has_content=there is not None and not (there.ours or there.seen.empty))
        kept = await asyncio.to_thread(self._session.archive.add, self._header, content)
        if not await overwrite.load(permit, self._graph_type, content, kept, there):
            await self._target.persist()
        copy = await overwrite.verify(self._target, move.graph, permit.record)
        self._journal.note(move, permit.record.as_verified(content.seen, copy, kept, 0, is_ours=True))
