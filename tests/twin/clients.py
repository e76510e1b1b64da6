"""Seeded clients that make each write on both fleets, in every way that the official client has."""

import asyncio
import copy
import itertools
from dataclasses import dataclass, field

COMMONS = "__commons__"
_SINGLE_CALLS = ("node", "node", "update", "edge", "edge", "remove", "unlink")
SURVIVE_A_CRASH = ("node", "update", "edge")  # on every engine, with no checkpoint
_EVERYWHERE = ("embedding", "batch", "batch_remove")
_WHOLE_GRAPH = ("clear", "delete")
_FROM_2 = ("cypher", "cypher_update", "cypher_remove", "transaction", "transaction_remove")
_SINGLE_CALLS_FROM_2 = ("series", "blob")


@dataclass
class Graph:
    """What its clients remember of it. Values are not here: the twin has those."""

    type: str
    exists: bool = False
    nodes: list[str] = field(default_factory=list)
    pairs: list[tuple[str, str]] = field(default_factory=list)
    series: str | None = None
    was_cleared: bool = False
    had_deletions: bool = False  # of nodes, or of the whole graph

    def forget(self, node):
        self.had_deletions = True
        self.nodes.remove(node)
        self.pairs = [pair for pair in self.pairs if node not in pair]

    def empty(self):
        self.had_deletions = True
        self.nodes, self.pairs, self.series = [], [], None


