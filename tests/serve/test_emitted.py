"""What `serve --emit` prints, and the relay's recipes in the docs, under the real checkers."""

import json
import re
import subprocess
from pathlib import Path

import kubernetes_validate
import pytest
import yaml

from console.serve import series
from tests.helpers import servers
from tests.helpers.rig import fleetctl

LIVE = (Path(__file__).parents[2] / "docs" / "live.md").read_text()
FLAGS = ("--endpoints", "unix:///run/my engine/50%$x.sock", "--backup-every", "5min")


async def emitted(what, kind):
    if what == "relay":
        return re.search(rf"```{'ini' if kind == 'systemd' else 'yaml'}\n(.*?)```", LIVE, re.DOTALL)[1]
    return (await fleetctl("serve", "--emit", kind, *FLAGS, env={"GRAPH_SERVICE_AUTH_SECRET": "not-in-it"})).out


@pytest.mark.parametrize("what", ["serve", "relay"])
async def test_the_unit_is_sound_and_never_gives_up(what, tmp_path):
    servers.require("systemd-analyze")
    (unit := tmp_path / "fleetctl.service").write_text(words := await emitted(what, "systemd"))
    checked = subprocess.run(["systemd-analyze", "verify", unit], capture_output=True, text=True, check=False)
    assert checked.returncode == 0 and "fleetctl.service" not in checked.stderr, checked.stderr
    assert all(line in words for line in ("StartLimitIntervalSec=0", "StateDirectory=", "Wants=network-online.target"))
    assert "not-in-it" not in words


@pytest.mark.parametrize("what", ["serve", "relay"])
async def test_the_manifest_is_valid_and_keeps_to_the_restricted_policy(what):
    objects = list(yaml.safe_load_all(await emitted(what, "kubernetes")))
    for each in objects:
        kubernetes_validate.validate(each, kubernetes_validate.latest_version(), strict=True)
    (pod,) = (each["spec"]["template"]["spec"] for each in objects if each["kind"] == "Deployment")
    (container,) = pod["containers"]
    assert (
        pod["securityContext"].keys() >= {"runAsNonRoot", "fsGroup", "seccompProfile"} and container["readinessProbe"]
    )
    assert container["securityContext"]["capabilities"] == {"drop": ["ALL"]}
    assert container["securityContext"]["allowPrivilegeEscalation"] is False


async def test_one_alert_fires_when_serve_is_gone(tmp_path):
    servers.require("promtool")
    (tmp_path / "rules.yml").write_text(rules := await emitted("serve", "rules"))
    polled = {"series": 'fleetctl_last_poll_timestamp_seconds{job="a",instance="b"}', "values": "0+10x30 stale"}
    firing = 'count(ALERTS{alertname="FleetctlServeIsGone",alertstate="firing"})'
    checks = [
        {"expr": firing, "eval_time": at, "exp_samples": [{"labels": "{}", "value": 1}] * count}
        for at, count in (("4m", 0), ("8m", 1))
    ]
    test = {"interval": "10s", "input_series": [polled], "promql_expr_test": checks}
    (tmp_path / "test.yml").write_text(
        json.dumps({"rule_files": ["rules.yml"], "evaluation_interval": "10s", "tests": [test]})
    )
    subprocess.run(["promtool", "test", "rules", "test.yml"], cwd=tmp_path, check=True)
    assert set(re.findall(r"fleetctl_(\w+)", rules + await emitted("serve", "dashboard"))) <= series.SERIES.keys()
