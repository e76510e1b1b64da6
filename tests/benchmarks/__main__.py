"""Speed and memory targets, each beside a baseline from the same run: ./dev bench [NAME...]"""

import asyncio
import os
import platform
import sys
import tempfile
from pathlib import Path

from tests.benchmarks import backup, distance, forecast, growth, live, move, serve, size, watch

ALL = {
    **move.ALL,
    **distance.ALL,
    **live.ALL,
    **backup.ALL,
    **growth.ALL,
    **watch.ALL,
    **serve.ALL,
    **size.ALL,
    **forecast.ALL,
}


def main(names):
    if unknown := [name for name in names if name not in ALL]:
        sys.exit(f"There is no benchmark {unknown[0]}. Choose from: {' '.join(ALL)}")
    for name in [name for name in os.environ if name.startswith(("GRAPH_", "FLEETCTL_", "EPISTEMIC_", "ENGINE_"))]:
        del os.environ[name]
    os.environ.pop("PYTHONDONTWRITEBYTECODE", None)  # an installed copy has its bytecode
    print(f"{os.cpu_count()} cores, {platform.machine()}, Python {platform.python_version()}")
    missed = 0
    for name in names or ALL:
        with tempfile.TemporaryDirectory(prefix="bench") as folder:
            os.environ |= {f"XDG_{kind}_HOME": f"{folder}/{kind}" for kind in ("CONFIG", "STATE", "DATA")}
            for figure, met in asyncio.run(ALL[name](Path(folder))):
                missed += met is False
                print(f"{name:<16}{ {True: 'met', False: 'MISSED', None: ''}[met]:<7}{figure}", flush=True)
    sys.exit(1 if missed else 0)


main(sys.argv[1:])
