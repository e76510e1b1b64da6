"""The graphs that an unfinished restore may have filled in part, which the next run must not take for a client's."""

import contextlib
import hashlib
import time
from collections.abc import Sequence
from pathlib import Path

from console.support import files

FORMAT = 1
_KEPT_S = 7 * 86400  # after that, the same command is more likely for a new loss


class RestoreProgress:
    def __init__(self, state_dir: Path, folder: Path, lost: Sequence[str], backup: str | None) -> None:
        same = repr((str(folder.resolve()), sorted(lost), backup))
        self._path = state_dir / "restores" / f"{hashlib.sha256(same.encode()).hexdigest()[:16]}.json"
        self.graphs: set[str] = set()
        with contextlib.suppress(files.Damaged):
            document = files.read_sealed(self._path, FORMAT)
            if time.time() - document["at"] < _KEPT_S:
                self.graphs = set(document["graphs"])

    def save(self, graphs: list[str]) -> None:
        document = {"format": FORMAT, "at": time.time(), "graphs": graphs}
        files.write_private(self._path, files.sealed(document))

    def end(self) -> None:
        self._path.unlink(missing_ok=True)
