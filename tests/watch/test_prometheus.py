"""Debian's Prometheus and VictoriaMetrics, holding a fleet as real set-ups store it. Each shard takes 100 calls/s."""

import asyncio
import base64
import contextlib
import json
import ssl
import time
from dataclasses import replace
from urllib.parse import parse_qs, urlsplit

import httpx
import pytest
import trustme

from console.settings import config
from console.settings.access import Access
from console.settings.readers import Panel
from console.watch import report
from console.watch.history import FLEET
from console.watch.monitor import Monitor
from engine_stub import net
from probes import metrics
from tests.helpers import servers
from tests.helpers.rig import codes, fleetctl, look, patient_settings, settings_for

SHARDS = tuple(f"tcp://engine-{index}.graphs.svc:9100" for index in range(3))
GATEWAY = {"job": "gateway", "instance": "10.0.0.1:9000"}


def series(name, labels, value, *, every=15, late=0, lasting=600):
    """`value` is a function of the scrape's number and its time from the first."""
    selector = ",".join(f'{label}="{each}"' for label, each in labels.items())
    first = time.time() - late - lasting // every * every
    steps = range(lasting // every + 1)
    return [(f"{name}{{{selector}}}", value(step, step * every), round(first) + step * every - 1) for step in steps]


def gateway(target, *, own="endpoint", shards=SHARDS, calls=lambda _, t: 10**6 + 100 * t, broken=None, **timing):
    """The `broken` shard's calls have failed, and its breaker has been open, from the start."""
    rows = []
    for shard in shards:
        labels = {**GATEWAY, **target, own: shard}
        outcome = "short_circuited" if shard == broken else "ok"
        rows += series(metrics.SHARD_REQUESTS, labels | {"outcome": outcome}, calls, **timing)
        rows += series(metrics.BREAKER, labels, lambda *_, shard=shard: 2 * (shard == broken), **timing)
        rows += series(metrics.SHARD_UP, labels, lambda *_: 1, **timing)
    return rows


def engine(target):
    rows = series(metrics.ENGINE_IN_FLIGHT, target, lambda *_: 7) + series(metrics.ENGINE_PERMITS, target, lambda *_: 3)
    return rows + series(metrics.GRAPH_OPS, target | {"graph": "g"}, lambda _, t: 40 * t)


def in_turn(step, t):
    return 50 * t + (10**6 if step % 2 else 0)


def first_then_the_other(step, t):
    return 50 * t + (10**6 if step == 40 else 0)


def restarting(step, t):
    return 10**6 + 100 * t if step < 39 else 100 * (t - 580)


OTHERS = ("tcp://other-0:9100", "tcp://other-1:9100")
SET_UPS = {
    "operator": lambda at: gateway(at | {"endpoint": "http"}, own="exported_endpoint", broken=SHARDS[1]),
    "ha": lambda at: (
        gateway(at | {"prometheus_replica": "a"})
        + gateway(at | {"prometheus_replica": "b"}, late=7, calls=lambda _, t: 10**6 + 100 * t - 700)
    ),
    "two-jobs": lambda at: gateway(at) + gateway(at | {"job": "pods"}, late=3),
    "two-pods": lambda at: (
        gateway(at, calls=lambda _, t: 50 * t) + gateway(at | {"instance": "10.0.0.2:9000"}, calls=lambda _, t: 50 * t)
    ),
    "replaced-pod": lambda at: gateway(at, lasting=45) + gateway(at | {"instance": "10.0.0.2:9000"}, late=60),
    "restarted": lambda at: gateway(at, calls=restarting),
    "late": lambda at: gateway(at, late=25),
    "workers": lambda at: gateway(at, calls=in_turn),
    "workers-by-start": lambda at: (
        gateway(at, calls=first_then_the_other)
        + series(metrics.PROCESS_START, GATEWAY | at, lambda step, _: 1000 + 60 * (step == 40))
    ),
    "restart": lambda at: (
        gateway(at, calls=lambda step, t: 400 + t if step < 36 else 100 * (t - 530))
        + series(metrics.PROCESS_START, GATEWAY | at, lambda step, _: 1000 if step < 36 else round(time.time()) - 70)
    ),
    "engine-down": lambda at: (
        gateway(at, calls=lambda *_: 5)
        + series(metrics.ENGINE_PERMITS, at | {"instance": "engine-0.graphs.svc:9101"}, lambda *_: 3, late=1200)
        + series("up", at | {"instance": "engine-0.graphs.svc:9101"}, lambda *_: 0)
        + series("up", at | {"instance": "engine-1.graphs.svc:9200", "job": "node"}, lambda *_: 0)
    ),
    "gateway-down": lambda at: gateway(at, late=15) + series("up", GATEWAY | at, lambda *_: 0),
    "clusters": lambda at: gateway(at | {"cluster": "eu"}) + gateway(at | {"cluster": "us"}, broken=SHARDS[0]),
    "neighbours": lambda at: gateway(at) + gateway(at | {"instance": "10.9.0.1:9000"}, shards=OTHERS),
    "small-neighbour": lambda at: gateway(at) + gateway(at | {"instance": "10.9.0.1:9000"}, shards=OTHERS[:1]),
    "slow": lambda at: gateway(at, every=120, broken=SHARDS[1]),
    "slow-and-old": lambda at: gateway(at, every=120, late=100),
    "engines": lambda at: (
        gateway(at)
        + engine(at | {"instance": "engine-0.graphs.svc:9101"})
        + engine(at | {"instance": "10.1.0.7:9101", "pod": "engine-1"})
        + engine(at | {"instance": "10.1.0.8:9101"})
    ),
}


def samples():
    return [row for name, set_up in SET_UPS.items() for row in set_up({"case": name})]


@contextlib.asynccontextmanager
async def real_prometheus(folder):
    text = "".join(f"{name} {value} {at}\n" for name, value, at in sorted(samples(), key=lambda row: row[0]))
    async with servers.prometheus_holding(folder, text) as (url, _):
        yield url


@contextlib.asynccontextmanager
async def victoria_metrics(folder):
    async with servers.victoria_metrics(folder) as (url, _), httpx.AsyncClient(trust_env=False) as client:
        text = "".join(f"{name} {value} {at * 1000}\n" for name, value, at in samples())
        (await client.post(f"{url}/api/v1/import/prometheus", content=text)).raise_for_status()
        async with asyncio.timeout(60):
            while "workers" not in (await client.get(f"{url}/api/v1/label/case/values")).text:
                await client.get(f"{url}/internal/force_flush")
                await asyncio.sleep(0.2)
        await client.get(f"{url}/internal/force_flush")
        yield url


def rates(state):
    return [None if shard.rate is None else round(shard.rate) for shard in state.shards]


@pytest.mark.parametrize("store", [real_prometheus, victoria_metrics])
async def test_each_set_up_gives_the_truth_or_says_why_not(tmp_path, store):
    async with store(tmp_path / "store") as url:

        def of(case, labels=None, **more):
            return look(patient_settings(prometheus=url, prometheus_labels={"case": case, **(labels or {})}, **more))

        assert codes(await of("restart")) == []
        assert codes(await of("gateway-down")) == ["gateway_not_scraped"]
        state = await of("engine-down")
        assert ([shard.state for shard in state.shards], codes(state)) == (["down", "up", "up"], ["shard_down"])

        state = await of("late")
        assert (rates(state), state.health) == ([100] * 3, "ok")
        assert 25 < report.status_json(state)["sources"][0]["age_s"] < 75
        for case in ("operator", "slow"):
            state = await of(case)
            assert [(shard.endpoint, shard.state, shard.breaker) for shard in state.shards][1] == (
                SHARDS[1],
                "down",
                "open",
            )
            assert (codes(state), rates(state)) == (["shard_down"], [100] * 3)
        for case in ("ha", "two-jobs", "two-pods", "replaced-pod", "restarted"):
            state = await of(case)
            assert (case, rates(state), codes(state)) == (case, [100] * 3, [])
        for case in ("workers", "workers-by-start"):
            state = await of(case)
            assert (case, rates(state), codes(state)) == (case, [None] * 3, ["rates_unknown"])

        for case in ("clusters", "neighbours", "small-neighbour"):
            state = await of(case)
            assert (codes(state), state.shards, state.health) == (["prometheus_ambiguous"], (), "unknown")
        advice = (await of("clusters")).findings[0].next_step
        assert 'prometheus_labels = { case = "clusters", cluster = "eu" }' in advice
        assert rates(await of("clusters", {"cluster": "eu"})) == [100] * 3

        state = await of("slow-and-old")
        assert (codes(state), {shard.state for shard in state.shards}) == (["prometheus_stale"], {"unknown"})
        state = await of("engines")
        assert [shard.load.in_flight for shard in state.shards] == [7, 7, None]
        assert state.shards[1].load.graphs == {"g": pytest.approx(40)}


async def test_panels_history_doctor_and_a_prometheus_of_another_fleet(tmp_path, fleet):
    async with real_prometheus(tmp_path / "store") as url:
        queries = {"empty": "nothing_here", "infinite": "1/0", "nan": "0/0", "fine": "vector(1)", "odd": "-1/0"}
        panels = (*(Panel(name, query, critical=5) for name, query in queries.items()), Panel("no level", "nothing"))
        async with Access(patient_settings(prometheus=url, prometheus_labels={"case": "ha"}, panels=panels)) as access:
            monitor = Monitor(access)
            found = {finding.subject: finding.severity for finding in (await monitor.once()).findings}
        assert found == {"infinite": "critical", "empty": "warning", "nan": "warning", "odd": "warning"}
        assert 200 < max(rate for _, rate in monitor.watch.history.points(FLEET)[8:]) < 450

        config.save(current="a", add=("a", {"prometheus": url, "prometheus_labels": {"case": "engines"}}))
        said = (await fleetctl("doctor")).out
        assert "engine_shard_up, gateway_engine_breaker_state from 10.0.0.1:9000; graph_ops_total" in said
        assert "no one shard is on the host of 10.1.0.8:9101" in said

        fleet.start_traffic(1)
        ours = settings_for(
            fleet.credentials, gateway=fleet.gateway.url, prometheus=url, prometheus_labels={"case": "ha"}
        )
        state = await look(ours, sample=1)
        assert codes(state) == ["prometheus_foreign"]
        assert any(shard.calls.totals for shard in state.shards)


@contextlib.asynccontextmanager
async def in_front_of(url, meddle):
    """A proxy, as Thanos or Mimir is. `meddle` may answer a request itself, or change the real reply."""
    listeners, port = net.Listeners(), net.free_port()
    async with httpx.AsyncClient(trust_env=False) as client:

        async def answer(request):
            return meddle(request, (await client.get(url + request.target)).json())

        await listeners.listen(net.http(answer), (net.LOOPBACK, port))
        yield f"http://{net.LOOPBACK}:{port}"
        await listeners.close()


async def test_the_order_of_a_stores_series_changes_nothing(tmp_path):
    def backwards(_, reply):
        reply["data"]["result"].reverse()
        return 200, reply

    async def seen(url, case):
        panels = (Panel("all alike", f'{metrics.SHARD_UP}{{case="ha"}}'),)
        state = await look(patient_settings(prometheus=url, prometheus_labels={"case": case}, panels=panels))
        return [each.next_step for each in state.findings], rates(state), state.panels[0].series

    async with real_prometheus(tmp_path / "store") as url, in_front_of(url, backwards) as proxy:
        for case in ("clusters", "neighbours", "small-neighbour", "two-pods"):
            assert await seen(proxy, case) == await seen(url, case)


async def test_partial_answers_no_regex_on_names_and_logins(tmp_path):
    (tmp_path / "password").write_text("123/abc\n")

    def partial(_, reply):
        return 200, reply | {"warnings": ["store 2 is unreachable"]}

    def strict(request, reply):
        if request.headers.get("authorization") != f"Basic {base64.b64encode(b'ops:123/abc').decode()}":
            return 401, b"Unauthorized"
        if request.headers.get("x-scope-orgid") != "team":
            return 401, b"no org id"
        if "__name__=~" in parse_qs(urlsplit(request.target).query)["query"][0]:
            return 400, {"status": "error", "error": "=~ is an unsupported matchop for the __name__ label"}
        return 200, reply

    async with real_prometheus(tmp_path / "store") as url:
        async with in_front_of(url, partial) as proxy:
            state = await look(patient_settings(prometheus=proxy, prometheus_labels={"case": "operator"}))
        assert ("prometheus_partial" in codes(state), rates(state)) == (True, [None] * 3)
        assert (state.shards[1].breaker, "PARTIAL" in report.source_line(state.sources[0], state.at)) == ("open", True)

        async with in_front_of(url, strict) as proxy:
            context = {"prometheus": proxy, "prometheus_labels": {"case": "ha"}}
            steps = {
                "prometheus_password_file": {
                    "prometheus_user": "ops",
                    "prometheus_password_file": f"{tmp_path}/password",
                },
                "X-Scope-OrgID": {"prometheus_headers": {"X-Scope-OrgID": "team"}},
            }
            for advice, more in steps.items():
                config.save(current="a", add=("a", context))
                assert advice in (await fleetctl("doctor")).out
                context |= more
            config.save(add=("a", context))
            assert [round(row["requests_per_s"]) for row in (await fleetctl("status", "--json")).json["shards"]] == [
                100
            ] * 3

            del context["prometheus_user"], context["prometheus_password_file"]
            config.save(add=("a", context | {"prometheus": proxy.replace("//", "//ops:123/abc@")}))
            for words in (("context", "list"), ("context", "list", "--json"), ("doctor",), ("status", "--markdown")):
                done = await fleetctl(*words)
                assert (done.code, "abc" in done.out + done.err) == (0, False)


async def test_prometheus_that_wants_a_client_certificate(tmp_path):
    ca, folder = trustme.CA(), tmp_path / "store"
    folder.mkdir()
    ca.cert_pem.write_to_path(folder / "ca.pem")
    for name, subject in (("server", "127.0.0.1"), ("client", "operator")):
        ca.issue_cert(subject).private_key_and_cert_chain_pem.write_to_path(folder / f"{name}.pem")
    tls = {"cert_file": "server.pem", "key_file": "server.pem", "client_ca_file": "ca.pem"}
    tls["client_auth_type"] = "RequireAndVerifyClientCert"
    (folder / "web.yml").write_text(json.dumps({"tls_server_config": tls}))
    context = ssl.create_default_context(cafile=folder / "ca.pem")
    context.load_cert_chain(folder / "client.pem")
    async with servers.prometheus(folder, (), "--web.config.file=web.yml", tls=context) as (url, _):
        settings = patient_settings(prometheus=url, panels=(Panel("two", "1 + 1"),))
        for advice, more in (
            ("ca_file", {"ca_file": folder / "ca.pem"}),
            ("client_cert", {"client_cert": folder / "client.pem"}),
        ):
            assert advice in (await look(settings)).sources[0].error
            settings = replace(settings, **more)
        assert (await look(settings)).panels[0].value == 2
