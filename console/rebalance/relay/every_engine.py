"""ListGraphs and Checkpoint, which go to every engine that serves a graph under the relay's name."""

from collections.abc import Callable, Mapping
from typing import Any

from console.rebalance.relay import frames, upstream
from console.rebalance.relay.frames import RequestFrame
from console.rebalance.relay.router import Router
from probes import tasks
from probes.endpoints import Address

_PATIENCE_S = {"ListGraphs": 3, "Checkpoint": 600}


async def ask(router: Router, addresses: Mapping[str, Address], method: str, request: bytes) -> dict[str, object]:
    """Return the result or the error. A short list would pass for deleted graphs, so one silent engine is an error."""
    served_by = router.frozen_routes()  # a graph that is rerouted meanwhile is on both of its ends
    replies: dict[str, dict[str, Any] | None] = {}

    async def ask_one(shard: str) -> None:
        replies[shard] = await upstream.ask_once(addresses[shard], RequestFrame.of(request), _PATIENCE_S[method])

    await tasks.each(router.engines(), ask_one, limit=64)
    for shard, reply in replies.items():
        if reply is None:
            return {"error": f"fleetctl relay: the engine of {shard} does not answer"}
        if reply.get("error") is not None:
            return {"error": reply["error"]}
    try:
        return {
            "result": _as_one(method, {shard: reply["result"] for shard, reply in replies.items() if reply}, served_by)
        }
    except (*frames.MALFORMED, AttributeError):
        return {"error": f"fleetctl relay: an engine's reply to {method} cannot be read"}


def _as_one(method: str, results: Mapping[str, Any], served_by: Callable[[str], str]) -> object:
    if method == "Checkpoint":
        return f"checkpoint_complete:{sum(int(result.rpartition(':')[2]) for result in results.values())}"
    return [row for shard, rows in results.items() for row in rows if served_by(row["name"]) == shard]
