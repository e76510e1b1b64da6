"""Putting content on a target and proving it is there, without touching content that we did not put there."""

import asyncio
import contextlib
from collections.abc import Mapping
from dataclasses import dataclass, replace

from console.custody import chunks
from console.custody.archive import DamagedArchive
from console.custody.content import Content, Seen, compute, contains, raw_hash
from console.custody.journal import Journal
from console.custody.move import Move
from console.custody.record import Record
from console.custody.session import Session
from console.custody.shard import Shard
from probes import errors
from probes.engine import snapshot
from probes.engine.snapshot import Snapshot
from probes.errors import FleetError
from probes.placement import COMMONS


class TargetChanged(FleetError):
    def __init__(self, move: Move) -> None:
        super().__init__(f"something wrote to it on {move.target} just now", "Stop that client and run this again.")


@dataclass(frozen=True)
class Occupant:
    """What a target holds under a graph's name."""

    seen: Seen
    ours: bool  # we put it there, whole or in part, and nobody has touched it since
    part: Snapshot | None = None  # the rows so far, when it is half-filled
    content: Content | None = None  # when it is not ours


@dataclass(frozen=True)
class _Parcel:
    """What to send to a target."""

    payload: bytes | None  # to import; None when an earlier load is being carried on
    chunked: Snapshot | None = None  # rows to add after that
    decoded: str | None = None  # the digest to expect once the target has re-encoded those


def content_obstacle(rows: Snapshot, target: Shard) -> str | None:
    """Why the target would refuse these rows, or silently drop some."""
    why = snapshot.obstacle(rows, target.client.format)
    if why is None and target.driver.needs_chunks(rows):
        return snapshot.non_json_row(rows)
    return why


def refusal(why: str) -> FleetError:
    return FleetError(why, "Change the graph, or give it a target of its present version.")


class Transfer:
    def __init__(self, session: Session, journal: Journal, owners: Mapping[str, str]) -> None:
        self.session = session
        self.journal = journal
        self.owners = owners

    async def occupant(self, move: Move, limit: int) -> Occupant | None:
        record = self.journal.get(move)
        found = await self.session.shards[move.target].look(move.graph, limit, record.target)
        if found is None:
            return None
        if isinstance(found, Seen):
            return Occupant(found, ours=found.digest in record.ours)
        if found.seen.digest in record.ours:
            return Occupant(found.seen, ours=True)
        if await self._is_part_of_a_load(found.rows, record):
            return Occupant(found.seen, ours=True, part=found.rows)
        return Occupant(found.seen, ours=False, content=found)

    async def _is_part_of_a_load(self, rows: Snapshot, record: Record) -> bool:
        for name in record.partial:
            with contextlib.suppress(DamagedArchive):  # then nothing proves it ours
                whole = await asyncio.to_thread(self.session.archive.read, name)
                if await asyncio.to_thread(contains, whole.rows, rows):
                    return True
        return False

    async def load(
        self, move: Move, graph_type: str, content: Content, archive: str, there: Occupant | None, limit: int
    ) -> None:
        """Make the target hold `content`, which this consumes. The caller has decided that `there` may go."""
        target, graph = self.session.shards[move.target], move.graph
        why = target.obstacle(graph) or await compute(limit, lambda: content_obstacle(content.rows, target))
        if why:
            raise refusal(why)
        must_create = graph != COMMONS and (there is None or target.graphs.get(graph) != graph_type)
        owner = None
        if must_create:
            source = self.session.shards.get(move.source)
            owner = await self.session.owner(graph, graph_type, source, target, self.owners)
        parcel = await _pack(content, target, None if must_create else there)
        await self._intend_load(move, content.seen, archive, parcel, created=there is None)

        await self.session.throttle.spend(len(parcel.payload or b""))
        if there:
            await require_unchanged(target, move, there.seen, limit)
        if must_create:
            try:
                await target.create(graph, graph_type, owner, replace=there is not None)
            except errors.GraphExists:
                raise TargetChanged(move) from None
        if parcel.payload is not None:
            await target.replace(graph, parcel.payload, content.seen.digest)
        if parcel.chunked is not None:
            await target.add_in_chunks(graph, parcel.chunked)

    async def _intend_load(self, move: Move, seen: Seen, archive: str, parcel: _Parcel, *, created: bool) -> None:
        record = self.journal.get(move)
        ours = list(record.ours)
        if record.target:  # it stays there if the import does not happen
            ours.append(record.target.digest)
        partial = record.partial
        if parcel.chunked is not None:
            partial = tuple(dict.fromkeys((*partial, archive)))
        await self.journal.intend(
            move,
            **record.loading(seen, archive, self.journal.turn),
            ours=tuple(dict.fromkeys((*ours, seen.digest))),
            partial=partial,
            decoded=parcel.decoded,
            created=record.created or created,
        )

    async def verify(self, move: Move, limit: int, expected: Seen | None = None) -> Seen:
        """Read the target back, after its checkpoint, and compare it with the source or what is `expected`."""
        record = self.journal.get(move)
        copy = await self.session.shards[move.target].read(move.graph, limit)
        if copy is None or not await _matches(copy, expected or record.source, record.decoded):
            raise FleetError(
                f"the copy on {move.target} does not match the source",
                "The source is untouched. Run this again; if it repeats, compare them with `fleetctl snapshot diff`.",
            )
        return copy.seen


async def require_unchanged(target: Shard, move: Move, seen: Seen, limit: int) -> None:
    """One more look, as late as we can."""
    export = await target.export(move.graph, limit)
    if export is None or raw_hash(export) != seen.raw:
        raise TargetChanged(move)


async def _pack(content: Content, target: Shard, there: Occupant | None) -> _Parcel:
    """Empties `content` as it goes, or a large import would be in memory twice."""
    form, rows = target.client.format, content.rows
    if not target.driver.needs_chunks(rows):
        payload = await compute(len(content.data), lambda: content.payload(form))
        content.rows, content.data = Snapshot(), b""
        return _Parcel(payload)
    content.data = b""
    decoded = await asyncio.to_thread(lambda: rows.decoded().digest())
    if there and there.part:
        can_carry_on = await asyncio.to_thread(contains, rows, there.part)
        if can_carry_on:
            return _Parcel(None, await asyncio.to_thread(chunks.remainder, rows, there.part), decoded)
    without_rows = replace(rows, nodes={}, edges=[], embeddings={})
    return _Parcel(snapshot.encode(without_rows, form), rows, decoded)


async def _matches(copy: Content, expected: Seen | None, decoded: str | None) -> bool:
    if expected and copy.seen.digest == expected.digest:
        return True
    return decoded is not None and decoded == await asyncio.to_thread(lambda: copy.rows.decoded().digest())
