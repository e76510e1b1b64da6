"""An agent run on the real gateway's classes, which does the same on both fleets and must see the same."""

import asyncio
import atexit
import functools
import itertools
import json
import os
import subprocess
import sys
import tempfile
from pathlib import Path

from tests.helpers import peers
from tests.twin.fleet import CREDENTIALS


@functools.cache
def _process(version):
    """One for all the stories, as it takes seconds to start."""
    packages = ["gateway"] if version.startswith("0.") else ["gateway-1.26.4", "2.23.0", "gateway"]
    home = tempfile.TemporaryDirectory(prefix="gateway")
    env = {
        "PATH": os.environ["PATH"],
        "HOME": home.name,
        "PYTHONPATH": os.pathsep.join(str(peers.install(name)) for name in packages),
        "GRAPH_SERVICE_AUTH_SECRET": CREDENTIALS.secret,
        "GRAPH_SERVICE_ENDPOINTS": f"unix://{home.name}/unused",
        "EPISTEMIC_GRAPH_AUTOSTART": "0",
    }
    words = [sys.executable, "-S", "-P", str(Path(__file__).with_name("gateway_process.py"))]
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "stderr": subprocess.DEVNULL}
    process = subprocess.Popen(words, env=env, cwd=home.name, text=True, **pipes)
    atexit.register(home.cleanup)
    atexit.register(process.kill)
    return process


class AgentRun:
    def __init__(self, fleets, graph, log, faults):
        self._fleets, self._graph, self._log, self._faults = fleets, graph, log, faults
        self._serials = itertools.count()

    async def work(self):
        serial = next(self._serials)
        ours, twins = [await asyncio.to_thread(self._ask, fleet, serial) for fleet in self._fleets]
        if ours != twins or "error" in twins or len(twins["messages"]) != serial + 1:
            self._faults.append(f"{self._graph}: the gateway got {ours}, and on the twin {twins}")

    async def work_until(self, task):
        while not task.done():
            await self.work()
            await asyncio.sleep(0.03)
        await self.work()
        self._log(f"the gateway has made {next(self._serials)} rounds on {self._graph}")

    def _ask(self, fleet, serial):
        process = _process(fleet.version)
        print(json.dumps([fleet.socket_for(self._graph), self._graph, serial]), file=process.stdin, flush=True)
        return next(json.loads(line.partition(" ")[2]) for line in process.stdout if line.startswith("answer "))
