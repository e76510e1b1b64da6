"""Only the engine's own "not found" means that something is missing."""

import pytest

from probes import errors
from probes.engine import beside as engine_calls
from probes.engine.client import unwrap
from probes.engine.writer import WritingClient
from tests.helpers import beside, full_disk
from tests.helpers.graphs import props, read, sample, write
from tests.helpers.rig import drain

pytestmark = pytest.mark.slow


async def fill_its_disk_for_a_moment(engine):
    await full_disk.prepare(engine)
    full_disk.fill(engine)
    with pytest.raises(errors.EngineError, match="I/O error"):
        await engine_calls.store_blob(engine.client, "a", "any", [b"more"])
    full_disk.free(engine)


async def test_a_blob_that_cannot_be_read_sets_its_graph_aside(start, between, tmp_path):
    source, target = await start(), await start()
    digest = await beside.fill(source.client, "a")
    await write(source.client, "b", sample())
    await fill_its_disk_for_a_moment(source)
    scene = between(source, target)
    saved = await scene.run("snapshot", "save", "--all", "-o", tmp_path / "backups", "--json")
    assert saved.code == 1
    assert list(saved.json["shards"][source.endpoint]["failed"]) == ["a"]
    await scene.run("rebalance", "plan", "--to", target.endpoint, "-o", scene.plan)
    refused = await scene.step("cutover")
    assert refused.code == 1
    assert "Previous I/O error" in refused.out
    assert (await scene.step("cleanup")).code == 1

    await source.crash()  # as it advises
    await scene.steps("cutover", "cleanup")
    assert await beside.chunks(target.client, "a", digest) == beside.CHUNKS


@pytest.mark.parametrize("method", ["GetRdf", "TsRange", "BlobFetchBegin", "ListTriggers", "Sql", "ListChannels"])
async def test_no_source_is_deleted_while_any_of_its_stores_fails(start, credentials, monkeypatch, method):
    source, target = await start(), await start()
    await beside.fill(source.client, "a")
    rig = await drain(credentials, source, target)
    await rig.steps("copy", "cutover")
    exchange = WritingClient._exchange

    async def failing(client, request, **options):
        if request.body["method"] == method and client.endpoint == source.endpoint:
            return {"error": f"{method} error: Previous I/O error occurred."}
        return await exchange(client, request, **options)

    monkeypatch.setattr(WritingClient, "_exchange", failing)
    assert "cannot use its disk" in (await rig.step("cleanup")).set_aside["a"]
    assert await read(source.client, "a")


async def test_a_series_that_is_too_long_for_one_reply_travels(start, between):
    source, target = await start("2.27.7"), await start("2.27.7")
    count, second = 1_010_000, 10**9
    await source.client.create_graph("a", "Agent")
    await source.client.add_node("a", "series:s", props(type="Series", series_id="s", field_names=["value"]))
    points = [[1_700_000_000 * second + number * second, [float(number)]] for number in range(count)]
    await engine_calls.append(source.client, "a", "s", points, bucket_ns=3600 * second, field_names=["value"])
    with pytest.raises(errors.Unexplained):
        await beside.points(source.client, "a")

    scene = between(source, target)
    await scene.ok("rebalance", "plan", "--to", target.endpoint, "-o", scene.plan)
    await scene.steps("copy")
    middle = points[count // 2][0]
    halves = [{"series_id": "s", "from": 0, "to": middle}, {"series_id": "s", "from": middle, "to": 2**62}]
    assert [point for half in halves for point in unwrap(await target.client.call("TsRange", "a", half))] == points
