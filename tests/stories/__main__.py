"""Play seeded stories and print those that end badly: python -m tests.stories [KIND] FIRST [COUNT]"""

import asyncio
import json
import logging
import sys
import tempfile
from pathlib import Path

from tests.stories.backup_story import BackupStory
from tests.stories.live_story import LiveStory
from tests.stories.story import Story, play
from tests.stories.turnabout import Turnabout

KINDS = {"backup": BackupStory, "live": LiveStory, "turnabout": Turnabout}


async def main(kind, first, count=1):
    totals = {"stories": 0, "failed": 0, "with damage": 0, "with conflicts": 0, "with races": 0}
    with tempfile.TemporaryDirectory(prefix="stories") as folder:
        async for seed, ending in play(range(first, first + count), Path(folder), kind):
            totals["stories"] += 1
            totals["failed"] += bool(ending.faults)
            totals["with damage"] += ending.damaged
            totals["with conflicts"] += bool(ending.conflicts)
            totals["with races"] += bool(ending.races)
            if count == 1 or ending.faults:
                print(f"seed {seed}:", *ending.log, *ending.faults, sep="\n", file=sys.stderr)
    print(json.dumps(totals))


logging.getLogger("asyncio").setLevel(logging.ERROR)  # it warns of every write to a connection that we cut
numbers = [int(word) for word in sys.argv[1:] if word not in KINDS]
asyncio.run(main(KINDS.get(sys.argv[1], Story), *numbers))
