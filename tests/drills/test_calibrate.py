import asyncio
from pathlib import Path

import pytest

from console.drills import calibrate
from console.drills.calibrate import Bounds
from console.settings import calibration
from console.settings.access import Access
from tests.helpers import peers
from tests.helpers.graphs import put, read, rows, sample, types, until
from tests.helpers.rig import Rig, settings_for

QUICK = Bounds(residents=60, seconds=0.02, in_flight=64)


def quiet(_):
    pass


@pytest.mark.parametrize("version", ["bundled", "0.31.0", "2.27.7"])
@pytest.mark.slow
async def test_an_engine_of_our_own_is_measured_and_labelled(version, monkeypatch):
    if version == "bundled":
        monkeypatch.setenv("EPISTEMIC_GRAPH_MAX_INFLIGHT", "1")
    made = await calibrate.local(None if version == "bundled" else Path(peers.command(version)[0]), QUICK, quiet)
    assert version in made.subject
    wanted = {"write_latency_s", "writes_per_s_at_1", "writes_per_s_at_16", "export_bytes_per_s"}
    assert all(made.figures[name].value > 0 for name in wanted)
    # 2.27's RSS can fall between steps by more than so few residents add.
    assert "bytes_per_resident" in made.figures or (version == "2.27.7" and "did not grow" in made.notes[0])
    spread = made.figures["write_latency_s"]
    assert spread.low <= spread.value <= spread.high
    assert "busy_onset" in made.figures or (version != "bundled" and "No BUSY" in made.notes[-1])
    assert made.writes_levelled_off is not any("lower bound" in note for note in made.notes)


@pytest.mark.parametrize(
    ("rates", "levelled"),
    [([50, 90], False), ([50, 90, 160, 300], False), ([50, 90, 160, 165], False), ([50, 90, 160, 165, 150], True)],
)
def test_a_rate_has_levelled_off_once_two_doublings_gain_nothing(rates, levelled):
    assert calibrate.has_levelled_off(rates) is levelled


@pytest.mark.parametrize(
    ("marks", "each", "doubt"),
    [([900, 1000, 1110, 1200], 10, ""), ([900, 1400, 1100, 1200], 10, "rough"), ([900, 950, 900], None, "not grow")],
)
def test_memory_is_the_slope_after_the_first_step_and_noise_is_owned_up_to(marks, each, doubt):
    figures, said = calibrate.memory_figures(marks, 10)
    values = {name: figure.value for name, figure in figures.items()}
    assert values == ({"bytes_per_resident": each, "base_bytes": 800} if each else {})
    assert doubt in said if doubt else not said


@pytest.mark.parametrize("version", peers.CLASSIC)
@pytest.mark.parametrize("interrupted", [False, True])
@pytest.mark.slow
async def test_a_configured_fleet_is_left_as_it_was(engines, credentials, version, interrupted):
    engine, stages = await engines(version), []
    await put(engine.client, "theirs", sample())
    await engine.client.create_graph("__fleetctl_scratch.killed.0", "Agent")
    async with Access(settings_for(credentials, [engine.endpoint])) as access:
        task = asyncio.ensure_future(calibrate.configured(access, engine.endpoint, QUICK, stages.append))
        if interrupted:
            await until(lambda: len(stages) > 1)
            await asyncio.sleep(0.05)
            task.cancel()
        await asyncio.wait([task])
    assert task.cancelled() if interrupted else ("bytes_per_resident" in task.result().figures or task.result().notes)
    assert sorted(await types(engine.client)) == ["__commons__", "theirs"]
    assert rows(await read(engine.client, "theirs")) == rows(sample())


async def test_a_saved_calibration_feeds_the_pause_estimate(fleet):
    rig = Rig(fleet.credentials, fleet.endpoints)
    figures = {"export_bytes_per_s": calibration.Figure(1000, "bytes per second", 900, 1100, 5)}
    saved = calibration.Calibration(subject="x", engine_version="0.31.0+bundled", measured_at="", figures=figures)
    calibration.save(rig.settings.state_dir, "slow", saved)
    assert calibration.load(rig.settings.state_dir, "slow") == saved
    preflight = (await rig.make_plan(remove=fleet.endpoints[:1])).preflight
    assert (preflight.pause_s, preflight.pause_basis) == (2 * preflight.bytes / 1000, "from the calibration slow")
