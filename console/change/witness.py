"""Our own graphs on a shard, which show whether it restarted, went back in time or lost its disk.

No engine says any of that, but a shard does to our graphs what it does to its tenants'. For the life of a plan:

- The plan's graph holds a head with a count of turns, the plan itself, and pages of the journal. Its nodes are durable
  on every engine: missing, they show a lost disk, and with a low count, an old one.
- On classic engines a second graph, the pulse, holds a few nodes that never change. They are listed in an order of
  each process's own, which shows a restart. Its one embedding holds the count again, and outlives a restart only if a
  checkpoint took it. Where we load graphs with no checkpoint, a second embedding, written
  as they are, does the same for them. Signed engines need no pulse, as a restart loses nothing.
"""

import asyncio
import contextlib
from collections.abc import Mapping
from typing import Any

import msgspec

from console.change import own_graphs
from console.change.shard import Shard
from console.graph.content import Fingerprint
from console.graph.health import Health
from console.graph.move import Move
from console.graph.names import PLAN_PREFIX, PULSE_PREFIX
from console.rules import loss
from console.rules.loss import WitnessReading
from console.store import witness_format
from console.store.move_record import MoveRecord
from console.store.stage import Head
from probes import errors, tasks
from probes.engine import snapshot
from probes.engine.snapshot import Snapshot
from probes.errors import FleetError

_PULSE_NODES = tuple("abcdefghijkl")  # 479 million orders
_PAGE_PREFIX = "page."
_RECORDS_A_PAGE = 500
_MOST_STAND_INS = 50


