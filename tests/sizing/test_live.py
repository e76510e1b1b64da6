"""A live fleet is sized from what was measured, and a new shard's name is chosen."""

import datetime
import random
import time
from dataclasses import replace

import pytest

from console.backup import create
from console.rebalance import suggest, suggest_words
from console.rules.room import Budget
from console.settings.access import Access
from console.sizing import export, scenario, words
from console.sizing.answer import answer, complete
from console.sizing.models.residents import ENGINE_HOSTS, SHARDS_PER_HOST
from console.sizing.scenario import Scenario
from console.sizing.tenants import Today
from console.store.backup_folder import BackupFolder
from console.watch import measuring
from console.watch.usage import FleetUse, GraphUse, Growth, ShardUse
from probes.errors import FleetError, InputError
from probes.placement import Affinity, Placement, tenant_graph
from tests.helpers import servers
from tests.helpers.graphs import put, sample
from tests.helpers.rig import environment, fleetctl, settings_for

SHARDS = tuple(f"tcp://engine-{number}:9100" for number in range(3))
MB = 10**6


def fleet_of(sizes, budget=100 * MB, home=None, rss=None, **more):
    names = [tenant_graph(f"t{number}") for number in range(len(sizes))]
    graphs = [
        GraphUse(name, home or Placement(SHARDS).owner(name), size / 200, size / 100, size, 1)
        for name, size in zip(names, sizes, strict=True)
    ]
    shards = [ShardUse(name, Budget(budget, budget), rss, True, True, True) for name in SHARDS]
    return FleetUse(tuple(shards), tuple(graphs), **more)


def sized(use, until=None, scale=None, lose=None, **inputs):
    return complete(answer(Scenario(inputs=inputs, until=until, scale=scale, lose=lose), today=Today.of(use)))


def test_shards_at_two_thirds_of_their_budget_are_never_told_to_shrink():
    use = fleet_of([MB] * 180)
    assert sized(use).recommended.engine_shards >= 3
    assert words.headline(sized(use, shards="-1")).startswith(("No. On 2 shards", "Only just. On 2 shards"))


