import asyncio
import functools
import json
import os
import subprocess
import sys
import time
from collections import Counter

from tests.stories import turnabout


async def stories(count, kind, _):
    workers, started = os.cpu_count() or 1, time.perf_counter()
    share = -(-count // workers)

    async def play(first):
        words = (sys.executable, "-m", "tests.stories", *kind, str(first), str(min(share, count - first)))
        process = await asyncio.create_subprocess_exec(*words, stdout=subprocess.PIPE)
        return Counter(json.loads((await process.communicate())[0]))

    totals = sum(await asyncio.gather(*map(play, range(0, count, share))), Counter())
    kinds = f"{totals['with damage']:,} with damage and {totals['with conflicts']:,} with conflicts"
    if totals["with races"]:
        kinds += f"; in {totals['with races']}, a client wrote a row just as a merge did"
    words = f"{totals['stories']:,} stories, {kinds}, in {time.perf_counter() - started:.0f} s"
    return [(f"{words}: {totals['failed']} failed", not totals["failed"])]


async def twins(version, count, _):
    workers, started = 2 * (os.cpu_count() or 1), time.perf_counter()  # a story often waits for an engine's timer
    share = -(-count // workers)

    async def play(first):
        words = (sys.executable, "-m", "tests.twin", version, str(first), str(min(first + share, count) - 1))
        process = await asyncio.create_subprocess_exec(*words, stdout=subprocess.PIPE)
        said = (await process.communicate())[0].decode()
        if process.returncode:
            print(said, file=sys.stderr)
        return said.count(": passed\n")

    failed = count - sum(await asyncio.gather(*map(play, range(0, count, share))))
    return [(f"{count:,} stories on {version}, in {time.perf_counter() - started:.0f} s: {failed} failed", not failed)]


ALL = {
    "twin-0.31": functools.partial(twins, "0.31.0", 300),
    "twin-2.23": functools.partial(twins, "2.23.0", 300),
    "twin-2.27": functools.partial(twins, "2.27.7", 50),
    "stories": functools.partial(stories, 10_000, ()),
    "backup-stories": functools.partial(stories, 2000, ("backup",)),
    "live-stories": functools.partial(stories, 1000, ("live",)),
    "turnabouts": functools.partial(stories, len(turnabout.CASES), ("turnabout",)),
}
