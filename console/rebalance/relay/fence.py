"""The write fence and change feed that classic engines lack: which writes are under way, and what they touched.

Reads pass. Until a reroute the old copy is the true one, and a read that is still running then overlaps it.
"""

import asyncio
import enum
import time
from collections.abc import Callable, Collection, Iterable
from dataclasses import dataclass, field

from console.graph.move import End
from console.rebalance.relay import dirty_keys
from console.rebalance.relay.dirty_keys import DirtyKeys
from console.rebalance.relay.frames import EngineReply
from console.rebalance.relay.relayed_graphs import RelayedGraphs
from console.rebalance.relay.requests import ClientRequest
from console.rebalance.relay.transactions import Transaction, Transactions
from console.store.routes import Routes
from probes.errors import FleetError

_MOST_BYTES = 32_000_000  # of touched keys and embeddings; past it, a graph is only known to have changed
_MOST_KEYS = 100_000


class NoHold(FleetError):
    """Writes go on by the old route, and the graph can be tried again."""


@dataclass(eq=False)
class Write:
    """Sent to an engine, and not yet answered."""

    graphs: Collection[str]
    keys: Collection[str] | None  # None when it may change any graph
    touched: DirtyKeys
    client: str
    begun_at: float = field(default_factory=time.monotonic)


class HoldState(enum.Enum):
    DRAINING = enum.auto()  # open transactions may still finish
    STILL = enum.auto()
    REROUTING = enum.auto()  # it can no longer run out


@dataclass
class Hold:
    key: str | None  # None for all keys that have no route of their own
    timer: asyncio.TimerHandle
    state: HoldState = HoldState.DRAINING
    begun_at: float = field(default_factory=time.monotonic)
    over: asyncio.Event = field(default_factory=asyncio.Event)

    @property
    def seconds(self) -> float:
        return time.monotonic() - self.begun_at


