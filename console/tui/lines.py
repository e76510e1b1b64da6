"""Drawing. Every panel is lines of styled spans, so outside text is cleaned in one place and never read as markup."""

import itertools
import re
import textwrap
from collections.abc import Callable, Iterable, Sequence

from rich.cells import cell_len, chop_cells, set_cell_size
from rich.segment import Segment
from textual.geometry import Region, Size
from textual.strip import Strip
from textual.widget import Widget

from console.support import labels, text
from console.support.command import Command, Message, shown, split
from console.tui import looks

Span = tuple[str, str]  # text, and a Rich style with the colour names of `looks`
Line = list[Span]

_UNBREAKABLE = "\N{NO-BREAK SPACE}"

# State is always a word or a sign as well as a colour.
_LOOKS = {
    **dict.fromkeys(("ok", "up"), ("●", "green")),
    **dict.fromkeys(("warning", "busy", "half_open", "leftover"), ("▲", "yellow")),
    **dict.fromkeys(
        ("critical", "down", "unresponsive", "unauthorized", "unreachable", "open", "misplaced", "split"),
        ("✖", "bold red"),
    ),
    **dict.fromkeys(("info", "moving"), ("·", "cyan")),
    "unknown": ("?", "yellow"),
}


def colour(word: str) -> str:
    return _LOOKS.get(word, ("", ""))[1]


def badge(word: str, suffix: str = "") -> Span:
    sign, style = _LOOKS.get(word, ("", ""))
    return f"{sign} {word}{suffix}".strip(), style


def graded(word: str, severity: str) -> Span:
    sign, style = _LOOKS[severity]
    return f"{sign} {word}", style


def length(line: Line) -> int:
    return sum(cell_len(words) for words, _ in line)


def joined(cells: Iterable[Span]) -> Line:
    """Return neighbours of one style as one span."""
    runs = itertools.groupby(cells, key=lambda span: span[1])
    return [("".join(words for words, _ in run), style) for style, run in runs]


def gauge(filled: int, cells: int) -> str:
    return "▇" * filled + "·" * (cells - filled)


def fit(words: str, width: int, *, right: bool = False, middle: bool = False) -> str:
    """Return exactly `width` cells. A name loses its `middle`, as names differ at their ends."""
    words = text.clean(words[:2000])
    if middle and cell_len(words) > width:  # what every name has goes first
        words = re.sub(r"^tenant__(.+)____commons__$", r"\1", words).removeprefix("tcp://")
    spare = width - cell_len(words)
    if spare >= 0:
        return " " * spare + words if right else words + " " * spare
    if width <= 0:
        return ""
    tail = (width - 1) // 2 if middle else 0
    end = set_cell_size(words[::-1], tail)[::-1]
    return set_cell_size(words, width - 1 - tail) + "…" + end


def wrap(words: Message, width: int) -> list[str]:
    """A command is never broken as prose is: if it does not fit, it gets rows of its own that a shell would join."""
    width = max(8, width)
    if isinstance(words, Command):
        return words.rows(width)
    rows: list[str] = []
    prose = ""
    for part in split(labels.with_tenants(words[:4000])):
        if isinstance(part, str):
            prose += text.clean(part) if prose or not rows else text.clean(part).lstrip(".,; ")
        elif len(shown(part)) + 3 <= width:
            prose += f"`{shown(part)}`".replace(" ", _UNBREAKABLE)
        else:
            rows += _wrap_prose(prose, width) + part.rows(width)
            prose = ""
    return rows + _wrap_prose(prose, width) or [""]


def _wrap_prose(words: str, width: int) -> list[str]:
    parts = textwrap.wrap(words, width, break_on_hyphens=False)
    return [piece.replace(_UNBREAKABLE, " ") for part in parts for piece in chop_cells(part, width)]


def paragraph(words: Message, width: int, style: str = "") -> list[Line]:
    return [[(part, style)] for part in wrap(words, width)]


