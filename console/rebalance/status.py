"""Where a rebalance stands, from its journal; and a plan in words."""

from collections import Counter
from collections.abc import Iterable
from dataclasses import dataclass, field, replace
from pathlib import Path

from console.graph.diff import Row
from console.graph.move import End
from console.rebalance import set_aside
from console.rebalance.live import next_steps
from console.rebalance.plan import UNLISTED_DATA_STAYS, Plan
from console.rebalance.plan_request import PlanRequest
from console.rebalance.relay.relayed_graphs import RelayedGraphs
from console.rebalance.writers import HOW_TO_RESUME
from console.rules import transitions
from console.rules.consent import Consent
from console.rules.situation import Step
from console.store import open_plans, relay_status
from console.store.archive import Archive
from console.store.journal import Journal
from console.store.move_record import GraphPhase
from console.store.relay_status import Relay
from console.store.routes import Routes
from console.store.stage import PlanPhase, Stage, Switch
from console.support import files, text
from console.support.command import Command
from console.support.outcome import Outcome, by_reason
from console.support.reason import Reason, ReasonCode

FORGET_QUESTION = "Stop reporting this plan as unfinished, to every account, and leave every copy where it is?"
_AS_PLANNED = "The above is what the plan found when it was made. It is repeated even if you have mended it since."
_MOST_MOVES_NAMED = 10
_DONE = {
    "live": "moved",
    "copy": "copied and verified",
    "cutover": "brought up to date",
    "cleanup": "deleted from the old shards",
    "abort": "deleted from the new shards",
}
_NEEDED_NOTHING = {
    "copy": "already copied",
    "cutover": "already up to date",
    "cleanup": "already done",
    "abort": "already done",
}
_PHASE_WORDS = {
    GraphPhase.PLANNED: "not copied",
    GraphPhase.LOADING: "being copied",
    GraphPhase.VERIFIED: "copied and verified",
    GraphPhase.DELETING: "copied, and being deleted from the old shard",
    GraphPhase.DELETED: "moved, and deleted from the old shard",
    GraphPhase.GONE: "no longer on the old shard",
}


@dataclass(frozen=True)
class Route:
    served_by: End
    held_s: float | None  # as it was switched


@dataclass(frozen=True)
class Status:
    id: str
    phase: PlanPhase
    running: bool
    writers_paused: bool
    graphs: dict[GraphPhase, int]
    set_aside: dict[str, str]
    next: str | None  # the step
    next_step: str
    way_back: str
    archive: str
    phases: dict[str, GraphPhase]  # by graph
    lost_shards: tuple[str, ...]
    switch: Switch | None = None  # how far apply's switch command got
    relay: Relay | None = None  # if this account has started one
    routes: dict[str, Route] = field(default_factory=dict)  # by graph, for such a plan
    reasons: dict[str, Reason] = field(default_factory=dict)  # for each graph that is set aside
    disputed: dict[str, tuple[Row, ...]] = field(default_factory=dict)  # by graph, the rows that are in conflict

    def remaining(self, step: str) -> int:
        """Return how many graphs that step still has to deal with."""
        done = {GraphPhase.DELETED, GraphPhase.GONE} | ({GraphPhase.VERIFIED} if step == Step.COPY else set())
        return sum(phase not in done or graph in self.set_aside for graph, phase in self.phases.items())

    @property
    def graphs_in_words(self) -> str:
        return "; ".join(f"{count:,} {_PHASE_WORDS[phase]}" for phase, count in self.graphs.items()) or "none"


def status(state_dir: Path, plan: Plan, path: Path, journal: Journal | None = None) -> Status:
    """Return where the plan stands, by this host's journal unless another is given."""
    journal = journal or Journal(open_plans.folder(state_dir, plan.id)).load()
    stage = journal.stage
    records = {move: journal.get(move) for move in (*plan.moves, *journal.records) if plan.is_forward(move)}
    cleanup_has_begun = any(record.source_deleted for record in records.values())
    paused_way = Status(
        id=plan.id,
        phase=stage.phase,
        running=files.is_held(journal.path),
        writers_paused=stage.paused,
        graphs=dict(Counter(record.phase for record in records.values())),
        set_aside={move.graph: record.error for move, record in journal.records.items() if record.error},
        next=transitions.next_step(stage.phase),
        next_step=_next_step(plan, path, stage),
        way_back=_reverse_plan(plan) if cleanup_has_begun else _way_back(path, stage),
        archive=str(Archive(state_dir).folder),
        phases={move.graph: record.phase for move, record in records.items()},
        lost_shards=stage.lost,
        switch=stage.switch,
        reasons={
            move.graph: record.reason or Reason(ReasonCode.OTHER, record.error)
            for move, record in journal.records.items()
            if record.error
        },
        disputed={move.graph: record.disputed for move, record in journal.records.items() if record.disputed},
    )
    if not stage.relayed:
        return paused_way
    relay = relay_status.of_plan(journal.path.parent)
    return replace(
        paused_way,
        relay=relay,
        routes=_routes(plan, journal.path.parent, paused_way.phases) if relay else {},
        next=None if stage.phase.finished else transitions.next_step(stage.phase),
        next_step=next_steps.next_step(plan, path, stage.phase, relay),
        way_back=next_steps.way_back(plan, path, stage, relay) or paused_way.way_back,
    )


