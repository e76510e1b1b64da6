"""Each trap, first shown on the real engine and then met by the mover."""

import itertools
import random
from dataclasses import replace

import msgpack
import pytest

from console.backup.save import save
from console.change.rows import add_in_pages
from console.change.session import session
from console.rules.fitness import Unfit
from console.settings.access import Access
from probes import errors
from probes.engine import auth, snapshot
from probes.engine.snapshot import Format
from probes.engine.writer import WritingClient
from probes.errors import FleetError
from probes.placement import PlacementMode
from tests.helpers import peers
from tests.helpers.graphs import props, put, read, rows, sample, types, when, write
from tests.helpers.oracle import Oracle
from tests.helpers.rig import Rig, drain

pytestmark = pytest.mark.slow

classic = pytest.mark.parametrize("version", peers.CLASSIC)
SIGNED = "2.27.7"


@classic
async def test_a_fourth_shard_then_kill_everything(engines, credentials, version):
    fleet = [await engines(version) for _ in range(4)]
    names = [engine.endpoint for engine in fleet]
    oracle = Oracle(lambda endpoint: WritingClient(endpoint, credentials), names[:3], random.Random(1))
    await oracle.fill(["__commons__", *(f"tenant__t{index}____commons__" for index in range(40))])
    rig = Rig(credentials, names[:3])
    assert (await rig.make_plan(add=(names[3],))).moves
    await rig.steps("copy")
    await fleet[3].crash()
    for move in rig.plan.moves[:3]:
        await oracle.write(move.graph, "embedding")
    await rig.steps("cutover")
    oracle.endpoints = names
    await rig.steps("cleanup")
    for engine in fleet:
        await engine.crash()
    assert await oracle.faults(names) == []
    assert not [graph for engine in fleet for graph in await types(engine.client) if "fleetctl" in graph]


@classic
async def test_the_manual_procedure_loses_graphs_to_a_crash(engines, version):
    source, target = await engines(version), await engines(version)
    await write(source.client, "g", sample())
    await put(target.client, "g", await read(source.client, "g"))
    await source.client.delete_graph("g")
    await target.crash()
    assert await read(source.client, "g") is None
    assert (await read(target.client, "g") or snapshot.Snapshot()).empty


@classic
@pytest.mark.parametrize("victim", ["source", "target"])
async def test_kill_9_in_every_stage(engines, credentials, version, victim):
    pair = {"source": await engines(version), "target": await engines(version)}
    for seed in range(30):
        await put(pair["source"].client, f"g{seed}", sample(seed))
    await pair["source"].client.checkpoint()
    rig = await drain(credentials, *pair.values())
    stages = {
        "copy": ["copying", "putting it on disk", "verifying"],
        "cutover": ["comparing"],
        "cleanup": ["deleting sources"],
    }
    for step, names in stages.items():
        for stage in names:
            killed = []

            def kill(progress, stage=stage, killed=killed):
                if progress.stage == stage and progress.done >= min(3, progress.total) and not killed:
                    killed.append(pair[victim]._process.kill())

            await rig.step(step, report=kill)
            await pair[victim].crash()
            assert killed or stage != names[0]
        await rig.steps(step)
    for engine in pair.values():
        await engine.crash()
    assert [rows(await read(pair["target"].client, f"g{seed}")) for seed in range(30)] == [
        rows(sample(s)) for s in range(30)
    ]
    assert [g for g in await types(pair["source"].client) if not (await read(pair["source"].client, g)).empty] == []


@classic
async def test_a_target_with_no_persist_folder_is_refused(engines, credentials, version):
    source, target = await engines(version), await engines(version, persist=False)
    await write(source.client, "g", sample())
    rig = await drain(credentials, source, target)
    for step in ("copy", "cutover"):
        assert "no persist folder" in (await rig.step(step)).set_aside["g"]
    with pytest.raises(FleetError, match="no complete cutover"):
        await rig.step("cleanup")


async def test_names_that_0_31_cannot_keep(engines, credentials):
    source, target, shown = await engines("2.23.0"), await engines("0.31.0"), await engines("0.31.0")
    for seed, graph in enumerate(("a/b", "a_b")):
        await put(shown.client, graph, sample(seed))
    await shown.client.checkpoint()
    await shown.crash()
    assert len({"a/b", "a_b"} & (await types(shown.client)).keys()) == 1
    await shown.client.create_graph("x" * 300, "Agent")
    with pytest.raises(errors.EngineError, match="too long"):
        await shown.client.checkpoint()

    for graph in ("a/b", "a_b", "x" * 300, "y" * 251):
        await write(source.client, graph, sample(nodes=2))
    rig = await drain(credentials, source, target)
    assert sorted(rig.plan.refused) == ["a_b", "x" * 300]
    assert len((await rig.step("copy")).set_aside) == 2
    rig = await drain(credentials, source, shown)
    assert "checkpoint fails" in (await rig.step("copy")).set_aside["a/b"]


