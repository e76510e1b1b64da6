"""What is to happen to one graph. Pure: a situation goes in, and a verdict comes out.

One rule runs through it. A copy is overwritten or deleted only when it is blank, or is just what we copied; and then
only when the other copy has everything, or lacks only what clients are known to have removed. Any other copy must
first be merged, after which it is "what we copied" again.
"""

import enum
from dataclasses import replace

from console.graph.move import End
from console.rules.situation import CopyProgress, Gap, Holds, Match, Side, Situation, Step
from console.store.health import Health
from console.store.stage import Clients


class Action(enum.Enum):
    KEEP = enum.auto()  # change nothing
    CONFIRM = enum.auto()  # the copies are equal: see that the target has it on disk
    LOAD = enum.auto()  # put the source's content on the target
    MERGE = enum.auto()  # merge into the target; or in an abort, into the source
    DROP = enum.auto()  # delete the target's copy
    DELETE = enum.auto()  # delete the source's copy
    PROMOTE = enum.auto()  # the target's copy is the only one: see that it is on disk, and say so
    WRITE_OFF = enum.auto()  # no shard that is left holds it: say so


class SetAside(enum.Enum):
    """Change nothing, and ask. `advice` has the way out of each."""

    NEEDS_MERGE = enum.auto()
    WHICH_LIST = enum.auto()
    BOTH_COPIES_GONE = enum.auto()
    TARGET_IS_LOST = enum.auto()
    SOURCE_IS_LOST = enum.auto()


Verdict = Action | SetAside


def judge(seen: Situation) -> Verdict:
    if seen.source.lost or seen.target.lost:
        return _without_a_shard(seen)
    if _both_copies_went_with_a_disk(seen) and not seen.accepted:
        return SetAside.BOTH_COPIES_GONE
    if seen.step is Step.CLEANUP:
        return _cleanup(seen)
    if seen.step is Step.ABORT:
        return _abort(seen)
    return _copy_or_cutover(seen)


def gap_decides(seen: Situation) -> bool:
    """Whether the gap must be measured. That costs a merge, and is rarely needed."""
    return len({judge(replace(seen, gap=gap)) for gap in Gap}) > 1


# Copy and cutover


def _copy_or_cutover(seen: Situation) -> Verdict:
    if seen.match is Match.VERIFIED:
        return Action.KEEP
    if seen.match is Match.EQUAL:
        return Action.CONFIRM
    if seen.leader is End.TARGET:
        return _when_the_target_leads(seen)
    if seen.target.blank:
        return _follow_the_source(seen)
    return _over_our_copy(seen)


def _over_our_copy(seen: Situation) -> Verdict:
    """The target holds just what we put there, and the source differs from it."""
    if seen.source.blank and seen.clients is Clients.NEW:
        return Action.PROMOTE
    clients_did_it = seen.accepted or (seen.source.intact and seen.clients is Clients.OLD)
    if clients_did_it or seen.gap is Gap.NONE:
        return _follow_the_source(seen)
    if seen.merge or _a_crash_took_only_vectors(seen):
        return Action.MERGE
    if seen.source.intact and seen.clients is Clients.UNKNOWN:
        return SetAside.WHICH_LIST
    return SetAside.NEEDS_MERGE


def _when_the_target_leads(seen: Situation) -> Verdict:
    """The target holds something that the source never did, or a client has deleted the graph there."""
    if seen.source.blank:
        return _with_nothing_on_the_source(seen)
    our_merge = seen.target.holds is Holds.MERGED
    if seen.clients is Clients.OLD and not our_merge:
        return _merge_if_asked(seen)  # no client should be writing there
    if seen.source.holds is Holds.AS_COPIED and _removals_are_trusted(seen.target, seen):
        return Action.KEEP
    if our_merge:
        return Action.MERGE  # which only brings an earlier merge up to date
    if seen.gap is Gap.NONE:
        return Action.MERGE  # with nothing to add, that only puts the target on disk
    return _merge_if_asked(seen)


