"""Can an engine afford an export? Pure.

An export costs its engine about 32 times its size in memory, for a moment. An engine that passes its container's limit
is killed, and no call tells of that limit. So the operator states it as `memory_limit`. If they have not, we assume the
container of the platform's own compose file.
"""

import math
from dataclasses import dataclass
from typing import Protocol

from console.rules.room import EXPORT_MEMORY_FACTOR, NoRoom
from console.support import text
from console.support.command import Command
from probes.engine.export import ExportSize

_GIB = 2**30
ASSUMED_LIMIT = 2 * _GIB
ORDINARY_EXPORT = 8_000_000  # up to this, a graph needs no setting, however full its shard is
_TINY_EXPORT = 1_000_000  # and up to this, a limit that is stated does not stop it either
_LEAST_SHARE_IN_USE = 0.25  # of the limit; all that we have to go on where an engine does not report its memory
_PROCESS_PER_COUNTED_BYTE = 6  # measured on 2.23, where 9.4 MB of rows took 52 MB
_EMBEDDING_BYTES = 768 * 5  # in an export, of 768 numbers


class EngineMemory(Protocol):
    @property
    def rss_bytes(self) -> int | None: ...
    @property
    def used_bytes(self) -> int | None: ...
    @property
    def budget_bytes(self) -> int | None: ...


def cost_of(size: ExportSize) -> int:
    """Where the engine cannot say, each node is taken to have an embedding, up to what fills the assumed container."""
    return EXPORT_MEMORY_FACTOR * size.known + min(
        EXPORT_MEMORY_FACTOR * _EMBEDDING_BYTES * size.unweighed_nodes, ASSUMED_LIMIT
    )


@dataclass(frozen=True)
class ExportRoom:
    """The memory that one engine can spare for all the exports that are under way."""

    shard: str
    limit: int | None  # as the operator stated it
    resources: EngineMemory | None

    @property
    def spare(self) -> float:
        return min(self._within_the_limit, self._within_the_budget)

    @property
    def largest_export(self) -> float:
        return self.spare / EXPORT_MEMORY_FACTOR

    @property
    def _within_the_limit(self) -> float:
        if self.limit:
            return max(self.limit - self._in_use(self.limit), EXPORT_MEMORY_FACTOR * _TINY_EXPORT)
        has_outgrown_it = self._peak is not None and self._peak > ASSUMED_LIMIT  # so it is in no such container
        in_use = _LEAST_SHARE_IN_USE * ASSUMED_LIMIT if has_outgrown_it else self._in_use(ASSUMED_LIMIT)
        return max(ASSUMED_LIMIT - in_use, EXPORT_MEMORY_FACTOR * ORDINARY_EXPORT)

    @property
    def _within_the_budget(self) -> float:
        if not (self.resources and self.resources.budget_bytes):
            return math.inf
        return max(self.resources.budget_bytes - self._counted, EXPORT_MEMORY_FACTOR * ORDINARY_EXPORT)

    @property
    def _peak(self) -> int | None:
        return self.resources.rss_bytes if self.resources else None

    @property
    def _counted(self) -> int:
        return (self.resources.used_bytes or 0) if self.resources else 0

    def _in_use(self, limit: int) -> float:
        """The engine reports only its peak, which any earlier export has raised."""
        return min(self._peak or math.inf, max(_LEAST_SHARE_IN_USE * limit, _PROCESS_PER_COUNTED_BYTE * self._counted))

    def limit_for(self, size: ExportSize) -> str:
        """Return a memory_limit under which that export would be made."""
        needed = max(
            cost_of(size) / (1 - _LEAST_SHARE_IN_USE), cost_of(size) + _PROCESS_PER_COUNTED_BYTE * self._counted
        )
        return f"{math.ceil(needed / _GIB)}GiB"

    def require(self, size: ExportSize) -> None:
        if cost_of(size) <= self.spare:
            return
        cost = f"its export could cost {self.shard} {text.size(cost_of(size))} of memory"
        if size.unweighed_nodes:
            cost += ", allowing for embeddings, which that engine does not count"
        trim = f"If most of the graph is its ledger, {Command('snapshot', 'trim')} makes later exports smaller."
        if cost_of(size) > self._within_the_budget:
            raise NoRoom(
                f"{cost}, and it has {text.size(self._within_the_budget)} left of its budget",
                f"Restart that engine with a larger budget, on a host that has the memory. {trim}",
            )
        enough = self.limit_for(size)
        if self.limit:
            raise NoRoom(
                f"{cost}, which might not fit in its memory_limit of {text.size(self.limit)}. It was not exported",
                f'Give the engine {enough} or more, and set memory_limit = "{enough}" in the context. {trim}',
            )
        raise NoRoom(
            f"{cost}. That could get it killed in a container of 2 GiB, which fleetctl assumes, so it was not exported",
            f'If each engine may use {enough} or more, add the line memory_limit = "{enough}" to the context, with '
            f"your true limit, or give --memory-limit {enough}. If not, give the engine that much first.",
        )
