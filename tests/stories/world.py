"""A bundled fleet that can be damaged, its clients, and an oracle that owes nothing to the mover.

Every write has a value of its own, so the oracle needs only to know where each value is. It reads the engines' memory
and disks directly.
"""

import asyncio
from dataclasses import dataclass

import msgpack

from engine_stub import server
from engine_stub.disk import Disk
from engine_stub.store import Store, _stem
from probes.engine.snapshot import Snapshot
from probes.placement import COMMONS, Placement

NODE_IDS = 7
KINDS = ("node", "node", "node", "edge", "edge", "vector", "vector", "remove", "unlink")
_KIND_OF = {"AddEmbedding": "vector", "AddEdge": "edge", "DeleteGraph": "delete", "ClearGraph": "delete"}


@dataclass(frozen=True)
class Value:
    graph: str
    row: tuple  # ("node", id), ("vector", id) or ("edges", source, target)
    data: bytes


def values_in(store):
    found = set()
    for name, graph in store.graphs.items():
        if not name.startswith("__fleetctl_"):
            content = graph.content
            found |= {Value(name, ("node", node), data) for node, data in content.nodes.items()}
            found |= {Value(name, ("vector", node), data) for node, data in content.embeddings.items()}
            found |= {Value(name, ("edges", a, b), data) for a, b, data in content.edges}
    return found


def removals_in(store):
    entries = ((name, entry) for name, graph in store.graphs.items() for entry in graph.content.ledger)
    return {(name, entry) for name, entry in entries if entry.startswith("REMOVE_")}


class LaterStore(Store):
    """As engines from 1.0 on: a deleted graph stays deleted, so we do not checkpoint a source."""

    def execute(self, method, name, params):
        result = super().execute(method, name, params)
        if method == "Health":
            result["version"] = "1.0.0+bundled"
        if method == "DeleteGraph":
            stem = _stem(params["graph_name"])
            for file in [file for file in self._disk.names() if file.startswith(stem)]:
                self._disk.remove(file)
        return result


def recovered(image):
    disk = Disk()
    disk.overwrite(image)
    return server.Store(disk)


@dataclass(frozen=True)
class Removal:
    shard: str
    serial: int
    whole_graph: bool

    def is_lost_with(self, shard, as_of):
        """Whether a shard that goes back to an earlier write keeps no trace of it. A deleted graph leaves none."""
        return self.shard == shard and (self.serial > as_of or self.whole_graph)


