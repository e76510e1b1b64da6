"""How far a plan as a whole has got."""

import enum
from dataclasses import dataclass
from typing import TypedDict


class PlanPhase(enum.StrEnum):
    PLANNED = "planned"
    COPYING = "copying"
    COPIED = "copied"
    RELAYING = "relaying"  # a relay has begun, and clients can roll onto the list with its name
    MOVING = "moving live"
    CUTTING_OVER = "cutting over"
    CUT_OVER = "cut over"
    CLEANING_UP = "cleaning up"
    DONE = "done"
    ABORTING = "aborting"
    ABORTED = "aborted"

    @property
    def finished(self) -> bool:
        return self in (PlanPhase.DONE, PlanPhase.ABORTED)

    @property
    def is_past_cutover(self) -> bool:
        return self in (PlanPhase.CUT_OVER, PlanPhase.CLEANING_UP, PlanPhase.DONE)

    @property
    def clients_may_use_targets(self) -> bool:
        return self.is_past_cutover or self is PlanPhase.MOVING


class Switch(enum.StrEnum):
    """How far apply's switch command got."""

    BEGUN = "begun"
    DONE = "done"


@dataclass(frozen=True)
class RelayPlace:
    """Where a plan's relay runs, for other accounts to know when it has died."""

    name: str
    host: str  # USER@HOST
    listen: str


@dataclass(frozen=True)
class Stage:
    phase: PlanPhase = PlanPhase.PLANNED
    cut_over: bool = False  # clients may be using the targets: a cutover has completed, or found them there
    paused: bool = False  # apply ran the pause command and not yet the resume command
    paused_at: float = 0
    pause_estimate_s: float = 0
    switch: Switch | None = None
    lost: tuple[str, ...] = ()  # shards that the operator has given up
    relayed: bool = False  # a relay's routes say which copy of each graph is live
    relay: RelayPlace | None = None  # for as long as clients depend on it, which is past the plan's end
    serial: int = 0

    @property
    def closed(self) -> bool:
        return self.phase.finished and not self.paused


class Clients(enum.StrEnum):
    """Which of a plan's lists the clients use."""

    OLD = "old"
    NEW = "new"
    UNKNOWN = "unknown"


class StageChanges(TypedDict, total=False):
    phase: PlanPhase
    cut_over: bool
    paused: bool
    paused_at: float
    pause_estimate_s: float
    switch: Switch | None
    lost: tuple[str, ...]
    relayed: bool
    relay: RelayPlace | None


@dataclass(frozen=True)
class Head:
    """What a shard's witness says of the plan: who last worked on it, when, and how far they had got."""

    operator: str
    at: float
    stage: Stage
    turn: int
    serial: int  # the pages hold every record of this shard's graphs up to this one
    writer: str  # whose state folder holds the journal that wrote this
    order: str = ""  # of the pulse
