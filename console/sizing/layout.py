"""One placement of the tenants, name by name: for what a change of count moves, and what a lost shard does."""

import random
import re
from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

from console.sizing.model import Values
from console.sizing.tenants import Population, TenantLoad
from console.support import text
from console.support.command import Command
from probes.errors import InputError
from probes.placement import Placement

MAX_TENANTS = 200_000
MAX_SHARDS = 100_000
_MAX_HASHES = 1_000_000
_NAMES_SHOWN = 3


class Choice(NamedTuple):
    """Indexes into the list of shards."""

    owner: int
    heir: int  # who owns the tenant once the owner is dropped from the list


class Movement(NamedTuple):
    tenant: str
    residents: int
    to: str


@dataclass(frozen=True)
class ShardLoss:
    """The fleet with one shard dropped from the list. Each fullness is a share of a shard's capacity."""

    shard: str
    of_shards: int
    is_example: bool  # some names are made up, and the real ones will fall differently
    fullest: str
    fullest_before: float
    fullest_after: float
    overflowing: tuple[str, ...]  # fullest first
    moves: tuple[Movement, ...]  # largest first


@dataclass(frozen=True)
class ListChange:
    from_shards: int
    to_shards: int
    graphs: int
    bytes: int  # held twice until cleanup
    command: Command


@dataclass(frozen=True)
class Layout:
    shards: tuple[str, ...]
    tenants: Sequence[TenantLoad]
    choices: Sequence[Choice]
    capacity: float
    is_example: bool
    is_hashed: bool  # and not drawn with the same odds

    @cached_property
    def fullness(self) -> list[float]:
        loads = [0.0] * len(self.shards)
        for tenant, choice in zip(self.tenants, self.choices, strict=True):
            loads[choice.owner] += tenant.residents / self.capacity
        return loads

    def loss(self, which: str | None) -> ShardLoss | None:
        """Work out the loss of that shard, or else of the one whose loss fills another the most.

        Return None if it would leave no shard.
        """
        if len(self.shards) < 2:
            return None
        gains: dict[Choice, float] = defaultdict(float)
        for tenant, choice in zip(self.tenants, self.choices, strict=True):
            gains[choice] += tenant.residents / self.capacity
        worst = max(gains, key=lambda choice: self.fullness[choice.heir] + gains[choice])
        lost = index_of(which, self.shards) if which else worst.owner
        after = {heir: load + gains[Choice(lost, heir)] for heir, load in enumerate(self.fullness) if heir != lost}
        fullest_first = sorted(after, key=lambda heir: -after[heir])
        moves = [
            Movement(tenant.name, round(tenant.residents), self.shards[choice.heir])
            for tenant, choice in zip(self.tenants, self.choices, strict=True)
            if choice.owner == lost
        ]
        return ShardLoss(
            shard=self.shards[lost],
            of_shards=len(self.shards),
            is_example=self.is_example,
            fullest=self.shards[fullest_first[0]],
            fullest_before=self.fullness[fullest_first[0]],
            fullest_after=after[fullest_first[0]],
            overflowing=tuple(self.shards[heir] for heir in fullest_first if after[heir] > 1),
            moves=tuple(sorted(moves, key=lambda move: -move.residents)),
        )


def index_of(which: str, shards: Sequence[str]) -> int:
    if which in shards:
        return shards.index(which)
    if which.isdecimal() and 1 <= int(which[:9]) <= len(shards):
        return int(which) - 1
    advice = f"Give a number from 1 to {len(shards):,}, or a name: {text.some(shards)}."
    raise InputError(f"--lose: there is no shard '{which}'", advice)


def name_of(index: int, endpoints: Sequence[str]) -> str:
    return endpoints[index] if index < len(endpoints) else made_up(index)


def made_up(index: int) -> str:
    return f"tcp://new-{index + 1}:9100"


def is_made_up(name: str) -> bool:
    return re.fullmatch(r"tcp://new-\d+:9100", name) is not None


def place(crowd: Population, endpoints: Sequence[str], count: int, capacity: float) -> Layout | None:
    """Place the tenants on today's shards, and on as many made-up ones as it takes.

    Return None when there are too many to list.
    """
    is_known = crowd.is_known_on(count)
    if not is_known and (crowd.count > MAX_TENANTS or count > MAX_SHARDS):
        return None
    shards = tuple(name_of(index, endpoints) for index in range(count))
    tenants = list(crowd.tenants())
    is_hashed = is_known or len(tenants) * count <= _MAX_HASHES
    choices = _hashed(tenants, shards) if is_hashed else _drawn(len(tenants), count, crowd.seed)
    return Layout(shards, tenants, choices, capacity, is_example=not is_known, is_hashed=is_hashed)


def _hashed(tenants: Sequence[TenantLoad], shards: Sequence[str]) -> list[Choice]:
    placement = Placement(shards)
    choices = []
    for tenant in tenants:
        scores = placement.scores(tenant.key)
        owner = scores.index(max(scores))
        scores[owner] = b""
        choices.append(Choice(owner, scores.index(max(scores))))
    return choices


def _drawn(tenants: int, shards: int, seed: int) -> list[Choice]:
    rng = random.Random(seed)
    choices = []
    for _ in range(tenants):
        owner = int(rng.random() * shards)
        heir = (owner + 1 + int(rng.random() * (shards - 1))) % shards
        choices.append(Choice(owner, heir))
    return choices


def change(values: Values, crowd: Population, endpoints: Sequence[str], have: int, target: int) -> ListChange:
    """Return what would move now, before any growth."""
    live, each = crowd.live, values["bytes_per_resident"]
    now = Population(crowd.bands, 1, live=live, seed=crowd.seed)
    larger = place(now, endpoints, max(have, target), capacity=1)
    if larger and larger.is_hashed:
        pairs = zip(larger.tenants, larger.choices, strict=True)
        moved = {tenant.key: tenant.residents for tenant, choice in pairs if choice.owner >= min(have, target)}
        graphs = sum(graph.key in moved for graph in live.graphs) if live else len(moved)
        share = sum(moved.values())
    else:
        share = abs(target - have) / max(have, target)
        graphs = round(share * now.count)
    fleet_bytes = (live.bytes or live.residents(each) * each) if live else values["memory_bytes"]
    return ListChange(have, target, graphs, round(share * fleet_bytes), plan_command(endpoints, have, target))


def plan_command(endpoints: Sequence[str], have: int, target: int) -> Command:
    indexes = range(min(have, target), max(have, target))
    names = [name_of(index, endpoints) for index in indexes[:_NAMES_SHOWN]]
    if len(indexes) > _NAMES_SHOWN:
        names.append("...")
    flag = "--add" if target > have else "--remove"
    return Command("rebalance", "plan", flag, ",".join(names), "-o", "plan.json")
