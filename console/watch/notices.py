"""An open plan as its shards show it, to every account and host.

A plan keeps a graph of its own on each shard. The node `head` says where it stands, and the node `plan` is its file.
"""

import base64
import contextlib
import json
import zlib
from collections.abc import Collection, Iterable
from dataclasses import dataclass
from typing import Any

import msgpack

from console.support import files
from console.watch.moves import RESERVED, flows
from console.watch.state import OpenMove, PlanPhase
from probes.engine.client import EngineClient
from probes.errors import AccessDenied, GraphNotFound

FORMAT = 1
PREFIX = f"{RESERVED}plan."
HEAD, PLAN = "head", "plan"
_LARGEST_DOCUMENT = 256 << 20


@dataclass(frozen=True)
class _Plan:
    old: tuple[str, ...]
    new: tuple[str, ...]
    graphs: frozenset[str]
    flows: tuple[tuple[str, str, int], ...]


def plan_id(graph: str) -> str | None:
    """The plan whose graph this is. The id names a folder too, so nothing but hex digits will do."""
    suffix = graph.removeprefix(PREFIX)
    is_hex = 0 < len(suffix) <= 32 and set(suffix) <= set("0123456789abcdef")
    return suffix if graph.startswith(PREFIX) and is_hex else None


def pack(document: object) -> bytes:
    """A node's properties. They are plain text, as signed engines store only JSON values."""
    squeezed = zlib.compress(json.dumps(document, separators=(",", ":")).encode())
    properties: bytes = msgpack.packb({"format": FORMAT, "data": base64.b64encode(squeezed).decode()})
    return properties


def unpack(properties: bytes | None) -> Any:
    """None for a node that is missing or unreadable."""
    try:
        node = msgpack.unpackb(properties or b"")
        if node["format"] != FORMAT:
            files.check_format(int(node["format"]), FORMAT, "a plan on the shards")
        return json.loads(zlib.decompressobj().decompress(base64.b64decode(node["data"]), _LARGEST_DOCUMENT))
    except (ValueError, TypeError, KeyError, zlib.error, msgpack.UnpackException):
        return None


def _is_open(move: OpenMove) -> bool:
    return move.paused or not move.phase.finished


class Board:
    """The open plans that a fleet's shards showed when each was last listed."""

    def __init__(self) -> None:
        self._by_shard: dict[str, list[OpenMove]] = {}
        self._plans: dict[str, _Plan] = {}  # the same on every shard, and so read once

    async def read(self, client: EngineClient, graphs: Iterable[str]) -> None:
        found = []
        for identity in filter(None, map(plan_id, graphs)):
            # It may be ending as we look, be only the empty graph that 0.31 brings back, or belong to another identity.
            with contextlib.suppress(GraphNotFound, AccessDenied, ValueError, TypeError, KeyError):
                found.append(await self._read_plan(client, identity))
        self._by_shard[client.endpoint] = found

    def open_moves(self, shards: Iterable[str]) -> dict[OpenMove, frozenset[str]]:
        """Each open plan as it was last reported by any of these shards, with the graphs that it moves."""
        reports = sorted((move for shard in shards for move in self._by_shard.get(shard, ())), key=lambda m: m.at)
        latest = {move.id: move for move in reports}
        return {move: self._plans[move.id].graphs for move in latest.values() if _is_open(move)}

    def forget(self, identities: Collection[str]) -> None:
        for shard, found in self._by_shard.items():
            self._by_shard[shard] = [move for move in found if move.id not in identities]

    async def _read_plan(self, client: EngineClient, identity: str) -> OpenMove:
        head = unpack(await client.node(PREFIX + identity, HEAD))
        phase, paused = PlanPhase(head["stage"]["phase"]), bool(head["stage"]["paused"])
        if identity not in self._plans:
            document = unpack(await client.node(PREFIX + identity, PLAN))
            old, new = (tuple(map(str, document[key])) for key in ("from", "to"))
            graphs = frozenset(move["graph"] for move in document["moves"])
            ends = ((str(move["source"]), str(move["target"])) for move in document["moves"])
            self._plans[identity] = _Plan(old, new, graphs, flows(ends))
        plan, at, operator = self._plans[identity], float(head["at"]), str(head["operator"])
        return OpenMove(identity, identity, phase, at, plan.old, plan.new, paused, operator=operator, flows=plan.flows)
