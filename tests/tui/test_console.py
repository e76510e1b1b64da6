"""The console through Textual's pilot, at 80x24."""

import contextlib
import json
import re
from dataclasses import replace

import httpx
import pytest
from rich.cells import cell_len
from textual import events

from console.settings import config
from console.settings.access import Access
from console.settings.resolve import Settings, resolve
from console.support import text
from console.tui import help
from console.tui.lines import fit
from console.tui.link import Link, Live, Replay
from console.watch.recording import Player, Recorder
from engine_stub import net
from probes.errors import FleetError
from tests.helpers.driver import opened, opened_demo
from tests.helpers.graphs import props, put, sample, until
from tests.helpers.rig import Rig, look, name_on, settings_for

HOSTILE = "[/b][red \x1b[2J\n図図\u202e" + "long" * 40


@pytest.fixture
def settings(fleet):
    return settings_for(
        fleet.credentials, fleet.endpoints, gateway=fleet.gateway.url, interval=0.1, gateway_interval=0.1
    )


async def test_from_a_page_to_the_cause(fleet, settings, freeze):
    async with opened(Live(Access(settings))) as ui:
        await ui.see("● OK", "running as host", "25 graphs", "the fleet is healthy")
        frozen = fleet.endpoints[1]
        freeze(fleet.shards[frozen])
        await ui.see("CRITICAL", f"{frozen} does not answer", "Tenants", "our probe: no reply", "Run ")
        await ui.press("e")
        await until(lambda: "gateway: reachable" in ui.screen())
        await ui.press("escape")
        await ui.press("c")
        assert ui.console.clipboard == f"fleetctl shards {frozen}"
        await ui.press("enter")
        await ui.see("It does not answer. Check", "Our probe  no reply")
        await ui.press("enter")
        await ui.see(f"Graphs on {ui.console.state.labels[frozen]}")
        await until(lambda: {graph.shard for graph in ui.console.view.table.rows} == {frozen})
        await ui.press("escape", "escape")
        await until(lambda: ui.tab() == "overview")
        await ui.press("5")
        await ui.see("up → unresponsive")
        await ui.press("i")
        await ui.see("Saved")
        assert "### Timeline" in ui.console.clipboard


async def test_filter_sort_faults_and_pause(fleet, settings):
    async with opened(Live(Access(settings))) as ui:
        await ui.see("25 graphs")
        await ui.press("3")
        table = ui.console.view.table
        await until(lambda: table.rows and all(graph.nodes for graph in table.rows))
        await ui.press("s", "s")
        assert table.rows[0].name == fleet.tenants[0].graph  # the largest
        await ui.press("S", "/", *"commons", "enter")
        assert table.rows[-1].name == fleet.tenants[0].graph
        await ui.press("escape", "/", *"!tenant", "enter")
        assert [graph.name for graph in table.rows] == ["__commons__"]
        await ui.press("2", "f")
        await ui.see("Nothing matches")
        await ui.press("p")
        await fleet.shards[fleet.endpoints[2]].kill()
        await until(lambda: ui.console.link.watch.state.health == "critical")
        await ui.see("PAUSED", "● OK")
        await ui.press("p")
        await ui.see("✖ down")
        assert [shard.endpoint for shard in ui.console.view.table.rows] == [fleet.endpoints[2]]


async def test_keys_that_arrive_together_act_in_order(fleet, settings):
    async with opened(Live(Access(settings))) as ui:
        await ui.see("25 graphs")
        ui.burst(*"2jjck", "enter")
        await ui.see("Our probe")
        assert (ui.console.clipboard, ui.console.shard) == (fleet.endpoints[2], fleet.endpoints[1])
        ui.burst(*":gra", "enter", *"/!tenant", "enter")
        await ui.see("Graphs  /!tenant", "1 of 25")
        ui.burst("7", "m", "enter", "9", "ctrl+u", *"5M", "enter", "j", "enter", events.Paste("3%"), "enter", "c")
        await ui.see("Or select it", "fleetctl size --set residents=5M --set active=3%")


async def test_stale_data_looks_stale(fleet, settings):
    async with opened(Live(Access(settings))) as ui:
        await ui.see("running as host")
        await fleet.gateway.stop()
        await ui.see("gateway FAILED", "unknown, as the gateway does not answer", "cannot read the gateway")


