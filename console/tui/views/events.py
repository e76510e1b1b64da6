"""The timeline of state changes and operators' actions, newest first."""

from typing import ClassVar

from textual.app import ComposeResult
from textual.binding import Binding, BindingType

from console.support import text
from console.support.command import Message
from console.support.numbers import DAY_S
from console.tui.host import Host
from console.tui.lines import badge
from console.tui.table import Column, Table, endpoint
from console.tui.views.base import Keys, View
from console.watch.state import Severity
from console.watch.timeline import Event


def _change(event: Event) -> str:
    """A shard's name is long, and already in the row."""
    is_a_shard = "://" in event.subject
    return event.text.replace(f"{event.subject} ", "") if is_a_shard else event.text


class Events(View):
    WATCHES = True
    BINDINGS: ClassVar[list[BindingType]] = [Binding("enter", "open")]

    def __init__(self, host: Host) -> None:
        super().__init__(host)
        columns: list[Column[Event]] = [
            Column("time", 9, self._when),
            Column("level", 10, lambda event: badge(event.severity)),
            endpoint("subject", lambda event: event.subject, self.labels),
            Column("change", 20, _change, grow=4),
        ]
        self.table = self._events = Table(
            "Events",
            columns,
            key=lambda event: event,
            words=lambda event: f"{event.subject} {event.text}",
            fault=lambda event: event.severity in (Severity.CRITICAL, Severity.WARNING),
            empty="Nothing has happened yet.",
        )

    def _when(self, event: Event) -> str:
        age = self.state.at - event.at
        return text.clock(event.at) if age < DAY_S else f"{text.age(age)} ago"

    def compose(self) -> ComposeResult:
        yield self._events

    def enter(self) -> None:
        super().enter()
        self.update()
        self._events.action_move(-len(self.host.link.watch.events))

    def keys(self) -> Keys:
        return (("i", "incident summary"), ("enter", "read"), ("f", "faults"))

    def update(self) -> None:
        self._events.show([event for event in list(self.host.link.watch.events)[::-1] if event.at <= self.state.at])

    def copied(self) -> Message | None:
        event = self._events.selected
        return f"{text.timestamp(event.at)} {event.subject}: {event.text}" if event else None

    def action_open(self) -> None:
        if event := self._events.selected:
            self.host.tell(text.timestamp(event.at), [("Subject", event.subject), ("Change", event.text)])


VIEW = Events
