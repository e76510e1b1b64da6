"""Play twin stories on one engine version: python -m tests.twin VERSION SEED, or VERSION FIRST LAST.

One story prints all its steps. Of several, only those that fail do. The exit code is 1 if any failed.
TWIN_BREAK names one of the `breaks` to play them with.
"""

import asyncio
import sys

from tests.helpers import peers


async def main(version, first, last=None):
    sys.path.insert(0, str(peers.official_client(version)))
    from tests.twin import story

    failed = 0
    for seed in range(int(first), int(last or first) + 1):
        ending = await story.play(version, seed)
        failed += bool(ending.faults)
        if ending.faults or last is None:
            print(*ending.steps, *(f"FAULT {fault}" for fault in ending.faults), sep="\n")
        result = "FAILED" if ending.faults else "passed"
        print(f"twin {version} seed {seed}, {ending.setting}: {result}", flush=True)
    return int(failed > 0)


if __name__ == "__main__":
    sys.exit(asyncio.run(main(*sys.argv[1:])))
