"""Telling what kind of stray a copy is, at a bounded cost to the shards."""

from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import replace

from console.watch.state import Graph, Holding, Stray, StrayKind
from probes import errors
from probes.engine import snapshot
from probes.engine.client import EngineClient

_MOST_COUNTED = 2000  # in one pass
_MOST_COMPARED = 20  # by content
_COMPARED_NODES = 2000
_COMPARED_BYTES = 1 << 18
_MOST_CONNECTIONS = 32


class Classifier:
    """It serves for one pass. Close it afterwards."""

    def __init__(self, connect: Callable[[str], EngineClient], off_limits: Iterable[str]) -> None:
        """Shards that are `off_limits` are not read: they have failed, or a read would load a cold graph."""
        self._connect = connect
        self._off_limits = set(off_limits)
        self._clients: dict[str, EngineClient] = {}
        self._compared = 0

    def close(self) -> None:
        for client in self._clients.values():
            client.close()

    async def classify(self, copies: Sequence[Graph], holdings: Mapping[str, Holding]) -> tuple[Stray, ...]:
        at_home = _owners_copies(copies, holdings)
        strays = []
        for index, copy in enumerate(copies):
            home = at_home.get(copy.name)
            if index < _MOST_COUNTED:
                copy = await self._counted(copy)
                home = home and await self._counted(home)
            strays.append(
                Stray(copy.name, copy.shard, copy.owner or "", await self._kind(copy, home), _is_a_shell(copy))
            )
        return tuple(strays)

    async def _kind(self, copy: Graph, home: Graph | None) -> StrayKind:
        if _is_a_shell(copy):
            return StrayKind.LEFTOVER
        if home is None or (home.empty and not copy.empty):
            return StrayKind.MISPLACED
        if copy.empty or await self._are_equal(copy, home):
            return StrayKind.LEFTOVER
        return StrayKind.SPLIT

    async def _are_equal(self, copy: Graph, home: Graph) -> bool:
        same_size = (copy.nodes, copy.edges) == (home.nodes, home.edges)
        small = bool(copy.nodes and copy.nodes < _COMPARED_NODES)
        if not same_size or not small or self._compared == _MOST_COMPARED:
            return False
        self._compared += 1
        digest = await self._digest(copy)
        return digest is not None and digest == await self._digest(home)

    async def _counted(self, graph: Graph) -> Graph:
        if graph.nodes is not None or graph.shard in self._off_limits:
            return graph
        try:
            size = await self._client(graph.shard).count(graph.name)
        except errors.FleetError as error:
            self._note(graph.shard, error)
            return graph
        return replace(graph, nodes=size.nodes, edges=size.edges)

    async def _digest(self, graph: Graph) -> str | None:
        if graph.shard in self._off_limits:
            return None
        try:
            export = await self._client(graph.shard).export(graph.name, limit=_COMPARED_BYTES)
            return snapshot.parse(export.decode()).decoded().digest()
        except errors.FleetError as error:
            self._note(graph.shard, error)
            return None

    def _note(self, shard: str, error: errors.FleetError) -> None:
        if isinstance(error, errors.TransportError | errors.Busy):
            self._off_limits.add(shard)

    def _client(self, shard: str) -> EngineClient:
        if shard not in self._clients:
            if len(self._clients) >= _MOST_CONNECTIONS:
                oldest = next(iter(self._clients))
                self._clients.pop(oldest).close()
            self._clients[shard] = self._connect(shard)
        return self._clients[shard]


def _is_a_shell(copy: Graph) -> bool:
    """Engine 0.31, which reports no memory, brings a deleted graph back empty at each restart."""
    return copy.empty and copy.memory_bytes is None


def _owners_copies(copies: Sequence[Graph], holdings: Mapping[str, Holding]) -> dict[str, Graph]:
    names = {copy.name for copy in copies}
    found: dict[str, Graph] = {}
    for owner in {copy.owner for copy in copies if copy.owner}:
        if owner in holdings:
            found |= {graph.name: graph for graph in holdings[owner].graphs if graph.name in names and graph.at_home}
    return found
