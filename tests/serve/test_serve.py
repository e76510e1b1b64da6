"""The unattended process, as Prometheus and an operator see it."""

import contextlib
import itertools
import json
import re
import subprocess
import time
from dataclasses import replace
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from threading import Thread

import httpx
import pytest
from prometheus_client import CollectorRegistry, generate_latest

from console.serve import alerts, series
from console.settings.secrets import Secret
from console.store.backup_folder import BackupFolder
from engine_stub import net
from tests.helpers import full_disk, servers
from tests.helpers.graphs import types, until, when
from tests.helpers.rig import environment, fleetctl, look


class Serving:
    def __init__(self, process, address):
        self.process, self.address = process, address

    async def get(self, path="/metrics"):
        with contextlib.suppress(httpx.TransportError):
            async with httpx.AsyncClient() as web:
                return (await web.get(f"http://{self.address}{path}")).text
        return ""

    async def shows(self, *lines):
        async def has_them():
            page = await self.get()
            return all(line in page for line in lines)

        await when(has_them)

    async def stop(self):
        self.process.terminate()
        _, log = await self.process.communicate()
        assert self.process.returncode == 0 and b"Traceback" not in log, log
        return log.decode().splitlines()


@contextlib.asynccontextmanager
async def serving(site, *words):
    address = f"127.0.0.1:{net.free_port()}"
    env = environment(site.credentials, site.rig.settings.endpoints) | {"FLEETCTL_BACKUP_DIR": str(site.folder)}
    site.folder.mkdir(exist_ok=True)
    process = await fleetctl("serve", "--listen", address, *words, env=env, wait=False)
    try:
        yield Serving(process, address)
    finally:
        if process.returncode is None:
            process.kill()
            await process.wait()


async def test_it_serves_findings_takes_backups_and_tells_the_record(site):
    async with serving(site, "--backup-every", "2s") as serve:
        await serve.shows('fleetctl_backup_runs_total{result="complete"} 1', f'up{{endpoint="{site.first}"}} 1.0')
        assert await serve.get("/healthz") == "ok\n"
        await site.fleet.shards[site.first].kill()
        down = f'fleetctl_finding{{code="shard_down",severity="critical",subject="{site.first}"}} 1.0'
        await serve.shows(down, f'fleetctl_shard_up{{endpoint="{site.first}"}} 0.0', 'code="backup_failed"')
        page = await serve.get()
        assert f'fleetctl_shard_graphs{{endpoint="{site.first}"}}' not in page and site.credentials.secret not in page

        async def a_colleague_sees_it():
            return "is down" in (await site.ok("events", account="new")).out

        await when(a_colleague_sees_it)
        log = await serve.stop()
    servers.require("promtool")
    subprocess.run(["promtool", "check", "metrics"], input=page.encode(), check=True)
    assert sum(f"critical {site.first} is down" in line for line in log) == 1 and log[-1].endswith("Stopped.")
    assert all(re.match(r"\S+Z (ok|info|warning|critical) ", line) for line in log)
    backups = sorted(BackupFolder(site.folder).backups(), key=lambda backup: backup.started_at)
    assert all(one.finished_at <= other.started_at for one, other in itertools.pairwise(backups))


async def test_two_at_once_raise_no_alarm_and_a_read_only_one_writes_nothing(site):
    async with serving(site, "--read-only") as serve:
        await serve.shows("fleetctl_write_test_enabled 0.0", "fleetctl_shard_graphs")
        assert any("a full disk" in line for line in await serve.stop())
    assert not [name for name in await types(site.clients[site.first], everything=True) if "fleetctl" in name]
    async with serving(site, "--backup-every", "1s") as one, serving(site, "--backup-every", "1s") as other:
        await until(lambda: len(BackupFolder(site.folder).ids()) >= 3)
        logs = [line for serve in (one, other) for line in await serve.stop()]
    assert not [line for line in logs if " critical " in line or "failed" in line] and await site.findings() == {}


@pytest.mark.slow
async def test_a_full_disk_on_2_23_becomes_critical(real_site):
    site = await real_site("2.23.0", shards=2)
    await full_disk.prepare(site.engines[site.first])
    async with serving(site) as serve:

        async def has_a_record():
            return any("_record." in name for name in await types(site.clients[site.first], everything=True))

        await when(has_a_record)
        full_disk.fill(site.engines[site.first])
        await serve.shows(f'code="disk_failing",severity="critical",subject="{site.first}"')