@pytest.mark.parametrize("size", [(80, 24), (160, 50), (30, 8), (60, 16)])
@pytest.mark.slow
async def test_every_view_shows_hostile_text_harmlessly(fleet, settings, size):
    async with fleet.client(fleet.endpoints[0]) as client:
        await put(client, name_on(fleet.endpoints[1], fleet.endpoints, HOSTILE), sample())
    fleet.gateway.override = lambda request: (
        (200, {"running": False, "error": HOSTILE}) if "status" in request.path else None
    )
    async with opened(Live(Access(replace(settings, context=HOSTILE))), size) as ui:
        await until(lambda: len(ui.console.state.findings) == 2)
        for name in help.VIEWS:
            await ui.console.go(name)
            await until(lambda: not ui.console.jobs.busy)
            await ui.press("enter")
            await ui.pilot.pause()
            drawn = "".join(
                segment.text for strip in ui.console.screen._compositor.render_strips() for segment in strip
            )
            assert not {"\x1b", "\n", "\u202e"} & set(drawn)
            assert cell_len(drawn) == size[0] * size[1]
            await ui.press("escape")
        await ui.press("1", "3")
        await until(lambda: r"[/b][red " in ui.text() or size[0] < 80)


def test_names_lose_what_they_share_before_what_tells_them_apart():
    assert fit("tenant__acme-corp____commons__", 20, middle=True) == "acme-corp           "
    assert fit("tcp://engine-17.prod.example.net:9100", 21, middle=True) == "engine-17.…e.net:9100"
    assert [cell_len(fit("図" * 9, width, middle=True)) for width in range(8)] == list(range(8))


async def test_a_newcomer_does_a_whole_rebalance_in_the_demo():
    async with opened_demo() as (running, ui):
        await ui.see("DEMO", "3 up")
        await ui.press("6", "enter")
        await ui.answer("")
        await ui.see("▶ copy", "before and after")
        await ui.press("enter")
        await ui.answer("yes")
        await ui.see("That is not it", "fleetctl --context fleetctl-demo rebalance copy")
        await ui.answer("copy")
        for step in ("cutover", "cleanup"):
            await ui.see(f"Press enter for {step}")
            await until(lambda: not ui.console.jobs.busy)
            await ui.press("enter")
            await ui.answer(step)
        await ui.see("✓ cleanup", "WARNING  shards: 4 up")  # the new one has no backup
        assert len(running.fleet.shards[running.fleet.endpoints[3]].store.graphs) > 2


@pytest.mark.soak
async def test_each_of_the_demos_faults_shows():
    async with opened_demo() as (_, ui):
        await ui.see("DEMO", "3 up")
        for key, shown in (("F", "unresponsive"), ("U", "3 up"), ("L", "is slow"), ("B", "busy"), ("K", "1 down")):
            await ui.press("1", key)
            await ui.see(shown)


async def test_the_demo_starts_its_new_shard_under_the_name_that_was_chosen():
    name = f"tcp://{net.LOOPBACK}:{net.free_port()}"
    async with opened_demo() as (running, ui):
        await ui.see("49 graphs")
        await ui.press("6", "N")
        await until(lambda: ui.console.prompt.display)
        await ui.press("ctrl+u", *name, "enter")
        await ui.see(f"Plan to add {name}")
        await ui.press("1")
        await ui.answer("")
        await ui.see("▶ copy")
        assert ui.console.view.plan.new[-1] == name
        for taken in (name, "tcp://engine-4:9100"):
            with pytest.raises(FleetError, match="cannot start a shard"):
                await running.add(taken)


async def test_the_demo_leads_from_a_wiped_shard_to_its_restore():
    async with opened_demo() as (running, ui):
        await ui.see("49 graphs", "backup ")
        shard = running.fleet.shards[running.fleet.endpoints[0]]
        before = {name: set(graph.content.nodes) for name, graph in shard.store.graphs.items() if "__f" not in name}
        await ui.press("W")
        await ui.see("has lost its graphs")
        await ui.press("enter")
        await ui.see("as saved", "--lost")
        await ui.answer("restore")
        await ui.see("What was written is verified")
        for name, nodes in before.items():
            assert {node for node in nodes if "memory" in node} <= shard.store.graphs[name].content.nodes.keys()
        await ui.press("escape", "1")
        await until(lambda: "graphs_lost" not in [finding.code for finding in ui.console.state.findings])
        await until(lambda: ui.console.state.shards[0].load.graphs)


