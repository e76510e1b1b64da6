"""What a restore may do to the graph that is on a shard now."""

import enum
from dataclasses import dataclass

from console.graph.move import End
from console.rules.verdict import Action, SetAside, Verdict


class OnTheShard(enum.StrEnum):
    NOTHING = "has no content"
    THE_SAME = "has the same content"
    MORE_THAN_AN_EMPTY_BACKUP = "has content, and the saved graph has none"
    OTHER_CONTENT = "has other content"
    OUTDATED_VALUES = "has other values, which may be older than the saved ones"


class Claim(enum.StrEnum):
    """Why the graph is in the plan."""

    ASKED = "the operator asked for it"
    LOST = "it was on a disk that was lost"
    OUTDATED = "the shard may hold an older copy of it"
    EMPTIED = "it lost its rows on a disk that is still there"


class OnExisting(enum.StrEnum):
    """What the operator wants done with a graph that already has content."""

    SET_ASIDE = "set aside"  # unless the plan's own claim on it says to merge
    MERGE = "merge"
    REPLACE = "replace"

    @property
    def flags(self) -> tuple[str, ...]:
        return () if self is OnExisting.SET_ASIDE else (f"--{self}",)


@dataclass(frozen=True, kw_only=True)
class RestoreCase:
    shard: OnTheShard
    claim: Claim
    was_missing: bool = False  # when the operator agreed, so that any content is what clients have written since
    was_begun: bool = False  # by an earlier run of this restore
    on_existing: OnExisting = OnExisting.SET_ASIDE

    @property
    def keeps_removals(self) -> bool:
        """Return whether a row that the ledger lists as removed stays so. If not, the removal is the damage."""
        was_written_meanwhile = self.was_missing and self.shard is not OnTheShard.NOTHING
        return self.claim in (Claim.LOST, Claim.OUTDATED) or was_written_meanwhile


def judge_restore(case: RestoreCase) -> Verdict:
    action, why = _decide(case)
    end = End.TARGET if action in (Action.MERGE, Action.LOAD) else None
    return Verdict(action, end, why, {"target": case.shard, "claim": case.claim})


def _decide(case: RestoreCase) -> tuple[Action | SetAside, str]:
    if case.shard is OnTheShard.NOTHING:
        return Action.MERGE, "The shard holds no content under that name."
    if case.shard is OnTheShard.THE_SAME:
        return Action.CONFIRM, "It holds just what was saved."
    if case.on_existing is OnExisting.REPLACE:
        return Action.LOAD, "The operator gave --replace."
    if case.shard is OnTheShard.MORE_THAN_AN_EMPTY_BACKUP:
        return Action.KEEP, "It was empty when it was saved, and it has content now."
    may_merge = case.on_existing is OnExisting.MERGE
    if case.shard is OnTheShard.OUTDATED_VALUES and not may_merge:
        return (
            SetAside.CONFLICTS,
            "Its values may be older than the saved ones, or a client may have written them since.",
        )
    if may_merge or case.was_missing or case.was_begun or case.claim is not Claim.ASKED:
        return Action.MERGE, "What the graph lacks is added, and what clients wrote stays."
    return SetAside.NEEDS_MERGE, "It holds other content."
