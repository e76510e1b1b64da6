"""Work that a released fleetctl left unfinished can be finished, and what it knew is still known."""

import pytest

from tests.helpers import frozen
from tests.helpers.frozen import OLD, SHARDS
from tests.helpers.graphs import props, read, rows, sample
from tests.helpers.rig import name_on
from tests.helpers.scene import expected, original

LOST_GRAPHS = [name_on(OLD, SHARDS, "tenant__t", skip) for skip in range(3)]


@pytest.fixture
def thaw(engines, credentials, tmp_path):
    async def thaw(name, shards=SHARDS):
        scene = await frozen.thaw(name, engines, credentials, tmp_path)
        scene.shell = list(shards)
        return scene

    return thaw


@pytest.mark.parametrize("wiped", [False, True])
@pytest.mark.parametrize("commit", ["2b80a29", "ba359a4", "87988b4"])
async def test_a_plan_that_was_copied_finishes(thaw, commit, wiped):
    scene, a = await thaw(f"{commit}/copied", [OLD]), original("a")
    if wiped:
        await scene.swap_disk(scene.source)
        done = await scene.step("cutover")
        assert await scene.held(scene.target) == expected()
        assert (await scene.follow(done, "--merge")).code == 0
    else:
        await scene.old.add_node("a", "memory-1", props(v=1))
        a.nodes["memory-1"] = props(v=1)
        await scene.steps("cutover")
    await scene.steps("cleanup")
    assert await scene.finally_held(scene.target) == expected(a=a)


async def are_back(scene):
    await scene.source.crash()
    held = [rows(await read(scene.old, graph)) for graph in LOST_GRAPHS]
    return held == [rows(sample(seed, nodes=3)) for seed in range(len(LOST_GRAPHS))]


async def test_an_open_loss_is_still_open_until_it_is_restored(thaw):
    scene = await thaw("87988b4/open-loss")
    status = await scene.run("status", "--check", "--json", "--sample", 0)
    assert (status.code, status.json["findings"][0]["code"]) == (2, "graphs_lost")
    await scene.ok(*status.json["findings"][0]["command"].split()[1:], "--yes")
    assert await are_back(scene)
    findings = (await scene.ok("status", "--json", "--sample", 0)).json["findings"]
    assert "graphs_lost" not in [finding["code"] for finding in findings]


async def test_a_backup_folders_marks_tell_another_account_of_the_loss(thaw):
    scene = await thaw("87988b4/open-loss")
    backups = scene.folder / "backups"
    listed = (await scene.ok("snapshot", "list", backups, "--json", account="b")).json["backups"]
    assert [(backup["sequence"], backup["ok"]) for backup in listed] == [(2, False), (1, True)]
    assert (await scene.run("snapshot", "save", "--all", "-o", backups, account="b")).code == 1
    await scene.ok("snapshot", "restore", backups, "--lost", OLD, "--yes", account="b")
    assert await are_back(scene)


async def test_an_unfinished_restore_goes_on_and_keeps_what_a_client_has_removed_since(thaw):
    scene = await thaw("87988b4/unfinished-restore")
    backups = scene.folder / "backups"
    [begun] = [graph for graph in LOST_GRAPHS if await read(scene.old, graph)]
    await scene.old.remove_node(begun, "memory-0")
    await scene.ok("rebalance", "unlock", "--yes")  # as it died on another host
    await scene.ok("snapshot", "restore", backups, "--lost", OLD, "--yes")
    for seed, graph in enumerate(LOST_GRAPHS):
        removed = {"memory-0"} if graph == begun else set()
        assert (await read(scene.old, graph)).nodes.keys() == sample(seed, nodes=3).nodes.keys() - removed
