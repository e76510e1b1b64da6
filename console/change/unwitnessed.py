"""The health of a shard under a plan that was begun with no witness, as the first release began them.

Such a journal still holds a hash of each export's bytes. A classic engine orders rows anew in every process, so
exports that are byte for byte what they were prove that the shard has not even restarted.
"""

import math
from collections.abc import Mapping

from console.change.shard import Shard
from console.graph.content import Fingerprint
from console.store.health import Health
from probes.errors import FleetError

_ORDERS_ENOUGH = 100_000  # a restart repeats them all by chance once in so many times
_MOST_GRAPHS = 50


async def health(shard: Shard, recorded: Mapping[str, Fingerprint]) -> Health:
    """`recorded` is what each graph last exported as, on this shard."""
    if not shard.traits.restart_loses_writes:  # then its order of rows is not known to show one
        return Health.UNWITNESSED
    orders = 1
    for graph, seen in list(recorded.items())[:_MOST_GRAPHS]:
        try:
            content = await shard.read(graph)
        except FleetError:
            continue
        if content and content.seen.raw == seen.raw:
            orders *= math.factorial(min(len(content.rows.nodes), 12))
        if orders >= _ORDERS_ENOUGH:
            return Health.INTACT
    return Health.UNWITNESSED
