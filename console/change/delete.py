"""The only code that deletes a tenant's graph.

One goes only with a `Permit`, whose verdict comes from `rules/judge.py` and names the copy. Before it goes:

1. its content is in the archive, and on disk;
2. the verdict is in the journal, and on disk;
3. the shard that keeps the other copy has answered;
4. one last export has shown it unchanged.

The one exception is an empty graph that stands where a client deleted one: see `keep_deleted`.
"""

import asyncio
import contextlib
from collections.abc import AsyncIterator, Awaitable, Collection, Sequence

from console.change import compatibility
from console.change.permit import Permit
from console.change.session import Session
from console.change.shard import Shard
from console.graph.content import Fingerprint
from console.graph.move import End, Move
from console.store.move_record import MoveRecord
from console.support.outcome import Outcome
from probes import errors, tasks
from probes.errors import FleetError
from probes.placement import COMMONS

_MOST_LAST_LOOKS = 3


class StillWritten(FleetError):
    def __init__(self, shard: Shard) -> None:
        super().__init__(f"a client wrote to it on {shard.endpoint} just now", "It was kept. Run this again.")


async def delete_copy(
    permit: Permit, seen: Fingerprint, intent: MoveRecord, outcome: Outcome | None = None
) -> str | None:
    """Delete the copy that the verdict names, if its content is still `seen`. Return the archive file that has it.

    `intent` is what the graph's record says meanwhile. Call this inside `lasting`.
    """
    assert permit.verdict.destroys, f"the verdict '{permit.verdict.action}' deletes nothing"
    shard, keeper, before = permit.shard, permit.other_shard, permit.record
    archive = None if seen.empty else await _archived(permit, seen)
    await compatibility.require_nothing_bound_to(shard, permit.graph, seen)
    await shard.throttle.fall_into_step()
    await permit.intend(intent, archive=archive)
    try:
        if keeper:
            await keeper.require_same_process()
        window = await _delete_if_still(shard, permit.graph, seen)
    except StillWritten:
        permit.journal.note(permit.move, before)
        await permit.journal.secure(permit.move)
        raise
    permit.note_done("Deleted the copy.")
    if outcome:
        outcome.window_s = max(outcome.window_s or 0, window)
    return archive


async def delete_to_create_anew(permit: Permit, seen: Fingerprint) -> None:
    """No call changes a graph's type. The caller has just seen that the graph is still `seen`."""
    assert permit.is_journalled
    assert permit.verdict.destroys or seen.empty, "a merge may delete only an empty graph"
    await _delete(permit.shard, permit.graph)


async def _archived(permit: Permit, seen: Fingerprint) -> str:
    """Return the name of an intact archive of that content, on disk.

    If the record has none, it is made from the shard.
    """
    name = permit.record.archive
    if name and await permit.session.archive.secure(name, seen.digest):
        return name
    content = await permit.shard.read(permit.graph)
    if content is None or content.seen.digest != seen.digest:
        raise StillWritten(permit.shard)
    return await permit.shard.keep(permit.graph, content, "rebalance", secure=True)


async def _delete_if_still(shard: Shard, graph: str, seen: Fingerprint) -> float:
    """Return an upper bound on the window in which a write could have been missed, in seconds."""
    for _ in range(_MOST_LAST_LOOKS):
        window = await _delete_if_export_matches(shard, graph, seen.raw)
        if window is not None:
            return window
        now = await shard.read(graph)  # the bytes of an export can change while its content does not
        if now is None:
            return 0
        if now.seen.digest != seen.digest:
            break
        seen = now.seen
    raise StillWritten(shard)


async def _delete_if_export_matches(shard: Shard, graph: str, raw: str) -> float | None:
    clock = asyncio.get_running_loop().time
    async with shard.deleting:
        async with shard.checking:  # so that no other export is queued between this one and its delete
            started = clock()
            export = await shard.export(graph)
            if export is None:
                return 0
            if export.fingerprint() != raw:
                return None
            deletion = await _started(_delete(shard, graph))
        await deletion
    shard.deleted.add(graph)
    return clock() - started


async def _started(request: Awaitable[None]) -> asyncio.Future[None]:
    """Return once the request has been sent, with its reply still to be awaited."""
    reply = asyncio.ensure_future(request)
    try:
        await asyncio.sleep(0)
    except BaseException:
        await tasks.cancel([reply])
        raise
    return reply


async def _delete(shard: Shard, graph: str) -> None:
    with shard.asking(), contextlib.suppress(errors.GraphNotFound):
        if graph == COMMONS:  # which can only be emptied
            await shard.writer.clear(graph)
        else:
            await shard.writer.delete_graph(graph)
    shard.imported.pop(graph, None)


@contextlib.asynccontextmanager
async def lasting(session: Session, moves: Sequence[Move], end: End, outcome: Outcome) -> AsyncIterator[None]:
    """Make the enclosed deletions, on the moves' sources or targets, outlast a restart."""

    async def settle(shard: Shard) -> None:
        note = await shard.settle_deletions()
        if note and note not in outcome.notes:
            outcome.notes.append(note)
        if shard.deleted:
            await shard.list()
            why = f"it is back on {shard.endpoint}, which restarted or has a client that made it. Run this again."
            outcome.set_aside |= dict.fromkeys((shard.deleted - {COMMONS}) & shard.graphs.keys(), why)
            shard.deleted.clear()

    await session.each_shard(moves, end, settle, outcome)
    yield
    await session.each_shard(moves, end, settle, outcome)


async def keep_deleted(shard: Shard, graphs: Collection[str]) -> None:
    """Call this before a restart, for graphs that clients have deleted.

    0.31 keeps their logs, and would bring their rows back.

    A checkpoint empties the log of a graph that exists, so each is created for a moment. No client may be writing.
    """
    absent = [graph for graph in graphs if graph not in shard.graphs]
    if not (absent and shard.traits.revives_deleted_graphs):
        return
    with shard.asking():
        for graph in absent:
            await shard.writer.create_graph(graph, "Agent")
    await shard.settle_deletions()
    await remove_empty_shells(shard, absent)


async def remove_empty_shells(shard: Shard, graphs: Collection[str]) -> None:
    """Remove the empty shells of graphs that clients have deleted.

    One that has any content is a client's again, and stays.
    """
    for graph in graphs if shard.traits.revives_deleted_graphs else ():
        content = await shard.read(graph)
        if content and content.seen.empty and not content.rows.ledger:
            await _delete_if_export_matches(shard, graph, content.seen.raw)
    await shard.settle_deletions()
