"""Sizing for the fullest shard. Tenants are uneven and HRW is random, so the mean says little."""

import itertools
import math
from collections.abc import Callable
from dataclasses import dataclass
from fractions import Fraction

from console.sizing import odds
from console.sizing.model import Values
from console.sizing.tenants import Population, TenantLoad, Today, population
from console.support.command import Command

_SEARCH = 8  # times the count that an even spread needs
# A tenant near a shard's room would, by chance alone, need a fleet of mostly empty shards. So none counts for more than
# this part of the room. Leaving such tenants out would make more load ask for fewer shards.
_LARGE = 0.5
_TENANTS_NAMED = 20
_HAIR = 1 + 1e-6  # sums of floats may be this much over


@dataclass(frozen=True)
class Hottest:
    """Each fullness is a share of a shard's capacity, which no shard exceeds at the sizing's confidence."""

    method: str
    published_shards: int
    fullest_at_published: float
    shards: int | None  # the fewest that keep the fullest under the headroom
    fullest: float | None
    shards_with_move: int | None  # and still do while one is drained, its graphs then being on both sides
    too_big: tuple[TenantLoad, ...]  # the largest few of those that no shard has room for
    note: str


def capacity(values: Values) -> float:
    """Return the residents that fill a shard, or its host's memory, or make all the writes that it takes."""
    by_memory = values["host_memory"] / values["bytes_per_resident"]
    return float(min(values["residents_per_engine_shard"], by_memory, capacity_for_writes(values)))


def capacity_for_writes(values: Values) -> float:
    writes_each = values["active"] * values["events_per_agent"]
    return float(values["writes_per_shard"] / writes_each) if writes_each else math.inf


def fullness(values: Values, tenants: Population, shards: int, *, up_to: float = math.inf) -> float:
    return odds.fullest(tenants.on(shards, up_to=up_to), float(values["confidence"])) / capacity(values)


def estimate(values: Values, tenants: Population) -> Hottest:
    level = float(1 - values["headroom"]) * _HAIR
    room = capacity(values) * level
    oversize = itertools.takewhile(lambda tenant: tenant.residents > room, tenants.tenants())
    too_big = tuple(itertools.islice(oversize, _TENANTS_NAMED))
    most = _SEARCH * math.ceil(values["residents"] / room) if room else 0

    def is_enough(shards: int) -> bool:
        return fullness(values, tenants, shards, up_to=room * _LARGE) <= level

    today = len(tenants.live.endpoints) if tenants.live else 0
    if today and is_enough(today):  # its real names may have fallen better than most would
        shards = _fewest(is_enough, 0, today)
    elif most > today and is_enough(most):
        shards = _fewest(is_enough, today, most)
    else:
        shards = max(most, today)
    published = int(values["engine_shards"])
    return Hottest(
        method=f"HRW placement of {tenants.about}",
        published_shards=published,
        fullest_at_published=fullness(values, tenants, published),
        shards=shards or None,
        fullest=fullness(values, tenants, shards) if shards else None,
        shards_with_move=shards + 1 if shards else None,
        too_big=too_big,
        note=_describe_oversized_tenants(
            tenants, room, too_big, searched=most if shards and not is_enough(shards) else 0
        ),
    )


def _fewest(is_enough: Callable[[int], bool], too_few: int, enough: int) -> int:
    while enough - too_few > 1:
        middle = (too_few + enough) // 2
        if is_enough(middle):
            enough = middle
        else:
            too_few = middle
    return enough


def _describe_oversized_tenants(
    tenants: Population, room: float, too_big: tuple[TenantLoad, ...], searched: int
) -> str:
    sentences = []
    if too_big and room:
        oversize = sum(band.tenants for band in tenants.bands if band.size * tenants.residents_in_set > room)
        others = f", as do {oversize - 1:,} more" if oversize > 1 else ""
        sentences.append(
            f"The largest tenant alone, {too_big[0].name} with {too_big[0].residents:,.0f} residents, exceeds the "
            f"{room:,.0f} that a shard has room for{others}. More shards cannot help: split it, or use larger shards."
        )
    elif room and (largest := next(tenants.tenants(), None)) and largest.residents > room * _LARGE:
        sentences.append(
            f"The largest tenant, with {largest.residents:,.0f} residents, takes over half of a shard's room, so "
            "chance "
            f"may still overfill its shard. Choose the shards' names with {Command('rebalance', 'suggest')}."
        )
    if searched:
        sentences.append(
            f"Even on {searched:,} shards, large tenants share one too often to keep the headroom: use larger shards."
        )
    return " ".join(sentences)


def fits(values: Values, today: Today | None, shards: int) -> Fraction:
    """Return the residents at which the fullest of so many shards is full, as tenants are added."""

    def fullness_at(residents: float) -> float:
        scaled = {**values, "residents": Fraction(residents)}
        return fullness(scaled, population(scaled, today), shards)

    residents = float(values["residents"])
    now = fullness_at(residents)
    if now <= _HAIR:
        low, high = residents, capacity(values) * shards * _HAIR
    else:
        low, high = capacity(values), residents
    while high > low * 1.001:
        middle = math.sqrt(low * high)
        if fullness_at(middle) <= _HAIR:
            low = middle
        else:
            high = middle
    if today and today.graphs:  # or as today's tenants grow, if that is sooner
        low = min(low, residents / now)
    return Fraction(int(low))
