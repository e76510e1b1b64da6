"""Writers on the official client, each with a model of its own graphs. Run with that client importable.

A line on standard input is a list to roll onto, and is echoed once every writer has. At its end they stop, and what
went wrong is printed with what each graph must now hold, and with the graphs that they ever deleted or emptied.
"""

import asyncio
import json
import random
import sys

from epistemic_graph.pool import ShardRouter

SECRET, DROPS_VECTORS = sys.argv[1], sys.argv[2] == "True"
WRITERS, GRAPHS_EACH, NODES = 4, 4, 12


class Writer:
    def __init__(self, number):
        self.rng = random.Random(number)
        self.names = [f"tenant__w{number}g{index}____commons__" for index in range(GRAPHS_EACH)] + [
            f"__ingest_{number}"
        ]
        self.graphs, self.unlinked = {}, set()
        self.deleted, self.emptied = set(), set()
        self.faults, self.writes, self.serial = [], 0, 0
        self.router = self.listed = None

    async def step(self, listed):
        if listed is not self.listed:
            if self.router:
                await self.router.close_all()
            self.router = ShardRouter(listed, auth_secret=SECRET)
        name = self.rng.choice(self.names)
        client = await self.router.acquire(name)
        try:
            await self.act(client, name)
        except Exception as error:
            self.faults.append(f"{name}: {error!r}")
        finally:
            self.router.release(client, name)
            self.listed = listed

    async def act(self, client, name):
        self.serial += 1
        if name not in self.graphs:
            if name in {row["name"] for row in await client.tenants.list()}:
                self.faults.append(f"{name} is listed, and was deleted")
            await client.tenants.create(name, "Agent")
            self.graphs[name] = {"nodes": {}, "edges": [], "vectors": {}}
        elif self.rng.random() < (0.3 if name == self.names[0] else 0.01):
            await client.tenants.delete(name)
            del self.graphs[name]
            self.deleted.add(name)
            self.names[self.names.index(name)] = self.rng.choice([name, f"{name.partition('.')[0]}.{self.serial}"])
        else:
            await self.write(client, self.graphs[name])
            await self.check(client, name)
            if not self.graphs[name]["nodes"]:
                self.emptied.add(name)
        self.writes += 1

    async def write(self, client, graph):
        rng, nodes, value = self.rng, graph["nodes"], {"serial": self.serial}
        kind = rng.choice(["node", "node", "edge", "edge", "vector", "batch", "remove", "unlink"]) if nodes else "node"
        one, other = rng.choices(sorted(nodes) or [""], k=2)
        new = f"n{self.serial}" if len(nodes) < NODES else one
        if kind == "node":
            await client.nodes.add(new, value)
            nodes[new] = value
        elif kind == "edge":
            await client.edges.add(one, other, value)
            graph["edges"].append([one, other, value])
        elif kind == "vector":
            await client.graph.add_embedding(one, [float(self.serial), 0.5])
            graph["vectors"][one] = [float(self.serial), 0.5]
        elif kind == "batch":
            node = {"op": "add_node", "id": new, "properties": value}
            edge = {"op": "add_edge", "source": new, "target": one, "properties": value}
            await client.lifecycle.batch_update([node, edge])
            nodes[new] = value
            graph["edges"].append([new, one, value])
        elif kind == "remove":
            await client.nodes.remove(one)
            del nodes[one]
            graph["edges"] = [edge for edge in graph["edges"] if one not in edge[:2]]
            if DROPS_VECTORS:
                graph["vectors"].pop(one, None)
        elif (one, other) not in self.unlinked:  # 2.23 skips a removal that it has run before
            self.unlinked.add((one, other))
            await client.edges.remove(one, other)
            graph["edges"] = [edge for edge in graph["edges"] if edge[:2] != [one, other]]

    async def check(self, client, name):
        graph = self.graphs[name]
        node = self.rng.choice([*graph["nodes"], f"n{self.rng.randrange(self.serial)}"])
        found = await client.nodes.properties(node), await client.edges.count()
        if found != (graph["nodes"].get(node), len(graph["edges"])):
            self.faults.append(f"{name}: a stale read of {node}: {found}")
        if self.serial % 10 == 0 and name not in {row["name"] for row in await client.tenants.list()}:
            self.faults.append(f"{name} is not listed")


async def main():
    writers = [Writer(number) for number in range(WRITERS)]
    lists = [json.loads(sys.stdin.readline())]

    async def run(writer):
        while lists[-1] is not None:
            await writer.step(lists[-1])
            await asyncio.sleep(0.003)

    running = asyncio.gather(*map(run, writers))
    while lists[-1] is not None:
        while not running.done() and any(each.listed is not lists[-1] or each.writes < 30 for each in writers):
            await asyncio.sleep(0.01)
        print(sum(writer.writes for writer in writers), flush=True)
        lists.append(json.loads(await asyncio.to_thread(sys.stdin.readline) or "null"))
    await running
    result = {
        "faults": [fault for writer in writers for fault in writer.faults],
        "graphs": {name: graph for writer in writers for name, graph in writer.graphs.items()},
        "deleted": [name for writer in writers for name in writer.deleted],
        "emptied": [name for writer in writers for name in writer.emptied],
    }
    print(json.dumps(result))


asyncio.run(main())
