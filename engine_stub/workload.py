"""The seeded workload of the demo and the drills: tenants of uneven size, and circuits of three agents."""

import asyncio
import contextlib
import hashlib
import random
from collections.abc import Awaitable, Callable
from dataclasses import dataclass
from typing import Any

import msgpack

from engine_stub.gateway import StubGateway
from probes.engine import snapshot
from probes.engine.snapshot import Snapshot
from probes.errors import EngineError
from probes.placement import tenant_graph

AGENTS = ("planner", "worker", "reviewer")
CALLS_PER_CIRCUIT = 14  # on its first run; later ones add no edges
_FIRST = ("acme", "borealis", "cobalt", "dune", "ember", "fjord", "gale", "harbor", "iris", "juniper", "kite", "lumen")
_SECOND = ("corp", "labs", "bank", "health", "retail", "media")

EngineCall = Callable[[str, str, dict[str, Any]], Awaitable[Any]]  # method, graph, params
Think = Callable[[str], Awaitable[None]]  # one agent's turn of model and CPU work


@dataclass(frozen=True)
class Tenant:
    name: str
    weight: float

    @property
    def graph(self) -> str:
        return tenant_graph(self.name)


def tenants(count: int, seed: int, *, skew: float = 1.0) -> list[Tenant]:
    """Return tenants, largest first, whose weights sum to 1 and fall off as rank ** -skew."""
    names = [f"{first}-{second}" for first in _FIRST for second in _SECOND]
    random.Random(seed).shuffle(names)
    names += [f"tenant-{seed}-{rank}" for rank in range(len(names), count)]
    weights = [rank**-skew for rank in range(1, count + 1)]
    total = sum(weights)
    return [Tenant(name, weight / total) for name, weight in zip(names, weights, strict=False)]


def memories(nodes: int, rng: random.Random, *, text_bytes: int = 120) -> Snapshot:
    """Return a graph with everything a move must keep: nodes, parallel edges and embeddings."""
    content = Snapshot()
    for index in range(nodes):
        node = f"memory-{index}"
        content.nodes[node] = msgpack.packb({"type": "Memory", "text": rng.randbytes(text_bytes // 2).hex()})
        if index:
            edge = (node, f"memory-{rng.randrange(index)}", msgpack.packb({"relation": "cites"}))
            content.edges += [edge] * (2 if index % 5 == 1 else 1)
        if index % 4 == 0:
            content.embeddings[node] = snapshot.vector_bytes(rng.random() for _ in range(8))
    return content


def handoff(previous: str, agent: str) -> str:
    """Return what an agent makes of the result before it. A chain of hashes, so a lost link shows at the end."""
    return hashlib.sha256(f"{previous}>{agent}".encode()).hexdigest()[:24]


@dataclass(frozen=True, slots=True)
class Circuit:
    """Three agents in one tenant's graph. Between turns an agent is only its node there."""

    name: str
    graph: str

    async def park(self, call: EngineCall) -> None:
        for agent in AGENTS:
            await self._put(call, f"{self.name}/{agent}", {"turns": 0})

    async def run(self, call: EngineCall, think: Think) -> None:
        for index, agent in enumerate(AGENTS):
            state = await self._get(call, f"{self.name}/{agent}")
            given = await self._get(call, f"{self.name}/{AGENTS[index - 1]}/result") if index else {"value": self.name}
            await think(agent)
            node, turns = f"{self.name}/{agent}", state.get("turns", 0)
            await self._put(call, f"{node}/result", {"value": handoff(given.get("value", ""), agent)})
            await self._put(call, node, {"turns": turns + 1})
            if not turns:
                link = {"source_id": node, "target_id": f"{node}/result", "properties_msgpack": b"\x80"}
                await call("AddEdge", self.graph, link)

    async def _put(self, call: EngineCall, node: str, value: dict[str, Any]) -> None:
        await call("AddNode", self.graph, {"node_id": node, "properties_msgpack": msgpack.packb(value)})

    async def _get(self, call: EngineCall, node: str) -> dict[str, Any]:
        stored = await call("GetNodeProperties", self.graph, {"node_id": node})
        value: dict[str, Any] = msgpack.unpackb(stored) if stored else {}
        return value


async def traffic(gateway: StubGateway, population: list[Tenant], seed: int, *, per_second: float = 4) -> None:
    """Make a light load for ever.

    Circuits are run again and again, so graphs stay bounded, and at most 64 run at once.
    """
    rng, weights = random.Random(seed), [tenant.weight for tenant in population]
    running: set[asyncio.Task[None]] = set()

    async def one(circuit: Circuit) -> None:
        with contextlib.suppress(EngineError):
            async with gateway.request("/agents/run"):
                await circuit.run(gateway.call, lambda _: asyncio.sleep(rng.uniform(0.01, 0.08)))

    async with asyncio.TaskGroup() as group:
        while True:
            await asyncio.sleep(rng.expovariate(per_second))
            if len(running) < 64 and not gateway.paused:
                circuit = Circuit(f"circuit-{rng.randrange(4)}", rng.choices(population, weights)[0].graph)
                task = group.create_task(one(circuit))
                running.add(task)
                task.add_done_callback(running.discard)
