"""The bundled engine's graphs and methods, with the durability of engine 0.31.

Node and edge writes are logged and survive a crash. Imports, embeddings, types and deletions wait for a checkpoint.
"""

import hashlib
import io
import random
from collections.abc import Callable, Iterable
from dataclasses import dataclass, field
from typing import Any

import msgpack

from engine_stub.disk import Disk
from probes.engine import snapshot
from probes.engine.snapshot import Format, Snapshot
from probes.errors import SnapshotError
from probes.placement import COMMONS

VERSION = "0.31.0+bundled"
GRAPH_TYPES = ("Agent", "Team", "Global", "Commons")
_LEDGER_LIMIT = 100_000
_DISK_FORMAT = 1


class Refusal(Exception):
    """An error reply."""


@dataclass
class StoredGraph:
    type: str
    content: Snapshot = field(default_factory=Snapshot)
    dirty: bool = True
    hidden: set[str] = field(default_factory=set)  # nodes that are served, but not exported or counted
    hidden_silently: bool = False

    def hide(self, nodes: Iterable[str], *, silently: bool = False) -> None:
        """Evict nodes until the next restart, as 2.23 does. Its ledger then calls them removed, unless `silently`."""
        self.hidden |= set(nodes)
        self.hidden_silently = silently

    @property
    def shown(self) -> Snapshot:
        content, hidden = self.content, self.hidden & self.content.nodes.keys()
        if not hidden:
            return content
        evictions = [] if self.hidden_silently else [f"REMOVE_NODE|{node}" for node in sorted(hidden)]
        return Snapshot(
            nodes={node: properties for node, properties in content.nodes.items() if node not in hidden},
            edges=[edge for edge in content.edges if hidden.isdisjoint(edge[:2])],
            embeddings=content.embeddings,
            ledger=content.ledger + evictions,
        )

    def note(self, *parts: str) -> None:
        ledger = self.content.ledger
        ledger.append("|".join(parts))
        if len(ledger) > _LEDGER_LIMIT:
            del ledger[: _LEDGER_LIMIT // 2]

    def add_node(self, node_id: str, properties_msgpack: bytes) -> str:
        self.content.nodes[node_id] = properties = _bytes(properties_msgpack)
        self.note("ADD_NODE", node_id, properties.hex())
        return "ok"

    def remove_node(self, node_id: str) -> str:
        if self.content.nodes.pop(node_id, None) is not None:
            self.content.edges = [edge for edge in self.content.edges if node_id not in edge[:2]]
            self.note("REMOVE_NODE", node_id)
        return "ok"

    def add_edge(self, source_id: str, target_id: str, properties_msgpack: bytes) -> str:
        for end, node in (("Source", source_id), ("Target", target_id)):
            if node not in self.content.nodes:
                raise Refusal(f"{end} node '{node}' not found")
        properties = _bytes(properties_msgpack)
        self.content.edges.append((source_id, target_id, properties))
        self.note("ADD_EDGE", source_id, target_id, properties.hex())
        return "ok"

    def remove_edge(self, source_id: str, target_id: str) -> str:
        self.content.edges = [edge for edge in self.content.edges if edge[:2] != (source_id, target_id)]
        self.note("REMOVE_EDGE", source_id, target_id)
        return "ok"

    def add_embedding(self, node_id: str, embedding: list[float]) -> str:
        self.content.embeddings[node_id] = snapshot.vector_bytes(embedding)
        return "ok"

    def clear(self) -> str:
        self.content = Snapshot()
        return "ok"

    def clear_ledger(self) -> str:
        self.content.ledger = []
        return "ok"

    def touch(self, node_ids: list[str]) -> int:
        if node_ids:
            raise Refusal("the bundled engine keeps no access times")
        return 0

    def batch(self, operations_msgpack: bytes) -> dict[str, Any]:
        result: dict[str, Any] = dict.fromkeys(("added_edges", "added_nodes", "removed_edges", "removed_nodes"), 0)
        errors = []
        for index, op in enumerate(msgpack.unpackb(_bytes(operations_msgpack))):
            properties = snapshot.canonical(msgpack.packb(op.get("properties", {})))
            try:
                if op["op"] == "add_node":
                    self.add_node(op["id"], properties)
                    result["added_nodes"] += 1
                elif op["op"] == "add_edge":
                    self.add_edge(op["source"], op["target"], properties)
                    result["added_edges"] += 1
                elif op["op"] == "remove_node":
                    self.remove_node(op["id"])
                    result["removed_nodes"] += 1
                elif op["op"] == "remove_edge":
                    self.remove_edge(op["source"], op["target"])
                    result["removed_edges"] += 1
                else:
                    raise Refusal(f"unknown op '{op['op']}'")
            except Refusal as refusal:
                errors.append(f"op[{index}]: {refusal}")
        return result | {"errors": errors}

    def load(self, msgpack: bytes) -> str:
        try:
            content = snapshot.parse(_bytes(msgpack))
        except SnapshotError as error:
            raise Refusal(str(error)) from None
        if content.format is not Format.KEYED:
            content.embeddings, content.extras = {}, {}  # 0.31 says ok and drops a newer format's embeddings
        self.content = content
        return "ok"

    def metrics(self) -> dict[str, int]:
        content = self.content
        return {
            "node_count": len(content.nodes),
            "edge_count": len(content.edges),
            "total_mutations": len(content.ledger),
        }


def _bytes(value: Any) -> bytes:
    if not isinstance(value, bytes | list):
        raise TypeError("expected bytes")
    return bytes(value)


_LOGGED: dict[str, Callable[..., Any]] = {
    "AddNode": StoredGraph.add_node,
    "RemoveNode": StoredGraph.remove_node,
    "AddEdge": StoredGraph.add_edge,
    "RemoveEdge": StoredGraph.remove_edge,
    "BatchUpdate": StoredGraph.batch,
    "ClearGraph": StoredGraph.clear,
}
_WRITES: dict[str, Callable[..., Any]] = {
    **_LOGGED,
    "AddEmbedding": StoredGraph.add_embedding,
    "FromMsgpack": StoredGraph.load,
    "TouchNodes": StoredGraph.touch,
    "ClearLedger": StoredGraph.clear_ledger,
}
_READS: dict[str, Callable[..., Any]] = {
    "NodeCount": lambda graph: len(graph.shown.nodes),
    "EdgeCount": lambda graph: len(graph.shown.edges),
    "NodeIds": lambda graph: list(graph.shown.nodes),
    "HasNode": lambda graph, node_id: node_id in graph.content.nodes,
    "GetNodeProperties": lambda graph, node_id: graph.content.nodes.get(node_id),
    "GetNodePropertiesBatch": lambda graph, node_ids: msgpack.packb(
        [[n, graph.content.nodes.get(n)] for n in node_ids]
    ),
    "GetEdgePropertiesBatch": lambda graph, edges: msgpack.packb(
        [[data for a, b, data in graph.content.edges if [a, b] == pair] for pair in edges]
    ),
    "GetNodes": lambda graph: list(graph.shown.nodes.items()),
    "GetEdges": lambda graph: graph.shown.edges,
    "GetLedger": lambda graph: graph.shown.ledger,
    "Metrics": StoredGraph.metrics,
    "ToMsgpack": lambda graph: snapshot.encode(graph.shown, Format.KEYED),
}


class Store:
    def __init__(self, disk: Disk | None) -> None:
        self.graphs = {COMMONS: StoredGraph("Commons")}
        self._disk = disk
        self._service: dict[str, Callable[..., Any]] = {
            "Ping": lambda: "pong",
            "Health": lambda: {"status": "ok", "version": VERSION, "ops": [], "uptime_s": 0, "mem_bytes": 0},
            "ListGraphs": lambda: [{"name": name, "type": graph.type} for name, graph in self.graphs.items()],
            "CreateGraph": self._create,
            "DeleteGraph": self._delete,
            "Checkpoint": self.checkpoint,
        }
        if disk:
            self._recover(disk)

    def execute(self, method: str, name: str, params: dict[str, Any]) -> Any:
        """Run one request. Raise Refusal for an error reply, and KeyError, TypeError or ValueError on nonsense."""
        if method in self._service:
            return self._service[method](**params)
        if method not in _WRITES:
            return _READS[method](self._graph(name), **params)
        graph = self._graph(name)
        result = _WRITES[method](graph, **params)
        graph.dirty = True
        if self._disk and method in _LOGGED:
            self._log(self._disk, name, [method, params])
        return result

    def resources(self, budget: int) -> dict[str, Any]:
        graphs = [
            {"graph": name, "nodes": len(rows.nodes), "edges": len(rows.edges), "memory_bytes": rows.memory_bytes}
            for name, graph in self.graphs.items()
            for rows in [graph.shown]
        ]
        used = sum(graph.shown.memory_bytes for graph in self.graphs.values())
        return {"total_memory_bytes": used, "global_ceiling_bytes": budget, "graphs": graphs}

    def checkpoint(self) -> str:
        disk = self._disk
        if disk is None:
            return "checkpoint_complete:0"
        files = set(disk.names())
        changed = {
            name: graph for name, graph in self.graphs.items() if graph.dirty or f"{_stem(name)}.mp" not in files
        }
        for name, graph in changed.items():
            saved = [_DISK_FORMAT, name, graph.type, snapshot.encode(graph.content, Format.KEYED)]
            graph.dirty = False  # even if the write fails, as on 0.31
            try:
                disk.write(f"{_stem(name)}.mp", msgpack.packb(saved))
            except OSError as error:
                raise Refusal(f"{error.strerror} (os error {error.errno})") from None
            if f"{_stem(name)}.wal" in files:
                disk.write(f"{_stem(name)}.wal", msgpack.packb([name, None]))
        live = {f"{_stem(name)}.mp" for name in self.graphs}
        for file in files - live:
            if file.endswith(".mp"):  # the log of a deleted graph stays, which is why such graphs come back
                disk.remove(file)
        return f"checkpoint_complete:{len(changed)}"

    def _graph(self, name: str) -> StoredGraph:
        if name not in self.graphs:
            raise Refusal(f"Graph '{name}' not found")
        return self.graphs[name]

    def _create(self, graph_name: str, graph_type: str) -> dict[str, str]:
        if graph_type not in GRAPH_TYPES or not isinstance(graph_name, str):
            raise ValueError(f"unknown variant `{graph_type}`")
        if graph_name in self.graphs:
            raise Refusal(f"Graph '{graph_name}' already exists")
        self.graphs[graph_name] = StoredGraph(graph_type)
        return {"created": graph_name}

    def _delete(self, graph_name: str) -> dict[str, str]:
        if graph_name == COMMONS:
            raise Refusal(f"Cannot delete the {COMMONS} graph")
        self._graph(graph_name)
        del self.graphs[graph_name]
        return {"deleted": graph_name}

    @staticmethod
    def _log(disk: Disk, name: str, entry: list[Any]) -> None:
        disk.append(f"{_stem(name)}.wal", msgpack.packb([name, entry]))

    def _load_checkpoint(self, disk: Disk) -> bool:
        """Load the graphs in order of name.

        Like 0.31, it gives up at an embedding that is not finite, and returns False.
        """
        saved = [msgpack.unpackb(disk.read(file)) for file in disk.names() if file.endswith(".mp")]
        for _, name, graph_type, data in sorted(saved):
            content = snapshot.parse(data)
            self.graphs[name] = StoredGraph(graph_type, content)
            if not all(map(snapshot.is_finite, content.embeddings.values())):
                content.embeddings = {}
                return False
        return True

    def _replay_logs(self, disk: Disk, only: set[str] | None) -> None:
        for file in [file for file in disk.names() if file.endswith(".wal")]:
            for name, entry in msgpack.Unpacker(io.BytesIO(disk.read(file))):
                if only is not None and name not in only:
                    continue
                graph = self.graphs.setdefault(name, StoredGraph("Global"))
                try:
                    if entry:
                        _LOGGED[entry[0]](graph, **entry[1])
                except Refusal:
                    continue  # an edge to a node that came with a lost import

    def _recover(self, disk: Disk) -> None:
        loaded_all = self._load_checkpoint(disk)
        self._replay_logs(disk, only=None if loaded_all else set(self.graphs))
        for graph in self.graphs.values():  # each process of a real engine has an order of its own
            nodes = graph.content.nodes
            graph.content.nodes = {node: nodes[node] for node in random.sample(list(nodes), len(nodes))}


def _stem(name: str) -> str:
    return hashlib.sha256(name.encode()).hexdigest()[:32]
