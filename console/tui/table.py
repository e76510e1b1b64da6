"""The one table. It formats only the rows in view, so a hundred thousand cost no more to show than twenty."""

import asyncio
from collections.abc import Callable, Hashable, Sequence
from dataclasses import dataclass
from typing import Any, ClassVar, Generic, TypeVar

from textual import events
from textual.binding import Binding, BindingType
from textual.message import Message

from console.support import text
from console.tui.lines import Line, Lines, Span, fit, paragraph, rule

R = TypeVar("R")
_INLINE_ROWS = 3000  # more are filtered and sorted on a thread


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
        self.title, self.columns, self.empty = title, columns, empty
        self.key, self.words, self.fault = key, words, fault
        self.rows: Sequence[R] = ()
        self.cursor = 0
        self.needle = ""
        self.faults_only = False
        self.dimmed = False
        self.secondary = False  # its cursor shows only while it has the focus
        self._all: Sequence[R] = ()
        self._top = 0
        self._sorted: Column[R] | None = None
        self._reverse = False
        self._generation = 0

    @property
    def selected(self) -> R | None:
        return self.rows[self.cursor] if self.rows else None

    def show(self, rows: Sequence[R]) -> None:
        if rows is self._all:
            self.redraw()
        else:
            self._all = rows
            self.rearrange(follow=True)

    def rearrange(self, *, follow: bool = False) -> None:
        """Filter and sort again. With `follow`, a cursor that the operator has moved stays on its row."""
        self._generation += 1
        generation, rows, needle, column, reverse = (
            self._generation,
            self._all,
            self.needle.lower(),
            self._sorted,
            self._reverse,
        )
        fault = self.fault if self.faults_only else None
        wanted = self.key(self.rows[self.cursor]) if follow and self.cursor and self.rows else None

        def work() -> tuple[Sequence[R], int | None]:
            found = [row for row in rows if fault(row)] if fault else rows
            if term := needle.removeprefix("!"):
                found = [row for row in found if (term in self.words(row).lower()) != needle.startswith("!")]
            if column and generation == self._generation:
                found = _sorted(found, column)
            found = found[::-1] if reverse else found
            return found, next((i for i, row in enumerate(found) if self.key(row) == wanted), None) if wanted else None

        def adopt(found: Sequence[R], at: int | None) -> None:
            if generation == self._generation:
                self.rows = found
                self._go((self.cursor if follow else 0) if at is None else at)

        async def later() -> None:
            adopt(*await asyncio.to_thread(work))

        if len(rows) <= _INLINE_ROWS:
            adopt(*work())
        else:
            self.redraw()
            self.run_worker(later, exclusive=True)  # type: ignore[arg-type]

    def select(self, key: Hashable) -> None:
        self._go(next((index for index, row in enumerate(self.rows) if self.key(row) == key), self.cursor))

    def _go(self, index: int) -> None:
        self.cursor = max(0, min(index, len(self.rows) - 1))
        self.redraw()
        self.post_message(self.Moved())

    def action_move(self, by: int) -> None:
        self._go(self.cursor + by)

    def action_page(self, by: int) -> None:
        self._go(self.cursor + by * max(1, self.size.height - 2))

    def action_sort(self) -> None:
        order = [None, *(column for column, _ in self._layout_for(self.size.width) if column.sort)]
        self._sorted = order[(order.index(self._sorted) + 1) % len(order)] if self._sorted in order else None
        self._reverse = False
        self.rearrange()

    def action_reverse(self) -> None:
        self._reverse = not self._reverse
        self.rearrange()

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
        spare = width - 1 - sum(column.width + 1 for column in shown)
        shares = sum(column.grow for column in shown) or 1
        return [(column, max(1, column.width + spare * column.grow // shares)) for column in shown]

    def draw(self, width: int, height: int) -> list[Line]:
        marks = [f"/{self.needle}"] * bool(self.needle) + ["faults only"] * self.faults_only + ["STALE"] * self.dimmed
        marks += [f"by {self._sorted.title}"] if self._sorted else []
        marks += ["reversed"] * self._reverse
        total = f"{len(self.rows):,}" + (f" of {len(self._all):,}" if len(self.rows) != len(self._all) else "")
        room = max(1, height - 2)
        position = f"{self.cursor + 1:,}/{total}" if len(self.rows) > room else total
        lines = [rule("  ".join([self.title, *marks]), width, position if self._all else "")]
        if not self.rows:
            return lines + paragraph("Nothing matches; esc clears the filter." if self._all else self.empty, width)
        layout = self._layout_for(width)
        lines.append([(" ", ""), *((fit(c.title.upper(), w, right=c.right) + " ", "cyan") for c, w in layout)])
        self._top = max(0, min(self._top, self.cursor, len(self.rows) - room), self.cursor - room + 1)
        for index in range(self._top, min(len(self.rows), self._top + room)):
            chosen = index == self.cursor and (self.has_focus or not self.secondary)
            line: Line = [("›" if chosen else " ", "bold")]
            for column, cells in layout:
                cell = column.cell(self.rows[index])
                words, style = (cell, "") if isinstance(cell, str) else cell
                style = "reverse" if chosen and self.has_focus else "dim" if self.dimmed else style
                line.append((fit(words, cells, right=column.right, middle=column.name) + " ", style))
            lines.append(line)
        return lines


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
) -> Column[R]:
    return Column(title, width, lambda row: show(value(row)), value, needs=needs, right=True)


def word(
    title: str, width: int, value: Callable[[R], str | None], *, grow: int = 0, needs: int = 0, name: bool = False
) -> Column[R]:
    return Column(title, width, lambda row: value(row) or text.UNKNOWN, value, grow, needs, name=name)
