"""Who changed what, newest first."""

import asyncio
from operator import itemgetter
from typing import ClassVar

from textual.app import ComposeResult
from textual.binding import Binding, BindingType

from console.store import audit
from console.support.command import Command
from console.tui.host import Host
from console.tui.table import Column, Table, word
from console.tui.views.base import Keys, View


class Audit(View):
    BINDINGS: ClassVar[list[BindingType]] = [Binding("enter", "open")]

    def __init__(self, host: Host) -> None:
        super().__init__(host)
        when, who, where, what, outcome = audit.COLUMNS
        columns: list[Column[list[str]]] = [
            word(when, 20, itemgetter(0)),
            word(who, 14, itemgetter(1), grow=1),
            word(where, 12, itemgetter(2), needs=100),
            word(what, 23, itemgetter(3)),
            word(outcome, 16, itemgetter(4), grow=4),
        ]
        empty = "Nothing has been changed from this account."
        self.table = self._entries = Table("Audit", columns, key=tuple, words=" ".join, empty=empty)

    def compose(self) -> ComposeResult:
        yield self._entries

    def keys(self) -> Keys:
        return (("enter", "read"),)

    def enter(self) -> None:
        async def load() -> None:
            entries = await asyncio.to_thread(audit.read, self.host.link.settings)
            self._entries.show([audit.row(entry) for entry in entries[:-5000:-1]])

        super().enter()
        self.host.jobs.spawn(load())

    def action_open(self) -> None:
        if row := self._entries.selected:
            self.host.tell("Audit", [*zip(audit.COLUMNS, row, strict=True), ("Run", Command("audit"))])


VIEW = Audit
