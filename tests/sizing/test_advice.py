"""The recommendation, held to real hashing over many sets of names."""

import random
from collections import Counter

import pytest

from console.settings.calibration import Calibration, Figure
from console.sizing import export, words
from console.sizing.answer import answer, complete
from console.sizing.scenario import Scenario
from console.sizing.tenants import LiveGraph, Today
from probes.errors import InputError
from probes.placement import Placement

SHARDS = tuple(f"tcp://s{n}:1" for n in range(4))
GRAPHS = tuple(LiveGraph(f"g{n}", 1 + n % 9, 1000 * (1 + n % 9)) for n in range(300))
TODAY = Today(SHARDS, GRAPHS)


def size(today=None, calibration=None, seed=0, lose=None, **inputs):
    asked = Scenario(inputs={name: str(value) for name, value in inputs.items()}, seed=seed, lose=lose)
    return complete(answer(asked, calibration, today))


def loads(shards, tenants):
    placement, held = Placement(shards), Counter()
    for key, residents in tenants:
        held[placement.owner(key)] += residents
    return held


def live_tenants(residents):
    total = sum(graph.weight for graph in GRAPHS)
    return [(graph.key, graph.weight * residents / total) for graph in GRAPHS]


@pytest.mark.parametrize(
    "inputs",
    [
        {"residents": "1M"},
        {"residents": "150k", "tenants": 30, "tenant_spread": 0},
        {"residents": "200k", "tenant_spread": 1.4},
        {"residents": "300k", "tenants": 3000, "tenant_spread": 0.3},
    ],
    ids=str,
)
def test_the_count_keeps_its_headroom_as_often_as_it_says_and_fewer_would_not(inputs):
    sized, rng = size(**inputs), random.Random(0)
    sizes = [tenant.residents for tenant in sized.fleet.tenants.tenants()]

    def broken(shards, times=500):
        count = 0
        for _ in range(times):
            held = [0] * shards
            for residents, owner in zip(sizes, rng.choices(range(shards), k=len(sizes)), strict=True):
                held[owner] += residents
            count += max(held) > 40_001
        return count / times

    shards = sized.recommended.engine_shards
    assert broken(shards) <= 0.07 < broken(int(0.85 * shards))


def test_it_holds_for_other_shard_names_and_other_tenants():
    shards, broken = size().recommended.engine_shards, 0
    for attempt in range(40):
        rng = random.Random(attempt)
        weights = [rng.lognormvariate(0, 0.8) for _ in range(2000)]
        each = 10**6 / sum(weights)
        tenants = [(f"tenant-{n}", weight * each) for n, weight in enumerate(weights)]
        broken += max(loads([f"tcp://f{attempt}-{n}:9100" for n in range(shards)], tenants).values()) > 40_000
    assert broken <= 4


def test_one_count_whatever_the_seed_and_the_published_one_stays_in_needs():
    documents = [export.to_json(size(seed=seed)) for seed in range(3)]
    assert len({each["recommended"]["engine_shards"] for each in documents}) == 1
    assert documents[0]["needs"]["engine_shards"] == 20
    assert "95% of placements" in documents[0]["recommended"]["reason"]


@pytest.mark.parametrize(
    ("inputs", "limit", "least"),
    [({"writes_per_shard": 54}, "fullest shard", 927), ({"host_memory": "1GiB"}, "fullest shard", 62)],
)
def test_the_largest_ask_wins(inputs, limit, least):
    recommended = size(**inputs).recommended
    assert recommended.limit == limit
    assert recommended.engine_shards == max(recommended.asks.values()) >= least


def test_fits_and_the_date_follow_the_fullest_shard():
    over = size(residents="900k", have_engine_shards=20, growth="5%")
    assert (over.limits[0].used > 1.1, over.fits < 900_000, over.months_left) == (True, True, 0)
    at_the_limit = size(residents=over.fits, have_engine_shards=20)
    assert at_the_limit.limits[0].used == pytest.approx(1, abs=0.01)
    assert size(have_engine_shards=size().recommended.engine_shards).limits[0].used <= 0.8


def test_the_live_fleet_is_judged_by_its_real_names():
    sized = size(TODAY, residents="200k", tenants=300, shards=5)
    tenants = live_tenants(200_000)
    fullest = max(loads(SHARDS, tenants).values()) / 50_000
    assert sized.limits[0].used == pytest.approx(fullest, rel=1e-4)
    assert float(sized.fits) == pytest.approx(200_000 / fullest, rel=0.002)
    grown = Placement([*SHARDS, "tcp://new-5:9100"])
    moved = [graph for graph in GRAPHS if grown.owner(graph.key) not in SHARDS]
    change = sized.fleet.change
    assert (change.graphs, change.bytes) == (len(moved), sum(graph.bytes for graph in moved))
    assert change.command.line() == "fleetctl rebalance plan --add tcp://new-5:9100 -o plan.json"
    added = range(sized.recommended.engine_shards - 4)
    fleets = ([*SHARDS, *(f"tcp://{attempt}-{n}:1" for n in added)] for attempt in range(100))
    assert sum(max(loads(names, tenants).values()) > 40_000 for names in fleets) <= 8


def test_live_residents_are_an_estimate():
    assert export.to_json(size(TODAY))["input_basis"]["residents"] == "estimated"


def test_losing_a_shard_says_who_goes_where_and_what_overflows():
    tenants = live_tenants(160_000)
    loss = size(TODAY, residents="160k", tenants=300, lose=SHARDS[1]).fleet.loss
    rest = [shard for shard in SHARDS if shard != SHARDS[1]]
    after = loads(rest, tenants)
    orphans = [key for key, _ in tenants if Placement(SHARDS).owner(key) == SHARDS[1]]
    assert {move.tenant: move.to for move in loss.moves} == {key: Placement(rest).owner(key) for key in orphans}
    assert loss.overflowing == tuple(shard for shard, held in after.most_common() if held > 50_000) != ()
    assert not loss.is_example
    each = [size(TODAY, residents="160k", tenants=300, lose=str(n)).fleet.loss.fullest_after for n in (1, 2, 3, 4)]
    assert size(TODAY, residents="160k", tenants=300).fleet.loss.fullest_after == max(each)
    with pytest.raises(InputError, match="no shard '5'"):
        size(TODAY, lose="5")


def test_a_tenant_too_big_for_any_shard_is_named():
    today = Today(SHARDS, (*GRAPHS, LiveGraph("tenant__whale____commons__", 1500, 1_500_000)))
    recommended = size(today, residents="200k", tenants=301).recommended
    assert "whale" in recommended.reason
    assert "More shards cannot help" in recommended.reason
    assert recommended.confidence is None


def test_there_is_no_cap_on_tenants():
    sized = size(residents="300M")
    assert (sized.recommended.engine_shards > 7500, sized.fleet.hottest.note) == (True, "")


@pytest.mark.parametrize("levelled_off", [False, True])
def test_a_write_rate_that_was_still_climbing_is_a_lower_bound(levelled_off):
    figures = {"writes_per_shard": Figure(54.123, "per second", 0, 0, 3)}
    measured = Calibration(subject="x", measured_at="", figures=figures, writes_levelled_off=levelled_off)
    sized = size(calibration=measured)
    assert ("lower bound" in sized.recommended.reason) is not levelled_off
    assert ("at least 54.12" in words.chosen_inputs(sized)) is not levelled_off
