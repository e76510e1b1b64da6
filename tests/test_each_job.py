"""Each job once, from end to end: the real command on a real engine. The slow tests go into each at length."""

import pytest

from tests.helpers.graphs import props, read, rows, sample, write
from tests.helpers.relayed import Relayed
from tests.helpers.scene import expected

pytestmark = pytest.mark.parametrize("scene", ["2.23.0"], indirect=True)


async def test_watch(scene):
    check = ("status", "--check", "--json", "--sample", 0)
    assert (await scene.ok(*check)).json["health"] == "ok"
    await scene.source.kill()
    done = await scene.run(*check)
    assert (done.code, [finding["code"] for finding in done.json["findings"]]) == (2, ["shard_down"])


async def test_move(scene):
    await scene.steps("copy", "cutover", "cleanup")
    assert await scene.finally_held(scene.target) == expected()


async def test_move_with_no_pause(scene):
    rig = Relayed(scene.credentials, [scene.source], scene.target)
    graph, content = rig.graph(), sample()
    await write(scene.old, graph, content)
    await rig.start()
    try:
        await rig.steps("live")
        content.nodes["since"] = props()
        await rig.client.add_node(graph, "since", props())
        await rig.steps("cleanup")
    finally:
        await rig.close()
    await scene.target.crash()
    assert (rows(await read(scene.new, graph)), await read(scene.old, graph)) == (rows(content), None)


async def test_back_up_and_restore(scene):
    folder = scene.folder / "backups"
    await scene.ok("snapshot", "save", "--all", "-o", folder)
    await scene.swap_disk(scene.source)
    await scene.ok("snapshot", "restore", folder, "--lost", scene.source.endpoint, "--yes")
    assert await scene.finally_held(scene.source) == expected()


async def test_size(scene):
    measure = ("--shard", scene.source.endpoint, "--residents", 10, "--seconds", 0.01)
    await scene.ok("calibrate", *measure, "--save", "here", "--yes")
    answer = (await scene.ok("size", "--residents", "100k", "--calibration", "here", "--json")).json
    assert answer["recommended"]["engine_shards"] >= 1
    assert await scene.held(scene.source) == expected()
