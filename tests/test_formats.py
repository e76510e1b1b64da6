"""Files as the first release wrote them. They must open whole for ever: add to these, and never change one."""

import re
import shutil
from pathlib import Path

from console.drills import scenario as drills
from console.rebalance import plan
from console.settings import calibration, paths
from console.settings.resolve import resolve
from console.sizing import scenario
from console.store import archive
from console.store.journal import Journal
from console.watch.recording import Player
from tests.helpers import peers
from tests.helpers.graphs import rows, sample

FIRST = peers.DATA / "format-1"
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
