"""Where each request goes, and what the relay notes of it. Nothing here reads or writes a socket."""

import asyncio
import hmac
from collections import Counter
from collections.abc import Callable
from dataclasses import dataclass

from console.graph.names import LOCK_PREFIX, RESERVED
from console.rebalance.relay import methods
from console.rebalance.relay.fence import Fence
from console.rebalance.relay.frames import ClientRequest, EngineReply, RelayRefusal
from console.rebalance.relay.methods import MethodEffect
from console.rebalance.relay.relayed_graphs import RelayedGraphs
from console.rebalance.relay.transactions import Transaction, Transactions
from console.store.routes import Routes
from probes.engine import auth
from probes.placement import COMMONS

_MOST_NOTED = 10_000
_MOST_EMPTIED = 200_000


@dataclass(frozen=True)
class Dispatch:
    """A request's way to its engine."""

    shard: str
    settle: Callable[[EngineReply | None], None]


class Router:
    def __init__(self, relayed: RelayedGraphs, routes: Routes, secret: str) -> None:
        self.relayed, self.routes, self._secret = relayed, routes, secret
        self._transactions = Transactions()
        self.fence = Fence(relayed, routes, self._transactions)
        self.open = asyncio.Event()  # cleared while the engine behind us restarts at our name
        self.open.set()
        self.one_mover = asyncio.Lock()
        self.whole_frames = asyncio.Semaphore(4)  # large ones that are in memory at once
        self.refused: Counter[str] = Counter()  # by method
        self.strangers: set[str] = set()  # graphs written here, though the plan's lists place them elsewhere

    @property
    def passes_through(self) -> bool:
        """Whether the engine behind us serves everything."""
        return self.routes.all_at(self.relayed.own_end)

    @property
    def _own_engine_may_be_off(self) -> bool:
        return self.routes.all_at(self.relayed.own_end.other) and self.relayed.is_removal

    def is_authentic(self, request: ClientRequest) -> bool:
        expected = auth.classic_token(self._secret, request.id)
        return not self._secret or hmac.compare_digest(request.token.encode(), expected.encode())

    def shard_of(self, graph: str) -> str:
        return self.relayed.shard_of(graph, self.routes.end(self.relayed.key(graph)))

    def frozen_routes(self) -> Callable[[str], str]:
        """`shard_of`, as it is at this moment."""
        keys, default = dict(self.routes.keys), self.routes.default
        return lambda graph: self.relayed.shard_of(graph, keys.get(self.relayed.key(graph), default))

    def engines(self) -> list[str]:
        """All that serve any graph under our name."""
        if self.passes_through:
            return [self.relayed.name]
        others = self.relayed.shards_at(self.relayed.own_end.other)
        return [*others] if self._own_engine_may_be_off else [self.relayed.name, *others]

    async def dispatch(self, request: ClientRequest) -> Dispatch:
        """Waits out any hold. The caller must settle the line, whatever becomes of the request."""
        effect = methods.effect(request.method)
        transaction = self._transactions.continued_by(request)
        graphs = self._graphs_of(request, transaction)
        moving = [graph for graph in graphs if self._crosses(graph)]
        keys = (
            None if effect is MethodEffect.EVERYTHING or not graphs else {self.relayed.key(graph) for graph in moving}
        )
        is_fenced = effect is not MethodEffect.NOTHING and keys != set()
        if is_fenced:
            await self.fence.admit(keys, continuing=transaction is not None)
        shard = self._shard_for(request, graphs, transaction)
        if transaction:
            transaction.graphs.update(graphs)
        write = self.fence.begin(request, moving, keys) if is_fenced else None
        if request.method in methods.EMPTIES_A_GRAPH:
            self._note_emptying(moving)

        def settle(reply: EngineReply | None) -> None:
            if reply:
                self._transactions.note(request, reply, shard, transaction)
            if write:
                self.fence.end(write, request, reply)
            if reply and reply.ok and graphs:
                self._note(request.method, graphs[0], effect)

        return Dispatch(shard, settle)

    def _crosses(self, graph: str) -> bool:
        return self.relayed.move_of(graph) is not None

    @staticmethod
    def _graphs_of(request: ClientRequest, transaction: Transaction | None) -> list[str]:
        if transaction is None:
            return request.graphs
        another = request.graphs if request.params.get("graph") else []
        return sorted({*transaction.graphs, *another})

    def _shard_for(self, request: ClientRequest, graphs: list[str], transaction: Transaction | None) -> str:
        method, own = request.method, self.relayed.name
        if transaction and not transaction.writes:
            return transaction.shard
        if method in methods.OF_THE_ENGINE:
            return own
        if method in ("Ping", "Health"):
            return self._shard_to_ping(method, request.graph)
        if method == "CreateGraph" and graphs[0].startswith(LOCK_PREFIX) and not self.passes_through:
            raise RelayRefusal("this name is a relay, which shows other shards' graphs: finish its rebalance first")
        shards = set(map(self.shard_of, graphs)) or set(self.engines())
        if transaction and shards != {transaction.shard}:
            raise RelayRefusal("a graph of it is now on another engine: begin it again")
        if len(shards) > 1:
            raise RelayRefusal(f"{method} names graphs that are on different engines for now: ask for each by itself")
        return shards.pop()

    def _shard_to_ping(self, method: str, graph: str) -> str:
        """Pools ping at every checkout, so an engine that is busy taking copies must not be asked for other graphs."""
        if self._own_engine_may_be_off or method == "Ping":
            return self.shard_of(graph) if self._crosses(graph) else self._stand_in(graph)
        return self.relayed.name

    def _stand_in(self, graph: str) -> str:
        serves_by_default = self.routes.default is self.relayed.own_end
        if serves_by_default or graph.startswith(RESERVED):
            return self.relayed.name
        return self.relayed.owner(graph, self.routes.default)

    def _note(self, method: str, graph: str, effect: MethodEffect) -> None:
        routes = self.routes
        if not self._crosses(graph):
            is_stray = effect is MethodEffect.GRAPH and graph != COMMONS and not graph.startswith(RESERVED)
            if is_stray and len(self.strangers) < _MOST_NOTED:
                self.strangers.add(graph)
        elif method in methods.LEAVES_SOMETHING and graph not in routes.bound and len(routes.bound) < _MOST_NOTED:
            routes.note(bound={graph: method})

    def _note_emptying(self, graphs: list[str]) -> None:
        """Before the request is sent, so that whoever sees the graph gone also finds this."""
        routes = self.routes
        unnoted = [graph for graph in graphs if graph not in routes.emptied]
        if unnoted and len(routes.emptied) < _MOST_EMPTIED:
            routes.note(emptied=unnoted)
