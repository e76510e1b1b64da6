"""A plan that adds one engine behind a relay, which runs in this process."""

import asyncio
import contextlib
from unittest import mock

from console.rebalance import steps
from console.rebalance.live.migration import Pace
from console.rebalance.relay import control, start
from console.rules.consent import Consent
from console.settings.access import Access
from console.store import open_plans
from engine_stub import net
from probes import tasks
from probes.engine.writer import WritingClient
from probes.placement import Placement
from tests.helpers.rig import Rig, name_on


class Relayed(Rig):
    def __init__(self, credentials, sources, target):
        self.old = [source.endpoint for source in sources]
        super().__init__(credentials, self.old)
        self.credentials, self.source, self.target = credentials, sources[0], target
        self.name = f"tcp://{net.LOOPBACK}:{net.free_port()}"
        self.task = None
        self._clients = []
        self.client = self.connect()
        self.before, self.after = self.connect(self.source.endpoint), self.connect(target.endpoint)

    def graph(self, stem="g", source=0):
        """One that moves from that source."""
        names = (name_on(self.name, [*self.old, self.name], stem, skip) for skip in range(100))
        return next(name for name in names if Placement(self.old).owner(name) == self.old[source])

    def connect(self, endpoint=None, credentials=None):
        self._clients.append(WritingClient(endpoint or self.name, credentials or self.credentials, timeout=30))
        return self._clients[-1]

    @property
    def folder(self):
        return open_plans.folder(self.settings.state_dir, self.plan.id)

    async def start(self):
        if self.plan is None:
            await self.make_plan(add=(self.name,), dial={self.name: self.target.endpoint})
        ready = asyncio.get_running_loop().create_future()
        self.task = asyncio.ensure_future(
            start.serve(Access(self.settings), self.plan, self.path, None, ready.set_result)
        )
        await asyncio.wait([ready, self.task], return_when=asyncio.FIRST_COMPLETED)
        if not ready.done():
            self.task.result()

    async def stop(self):
        await tasks.cancel(filter(None, [self.task]))

    def control(self):
        return control.connect(self.folder)

    async def step(self, name, *, report=None, hold_s=5, look_s=0, **consent):
        async with Access(self.settings) as access:
            pace = Pace(hold_s, look_s, rest_s=0)
            return await steps.run_step(
                access, self.plan, self.path, name, report=report, consent=Consent(**consent), pace=pace
            )

    async def close(self):
        for client in self._clients:
            client.close()
        await self.stop()


@contextlib.contextmanager
def just_before_each_hold(action):
    """Runs `action`, as a client might, once a graph has been copied and has caught up."""
    hold = control.ControlClient.hold

    async def holding(self, key, seconds):
        if key is not None:
            await action()
        return await hold(self, key, seconds)

    with mock.patch.object(control.ControlClient, "hold", holding):
        yield


def once(action):
    done = []

    async def first_time_only():
        if not done:
            done.append(True)
            await action()

    return first_time_only
