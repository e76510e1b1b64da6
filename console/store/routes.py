"""Which end of its move serves each graph now. Graphs that clients hash together share a key, and so a route."""

import asyncio
import contextlib
import json
import os
from collections import Counter
from pathlib import Path
from typing import Any, Self

from console.graph.move import End
from console.support import files
from probes.errors import FleetError

FORMAT = 1
FILE = "routes.jsonl"


class Routes:
    """JSON lines, appended. Only the relay writes them."""

    def __init__(self, folder: Path) -> None:
        self.path = folder / FILE
        self.default = End.SOURCE  # for keys with no route of their own
        self.keys: dict[str, End] = {}
        self.digests: dict[str, str] = {}  # by graph, of its content as it was switched
        self.held_s: dict[str, float] = {}  # by key
        self.emptied: set[str] = set()  # graphs that a client has deleted, cleared or replaced since their switch
        self.bound: dict[str, str] = {}  # by graph, a method that used something that cannot move with it
        self.counts: Counter[End] = Counter()
        self._file = -1
        self._size = 0
        self._writing = asyncio.Lock()

    def end(self, key: str) -> End:
        return self.keys.get(key, self.default)

    def all_at(self, end: End) -> bool:
        return self.default is end and not self.counts[end.other]

    def load(self) -> Self:
        data = files.whole_lines(self.path)
        if data is None:
            return self
        self._size = len(data)
        try:
            header, *entries = map(json.loads, data.splitlines())
            files.check_format(header["format"], FORMAT, self.path)
            for entry in entries:
                self._apply(entry)
        except (ValueError, KeyError, TypeError, AttributeError):
            advice = "Move it aside, and start the relay again: it will say whether it can do without."
            raise FleetError(f"the relay's routes in {self.path} are damaged", advice) from None
        return self

    def _apply(self, entry: dict[str, Any]) -> None:
        for key in entry.get("keys", ()):
            if key in self.keys:
                self.counts[self.keys[key]] -= 1
            self.keys[key] = End(entry["to"])
            self.counts[self.keys[key]] += 1
        self.default = End(entry.get("default", self.default))
        self.held_s |= entry.get("held_s", {})
        self.bound |= entry.get("bound", {})
        self.digests |= entry.get("digests", {})
        self.emptied.difference_update(entry.get("digests", ()))
        self.emptied.update(entry.get("emptied", ()))

    def __enter__(self) -> Self:
        """Open for writing."""
        if not self.path.exists():
            files.write_private(self.path, json.dumps({"format": FORMAT}).encode() + b"\n")
        self.load()
        try:
            self._file = os.open(self.path, os.O_WRONLY | os.O_APPEND)
            os.ftruncate(self._file, self._size)
            os.fsync(self._file)  # a killed relay may have left its last line unsynced
        except OSError as error:
            raise files.DiskError(self.path, error) from None
        return self

    def __exit__(self, *_: object) -> None:
        os.close(self._file)

    async def commit(self, *, durable: bool = True, **entry: Any) -> None:
        """It takes effect only once it is written."""
        line = json.dumps(entry, separators=(",", ":")).encode() + b"\n"
        async with self._writing:
            try:
                await asyncio.to_thread(self._append, line, durable)
            except OSError as error:
                self._take_back()
                raise files.DiskError(self.path, error) from None
            self._size += len(line)
            self._apply(entry)

    def _append(self, line: bytes, durable: bool) -> None:
        while line:
            line = line[os.write(self._file, line) :]
        if durable:
            os.fsync(self._file)

    def _take_back(self) -> None:
        """A line that stayed would change a route at the next start, after writes had gone on by the old one."""
        try:
            os.ftruncate(self._file, self._size)
        except OSError as error:
            raise SystemExit(f"The relay stops: it cannot write {self.path} ({error.strerror}).") from None
        with contextlib.suppress(OSError):
            os.fsync(self._file)