class Clients:
    def __init__(self, fleets, names, rng, log):
        self.fleets, self.rng, self.log = fleets, rng, log
        self.graphs = {name: Graph(rng.choice(["Agent", "Team"]), exists=name == COMMONS) for name in names}
        self.faults = []
        self.makes_single_calls = True
        self.deleted_graphs_come_straight_back = False
        self._is_signed = fleets[0].is_signed
        self._serials = itertools.count(1)
        # 2.23 runs an identical removal once in each process, and the two fleets have different processes.
        self._unlinked = set()

    async def write(self, name, way=None):
        graph = self.graphs[name]
        if not graph.exists:
            await self._create(name, graph)
        elif not graph.nodes:  # an empty graph need not outlive its disk
            await self.find_it_missing(name)
        way = way if way and graph.nodes else self._choose_a_way(graph)
        await getattr(self, f"_{way}")(name, graph)
        if way not in SURVIVE_A_CRASH:
            self._note_unsaved(name)

    def _note_unsaved(self, name):
        for fleet in self.fleets:
            fleet.unsaved.add((fleet.owner(name), name))

    def on_our_fleet_alone(self):
        """Clients whose writes are about to be lost with a disk, and so never reach the twin."""
        doomed = copy.copy(self)
        doomed.fleets, doomed.graphs = self.fleets[:1], copy.deepcopy(self.graphs)
        return doomed

    def _choose_a_way(self, graph):
        if not graph.nodes:
            return "node" if self.makes_single_calls else "batch"
        if self.rng.random() < 0.05:
            return self.rng.choice(_WHOLE_GRAPH)
        is_early = self.fleets[0].version.startswith("0.")
        ways = _EVERYWHERE if is_early else _EVERYWHERE + _FROM_2
        if self.makes_single_calls:
            ways += _SINGLE_CALLS if is_early else _SINGLE_CALLS + _SINGLE_CALLS_FROM_2
        return self.rng.choice(ways)

    async def read(self, name):
        if self.graphs[name].exists:
            await self._on_both(name, "count", lambda client: client.nodes.count())

    async def fill(self, name, size):
        """Make a graph far larger than the others, in bytes."""
        await self.write(name, "node")
        rows = [{"op": "add_node", "id": f"big{n}", "properties": {"text": "x" * 1000}} for n in range(size // 1000)]
        await self._on_both(name, f"fill with {size:,} bytes", lambda client: client.lifecycle.batch_update(rows))

    async def find_it_missing(self, name):
        """As the platform's clients do, create the graph on our fleet if its owner lacks it."""
        tenants, wanted = (await self.fleets[0].client(name)).tenants, self.graphs[name].type
        found = {entry["name"]: entry["type"] for entry in await tenants.list()}.get(name)
        if name != COMMONS and found != wanted:
            if found:
                await tenants.delete(name)  # 0.31 has brought it back at a restart, empty and of another type
            await tenants.create(name, wanted)
            self._note_unsaved(name)

    async def overwrite(self, name, node):
        value = {"type": "Note", "name": node, "serial": next(self._serials)}
        await self._on_both(name, f"update {node}", lambda client: client.nodes.add(node, value))

    async def embed(self, name, node):
        vector = self._vector()
        await self._on_both(name, f"embed {node}", lambda client: client.graph.add_embedding(node, vector))
        self._note_unsaved(name)

    async def remove(self, name, node):
        self.graphs[name].forget(node)
        await self._on_both(name, f"remove {node}", lambda client: client.nodes.remove(node))
        self._note_unsaved(name)

    async def _on_both(self, name, what, call):
        async def on(fleet):
            try:
                await call(await fleet.client(name))
            except (RuntimeError, OSError) as error:
                return repr(error)[:200]
            return None

        ours, *others = await asyncio.gather(*map(on, self.fleets))
        twins = others[0] if others else ours
        self.log(f"client: {name}: {what}" + (f" (the twin refuses: {twins})" if twins else ""))
        if ours and not twins:
            self.faults.append(f"{name}: a client's {what} failed, and not on the twin: {ours}")

    def _fresh(self, graph):
        """A node that has never existed, and properties that no other write has."""
        serial = next(self._serials)
        graph.nodes.append(f"n{serial}")
        return f"n{serial}", {"type": "Note", "name": f"n{serial}", "serial": serial}

    def _link(self, graph, source):
        target = self.rng.choice(graph.nodes)
        graph.pairs.append((source, target))
        return target, {"type": "KNOWS", "serial": next(self._serials)}

    def _vector(self):
        return [float(next(self._serials)), 0.5]

    def _doomed(self, graph):
        node = self.rng.choice(graph.nodes)
        graph.forget(node)
        return node

    # Single calls

    async def _node(self, name, graph):
        node, value = self._fresh(graph)
        await self._on_both(name, f"add {node}", lambda client: client.nodes.add(node, value))

    async def _update(self, name, graph):
        await self.overwrite(name, self.rng.choice(graph.nodes))

    async def _edge(self, name, graph):
        source = self.rng.choice(graph.nodes)
        target, value = self._link(graph, source)
        await self._on_both(name, f"link {source} to {target}", lambda client: client.edges.add(source, target, value))

    async def _embedding(self, name, graph):
        await self.embed(name, self.rng.choice(graph.nodes))

    async def _remove(self, name, graph):
        await self.remove(name, self.rng.choice(graph.nodes))

    async def _unlink(self, name, graph):
        for pair in [pair for pair in graph.pairs if pair not in self._unlinked][:1]:
            self._unlinked.add(pair)
            await self._on_both(name, f"unlink {pair}", lambda client, pair=pair: client.edges.remove(*pair))

    # Batches, Cypher and transactions

    async def _batch(self, name, graph):
        node, value = self._fresh(graph)
        target, link = self._link(graph, node)
        rows = [
            {"op": "add_node", "id": node, "properties": value},
            {"op": "add_edge", "source": node, "target": target, "properties": link},
        ]
        await self._on_both(name, f"add {node} in a batch", lambda client: client.lifecycle.batch_update(rows))

    async def _batch_remove(self, name, graph):
        node = self._doomed(graph)
        rows = [{"op": "remove_node", "id": node}]
        await self._on_both(name, f"remove {node} in a batch", lambda client: client.lifecycle.batch_update(rows))

    async def _query(self, name, query):
        def call(client):
            return client.query.cypher_write(query) if self._is_signed else client.query.cypher(query)

        await self._on_both(name, query, call)

    async def _cypher(self, name, graph):
        node, value = self._fresh(graph)
        await self._query(name, f"CREATE (n:Note {{id: '{node}', name: '{node}', serial: {value['serial']}}})")

    async def _cypher_update(self, name, graph):
        node = self.rng.choice(graph.nodes)
        await self._query(name, f"MATCH (n {{name: '{node}'}}) SET n.serial = {next(self._serials)}")

    async def _cypher_remove(self, name, graph):
        await self._query(name, f"MATCH (n {{name: '{self._doomed(graph)}'}}) DETACH DELETE n")

    async def _transaction(self, name, graph):
        (node, value), vector = self._fresh(graph), self._vector()

        async def call(client):
            transaction = await client.txn.begin(name)
            await client.txn.add_node(transaction, node, value)
            await client.txn.add_embedding(transaction, node, vector)
            await client.txn.commit(transaction)

        await self._on_both(name, f"add and embed {node} in a transaction", call)

    async def _transaction_remove(self, name, graph):
        node = self._doomed(graph)

        async def call(client):
            transaction = await client.txn.begin(name)
            await client.txn.remove_node(transaction, node)
            await client.txn.commit(transaction)

        await self._on_both(name, f"remove {node} in a transaction", call)

    # What is stored beside a graph

    async def _series(self, name, graph):
        serial = next(self._serials)
        is_new = graph.series is None
        series = graph.series = graph.series or f"s{serial}"

        async def call(client):
            await client.timeseries.append(series, [(serial * 10**9, [float(serial)])], field_names=["value"])
            if is_new:
                await client.timeseries.register_series(series, field_names=["value"])

        await self._on_both(name, f"append to the series {series}", call)

    async def _blob(self, name, graph):
        node, value = self._fresh(graph)

        async def call(client):
            digest = await client.blob.store(f"the content of {node}".encode())
            await client.blob.incref(digest)
            await client.nodes.add(node, value | {"type": "Blob", "content_digest": digest})

        await self._on_both(name, f"store a blob under {node}", call)

    # Whole graphs

    async def _create(self, name, graph):
        async def call(client):
            if name in [entry["name"] for entry in await client.tenants.list()]:
                await client.tenants.delete(name)  # 0.31 has brought it back at a restart, empty and of another type
            await client.tenants.create(name, graph.type)

        graph.exists = True
        await self._on_both(name, "create", call)
        self._note_unsaved(name)

    async def _clear(self, name, graph):
        if not graph.was_cleared:
            graph.was_cleared = True
            graph.empty()
            await self._on_both(name, "clear", lambda client: client.graph.clear())

    async def _delete(self, name, graph):
        async def call(client):
            needs_checkpoints = self.fleets[0].version.startswith("0.")  # or it comes back at a restart, with its rows
            if needs_checkpoints:
                await client.checkpoint()
            await client.tenants.delete(name)
            if needs_checkpoints:
                await client.checkpoint()

        if name != COMMONS:
            graph.exists = False
            graph.empty()
            await self._on_both(name, "delete", call)
            if self.deleted_graphs_come_straight_back:
                await self._create(name, graph)
