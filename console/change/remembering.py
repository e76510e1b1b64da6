"""Noting what a shard holds after we have changed that, so that `status` can notice if it loses its disk."""

import contextlib
import time

from console.change.shard import Shard
from console.graph.names import RESERVED
from console.rules import loss
from console.store.shard_memory import ShardMemory
from probes import tasks
from probes.errors import FleetError


async def note_what_it_holds(shard: Shard) -> None:
    memory = ShardMemory(shard.settings)
    if memory.recall(shard.endpoint).has_an_open_loss:
        return
    with contextlib.suppress(FleetError):  # it is only an aid
        await shard.list()
        graphs = [graph for graph in shard.graphs if not graph.startswith(RESERVED)]
        sample: dict[str, int | None] = dict.fromkeys(loss.sample_of(graphs))
        counted = list(sample)[: loss.COUNTED]
        counts = await tasks.together(shard.ask_about("NodeCount", graph) for graph in counted)
        memory.note_sample(shard.endpoint, graphs, sample | dict(zip(counted, counts, strict=True)), time.time())
