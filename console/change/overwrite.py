"""The first of two ways to write rows: overwriting an idle copy of ours. The other is `merge_writer`.

No client uses such a copy, so it can be replaced whole, or patched to match its source. That takes a `Permit` whose
verdict is LOAD, and the copy is looked at once more just before.
"""

import asyncio
import contextlib
from collections.abc import Sequence
from dataclasses import dataclass, replace
from itertools import islice

import msgpack

from console.change import compatibility, delete, rows
from console.change.compatibility import Portable
from console.change.patch_limits import LARGEST_PATCH
from console.change.permit import Permit
from console.change.session import Session
from console.change.shard import Shard
from console.graph import diff, rdf
from console.graph.content import Content, Fingerprint, compute
from console.graph.diff import RowChange
from console.graph.move import Move
from console.graph.references import SeriesReference
from console.rules.verdict import Action
from console.store.archive import DamagedArchive
from console.store.move_record import GraphPhase, MoveRecord
from probes import errors
from probes.engine import beside, snapshot
from probes.engine.snapshot import Snapshot
from probes.errors import FleetError
from probes.placement import COMMONS


class CopyDiffers(FleetError):
    """What was read back from a target is not what was written to it."""


class TargetChanged(FleetError):
    def __init__(self, shard: Shard) -> None:
        super().__init__(f"something wrote to it on {shard.endpoint} just now", "Stop that client and run this again.")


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
    pages: Snapshot | None = None  # to add after that
    patch: list[RowChange] | None = None  # in place of both
    durable: bool = False  # it is on disk with no checkpoint


# Looking


async def target_copy(session: Session, move: Move, record: MoveRecord) -> TargetCopy | None:
    found = await session.shards[move.target].look(move.graph, record.target)
    if found is None:
        return None
    if isinstance(found, Fingerprint):
        return TargetCopy(found, ours=found.digest in record.ours)
    if found.seen.digest in record.ours:
        return TargetCopy(found.seen, ours=True)
    if await _is_part_of_a_load(session, found.rows, record):
        return TargetCopy(found.seen, ours=True, part=found.rows)
    return TargetCopy(found.seen, ours=False, content=found)


async def _is_part_of_a_load(session: Session, part: Snapshot, record: MoveRecord) -> bool:
    for name in record.partial:
        with contextlib.suppress(DamagedArchive):  # then nothing proves it ours
            whole = await asyncio.to_thread(session.archive.read, name)
            if await asyncio.to_thread(diff.contains, whole.rows, part):
                return True
    return False


async def require_unchanged(shard: Shard, graph: str, seen: Fingerprint) -> None:
    """Look at the copy once more, as late as we can."""
    export = await shard.export(graph)
    if export is not None and export.fingerprint() == seen.raw:
        return
    content = await shard.read(graph)  # a graph that has been loaded again exports its rows in another order
    if content is None or content.seen.digest != seen.digest:
        raise TargetChanged(shard)


# Replacing a copy


async def load(permit: Permit, graph_type: str, content: Content, archive: str, there: TargetCopy | None) -> bool:
    """Make the target hold `content`, which the `archive` has too, in place of what is `there`.

    Returns whether it is on disk already. If not, the target must persist.
    """
    assert permit.verdict.action is Action.LOAD
    target, graph, size = permit.shard, permit.graph, len(content.data)
    portable = await compute(size, lambda: _portable(content, target, graph))
    await target.require_room_for(graph, portable.rows)
    must_create = graph != COMMONS and (there is None or target.graphs.get(graph) != graph_type)
    owner = await permit.session.owner(graph, graph_type, permit.other_shard, target) if must_create else None
    upload = await _prepare(permit, content, portable, None if must_create else there)
    expected = await compute(size, lambda: _expected_digest(content, portable, upload))
    if not upload.durable:
        await target.require_checkpoint_possible()
    await target.exporter.require_room_for(content.seen.size)  # to read it back
    await target.throttle.fall_into_step()
    intent = permit.record.as_loading(content.seen, archive, permit.journal.turn, expected=expected, creates=not there)
    await permit.intend(intent)

    if there:
        await require_unchanged(target, graph, there.seen)
    if there and must_create:
        await delete.delete_to_create_anew(permit, there.seen)
    if must_create:
        await _create(target, graph, graph_type, owner)
    target.exporter.note_size(graph, content.seen.size)
    await rows.add_attachments(target, graph, portable.rows)
    if upload.payload is not None:
        await rows.import_over(target, graph, upload.payload, content.seen.digest)
    if upload.pages is not None:
        await rows.add_in_pages(target, graph, upload.pages, durably=upload.durable)
    if upload.patch is not None:
        await rows.patch(target, graph, upload.patch)
    return upload.durable


async def _create(target: Shard, graph: str, graph_type: str, owner: str | None) -> None:
    try:
        await rows.create(target, graph, graph_type, owner)
    except errors.GraphExists:
        raise TargetChanged(target) from None


def _portable(content: Content, target: Shard, graph: str) -> Portable:
    why = target.obstacle(graph)
    if why:
        raise compatibility.refusal(why)
    portable = compatibility.accepted(content.rows, target, graph)
    why = compatibility.obstacle(portable.rows, target, len(content.data))
    if why:
        raise compatibility.refusal(why)
    return portable


