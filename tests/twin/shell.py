"""Running fleetctl as a shell would, each command in a process of its own.

The processes are forked from one that has fleetctl imported already, which makes a story several times as fast.
"""

import asyncio
import contextlib
import multiprocessing
import os
import sys
import tempfile
import time
from dataclasses import dataclass
from types import SimpleNamespace

_FORKS = multiprocessing.get_context("forkserver")
_COMMANDS = ("watch", "tenants", "rebalance", "repair", "snapshot", "size", "drills")
_FORKS.set_forkserver_preload([__name__, "console.main", "httpx", *(f"console.cli.{name}" for name in _COMMANDS)])
_LONGEST_S = 300


@dataclass
class Reply:
    code: int
    said: str


async def fleetctl(words, variables):
    with tempfile.NamedTemporaryFile("r") as output:
        process = _FORKS.Process(target=_become_fleetctl, args=(words, variables, output.name))
        process.start()
        try:
            await asyncio.to_thread(process.join, _LONGEST_S)
        finally:
            process.kill()
        return Reply(process.exitcode, output.read())


@contextlib.asynccontextmanager
async def running(words, variables, ready):
    """A command that runs until it is stopped, once it has said that it is `ready`."""
    with tempfile.NamedTemporaryFile("r") as output:
        process = _FORKS.Process(target=_become_fleetctl, args=(words, variables, output.name))
        process.start()
        try:
            said = ""
            while ready not in said and process.is_alive():
                await asyncio.sleep(0.02)
                said += output.read()
            yield Reply(process.exitcode or 0, said + output.read())
        finally:
            process.terminate()
            await asyncio.to_thread(process.join, _LONGEST_S)


def _become_fleetctl(words, variables, output):
    from console.backup import create
    from console.main import main

    for name in [name for name in os.environ if name.startswith(("GRAPH_", "FLEETCTL_", "EPISTEMIC_", "ENGINE_"))]:
        del os.environ[name]
    os.environ.update(variables)
    clock_error = float(variables["BACKUP_CLOCK_ERROR"])  # only there, as 2.27 refuses calls from a wrong clock
    create.time = SimpleNamespace(time=lambda: time.time() + clock_error)
    descriptor = os.open(output, os.O_WRONLY | os.O_APPEND)
    os.dup2(descriptor, 1)
    os.dup2(descriptor, 2)
    sys.argv = ["fleetctl", *words]
    main()
