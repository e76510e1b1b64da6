"""A restore is a plan that the operator can see first, and that is the same from every account."""

import asyncio
import contextlib
import itertools
import time
from datetime import UTC, datetime

import pytest

from console.support import moments
from probes import errors
from probes.engine import snapshot
from probes.engine.writer import WritingClient
from probes.errors import FleetError, InputError
from tests.backup.site import results
from tests.backup.test_which_version import clock_off_by
from tests.helpers import peers
from tests.helpers.graphs import props, put, read, sample, until_dropped_from_memory, write
from tests.helpers.scene import commands_in

ACME = "tenant__acme____commons__"
HOUR = 3600


async def with_acme(site):
    site.graphs[ACME], site.contents[ACME] = site.owner(ACME).endpoint, sample(nodes=8)
    await write(site.owner(ACME), ACME, site.contents[ACME])


async def come_back_on_an_older_disk(site, change):
    await site.back_up()
    await site.clients[site.first].checkpoint()
    older = site.fleet.shards[site.first].disk_image()
    await change()
    await site.back_up()
    await site.fleet.shards[site.first].swap_disk(older)
    site.clients[site.first].close()


async def test_what_status_saw_does_not_change_the_plan(site):
    young = site.its[0]
    await site.owner(young).delete_graph(young)
    await come_back_on_an_older_disk(site, lambda: write(site.owner(young), young, site.contents[young]))
    await site.findings()
    await site.wipe()
    rehearse = ("snapshot", "restore", site.folder, "--lost", site.first, "--dry-run", "--json")
    ours, theirs = [(await site.ok(*rehearse, account=account)).json["graphs"] for account in (None, "new")]
    assert ours == theirs
    assert (await site.restore(site.first)).ok and await site.held() == site.expected()


@pytest.mark.parametrize(("flag", "value"), [("--replace", props(later=True)), ("--merge", None)])
async def test_on_an_older_disk_a_value_that_differs_is_a_conflict(site, flag, value):
    changed, grown, *_ = site.its
    old_value = site.contents[changed].nodes["memory-1"]

    async def change():
        await site.come_back(changed, "memory-1")
        await site.come_back(grown)

    await come_back_on_an_older_disk(site, change)
    first = await site.run("snapshot", "restore", site.folder, "--lost", site.first, "--yes")
    assert first.code == 1 and "node 'memory-1' differs" in first.out and "graphs_lost" in await site.findings()
    await site.owner(grown).add_node(grown, "memory-2", props(by="a client"))
    await site.ok(*next(words for words in commands_in(first) if flag in words), "--yes", account="another")
    site.contents[changed].nodes["memory-1"] = value or old_value
    site.contents[grown].nodes["memory-2"] = props(by="a client")
    assert await site.held() == site.expected() and await site.findings() == {}


@pytest.mark.slow
@pytest.mark.parametrize("backups_meanwhile", [0, 2])
async def test_after_an_eviction_only_the_evicted_tenant_changes(real_site, backups_meanwhile):
    budget = {"EPISTEMIC_GRAPH_MEMORY_BUDGET": "1000000", "EPISTEMIC_GRAPH_BUDGET_INTERVAL": "1"}
    site = await real_site("2.23.0", env=budget)
    engine, client = site.engines[site.first], site.clients[site.first]
    site.contents[ACME] = sample(nodes=4)
    site.contents[ACME].nodes["large"], site.graphs[ACME] = props(text="x" * 80_000), site.first
    await write(client, ACME, site.contents[ACME])
    await client.checkpoint()
    assert (await site.back_up()).manifest.is_whole
    for number in range(12):
        await client.create_graph(f"newcomer{number}", "Agent")
    await until_dropped_from_memory(client, [ACME])
    for _ in range(backups_meanwhile):
        assert not (await site.back_up()).manifest.is_whole
    await client.checkpoint()
    engine.env["EPISTEMIC_GRAPH_MEMORY_BUDGET"] = "0"
    await engine.crash()
    deleted, edited, *_ = site.its
    await client.delete_graph(deleted)
    await client.remove_node(edited, "memory-1")
    before = await site.held()
    assert "graphs_emptied" in await site.findings(account="new")  # as nothing is written to an unfit shard
    found = await site.findings()
    await site.follow(found["graphs_lost" if backups_meanwhile else "graphs_emptied"])
    assert await site.held() == before | {ACME: site.expected()[ACME]}
    assert not {"graphs_lost", "graphs_emptied"} & (await site.findings(account="new")).keys()


async def test_a_backup_from_after_the_loss_is_not_used_however_much_it_has(site):
    await site.back_up()
    await site.wipe()
    for graph in site.its[1:]:
        await write(site.owner(graph), graph, site.contents[graph])
    await site.back_up()
    assert (await site.restore(site.first)).ok and await site.held() == site.expected()


@pytest.mark.parametrize("scope", ["shard", "fleet"])
async def test_an_interrupted_restore_names_every_tenant_when_it_is_run_again(site, scope):
    lost = [site.first] if scope == "shard" else []
    await site.back_up()
    await site.wipe()

    def interrupt(progress):
        if progress.stage == "putting it on disk":
            raise FleetError("interrupted")

    with pytest.raises(FleetError, match="interrupted"):
        await site.restore(*lost, report=interrupt)
    site.use_another_account()
    assert (await site.restore(*lost)).tenants == sorted(graph.removeprefix("tenant__") for graph in site.its)


