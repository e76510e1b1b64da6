"""Rows and names that would make an engine lose or mix up its other graphs."""

import math

import pytest

from tests.helpers import beside
from tests.helpers.graphs import props, read, rows, sample, write

pytestmark = pytest.mark.slow

NOT_FINITE = pytest.mark.parametrize("number", [math.nan, -math.inf])


async def with_a_bad_vector(engine, number):
    await write(engine.client, "a", sample())
    await engine.client.add_embedding("a", "memory-0", [number] * 8)
    return engine


@NOT_FINITE
@pytest.mark.parametrize("version", ["0.31.0", "2.23.0"])
async def test_no_command_writes_such_an_embedding_to_0_31(start, between, tmp_path, version, number):
    source, target = await with_a_bad_vector(await start(version), number), await start("0.31.0")
    await write(target.client, "theirs", sample(1))
    scene = between(source, target)
    await scene.ok("snapshot", "save", "a", "-o", tmp_path / "file")
    planned = await scene.run("rebalance", "plan", "--to", target.endpoint, "-o", scene.plan)
    copied = await scene.step("copy", "--merge")
    scene.switch()
    restored = [await scene.run("snapshot", "restore", tmp_path / "file", *mode, "--yes") for mode in ([], ["--merge"])]
    for done in (planned, copied, *restored, await scene.repair("--clients", "new")):
        assert done.code == 1
        assert "NaN or infinity (memory-0)" in done.out + done.err

    assert (await scene.repair("--clients", "new", "--leave-behind")).code == 0
    await target.crash()
    assert rows(await read(target.client, "theirs")) == rows(sample(1))
    assert (await read(target.client, "a")).embeddings.keys() == sample().embeddings.keys() - {"memory-0"}


async def test_a_shard_that_holds_one_is_warned_about_until_it_is_overwritten(start, between, tmp_path):
    source, target = await start("0.31.0"), await with_a_bad_vector(await start("0.31.0"), math.nan)
    await write(source.client, "z", sample())
    scene = between(source, target)
    plan = ("rebalance", "plan", "--to", target.endpoint)
    backup = ("snapshot", "save", "--all", "-o", tmp_path / "backups", "--endpoints", target.endpoint)
    for words in (plan, backup, backup):
        done = await scene.ok(*words)
        assert f"'a' on {target.endpoint} has an embedding that holds NaN" in done.out + done.err

    await target.client.add_embedding("a", "memory-0", [1.0] * 8)
    await target.client.checkpoint()
    assert "NaN" not in (await scene.ok(*plan)).out
    await target.crash()
    assert len((await read(target.client, "a")).nodes) == 12


async def test_a_name_that_2_23_would_keep_in_another_graphs_file(start, between):
    source, target, shown = await start(), await start(), await start()
    for seed, graph in enumerate(("acme:prod", "acme_prod")):
        await write(shown.client, graph, sample(seed))
        await write((source, target)[seed].client, graph, sample(seed))
    await shown.client.checkpoint()
    await shown.crash()
    assert len(await shown.client.list_graphs()) == 2  # and one is __commons__

    scene = between(source, target)
    assert "same file" in (await scene.run("rebalance", "plan", "--to", target.endpoint, "-o", scene.plan)).err
    assert "same file as 'acme_prod'" in (await scene.step("copy")).out
    assert await read(target.client, "acme:prod") is None


async def with_a_series(engine, graph, points):
    await engine.client.create_graph(graph, "Agent")
    await engine.client.add_node(graph, "series:s", props(type="Series", series_id="s", field_names=["a", "b"]))
    await beside.append(engine.client, graph, points)


async def test_a_series_is_not_mixed_into_another_graphs_of_the_same_name(start, between):
    source, target = await start(), await start()
    await with_a_series(source, "a", [[1, [1.0, 1.0]]])
    await with_a_series(target, "theirs", [[2, [2.0, 2.0]]])
    scene = between(source, target)
    await scene.ok("rebalance", "plan", "--to", target.endpoint, "-o", scene.plan)
    refused = await scene.step("copy")
    assert "'theirs'" in refused.out
    assert (await scene.follow(refused, "--leave-behind")).code == 0
    assert await beside.points(target.client, "theirs") == [[2, [2.0, 2.0]]]


async def test_two_graphs_that_share_a_series_bring_its_points_once(start, between):
    source, target = await start(), await start()
    for time, graph in enumerate("ab"):
        await with_a_series(source, graph, [[time, [1.0, 1.0]]])
    scene = between(source, target)
    await scene.ok("rebalance", "plan", "--to", target.endpoint, "-o", scene.plan)
    await scene.steps("copy")
    assert await beside.points(target.client, "a") == [[0, [1.0, 1.0]], [1, [1.0, 1.0]]]