def _routes(plan: Plan, folder: Path, graphs: Iterable[str]) -> dict[str, Route]:
    relayed, routes = RelayedGraphs(plan), Routes(folder).load()
    keys = {graph: relayed.key(graph) for graph in graphs}
    return {graph: Route(routes.end(key), routes.held_s.get(key)) for graph, key in keys.items()}


def _command(step: str, path: Path, *flags: str) -> Command:
    return Command("rebalance", step, path, *flags)


def _next_step(plan: Plan, path: Path, stage: Stage) -> str:
    if stage.paused and stage.phase.finished:
        side = "new" if stage.phase is PlanPhase.DONE else "old"
        return (
            f"THE WRITERS ARE PAUSED. Put them on the {side} list, then run {_command('resume', path)}. {HOW_TO_RESUME}"
        )
    if stage.paused and stage.switch is Switch.BEGUN:
        return "THE WRITERS ARE PAUSED, as the switch did not finish. Fix its command, and run the same apply again."
    if stage.paused:
        return "THE WRITERS ARE PAUSED. Run the same apply again: it finishes the move or resumes them."
    step = transitions.next_step(stage.phase)
    if step is None:
        return "This plan is finished."
    command = _command(step, path)
    if step == Step.CUTOVER:
        return f"Pause the writers, then run {command}."
    if stage.phase is PlanPhase.CUT_OVER:
        switch = f"Switch every client to {','.join(plan.new)}" if plan.by_hrw else "Give your resolver the map"
        return f"{switch}, resume the writers, then run {command}."
    if stage.phase is PlanPhase.ABORTED:
        return f"Nothing more is needed. To try this plan again, run {command}."
    return f"Run {command}."


def _way_back(path: Path, stage: Stage) -> str:
    abort = _command(Step.ABORT, path)
    if stage.paused and stage.switch is Switch.BEGUN:
        return (
            f"Put every client on the old list. Then run {abort.plus('--clients', 'old')}, and "
            f"{_command('resume', path)}. {HOW_TO_RESUME}"
        )
    if stage.cut_over:
        merge_back = _command(Step.ABORT, path, "--clients", "old", "--merge")
        return (
            f"If no client has used the new list, {abort}. Otherwise pause the writers, put them on the old "
            f"list, and bring their writes back with {merge_back}."
        )
    if stage.phase is PlanPhase.PLANNED or stage.phase.finished:
        return "None is needed: the fleet is as it was."
    return f"{abort} deletes the new copies. The old ones have not been changed."


def _reverse_plan(plan: Plan) -> str:
    if plan.by_hrw:
        back = PlanRequest(to=plan.old)
    else:
        back = PlanRequest(moves={move.graph: move.source for move in plan.moves[:_MOST_MOVES_NAMED]})
    command = back.command("back.json")
    return (
        f"A reverse plan keeps every write since the switch: {command}. "
        f"For a graph as it was at the cutover, {Command('snapshot', 'restore')} takes it from the archive."
    )