class World:
    def __init__(self, fleet, rng, log):
        self.fleet, self.rng, self.log = fleet, rng, log
        self.dead = set()  # shards that are gone for good
        self.graphs = [COMMONS]
        self.damaged = set()
        self.owed = set()  # acknowledged, and since neither replaced by a client nor lost with its last holder
        self.removed = {}  # values that a client replaced or removed, and that must not be back
        self._fragile = set()  # values that their own engine never promised to keep through a crash
        self._images = {}  # a backup of each shard, with the serial of the last write in it
        self._deleted_whole = set()  # 0.31 brings these back by itself, wherever they were
        self._once_on = {name: set() for name in fleet.shards}
        self._ever_removed = set()  # as (graph,), (graph, node) or (graph, source, target)
        self.on_change = lambda gone: None  # told of each write and each failure, with the values that it took away
        self._serial = 0
        self._restarts = []  # as (shard, task)

    @property
    def alive(self):
        return [name for name in self.fleet.shards if name not in self.dead]

    def held(self, but=None):
        return set().union(*(values_in(self.fleet.shards[name].store) for name in self.alive if name != but))

    # Clients

    def write(self, endpoints, graph=None, kind=None):
        """One acknowledged write by a client on that list. Like the real ones, it creates a missing graph."""
        rng = self.rng
        if graph is None:
            graph = rng.choice([*self.graphs, *self.graphs, f"born-{self._serial + 1}"])
        owner = Placement(endpoints).owner(graph)
        if owner in self.dead:
            return
        store = self.fleet.shards[owner].store
        if graph not in self.graphs:
            self.graphs.append(graph)
        if graph not in store.graphs:
            store.execute("CreateGraph", graph, {"graph_name": graph, "graph_type": "Agent"})
        kind = kind or rng.choice(KINDS)
        method, params = self.request(store, graph, kind)
        self.perform(owner, graph, method, params, lambda: store.execute(method, graph, params))

    def perform(self, owner, graph, method, params, run):
        """Run a client's request on that shard, and note what is now owed."""
        store, rng = self.fleet.shards[owner].store, self.rng
        before = values_in(store)
        result = run()
        names = tuple(value for value in params.values() if isinstance(value, str))
        kind = _KIND_OF.get(method)
        after = values_in(store)
        self.log(f"client on {owner}: {graph} {method} {names} #{self._serial}")
        self.owed = (self.owed - (before - after)) | (after - before)
        self.removed |= dict.fromkeys(before - after, Removal(owner, self._serial, kind == "delete"))
        self._once_on[owner] |= after
        if kind == "delete":
            self._ever_removed.add((graph,))
        if method.startswith("Remove"):
            self._ever_removed.add((graph, *names))
            self._remove_what_the_shard_once_had(owner, graph, method, names)
        if kind == "delete":
            self._deleted_whole |= before - after
            # The graph's ledger goes with it, and with that every trace of its earlier removals.
            earlier = [value for value in self.removed if value.graph == graph]
            self.removed |= dict.fromkeys(earlier, Removal(owner, self._serial, whole_graph=True))
            if owner in self.damaged:  # nothing can tell this from the damage, so the operator is asked, and may merge
                self.removed = {value: removal for value, removal in self.removed.items() if value.graph != graph}
        if kind in ("vector", "edge", "delete") and rng.random() < 0.5:
            store.checkpoint()
        else:  # an edge is lost with its nodes, if they came by an import that no checkpoint has taken
            on_disk = values_in(recovered(self.fleet.shards[owner].disk_image()))
            self._fragile |= after - before - on_disk
        self.on_change(before - after)
        return result

    def was_ever_removed(self, value):
        """Whether any client has removed its row, a node that it hangs on, or its graph."""
        ends = value.row[1:]
        return any((value.graph, *key) in self._ever_removed for key in ((), ends, ends[:1], ends[1:]))

    def request(self, store, graph, kind):
        self._serial += 1
        rng, content = self.rng, store.graphs[graph].shown if graph in store.graphs else Snapshot()
        nodes, data = sorted(content.nodes), msgpack.packb({"serial": self._serial})
        if kind == "delete":
            method, params = ("ClearGraph", {}) if graph == COMMONS else ("DeleteGraph", {"graph_name": graph})
        elif kind == "node" or not nodes:
            method, params = "AddNode", {"node_id": f"n{rng.randrange(NODE_IDS)}", "properties_msgpack": data}
        elif kind == "vector":
            method, params = "AddEmbedding", {"node_id": rng.choice(nodes), "embedding": [float(self._serial), 0.5]}
        elif kind == "remove":
            method, params = "RemoveNode", {"node_id": rng.choice(nodes)}
        elif kind == "unlink" and content.edges:
            source, target, _ = rng.choice(sorted(content.edges))
            method, params = "RemoveEdge", {"source_id": source, "target_id": target}
        else:
            ends = {"source_id": rng.choice(nodes), "target_id": nodes[0]}
            method, params = "AddEdge", {**ends, "properties_msgpack": data}
        return method, params

    def _remove_what_the_shard_once_had(self, shard, graph, method, names):
        """A client that removes a row means it to go, with whatever its shard once had of it."""
        for value in self._once_on[shard]:
            ends = value.row[1:]
            meant = names[0] in ends if method == "RemoveNode" else value.row == ("edges", *names)
            if value.graph == graph and meant:
                self.owed.discard(value)

    def forget_deleted_graphs(self):
        """Only a cutover carries the deletion of a whole graph, so clients that switch without one may see it again."""
        deleted = {value.graph for value, removal in self.removed.items() if removal.whole_graph}
        self.removed = {value: removal for value, removal in self.removed.items() if value.graph not in deleted}

    # Damage

    def back_up(self, name):
        self.log(f"back up {name}")
        self._images[name] = (self.fleet.shards[name].disk_image(), self._serial)

    def hide_rows(self, name):
        if isinstance(self.fleet.shards[name].store, LaterStore):
            return  # there a few hidden nodes pass for a client's deletion, which the real engines' tests cover
        graphs = self.fleet.shards[name].store.graphs
        graph = self.rng.choice(sorted(set(graphs) & set(self.graphs)))
        nodes = sorted(graphs[graph].content.nodes)
        self.log(f"{name} hides rows of {graph}")
        graphs[graph].hide(nodes[: self.rng.randrange(len(nodes) + 1)])

    def hiding(self):
        shards = self.fleet.shards
        return [name for name in self.alive if any(graph.hidden for graph in shards[name].store.graphs.values())]

    def damage(self, name, kind):
        """Takes effect at once, so that it can strike between two requests. Await `settle` afterwards."""
        shard = self.fleet.shards[name]
        backups = {"crash": (shard.disk_image(), self._serial), "roll back": self._images.get(name, ({}, 0))}
        image, as_of = backups.get(kind, ({}, 0))
        self.log(f"{kind} {name}")
        self.damaged.add(name)
        before, after = values_in(shard.store), values_in(recovered(image))
        gone = before - after - self.held(but=name)
        # A crash excuses only what was never on any disk. Otherwise we deleted the copy that would have survived.
        self.owed -= gone & self._fragile if kind == "crash" else gone
        forgotten = {value for value, removal in self.removed.items() if removal.is_lost_with(name, as_of)}
        forgotten |= self._removed_without_trace(name, recovered(image), gone)
        for value in (forgotten | (after - before)) & self.removed.keys():
            del self.removed[value]
        self._once_on[name] |= before - after
        if kind != "crash":
            others = [self.fleet.shards[other].disk_image() for other in self.alive if other != name]
            self._fragile |= (before - after).difference(*(values_in(recovered(each)) for each in others))
        shard.store = recovered(image)
        if kind == "die":
            self.dead.add(name)
        restart = shard.kill() if kind == "die" else shard.swap_disk(image)
        self._restarts.append((name, asyncio.ensure_future(restart)))
        self.on_change(before - after)
        return before - after

    def _removed_without_trace(self, name, restarted, gone):
        """The shard has lost the values that replaced these, or their graph's ledger entries of a removal."""
        rows = {(value.graph, value.row) for value in gone if value.row[0] != "edges"}
        graphs = {graph for graph, _ in removals_in(self.fleet.shards[name].store) - removals_in(restarted)}
        removed_here = [value for value, removal in self.removed.items() if removal.shard == name]
        return {value for value in removed_here if value.graph in graphs or (value.graph, value.row) in rows}

    async def settle(self):
        while self._restarts:
            await self._restarts[-1][1]
            self._restarts = [(name, restart) for name, restart in self._restarts if not restart.done()]

    def is_restarting(self, shard):
        """Requests that were on their way to it must not be run."""
        return any(name == shard and not restart.done() for name, restart in self._restarts)

    async def replace_dead(self):
        for name in sorted(self.dead):
            self.log(f"an empty engine at {name}")
            await self.fleet.wipe(name)
        self.dead.clear()

    # The verdict

    def faults(self, endpoints, choices, raced):
        """`raced` are the rows of each graph that a client wrote just as a merge did."""
        placement, at_home, found = Placement(endpoints), set(), []
        for name in self.alive:
            for value in values_in(self.fleet.shards[name].store):
                owner = placement.owner(value.graph)
                if owner == name or owner in self.dead:
                    at_home.add(value)
                elif value not in self._deleted_whole:
                    found.append(f"astray on {name}: {value}")
        nodes = {(value.graph, value.row[1]) for value in at_home if value.row[0] == "node"}

        def has_raced(value):
            rows = [value.row, *(("node", node) for node in value.row[1:])]
            return any((value.graph, row) in raced for row in rows)

        def is_orphan(value):
            return value.row[0] == "vector" and (value.graph, value.row[1]) not in nodes

        def counts(value):
            return not has_raced(value) and not is_orphan(value)

        lost = {value for value in self.owed - at_home if not choices.excuses_the_loss_of(value, at_home)}
        back = (self.removed.keys() & at_home) - choices.winners
        found += [f"lost: {value}" for value in lost if counts(value)]
        found += [f"back: {value}" for value in back if counts(value)]
        return sorted(found)
