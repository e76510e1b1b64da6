"""Cleanup asks about a graph that is gone from its target, unless a client is known to have deleted or cleared it."""

from collections.abc import Awaitable, Callable, Sequence

from console.change.replicated_journal import ReplicatedJournal
from console.graph.move import Move
from console.store.health import Health
from console.store.routes import Routes
from console.support.outcome import Outcome

CleanUp = Callable[[Sequence[Move], tuple[str, ...]], Awaitable[None]]  # given the graphs whose deletion is known


async def clean_up(book: ReplicatedJournal, moves: Sequence[Move], outcome: Outcome, act: CleanUp) -> None:
    """Clients go on deleting meanwhile, so what the relay has seen is read only once a graph is set aside."""
    await act(moves, ())
    if not book.stage.relayed:
        return
    seen = Routes(book.path.parent).load().emptied

    def was_deleted_by_a_client(move: Move) -> bool:
        record = book.get(move)
        clients_have_left_the_relay = move.source not in book.new  # so its intact shard is the only witness
        is_asked_about = move.graph in outcome.set_aside and record.wants_merge
        return (
            is_asked_about
            and record.target_health is Health.INTACT
            and (move.graph in seen or clients_have_left_the_relay)
        )

    again = list(filter(was_deleted_by_a_client, moves))
    if again:
        for move in again:
            del outcome.set_aside[move.graph]
        await act(again, tuple(move.graph for move in again))
