"""Every situation that the judge can be given, put to the invariants."""

import functools
import itertools
from dataclasses import replace
from pathlib import Path

import pytest

from console.graph.health import Health
from console.graph.move import End, Move
from console.rebalance.advice import Adviser
from console.rules.consent import Consent
from console.rules.judge import decide, gap_decides
from console.rules.situation import CopyProgress, Gap, Holds, Match, Side, Situation, Step
from console.rules.verdict import Action, SetAside
from console.store.archive import Archive
from console.store.move_record import MoveRecord
from console.store.stage import Clients

LISTS = {Step.COPY: [Clients.OLD], Step.CUTOVER: Clients, Step.CLEANUP: [Clients.NEW], Step.ABORT: [Clients.OLD]}
HARMLESS = (Action.KEEP, Action.CONFIRM, Action.MERGE, Action.PROMOTE, Action.WRITE_OFF, *SetAside)
ONE_OF_EACH_KIND = (Health.INTACT, Health.RELOADED, Health.RESTARTED, Health.REPLACED)  # that the judge tells apart
YES_OR_NO = (False, True)


def sides(end, healths):
    """Nothing can be read from a lost shard, and only a target is ever merged into before it is in use."""
    found = [Side(Holds.ABSENT, Health.LOST)]
    for holds, health in itertools.product(Holds, healths):
        only_elsewhere = holds is Holds.MERGED if end is End.SOURCE else health is Health.EMPTIED
        if health is not Health.LOST and not only_elsewhere:
            found.append(Side(holds, health))
    return found


def comparisons(source, target):
    """Each Match and Gap that two such sides allow."""
    found = [(Match.DIFFERENT, gap) for gap in Gap]
    if Holds.ABSENT not in (source.holds, target.holds) and source.blank == target.blank:
        found.append((Match.EQUAL, Gap.NONE))
        if source.intact and target.intact and source.holds is target.holds and not source.written:
            found.append((Match.VERIFIED, Gap.NONE))
    return found


def verdicts(step, healths):
    found = []
    for clients, source, target, history in itertools.product(
        LISTS[step], sides(End.SOURCE, healths), sides(End.TARGET, healths), CopyProgress
    ):
        for (match, gap), *flags in itertools.product(comparisons(source, target), YES_OR_NO, YES_OR_NO, YES_OR_NO):
            seen = Situation(step, clients, source, target, history, match, *flags, gap)
            found.append((seen, decide(seen)))
            if seen.side(seen.leader).wiped and not seen.accepted:
                relayed = replace(seen, relay_saw_deletion=True)
                found.append((relayed, decide(relayed)))
    return found


def destroyed(verdict):
    return {Action.LOAD: End.TARGET, Action.DROP: End.TARGET, Action.DELETE: End.SOURCE}.get(verdict)


def check_only_what_we_copied_is_destroyed(seen, verdict):
    """Invariants 1, 2 and 9: a copy that anyone else has written to is never overwritten or deleted."""
    end = destroyed(verdict)
    if end is None:
        assert verdict in HARMLESS
        return
    doomed = seen.side(end)
    our_merge_on_the_operators_word = doomed.holds is Holds.MERGED and seen.accepted and seen.clients is Clients.OLD
    assert doomed.blank or doomed.holds is Holds.AS_COPIED or our_merge_on_the_operators_word


def check_a_loss_never_spreads(seen, verdict):
    """Invariant 8: content goes only if the other copy has it, or its clients are known to have removed it."""
    end = destroyed(verdict)
    if end is None or seen.side(end).blank or seen.accepted or seen.gap is Gap.NONE:
        return
    other = seen.side(end.other)
    in_use = seen.clients is (Clients.OLD if end is End.TARGET else Clients.NEW)
    assert other.intact
    assert in_use
    assert not other.wiped or seen.relay_saw_deletion or seen.step in (Step.COPY, Step.CUTOVER)


def check_each_step_keeps_to_its_side(seen, verdict):
    allowed = {
        Action.LOAD: (Step.COPY, Step.CUTOVER),
        Action.CONFIRM: (Step.COPY, Step.CUTOVER),
        Action.DROP: (Step.CUTOVER, Step.ABORT),
        Action.DELETE: (Step.CLEANUP,),
    }
    assert seen.step in allowed.get(verdict, Step)
    if verdict is Action.LOAD:
        assert seen.source.holds is not Holds.ABSENT
    if verdict is Action.DROP and seen.step is Step.ABORT:
        assert seen.ours
    if seen.clients is Clients.NEW and seen.source.blank and not seen.target.blank:
        assert destroyed(verdict) is not End.TARGET


