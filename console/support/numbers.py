"""Numbers as people write them, read exactly."""

import datetime
import re
from fractions import Fraction

from probes.errors import InputError

_Scale = dict[str, int | Fraction]
_COUNTS: _Scale = {"": 1, "%": Fraction(1, 100), "x": 1, "k": 10**3, "m": 10**6, "b": 10**9, "g": 10**9, "t": 10**12}
_COUNTS |= {"thousand": 10**3, "million": 10**6, "billion": 10**9, "bn": 10**9}
_BYTES: _Scale = {"": 1, "b": 1, "byte": 1, "bytes": 1}
for _power, _prefix in enumerate("kmgt", start=1):
    _BYTES |= {
        _prefix: 1000**_power,
        f"{_prefix}b": 1000**_power,
        f"{_prefix}ib": 1024**_power,
        f"{_prefix}i": 1024**_power,
    }
DAYS_A_MONTH = 30.44
DAY_S = 86400
_SPELLINGS: dict[int | Fraction, str] = {
    Fraction(1, 10**6): "us µs microsecond microseconds",
    Fraction(1, 1000): "ms msec msecs millisecond milliseconds",
    1: "s sec secs second seconds",
    60: "m min mins minute minutes",
    3600: "h hr hrs hour hours",
    DAY_S: "d day days",
    7 * DAY_S: "w wk wks week weeks",
    30 * DAY_S: "mo month months",
    365 * DAY_S: "y yr yrs year years",
}
_SECONDS: _Scale = {word: length for length, words in _SPELLINGS.items() for word in words.split()}
_SECONDS[""] = 1
_UNITS = {
    "count": (_COUNTS, "1500, 250k, 1M, 1,000,000 or 2%"),
    "bytes": (_BYTES, "4096, 52KiB or 10MB"),
    "seconds": (_SECONDS, "30, 250ms, 90s, 5min or 1h30m"),
}
_QUANTITY = re.compile(r"\$?(?P<figure>[-+]?[0-9.](?:[0-9.,_ ']*[0-9.])?(?:e[-+]?[0-9]{1,2})?) ?(?P<unit>[a-zµ%]*)")
_WITH_A_POINT = re.compile(r"[-+]?(?:(?:[1-9]\d{0,2}(?:[,_ ']\d{3})+|\d+)(?:\.\d*)?|\.\d+)(?:e[-+]?\d+)?")
_WITH_A_COMMA = re.compile(r"[-+]?(?:[1-9]\d{0,2}(?:[._ ']\d{3})+|\d+)(?:,\d+)?")
_BETWEEN_PARTS = re.compile(r"(?<=[a-df-z]) ?(?=[0-9])|(?<=minute) ?(?=[0-9])")  # of 1h30m; not at an exponent


class Ambiguous(InputError):
    """It is a number, but people mean different things by it."""


def parse(value: object, unit: str = "count", *, name: str = "the value") -> Fraction:
    """Return a non-negative number of `unit`: count, bytes or seconds.

    Floats are read as they print, so 0.07 is 7/100.
    """
    scale, examples = _UNITS[unit]
    if unit == "seconds" and re.fullmatch(r"[\d., ]+M", str(value).strip()):
        raise _minutes_or_months(str(value), name)
    text = " ".join(str(value).lower().replace("×", "x").split())
    if unit == "bytes":
        text = text.removesuffix("/s")
    number = None
    if len(text) < 60:
        number = _duration(text) if unit == "seconds" else _quantity(text, scale)
    if number is None:
        raise InputError(f"{name}: '{value}' is not a number", f"Write it like {examples}.")
    if number < 0:
        raise InputError(f"{name}: {value} is negative", "Give zero or more.")
    if number > 10**18:
        raise InputError(f"{name}: {value} is too large", "Give at most 1e18.")
    return number


def split_period(typed: str) -> tuple[str, Fraction | None]:
    """Split 500/s or 10% a month into its figure and the period's seconds."""
    match = re.fullmatch(r"(.+?)\s*(?:/|\s(?:per|an?)\s)\s*([a-z]+)", typed.strip().lower())
    if match is None or match[2] not in _SECONDS:
        return typed, None
    if match[2] == "m":
        raise Ambiguous(f"{typed} could be by the minute or the month", f"Write {match[1]}/min or {match[1]}/month.")
    return match[1], Fraction(_SECONDS[match[2]])


