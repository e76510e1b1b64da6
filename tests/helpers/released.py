"""Each released fleetctl, taken from this repository's history."""

import io
import os
import subprocess
import tarfile
from pathlib import Path

import pytest

FIRST, SECOND = COMMITS = ("2b80a29", "ba359a4")
ROOT = Path(__file__).parents[2]


def unpack(folder, commit=FIRST):
    """Returns the variables with which `fleetctl` runs the released code."""
    packed = subprocess.run(
        ["git", "archive", commit, "console", "probes", "engine_stub"], cwd=ROOT, capture_output=True
    )
    if packed.returncode:
        (pytest.fail if os.environ.get("CI") else pytest.skip)(f"needs a clone that has the commit {commit}")
    with tarfile.open(fileobj=io.BytesIO(packed.stdout)) as files:
        files.extractall(folder, filter="data")
    return {"PYTHONPATH": str(folder), "PYTHONSAFEPATH": "1"}
