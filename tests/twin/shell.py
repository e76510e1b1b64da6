"""Running fleetctl for a story: with a wrong clock, with one of the `breaks`, or stopped at a chosen request."""

import asyncio
import contextlib
import itertools
import json
import os
import signal
import time
from collections.abc import Awaitable, Callable
from dataclasses import dataclass
from types import SimpleNamespace

import psutil

from tests.helpers import forks

_LONGEST_S = 300


@dataclass
class Reply:
    code: int
    said: str


@dataclass
class Trap:
    """The command stands still once a certain request has been answered, while the story does something."""

    action: Callable[[forks.Command], Awaitable[None]]
    nth: int = 1  # of the requests that match
    matching: tuple[str, str, str] | None = None  # a shard, a method and a graph


async def fleetctl(words, variables, trap=None):
    if trap:
        variables = variables | {"TWIN_TRAP": json.dumps([trap.nth, trap.matching])}
    async with asyncio.timeout(_LONGEST_S), _running(words, variables) as command:
        while trap and command.code is None and not _is_stopped(command):
            await asyncio.sleep(0.005)
        if trap and command.code is None:
            await trap.action(command)
            command.send(signal.SIGCONT)
        await command.wait()
        return Reply(command.code, command.out + command.err)


def _is_stopped(command):
    with contextlib.suppress(psutil.NoSuchProcess):
        return psutil.Process(command.pid).status() == psutil.STATUS_STOPPED
    return False


@contextlib.asynccontextmanager
async def running(words, variables, ready):
    """A command that runs until it is stopped, once it has said that it is `ready`."""
    async with _running(words, variables) as command:
        while ready not in command.out and command.code is None:
            await asyncio.sleep(0.02)
        yield Reply(command.code or 0, command.out + command.err)
        command.send(signal.SIGTERM)
        await command.wait()


def _running(words, variables):
    kept = {name: os.environ[name] for name in ("PATH", "HOME", "TWIN_BREAK") if name in os.environ}
    return forks.running(words, kept | variables, first=f"{__name__}:prepare")


def prepare():
    """Runs in the command's own process."""
    from console.backup import create
    from tests.twin import breaks

    clock_error = float(os.environ["BACKUP_CLOCK_ERROR"])  # only there, as 2.27 refuses calls from a wrong clock
    create.time = SimpleNamespace(time=lambda: time.time() + clock_error)
    if "TWIN_BREAK" in os.environ:
        breaks.ALL[os.environ["TWIN_BREAK"]]().start()
    if "TWIN_TRAP" in os.environ:
        _stop_after(*json.loads(os.environ["TWIN_TRAP"]))


def _stop_after(nth, matching):
    from probes.engine.client import EngineClient

    exchange, seen = EngineClient._exchange, itertools.count(1)

    async def exchange_and_perhaps_stop(self, request, **options):
        reply = await exchange(self, request, **options)
        if matching in (None, [self.endpoint, request.body["method"], request.graph]) and next(seen) == nth:
            os.kill(os.getpid(), signal.SIGSTOP)
        return reply

    EngineClient._exchange = exchange_and_perhaps_stop
