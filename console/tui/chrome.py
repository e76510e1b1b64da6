"""The bars above and below every view."""

from collections.abc import Iterator, Sequence

from console.support import text
from console.tui.lines import Line, Span, badge, fit, gauge, length
from console.tui.link import Link, Replay
from console.watch import report
from console.watch.state import FleetState


def header(link: Link, state: FleetState, width: int, *, paused: bool) -> Line:
    line: Line = [("fleetctl ", "bold")]
    for words, style in _marks(link, state, paused=paused):
        line += [(f" {words} ", style), (" ", "")]
    name = state.context or link.settings.context
    if name and not (link.mark and name == link.mark.lower()):
        line.append((fit(name, 22, middle=True).rstrip() + " ", "bold"))
    if isinstance(link, Replay):
        line.append((_replay_bar(link), ""))
    if state.sources:
        words, style = badge(state.health)
        line.append((f" {words.upper()} ", f"{style} bold"))
        line.append((fit(" shards: " + report.shards_line(state), width - length(line)), ""))
    return line


def _marks(link: Link, state: FleetState, *, paused: bool) -> Iterator[Span]:
    if link.mark:
        yield link.mark, "bold reverse magenta"
    if link.settings.production or state.production:
        yield "PRODUCTION", "bold reverse red"
    if link.settings.read_only and not link.mark:
        yield "READ-ONLY", "reverse"
    if paused:
        yield "PAUSED", "bold reverse yellow"


def _replay_bar(link: Replay) -> str:
    player = link.player
    done = round(10 * (link.position - player.start) / ((player.end - player.start) or 1))
    speed = f"▶ {link.speed:g}x" if link.playing else "paused"
    return f"{text.clock(link.position)} {gauge(done, 10)} {speed} "


def tabs(names: Sequence[str], current: str, width: int) -> Line:
    gap = "  " if width > 100 else " "
    line: Line = []
    for number, name in enumerate(names, start=1):
        label = (f"[{name}]", "bold") if name == current else (f" {name} ", "")
        line += [(str(number), "cyan"), label, (gap, "")]
    if current not in names:
        line.append((f"[{current}]", "bold"))
    return line


def sources(state: FleetState, now: float) -> Line:
    """Troubled sources come first, so that a narrow screen never cuts them off."""
    troubled: Line = []
    others: Line = []
    for source in state.sources:
        words = report.source_line(source, now) + "  "
        if source.ok is False:
            troubled.append((words, "bold red"))
        elif source.ok and source.stale(now):
            troubled.append((words, "yellow"))
        else:
            others.append((words, "dim"))
    return troubled + others


def hints(keys: Sequence[tuple[str, str]], width: int) -> Line:
    """As many as fit, and always the way to the rest."""
    always = [*_hint("?", "help"), *_hint("q", "quit")]
    room = width - length(always) + 2  # the last gap may fall off the edge
    line: Line = []
    for key, what in keys:
        longer = line + _hint(key, what)
        if length(longer) > room:
            break
        line = longer
    return line + always


def _hint(key: str, what: str) -> Line:
    return [(key, "bold cyan"), (f" {what}  ", "")]
