"""When a checkpoint fails on a graph, 0.31 forgets that the graph had changed, and later ones succeed without it."""

import pytest

from probes import errors
from tests.helpers import full_disk
from tests.helpers.graphs import props, read, sample, write
from tests.helpers.scene import expected, original

ROOM_FOR_SMALL_FILES = 100_000
LARGE = props(text="x" * ROOM_FOR_SMALL_FILES)


@pytest.fixture
async def copied(start, between):
    scene = await between(await start("0.31.0"), await start("0.31.0")).set_up()
    await full_disk.prepare(scene.target)
    await scene.steps("copy")
    return scene


@pytest.mark.parametrize("forgotten_again", [False, True], ids=["our checkpoint fails", "another fails too"])
async def test_a_cutover_that_is_run_again_after_a_full_disk_reaches_the_disk(copied, forgotten_again):
    changed = original("a")
    changed.nodes["large"] = LARGE
    await copied.old.add_node("a", "large", LARGE)
    full_disk.fill(copied.target, ROOM_FOR_SMALL_FILES)
    assert (await copied.step("cutover")).code == 1
    if forgotten_again:
        with pytest.raises(errors.EngineError):
            await copied.new.checkpoint()
    full_disk.free(copied.target)
    await copied.steps("cutover")
    copied.switch()
    await copied.steps("cleanup")
    assert await copied.finally_held(copied.target) == expected(a=changed)


async def test_our_failed_checkpoint_costs_another_tenant_nothing(copied):
    await write(copied.new, "other", sample())
    await copied.new.checkpoint()
    await copied.new.add_embedding("other", "large", [0.5] * ROOM_FOR_SMALL_FILES)
    full_disk.fill(copied.target, ROOM_FOR_SMALL_FILES)
    assert (await copied.step("copy")).code == 1
    full_disk.free(copied.target)
    await copied.new.checkpoint()
    await copied.target.crash()
    assert "large" in (await read(copied.new, "other")).embeddings
