"""The long and the timing-dependent stories, which do not gate a change: ./dev soak [--times N] [NAME...]

When one finds a fault, add a small test of that fault to the others, with no timing in it.
"""

import argparse
import asyncio
import functools
import json
import os
import re
import subprocess
import sys
import time
from collections import Counter

from tests.stories import turnabout
from tests.twin import breaks

_CORES = os.cpu_count() or 1
_MOST_STORIES_A_BREAK = 60


async def _python(*words, env=None):
    words = (sys.executable, "-m", *map(str, words))
    process = await asyncio.create_subprocess_exec(*words, stdout=subprocess.PIPE, env=os.environ | (env or {}))
    said = (await process.communicate())[0].decode()
    return process.returncode, said


async def marked_tests(_):
    code, said = await _python("pytest", "-q", "-n", _CORES, "-m", "soak")
    return said if code else said.splitlines()[-1], not code


async def stories(count, kind, times, most=sys.maxsize):
    count = min(most, round(count * times))
    share = -(-count // _CORES)
    jobs = (_python("tests.stories", *kind, first, min(share, count - first)) for first in range(0, count, share))
    totals = sum((Counter(json.loads(said)) for _, said in await asyncio.gather(*jobs)), Counter())
    kinds = f"{totals['with damage']:,} with damage and {totals['with conflicts']:,} with conflicts"
    if totals["with races"]:
        kinds += f"; in {totals['with races']}, a client wrote a row just as a merge did"
    return f"{totals['stories']:,} stories, {kinds}: {totals['failed']} failed", not totals["failed"]


async def twins(count, version, times):
    count = round(count * times)
    share = -(-count // (2 * _CORES))  # a story often waits for an engine
    jobs = (_python("tests.twin", version, first, min(first + share, count) - 1) for first in range(0, count, share))
    said = "".join(said for _, said in await asyncio.gather(*jobs))
    failed = count - said.count(": passed\n")
    return f"{count:,} stories: {failed} failed" + f"\n{said}" * bool(failed), not failed


async def broken_on_purpose(_):
    """A break is caught by the first story that fails with it, and passes without it."""
    turns = asyncio.Semaphore(2 * _CORES)

    async def catch(name):
        async with turns:
            for seed in range(_MOST_STORIES_A_BREAK):
                _, said = await _python("tests.twin", "2.23.0", seed, env={"TWIN_BREAK": name})
                faults = re.findall(r"^FAULT (.*)", said, re.MULTILINE) if said.endswith("FAILED\n") else []
                if faults and "broke, with exit code" in faults[0]:
                    return f"  {name} could not be applied:\n{said}", False
                if faults and (await _python("tests.twin", "2.23.0", seed))[1].endswith("passed\n"):
                    return f"  {name}: caught by seed {seed}: {faults[0][:100]}", True
        return f"  {name}: NOT CAUGHT by {_MOST_STORIES_A_BREAK} stories", False

    results = await asyncio.gather(*map(catch, breaks.ALL))
    caught = sum(was_caught for _, was_caught in results)
    return "\n".join([f"{caught} of {len(results)} caught", *(line for line, _ in results)]), caught == len(results)


ALL = {
    "tests": marked_tests,
    "stories": functools.partial(stories, 400, ()),
    "backup-stories": functools.partial(stories, 150, ("backup",)),
    "live-stories": functools.partial(stories, 80, ("live",)),
    "turnabouts": functools.partial(stories, 160, ("turnabout",), most=len(turnabout.CASES)),
    "twin-0.31": functools.partial(twins, 24, "0.31.0"),
    "twin-2.23": functools.partial(twins, 48, "2.23.0"),
    "twin-2.27": functools.partial(twins, 6, "2.27.7"),
    "breaks": broken_on_purpose,
}


def main():
    parser = argparse.ArgumentParser(prog="./dev soak", description=__doc__)
    parser.add_argument("names", nargs="*", metavar="NAME", help=f"any of: {' '.join(ALL)}")
    parser.add_argument("--times", type=float, default=1, help="play this many times as many stories")
    given = parser.parse_args()
    if unknown := [name for name in given.names if name not in ALL]:
        parser.error(f"there is no part named {unknown[0]}")
    failed = 0
    for name in given.names or ALL:
        started = time.monotonic()
        words, is_good = asyncio.run(ALL[name](given.times))
        failed += not is_good
        print(f"{name:<16}{'ok' if is_good else 'FAILED':<8}{time.monotonic() - started:4.0f} s  {words}", flush=True)
    sys.exit(1 if failed else 0)


if __name__ == "__main__":
    main()
