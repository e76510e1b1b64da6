"""Looking for clients that write past the relay. Only comparing content can find them."""

from collections.abc import Collection, Sequence

from console.custody.content import Content, compute
from console.custody.move import Move
from console.custody.session import Outcome
from console.custody.transfer import Transfer
from console.rebalance.live.mirror import Mirror
from console.rebalance.live.records import archived_rows
from console.rebalance.relay.control import Control
from console.support import text
from probes.errors import FleetError

_STOP_IT = (
    "Have every client use the list with the relay's name, and close any connection straight to its engine. "
    "If an engine changes graphs by itself, as its decay sweep does, turn that off or use the paused way."
)


def refusal(found: Collection[str]) -> FleetError:
    cause = (
        f"refused: a client is writing past the relay, as one on the other list would, to {text.some(sorted(found))}"
    )
    return FleetError(cause, _STOP_IT)


def slipped(move: Move, merge: str) -> str:
    return (
        f"it has moved, but a client wrote to it on {move.source}, past the relay. Both copies are kept. {_STOP_IT} "
        f"Then run this again, and {merge} brings those writes over."
    )


async def written_past_the_relay(
    transfer: Transfer, control: Control, moves: Sequence[Move], outcome: Outcome
) -> list[str]:
    """Those of these graphs, just copied, that have changed on either end in a way that the relay has not seen."""
    session, found = transfer.session, []

    async def look(move: Move) -> None:
        if await _source_has_changed(transfer, control, move):
            found.append(f"{move.graph} on {move.source}")
        there, copied = await transfer.occupant(move), transfer.journal.get(move).target
        if there is None or copied is None or there.seen.digest != copied.digest:
            found.append(f"{move.graph} on {move.target}")

    await session.each("looking for clients on the other list", moves, look, outcome)
    return found


async def _source_has_changed(transfer: Transfer, control: Control, move: Move) -> bool:
    session, record = transfer.session, transfer.journal.get(move)
    now = await session.shards[move.source].look(move.graph, record.source)
    seen = now.seen if isinstance(now, Content) else now
    if seen and record.source and seen.digest == record.source.digest:
        return False
    touched = await control.peek(move.graph)  # after the export, so that it has every write that the export shows
    if touched.whole:
        return False
    if not isinstance(now, Content):
        return True
    mirror = Mirror(await archived_rows(session, record))
    return bool((await compute(now.seen.size, lambda: mirror.differences(now.rows))).beyond(touched))