async def test_apply_runs_the_operator_s_commands_and_production_asks_for_its_name(fleet, settings, tmp_path):
    settings = replace(settings, gateway=None, context="prod-eu", production=True)
    async with opened(Live(Access(settings))) as ui:
        await ui.see("PRODUCTION", "prod-eu")
        await ui.press("6", "n")
        await ui.answer(f"-{fleet.endpoints[0]}")
        await ui.see("▶ copy")
        await until(lambda: not ui.console.jobs.busy)
        await ui.press("a")
        for _ in range(3):
            await ui.answer("true")
        await ui.see("This is PRODUCTION", "--pause true")
        await ui.answer("prod-eu")
        await ui.see("holds nothing now", "This plan is finished")


async def test_repair_and_snapshots_and_that_read_only_refuses_both(fleet, settings):
    name = name_on(fleet.endpoints[1], fleet.endpoints, "astray")
    async with fleet.client(fleet.endpoints[0]) as client:
        await put(client, name, sample())
    for read_only in (True, False):
        async with opened(Live(Access(replace(settings, read_only=read_only)))) as ui:
            await ui.see("clients do not ask")
            await ui.press("3", "/", *"astray", "enter")
            await until(lambda: len(ui.console.view.table.rows) == 1)
            await ui.press("w")
            await ui.see("Saved")
            await ui.press("escape", "1", "enter")
            await ui.see("✖ misplaced")
            await until(lambda: not ui.console.jobs.busy)
            await ui.press("enter")
            if not read_only:
                await ui.answer("repair")
            await ui.see("read-only" if read_only else "mended")
            await ui.press("escape", ":", *"snap", "enter")
            await ui.see("astray")
            async with fleet.client(fleet.endpoints[0 if read_only else 1]) as client:
                await client.add_node(name, "later", props(read_only=read_only))
            await ui.press("enter")
            await ui.see("Add the rows that are lacking")
            await ui.press("m")
            if not read_only:
                await ui.answer("merge")
            await ui.see("read-only" if read_only else "unchanged")
        assert (name in fleet.shards[fleet.endpoints[1]].store.graphs) != read_only


async def test_the_demo_adds_a_shard_with_no_pause_and_no_failed_call():
    async with opened_demo() as (running, ui):
        await ui.see("DEMO", "3 up")
        await ui.press("6", "Z")
        await ui.see("▶ live", "every graph on its source")
        for step in ("live", "cleanup"):
            await ui.see(f"Press enter for {step}")
            await until(lambda: not ui.console.jobs.busy)
            await ui.press("enter")
            await ui.answer(step)
        await ui.see("✓ cleanup", "has left", "target", "4 up")
        async with httpx.AsyncClient() as web:
            scraped = (await web.get(f"{running.fleet.gateway.url}/metrics")).text
        outcomes = set(re.findall(r'shard_requests_total{.*outcome="(\w+)"', scraped))
        assert outcomes == {"ok"}


