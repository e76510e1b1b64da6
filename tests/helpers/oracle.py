"""Writers, and a record of their acknowledged writes that owes nothing to the mover."""

import msgpack

from probes.engine import snapshot
from probes.engine.snapshot import Snapshot
from probes.placement import Placement
from tests.helpers.graphs import read, rows, types


class Oracle:
    """Writes go to the owner under `endpoints`, and are checkpointed: a loss is then the mover's, not the engine's."""

    def __init__(self, connect, endpoints, rng):
        self.connect, self.endpoints, self.rng = connect, tuple(endpoints), rng
        self.graphs = {"__commons__": Snapshot()}
        self.types = {"__commons__": "Commons"}
        self._serial = 0

    async def write(self, graph=None, kind=None):
        rng, self._serial = self.rng, self._serial + 1
        graph = graph or rng.choice([*sorted(self.graphs), f"born-{self._serial}"])
        kind = kind or rng.choice(["node", "node", "edge", "edge", "embedding", "remove", "delete"])
        async with self.connect(Placement(self.endpoints).owner(graph)) as client:
            await client.hello()
            if graph not in self.graphs:
                self.graphs[graph], self.types[graph] = Snapshot(), rng.choice(["Agent", "Team", "Global"])
                if graph in await types(client):
                    await client.delete_graph(graph)
                await client.create_graph(graph, self.types[graph])
            content, value = self.graphs[graph], msgpack.packb({"serial": self._serial})
            node = rng.choice(sorted(content.nodes)) if content.nodes else None
            if node is None or kind == "node" or (kind == "delete" and not graph.startswith("born")):
                content.nodes[node := f"n{rng.randrange(30)}"] = value
                await client.add_node(graph, node, value)
            elif kind == "edge":
                content.edges.append(edge := (node, min(content.nodes), b"\x80"))
                await client.add_edge(graph, *edge)
            elif kind == "embedding":
                content.embeddings[node] = snapshot.vector_bytes([self._serial, 0.5])
                await client.add_embedding(graph, node, [float(self._serial), 0.5])
            elif kind == "remove" and node not in content.embeddings:
                del content.nodes[node]
                content.edges = [edge for edge in content.edges if node not in edge[:2]]
                await client.call("RemoveNode", graph, {"node_id": node})
            elif kind == "delete":
                del self.graphs[graph]
                await client.checkpoint()
                await client.delete_graph(graph)
            if not client.signed:
                await client.checkpoint()

    async def fill(self, graphs):
        for graph in graphs:
            for kind in ("node", "node", "edge", "edge", "embedding"):
                await self.write(graph, kind)

    async def faults(self, everywhere):
        """Every difference from the record. An empty graph is no content, so 0.31's empty shells are none."""
        found = []
        for endpoint in everywhere:
            async with self.connect(endpoint) as client:
                held = await types(client)
                owned = {graph for graph in self.graphs if Placement(self.endpoints).owner(graph) == endpoint}
                for graph in sorted(owned | held.keys()):
                    content = await read(client, graph)
                    if graph not in owned:
                        found += [] if content.empty else [f"{graph} is astray on {endpoint}"]
                    elif rows(content) != rows(self.graphs[graph]) or held[graph] != self.types[graph]:
                        found.append(f"{graph} is wrong on {endpoint}")
        return found
