"""Putting content on a target and proving it is there, without touching content that we did not put there."""

import asyncio
import contextlib
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from itertools import islice

from console.change import compatibility
from console.change.session import Session
from console.change.shard import Shard
from console.graph import diff, rdf
from console.graph.content import Content, Fingerprint, compute
from console.graph.diff import RowChange, RowKind
from console.graph.move import Move
from console.store.archive import DamagedArchive
from console.store.journal import Journal
from console.store.record import GraphPhase, Record
from probes import errors
from probes.engine import snapshot
from probes.engine.snapshot import Snapshot
from probes.errors import FleetError
from probes.placement import COMMONS

LARGEST_PATCH = 5000  # rows
_MOST_VECTOR_BYTES = 4_000_000


class TargetChanged(FleetError):
    def __init__(self, move: Move) -> None:
        super().__init__(f"something wrote to it on {move.target} just now", "Stop that client and run this again.")


class EmbeddingStays(FleetError):
    """The copy has been changed in part, and only making it anew will remove that embedding."""


@dataclass(frozen=True)
class TargetCopy:
    """What a target holds under a graph's name."""

    seen: Fingerprint
    ours: bool  # we put it there, whole or in part, and nobody has touched it since
    part: Snapshot | None = None  # the rows so far, when it is half-filled
    content: Content | None = None  # when it is not ours


@dataclass(frozen=True)
class _Upload:
    """What to send to a target."""

    payload: bytes | None = None  # to import
    rows: Snapshot | None = None  # to add after that, in pages
    patch: list[RowChange] | None = None  # in place of both
    durable: bool = False  # it is on disk with no checkpoint


class Overwriter:
    def __init__(self, session: Session, journal: Journal, owners: Mapping[str, str]) -> None:
        self.session = session
        self.journal = journal
        self.owners = owners

    async def target_copy(self, move: Move) -> TargetCopy | None:
        record = self.journal.get(move)
        found = await self.session.shards[move.target].look(move.graph, record.target)
        if found is None:
            return None
        if isinstance(found, Fingerprint):
            return TargetCopy(found, ours=found.digest in record.ours)
        if found.seen.digest in record.ours:
            return TargetCopy(found.seen, ours=True)
        if await self._is_part_of_a_load(found.rows, record):
            return TargetCopy(found.seen, ours=True, part=found.rows)
        return TargetCopy(found.seen, ours=False, content=found)

    async def _is_part_of_a_load(self, rows: Snapshot, record: Record) -> bool:
        for name in record.partial:
            with contextlib.suppress(DamagedArchive):  # then nothing proves it ours
                whole = await asyncio.to_thread(self.session.archive.read, name)
                if await asyncio.to_thread(diff.contains, whole.rows, rows):
                    return True
        return False

    async def load(self, move: Move, graph_type: str, content: Content, archive: str, there: TargetCopy | None) -> bool:
        """Make the target hold `content`. The caller has decided that `there` may go.

        Returns whether it is on disk already. If not, the target must persist.
        """
        target, graph = self.session.shards[move.target], move.graph
        portable = await compute(len(content.data), lambda: _portable(content, target, graph))
        await target.require_room_for(graph, portable.rows)
        must_create = graph != COMMONS and (there is None or target.graphs.get(graph) != graph_type)
        owner = None
        if must_create:
            source = self.session.shards.get(move.source)
            owner = await self.session.owner(graph, graph_type, source, target, self.owners)
        upload = await self._prepare(move, content, portable, None if must_create else there)
        expected = await compute(len(content.data), lambda: _expected_digest(content, portable, upload))
        await self.session.throttle.fall_into_step()
        await self._intend_load(move, content.seen, archive, expected, created=there is None)

        if there:
            await require_unchanged(target, move, there.seen)
        if must_create:
            try:
                await target.create(graph, graph_type, owner, replace=there is not None)
            except errors.GraphExists:
                raise TargetChanged(move) from None
        target.sizes[graph] = content.seen.size
        await target.write_attachments(graph, portable.rows)  # before the nodes that refer to them
        await self._send(target, graph, upload, content.seen.digest)
        return upload.durable

    async def _send(self, target: Shard, graph: str, upload: _Upload, digest: str) -> None:
        if upload.payload is not None:
            await self.session.throttle.spend(len(upload.payload))
            await target.replace(graph, upload.payload, digest)
        if upload.rows is not None:
            await target.write_pages(graph, upload.rows, durably=upload.durable)
        if upload.patch is not None:
            await patch(target, graph, upload.patch)

    async def _prepare(
        self, move: Move, content: Content, portable: compatibility.Portable, there: TargetCopy | None
    ) -> _Upload:
        target, rows, size = self.session.shards[move.target], portable.rows, len(content.data)
        form = target.client.format
        upload = await self._prepare_durably(move, rows, size, there)
        if upload:
            return upload
        if not target.driver.needs_pages(rows, size):
            if form is rows.format and portable.is_whole:
                return _Upload(content.data[:])
            return _Upload(await compute(size, lambda: snapshot.encode(rows, form)))
        rdf_is_unfolded = target.traits.keeps_rdf_apart and any(n.startswith(rdf.WORD.decode()) for n in rows.nodes)
        if there and there.part and not rdf_is_unfolded:
            can_carry_on = await asyncio.to_thread(diff.contains, rows, there.part)
            if can_carry_on:
                return _Upload(rows=await asyncio.to_thread(diff.rows_to_write, diff.diff(there.part, rows), like=rows))
        without_rows = replace(rows, nodes={}, edges=[], embeddings={}, ledger=[])
        return _Upload(snapshot.encode(without_rows, form), rows)

    async def _prepare_durably(self, move: Move, rows: Snapshot, size: int, there: TargetCopy | None) -> _Upload | None:
        """Only onto nothing, or onto a copy that is known to be on disk."""
        target, record = self.session.shards[move.target], self.journal.get(move)
        if rows.extras or not await target.pages_spare_a_checkpoint():
            return None
        if there is None or (there.seen.empty and record.phase is not GraphPhase.LOADING):
            # Each page's commit rewrites all the graph's embeddings, so many of them cost less with a checkpoint.
            few_vectors = sum(map(len, rows.embeddings.values())) <= _MOST_VECTOR_BYTES
            return _Upload(rows=rows, durable=True) if few_vectors else None
        if not (record.verified and record.target and record.target.digest == there.seen.digest):
            return None
        copy = await target.read(move.graph)
        if copy is None or copy.seen.digest != there.seen.digest:
            raise TargetChanged(move)
        changes = await compute(size, lambda: _as_patch(copy.rows, rows))
        return _Upload(patch=changes, durable=True) if changes is not None and can_patch(target, changes) else None

    async def _intend_load(
        self, move: Move, seen: Fingerprint, archive: str, expected: str | None, *, created: bool
    ) -> None:
        record = self.journal.get(move)
        ours = [*record.ours, seen.digest]
        if record.target:  # it stays there if the load does not happen
            ours.append(record.target.digest)
        partial = record.partial
        if expected:
            ours.append(expected)
            partial = tuple(dict.fromkeys((*partial, archive)))
        await self.journal.intend(
            move,
            **record.loading(seen, archive, self.journal.turn),
            ours=tuple(dict.fromkeys(ours)),
            partial=partial,
            decoded=expected,
            created=record.created or created,
        )

    async def verify(self, move: Move, expected: Fingerprint | None = None) -> Fingerprint:
        """Read the target back, after its checkpoint, and compare it with the source or what is `expected`."""
        record = self.journal.get(move)
        target = self.session.shards[move.target]
        stamp = await target.stamp(move.graph)
        copy = await target.read(move.graph)
        if copy is None or not await _matches(copy, expected or record.source, record.decoded):
            raise FleetError(
                f"the copy on {move.target} does not match the source",
                "The source is untouched. Run this again. If it repeats, save both copies and compare the files.",
            )
        return copy.stamped(stamp)


