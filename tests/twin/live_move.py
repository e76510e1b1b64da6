"""Adding or removing a shard through a relay, while clients and the real gateway's classes keep working."""

import asyncio

from tests.twin.fleet import SHARDS
from tests.twin.gateway import AgentRun

_MOST_WRITES = 500


async def move_live(story):
    ours, operator = story.ours, story.operator
    old, plan, socket = ours.listed, story.folder / f"{len(story.steps)}.json", str(story.folder / "relay.sock")
    name = story.rng.choice([shard for shard in SHARDS if (shard,) != old])
    adds = name not in old
    new = (*old, name) if adds else tuple(shard for shard in old if shard != name)
    moving = story.moving_to(new)
    change = ("--add" if adds else "--remove", name, "--dial", f"{name}={ours.engines[name].endpoint}")
    await operator.see_through("rebalance", "plan", *change, "-o", plan)
    async with operator.relay(plan, socket):
        ours.relays, ours.listed = {name: socket}, new if adds else old
        await story.clients_write()
        await _beside_clients(story, name, moving, ["rebalance", "live", plan, "--look", "0.05", "--yes"])
        await story.clients_write()
        if story.rng.random() < 0.2:
            await _beside_clients(story, name, moving, ["rebalance", "abort", plan, "--yes"])
            ours.listed = old
        else:
            ours.listed = new
            await operator.see_through("rebalance", "cleanup", plan, "--yes")
        ours.relays = {}
        await ours.hang_up()
    ours.unsaved |= {(ours.owner(graph), graph) for _, graph in ours.unsaved}  # wherever the relay sent the write
    await story.crash_and_compare()


async def _beside_clients(story, relayed, moving, words):
    """Under the other settings, the operator may restart an engine, which would close its channels."""
    if not story.is_calm:
        await story.operator.see_through(*words)
        return
    names = (f"run{len(story.steps)}-{number}" for number in range(99))
    graph = next(graph for graph in names if story.ours.owner(graph) == relayed)
    run = AgentRun(story.fleets, graph, story.log, story.clients.faults)
    await run.work()
    step = asyncio.ensure_future(story.operator.see_through(*words))
    working = asyncio.ensure_future(run.work_until(step))
    try:
        for _ in range(_MOST_WRITES):
            if step.done():
                break
            way = story.rng.choice(["edge", "embedding", None])
            await story.clients.write(story.rng.choice(moving or story.writable), way)
            await asyncio.sleep(0.02)
    finally:
        await asyncio.gather(working, step)
    story.ours.unsaved.add((relayed, graph))
