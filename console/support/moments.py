"""A moment in the past, as an operator types it."""

import re
import time
from datetime import date, datetime, timedelta

from console.support import numbers, text
from probes.errors import InputError

_EXAMPLES = 'Write it like "2026-12-30 14:00", 2026-12-30T13:00Z, "yesterday 14:00" or "2h ago".'
_DAYS_BACK = {"today": 0, "yesterday": 1}
_TYPED = re.compile(
    r"(?:(?P<day>today|yesterday|\d{4}-\d\d-\d\d)(?: at |[ t]))?"
    r"(?P<hour>\d\d?)(?P<rest>(?::\d\d){1,2}(?:[.,]\d+)?) ?(?:(?P<utc>z|utc|gmt)|(?P<offset>[-+]\d\d(?::?\d\d)?))?"
)


def parse(typed: str, *, name: str) -> datetime:
    """Return the moment in the zone that it names, or else in this host's."""
    words = " ".join(typed.lower().split())
    if words.endswith(" ago"):
        span = words.removesuffix(" ago")
        if not re.search("[a-z]", span):
            raise InputError(f"{name}: '{typed}' does not say in what unit", _EXAMPLES)
        seconds = float(numbers.parse(typed.strip()[: -len("ago")], "seconds", name=name))
        return datetime.fromtimestamp(max(0, time.time() - seconds)).astimezone()
    if words in _DAYS_BACK or re.fullmatch(r"\d{4}-\d\d-\d\d", words):
        raise InputError(f"{name}: '{typed}' is a whole day", f'Add the time of day, as in "{words} 14:00".')
    try:
        moment = _of(words)
    except (ValueError, OverflowError):
        raise InputError(f"{name}: '{typed}' is not a time", _EXAMPLES) from None
    if moment.tzinfo is None and moment.timestamp() != moment.replace(fold=1).timestamp():
        raise InputError(
            f"{name}: the clocks changed around '{typed}', so it is not one moment", "Add its offset, such as +01:00."
        )
    return moment if moment.tzinfo else moment.astimezone()


def _of(words: str) -> datetime:
    found = _TYPED.fullmatch(words)
    if found is None:
        return datetime.fromisoformat(words.upper() if re.search(r"\d{8}t\d{4}", words) else "")
    zone = "Z" if found["utc"] else found["offset"] or ""
    clock = datetime.fromisoformat(f"2000-01-01T{found['hour']:0>2}{found['rest']}{zone}").timetz()
    day = found["day"] or "today"
    today = datetime.now(clock.tzinfo).date()
    return datetime.combine(today - timedelta(_DAYS_BACK[day]) if day in _DAYS_BACK else date.fromisoformat(day), clock)


def is_one(typed: str) -> bool:
    """Return whether it reads as a time or a day."""
    try:
        parse(typed, name="")
    except InputError:
        return bool(re.match(r"\d{4}-\d\d-\d\d|yesterday|today", typed.strip().lower()))
    return True


def describe(moment: datetime) -> str:
    """Return the moment with its zone, and in UTC too if that is another."""
    words = f"{moment:%Y-%m-%d %H:%M:%S} {moment.tzname()}"
    return f"{words}, which is {text.timestamp(moment.timestamp())}" if moment.utcoffset() else words
