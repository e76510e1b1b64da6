"""What the shards hold and how large it is, as far as a plan needs to know."""

import contextlib
from collections.abc import Collection, Mapping, Sequence

from console.change.session import Session
from console.change.shard import Shard
from console.graph.move import Move
from console.graph.names import RESERVED
from console.rebalance.plan import Plan, Share
from probes import errors, tasks
from probes.engine.client import GraphSize
from probes.placement import COMMONS

_UNKNOWN = GraphSize(nodes=0, edges=0)
_DEFAULT_ROW_MEMORY = 200


class GraphSizes:
    def __init__(self, session: Session) -> None:
        self._session = session
        self._sizes: dict[str, dict[str, GraphSize]] = {name: {} for name in session.shards}

    async def count(self, wanted: Mapping[str, Collection[str]]) -> None:
        """Learn the sizes of these graphs, by shard, and of any others that come free with them."""

        async def count_on(shard: Shard) -> None:
            self._sizes[shard.endpoint] |= await _sizes(shard, wanted.get(shard.endpoint, ()))

        await tasks.together(map(count_on, self._session.shards.values()))

    async def count_ends(self, moves: Sequence[Move]) -> None:
        wanted: dict[str, list[str]] = {name: [] for name in self._session.shards}
        for move in moves:
            wanted[move.source].append(move.graph)
            if move.graph in self._session.shards[move.target].graphs:
                wanted[move.target].append(move.graph)
        await self.count(wanted)

    async def count_all(self) -> None:
        await self.count(self._session.holdings())
        await self.count({})  # counting has loaded any cold graph, so a second look has its bytes too

    def rows(self, shard: str, graph: str) -> int:
        size = self._sizes[shard].get(graph, _UNKNOWN)
        return size.nodes + size.edges

    def nodes(self, shard: str, graph: str) -> int:
        return self._sizes[shard].get(graph, _UNKNOWN).nodes

    def memory(self, shard: str, graph: str) -> int:
        """Return the graph's memory, or 0 where the engine cannot say."""
        return self._sizes[shard].get(graph, _UNKNOWN).memory_bytes or 0

    def homes(self, shards: Sequence[str]) -> dict[str, list[str]]:
        """Return which of these shards hold each graph. A copy known to be empty does not count beside another."""
        holders: dict[str, list[str]] = {}
        for name in self._session.living(shards):
            for graph in self._movable(name):
                holders.setdefault(graph, []).append(name)
        homes = {}
        for graph, names in holders.items():
            with_content = [name for name in names if not self._known_empty(name, graph)]
            homes[graph] = with_content or names[:1]
        return homes

    def weights(self, shards: Sequence[str]) -> dict[str, dict[str, int]]:
        """Return bytes of memory for each graph that could move. Where an engine cannot say, they are estimated."""
        per_row = self._memory_per_row()
        weights: dict[str, dict[str, int]] = {name: {} for name in self._session.living(shards)}
        for graph, names in self.homes(shards).items():
            if len(names) == 1:
                home = names[0]
                weights[home][graph] = self.memory(home, graph) or round(self.rows(home, graph) * per_row)
        return weights

    def shares(self, plan: Plan) -> tuple[Share, ...]:
        shards = self._session.shards
        graphs = {name: len(self._movable(name)) for name in shards}
        memory = {name: sum(self.memory(name, graph) for graph in self._sizes[name]) for name in shards}
        graphs_after = dict(graphs)
        memory_after = dict(memory)
        for move in plan.moves:
            weight = self.memory(move.source, move.graph)
            memory_after[move.source] -= weight
            memory_after[move.target] += weight
            if move.graph != COMMONS:
                graphs_after[move.source] -= 1
                if move.graph not in shards[move.target].graphs:
                    graphs_after[move.target] += 1
        if all(shards[name].traits.reports_memory for name in self._session.living(plan.old)):
            return tuple(Share(n, graphs[n], graphs_after[n], memory[n], memory_after[n]) for n in shards)
        return tuple(Share(name, graphs[name], graphs_after[name]) for name in shards)

    def _movable(self, shard: str) -> list[str]:
        graphs = self._session.shards[shard].graphs
        return [graph for graph in graphs if graph != COMMONS and not graph.startswith(RESERVED)]

    def _known_empty(self, shard: str, graph: str) -> bool:
        return graph in self._sizes[shard] and self.nodes(shard, graph) == 0

    def _memory_per_row(self) -> float:
        memory = rows = 0
        for sizes in self._sizes.values():
            for size in sizes.values():
                if size.memory_bytes:
                    memory += size.memory_bytes
                    rows += size.nodes + size.edges
        return memory / rows if rows else _DEFAULT_ROW_MEMORY


async def _sizes(shard: Shard, graphs: Collection[str]) -> dict[str, GraphSize]:
    """Return the graphs' sizes, found in the cheapest way that the engine offers.

    Cold graphs are loaded only on a signed one, where that is safe.
    """

    async def count(graph: str) -> None:
        with contextlib.suppress(errors.EngineError):  # exporting it will say what is wrong
            known[graph] = await shard.client.count(graph)

    with shard.asking():
        resources = await shard.client.resources()
    known = dict(resources.graphs) if resources else {}
    unknown = [graph for graph in graphs if graph not in known and not shard.memory.is_cold(graph)]
    await tasks.each(unknown, count, limit=32)
    return known
