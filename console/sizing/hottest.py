"""Sizing for the fullest shard. Tenants are uneven and HRW is random, so the mean says little."""

import math
import random
from collections import defaultdict
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from fractions import Fraction

from console.sizing.model import HAVE, Values
from console.support import text
from console.watch import report
from console.watch.state import FleetState
from probes.placement import Affinity, md5, tenant_graph, uses_affinity

RESIDENTS_PER_TENANT = 500
MAX_TENANTS = 200_000
_MAX_HASHES = 3_000_000
_MAX_SHARDS = 50_000
_SEARCH = 4  # times the count that the mean needs


@dataclass(frozen=True)
class Today:
    """The live fleet: each graph's routing key, its weight, and its bytes if the engine says."""

    endpoints: tuple[str, ...]
    graphs: tuple[tuple[str, int, int | None], ...]

    @classmethod
    def of(cls, state: FleetState) -> "Today":
        together = all(uses_affinity(shard.version) for shard in state.shards if shard.version)
        key = Affinity().anchor if together else str
        rows = [graph for graph in report.graphs(state) if graph.owner in (None, graph.shard)]
        in_bytes = all(graph.memory_bytes is not None for graph in rows)
        weights = ((g.memory_bytes or 0) if in_bytes else 1 + (g.nodes or 0) + (g.edges or 0) for g in rows)
        graphs = tuple((key(g.name), w, g.memory_bytes) for g, w in zip(rows, weights, strict=True))
        return cls(tuple(dict.fromkeys(state.endpoints)), graphs)

    @property
    def bytes(self) -> int | None:
        sizes = [size for _, _, size in self.graphs if size is not None]
        return sum(sizes) if len(sizes) == len(self.graphs) else None

    def residents(self, bytes_per_resident: Fraction) -> int:
        """No engine counts agents. Take the memory in use over a resident's, and at least one for each graph."""
        return max(len(self.graphs), math.ceil((self.bytes or 0) / bytes_per_resident))


@dataclass(frozen=True)
class Change:
    from_shards: int
    to_shards: int
    graphs: int
    bytes: int  # held twice until cleanup
    command: str


@dataclass(frozen=True)
class Hottest:
    method: str
    published_shards: int
    fullest_at_published: float | None = None  # as a share of a shard's capacity
    shards: int | None = None  # the fewest that keep the fullest under the headroom
    fullest: float | None = None
    shards_with_move: int | None = None  # and still do while one is drained, its graphs then being on both sides
    note: str = ""
    change: Change | None = None


def _name(index: int, endpoints: tuple[str, ...]) -> str:
    return endpoints[index] if index < len(endpoints) else f"tcp://new-{index + 1}:9100"


def _hashed(keys: list[str], endpoints: tuple[str, ...], shards: int) -> Iterator[list[int]]:
    """For each shard in turn, the tenants that it wins from those before it: real HRW."""
    best, encoded = [b""] * len(keys), [key.encode() for key in keys]
    for shard in range(shards):
        prefix, won = f"{_name(shard, endpoints)}-".encode(), []
        for tenant, key in enumerate(encoded):
            if (score := md5(prefix + key).digest()) > best[tenant]:
                best[tenant] = score
                won.append(tenant)
        yield won


def _drawn(tenants: int, shards: int, rng: random.Random) -> Iterator[list[int]]:
    """The same in distribution, without a hash per pair: the nth shard wins each tenant with chance 1/n."""
    due: dict[int, list[int]] = defaultdict(list, {0: list(range(tenants))})
    for shard in range(shards):
        won = due.pop(shard, [])
        for tenant in won:
            if (following := int((shard + 1) / (1 - rng.random()))) < shards:
                due[following].append(tenant)
        yield won