def test_the_hosts_memory_is_judged_by_the_process_and_not_by_what_the_engine_counts():
    assert sized(fleet_of([MB // 10] * 30, rss=153 * MB), host_memory="128MB").limits[0].used > 1


def in_months(count):
    return datetime.date.today() + datetime.timedelta(days=31 * count)


def test_it_does_not_last_past_the_size_at_which_an_export_no_longer_fits():
    use = fleet_of([MB] * 6, budget=120 * MB)
    assert sized(use, in_months(3), growth="30%").lasts
    assert not sized(use, in_months(6), growth="30%").lasts
    assert sized(fleet_of([int(4.8 * MB)] * 6, budget=120 * MB)).limits[0].used > 1


def test_fewer_shards_are_judged_at_the_date_that_was_asked_about():
    use = fleet_of([MB // 2] * 120)
    assert words.headline(sized(use, shards="-1")).startswith("Yes. On 2 shards")
    later = sized(use, in_months(6), shards="-1", growth="25%")
    assert words.headline(later).startswith("No.")


def test_the_memory_of_an_idle_engine_does_not_grow_with_its_graphs():
    use = fleet_of([6000] * 20, rss=55 * MB)
    assert max(load.process_bytes for load in use.loads(SHARDS, use.homes_on(SHARDS), times=50)) < 100 * MB


def test_no_shard_is_predicted_to_take_less_memory_than_an_idle_engine():
    use, grown = fleet_of([6000] * 20, rss=55 * MB), (*SHARDS, "tcp://new:1")
    assert all(50 * MB < load.process_bytes < 56 * MB for load in use.loads(grown, use.homes_on(grown)))


def test_graphs_that_are_placed_by_hand_are_counted_where_they_are():
    result = sized(fleet_of([MB] * 12, home=SHARDS[0], is_hashed=False))
    assert [shard.load.memory_bytes for shard in result.live.shards] == [12 * MB, 0, 0]


def test_without_memory_figures_it_says_so_and_does_not_shrink():
    use = fleet_of([8000 * 40] * 40, gaps=("Memory is unknown.",))
    use = replace(use, shards=tuple(ShardUse(name, counts_calls=True) for name in SHARDS))
    result = sized(use, shards="1")
    assert (result.values["residents"], result.values["events_per_sec"]) == (1600, 40)
    assert "may be full" in words.headline(result)
    assert result.recommended.engine_shards == 3 and "Run" not in dict(words.conclusions(result))


@pytest.mark.parametrize(("growth", "lasts"), [(0.01, True), (0.3, False)])
def test_it_says_whether_the_fleet_lasts_and_what_to_add(growth, lasts):
    use = fleet_of([MB // 2] * 180, growth=Growth(growth, "backups"))
    result = sized(use, datetime.date.today() + datetime.timedelta(days=183))
    assert export.to_json(result)["lasts"] is lasts
    assert words.headline(result).startswith("Yes" if lasts else "No")
    assert (", restart tcp://engine" in words.headline(result)) is not lasts


@pytest.mark.parametrize("seed", range(4))
def test_more_load_never_asks_for_fewer_shards(seed):
    rng = random.Random(seed)
    inputs = {"tenant_spread": rng.choice(["1.5", "2", "3"]) if seed else "1.5"}
    inputs |= {"tenants": str(rng.choice([20, 300]))} if seed % 2 else {}
    loads = [100_000, 300_000, 500_000, 600_000, 700_000, 1_500_000]
    counts = [
        complete(answer(Scenario(inputs={**inputs, "residents": str(n)}))).recommended.engine_shards for n in loads
    ]
    assert counts == sorted(counts)


def test_the_write_limit_is_kept_on_the_fullest_shard_and_the_bill_has_hosts_for_its_shards():
    result = complete(answer(Scenario(inputs={"writes_per_shard": "500/s"})))
    shards = result.recommended.engine_shards
    assert shards > result.recommended.asks["writes"] == 100
    hosts, each = (words.as_recommended(result, rule) for rule in (ENGINE_HOSTS, SHARDS_PER_HOST))
    assert hosts * each >= shards and each * result.values["shard_memory_bytes"] <= 0.8 * result.values["host_memory"]
    assert result.values["turn_partitions"] == result.values["active_agents"]


@pytest.mark.parametrize(("typed", "residents"), [("+50%", 1.5e6), ("-20%", 8e5), ("5×", 5e6), ("50%", 5e5)])
def test_a_scale_is_read_as_it_was_meant(typed, residents):
    assert answer(Scenario(scale=typed)).values["residents"] == residents


def test_changes_and_rates_are_read_as_they_were_meant():
    inputs = {"have_engine_shards": "20", "shards": "+2", "growth": "10%/month", "events_per_agent": "120/min"}
    values = answer(Scenario(inputs=inputs)).values
    assert (values["shards"], float(values["growth"]), values["events_per_agent"]) == (22, 0.1, 2)
    assert scenario.date_from("June", datetime.date(2026, 12, 24)) == datetime.date(2027, 6, 30)
    for bad in ({"shards": "+2"}, {"residents": "+5"}, {"residents": "5/s"}):
        with pytest.raises(InputError):
            answer(Scenario(inputs=bad))


def test_the_best_name_does_what_real_hashing_does_and_keeps_groups_together():
    rng, affinity = random.Random(1), Affinity(f"{tenant_graph('t0')}:tenant__t1*")
    use = fleet_of([int(MB * rng.lognormvariate(0, 1)) for _ in range(100)], 10**12, affinity=affinity)
    use = replace(use, graphs=tuple(replace(g, shard=Placement(SHARDS, affinity).owner(g.name)) for g in use.graphs))
    names = suggest.expand(["tcp://engine-3:{9100..9199}"])

    def fullest(name):
        placement = Placement([*SHARDS, name], affinity)
        return max(sum(g.bytes for g in use.graphs if placement.owner(g.name) == s) for s in placement.endpoints)

    assert suggest.rank(use, names).candidates[0].fullest_after == min(map(fullest, names))


def test_it_relieves_a_tenant_and_says_when_no_name_can_help():
    names = suggest.expand(["tcp://engine-3:{9100..9199}"])
    assert "t7" in suggest.rank(fleet_of([MB // 10] * 60), names, relieve="t7").candidates[0].tenants
    assert "No name can help" in suggest.rank(fleet_of([500 * MB] + [MB] * 30, 10**12), names).notes[0]
    with pytest.raises(FleetError, match="makes no difference"):
        suggest.rank(fleet_of([MB], is_hashed=False), names)


def test_a_silent_shards_memory_is_shown_as_unknown_and_not_as_nothing():
    use = fleet_of([MB] * 12)
    use = replace(use, shards=(ShardUse(SHARDS[0]), *use.shards[1:]), silent=SHARDS[:1])
    _, rows = suggest_words.shards(suggest.rank(use, ["tcp://engine-3:9100"]))
    assert rows[0] == [SHARDS[0], "unknown", "unknown"]


def test_a_shard_with_no_known_load_is_not_blamed_on_the_range_of_names():
    names = suggest.expand(["tcp://engine-3:{9100..9109}"])
    use = fleet_of([MB] * 9, home=SHARDS[0])
    assert "no name is better" in suggest.rank(use, names, relieve=SHARDS[1]).notes[0]
    for typed in (SHARDS[0], "t0"):
        with pytest.raises(FleetError, match="does not answer"):
            suggest.rank(replace(use, silent=SHARDS[:1]), names, relieve=typed)


def test_a_name_that_would_get_a_tenant_evicted_is_passed_over():
    use = fleet_of([6 * MB] + [MB // 100] * 45)
    for candidate in suggest.rank(use, suggest.expand(["tcp://engine-3:{9100..9199}"]), relieve="t0").candidates:
        assert not candidate.after[-1].largest_tenant.is_over


async def test_the_commands_work_on_a_fleet_and_with_the_lost_shard_down(fleet):
    env, dead = environment(fleet.credentials, fleet.endpoints), fleet.endpoints[0]
    ranked = (await fleetctl("rebalance", "suggest", "tcp://127.0.0.1:{1..50}", "--json", env=env)).json
    assert ranked["candidates"][0]["relief"] >= ranked["obvious"]["relief"]
    await fleet.shards[dead].kill()
    loss = (await fleetctl("size", "--live", "--lose", dead, "--json", env=env)).json["loss"]
    assert loss["shard"] == dead
    assert loss["moves"]


async def test_growth_is_taken_from_the_backups(fleet, tmp_path):
    settings = settings_for(fleet.credentials, fleet.endpoints, backup_dir=tmp_path / "backups")
    async with Access(settings) as access, fleet.client(fleet.endpoints[0]) as client:
        await create.back_up(access, create.BackupRequest(settings.backup_dir))
        (first,) = BackupFolder(settings.backup_dir).backups()
        BackupFolder(settings.backup_dir).add_manifest(replace(first, started_at=time.time() - 30.44 * 86400))
        before = sum(graph.nodes for graph in (await measuring.measure(access, sample=0)).graphs)
        await put(client, "more", sample(nodes=before // 4))
        await create.back_up(access, create.BackupRequest(settings.backup_dir))
        growth = (await measuring.measure(access, sample=0)).growth
    assert growth.a_month == pytest.approx(0.25, abs=0.02)
    assert "backups" in growth.source


@pytest.mark.slow
async def test_growth_is_taken_from_a_real_prometheus(fleet, tmp_path):
    now = int(time.time())
    samples = "".join(
        f'epistemic_graph_graph_nodes{{graph="g"}} {100 / 1.2 ** (days / 30.44)} {now - 600 - days * 86400}\n'
        for days in range(8, -1, -1)
    )
    async with (
        servers.prometheus_holding(tmp_path / "prometheus", samples) as (url, _),
        Access(settings_for(fleet.credentials, fleet.endpoints, prometheus=url)) as access,
    ):
        growth = (await measuring.measure(access, sample=0)).growth
    assert growth.a_month == pytest.approx(0.2, abs=0.02)
