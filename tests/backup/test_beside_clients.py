"""A restore on the real engines, while clients write the very rows that it brings back."""

import asyncio
import contextlib
import itertools
import math

import msgpack
import pytest

from probes import errors
from probes.engine.writer import WritingClient
from tests.backup.site import results
from tests.helpers import beside, peers
from tests.helpers.graphs import props, put, read, sample, until_dropped_from_memory

SCOPES = {"a shard": lambda site: {"lost": [site.first]}, "a site": lambda _: {}, "a graph": lambda _: {"graph": "big"}}


@pytest.mark.parametrize("scope", SCOPES)
@pytest.mark.parametrize("version", [peers.CLASSIC[0], pytest.param(peers.CLASSIC[1], marks=pytest.mark.soak)])
async def test_no_acknowledged_write_is_overwritten(real_site, version, scope):
    site = await real_site(version)
    size = 3000 if version == peers.CLASSIC[0] else 1200  # 2.23 syncs its disk for each write
    content = sample(nodes=size)
    content.embeddings.clear()
    await put(site.clients[site.first], "big", content)
    await site.back_up()
    await site.wipe()
    client = WritingClient(site.first, site.credentials, timeout=60)
    written, writers = {}, []

    async def keep_writing():
        for count in itertools.count():
            node = f"memory-{count * 997 % size}"
            with contextlib.suppress(errors.GraphNotFound):
                await client.add_node("big", node, props(by_a_client=count))
                written[node] = props(by_a_client=count)
            if done.is_set():
                return
            await asyncio.sleep(0.002)

    async def start_writing(_):
        writers.append(asyncio.ensure_future(keep_writing()))

    done, request = asyncio.Event(), SCOPES[scope](site)
    account = await site.restore(*request.pop("lost", ()), confirm=start_writing, **request)
    done.set()
    await writers[0]
    client.close()
    assert account.ok, account.outcome.set_aside
    await site.engines[site.first].client.checkpoint()
    await site.engines[site.first].crash()
    nodes = (await read(site.clients[site.first], "big")).nodes
    assert len(written) > 3 and nodes.keys() == content.nodes.keys()
    assert {node: nodes[node] for node in written} == written


@pytest.mark.parametrize("version", peers.CLASSIC)
async def test_a_write_or_a_removal_just_before_our_page_is_put_back(real_site, version, monkeypatch):
    site = await real_site(version)
    await site.back_up()
    await site.wipe()
    graph, client, send = site.its[0], site.clients[site.first], WritingClient.call
    raced = []

    async def call(self, method, name="__commons__", *args, **options):
        if method in ("BatchUpdate", "AddNode") and name == graph and not raced:
            raced.append(name)
            await client.add_node(graph, "memory-1", props(by="a client"))
            await client.add_node(graph, "memory-2", props(by="a client"))
            await client.remove_node(graph, "memory-2")
        return await send(self, method, name, *args, **options)

    monkeypatch.setattr(WritingClient, "call", call)
    assert (await site.restore(site.first)).ok and raced
    nodes = (await read(client, graph)).nodes
    assert (nodes["memory-1"], "memory-2" in nodes, len(nodes)) == (props(by="a client"), False, 7)


@pytest.mark.parametrize(
    ("version", "words"), [("0.31.0", "Pause any client that writes embeddings"), ("2.27.7", "Pause the writers")]
)
async def test_the_prompt_asks_for_the_pause_that_the_engine_needs(real_site, version, words):
    site = await real_site(version)
    await site.back_up()
    await site.wipe()
    refused = await site.run("snapshot", "restore", site.folder)
    assert refused.code == 1 and words in refused.err and "keep writing" not in refused.err


@pytest.mark.parametrize("version", peers.REAL)
async def test_values_that_json_cannot_hold_come_back_as_they_were(real_site, version):
    site = await real_site(version)
    graph, client = site.its[0], site.clients[site.first]
    odd = {"infinite": {"value": math.inf}, "binary": {"value": b"\x00\xff"}, "large": {"value": 2**63 + 1}}
    for node, value in odd.items():
        await client.add_node(graph, node, msgpack.packb(value))
        await client.add_edge(graph, "memory-0", node, msgpack.packb(value))
    await site.back_up()
    await site.wipe()
    done = await site.restore(site.first)
    assert (results(done)[graph], done.graphs[graph].conflicts) == ("restored", ())
    back = await read(client, graph)
    assert {node: msgpack.unpackb(back.nodes[node]) for node in odd} == odd
    assert {end: msgpack.unpackb(data) for _, end, data in back.edges if end in odd} == odd


@pytest.mark.slow
async def test_an_offloaded_graph_is_not_taken_for_an_empty_one(real_site):
    site = await real_site("2.23.0")
    graph, engine = site.its[0], site.engines[site.first]
    await site.back_up()
    await engine.client.checkpoint()
    engine.env["EPISTEMIC_GRAPH_COLD_OFFLOAD_SECS"] = "1"
    await engine.crash()
    await engine.client.add_node(graph, "memory-0", props(newer=True))
    await until_dropped_from_memory(engine.client, [graph])
    for flags in ([], ["--graph", graph]):
        done = await site.run("snapshot", "restore", site.folder, *flags, "--yes")
        assert done.code == 1 and "offload" in done.out + done.err
    assert await engine.client.node(graph, "memory-0") == props(newer=True)


async def test_a_blob_and_a_series_whose_nodes_a_client_has_removed_since_the_loss_stay_away(real_site):
    site = await real_site("2.23.0")
    client = site.clients[site.first]
    await beside.fill(client, "media")
    await site.back_up()
    await site.wipe()
    await client.create_graph("media", "Agent")
    for node in ("photo", "series:s"):
        await client.add_node("media", node, props())
        await client.remove_node("media", node)
    assert (await site.restore(site.first)).ok
    nodes = (await read(client, "media")).nodes
    assert nodes and not {"photo", "series:s"} & nodes.keys()
