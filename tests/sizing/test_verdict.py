"""One question gets one answer, with the cheapest fix first, and the real engine bears it out."""

import datetime
import random
import re
import shlex
from dataclasses import replace

import pytest
from click.testing import CliRunner

from console.cli import size as size_command
from console.drills import calibrate
from console.rules.more_room import FixKind
from console.sizing import export, words
from console.sizing.answer import answer, complete
from console.sizing.models import MODELS
from console.sizing.scenario import Scenario
from console.sizing.tenants import Today
from probes.errors import InputError
from probes.placement import Placement, tenant_graph
from tests.helpers.graphs import props, when
from tests.helpers.rig import environment, fleetctl
from tests.sizing.test_live import MB, SHARDS, fleet_of, in_months, sized

ONE_LARGE = fleet_of([2 * MB] + [MB // 20] * 60)


def kinds(result):
    return [fix.kind for fix in result.live.fixes]


@pytest.mark.parametrize("typed", ["183", "+122", "+200%", "3x"])
def test_more_tenants_lower_every_share(typed):
    assert sized(ONE_LARGE).live.judgement == "yes"
    result = sized(ONE_LARGE, tenants=typed)
    assert words.headline(result).startswith("No. With 183 tenants in place of 61") and "t0's" in words.headline(result)


@pytest.mark.parametrize("typed", ["60", "-5", "-10%", "50%", "+1.5", "many"])
def test_a_count_of_tenants_that_is_fewer_or_unclear_is_refused(typed):
    with pytest.raises(InputError, match="tenants"):
        sized(ONE_LARGE, tenants=typed)


def test_the_fixes_come_in_order_of_cost_and_keep_to_the_memory_limit():
    assert kinds(sized(ONE_LARGE, scale="2x", tenants="+20")) == [FixKind.BUDGET, FixKind.SHARDS]
    assert kinds(sized(replace(ONE_LARGE, memory_limit=110 * MB), scale="2x", tenants="+20")) == [FixKind.SHARDS]
    too_large = sized(replace(ONE_LARGE, memory_limit=110 * MB), scale="20x")
    assert kinds(too_large) == [FixKind.HOST] and "Give t0 a larger host" in words.headline(too_large)


def test_so_much_more_by_a_date_needs_no_monthly_rate():
    date = in_months(6)
    live = sized(ONE_LARGE, date, scale="+200%")
    assert live.live.demand.times == pytest.approx(3) and 0 < live.months_left < 6 and live.lasts is False
    planned = complete(answer(Scenario(inputs={"have_engine_shards": "42"}, scale="+50%", until=date)))
    then = complete(answer(Scenario(inputs={"residents": "1.5M"}))).recommended.engine_shards
    assert export.to_json(planned)["recommended"]["engine_shards"] == then > 42
    assert words.headline(planned).startswith(f"You need {then} engine shards by {date}, for 1,500,000 residents.")
    assert datetime.date.today() < datetime.date.fromisoformat(words.runs_out(planned)) < date
    assert words.runs_out(planned) in words.headline(planned)


def test_no_yes_is_given_while_a_shard_is_down_unless_the_question_leaves_it_out():
    use = replace(ONE_LARGE, silent=SHARDS[:1])
    assert f"while {SHARDS[0]} is down" in words.headline(sized(use))
    assert words.headline(sized(use, lose=SHARDS[0])).startswith(f"Yes. Without {SHARDS[0]}")


def test_a_planned_fleet_is_spread_over_hosts():
    document = export.to_json(complete(answer(Scenario(inputs={"residents": "250k"}))))
    assert document["engine_hosts"] == 3 and document["needs"]["memory_hosts"] == 1


def test_a_result_that_no_one_machine_can_hold_is_said_and_storage_is_priced():
    result = answer(Scenario("platform"))
    assert "would hold 389 TB" in words.headline(result) and result.values["storage_cost_usd"] > 100_000
    assert "one machine" not in words.headline(answer(Scenario("platform", {"pg_retention": "7d"})))


@pytest.mark.parametrize(("rates", "is_climbing"), [([10, 20, 40, 80, 70], False), ([10, 20, 40, 80, 99], True)])
def test_a_rate_that_has_fallen_is_not_still_climbing(rates, is_climbing):
    assert calibrate.is_still_climbing(rates) is is_climbing


_TRIED = {
    "count": ["1", "3", "700", "90000"],
    "number": ["0.5", "4", "3000"],
    "share": ["55%", "90%"],
    "bytes": ["3kB", "40MB", "2GB", "900GB"],
    "seconds": ["40ms", "90ms", "2d", "40d"],
}


@pytest.mark.parametrize("model", [*MODELS, "live"])
def test_every_input_changes_the_answer_or_is_refused(model, monkeypatch):
    monkeypatch.setattr(size_command, "_today", lambda *_: Today.of(fleet_of([2 * MB] + [MB // 20] * 9, rss=60 * MB)))
    base = ["--live"] if model == "live" else ["--model", model]
    base += {"residents": ["--residents", "120k"], "live": ["--active", "100%"]}.get(model, [])

    def said(name, value):
        typed = ["--set", f"{name}={value}"]
        done = CliRunner().invoke(size_command.size, [*base, *typed], obj={})
        assert done.exit_code == 0 or isinstance(done.exception, InputError), done.exception
        return None if done.exit_code else re.sub(r"(?m)^Inputs.*", "", done.output)

    ignored = []
    for name, field in MODELS["residents" if model == "live" else model].fields.items():
        answers = set()
        for value in _TRIED[field.unit]:
            if len(answers := answers | {said(name, value)} - {None}) > 1:
                break
        ignored += [name] if len(answers) == 1 else []
    assert ignored == []


class Fleet:
    """Real 2.23 engines, with tenants that can grow and multiply."""

    def __init__(self, start, credentials, rng):
        self._start, self._credentials, self.rng = start, credentials, rng
        self.engines, self.nodes, self.budget = {}, {}, 0

    async def add_engine(self):
        budget = {"EPISTEMIC_GRAPH_MEMORY_BUDGET": str(self.budget), "EPISTEMIC_GRAPH_BUDGET_INTERVAL": "1"}
        return await self._start("2.23.0", env=budget)

    async def run(self, *words):
        done = await fleetctl(*words, env=environment(self._credentials, self.engines))
        assert done.code == 0, done.out + done.err
        return done

    async def grow(self, graph, nodes):
        client, had = self.engines[Placement(self.engines).owner(graph)].client, self.nodes.get(graph)
        if had is None:
            await client.create_graph(graph, "Agent")
        rows = [{"op": "add_node", "id": f"n{n:05}", "properties": {"text": "x" * 200}} for n in range(had or 0, nodes)]
        await client.batch(graph, rows)
        self.nodes[graph] = nodes

    async def restart(self, names, budget):
        for engine in (self.engines[name] for name in names):
            await engine.client.checkpoint()
            engine.env["EPISTEMIC_GRAPH_MEMORY_BUDGET"] = str(budget)
            await engine.crash()

    async def evictions(self):
        """Once each engine has swept, which it shows by evicting a tenant that is made too large on purpose."""
        evicted = []
        for engine in self.engines.values():
            budget = int(engine.env["EPISTEMIC_GRAPH_MEMORY_BUDGET"])
            bait = min(
                (graph for graph in self.nodes if Placement(self.engines).owner(graph) == engine.endpoint),
                key=self.nodes.get,
                default=None,
            )
            if bait is None:
                continue
            share = budget // len((await engine.client.resources()).graphs)
            await engine.client.add_node(bait, "bait", props(text="x" * share))

            async def has_swept(client=engine.client):
                return (await client.resources()).evictions

            await when(has_swept)
            sizes = (await engine.client.resources()).graphs
            evicted += [g for g, size in sizes.items() if g != bait and size.nodes < self.nodes.get(g, 0)]
        return evicted


@pytest.mark.parametrize("seed", [0, *(pytest.param(seed, marks=pytest.mark.slow) for seed in range(1, 12))])
async def test_the_real_engine_bears_the_verdict_out(engines, credentials, tmp_path, seed):
    rng = random.Random(seed)
    fleet, shards = Fleet(engines, credentials, rng), rng.choice([1, 2])
    sizes = [max(5, round(40 * rng.lognormvariate(0, 1))) for _ in range(8 * shards)]
    fleet.budget = round(max(sizes) * 285 * (len(sizes) / shards + 8) * rng.uniform(1.5, 3))
    fleet.engines = {engine.endpoint: engine for engine in [await fleet.add_engine() for _ in range(shards)]}
    for number, nodes in enumerate(sizes):
        await fleet.grow(tenant_graph(f"t{number}"), nodes)
    more, scale = rng.choice([0, 4, 16]), rng.choice([1, 2, 3])
    asked = ("size", "--live", "--sample", 0.1, "--tenants", f"+{more}", "--scale", f"{scale}x", "--json")
    live = (await fleet.run(*asked)).json["live"]
    status = (await fleet.run("status", "--json", "--sample", 0)).json["shards"]
    assert [(s["fullness"], s["limit"]) for s in status] == [(s["fullness"], s["limit"]) for s in live["shards"]]

    if live["verdict"] != "yes":
        fix = live["fixes"][-1 if seed % 2 else 0]
        if fix["budget"]:
            await fleet.restart(fix["shards"], fix["budget"]["total"])
            fleet.budget = fix["budget"]["total"]
        await add_shards(fleet, fix, tmp_path)
    for graph, nodes in list(fleet.nodes.items()):
        await fleet.grow(graph, nodes * scale)
    for number in range(more):
        await fleet.grow(tenant_graph(f"new{number}"), round(scale * sum(sizes) / len(sizes)))
    assert await fleet.evictions() == []


async def add_shards(fleet, fix, folder):
    """Each takes the best of the names that spare engines have."""
    spares = [await fleet.add_engine() for _ in range(fix["add_shards"] + 2)] if fix["add_shards"] else []
    spares = {engine.endpoint: engine for engine in spares}
    for number in range(fix["add_shards"] or 0):
        *command, _, by, measure = shlex.split(fix["command"])[1:]
        best = (await fleet.run(*command, *spares, by, measure, "--sample", 0.1, "--json")).json["candidates"][0]
        await fleet.run("rebalance", "plan", "--add", best["endpoint"], "-o", plan := folder / f"{number}.json")
        await fleet.run("rebalance", "apply", plan, "--pause=true", "--switch=true", "--resume=true", "--yes")
        fleet.engines[best["endpoint"]] = spares.pop(best["endpoint"])


async def test_status_and_size_give_the_same_figure_and_the_same_fix(engines, credentials):
    fleet = Fleet(engines, credentials, None)
    fleet.budget = 600_000
    engine = await fleet.add_engine()
    fleet.engines = {engine.endpoint: engine}
    for number, nodes in enumerate([400, 10, 10, 10]):
        await fleet.grow(tenant_graph(f"t{number}"), nodes)
    (finding,) = (await fleet.run("status", "--json", "--sample", 0)).json["findings"]
    sized = (await fleet.run("size", "--live", "--sample", 0.1, "--json")).json
    percent = f"{sized['live']['shards'][0]['fullness']:.0%}"
    assert percent in finding["summary"] and percent in sized["headline"]
    assert sized["live"]["fixes"][0]["words"] in finding["next_step"]
