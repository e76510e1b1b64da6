"""The released fleetctl, taken from this repository's history."""

import io
import os
import subprocess
import tarfile
from pathlib import Path

import pytest

COMMIT = "2b80a29"
ROOT = Path(__file__).parents[2]


def unpack(folder):
    """Returns the variables with which `fleetctl` runs the released code."""
    packed = subprocess.run(
        ["git", "archive", COMMIT, "console", "probes", "engine_stub"], cwd=ROOT, capture_output=True
    )
    if packed.returncode:
        (pytest.fail if os.environ.get("CI") else pytest.skip)(f"needs a clone that has the commit {COMMIT}")
    with tarfile.open(fileobj=io.BytesIO(packed.stdout)) as files:
        files.extractall(folder, filter="data")
    return {"PYTHONPATH": str(folder), "PYTHONSAFEPATH": "1"}
