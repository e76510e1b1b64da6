"""The mover's rules, one at a time, on the bundled engine."""

import asyncio
import json
import os
import re
import stat

import pytest

from console.change import lock, throttle
from console.change.throttle import Limits, Throttle
from console.graph.names import LOCK_PREFIX
from console.rebalance import plan, status
from console.rebalance.mover import Mover, open_mover
from console.rules.situation import Step
from console.settings.access import Access
from console.store import audit, open_plans
from console.store.archive import Archive
from console.store.stage import Clients
from engine_stub.store import Refusal
from probes.engine.client import READS
from probes.errors import FleetError, InputError
from tests.helpers.graphs import props, put, read, rows, sample, types, until


def where_we_stand(rig):
    return status.status(rig.settings.state_dir, rig.plan, rig.path)


async def test_planning_only_reads(pair):
    seen = set()

    async def note(request, run):
        seen.add(request["method"])
        return run()

    pair.source.intercept = pair.target.intercept = note
    made = await pair.rig.make_plan(to=(pair.target.endpoint,))
    assert seen <= READS
    sizes = {graph: (await pair.old.export(graph)).size for graph in ("__commons__", *"abc")}
    assert {move.graph: move.bytes for move in made.moves} == sizes
    assert (made.preflight.bytes, made.preflight.export_memory_bytes) == (sum(sizes.values()), 32 * max(sizes.values()))
    assert [(share.graphs_before, share.graphs_after) for share in made.balance] == [(3, 0), (0, 3)]
    assert plan.load(pair.rig.path) == made


async def test_cutover_syncs_only_new_changed_and_deleted_graphs(pair):
    await pair.rig.steps("copy")
    await pair.old.add_embedding("a", "memory-1", [2.0] * 8)
    await pair.old.delete_graph("b")
    await put(pair.old, "born", sample(7), "Global")
    outcome = await pair.rig.steps("cutover")
    assert (outcome.changed, outcome.unchanged) == (3, 2)
    assert "the archive has it as b-" in outcome.notes[0]
    expected = {graph: rows(await read(pair.old, graph)) for graph in ("a", "c", "born")}
    outcome = await pair.rig.steps("cleanup")
    assert outcome.notes == [f"{pair.source.endpoint} holds nothing now, and is safe to stop."]
    await pair.fleet.crash(pair.target.endpoint)
    pair.new.close()
    assert await types(pair.new) == {"__commons__": "Commons", "a": "Team", "c": "Team", "born": "Global"}
    assert {graph: rows(await read(pair.new, graph)) for graph in expected} == expected
    assert list(await types(pair.old)) == ["__commons__"]


async def test_every_step_can_be_run_again_after_the_end(pair):
    await pair.rig.steps("copy", "copy", "cutover", "cutover", "copy", "cleanup")
    await pair.new.add_node("a", "after", props())
    await pair.rig.steps("cleanup", "cutover", "copy", "cleanup")
    assert "after" in (await read(pair.new, "a")).nodes
    assert rows(await read(pair.new, "b")) == rows(sample(1))


async def test_cutover_after_the_switch_keeps_what_clients_wrote_on_the_target(pair):
    await pair.rig.steps("copy", "cutover")
    await pair.new.add_node("a", "after", props())
    await pair.old.delete_graph("b")  # by hand, as the manual procedure does
    await pair.old.call("ClearGraph", "c")
    assert sorted((await pair.rig.step("cutover")).set_aside) == ["b", "c"]  # there is no telling who did that
    assert len((await pair.rig.step("cutover", clients=Clients.NEW)).notes) == 2
    await pair.rig.steps("cleanup")
    assert "after" in (await read(pair.new, "a")).nodes
    assert [rows(await read(pair.new, graph)) for graph in "bc"] == [rows(sample(1)), rows(sample(2))]


async def test_cleanup_needs_a_complete_cutover(pair):
    await pair.rig.steps("copy")
    with pytest.raises(FleetError, match="no complete cutover"):
        await pair.rig.step("cleanup")


