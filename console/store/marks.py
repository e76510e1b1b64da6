"""When something last happened to a shard that changes what its missing graphs mean.

Marks are kept in the state folder, and in the backup folder too, where other accounts see them.
"""

import contextlib
import enum
import hashlib
import time
from collections.abc import Iterable
from pathlib import Path

from console.support import files


class Mark(enum.StrEnum):
    MOVED = "moved"  # we deleted graphs there that another shard has
    LOST = "lost"  # it was found to have lost its graphs, or a restore of it began
    SETTLED = "settled"  # they were restored, or given up


class Marks:
    def __init__(self, *folders: Path | str | None) -> None:
        self._folders = [Path(folder) for folder in folders if folder]

    def put(self, shards: Iterable[str], mark: Mark) -> None:
        for shard in shards:
            for path in self._paths(shard, mark):
                with contextlib.suppress(files.DiskError):  # a backup folder may be read-only
                    files.write_private(path, repr(time.time()).encode(), durable=mark is not Mark.MOVED)

    def at(self, shard: str, mark: Mark) -> float:
        """0 for never."""
        times = [0.0]
        for path in self._paths(shard, mark):
            with contextlib.suppress(OSError, ValueError):
                times.append(float(path.read_text()))
        return max(times)

    def is_unsettled(self, shard: str) -> bool:
        return self.at(shard, Mark.LOST) > self.at(shard, Mark.SETTLED)

    def _paths(self, shard: str, mark: Mark) -> list[Path]:
        name = hashlib.sha256(shard.encode(errors="replace")).hexdigest()[:16]
        return [folder / "marks" / f"{name}.{mark}" for folder in self._folders]
