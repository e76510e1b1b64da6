"""An on-call operator's jobs, each finished from the console alone at 80x24."""

import asyncio
import itertools
from dataclasses import replace

import pytest

from console.backup import create
from console.rebalance import detached
from console.settings import config
from console.settings.access import Access
from console.settings.secrets import Secret
from console.store import audit, open_plans
from console.store.backup_folder import BackupFolder
from console.tui.app import Console, Start
from console.tui.link import Live
from probes.placement import Placement, tenant_of
from tests.helpers.driver import opened
from tests.helpers.graphs import props, until
from tests.helpers.rig import Rig, settings_for


@pytest.fixture
def settings(fleet):
    return settings_for(fleet.credentials, fleet.endpoints, interval=0.1, inventory_interval=1)


def nodes(shard):
    held = {name: set(graph.content.nodes) for name, graph in shard.store.graphs.items() if graph.content.nodes}
    return {name: ids for name, ids in held.items() if not name.startswith("__fleetctl")}


async def idle(ui):
    await until(lambda: not ui.console.jobs.busy)


async def plan_to_remove(ui, endpoint):
    await ui.see("3 up")
    await ui.press("6", "n")
    await ui.answer(f"-{endpoint}")
    await ui.see("▶ copy")
    await idle(ui)


async def step(ui, word):
    await ui.see(f"Press enter for {word}")
    await idle(ui)
    await ui.press("enter")
    await ui.answer(word)


async def test_a_dead_shard_is_restarted_from_its_finding(fleet, settings, tmp_path):
    dead, asked = fleet.endpoints[1], tmp_path / "asked"
    commands = {"restart": f'printf %s "$FLEETCTL_ENDPOINT" > {asked}'}
    async with opened(Live(Access(replace(settings, commands=commands)))) as ui:
        await ui.see("3 up")
        await ui.press("R")
        await ui.see("is not known to be down")
        await ui.press("escape")
        await fleet.shards[dead].kill()
        await ui.see("is down", "R restart", "R to restart it")
        await ui.press("R")
        await ui.answer("restart")
        await until(lambda: asked.exists() and asked.read_text() == dead)
        await fleet.shards[dead].start()
        await ui.see("3 up")
        await ui.press("5")
        await ui.see("ran restart: done")
    assert [entry["outcome"] for entry in audit.read(settings)] == ["started", "done"]
    async with opened(Live(Access(settings))) as ui:  # the timeline outlives the console
        await ui.press("5")
        await ui.see("is down", "ran restart: done")
        await ui.press("i")
        await ui.see("Saved")
        assert "ran restart" in ui.console.clipboard


async def test_a_lost_disk_is_restored_from_its_finding(fleet, settings, tmp_path):
    settings, wiped = replace(settings, backup_dir=tmp_path / "backups"), fleet.endpoints[0]
    async with Access(settings) as access:
        await create.back_up(access, create.BackupRequest(settings.backup_dir))
    before = nodes(fleet.shards[wiped])
    async with opened(Live(Access(settings))) as ui:
        await ui.see("25 graphs")
        await fleet.wipe(wiped)
        await ui.see("has lost its graphs")
        await ui.press("enter")
        await ui.answer("restore")
        await ui.see("What was written is verified")
    assert nodes(fleet.shards[wiped]).items() >= before.items()


@pytest.mark.slow
async def test_a_rebalance_whose_target_is_wiped_half_way_is_finished_from_the_menu(fleet, settings):
    def moving_between(ends):
        after = Placement(name for name in fleet.endpoints if name != ends[0])
        return {name: rows for name, rows in nodes(fleet.shards[ends[0]]).items() if after.owner(name) == ends[1]}

    leaving, wiped = max(itertools.permutations(fleet.endpoints, 2), key=lambda ends: len(moving_between(ends)))
    moving = moving_between((leaving, wiped))
    commands = dict.fromkeys(("pause", "switch", "resume"), "true")
    async with opened(Live(Access(replace(settings, commands=commands)))) as ui:
        await plan_to_remove(ui, leaving)
        await step(ui, "copy")
        await step(ui, "cutover")
        await ui.see("Press enter for cleanup")
        await fleet.wipe(wiped)
        await step(ui, "cleanup")
        await ui.see("Set aside: nothing of it was deleted", "Merge the two copies")
        await ui.press("e")
        await ui.see("How the copies differ", "(not there)")
        await ui.press("escape", "escape")
        await ui.see("Press enter to choose what to do")
        await idle(ui)
        await ui.press("c")
        assert "--merge-graph" in ui.console.clipboard
        await ui.press("enter")
        await ui.see(f"Choose for all {len(moving)} graphs")
        await ui.press("m")
        await ui.answer("cleanup")
        await until(lambda: len(ui.console.view.standing.set_aside) == len(moving) - 1)
        await ui.see("Merge the two copies")
        await ui.press("a", "m")
        await ui.answer("cleanup")
        await ui.see("This plan is finished")
    assert nodes(fleet.shards[wiped]).items() >= moving.items()


