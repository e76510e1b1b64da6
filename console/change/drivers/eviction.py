"""Nodes that an engine still serves one by one, though its export leaves them out.

The engine may have evicted them from memory. But on 2.23 a node that a client deleted by Cypher or in a batch looks
just the same, until the next checkpoint erases both kinds. This module weighs the two readings, and has the words.
"""

from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, replace
from itertools import chain

from console.rules.consent import Consent
from console.rules.fitness import COST_OF_A_KILL, KILL_AND_RESTART
from console.support import text
from console.support.reason import AdvisedError, ReasonCode, Remedy, RemedyKind
from probes import errors
from probes.engine import snapshot
from probes.engine.client import unwrap
from probes.engine.connection import Wanted
from probes.engine.snapshot import Edge, Snapshot
from probes.engine.writer import WritingClient

_LARGE_REPLY = Wanted(1 << 31)
_A_HANDFUL = 3  # evictions come in bulk
_DELETING_CALLS = ("CypherQuery", "BatchUpdate", "MultiGraphBatchUpdate")

_RESTART = f"{KILL_AND_RESTART}. Start it again without its node cap, EPISTEMIC_GRAPH_MAX_NODES_PER_GRAPH"


class Evicted(errors.FleetError):
    """The engine is known to hold more of one graph than it exports."""

    def __init__(self, shard: str, graph: str, node: str) -> None:
        super().__init__(
            f"{shard} has evicted nodes of '{graph}', such as '{node}', so its export lacks them",
            f"To get those nodes back, {_RESTART}. Then run this again. {COST_OF_A_KILL}",
        )


class MaybeOffloaded(AdvisedError):
    """Only the engine's metrics, or its operator, can tell an emptied graph from an offloaded one."""

    def __init__(self, shard: str, graphs: Sequence[str], consent: Consent) -> None:
        accept, names = consent.accepting_deleted(*graphs), text.some([f"'{graph}'" for graph in graphs])
        super().__init__(
            f"{shard} has logged writes to {names} that it does not export. Either a client emptied such a graph, or "
            "deleted it and created it again, or the engine has offloaded it",
            "See whether that engine sets EPISTEMIC_GRAPH_COLD_OFFLOAD_SECS. If it does not, give its `metrics` "
            f"address in the context, which proves that{f', or run {accept}' if accept else ''}. If it does, the nodes "
            f"are still on its disk. To keep them, {KILL_AND_RESTART}. Start it again without that setting. "
            f"{COST_OF_A_KILL}",
            ReasonCode.MAY_BE_DELETED,
            Remedy(RemedyKind.ACCEPT_DELETED),
            note="If that engine sets EPISTEMIC_GRAPH_COLD_OFFLOAD_SECS, the nodes are still on its disk. To keep "
            f"them, {KILL_AND_RESTART}. Start it again without that setting. {COST_OF_A_KILL}",
        )


class PerhapsEvicted(AdvisedError):
    """Nothing shows whether some nodes of a graph were deleted or evicted."""


@dataclass(frozen=True)
class DeletedOrEvicted:
    """Nodes that were either deleted or evicted, in words."""

    shard: str
    graph: str
    nodes: Collection[str]
    archive: str  # the file that has the graph with them

    @property
    def _names(self) -> str:
        count, names = text.plural(len(self.nodes), "node"), text.some(sorted(self.nodes))
        return f"{self.shard} still serves {count} of '{self.graph}' that its export leaves out ({names})"

    def note(self) -> str:
        return (
            f"{self._names}. That is taken for a client's deletion, by Cypher or in a batch. An eviction would look "
            f"the same, so the archive has the graph with them too, as {self.archive}"
        )

    def refusal(self, consent: Consent) -> PerhapsEvicted:
        accept = consent.accepting_deleted(self.graph)
        return PerhapsEvicted(
            f"{self._names}. Either a client deleted them, by Cypher or in a batch, or the engine evicted them, and "
            f"nothing shows which. The archive has the graph with them, as {self.archive}",
            f"If they were deleted, {f'run {accept}; or ' if accept else ''}run this again after the engine's next "
            "checkpoint, by default within five minutes. Evicted nodes would then be only in that file. "
            f"If they were evicted, {_RESTART}. {COST_OF_A_KILL}",
            ReasonCode.MAY_BE_DELETED,
            Remedy(RemedyKind.ACCEPT_DELETED),
            note=f"If they were evicted, {_RESTART}. {COST_OF_A_KILL}",
        )


