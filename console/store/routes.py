"""Which end of its move serves each graph now. Graphs that clients hash together share a key, and so a route."""

import contextlib
from collections import Counter, deque
from pathlib import Path
from typing import Any, NamedTuple, Self

from console.graph.move import End
from console.store.log import Log
from console.support import files
from probes.errors import FleetError

FORMAT = 1
FILE = "routes.jsonl"
_LATEST_BLOBS = 100  # a client names a blob in a node soon after uploading it


class FeedStretch(NamedTuple):
    """A part of a graph's change feed that one engine has."""

    start: int  # its first position, as subscribers count
    end: End
    engines_start: int  # the same, as that engine counts


SeriesShape = tuple[int, list[str]]  # the width of a bucket in nanoseconds, and the names of the fields


class Routes:
    """JSON lines, appended. Only the relay writes them."""

    def __init__(self, folder: Path) -> None:
        self.path = folder / FILE
        self.default = End.SOURCE  # for keys with no route of their own
        self.keys: dict[str, End] = {}
        self.digests: dict[str, str] = {}  # by graph, of its content as it was rerouted
        self.held_s: dict[str, float] = {}  # by key
        # Graphs that a client has asked to delete, clear or replace since their last reroute.
        self.emptied: set[str] = set()
        self.bound: dict[str, str] = {}  # by graph, a method that used something that cannot move with it
        self.feeds: dict[str, list[FeedStretch]] = {}  # by graph, once it has been rerouted
        self.followed: set[str] = set()  # graphs whose change feed a client has read
        self.series: dict[str, dict[str, SeriesShape]] = {}  # by graph, those that clients have appended to
        self.blobs: dict[str, deque[str]] = {}  # by graph, the digests of the latest that clients have uploaded
        self.handed_over = False  # the engine has taken the relay's address
        self.counts: Counter[End] = Counter()
        self._log = Log(self.path)
        self._size_read = 0

    def end(self, key: str) -> End:
        return self.keys.get(key, self.default)

    def all_at(self, end: End) -> bool:
        return self.default is end and not self.counts[end.other]

    def feed_of(self, graph: str, end: End) -> list[FeedStretch]:
        """`end` is where the graph is served."""
        stretches = self.feeds.get(graph)
        return stretches if stretches and stretches[-1].end is end else [FeedStretch(0, end, 0)]

    def feed_after_a_reroute(self, graph: str, to: End, old_head: int, new_head: int) -> list[FeedStretch]:
        *earlier, last = self.feed_of(graph, to.other)
        return [*earlier, last, FeedStretch(last.start + max(0, old_head - last.engines_start), to, new_head)]

    def load(self) -> Self:
        if not self.path.exists():
            return self
        try:
            header, *entries = self._log.read()
            files.check_format(header["format"], FORMAT, self.path)
            for entry in entries:
                self._apply(entry)
        except (ValueError, KeyError, TypeError, AttributeError):
            advice = "Move it aside, and start the relay again: it will say whether it can do without."
            raise FleetError(f"the relay's routes in {self.path} are damaged", advice) from None
        return self

    def refresh(self) -> Self:
        """Read them again, if the relay has added to them."""
        size = self.path.stat().st_size if self.path.exists() else 0
        if size != self._size_read:
            self._size_read = size
            self.load()  # replaying the earlier entries leads to the same
        return self

    def _apply(self, entry: dict[str, Any]) -> None:
        for key in entry.get("keys", ()):
            if key in self.keys:
                self.counts[self.keys[key]] -= 1
            self.keys[key] = End(entry["to"])
            self.counts[self.keys[key]] += 1
        self.default = End(entry.get("default", self.default))
        self.handed_over |= bool(entry.get("handed_over"))
        self.held_s |= entry.get("held_s", {})
        self.bound |= entry.get("bound", {})
        self.followed.update(entry.get("followed", ()))
        for graph, stretches in entry.get("feeds", {}).items():
            self.feeds[graph] = [FeedStretch(start, End(end), engines_start) for start, end, engines_start in stretches]
        for graph, shapes in entry.get("series", {}).items():
            self.series.setdefault(graph, {}).update(shapes)
        for graph, digest in entry.get("blobs", {}).items():
            self.blobs.setdefault(graph, deque(maxlen=_LATEST_BLOBS)).append(digest)
        self.digests |= entry.get("digests", {})
        self.emptied.difference_update(entry.get("digests", ()))
        self.emptied.update(entry.get("emptied", ()))

    def __enter__(self) -> Self:
        """Open for writing."""
        self.load()
        self._log.open(header={"format": FORMAT})
        with contextlib.suppress(files.DiskError):  # the next change of route will meet it, and not take effect
            self._log.sync()  # a killed relay may have left its last line unsynced
        return self

    def __exit__(self, *_: object) -> None:
        with contextlib.suppress(files.DiskError):
            self._log.sync()
        self._log.close()

    def note(self, **entry: Any) -> None:
        """Note something that changes no route. It takes effect even if the disk will not have it."""
        self._apply(entry)
        with contextlib.suppress(files.DiskError):
            self._log.append(entry)

    async def commit(self, **entry: Any) -> None:
        """Record a change of route. It takes effect only once it is on disk."""
        size = self._log.size
        try:
            self._log.append(entry)
            await self._log.commit()
        except files.DiskError:
            self._take_back_to(size)
            raise
        self._apply(entry)

    def _take_back_to(self, size: int) -> None:
        """A line that stayed would change a route at the next start, after writes had gone on by the old one."""
        try:
            self._log.take_back_to(size)
        except files.DiskError as error:
            raise SystemExit(f"The relay stops, as it {error.cause}.") from None
        with contextlib.suppress(files.DiskError):
            self._log.sync()
