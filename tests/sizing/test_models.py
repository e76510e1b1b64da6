import csv
import io
import json
import math
from fractions import Fraction

import pytest
from hypothesis import given
from hypothesis import strategies as st

from console.settings.calibration import Calibration, Figure
from console.sizing import export, queueing, scenario, words
from console.sizing.answer import answer, complete
from console.sizing.models import MODELS
from console.sizing.nudge import nudged
from console.sizing.scenario import Scenario
from console.support import numbers
from probes.errors import InputError

KEYS = (
    "active_agents",
    "pg_shards",
    "engine_shards",
    "workers",
    "nodes",
    "events_per_sec",
    "kafka_partitions",
    "memory_hosts",
)
PUBLISHED = {
    "1,000": (20, 1, 1, 1, 1, 40, 3, 1),
    "100k": (2_000, 1, 2, 80, 10, 4_000, 3, 1),
    "1M": (20_000, 4, 20, 800, 100, 40_000, 8, 1),
    "100,000,000": (2_000_000, 400, 2_000, 80_000, 10_000, 4_000_000, 800, 78),
}


def size(model="residents", calibration=None, today=None, seed=0, **inputs):
    return answer(Scenario(model, {name: str(value) for name, value in inputs.items()}, seed=seed), calibration, today)


def needs(*model, **inputs):
    return export.to_json(size(*model, **inputs))["needs"]


@pytest.mark.parametrize("residents", PUBLISHED)
def test_the_published_residents_table(residents):
    assert needs(residents=residents) == dict(zip(KEYS, PUBLISHED[residents], strict=True))


def test_arithmetic_is_exact():
    found = needs(residents="100k", active="7%")
    assert (found["active_agents"], found["nodes"]) == (7000, 35)


def test_the_published_platform_figures_and_their_contradictions():
    result = size("platform", agents="1M")
    expected = {
        "workers": 1000,
        "worker_memory_bytes": 500 * 10**9,
        "pg_shards": 4,
        "control_planes": 4,
        "db_connections": 800,
        "nats_nodes": 3,
        "llm_keys": 100,
        "sse_connections": 100_000,
        "sse_bytes_per_plane": 200 * 10**6,
        "monthly_cost_usd": 136_000,
        "peak_llm_keys": 6000,
        "peak_durable_events_per_sec": 12_000_000,
    }
    assert {key: result.values[key] for key in expected} == expected
    assert "60 times the keys" in result.remarks[1]
    assert [size("platform", agents=n).remarks[0][:6] for n in (50_000, 50_001, 500_001)] == [
        "Tier 1",
        "Tier 2",
        "Tier 3",
    ]
    assert needs("platform", turns_per_minute=2.5, event_size=1)["kafka_storage_bytes"] == 500_000 * 7 * 86400


def test_erlang_c_check_values():
    assert queueing.erlang_c(2, 1) == pytest.approx(1 / 3)
    assert queueing.erlang_c(10, 8) == pytest.approx(0.40918, abs=1e-5)
    assert queueing.erlang_c(8, 8) is None
    assert (queueing.servers_for(8, 0.41), queueing.servers_for(8, 0.40)) == (10, 11)


def test_the_closed_queue_against_hand_results():
    assert queueing.closed_rate(5, 5, 2, 3) == pytest.approx(1)  # nobody queues
    assert queueing.closed_rate(2, 1, 1, 1) == pytest.approx(0.8)  # the server is idle a fifth of the time
    assert queueing.closed_rate(5000, 4, 0.5, 1) == pytest.approx(8)


def test_runtime_says_unstable_and_warns_of_the_database():
    overloaded = size("runtime", arrival_rate=30)
    assert (overloaded.values["latency_s"], overloaded.limits[0].resource) == (None, "pool")
    assert "unstable" in export.render([overloaded], "markdown")
    assert "lost silently" in size("runtime", pool=128).remarks[0]
    assert "lost silently" in size("runtime", replicas=2).remarks[0]
    isolation = needs("runtime", circuits=1000, agents_per_circuit=1, workers=50)
    assert (isolation["containers_memory_bytes"], isolation["workers_memory_bytes"]) == (50e9, 1.5e9)


def test_the_runtime_predictions_in_the_docs():
    rows = [needs("runtime", admitted=admitted) for admitted in (50, 500)]
    shown = [(round(r["memory_bytes"] / 1e6), round(r["mean_latency_s"], 1), round(r["wall_s"])) for r in rows]
    assert shown == [(915, 2.3, 234), (4425, 23.4, 234)]


@given(st.sampled_from(["residents", "platform"]), st.integers(0, 10**9), st.integers(0, 10**9))
def test_more_load_never_needs_less(model, a, b):
    low, high = (needs(model, **{MODELS[model].scale: n}) for n in sorted((a, b)))
    assert all(isinstance(low[key], int) and low[key] <= high[key] for key in low)


