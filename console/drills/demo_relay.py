"""A live rebalance in the demo, which plays the operator's other parts: it runs the relay, and rolls the clients."""

import asyncio
from pathlib import Path

from console.rebalance import planner
from console.rebalance.live import handover
from console.rebalance.plan import Plan
from console.rebalance.plan_request import PlanRequest
from console.rebalance.relay import start
from console.settings.access import Access
from engine_stub import net
from engine_stub.fleet import LocalFleet
from engine_stub.server import StubEngine
from probes import tasks


class DemoRelay:
    def __init__(self, fleet: LocalFleet, engine: StubEngine) -> None:
        self._fleet, self._engine = fleet, engine
        self._port = net.free_port()
        self.name = f"tcp://{net.LOOPBACK}:{self._port}"
        self.request = PlanRequest(add=(self.name,), dial={self.name: engine.endpoint})
        self._relay: list[asyncio.Task[None]] = []

    async def begin(self, access: Access, path: Path) -> None:
        plan = await planner.make_plan(access, self.request)
        await asyncio.to_thread(plan.save, path)
        ready = asyncio.get_running_loop().create_future()
        self._relay = [asyncio.ensure_future(start.serve(access, plan, path, None, ready.set_result))]
        await asyncio.wait([ready, *self._relay], return_when=asyncio.FIRST_COMPLETED)
        if not ready.done():
            self._relay[0].result()
        self._fleet.gateway.switch(plan.new)

    async def leave(self, access: Access, plan: Plan, *, moved: bool) -> None:
        async def give_the_engine_its_name() -> None:
            await self._engine.listen_too((net.LOOPBACK, self._port))

        if moved:
            await handover.hand_over(access, plan, 10, give_the_engine_its_name)
        else:
            self._fleet.gateway.switch(plan.old)
            await self._fleet.shards.pop(self.name).kill()
        await self._fleet.gateway.reconnect(self.name)
        await self.stop()

    async def stop(self) -> None:
        await tasks.cancel(self._relay)
