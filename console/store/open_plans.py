"""What the rest of fleetctl may know of rebalances: which are open on this host, and the marker graphs they use."""

import contextlib
import json
from collections import Counter
from collections.abc import Iterable
from dataclasses import dataclass, replace
from pathlib import Path

import msgspec

from console.store.stage import PlanPhase
from console.support import files
from console.support.files import is_held

FORMAT = 1
_MOST_FLOWS = 50


@dataclass(frozen=True, slots=True)
class OpenPlan:
    """A rebalance that has not ended."""

    id: str
    plan: str  # its file; or its id, when only the shards know of it
    phase: PlanPhase
    at: float
    old: tuple[str, ...]
    new: tuple[str, ...]
    paused: bool = False
    running: bool = False
    operator: str = ""  # who ran its last step, when only the shards know of it
    flows: tuple[tuple[str, str, int], ...] = ()  # a source, a target and how many graphs; the largest few
    paused_at: float = 0
    pause_estimate_s: float = 0


def flows(ends: Iterable[tuple[str, str]]) -> tuple[tuple[str, str, int], ...]:
    return tuple((source, target, count) for (source, target), count in Counter(ends).most_common(_MOST_FLOWS))


def folder(state_dir: Path, plan_id: str) -> Path:
    return state_dir / "rebalances" / plan_id


def publish(state_dir: Path, move: OpenPlan, graphs: list[str]) -> None:
    document = {"format": FORMAT, **msgspec.to_builtins(move), "graphs": graphs}
    files.write_json(folder(state_dir, move.id) / "open.json", document)


def withdraw(state_dir: Path, plan_id: str) -> None:
    (folder(state_dir, plan_id) / "open.json").unlink(missing_ok=True)


def is_open(plan_folder: Path) -> bool:
    return (plan_folder / "open.json").exists()


def unfinished(state_dir: Path, shards: tuple[str, ...] | None) -> dict[OpenPlan, frozenset[str]]:
    """Return the unfinished rebalances that touch these shards, or for None any, each with the graphs it moves."""
    found = {}
    for path in sorted(state_dir.glob("rebalances/*/open.json")):
        with contextlib.suppress(OSError, ValueError, KeyError, TypeError):  # it ended as we looked
            document = json.loads(path.read_bytes())
            move = msgspec.convert(document, OpenPlan)
            if shards is None or not set(shards).isdisjoint((*move.old, *move.new)):
                found[replace(move, running=is_held(path.with_name("journal.jsonl")))] = frozenset(document["graphs"])
    return found


def together(
    ours: dict[OpenPlan, frozenset[str]], on_the_shards: dict[OpenPlan, frozenset[str]]
) -> dict[OpenPlan, frozenset[str]]:
    """Return one entry for each plan. The shards' word wins where another account has taken the plan further."""
    found = {move.id: (move, graphs) for move, graphs in on_the_shards.items()}
    for move, graphs in ours.items():
        reported = found[move.id][0] if move.id in found else move
        taken_further = reported.at > move.at and reported.phase != move.phase and not move.running
        found[move.id] = (reported if taken_further else move, graphs)
    return dict(found.values())
