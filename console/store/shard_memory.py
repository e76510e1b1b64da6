"""What this account last saw of each shard, in one file for each.

A shard that is down cannot say what it held. All of this is only an aid to watching: it may raise a finding, and never
decides what is written. So a file that cannot be read or written stops no command.
"""

import contextlib
import json
import time
from collections.abc import Callable, Collection, Iterable, Mapping
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import msgspec

from console.settings.resolve import Settings
from console.store.fleet_record import Incident
from console.support import files
from console.support.places import Place

FORMAT = 2
RECENT_S = 3600  # for which a graph that has gone is named
_MOST_GONE = 1000
_UNREADABLE = (OSError, ValueError, KeyError, TypeError)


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
class LastSeen:
    format: int = FORMAT
    listed_at: float = 0
    settled: int = 0  # in the shard's entry in the fleet's record, when it was listed
    graphs: tuple[str, ...] = ()  # as of then, less fleetctl's own
    filled: tuple[str, ...] = ()  # those that were counted, and had nodes
    empty: tuple[str, ...] = ()  # those that were counted, and had none
    gone: tuple[str, ...] = ()  # those that clients have deleted lately
    gone_at: float = 0
    suspected: Incident | None = None  # a loss that only watching has seen
    is_erased: bool = False  # that loss is an eviction, after which the engine made a checkpoint by itself
    checkpoints: CheckpointWatch | None = None
    unsaved_at: float = 0  # when its checkpoints had stopped, until every graph has been saved again
    lost_at: float = 0  # of a loss that fleetctl 0.3.0 left open
    backup: str | None = None  # the folder that fleetctl 0.3.0 last backed it up to

    @property
    def nodes(self) -> dict[str, int | None]:
        """Return, by graph, 1 if it had any nodes, 0 if it had none, and None if it was not counted."""
        return {**dict.fromkeys(self.graphs), **dict.fromkeys(self.filled, 1), **dict.fromkeys(self.empty, 0)}

    def recently_gone(self, now: float) -> tuple[str, ...]:
        return self.gone if now - self.gone_at < RECENT_S else ()

    def as_listed(self, nodes: Mapping[str, int | None], at: float, gone: Iterable[str] = ()) -> "LastSeen":
        """A graph that was not counted this time is taken to have whatever it had."""
        filled, newly_gone = set(self.filled), tuple(gone)
        still_gone = [graph for graph in dict.fromkeys((*self.recently_gone(at), *newly_gone)) if graph not in nodes]
        return replace(
            self,
            listed_at=at,
            graphs=tuple(sorted(nodes)),
            filled=tuple(sorted(graph for graph, n in nodes.items() if n or (n is None and graph in filled))),
            empty=tuple(sorted(graph for graph, count in nodes.items() if count == 0)),
            gone=tuple(still_gone[-_MOST_GONE:]),
            gone_at=at if newly_gone else self.gone_at,
        )

    def as_restored(self, graphs: Collection[str]) -> "LastSeen":
        if self.suspected is None or set(self.suspected.owed).isdisjoint(graphs):
            return self
        owed = tuple(graph for graph in self.suspected.owed if graph not in graphs)
        return replace(self, suspected=replace(self.suspected, owed=owed) if owed else None)

    def as_settled(self, settled: int) -> "LastSeen":
        """After a restore, or an accepted loss, nothing that was seen before is a reason for alarm."""
        return LastSeen(settled=settled, checkpoints=self.checkpoints)


class ShardMemory:
    """Its methods block."""

    def __init__(self, settings: Settings) -> None:
        self._context, self._folder = settings.context, settings.state_dir / "shards"

    def recall(self, shard: str) -> LastSeen:
        with contextlib.suppress(*_UNREADABLE):
            document = json.loads(self._path(shard).read_bytes())
            if document["format"] in (1, FORMAT):
                return msgspec.convert(_from_format_1(document) if document["format"] == 1 else document, LastSeen)
        return LastSeen()

    def update(self, shard: str, change: Callable[[LastSeen], LastSeen], *, durable: bool = False) -> bool:
        """Return False if the file could not be written."""
        try:
            with files.alone_in(self._folder):  # the console, a monitor and a move may all be at it
                changed = msgspec.to_builtins(change(self.recall(shard)))
                files.write_private(self._path(shard), json.dumps(changed).encode(), durable=durable)
        except (OSError, files.DiskError):
            return False
        return True

    def note_listing(self, shard: str, nodes: Mapping[str, int | None], settled: int) -> None:
        """Remember the graphs that a command has just seen on the shard.

        It leaves what was seen before a suspected loss.
        """

        def listed(seen: LastSeen) -> LastSeen:
            seen = seen.as_settled(settled) if settled > seen.settled else seen
            return seen if seen.suspected else seen.as_listed(nodes, time.time())

        self.update(shard, listed)

    def _path(self, shard: str) -> Path:
        """Two fleets may name their shards alike."""
        return self._folder / f"{files.name_for(repr((self._context, shard)))}.json"


def _from_format_1(document: dict[str, Any]) -> dict[str, Any]:
    """Format 1 had a time for each kind of event, and the sizes of a few graphs."""
    marks, sample = document["marks"], document["sample"] or {"at": 0, "nodes": {}}
    lost, settled, unsaved = (marks.get(mark, 0) for mark in ("lost", "settled", "unsaved"))
    is_open = lost > settled and (marks.get("confirmed", 0) > settled or sample["at"] < lost)
    return document | {
        "format": FORMAT,
        "gone": [],
        "filled": [graph for graph, nodes in sample["nodes"].items() if nodes and graph in document["graphs"]],
        "lost_at": lost if is_open else 0,
        "unsaved_at": unsaved if unsaved > max(settled, marks.get("saved-again", 0)) else 0,
    }


def open_loss_in(folder: Place, shard: str, lost_at: float) -> float:
    """Return when fleetctl 0.3.0 found a loss that it left open, or 0. `lost_at` is this account's own word on that."""

    def marked_at(mark: str) -> float:
        with contextlib.suppress(*_UNREADABLE):
            if isinstance(folder, Path):
                return float((folder / "marks" / f"{files.name_for(shard)}.{mark}").read_text())
        return 0

    lost_at = max(lost_at, marked_at("lost"))
    return lost_at if lost_at > marked_at("settled") else 0
