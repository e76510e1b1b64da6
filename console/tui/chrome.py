"""The bars above and below every view."""

from collections.abc import Sequence

from rich.cells import cell_len

from console.support import text
from console.tui.lines import Line, badge, fit
from console.tui.link import Link, Replay
from console.watch import report
from console.watch.state import FleetState


def header(link: Link, state: FleetState, width: int, *, paused: bool) -> Line:
    settings = link.settings
    marks = [
        (link.mark, "bold reverse magenta"),
        ("PRODUCTION" * (settings.production or state.production), "bold reverse red"),
    ]
    marks += [
        ("READ-ONLY" * (settings.read_only and not link.mark), "reverse"),
        ("PAUSED" * paused, "bold reverse yellow"),
    ]
    line: Line = [("fleetctl ", "bold")]
    for words, style in marks:
        line += [(f" {words} ", style), (" ", "")] if words else []
    name = state.context or settings.context
    line += [(fit(name, 22, middle=True).rstrip() + " ", "bold")] if name and name != link.mark.lower() else []
    if isinstance(link, Replay):
        player, speed = link.player, f"▶ {link.speed:g}x" if link.playing else "paused"
        done = round(10 * (link.position - player.start) / ((player.end - player.start) or 1))
        line.append((f"{text.clock(link.position)} {'█' * done}{'░' * (10 - done)} {speed} ", ""))
    if state.sources:
        words, style = badge(state.health)
        line.append((f" {words.upper()} ", f"{style} bold"))
        line.append((fit(" shards: " + report.shards_line(state), width - sum(cell_len(part) for part, _ in line)), ""))
    return line


def tabs(names: Sequence[str], current: str, width: int) -> Line:
    line: Line = []
    for number, name in enumerate(names, start=1):
        line += [
            (f"{number}", "cyan"),
            (f" {name}" if name != current else f"[{name}]", "bold" * (name == current)),
            (" " * (1 + (name != current)) + " " * (width > 100), ""),
        ]
    return line if current in names else [*line, (f"[{current}]", "bold")]


def sources(state: FleetState, now: float) -> Line:
    """Troubled sources come first, so that a narrow screen never cuts them off."""
    line: Line = []
    for source in sorted(state.sources, key=lambda source: source.ok is None or not source.stale(now)):
        style = "bold red" if source.ok is False else "yellow" if source.ok and source.stale(now) else "dim"
        line.append((report.source_line(source, now) + "  ", style))
    return line


def hints(keys: Sequence[tuple[str, str]], width: int) -> Line:
    """As many as fit, and always the way to the rest."""
    always = (("?", "help"), ("q", "quit"))
    room, shown = width - sum(len(key) + len(what) + 3 for key, what in always) + 2, []
    for key, what in keys:
        if (room := room - len(key) - len(what) - 3) >= 0:
            shown.append((key, what))
    return [span for key, what in (*shown, *always) for span in ((key, "bold cyan"), (f" {what}  ", ""))]
