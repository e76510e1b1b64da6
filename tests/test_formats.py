"""Files as each release wrote them. They must open whole for ever: add to these, and never change one."""

import json
import re
import shutil
import threading
from pathlib import Path

from console.change import replicated_journal
from console.change.session import session
from console.drills import scenario as drills
from console.rebalance import plan
from console.settings import calibration, paths
from console.settings.access import Access
from console.settings.resolve import resolve
from console.sizing import scenario
from console.store import archive
from console.store.journal import Journal
from console.store.routes import Routes
from console.watch.recording import Player
from console.watch.timeline import Watch
from tests.helpers import peers
from tests.helpers.graphs import read, rows, sample
from tests.helpers.rig import environment, fleetctl, settings_for

FIRST = peers.DATA / "format-1"
SECOND = peers.DATA / "ba359a4"
OLD, NEW = "tcp://old:9100", "tcp://new:9100"
GRAPH = "tenant__acme____commons__"


def test_a_plan_its_journal_and_a_snapshot():
    move = plan.Move(GRAPH, "tcp://old:9100", "tcp://new:9100")
    assert move in plan.load(FIRST / "plan.json").moves
    header, content = archive.read(FIRST / "graph.snap")
    assert (header.graph, header.type, rows(content.rows)) == (GRAPH, "Team", rows(sample(nodes=3)))
    journal = Journal(FIRST).load()
    assert (journal.stage.phase, journal.get(move).phase) == ("cut over", "verified")
    assert journal.get(move).source.digest == header.digest == content.seen.digest  # the digest is a format too


def test_a_recording():
    player = Player(FIRST / "recording.sqlite")
    state = player.seek(player.end).state
    assert (player.seek(player.start).state.health, state.findings[0].tenants) == ("ok", ("acme",))
    player.close()


def test_a_recording_is_not_closed_under_a_seek(monkeypatch):
    player, accept, was_open = Player(FIRST / "recording.sqlite"), Watch.accept, []
    closing = threading.Thread(target=player.close)

    def accept_while_it_is_closed(self, state):
        if not was_open:
            closing.start()
            closing.join(0.05)
            was_open.append(closing.is_alive())
        accept(self, state)

    monkeypatch.setattr(Watch, "accept", accept_while_it_is_closed)
    assert player.seek(player.end).state.findings and was_open == [True]
    closing.join()


def test_a_calibration_and_a_config():
    assert calibration.load(FIRST, str(FIRST / "calibration.json")).figures["bytes_per_resident"].value == 65_000
    paths.config_path().parent.mkdir(parents=True)
    shutil.copy(FIRST / "config.toml", paths.config_path())
    settings = resolve(env={})
    assert (settings.production, settings.thresholds.queue_depth, settings.panels[0].critical) == (True, 25_000, 95)


def test_the_scenarios_in_the_docs(tmp_path):
    def example(page):
        text = (Path(__file__).parents[1] / "docs" / page).read_text()
        (path := tmp_path / "example.toml").write_text(re.findall(r"```toml\n(.*?)```", text, re.DOTALL)[0])
        return path

    assert scenario.load(example("sizing.md")).inputs["have_engine_shards"] == "20"
    assert drills.load(str(example("drills.md"))) == drills.Drill(name="example")  # they are the defaults


def test_an_archive_with_series_and_blobs():
    header, content = archive.read(SECOND / "media.snap")
    assert (header.graph, header.digest) == ("media", content.seen.digest)
    assert content.rows.series and content.rows.blobs


async def test_a_backup_folder_verifies_and_restores(tmp_path, engines, credentials):
    folder, engine = shutil.copytree(SECOND / "backups", tmp_path / "backups"), await engines("2.23.0")
    env = environment(credentials, [engine.endpoint])
    verified = await fleetctl("snapshot", "verify", folder, "--json", env=env)
    assert (verified.code, verified.json["backups"]) == (0, 2)
    restored = await fleetctl("snapshot", "restore", folder, "--yes", env=env)
    assert restored.code == 0, restored.err
    assert (await read(engine.client, "g0")).nodes.keys() == {*sample(2, nodes=3).nodes, "later"}
    assert rows(await read(engine.client, "g1")) == rows(sample(1, nodes=3))


def test_a_live_plan_and_its_routes():
    folder = SECOND / "plan"
    assert Routes(folder).load().end("g1") == "target"
    journal = Journal(folder).load()
    assert (journal.stage.phase, journal.stage.relayed) == ("cut over", True)
    assert journal.get(plan.Move("g1", OLD, NEW)).verified


async def test_witnesses_give_another_account_the_plan_and_its_journal(engines, credentials):
    engine = await engines("2.23.0")
    for export in (SECOND / "witnesses").glob("new.*.export"):
        graph = export.stem.removeprefix("new.")
        await engine.client.create_graph(graph, "Agent")
        await engine.client.import_snapshot(graph, export.read_bytes())
    async with Access(settings_for(credentials)) as access, session(access, [engine.endpoint]) as opened:
        learned = await replicated_journal.look_up(opened, "d7efb69d85a4")
    written = Journal(SECOND / "plan").load()
    assert learned.plan == json.loads((SECOND / "plan" / "plan.json").read_text())
    assert (learned.stage, learned.records) == (written.stage, written.records)
