"""Commands that we show can be pasted, and those that the console runs are the ones that it shows."""

import random
import subprocess

import pytest

from console.rebalance import set_aside
from console.settings.resolve import Settings
from console.support.command import Command
from console.tui.lines import labelled
from console.watch import saved_timeline
from console.watch.state import Severity
from console.watch.timeline import Event


@pytest.mark.parametrize("seed", range(20))
def test_a_command_on_several_rows_is_the_same_to_a_shell(seed):
    rng = random.Random(seed)
    words = ["x" + "".join(rng.choices("ab /'$*=-", k=rng.choice([3, 20, 150]))) for _ in range(5)]
    width = rng.randrange(50, 120)
    rows = ["".join(part for part, _ in line) for line in labelled([("", Command(*words))], width)]
    script = "fleetctl() { printf '%s\\n' \"$@\"; }\n" + "\n".join(rows)
    assert subprocess.check_output(["sh", "-c", script], text=True).splitlines() == words
    assert max(map(len, rows)) <= width


def test_a_command_in_a_sentence_stays_on_one_row():
    command = Command("rebalance", "cutover", "plan.json", "--merge")
    for length in range(30, 70):
        rows = ["".join(part for part, _ in line) for line in labelled([("", f"{'a' * length} run {command}.")], 80)]
        assert any(str(command) in row for row in rows)


def test_one_cause_is_said_once_with_a_command_for_all_its_graphs():
    reasons = {name: f"gone. Run {Command('rebalance', 'copy', 'p', '--accept-deleted', name)}." for name in "ab"}
    assert set_aside.grouped(reasons) == [
        "a, b: gone. Run `fleetctl rebalance copy p --accept-deleted a --accept-deleted b`."
    ]


def test_a_timeline_is_bounded_and_belongs_to_one_context(tmp_path):
    saved = saved_timeline.SavedTimeline(Settings(context="eu", state_dir=tmp_path))
    saved.add([Event(at, Severity.INFO, "shard", "x" * 1000) for at in range(3000)])
    saved.close()
    (path,) = (tmp_path / "timelines").iterdir()
    assert path.stat().st_size <= saved_timeline.MOST_BYTES
    assert saved.read()[-1].at == 2999
    assert saved_timeline.SavedTimeline(Settings(context="us", state_dir=tmp_path)).read() == []
