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
from console.store.health import Health
from console.store.record import NOT_PATCHING, GraphPhase, Record
from probes.engine.snapshot import Snapshot, canonical

ABSENT = "absent"  # in place of a digest
ANY_MAY_BE_GONE: Row = ("graph",)  # among the patched rows, once the copy has been deleted


async def archived_rows(session: Session, record: Record) -> Snapshot:
    name = record.archive
    if not (name and record.source):
        return Snapshot()
    return (await compute(record.source.size, lambda: session.archive.read(name))).rows


def is_blank(record: Record) -> bool:
    return record.source is None and not record.ours


def is_damaged(record: Record) -> bool:
    return record.source is not None and any(record.health(end) is not Health.INTACT for end in End)


def turn_around(book: ReplicatedJournal, move: Move) -> None:
    """The graph came the other way, and is now to go back. What it left behind is our copy of it."""
    came = book.get(move.reversed())
    if is_blank(came):
        return
    if came.source and came.phase is not GraphPhase.GONE and is_blank(book.get(move)):
        # A run that died deleting that copy may have left it, or a crash may bring it back. It is ours, if it is there.
        book.note(
            move,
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
    book.note_withdrawn(move.reversed())


def note_patching(book: ReplicatedJournal, move: Move) -> None:
    """From here until it is settled, the target has more than any archive, and a restart there is in doubt."""
    record = book.get(move)
    assert record.source and record.target and record.archive
    ours = tuple(dict.fromkeys((*record.ours, record.target.digest)))
    book.note(move, **record.loading(record.source, record.archive, book.turn) | {"ours": ours, "patching": True})


def hashes_of(changes: Iterable[RowChange]) -> set[str]:
    """One for each node, edge and embedding that these changes leave, however it is encoded."""
    values = (
        (*change.row, value if change.kind == RowKind.VECTOR else canonical(value))
        for change in changes
        for value in change.after
    )
    return {hashlib.sha256(msgpack.packb(value)).hexdigest()[:16] for value in values}


def note_patched(book: ReplicatedJournal, move: Move, rows: Collection[Row], hashes: Collection[str]) -> None:
    """Before those rows change. It need not wait for the disk: without it, the next run only asks."""
    record = book.get(move)
    if not record.patching:  # it was born since the copy
        loading = record.loading(Fingerprint("", EMPTY), "", book.turn)
        book.note(move, **loading | {"archive": None, "patching": True, "created": True})
    book.note(move, patched=tuple(sorted({*record.patched, *rows})), written=tuple(sorted({*record.written, *hashes})))


def note_gone(book: ReplicatedJournal, move: Move) -> None:
    """A client deleted it before its switch."""
    book.note(move, phase=GraphPhase.GONE, **NOT_PATCHING)


async def is_our_patched_copy(session: Session, record: Record, copy: Content) -> bool:
    """Whether it differs from what we copied only as we have patched it."""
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
    """For a graph that was not switched after all."""
    record = book.get(move)
    copy = await session.shards[move.target].read(move.graph)
    ours = record.ours
    if copy and await is_our_patched_copy(session, record, copy):
        ours = (*ours, copy.seen.digest)
    book.note(move, ours=ours, **NOT_PATCHING)


async def _is_as_switched(session: Session, record: Record, content: Content, digest: str) -> bool:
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


def _is_pruned(session: Session, record: Record) -> bool:
    return record.archive is not None and not (session.archive.folder / record.archive).exists()


async def settle_late(session: Session, book: ReplicatedJournal, move: Move, digest: str) -> None:
    """For a graph that was switched by a run that then died. If the source is still what it was, it is the ancestor."""
    record, (source, target) = book.get(move), session.ends(move)
    target.require_answering()
    content = await source.read(move.graph)
    if content is None and digest == ABSENT:
        note_gone(book, move)
        return
    if content is None or not await _is_as_switched(session, record, content, digest):
        book.note(move, **NOT_PATCHING)  # cleanup will merge from the earlier ancestor
        return
    archive = await source.keep(move.graph, content, "rebalance")
    book.note_verified(move, content.seen, replace(content.seen, raw=""), archive, ours=(content.seen.digest,))
    book.doubt(move, End.TARGET, record.target_health)
