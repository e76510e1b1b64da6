"""The commands, flags, exit codes and JSON keys that scripts rely on."""

import asyncio
import contextlib
import json
import signal
import subprocess
import sys

import pytest

from console.watch.recording import Player
from probes.errors import FleetError
from tests.helpers.graphs import put, read, rows, sample, types, until
from tests.helpers.rig import environment, fleetctl, name_on
from tests.helpers.terminal import FLEETCTL, Terminal

HOSTILE = "[/b] \x1b]52;c;x\x07 図\u202e $(id)"


@pytest.fixture
def env(fleet):
    return environment(fleet.credentials, fleet.endpoints, fleet.gateway.url)


@pytest.fixture
async def planned(fleet, env, tmp_path):
    spare, path = await fleet.add_shard(), tmp_path / "plan.json"
    done = await fleetctl("rebalance", "plan", "--to", spare.endpoint, "-o", path, "--json", env=env)
    assert done.json == json.loads(path.read_text())
    assert {"format", "from", "to", "moves"} <= done.json.keys()
    assert {"graph", "source", "target"} <= done.json["moves"][0].keys()
    return path, spare


async def test_status_keys_and_check_codes(fleet, env):
    done = await fleetctl("status", "--json", "--check", "--sample", 0, env=env)
    assert (done.code, done.json["health"], done.json["findings"]) == (0, "ok", [])
    assert {"endpoint", "state", "breaker", "version", "graphs"} <= done.json["shards"][0].keys()
    assert done.json["sources"][0].keys() == {"name", "ok", "age_s", "error", "stale", "partial"}
    fleet.gateway.queue_depth = 20_000
    done = await fleetctl("status", "--check", "--sample", 0, env=env)
    assert (done.code, done.out.partition(" | ")[0]) == (
        1,
        "WARNING: shards 3 up; the ingest queue sqlite is long: 20,000",
    )
    await fleet.shards[fleet.endpoints[0]].kill()
    done = await fleetctl("status", "--json", "--sample", 0, env=env)
    assert (done.code, done.json["health"], done.json["shards"][0]["graphs"]) == (0, "critical", None)
    assert {"code", "severity", "subject", "summary", "next_step"} <= done.json["findings"][0].keys()
    await fleet.gateway.stop()
    assert (await fleetctl("status", "--check", "--gateway", fleet.gateway.url)).code == 2  # its list is remembered
    assert (await fleetctl("--gateway", fleet.gateway.url, "status")).code == 1
    assert (await fleetctl("status", "--check")).code == 3


async def test_tables_where_and_doctor_keep_outside_text_as_text(fleet, env):
    name = name_on(fleet.endpoints[1], fleet.endpoints, HOSTILE)
    async with fleet.client(fleet.endpoints[0]) as client:
        await put(client, name, sample())
    commands = (["status"], ["shards"], ["graphs"], ["where", name], ["repair"], ["doctor"], ["status", "--markdown"])
    results = await asyncio.gather(*(fleetctl(*words, env=env) for words in commands))
    assert [done.code for done in results] == [0] * len(commands)
    assert not {"\x1b", "\x07", "\u202e"} & set("".join(done.out + done.err for done in results))
    assert fleet.credentials.secret not in "".join(done.out + done.err for done in results)
    assert r"[/b] \x1b]52;c;x\x07 図" in results[2].out
    (row,) = (await fleetctl("graphs", "--misplaced", "--json", env=env)).json["graphs"]
    assert (row["graph"], row["owner"], row["nodes"], row["misplaced"]) == (name, fleet.endpoints[1], 12, True)
    tenant = fleet.tenants[0]
    found = (await fleetctl("where", "--tenant", tenant.name.upper(), "--json", env=env)).json
    assert (found["graph"], found["found_on"]) == (tenant.graph, [found["owner"]])


