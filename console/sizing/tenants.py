"""The tenants that a sizing places: the live fleet's graphs, or a seeded crowd."""

import math
import random
from dataclasses import dataclass
from fractions import Fraction
from typing import NamedTuple

from console.sizing.model import Values
from console.support import text
from console.watch import report
from console.watch.state import FleetState
from probes.placement import Affinity, tenant_graph, uses_affinity

RESIDENTS_PER_TENANT = 500
MAX_TENANTS = 200_000


class LiveGraph(NamedTuple):
    key: str  # what placement hashes
    weight: int  # bytes if every engine says, and otherwise rows
    bytes: int | None


@dataclass(frozen=True)
class Today:
    """The live fleet."""

    endpoints: tuple[str, ...]
    graphs: tuple[LiveGraph, ...]

    @classmethod
    def of(cls, state: FleetState) -> "Today":
        versions = [shard.version for shard in state.shards if shard.version]
        affinity = Affinity() if all(map(uses_affinity, versions)) else None
        at_home = [graph for graph in report.graphs(state) if graph.owner is None or graph.at_home]
        in_bytes = all(graph.memory_bytes is not None for graph in at_home)
        graphs = []
        for graph in at_home:
            key = affinity.anchor(graph.name) if affinity else graph.name
            rows = 1 + (graph.nodes or 0) + (graph.edges or 0)
            graphs.append(LiveGraph(key, (graph.memory_bytes or 0) if in_bytes else rows, graph.memory_bytes))
        return cls(tuple(dict.fromkeys(state.endpoints)), tuple(graphs))

    @property
    def bytes(self) -> int | None:
        sizes = [graph.bytes for graph in self.graphs if graph.bytes is not None]
        return sum(sizes) if len(sizes) == len(self.graphs) else None

    def residents(self, bytes_per_resident: Fraction) -> int:
        """No engine counts agents. Take the memory in use over a resident's, and at least one for each graph."""
        return max(len(self.graphs), math.ceil((self.bytes or 0) / bytes_per_resident))


@dataclass(frozen=True)
class Population:
    keys: list[str]
    residents: list[float]  # of each
    about: str

    @classmethod
    def sharing(cls, residents: Fraction, keys: list[str], weights: list[float], about: str) -> "Population":
        each = float(residents) / sum(weights)
        return cls(keys, [weight * each for weight in weights], about)


def population(values: Values, rng: random.Random, today: Today | None) -> Population:
    if today and today.graphs:
        return _grown_from(today, values)
    return _seeded(values, rng)


def _seeded(values: Values, rng: random.Random) -> Population:
    residents = values["residents"]
    count = min(MAX_TENANTS, int(values["tenants"] or math.ceil(residents / RESIDENTS_PER_TENANT)))
    sigma = float(values["tenant_spread"])
    keys = [tenant_graph(f"t{index}") for index in range(count)]
    weights = [rng.lognormvariate(0, sigma) for _ in keys]
    return Population.sharing(residents, keys, weights, text.plural(count, "seeded tenant"))


def _grown_from(today: Today, values: Values) -> Population:
    """The live graphs, and after them copies under other names, in proportion to the residents."""
    residents, live = values["residents"], today.graphs
    grown = round(len(live) * residents / today.residents(values["bytes_per_resident"]))
    count = min(MAX_TENANTS, max(len(live), int(values["tenants"] or grown)))
    keys = []
    weights = []
    for index in range(count):
        repeat, position = divmod(index, len(live))
        graph = live[position]
        keys.append(f"{graph.key}#{repeat}" if repeat else graph.key)
        weights.append(float(graph.weight or 1))
    about = f"the live fleet's {text.plural(len(live), 'graph')}"
    if count > len(live):
        about += f", repeated to {count:,}"
    return Population.sharing(residents, keys, weights, about)
