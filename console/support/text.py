"""Outside text made harmless, and figures made readable."""

import re
import shlex
import time
from collections.abc import Sequence
from typing import SupportsFloat

_UNSAFE = re.compile(
    r"[\x00-\x1f\x7f-\x9f\u200b-\u200f\u2028-\u202e\u2060-\u206f\ufeff"  # controls, zero-width and direction marks
    r"\ud800-\udfff"  # lone surrogates
    # What joins or modifies an emoji. Terminals disagree on the width of the result, which corrupts other rows.
    r"\ufe00-\ufe0f\u20e3\U0001f1e6-\U0001f1ff\U0001f3fb-\U0001f3ff\U000e0000-\U000e01ef]"
)
UNKNOWN = "-"


def clean(text: object) -> str:
    """Return text with everything a terminal would act on spelled out. All outside text goes through here."""
    return _UNSAFE.sub(lambda match: ascii(match[0])[1:-1], str(text))


def quote(word: object) -> str:
    """Return one shell word that survives `clean` and a paste. It holds no backtick, as those enclose a command."""
    text = str(word)
    if not (_UNSAFE.search(text) or "`" in text):
        return shlex.quote(text)
    data = text.encode(errors="backslashreplace")
    return "$'" + "".join(map(_in_dollar_quotes, data)) + "'"


def _in_dollar_quotes(byte: int) -> str:
    is_plain = 32 <= byte < 127 and byte not in b"'\\`"
    return chr(byte) if is_plain else f"\\x{byte:02x}"


def markdown(text: object) -> str:
    return re.sub(r"([\\`*_\[\]<>|#&~@])", r"\\\1", clean(text))


def markdown_table(headers: Sequence[str], rows: Sequence[Sequence[object]]) -> list[str]:
    lines = [headers, ["---"] * len(headers), *([markdown(cell) for cell in row] for row in rows)]
    return [f"| {' | '.join(line)} |" for line in lines]


def count(value: float | None) -> str:
    return UNKNOWN if value is None else f"{value:,.0f}"


def figure(value: float | None) -> str:
    """Return three or so significant digits, in at most six characters."""
    if value is None:
        return UNKNOWN
    for bound, suffix in ((1e12, "T"), (1e9, "G"), (1e6, "M"), (1e3, "k")):
        if abs(value) >= bound * 0.9995:
            return f"{value / bound:.3g}{suffix}"
    return f"{value:.3g}" if abs(value) >= 1 else f"{round(value, 4):.2g}"


def percent(share: SupportsFloat) -> str:
    points = float(share) * 100
    return "<0.01%" if 0 < points < 0.01 else f"{points:.3g}%"


def rate(value: float | None) -> str:
    """Write a rate a second, no finer than a few seconds' counting can show."""
    if value is None or value >= 999.5:
        return figure(value)
    if 0 < value < 0.05:
        return "<0.1"
    return f"{round(value, 1):g}" if value < 10 else f"{value:.0f}"


def size(value: float | None) -> str:
    if value is None:
        return UNKNOWN
    for bound, unit in ((1e15, "PB"), (1e12, "TB"), (1e9, "GB"), (1e6, "MB"), (1e3, "kB")):
        if abs(value) >= bound * 0.9995:
            return f"{value / bound:.3g} {unit}"
    return f"{value:.0f} B"


def duration(seconds: float | None) -> str:
    if seconds is None:
        return UNKNOWN
    if seconds < 0.9995:
        return f"{round(seconds * 1000, 2):.3g} ms"
    for bound, unit in ((86400, "d"), (3600, "h"), (60, "min")):
        if seconds >= 2 * bound:
            return f"{seconds / bound:,.0f} {unit}" if seconds >= 100 * bound else f"{seconds / bound:.3g} {unit}"
    return f"{seconds:.3g} s"


def age(seconds: float) -> str:
    for bound, unit in ((86400, "d"), (3600, "h"), (60, "m")):
        if seconds >= 2 * bound:
            return f"{int(seconds // bound)}{unit}"
    return f"{max(0, int(seconds))}s"


def clock(at: float) -> str:
    """Write the time in UTC, as fleetctl does every time that it shows."""
    return time.strftime("%H:%M:%SZ", time.gmtime(at))


def timestamp(at: float) -> str:
    return time.strftime("%Y-%m-%dT%H:%M:%SZ", time.gmtime(at))


def plural(number: int, noun: str, nouns: str = "") -> str:
    if number == 1:
        return f"1 {noun}"
    return f"{number:,} {nouns or noun + 's'}"


def some(names: Sequence[str], limit: int = 3, total: int | None = None) -> str:
    """Return the first few of a list, and how many more there are."""
    more = (total or len(names)) - min(limit, len(names))
    first = ", ".join(names[:limit])
    return f"{first} and {more:,} more" if more else first


def pieces(text: str) -> list[str | int]:
    """Return a sort key that puts shard-2 before shard-10."""
    return [int(part) if index % 2 else part for index, part in enumerate(re.split(r"([0-9]{1,18})", text))]
