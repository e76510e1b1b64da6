from contextlib import aclosing

import pytest

from console.custody.health import Health
from console.custody.witness import Testimony as WitnessSays
from console.rebalance.relay.fence import Fence
from tests.stories.live_story import LiveStory
from tests.stories.story import play

STORIES, AT_A_TIME = 200, 25


@pytest.mark.parametrize("first", range(0, STORIES, AT_A_TIME))
async def test_nothing_is_lost_nothing_comes_back_and_every_story_ends(tmp_path, first):
    async for seed, ending in play(range(first, first + AT_A_TIME), tmp_path):
        assert ending.faults == [], f"See it with: python -m tests.stories {seed}"


@pytest.mark.parametrize("first", range(0, 40, 10))
async def test_the_same_with_no_pause_and_no_stale_read(tmp_path, first):
    async for seed, ending in play(range(first, first + 10), tmp_path, LiveStory):
        assert ending.faults == [], "\n".join([f"seed {seed}, which timing varies:", *ending.log])


async def first_with_fault(kind, stories):
    async with aclosing(stories):
        async for _, ending in stories:
            if any(fault.startswith(kind) for fault in ending.faults):
                return ending
    return None


async def test_the_oracle_fails_when_the_relay_misses_writes(tmp_path, monkeypatch):
    monkeypatch.setattr(Fence, "take", lambda *_: ({}, 0))
    assert await first_with_fault("stale", play(range(30), tmp_path, LiveStory))


async def test_the_oracle_fails_without_the_witness(tmp_path, monkeypatch):
    monkeypatch.setattr(WitnessSays, "health", lambda *_: Health.INTACT)
    lossy = await first_with_fault("lost", play(range(STORIES), tmp_path))
    assert lossy.damaged
