import contextlib
import os
import tempfile
from pathlib import Path
from types import SimpleNamespace

import hypothesis
import pytest

from console.support import command
from engine_stub import net
from engine_stub.fleet import LocalFleet
from engine_stub.process import EngineProcess, local_credentials
from probes.engine.writer import WritingClient
from tests.helpers import impatience, peers
from tests.helpers.graphs import sample, until, write
from tests.helpers.rig import PATIENCE_S, Rig
from tests.helpers.scene import Scene

hypothesis.settings.register_profile("seeded", derandomize=True, max_examples=60, deadline=None, database=None)
hypothesis.settings.load_profile("seeded")
# Without these, an s3:// path in a test would reach Amazon, and ask the host's metadata service for credentials.
NO_BUCKET = {"AWS_ENDPOINT_URL": "http://127.0.0.1:1", "AWS_ACCESS_KEY_ID": "none", "AWS_SECRET_ACCESS_KEY": "none"}
PLATFORM = (
    "GRAPH_",
    "FLEETCTL_",
    "EPISTEMIC_",
    "MEDULLA_",
    "AWS_",
    "ENGINE_",
    "KG_",
    "A2A_",
    "APP_PROFILE",
    "NO_COLOR",
)


@pytest.fixture(autouse=True)
def isolated(tmp_path, monkeypatch):
    """No test sees or touches the settings and state of whoever runs it."""
    for name in [name for name in os.environ if name.startswith(PLATFORM)]:
        monkeypatch.delenv(name)
    monkeypatch.delenv("PYTHONDONTWRITEBYTECODE", raising=False)  # or each command that we run compiles the source
    for name, value in NO_BUCKET.items():
        monkeypatch.setenv(name, value)
    monkeypatch.setenv("FLEETCTL_TIMEOUT", str(PATIENCE_S))
    command.show_for(())
    monkeypatch.setenv("TERM", "xterm-256color")
    monkeypatch.setenv("TMPDIR", str(tmp_path))  # for the commands that a test kills
    for kind in ("CONFIG", "STATE", "DATA"):
        monkeypatch.setenv(f"XDG_{kind}_HOME", str(tmp_path / kind.lower()))


@pytest.fixture(autouse=True)
def same_ports_in_every_run(request, monkeypatch):
    """A shard's port is part of its name, and names decide where graphs are placed. So a failure replays."""
    seed = request.node.nodeid + os.environ.get("PORT_SEED", "")
    with contextlib.closing(net.PortPool(seed)) as pool:
        monkeypatch.setattr(net, "ports", pool)
        yield


@pytest.fixture
def credentials():
    return local_credentials("test-secret-4f9a")


@pytest.fixture
def freeze():
    """Freezes a shard, and gives that one alone a short timeout in this process."""
    with contextlib.ExitStack() as stack:

        def freeze(shard):
            stack.enter_context(impatience.with_shard(shard.endpoint))
            shard.freeze()

        yield freeze


@pytest.fixture
async def engines(credentials):
    """Starts engine processes by version. Each has a `client`, and `crash()` is kill -9 and a restart."""
    started = []

    async def start(version, *, credentials=credentials, **options):
        engine = EngineProcess(peers.command(version), Path(folder) / str(len(started)), credentials, **options)
        engine.client = WritingClient(engine.endpoint, credentials, timeout=60)
        started.append(engine)

        async def crash():
            await until(lambda: not peers.is_writing_its_log(engine))
            await engine.kill()
            engine.client.close()
            await engine.start()

        engine.crash = crash
        await engine.start()
        await engine.client.hello()
        return engine

    with tempfile.TemporaryDirectory(prefix="eg") as folder:  # short, for the socket paths
        yield start
        for engine in started:
            engine.client.close()
            await engine.kill()


@pytest.fixture
async def fleet(credentials):
    async with LocalFleet(3, secret=credentials.secret) as fleet:
        await fleet.populate(24, nodes=200, seed=1)
        yield fleet


@pytest.fixture
async def pair(credentials):
    """Two bundled shards, and a plan that moves the graphs a, b and c from the first to the second."""
    async with LocalFleet(1, secret=credentials.secret) as fleet:
        source, target = fleet.shards[fleet.endpoints[0]], await fleet.add_shard()
        async with fleet.client(source.endpoint) as old, fleet.client(target.endpoint) as new:
            for seed, graph in enumerate("abc"):
                await write(old, graph, sample(seed))
            await old.checkpoint()
            rig = Rig(credentials, [source.endpoint])
            await rig.make_plan(to=(target.endpoint,))
            yield SimpleNamespace(fleet=fleet, source=source, target=target, old=old, new=new, rig=rig)


@pytest.fixture
async def scene(request, engines, credentials, tmp_path):
    """Two engines of the version given as its parameter, and a plan to move the graphs a and b between them."""
    return await Scene(await engines(request.param), await engines(request.param), credentials, tmp_path).set_up()
