"""Escape and the next key, which a slow link delivers together.

Textual reads such a pair as alt with that key, or drops the escape. The console has no alt keys, so each pair is added
to Textual's table as the two keys that it was. There is no public way to do that, so a test checks it.
"""

import string
from typing import Any, NamedTuple, cast

from textual._ansi_sequences import ANSI_SEQUENCES_KEYS

_PUNCTUATION = {":": "colon", "/": "slash", "?": "question_mark"}
_BEGINS_A_SEQUENCE = "OP"  # as for F1, and a terminal's own replies


class _KeyName(NamedTuple):
    value: str


def keep_apart_from_the_next_key() -> None:
    names = {key: key for key in string.ascii_letters + string.digits if key not in _BEGINS_A_SEQUENCE}
    table = cast(dict[str, Any], ANSI_SEQUENCES_KEYS)
    for character, name in (names | _PUNCTUATION).items():
        table[f"\x1b{character}"] = (_KeyName("escape"), _KeyName(name))
