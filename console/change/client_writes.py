"""Letting a client's write win, when it reaches a node just before ours does.

No engine can write a page of nodes only where they are unchanged. But each one lists the writes to a graph in order, in
its ledger. So we note where the ledger ends, look at the nodes, write them, and read what the ledger has gained. Where
a client's write came just before ours, we put its value back. That is a write too, so it is checked in the same way.

The ledger has no word of embeddings, and on 2.27 none of a compare-and-set. Those cannot be put back.
"""

import contextlib
from collections.abc import AsyncIterator, Awaitable, Callable, Iterable, Mapping
from dataclasses import replace

from console.change.drivers import eviction
from console.change.shard import Shard
from console.graph import ledger
from console.graph.ledger import NodeValue
from console.graph.row_history import node_removal, removals
from console.support import text
from probes import errors, tasks
from probes.engine.snapshot import Snapshot
from probes.errors import FleetError

_MOST_ROUNDS = 50
_LEDGER_PER_CHECK = 4  # a long ledger is read again only once we have written a quarter as many rows


class ClientWrites:
    def __init__(self, shard: Shard, graph: str, write: Callable[[str, NodeValue, NodeValue], Awaitable[None]]) -> None:
        """`write` is given a node, its value now, and the value to give it."""
        self._shard, self._graph, self._write = shard, graph, write
        self._ledger: list[str] = []  # as last read
        self._unchecked: dict[str, NodeValue] = {}  # what we have written since
        self._rows_unchecked = 0
        self._embedded: set[str] = set()
        self._put_back_so_far: set[str] = set()
        self._ignored: set[str] = set()
        self._claimed: set[str] = set()  # nodes that a client has written
        self.removed_since_our_look: set[str] = set()
        self.embeddings_in_doubt: set[str] = set()  # we wrote them just as a client wrote their nodes
        self.altered: set[str] = set()  # nodes that the engine stored with another value than we gave

    @contextlib.asynccontextmanager
    async def watched(self, seen: Snapshot) -> AsyncIterator[None]:
        """Watch for clients' writes while we make ours. `seen` is what the graph held at our last look."""
        self._ledger = await self._read_ledger()
        removed = removals(Snapshot(ledger=self._ledger)) - removals(seen)
        self.removed_since_our_look = set(ledger.writes_by_node(removed))
        added = (node for node in eviction.last_noted_as("ADD_NODE", self._ledger) if node not in seen.nodes)
        self._claimed = self.removed_since_our_look | set(added)
        try:
            yield
        finally:  # even when interrupted, as a client's write may be waiting to be put back
            await tasks.to_the_end(self._put_back())

    def was_removed(self, node: str) -> bool:
        """Until its next checkpoint, 2.23 still serves a node that a batch or Cypher has removed."""
        return node not in self._claimed and node_removal(node) in self._ledger

    def has_put_back(self, node: str) -> bool:
        return node in self._put_back_so_far

    def ignore(self, nodes: Iterable[str]) -> None:
        """We write these in more than one call, which the ledger cannot tell from a client's."""
        self._ignored.update(nodes)

    def note(self, node: str, value: NodeValue) -> None:
        """We are about to write that."""
        self._unchecked[node] = value

    def note_embedding(self, node: str) -> None:
        self._embedded.add(node)

    @contextlib.asynccontextmanager
    async def around_a_page(self, page: Snapshot) -> AsyncIterator[Snapshot]:
        """Yield the page's rows that no client has written since the graph was seen to lack them."""
        if page.embeddings:
            await self._put_back()
        nodes = {node: properties for node, properties in page.nodes.items() if node not in self._claimed}
        embeddings = {node: vector for node, vector in page.embeddings.items() if node not in self._claimed}
        self._unchecked |= nodes
        self._embedded |= embeddings.keys()
        yield replace(page, nodes=nodes, embeddings=embeddings)
        self._rows_unchecked += len(nodes) + len(page.edges)
        if _LEDGER_PER_CHECK * self._rows_unchecked >= len(self._ledger):
            await self._put_back()

    async def put_back_after_a_kill(self, filled_with: Mapping[str, bytes]) -> None:
        """An earlier run began to write these nodes into the empty graph, and may not have checked them."""
        written = ledger.writes_by_node(await self._read_ledger())
        self._ledger = []
        self._unchecked = {
            node: filled_with[node]
            for node, writes in written.items()
            if node in filled_with and any(ledger.is_same(write.value, filled_with[node]) for write in writes)
        }
        await self._put_back()
        self.altered.clear()

    async def _put_back(self) -> None:
        for _ in range(_MOST_ROUNDS):
            if not (self._unchecked or self._embedded):
                return
            replaced = await self._find_replaced()
            for node, (value_now, clients_value) in replaced.items():
                with self._shard.asking():
                    is_still_so = ledger.is_same(await self._shard.client.node(self._graph, node), value_now)
                    if is_still_so:
                        self._put_back_so_far.add(node)
                        self.note(node, clients_value)
                        await self._write(node, value_now, clients_value)
        raise FleetError(
            f"clients keep writing {text.some(sorted(self._unchecked))} on {self._shard.endpoint} just as we do",
            "Pause them, and run this again.",
        )

    async def _find_replaced(self) -> dict[str, tuple[NodeValue, NodeValue]]:
        """Return, by node, the value that it has now and the one that it should have."""
        earlier, self._ledger = self._ledger, await self._read_ledger()
        ours, self._unchecked, self._rows_unchecked = self._unchecked, {}, 0
        replaced = {}
        for node, writes in ledger.writes_by_node(ledger.added_since(earlier, self._ledger)).items():
            if node in self._ignored:
                continue
            if node in ours and len(writes) == 1:
                if not ledger.is_same(writes[0].value, ours[node]):
                    self.altered.add(node)
                continue
            self._claimed.add(node)
            if node in self._embedded:
                self.embeddings_in_doubt.add(node)
            wanted = ledger.value_without(ours[node], writes) if node in ours else writes[-1].value
            if not ledger.is_same(wanted, writes[-1].value):
                replaced[node] = writes[-1].value, wanted
        self._embedded = set()
        return replaced

    async def _read_ledger(self) -> list[str]:
        with self._shard.asking(), contextlib.suppress(errors.GraphNotFound):
            return await eviction.ledger(self._shard.writer, self._graph)
        return []
