"""Who calls what, which import contracts cannot see. Each deletion also waits for the disk, and can be explained."""

import ast
import functools
import json
import os
from pathlib import Path

import pytest

from engine_stub.disk import Disk
from engine_stub.store import Store
from probes.engine.client import READS, EngineClient
from tests.helpers.graphs import props, sample, write
from tests.helpers.rig import environment, fleetctl

CONSOLE = Path(__file__).parents[2] / "console"


@functools.cache
def syntax():
    paths = CONSOLE.rglob("*.py")
    return {str(path.relative_to(CONSOLE)): list(ast.walk(ast.parse(path.read_text()))) for path in paths}


def places(is_wanted):
    """The modules that have such a node in their syntax tree."""
    return {name for name, nodes in syntax().items() if any(map(is_wanted, nodes))}


def uses(*names):
    return lambda node: isinstance(node, ast.Attribute) and node.attr in names


def calls(name):
    return lambda node: isinstance(node, ast.Call) and getattr(node.func, "id", None) == name


def outside(package, modules):
    return {module for module in modules if not module.startswith(f"{package}/")}


def test_a_tenants_graph_is_deleted_in_one_place():
    assert places(uses("delete_graph")) == {"change/delete.py", "change/own_graphs.py"}


def test_only_the_rules_give_a_verdict():
    assert outside("rules", places(calls("Verdict"))) == set()


def test_nothing_outside_change_reaches_a_shards_writer():
    def sends_a_write(node):
        is_a_call = isinstance(node, ast.Call) and uses("call")(node.func)
        return is_a_call and getattr(node.args[0], "value", None) not in READS

    writes = uses("writer", "write_page", "write_page_durably", "checkpoint", "attachments")
    known = {
        "drills/calibrate.py": "its client refuses all but scratch graphs",
        "drills/store.py": "it calls the bundled gateway",
        "sizing/export.py": "it uses csv.writer",
    }
    assert outside("change", places(writes) | places(sends_a_write)) == known.keys()


async def test_a_client_that_only_reads_cannot_be_made_to_write(pair, credentials):
    async with EngineClient(pair.source.endpoint, credentials) as client:
        with pytest.raises(AssertionError, match="needs a WritingClient"):
            await client.call("DeleteGraph", params={"graph_name": "a"})
    assert "a" in pair.source.store.graphs


def test_no_two_types_have_one_name():
    names = [
        node.name
        for package in ("console", "probes", "engine_stub")
        for path in (CONSOLE.parent / package).rglob("*.py")
        for node in ast.parse(path.read_text()).body
        if isinstance(node, ast.ClassDef)
    ]
    assert {name for name in names if names.count(name) > 1} == set()


class PowerCut:
    """What would be left of our files, and of a bundled engine's, if the power went now."""

    def __init__(self, monkeypatch):
        self._sizes, self._names, sync = {}, set(), os.fsync

        def noting(descriptor):
            path = Path(os.readlink(f"/proc/self/fd/{descriptor}"))
            names = set(path.iterdir()) if path.is_dir() else set()
            status = os.fstat(descriptor)
            sync(descriptor)
            self._sizes[status.st_ino] = status.st_size
            self._names |= names

        monkeypatch.setattr(os, "fsync", noting)

    def left_of(self, path):
        return path.read_bytes()[: self._sizes.get(path.stat().st_ino, 0)] if path in self._names else b""

    @staticmethod
    def graphs_of(engine):
        disk = Disk()
        disk.overwrite(engine.disk_image())
        return Store(disk).graphs


@pytest.mark.parametrize("way", ["cleanup", "repair", "abort"])
async def test_a_copy_is_deleted_only_once_its_data_and_the_verdict_are_on_disk(pair, monkeypatch, way):
    power_cut, state_dir, found = PowerCut(monkeypatch), pair.rig.settings.state_dir, {}
    doomed, keeper = (pair.target, pair.source) if way == "abort" else (pair.source, pair.target)

    async def at_each_deletion(request, run):
        graph = request.get("params", {}).get("graph_name")
        if request["method"] == "DeleteGraph" and graph in "abc":
            lines = [
                line for path in state_dir.glob("*/*/journal.jsonl") for line in power_cut.left_of(path).splitlines()
            ]
            entries = [entry for entry in map(json.loads, lines) if "decision" in entry and entry["move"][0] == graph]
            (verdict,) = [entry["decision"] for entry in entries if entry["decision"]["action"] in ("delete", "drop")]
            archive, content = state_dir / "archive" / verdict["archive"], doomed.store.graphs[graph].content
            kept = power_cut.graphs_of(keeper)[graph].content
            found[graph] = (
                verdict["shard"] == doomed.endpoint,
                power_cut.left_of(archive) == archive.read_bytes(),
                (kept.nodes, kept.embeddings) == (content.nodes, content.embeddings),
            )
        return run()

    doomed.intercept = at_each_deletion
    if way == "repair":
        pair.rig.configure(endpoints=(pair.target.endpoint,))
        await pair.rig.repair(also=(pair.source.endpoint,))
    else:
        await pair.rig.steps(*(("copy", "abort") if way == "abort" else ("copy", "cutover", "cleanup")))
    assert found == dict.fromkeys("abc", (True, True, True))


async def audit(credentials, graph, *flags):
    return await fleetctl("audit", "--graph", graph, *flags, env=environment(credentials))


async def test_audit_says_why_a_copy_was_deleted_and_where_its_content_is(pair, credentials):
    await pair.rig.steps("copy", "cutover")
    await pair.new.delete_graph("a")
    assert list((await pair.rig.step("cleanup")).set_aside) == ["a"]
    assert (await pair.rig.step("cleanup", deleted=("a",))).ok
    events = (await audit(credentials, "a", "--json")).json["events"]
    assert [event["type"] for event in events] == ["decided", "done", "decided", "decided", "done"]
    deletion = events[3]
    assert (deletion["shard"], deletion["command"]) == (pair.source.endpoint, "rebalance cleanup")
    assert "--accept-deleted" in deletion["why"]
    assert deletion["seen"][f"target {pair.target.endpoint}"].startswith("has no such graph")
    assert (pair.rig.settings.state_dir / "archive" / deletion["archive"]).is_file()
    assert "the target has all of it" in (await audit(credentials, "b")).out
    assert "has not changed a graph named 'never'" in (await audit(credentials, "never")).err


async def test_audit_shows_damage_a_merge_and_a_repair(pair, credentials):
    await pair.rig.steps("copy")
    await pair.fleet.wipe(pair.source.endpoint)
    await write(pair.old, "a", sample(nodes=0))
    await pair.old.add_node("a", "since", props())
    assert (await pair.rig.step("cutover", merge=True)).ok
    pair.rig.configure(endpoints=(pair.target.endpoint,))
    await pair.rig.repair(also=(pair.source.endpoint,))
    said = (await audit(credentials, "a")).out
    for words in ("empty or older disk", "Merged 1 nodes", "in repair", "Deleted the copy"):
        assert words in said
