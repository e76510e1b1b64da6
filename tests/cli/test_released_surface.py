"""Whatever a script could rely on in a released version is still there. Both versions are run, side by side."""

import json
import os
import subprocess
import sys

import pytest

from engine_stub import net
from engine_stub.fleet import LocalFleet
from tests.helpers import peers, released
from tests.helpers.graphs import put, sample
from tests.helpers.rig import environment, fleetctl, name_on

LIST_THE_COMMANDS = """
import json
import click
from console.cli.root import fleetctl

def walk(command, path):
    yield path, {
        name: {
            "takes a value": not getattr(param, "is_flag", False),
            "repeats": param.multiple,
            "required": param.required,
            "choices": sorted(getattr(param.type, "choices", ())),
            "default": param.default if isinstance(param.default, (str, int, float)) else None,
        }
        for position, param in enumerate(command.params)
        for name in (param.opts if isinstance(param, click.Option) else ["argument " + param.name])
    }
    context = click.Context(command)
    for name in command.list_commands(context) if isinstance(command, click.Group) else ():
        yield from walk(command.get_command(context, name), f"{path} {name}")

print(json.dumps(dict(walk(fleetctl, "fleetctl"))))
"""


@pytest.fixture(params=released.COMMITS)
def commit(request):
    return request.param


@pytest.fixture
def release(tmp_path, commit):
    return released.unpack(tmp_path / "released", commit)


def commands(env):
    words = [sys.executable, "-c", LIST_THE_COMMANDS]
    return json.loads(subprocess.run(words, env=os.environ | env, capture_output=True, check=True).stdout)


def test_every_command_and_flag(release):
    then, now = commands(release), commands({})
    assert len(then) > 30
    assert then != now, "the released code must be what ran"
    for command, flags in then.items():
        for flag, was in flags.items():
            is_now = now[command][flag]
            assert set(was.pop("choices")) <= set(is_now["choices"]), (command, flag)
            assert was.pop("required") or not is_now["required"], (command, flag)
            assert was.items() <= is_now.items(), (command, flag)
        newly_required = [flag for flag, each in now[command].items() if each["required"] and flag not in flags]
        assert newly_required == [], command


def shapes(document, path=""):
    """Each key's path, with the kind of its value."""
    if isinstance(document, dict):
        for key, value in document.items():
            by_chance = "://" in key or path.endswith(
                (".phases", ".routes")
            )  # ports, and so graphs' names, differ between fleets
            name = "*" if by_chance else key
            yield f"{path}.{name}"
            yield from shapes(value, f"{path}.{name}")
    elif isinstance(document, list):
        for item in document:
            yield from shapes(item, f"{path}[]")
    elif document is not None:
        yield f"{path}: {'text' if isinstance(document, str) else 'flag' if isinstance(document, bool) else 'number'}"


async def since_the_first_release(run, fleet, folder, graph):
    backups, lost = folder / "backups", fleet.endpoints[0]
    await run("tenants", "--json")
    await run("top", "--json", "--sample", 0.1)
    await run("snapshot trim", graph, "--yes", "--json")
    for name in ("snapshot save # all", "snapshot save # all again"):
        await run(name, "--all", "-o", backups, "--json")
    await run("snapshot list # backups", backups, "--json")
    await run("snapshot verify", backups, "--json")
    await run("snapshot restore # one graph", backups, "--graph", graph, "--yes", "--json")
    await fleet.wipe(lost)
    await run("snapshot restore # a shard", backups, "--lost", lost, "--yes", "--json")
    await run("snapshot restore # everything", backups, "--yes", "--json")
    await run("snapshot prune # backups", backups, "--older-than", 0, "--yes", "--json")


async def moving_live(run, fleet, folder, env):
    """After the script's first move, which left one shard."""
    name, plan = f"tcp://{net.LOOPBACK}:{net.free_port()}", folder / "live.json"
    engine = (await fleet.add_shard()).endpoint
    await run("rebalance plan # live", "--to", name, "--json")
    await run("rebalance plan # dial", "--add", name, "--dial", f"{name}={engine}", "-o", plan, "--json")
    relay = await fleetctl("rebalance", "relay", plan, "--json", env=env, wait=False)
    try:
        await relay.stdout.readuntil(b"\n}")
        fleet.gateway.switch(json.loads(plan.read_text())["to"])
        await run("rebalance live", plan, "--look", 0, "--yes", "--json")
        await run("rebalance status # live", plan, "--json")
        await run("rebalance cleanup # live", plan, "--yes", "--json")
        await run("rebalance handover", plan, "--restart", "true", "--wait", "0.1s", "--yes", "--json")
    finally:
        relay.terminate()
        await relay.communicate()


