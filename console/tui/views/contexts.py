"""The contexts in the config file."""

import asyncio
from operator import itemgetter
from typing import TYPE_CHECKING, ClassVar

from textual.app import ComposeResult
from textual.binding import Binding, BindingType

from console.settings import config
from console.tui.table import Column, Table, word
from console.tui.views.base import Keys, View

if TYPE_CHECKING:
    from console.tui.app import Console


class Contexts(View):
    BINDINGS: ClassVar[list[BindingType]] = [Binding("enter", "switch")]

    def __init__(self, console: "Console") -> None:
        super().__init__(console)
        columns: list[Column[tuple[str, ...]]] = [
            word("name", 16, lambda row: row[0] + " (shown)" * (row[0] == console.link.settings.context), grow=1),
            Column("marks", 20, lambda row: (row[1], "bold red")),
            word("sources", 30, itemgetter(2), grow=3),
        ]
        empty = "There are none. Add one with: fleetctl context add NAME --gateway URL"
        self.table = self._contexts = Table("Contexts", columns, key=itemgetter(0), words=" ".join, empty=empty)

    def compose(self) -> ComposeResult:
        yield self._contexts

    def keys(self) -> Keys:
        return (("enter", "switch"),)

    def enter(self) -> None:
        async def load() -> None:
            book = await asyncio.to_thread(config.load)
            self._contexts.show([(name, *config.describe(values)) for name, values in book.contexts.items()])

        super().enter()
        if self.console.link.mark == "DEMO":
            self._contexts.empty = "The demo ignores your contexts. Quit, and run fleetctl, to use them."
        else:
            self.console.spawn(load())

    def action_switch(self) -> None:
        if row := self._contexts.selected:
            self.console.spawn(self.console.commands.switch(row[0]))


VIEW = Contexts