async def test_a_downgrade_keeps_its_embeddings(engines, credentials):
    source, target = await engines("2.23.0"), await engines("0.31.0")
    await write(source.client, "g", sample())
    await target.client.create_graph("by-hand", "Agent")
    await target.client.import_snapshot("by-hand", (await source.client.export("g")).decode())
    assert (await read(target.client, "by-hand")).embeddings == {}
    await (await drain(credentials, source, target)).steps()
    assert rows(await read(target.client, "g")) == rows(sample())


async def test_embeddings_of_mixed_dimension_are_refused_for_2_x(engines, credentials):
    source, target = await engines("0.31.0"), await engines("2.23.0")
    for client in (source.client, target.client):
        await write(client, "g" if client is source.client else "shown", sample())
        await client.add_embedding("g" if client is source.client else "shown", "memory-1", [1.0])
    assert list((await read(target.client, "shown")).embeddings) == ["memory-1"]
    rig = await drain(credentials, source, target)
    assert "differ in dimension" in rig.plan.refused["g"]
    assert list((await rig.step("copy")).set_aside) == ["g"]


@pytest.mark.parametrize("version", ["2.23.0", SIGNED])
async def test_evicted_nodes_block_a_move_and_removed_ones_do_not(engines, credentials, version):
    source, target = await engines(version), await engines(version)
    for graph in ("evicted", "removed"):
        await write(source.client, graph, sample())
    await source.client.call("RemoveNode", "removed", {"node_id": "memory-3"})
    await source.client.call("EvictLRU", "evicted", {"max_nodes": 4})
    assert len((await read(source.client, "evicted")).nodes) == 4
    assert all([await source.client.node("evicted", node) for node in sample().nodes])
    rig = await drain(credentials, source, target)
    assert list(rig.plan.refused) == ["evicted"]
    outcome = await rig.step("copy")
    assert list(outcome.set_aside) == ["evicted"]
    await source.crash()  # the way forward that the message gives
    await rig.steps()
    assert rows(await read(target.client, "evicted"))[0] == rows(sample())[0]


async def test_our_checkpoint_never_erases_evicted_nodes_on_a_target(engines, credentials):
    source, target = await engines("2.23.0"), await engines("2.23.0")
    await write(source.client, "g", sample())
    await write(target.client, "theirs", sample())
    await target.client.call("EvictLRU", "theirs", {"max_nodes": 4})

    async def readable():
        return sum([await target.client.node("theirs", node) is not None for node in sample().nodes])

    rig = await drain(credentials, source, target)
    assert "g" not in (await rig.step("copy")).set_aside  # which needs no checkpoint
    await source.client.import_snapshot("g", snapshot.encode(sample(1, nodes=2), Format.FLAT))
    await source.client.checkpoint()
    assert "would erase" in (await rig.step("cutover", deleted=("g",))).set_aside["g"]
    assert await readable() == 12
    await target.client.checkpoint()
    assert await readable() == 4


async def test_a_memory_budget_that_has_struck_blocks_the_shard(engines, credentials):
    budget = {f"EPISTEMIC_GRAPH_{name}": "3000" for name in ("MEMORY_BUDGET", "TENANT_BUDGET")}
    source = await engines("2.23.0", env=budget | {"EPISTEMIC_GRAPH_BUDGET_INTERVAL": "1"})
    await source.client.create_graph("g", "Agent")
    await source.client.batch(
        "g", [{"op": "add_node", "id": f"n{i}", "properties": {"t": "x" * 200}} for i in range(50)]
    )

    async def struck():
        return (await source.client.resources()).evictions

    await when(struck)
    assert len((await read(source.client, "g")).nodes) < 50
    rig = await drain(credentials, source, await engines("2.23.0"))
    assert "has evicted nodes" in rig.plan.refused["g"]
    with pytest.raises(Unfit, match="MEMORY_BUDGET"):
        await rig.step("cutover")


@pytest.mark.parametrize("version", peers.REAL)
async def test_commons_is_moved_and_cleared(engines, credentials, version):
    source, target = await engines(version), await engines(version)
    await put(source.client, "__commons__", sample())
    if version != SIGNED:
        await source.client.checkpoint()
    await (await drain(credentials, source, target)).steps()
    await source.crash()
    await target.crash()
    assert rows(await read(target.client, "__commons__")) == rows(sample())
    assert (await read(source.client, "__commons__")).empty