def factor(typed: str, *, name: str) -> Fraction:
    """5x, x5 and 50% multiply. With a sign, a percentage is a change: +50% is 1.5."""
    typed = re.sub(r"^[x×]\s*", "", typed.strip())
    if not typed.startswith(("+", "-")):
        return parse(typed, name=name)
    if not typed.endswith("%"):
        raise Ambiguous(f"{name}: {typed} could be a factor or a change", "Write it like 5x, +50% or -20%.")
    change = parse(typed[1:], name=name)
    if typed.startswith("-") and change > 1:
        raise InputError(f"{name}: {typed} would leave less than nothing", "Give at most -100%.")
    return 1 + change if typed.startswith("+") else 1 - change


def _quantity(text: str, scale: _Scale) -> Fraction | None:
    match = _QUANTITY.fullmatch(text)
    if match is None or match["unit"] not in scale:
        return None
    figure = match["figure"]
    if _WITH_A_POINT.fullmatch(figure):
        plain = re.sub(r"[,_ ']", "", figure)
    elif _WITH_A_COMMA.fullmatch(figure):  # 1.000.000 and 2,5
        plain = re.sub(r"[._ ']", "", figure).replace(",", ".")
    else:
        return None
    return Fraction(plain) * scale[match["unit"]]


def _duration(text: str) -> Fraction | None:
    """Read a time of one part, or of several that each have a unit."""
    parts = _BETWEEN_PARTS.split(text)
    if len(parts) > 1 and (text.startswith("-") or not text[-1].isalpha()):
        return None
    lengths = [length for part in parts if (length := _quantity(part, _SECONDS)) is not None]
    return sum(lengths, Fraction(0)) if len(lengths) == len(parts) else None


def _minutes_or_months(typed: str, name: str) -> Ambiguous:
    figure = typed.strip()[:-1].strip()
    return Ambiguous(f"{name}: {typed} could be minutes or months", f"Write {figure}min or {figure}mo.")


def refuse_minutes_or_months(typed: str) -> None:
    """Refuse `m` in a long duration, as backup tools read it as months and most other programs as minutes."""
    if found := re.search(r"[\d.,]+\s*m(?![a-zµ])", typed, re.IGNORECASE):
        raise _minutes_or_months(found[0], "the value")


def point_could_mark_thousands(value: object) -> bool:
    return re.fullmatch(r"[1-9][0-9]{0,2}\.[0-9]{3}", str(value).strip()) is not None


def refuse_a_point_for_thousands(value: object, *, name: str) -> None:
    """Refuse a count such as 250.000, whose point more likely marks thousands than decimals."""
    if point_could_mark_thousands(value):
        typed = str(value).strip()
        large = typed.replace(".", "")
        raise Ambiguous(
            f"{name}: {typed} could be {float(typed):g} or {int(large):,}", f"For that many, write {large}."
        )


def refuse_a_missing_unit(typed: str, unit: str, usual: Fraction, *, name: str) -> None:
    """Refuse a number that is so far below the `usual` one that its writer had another unit in mind."""
    typed, number = typed.strip(), parse(typed, unit)
    is_bare = not typed[-1].isalpha()
    if unit == "bytes" and is_bare and usual >= 10_000 and number < max(Fraction(1000), usual / 10_000):
        likely = "GiB" if usual >= 10**9 else "MiB" if usual >= 10**6 else "KiB"
        raise Ambiguous(f"{name}: {typed} would be {typed} bytes", f"Give a unit: {typed}{likely}, or {typed}B.")
    if unit == "seconds" and usual >= DAY_S and number < 3600:
        if is_bare:
            raise Ambiguous(f"{name}: {typed} would be {typed} seconds", f"Give a unit: {typed}d, or {typed}s.")
        if re.fullmatch(r"[\d., ]+m", typed):
            raise _minutes_or_months(typed, name)


def whole(value: object, *, name: str = "the value", least: int = 0, most: int = 10**18) -> int:
    refuse_a_point_for_thousands(value, name=name)
    number = parse(value, name=name)
    if number.denominator != 1 or not least <= number <= most:
        bounds = f"from {least:,} to {most:,}" if most < 10**18 else f"of at least {least:,}"
        raise InputError(f"{name}: {value} is not a whole number {bounds}")
    return int(number)


def date_in(months: float) -> datetime.date:
    return datetime.date.today() + datetime.timedelta(days=months * DAYS_A_MONTH)
