"""What this account remembers of each shard between runs: one record, in one file.

A shard that is down cannot say what it held, and one that comes back on an empty disk does not say so.
All of it is only an aid, so a record that cannot be read or written stops no command.
"""

import contextlib
import enum
import functools
import hashlib
import json
import os
import time
from collections.abc import Callable, Collection, Iterable, Mapping
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

from console.settings.resolve import Settings
from console.support import codec, files

FORMAT = 1
_MOST_GONE = 1000
_UNREADABLE = (OSError, ValueError, KeyError, TypeError)


class Mark(enum.StrEnum):
    """Something that happened to a shard's data, and that no later look at the shard would show."""

    MOVED = "moved"  # we deleted graphs there that another shard has
    LOST = "lost"  # it was found to have lost its graphs, or a restore of it began
    CONFIRMED = "confirmed"  # a backup, a restore or its engine showed that loss. Node counts cannot overturn it
    EVICTED = "evicted"  # its engine has evicted data, which a checkpoint erases
    UNSAVED = "unsaved"  # its checkpoints had stopped, and those since may have left graphs out
    SAVED_AGAIN = "saved-again"  # we had its engine write every graph to its disk
    SETTLED = "settled"  # they were restored, or given up


@dataclass(frozen=True)
class GraphSample:
    """A few of a shard's graphs, from when it last looked sound."""

    at: float
    graphs: int  # that it had in all
    nodes: Mapping[str, int | None]  # by graph. None where they were not counted


@dataclass(frozen=True)
class CheckpointWatch:
    """An engine's checkpoint metrics when they were last read, and what has been learned from them."""

    last_at: float | None
    succeeded: int
    requested: int
    looked_at: float
    changed_after: float = 0  # by our clock, when they were last seen to be otherwise
    interval_s: float | None = None
    was_timed: bool = False  # the last one came from the engine's own timer


@dataclass(frozen=True)
class ShardRecord:
    format: int = FORMAT
    shard: str = ""
    listed_at: float = 0
    graphs: tuple[str, ...] = ()  # as of then, less fleetctl's own
    sample: GraphSample | None = None
    marks: Mapping[str, float] = field(default_factory=dict)  # when each was last made
    backup: str | None = None  # the folder that it was last backed up to
    checkpoints: CheckpointWatch | None = None
    gone: tuple[str, ...] = ()  # the latest graphs that one listing had and the next did not

    def as_listed(self, graphs: Iterable[str], at: float) -> "ShardRecord":
        listed = set(graphs)
        gone = [graph for graph in (*self.gone, *self.graphs) if graph not in listed]
        return replace(self, listed_at=at, graphs=tuple(sorted(listed)), gone=tuple(gone[-_MOST_GONE:]))

    def marked_at(self, mark: Mark) -> float:
        """0 for never."""
        return self.marks.get(mark, 0)

    @property
    def has_an_open_loss(self) -> bool:
        return self.marked_at(Mark.LOST) > self.marked_at(Mark.SETTLED)

    @property
    def lost_by_eviction(self) -> bool:
        is_the_latest_loss = self.marked_at(Mark.EVICTED) >= self.marked_at(Mark.LOST)
        is_open = self.has_an_open_loss and self.sample is not None and self.sample.at < self.marked_at(Mark.LOST)
        return is_the_latest_loss and is_open

    @property
    def may_have_unsaved_graphs(self) -> bool:
        return self.marked_at(Mark.UNSAVED) > max(self.marked_at(Mark.SAVED_AGAIN), self.marked_at(Mark.SETTLED))

    @property
    def has_a_confirmed_loss(self) -> bool:
        return self.marked_at(Mark.CONFIRMED) > self.marked_at(Mark.SETTLED)


