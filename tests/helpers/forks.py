"""Running fleetctl as a shell would, each command in a process of its own.

The processes are forked from one that has fleetctl imported already, which makes a short command ten times as fast.
"""

import asyncio
import atexit
import contextlib
import functools
import gc
import importlib
import json
import os
import pkgutil
import signal
import socket
import subprocess
import sys
import tempfile
import time
import traceback
from pathlib import Path

from engine_stub.process import die_with_parent

_ROOT = Path(__file__).parents[2]
_PRELOADED = ("watch", "tenants", "rebalance", "repair", "snapshot", "size", "drills", "sessions", "audit", "setup")


@functools.cache
def _server_address():
    address = f"\0fleetctl-tests-{os.urandom(8).hex()}"
    with socket.socket(socket.AF_UNIX) as listener:
        listener.bind(address)
        listener.listen(64)
        server = subprocess.Popen(
            [sys.executable, "-m", __name__, str(listener.fileno())],
            cwd=_ROOT,
            pass_fds=[listener.fileno()],
            preexec_fn=die_with_parent,
            **dict.fromkeys(("stdin", "stdout", "stderr"), subprocess.DEVNULL),
        )
    atexit.register(server.wait)
    atexit.register(server.kill)
    return address


class Command:
    """One that is running. Its exit `code` is None until it has ended, and -9 if a signal ended it."""

    def __init__(self, pid, replies, out, err):
        self.pid, self.code, self._out, self._err = pid, None, out, err
        self._ending = asyncio.ensure_future(self._end(replies))

    async def _end(self, replies):
        self.code = int(await replies.read() or -signal.SIGKILL)

    async def wait(self):
        await asyncio.shield(self._ending)

    def send(self, number):
        if self.code is None:
            with contextlib.suppress(ProcessLookupError):
                os.kill(self.pid, number)

    @property
    def out(self):
        return Path(self._out).read_bytes().decode()

    @property
    def err(self):
        return Path(self._err).read_bytes().decode()


@contextlib.asynccontextmanager
async def running(words, env, *, first=None):
    """`first` names a function, as "module:name", that the new process calls before it becomes fleetctl."""
    with tempfile.NamedTemporaryFile() as out, tempfile.NamedTemporaryFile() as err:
        replies, requests = await asyncio.open_unix_connection(_server_address())
        request = {"words": words, "env": env, "cwd": os.getcwd(), "outputs": [out.name, err.name], "first": first}
        requests.write(json.dumps(request).encode() + b"\n")
        command = Command(int(await replies.readline()), replies, out.name, err.name)
        try:
            yield command
        finally:
            command.send(signal.SIGKILL)
            await command.wait()
            requests.close()


def _serve(listener):
    for module in ("httpx", "console.main", *(f"console.cli.{name}" for name in _PRELOADED)):
        importlib.import_module(module)
    gc.freeze()
    signal.signal(signal.SIGCHLD, signal.SIG_IGN)
    while True:
        connection, _ = listener.accept()
        if os.fork() == 0:
            try:
                listener.close()
                request = json.loads(connection.makefile().readline())
                connection.sendall(b"%d\n" % os.getpid())
                connection.sendall(b"%d" % _become_fleetctl(**request))
            finally:
                os._exit(0)
        connection.close()


def _become_fleetctl(words, env, cwd, outputs, first):
    die_with_parent()
    signal.signal(signal.SIGCHLD, signal.SIG_DFL)
    signal.signal(signal.SIGHUP, signal.SIG_DFL)
    signal.signal(signal.SIGINT, signal.default_int_handler)
    os.environ.clear()
    os.environ.update(env)
    time.tzset()
    os.chdir(cwd)
    tempfile.tempdir = None
    for number, path in enumerate(outputs, start=1):
        os.dup2(os.open(path, os.O_WRONLY | os.O_APPEND), number)
    sys.argv = ["fleetctl", *words]
    try:
        if first:
            pkgutil.resolve_name(first)()
        sys.modules["console.main"].main()
    except SystemExit as end:
        return end.code if isinstance(end.code, int) else int(end.code is not None)
    except BaseException:
        traceback.print_exc()
        return 1
    finally:
        sys.stdout.flush()
        sys.stderr.flush()
    return 0


if __name__ == "__main__":
    _serve(socket.socket(fileno=int(sys.argv[1])))
