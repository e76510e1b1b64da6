"""The one table. It formats only the rows in view, so a hundred thousand cost no more to show than twenty."""

import asyncio
import re
from collections.abc import Callable, Hashable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, ClassVar, Generic, TypeVar

from rich.cells import cell_len
from textual import events
from textual.binding import Binding, BindingType
from textual.message import Message

from console.support import labels, text
from console.tui.lines import Line, Lines, Span, fit, paragraph, rule

R = TypeVar("R")
_INLINE_ROWS = 3000  # more are filtered and sorted on a thread
_GAP = 2  # between columns


@dataclass(frozen=True)
class Column(Generic[R]):
    title: str
    width: int
    cell: Callable[[R], str | Span]
    sort: Callable[[R], Any] | None = None  # figures sort largest first, with unknowns last
    grow: int = 0  # its share of the spare width
    needs: int = 0  # the narrowest table that shows it
    right: bool = False
    name: bool = False  # cut in the middle
    picture: bool = False  # never reversed under the cursor, which would show its opposite
    short: Callable[[R], str] | None = None  # for a cell that does not fit


@dataclass(frozen=True)
class _Arrangement(Generic[R]):
    """Which rows are shown, and in what order. Immutable, so that a thread can apply it."""

    needle: str = ""
    fault: Callable[[R], bool] | None = None  # set to show faults only
    order: Column[R] | None = None
    reverse: bool = False

    def filter(self, rows: Sequence[R], words: Callable[[R], str]) -> Sequence[R]:
        if self.fault:
            rows = list(filter(self.fault, rows))
        terms = [term for term in self.needle.lower().removeprefix("!").split("|") if term]
        if terms:
            search = re.compile("|".join(map(re.escape, terms))).search
            wanted = not self.needle.startswith("!")
            rows = [row for row in rows if bool(search(words(row).lower())) is wanted]
        return rows

    def sort(self, rows: Sequence[R]) -> Sequence[R]:
        if self.order:
            rows = _sorted(rows, self.order)
        return rows[::-1] if self.reverse else rows