@pytest.mark.slow
async def test_sizing_recomputes_as_you_type_beside_today_s_fleet(settings, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    async with opened(Live(Access(settings))) as ui:
        await ui.see("3 up")
        await ui.press("7")
        await ui.see("do not report their memory")
        await ui.press("m", "M", "enter", *"250k")
        view = ui.console.view
        assert (view.answer.values["engine_shards"], view.pinned.values["engine_shards"]) == (5, 20)
        await ui.see("engine shards for 250,000 residents", "fullest shard", "Used, of what you have")
        await until(lambda: view.pinned.recommended)
        await ui.press("z", "enter")  # refused, and the prompt stays open
        await ui.see("'250kz' is not a number")
        await ui.press("backspace", "enter", "V")
        await ui.see("today's fleet is full at", "past that now")
        await ui.press("V")
        await ui.see("3 shards now", "shards after")
        await ui.press("w", "ctrl+u")
        await ui.answer("a.json")
        await until(lambda: (tmp_path / "a.json").exists())
        assert json.loads((tmp_path / "a.json").read_text())["compared"]["inputs"]["residents"] == 250_000
        await ui.press("enter", "9", "escape", "c")
        assert ui.console.clipboard == "fleetctl size --set residents=250k"
        await ui.press("right", "right", "left")
        assert view.answer.values["residents"] == 300_000
        await ui.press("V", "tab", "j", "j")
        await ui.see("ceil(residents / residents_per_engine_shard)")


@pytest.mark.slow
async def test_a_drill_starts_from_sizing_and_is_watched_in_the_ordinary_views():
    async with opened(Link(Settings())) as ui:
        await ui.see("No fleet is configured", "fleetctl demo")
        await ui.press("7", "m", "m", "m", "D")
        await ui.see("this sizing")
        await ui.press("enter")
        await ui.answer("600")
        await ui.press("2")
        await ui.see("DRILL", "● up")
        await ui.see("600 of 600")
        assert ui.console.link.mark is None


async def test_contexts_and_the_palette(fleet):
    config.save(add=("eu", {"gateway": fleet.gateway.url, "production": True}))
    async with opened(Link(Settings())) as ui:
        await ui.press(":", *"nonsense", "enter")
        await ui.see("There is no :nonsense")
        await ui.press(":", *"shrads", "enter")
        await ui.see("Did you mean :shards?")
        await ui.press(":", *"ctx nope", "enter")
        await ui.see("unknown context 'nope'")
        await ui.press("escape", "ctrl+p", *"contexts")
        await until(lambda: ui.console.screen.query_one("CommandList").option_count == 1)
        await ui.press("enter")
        await ui.see("eu", "PRODUCTION")
        await ui.press("enter")
        await ui.see("fleetctl  PRODUCTION  eu", "3 on the gateway")
        await ui.press("?")
        await ui.see("command palette")


async def test_replay_pauses_and_seeks(fleet, settings, tmp_path):
    healthy = await look(settings)
    await fleet.shards[fleet.endpoints[0]].kill()
    broken = await look(settings)
    with contextlib.closing(Recorder(tmp_path / "r.db", 10**7)) as recorder:
        for second in range(0, 600, 10):
            recorder.add(replace(healthy if second < 120 else broken, at=healthy.at + second))
    with contextlib.closing(Player(tmp_path / "r.db")) as player:
        async with opened(Replay(player)) as ui:
            await ui.see("REPLAY", "● OK", "▶ 1x")
            await ui.press("space", "]", "]")
            await ui.see("paused", "is down")
            await ui.press("[")
            await ui.see("● OK")
            await ui.press(":", *"seek 25:99", "enter")
            await ui.see("not a time of day")
            await ui.press("escape", ":", *f"seek {text.clock(healthy.at + 7200)}", "enter")
            await ui.see("This recording runs from")
            await ui.press("6", "enter")
            await ui.see("needs a live fleet")


async def test_it_says_when_the_environment_overrides_the_context_asked_for(fleet, monkeypatch):
    config.save(add=("eu", {"gateway": "http://127.0.0.1:1"}))
    monkeypatch.setenv("FLEETCTL_GATEWAY", fleet.gateway.url)
    async with opened(Live(Access(resolve({"context": "eu"})))) as ui:
        await ui.see("overridden by $FLEETCTL_GATEWAY")


async def test_the_move_view_opens_an_unfinished_plan_whose_file_is_lost(fleet, settings):
    rig = Rig(fleet.credentials, fleet.endpoints)
    await rig.make_plan(remove=fleet.endpoints[:1])
    await rig.steps("copy")
    rig.path.unlink()
    async with opened(Live(Access(settings))) as ui:
        await ui.see("a rebalance is unfinished")
        await ui.press("6")
        await ui.see("▶ cutover")


async def test_the_demo_answers_a_question_of_size_and_leads_to_the_plan():
    async with opened_demo() as (_, ui):
        await ui.see("49 graphs")
        await ui.press("7")
        await ui.see("The fleet has room", "FULL NOW", "tenant share", "measured")
        await ui.press("enter", *"+300%", "enter", "j", "right", "right", "j", "enter", *"6mo", "enter")
        await ui.see("No. With 192 tenants in place of 48 and each tenant 20% larger by", "MEMORY_BUDGET=", "AFTER THE")
        await ui.press("enter", *"nonsense")
        await ui.see("is not a date")
        await ui.press("escape", "c")
        assert ui.console.clipboard.endswith("size --live --tenants=+300% --scale=+20% --until=6mo")
        measured_at = ui.console.view.answer.use.at
        await ui.press("r")
        await until(lambda: ui.console.view.answer.use.at > measured_at)
        await ui.press("n")
        await ui.see("Names for the new shard")