@given(st.integers(1, 10**9), st.integers(1, 1000))
def test_residents_match_integer_arithmetic(residents, per_mille):
    active = (residents * per_mille + 999) // 1000
    assert needs(residents=residents, active=f"{per_mille / 10}%")["nodes"] == ((active + 24) // 25 + 7) // 8


@given(st.sampled_from([(m, r) for m in MODELS.values() for r in m.resources]), st.integers(3, 5000))
def test_forward_and_backward_agree(choice, have):
    model, resource = choice
    limit = next(x for x in size(model.name, **{f"have_{resource.owned}": have}).limits if x.resource == resource.label)
    at, past = (size(model.name, **{model.scale: limit.fits + more}).values[resource.need] for more in (0, 1))
    assert at <= have < past


def test_what_breaks_first_and_when():
    result = size(residents="500k", growth="10%", have_engine_shards=20, have_workers=600, have_pg_shards=10)
    assert [(limit.resource, limit.fits) for limit in result.limits[:2]] == [
        ("workers", 750_000),
        ("engine shards", 10**6),
    ]
    assert result.months_left == pytest.approx(math.log(1.5) / math.log(1.1))


@pytest.mark.parametrize(
    ("name", "typed", "said"),
    [
        ("residents", "-5", "negative"),
        ("residents", "NaN", "not a number"),
        ("residents", "1.5", "whole number"),
        ("growth", "10", "more than 100%"),
        ("active", "150%", "more than 100%"),
        ("agents_per_worker", "0", "cannot be zero"),
        ("residents", "3M..1M", "backwards"),
        ("residents", "1..3M", "ambiguous"),
        ("active", "0.01..3%", "ambiguous"),
        ("residents", "250.000", "could be 250 or 250,000"),
        ("residents", "250.000..500.000", "could be"),
        ("host_memory", "64", "64 bytes.*64GiB"),
        ("bytes_per_resident", "52", "52KiB"),
        ("confidence", "100%", "50% to 99.9%"),
        ("resident", "5", "did you mean 'residents'"),
    ],
)
def test_nonsense_is_refused_by_name(name, typed, said):
    with pytest.raises(InputError, match=said):
        size(**{name: typed})


@pytest.mark.parametrize("typed", ["3M", "3m", "90"])
def test_a_retention_of_minutes_needs_saying_plainly(typed):
    with pytest.raises(InputError, match=r"minutes or months|90 seconds"):
        size("platform", pg_retention=typed)
    assert size("platform", pg_retention="3min").values["pg_retention"] == 180


def test_inputs_are_echoed_as_understood():
    result = size(active=1, host_memory="32..64Gi", residents="1.000.000", writes_per_shard="5.000")
    said = "residents 1,000,000; active 100%; host_memory 32 GiB to 64 GiB; writes_per_shard 5"
    assert words.chosen_inputs(result) == said
    assert result.doubts == ("writes_per_shard 5.000 was read as 5. For thousands, write 5000.",)


def test_a_point_for_thousands_is_seen_in_a_file_too(tmp_path):
    (tmp_path / "s.toml").write_text("residents = 250.000")
    with pytest.raises(InputError, match="could be 250 or 250,000"):
        scenario.load(tmp_path / "s.toml")


@pytest.mark.parametrize(
    "field", [f for m in MODELS.values() for f in m.fields.values() if f.default], ids=lambda f: f.name
)
def test_a_nudge_goes_a_little_way_in_its_direction(field):
    now = field.parse(field.default)
    down, up = (numbers.parse(nudged(field, now, way), field.kind) for way in (-1, 1))
    assert now / 2 - 1 <= down < now < up <= 2 * now


def test_each_result_says_what_it_rests_on():
    measured = Calibration(
        subject="x",
        measured_at="",
        figures={"bytes_per_resident": Figure(1e5, "bytes", 0, 0, 4)},
        scale={"residents": 400},
    )
    results = export.to_json(size(calibration=measured, residents="1M"))["results"]
    assert (results["memory_hosts"]["rests_on"], results["memory_hosts"]["extrapolation"]) == (
        ("given", "measured", "published"),
        2500,
    )
    assert (results["workers"]["rests_on"], results["workers"]["extrapolation"]) == (("given", "published"), 100)
    assert (results["memory_hosts"]["value"], results["nodes"]["formula"]) == (2, "ceil(workers / workers_per_node)")


def test_ranges_give_seeded_percentiles():
    def cuts(seed):
        return complete(size("platform", seed=seed, agents="1M to 3M", sse_share="5-15%")).percentiles

    assert cuts(1) == cuts(1) != cuts(2)
    assert cuts(1)["workers"] == pytest.approx((1200, 2000, 2800), rel=0.01)


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16"])
def test_scenario_files(tmp_path, encoding):
    path = tmp_path / "q3.toml"
    path.write_bytes(
        "residents = 1e6\r\n[inputs]\r\nactive = [0.01, 0.03]\r\n[have]\r\nnodes = 50\r\n".encode(encoding)
    )
    result = answer(scenario.load(path))
    assert (result.scenario.name, result.values["active"], result.fits) == ("q3", Fraction(1, 50), 500_000)
    path.write_text("")
    with pytest.raises(InputError, match="is empty"):
        scenario.load(path)
    path.write_text("[inputs]\nresidnts = 5\nactive = nan")
    with pytest.raises(InputError, match=r"q3\.toml: unknown input 'residnts'.*\n.*q3\.toml: active: 'nan'"):
        scenario.load(path)


def test_exports_hold_the_same_figures():
    pair = [answer(Scenario(inputs={"residents": n}, name=name)) for n, name in (("1M", "=now"), ("5M", "later"))]
    assert json.loads(export.render(pair, "json"))["compared"]["needs"]["engine_shards"] == 100
    rows = [r for r in csv.DictReader(io.StringIO(export.render(pair, "csv"))) if r["key"] == "engine_shards"]
    assert [(row["scenario"], row["value"]) for row in rows] == [("'=now", "20"), ("later", "100")]
    assert "| engine shards | 20 | 100 |" in export.render(pair, "markdown")
