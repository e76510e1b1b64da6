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
async def _serving(command, url, ready, folder, env=None, tls=None):
    http = Web(timeout=30, tls=tls)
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


def gateway(folder, endpoints, secret, version="0.48.0"):
    packages = ["gateway"] if version == "0.48.0" else [f"gateway-{version}", "2.23.0", "gateway"]
    folder.mkdir()
    port = net.free_port()
    env = {
        "PATH": os.environ["PATH"],
        "HOME": str(folder),
        "PYTHONPATH": os.pathsep.join(str(peers.install(name)) for name in packages),
        "GRAPH_SERVICE_ENDPOINTS": ",".join(endpoints),
        "GRAPH_SERVICE_AUTH_SECRET": secret,
    }
    command = [sys.executable, "-S", "-P", str(Path(__file__).with_name("real_gateway.py")), str(port)]
    return _serving(command, f"http://127.0.0.1:{port}", "/metrics", folder, env)


def require(program):
    if not shutil.which(program):
        (pytest.fail if os.environ.get("CI") else pytest.skip)(f"needs Debian's {program} package")


def prometheus(folder, jobs=(), *flags, tls=None, more=None):
    """Each job is its targets and their labels."""
    require("prometheus")
    folder.mkdir(exist_ok=True)
    address = f"127.0.0.1:{net.free_port()}"
    scrapes = [
        {"job_name": f"job{index}", "static_configs": [{"targets": targets, "labels": {"job": "fleet", **labels}}]}
        for index, (targets, labels) in enumerate(jobs)
    ]
    (folder / "config.yml").write_text(
        json.dumps({"global": {"scrape_interval": "500ms"}, "scrape_configs": scrapes, **(more or {})})
    )
    command = ["prometheus", "--config.file=config.yml", "--storage.tsdb.path=data", f"--web.listen-address={address}"]
    return _serving([*command, *flags], f"{'https' if tls else 'http'}://{address}", "/-/ready", folder, tls=tls)


def prometheus_holding(folder, text):
    """One that has these samples, in OpenMetrics text, as if it had scraped them."""
    require("promtool")
    folder.mkdir()
    (folder / "samples").write_text(f"{text}# EOF\n")
    backfill = ["promtool", "tsdb", "create-blocks-from", "openmetrics", "samples", "data"]
    subprocess.run(backfill, cwd=folder, check=True, capture_output=True)
    return prometheus(folder)


def victoria_metrics(folder):
    require("victoria-metrics")
    folder.mkdir()
    address = f"127.0.0.1:{net.free_port()}"
    command = ["victoria-metrics", "-storageDataPath=data", f"-httpListenAddr={address}"]
    return _serving(command, f"http://{address}", "/health", folder)


def alertmanager(folder, webhook):
    require("prometheus-alertmanager")
    folder.mkdir()
    address, route = f"127.0.0.1:{net.free_port()}", {"receiver": "hook", "group_wait": "1s", "group_interval": "1s"}
    config = {"route": route, "receivers": [{"name": "hook", "webhook_configs": [{"url": webhook}]}]}
    (folder / "config.yml").write_text(json.dumps(config))
    flags = ["--config.file=config.yml", "--storage.path=data", "--cluster.listen-address="]
    command = ["prometheus-alertmanager", *flags, f"--web.listen-address={address}"]
    return _serving(command, f"http://{address}", "/-/ready", folder)
