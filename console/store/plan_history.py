"""What other rebalances from this account have done, which a plan or a repair must not undo."""

import contextlib
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path

from console.store.journal import Journal
from console.support import files
from console.support.command import Command
from probes.errors import FleetError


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


def lists_of(folder: Path) -> tuple[list[str], list[str]]:
    """Return the old and the new list of the plan kept there. Both are empty if it cannot be read."""
    with contextlib.suppress(FleetError, KeyError, TypeError):
        plan = files.read_json(folder / "plan.json", "a plan")
        return list(map(str, plan["from"])), list(map(str, plan["to"]))
    return [], []


@dataclass(frozen=True)
class PastMove:
    source: str
    target: str
    at: float
    archive: str | None  # the graph as it was moved; None if it had no content


def past_moves(state_dir: Path) -> dict[str, PastMove]:
    """Return, by graph, the last move after which clients were to use its new copy."""
    moves: dict[str, PastMove] = {}
    done = [journal for journal in journals(state_dir) if journal.stage.cut_over]
    for journal in (*done, *journals(state_dir, of="repairs")):
        for move, record in journal.records.items():
            is_the_latest = move.graph not in moves or record.at > moves[move.graph].at
            if record.verified and is_the_latest:
                archive = record.archive if record.had_content else None
                moves[move.graph] = PastMove(move.source, move.target, record.at, archive)
    return moves