async def _prepare(permit: Permit, content: Content, portable: Portable, there: TargetCopy | None) -> _Upload:
    target, wanted, size = permit.shard, portable.rows, len(content.data)
    form = target.client.format
    upload = await _prepare_durably(permit, wanted, size, there)
    if upload:
        return upload
    if not target.driver.needs_pages(wanted, size):
        if form is wanted.format and portable.is_whole:
            return _Upload(content.data[:])
        return _Upload(await compute(size, lambda: snapshot.encode(wanted, form)))
    rdf_is_unfolded = target.traits.keeps_rdf_apart and rdf.is_rdf(wanted)
    if there and there.part and not rdf_is_unfolded:
        can_carry_on = await asyncio.to_thread(diff.contains, wanted, there.part)
        if can_carry_on:
            return _Upload(
                pages=await asyncio.to_thread(diff.rows_to_write, diff.diff(there.part, wanted), like=wanted)
            )
    without_rows = replace(wanted, nodes={}, edges=[], embeddings={}, ledger=[])
    return _Upload(snapshot.encode(without_rows, form), wanted)


async def _prepare_durably(permit: Permit, wanted: Snapshot, size: int, there: TargetCopy | None) -> _Upload | None:
    """Prepare a durable write, which goes only onto nothing or onto a copy that is known to be on disk."""
    target, record = permit.shard, permit.record
    if wanted.extras or not await target.pages_spare_a_checkpoint():
        return None
    if there is None or (there.seen.empty and record.phase is not GraphPhase.LOADING):
        return _Upload(pages=wanted, durable=True) if await rows.can_add_durably(target, wanted) else None
    if not (record.verified and record.target and record.target.digest == there.seen.digest):
        return None
    copy = await target.read(permit.graph)
    if copy is None or copy.seen.digest != there.seen.digest:
        raise TargetChanged(target)
    changes = await compute(size, lambda: _as_patch(copy.rows, wanted))
    return _Upload(patch=changes, durable=True) if changes is not None and rows.can_patch(target, changes) else None


def _as_patch(have: Snapshot, wanted: Snapshot) -> list[RowChange] | None:
    """Return None when no calls turn the one into the other. The list is cut once it is too long for a patch."""
    dimensions = {len(next(iter(each.embeddings.values()))) for each in (have, wanted) if each.embeddings}
    if have.extras != wanted.extras or len(dimensions) > 1 or not have.embeddings.keys() <= wanted.embeddings.keys():
        return None
    return list(islice(diff.diff(have.rows_only(), wanted.rows_only()), LARGEST_PATCH + 1))


def _expected_digest(content: Content, portable: Portable, upload: _Upload) -> str | None:
    """Return what the target's rows must digest to, however encoded.

    Return None when it is to hold the very same bytes.
    """
    one_import = upload.pages is None and upload.patch is None
    if one_import and portable.is_whole and not (content.rows.series or content.rows.blobs):
        return None
    return portable.rows.rows_only().decoded().digest()


async def verify(target: Shard, graph: str, record: MoveRecord, expected: Fingerprint | None = None) -> Fingerprint:
    """Read the target back, after its checkpoint, and compare it with the source or what is `expected`."""
    stamp = await target.stamp(graph)
    copy = await target.read(graph)
    if copy is None or not await _matches(copy, expected or record.source, record.decoded):
        raise CopyDiffers(
            f"the copy on {target.endpoint} does not match the source",
            "The source is untouched. Run this again. If it repeats, save both copies and compare the files.",
        )
    return copy.stamped(stamp)


async def _matches(copy: Content, expected: Fingerprint | None, decoded: str | None) -> bool:
    """Series and blobs were read back as they were written. The target may rightly have more of them."""
    if copy.seen.digest == decoded or (expected and copy.seen.digest == expected.digest):
        return True
    held = copy.rows.rows_only()
    return decoded is not None and decoded == await compute(len(copy.data), lambda: held.decoded().digest())


# Keeping a copy level with a source that clients are writing


def _target_of(permit: Permit) -> Shard:
    assert permit.verdict.action is Action.LOAD and permit.is_journalled
    return permit.shard


def can_patch(target: Shard, changes: Sequence[RowChange]) -> bool:
    return rows.can_patch(target, changes)


async def patch(permit: Permit, changes: Sequence[RowChange]) -> bool:
    """Return whether a crash would keep all of it."""
    target = _target_of(permit)
    await target.require_room_to_add(permit.graph, diff.rows_to_write(changes))
    return await rows.patch(target, permit.graph, changes)


async def create_empty(permit: Permit, graph_type: str) -> None:
    target = _target_of(permit)
    if permit.graph != COMMONS:
        owner = await permit.session.owner(permit.graph, graph_type, permit.other_shard, target)
        await _create(target, permit.graph, graph_type, owner)


async def add_attachments(permit: Permit, content: Snapshot) -> None:
    target = _target_of(permit)
    await rows.add_attachments(target, permit.graph, compatibility.accepted(content, target, permit.graph).rows)


async def copy_blob(source: Shard, target: Shard, graph: str, digest: str) -> bool:
    """Copy a blob that no node names yet. It overwrites nothing. Return False if the target gives it another digest."""
    with source.asking():
        if not await beside.has_blob(source.writer, graph, digest):  # the client has given it up since
            return True
        chunks = await beside.fetch_blob(source.writer, graph, digest)
    with target.asking():
        is_stored = await beside.store_blob(target.writer, graph, digest, chunks)
        if is_stored:
            await beside.refer_to_blob(target.writer, graph, digest)
    return is_stored


async def copy_series(source: Shard, target: Shard, graph: str, name: str, shape: SeriesReference) -> bytes | None:
    """Add the points that the target lacks, whether or not a node names the series. Return all the source's."""
    with source.asking():
        points = await beside.points(source.writer, graph, name)
    if not points:
        return None
    if not target.traits.stores_beside:
        target.consent.require_leave_behind(graph, f"{target.endpoint} cannot take its time series '{name}'")
        return None
    packed: bytes = msgpack.packb(points)
    with target.asking():
        await target.attachments.write_series(graph, name, packed, shape, target.graphs)
    return packed
