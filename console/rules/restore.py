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


class Claim(enum.StrEnum):
    """Why the graph is in question."""

    ASKED = "the operator asked for it"
    LOST = "the loss that the operator named took it"
    DOUBTFUL = "a loss may have taken it, or a client may have deleted it"


class EarlierRun(enum.StrEnum):
    NONE = "none has written it"
    BEGUN = "one began to write it"
    WROTE = "one wrote it, and ended before it was known to be on disk"
    FINISHED = "one restored it"
    FINISHED_ANOTHER = "one restored another version"
    FINISHED_AN_EMPTY_ONE = "one restored another version, which was empty"
    LEFT_ALONE = "one left it alone"


@dataclass(frozen=True, kw_only=True)
class RestoreCase:
    shard: OnTheShard
    claim: Claim
    earlier: EarlierRun
    was_missing: bool = False  # when the operator agreed, so that any content is what clients have written since
    merge: bool = False  # this and the rest are what the operator has said
    replace: bool = False
    deleted: bool = False

    @property
    def keeps_removals(self) -> bool:
        """Whether a row that a client has removed stays removed. If not, bringing it back is what was asked for."""
        was_written_meanwhile = self.was_missing and self.shard is not OnTheShard.NOTHING
        return self.claim is not Claim.ASKED or self.earlier is not EarlierRun.NONE or was_written_meanwhile


def judge_restore(case: RestoreCase) -> Verdict:
    action, why = _decide(case)
    end = End.TARGET if action in (Action.MERGE, Action.LOAD) else None
    return Verdict(action, end, why, {"target": case.shard, "claim": case.claim, "earlier restores": case.earlier})


def _decide(case: RestoreCase) -> tuple[Action | SetAside, str]:
    if case.earlier is EarlierRun.LEFT_ALONE:
        return Action.KEEP, "An earlier run of this restore left it alone."
    return _without_content(case) if case.shard is OnTheShard.NOTHING else _with_content(case)


def _without_content(case: RestoreCase) -> tuple[Action | SetAside, str]:
    if case.earlier in (EarlierRun.FINISHED, EarlierRun.FINISHED_ANOTHER):
        return Action.KEEP, "An earlier run restored it, and a client has deleted or emptied it since."
    if case.claim is Claim.DOUBTFUL or case.earlier is EarlierRun.WROTE:
        if case.deleted:
            return Action.KEEP, "A client deleted it, as --accept-deleted says."
        if not (case.merge or case.replace):
            return SetAside.MAY_BE_DELETED, "A client may have deleted it."
    return Action.MERGE, "The shard holds no content under that name."


def _with_content(case: RestoreCase) -> tuple[Action | SetAside, str]:
    if case.shard is OnTheShard.THE_SAME:
        return Action.CONFIRM, "It holds just what was saved."
    if case.earlier is EarlierRun.FINISHED:
        return Action.KEEP, "An earlier run restored it, and clients have changed it since."
    if case.claim is Claim.DOUBTFUL and case.deleted:
        return Action.KEEP, "A client deleted what it lacks, as --accept-deleted says."
    if case.replace:
        return Action.LOAD, "The operator gave --replace."
    if case.shard is OnTheShard.MORE_THAN_AN_EMPTY_BACKUP:
        return Action.KEEP, "It was empty when it was saved, and it has content now."
    is_expected_to_differ = case.claim is Claim.LOST or case.earlier is not EarlierRun.NONE
    if case.merge or is_expected_to_differ or (case.was_missing and case.claim is Claim.ASKED):
        return Action.MERGE, "What the graph lacks is added, and what clients wrote stays."
    if case.claim is Claim.DOUBTFUL:
        return SetAside.MAY_BE_DELETED, "A client may have deleted what it lacks."
    return SetAside.NEEDS_MERGE, "It holds other content."
