import json

import pytest

from console.watch import history
from console.watch.history import History, Trends
from console.watch.meter import GatewayMeter, quantile
from console.watch.state import FleetState, ShardStatus
from probes import gateway, metrics
from probes.gateway import Breaker
from probes.metrics import Sample
from tests.helpers import peers


def scrape(started=1, breaker=0, **outcomes):
    rows = [Sample(metrics.SHARD_REQUESTS, {"endpoint": "a", "outcome": name}, n) for name, n in outcomes.items()]
    return [*rows, Sample(metrics.PROCESS_START, {}, started), Sample(metrics.BREAKER, {"endpoint": "a"}, breaker)]


def reading(*scrapes):
    meter = GatewayMeter()
    for index, samples in enumerate(scrapes):
        meter.add_scrape(100 + 5 * index, samples)
    return meter.read(100 + 5 * index)


def test_one_scrape_gives_no_rate():
    assert reading(scrape(ok=500)).calls["a"].rate is None


def test_a_series_born_late_counts_from_zero():
    assert reading(scrape(ok=10), scrape(ok=20, connection_error=5)).calls["a"].rates == {
        "ok": 2,
        "connection_error": 1,
    }


@pytest.mark.parametrize("restarted_at", [1, 107])
def test_a_restart_is_not_a_negative_rate(restarted_at):
    result = reading(scrape(ok=900), scrape(ok=910), scrape(restarted_at, ok=10))
    assert (result.calls["a"].rates, result.traffic.workers) == ({"ok": 2}, 1)


def test_workers_are_followed_apart_and_the_worst_breaker_shows():
    result = reading(scrape(1, 2, ok=9000), scrape(2, ok=10), scrape(1, 2, ok=9010), scrape(2, ok=30))
    assert (result.calls["a"].rates, result.calls["a"].breaker, result.traffic.workers) == ({"ok": 3}, "open", 2)


def test_workers_that_cannot_be_told_apart_give_no_rate():
    result = reading(scrape(ok=9000), scrape(ok=10), scrape(ok=9010), scrape(ok=30))
    assert (result.calls["a"].rate, result.traffic.mixed) == (None, True)


def test_quantiles():
    assert quantile(0.99, {0.1: 90, 1: 100, float("inf"): 100}) == pytest.approx(0.91)
    assert quantile(0.99, {1: 0, float("inf"): 5}) == 1
    assert quantile(0.99, {1: 0}) is None


@pytest.mark.parametrize("version", ["0.48.0", "1.26.4"])
def test_real_replies(version):
    def sample(pattern):
        return next((peers.DATA / f"gateway-{version}").glob(pattern)).read_bytes()

    assert gateway.parse_daemon(json.loads(sample("01*"))) == gateway.Daemon(False, "auto")
    daemon = gateway.parse_daemon(json.loads(sample("02*")))
    assert (daemon.running, daemon.queue_backend, daemon.queue_depth) == (True, "sqlite", 0)
    dead = min(gateway.parse_topology(json.loads(sample("04*json"))).shards, key=lambda shard: shard.reachable)
    calls = reading(metrics.parse(sample("04*txt"))).calls[dead.endpoint]
    assert (dead.reachable, dead.breaker, calls.up, calls.breaker) == (False, "open", False, "open")
    assert calls.totals["short_circuited"] > 0


def test_flaps_are_counted_and_forgotten():
    trends = Trends()
    for at, state in enumerate(
        map(Breaker, ["closed", "open", "half_open", "open", "closed", "open", "closed", "open"])
    ):
        result = trends.breaker("a", state, at)
    assert result == (7, 3)
    assert trends.breaker("a", Breaker.CLOSED, 700) == (None, 0)


@pytest.mark.parametrize(("depths", "growth"), [((0, 800, 2000), 2000), ((0, 9000, 2000), None), ((5, 5, 5), None)])
def test_only_a_steady_rise_is_growth(depths, growth):
    trends = Trends()
    assert [trends.queues({"q": depth}, 20 * n) for n, depth in enumerate(depths)][-1][0].growth == growth


def test_history_is_bounded():
    past = History()
    for at in range(0, 20_000, 2):
        past.add(FleetState(at=at, shards=(ShardStatus(f"gone-{at // 1000}", breaker="open"),)))
    assert len(past.points("gone-19", "breaker")) == history.MAX_POINTS
    assert past.points("gone-3", "breaker") == []


def test_a_clock_that_is_set_back_freezes_neither_rates_nor_charts():
    meter, past = GatewayMeter(), History()
    for count, at in enumerate([5000, 5005, 1400, 1405, 1410]):
        meter.add_scrape(at, scrape(ok=100 * count))
        past.add(FleetState(at=at, shards=(ShardStatus("a", calls=meter.read(at).calls["a"]),)))
    assert meter.read(1410).calls["a"].rate == 20
    assert past.points("a") == [(1400, 20), (1405, 20), (1410, 20)]