@pytest.mark.parametrize("way", ["on", "back"])
async def test_after_a_failed_switch_both_ways_end_with_the_writers_resumed(fleet, settings, tmp_path, way):
    paused, mended = tmp_path / "paused", tmp_path / "mended"
    commands = {"pause": f"touch {paused}", "switch": f"test -e {mended}", "resume": f"rm -f {paused}"}
    async with opened(Live(Access(replace(settings, commands=commands)))) as ui:
        await plan_to_remove(ui, fleet.endpoints[0])
        await ui.press("a")
        await ui.answer("apply")
        await ui.see("The writers are paused", "Go on", "Go back", "WRITERS PAUSED")
        assert paused.exists()
        mended.touch()
        if way == "on":
            await ui.press("g")
            await ui.answer("cutover")
            await ui.see("Press enter for cleanup")
        else:
            await ui.press("b")
            await ui.answer("abort")
            await ui.see("The writers will be resumed")
            await ui.answer("resume")
            await ui.see("Press enter for copy")
        assert not paused.exists()


async def test_a_step_outlives_its_console_and_a_new_one_follows_it(fleet, settings, tmp_path):
    paused, go = tmp_path / "paused", tmp_path / "go"
    wait = f"for _ in $(seq 600); do [ -e {go} ] && break; sleep 0.1; done"
    commands = {"pause": f"touch {paused}", "switch": wait, "resume": f"rm {paused}"}
    settings = replace(settings, commands=commands)
    async with opened(Live(Access(settings))) as ui:
        await plan_to_remove(ui, fleet.endpoints[0])
        await ui.press("a")
        await ui.answer("apply")
        await ui.see("running the switch command")
        folder = open_plans.folder(settings.state_dir, ui.console.view.plan.id)
    assert detached.is_running(folder)
    assert not any(fleet.credentials.secret.encode() in path.read_bytes() for path in folder.iterdir())
    async with opened(Live(Access(settings))) as ui:
        await ui.press("6")
        await ui.see("running the switch command")
        go.touch()
        await ui.see("This plan is finished")
    assert not paused.exists()


async def test_escape_stops_a_step_and_its_writers_are_resumed(fleet, settings, tmp_path):
    resumed = tmp_path / "resumed"
    commands = {"pause": "sleep 60", "switch": "true", "resume": f"touch {resumed}"}
    async with opened(Live(Access(replace(settings, commands=commands)))) as ui:
        await plan_to_remove(ui, fleet.endpoints[0])
        await ui.press("a")
        await ui.answer("apply")
        await ui.see("running the pause command")
        await ui.press("escape")
        await ui.see("Stop it?")
        await ui.press("y")
        await ui.see("The step was stopped")
    assert resumed.exists()


@pytest.mark.parametrize("account", ["the same", "another"])
async def test_the_move_view_follows_steps_that_are_run_elsewhere(fleet, settings, tmp_path, account):
    rig = Rig(fleet.credentials, fleet.endpoints)
    await rig.make_plan(remove=fleet.endpoints[:1])
    await rig.steps("copy")
    async with opened(Live(Access(settings))) as ui:
        await ui.press("6")
        await ui.see("▶ cutover")
        if account == "another":
            rig.configure(state_dir=tmp_path / "theirs")
        await rig.steps("cutover")
        await ui.see("▶ cleanup")


async def test_a_plan_that_would_do_harm_says_so_where_it_is_confirmed(fleet, settings):
    graph = fleet.tenants[0].graph
    elsewhere = next(name for name in fleet.endpoints if name != Placement(fleet.endpoints).owner(graph))
    async with opened(Live(Access(settings))) as ui:
        await ui.see("3 up")
        await ui.press("6", "n")
        await ui.answer("tcp://127.0.0.1:1")
        await ui.see("would take every graph", "+tcp://127.0.0.1:1")
        await ui.press("escape", "n")
        ui.burst(*f"{graph}={elsewhere}", "enter")
        await ui.see("▶ copy")
        await idle(ui)
        await ui.press("enter")
        await ui.see("Confirm", "CLIENTS WILL FIND", "EMPTY")


