"""Why something was refused or set aside, and what the operator can do about it, as values.

A message is for people, and nothing is ever read back from it. The shell prints each remedy as a command, and the
console offers it as a choice.
"""

import enum
from dataclasses import dataclass

from probes.errors import FleetError


class ReasonCode(enum.StrEnum):
    """Journals store these."""

    OTHER = "other"
    NEEDS_MERGE = "needs a merge"
    CONFLICTS = "conflicts"
    MAY_BE_DELETED = "may be deleted"
    DECAYED = "decayed"
    WHICH_LIST = "which list"
    BOTH_COPIES_GONE = "both copies are gone"
    SHARD_IS_LOST = "a shard is lost"
    SHARDS_DOWN = "shards are down"
    WOULD_LEAVE_BEHIND = "would leave something behind"
    WRONG_STEP = "wrong step"


class RemedyKind(enum.StrEnum):
    RUN = "run"
    MERGE = "merge"
    KEEP_SOURCE = "keep the source's values"
    KEEP_TARGET = "keep the target's values"
    REPLACE = "replace"
    ACCEPT_DELETED = "accept the deletion"
    DECLARE_LOST = "declare lost"
    LEAVE_BEHIND = "leave behind"
    FORGET = "forget the plan"


@dataclass(frozen=True)
class Remedy:
    kind: RemedyKind
    step: str = ""  # of a rebalance, if it is not the one that was refused
    clients: str = ""  # the list that the operator thereby says clients use
    shards: tuple[str, ...] = ()  # to declare lost


@dataclass(frozen=True)
class Reason:
    code: ReasonCode
    cause: str
    remedies: tuple[Remedy, ...] = ()
    note: str = ""  # what else the operator must know in order to choose


class AdvisedError(FleetError):
    """An error with remedies. Its `next_step` gives them as commands."""

    def __init__(self, cause: str, next_step: str, code: ReasonCode, *remedies: Remedy, note: str = "") -> None:
        super().__init__(cause, next_step)
        self.code, self.remedies, self.note = code, remedies, note


def reason_for(error: FleetError) -> Reason:
    if isinstance(error, AdvisedError):
        return Reason(error.code, error.cause, error.remedies, error.note)
    return Reason(ReasonCode.OTHER, error.cause, note=error.next_step)