async def test_stale_figures_are_not_served(site):
    served = series.Served(await look(site.rig.settings), time.monotonic())
    (registry := CollectorRegistry()).register(served)
    assert b"fleetctl_shard_up" in generate_latest(registry)
    served.judged_at -= series.STALE_AFTER_S
    assert re.findall(rb"(?m)^\w+", generate_latest(registry)) == [b"fleetctl_last_poll_timestamp_seconds"]


def test_a_secret_command_may_leave_a_process_behind(tmp_path):
    wait = f"(for _ in $(seq 600); do [ -e {tmp_path}/read ] && break; sleep 0.1; done; touch {tmp_path}/ended) &"
    assert Secret("secret", command=f"{wait} echo value").read() == "value"
    assert not (tmp_path / "ended").exists()
    (tmp_path / "read").touch()


@pytest.mark.slow
async def test_a_dead_shard_pages_once_and_then_resolves(site, tmp_path):
    received = []

    class Hook(BaseHTTPRequestHandler):
        def do_POST(self):
            received.extend(json.loads(self.rfile.read(int(self.headers["Content-Length"])))["alerts"])
            self.send_response(200)
            self.end_headers()

    (tmp_path / "rules.yml").write_text(
        (await fleetctl("serve", "--emit", "rules")).out.replace(": 5s", ": 1s").replace("20s", "2s")
    )
    with ThreadingHTTPServer(("127.0.0.1", net.free_port()), Hook) as hook:
        Thread(target=hook.serve_forever, daemon=True).start()
        async with (
            serving(site, "--backup-every", "1h") as serve,
            servers.alertmanager(tmp_path / "am", f"http://127.0.0.1:{hook.server_port}") as (manager, _),
        ):
            await serve.shows('result="complete"} 1')
            managers = [{"static_configs": [{"targets": [manager.removeprefix("http://")]}]}]
            more = {"rule_files": [str(tmp_path / "rules.yml")], "alerting": {"alertmanagers": managers}}
            async with servers.prometheus(tmp_path / "prom", [([serve.address], {})], more=more) as (url, _):
                await site.fleet.shards[site.first].kill()
                await until(lambda: received)
                async with httpx.AsyncClient() as web:
                    for panel in json.loads(alerts.dashboard())["panels"]:
                        query = panel["targets"][0]["expr"].replace("$job", "fleet")
                        found = (await web.get(f"{url}/api/v1/query", params={"query": query})).json()["data"]["result"]
                        assert found or panel["title"] in ("Open moves", "Fullness", "Calls a second"), query
                await site.fleet.shards[site.first].start()
                await until(lambda: len(received) > 1)
        hook.shutdown()
    assert [(each["status"], each["labels"]["subject"]) for each in received] == [
        ("firing", site.first),
        ("resolved", site.first),
    ]
    assert received[0]["annotations"]["runbook_url"] == "docs/runbook.md#a-shard-is-dead"


async def test_a_backup_makes_no_shard_hot_or_slow(site):
    from console.settings.context import Thresholds
    from console.watch import findings
    from console.watch.state import Load

    state = await look(site.rig.settings)

    def codes(**load):
        first, *others = (replace(shard, load=Load(rate=1, window_s=30)) for shard in state.shards)
        slow = replace(first.probe, latency_s=5, earlier_latency_s=5) if load.pop("is_slow", False) else first.probe
        busy = replace(first, probe=slow, load=Load(rate=900, window_s=30, **load))
        return [each.code for each in findings.diagnose(replace(state, shards=(busy, *others)), Thresholds())]

    assert codes() == ["shard_hot"] and codes(is_slow=True) and codes(is_exporting=True, is_slow=True) == []


@pytest.mark.slow
async def test_a_policy_in_the_context_is_applied(site, tmp_path):
    await site.ok("snapshot", "keygen", "-o", tmp_path / "key")
    policy = ('backup_every = "1s"', 'prove_every = "1h"', 'keep_within = "1s"', f'backup_key_file = "{tmp_path}/key"')
    site.write_config(*policy)
    async with serving(site) as serve:
        await serve.shows("fleetctl_backup_proof_success 1.0")
        while b"Pruned" not in (line := await serve.process.stderr.readline()):
            assert line and b"failed" not in line
        await serve.stop()
    assert not [path for path in site.folder.glob("*/*.*[!p]") if path.suffix != ".age"]