def _population(values: Values, rng: random.Random, today: Today | None) -> tuple[list[str], list[float], str]:
    residents, wanted = values["residents"], values["tenants"]
    if today and today.graphs:
        real = today.graphs
        grown = round(len(real) * residents / today.residents(values["bytes_per_resident"]))
        count = min(MAX_TENANTS, max(len(real), int(wanted or grown)))
        keys = [real[i % len(real)][0] + (f"#{i // len(real)}" if i >= len(real) else "") for i in range(count)]
        weights = [float(real[index % len(real)][1] or 1) for index in range(count)]
        what = f"the live fleet's {text.plural(len(real), 'graph')}"
        what += f", repeated to {count:,}" if count > len(real) else ""
    else:
        count = min(MAX_TENANTS, int(wanted or math.ceil(residents / RESIDENTS_PER_TENANT)))
        keys = [tenant_graph(f"t{index}") for index in range(count)]
        sigma = float(values["tenant_spread"])
        weights, what = [rng.lognormvariate(0, sigma) for _ in keys], text.plural(count, "seeded tenant")
    each = float(residents) / sum(weights)
    return keys, [weight * each for weight in weights], what


def estimate(values: Values, seed: int, today: Today | None, wanted: Callable[[], bool]) -> Hottest | None:
    if not values["residents"]:
        return None
    rng, published = random.Random(seed), int(values["engine_shards"])
    capacity = float(values["residents_per_engine_shard"])
    room = capacity * float(1 - values["headroom"])
    if not room or published > _MAX_SHARDS / _SEARCH:
        return Hottest(
            "none", published, note="Not worked out: " + ("too many shards." if room else "no room is left.")
        )
    keys, sizes, what = _population(values, rng, today)
    have, asked = (int(values[name] or 0) for name in (f"{HAVE}engine_shards", "shards"))
    hopeless = max(sizes) > room
    search = published if hopeless else min(_MAX_SHARDS, _SEARCH * math.ceil(sum(sizes) / room) + 4)
    least, last = min(_MAX_SHARDS, max(published, have, asked)), min(_MAX_SHARDS, max(search, have, asked))
    endpoints = today.endpoints if today else ()
    real = len(keys) * max(least, search // 2) <= _MAX_HASHES
    method = f"{'real' if real else 'simulated'} HRW placement of {what}"

    owners, loads, peaks = [0] * len(keys), [sum(sizes)], [math.inf]
    kept: dict[int, list[int]] = {}
    steady = draining = None
    for shard, won in enumerate(_hashed(keys, endpoints, last) if real else _drawn(len(keys), last, rng)):
        if not wanted():
            return None
        loads += [0.0] if shard else []
        for tenant in won:
            loads[owners[tenant]] -= sizes[tenant]
            loads[shard] += sizes[tenant]
            owners[tenant] = shard
        count = shard + 1
        peaks.append(max(loads))
        if peaks[count] <= room * (1 + 1e-9):
            steady = steady or count
            draining = draining or (count if peaks[count - 1] <= room * (1 + 1e-9) else None)
        if count in (have, asked, steady):
            kept[count] = list(owners)
        if draining and count >= least:
            break

    note = ""
    if hopeless:
        note = f"No count is enough: the largest tenant alone, {max(sizes):,.0f} residents, leaves no headroom."
    elif steady is None:
        note = f"Even {search:,} shards are not enough: tenants are too large for HRW to keep apart."
    target, change = asked or steady, None
    if have in kept and target in kept and target != have and (asked or target > have):
        moved = [tenant for tenant in range(len(keys)) if kept[have][tenant] != kept[target][tenant]]
        change = _change(values, today, moved, sizes, have, target)
    fullest = peaks[steady] / capacity if steady else None
    return Hottest(method, published, peaks[published] / capacity, steady, fullest, draining, note, change)


def _change(
    values: Values, today: Today | None, moved: list[int], sizes: list[float], have: int, target: int
) -> Change:
    endpoints, each = today.endpoints if today else (), float(values["bytes_per_resident"])
    size = sum(sizes[tenant] for tenant in moved) * each
    if today and today.graphs:  # what would move now, before any growth
        moved = [tenant for tenant in moved if tenant < len(today.graphs)]
        share = sum(today.graphs[tenant][1] for tenant in moved) / max(1, sum(graph[1] for graph in today.graphs))
        size = share * (today.bytes or today.residents(values["bytes_per_resident"]) * each)
    flag, indexes = "--add" if target > have else "--remove", range(min(have, target), max(have, target))
    names = [_name(index, endpoints) for index in indexes[:3]] + ["..."] * (len(indexes) > 3)
    command = text.command("rebalance", "plan", flag, ",".join(names), "-o", "plan.json")
    return Change(have, target, len(moved), round(size), command)
