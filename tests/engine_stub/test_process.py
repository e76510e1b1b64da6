"""What tests and drills assume of the servers that they start."""

import contextlib
import socket
import subprocess
import sys

import psutil

from engine_stub import net


async def test_freeze_returns_only_once_every_thread_has_stopped(engines):
    engine = await engines("2.23.0")
    for _ in range(50):
        engine.freeze()
        threads = [psutil.Process(thread.id) for thread in psutil.Process(engine.pid).threads()]
        assert {thread.status() for thread in threads} == {psutil.STATUS_STOPPED}
        engine.thaw()
        assert await engine.client.call("Ping") == "pong"


def test_two_processes_are_never_given_the_same_port():
    ours = {net.free_port() for _ in range(500)}
    script = "from engine_stub import net; print(*(net.free_port() for _ in range(2000)))"
    theirs = set(map(int, subprocess.check_output([sys.executable, "-c", script]).split()))
    assert (len(ours), len(theirs), ours & theirs) == (500, 2000, set())


def test_a_port_on_which_something_listens_is_passed_over():
    with contextlib.closing(net.PortPool()) as pool, contextlib.ExitStack() as listeners:
        busy = [pool.take() for _ in range(10)]
        for port in busy:
            listeners.enter_context(socket.create_server((net.LOOPBACK, port)))
        pool._spare += busy
        assert pool.take() not in busy
