"""Sizing for the fullest shard. Tenants are uneven and HRW is random, so the mean says little."""

import math
import random
from collections import defaultdict
from collections.abc import Callable, Iterator
from dataclasses import dataclass

from console.sizing.model import HAVE, Values
from console.sizing.tenants import Population, Today, population
from console.support import text
from probes.placement import md5

_MAX_HASHES = 3_000_000
_MAX_SHARDS = 50_000
_SEARCH = 4  # times the count that the mean needs
_NAMES_SHOWN = 3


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
    best = [b""] * len(keys)
    encoded = [key.encode() for key in keys]
    for shard in range(shards):
        prefix = f"{_name(shard, endpoints)}-".encode()
        won = []
        for tenant, key in enumerate(encoded):
            score = md5(prefix + key).digest()
            if score > best[tenant]:
                best[tenant] = score
                won.append(tenant)
        yield won


def _drawn(tenants: int, shards: int, rng: random.Random) -> Iterator[list[int]]:
    """The same in distribution, without a hash per pair: the nth shard wins each tenant with chance 1/n."""
    due: dict[int, list[int]] = defaultdict(list, {0: list(range(tenants))})
    for shard in range(shards):
        won = due.pop(shard, [])
        for tenant in won:
            next_winner = int((shard + 1) / (1 - rng.random()))
            if next_winner < shards:
                due[next_winner].append(tenant)
        yield won


class _GrowingFleet:
    """Shards are added one at a time. This keeps how full the fullest was at each count."""

    def __init__(self, residents: list[float], room: float, counts_to_keep: set[int]) -> None:
        self._residents = residents
        self._room = room * (1 + 1e-9)  # sums of floats may be a hair over
        self._counts_to_keep = counts_to_keep
        self._owners = [0] * len(residents)
        self._loads: list[float] = []
        self.fullest_at: dict[int, float] = {0: math.inf}
        self.owners_at: dict[int, list[int]] = {}
        self.enough: int | None = None  # the first count at which every shard has room
        self.enough_to_drain: int | None = None  # and has it with one shard fewer too

    @property
    def count(self) -> int:
        return len(self._loads)

    def add_shard(self, won: list[int]) -> None:
        newcomer = self.count
        self._loads.append(0.0 if newcomer else sum(self._residents))
        for tenant in won:
            self._loads[self._owners[tenant]] -= self._residents[tenant]
            self._loads[newcomer] += self._residents[tenant]
            self._owners[tenant] = newcomer
        self.fullest_at[self.count] = max(self._loads)
        if self.enough is None and self._has_room(self.count):
            self.enough = self.count
        if self.enough_to_drain is None and self._has_room(self.count) and self._has_room(self.count - 1):
            self.enough_to_drain = self.count
        if self.count == self.enough or self.count in self._counts_to_keep:
            self.owners_at[self.count] = list(self._owners)

    def _has_room(self, count: int) -> bool:
        return self.fullest_at[count] <= self._room

    def moved_between(self, one: int, other: int) -> list[int] | None:
        if one not in self.owners_at or other not in self.owners_at:
            return None
        pairs = zip(self.owners_at[one], self.owners_at[other], strict=True)
        return [tenant for tenant, (before, after) in enumerate(pairs) if before != after]


def estimate(values: Values, seed: int, today: Today | None, wanted: Callable[[], bool]) -> Hottest | None:
    """None with no residents, or once the answer is no longer `wanted`."""
    if not values["residents"]:
        return None
    published = int(values["engine_shards"])
    capacity = float(values["residents_per_engine_shard"])
    room = capacity * float(1 - values["headroom"])
    if not room:
        return Hottest("none", published, note="Not worked out: no room is left.")
    if published > _MAX_SHARDS / _SEARCH:
        return Hottest("none", published, note="Not worked out: too many shards.")

    rng = random.Random(seed)
    tenants = population(values, rng, today)
    have = int(values[f"{HAVE}engine_shards"] or 0)
    asked = int(values["shards"] or 0)
    search = _search_limit(tenants, room, published)
    least = min(_MAX_SHARDS, max(published, have, asked))
    most = min(_MAX_SHARDS, max(search, have, asked))
    if len(tenants.keys) * max(least, search // 2) <= _MAX_HASHES:
        kind, winnings = "real", _hashed(tenants.keys, today.endpoints if today else (), most)
    else:
        kind, winnings = "simulated", _drawn(len(tenants.keys), most, rng)

    fleet = _GrowingFleet(tenants.residents, room, counts_to_keep={have, asked})
    for won in winnings:
        if not wanted():
            return None
        fleet.add_shard(won)
        if fleet.enough_to_drain and fleet.count >= least:
            break

    target = asked or max(have, fleet.enough or 0)  # shrinking is priced only when asked for
    return Hottest(
        method=f"{kind} HRW placement of {tenants.about}",
        published_shards=published,
        fullest_at_published=fleet.fullest_at[published] / capacity,
        shards=fleet.enough,
        fullest=fleet.fullest_at[fleet.enough] / capacity if fleet.enough else None,
        shards_with_move=fleet.enough_to_drain,
        note=_why_not_enough(tenants, room, fleet, search),
        change=_change(values, today, tenants, fleet, have, target),
    )


def _search_limit(tenants: Population, room: float, published: int) -> int:
    if max(tenants.residents) > room:
        return published  # no count would do
    return min(_MAX_SHARDS, _SEARCH * math.ceil(sum(tenants.residents) / room) + 4)


def _why_not_enough(tenants: Population, room: float, fleet: _GrowingFleet, search: int) -> str:
    largest = max(tenants.residents)
    if largest > room:
        return f"No count is enough: the largest tenant alone, {largest:,.0f} residents, leaves no headroom."
    if fleet.enough is None:
        return f"Even {search:,} shards are not enough: tenants are too large for HRW to keep apart."
    return ""


def _change(
    values: Values, today: Today | None, tenants: Population, fleet: _GrowingFleet, have: int, target: int
) -> Change | None:
    moved = fleet.moved_between(have, target)
    if moved is None or target == have:
        return None
    each = values["bytes_per_resident"]
    if today and today.graphs:  # what would move now, before any growth
        moved = [tenant for tenant in moved if tenant < len(today.graphs)]
        weight = sum(today.graphs[tenant].weight for tenant in moved)
        share = weight / max(1, sum(graph.weight for graph in today.graphs))
        size = share * (today.bytes or today.residents(each) * float(each))
    else:
        size = sum(tenants.residents[tenant] for tenant in moved) * float(each)
    command = _plan_command(today.endpoints if today else (), have, target)
    return Change(have, target, len(moved), round(size), command)


def _plan_command(endpoints: tuple[str, ...], have: int, target: int) -> str:
    indexes = range(min(have, target), max(have, target))
    names = [_name(index, endpoints) for index in indexes[:_NAMES_SHOWN]]
    if len(indexes) > _NAMES_SHOWN:
        names.append("...")
    flag = "--add" if target > have else "--remove"
    return text.command("rebalance", "plan", flag, ",".join(names), "-o", "plan.json")
