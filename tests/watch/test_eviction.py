"""What `status` says before, during and after an eviction under the memory budget of a real 2.23."""

import pytest

from tests.helpers.graphs import props, read, sample, when, write
from tests.helpers.rig import codes, environment, finding_once_it_is, fleetctl, look, settings_for

ACME, BIRCH, CEDAR = (f"tenant__{name}____commons__" for name in ("acme", "birch", "cedar"))
SHARE = 100_000  # of each of those and __commons__


@pytest.fixture
async def engine(engines):
    budget = {"EPISTEMIC_GRAPH_MEMORY_BUDGET": str(4 * SHARE), "EPISTEMIC_GRAPH_BUDGET_INTERVAL": "1"}
    engine = await engines("2.23.0", env=budget)
    for graph in (ACME, BIRCH, CEDAR):
        await write(engine.client, graph, sample(nodes=4))
    await engine.client.checkpoint()
    return engine


@pytest.fixture
def settings(engine, credentials):
    return settings_for(credentials, [engine.endpoint])


async def evict_by_lowering_the_share(engine):
    """Not by a write to the tenant. A sweep that met that write on its way to the disk would erase nodes at once."""
    await engine.client.create_graph("one-more", "Agent")


async def restart_with_no_budget(engine):
    engine.env["EPISTEMIC_GRAPH_MEMORY_BUDGET"] = "0"
    await engine.crash()


async def test_a_tenant_near_eviction_is_critical_and_so_is_an_evicted_one(engine, settings):
    await engine.client.add_node(ACME, "large", props(text="x" * int(0.92 * SHARE)))
    (near,) = (await look(settings)).findings
    assert (near.code, near.severity, near.tenants) == ("tenant_near_eviction", "critical", ("acme",))
    await evict_by_lowering_the_share(engine)
    evicted = await finding_once_it_is("tenant_evicted", settings)
    assert (evicted.code, evicted.severity) == ("tenant_evicted", "critical")
    assert "its next checkpoint erases" in evicted.summary


@pytest.mark.parametrize("checkpoints_first", [False, True])
async def test_after_a_restart_it_says_whether_the_tenant_is_back(engine, settings, checkpoints_first):
    await engine.client.add_node(ACME, "large", props(text="x" * int(0.85 * SHARE)))
    assert codes(await look(settings)) == []
    await evict_by_lowering_the_share(engine)
    await finding_once_it_is("tenant_evicted", settings)
    if checkpoints_first:
        await engine.client.checkpoint()
    await restart_with_no_budget(engine)
    assert len((await read(engine.client, ACME)).nodes) == (0 if checkpoints_first else 5)
    found = [(finding.code, finding.tenants) for finding in (await look(settings)).findings]
    assert found == ([("graphs_lost", ("acme",))] if checkpoints_first else [])


@pytest.mark.parametrize("new_nodes", [1, 10], ids=["it is left smaller", "new nodes hide the loss"])
async def test_a_tenant_with_unsaved_writes_is_erased_at_once_and_the_advice_restores_it(
    engine, credentials, tmp_path, new_nodes
):
    settings = settings_for(credentials, [engine.endpoint], backup_dir=tmp_path / "backups")
    env = environment(credentials, [engine.endpoint])
    old = set((await read(engine.client, ACME)).nodes)
    new = {f"new{number}" for number in range(new_nodes)}
    assert (await fleetctl("snapshot", "save", "--all", "-o", settings.backup_dir, env=env)).code == 0
    assert codes(await look(settings)) == []

    async def has_hibernated():
        return (await engine.client.resources()).hibernations

    large = {"text": "x" * (2 * SHARE // new_nodes)}
    await engine.client.batch(ACME, [{"op": "add_node", "id": node, "properties": large} for node in new])
    await when(has_hibernated)
    await look(settings)
    (evicted,) = (await look(settings)).findings
    assert evicted.code == "tenant_evicted" and "has probably erased some already" in evicted.summary

    await restart_with_no_budget(engine)
    assert set((await read(engine.client, ACME)).nodes) == new
    await look(settings)  # one look must not settle it
    (lost,) = (await look(settings)).findings
    assert lost.code == "graphs_lost" and "erased data that it evicted" in lost.summary
    assert "acme" in lost.tenants and str(lost.command) in evicted.next_step

    restored = await fleetctl(*lost.command.words, "--yes", env=env)
    assert restored.code == 0, restored.out + restored.err
    assert set((await read(engine.client, ACME)).nodes) == old | new
    assert codes(await look(settings)) == []
