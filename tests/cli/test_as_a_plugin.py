"""`status --check` keeps to the conventions of monitoring plugins, and a closed pipe changes no exit code."""

import os
import re
import subprocess
import sys

import pytest

from engine_stub import net
from tests.helpers.graphs import put, sample
from tests.helpers.rig import environment, fleetctl, name_on


@pytest.mark.parametrize("words", [[], ["--context", "nope"], ["--timeout", "soon"], ["--no-such-flag"]])
async def test_a_bad_configuration_is_said_on_stdout(words):
    done = await fleetctl("status", "--check", *words)
    assert done.code == 3 and re.fullmatch(r"UNKNOWN: [^|\n]+\n", done.out)


async def test_only_the_performance_data_follows_a_bar(fleet):
    async with fleet.client(fleet.endpoints[0]) as client:
        await put(client, name_on(fleet.endpoints[1], fleet.endpoints, "a|b"), sample())
    done = await fleetctl("status", "--check", "--sample", 0, env=environment(fleet.credentials, fleet.endpoints))
    assert done.out.count("|") == 1 and "a/b" in done.out
    assert done.out.splitlines()[0].endswith("| shards_up=3;;;0;3 critical=1;;;0 warning=0;;;0")


@pytest.mark.parametrize(("words", "code"), [(["status", "--check"], 2), (["size"], 0), (["--help"], 0)])
def test_a_closed_pipe_changes_no_exit_code(words, code):
    reader, writer = os.pipe()
    os.close(reader)
    env = os.environ | {"GRAPH_SERVICE_ENDPOINTS": f"tcp://127.0.0.1:{net.free_port()}"}
    done = subprocess.run(
        [sys.executable, "-m", "console.main", *words], stdout=writer, stderr=writer, env=env, check=False
    )
    os.close(writer)
    assert done.returncode == code
