"""The real engines and gateway, installed from PyPI once into a cache folder. A failed install fails the test."""

import asyncio
import contextlib
import fcntl
import hashlib
import os
import shutil
import subprocess
import sys
from pathlib import Path

import httpx
import psutil

from engine_stub.process import BUNDLED

DATA = Path(__file__).parents[1] / "data"
CACHE = Path(os.environ.get("FLEETCTL_TEST_CACHE") or Path.home() / ".cache" / "fleetctl-tests")
BETWEEN = ("0.29.0", "0.34.0", "1.0.0", "2.0.0", "2.6.0", "2.13.0", "2.22.4")
_GATEWAY = (DATA / "gateway-pins.txt").read_text().split()
PACKAGES = {
    "0.31.0": ["epistemic-graph==0.31.0"],
    "2.23.0": ["epistemic-graph==2.23.0"],
    "2.27.4": ["epistemic-graph-server==2.27.4"],
    "2.27.7": ["epistemic-graph-server==2.27.7"],
    "client-2.27.7": [
        "epistemic-graph==2.27.7",
        "annotated-types==0.8.0",
        "pydantic==2.14.4",
        "pydantic-core==2.50.5",
        "typing-inspection==0.4.5",
    ],
    **{version: [f"epistemic-graph=={version}"] for version in BETWEEN},
    "gateway": _GATEWAY,
    "gateway-1.26.4": ["agent-utilities==1.26.4"],  # with the same packages, and the client of engine 2.23
}
CLASSIC = ("0.31.0", "2.23.0")
REAL = (*CLASSIC, "2.27.7")


def install(name):
    key = hashlib.sha256(repr((PACKAGES[name], sys.version_info[:2])).encode()).hexdigest()[:8]
    folder = CACHE / f"{name}-{key}"
    CACHE.mkdir(parents=True, exist_ok=True)
    with (CACHE / f"{name}.lock").open("w") as lock:
        fcntl.flock(lock, fcntl.LOCK_EX)
        if not folder.exists():
            partial = CACHE / f"{name}.partial"
            shutil.rmtree(partial, ignore_errors=True)
            pip = [sys.executable, "-m", "pip", "install", "-q", "--no-deps", "--target", str(partial)]
            done = subprocess.run([*pip, *PACKAGES[name]], capture_output=True, text=True)
            assert done.returncode == 0, f"cannot install {name} from PyPI:\n{done.stderr[-2000:]}"
            partial.rename(folder)
    return folder


def official_client(version):
    """The folder to import it from. Up to 2.23, one package has both the engine and its client."""
    return install(f"client-{version}" if f"client-{version}" in PACKAGES else version)


def command(version):
    return BUNDLED if version == "bundled" else [str(install(version) / "bin" / "epistemic-graph-server")]


def official(version, script, *args, stdin=""):
    """Run a script with that version's official client importable, and return what it prints."""
    env = {**os.environ, "PYTHONPATH": str(install(version))}
    done = subprocess.run([sys.executable, "-c", script, *args], input=stdin, env=env, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    return done.stdout


def is_writing_its_log(engine):
    """0.31 acknowledges a write and then logs it, from another thread. A kill between the two would lose it."""
    for each in psutil.Process(engine.pid).threads() if engine.running else ():
        with contextlib.suppress(psutil.NoSuchProcess):  # other threads come and go
            thread = psutil.Process(each.id)
            if thread.name() == "eg-wal-writer":
                return thread.status() in (psutil.STATUS_RUNNING, psutil.STATUS_DISK_SLEEP)
    return False


async def counter(engine, series):
    """One of the engine's metrics, less the prefix of its name. A series is absent until it is first used."""
    lines = (await asyncio.to_thread(httpx.get, engine.metrics_url, timeout=60, verify=False)).text.splitlines()
    return sum(float(line.split()[-1]) for line in lines if line.startswith(f"epistemic_graph_{series} "))


async def until_it_has_swept(engine, loop):
    """Wait until one of 2.23's background loops has made a whole pass that began after this call."""
    series = f'background_loop_ticks_total{{loop="{loop}"}}'
    before = await counter(engine, series)
    async with asyncio.timeout(60):
        while await counter(engine, series) < before + 2:
            await asyncio.sleep(0.05)
