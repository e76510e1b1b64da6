"""How full the fullest shard gets, over every way that the tenants could fall.

Hashing sends a tenant to each shard with a known chance, so a shard's load is a sum of independent terms. Its
distribution is worked out on a grid, and not sampled: the answer has no seed, and costs the same at any scale.
"""

import math
from collections import defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import NamedTuple

_CELLS = 128
_NEGLIGIBLE = 1e-13
_HALVINGS = 24


class Band(NamedTuple):
    """Tenants of one size, each of which is on the shard with this chance."""

    size: float
    tenants: int
    chance: float = 1


class ShardOdds(NamedTuple):
    """Shards that have the same odds."""

    number: int
    bands: Sequence[Band]


@dataclass(frozen=True)
class _Load:
    """Whole cells, by their exact odds. What is left of each tenant is small, and adds up to a bell curve."""

    cell: float
    odds: list[float]  # of 0, 1, 2... cells
    rest_mean: float
    rest_spread: float

    @property
    def off_the_grid(self) -> float:
        return max(0, 1 - math.fsum(self.odds))

    def exceeds(self, level: float) -> float:
        """Return the chance that the load exceeds it."""
        spare = level - self.rest_mean
        width = self.rest_spread * math.sqrt(2) or 1e-9
        over = (odds * math.erfc((spare - cells * self.cell) / width) / 2 for cells, odds in enumerate(self.odds))
        return self.off_the_grid + sum(over)


def fullest(fleet: Sequence[ShardOdds], confidence: float) -> float:
    """Return the load that no shard exceeds, with that confidence."""
    risk = 1 - confidence
    top = max(_generous_load(shards.bands) for shards in fleet) or 1
    while True:
        loads = [(shards.number, _load(shards.bands, top / _CELLS)) for shards in fleet]
        if _risk_of_exceeding(loads, top) <= risk:
            break
        top *= 2
    low = 0.0
    for _ in range(_HALVINGS):
        middle = (low + top) / 2
        if _risk_of_exceeding(loads, middle) <= risk:
            top = middle
        else:
            low = middle
    return low


def _risk_of_exceeding(loads: list[tuple[int, _Load]], level: float) -> float:
    """Return the shards' risks added up, which is never less than the risk that any of them exceeds it."""
    return sum(number * load.exceeds(level) for number, load in loads)


def _generous_load(bands: Sequence[Band]) -> float:
    mean = sum(band.size * band.tenants * band.chance for band in bands)
    variance = sum(band.size**2 * _variance_of_count(band) for band in bands)
    return mean + 6 * math.sqrt(variance) + max((band.size for band in bands), default=0)


def _variance_of_count(band: Band) -> float:
    return band.tenants * band.chance * (1 - band.chance)


def _load(bands: Sequence[Band], cell: float) -> _Load:
    alike: dict[tuple[int, float], int] = defaultdict(int)
    mean = variance = 0.0
    for band in bands:
        cells = int(band.size / cell) if band.chance < 1 else 0
        mean += (band.size - cells * cell) * band.tenants * band.chance
        variance += (band.size**2 - (cells * cell) ** 2) * _variance_of_count(band)
        if cells:
            alike[cells, band.chance] += band.tenants
    odds = [1.0] + [0.0] * _CELLS
    for (cells, chance), tenants in alike.items():
        odds = _with_tenants(odds, cells, _binomial(tenants, chance))
    return _Load(cell, odds, mean, math.sqrt(max(0, variance)))


def _with_tenants(odds: list[float], cells: int, chances_of_so_many: Iterator[float]) -> list[float]:
    after = [0.0] * len(odds)
    for shift, chance in zip(range(0, len(odds), cells), chances_of_so_many, strict=False):
        if chance > _NEGLIGIBLE:
            after[shift:] = [so_far + chance * each for so_far, each in zip(after[shift:], odds, strict=False)]
    return after


def _binomial(tries: int, chance: float) -> Iterator[float]:
    """Yield the chances of 0, 1, 2... successes. In logarithms, as the first may be too small for a float."""
    logarithm = tries * math.log1p(-chance)
    for successes in range(tries):
        yield math.exp(logarithm)
        logarithm += math.log((tries - successes) / (successes + 1) * chance / (1 - chance))
    yield math.exp(logarithm)
