"""What other rebalances from this account have done, which a plan or a repair must not undo."""

import contextlib
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path

from console.settings.resolve import Settings
from console.store.journal import Journal
from console.store.stage import PlanPhase
from console.support import files
from console.support.command import Command
from probes.errors import FleetError

OUT_OF_DATE = "our list of shards is out of date: it is the one that the last rebalance moved away from"
_WENT_BACK = "clients-went-back"


def journals(
    state_dir: Path, *, of: str = "rebalances", since: float = 0, but: Path | None = None
) -> Iterator[Journal]:
    for path in state_dir.glob(f"{of}/*/journal.jsonl"):
        with contextlib.suppress(FleetError):
            if path != but and path.stat().st_mtime >= since:
                yield Journal(path.parent).load()


def require_not_superseded(state_dir: Path, ours: Journal) -> None:
    """Once a later plan has cut one of our graphs over, our idea of which copy is live is wrong."""
    handled = {move.graph: (move, record.at) for move, record in ours.records.items() if record.source}
    if not handled:
        return
    for other in journals(state_dir, since=min(at for _, at in handled.values()) - 1, but=ours.path):
        if not other.stage.cut_over:
            continue
        for move, record in other.records.items():
            mine, at = handled.get(move.graph, (None, 0))
            if mine and record.source and record.at > at and {mine.source, mine.target} & {move.source, move.target}:
                forget = Command("rebalance", "abort", ours.path.parent.name, "--forget")
                raise FleetError(
                    f"refused: a later rebalance has moved '{move.graph}' since this plan handled it",
                    f"Is this the right file? To be rid of this plan, run {forget}.",
                )


def _successor(state_dir: Path, shards: tuple[str, ...]) -> tuple[Path, list[str]] | None:
    """The folder and the new list of the latest finished plan, if `shards` is the list that it moved away from."""
    listed, involved = set(shards), []
    for path in sorted(state_dir.glob("rebalances/*/journal.jsonl"), key=lambda path: -path.stat().st_mtime):
        old, new = lists_of(path.parent)
        if set(old) != set(new) and listed in (set(old), set(new)):
            involved.append((path.parent, old, new))
    if all(listed != set(old) for _, old, _ in involved):
        return None  # the usual case, in which `status` need not read a journal
    for folder, old, new in involved:
        with contextlib.suppress(FleetError):
            stage = Journal(folder).load().stage
            if stage.phase is PlanPhase.DONE:
                went_back = (folder / _WENT_BACK).exists()
                return (folder, new) if listed == set(old) and not went_back else None
            if not stage.closed and (stage.relayed or stage.cut_over) and listed == set(new):
                return None  # a later plan is taking clients there again
    return None


def lists_of(folder: Path) -> tuple[list[str], list[str]]:
    """The old and the new list of the plan kept there. Both are empty if it cannot be read."""
    with contextlib.suppress(FleetError, KeyError, TypeError):
        plan = files.read_json(folder / "plan.json", "a plan")
        return list(map(str, plan["from"])), list(map(str, plan["to"]))
    return [], []


def newer_list(settings: Settings) -> tuple[str, ...]:
    """The list that the last rebalance moved to, if ours is the one that it left. Otherwise empty."""
    found = _successor(settings.state_dir, settings.endpoints)
    return tuple(found[1]) if found else ()


def how_to_update(newer: tuple[str, ...], otherwise: str = "") -> str:
    listed = ",".join(newer)
    otherwise = otherwise or f"run {Command('repair', '--yes', '--clients', 'old', '--also', listed)}"
    return f"Set it to {listed}. If clients really are back on the old list, {otherwise}."


def outdated_list(settings: Settings, otherwise: str = "") -> FleetError | None:
    """The doubt about owners when no gateway tells the list, and ours is one that a rebalance left."""
    if settings.gateway or not (newer := newer_list(settings)):
        return None
    return FleetError(OUT_OF_DATE, how_to_update(newer, otherwise))


def note_clients_went_back(settings: Settings) -> None:
    """The operator has said that clients use our list, though a rebalance once left it."""
    if found := _successor(settings.state_dir, settings.endpoints):
        files.write_private(found[0] / _WENT_BACK, b"")


@dataclass(frozen=True)
class PastMove:
    source: str
    target: str
    at: float
    archive: str | None  # the graph as it was moved; None if it had no content


def past_moves(state_dir: Path) -> dict[str, PastMove]:
    """By graph, the last move after which clients were to use its new copy."""
    moves: dict[str, PastMove] = {}
    done = [journal for journal in journals(state_dir) if journal.stage.cut_over]
    for journal in (*done, *journals(state_dir, of="repairs")):
        for move, record in journal.records.items():
            is_the_latest = move.graph not in moves or record.at > moves[move.graph].at
            if record.verified and is_the_latest:
                archive = record.archive if record.had_content else None
                moves[move.graph] = PastMove(move.source, move.target, record.at, archive)
    return moves
