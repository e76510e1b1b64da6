"""Who changed what, newest first."""

import asyncio
from operator import itemgetter
from typing import TYPE_CHECKING, ClassVar

from textual.app import ComposeResult
from textual.binding import Binding, BindingType

from console.custody import audit
from console.tui.table import Column, Table, word
from console.tui.views.base import Keys, View

if TYPE_CHECKING:
    from console.tui.app import Console


class Audit(View):
    BINDINGS: ClassVar[list[BindingType]] = [Binding("enter", "open")]

    def __init__(self, console: "Console") -> None:
        super().__init__(console)
        shapes = ((20, 0, 0), (14, 1, 0), (12, 0, 100), (23, 0, 0), (16, 4, 0))
        columns: list[Column[list[str]]] = [
            word(title, width, itemgetter(index), grow=grow, needs=needs)
            for index, (title, (width, grow, needs)) in enumerate(zip(audit.COLUMNS, shapes, strict=True))
        ]
        empty = "Nothing has been changed from this account."
        self.table = self._entries = Table("Audit", columns, key=tuple, words=" ".join, empty=empty)

    def compose(self) -> ComposeResult:
        yield self._entries

    def keys(self) -> Keys:
        return (("enter", "read"),)

    def enter(self) -> None:
        async def load() -> None:
            entries = await asyncio.to_thread(audit.read, self.console.link.settings)
            self._entries.show([audit.row(entry) for entry in entries[:-5000:-1]])

        super().enter()
        self.console.spawn(load())

    def action_open(self) -> None:
        if row := self._entries.selected:
            self.console.tell("Audit", [*zip(audit.COLUMNS, row, strict=True), ("Run", "fleetctl audit")])


VIEW = Audit
