"""An open plan as its shards show it, to every account and host.

A plan keeps a graph of its own on each shard. The node `head` says where it stands, and the node `plan` is its file.
"""

import contextlib
from collections.abc import Collection, Iterable
from dataclasses import dataclass, replace

import msgspec

from console.graph.names import PLAN_PREFIX, witnessed_plan
from console.store import witness_format
from console.store.open_plans import OpenPlan, flows
from console.store.relay_status import Relay
from console.store.stage import PlanPhase, RelayPlace, Stage
from console.store.witness_format import HEAD, unpack
from probes.engine.client import EngineClient
from probes.errors import AccessDenied, GraphNotFound


@dataclass(frozen=True)
class _Plan:
    old: tuple[str, ...]
    new: tuple[str, ...]
    graphs: frozenset[str]
    flows: tuple[tuple[str, str, int], ...]


def _is_open(move: OpenPlan) -> bool:
    return move.paused or not move.phase.finished


class PlansOnShards:
    """The open plans that a fleet's shards showed when each was last listed."""

    def __init__(self) -> None:
        self._by_shard: dict[str, list[OpenPlan]] = {}
        self._relays: dict[str, RelayPlace | None] = {}  # by plan, as the shard that was read last has it
        self._plans: dict[str, _Plan] = {}  # the same on every shard, and so read once

    async def read(self, client: EngineClient, graphs: Iterable[str]) -> None:
        found = []
        for identity in filter(None, map(witnessed_plan, graphs)):
            # It may be ending as we look, be only the empty graph that 0.31 brings back, or belong to another identity.
            with contextlib.suppress(GraphNotFound, AccessDenied, ValueError, TypeError, KeyError):
                found.append(await self._read_plan(client, identity))
        self._by_shard[client.endpoint] = found

    def open_plans(self, shards: Iterable[str]) -> dict[OpenPlan, frozenset[str]]:
        """Return each open plan as it was last reported by any of these shards, with the graphs that it moves."""
        return {move: self._plans[move.id].graphs for move in self._latest(shards) if _is_open(move)}

    def relays(self, shards: Iterable[str]) -> list[Relay]:
        """Return the relays that clients depend on. The shards cannot tell whether one is running."""
        found = []
        for move in self._latest(shards):
            if place := self._relays.get(move.id):
                everyone = tuple(dict.fromkeys((*move.old, *move.new)))
                relay = Relay(move.id, move.id, place.name, place.listen, everyone, pid=0, host=place.host)
                found.append(
                    replace(relay, all_on_targets=move.phase.is_past_cutover, passes_through=move.phase.finished)
                )
        return found

    def _latest(self, shards: Iterable[str]) -> Collection[OpenPlan]:
        reports = sorted((move for shard in shards for move in self._by_shard.get(shard, ())), key=lambda m: m.at)
        return {move.id: move for move in reports}.values()

    def forget(self, identities: Collection[str]) -> None:
        for shard, found in self._by_shard.items():
            self._by_shard[shard] = [move for move in found if move.id not in identities]

    async def _read_plan(self, client: EngineClient, identity: str) -> OpenPlan:
        head = unpack(await client.node(PLAN_PREFIX + identity, HEAD))
        phase, paused = PlanPhase(head["stage"]["phase"]), bool(head["stage"]["paused"])
        stage = msgspec.convert(head["stage"], Stage)
        self._relays[identity] = stage.relay
        if identity not in self._plans:
            document = unpack(await client.node(PLAN_PREFIX + identity, witness_format.PLAN))
            old, new = (tuple(map(str, document[key])) for key in ("from", "to"))
            graphs = frozenset(move["graph"] for move in document["moves"])
            ends = ((str(move["source"]), str(move["target"])) for move in document["moves"])
            self._plans[identity] = _Plan(old, new, graphs, flows(ends))
        plan, at, operator = self._plans[identity], float(head["at"]), str(head["operator"])
        found = OpenPlan(identity, identity, phase, at, plan.old, plan.new, paused, operator=operator, flows=plan.flows)
        return replace(found, paused_at=stage.paused_at, pause_estimate_s=stage.pause_estimate_s)