def check_nothing_is_done_beside_a_lost_shard(seen, verdict):
    """Invariant 3: what cannot be seen blocks."""
    if seen.source.lost or seen.target.lost:
        assert verdict in (Action.KEEP, Action.PROMOTE, Action.WRITE_OFF, *SetAside)
    else:
        assert verdict is not Action.WRITE_OFF


def check_no_step_passes_with_content_left_behind(seen, verdict):
    """Keeping a graph as it is must leave the copy that will be used with everything."""
    if verdict is not Action.KEEP or seen.accepted or seen.gap is Gap.NONE or seen.source.lost or seen.target.lost:
        return
    if seen.step is Step.CLEANUP:
        assert seen.source.holds is Holds.ABSENT
    if seen.step is Step.CUTOVER and not seen.source.blank:
        assert (seen.source.holds, seen.target.intact) == (Holds.AS_COPIED, True)
        assert seen.relay_saw_deletion or not seen.target.wiped


def check_every_refusal_has_a_way_out(seen, verdict):
    """Invariant 12: what the advice has the operator add settles it."""
    if verdict is SetAside.NEEDS_MERGE:
        assert decide(replace(seen, merge=True)) is Action.MERGE
    elif verdict is SetAside.WHICH_LIST:
        assert SetAside.WHICH_LIST not in [decide(replace(seen, clients=side)) for side in (Clients.OLD, Clients.NEW)]
    elif verdict is SetAside.BOTH_COPIES_GONE:
        assert isinstance(decide(replace(seen, accepted=True)), Action)
    elif verdict is SetAside.TARGET_IS_LOST:
        assert isinstance(decide(replace(seen, step=Step.ABORT, clients=Clients.OLD)), Action)
    elif verdict is SetAside.SOURCE_IS_LOST:
        assert isinstance(decide(replace(seen, step=Step.CUTOVER)), Action)


def check_honest_changes_travel_unasked(seen, verdict):
    untouched_copy = seen.target.holds is Holds.AS_COPIED and seen.match is Match.DIFFERENT
    if not (seen.source.intact and seen.target.intact):
        return
    if seen.step is Step.CUTOVER and seen.clients is Clients.OLD and untouched_copy:
        assert verdict is (Action.DROP if seen.source.holds is Holds.ABSENT else Action.LOAD)
    if seen.step is Step.CLEANUP and seen.source.holds is Holds.AS_COPIED and not seen.target.wiped:
        assert verdict is Action.DELETE
    if seen.step is Step.ABORT and untouched_copy and seen.ours and not seen.source.wiped:
        assert verdict is Action.DROP


CHECKS = [check for name, check in list(globals().items()) if name.startswith("check_")]


@pytest.mark.parametrize("step", Step)
@pytest.mark.parametrize(
    "healths",
    [pytest.param(ONE_OF_EACH_KIND, marks=pytest.mark.slow), pytest.param(Health, marks=pytest.mark.soak)],
    ids=["each kind of health", "every health"],
)
def test_every_verdict_keeps_the_invariants_and_a_refusal_gives_a_command(step, healths, tmp_path):
    adviser, move = Adviser(Path("plan.json"), step, Consent(), Archive(tmp_path)), Move("g", "S", "T")
    judged = verdicts(step, healths)
    assert len(judged) > 50_000
    for seen, verdict in judged:
        for check in CHECKS:
            try:
                check(seen, verdict)
            except AssertionError:
                pytest.fail(f"{check.__name__}: {verdict} for {seen}")
        if isinstance(verdict, SetAside) and seen.gap is Gap.ROWS and seen.ours:
            assert "`fleetctl rebalance " in adviser.refusal(verdict, move, seen, MoveRecord()).next_step


def test_an_ordinary_move_measures_no_gap():
    intact = functools.partial(Side, health=Health.INTACT)
    flags = {
        "history": CopyProgress.VERIFIED,
        "match": Match.DIFFERENT,
        "ours": True,
        "merge": False,
        "accepted": False,
    }
    cutover = Situation(Step.CUTOVER, Clients.OLD, intact(Holds.CHANGED), intact(Holds.AS_COPIED), **flags)
    cleanup = Situation(Step.CLEANUP, Clients.NEW, intact(Holds.AS_COPIED), intact(Holds.CHANGED), **flags)
    restarted = replace(cutover, source=Side(Holds.CHANGED, Health.RESTARTED))
    assert [gap_decides(seen) for seen in (cutover, cleanup, restarted)] == [False, False, True]