async def test_a_rebalance_step_by_step(fleet, env, planned):
    path, spare = planned
    refused = await fleetctl("rebalance", "copy", path, env=env)
    assert (refused.code, "list. Add --yes" in refused.err, list(spare.store.graphs)) == (1, True, ["__commons__"])
    assert "read-only" in (await fleetctl("rebalance", "copy", path, "--yes", "--read-only", env=env)).err
    for step, phase in (("copy", "copied"), ("cutover", "cut over")):
        assert (await fleetctl("rebalance", step, path, "--yes", "--json", env=env)).json["phase"] == phase
    assert "rebalance is unfinished" in (await fleetctl("status", "--sample", 0, env=env)).out
    assert f"rebalance cleanup {path}" in (await fleetctl("rebalance", "status")).out
    assert (await fleetctl("rebalance", "cleanup", path, "--yes", env=env)).code == 1
    fleet.gateway.switch([spare.endpoint])
    done = await fleetctl("rebalance", "cleanup", path, "--yes", env=env)
    assert (done.code, done.out.count("is safe to stop"), len(spare.store.graphs)) == (0, 3, 26)
    assert (await fleetctl("rebalance", "status", path, "--json", env=env)).json["graphs"] == {"deleted": 25}
    assert (await fleetctl("audit", "--json")).json["entries"][-1]["action"] == "rebalance cleanup"


async def test_a_shell_left_on_the_old_list_is_told_and_cannot_restore_to_a_former_owner(fleet, env, planned, tmp_path):
    (path, spare), graph, file = planned, fleet.tenants[0].graph, tmp_path / "g.snap"
    env["FLEETCTL_GATEWAY"] = ""
    assert (await fleetctl("snapshot", "save", graph, "-o", file, env=env)).code == 0
    done = await fleetctl("rebalance", "apply", path, "-y", "--pause=true", "--switch=true", "--resume=true", env=env)
    assert f"$GRAPH_SERVICE_ENDPOINTS is still the old one. Set it to {spare.endpoint}" in done.err
    assert "copying 25/25" in done.err
    checked = await fleetctl("status", "--check", "--json", "--sample", 0, env=env)
    (finding,) = checked.json["findings"]
    assert (checked.code, finding["code"]) == (1, "list_outdated")
    assert f"Set your endpoints to {spare.endpoint}" in finding["next_step"]
    through_the_gateway = env | {"FLEETCTL_GATEWAY": fleet.gateway.url}  # which was never switched
    assert (await fleetctl("status", "--check", "--sample", 0, env=through_the_gateway)).code == 2
    for words, code in ((["where", graph], 0), (["snapshot", "restore", file, "-y"], 1)):
        done = await fleetctl(*words, env=env)
        assert (done.code, f"Set your endpoints to {spare.endpoint}" in done.err) == (code, True)
    env["GRAPH_SERVICE_ENDPOINTS"] = spare.endpoint
    assert "unchanged" in (await fleetctl("snapshot", "restore", file, "-y", env=env)).out
    assert (await fleetctl("status", "--check", "--sample", 0, env=env)).code == 0


@pytest.mark.parametrize("number", [signal.SIGKILL, signal.SIGHUP, signal.SIGINT])
async def test_apply_survives_a_signal_while_the_writers_are_paused(fleet, env, planned, tmp_path, number):
    (path, spare), log = planned, tmp_path / "log"
    env["FLEETCTL_GATEWAY"] = ""
    words = ["rebalance", "apply", path, "--yes", *(f"--{n}=echo {n} >> {log}" for n in ("pause", "switch", "resume"))]
    sent = []

    async def strike(request, run):
        if request["method"] == "ToMsgpack" and log.exists() and not sent:
            sent.append(process.send_signal(number))
            await asyncio.sleep(0.2)
        return run()

    spare.intercept = strike
    process = await fleetctl(*words, env=env, wait=False)
    await process.communicate()
    status = await fleetctl("status", "--sample", 0, env=env)
    killed = number == signal.SIGKILL
    assert process.returncode == (-number if killed else 128 + number)
    assert log.read_text().split() == (["pause"] if killed else ["pause", "resume"])
    assert ("writers paused" in status.out) == killed
    assert (await fleetctl(*words, env=env)).code == 0
    assert log.read_text().split()[-3:] == ["pause", "switch", "resume"]
    assert len(spare.store.graphs) == 26  # with __commons__ and the record


