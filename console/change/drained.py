"""Telling whether a shard that has left the list can be turned off."""

from collections.abc import Sequence

from console.change.session import Session
from console.change.shard import Shard
from console.graph.move import Move
from console.graph.names import RESERVED
from console.support import text
from console.support.command import Command
from console.support.outcome import Outcome
from probes.errors import FleetError
from probes.placement import COMMONS, PlacementMode

_MOST_NAMED = 10
_UNCHECKED = (
    "It may also hold data that no call can list: series and blobs that no node names, key-value pairs, "
    "continuous queries, and on engine 2.27 whatever another principal wrote. If you stop it, keep its persist folder, "
    "and any epistemic_graph_sql_tables.redb in its temporary folder."
)
_SAY = "with --placement hrw, `repair --also` moves them; with --placement manual, `rebalance plan --remove` does."


async def advice_on_stopping(
    session: Session, endpoint: str, staying: Sequence[str], moves: Sequence[Move], outcome: Outcome
) -> str:
    """Return whether a shard that has left the list can be turned off, now that these moves have had that outcome."""
    if any(move.source == endpoint and move.graph in outcome.set_aside for move in moves):
        return f"Do not stop {endpoint} yet: it holds graphs that were set aside."
    shard = session.shards[endpoint]
    for name in staying:
        if name in session.shards and session.shards[name].process == shard.process:
            return f"Do not stop {endpoint}: it is the same process as {name}."
    try:
        left = await _some_with_content(shard)
        with shard.asking():
            bound = await shard.driver.bound_to_shard()
    except FleetError as error:
        return f"Do not stop {endpoint} yet: what it holds is unknown. {error}"
    if not left and (bound or shard.traits.stores_beside):
        found = f"It still has {' and '.join(bound)}. " if bound else ""
        return f"No graph is left on {endpoint}. {found}{_UNCHECKED}"
    if not left:
        return f"{endpoint} holds nothing now, and is safe to stop."
    if session.access.settings.placement is PlacementMode.MANUAL:
        commons = ("--move", f"{COMMONS}=SHARD") if COMMONS in left else ()
        command = Command("rebalance", "plan", *commons, "--from", ",".join([*staying, endpoint]), "--remove", endpoint)
    else:
        command = Command("repair", "--also", endpoint)
        if len(staying) > 1 and session.access.settings.placement_is_unknown([shard.client.effective_version]):
            return f"Do not stop {endpoint} yet: it holds {text.some(left)}. Say how clients place graphs: {_SAY}"
    return f"Do not stop {endpoint} yet: it holds {text.some(left)}. Run {command}."


async def _some_with_content(shard: Shard) -> list[str]:
    await shard.list()
    await shard.require_fit()
    found = []
    for graph in [name for name in shard.graphs if not name.startswith(RESERVED)]:
        content = await shard.read(graph)
        if content and (not content.seen.empty or content.may_be_offloaded):
            found.append(graph)
        if len(found) == _MOST_NAMED:
            break
    return found
