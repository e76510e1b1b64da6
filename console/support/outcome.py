"""What a command reports: its progress while it runs, and its outcome for each graph."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass

import msgspec

from console.support import text
from console.support.reason import Reason, reason_for
from probes.errors import FleetError


@dataclass(frozen=True, slots=True)
class Progress:
    stage: str
    done: int = 0
    total: int = 0
    bytes: int = 0
    detail: str = ""  # inside a large graph

    def describe(self) -> str:
        words = self.stage
        if self.total:
            words += f" {self.done:,}/{self.total:,}"
        if self.detail:
            words += f", {self.detail}"
        elif self.bytes:
            words += f", {text.size(self.bytes)} read and written"
        return words


Report = Callable[[Progress], None]


class Outcome(msgspec.Struct):
    step: str
    changed: int = 0
    unchanged: int = 0
    set_aside: dict[str, str] = msgspec.field(default_factory=dict)  # graph to reason
    notes: list[str] = msgspec.field(default_factory=list)
    seconds: float = 0
    window_s: float | None = None  # the longest time from a last check to its delete
    lost_graphs: dict[str, str] = msgspec.field(default_factory=dict, name="lost")  # to what went with a lost shard
    held_s: dict[str, float] | None = None  # in a live move, how long writes waited: median, p99 and most
    reasons: dict[str, Reason] = msgspec.field(default_factory=dict)  # for the graphs that an error has set aside

    def put_aside(self, graph: str, error: FleetError) -> None:
        self.set_aside[graph], self.reasons[graph] = str(error), reason_for(error)

    def within(self, step: str) -> "Outcome":
        """Return an outcome with counts of its own, for a part of this step."""
        return Outcome(step, set_aside=self.set_aside, notes=self.notes, reasons=self.reasons)

    @property
    def ok(self) -> bool:
        return not self.set_aside


def by_reason(set_aside: Mapping[str, str]) -> dict[str, list[str]]:
    graphs: dict[str, list[str]] = {}
    for graph, why in sorted(set_aside.items()):
        graphs.setdefault(why, []).append(graph)
    return graphs
