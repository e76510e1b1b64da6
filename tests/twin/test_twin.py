"""A few twin stories, none of them with a live move, in which timing would decide. `./dev soak` plays many more."""

import ast
import subprocess
import sys
from pathlib import Path

import pytest

HERE = Path(__file__).parent
SEEDS = {"0.31.0": range(2), "2.23.0": range(6), "2.27.7": [0]}
STORIES = [(version, seed) for version, seeds in SEEDS.items() for seed in seeds]
QUICK = [("0.31.0", 0)]


@pytest.mark.parametrize(
    ("version", "seed"), [pytest.param(*story, marks=() if story in QUICK else pytest.mark.slow) for story in STORIES]
)
def test_the_fleet_ends_as_its_twin_does(version, seed):
    words = [sys.executable, "-m", "tests.twin", version, str(seed)]
    done = subprocess.run(words, cwd=HERE.parents[1], capture_output=True, text=True)
    assert done.returncode == 0, done.stdout + done.stderr


@pytest.mark.parametrize("module", ["check", "clients"])
def test_the_check_and_the_clients_import_nothing_of_ours(module):
    tree = ast.parse((HERE / f"{module}.py").read_text())
    imported = {node.module for node in ast.walk(tree) if isinstance(node, ast.ImportFrom)}
    imported |= {alias.name for node in ast.walk(tree) if isinstance(node, ast.Import) for alias in node.names}
    assert {name.partition(".")[0] for name in imported} <= {*sys.stdlib_module_names, "msgpack"}
