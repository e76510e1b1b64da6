from contextlib import aclosing

import pytest

from console.graph import merge
from console.graph.diff import RowChange
from console.graph.health import Health
from console.rebalance.relay.fence import Fence
from console.rules.loss import WitnessReading as WitnessSays
from tests.stories.backup_story import BackupStory
from tests.stories.live_story import LiveStory
from tests.stories.story import play

STORIES = 400


def some_quick_and_some_slow(at_a_time):
    """`./dev soak` plays many more."""
    firsts = range(0, 4 * at_a_time, at_a_time)
    batches = [
        pytest.param(range(first, first + at_a_time), marks=pytest.mark.slow if first else ()) for first in firsts
    ]
    return pytest.mark.parametrize("seeds", batches, ids=lambda seeds: f"from {seeds[0]}")


@some_quick_and_some_slow(10)
async def test_nothing_is_lost_nothing_comes_back_and_every_story_ends(tmp_path, seeds):
    async for seed, ending in play(seeds, tmp_path):
        assert ending.faults == [], f"See it with: python -m tests.stories {seed}"


@some_quick_and_some_slow(5)
async def test_a_restore_brings_back_what_was_last_saved_and_nothing_else(tmp_path, seeds):
    async for seed, ending in play(seeds, tmp_path, BackupStory):
        assert ending.faults == [], f"See it with: python -m tests.stories backup {seed}"


@pytest.mark.slow
async def test_a_restore_follows_graphs_that_moved_more_than_once_or_behind_the_back_of_cron(tmp_path):
    async for seed, ending in play([539, 591, 669, 859, 933, 994, 1473, 1479], tmp_path, BackupStory):
        assert ending.faults == [], f"See it with: python -m tests.stories backup {seed}"


async def test_a_conflict_ends_when_both_the_targets_disk_and_the_archive_are_lost(tmp_path):
    async for seed, ending in play([7703], tmp_path):
        assert ending.faults == [], f"See it with: python -m tests.stories {seed}"


async def test_a_plan_can_be_finished_after_a_repair_has_put_its_new_list_in_force(tmp_path):
    async for seed, ending in play([169, 366], tmp_path):
        assert ending.faults == [], f"See it with: python -m tests.stories {seed}"


async def first_with_fault(kind, stories):
    async with aclosing(stories):
        async for _, ending in stories:
            if any(fault.startswith(kind) for fault in ending.faults):
                return ending
    return None


@pytest.mark.soak
async def test_the_oracle_fails_when_the_relay_misses_writes(tmp_path, monkeypatch):
    monkeypatch.setattr(Fence, "take", lambda *_: ({}, 0))
    assert await first_with_fault("stale", play(range(30), tmp_path, LiveStory))


@pytest.mark.slow
async def test_the_oracle_fails_without_the_witness(tmp_path, monkeypatch):
    monkeypatch.setattr(WitnessSays, "health", lambda *_: Health.INTACT)
    lossy = await first_with_fault("lost", play(range(STORIES), tmp_path))
    assert lossy.damaged


@pytest.mark.soak
async def test_the_oracle_fails_when_the_wrong_side_wins_a_conflict(tmp_path, monkeypatch):
    stray_wins = merge._Merger._stray_wins

    def the_other_way(self, *arguments, **options):
        return stray_wins(self, *arguments, **options) != (self.rules.winner is not None)

    monkeypatch.setattr(merge._Merger, "_stray_wins", the_other_way)
    assert await first_with_fault("lost", play(range(STORIES), tmp_path))


@pytest.mark.soak
async def test_the_oracle_fails_when_a_settled_conflict_destroys_its_row(tmp_path, monkeypatch):
    run = merge._Merger.run

    def destroying(self):
        result = run(self)
        rows = [conflict.row for conflict in result.conflicts if conflict.settled and conflict.row[0] == "node"]
        doomed = [
            RowChange(row, (b"",), ()) for row in rows if row[1] in self.owner.nodes and row[1] in self.stray.nodes
        ]
        result.edits = [edit for edit in result.edits if edit.row not in rows] + doomed
        return result

    monkeypatch.setattr(merge._Merger, "run", destroying)
    assert await first_with_fault("lost", play(range(STORIES), tmp_path))