async def ledger(client: WritingClient, graph: str) -> list[str]:
    reply = unwrap(await client.call("GetLedger", graph, wanted=_LARGE_REPLY))
    return list(reply["entries"] if isinstance(reply, dict) else reply)


def last_noted_as(wanted: str, entries: Sequence[str]) -> list[str]:
    """Return the nodes whose latest entry in a ledger is that operation: ADD_NODE or REMOVE_NODE."""
    if not any(entry.startswith(wanted) for entry in entries):
        return []
    latest = {node: operation for operation, node in _node_entries(entries)}
    return [node for node, operation in latest.items() if operation == wanted]


def _node_entries(entries: Sequence[str]) -> list[tuple[str, str]]:
    found = []
    for entry in entries:
        operation, _, rest = entry.partition("|")
        if operation == "REMOVE_NODE":
            found.append((operation, rest))
        elif operation == "ADD_NODE":
            found.append((operation, rest.rpartition("|")[0]))
    return found


def look_deleted(rows: Snapshot, nodes: Collection[str], *, calls: Collection[str] | None, most_nodes: int) -> bool:
    """Return whether these nodes, which the export `rows` leaves out, were most likely deleted and not evicted.

    `calls` are the methods that the engine has ever been asked, if its metrics tell. `most_nodes` is the size of the
    shard's largest graph. The memory budget is not weighed here, as the engine counts those evictions.
    """
    if calls is not None:
        if "EvictLRU" in calls or not any(method in calls for method in _DELETING_CALLS):
            return False
        if most_nodes > len(rows.nodes):  # a cap on nodes would have cut that graph down too
            return True
    return len(nodes) <= _A_HANDFUL or not _were_first_in_line(rows, nodes)


def _were_first_in_line(rows: Snapshot, nodes: Collection[str]) -> bool:
    """An engine evicts the nodes in its lowest slots. A new node takes the slot that was freed last, or a new one."""
    entries = _node_entries(rows.ledger)
    slots: dict[str, int] = {}
    free: list[int] = []
    lowest_in_doubt = None  # of the removals in a row that are being read
    for operation, node in [*entries, ("END", "")]:
        if operation == "REMOVE_NODE":
            if node not in slots:  # the ledger has been trimmed, and cannot tell
                return True
            free.append(slots.pop(node))
            if node in nodes and (lowest_in_doubt is None or free[-1] < lowest_in_doubt):
                lowest_in_doubt = free[-1]
            continue
        if lowest_in_doubt is not None and all(slot > lowest_in_doubt for slot in slots.values()):
            return True
        lowest_in_doubt = None
        if operation == "ADD_NODE" and node not in slots:
            slots[node] = free.pop() if free else len(slots)
    return slots.keys() != set(rows.nodes)


def as_if_evicted(rows: Snapshot, nodes: Mapping[str, bytes]) -> Snapshot:
    """Return the graph with these nodes in it, and those of their edges that its ledger still lists."""
    every_node = snapshot.like(rows.nodes, chain(rows.nodes.items(), nodes.items()))
    edges: dict[str, list[Edge]] = {}  # by their ends, as the ledger spells them
    for entry in rows.ledger:
        operation, _, rest = entry.partition("|")
        if operation == "REMOVE_EDGE":
            edges.pop(rest, None)
        elif operation == "ADD_EDGE":
            ends, _, properties = rest.rpartition("|")
            source, _, target = ends.partition("|")
            if (source in nodes or target in nodes) and source in every_node and target in every_node:
                edges.setdefault(ends, []).append((source, target, bytes.fromhex(properties)))
    recovered = [edge for parallel in edges.values() for edge in parallel]
    return replace(rows, nodes=every_node, edges=[*rows.edges, *recovered], ledger=[])
