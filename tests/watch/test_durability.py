"""What `status` must not call OK, and what it must not raise an alarm for, on the real engines."""

import asyncio
from dataclasses import replace

import pytest

from console.settings.context import Thresholds
from console.store.shard_memory import ShardMemory
from console.watch import durability
from console.watch.state import Checkpoints
from engine_stub import net
from probes import errors
from tests.helpers import full_disk
from tests.helpers.graphs import props, read, sample, until, until_dropped_from_memory, write
from tests.helpers.rig import codes, environment, finding_once_it_is, fleetctl, look, name_on, settings_for, watching

TENANTS = [f"tenant__{name}____commons__" for name in ("acme", "birch", "cedar", "delta")]


async def test_stopped_checkpoints_on_0_31_are_critical(engines, credentials):
    engine = await engines("0.31.0", flags=("--checkpoint-interval", "1"))
    limits = Thresholds(checkpoint_age_s=3)
    settings = settings_for(
        credentials, [engine.endpoint], metrics={engine.endpoint: engine.metrics_url}, thresholds=limits
    )
    while (await look(settings)).shards[0].durability.state != "saving":
        await asyncio.sleep(0.2)
    await write(engine.client, TENANTS[0], sample())
    (engine.folder / "data").rename(engine.folder / "unmounted")
    (engine.folder / "data").touch()
    async with asyncio.timeout(60):
        while not (found := (await look(settings)).findings):
            await asyncio.sleep(0.3)
    assert [(finding.code, finding.severity, finding.tenants) for finding in found] == [
        ("disk_not_saving", "critical", ("acme",))
    ]


def test_how_often_an_engine_checkpoints_is_learned_from_its_timer_alone(credentials):
    def state_at(now, last_at, succeeded, requested=0):
        watcher = durability.CheckpointWatcher(settings_for(credentials))  # as each run of `status` has
        return watcher.observe({"shard": Checkpoints(last_at, succeeded, requested)}, now)["shard"].state

    assert [state_at(1000, 990, 1), state_at(1001, 1001, 9, requested=8), state_at(1500, 1001, 9, requested=8)] == [
        "saving"
    ] * 3
    assert [state_at(now, now - 5, count, 8) for now, count in ((1560, 10), (1620, 11), (1680, 12))] == ["saving"] * 3
    assert [state_at(now, 1675, 12, 8) for now in (1740, 1800, 1860)] == ["saving", "saving", "not saving"]
    assert state_at(1900, 1895, 13, 8) == "partly saved"
    ShardMemory(settings_for(credentials)).update("shard", lambda seen: replace(seen, unsaved_at=0))
    assert state_at(1920, None, 0) == "unknown"  # it has restarted
    assert [state_at(now, None, 0) for now in range(1980, 2600, 60)][-2:] == ["unknown", "not saving"]


async def test_an_engine_with_no_persist_folder_is_critical(engines, credentials):
    engine = await engines("2.23.0", persist=False)
    assert codes(await look(settings_for(credentials, [engine.endpoint]))) == ["no_persist_folder"]


@pytest.mark.parametrize(("version", "persist"), [("2.23.0", True), ("0.31.0", False)])
async def test_where_no_sign_is_harmless_doctor_says_so_and_offers_a_write(engines, credentials, version, persist):
    well, ill = await engines(version), await engines(version, persist=persist)
    env = environment(credentials, [well.endpoint, ill.endpoint])
    if persist:
        await full_disk.prepare(ill)
        full_disk.fill(ill)
    assert "cannot tell" in (await fleetctl("status", "--sample", 0, env=env)).out
    assert "doctor --write-test" in (await fleetctl("doctor", env=env)).out
    assert "Add --yes" in (await fleetctl("doctor", "--write-test", env=env)).err
    tested = await fleetctl("doctor", "--write-test", "--yes", "--json", env=env)
    results = [check["result"] for check in tested.json["checks"] if check["name"].startswith("write to")]
    assert (tested.code, results) == (1, ["ok", "failed"])


async def test_a_full_disk_on_2_27_is_not_called_unauthorized(engines, credentials):
    engine = await engines("2.27.7")
    await full_disk.prepare(engine)
    settings = settings_for(credentials, [engine.endpoint])
    await write(engine.client, TENANTS[0], sample(nodes=2))
    await look(settings)
    full_disk.fill(engine)
    with pytest.raises(errors.EngineError):
        await engine.client.add_node(TENANTS[0], "more", props())
    async with asyncio.timeout(60):
        while not (found := codes(await look(settings))):
            await asyncio.sleep(0.2)
    assert found == ["disk_failing"]