def labelled(pairs: Iterable[tuple[str, Message]], width: int) -> list[Line]:
    rows = list(pairs)
    margin = min(width // 3, max((cell_len(label) for label, _ in rows), default=0)) + 2
    lines: list[Line] = []
    for label, words in rows:
        style = "bold" if label == "Run" else ""
        continues_a_word = False
        for part in wrap(words, width - margin):
            lines.append([(fit(label, 0 if continues_a_word else margin), "cyan"), (part, style)])
            continues_a_word = part.endswith("\\") and not part.endswith(" \\")
            label = ""
    return lines


def hints(keys: Iterable[tuple[str, str]]) -> Line:
    return [span for key, what in keys for span in ((key, "bold cyan"), (f" {what}  ", ""))]


def columns(headings: Sequence[str], rows: Iterable[Sequence[str]], width: int) -> list[Line]:
    """Return a table whose cells wrap, for values that must be read whole. Its first column is the narrowest."""
    each = (width - width // 4) // (len(headings) - 1)
    widths = [width // 4, *[each] * (len(headings) - 1)]
    lines: list[Line] = []
    for index, row in enumerate((headings, *rows)):
        cells = [chop_cells(text.clean(cell), cells - 2) for cell, cells in zip(row, widths, strict=True)]
        for parts in itertools.zip_longest(*cells, fillvalue=""):
            lines.append(
                [(fit(part, cells), "" if index else "cyan") for part, cells in zip(parts, widths, strict=True)]
            )
    return lines


def rule(title: str, width: int, note: str = "") -> Line:
    note = f" {note} " if note else ""
    title = fit(title, max(1, width - 5 - cell_len(note))).rstrip()
    return [
        ("─ ", "dim"),
        (title, "bold"),
        (" " + "─" * (width - 3 - cell_len(title) - cell_len(note)), "dim"),
        (note, ""),
    ]


def boxed(lines: Sequence[Line], width: int, title: Line, style: str) -> list[Line]:
    """`width` includes the border."""
    top = [("╭", style), *title, ("─" * (width - 2 - length(title)) + "╮", style)]
    sides = [[("│", style), *line, (" " * (width - 2 - length(line)), ""), ("│", style)] for line in lines]
    return [top, *sides, [("╰" + "─" * (width - 2) + "╯", style)]]


def beside(blocks: Sequence[list[Line]], width: int) -> list[Line]:
    """This blocks side by side, each padded to `width`."""
    rows: list[Line] = [[] for _ in range(max(map(len, blocks), default=0))]
    for block in blocks:
        for index, row in enumerate(rows):
            line = block[index] if index < len(block) else []
            row += [*line, (" " * (width - length(line)), "")]
    return rows


class Lines(Widget):
    """Draws what its function returns, and sends the terminal only the lines that changed."""

    def __init__(self, draw: Callable[[int, int], list[Line]] | None = None, *, classes: str = "") -> None:
        super().__init__(classes=classes)
        self._draw = draw
        self.lines: list[Line] = []
        self._drawn_for: Size | None = None  # None when what it holds is out of date

    def draw(self, width: int, height: int) -> list[Line]:
        return self._draw(width, height) if self._draw else []

    def set_height(self, rows: int) -> None:
        """Setting a style lays the screen out again, so it is done only on a change."""
        if not self.styles.height or self.styles.height.value != rows:
            self.styles.height = rows

    def on_resize(self) -> None:
        self.redraw()

    def forget(self) -> None:
        """Forget what it showed before it was hidden, so that this is never seen again."""
        self._drawn_for = None
        self.refresh()

    def _catch_up(self) -> None:
        self._drawn_for = self.size
        self.lines = self.draw(*self.size)[: self.size.height]

    def redraw(self) -> None:
        width = self.size.width
        if not width:
            self.forget()
            return
        old = self.lines
        self._catch_up()
        # Textual sends a line from the widget's left edge up to the end of each dirty region, so one region a line.
        pairs = enumerate(itertools.zip_longest(old, self.lines, fillvalue=Line()))
        regions = [Region(0, y, _changed(before, after, width), 1) for y, (before, after) in pairs if before != after]
        if regions:
            self.refresh(*regions)

    def render_line(self, y: int) -> Strip:
        if self._drawn_for != self.size:
            self._catch_up()
        base = self.rich_style
        if not self.screen.is_active:  # it is behind a dialog
            base += looks.style("dim")
        spans = self.lines[y] if y < len(self.lines) else []
        strip = Strip([Segment(looks.as_sent(words), base + looks.style(style)) for words, style in spans])
        return strip.adjust_cell_length(self.size.width, base).simplify()

    @property
    def plain(self) -> str:
        return "\n".join("".join(text.clean(words) for words, _ in line).rstrip() for line in self.lines)


def _changed(before: Line, after: Line, width: int) -> int:
    """Return the column at which the last difference ends."""
    x = end = 0
    for old, new in itertools.zip_longest(before, after, fillvalue=("", "")):
        cells = cell_len(text.clean(new[0]))
        if cells != cell_len(text.clean(old[0])):
            return width
        x += cells
        if old != new:
            end = x
    return min(end, width)