def question(
    plan: Plan,
    step: str,
    consent: Consent | None = None,
    *,
    live: bool = False,
    clean_up: bool = True,
    count: int | None = None,
) -> str:
    """Return what the operator vouches for by agreeing to a step. `count` is of the graphs that remain for it."""
    graphs = text.plural(len(plan.moves) if count is None else count, "graph")
    words = {
        "copy": f"Copy {graphs} to their new shards? Writers keep running on the old list.",
        "cutover": "Are all writers paused? Whatever has changed since the copy will be copied to the new shards.",
        "cleanup": (
            f"Do all clients use the new list? The remaining old copies of {graphs} will be deleted. "
            "Any whose new shard has lost data is kept."
        ),
        "abort": "Are all clients on the old list? The copies that fleetctl made on the new shards will be deleted.",
        "apply": f"Move {graphs}, running your pause, switch and resume commands, and then delete the old copies?",
        "live": f"Do all clients use the list with the relay's name? {graphs} will move while their writers run.",
        "resume": "Are all clients on one list? The writers will be resumed, and this plan will record that.",
    }[step]
    if not clean_up:
        words = f"Sync {graphs}, running your pause, switch and resume commands? The old copies stay until cleanup."
    if live and step == Step.ABORT:
        words = "Move any switched graphs back, live, and delete our copies? Clients must still go through the relay."
    if consent and (consent.merge or consent.merged_graphs or consent.prefer):
        into = {"abort": "the sources", "live": "the ones in use"}.get(step, "the targets")
        words += f" Copies that differ will be merged into {into}."
    for pattern, side in consent.prefer.items() if consent else ():
        where = "" if pattern == "*" else f" in {pattern}"
        words += f" Where both changed a row{where}, the {End(side).other}'s value will be lost, except in the archive."
    if consent and consent.deleted:
        words += f" Whatever the live copy of {text.some(consent.deleted)} lacks is taken as deleted on purpose."
    if consent and consent.leave_behind:
        words += " Whatever cannot travel is given up."
    if consent and consent.lost:
        words += f" Whatever only {text.some(consent.lost)} held is given up."
    return words


def warnings(plan: Plan) -> list[str]:
    if not plan.removed:
        return list(plan.warnings)
    leaving = f"This plan empties {text.some(plan.removed)}, which will leave the list."
    if len(plan.removed) == len(plan.old):
        leaving = (
            f"This plan REPLACES THE WHOLE FLEET. Every graph moves to {text.some(plan.new)}, and "
            f"{text.some(plan.old)} will leave the list. To add a shard instead, make a plan with --add."
        )
    return [leaving, *plan.warnings]


def consequences(plan: Plan, step: str) -> list[str]:
    """Return what belongs in the confirmation of a step that takes the plan forward."""
    if step in (Step.ABORT, "resume"):
        return []
    cannot_move = [f"This cannot move: {line}" for line in set_aside.grouped(plan.refused)]
    left_behind = [f"This stays behind: {words}" for label, words in left_behind_lines(plan) if label]
    found = [*warnings(plan), *cannot_move, *left_behind]
    may_be_outdated = bool(set(plan.warnings) - {UNLISTED_DATA_STAYS} or plan.refused)
    return [*found, _AS_PLANNED] if may_be_outdated else found


def preflight_lines(plan: Plan) -> list[tuple[str, str]]:
    figures = plan.preflight
    about = "about " if figures.estimated else ""
    lines = [("To move", f"{text.plural(len(plan.moves), 'graph')}, {about}{text.size(figures.bytes)}")]
    if figures.largest_graph is not None:
        lines += [
            ("Largest", f"{figures.largest_graph}, {text.size(figures.largest_bytes)}"),
            ("Engine memory", f"about {text.size(figures.export_memory_bytes)} more while that one is exported"),
            ("Archive", f"about {text.size(figures.archive_bytes)}; {text.size(figures.archive_free_bytes)} is free"),
            ("Write pause", f"about {text.duration(figures.pause_s)}, {figures.pause_basis}, plus your switch"),
        ]
    return lines


def left_behind_lines(plan: Plan) -> list[tuple[str, str]]:
    if not plan.left_behind:
        return []
    by_thing = by_reason({subject: "; ".join(things) for subject, things in plan.left_behind.items()})
    lines = [("Left behind", f"{text.some(subjects)}: {things}") for things, subjects in by_thing.items()]
    if not plan.leave_behind:
        lines.append(
            ("", "These cannot be moved. Cleanup keeps the graphs that they belong to, until you add --leave-behind.")
        )
    return lines


def summary(outcome: Outcome) -> str:
    def graphs(count: int) -> str:
        return text.plural(count, "graph was", "graphs were")

    verdict = "done" if outcome.ok else "is INCOMPLETE"
    sentences = [f"{outcome.step.capitalize()} {verdict} after {text.duration(outcome.seconds)}."]
    if outcome.changed:
        sentences.append(f"{graphs(outcome.changed)} {_DONE.get(outcome.step, 'changed')}.")
    if outcome.unchanged:
        sentences.append(f"{graphs(outcome.unchanged)} {_NEEDED_NOTHING.get(outcome.step, 'left unchanged')}.")
    if outcome.step == Step.ABORT and outcome.changed and outcome.ok and not outcome.lost_graphs:
        sentences.append("The copies on the old shards stay in use.")
    if outcome.set_aside:
        sentences.append(f"{graphs(len(outcome.set_aside))} SET ASIDE for you to decide on.")
    if outcome.lost_graphs:
        sentences.append(f"{graphs(len(outcome.lost_graphs))} affected by a lost shard.")
    return " ".join(sentences)