async def test_another_host_s_dead_lock_is_named_and_can_be_removed(fleet, env, planned):
    async with fleet.client(fleet.endpoints[0]) as client:
        await client.create_graph("__fleetctl_lock.sam:bastion.0123.4567.0", "Agent")
    assert "locked by sam@bastion" in (await fleetctl("rebalance", "copy", planned[0], "--yes", env=env)).err
    assert (await fleetctl("rebalance", "unlock", "--yes", env=env)).code == 0
    assert (await fleetctl("rebalance", "copy", planned[0], "--yes", env=env)).code == 0


async def test_a_production_context_asks_for_its_name(fleet, planned, tmp_path):
    (tmp_path / "secret").write_text(fleet.credentials.secret + "\n")
    flags = ["--endpoints", ",".join(fleet.endpoints), "--secret-file", tmp_path / "secret", "--production"]
    assert (await fleetctl("context", "add", "prod", *flags)).code == 0
    assert (await fleetctl("context", "list", "--json")).json["current"] == "prod"

    def answer(word):
        with Terminal(*FLEETCTL, "rebalance", "copy", str(planned[0])) as terminal:
            terminal.expect("Type prod")
            terminal.type(f"{word}\n")
            return terminal.wait()

    assert [await asyncio.to_thread(answer, word) for word in ("y", "prod")] == [1, 0]


async def test_contexts_warn_of_what_would_surprise_and_can_be_removed(fleet, env):
    added = await fleetctl("context", "add", "eu", "--gateway", fleet.gateway.url, "--secret-file", "nowhere")
    assert (added.code, "does not exist yet" in added.err) == (0, True)
    warning = "eu is overridden by $GRAPH_SERVICE_ENDPOINTS: unset"  # and not by the gateway, which is the same
    for words in (["where", "g", "--context", "eu"], ["context", "use", "eu"]):
        assert warning in (await fleetctl(*words, env=env)).err
    assert "No context is current" in (await fleetctl("context", "remove", "eu")).out
    assert (await fleetctl("context", "list", "--json")).json == {"current": None, "contexts": []}


async def test_snapshots(fleet, env, tmp_path):
    graph, file = fleet.tenants[0].graph, tmp_path / "g.snap"
    assert (await fleetctl("snapshot", "save", graph, "-o", file, env=env)).code == 0
    assert (await fleetctl("snapshot", "diff", file, f"live:{graph}", "--json", env=env)).json["equal"]
    async with fleet.client(fleet.gateway.placement.owner(graph)) as client:
        before = await read(client, graph)
        await client.call("RemoveNode", graph, {"node_id": "memory-1"})
        assert (
            "nodes only in A  1: memory-1" in (await fleetctl("snapshot", "diff", file, f"live:{graph}", env=env)).out
        )
        assert (await fleetctl("snapshot", "restore", file, "--yes", env=env)).code == 1
        assert (await fleetctl("snapshot", "restore", file, "--yes", "--replace", env=env)).code == 0
        assert rows(await read(client, graph)) == rows(before)
        assert not [name for name in await types(client) if "fleetctl" in name]
    assert len((await fleetctl("snapshot", "list", "--json")).json["snapshots"]) == 1
    pruned = await fleetctl("snapshot", "prune", "--keep", 0, "--older-than", 0, "--yes", "--json")
    assert len(pruned.json["deleted"]) == 1


async def test_record_and_replay(fleet, env, tmp_path):
    process = await fleetctl("record", tmp_path / "r.db", env=env, wait=False)

    def has_a_frame():
        with contextlib.suppress(FleetError), contextlib.closing(Player(tmp_path / "r.db")):
            return True

    await until(has_a_frame)
    process.terminate()
    assert (b"Recorded" in (await process.communicate())[0], process.returncode) == (True, 0)
    assert len((await fleetctl("replay", tmp_path / "r.db", "--json")).json["shards"]) == 3


