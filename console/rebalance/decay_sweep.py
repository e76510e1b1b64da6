"""Naming an engine's decay sweep, when that and no client has changed a copy. The copy is only trusted less."""

import asyncio
import contextlib

from console.change.shard import Shard
from console.graph import decay
from console.store.archive import Archive
from console.store.move_record import MoveRecord
from probes.errors import FleetError

TURN_IT_OFF = (
    "No graph can move while an engine sweeps. Stop each engine of this plan cleanly, start it again without "
    "--decay-interval and GRAPH_SERVICE_DECAY_INTERVAL, and leave those off until the plan has ended."
)


async def has_changed(shard: Shard, graph: str, record: MoveRecord) -> bool:
    """Return whether this shard's copy differs from what was copied, and only as a sweep would make it."""
    with contextlib.suppress(FleetError):  # another account has the archive, or the shard cannot be read
        if record.archive and (now := await shard.read(graph)):
            copied = await asyncio.to_thread(Archive(shard.settings.state_dir).read, record.archive)
            return await asyncio.to_thread(decay.explains, copied.rows, now.rows) and bool(now.rows.nodes)
    return False


def cause(shard: str) -> str:
    return (
        f"its copy on {shard} has changed just as the engine's decay sweep changes a graph: "
        "rows with a date have lost confidence, or been pruned"
    )
