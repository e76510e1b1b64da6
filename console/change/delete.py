"""Deleting a copy that another shard has made needless, and telling when a whole shard is."""

import asyncio
import contextlib
from collections.abc import Sequence

from console.change.session import Session
from console.change.shard import Shard
from console.graph.content import Fingerprint
from console.graph.move import Move
from console.graph.names import RESERVED
from console.support import text
from console.support.command import Command
from console.support.outcome import Outcome
from probes import errors
from probes.errors import FleetError
from probes.placement import COMMONS, PlacementMode

_MOST_NAMED = 10
_UNCHECKED = (
    "These cannot be listed, and so may be there too: series and blobs that no node names, key-value pairs, "
    "continuous queries, and on engine 2.27 whatever another principal wrote. If you stop it, keep its persist folder, "
    "and any epistemic_graph_sql_tables.redb in its temporary folder."
)
_SAY = "with --placement hrw, `repair --also` moves them; with --placement manual, `rebalance plan --remove` does."


class StillWritten(FleetError):
    def __init__(self, shard: Shard) -> None:
        super().__init__(f"a client wrote to it on {shard.endpoint} just now", "It was kept. Run this again.")


async def archived(session: Session, shard: Shard, graph: str, seen: Fingerprint, name: str | None) -> str:
    """The name of an intact archive of that content, on disk. If `name` is not one, it is made from the shard."""
    if name is not None:
        intact = await asyncio.to_thread(session.archive.secure, name, seen.digest)
        if intact:
            return name
    content = await shard.read(graph)
    if content is None or content.seen.digest != seen.digest:
        raise StillWritten(shard)
    return await shard.keep(graph, content, "rebalance", secure=True)


async def delete_copy(shard: Shard, graph: str, seen: Fingerprint, outcome: Outcome, *, keeper: Shard) -> None:
    """Delete the shard's copy if its content is still `seen`, and the `keeper` of the other copy is still there."""
    await require_nothing_bound_to(shard, graph, seen)
    await keeper.require_same_process()
    for _ in range(3):
        window = await shard.delete_unchanged(graph, seen)
        if window is not None:
            outcome.window_s = max(outcome.window_s or 0, window)
            return
        now = await shard.read(graph)  # the bytes of an export can change while its content does not
        if now is None:
            return
        if now.seen.digest != seen.digest:
            break
        seen = now.seen
    raise StillWritten(shard)


async def require_nothing_bound_to(shard: Shard, graph: str, seen: Fingerprint) -> None:
    if shard.consent.leaves_behind(graph):
        return
    found = list(seen.unread)
    with shard.asking(), contextlib.suppress(errors.GraphNotFound):
        found += await shard.driver.bound_to_graph(graph)
    if found:
        cause = f"it was kept on {shard.endpoint}, as deleting it would destroy or strand its {'; '.join(found)}"
        shard.consent.require(graph, cause)


async def require_nothing_bound_to_shard(shard: Shard) -> None:
    """Tenants that move can no longer reach what the shard keeps for all its graphs."""
    if shard.consent.leaves_behind(shard.endpoint):
        return
    with shard.asking():
        found = await shard.driver.bound_to_shard()
    if found:
        cause = f"it was kept, as {shard.endpoint} has {' and '.join(found)}, which do not move with its graphs"
        shard.consent.require(shard.endpoint, cause)


async def stop_verdict(
    session: Session, endpoint: str, staying: Sequence[str], moves: Sequence[Move], outcome: Outcome
) -> str:
    """Whether a shard that has left the list can be turned off, now that these moves have had that outcome."""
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
        if len(staying) > 1 and session.access.settings.placement_is_unknown([shard.client.version]):
            return f"Do not stop {endpoint} yet: it holds {text.some(left)}. Say how clients place graphs: {_SAY}"
    return f"Do not stop {endpoint} yet: it holds {text.some(left)}. Run {command}."


async def _some_with_content(shard: Shard) -> list[str]:
    await shard.list()
    await shard.require_no_evictions()
    found = []
    for graph in [name for name in shard.graphs if not name.startswith(RESERVED)]:
        content = await shard.read(graph)
        if content and (not content.seen.empty or content.may_be_offloaded):
            found.append(graph)
        if len(found) == _MOST_NAMED:
            break
    return found
