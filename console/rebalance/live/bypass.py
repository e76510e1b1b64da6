"""Looking for clients that write past the relay. Only comparing content can find them."""

from collections.abc import Collection, Sequence

from console.change.overwrite import target_copy
from console.change.session import Session
from console.graph import diff
from console.graph.content import Content, compute
from console.graph.move import Move
from console.rebalance import decay_sweep
from console.rebalance.live.records import archived_rows
from console.rebalance.relay.control import ControlClient
from console.store.journal import Journal
from console.store.move_record import MoveRecord
from console.support import text
from console.support.command import Command
from console.support.outcome import Outcome
from probes.errors import FleetError

_STOP_IT = (
    "Have every client use the list with the relay's name, and close any connection straight to its engine. "
    "An engine's decay sweep looks the same, so see that no engine sets --decay-interval."
)


def refusal(found: Collection[str]) -> FleetError:
    cause = (
        f"refused: a client is writing past the relay, as one on the other list would, to {text.some(sorted(found))}"
    )
    return FleetError(cause, _STOP_IT)


def slipped(move: Move, merge: Command) -> str:
    return (
        f"it has moved, but a client wrote to it on {move.source}, past the relay. Both copies are kept. {_STOP_IT} "
        f"Then run this again, and {merge} brings those writes over."
    )


async def written_past_the_relay(
    session: Session, journal: Journal, control: ControlClient, moves: Sequence[Move], outcome: Outcome
) -> list[str]:
    """Return the graphs, of these just copied, that have changed on either end in a way that the relay has not
    seen.
    """
    found: list[str] = []
    swept: list[str] = []

    async def look(move: Move) -> None:
        record = journal.get(move)
        changed_on = [move.source] if await _source_has_changed(session, control, move, record) else []
        there, copied = await target_copy(session, move, record), record.target
        if there is None or copied is None or there.seen.digest != copied.digest:
            changed_on.append(move.target)
        for shard in changed_on:
            found.append(f"{move.graph} on {shard}")
            if not swept and await decay_sweep.has_changed(session.shards[shard], move.graph, record):
                swept.append(f"refused, as {move.graph} cannot be kept level: {decay_sweep.cause(shard)}")

    await session.each("looking for clients on the other list", moves, look, outcome)
    if swept:
        raise FleetError(swept[0], f"{decay_sweep.TURN_IT_OFF} Then run this again.")
    return found


async def _source_has_changed(session: Session, control: ControlClient, move: Move, record: MoveRecord) -> bool:
    now = await session.shards[move.source].look(move.graph, record.source)
    seen = now.seen if isinstance(now, Content) else now
    if seen and record.source and seen.digest == record.source.digest:
        return False
    dirty = await control.peek(move.graph)  # after the export, so that it has every write that the export shows
    if dirty.whole:
        return False
    if not isinstance(now, Content):
        return True
    changes = diff.diff(await archived_rows(session, record), now.rows, exact=True)
    rows = (change.row for change in changes if change.kind in diff.IN_THE_GRAPH)
    return not await compute(now.seen.size, lambda: all(map(dirty.explains, rows)))
