"""What an unfinished restore from a backup had decided, for the run that goes on with it."""

import contextlib
import hashlib
import time
from collections.abc import Sequence
from pathlib import Path

from console.support import files

FORMAT = 1
_KEPT_S = 7 * 86400  # after that, the same command is more likely for a new loss


class Begun:
    def __init__(self, state_dir: Path, folder: Path, lost: Sequence[str], backup: str | None) -> None:
        same = repr((str(folder.resolve()), sorted(lost), backup))
        self._path = state_dir / "restores" / f"{hashlib.sha256(same.encode()).hexdigest()[:16]}.json"
        self.backups: dict[str, str] = {}  # by shard
        self.graphs: set[str] = set()  # those that it may have filled in part
        with contextlib.suppress(files.Damaged):
            document = files.read_sealed(self._path, FORMAT)
            if time.time() - document["at"] < _KEPT_S:
                self.backups = document["backups"]
                self.graphs = set(document["graphs"])

    def save(self, backups: dict[str, str], graphs: list[str]) -> None:
        document = {"format": FORMAT, "at": time.time(), "backups": backups, "graphs": graphs}
        files.write_private(self._path, files.sealed(document))

    def end(self) -> None:
        self._path.unlink(missing_ok=True)
