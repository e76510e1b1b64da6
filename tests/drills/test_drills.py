"""Drills, by what they count. How close their timings come to the prediction is a benchmark."""

import asyncio
from dataclasses import replace
from pathlib import Path

import pytest

from console.drills import report, runner, scenario
from console.drills.scenario import Drill, Policy, Provider
from console.sizing.answer import answer
from console.sizing.scenario import Scenario
from probes.errors import InputError
from tests.helpers import peers
from tests.helpers.graphs import props

BRISK = Drill(circuits=40, time_scale=0.001)


async def run(name, **changes):
    return await runner.run(replace(scenario.load(name), **changes))


async def test_baseline():
    result = await run("baseline", circuits=60)
    assert (result["completed"], result["lost_writes"], result["peak_active"]) == (60, 0, 10)
    assert (result["store_calls"], result["resident_agents"], result["retries"]) == (60 * 14, 180, 0)


async def test_a_store_that_slows_under_load_is_named_as_why_the_prediction_missed():
    queue = asyncio.Lock()

    async def one_at_a_time(request, run):
        async with queue:
            await asyncio.sleep(0.005)
            return run()

    def slow_down(fleet, _):
        next(iter(fleet.shards.values())).intercept = one_at_a_time

    result = await runner.run(replace(BRISK, circuits=20, shards=1, admitted=(20,)), watcher=slow_down)
    assert (result["bottleneck"], "under load" in " ".join(report.notes(result))) == ("store", True)


@pytest.mark.slow
async def test_a_cooldown_collapses_what_retries_complete():
    # Store calls take real time, so on a busy machine they would outlast a cooldown that is shrunk further.
    collapsed = await run("cooldown-cascade", circuits=120, time_scale=0.05)
    assert (collapsed["completed"] < 50, collapsed["bottleneck"]) == (True, "cooldown")
    assert collapsed["failures"]["cooldown"] > collapsed["failures"]["rate limit"]
    recovered = await run("retry-fallback")
    assert (recovered["completed"], recovered["retries"]) == (200, sum(recovered["injected"].values()))


async def test_the_same_seed_injects_the_same_faults_at_any_admission():
    drill = replace(BRISK, provider=Provider(rate_limited=0.3, server_errors=0.1, permanent_errors=0.02))
    runs = [await runner.run(replace(drill, seed=seed, admitted=(n,))) for seed, n in ((1, 3), (1, 40), (2, 40))]
    faults = [(each["injected"], each["failures"], each["tokens"]) for each in runs]
    assert faults[0] == faults[1] != faults[2]
    assert runs[0]["failures"] == {"permanent error": runs[0]["injected"]["permanent error"]}  # never retried


async def test_the_fallback_comes_after_the_whole_ladder():
    result = await runner.run(replace(BRISK, provider=Provider(rate_limited=1), policy=Policy(retries=(1, 2))))
    assert (result["completed"], result["retries"], result["fallbacks"]) == (40, 240, 120)


@pytest.mark.slow
async def test_the_pool_is_named_when_it_is_the_wall():
    result = await run("pool-ceiling", circuits=160, admitted=(160,))
    assert (result["bottleneck"], result["completed"], result["peak_active"]) == ("pool", 160, 160)


async def test_quotas_end_only_the_runaway_s_turns_and_are_conserved():
    result = await run("runaway-agent", circuits=100)
    turns, quotas = result["turns"], list(result["turns"]["cpu_quotas_s"].items())
    assert set(result["failures"]) == {"over cpu quota", "over memory quota"}
    assert turns["ended_at_quota"] == {quotas[0][0]: 100 - result["completed"]}
    assert ([quota for _, quota in quotas[:3]], turns["cpu_quota_total_s"]) == ([0.04, 0.12, 0.08], 24 * 80 / 1000)
    sized = answer(Scenario("runtime"), report.calibration(result)).settings
    assert sized["cpu_per_turn"].basis == "measured"
    assert (sized["cpu_per_turn"].value >= 0.002, 1e6 <= sized["bytes_per_active"].value < 1.1e6) == (True, True)