async def test_a_tenant_is_put_back_to_a_time_with_two_commands(site):
    await with_acme(site)
    site.write_config(f'backup_dir = "{site.folder}"')
    with clock_off_by(-3 * HOUR):
        wanted = (await site.back_up()).manifest.id
    await site.owner(ACME).add_node(ACME, "memory-1", props(damaged=True))
    await site.owner(ACME).add_node(ACME, "junk", props())
    with clock_off_by(-2 * HOUR + 120):
        await site.back_up()
    await site.come_back(site.its[0])
    damaged, at = await site.held(), datetime.fromtimestamp(time.time() + (9 - 2) * HOUR, UTC).strftime("%F %H:%M")
    words, in_tokyo = ("snapshot", "restore", "--tenant", "Acme", "--at", at, "--replace"), {"TZ": "JST-9"}
    shown = await site.ok(*words, "--dry-run", "--read-only", env=in_tokyo)
    for part in (f"{at}:00 JST", wanted, "another value in 1, and has 1 that"):
        assert part in shown.out, shown.out
    assert await site.held() == damaged
    await site.ok(*words, "--yes", env=in_tokyo)
    assert await site.held() == site.expected()


async def test_a_time_is_never_rounded_to_a_later_backup(site):
    backup = (await site.back_up()).manifest.id
    as_an_id = await site.run("snapshot", "restore", site.folder, "--backup", backup[:13], "--yes")
    assert as_an_id.code != 0 and "--at" in as_an_id.err and backup not in as_an_id.err
    too_early = await site.run("snapshot", "restore", site.folder, "--at", "1h ago", "--yes")
    assert too_early.code == 1 and "The oldest is from" in too_early.err


@pytest.mark.parametrize(
    "typed", ["2026-12-30 14:00+01:00", "2026-12-30T13:00:00Z", " 2026-12-30  13:00 utc", "20261230T130000Z"]
)
def test_a_time_is_read_as_people_type_it(typed):
    assert moments.parse(typed, name="--at") == datetime(2026, 12, 30, 13, tzinfo=UTC)


@pytest.mark.parametrize("typed", ["yesterday", "2026-12-30", "30/12/2026 14:00", "25:00", "5 ago", "2M ago", ""])
def test_a_time_that_could_mean_several_is_refused(typed):
    with pytest.raises(InputError, match="--at"):
        moments.parse(typed, name="--at")


async def test_the_contexts_folder_need_not_be_typed(site):
    site.write_config(f'backup_dir = "{site.folder}"')
    await site.back_up()
    newest = (await site.back_up()).manifest.id
    assert newest in (await site.ok("snapshot", "list")).out
    await site.ok("snapshot", "verify")
    assert (
        len((await site.ok("snapshot", "prune", "--backups", "--older-than", "0", "-y", "--json")).json["backups"]) == 1
    )
    await site.wipe()
    assert (await site.run("snapshot", "restore", "--yes")).code == 2
    await site.ok("snapshot", "restore", "--lost", site.first, "--exclude", site.its[0], "--yes")
    assert await site.held() == site.expected() | {site.its[0]: None}


async def test_a_disk_that_is_lost_while_the_operator_reads_the_plan_is_not_covered_up(site):
    await site.back_up()
    await site.owner(site.its[0]).clear(site.its[0])
    with pytest.raises(FleetError):
        await site.restore(site.first, confirm=lambda _: site.wipe())
    assert "graphs_lost" in await site.findings()


@pytest.mark.parametrize("has_commands", [False, True])
@pytest.mark.parametrize("version", [peers.CLASSIC[0], pytest.param(peers.CLASSIC[1], marks=pytest.mark.slow)])
async def test_no_embedding_of_a_clients_is_overwritten(real_site, tmp_path, version, has_commands):
    site, content, paused = await real_site(version), sample(nodes=400), tmp_path / "paused"
    content.embeddings = {node: snapshot.vector_bytes([1.0] * 8) for node in content.nodes}
    await put(site.clients[site.first], "big", content)
    await site.back_up()
    await site.wipe()
    if has_commands:
        wait = f"touch {paused}; until [ -e {paused}.seen ]; do sleep 0.01; done"
        site.rig.configure(commands={"pause": wait, "resume": f"rm {paused}"})
    client, written, done = WritingClient(site.first, site.credentials, timeout=60), {}, asyncio.Event()

    async def keep_embedding():
        for count in itertools.takewhile(lambda _: not done.is_set(), itertools.count(2)):
            if paused.exists():
                paused.with_suffix(".seen").touch()
            else:
                with contextlib.suppress(errors.GraphNotFound):
                    await client.add_embedding("big", node := f"memory-{count * 7 % 200}", [float(count)] * 8)
                    written[node] = snapshot.vector_bytes([float(count)] * 8)
            await asyncio.sleep(0.005)

    writer = asyncio.ensure_future(keep_embedding())
    first = await site.restore(site.first)
    done.set()
    await writer
    client.close()
    assert (results(first)["big"], paused.exists()) == ("restored" if has_commands else "set aside", False)
    assert (await site.restore(site.first)).ok and written
    assert dict((await read(site.clients[site.first], "big")).embeddings) == content.embeddings | written


async def test_a_graph_that_clients_have_created_again_is_written_in_pages(real_site, monkeypatch):
    site, methods, send = await real_site("2.23.0"), [], WritingClient.call
    site.contents["big"], site.graphs["big"] = sample(nodes=300), site.first
    await put(site.clients[site.first], "big", site.contents["big"])
    await site.back_up()
    await site.wipe()
    await site.come_back("big", "memory-1")

    async def call(self, method, *args, **options):
        methods.append(method)
        return await send(self, method, *args, **options)

    monkeypatch.setattr(WritingClient, "call", call)
    assert (await site.restore(site.first)).ok and not {"AddNode", "AddEdge", "AddEmbedding"} & set(methods)
    await site.engines[site.first].crash()
    assert await site.held() == site.expected()