def can_patch(target: Shard, changes: Sequence[RowChange]) -> bool:
    nodes = (change for change in changes if change.kind == RowKind.NODE)
    has_rdf_values = any(rdf.is_folded(value) for change in nodes for value in (*change.before, *change.after))
    cannot_remove_a_vector = _vectors_to_remove(changes) and not target.driver.removal_drops_vector
    is_harmful = target.driver.harmful_vectors(diff.rows_to_write(changes))
    return not (has_rdf_values or cannot_remove_a_vector or is_harmful or len(changes) > LARGEST_PATCH)


async def patch(target: Shard, graph: str, changes: Sequence[RowChange]) -> bool:
    """Change some rows of our own copy. Returns whether a crash would keep all of that."""
    await target.require_room_to_add(graph, diff.rows_to_write(changes))
    with target.asking():
        for node in _vectors_to_remove(changes):  # only with its node, which the changes then write again
            if not await target.client.remove_node(graph, node):
                raise EmbeddingStays(f"{target.endpoint} would not remove the embedding of '{node}'")
        is_durable = await target.driver.patch(graph, changes)
    target.imported.pop(graph, None)
    return is_durable


def _vectors_to_remove(changes: Sequence[RowChange]) -> list[str]:
    return [change.name for change in changes if change.kind == RowKind.VECTOR and change.is_removal]


async def require_unchanged(target: Shard, move: Move, seen: Fingerprint) -> None:
    """One more look, as late as we can."""
    export = await target.export(move.graph)
    if export is not None and export.fingerprint() == seen.raw:
        return
    content = await target.read(move.graph)  # a graph that has been loaded again exports its rows in another order
    if content is None or content.seen.digest != seen.digest:
        raise TargetChanged(move)


def _portable(content: Content, target: Shard, graph: str) -> compatibility.Portable:
    why = target.obstacle(graph)
    if why:
        raise compatibility.refusal(why)
    portable = compatibility.accepted(content.rows, target, graph)
    why = compatibility.obstacle(portable.rows, target, len(content.data))
    if why:
        raise compatibility.refusal(why)
    return portable


def _as_patch(have: Snapshot, wanted: Snapshot) -> list[RowChange] | None:
    """None when no calls turn the one into the other. The list is cut once it is too long for a patch."""
    dimensions = {len(next(iter(rows.embeddings.values()))) for rows in (have, wanted) if rows.embeddings}
    if have.extras != wanted.extras or len(dimensions) > 1 or not have.embeddings.keys() <= wanted.embeddings.keys():
        return None
    return list(islice(diff.diff(have.rows_only(), wanted.rows_only()), LARGEST_PATCH + 1))


def _expected_digest(content: Content, portable: compatibility.Portable, upload: _Upload) -> str | None:
    """What the target's rows must digest to, however encoded. None when it is to hold the very same bytes."""
    one_import = upload.rows is None and upload.patch is None
    if one_import and portable.is_whole and not (content.rows.series or content.rows.blobs):
        return None
    return portable.rows.rows_only().decoded().digest()


async def _matches(copy: Content, expected: Fingerprint | None, decoded: str | None) -> bool:
    """Series and blobs were read back as they were written. The target may rightly have more of them."""
    if copy.seen.digest == decoded or (expected and copy.seen.digest == expected.digest):
        return True
    rows = copy.rows.rows_only()
    return decoded is not None and decoded == await compute(len(copy.data), lambda: rows.decoded().digest())