class Witness:
    def __init__(self, shard: Shard, plan_id: str) -> None:
        self.shard = shard
        self.unsent: dict[Move, MoveRecord] = {}
        self._graph = PLAN_PREFIX + plan_id
        self._pulse = PULSE_PREFIX + plan_id
        self._has_pulse = shard.traits.restart_loses_writes
        self._order_read = ""  # a session stays with one process, so it holds until the next `read`
        self._sending = asyncio.Lock()

    # Reading

    async def read(self) -> WitnessReading:
        head, self._order_read = await tasks.both(self.head(), self._order())
        if head is None or not self._has_pulse or self._order_read == head.order:
            return WitnessReading(head)
        saved, loaded = await self._turns_on_disk()
        loses_fields = self.shard.traits.crash_drops_fields
        return WitnessReading(head, restarted=True, saved_turn=saved, loaded_turn=loaded, loses_fields=loses_fields)

    async def health_from_exports(self, recorded: Mapping[str, Fingerprint]) -> Health:
        """Judge the shard by its exports, for a stored plan that has no witness.

        `recorded` is what each graph last exported as.
        """
        unchanged: list[int] = []
        for graph, seen in list(recorded.items())[:_MOST_STAND_INS] if self._has_pulse else ():
            with contextlib.suppress(FleetError):  # then it proves nothing
                content = await self.shard.read(graph)
                if content and content.seen.raw == seen.raw:
                    unchanged.append(len(content.rows.nodes))
            if loss.proves_no_restart(unchanged):
                return Health.INTACT
        return Health.UNWITNESSED

    async def head(self) -> Head | None:
        try:
            return msgspec.convert(await self._get(witness_format.HEAD), Head)
        except ValueError:
            return None

    async def plan(self) -> dict[str, Any] | None:
        document = await self._get(witness_format.PLAN)
        return document if isinstance(document, dict) else None

    async def records(self) -> list[tuple[Move, MoveRecord]]:
        """Return every version of every record in the pages, in no order."""
        found: list[tuple[Move, MoveRecord]] = []

        async def read(page: str) -> None:
            with contextlib.suppress(
                ValueError, TypeError
            ):  # without a record, its graph is only treated with more care
                found.extend(
                    (Move(*move), msgspec.convert(record, MoveRecord)) for move, record in await self._get(page)
                )

        nodes = await self.shard.ask("NodeIds", self._graph) or ()
        await tasks.each([node for node in nodes if node.startswith(_PAGE_PREFIX)], read, limit=8)
        return found

    async def _get(self, node: str) -> Any:
        if self._graph not in self.shard.graphs:
            return None
        properties = await self.shard.ask("GetNodeProperties", self._graph, {"node_id": node})
        return witness_format.unpack(None if properties is None else bytes(properties))

    async def _order(self) -> str:
        if self._pulse not in self.shard.graphs:
            return ""
        return "".join(await self.shard.ask("NodeIds", self._pulse) or ())

    async def _turns_on_disk(self) -> list[int]:
        export = await self.shard.export(self._pulse)
        vectors = snapshot.parse(export.decode()).embeddings if export else {}
        return [int(snapshot.vector_floats(vectors[node])[0]) if node in vectors else 0 for node in _PULSE_NODES[:2]]

    # Writing

    async def post(self, plan: dict[str, Any], *, afresh: bool) -> str:
        """Make whatever is missing, except the head. Return the order of the pulse."""
        if afresh:
            await self._create(self._graph)
            await own_graphs.put(self.shard, self._graph, witness_format.PLAN, witness_format.pack(plan))
        if not self._has_pulse:
            return ""
        order = self._order_read
        if missing := [node for node in _PULSE_NODES if node not in order]:
            await self._create(self._pulse)
            await tasks.together(own_graphs.put(self.shard, self._pulse, node, b"\x80") for node in missing)
            order = self._order_read = await self._order()
        return order

    async def send(self, until: Move | None = None) -> None:
        """Put the unsent records on the shard, or stop once that move's is there. Callers share one write."""
        async with self._sending:
            while self.unsent and (until is None or until in self.unsent):
                page = list(self.unsent.items())[:_RECORDS_A_PAGE]
                name = _PAGE_PREFIX + str(max(record.serial for _, record in page))
                rows = [[[move.graph, move.source, move.target], msgspec.to_builtins(record)] for move, record in page]
                await own_graphs.put(self.shard, self._graph, name, witness_format.pack(rows))
                for move, record in page:
                    if self.unsent[move] is record:
                        del self.unsent[move]

    async def stamp(self, head: Head) -> None:
        await self.send()
        await tasks.both(self._put_head(head), self._put_turn(head.turn))
        self.shard.own_graphs_unsettled = True

    async def _put_head(self, head: Head) -> None:
        await own_graphs.put(
            self.shard, self._graph, witness_format.HEAD, witness_format.pack(msgspec.to_builtins(head))
        )

    async def _put_turn(self, turn: int) -> None:
        if self._has_pulse:
            await self._call("AddEmbedding", self._pulse, {"node_id": _PULSE_NODES[0], "embedding": [float(turn)]})

    async def mark_loads_durable(self, turn: int) -> None:
        mark = Snapshot(embeddings={_PULSE_NODES[1]: snapshot.vector_bytes([turn])})
        with self.shard.asking(), contextlib.suppress(errors.AccessDenied):  # then a restart only makes us ask
            await self.shard.driver.write_page_durably(self._pulse, mark)

    async def remove(self) -> None:
        if self.shard.own_graphs_unsettled:
            await self.shard.settle_deletions()
        for graph in (self._pulse, self._graph):
            if graph in self.shard.graphs:
                with self.shard.asking():
                    await own_graphs.remove(self.shard, graph)
                self.shard.own_graphs_unsettled = True

    async def _create(self, graph: str) -> None:
        with contextlib.suppress(errors.GraphExists):
            await own_graphs.create(self.shard, graph)
        self.shard.graphs[graph] = "Agent"

    async def _call(self, method: str, graph: str, params: dict[str, Any]) -> None:
        with self.shard.asking():
            await self.shard.writer.call(method, graph, params, agent=self.shard.agent)
