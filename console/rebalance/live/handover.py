"""The relay's leaving: it holds its clients' requests, while the engine restarts at its address."""

import asyncio
from collections.abc import Awaitable, Callable

from console.change import lock
from console.change.session import session
from console.rebalance import dialling
from console.rebalance.plan import Plan
from console.rebalance.relay import control
from console.rebalance.relay.relayed_graphs import RelayedGraphs
from console.settings.access import Access
from console.store import open_plans
from console.support import text
from probes.errors import FleetError


async def hand_over(access: Access, plan: Plan, seconds: float, restart: Callable[[], Awaitable[None]]) -> None:
    """Have the relay free its address, and wait until the engine has been restarted there."""
    access.settings.require_writable()
    name, folder = RelayedGraphs(plan).name, open_plans.folder(access.settings.state_dir, plan.id)
    async with control.connect(folder) as relay:
        access = await dialling.engines_of(access, plan.dial)
        await _save_what_a_restart_would_lose(access, name)  # so that the one in the hold is short
        await relay.vacate(seconds)
        try:
            await _save_what_a_restart_would_lose(access, name)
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


async def _save_what_a_restart_would_lose(access: Access, name: str) -> None:
    async with session(access, [name]) as opened, lock.held(opened):
        await opened.shards[name].persist()
