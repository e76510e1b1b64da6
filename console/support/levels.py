"""A panel's warning or critical level, read in the unit of the panel's own query."""

import re

from console.support import numbers
from probes.errors import InputError

_WORDS = {"percent": "%", "pct": "%", "bytes": "b", "byte": "b", "seconds": "s", "milliseconds": "ms", "minutes": "min"}


def parse(typed: str, unit: str, *, name: str) -> float:
    typed = typed.strip()
    if typed.startswith("-"):
        return -parse(typed[1:], unit, name=name)
    unit = _WORDS.get(unit.strip().lower(), unit.strip())
    match = re.search(r"(?<=[\d.]) ?([A-Za-z%µ]+)(?:/s)?$", typed)
    suffix = match[1] if match else ""
    if suffix == "m":
        number = typed.removesuffix("m").strip()
        raise numbers.Ambiguous(
            f"{name} = {typed} could be thousandths, minutes or millions",
            f"Write the plain number, or {number}ms, {number}min or {number}M.",
        )
    is_the_panels_own_unit = suffix.lower() == unit.lower() and suffix != "M"  # which is always millions
    if match and is_the_panels_own_unit:
        return float(numbers.parse(typed[: match.start()], name=name))
    if _is_a_count(suffix, unit):
        return float(numbers.parse(typed, name=name))
    return _converted(typed, suffix, unit, name=name)


def _is_a_count(suffix: str, unit: str) -> bool:
    is_bytes_and_not_billions = suffix.lower() == "b" and _reads_as("bytes", unit)
    if is_bytes_and_not_billions:
        return False
    return not suffix or _reads_as("count", suffix)


def _converted(typed: str, suffix: str, unit: str, *, name: str) -> float:
    """Return a time or a size, in the panel's unit. Anything else is read as it stands."""
    for kind in ("seconds", "bytes"):
        if _reads_as(kind, suffix) and _reads_as(kind, unit.removesuffix("/s")):
            return float(numbers.parse(typed, kind, name=name) / numbers.parse(f"1{unit}", kind))
    if _reads_as("seconds", suffix) or _reads_as("bytes", suffix):
        raise numbers.Ambiguous(f"{name} = {typed} is not in the panel's unit, {unit}", "Write the plain number.")
    return float(numbers.parse(typed, name=name))


def _reads_as(kind: str, unit: str) -> bool:
    """No unit at all stands for seconds or bytes, as in Prometheus."""
    try:
        numbers.parse(f"1{unit}", kind)
    except InputError:
        return False
    return True
