import asyncio
import json
import os
import subprocess
import sys
import time
from collections import Counter

STORIES = 10_000


async def stories(_):
    workers, started = os.cpu_count() or 1, time.perf_counter()
    share = -(-STORIES // workers)

    async def play(first):
        words = (sys.executable, "-m", "tests.stories", str(first), str(min(share, STORIES - first)))
        process = await asyncio.create_subprocess_exec(*words, stdout=subprocess.PIPE)
        return Counter(json.loads((await process.communicate())[0]))

    totals = sum(await asyncio.gather(*map(play, range(0, STORIES, share))), Counter())
    kinds = f"{totals['with damage']:,} with damage and {totals['with conflicts']:,} with conflicts"
    words = f"{totals['stories']:,} stories, {kinds}, in {time.perf_counter() - started:.0f} s"
    return [(f"{words}: {totals['failed']} failed", not totals["failed"])]


ALL = {"stories": stories}
