"""What --verbose and child processes are given, and what they are not."""

import re

from console.settings import shell
from console.settings.secrets import Secret
from tests.helpers.graphs import props
from tests.helpers.rig import environment, fleetctl


async def test_verbose_logs_calls_and_decisions_but_no_secret_or_row(pair, credentials):
    await pair.old.add_node("a", "private-id", props(private="value"))
    await pair.rig.make_plan(to=(pair.target.endpoint,))
    env = environment(credentials, [pair.source.endpoint])
    done = await fleetctl("--verbose", "rebalance", "copy", pair.rig.path, "--yes", "--json", env=env)
    assert done.json["ok"] and re.search(rf"Z call {pair.source.endpoint} ToMsgpack 'a': ok in [\d.]+ ms", done.err)
    assert f"decision rebalance copy: load 'a' on {pair.target.endpoint}" in done.err
    assert credentials.secret not in done.err and "private" not in done.err


async def test_a_child_gets_only_the_secrets_that_it_needs(monkeypatch, tmp_path):
    for name in ("GRAPH_SERVICE_AUTH_SECRET", "FLEETCTL_BACKUP_KEY", "FLEETCTL_TOKEN"):
        monkeypatch.setenv(name, "hidden")
    await shell.hook("resume", f"env | grep =hidden > {tmp_path}/seen", {}, timeout=30)()
    assert (tmp_path / "seen").read_text() == "GRAPH_SERVICE_AUTH_SECRET=hidden\n"
    assert "=hidden" not in Secret("token", command="env").read()