async def test_the_prompts_remember_and_the_filter_takes_alternatives(fleet, settings):
    first, _, last = (name.rpartition(":")[2] for name in fleet.endpoints)
    async with opened(Live(Access(settings)), start=Start("shards", f":{first}|:{last}")) as ui:
        await until(lambda: ui.console.view.table and len(ui.console.view.table.rows) == 2)
        await ui.press(":", *"graphs", "enter", ":", *"top", "enter", ":", "up", "up", "enter")
        await until(lambda: ui.tab() == "graphs")


async def test_a_new_critical_finding_rings_once_and_names_itself_in_the_title(fleet, settings, monkeypatch):
    rings, titles = [], []
    monkeypatch.setattr(Console, "bell", lambda _: rings.append(1))
    async with opened(Live(Access(settings)), set_title=titles.append) as ui:
        await ui.see("3 up")
        await fleet.shards[fleet.endpoints[0]].kill()
        await ui.see("is down")
        await until(lambda: rings)
        seen = ui.console.state.at
        await until(lambda: ui.console.state.at > seen)  # so that a second ring would have come
        assert (len(rings), titles[-1]) == (1, f"CRITICAL fleetctl: shard down, {fleet.endpoints[0]}")
    async with opened(Live(Access(replace(settings, no_bell=True))), set_title=titles.append) as ui:
        await ui.see("is down")
        assert len(rings) == 1


@pytest.mark.slow
async def test_a_hot_tenant_leads_to_the_rate_limit_and_to_a_shard_that_relieves_it(fleet, settings):
    graph, spare = fleet.tenants[0].graph, await fleet.add_shard()
    metrics = {name: shard.metrics_url for name, shard in fleet.shards.items()}
    async with (
        opened(Live(Access(replace(settings, metrics=metrics)))) as ui,
        fleet.client(Placement(settings.endpoints).owner(graph)) as client,
    ):
        await ui.press("8")
        while not ui.console.view.table.rows:
            await client.count_nodes(graph)
            await asyncio.sleep(0.01)
        await ui.press("e")
        await ui.see("GATEWAY_RATE_LIMIT", "GATEWAY_RATE_BURST")
        await ui.press("escape", "N")
        await until(lambda: ui.console.prompt.display)
        await ui.press("ctrl+u", *spare.endpoint, "enter")
        await ui.see("the shard that serves", f"Plan to add {spare.endpoint}")
        await ui.press("1")
        await ui.answer("")
        await ui.see("▶ copy")


async def test_a_source_that_dies_can_be_declared_lost_from_the_menu(fleet, settings):
    commands = dict.fromkeys(("pause", "switch", "resume"), "true")
    async with opened(Live(Access(replace(settings, commands=commands)))) as ui:
        await plan_to_remove(ui, fleet.endpoints[0])
        await step(ui, "copy")
        await ui.see("Press enter for cutover")
        await fleet.shards[fleet.endpoints[0]].kill()
        await step(ui, "cutover")
        await ui.see(f"Declare {fleet.endpoints[0]} lost")
        await ui.press("l")
        await ui.answer("cutover")
        await ui.see("Press enter for cleanup")


TRUE = dict.fromkeys(("pause", "switch", "resume"), "true")


@pytest.mark.parametrize("mover", ["the console", "a shell"])
async def test_it_follows_the_list_after_a_move(fleet, settings, mover):
    spare = (await fleet.add_shard()).endpoint
    async with opened(Live(Access(replace(settings, commands=TRUE)))) as ui:
        await ui.see("3 up")
        if mover == "a shell":
            rig = Rig(fleet.credentials, fleet.endpoints)
            await rig.make_plan(add=(spare,))
            await rig.steps()
        else:
            await ui.press("6", "n")
            await ui.answer(f"+{spare}")
            await ui.see("▶ copy")
            await idle(ui)
            await ui.press("a")
            await ui.answer("apply")
            await ui.see("This plan is finished")
            await idle(ui)
            await ui.press("escape")
        await ui.see("4 up")
        await ui.press("6", "n")  # and a second move goes from the list in force
        await ui.answer(f"-{spare}")
        await ui.see("▶ copy")


