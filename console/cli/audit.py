"""audit: who changed what, and what became of one graph."""

import click
import msgspec

from console.cli import output
from console.cli.options import NumberType, json_option
from console.cli.sections import SectionedCommand
from console.graph import names
from console.settings.resolve import Settings
from console.store import audit as trail
from console.store import graph_history
from console.support import text
from console.support.command import Command


@click.command(cls=SectionedCommand)
@click.option("--last", type=NumberType("count", 1), default=50, show_default=True, help="How many entries.")
@click.option(
    "--graph", metavar="GRAPH", help="What was seen, decided and done to that graph, on which shard, and why."
)
@json_option
def audit(last: int, graph: str | None, as_json: bool) -> None:
    """Who changed what, and when, from this account."""
    if graph is not None:
        _of_a_graph(graph, last, as_json)
        return
    entries = trail.read(Settings())[-last:]
    if as_json:
        output.emit_json({"entries": entries})
    elif entries:
        output.table(trail.COLUMNS, map(trail.row, entries))
    else:
        output.note("Nothing has been changed from this account.")
    output.note(f"For what every account has done and found, run {Command('events')}.")


def _of_a_graph(graph: str, last: int, as_json: bool) -> None:
    settings = Settings()
    every_event = graph_history.of(settings, graph)
    events, entries = every_event[-last:], graph_history.commands_on(settings, graph, every_event)[-last:]
    if as_json:
        shown = [{**msgspec.to_builtins(event), "at": text.timestamp(event.at)} for event in events]
        output.emit_json({"graph": graph, "events": shown, "entries": entries})
        return
    output.labelled(row for event in events for row in graph_history.lines(event))
    if len(events) < len(every_event):
        output.note(f"These are the last {last:,} of {len(every_event):,} events. --last shows more.")
    if any(event.archive for event in events):
        output.note(f"To bring a file back from the archive, run {Command('snapshot', 'restore', 'FILE', '--merge')}.")
    if entries and not events:
        output.table(trail.COLUMNS, map(trail.row, entries))
    elif not events:
        output.note(f"This account has not changed a graph named '{graph}'. Each account keeps a record of its own.")
        output.note(names.how_to_check(graph))
