"""Numbers as people write them, read exactly."""

import re
from fractions import Fraction

from probes.errors import InputError

_Scale = dict[str, int | Fraction]
_COUNTS: _Scale = {"": 1, "%": Fraction(1, 100), "x": 1, "k": 10**3, "m": 10**6, "b": 10**9, "g": 10**9, "t": 10**12}
_COUNTS |= {"thousand": 10**3, "million": 10**6, "billion": 10**9, "bn": 10**9}
_BYTES: _Scale = {"": 1, "b": 1}
for _power, _prefix in enumerate("kmgt", start=1):
    _BYTES |= {
        _prefix: 1000**_power,
        f"{_prefix}b": 1000**_power,
        f"{_prefix}ib": 1024**_power,
        f"{_prefix}i": 1024**_power,
    }
_SECONDS: _Scale = {
    "": 1,
    "us": Fraction(1, 10**6),
    "ms": Fraction(1, 1000),
    "s": 1,
    "m": 60,
    "min": 60,
    "h": 3600,
    "d": 86400,
}
_UNITS = {
    "count": (_COUNTS, "1500, 250k, 1M, 1,000,000 or 2%"),
    "bytes": (_BYTES, "4096, 52KiB or 10MB"),
    "seconds": (_SECONDS, "30, 250ms, 90s or 5min"),
}
_NUMBER = re.compile(
    r"\$?(?P<number>[-+]?(?:(?:[1-9]\d{0,2}(?:[,_ ']\d{3})+|\d+)(?:\.\d*)?|\.\d+)(?:e[-+]?\d{1,2})?)"
    r" ?(?P<unit>[a-z%]*)",
    re.ASCII,
)


class Ambiguous(InputError):
    """It is a number, but people mean different things by it."""


def parse(value: object, unit: str = "count", *, name: str = "the value") -> Fraction:
    """A non-negative number of `unit`: count, bytes or seconds. Floats are read as they print, so 0.07 is 7/100."""
    suffixes, examples = _UNITS[unit]
    text = " ".join(str(value).lower().split())
    if unit == "bytes":
        text = text.removesuffix("/s")
    match = _NUMBER.fullmatch(text) if len(text) < 60 else None
    if match is None or match["unit"] not in suffixes:
        comma = " A comma separates thousands; decimals take a point." if "," in text else ""
        raise InputError(f"{name}: '{value}' is not a number", f"Write it like {examples}.{comma}")
    number = Fraction(re.sub(r"[,_ ']", "", match["number"])) * suffixes[match["unit"]]
    if number < 0:
        raise InputError(f"{name}: {value} is negative", "Give zero or more.")
    if number > 10**18:
        raise InputError(f"{name}: {value} is too large", "Give at most 1e18.")
    return number


def whole(value: object, *, name: str = "the value", least: int = 0, most: int = 10**18) -> int:
    number = parse(value, name=name)
    if number.denominator != 1 or not least <= number <= most:
        bounds = f"from {least:,} to {most:,}" if most < 10**18 else f"of at least {least:,}"
        raise InputError(f"{name}: {value} is not a whole number {bounds}")
    return int(number)
