"""The relay's leaving: it holds its clients' requests, while the engine restarts at its address."""

import asyncio
from collections.abc import Awaitable, Callable, Collection

from console.change import delete, lock
from console.change.session import session
from console.change.shard import Shard
from console.graph.names import RESERVED
from console.rebalance import dialling
from console.rebalance.plan import Plan
from console.rebalance.relay import control, start
from console.rebalance.relay.relayed_graphs import RelayedGraphs
from console.settings.access import Access
from console.store import open_plans, relay_status
from console.store.routes import Routes
from console.support import text
from probes.errors import FleetError
from probes.placement import COMMONS


async def hand_over(access: Access, plan: Plan, seconds: float, restart: Callable[[], Awaitable[None]]) -> None:
    """Have the relay free its address, and wait until the engine has been restarted there."""
    access.settings.require_writable()
    name, folder = RelayedGraphs(plan).name, open_plans.folder(access.settings.state_dir, plan.id)
    about = relay_status.of_plan(folder)
    async with control.connect(folder) as relay:
        access = await dialling.engines_of(access, plan.dial)
        await _persist_before_restart(access, name)  # so that the one in the hold is short
        await relay.vacate(seconds)
        try:
            had, deleted = await _persist_before_restart(access, name, Routes(folder).load().emptied)
            if await relay.successor_came() is None:
                await restart()
        except FleetError as error:
            wait = text.duration(seconds)
            error.next_step = (
                f"The relay holds requests until an engine has its address; after {wait} it listens again."
            )
            raise
        while (came := await relay.successor_came()) is None:
            await asyncio.sleep(0.05)
    if not came:
        cause = f"no engine took the relay's address within {text.duration(seconds)}, so the relay listens there again"
        raise FleetError(cause, f"See that the engine runs at {plan.dial.get(name, 'its address')}, and try again.")
    access = access.dialling({name: about.listen if about else name})
    async with session(access, [name]) as opened:
        _require_its_graphs(opened.shards[name], had)
        if deleted:
            await delete.remove_empty_shells(opened.shards[name], deleted)
    await start.forget_the_relay(access, plan)


def _require_its_graphs(shard: Shard, had: Collection[str]) -> None:
    missing = sorted(graph for graph in had if graph not in shard.graphs)
    if len(missing) > len(had) / 2:
        raise FleetError(
            f"the engine at {shard.endpoint} lacks {text.some(missing)}, so it seems to use another persist folder",
            "Clients are reaching it now. Their data is safe in the folder that it used behind the relay, so restart "
            "it on that folder at once. Keep the other folder, which has whatever they have written since.",
        )


async def _persist_before_restart(
    access: Access, name: str, emptied: Collection[str] = ()
) -> tuple[list[str], list[str]]:
    """Return the tenants' graphs, and those of the graphs that clients have `emptied` which they have deleted."""
    async with session(access, [name]) as opened, lock.held(opened):
        shard = opened.shards[name]
        deleted = [graph for graph in emptied if graph not in shard.graphs]
        await delete.keep_deleted(shard, deleted)
        await shard.persist(list(shard.graphs))
    return [graph for graph in shard.graphs if graph != COMMONS and not graph.startswith(RESERVED)], deleted