@pytest.mark.slow
async def test_an_outage_fails_circuits_and_loses_nothing():
    result = await run("shard-outage", tenants=200)
    assert 0 < result["completed"] < 200
    assert (result["lost_writes"], result["store_retries"] > 0) == (0, True)
    assert sum(result["failed_tenants"].values()) == 200 - result["completed"]


@pytest.mark.slow
async def test_a_report_names_the_tenants_that_failed_and_what_the_console_raised():
    result = await run("shard-outage", time_scale=0.5, circuits=60)
    assert "critical" in {finding["severity"] for finding in result["findings"]}
    said = " ".join(report.notes(result))
    assert next(iter(result["failed_tenants"])) in said
    assert "The console raised, as critical" in said


@pytest.mark.parametrize("version", ["bundled", "0.31.0"])
@pytest.mark.slow
async def test_a_rebalance_under_load_loses_no_write(version):
    binary = None if version == "bundled" else Path(peers.command(version)[0])
    result = await runner.run(scenario.load("rebalance-under-load"), binary=binary)
    assert (result["rebalanced"], result["completed"], result["lost_writes"]) == (True, 200, 0)


@pytest.mark.parametrize("version", ["2.23.0", "2.27.7"])
@pytest.mark.slow
async def test_drills_run_on_later_engines(version):
    result = await runner.run(replace(BRISK, circuits=6, shards=2), binary=Path(peers.command(version)[0]))
    assert (result["engine"], result["completed"], result["lost_writes"]) == (version, 6, 0)


@pytest.mark.parametrize(
    ("method", "values"),
    [
        ("AddNode", {"run-0-7/reviewer", props(turns=1)}),
        ("AddNode", {"run-0-7/planner", props(turns=0)}),  # a later write hides this one
        ("AddEdge", {"run-0-7/worker"}),
    ],
)
async def test_a_circuit_that_completed_on_a_dropped_write_is_caught(method, values):
    dropped = []

    async def drop_once(request, run):
        if request["method"] == method and values <= set(request["params"].values()) and not dropped:
            return dropped.append(request) or "ok"
        return run()

    def sabotage(fleet, _):
        for shard in fleet.shards.values():
            shard.intercept = drop_once

    result = await runner.run(BRISK, watcher=sabotage)
    assert (result["completed"], result["lost_writes"]) == (40, 1)


async def test_a_write_that_may_have_committed_is_not_sent_again():
    sent = []

    async def lose_reply(request, run):
        result = run()
        if request["method"] == "AddEdge" and request["params"]["source_id"] == "run-0-0/planner":
            sent.append(request)
            raise ConnectionError
        return result

    def sabotage(fleet, _):
        next(iter(fleet.shards.values())).intercept = lose_reply

    result = await runner.run(replace(BRISK, circuits=3, shards=1, admitted=(1,)), watcher=sabotage)
    assert (len(sent), result["failures"], result["lost_writes"]) == (1, {"store outcome unknown": 1}, 0)


@pytest.mark.parametrize(
    ("toml", "said"),
    [
        ("[provider]\nrate_limited = 15", "provider: rate_limited: 15 is more than 100%"),
        ("[store]\npol = 4", "did you mean 'pool'"),
        ('[[events]]\ndo = "kill"\nshard = 9', "no shard 9"),
        ('[[events]]\ndo = "move_quota"\ncpu = "1s"', "more quota than it has"),
        ("admitted = 0", "from 1 to"),
    ],
)
def test_a_bad_scenario_is_explained(tmp_path, toml, said):
    (tmp_path / "mine.toml").write_text(toml)
    with pytest.raises(InputError, match=said):
        scenario.load(str(tmp_path / "mine.toml"))
