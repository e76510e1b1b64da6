"""The main screens, held to their pictures in tests/data/screens. To accept a change: UPDATE_SCREENS=1 ./dev test"""

import asyncio
import math
import os
from dataclasses import replace

import pytest

from console.settings.context import Thresholds
from console.settings.resolve import Settings
from console.store.open_plans import OpenPlan
from console.store.stage import PlanPhase
from console.tui import glossary, help, looks
from console.tui.link import Link
from console.watch import findings
from console.watch.state import (
    Calls,
    FleetState,
    Graph,
    Holding,
    Inventory,
    Load,
    Loss,
    Memory,
    Probe,
    ShardState,
    ShardStatus,
    Source,
    Traffic,
)
from probes.gateway import Breaker, Daemon
from probes.placement import tenant_graph
from tests.helpers import peers
from tests.helpers.driver import opened

START, SECONDS = 1_800_000_000, 240
SIZES = [(80, 24), (160, 50)]


def name(index):
    return f"tcp://engine-{index + 1}.graph.prod.example.net:9100"


def tenants_of(index):
    return tuple(f"{word}-{index + 1}" for word in ("acme", "borealis", "cobalt", "dune", "ember"))


def shard_at(index, second):
    """The second dies after 150 s, and the fourth starts to shed load after 200."""
    rate = round(30 + 3 * (index % 5) + 12 * math.sin(second / 20 + index))
    probe = Probe(ShardState.UP, START + second, START, True, "2.23.0", latency_s=0.001)
    calls = Calls(True, Breaker.CLOSED, {"ok": 9000}, {"ok": rate}, 30)
    by_graph = {tenant_graph(tenant): rate / 2**rank for rank, tenant in enumerate(tenants_of(index), start=1)}
    load = Load(rate, 0, 4, 1024, 30, by_graph, rate / 32)
    memory = Memory(9 * 10**8, (3 + index % 5) * 10**8, 10**9)
    shard = ShardStatus(
        name(index), ShardState.UP, True, probe, True, Breaker.CLOSED, None, 0, calls, load, 6, None, memory
    )
    if index == 1 and second >= 150:
        probe = Probe(ShardState.DOWN, START + second, START + 150, version="2.23.0", error="cannot connect: refused")
        calls = replace(calls, rates={"short_circuited": rate})
        return replace(
            shard, state=probe.state, probe=probe, reachable=False, breaker=Breaker.OPEN, calls=calls, load=Load()
        )
    if index == 3 and second >= 200:
        return replace(shard, load=replace(load, busy_rate=14, in_flight=1024))
    return shard


class Still(Link):
    def __init__(self, shards=5, seconds=SECONDS, moves=()):
        super().__init__(Settings(context="prod", endpoints=tuple(map(name, range(shards))), production=True))
        holdings = {}
        for index in range(shards):
            graphs = [
                Graph(tenant_graph(each), name(index), "Agent", name(index), 1200, 3400) for each in tenants_of(index)
            ]
            holdings[name(index)] = Holding(
                START + min(seconds, 120 if index == 1 else 230), tuple(graphs), tenants_of(index)
            )
        for second in range(0 if shards < 100 else seconds, seconds + 1, 2):
            state = FleetState(
                at=START + second,
                context="prod",
                endpoints=self.settings.endpoints,
                shards=tuple(shard_at(index, second) for index in range(shards)),
                daemon=Daemon(True, "host", queue_depth=12),
                gateway_version="1.26.4",
                traffic=Traffic(41, 0.2, 0.31, 7, 30),
                inventory=Inventory(holdings),
                moves=moves,
                sources=tuple(Source(source, True, START + second) for source in ("engines", "gateway")),
            )
            self.watch.accept(
                replace(state, findings=findings.diagnose(state, Thresholds(), self.watch.state.findings))
            )

    def now(self):
        return self.watch.state.at


def moving():
    old, flows = tuple(map(name, range(3))), tuple((name(index), name(3), 9 - index) for index in range(3))
    move = OpenPlan("id", "plan.json", PlanPhase.COPYING, START, old, (*old, name(3)), running=True, flows=flows)
    return Still(3, 100, (move,))


SCREENS = {
    "overview-well": (lambda: Still(seconds=100), ["right"]),
    "overview": (Still, []),
    "overview-moving": (moving, []),
    "overview-2000": (lambda: Still(2000), ["up", "right", "down"]),
    "shards": (Still, ["2", "j", "j", "j"]),
    "shard": (Still, ["enter"]),
    "graphs": (Still, ["3"]),
    "charts": (Still, ["4"]),
    "events": (Still, ["5"]),
    "top": (Still, ["j", "enter"]),
    "tenants": (Still, ["t"]),
    "dialog": (Still, ["e"]),
}


