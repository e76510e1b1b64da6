"""The real gateway and Debian's Prometheus, started on loopback for one test."""

import asyncio
import contextlib
import json
import os
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

from engine_stub import net
from engine_stub.process import die_with_parent
from probes.errors import SourceError
from probes.web import Web
from tests.helpers import peers


@contextlib.asynccontextmanager
async def _serving(command, url, ready, folder, env=None):
    http = Web(timeout=30)
    with (folder / "log").open("wb") as log:
        process = subprocess.Popen(command, env=env, cwd=folder, stdout=log, stderr=log, preexec_fn=die_with_parent)
    try:
        async with asyncio.timeout(120):
            while True:
                assert process.poll() is None, (folder / "log").read_text()[-3000:]
                with contextlib.suppress(SourceError):
                    await http.get(url + ready)
                    break
                await asyncio.sleep(0.1)
        yield url, http
    finally:
        process.kill()
        process.wait()
        await http.close()


def gateway(folder, endpoints, secret):
    folder.mkdir()
    port = net.free_port()
    env = {
        "PATH": os.environ["PATH"],
        "HOME": str(folder),
        "PYTHONPATH": str(peers.install("gateway")),
        "GRAPH_SERVICE_ENDPOINTS": ",".join(endpoints),
        "GRAPH_SERVICE_AUTH_SECRET": secret,
    }
    command = [sys.executable, "-S", "-P", str(Path(__file__).with_name("real_gateway.py")), str(port)]
    return _serving(command, f"http://127.0.0.1:{port}", "/metrics", folder, env)


def prometheus(folder, targets):
    if not shutil.which("prometheus"):
        (pytest.fail if os.environ.get("CI") else pytest.skip)("needs Debian's prometheus package")
    folder.mkdir()
    address = f"127.0.0.1:{net.free_port()}"
    jobs = [{"job_name": "fleet", "static_configs": [{"targets": targets, "labels": {"fleet": 'a"b'}}]}]
    (folder / "config.yml").write_text(json.dumps({"global": {"scrape_interval": "500ms"}, "scrape_configs": jobs}))
    command = ["prometheus", "--config.file=config.yml", "--storage.tsdb.path=data", f"--web.listen-address={address}"]
    return _serving(command, f"http://{address}", "/-/ready", folder)