@classic
@pytest.mark.parametrize("alias", ["tcp://localhost:{0.port}", "unix://{0.socket_path}"])
async def test_two_names_for_one_engine_delete_nothing(engines, credentials, version, alias):
    engine = await engines(version)
    for seed in range(8):
        await put(engine.client, f"g{seed}", sample(seed))
    rig = Rig(credentials, [engine.endpoint])
    await rig.make_plan(to=(alias.format(engine),))
    outcome = await rig.steps()
    assert "one process" in outcome.notes[0]
    assert outcome.notes[1].startswith("Do not stop")
    rig.configure(endpoints=(engine.endpoint, alias.format(engine)))
    assert (await rig.repair()).cases == []
    assert [rows(await read(engine.client, f"g{seed}")) for seed in range(8)] == [rows(sample(s)) for s in range(8)]


@classic
async def test_under_acls_a_graph_keeps_its_owner_or_does_not_move(engines, credentials, version):
    source, target = await engines(version), await engines(version)
    for engine in (source, target):
        identity = {"agent_id": "operator", "role": "System", "teams": [], "signature": ""}
        await engine.client.call("RegisterIdentity", params=identity)
    await target.client.create_graph("shown", "Agent", agent="operator")
    with pytest.raises(errors.AccessDenied):
        await target.client.call("NodeCount", "shown", agent="tenant")
    await source.client.create_graph("g", "Agent", agent="tenant")
    await source.client.import_snapshot("g", snapshot.encode(sample(), source.client.format), agent="tenant")

    anonymous = await drain(credentials, source, target)
    assert "FLEETCTL_AGENT_ID" in (await anonymous.step("copy")).set_aside["g"]
    for owners, why in ((None, "--owner g=AGENT"), ({"*": "stranger"}, "not its owner")):
        rig = await drain(credentials, source, target, owners, agent_id="operator")
        assert why in (await rig.step("copy")).set_aside["g"]
    await (await drain(credentials, source, target, {"g*": "tenant"}, agent_id="operator")).steps()
    assert await target.client.call("NodeCount", "g", agent="tenant") == 12


async def test_graphs_deleted_from_0_31_come_back_only_as_shells(engines, credentials):
    source, target = await engines("0.31.0"), await engines("0.31.0")
    await write(source.client, "g", sample())
    rig = await drain(credentials, source, target)
    await rig.steps()
    await source.crash()
    assert (await read(source.client, "g")).empty
    await rig.steps("cleanup")
    assert await read(source.client, "g") is None
    assert rows(await read(target.client, "g")) == rows(sample())


async def test_an_upgrade_through_every_generation(engines, credentials):
    fleet = [await engines(version) for version in peers.REAL]
    for seed in range(5):
        await write(fleet[0].client, f"g{seed}", sample(seed), "Global")
    for source, target in itertools.pairwise(fleet):
        rig = await drain(credentials, source, target)
        await rig.steps("copy")
        await target.crash()
        await rig.steps("cutover", "cleanup")
        await target.crash()
    assert "audit chain, the owner and grants" in rig.plan.warnings[0]
    assert [rows(await read(target.client, f"g{seed}")) for seed in range(5)] == [rows(sample(s)) for s in range(5)]
    assert (await types(target.client))["g0"] == "Global"


async def test_what_a_signed_engine_cannot_hold_is_refused_in_the_plan(engines, credentials):
    source, target = await engines("0.31.0"), await engines(SIGNED)
    orphan = snapshot.Snapshot({"a": props()}, embeddings={"gone": snapshot.vector_bytes([1])})
    for name in ("a b", "é", "a/b"):
        with pytest.raises(errors.EngineError):
            await target.client.create_graph(name, "Agent")
        await put(source.client, name, sample())
    orphan.format = Format.SIGNED
    await put(target.client, "shown", orphan)
    assert (await read(target.client, "shown")).embeddings == {}
    with pytest.raises(errors.EngineError):
        await target.client.import_snapshot("shown", snapshot.encode(sample(), Format.FLAT))
    await put(source.client, "opaque", snapshot.Snapshot({"a": b"\xc1"}))
    await put(source.client, "fine:#.-_", sample())
    rig = await drain(credentials, source, target)
    assert sorted(rig.plan.refused) == sorted(["a b", "é", "a/b", "opaque"])
    assert (await rig.step("copy")).set_aside.keys() == rig.plan.refused.keys()