class ShardMemory:
    """Its methods block. Marks are kept in the backup folder too, where other accounts see them."""

    def __init__(self, settings: Settings, backup_folder: Path | None = None) -> None:
        self._settings = settings
        self._folder = settings.state_dir / "shards"
        self._backup_folder = backup_folder or settings.backup_dir

    def recall(self, shard: str) -> ShardRecord:
        record = self._read(shard)
        folder = self.backup_folder_of(record)
        shared = _marks_in(folder, shard) if folder else {}
        later = {mark: at for mark, at in shared.items() if at > record.marks.get(mark, 0)}
        return replace(record, marks={**record.marks, **later}) if later else record

    def backup_folder_of(self, record: ShardRecord) -> Path | None:
        return self._backup_folder or (Path(record.backup) if record.backup else None)

    def update(self, shard: str, change: Callable[[ShardRecord], ShardRecord], *, durable: bool = False) -> bool:
        """Returns False if the record could not be written."""
        try:
            files.make_private_dir(self._folder)
            folder = os.open(self._folder, os.O_RDONLY)
        except OSError:
            return False
        try:
            files.hold(folder)  # the console, a monitor and a move may all be at it
            changed = codec.encode(change(self._read(shard)))
            files.write_private(self._path(shard), json.dumps(changed).encode(), durable=durable)
        except files.DiskError:
            return False
        finally:
            os.close(folder)
        return True

    def note_listing(self, shard: str, graphs: Iterable[str]) -> None:
        self.update(shard, lambda record: record.as_listed(graphs, time.time()))

    def note_sample(self, shard: str, graphs: Collection[str], nodes: Mapping[str, int | None], at: float) -> bool:
        """The shard looks sound, with these graphs. `nodes` are those of a few. False if it could not be noted."""
        sample = GraphSample(at, len(graphs) - 1, nodes)
        return self.update(shard, lambda record: replace(record.as_listed(graphs, at), sample=sample))

    def mark(self, shards: Iterable[str], mark: Mark) -> None:
        now = time.time()
        for shard in shards:
            self.update(
                shard, lambda record: replace(record, marks={**record.marks, mark: now}), durable=mark is not Mark.MOVED
            )
            folder = self.backup_folder_of(self._read(shard))
            if folder and folder.is_dir() and mark is not Mark.MOVED:
                with contextlib.suppress(files.DiskError):  # it may be read-only
                    files.write_private(_mark_path(folder, shard, mark), repr(now).encode())

    def _path(self, shard: str) -> Path:
        """Two fleets may name their shards alike."""
        return self._folder / f"{_hashed(repr((self._settings.context, shard)))}.json"

    def _read(self, shard: str) -> ShardRecord:
        try:
            record = codec.decode(ShardRecord, json.loads(self._path(shard).read_bytes()))
        except _UNREADABLE:
            return _from_separate_files(self._settings.state_dir, self._old_samples_path, shard)
        return record if record.format == FORMAT else ShardRecord(shard=shard)

    @functools.cached_property
    def _old_samples_path(self) -> Path:
        """Releases before 0.3 kept the whole fleet's samples in one file."""
        settings = self._settings
        fleet = _hashed(repr((settings.context, settings.gateway, sorted(settings.endpoints))))
        return settings.state_dir / "seen" / f"{fleet}.json"


def _hashed(name: str) -> str:
    return hashlib.sha256(name.encode(errors="replace")).hexdigest()[:16]


def _mark_path(folder: Path, shard: str, mark: Mark) -> Path:
    return folder / "marks" / f"{_hashed(shard)}.{mark}"


def _marks_in(folder: Path, shard: str) -> dict[str, float]:
    marks: dict[str, float] = {}
    for mark in Mark:
        with contextlib.suppress(*_UNREADABLE):
            marks[mark] = float(_mark_path(folder, shard, mark).read_text())
    return marks


def _from_separate_files(state_dir: Path, samples_path: Path, shard: str) -> ShardRecord:
    """As releases before 0.3 kept it."""
    record = ShardRecord(shard=shard, marks=_marks_in(state_dir, shard))
    with contextlib.suppress(*_UNREADABLE):
        listing = json.loads((state_dir / "holdings" / f"{_hashed(shard)}.json").read_bytes())
        record = replace(record, listed_at=float(listing["at"]), graphs=tuple(map(str, listing["graphs"])))
    with contextlib.suppress(*_UNREADABLE):
        seen = _fleet_wide_samples(samples_path)
        earlier = seen["shards"][shard]
        record = replace(
            record, sample=codec.decode(GraphSample, {**earlier, "nodes": earlier["sample"]}), backup=seen["backup"]
        )
    return record


def _fleet_wide_samples(path: Path) -> Any:
    return _parsed(path, path.stat().st_mtime_ns)


@functools.lru_cache(maxsize=1)
def _parsed(path: Path, _changed_at: int) -> Any:
    """Once, and not once for each shard."""
    return json.loads(path.read_bytes())