async def test_cleanup_keeps_a_source_that_changed_and_deletes_the_others(pair):
    await pair.rig.steps("copy", "cutover")
    await pair.old.add_embedding("a", "memory-1", [2.0] * 8)
    await put(pair.old, "late", sample())
    outcome = await pair.rig.step("cleanup")
    assert sorted(outcome.set_aside) == ["a", "late"]
    assert sorted(await types(pair.old)) == ["__commons__", "a", "late"]
    assert outcome.notes[0].startswith("Do not stop")
    assert sorted(where_we_stand(pair.rig).set_aside) == ["a", "late"]


@pytest.mark.parametrize("afterwards", ["missing", "empty", "begun anew", "begun anew with the same ids"])
async def test_cleanup_keeps_a_source_whose_target_lost_the_copy(pair, afterwards):
    await pair.rig.steps("copy", "cutover")
    await pair.new.delete_graph("a")
    if afterwards != "missing":
        await pair.new.create_graph("a", "Agent")
    for index in range({"begun anew": 1, "begun anew with the same ids": 9}.get(afterwards, 0)):
        await pair.new.add_node("a", f"memory-{index}", props())
    assert list((await pair.rig.step("cleanup")).set_aside) == ["a"]
    assert rows(await read(pair.old, "a")) == rows(sample(0))


async def test_cleanup_accepts_a_target_whose_writers_removed_most_nodes(pair):
    await pair.rig.steps("copy", "cutover")
    for index in range(11):
        await pair.new.call("RemoveNode", "a", {"node_id": f"memory-{index}"})
    await pair.rig.steps("cleanup")
    assert await read(pair.old, "a") is None


async def test_cleanup_rebuilds_a_missing_or_damaged_archive_before_deleting(pair):
    await pair.rig.steps("copy", "cutover")
    store = Archive(pair.rig.settings.state_dir)
    files = {header.graph: path for path, header in store.entries()}
    files["a"].unlink()
    files["b"].write_bytes(files["b"].read_bytes()[:-40])
    await pair.rig.steps("cleanup")
    assert [rows(store.read(files[graph].name).rows) for graph in "ab"] == [rows(sample(0)), rows(sample(1))]
    assert {stat.S_IMODE(path.stat().st_mode) for path in files.values()} == {0o600}


async def test_cleanup_follows_the_gateway(pair):
    gateway = pair.fleet.gateway
    pair.rig.configure(gateway=gateway.url)
    await pair.rig.steps("copy", "cutover")
    with pytest.raises(FleetError, match="still uses the old list"):
        await pair.rig.step("cleanup")
    gateway.switch([pair.target.endpoint])
    with pytest.raises(FleetError, match="copies are live"):
        await pair.rig.step("abort")
    gateway.token = "needed"
    with pytest.raises(FleetError, match="cannot tell which list"):
        await pair.rig.step("cleanup")
    gateway.token = ""
    pair.rig.configure(endpoints=(pair.target.endpoint,))  # either list will do in the operator's shell
    assert (await pair.rig.steps("cleanup")).changed == 4


async def test_foreign_content_is_never_overwritten_and_an_empty_shell_is(pair):
    await put(pair.new, "a", sample(9))
    await pair.new.create_graph("b", "Agent")
    for step in ("copy", "cutover"):
        outcome = await pair.rig.step(step)
        assert list(outcome.set_aside) == ["a"]
    assert rows(await read(pair.new, "a")) == rows(sample(9))
    assert (rows(await read(pair.new, "b")), (await types(pair.new))["b"]) == (rows(sample(1)), "Team")
    with pytest.raises(FleetError, match="no complete cutover"):
        await pair.rig.step("cleanup")


async def test_a_write_to_the_target_just_before_the_import_is_seen(pair):
    await pair.new.create_graph("a", "Team")

    async def write_meanwhile(request, run):
        if (request["method"], request["graph"]) == ("ToMsgpack", "a"):
            await pair.new.add_node("a", "theirs", props())
        return run()

    pair.source.intercept = write_meanwhile
    assert "just now" in (await pair.rig.step("copy")).set_aside["a"]
    assert list((await read(pair.new, "a")).nodes) == ["theirs"]


