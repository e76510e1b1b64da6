"""The next round value of an input, up or down."""

import math
from fractions import Fraction

from console.sizing.model import Input

_STEPS = (10, 12, 15, 20, 25, 30, 40, 50, 60, 70, 80, 90)  # in each power of ten
_ONE_BY_ONE = 100
_UNITS: dict[str, dict[str, int | Fraction]] = {
    "count": {"M": 10**6, "k": 10**3, "": 1},
    "number": {"": 1},
    "share": {"%": Fraction(1, 100)},
    "bytes": {"GiB": 2**30, "MiB": 2**20, "KiB": 2**10, "B": 1},
    "seconds": {"d": 86400, "h": 3600, "s": 1, "ms": Fraction(1, 1000)},
}


def nudged(field: Input, present: Fraction | None, direction: int) -> str:
    """Return the changed value as it would be typed."""
    units = _UNITS[field.unit]
    smallest = list(units)[-1]
    if not present:
        return f"1{smallest}"
    unit = next((name for name, length in units.items() if present + direction * 1e-6 >= length), smallest)
    figure = present / units[unit]
    is_small_and_whole = field.unit in ("count", "share") and unit == smallest and 1 <= figure <= _ONE_BY_ONE
    if is_small_and_whole and figure.denominator == 1:
        return f"{figure + direction}{unit}"
    power = Fraction(10) ** (math.floor(math.log10(figure)) - 2)
    rounds = [step * power * scale for scale in (1, 10, 100) for step in _STEPS]
    if direction > 0:
        return f"{float(min(value for value in rounds if value > figure)):.12g}{unit}"
    return f"{float(max(value for value in rounds if value < figure)):.12g}{unit}"
