"""What the move view says, around its table."""

from collections.abc import Mapping, Sequence

from console.rebalance import set_aside, status
from console.rebalance.plan import Plan, Share
from console.rules.situation import Step
from console.store import relay_status
from console.store.relay_status import Relay
from console.support import labels, text
from console.support.command import Command, Message
from console.support.outcome import Outcome
from console.tui.lines import Line, fit, labelled, paragraph, rule

_STEPS = {
    "plan": "reads the fleet, and shows what would move",
    "copy": "copies and verifies, while writers run",
    "cutover": "with writers paused, syncs what changed; then you switch clients",
    "cleanup": "proves the sources unchanged, then deletes them",
}
_SYNTAX = (
    "Type the new list; or +ENDPOINT to add, -ENDPOINT to remove, GRAPH=ENDPOINT, or balance; with commas between."
)
_LIVE_STEPS = ("plan", "relay", "live", "cleanup")
HOW_TO_GO_LIVE: list[tuple[str, Message]] = [
    ("Why", "A relay at the shard's name lets writers keep writing. It must outlive this console, so start it apart."),
    ("Engine", "Start the shard that you add or remove at a private address."),
    ("Run", Command("rebalance", "plan", "--add", "NAME", "--dial", "NAME=ADDRESS", "-o", "plan.json")),
    ("Run", Command("rebalance", "relay", "plan.json")),
    ("Then", "Come back here: the plan opens by itself, and says what is next."),
]
_ESSENTIAL_FIGURES = ("To move", "Write pause")


def introduction(width: int) -> list[Line]:
    steps = labelled(_STEPS.items(), width)
    return [rule("Move graphs between shards", width), *steps, [], *paragraph(_SYNTAX, width), []]


def overview(plan: Plan, next_step: str | None, relay: Relay | None, width: int, height: int) -> list[Line]:
    figures = status.preflight_lines(plan)
    if height <= 30:
        figures = [(label, words) for label, words in figures if label in _ESSENTIAL_FIGURES]
    if relay:
        figures = [
            *(row for row in figures if row[0] != "Write pause"),
            ("Relay", relay_status.line(relay, plan_is_open=next_step is not None)),
        ]
    short = labels.of(tuple(share.endpoint for share in plan.balance)) if plan.balance else {}
    most_changed = sorted(plan.balance, key=lambda share: -abs(share.graphs_after - share.graphs_before))
    shown = most_changed[: max(4, height // 5)]
    which = f"the {len(shown)} of {len(most_changed):,} that change most" if shown != most_changed else ""
    return [
        _steps(_LIVE_STEPS if relay else list(_STEPS), next_step) + _warnings(plan),
        *labelled(figures, width),
        rule("Graphs on each shard, before and after", width, which),
        *_balance(shown, short, width),
    ]


def _steps(names: Sequence[str], next_step: str | None) -> Line:
    line: Line = []
    reached = False
    for name in names:
        if name == next_step:
            reached = True
            line.append((f"▶ {name}  ", "bold"))
        elif reached:
            line.append((f"  {name}  ", "dim"))
        else:
            line.append((f"✓ {name}  ", "green"))
    return line


def _warnings(plan: Plan) -> Line:
    count = len(status.warnings(plan)) + len(plan.refused) + len(plan.left_behind)
    return [(f"▲ {text.plural(count, 'warning')}: press e", "bold yellow")] if count else []


def _balance(shares: Sequence[Share], short: Mapping[str, str], width: int) -> list[Line]:
    most = max([1, *(max(share.graphs_before, share.graphs_after) for share in shares)])
    name_width = min(34, width // 3)
    bar_width = max(4, width // 5)

    def bar(graphs: int) -> str:
        return "▇" * (bar_width * graphs // most)

    return [
        [
            (fit(share.endpoint if len(share.endpoint) <= name_width else short[share.endpoint], name_width), ""),
            (f"{share.graphs_before:>7,} {bar(share.graphs_before):<{bar_width}}", "dim"),
            (f" → {share.graphs_after:>6,} {bar(share.graphs_after)}", "blue"),
        ]
        for share in shares
    ]


def next_action(standing: status.Status, *, has_vanished: bool, is_stuck: bool, is_demo: bool) -> str:
    if standing.running:
        return f"Another fleetctl is running a step of this plan ({standing.phase}). This view follows it."
    if standing.writers_paused:
        return "THE WRITERS ARE PAUSED, so clients cannot write. Press enter for the ways on."
    if is_stuck:
        graphs = text.plural(len(standing.set_aside), "graph is", "graphs are")
        return f"{graphs} set aside, with nothing deleted. Press enter to choose what to do."
    if has_vanished:
        return "Another account may have ended this plan. Press e to see more."
    if standing.next is None or (standing.relay and not is_demo):
        return standing.next_step
    switches_by_hand = not (is_demo or standing.switch)
    if standing.next == Step.CLEANUP and switches_by_hand:
        return "Switch every client to the new list (e shows it) and resume them. Then press enter."
    return f"Press enter for {standing.next}."


def details(
    plan: Plan, standing: status.Status, outcomes: Sequence[Outcome], notes: Sequence[str]
) -> list[tuple[str, Message]]:
    rows: list[tuple[str, Message]] = []
    causes = {
        graph: why.cause if why.remedies else standing.set_aside[graph] for graph, why in standing.reasons.items()
    }
    rows += [("Set aside", line) for line in set_aside.grouped({**plan.refused, **causes})]
    rows += [("Lost", line) for outcome in outcomes for line in set_aside.grouped(outcome.lost_graphs)]
    rows += [("Note", note) for outcome in outcomes for note in outcome.notes]
    rows += [("Note", note) for note in notes]
    rows += [("Warning", warning) for warning in status.warnings(plan)]
    rows += status.left_behind_lines(plan)
    rows += status.preflight_lines(plan)
    rows += [("New list", ",".join(plan.new)), ("Next", standing.next_step), ("Way back", standing.way_back)]
    return rows
