"""Where each request goes, and what the relay notes of it. Nothing here reads or writes a socket."""

import asyncio
import contextlib
import hmac
from collections import Counter
from collections.abc import Callable
from dataclasses import dataclass

from console.rebalance.relay import methods
from console.rebalance.relay.conversations import Conversation, Conversations
from console.rebalance.relay.fence import Fence
from console.rebalance.relay.frames import Refusal, Reply, Request
from console.rebalance.relay.methods import Effect
from console.rebalance.relay.routes import Crossing, Routes
from console.watch.moves import LOCK_PREFIX, RESERVED
from probes.engine import auth
from probes.errors import FleetError
from probes.placement import COMMONS

_MOST_NOTED = 10_000


@dataclass(frozen=True)
class Line:
    """A request's way to its engine."""

    shard: str
    settle: Callable[[Reply | None], None]


class Switchboard:
    def __init__(self, crossing: Crossing, routes: Routes, secret: str) -> None:
        self.crossing, self.routes, self._secret = crossing, routes, secret
        self._conversations = Conversations()
        self.fence = Fence(crossing, routes, self._conversations)
        self.open = asyncio.Event()  # cleared while the engine behind us restarts at our name
        self.open.set()
        self.one_mover = asyncio.Lock()
        self.whole_frames = asyncio.Semaphore(4)  # large ones that are in memory at once
        self.refused: Counter[str] = Counter()  # by method
        self.strangers: set[str] = set()  # graphs written here, though the plan's lists place them elsewhere
        self._noting: set[asyncio.Task[None]] = set()

    @property
    def passes_through(self) -> bool:
        """Whether the engine behind us serves everything."""
        return self.routes.all_at(self.crossing.own_end)

    @property
    def _own_engine_may_be_off(self) -> bool:
        return self.routes.all_at(self.crossing.own_end.other) and self.crossing.is_removal

    def is_authentic(self, request: Request) -> bool:
        expected = auth.classic_token(self._secret, request.id)
        return not self._secret or hmac.compare_digest(request.token.encode(), expected.encode())

    def shard_of(self, graph: str) -> str:
        return self.crossing.shard_of(graph, self.routes.end(self.crossing.key(graph)))

    def frozen_routes(self) -> Callable[[str], str]:
        """`shard_of`, as it is at this moment."""
        keys, default = dict(self.routes.keys), self.routes.default
        return lambda graph: self.crossing.shard_of(graph, keys.get(self.crossing.key(graph), default))

    def engines(self) -> list[str]:
        """All that serve any graph under our name."""
        if self.passes_through:
            return [self.crossing.name]
        others = self.crossing.shards_at(self.crossing.own_end.other)
        return [*others] if self._own_engine_may_be_off else [self.crossing.name, *others]

    async def line_for(self, request: Request) -> Line:
        """Waits out any hold. The caller must settle the line, whatever becomes of the request."""
        effect = methods.effect(request.method)
        conversation = self._conversations.continued_by(request)
        graphs = self._graphs_of(request, conversation)
        moving = [graph for graph in graphs if self._crosses(graph)]
        keys = None if effect is Effect.EVERYTHING or not graphs else {self.crossing.key(graph) for graph in moving}
        is_fenced = effect is not Effect.NOTHING and keys != set()
        if is_fenced:
            await self.fence.admit(keys, continuing=conversation is not None)
        shard = self._shard_for(request, graphs, conversation)
        if conversation:
            conversation.graphs.update(graphs)
        write = self.fence.begin(request, moving, keys) if is_fenced else None

        def settle(reply: Reply | None) -> None:
            if reply:
                self._conversations.note(request, reply, shard, conversation)
            if write:
                self.fence.end(write, request, reply)
            if reply and reply.ok and graphs:
                self._note(request.method, graphs[0], effect)

        return Line(shard, settle)

    def _crosses(self, graph: str) -> bool:
        return self.crossing.move_of(graph) is not None

    @staticmethod
    def _graphs_of(request: Request, conversation: Conversation | None) -> list[str]:
        if conversation is None:
            return request.graphs
        another = request.graphs if request.params.get("graph") else []
        return sorted({*conversation.graphs, *another})

    def _shard_for(self, request: Request, graphs: list[str], conversation: Conversation | None) -> str:
        method, own = request.method, self.crossing.name
        if conversation and not conversation.writes:
            return conversation.shard
        if method in methods.OF_THE_ENGINE:
            return own
        if method in ("Ping", "Health"):
            return self._shard_to_ping(method, request.graph)
        if method == "CreateGraph" and graphs[0].startswith(LOCK_PREFIX) and not self.passes_through:
            raise Refusal("this name is a relay, which shows other shards' graphs: finish its rebalance first")
        shards = set(map(self.shard_of, graphs)) or set(self.engines())
        if conversation and shards != {conversation.shard}:
            raise Refusal("a graph of it is now on another engine: begin it again")
        if len(shards) > 1:
            raise Refusal(f"{method} names graphs that are on different engines for now: ask for each by itself")
        return shards.pop()

    def _shard_to_ping(self, method: str, graph: str) -> str:
        """Pools ping at every checkout, so an engine that is busy taking copies must not be asked for other graphs."""
        if self._own_engine_may_be_off or method == "Ping":
            return self.shard_of(graph) if self._crosses(graph) else self._stand_in(graph)
        return self.crossing.name

    def _stand_in(self, graph: str) -> str:
        serves_by_default = self.routes.default is self.crossing.own_end
        if serves_by_default or graph.startswith(RESERVED):
            return self.crossing.name
        return self.crossing.owner(graph, self.routes.default)

    def _note(self, method: str, graph: str, effect: Effect) -> None:
        routes = self.routes
        if not self._crosses(graph):
            is_stray = effect is Effect.GRAPH and graph != COMMONS and not graph.startswith(RESERVED)
            if is_stray and len(self.strangers) < _MOST_NOTED:
                self.strangers.add(graph)
        elif method in methods.LEAVES_SOMETHING and graph not in routes.bound and len(routes.bound) < _MOST_NOTED:
            routes.bound[graph] = method
            self._remember(bound={graph: method})
        elif method in methods.EMPTIES_A_GRAPH and graph in routes.digests and graph not in routes.emptied:
            routes.emptied.add(graph)
            self._remember(emptied=[graph])

    async def finish_remembering(self) -> None:
        await asyncio.gather(*self._noting)

    def _remember(self, **entry: object) -> None:
        """Beyond a restart. No request waits for it."""

        async def write() -> None:
            with contextlib.suppress(FleetError):
                await self.routes.commit(durable=True, **entry)

        task = asyncio.ensure_future(write())
        self._noting.add(task)
        task.add_done_callback(self._noting.discard)
