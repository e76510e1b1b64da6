"""A sample of what each shard held, kept between runs, to notice one that comes back without it.

Clients create a missing graph again, empty, so names alone do not show a lost disk for long. Counts of nodes do.
"""

import contextlib
import hashlib
import heapq
import json
import time
import zlib
from collections.abc import Collection, Iterable, Mapping
from dataclasses import dataclass, replace
from pathlib import Path

from console.settings.resolve import Settings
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
    lost: bool = False  # the shard has since been seen without it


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
        sightings, losses = dict(before.shards), []
        for shard, holding in holdings.items():
            earlier = sightings.get(shard)
            if not holding.listed or (earlier and holding.at < earlier.at):
                continue
            if earlier and self._is_excused(shard, earlier):
                earlier = None
            gone = _gone(earlier, shard, holdings) if earlier else []
            if earlier and gone:
                sightings[shard] = replace(earlier, lost=True)
                restore_from = str(self._settings.backup_dir or folder or "") or None
                losses.append(Loss(shard, earlier.at, earlier.graphs, tuple(gone[:5]), restore_from))
            elif earlier is None or _is_outdated(earlier, holding):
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

    def _is_excused(self, shard: str, earlier: _Sighting) -> bool:
        reasons = ["settled"] if earlier.lost else ["settled", "moved"]
        for reason in reasons:
            with contextlib.suppress(OSError, ValueError):
                if float(_excuse(self._settings.state_dir, shard, reason).read_text()) > earlier.at:
                    return True
        return False


def settle(state_dir: Path, shard: str) -> None:
    """Whatever the shard lacks has been restored, or given up."""
    files.write_private(_excuse(state_dir, shard, "settled"), repr(time.time()).encode(), durable=False)


def note_moved(state_dir: Path, shard: str) -> None:
    """We have deleted graphs there that another shard has, which may not be in this fleet's list yet."""
    with contextlib.suppress(files.DiskError):
        files.write_private(_excuse(state_dir, shard, "moved"), repr(time.time()).encode(), durable=False)


def _excuse(state_dir: Path, shard: str, reason: str) -> Path:
    return state_dir / "seen" / f"{hashlib.sha256(shard.encode(errors='replace')).hexdigest()[:16]}.{reason}"


def _is_outdated(earlier: _Sighting, holding: Holding) -> bool:
    return earlier.lost or earlier.sample != holding.sample or holding.at - earlier.at > _REFRESH_S


def _gone(earlier: _Sighting, shard: str, holdings: Mapping[str, Holding]) -> list[str]:
    """The sampled graphs that show a loss, if most do. One alone is more likely a client's deletion."""
    holding = holdings[shard]
    names = {graph.name for graph in holding.graphs}
    absent = earlier.sample.keys() - names
    counted = {name: nodes for name, nodes in earlier.sample.items() if nodes}
    shrunk = {name for name, nodes in counted.items() if _has_shrunk(nodes, holding.sample.get(name))}
    if len(absent | shrunk) < 2:
        return []
    moved = _found_elsewhere(absent | shrunk, shard, holdings, counted)
    comparable = {name for name in counted if name in absent or holding.sample.get(name) is not None}
    for gone, out_of in ((absent, earlier.sample.keys() - {COMMONS}), ((absent | shrunk) & comparable, comparable)):
        if len(gone - moved) > max(1, len(out_of) / 2):
            return sorted(gone - moved)
    return []


def _has_shrunk(before: int, now: int | None) -> bool:
    return now is not None and now <= before / 2


def _found_elsewhere(
    wanted: Collection[str], shard: str, holdings: Mapping[str, Holding], counted: Mapping[str, int]
) -> set[str]:
    others = (graph for name, holding in holdings.items() if name != shard for graph in holding.graphs)
    copies = (graph for graph in others if graph.name in wanted)
    return {graph.name for graph in copies if not _has_shrunk(counted.get(graph.name, 0), graph.nodes)}