class Fence:
    def __init__(self, relayed: RelayedGraphs, routes: Routes, transactions: Transactions) -> None:
        self._relayed, self._routes, self._transactions = relayed, routes, transactions
        self.hold: Hold | None = None  # one at a time
        self.on_release: Callable[[Hold], None] = lambda _: None
        self._writes: set[Write] = set()
        self._settled = asyncio.Event()
        self._goal: End | None = None  # while it is set, writes to the graphs that are not there yet are noted
        self._touched: dict[str, dict[str, DirtyKeys]] = {}  # by key, and then by graph
        self._bytes = 0
        self._sweeps = 0  # writes that may have changed any graph

    # Clients

    def _covers(self, held: str | None, keys: Iterable[str] | None) -> bool:
        if keys is None:
            return True
        return any(key == held or (held is None and key not in self._routes.keys) for key in keys)

    async def admit(self, keys: Collection[str] | None, *, continuing: bool) -> None:
        while (hold := self.hold) and self._covers(hold.key, keys):
            if continuing and hold.state is HoldState.DRAINING:
                return
            await hold.over.wait()

    def begin(
        self,
        request: ClientRequest,
        graphs: Collection[str],
        keys: Collection[str] | None,
        client: str,
        transaction: Transaction | None,
    ) -> Write:
        if transaction and request.method == "Commit":
            touched = transaction.changes()
        elif self._goal or request.method == "TsAppend":
            touched = dirty_keys.of(request)
        else:  # nobody is watching yet, so it is not worth the time
            touched = DirtyKeys(whole=True, reborn=request.method in dirty_keys.BIRTH_AND_DEATH)
        write = Write(graphs, keys, touched, client)
        if self._goal:
            for other in self._writes:
                same_graph = None in (keys, other.keys) or not set(graphs).isdisjoint(other.graphs)
                if same_graph and write.touched.races(other.touched):
                    write.touched.whole = other.touched.whole = True
        self._writes.add(write)
        return write

    def end(self, write: Write, request: ClientRequest, reply: EngineReply | None) -> None:
        """With no reply, it may or may not have run."""
        self._writes.discard(write)
        self._settled.set()
        touched = write.touched
        if reply is None:
            touched.whole = True
        elif not reply.ok and touched.reborn:  # clients try to create their graph whenever they connect
            return
        elif not reply.ok or reply.result is False:  # as of a commit that met a conflict
            touched.vectors.clear()
            touched.removed_last.clear()
        elif request.method == "BlobCommit":
            touched.blobs.add(str(reply.result))
        if write.keys is None:
            self._sweeps += 1
        elif self._goal and touched:
            for graph in write.graphs:
                self._note(graph, touched)

    def _note(self, graph: str, touched: DirtyKeys) -> None:
        key = self._relayed.key(graph)
        if self._routes.end(key) is self._goal:
            return
        if key not in self._touched and len(self._touched) >= _MOST_KEYS and not touched.reborn:
            self._sweeps += 1
            return
        noted = self._touched.setdefault(key, {}).setdefault(graph, DirtyKeys())
        self._bytes -= noted.size
        noted.add(touched)
        if self._bytes + noted.size > _MOST_BYTES:
            noted.give_up()
            noted.removed_singly.clear()
        self._bytes += noted.size

    # The mover

    def watch(self, goal: End | None) -> None:
        """Start afresh, or with None stop."""
        self._goal = goal
        self._touched = {}
        self._bytes = self._sweeps = 0
        if goal is None:
            return
        # No copy finds a series or a blob that no node names.
        for graph, series in self._routes.series.items():
            self._note(graph, DirtyKeys(series=dict(series)))
        for graph, digests in self._routes.blobs.items():
            self._note(graph, DirtyKeys(blobs=set(digests)))

    def take(self, key: str) -> tuple[dict[str, DirtyKeys], int]:
        """Return what answered writes have touched since the last time, by graph; and the count of sweeps so far."""
        taken = self._touched.pop(key, {})
        self._bytes -= sum(touched.size for touched in taken.values())
        return taken, self._sweeps

    def peek(self, graph: str) -> DirtyKeys:
        """Return all that may have changed it through the relay, unanswered writes included."""
        so_far = DirtyKeys(whole=self._sweeps > 0)
        so_far.add(self._touched.get(self._relayed.key(graph), {}).get(graph, DirtyKeys()))
        for write in self._writes:
            if write.keys is None:
                so_far.give_up()
            elif graph in write.graphs:
                so_far.add(write.touched)
        return so_far

    def _longest_under_way(self, key: str | None) -> Write | Transaction | None:
        under_way: list[Write | Transaction] = [write for write in self._writes if self._covers(key, write.keys)]
        for transaction in self._transactions.writing():
            if self._covers(key, map(self._relayed.key, transaction.graphs)):
                under_way.append(transaction)
        return min(under_way, key=lambda each: each.begun_at, default=None)

    async def begin_hold(self, key: str | None, seconds: float) -> None:
        """Return once no write is under way. After `seconds` the hold ends by itself."""
        self.release()
        oldest = self._longest_under_way(key)
        if oldest and time.monotonic() - oldest.begun_at > seconds:  # so nobody is held for nothing
            raise NoHold(f"{_in_words(oldest)} has been under way for longer than a hold may last")
        hold = self.hold = Hold(key, asyncio.get_running_loop().call_later(seconds, self.release))
        while self.hold is hold and (oldest := self._longest_under_way(key)):
            self._settled.clear()
            await self._settled.wait()
        if self.hold is not hold:
            assert oldest
            raise NoHold(f"{_in_words(oldest)} did not end within the hold")
        hold.state = HoldState.STILL

    def hold_for_a_reroute(self) -> Hold:
        if self.hold is None or self.hold.state is not HoldState.STILL:
            raise NoHold("its last changes took longer to copy than a hold may last")
        self.hold.timer.cancel()
        self.hold.state = HoldState.REROUTING
        return self.hold

    def release(self) -> None:
        hold, self.hold = self.hold, None
        if hold:
            hold.timer.cancel()
            hold.over.set()
            self._settled.set()
            self.on_release(hold)


def _in_words(work: Write | Transaction) -> str:
    return f"the {work.kind if isinstance(work, Transaction) else 'write'} of the client at {work.client}"
