"""What every view has."""

import time
from collections.abc import Callable, Coroutine, Mapping, Sequence
from typing import TYPE_CHECKING, Any

from textual.binding import Binding
from textual.containers import Vertical
from textual.widget import Widget

from console.support.command import Message
from console.tui.glossary import KEY_MEANINGS
from console.tui.host import Host
from console.tui.lines import Line, Lines, gauge
from console.tui.table import Table
from console.watch.state import FleetState

if TYPE_CHECKING:
    from console.support.outcome import Progress

Keys = Sequence[tuple[str, str]]


class View(Vertical):
    WATCHES = False  # whether it shows the fleet, so that demo and replay keys are worth a hint
    ENTER = "Open the selected row."  # what that key does here, for help

    def __init__(self, host: Host) -> None:
        super().__init__()
        self.host = host
        self.table: Table[Any] | None = None
        self.progress: Progress | None = None
        self._drawn_at = 0.0

    @property
    def state(self) -> FleetState:
        return self.host.state

    @property
    def room(self) -> int:
        """Return its height, which is known even before it is laid out."""
        return self.parent.size.height if isinstance(self.parent, Widget) and self.parent.size.height else 20

    def labels(self) -> Mapping[str, str]:
        return self.state.labels

    def keys(self) -> Keys:
        return ()

    def explained_keys(self) -> Keys:
        """Return every key of this view's own, for help."""
        keys = [binding.key.split(",")[0] for binding in self.BINDINGS if isinstance(binding, Binding)]
        return [
            (key, self.ENTER if key == "enter" else KEY_MEANINGS[key])
            for key in keys
            if key in ("enter", *KEY_MEANINGS)
        ]

    def enter(self) -> None:
        """This runs on coming into view, and when the console turns to another fleet."""
        if self.host.prompt.display:
            self.host.prompt.before = self.table or self
        else:
            self.screen.set_focus(self.table or self)

    def forget(self) -> None:
        for panel in self.query(Lines):
            panel.forget()

    def columns(self) -> list[str]:
        """Return the titles that help is to define."""
        return [column.title for table in self.query(Table) for column in table.columns]

    def refresh_data(self) -> None:
        """Read again whatever this view shows that polling does not. The key `r` calls this."""

    def leave(self) -> None:
        pass

    def update(self) -> None:
        """Show the console's present state."""
        for panel in self.query(Lines):
            panel.redraw()

    def copied(self) -> Message | None:
        return None

    def shard(self) -> str | None:
        """Return the shard that the selected row is about."""
        return None

    def back(self) -> bool:
        """Handle esc, and say so."""
        if not self.working():
            return False
        self.host.jobs.run_alongside(self._stop_if_wanted())
        return True

    @property
    def is_changing_the_fleet(self) -> bool:
        return self.host.jobs.is_changing

    async def _stop_if_wanted(self) -> None:
        rows = [
            ("", "It is still running. Stopping it loses nothing, but leaves it unfinished until you run it again.")
        ]
        if not self.is_changing_the_fleet or await self.host.choose("Stop it?", rows, [("y", "Stop it")]):
            self.host.flash("Stopping. Nothing is lost, and it can be run again.")
            await self.stop()

    async def stop(self) -> None:
        self.host.jobs.stop()

    def warning_on_leaving(self) -> str:
        return "A job is running. Press q again to stop it safely and quit." if self.progress_line() else ""

    def working(self) -> bool:
        return self.host.jobs.running_for(self)

    def start(self, work: Callable[..., Coroutine[Any, Any, Any]], *args: object) -> None:
        """Begin the console's one job, unless it has one."""
        if self.host.jobs.busy:
            self.host.flash("Something is still running. Wait for it, or stop it with esc in its view.")
            return
        self.progress = None
        self.host.jobs.start(work(*args), owner=self)

    def report(self, progress: "Progress") -> None:
        changed = self.progress is None or progress.stage != self.progress.stage
        self.progress = progress
        if changed or time.monotonic() - self._drawn_at > 0.1:
            self._drawn_at = time.monotonic()
            self.host.redraw()

    def progress_line(self) -> list[Line]:
        if not (self.working() and self.progress):
            return []
        done = 20 * self.progress.done // (self.progress.total or 1)
        return [[(gauge(done, 20), "cyan"), (f" {self.progress.describe()}", "bold")]]

    def on_table_moved(self) -> None:
        for panel in self.query(Lines):
            if not isinstance(panel, Table):
                panel.redraw()
