import asyncio
import contextlib
import os
import subprocess
import time
from types import SimpleNamespace

import psutil

from engine_stub.process import EngineProcess, local_credentials
from probes.engine.writer import WritingClient
from tests.helpers import peers
from tests.helpers.terminal import FLEETCTL

CREDENTIALS = local_credentials("benchmark")


@contextlib.asynccontextmanager
async def engines(folder, version, count):
    started = [EngineProcess(peers.command(version), folder / os.urandom(3).hex(), CREDENTIALS) for _ in range(count)]
    try:
        for engine in started:
            await engine.start()
            engine.client = WritingClient(engine.endpoint, CREDENTIALS, timeout=300)
            await engine.client.hello()
        yield started
    finally:
        for engine in started:
            await engine.kill()


def peak_bytes(pid):
    """The kernel's high-water mark for the process since it last called exec."""
    with open(f"/proc/{pid}/status") as status:
        return next((int(line.split()[1]) * 1024 for line in status if line.startswith("VmHWM")), 0)


def children_cpu_s():
    """Of those that have ended."""
    times = os.times()
    return times.children_user + times.children_system


def cpu_s(*running):
    return sum(sum(psutil.Process(engine.pid).cpu_times()[:2]) for engine in running)


async def timed(*words, env, prefix=()):
    """Run the real command, start-up included. Gives its output, seconds and peak memory."""

    def run():
        started, peak, cpu_before = time.perf_counter(), 0, children_cpu_s()
        command = [*prefix, *FLEETCTL, *map(str, words)]
        process = subprocess.Popen(command, env=os.environ | env, stdout=subprocess.PIPE, stderr=subprocess.PIPE)
        while True:
            with contextlib.suppress(OSError, psutil.Error):
                peak = max(peak, peak_bytes(process.pid))
            with contextlib.suppress(subprocess.TimeoutExpired):
                out, err = process.communicate(timeout=0.05)
                break
        assert process.returncode == 0, err.decode()[-2000:]
        seconds, cpu_s = time.perf_counter() - started, children_cpu_s() - cpu_before
        return SimpleNamespace(out=out.decode(), seconds=seconds, cpu_s=cpu_s, peak=peak)

    return await asyncio.to_thread(run)
