"""Signs that an engine has moved nodes out of memory.

Such nodes are missing from exports though they can still be read one by one, and on 2.23 a checkpoint erases them.
"""

from collections.abc import Sequence

from console.custody.consent import Consent
from probes import errors
from probes.engine.client import EngineClient, unwrap
from probes.engine.connection import Wanted

_LARGE_REPLY = Wanted(1 << 31)
WAY_FORWARD = (
    "Restart that engine without its node cap, memory budget or cold offload, using kill -9: a checkpoint or a "
    "clean stop makes 2.23 erase such nodes. Then run this again."
)


class Evicted(errors.FleetError):
    def __init__(self, cause: str) -> None:
        super().__init__(cause, WAY_FORWARD)


def maybe_offloaded(shard: str, graph: str, consent: Consent) -> errors.FleetError:
    return errors.FleetError(
        f"{shard} has logged writes to '{graph}' that its export does not show: it was emptied, or it is offloaded",
        "If that engine sets EPISTEMIC_GRAPH_COLD_OFFLOAD_SECS, restart it without, using kill -9. If not, give its "
        f"`metrics` address in the context, which proves that; or {consent.again('--accept-deleted', graph)}.",
    )


async def ledger(client: EngineClient, graph: str) -> list[str]:
    reply = unwrap(await client.call("GetLedger", graph, wanted=_LARGE_REPLY))
    return list(reply["entries"] if isinstance(reply, dict) else reply)


def last_noted_as(wanted: str, entries: Sequence[str]) -> list[str]:
    """The nodes whose latest entry in a ledger is that operation: ADD_NODE or REMOVE_NODE."""
    if not any(entry.startswith(wanted) for entry in entries):
        return []
    latest: dict[str, str] = {}
    for entry in entries:
        operation, _, rest = entry.partition("|")
        if operation == "REMOVE_NODE":
            latest[rest] = operation
        elif operation == "ADD_NODE":
            node, _, _properties = rest.rpartition("|")
            latest[node] = operation
    return [node for node, operation in latest.items() if operation == wanted]