async def script(credentials, folder, code, commit):
    """Runs every command that has --json, and some that fail. Returns each exit code and the shape of the JSON."""
    results = {}
    async with LocalFleet(2, secret=credentials.secret) as fleet:
        await fleet.populate(8, nodes=60, seed=1)
        spare, graph = (await fleet.add_shard()).endpoint, fleet.tenants[0].graph
        plan, saved = folder / "plan.json", folder / "saved.snap"
        env = environment(credentials, (), fleet.gateway.url) | code
        env |= {f"XDG_{kind}_HOME": str(folder / kind) for kind in ("STATE", "CONFIG")}

        async def run(name, *words):
            done = await fleetctl(*name.partition(" #")[0].split(), *words, env=env)
            results[name] = done.code, set(shapes(done.json))

        await run("context add", "one", "--gateway", fleet.gateway.url)
        for name in ("context list", "doctor", "graphs"):
            await run(name, "--json")
        await run("shards", "--json", "--sample", 0)
        await run("where", graph, "--json")
        await run("snapshot save", graph, "-o", saved, "--json")
        await run("snapshot save # to the archive", graph, "--json")
        await run("snapshot diff", saved, f"live:{graph}", "--json")
        await run("snapshot restore", saved, "--as", "beside", "--yes", "--json")
        await run("snapshot list", "--json")
        await run("snapshot prune", "--older-than", 0, "--keep", 0, "--yes", "--json")
        if commit != released.FIRST:
            await since_the_first_release(run, fleet, folder, graph)
        async with fleet.client(fleet.endpoints[0]) as client:
            await put(client, name_on(fleet.endpoints[1], fleet.endpoints), sample())
        await run("status # critical", "--check", "--json", "--sample", 0)
        await run("repair # report", "--json")
        await run("repair", "--yes", "--json")
        await run("status", "--check", "--json", "--sample", 0)
        await run("rebalance plan", "--to", spare, "-o", plan, "--json")
        await run("rebalance copy # unconfirmed", plan)
        await run("rebalance cleanup # too early", plan, "--yes")
        for step in ("copy # first", "abort", "copy", "cutover"):
            await run(f"rebalance {step}", plan, "--yes", "--json")
        await run("status # warning", "--check", "--sample", 0)
        await run("rebalance status", plan, "--json")
        fleet.gateway.switch([spare])
        await run("rebalance cleanup", plan, "--yes", "--json")
        await run("rebalance apply", plan, "--pause=true", "--switch=true", "--resume=true", "--yes", "--json")
        await run("rebalance unlock", "--yes", "--json")
        # The released version can crash if it ends while it is still opening its HTTP client, so give it time.
        await run("record", folder / "night.rec", "--duration", "5s", "--json")
        if commit != released.FIRST:
            await moving_live(run, fleet, folder, env)
        await run("replay", peers.DATA / "format-1" / "recording.sqlite", "--json")
        await run("audit", "--json")
        await run("size", "--residents", "100k..200k", "--have", "engine_shards=3", "--growth", "5%", "--json")
        for model in ("platform", "runtime"):
            await run(f"size # {model}", "--model", model, "--json")
        await run("size # inputs", "--inputs", "--json")
        await run("size # bad input", "--active", "150%")
        await run("status # bad usage", "--check", "--bogus")
        await run("drill # list", "--list", "--json")
        await run("drill", "baseline", "--circuits", 5, "--json")
        await run("calibrate", "--bundled", "--residents", 50, "--seconds", 0.01, "--json")
    return results


# Keys that name what one run happened to measure.
BY_CHANCE = (".figures.", ".scale.", ".time_shares.", ".notes[]", ".warnings[]")


@pytest.mark.slow
@pytest.mark.timeout(1200)  # it runs its commands one after another, each in a new process
async def test_every_exit_code_and_json_key(credentials, tmp_path, release, commit):
    then = await script(credentials, tmp_path / "then", release, commit)
    now = await script(credentials, tmp_path / "now", {}, commit)
    assert {code for code, _ in then.values()} == {0, 1, 2, 3}
    assert {name: code for name, (code, _) in now.items()} == {name: code for name, (code, _) in then.items()}
    for name, (_, keys) in then.items():
        missing = {key for key in keys - now[name][1] if not any(part in key for part in BY_CHANCE)}
        assert missing == set(), name
