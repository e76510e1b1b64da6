"""Was data lost?

During a plan, a shard's witness tells for certain: see `WitnessReading`. At any other time there is one rule, which
compares what the shard held earlier with what the fleet holds now: see `lost_graphs`.
"""

import heapq
import itertools
import math
import re
import zlib
from collections import defaultdict
from collections.abc import Callable, Collection, Iterable, Mapping
from dataclasses import dataclass

from console.graph.health import Health
from console.graph.move import End
from console.store.record import GraphPhase, Record
from console.store.stage import Head
from probes.placement import tenant_of

COUNTED = 8  # of a sample, where each count takes a call
MOST = 0.5
NEARLY_ALL = 0.9
_SAMPLED = 24
_SERIAL = re.compile(r"[0-9].*|[0-9a-f]{8}.*", re.DOTALL)
_ORDERS_ENOUGH = 100_000  # a restart repeats them all by chance once in so many times
_MOST_NODES_ORDERED = 12


# With a witness


@dataclass(frozen=True)
class WitnessReading:
    """What a shard's witness was found to say, before this run wrote to it."""

    head: Head | None
    restarted: bool = False
    saved_turn: int = 0  # after a restart, the last turn that a checkpoint had put on disk
    loaded_turn: int = 0  # and the last by which all that we had loaded there was on disk without one
    loses_fields: bool = False  # a crash of this engine can cut a node down to the fields last updated

    def health(self, record: Record, end: End) -> Health:
        """What has happened to the shard since the record's content was seen there."""
        if self.head is None:
            return Health.REPLACED
        if self.head.turn < record.turn:
            return Health.ROLLED_BACK
        if not self.restarted:
            return Health.INTACT
        # Content is read during a turn, so only the next one vouches for it. It is verified after that one began.
        needed = record.turn + 1 if record.phase is GraphPhase.LOADING else record.turn
        saved = max(self.saved_turn, self.loaded_turn) if end is End.TARGET and record.verified else self.saved_turn
        if saved < needed:
            return Health.RESTARTED
        return Health.RESUMED if self.loses_fields else Health.RELOADED


def proves_no_restart(node_counts: Iterable[int]) -> bool:
    """For a plan that was begun with no witness, its graphs stand in for one.

    A classic engine orders rows anew in every process. These are the sizes of graphs whose order is unchanged.
    """
    return math.prod(math.factorial(min(nodes, _MOST_NODES_ORDERED)) for nodes in node_counts) >= _ORDERS_ENOUGH


# Without one


def family_of(graph: str) -> str:
    """Graphs that may well be deleted together: those of one tenant, or those that differ only in a serial number."""
    tenant = tenant_of(graph)
    return f"tenant {tenant}" if tenant else _SERIAL.sub("#", graph.partition(":")[0])


def sample_of(graphs: Iterable[str]) -> list[str]:
    """Mostly the same few, however the others come and go. Each family gives one before any gives a second.

    A crowd of numbered tenants, such as those of test runs, must not keep the others out.
    """
    families = _grouped(graphs, family_of)
    crowds = _grouped(families, lambda family: _SERIAL.sub("#", family))
    chosen = _in_turn(crowds[crowd] for crowd in _first_few(crowds))
    return _in_turn(families[family] for family in chosen)


def sample_with_content(nodes: Mapping[str, int | None]) -> list[str]:
    """Graphs that are known to be empty are left out, unless there are no others. They say little of a loss.

    The largest is always in it, as that is the one that an engine evicts.
    """
    sample = sample_of(graph for graph, count in nodes.items() if count != 0) or sample_of(nodes)
    largest = max(nodes, key=lambda graph: nodes[graph] or 0, default="")
    return [*sample[:-1], largest] if nodes.get(largest) and largest not in sample else sample


def _grouped(names: Iterable[str], key: Callable[[str], str]) -> dict[str, list[str]]:
    groups = defaultdict(list)
    for name in names:
        groups[key(name)].append(name)
    return groups


def _first_few(names: Iterable[str]) -> list[str]:
    return heapq.nsmallest(_SAMPLED, names, key=_shuffled)


def _in_turn(groups: Iterable[list[str]]) -> list[str]:
    turns = itertools.zip_longest(*map(_first_few, groups))
    return [name for turn in turns for name in turn if name][:_SAMPLED]


def _shuffled(name: str) -> int:
    return zlib.crc32(name.encode(errors="replace"))


@dataclass(frozen=True)
class Remains:
    """What is left on the fleet of a graph that a shard held earlier."""

    nodes_before: int | None  # None if they were not counted
    share: float | None  # of its rows. None if the graph is there, but was not measured
    is_exact: bool = False  # the rows themselves were compared, and not only counted
    is_there: bool = True

    @classmethod
    def by_count(cls, before: int | None, copies: Collection[int | None]) -> "Remains":
        """`copies` has the number of nodes in each copy that the fleet has now."""
        counts = [count for count in copies if count is not None]
        if not copies:
            return cls(before, 0, is_there=False)
        if not before or len(counts) < len(copies):
            return cls(before, None)
        return cls(before, min(1, max(counts) / before))

    @property
    def is_mostly_gone(self) -> bool:
        """Clients create a missing graph again, so its name alone does not show a loss for long."""
        return self.share is not None and self.share <= MOST

    def is_back(self, enough: float) -> bool:
        """`enough` is the share that a count must pass. Rows that were compared must all be there."""
        if self.is_exact:
            return self.share == 1
        return self.share is None or self.share > enough


def lost_graphs(remains: Mapping[str, Remains], *, is_suspected: bool, enough: float = MOST) -> list[str]:
    """The graphs that show a shard to have lost its disk. There are none if it has not.

    Clients delete graphs too: all those of a tenant that leaves, or many small ones that were never meant to last. So
    a loss must have taken most of the rows, and from most of the families. Or else it shows in several families that
    clients still use, and have had to begin anew. Once a loss `is_suspected`, every graph must be back to end it.
    """
    if is_suspected:
        return sorted(graph for graph, left in remains.items() if not left.is_back(enough))
    measured = {graph: left for graph, left in remains.items() if left.nodes_before and left.share is not None}
    gone = sorted(graph for graph, left in remains.items() if left.is_mostly_gone)
    begun_anew = {family_of(graph) for graph in gone if remains[graph].is_there}
    # An empty graph that a client has created again looks untouched, so it must not outvote the others.
    selections = [remains, {graph: left for graph, left in remains.items() if left.nodes_before != 0}]
    if len(measured) > 1:
        selections.append(measured)
    is_widespread = any(map(_most_families_are_gone, selections))
    if (is_widespread or len(begun_anew) > 1) and (not measured or _most_rows_are_gone(measured.values())):
        return gone
    return []


def _most_families_are_gone(remains: Mapping[str, Remains]) -> bool:
    families = defaultdict(list)
    for graph, left in remains.items():
        families[family_of(graph)].append(left.is_mostly_gone)
    return _is_most([_is_most(members) for members in families.values()])


def _is_most(answers: Collection[bool]) -> bool:
    return sum(answers) > len(answers) / 2


def _most_rows_are_gone(measured: Collection[Remains]) -> bool:
    before = sum(left.nodes_before or 0 for left in measured)
    return sum((left.nodes_before or 0) * (left.share or 0) for left in measured) <= before / 2