async def test_a_conflict_shows_both_values_and_says_which_will_be_lost(fleet, settings):
    leaving = fleet.endpoints[0]
    graph = next(name for name in nodes(fleet.shards[leaving]) if name.startswith("tenant"))
    target = Placement(fleet.endpoints[1:]).owner(graph)
    async with opened(Live(Access(replace(settings, commands=TRUE)))) as ui:
        await plan_to_remove(ui, leaving)
        await step(ui, "copy")
        await step(ui, "cutover")
        await ui.see("Press enter for cleanup")
        for shard, plan in ((leaving, "silver"), (target, "gold")):
            async with fleet.client(shard) as client:
                await client.add_node(graph, "memory-0", props(plan=plan, same=1))
        await step(ui, "cleanup")
        await ui.see("Merge the two copies")
        await ui.press("m")
        await ui.see("old copies of 1 graph will")
        await ui.answer("cleanup")
        await ui.see("Keep the values of the target")
        assert any(
            "memory-0.plan" in line and "'silver'" in line and "'gold'" in line for line in ui.text().splitlines()
        )
        assert "--" not in ui.text() and "same" not in ui.text()
        await ui.press("t")
        await ui.see("will be lost", "'silver'")
        await ui.answer("cleanup")
        await ui.see("This plan is finished")
    assert fleet.shards[target].store.graphs[graph].content.nodes["memory-0"] == props(plan="gold", same=1)


async def test_with_no_backups_it_offers_a_folder_and_then_recovers_a_dead_host(fleet, settings, tmp_path):
    config.save(add=("prod", {"endpoints": list(fleet.endpoints)}))
    dead, spare = fleet.endpoints[0], await fleet.add_shard()
    had = nodes(fleet.shards[dead])
    async with opened(Live(Access(replace(settings, commands=TRUE, context="prod")))) as ui:
        await ui.see("nothing is backed up", "the fleet is healthy")
        await ui.press("down", "enter")
        await ui.answer(str(tmp_path / "backups"))
        await ui.see("Back up the fleet?")
        await ui.press("y")
        await ui.see("● complete")
        await idle(ui)
        await ui.press(*"backup", "escape", "1")
        assert len(BackupFolder(tmp_path / "backups").ids()) == 1
        await fleet.shards[dead].kill()
        await ui.see("E to recover")
        await ui.press("E")
        await ui.see("at a new address")
        await ui.press("n")
        await ui.answer(spare.endpoint)
        await ui.see("New list", "Tenants")
        await ui.answer("recover")
        await ui.see("Recovered", "3 up")
    assert config.load().contexts["prod"]["backup_dir"] == tmp_path / "backups"
    after = Placement([*fleet.endpoints[1:], spare.endpoint])
    assert all(nodes(fleet.shards[after.owner(graph)])[graph] >= rows for graph, rows in had.items())


async def test_an_outdated_list_is_mended_from_its_finding(fleet, settings):
    old, spare = list(fleet.endpoints), (await fleet.add_shard()).endpoint
    config.save(add=("prod", {"endpoints": old}))
    rig = Rig(fleet.credentials, old)
    await rig.make_plan(add=(spare,))
    await rig.steps()
    async with opened(Live(Access(replace(settings, context="prod", origins={"endpoints": "context prod"})))) as ui:
        await ui.see("to put it in your context")
        await ui.press("enter")
        await ui.see("Save this list")
        await ui.press("y")
        await ui.see("the fleet is healthy")
        assert not [event for event in ui.console.link.watch.events if "unknown" in event.text]
    assert config.load().contexts["prod"]["endpoints"] == (*old, spare)


async def test_a_tenant_is_put_back_from_its_history(fleet, settings, tmp_path):
    settings, tenant = replace(settings, backup_dir=tmp_path / "backups"), fleet.tenants[0]
    async with Access(settings) as access:
        await create.back_up(access, create.BackupRequest(settings.backup_dir))
    shard = fleet.shards[Placement(fleet.endpoints).owner(tenant.graph)]
    before = nodes(shard)[tenant.graph]
    async with fleet.client(shard.endpoint) as client:
        await client.add_node(tenant.graph, "junk", props())
    async with opened(Live(Access(settings))) as ui:
        await ui.see("25 graphs")
        await ui.press("9", "t")
        await ui.answer(tenant_of(tenant.graph))
        await ui.see("History of", "saved")
        await idle(ui)
        await ui.press("enter")
        await ui.see("What a restore would change", "It lacks 0 saved rows")
        await ui.press("r")
        await ui.see("REPLACED")
        await ui.answer("restore")
        await ui.see("1 replaced")
    assert nodes(shard)[tenant.graph] == before


async def test_a_rotated_secret_is_read_again(fleet, settings, tmp_path):
    (file := tmp_path / "secret").write_text(fleet.credentials.secret)
    async with opened(Live(Access(replace(settings, secrets={"secret": Secret("secret", file=file)})))) as ui:
        await ui.see("3 up")
        for shard in fleet.shards.values():
            shard.secret = "rotated"
        await ui.see("CRITICAL")
        file.write_text("rotated\n")
        await ui.see("3 up", "OK")
