"""Keeping the journal true to the routes. A graph's record is of its move from where it is served."""

import hashlib
from collections.abc import Collection, Iterable
from dataclasses import replace

import msgpack

from console.change.replicated_journal import ReplicatedJournal
from console.change.session import Session
from console.graph import diff
from console.graph.content import EMPTY, Content, Fingerprint, compute
from console.graph.diff import Row, RowChange, RowKind
from console.graph.move import End, Move
from console.rebalance.live.row_cache import RowCache
from console.store.move_record import GraphPhase, MoveRecord, distinct
from probes.engine.snapshot import Snapshot, canonical

ABSENT = "absent"  # in place of a digest
ANY_MAY_BE_GONE: Row = ("graph",)  # among the patched rows, once the copy has been deleted


async def archived_rows(session: Session, record: MoveRecord) -> Snapshot:
    name = record.archive
    if not (name and record.source):
        return Snapshot()
    return (await compute(record.source.size, lambda: session.archive.read(name))).rows


def reverse_move(book: ReplicatedJournal, move: Move) -> None:
    """The graph came the other way, and is now to go back."""
    came, record = book.get(move.reversed()), book.get(move)
    if came.is_blank:
        return
    if came.source and came.phase is not GraphPhase.GONE and record.is_blank:
        book.note(move, as_way_back_of(record, came))
    book.note(move.reversed(), came.as_withdrawn())


def hashes_of(changes: Iterable[RowChange]) -> set[str]:
    """Return one for each node, edge and embedding that these changes leave, however it is encoded."""
    values = (
        (*change.row, value if change.kind == RowKind.VECTOR else canonical(value))
        for change in changes
        for value in change.after
    )
    return {hashlib.sha256(msgpack.packb(value)).hexdigest()[:16] for value in values}


async def is_our_patched_copy(session: Session, record: MoveRecord, copy: Content) -> bool:
    """Return whether it differs from what we copied only as we have patched it."""
    if copy.seen.digest in record.ours:
        return True
    if _is_pruned(session, record):
        return False
    copied, patched = await archived_rows(session, record), set(record.patched)
    changes = await compute(copy.seen.size, lambda: list(diff.diff(copied.rows_only(), copy.rows.rows_only())))

    def is_ours(change: RowChange) -> bool:
        a_crash_may_have_taken_it = change.kind == RowKind.VECTOR
        may_be_missing = a_crash_may_have_taken_it or ANY_MAY_BE_GONE in patched
        return change.row in patched or (change.is_removal and may_be_missing)

    return all(map(is_ours, changes)) and hashes_of(changes) <= set(record.written)


async def reclaim(session: Session, book: ReplicatedJournal, move: Move) -> None:
    """Journal what the target holds of a graph that was not rerouted after all."""
    record = book.get(move)
    copy = await session.shards[move.target].read(move.graph)
    is_ours = copy is not None and await is_our_patched_copy(session, record, copy)
    book.note(move, record.as_not_patching(our_copy=copy.seen if copy and is_ours else None))


async def _is_as_rerouted(session: Session, record: MoveRecord, content: Content, digest: str) -> bool:
    """`digest` is of the whole, or of the patched rows. Then all the others must be as they were copied."""
    if content.seen.digest == digest:
        return True
    if _is_pruned(session, record) or RowCache(content.rows).digest_of(record.patched) != digest:
        return False
    copied = await archived_rows(session, record)
    changed = await compute(
        content.seen.size, lambda: {each.row for each in diff.diff(copied, content.rows, exact=True)}
    )
    return changed <= set(record.patched)


def _is_pruned(session: Session, record: MoveRecord) -> bool:
    return record.archive is not None and not (session.archive.folder / record.archive).exists()


async def settle_late(session: Session, book: ReplicatedJournal, move: Move, digest: str) -> None:
    """Complete the journal for a graph that was rerouted by a run that then died.

    If the source is still what it was, it is the ancestor.
    """
    record, (source, target) = book.get(move), session.ends(move)
    target.require_answering()
    content = await source.read(move.graph)
    if content is None and digest == ABSENT:
        book.note(move, record.as_gone())
        return
    if content is None or not await _is_as_rerouted(session, record, content, digest):
        book.note(move, record.as_not_patching())  # cleanup will merge from the earlier ancestor
        return
    archive = await source.keep(move.graph, content, "rebalance")
    verified = record.as_verified(content.seen, replace(content.seen, raw=""), archive, book.turn, is_ours=True)
    book.note(move, verified.as_doubted(End.TARGET, record.target_health))


def as_patching(record: MoveRecord, turn: int) -> MoveRecord:
    """From here until it is verified, the target has more than any archive, and a restart there is in doubt."""
    assert record.source and record.target
    ours = distinct(record.ours, [record.target.digest])
    return replace(record.setting_out(record.source, record.archive, turn), patching=True, ours=ours)


def as_patching_a_newborn(record: MoveRecord, turn: int) -> MoveRecord:
    """Return the record for patching a graph that a client has created since the copy."""
    return replace(record.setting_out(Fingerprint("", EMPTY), None, turn), patching=True, created=True)


def as_patched(record: MoveRecord, rows: Collection[Row], hashes: Collection[str]) -> MoveRecord:
    """These rows are about to be given values with these hashes."""
    return replace(
        record, patched=tuple(sorted({*record.patched, *rows})), written=tuple(sorted({*record.written, *hashes}))
    )


def as_way_back_of(record: MoveRecord, came: MoveRecord) -> MoveRecord:
    """The graph came the other way, and is now to go back. What it left behind is our copy of it."""
    assert came.source
    return replace(
        record,
        phase=GraphPhase.PLANNED if came.source_deleted else came.phase,
        source=came.source,
        target=came.source if came.verified else None,
        archive=came.archive,
        previous=came.ancestor if came.source_deleted else came.previous,
        ours=(came.source.digest,),
        created=True,
        source_health=came.target_health,
        target_health=came.source_health,
        turn=came.turn,
    )
