"""A fleet under test, as fleetctl is pointed at it."""

import asyncio
import contextlib
import json
import os
import signal
import subprocess
import sys
from dataclasses import fields, replace
from types import SimpleNamespace

from console.backup.restore import restore
from console.backup.restore_request import RestoreRequest
from console.rebalance import planner, steps
from console.rebalance.plan_request import PlanRequest
from console.repair.merge_strays import RepairRequest, repair
from console.rules.consent import Consent
from console.settings.access import Access
from console.settings.resolve import Settings
from console.settings.secrets import Secret
from console.watch.monitor import Monitor
from probes import tasks
from probes.errors import FleetError
from probes.placement import Placement
from tests.helpers import forks

PATIENCE_S = 30  # for any call. The bundled engines share the test's event loop, which a busy machine can stall


def patient_settings(**values):
    return Settings(**{"timeout": PATIENCE_S, **values})


def settings_for(credentials, endpoints=(), **more):
    return patient_settings(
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


def with_consent(options):
    """Options for a request, with those that are the operator's consent gathered into one."""
    allowed = {field.name: options.pop(field.name) for field in fields(Consent) if field.name in options}
    return {**options, "consent": Consent(**allowed)}


class Rig:
    def __init__(self, credentials, endpoints, **settings):
        self.settings = settings_for(credentials, endpoints, **settings)
        self.path = self.settings.state_dir.parent / "plan.json"
        self.plan = None

    def configure(self, **changes):
        self.settings = replace(self.settings, **changes)

    async def make_plan(self, **wish):
        async with Access(self.settings) as access:
            self.plan = await planner.make_plan(access, PlanRequest(**with_consent(wish)))
        self.plan.save(self.path)
        return self.plan

    async def step(self, name, *, limits=None, report=None, **consent):
        async with Access(self.settings) as access:
            return await steps.run_step(
                access, self.plan, self.path, name, limits=limits, report=report, consent=Consent(**consent)
            )

    async def steps(self, *names):
        for name in names or ("copy", "cutover", "cleanup"):
            outcome = await self.step(name)
            assert outcome.ok, outcome.set_aside
        return outcome

    async def repair(self, change=True, **options):
        async with Access(self.settings) as access:
            return await repair(access, RepairRequest(change=change, **with_consent(options)))


async def drain(credentials, source, target, owners=None, *, leave_behind=False, **settings):
    """A rig with a plan to move everything from one engine to another."""
    rig = Rig(credentials, [source.endpoint], **settings)
    await rig.make_plan(to=(target.endpoint,), owners=owners or {}, leave_behind=leave_behind)
    return rig


async def restore_file(access, path, **request):
    """Returns what became of its graph, and raises if that was not restored."""
    (graph,) = (await restore(access, RestoreRequest(path, **request))).graphs.values()
    if graph.result.is_a_failure:
        raise FleetError(graph.why)
    return graph


async def look(settings, **options):
    async with Access(settings) as access:
        return await Monitor(access).once(**options)


def codes(state):
    return [finding.code for finding in state.findings]


async def finding_once_it_is(code, settings):
    async with asyncio.timeout(60):
        while code not in codes(state := await look(settings)):
            await asyncio.sleep(0.2)
    return state.findings[0]


@contextlib.asynccontextmanager
async def watching(settings):
    """A monitor that polls briskly."""
    async with Access(replace(settings, interval=0.05, gateway_interval=0.05)) as access:
        monitor = Monitor(access)
        task = asyncio.ensure_future(monitor.run(lambda _: None))
        yield monitor
        assert not task.done(), task.exception()
        await tasks.cancel([task])


def default_signals():
    """A child inherits ignored signals, as when the tests run under nohup or in the background."""
    for number in (signal.SIGHUP, signal.SIGINT):
        signal.signal(number, signal.SIG_DFL)


async def fleetctl(*words, env=None, wait=True, first=None):
    """The real command in a process of its own, with no terminal. Without `wait`, gives that process at once."""
    words, env = [str(word) for word in words], {**os.environ, **(env or {})}
    if not wait:
        pipes = {"stdin": subprocess.DEVNULL, "stdout": subprocess.PIPE, "stderr": subprocess.PIPE}
        return await asyncio.create_subprocess_exec(
            sys.executable, "-m", "console.main", *words, env=env, preexec_fn=default_signals, **pipes
        )
    async with forks.running(words, env, first=first) as command:
        await command.wait()
        out, err = command.out, command.err
    assert "Traceback" not in err, err
    data = json.loads(out) if "--json" in words and out else None
    return SimpleNamespace(code=command.code, out=out, err=err, json=data)


def environment(credentials, endpoints=(), gateway=""):
    return {
        "GRAPH_SERVICE_ENDPOINTS": ",".join(endpoints),
        "GRAPH_SERVICE_AUTH_SECRET": credentials.secret,
        "EPISTEMIC_GRAPH_TENANT": credentials.tenant,
        "EPISTEMIC_GRAPH_POLICY_VERSION": credentials.policy_version,
        "FLEETCTL_GATEWAY": gateway,
        "FLEETCTL_TIMEOUT": str(PATIENCE_S),
    }