class Table(Lines, Generic[R], can_focus=True):
    BINDINGS: ClassVar[list[BindingType]] = [
        Binding("up,k", "move(-1)"),
        Binding("down,j", "move(1)"),
        Binding("pageup,ctrl+b", "page(-1)"),
        Binding("pagedown,ctrl+f", "page(1)"),
        Binding("home,g", "page(-1000000)"),
        Binding("end,G", "page(1000000)"),
        Binding("s", "sort"),
        Binding("S", "reverse"),
    ]

    class Moved(Message):
        """The selected row is another."""

    def __init__(
        self,
        title: str,
        columns: Sequence[Column[R]],
        *,
        key: Callable[[R], Hashable],
        words: Callable[[R], str],
        fault: Callable[[R], bool] | None = None,
        empty: str = "",
        classes: str = "",
    ) -> None:
        super().__init__(classes=classes)
        self.title = title
        self.columns = columns
        self.empty = empty
        self.key = key
        self._words = words
        self._fault = fault
        self.rows: Sequence[R] = ()
        self.cursor = 0
        self.dimmed = False
        self.secondary = False  # its cursor shows only while it has the focus
        self.note = ""  # for the title bar
        self.above: Callable[[], None] | None = None  # what moving up from the first row does
        self._all: Sequence[R] = ()
        self._top = 0
        self._arrangement = _Arrangement[R]()
        self._generation = 0

    @property
    def selected(self) -> R | None:
        return self.rows[self.cursor] if self.rows else None

    def show(self, rows: Sequence[R]) -> None:
        if rows is self._all:
            self.redraw()
        else:
            self._all = rows
            self._rearrange(follow=True)

    def rearrange(self) -> None:
        """Call this when what makes a row a fault has changed, though the rows have not."""
        self._rearrange(follow=True)

    @property
    def needle(self) -> str:
        return self._arrangement.needle

    @property
    def is_filtered(self) -> bool:
        return bool(self.needle or self._arrangement.fault)

    def narrow(self, needle: str) -> None:
        if needle != self.needle:
            self._arrange(needle=needle)

    def toggle_faults(self) -> None:
        if self._fault:
            self._arrange(fault=None if self._arrangement.fault else self._fault)

    def clear_filters(self) -> None:
        self._arrange(needle="", fault=None)

    def _arrange(self, **changes: Any) -> None:
        self._arrangement = replace(self._arrangement, **changes)
        self._rearrange(follow=False)

    def _rearrange(self, *, follow: bool) -> None:
        """Filter and sort again. With `follow`, a cursor that the operator has moved stays on its row."""
        self._generation += 1
        generation, rows, arrangement = self._generation, self._all, self._arrangement
        followed = self.key(self.rows[self.cursor]) if follow and self.cursor else None

        def is_latest() -> bool:
            return generation == self._generation

        def work() -> tuple[Sequence[R], int | None]:
            found = arrangement.filter(rows, self._words)
            if is_latest():
                found = arrangement.sort(found)
            return found, self._index_of(followed, found)

        def adopt(found: Sequence[R], at: int | None) -> None:
            if not is_latest():
                return
            self.rows = found
            if at is None:
                at = self.cursor if follow else 0
            self._go(at)

        async def later() -> None:
            adopt(*await asyncio.to_thread(work))

        if len(rows) <= _INLINE_ROWS:
            adopt(*work())
        else:
            self.redraw()
            self.run_worker(later, exclusive=True)  # type: ignore[arg-type]

    def _index_of(self, key: Hashable | None, rows: Sequence[R]) -> int | None:
        if key is None:
            return None
        return next((index for index, row in enumerate(rows) if self.key(row) == key), None)

    def select(self, key: Hashable) -> None:
        index = self._index_of(key, self.rows)
        self._go(self.cursor if index is None else index)

    def _go(self, index: int) -> None:
        self.cursor = max(0, min(index, len(self.rows) - 1))
        self.redraw()
        self.post_message(self.Moved())

    def action_move(self, by: int) -> None:
        if self.above and self.cursor + by < 0:
            self.above()
        self._go(self.cursor + by)

    def action_page(self, by: int) -> None:
        self._go(self.cursor + by * max(1, self.size.height - 2))

    def action_sort(self) -> None:
        """Sort by each column in turn, and then by none."""
        orders = [None, *(column for column, _ in self._layout_for(self.size.width) if column.sort)]
        present = self._arrangement.order
        following = orders.index(present) + 1 if present in orders else 0
        self._arrange(order=orders[following % len(orders)], reverse=False)

    def action_reverse(self) -> None:
        self._arrange(reverse=not self._arrangement.reverse)

    def on_focus(self) -> None:
        self.redraw()

    def on_blur(self) -> None:
        self.redraw()

    def on_click(self, event: events.Click) -> None:
        if event.y >= 2:
            self._go(self._top + event.y - 2)

    def on_mouse_scroll_down(self) -> None:
        self.action_move(3)

    def on_mouse_scroll_up(self) -> None:
        self.action_move(-3)

    def _layout_for(self, width: int) -> list[tuple[Column[R], int]]:
        shown = [column for column in self.columns if column.needs <= width]
        while len(shown) > 2 and sum(column.width + _GAP for column in shown) > width + _GAP:  # the last are the least
            shown.remove(max(reversed(shown), key=lambda column: (column.needs, column.right)))
        spare = width - 1 + _GAP - sum(column.width + _GAP for column in shown)
        shares = sum(column.grow for column in shown) or 1
        return [(column, max(1, column.width + spare * column.grow // shares)) for column in shown]

    def draw(self, width: int, height: int) -> list[Line]:
        room = max(1, height - 2)
        note = self.note if width >= len(self.note) + 30 else ""
        lines = [rule("  ".join([self.title, *self._marks()]), width, f"{note}  {self._position(room)}".strip())]
        if not self.rows:
            why = "Nothing matches; esc clears the filter." if self._all else self.empty
            return lines + paragraph(why, width)
        layout = self._layout_for(width)
        headings = [
            (fit(column.title.upper(), cells, right=column.right), "cyan underline") for column, cells in layout
        ]
        lines.append([(" ", ""), *(span for heading in headings for span in (heading, (" " * _GAP, "")))])
        self._scroll_to_cursor(room)
        bottom = min(len(self.rows), self._top + room)
        return lines + [self._draw_row(index, layout) for index in range(self._top, bottom)]

    def _marks(self) -> Iterator[str]:
        arrangement = self._arrangement
        if arrangement.needle:
            yield f"/{arrangement.needle}"
        if arrangement.fault:
            yield "faults only"
        if self.dimmed:
            yield "STALE"
        if arrangement.order:
            yield f"by {arrangement.order.title}"
        if arrangement.reverse:
            yield "reversed"

    def _position(self, room: int) -> str:
        if not self._all:
            return ""
        words = f"{len(self.rows):,}"
        if len(self.rows) > room:
            words = f"{self.cursor + 1:,}/{words}"
        if len(self.rows) != len(self._all):
            words += f" of {len(self._all):,}"
        return words

    def _scroll_to_cursor(self, room: int) -> None:
        highest = min(self.cursor, len(self.rows) - room)
        lowest = max(0, self.cursor - room + 1)
        self._top = max(lowest, min(self._top, highest))

    def _draw_row(self, index: int, layout: list[tuple[Column[R], int]]) -> Line:
        chosen = index == self.cursor and (self.has_focus or not self.secondary)
        line: Line = [("›" if chosen else " ", "bold")]
        for column, cells in layout:
            cell = column.cell(self.rows[index])
            words, style = (cell, "") if isinstance(cell, str) else cell
            if column.short and cell_len(words) > cells:
                words = column.short(self.rows[index])
            if chosen and self.has_focus and not column.picture:
                style = f"reverse {style}".replace("dim", "")
            elif self.dimmed:
                style = "dim"
            line.append((fit(words, cells, right=column.right, middle=column.name) + " " * _GAP, style))
        return line


def _sorted(rows: Sequence[R], column: Column[R]) -> list[R]:
    assert column.sort
    keys = [column.sort(row) for row in rows]
    known = sorted((i for i, key in enumerate(keys) if key is not None), key=keys.__getitem__, reverse=column.right)
    return [rows[index] for index in known] + [row for row, key in zip(rows, keys, strict=True) if key is None]


def figure(
    title: str,
    width: int,
    value: Callable[[R], float | None],
    show: Callable[[float | None], str] = text.figure,
    *,
    needs: int = 0,
    style: Callable[[R], str] = lambda _: "",
) -> Column[R]:
    return Column(title, width, lambda row: (show(value(row)), style(row)), value, needs=needs, right=True)


def endpoint(
    title: str,
    value: Callable[[R], str | None],
    labelled: Callable[[], Mapping[str, str]],
    *,
    grow: int = 1,
    needs: int = 0,
) -> Column[R]:
    """Return a shard's name, or its label where that does not fit."""

    def name(row: R) -> str:
        return value(row) or text.UNKNOWN

    def label(row: R) -> str:
        return labelled().get(name(row), name(row))

    return Column(title, labels.LONGEST, name, lambda row: text.pieces(name(row)), grow, needs, name=True, short=label)


def graph(value: Callable[[R], str], default_graph: Callable[[], str], *, width: int = 20, grow: int = 2) -> Column[R]:
    """A tenant's main graph goes by the tenant's name."""
    return Column("graph", width, lambda row: labels.of_graph(value(row), default_graph()), value, grow, name=True)


def word(
    title: str, width: int, value: Callable[[R], str | None], *, grow: int = 0, needs: int = 0, name: bool = False
) -> Column[R]:
    return Column(title, width, lambda row: value(row) or text.UNKNOWN, value, grow, needs, name=name)
