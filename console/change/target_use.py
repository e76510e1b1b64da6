"""Whether clients have used a plan's targets, which shows that some have switched lists."""

from collections.abc import Sequence

from console.change.overwrite import target_copy
from console.change.session import Session
from console.graph.move import End, Move
from console.store.journal import Journal
from console.store.move_record import GraphPhase
from console.support.outcome import Outcome


async def targets_in_use(session: Session, journal: Journal, moves: Sequence[Move], outcome: Outcome) -> list[str]:
    """Return the graphs that someone else has written, deleted or created on their target.

    Those that cannot be read are set aside in `outcome`.
    """
    used = []

    async def look(move: Move) -> None:
        record = journal.get(move)
        there = await target_copy(session, move, record)
        if there is None or there.seen.empty:
            was_there = record.phase is GraphPhase.VERIFIED and record.had_content
            if was_there and not record.health(End.TARGET).lost_its_disk:
                used.append(move.graph)
            return
        as_we_left_it = record.target is not None and there.seen.digest == record.target.digest
        if there.ours or as_we_left_it or record.is_outdated_copy(End.TARGET, there.seen):
            return
        born_there = move.source in session.shards and move.graph not in session.shards[move.source].graphs
        if record.source or born_there:
            used.append(move.graph)

    reachable = [move for move in moves if move.target in session.shards]
    await session.each("looking for signs of a switch", reachable, look, outcome)
    return sorted(used)
