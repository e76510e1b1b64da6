"""The real commands, engines and clients: a shard is added and another removed, while nobody stops writing."""

import asyncio
import json
import os
import re
import shlex
import signal
import subprocess
import sys
from pathlib import Path

import msgpack
import pytest

from engine_stub import net
from probes.engine import snapshot
from probes.placement import Affinity, Placement, uses_affinity
from tests.helpers import peers
from tests.helpers.graphs import props, read, sample, types, write
from tests.helpers.relayed import Relayed
from tests.helpers.rig import environment, fleetctl

pytestmark = pytest.mark.slow

SCRIPT = Path(peers.__file__).with_name("official_writers.py")


class Writers:
    async def start(self, version, secret):
        env = {**os.environ, "PYTHONPATH": str(peers.install(version))}
        self.process = await asyncio.create_subprocess_exec(
            *(sys.executable, "-P", SCRIPT, secret, str(version == "2.23.0")),
            env=env,
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
        )

    async def roll(self, listed):
        """Returns how many writes have been acknowledged so far."""
        self.process.stdin.write(json.dumps(listed).encode() + b"\n")
        return int(await self.process.stdout.readline())

    async def stop(self):
        self.process.stdin.close()
        return json.loads((await self.process.communicate())[0])


@pytest.fixture
async def writers():
    yield (made := Writers())
    if made.process.returncode is None:
        made.process.kill()
        await made.process.wait()


@pytest.fixture
async def relays():
    started = []

    async def start(*words, env):
        started.append(await fleetctl("rebalance", "relay", *words, env=env, wait=False))
        assert b"Relaying" in await started[-1].stdout.readline(), await started[-1].stderr.read()
        return started[-1]

    yield start
    for relay in started:
        if relay.returncode is None:
            relay.kill()
        await relay.wait()


def as_modelled(content):
    edges = [[a, b, msgpack.unpackb(data)] for a, b, data in content.edges]
    return {
        "nodes": {node: msgpack.unpackb(data) for node, data in content.nodes.items()},
        "edges": sorted(edges, key=lambda edge: edge[2]["serial"]),
        "vectors": {node: snapshot.vector_floats(vector) for node, vector in content.embeddings.items()},
    }


@pytest.mark.parametrize("version", peers.CLASSIC)
async def test_a_shard_is_added_and_one_removed_under_the_official_clients(
    engines, credentials, writers, relays, tmp_path, version
):
    leaving, staying, joining = [await engines(version) for _ in range(3)]
    folder = leaving.folder.parent

    def point(link, path):
        """As DNS or a Service would."""
        (folder / "next").symlink_to(path)
        (folder / "next").replace(folder / link)

    asked_about = set()

    def accepting(graphs):
        return [word for graph in sorted(graphs) for word in ("--accept-deleted", graph)]

    async def rebalance(*words, listed):
        """Returns what it said last, and the graphs that it asked about on the way.

        The clients are still at work, so any step may find a graph that one has just emptied.
        """
        accepted = set()
        while True:
            done = await fleetctl("rebalance", *words, *accepting(accepted), env=environment(credentials, listed))
            if done.code == 0:
                asked_about.update(accepted)
                return done.out, accepted
            asked = set(re.findall(r"--accept-deleted ([\w.]+)", done.out + done.err)) - {*accepted, "GRAPH"}
            assert asked, done.out + done.err
            accepted |= asked

    point("a.sock", leaving.socket_path)
    first, added = f"unix://{folder}/a.sock", f"tcp://{net.LOOPBACK}:{net.free_port()}"
    old, grown, shrunk = [first, staying.endpoint], [first, staying.endpoint, added], [staying.endpoint, added]
    await writers.start(version, credentials.secret)
    await writers.roll(old)

    add = tmp_path / "add.json"
    await rebalance("plan", "--add", added, "--dial", f"{added}={joining.endpoint}", "-o", add, listed=old)
    await relays(add, *accepting(asked_about), env=environment(credentials, old))
    before = await writers.roll(grown)
    said, _ = await rebalance("live", add, "--yes", "--look", "0.3", listed=grown)
    assert "cleanup" in said
    said, asked_behind_the_relay = await rebalance("cleanup", add, "--yes", listed=grown)
    assert "handover" in said

    remove = tmp_path / "remove.json"
    await rebalance("plan", "--remove", first, "--dial", f"{first}={leaving.endpoint}", "-o", remove, listed=grown)
    listen = ("--listen", f"unix://{folder}/relay.sock")
    relay = await relays(remove, *listen, *accepting(asked_about), env=environment(credentials, grown))
    point("a.sock", folder / "relay.sock")
    await writers.roll(grown)
    said, _ = await rebalance("live", remove, "--yes", "--look", "0.3", listed=grown)
    assert "Roll every client" in said
    after = await writers.roll(shrunk)
    said, _ = await rebalance("cleanup", remove, "--yes", listed=shrunk)
    assert "Stop the relay" in said
    relay.send_signal(signal.SIGTERM)
    assert await relay.wait() == 0

    result = await writers.stop()
    assert (result["faults"], after > before + 50) == ([], True)
    # The relay vouches for a deletion that it carried. After the last roll, clients no longer go through it.
    assert asked_behind_the_relay <= set(result["emptied"])
    assert asked_about <= {*result["emptied"], *result["deleted"]}
    placement = Placement(shrunk, Affinity() if uses_affinity(version) else None)
    homes = {staying.endpoint: staying, added: joining}
    for name, expected in result["graphs"].items():
        assert as_modelled(await read(homes[placement.owner(name)].client, name)) == expected, name
    held = [name for engine in (leaving, staying, joining) for name in await types(engine.client)]
    assert sorted(name for name in held if name != "__commons__") == sorted(result["graphs"])


async def test_after_kill_9_the_relay_resumes_on_its_routes_and_can_hand_its_port_over(
    engines, credentials, relays, tmp_path
):
    source, target = await engines("0.31.0"), await engines("0.31.0")
    rig = Relayed(credentials, [source], target)
    graph, env = rig.graph(), environment(credentials, rig.old)
    await write(rig.before, graph, sample())
    await rig.make_plan(add=(rig.name,), dial={rig.name: target.endpoint})
    relay = await relays(rig.path, env=env)
    await rig.steps("live")
    await rig.client.add_node(graph, "after", props())
    relay.kill()
    await relay.wait()
    status = await fleetctl("status", "--json", env=environment(credentials, rig.plan.new))
    (stopped,) = [finding for finding in status.json["findings"] if finding["code"] == "relay_stopped"]
    relay = await relays(*shlex.split(stopped["command"])[3:], env=env)
    client = rig.connect()
    assert await client.node(graph, "after") is not None
    await rig.steps("cleanup")

    await client.add_embedding(graph, "after", [1.0] * 8)
    connection = await client.connect()
    handover = await fleetctl("rebalance", "handover", rig.path, "--yes", env=env, wait=False)
    assert b"Restart the engine" in await handover.stderr.readline()
    held = asyncio.ensure_future(client.add_node(graph, "held", props()))
    await target.kill()
    target.port = int(rig.name.rpartition(":")[2])
    target.endpoint = rig.name
    await target.start()
    await held
    assert (await handover.wait(), await client.connect()) == (0, connection)
    content = await read(rig.connect(), graph)
    assert ("held" in content.nodes, "after" in content.embeddings) == (True, True)
    await rig.close()
    assert await relay.wait() == 0
