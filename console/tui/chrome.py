"""The bars above and below every view."""

from collections.abc import Iterator, Sequence

from rich.text import Text
from textual.widgets import Tab, Tabs

from console.support import text
from console.support.command import Command, Message
from console.tui.lines import Line, Span, badge, colour, fit, graded, hints, length, paragraph, wrap
from console.tui.link import Link, Replay
from console.watch import report
from console.watch.state import FleetState, Severity

_MOST_COPIED_ROWS = 8


def header(link: Link, state: FleetState, width: int, *, paused: bool) -> Line:
    line: Line = [("fleetctl ", "bold")]
    for words, style in _marks(link, state, paused=paused):
        line += [(f" {words} ", style), (" ", "")]
    name = state.context or link.settings.context
    if name and not (link.mark and name == link.mark.lower()):
        line.append((fit(name, 22, middle=True).rstrip() + " ", "bold"))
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
    if any(move.paused for move in state.moves):
        yield "WRITERS PAUSED", "bold reverse red"
    if paused:
        yield "PAUSED", "bold reverse yellow"


def replay_bar(link: Replay, width: int) -> Line:
    """Return the whole recording, with its incidents marked, and where we are in it."""
    player = link.player
    speed = f"▶ {link.speed:g}x" if link.playing else "paused"
    caption = f"{text.clock(link.now())} {speed:<7} "
    cells = max(1, width - len(caption))

    def cell_at(at: float) -> int:
        return min(cells - 1, int(cells * (at - player.start) / ((player.end - player.start) or 1)))

    bar: Line = [("─", "dim")] * cells
    for severity in (Severity.WARNING, Severity.CRITICAL):
        for cell in {cell_at(at) for at, level in link.incidents if level is severity}:
            bar[cell] = (graded("", severity)[0][0], colour(severity))
    bar[cell_at(link.now())] = ("█", "bold")
    return [(caption, "bold"), *bar]


def copied(words: Message, width: int) -> list[Line]:
    """A terminal may drop what we send to its clipboard, and cannot tell us. So the text is left here to select."""
    rows = wrap(words, width)
    if len(rows) > _MOST_COPIED_ROWS:  # and half a command must not be run
        return [[("Sent to the clipboard, if the terminal allows. It is too long to show.", "dim")]]
    return [
        [("Sent to the clipboard, if the terminal allows. Or select it:", "dim")],
        *([(row, "bold")] for row in rows),
    ]


def too_small(least: tuple[int, int], width: int) -> list[Line]:
    words = (
        f"This terminal is too small. Make it at least {least[0]}x{least[1]}, or press q and run {Command('status')}."
    )
    return paragraph(words, width, "bold")


class ViewTabs(Tabs, can_focus=False):
    """A tab for each numbered view. None is active while another view is shown."""

    def __init__(self, names: Sequence[str], width: int) -> None:
        super().__init__(*(Tab(_tab_label(number, name, width), id=name) for number, name in enumerate(names, start=1)))

    def point_at(self, view: str, width: int) -> None:
        for number, tab in enumerate(self.query(Tab), start=1):
            if tab.label_text != (label := _tab_label(number, tab.id or "", width)).plain:
                tab.label = label
            tab.set_class(tab.id == view, "-active")


def _tab_label(number: int, name: str, width: int) -> Text:
    return Text.assemble((str(number), "bold"), " " if width >= 86 else "", name if width >= 77 else name[:2])


def sources(state: FleetState, now: float) -> Line:
    """Troubled sources come first, so that a narrow screen never cuts them off."""
    troubled: Line = []
    others: Line = []
    for source in state.sources:
        words = report.source_line(source, now) + "  "
        if source.ok is False:
            troubled.append((words, "bold red"))
        elif source.ok and (source.partial or source.stale(now)):
            troubled.append((words, "yellow"))
        else:
            others.append((words, "dim"))
    return troubled + others


def footer(keys: Sequence[tuple[str, str]], width: int) -> Line:
    """Return as many keys as fit, and always the way to the rest."""
    always = hints([("?", "help"), ("q", "quit")])
    room = width - length(always) + 2  # the last gap may fall off the edge
    fitting = max(count for count in range(len(keys) + 1) if count == 0 or length(hints(keys[:count])) <= room)
    return hints(keys[:fitting]) + always
