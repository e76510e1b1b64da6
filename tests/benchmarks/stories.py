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


ALL = {
    "stories": functools.partial(stories, 10_000, ()),
    "live-stories": functools.partial(stories, 1000, ("live",)),
    "turnabouts": functools.partial(stories, len(turnabout.CASES), ("turnabout",)),
}
