"""One graph and the two shards between which it travels."""

import enum
from collections.abc import Mapping
from dataclasses import dataclass, field
from fnmatch import fnmatchcase
from typing import TypeVar

T = TypeVar("T")


class End(enum.StrEnum):
    SOURCE = "source"
    TARGET = "target"

    @property
    def other(self) -> "End":
        return End.TARGET if self is End.SOURCE else End.SOURCE


@dataclass(frozen=True, slots=True)
class Move:
    graph: str
    source: str
    target: str
    bytes: int | None = field(default=None, compare=False)
    estimated: bool = field(default=False, compare=False)

    def at(self, end: End) -> str:
        return self.source if end is End.SOURCE else self.target

    def reversed(self) -> "Move":
        return Move(self.graph, self.target, self.source, self.bytes, self.estimated)


def matching(graph: str, choices: Mapping[str, T]) -> T | None:
    """Return what the operator chose for a graph: by its exact name, or else by the first pattern that fits."""
    if graph in choices:
        return choices[graph]
    for pattern, choice in choices.items():
        if fnmatchcase(graph, pattern):
            return choice
    return None