def _with_nothing_on_the_source(seen: Situation) -> Verdict:
    deleted_by_a_client = seen.clients is Clients.OLD and seen.source.intact and seen.history is CopyProgress.VERIFIED
    if not deleted_by_a_client:
        return Action.KEEP
    if seen.target.holds is Holds.MERGED and seen.accepted:
        return _follow_the_source(seen)
    return _merge_if_asked(seen)


def _follow_the_source(seen: Situation) -> Action:
    if seen.source.holds is not Holds.ABSENT:
        return Action.LOAD
    if seen.step is Step.COPY or seen.target.holds is Holds.ABSENT:
        return Action.KEEP  # deletions wait for the cutover
    if seen.target.holds is Holds.EMPTY and not (seen.ours and seen.clients is Clients.OLD):
        return Action.KEEP
    return Action.DROP


# Cleanup and abort


def _cleanup(seen: Situation) -> Verdict:
    if seen.source.holds is Holds.ABSENT:
        return Action.KEEP
    if seen.source.holds is Holds.EMPTY:
        return Action.DELETE
    if seen.source.holds is Holds.AS_COPIED and _removals_are_trusted(seen.target, seen):
        return Action.DELETE
    if seen.gap is Gap.NONE:
        return Action.MERGE  # with nothing to add, that only puts the target on disk
    return _merge_if_asked(seen)


def _abort(seen: Situation) -> Verdict:
    if seen.target.holds is Holds.ABSENT:
        return Action.KEEP
    if seen.target.holds is Holds.EMPTY:
        return Action.DROP if seen.ours else Action.KEEP
    if seen.target.holds is Holds.AS_COPIED:
        if _removals_are_trusted(seen.source, seen) or seen.gap is Gap.NONE:
            return Action.DROP if seen.ours else Action.KEEP
        return Action.MERGE if _a_crash_took_only_vectors(seen) else _merge_if_asked(seen)
    was_there_before_us = seen.history is CopyProgress.NONE and not seen.ours and not seen.source.blank
    if was_there_before_us and not seen.merge:
        return Action.KEEP
    if seen.gap is Gap.NONE or (seen.gap is Gap.VECTORS and seen.target.holds is Holds.MERGED):
        return Action.MERGE
    return _merge_if_asked(seen)


# With a shard gone for good. Nothing is deleted or overwritten here.


def _without_a_shard(seen: Situation) -> Verdict:
    survivor = seen.target if seen.source.lost else seen.source
    if survivor.blank:
        return Action.WRITE_OFF if seen.source.lost or seen.had_content else Action.KEEP
    if seen.source.lost:
        return SetAside.SOURCE_IS_LOST if seen.step is Step.ABORT else Action.PROMOTE
    return Action.KEEP if seen.step is Step.ABORT else SetAside.TARGET_IS_LOST


# Conditions


def _merge_if_asked(seen: Situation) -> Verdict:
    return Action.MERGE if seen.merge else SetAside.NEEDS_MERGE


def _removals_are_trusted(leader: Side, seen: Situation) -> bool:
    """Whether all that the leading copy lacks of what we copied was removed by clients."""
    return seen.accepted or (leader.intact and not leader.wiped)


def _a_crash_took_only_vectors(seen: Situation) -> bool:
    """No call removes an embedding and leaves its node, so there is nothing to ask."""
    return seen.gap is Gap.VECTORS and seen.source.health in (Health.RESTARTED, Health.UNWITNESSED)


def _both_copies_went_with_a_disk(seen: Situation) -> bool:
    in_use = seen.source if seen.clients is Clients.OLD and seen.history is not CopyProgress.PROMOTED else seen.target
    both_blank = seen.source.blank and seen.target.blank
    return both_blank and seen.had_content and in_use.health.lost_its_disk
