"""Colours that read on a light or a dark background, and ASCII for a terminal that has no more."""

import functools
import locale
import os

from rich.cells import cell_len
from rich.style import Style

from console.support import text

# The terminal's own yellow and cyan vanish on white. These have a contrast of at least 3.7 on white and on black.
_OF_256 = {"red": 160, "green": 28, "yellow": 166, "blue": 32, "magenta": 133, "cyan": 31}
_OF_16 = {"yellow": "magenta", "cyan": "default", "blue": "default"}
_ASCII = str.maketrans(
    "─│┤└╭╮╰╯●▲✖·›▶▼→←↓↑✓…█▇▆▅▄▃▂▁░▒■━┄═",
    "-||+++++o!X.>>v><v^*~###==--_.:o=.=",
)


@functools.cache
def is_ascii() -> bool:
    return locale.getencoding().lower().replace("-", "") != "utf8"


def in_ascii(words: str) -> str:
    """Each character keeps its width."""
    return "".join(each if each.isascii() else "?" * cell_len(each) for each in words.translate(_ASCII))


def as_sent(words: str) -> str:
    """Return outside text as it may go to this terminal."""
    return in_ascii(text.clean(words)) if is_ascii() else text.clean(words)


@functools.lru_cache(maxsize=256)
def style(words: str) -> Style:
    has_256 = "256" in os.environ.get("TERM", "") or bool(os.environ.get("COLORTERM"))
    palette = {name: f"color({number})" for name, number in _OF_256.items()} if has_256 else _OF_16
    return Style.parse(" ".join(palette.get(word, word) for word in words.split()) or "none")
