"""What the rest of fleetctl may know of rebalances: which are open on this host, and the marker graphs they use."""

import contextlib
import enum
import fcntl
import json
from collections import Counter
from collections.abc import Iterable
from dataclasses import replace
from pathlib import Path

from console.support import codec, files
from console.watch.state import OpenMove

FORMAT = 1
_MOST_FLOWS = 50
RESERVED = "__fleetctl_"  # our own graphs: never moved, counted or called misplaced
LOCK_PREFIX = f"{RESERVED}lock."
SCRATCH_PREFIX = f"{RESERVED}scratch."
RELAY_PROBE = f"{RESERVED}relay"  # a relay answers a Ping for this graph with its name


class Clients(enum.StrEnum):
    """Which of a plan's lists the clients use."""

    OLD = "old"
    NEW = "new"
    UNKNOWN = "unknown"


def holder(marker: str) -> str:
    return marker.removeprefix(LOCK_PREFIX).partition(".")[0].replace(":", "@")


def flows(ends: Iterable[tuple[str, str]]) -> tuple[tuple[str, str, int], ...]:
    return tuple((source, target, count) for (source, target), count in Counter(ends).most_common(_MOST_FLOWS))


def folder(state_dir: Path, plan_id: str) -> Path:
    return state_dir / "rebalances" / plan_id


def publish(state_dir: Path, move: OpenMove, graphs: list[str]) -> None:
    document = {"format": FORMAT, **codec.encode(move), "graphs": graphs}
    files.write_json(folder(state_dir, move.id) / "open.json", document)


def withdraw(state_dir: Path, plan_id: str) -> None:
    (folder(state_dir, plan_id) / "open.json").unlink(missing_ok=True)


def is_open(plan_folder: Path) -> bool:
    return (plan_folder / "open.json").exists()


def is_held(path: Path) -> bool:
    """Whether a live process holds this lock file. The kernel lets go for one that died."""
    try:
        with path.open("rb") as file:
            fcntl.flock(file, fcntl.LOCK_SH | fcntl.LOCK_NB)
    except BlockingIOError:
        return True
    except FileNotFoundError:
        pass
    return False


def open_moves(state_dir: Path, shards: tuple[str, ...] | None) -> dict[OpenMove, frozenset[str]]:
    """The unfinished rebalances that touch these shards, or for None any, each with the graphs it moves."""
    found = {}
    for path in sorted(state_dir.glob("rebalances/*/open.json")):
        with contextlib.suppress(OSError, ValueError, KeyError, TypeError):  # it ended as we looked
            document = json.loads(path.read_bytes())
            move = codec.decode(OpenMove, document)
            if shards is None or not set(shards).isdisjoint((*move.old, *move.new)):
                found[replace(move, running=is_held(path.with_name("journal.jsonl")))] = frozenset(document["graphs"])
    return found


def together(
    ours: dict[OpenMove, frozenset[str]], on_the_shards: dict[OpenMove, frozenset[str]]
) -> dict[OpenMove, frozenset[str]]:
    """One entry for each plan. The shards' word wins where another account has taken the plan further."""
    found = {move.id: (move, graphs) for move, graphs in on_the_shards.items()}
    for move, graphs in ours.items():
        reported = found[move.id][0] if move.id in found else move
        taken_further = reported.at > move.at and reported.phase != move.phase and not move.running
        found[move.id] = (reported if taken_further else move, graphs)
    return dict(found.values())