@pytest.mark.slow
async def test_cold_offload_is_not_taken_for_an_empty_disk(engines, credentials):
    engine = await engines("2.23.0")
    settings = settings_for(credentials, [engine.endpoint])
    await asyncio.gather(*(write(engine.client, graph, sample(nodes=4)) for graph in TENANTS))
    assert codes(await look(settings)) == []
    await engine.client.checkpoint()
    engine.env["EPISTEMIC_GRAPH_COLD_OFFLOAD_SECS"] = "1"
    await engine.crash()
    for graph in TENANTS:  # use each once, and then leave it idle
        await engine.client.count_nodes(graph)
    await until_dropped_from_memory(engine.client, TENANTS)
    assert codes(await look(settings)) == ["graphs_offloaded"]


@pytest.mark.parametrize("scene", ["0.31.0"], indirect=True)
@pytest.mark.parametrize(
    ("last_step", "account"), [("cutover", "a"), ("cutover", "monitor"), ("cleanup", "a"), ("cleanup", "monitor")]
)
async def test_a_target_that_loses_its_disk_after_the_switch_is_critical(scene, last_step, account):
    await scene.ok("status", "--sample", 0, account="monitor")
    await scene.steps(*("copy", "cutover", "cleanup")[: 2 if last_step == "cutover" else 3])
    scene.shell = [scene.target.endpoint, *([scene.source.endpoint] if account == "monitor" else [])]
    await scene.swap_disk(scene.target)
    status = await scene.run("status", "--check", "--json", "--sample", 0, account=account)
    assert status.code == 2 and status.json["findings"][0]["code"] == "graphs_lost"


async def test_the_console_sees_an_empty_disk_between_two_listings(fleet, credentials):
    shard = fleet.shards[fleet.endpoints[0]]
    async with watching(settings_for(credentials, fleet.endpoints)) as monitor:
        await until(lambda: len(monitor.watch.state.inventory.holdings) == 3)
        await until(lambda: all(ShardMemory(monitor.settings).recall(name).nodes for name in fleet.endpoints))
        for graph in [graph for graph in shard.store.graphs if graph != "__commons__"]:  # so that no probe fails
            shard.store.execute("DeleteGraph", graph, {"graph_name": graph})
        await until(lambda: "graphs_lost" in codes(monitor.watch.state))
        assert monitor.watch.state.findings[0].tenants


async def test_a_dropped_tunnel_is_not_every_engine_down(credentials):
    names = ["tcp://engine-1:9100", "tcp://engine-2:9100"]
    dial = {name: f"tcp://{net.LOOPBACK}:{net.free_port()}" for name in names}
    state = await look(settings_for(credentials, names, dial=dial))
    assert (state.health, codes(state)) == ("unknown", ["dial_failed"])
    assert dial[names[0]] in str(state.findings[0].evidence) and "Restart" not in state.findings[0].next_step


async def test_a_state_folder_that_cannot_be_written_is_reported(fleet, credentials, tmp_path):
    (tmp_path / "a file").touch()
    assert codes(await look(settings_for(credentials, fleet.endpoints, state_dir=tmp_path / "a file"))) == [
        "loss_check_off"
    ]


async def test_a_disk_that_was_full_on_0_31_is_critical_until_every_graph_is_saved_again(engines, credentials):
    engine = await engines("0.31.0", flags=("--checkpoint-interval", "1"))
    await write(engine.client, TENANTS[0], sample())
    await full_disk.prepare(engine)
    metrics, limits = {engine.endpoint: engine.metrics_url}, Thresholds(checkpoint_age_s=3)
    settings = settings_for(credentials, [engine.endpoint], metrics=metrics, thresholds=limits)
    await engine.client.checkpoint()
    full_disk.fill(engine)
    await engine.client.add_node(TENANTS[0], "only in memory", props())
    await finding_once_it_is("disk_not_saving", settings)
    full_disk.free(engine)
    advised = (await finding_once_it_is("disk_partly_saved", settings)).command
    await fleetctl(*advised.words, "--yes", env=environment(credentials, [engine.endpoint]))
    assert "disk_partly_saved" not in codes(await look(settings))
    await engine.crash()
    assert "only in memory" in (await read(engine.client, TENANTS[0])).nodes


async def test_graphs_that_moved_to_a_shard_which_is_down_are_not_lost_from_the_old_one(engines, credentials):
    old, new = await engines("0.31.0"), await engines("0.31.0")
    both = [old.endpoint, new.endpoint]
    moved = [name_on(new.endpoint, both, stem=f"tenant__{name}") for name in ("acme", "birch", "cedar")]
    for graph in moved:
        await write(old.client, graph, sample())
    await look(settings_for(credentials, both[:1]))
    for graph in moved:
        await old.client.delete_graph(graph)
    await new.kill()
    assert codes(await look(settings_for(credentials, both))) == ["shard_down"]
