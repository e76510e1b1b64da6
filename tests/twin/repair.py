"""Clients are given another list with nothing moved, some go on with the old one, and the operator repairs that."""

from tests.twin.fleet import SHARDS


async def repair(story):
    ours, old, new = story.ours, story.ours.listed, story.another_list()
    misplaced = [name for name in story.moving_to(new) if story.clients.graphs[name].nodes]
    if not story.offloads:
        await ours.checkpoint()
    ours.listed = new
    story.log(f"clients are given {new}, and nothing is moved")
    if story.is_calm:
        story.operator.newer_side = story.rng.choice(["owner", "stray"])
        for name in story.rng.sample(misplaced, min(3, len(misplaced))):
            await _write_both_copies(story, name, old)
    await story.operator.run("status", "--sample", "0")
    await story.operator.see_through("repair", "--also", ",".join(SHARDS), "--clients", "old", "--yes")
    story.operator.newer_side = None
    await story.crash_and_compare()


async def _write_both_copies(story, name, old):
    """Each gets a node of its own. Perhaps both then write the same node, and the operator knows which was last."""
    shared = story.rng.choice([None, story.rng.choice(story.clients.graphs[name].nodes)])
    for fleet in story.fleets:
        await fleet.hang_up()
    await story.clients.find_it_missing(name)
    lists = [story.ours.listed, old]
    for shards in lists if story.operator.newer_side == "stray" else reversed(lists):
        with story.ours.on_list(shards):
            await story.clients.write(name, "node")
            if shared:
                await story.clients.overwrite(name, shared)
