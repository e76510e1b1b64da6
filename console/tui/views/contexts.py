"""The contexts in the config file."""

import asyncio
from operator import itemgetter
from typing import ClassVar

from textual.app import ComposeResult
from textual.binding import Binding, BindingType

from console.settings import config
from console.tui.host import Host
from console.tui.table import Column, Table, word
from console.tui.views.base import Keys, View


class Contexts(View):
    BINDINGS: ClassVar[list[BindingType]] = [Binding("enter", "switch")]

    def __init__(self, host: Host) -> None:
        super().__init__(host)
        columns: list[Column[tuple[str, ...]]] = [
            word("name", 16, self._name_cell, grow=1),
            Column("marks", 20, lambda row: (row[1], "bold red")),
            word("sources", 30, itemgetter(2), grow=3),
        ]
        empty = "There are none. Add one with: fleetctl context add NAME --gateway URL"
        self.table = self._contexts = Table("Contexts", columns, key=itemgetter(0), words=" ".join, empty=empty)

    def _name_cell(self, row: tuple[str, ...]) -> str:
        name = row[0]
        return f"{name} (shown)" if name == self.host.link.settings.context else name

    def compose(self) -> ComposeResult:
        yield self._contexts

    def keys(self) -> Keys:
        return (("enter", "switch"),)

    def enter(self) -> None:
        async def load() -> None:
            book = await asyncio.to_thread(config.load)
            self._contexts.show([(name, *config.describe(values)) for name, values in book.contexts.items()])

        super().enter()
        if self.host.link.demo:
            self._contexts.empty = "The demo ignores your contexts. Quit, and run fleetctl, to use them."
        else:
            self.host.jobs.spawn(load())

    def action_switch(self) -> None:
        if row := self._contexts.selected:
            self.host.run_command(f"contexts {row[0]}")


VIEW = Contexts