@pytest.mark.slow
async def test_size_calibrate_and_drill(env, tmp_path):
    done = await fleetctl("size", "--residents", "200k", "--scale", "5x", "--active", "2%", "--json")
    assert (done.json["model"], done.json["inputs"]["residents"], done.json["needs"]["nodes"]) == (
        "residents",
        10**6,
        100,
    )
    assert (await fleetctl("size", "--model", "platform", "--agents", "1M", "--json")).json["needs"]["llm_keys"] == 100
    live = (await fleetctl("size", "--live", "--shards", 4, "--json", env=env)).json
    assert (live["inputs"]["have_engine_shards"], live["hottest"]["change"]["to_shards"]) == (3, 4)
    assert (await fleetctl("calibrate", env=env)).code == 1  # on a fleet it asks first
    measured = await fleetctl("calibrate", "--residents", 100, "--seconds", 0.01, "--json")
    assert "bundled engine" in measured.json["subject"]
    sized = (await fleetctl("size", "--calibration", "bundled", "--json")).json
    assert sized["input_basis"]["writes_per_shard"] == "measured"
    drilled = await fleetctl("drill", "baseline", "--circuits", 10, "--seed", 2, "--json", env=env)
    assert {"circuits", "completed", "lost_writes", "p50_s", "p99_s", "bottleneck"} <= drilled.json.keys()


@pytest.mark.parametrize(
    ("words", "code", "said"),
    [
        ("size --active 150%", 2, "more than 100%"),
        ("size nowhere.toml", 2, "cannot read nowhere.toml"),
        ("size --set active", 2, "NAME=VALUE"),
        ("size --agents 1M", 2, "add --model platform"),
        ("size --have engine_shard=3", 2, "did you mean 'engine_shards'"),
        ("status --check --bogus", 3, "No such option"),
        ("--bogus status --check", 3, "No such option"),
        ("snapshot prune --older-than 30 --yes", 2, "such as 30d"),
        ("context remove nope", 2, "there are none yet"),
        ("stauts", 2, "did you mean 'status'"),
        ("status", 1, "fleetctl demo"),
        ("status --context nope", 2, "unknown context"),
        ("status --gateway ftp://x", 2, "--gateway: expected an address"),
        ("where", 2, "GRAPH or --tenant"),
        ("rebalance plan --endpoints tcp://127.0.0.1:1 --add 127.0.0.1:2", 2, "socket path"),
        ("rebalance copy README.md", 2, "is not a plan"),
        ("snapshot diff README.md README.md", 1, "not a fleetctl snapshot"),
        ("snapshot diff acme README.md", 1, "write live:acme"),
        ("rebalance status", 2, "no rebalance is unfinished"),
        ("replay README.md --json", 1, "fleetctl record"),
        ("drill basline", 2, "did you mean 'baseline'"),
        ("calibrate --binary README.md", 1, "cannot run"),
        ("demo", 1, "needs a terminal"),
    ],
)
async def test_bad_input_names_its_cause(words, code, said):
    done = await fleetctl(*words.split())
    assert (done.code, said in done.err) == (code, True), done.err
    assert done.out.startswith("UNKNOWN") if code == 3 else not done.out


@pytest.mark.parametrize("words", [["size", "--residents", "1M"], ["--help"]])
def test_size_and_help_load_neither_textual_nor_httpx(words):
    done = subprocess.run([sys.executable, "-X", "importtime", *FLEETCTL[1:], *words], capture_output=True, text=True)
    loaded = {line.rpartition("|")[2].strip() for line in done.stderr.splitlines()}
    assert (done.returncode, "click" in loaded, loaded & {"textual", "httpx", "requests"}) == (0, True, set())


async def test_with_nothing_configured_it_says_how_to_connect_and_completes_commands():
    assert "fleetctl demo" in (await fleetctl()).out
    assert "_FLEETCTL_COMPLETE" in (await fleetctl("completion", "zsh")).out
    typed = {"_FLEETCTL_COMPLETE": "bash_complete", "COMP_WORDS": "fleetctl drill pool", "COMP_CWORD": "2"}
    assert (await fleetctl(env=typed)).out == "plain,pool-ceiling\n"


async def test_the_demo_fleet_runs_alone():
    process = await fleetctl("demo", "--serve", "--json", wait=False)
    served = json.loads(await process.stdout.readuntil(b"\n}\n"))
    assert (await fleetctl("status", "--check", "--sample", 0, env=served["env"])).code == 0
    process.terminate()
    await process.communicate()
    assert process.returncode == 0
