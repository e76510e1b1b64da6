"""Where each request goes, and what the relay notes of it. Nothing here reads or writes a socket."""

import asyncio
import functools
import hmac
from collections import Counter
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from typing import Any

from console.graph.move import End
from console.graph.names import LOCK_PREFIX, RESERVED
from console.rebalance.relay import dirty_keys, feeds, methods, transactions
from console.rebalance.relay.feeds import FeedRead
from console.rebalance.relay.fence import Fence
from console.rebalance.relay.frames import EngineReply, RelayRefusal
from console.rebalance.relay.methods import MethodEffect
from console.rebalance.relay.relayed_graphs import RelayedGraphs
from console.rebalance.relay.requests import ClientRequest
from console.rebalance.relay.transactions import Transaction, Transactions
from console.store.routes import FeedStretch, Routes
from probes.engine import auth
from probes.placement import COMMONS

_MOST_NOTED = 10_000
_MOST_STALLED = 10
_MOST_EMPTIED = 200_000


@dataclass(frozen=True)
class Dispatch:
    """A request's way to its engine."""

    shard: str
    settle: Callable[[EngineReply | None], None] = lambda _: None
    params: Mapping[str, object] = field(default_factory=dict)  # to send in place of the client's
    translate: Callable[[Any], Any] | None = None  # the engine's result into the client's


class Router:
    def __init__(self, relayed: RelayedGraphs, routes: Routes, secret: str) -> None:
        self.relayed, self.routes, self._secret = relayed, routes, secret
        self._transactions = Transactions()
        self.fence = Fence(relayed, routes, self._transactions)
        self.open = asyncio.Event()  # cleared while the engine behind us restarts at our name
        self.open.set()
        self.one_mover = asyncio.Lock()
        self.long_frames = asyncio.Semaphore(2)  # that are being parsed at once
        self.stalled: dict[str, str] = {}  # by client, what it did; only the latest few
        self.refused: Counter[str] = Counter()  # by method
        self.strangers: set[str] = set()  # graphs written here, though the plan's lists place them elsewhere

    @property
    def passes_through(self) -> bool:
        """Return whether the engine behind us serves everything."""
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
        """Return `shard_of` as it is at this moment."""
        keys, default = dict(self.routes.keys), self.routes.default
        return lambda graph: self.relayed.shard_of(graph, keys.get(self.relayed.key(graph), default))

    def engines(self) -> list[str]:
        """Return all that serve any graph under our name."""
        if self.passes_through:
            return [self.relayed.name]
        others = self.relayed.shards_at(self.relayed.own_end.other)
        return [*others] if self._own_engine_may_be_off else [self.relayed.name, *others]

    async def dispatch(self, request: ClientRequest, client: str) -> Dispatch:
        """Send the request on, after waiting out any hold.

        The caller must settle the line, whatever becomes of the request.
        """
        if request.method in feeds.METHODS and self._crosses(request.graphs[0]):
            return self._dispatch_feed_read(request)
        effect = methods.effect(request.method, request.params)
        transaction = self._transactions.continued_by(request)
        graphs = self._graphs_of(request, transaction)
        moving = [graph for graph in graphs if self._crosses(graph)]
        may_touch_any_graph = effect is MethodEffect.EVERYTHING or not graphs
        keys = None if may_touch_any_graph else {self.relayed.key(graph) for graph in moving}
        is_fenced = effect is not MethodEffect.NOTHING and (may_touch_any_graph or bool(moving))
        if is_fenced:
            await self.fence.admit(keys, continuing=transaction is not None)
        shard = self._shard_for(request, graphs, transaction)
        if transaction:
            transaction.graphs.update(graphs)
            transaction.unanswered += request.method.startswith("Txn")
        write = self.fence.begin(request, moving, keys, client, transaction) if is_fenced else None
        if request.method in methods.EMPTIES_A_GRAPH:
            self._note_emptying(moving)
        if is_fenced:
            self._note_series(moving, request)

        def settle(reply: EngineReply | None) -> None:
            if transaction:
                self._transactions.note(transaction, request, reply)
            if write:
                self.fence.end(write, request, reply)
            if reply and reply.ok and graphs:
                self._note(request.method, graphs[0], effect)
            if reply and reply.ok and moving and request.method == "BlobCommit":
                self.routes.note(blobs=dict.fromkeys(moving, str(reply.result)))

        if request.method in transactions.KIND_BEGUN_BY:
            give_it_our_id = functools.partial(self._transactions.begin, request, shard, client)
            return Dispatch(shard, settle, translate=give_it_our_id)
        if transaction:
            return Dispatch(shard, settle, params={transaction.parameter: transaction.engines_id})
        return Dispatch(shard, settle)

    def _dispatch_feed_read(self, request: ClientRequest) -> Dispatch:
        graph, position = request.graphs[0], request.params.get("from_seq")
        if type(position) is not int or not 0 <= position < 2**62:
            raise RelayRefusal("from_seq must be a position in the change feed")
        if graph not in self.routes.followed and len(self.routes.followed) < _MOST_NOTED:
            self.routes.note(followed=[graph])

        def stretches() -> list[FeedStretch]:
            return self.routes.feed_of(graph, self.routes.end(self.relayed.key(graph)))

        read = FeedRead.at(position, stretches())
        shard = self.relayed.shard_of(graph, read.stretch.end)
        return Dispatch(
            shard, params=read.params, translate=lambda result: read.as_the_subscriber_counts(result, stretches())
        )

    def earlier_shard_of(self, graph: str) -> str | None:
        """Return the other end of a graph that has been rerouted. It still has the channels that were opened there."""
        key = self.relayed.key(graph)
        has_been_rerouted = key in self.routes.keys or self.routes.default is End.TARGET
        return (
            self.relayed.shard_of(graph, self.routes.end(key).other)
            if has_been_rerouted and self._crosses(graph)
            else None
        )

    def note_stall(self, client: str, what: str) -> None:
        self.stalled[client] = what
        if len(self.stalled) > _MOST_STALLED:
            del self.stalled[next(iter(self.stalled))]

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

    def _note_series(self, graphs: list[str], request: ClientRequest) -> None:
        """Call this before the request is sent.

        An engine cannot list its series, so this is all that knows of an unnamed one.
        """
        routes, written = self.routes, dirty_keys.series_written_by(request.params)
        for graph in graphs if written else ():
            known = routes.series.get(graph, {})
            if len(known) < _MOST_NOTED and not written.keys() <= known.keys():
                routes.note(series={graph: written})
            elif len(known) >= _MOST_NOTED and graph not in routes.bound:
                routes.note(bound={graph: "more time series than the relay can list"})

    def _note_emptying(self, graphs: list[str]) -> None:
        """Call this before the request is sent, so that whoever sees the graph gone also finds this."""
        routes = self.routes
        unnoted = [graph for graph in graphs if graph not in routes.emptied]
        if unnoted and len(routes.emptied) < _MOST_EMPTIED:
            routes.note(emptied=unnoted)