@pytest.mark.parametrize("size", SIZES, ids=str)
@pytest.mark.parametrize("screen", SCREENS)
async def test_a_screen_is_as_in_its_picture(screen, size):
    link, keys = SCREENS[screen]
    path = peers.DATA / "screens" / f"{screen}-{size[0]}x{size[1]}.txt"
    async with opened(link(), size) as ui:
        await ui.pilot.pause()
        await ui.press(*keys)
        await ui.pilot.pause()
        if os.environ.get("UPDATE_SCREENS"):
            path.write_text(ui.screen())
        assert ui.screen() == path.read_text()
    assert "?" not in looks.in_ascii(path.read_text().replace("?", ""))


async def test_the_keys_on_offer_follow_the_focus_at_once():
    async with opened(Still()) as ui:
        for keys, offered in [(["up"], "← → shards"), (["down", "down"], "c copy command")]:
            await ui.press(*keys)
            assert offered in ui.screen()


async def test_help_defines_every_column():
    async with opened(Still()) as ui:
        for view in help.VIEWS:
            await ui.console.go(view)
            assert [title for title in ui.console.view.columns() if not glossary.define(view, title)] == []


async def test_at_60_columns_shards_are_told_apart_and_below_50_it_says_so():
    async with opened(Still(), (60, 20)) as ui:
        await ui.press("2")
        assert all(f"engine-{number} " in ui.screen() for number in range(1, 6))
        await ui.pilot.resize_terminal(40, 10)
        await ui.pilot.pause()
        assert "too small" in ui.screen()


async def test_a_view_never_shows_what_it_held_before_it_was_hidden():
    link = Still()
    async with opened(link) as ui:
        await ui.see("is down")
        await ui.press("2")
        link.watch = Still(seconds=100).watch
        ui.console._changed()
        await ui.console.go("overview")
        for _ in range(3):
            assert "is down" not in ui.screen()
            await ui.pilot.pause()


async def test_a_dead_shards_graphs_are_faults_and_a_tenant_is_found_from_anywhere():
    async with opened(Still()) as ui:
        await ui.press("3", "f")
        assert {graph.shard for graph in ui.console.view.table.rows} == {name(1)}
        ui.burst(*"tDune-2", "enter")
        await ui.see("Tenants  /dune-2", "✖ down")


async def test_a_long_production_name_is_shown_whole_and_can_be_typed_ahead():
    link, word = Still(), "production-" * 8 + "eu"
    link.settings = replace(link.settings, context=word)
    async with opened(link) as ui:
        asking = ui.console.jobs.spawn(ui.console.confirm("Sure?", "copy", "fleetctl repair"))
        await asyncio.sleep(0)
        ui.burst("p")
        await ui.see("> p")
        assert word in "".join(line.strip("│ ") for line in ui.screen().splitlines())
        ui.burst(*word[1:], "enter")
        await asking
        assert not (ui.console.dialogs.is_open or ui.console.paused)


async def test_a_findings_command_is_whole_when_its_advice_does_not_fit():
    link = Still(seconds=100)
    state = replace(
        link.watch.state, losses=(Loss(shard=name(0), seen_at=START, examples=("g",), backup="/very/long" * 9),)
    )
    link.watch.accept(replace(state, findings=findings.diagnose(state, Thresholds())))
    async with opened(link, (70, 22)) as ui:
        await ui.pilot.pause()
        assert "press e for all of it" in ui.screen()
        assert f"--lost{name(0)}" in "".join(ui.screen().replace("\\\n", "").split())


@pytest.mark.parametrize("length", [3, 12, 20, 30])
async def test_long_tenant_names_take_no_line_from_the_evidence(length):
    link = Still()
    down, *others = link.watch.state.findings
    tenants = tuple(letter * length for letter in "abcdefghijkl")
    link.watch.accept(replace(link.watch.state, findings=(replace(down, tenants=tenants, tenant_count=12), *others)))
    async with opened(link) as ui:
        await ui.pilot.pause()
        (line,) = (line for line in ui.screen().splitlines() if line.startswith("Tenants"))
        assert tenants[0] in line and line.endswith("more; press t for all")


async def test_a_key_means_the_same_in_every_view_and_help_explains_it():
    actions = {}
    async with opened(Still()) as ui:
        for name in (*help.VIEWS, "shard"):
            view = await ui.console.go(name)
            for binding in view.BINDINGS:
                if len(binding.key) == 1:
                    actions.setdefault(binding.key, set()).add(binding.action)
        everywhere = {key for binding in ui.console.BINDINGS for key in binding.key.split(",")}
    assert {key: names for key, names in actions.items() if len(names) > 1} == {}
    assert actions.keys() <= glossary.KEY_MEANINGS.keys() and actions.keys() & everywhere == {"t"}


async def test_a_dialog_dims_the_screen_and_a_notice_leaves_the_keys():
    async with opened(Still()) as ui:
        ui.console.flash("A notice.")
        await ui.see("A notice.", "q quit")
        await ui.press("e")
        await ui.see("esc close")
        assert "q quit" not in ui.screen() and all(
            each.style.dim for each in ui.console._top.render_line(0) if each.text.strip()
        )
