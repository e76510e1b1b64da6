"""Signs that an engine has moved nodes out of memory.

Such nodes are missing from exports though they can still be read one by one, and on 2.23 a checkpoint erases them.
"""

from collections.abc import Container, Sequence

from probes import errors
from probes.engine.client import EngineClient, unwrap

WAY_FORWARD = (
    "Restart that engine without its node cap or memory budget, using kill -9: a checkpoint or a clean stop "
    "makes 2.23 erase evicted nodes. Then run this again."
)
_SAMPLE = 16


class Evicted(errors.FleetError):
    def __init__(self, cause: str) -> None:
        super().__init__(cause, WAY_FORWARD)


async def ledger(client: EngineClient, graph: str) -> list[str]:
    try:
        reply = unwrap(await client.call("GetLedger", graph))
    except errors.TooLarge:
        return []
    return list(reply["entries"] if isinstance(reply, dict) else reply)


async def hidden_nodes(client: EngineClient, graph: str, entries: Sequence[str], shown: Container[str]) -> set[str]:
    """Nodes that the ledger knows and an export does not show, yet can be read. A real removal cannot be."""
    if not (client.signed or any(entry.startswith("REMOVE_NODE") for entry in entries)):
        return set()
    last: dict[str, str] = {}
    for entry in entries:
        operation, _, rest = entry.partition("|")
        if operation in ("ADD_NODE", "REMOVE_NODE"):
            last[rest.rpartition("|")[0] if operation == "ADD_NODE" else rest] = operation
    # Classic engines note an eviction as a removal. Signed ones do not note it, and their batch read misses it.
    sign = "ADD_NODE" if client.signed else "REMOVE_NODE"
    suspects = [node for node, operation in last.items() if operation == sign and node not in shown]
    return await readable(client, graph, suspects)


async def readable(client: EngineClient, graph: str, suspects: Sequence[str]) -> set[str]:
    """Some of these nodes that the engine serves; none only if it was found to serve none."""
    if client.signed:
        sample = suspects[:: max(1, len(suspects) // _SAMPLE)]
        return {node for node in sample if await client.node(graph, node) is not None}
    found: set[str] = set()
    for start in range(0, len(suspects), 500):
        rows = unwrap(await client.call("GetNodePropertiesBatch", graph, {"node_ids": suspects[start : start + 500]}))
        if found := {node for node, properties in rows if properties is not None}:
            break
    return found