async def test_a_graph_over_the_cap_goes_in_pages_and_resumes(engines, credentials, monkeypatch):
    source, target = await engines(SIGNED), await engines(SIGNED)
    big = sample(nodes=300, text_bytes=4000)
    with pytest.raises(errors.EngineError, match="INTERNAL"):
        await put(source.client, "big", big)
    async with Access(Rig(credentials, []).settings) as access, session(access, [source.endpoint]) as opened:
        await add_in_pages(opened.shards[source.endpoint], "big", big)
    await source.client.add_node("big", "unsorted", props(z=1, a=2))
    expected = rows((await read(source.client, "big")).decoded())
    rig = await drain(credentials, source, target)

    batches, batch = [], WritingClient.batch

    async def crash_after_one(client, graph, operations):
        batches.append(len(msgpack.unpackb(operations)))
        await batch(client, graph, operations)
        if len(batches) == 1:
            await target.kill()

    monkeypatch.setattr(WritingClient, "batch", crash_after_one)
    assert "big" in (await rig.step("copy")).set_aside
    await target.crash()
    assert 0 < len((await read(target.client, "big")).nodes) < 300
    batches[1:] = []
    await rig.steps("copy")
    assert sum(batches) == 301 + len(big.edges) + len(big.embeddings)  # nothing was sent twice
    await rig.steps("cutover", "cleanup")
    await target.crash()
    assert rows((await read(target.client, "big")).decoded()) == expected


async def test_only_a_system_identity_may_export(engines, credentials):
    source, target = await engines(SIGNED), await engines(SIGNED)
    await write(source.client, "g", sample())
    await source.client.call("RbacAdmin", params={"op": {"AddRole": {"name": "reader", "parents": []}}})
    grant = {"role": "reader", "resource": "All", "action": "Read", "effect": "Allow"}
    await source.client.call("RbacAdmin", params={"op": {"AddGrant": grant}})
    await source.register("viewer", "Agent", roles=("reader",))
    async with WritingClient(source.endpoint, replace(credentials, agent_id="viewer")) as viewer:
        assert (await read(viewer, "g")).empty  # and no error says so
    for attempt in ("plan", "save"):
        with pytest.raises(FleetError, match="'viewer' is not System"):
            if attempt == "plan":
                await drain(credentials, source, target, agent_id="viewer")
            async with Access(Rig(credentials, [source.endpoint], agent_id="viewer").settings) as access:
                await save(access, "g", source.endpoint)


async def test_the_first_identity_cannot_give_the_system_role_to_another(engines):
    """Which is why the manual says to run fleetctl as that identity."""
    engine = await engines(SIGNED)
    with pytest.raises(FleetError):
        await engine.register("second", "System")
    await engine.register("second", "Agent")
    assert (await engine.client.call("GetIdentity", params={"agent_id": "second"}))["role"] == "Agent"


async def test_a_reused_idempotency_key_would_skip_an_import_so_each_is_fresh(engines, monkeypatch):
    client = (await engines(SIGNED)).client
    await client.create_graph("g", "Agent")
    payload, sign = snapshot.encode(sample(), Format.SIGNED), auth.signed_token

    async def import_twice():
        for _ in range(2):
            await client.call("ClearGraph", "g")
            await client.import_snapshot("g", payload)
        return (await client.count("g")).nodes

    assert await import_twice() == 12
    reuse = lambda *args: sign(*args, key="same" if args[3]["method"] == "FromMsgpack" else None)  # noqa: E731
    monkeypatch.setattr(auth, "signed_token", reuse)
    assert await import_twice() == 0


async def test_a_cold_graph_is_waited_for_and_the_archive_has_no_built_in_text(engines, credentials):
    source = await engines(SIGNED)
    await source.client.create_graph("g", "Agent")
    for start in range(0, 6000, 2000):
        await source.client.batch(
            "g", [{"op": "add_node", "id": f"n{start + i}", "properties": {}} for i in range(2000)]
        )
    await source.crash()
    assert {entry.load_state for entry in await source.client.list_graphs()} == {"catalog_only"}
    async with Access(Rig(credentials, [source.endpoint]).settings) as access:
        header = (await save(access, "g")).header
    assert header.nodes == 6000
    assert header.bytes < (await source.client.export("g")).size - 800_000


async def test_manual_placement_balances_bytes_between_signed_engines(engines, credentials):
    full, empty = await engines(SIGNED), await engines(SIGNED)
    for index, nodes in enumerate((40, 20, 10, 10)):
        await put(full.client, f"g{index}", sample(index, nodes))
    await full.crash()
    rig = Rig(credentials, [full.endpoint, empty.endpoint], placement=PlacementMode.MANUAL)
    made = await rig.make_plan(balance=True)
    assert made.map == {"g0": empty.endpoint, **dict.fromkeys(("g1", "g2", "g3"), full.endpoint)}
    await rig.steps()
    assert sorted(await types(empty.client)) == ["__commons__", "g0"]
    assert (await rig.repair()).cases == []
