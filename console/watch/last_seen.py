"""A sample of what each shard held, kept between runs, to notice one that comes back without it.

Clients create a missing graph again, empty, so names alone do not show a lost disk for long. Counts of nodes do.
"""

import contextlib
import heapq
import json
import zlib
from collections.abc import Collection, Iterable, Mapping
from dataclasses import dataclass
from pathlib import Path

from console.settings.resolve import Settings
from console.store.marks import Mark, Marks
from console.support import codec, files
from console.watch.state import Holding, Loss
from probes.placement import COMMONS

FORMAT = 1
_SAMPLED = 24
_REFRESH_S = 3600  # an unchanged sample is written again this seldom


@dataclass(frozen=True)
class _Sighting:
    at: float
    graphs: int
    sample: Mapping[str, int | None]


@dataclass(frozen=True)
class _Memory:
    format: int
    shards: Mapping[str, _Sighting]
    backup: str | None = None  # the folder that was last backed up to


def sample_of(graphs: Iterable[str]) -> list[str]:
    """Mostly the same few, however the others come and go."""
    return heapq.nsmallest(_SAMPLED, graphs, key=lambda name: zlib.crc32(name.encode(errors="replace")))


class LastSeen:
    """Its methods block."""

    def __init__(self, settings: Settings) -> None:
        self._settings = settings
        self._path = settings.state_dir / "seen" / f"{settings.fleet_key}.json"

    def compare(self, holdings: Mapping[str, Holding], *, backup: Path | None = None) -> tuple[Loss, ...]:
        """The shards that have lost their graphs. What the others hold now is remembered."""
        before = self._recall()
        folder = str(backup) if backup else before.backup
        restore_from = str(self._settings.backup_dir or folder or "") or None
        marks = Marks(self._settings.state_dir, restore_from)
        sightings, losses = dict(before.shards), []
        for shard, holding in holdings.items():
            earlier = sightings.get(shard)
            if not holding.listed or (earlier and holding.at < earlier.at):
                continue
            if earlier and _still_stands(earlier, shard, holding, marks):
                continue
            gone = _lost_since(earlier, shard, holdings, marks) if earlier else []
            if earlier and gone:
                losses.append(Loss(shard, earlier.at, earlier.graphs, tuple(gone[:5]), restore_from))
                continue
            sightings[shard] = _Sighting(holding.at, len(holding.graphs) - 1, holding.sample)
        now = _Memory(FORMAT, sightings, folder)
        if now != before:
            with contextlib.suppress(files.DiskError):
                files.write_private(self._path, json.dumps(codec.encode(now)).encode(), durable=False)
        return tuple(losses)

    def _recall(self) -> _Memory:
        with contextlib.suppress(OSError, ValueError):
            memory = codec.decode(_Memory, json.loads(self._path.read_bytes()))
            if memory.format == FORMAT:
                return memory
        return _Memory(FORMAT, {})


def _still_stands(earlier: _Sighting, shard: str, holding: Holding, marks: Marks) -> bool:
    """One from before a mark does not, or that mark would excuse the next loss too."""
    is_recent = holding.at - earlier.at < _REFRESH_S
    return is_recent and earlier.sample == holding.sample and all(marks.at(shard, mark) < earlier.at for mark in Mark)


def _is_excused(earlier: _Sighting, shard: str, marks: Marks) -> bool:
    return max(marks.at(shard, Mark.SETTLED), marks.at(shard, Mark.MOVED)) > earlier.at


def _lost_since(earlier: _Sighting, shard: str, holdings: Mapping[str, Holding], marks: Marks) -> list[str]:
    """Most of the sample must be gone to show a loss. After that, all of it must be back to end one."""
    holding = holdings[shard]
    absent = earlier.sample.keys() - {graph.name for graph in holding.graphs}
    counted = {name: nodes for name, nodes in earlier.sample.items() if nodes}
    shrunk = {name for name, nodes in counted.items() if _has_shrunk(nodes, holding.sample.get(name))}
    gone = absent | shrunk
    if not gone:
        return []
    gone -= _found_elsewhere(gone, shard, holdings, counted)
    if marks.is_unsettled(shard) and earlier.at < marks.at(shard, Mark.LOST):
        return sorted(gone)
    if _is_excused(earlier, shard, marks):
        return []
    comparable = {name for name in counted if name in absent or holding.sample.get(name) is not None}
    if not (_is_most(gone & absent, earlier.sample.keys() - {COMMONS}) or _is_most(gone & comparable, comparable)):
        return []
    marks.put([shard], Mark.LOST)
    return sorted(gone)


def _is_most(gone: Collection[str], out_of: Collection[str]) -> bool:
    """One alone is more likely a client's deletion."""
    return len(gone) > max(1, len(out_of) / 2)


def _has_shrunk(before: int, now: int | None) -> bool:
    return now is not None and now <= before / 2


def _found_elsewhere(
    wanted: Collection[str], shard: str, holdings: Mapping[str, Holding], counted: Mapping[str, int]
) -> set[str]:
    others = (graph for name, holding in holdings.items() if name != shard for graph in holding.graphs)
    copies = (graph for graph in others if graph.name in wanted)
    return {graph.name for graph in copies if not _has_shrunk(counted.get(graph.name, 0), graph.nodes)}
