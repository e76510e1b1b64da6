"""The console on a real pseudo-terminal."""

import asyncio
import base64
import re
import signal

import psutil
import pytest

from console.settings import paths
from console.support import files
from tests.helpers.rig import environment
from tests.helpers.terminal import FLEETCTL, Terminal


@pytest.mark.parametrize("ending", ["q", "hang-up", "hang-up with no signal", "SIGTERM"])
def test_the_demo_ignores_real_settings_and_leaves_nothing(tmp_path, ending):
    (scratch := tmp_path / "scratch").mkdir()
    files.write_private(paths.config_path(), b"this is not TOML")
    env = {"TMPDIR": str(scratch), "GRAPH_SERVICE_ENDPOINTS": "tcp://127.0.0.1:1", "FLEETCTL_READ_ONLY": "1"}
    with Terminal(*FLEETCTL, "demo", env=env, controlling="no signal" not in ending) as terminal:
        terminal.expect("3 up")
        assert b"DEMO" in terminal.output
        assert list(scratch.iterdir())
        assert psutil.Process(terminal.process.pid).children() == []
        if ending == "q":
            terminal.type("q")
        elif ending == "SIGTERM":
            terminal.process.send_signal(signal.SIGTERM)
        else:
            terminal.hang_up()
        code = terminal.wait()
    assert code == 0 or "hang-up" in ending
    assert (list(scratch.iterdir()), paths.state_dir().exists()) == ([], False)


async def test_with_every_backend_hung_keys_and_quit_still_answer(fleet):
    fleet.gateway.responsive.clear()
    for shard in fleet.shards.values():
        shard.freeze()
    env = environment(fleet.credentials, fleet.endpoints, fleet.gateway.url) | {
        "FLEETCTL_PROMETHEUS": fleet.gateway.url
    }

    def use():
        with Terminal(*FLEETCTL, "--timeout", "1h", env=env) as terminal:  # so only not waiting gets through
            terminal.expect("prometheus waiting")
            terminal.drain(1)
            for keys, words in (
                ("2", "SHARD"),
                ("c", "clipboard"),
                (":repair\r", "wrong shard"),
                ("7", "Measuring"),
                ("m", "Postgres"),
            ):
                terminal.type(keys)
                terminal.expect(words)
            terminal.type("qq")
            return terminal.wait(), terminal.output

    code, output = await asyncio.to_thread(use)
    assert code == 0
    assert b"\x1b]52;c;" + base64.b64encode(fleet.endpoints[0].encode()) in output


@pytest.mark.parametrize("no_color", ["", "1"])
def test_sixteen_colours_or_none(no_color):
    with Terminal(*FLEETCTL, "demo", env={"NO_COLOR": no_color} if no_color else {}) as terminal:
        terminal.expect("3 up")
        terminal.type("2K")
        terminal.expect("✖ down")
    codes = {int(n) for style in re.findall(rb"\x1b\[([\d;]+)m", terminal.output) for n in style.split(b";")}
    assert not codes & {38, 48}
    assert bool(codes & {*range(30, 38), *range(90, 98)}) != bool(no_color)


def test_a_plain_locale_gets_ascii_and_a_dumb_terminal_gets_status():
    with Terminal(*FLEETCTL, "demo", env={"LC_ALL": "C"}) as terminal:
        for keys, words in (("", "3 up"), ("K", "X down"), ("4", "Breakers"), ("?", "Help")):
            terminal.type(keys)
            terminal.expect(words)
    assert terminal.output.isascii()
    with Terminal(*FLEETCTL, "demo", env={"TERM": "dumb"}) as terminal:
        assert terminal.wait() == 1
        terminal.drain(0.1)
    assert b"fleetctl status" in terminal.output and b"\x1b" not in terminal.output


def test_ctrl_l_repaints_and_ctrl_z_suspends():
    with Terminal("bash", "--norc", "-i") as terminal:  # job control needs a shell
        terminal.type(f"{' '.join(FLEETCTL)}\n")
        terminal.expect("No fleet is configured")
        terminal.drain(0.5)
        for keys, words in (("\x0c", "No fleet is configured"), ("\x1a", "Stopped"), ("fg\n", "No fleet is")):
            terminal.type(keys)
            terminal.expect(words, 20)
        terminal.type("q")


@pytest.mark.parametrize(("keys", "shown"), [("7m", "residents"), (":audit\r", "Audit")])
def test_escape_and_the_next_key_arrive_together_and_stay_two_keys(keys, shown):
    with Terminal(*FLEETCTL) as terminal:
        terminal.expect("No fleet is configured")
        terminal.type(":")
        terminal.drain(0.3)
        terminal.type(f"\x1b{keys}")
        terminal.expect(shown, 20)
