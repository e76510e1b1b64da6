"""Whatever a script could rely on in a released version is still there.

`tests/data/surface/` lists that, as release 0.3.0 had it. Add to it at each release. Take something out only with an
upgrade step in CHANGELOG.md.
"""

import json

import click
import pytest

from console.cli.root import fleetctl as root
from engine_stub import net
from engine_stub.fleet import LocalFleet
from tests.helpers import peers
from tests.helpers.graphs import put, sample
from tests.helpers.rig import environment, fleetctl, name_on

# The changelog gives the upgrade step for these.
GONE_IN_0_4 = {
    ".graphs[].action",
    ".action",
    ".graph",
    ".shard",
    ".result",
    ".why",
    ".saved_at",
    ".backup",
    ".previous",
}


def released(name):
    return json.loads((peers.DATA / "surface" / f"{name}.json").read_text())


def commands(command=root, path="fleetctl"):
    """Each one, with the traits of each of its flags and arguments."""
    yield (
        path,
        {
            name: traits(param)
            for param in command.params
            for name in (param.opts if isinstance(param, click.Option) else [f"argument {param.name}"])
        },
    )
    context = click.Context(command)
    for name in command.list_commands(context) if isinstance(command, click.Group) else ():
        yield from commands(command.get_command(context, name), f"{path} {name}")


def traits(param):
    """A script may rely on each of these."""
    found = ["is a switch" if getattr(param, "is_flag", False) else "takes a value"]
    found += ["repeats"] * param.multiple + ["optional"] * (not param.required)
    found += [f"may be {choice}" for choice in getattr(param.type, "choices", ())]
    return found + [f"defaults to {param.default}"] * (type(param.default) in (str, int, float))


def test_every_command_and_flag():
    now = dict(commands())
    for command, flags in released("commands").items():
        for flag, was in flags.items():
            assert set(was.split(", ")) <= set(now[command][flag]), (command, flag)
        assert [flag for flag, each in now[command].items() if "optional" not in each and flag not in flags] == []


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


async def watching_and_backing_up(run, fleet, folder, graph):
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


async def script(credentials, folder):
    """Runs every command that has --json, and some that fail. Returns each exit code and the shape of the JSON."""
    results = {}
    async with LocalFleet(2, secret=credentials.secret) as fleet:
        await fleet.populate(8, nodes=60, seed=1)
        spare, graph = (await fleet.add_shard()).endpoint, fleet.tenants[0].graph
        plan, saved = folder / "plan.json", folder / "saved.snap"
        env = environment(credentials, (), fleet.gateway.url)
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
        await watching_and_backing_up(run, fleet, folder, graph)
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
        await run("record", folder / "night.rec", "--duration", "0.5s", "--json")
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


@pytest.mark.slow
async def test_every_exit_code_and_documented_json_key(credentials, tmp_path):
    then, now = released("results"), await script(credentials, tmp_path)
    then["snapshot trim"]["exit code"] = 0  # the bundled engine of that release could not empty a ledger
    assert {name: now[name][0] for name in then} == {name: each["exit code"] for name, each in then.items()}
    for name, each in then.items():
        gone = {key.partition(":")[0] for key in set(each["keys"]) - now[name][1]}
        assert gone <= (GONE_IN_0_4 if name.startswith("snapshot restore") else set()), name
