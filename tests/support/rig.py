"""A fleet under test, as fleetctl is pointed at it."""

from dataclasses import replace

from console.fleet.access import Access
from console.fleet.secrets import Secret
from console.fleet.settings import Settings
from console.rebalance import mover, planner
from console.rebalance.repair import repair
from probes.placement import Placement


def settings_for(credentials, endpoints=(), **more):
    return Settings(
        **{
            "endpoints": tuple(endpoints),
            "secrets": {"secret": Secret("secret", credentials.secret)},
            "tenant": credentials.tenant,
            "policy_version": credentials.policy_version,
            **more,
        }
    )


def name_on(owner, endpoints, stem="g", skip=0):
    """A graph name that `owner` owns among `endpoints`."""
    names = (name for n in range(10_000) if Placement(endpoints).owner(name := f"{stem}{n}") == owner)
    return [next(names) for _ in range(skip + 1)][-1]


class Rig:
    def __init__(self, credentials, endpoints, **settings):
        self.settings = settings_for(credentials, endpoints, **settings)
        self.path = self.settings.state_dir.parent / "plan.json"
        self.plan = None

    def configure(self, **changes):
        self.settings = replace(self.settings, **changes)

    async def make_plan(self, **wish):
        async with Access(self.settings) as access:
            self.plan = await planner.make_plan(access, planner.Wish(**wish))
        self.plan.save(self.path)
        return self.plan

    async def step(self, name, **options):
        async with Access(self.settings) as access:
            return await mover.run_step(access, self.plan, self.path, name, **options)

    async def steps(self, *names):
        for name in names or ("copy", "cutover", "cleanup"):
            outcome = await self.step(name)
            assert outcome.ok, outcome.set_aside
        return outcome

    async def repair(self, change=True, **options):
        async with Access(self.settings) as access:
            return await repair(access, change=change, **options)
