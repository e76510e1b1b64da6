"""Where a rebalance stands, from its journal; and a plan in words."""

from collections import Counter
from dataclasses import dataclass
from pathlib import Path

from console.custody.archive import Archive
from console.custody.journal import Journal
from console.custody.session import Outcome, by_reason
from console.rebalance.plan import Plan
from console.rebalance.vouched import Vouched
from console.support import text
from console.watch import moves
from console.watch.findings.fleet import NEXT_PHASE
from console.watch.moves import PlanPhase


@dataclass(frozen=True)
class Status:
    id: str
    phase: str
    running: bool
    writers_paused: bool
    graphs: dict[str, int]  # by phase
    set_aside: dict[str, str]
    next: str | None  # the step
    next_step: str
    way_back: str
    archive: str
    phases: dict[str, str]  # by graph
    lost_shards: tuple[str, ...]


def status(state_dir: Path, plan: Plan, path: Path, journal: Journal | None = None) -> Status:
    """From this host's journal, unless another is given."""
    journal = journal or Journal(moves.folder(state_dir, plan.id)).load()
    stage, archive = journal.stage, Archive(state_dir).folder
    records = {move: journal.get(move) for move in (*plan.moves, *journal.records)}
    step = None if stage.phase == "done" else {"planned": "copy", "aborted": "copy"} | NEXT_PHASE
    following = None if step is None else step.get(stage.phase, "cleanup")

    def run(name: str, *flags: str) -> str:
        return f"`{text.command('rebalance', name, path, *flags)}`"

    switch = f"Switch every client to {','.join(plan.new)}" if plan.placement == "hrw" else "Give your resolver the map"
    words = {
        None: "This plan is finished.",
        "cutover": f"Pause the writers, then run {run('cutover')}.",
        "cleanup": f"{switch}, resume the writers, then run {run('cleanup')}.",
    }.get(following if stage.phase != "cleaning up" else "", f"Run {run(following or '')}.")
    if stage.paused:
        words = "THE WRITERS ARE PAUSED. Run the same apply again: it finishes the move or resumes them."
    if any(record.source_deleted for record in records.values()):
        back = ["--to", ",".join(plan.old)] if plan.placement == "hrw" else []
        back += [word for move in plan.moves if not back for word in ("--move", f"{move.graph}={move.source}")][:20]
        way_back = (
            f"A reverse plan keeps every write since the switch: `{text.command('rebalance', 'plan', *back)} -o PLAN`. "
            f"For a graph as it was at the cutover, `fleetctl snapshot restore` takes it from the archive."
        )
    elif stage.cut_over:
        way_back = (
            f"If no client has used the new list, {run('abort')}. Otherwise pause the writers, put them on the old "
            f"list, and bring their writes back with {run('abort', '--clients', 'old', '--merge')}."
        )
    elif stage.phase in (PlanPhase.PLANNED, PlanPhase.ABORTED, PlanPhase.DONE):
        way_back = "None is needed: the fleet is as it was."
    else:
        way_back = f"{run('abort')} removes our copies; the sources are untouched."
    return Status(
        id=plan.id,
        phase=stage.phase,
        running=moves.is_held(journal.path),
        writers_paused=stage.paused,
        graphs=dict(Counter(record.phase for record in records.values())),
        set_aside={move.graph: record.error for move, record in records.items() if record.error},
        next=following,
        next_step=words,
        way_back=way_back,
        archive=str(archive),
        phases={move.graph: record.phase for move, record in records.items()},
        lost_shards=stage.lost,
    )


def question(plan: Plan, step: str, vouched: Vouched | None = None) -> str:
    """What the operator vouches for by agreeing to a step."""
    graphs = text.plural(len(plan.moves), "graph")
    words = {
        "copy": f"Copy {graphs} to their new shards? Writers keep running on the old list.",
        "cutover": "Are all writers paused? Graphs that changed since the copy will be synced.",
        "cleanup": f"Have all clients switched? {graphs} will be deleted from their old shards.",
        "abort": "Are all clients on the old list? Our untouched copies will be deleted from the targets.",
        "apply": f"Move {graphs}, running your pause, switch and resume commands, and delete the sources?",
    }[step]
    if vouched and (vouched.merge or vouched.prefer):
        words += f" Copies that differ will be merged into the {'sources' if step == 'abort' else 'targets'}."
    if vouched and vouched.lost:
        words += f" Whatever only {text.some(vouched.lost)} held is given up."
    return words


def preflight_lines(plan: Plan) -> list[tuple[str, str]]:
    figures, about = plan.preflight, "about " if plan.preflight.estimated else ""
    lines = [("To move", f"{text.plural(len(plan.moves), 'graph')}, {about}{text.size(figures.bytes)}")]
    if figures.largest_graph is not None:
        lines += [
            ("Largest", f"{figures.largest_graph}, {text.size(figures.largest_bytes)}"),
            ("Engine memory", f"about {text.size(figures.export_memory_bytes)} more while that one is exported"),
            ("Archive", f"about {text.size(figures.archive_bytes)}; {text.size(figures.archive_free_bytes)} is free"),
            ("Write pause", f"about {text.duration(figures.pause_s)}, {figures.pause_basis}, plus your switch"),
        ]
    return lines


def summary(outcome: Outcome) -> str:
    verb = {"copy": "copied", "cutover": "synced", "cleanup": "source copies deleted", "abort": "removed"}.get(
        outcome.step, "changed"
    )
    line = f"{outcome.step}: {outcome.changed:,} {verb}, {outcome.unchanged:,} needed nothing"
    line += f", {len(outcome.set_aside):,} SET ASIDE" if outcome.set_aside else ""
    line += f", {len(outcome.lost):,} affected by a lost shard" if outcome.lost else ""
    return f"{line}, in {text.duration(outcome.seconds)}"


def grouped(set_aside: dict[str, str], limit: int = 5) -> list[str]:
    """One line for each reason, so that a dead shard is said once."""
    return [f"{text.some(graphs, limit)}: {why}" for why, graphs in by_reason(set_aside).items()]
