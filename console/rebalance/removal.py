"""Cleanup and abort: the two steps that delete. Every doubt keeps the graph."""

import asyncio
from collections.abc import Container, Sequence

from console.fleet import text
from console.fleet.moves import RESERVED
from console.rebalance.content import Content, Seen, descends
from console.rebalance.plan import Move
from console.rebalance.session import Outcome, Session
from console.rebalance.shard import Shard
from console.rebalance.transfer import TargetChanged, Transfer
from probes.errors import FleetError
from probes.placement import COMMONS

REPAIR = "It was kept. Reunite the two copies with `fleetctl repair`, then run this again."
LOST = "If it lost its data, run `fleetctl repair`; if a client meant that, run cleanup with --accept-deleted GRAPH."


async def delete_source(session: Session, move: Move, seen: Seen, limit: int, outcome: Outcome) -> None:
    """Delete the source's copy if its content is still `seen`, or none at all."""
    source = session.shards[move.source]
    for _ in range(3):
        if (window := await source.delete_unchanged(move.graph, seen, limit)) is not None:
            outcome.window_s = max(outcome.window_s or 0, window)
            return
        now = await source.read(move.graph, limit)  # a restart reorders the rows of an unchanged graph
        if now and not now.seen.empty and now.seen.digest != seen.digest:
            break
        seen = now.seen if now else seen
    raise FleetError(f"it has changed on {move.source} since it was copied: a client still uses the old list", REPAIR)


async def cleanup(transfer: Transfer, moves: Sequence[Move], outcome: Outcome, accepted: Container[str]) -> None:
    """`accepted` names graphs that the operator knows clients have deleted or emptied on their target."""
    session, journal = transfer.session, transfer.journal

    async def remove(move: Move, limit: int) -> None:
        source, record = session.shards[move.source], journal.get(move)
        if record.phase not in ("verified", "deleting") or record.source is None:
            found = await source.read(move.graph, limit)  # born after the cutover, or back from the dead
            if found is None or (found.seen.empty and move.graph == COMMONS):
                outcome.unchanged += 1
                return
            if found.seen.empty:
                await journal.intend(move)
                await delete_source(session, move, found.seen, limit, outcome)
                outcome.changed += 1
                return
            if record.phase != "deleted" or record.source is None or found.seen.digest != record.source.digest:
                raise FleetError(f"{move.source} holds content that is not verified on {move.target}", REPAIR)
        if move.graph in source.graphs:
            archive = await _archived(transfer, move, record.source, limit)
            if move.graph not in accepted:
                await _require_target(transfer, move, archive, limit)
            await journal.intend(move, phase="deleting", archive=archive)
            await delete_source(session, move, record.source, limit, outcome)
            outcome.changed += 1
        else:
            outcome.unchanged += 1
        journal.note(move, phase="deleted")

    await session.each_shard(moves, "source", Shard.require_whole, outcome)
    async with session.deleting(moves, "source", outcome):
        await session.each("deleting sources", moves, remove, outcome)


async def _archived(transfer: Transfer, move: Move, seen: Seen, limit: int) -> str:
    """The name of an intact archive of the verified content, on disk. A lost one is made again from the source."""
    session, name = transfer.session, transfer.journal.get(move).archive
    if name is not None:
        intact = await asyncio.to_thread(session.archive.secure, name, seen.digest)
        if intact:
            return name
    source = session.shards[move.source]
    content = await source.read(move.graph, limit)
    if content is None or content.seen.digest != seen.digest:
        raise FleetError(f"its archive is missing or damaged, and it has changed on {move.source}", REPAIR)
    return await session.keep(source, move.graph, content, "rebalance", secure=True)


async def _require_target(transfer: Transfer, move: Move, archive: str, limit: int) -> None:
    """The target must answer, and hold the verified copy or what its writers have since made of it."""
    session, record = transfer.session, transfer.journal.get(move)
    found = await session.shards[move.target].look(move.graph, limit, record.target)
    if isinstance(found, Content) and record.target and found.seen.digest != record.target.digest:
        copied = await asyncio.to_thread(session.archive.read, archive)
        found = found if descends(found.rows, copied.rows) else None
    if found is None and not (record.source and record.source.empty):
        raise FleetError(
            f"{move.target} no longer holds the copy: it lost its data, or a client deleted most of the graph",
            f"The source was kept. {LOST}",
        )


async def abort(transfer: Transfer, moves: Sequence[Move], outcome: Outcome) -> None:
    session, journal = transfer.session, transfer.journal

    async def remove(move: Move, limit: int) -> None:
        source, target = session.ends(move)
        record, there = journal.get(move), await transfer.occupant(move, limit)
        if there is None or (there.seen.empty and not record.created):
            outcome.unchanged += 1
        elif not (there.ours or there.seen.empty):
            raise FleetError(f"someone has written to our copy on {move.target}", REPAIR)
        else:
            if not there.seen.empty:
                await _require_source(transfer, move, source, limit)
            await journal.intend(move, phase="planned")
            if await target.delete_unchanged(move.graph, there.seen, limit) is None:
                raise TargetChanged(move)
            outcome.changed += 1

    ours = [move for move in moves if journal.get(move).ours]
    await session.each_shard(ours, "target", Shard.require_whole, outcome)
    async with session.deleting(ours, "target", outcome):
        await session.each("removing our copies", ours, remove, outcome)
    for move in ours:
        if move.graph not in outcome.set_aside:  # only now: until its checkpoint, a deleted copy can come back
            journal.note(move, phase="planned", target=None, ours=(), partial=(), created=False)


async def _require_source(transfer: Transfer, move: Move, source: Shard, limit: int) -> None:
    found = await source.look(move.graph, limit, transfer.journal.get(move).source)
    seen = found.seen if isinstance(found, Content) else found
    if seen is None or seen.empty:
        raise FleetError(
            f"it is gone or empty on {move.source}, so ours on {move.target} is the only copy",
            "It was kept. `fleetctl repair` moves it back; `abort --forget` closes the plan and leaves it.",
        )


async def stop_verdict(session: Session, endpoint: str, staying: Sequence[str]) -> str:
    """Whether a shard that has left the list can be turned off."""
    shard = session.shards[endpoint]
    if twins := [name for name in staying if name in session.shards and session.shards[name].process == shard.process]:
        return f"Do not stop {endpoint}: it is the same process as {twins[0]}."
    left: list[str] = []
    try:
        await shard.list()
        await shard.require_whole()
        for graph in [name for name in shard.graphs if not name.startswith(RESERVED)]:
            if len(left) < 10 and (content := await shard.read(graph)) and not content.seen.empty:
                left.append(graph)
    except FleetError as error:
        return f"Do not stop {endpoint} yet: what it holds is unknown. {error}"
    if left:
        manual = session.access.settings.placement == "manual"
        words = (
            ("rebalance", "plan", "--from", ",".join([*staying, endpoint]), "--remove")
            if manual
            else ("repair", "--also")
        )
        words = ("rebalance", "plan", "--move", f"{COMMONS}=SHARD", *words[2:]) if manual and COMMONS in left else words
        repair = text.command(*words, endpoint)
        return f"Do not stop {endpoint} yet: it holds {text.some(left)}. Run `{repair}`."
    return f"{endpoint} holds nothing now, and is safe to stop."