async def test_abort_removes_only_our_own_untouched_copies(pair):
    await put(pair.old, "same", sample(5))
    await put(pair.new, "same", sample(5))
    await pair.rig.steps("copy")
    await pair.new.add_node("a", "theirs", props())
    await pair.old.delete_graph("b")
    with pytest.raises(FleetError, match="clients have changed a on the new shards"):
        await pair.rig.step("abort")
    outcome = await pair.rig.step("abort", clients=Clients.OLD)
    assert sorted(outcome.set_aside) == ["a", "b"]
    assert sorted(await types(pair.new)) == ["__commons__", "a", "b", "same"]


async def test_abort_then_start_again_and_the_way_back(pair):
    await pair.rig.steps("copy")
    assert "abort" in where_we_stand(pair.rig).way_back
    assert open_plans.unfinished(pair.rig.settings.state_dir, pair.rig.plan.old)
    await pair.rig.steps("abort")
    assert list(await types(pair.new)) == ["__commons__"]
    assert not open_plans.unfinished(pair.rig.settings.state_dir, pair.rig.plan.old)
    await pair.rig.steps()
    assert f"--to {pair.source.endpoint}" in where_we_stand(pair.rig).way_back
    with pytest.raises(FleetError, match="cleanup has begun"):
        await pair.rig.step("abort")
    pair.rig.configure(endpoints=(pair.target.endpoint,))
    await pair.rig.make_plan(to=(pair.source.endpoint,))
    await pair.rig.steps()
    assert rows(await read(pair.old, "a")) == rows(sample(0))


async def test_a_copy_that_does_not_match_is_set_aside_and_the_others_go_on(pair):
    async def drop_one(request, run):
        return "ok" if (request["method"], request["graph"]) == ("FromMsgpack", "b") else run()

    pair.target.intercept = drop_one
    outcome = await pair.rig.step("copy")
    assert (list(outcome.set_aside), outcome.changed) == (["b"], 3)


async def test_a_shard_that_is_not_up_refuses_everything(pair, freeze):
    freeze(pair.target)
    for attempt in (pair.rig.step("copy"), pair.rig.make_plan(to=(pair.target.endpoint,))):
        with pytest.raises(FleetError, match=f"must be up.*{pair.target.endpoint}: no reply"):
            await attempt


async def test_a_plan_for_another_fleet_is_refused(pair):
    pair.rig.configure(endpoints=(pair.source.endpoint, pair.target.endpoint))
    with pytest.raises(FleetError, match="not for this fleet"):
        await pair.rig.step("copy")


async def test_one_operator_at_a_time_across_hosts(pair, tmp_path):
    async with (
        Access(pair.rig.settings) as access,
        open_mover(Mover, access, pair.rig.plan, pair.rig.path) as mover,
        mover.operation("copy"),
    ):
        with pytest.raises(FleetError, match="locked by another run on this host"):
            await pair.rig.step("copy")
        pair.rig.configure(state_dir=tmp_path / "another-host")
        with pytest.raises(FleetError, match=f"locked by {audit.operator().partition('@')[0]}@"):
            await pair.rig.step("copy")
        assert sum(name.startswith(LOCK_PREFIX) for name in await types(pair.old)) == 1
    await pair.rig.steps("copy")
    assert sorted(await types(pair.old)) == ["__commons__", *"abc"]


async def test_a_dead_lock_from_this_host_does_not_block(pair):
    marker = f"{LOCK_PREFIX}me:here.{lock.place(pair.rig.settings.state_dir)}.abc123.0"
    await pair.old.create_graph(marker, "Agent")
    await pair.rig.steps("copy")
    assert marker not in await types(pair.old)


async def test_a_full_disk_stops_the_step_with_nothing_lost(pair, monkeypatch):
    def full(*_):
        raise OSError(28, os.strerror(28))

    original = os.write
    with monkeypatch.context() as patch:
        patch.setattr(
            os, "write", lambda fd, data: full(original(fd, data[:9])) if b'"b"' in data else original(fd, data)
        )
        with pytest.raises(FleetError, match=r"No space left on device\. Free some space"):
            await pair.rig.step("copy")
    assert await read(pair.new, "b") is None
    await pair.rig.steps()
    assert rows(await read(pair.new, "b")) == rows(sample(1))


