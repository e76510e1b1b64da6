"""Paused writers, as the monitor's own account sees them."""

import os
import signal
from dataclasses import replace

import pytest

from console.settings.context import Thresholds
from tests.helpers.graphs import until
from tests.helpers.rig import environment, fleetctl, look, settings_for
from tests.helpers.scene import commands_in

pytestmark = pytest.mark.parametrize("scene", ["0.31.0"], indirect=True)


async def severities(scene, **limits):
    """For the account that runs the plan, and for another."""
    settings = settings_for(scene.credentials, scene.shell, thresholds=Thresholds(**limits))
    states = [
        await look(replace(settings, state_dir=scene.folder / account / "fleetctl")) for account in ("a", "monitor")
    ]
    return [[finding.severity for finding in state.findings] for state in states]


async def test_a_pause_is_critical_only_once_it_has_lasted_too_long(scene):
    paused, go_on = scene.folder / "paused", scene.folder / "go on"
    hooks = [
        "--pause",
        f"touch {paused}; until [ -e '{go_on}' ]; do sleep 0.05; done",
        "--switch",
        "true",
        "--resume",
        "true",
    ]
    env = environment(scene.credentials, scene.shell) | {"XDG_STATE_HOME": str(scene.folder / "a")}
    process = await fleetctl("rebalance", "apply", scene.plan, *hooks, "--yes", env=env, wait=False)
    await until(paused.exists)
    assert await severities(scene) == [["info"]] * 2
    os.kill(process.pid, signal.SIGSTOP)
    assert await severities(scene, pause_overrun_s=0) == [["critical"]] * 2
    os.kill(process.pid, signal.SIGCONT)
    go_on.touch()
    await process.communicate()
    scene.switch()
    assert await severities(scene) == [[]] * 2


async def test_after_a_failed_switch_and_an_abort_it_is_critical_until_they_are_resumed(scene):
    assert (await scene.step("apply", "--pause", "true", "--switch", "false", "--resume", "true")).code == 1
    assert "either list" in (await scene.step("resume", "--resume", "true")).err
    aborted = await scene.ok("rebalance", "abort", scene.plan, "--clients", "old", "--yes")
    assert await severities(scene, pause_overrun_s=0) == [["critical"]] * 2
    resume = next(words for words in commands_in(aborted) if "resume" in words)
    await scene.ok(*resume, "--resume", f"touch {scene.folder / 'resumed'}", "--yes", account="monitor")
    assert (scene.folder / "resumed").exists() and (await severities(scene))[1] == []
