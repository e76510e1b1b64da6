import shutil
import subprocess
import sys
from pathlib import Path

import pytest

from tests.helpers.terminal import Terminal

pytestmark = pytest.mark.slow

ROOT = Path(__file__).parents[2]


def test_it_works_installed_from_a_wheel_and_from_a_git_url(tmp_path):
    source, venv = tmp_path / "source", tmp_path / "venv"
    shutil.copytree(ROOT, source, ignore=shutil.ignore_patterns(".*", "__pycache__", "tests", "screenshots"))

    def run(*command):
        done = subprocess.run(command, cwd=tmp_path, capture_output=True, text=True)
        assert done.returncode == 0, done.stderr
        return done.stdout

    def works():
        assert "pool-ceiling" in run(venv / "bin/fleetctl", "drill", "--list")
        assert "--persist-dir" in run(venv / "bin/fleetctl-engine", "--help")
        with Terminal(venv / "bin/fleetctl", "demo", cwd=tmp_path) as terminal:
            terminal.expect("3 up")
            terminal.type("q")
            assert terminal.wait() == 0

    git = ["git", "-C", source, "-c", "user.name=test", "-c", "user.email=test@example.invalid"]
    for words in (["init", "-q"], ["add", "."], ["commit", "-qm", "source"]):
        run(*git, *words)
    run(sys.executable, "-m", "venv", venv)
    pip = venv / "bin/pip"
    run(pip, "wheel", "-q", "--no-deps", "-w", "wheels", source)
    run(pip, "install", "-q", "--no-compile", "-c", ROOT / "constraints.txt", *tmp_path.glob("wheels/*.whl"))
    works()
    run(pip, "uninstall", "-qy", "fleetctl")
    run(pip, "install", "-q", f"git+{source.as_uri()}")
    shutil.rmtree(source)
    works()
