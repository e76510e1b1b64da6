"""The timeline of state changes, newest first."""

from typing import TYPE_CHECKING, ClassVar

from textual.app import ComposeResult
from textual.binding import Binding, BindingType

from console.support import text
from console.tui.lines import badge
from console.tui.table import Column, Table, word
from console.tui.views.base import Keys, View
from console.watch.timeline import Event

if TYPE_CHECKING:
    from console.tui.app import Console


class Events(View):
    WATCHES = True
    BINDINGS: ClassVar[list[BindingType]] = [Binding("enter", "open")]

    def __init__(self, console: "Console") -> None:
        super().__init__(console)
        columns: list[Column[Event]] = [
            Column("time", 8, lambda event: text.clock(event.at)),
            Column("level", 10, lambda event: badge(event.severity)),
            word("subject", 19, lambda event: event.subject, grow=1, name=True),
            Column(
                "change", 20, lambda event: event.text.replace(f"{event.subject} ", "", "://" in event.subject), grow=4
            ),
        ]
        self.table = self._events = Table(
            "Events",
            columns,
            key=lambda event: event,
            words=lambda event: f"{event.subject} {event.text}",
            fault=lambda event: event.severity in ("critical", "warning"),
            empty="Nothing has changed since the console opened.",
        )

    def compose(self) -> ComposeResult:
        yield self._events

    def keys(self) -> Keys:
        return (("i", "incident summary"), ("enter", "read"), ("f", "faults"))

    def update(self) -> None:
        self._events.show([event for event in list(self.console.link.watch.events)[::-1] if event.at <= self.state.at])

    def copied(self) -> str | None:
        event = self._events.selected
        return f"{text.timestamp(event.at)} {event.subject}: {event.text}" if event else None

    def action_open(self) -> None:
        if event := self._events.selected:
            self.console.tell(text.timestamp(event.at), [("Subject", event.subject), ("Change", event.text)])


VIEW = Events