async def test_a_torn_journal_resumes_and_a_lost_one_comes_back_from_the_shards(pair):
    await pair.rig.steps("copy")
    path = open_plans.folder(pair.rig.settings.state_dir, pair.rig.plan.id) / "journal.jsonl"
    path.write_bytes(path.read_bytes() + b'{"move":["a"')
    await pair.rig.steps("copy")
    path.unlink()
    await pair.old.add_node("a", "newer", props())
    await pair.new.add_node("b", "theirs", props())
    assert list((await pair.rig.step("copy")).set_aside) == ["b"]
    assert "newer" in (await read(pair.new, "a")).nodes


async def test_past_the_largest_size_is_refused_and_below_it_memory_is_reserved(pair):
    await put(pair.old, "grown", sample(nodes=300, text_bytes=5000))
    await put(pair.old, "huge", sample(nodes=300, text_bytes=9000))
    pair.rig.configure(max_snapshot=2_000_000)
    outcome = await pair.rig.step("copy")
    assert list(outcome.set_aside) == ["huge"]
    assert "over the largest" in outcome.set_aside["huge"]
    assert (await pair.new.count("grown")).nodes == 300
    megabytes = re.search(r"--max-snapshot (\d+)MB", outcome.set_aside["huge"])[1]
    pair.rig.configure(max_snapshot=int(megabytes) * 10**6)
    await pair.rig.steps("copy")


async def test_busy_shards_are_waited_for(pair):
    calls = 0

    async def shed(request, run):
        nonlocal calls
        if (calls := calls + 1) % 2:
            raise Refusal("BUSY: at capacity")
        return run()

    pair.target.intercept = shed
    await pair.rig.steps()
    assert rows(pair.target.store.graphs["c"].content) == rows(sample(2))


async def test_the_throttle_bounds_graphs_bytes_and_rate(monkeypatch):
    gate, running, release = Throttle(Limits(4, bytes_per_second=1000)), [], asyncio.Event()

    async def job(size):
        async with gate.slot(size):
            running.append(size)
            await release.wait()

    for sizes, admitted in (([1] * 6, 4), ([20_000_000] * 3, 1), ([50_000_000, 1], 1)):
        running.clear()
        release.clear()
        jobs = asyncio.gather(*map(job, sizes))
        await until(lambda: running)
        assert len(running) == admitted
        release.set()
        await jobs
    gate.feedback(busy=True)
    assert gate.allowed == 2
    waits = []

    async def sleep(seconds):
        waits.append(round(seconds))

    monkeypatch.setattr(throttle.asyncio, "sleep", sleep)
    for _ in range(3):
        await gate.spend(10_000)
    assert waits == [10, 20, 30]


async def test_changes_are_audited_and_read_only_refuses_them(pair):
    await pair.rig.steps("copy")
    entries = audit.read(pair.rig.settings)
    assert [(e["action"], e["outcome"]) for e in entries] == [("rebalance copy", "started"), ("rebalance copy", "done")]
    assert (entries[1]["who"], entries[1]["changed"]) == (audit.operator(), 4)
    pair.rig.configure(read_only=True)
    for attempt in (*map(pair.rig.step, Step), pair.rig.repair()):
        with pytest.raises(FleetError, match="read-only"):
            await attempt


@pytest.mark.parametrize(
    ("change", "why"),
    [
        ({"format": 2}, "Upgrade fleetctl"),
        ({"format": None}, "format version"),
        ({"id": "../x"}, "its id"),
        ({"to": "x"}, r"Expected `array`.*\$\.to"),
        ({"moves": [{"graph": "a"}]}, "missing required field `source`"),
        ({"moves": [{"graph": "a", "source": "tcp://x:1", "target": "tcp://y:1"}]}, "not from an old shard"),
    ],
)
async def test_a_bad_plan_file_is_explained(pair, change, why):
    pair.rig.path.write_text(json.dumps(pair.rig.plan.to_json() | change))
    with pytest.raises(InputError, match=why):
        plan.load(pair.rig.path)
