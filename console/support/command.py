"""A fleetctl command that we suggest, as a value.

Code builds a `Command` from words, and never says which fleet it is for. The flags for that are added as the command
is printed. So a message that another account stored is shown with this account's name for the fleet.

Inside a message, a command stands between backticks, which is what `str` gives. `split` finds it there again.
"""

import re
import shlex
from collections.abc import Iterator, Sequence
from typing import Any

from console.support import text

_PROGRAM = "fleetctl"
_NEED_NO_FLEET = ("demo", "replay", "context", "audit", "completion", "drill", "calibrate")
_WORD = re.compile(r"""\$'[^']*'|(?:'[^']*'|"[^"]*"|[^\s'"])+""")
_IN_A_MESSAGE = re.compile(rf"`({_PROGRAM} [^`]*)`")
_NAMES = ("graph", "tenant", "tenants", "endpoint", "shard", "subject", "file")  # JSON keys whose values are never ours


class Command:
    __slots__ = ("words",)

    def __init__(self, *words: object) -> None:
        self.words = tuple(map(str, words))

    @classmethod
    def parse(cls, line: str) -> "Command":
        """Read a command back from its `line`."""
        return cls(*map(_unquoted, _WORD.findall(line)[1:]))

    @classmethod
    def from_stored(cls, kind: type, line: object) -> "Command":
        """Decode a stored `line`. This is a hook for msgspec."""
        if not isinstance(line, str):
            raise TypeError(f"expected a {kind.__name__}")
        return cls.parse(line)

    def plus(self, *words: object) -> "Command":
        return Command(*self.words, *words)

    def line(self, fleet_flags: Sequence[str] = ()) -> str:
        """Return the command as a line for a shell."""
        flags = fleet_flags if self._needs_a_fleet else ()
        return " ".join([_PROGRAM, *map(text.quote, (*flags, *self.words))])

    def rows(self, width: int) -> list[str]:
        """Return the command as it is shown, on rows that a shell joins again.

        A row that continues a word must not be indented.
        """
        rows = [""]
        for word in _WORD.findall(shown(self)):
            pieces = [word] if len(word) <= width - 2 else _in_pieces(_unquoted(word), width - 2)
            if rows[-1] and len(rows[-1]) + len(pieces[0]) + 3 > width:
                rows[-1] += " \\"
                rows.append("")
            rows[-1] += f" {pieces[0]}" if rows[-1] else pieces[0]
            for piece in pieces[1:]:
                rows[-1] += "\\"
                rows.append(piece)
        return rows

    @property
    def _needs_a_fleet(self) -> bool:
        names_its_own = not self.words or self.words[0].startswith("-") or "--context" in self.words
        if names_its_own or self.words[0] in _NEED_NO_FLEET:
            return False
        return self.words[0] != "size" or "--live" in self.words

    def __str__(self) -> str:
        return f"`{self.line()}`"

    def __repr__(self) -> str:
        return f"Command{self.words!r}"

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Command) and self.words == other.words

    def __hash__(self) -> int:
        return hash(self.words)


Message = str | Command


def suggesting(*flags: str) -> Command:
    """Return the command that ranks names for a new shard, whose host is for the operator to fill in."""
    return Command("rebalance", "suggest", "tcp://NEW-HOST:{9100..9999}", *flags)


def _unquoted(word: str) -> str:
    if word.startswith("$'"):
        data = re.sub(rb"\\x([0-9a-f]{2})", lambda match: bytes.fromhex(match[1].decode()), word[2:-1].encode())
        return data.decode(errors="replace")
    try:
        return "".join(shlex.split(word))
    except ValueError:  # it is not one that we wrote
        return word


def _in_pieces(word: str, width: int) -> list[str]:
    """Each is quoted by itself, as a shell does not join rows inside quotes."""
    pieces = [""]
    for character in word:
        if pieces[-1] and len(text.quote(pieces[-1] + character)) > width:
            pieces.append("")
        pieces[-1] += character
    return [text.quote(piece) for piece in pieces]


def split(message: str) -> Iterator[Message]:
    """Yield a message as its sentences and the commands among them."""
    for index, part in enumerate(_IN_A_MESSAGE.split(message)):
        if index % 2 == 0:
            yield part
        else:
            command = Command.parse(part)
            yield command if command.line() == part else f"`{part}`"


# For the faces

_fleet_flags: Sequence[str] = ()


def show_for(fleet_flags: Sequence[str]) -> None:
    """From now on, this process shows commands with these flags."""
    global _fleet_flags
    _fleet_flags = tuple(fleet_flags)


def shown(message: object) -> str:
    """Return the message as it is printed, with each command complete and outside text made harmless."""
    return text.clean(_completed(message))


def _completed(message: object) -> str:
    if isinstance(message, Command):
        return message.line(_fleet_flags)
    words = str(message)
    if not (_fleet_flags and "`" in words):
        return words
    return "".join(part if isinstance(part, str) else f"`{part.line(_fleet_flags)}`" for part in split(words))


def shown_in_json(value: Any) -> Any:
    if isinstance(value, dict):
        return {key: item if key in _NAMES else shown_in_json(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [shown_in_json(item) for item in value]
    return _completed(value) if isinstance(value, str | Command) else value
