"""What `:` and the palette can do, beyond opening a view."""

import asyncio
import difflib
import re
import time
from collections.abc import Awaitable
from typing import TYPE_CHECKING, Any

from console.settings.access import Access
from console.settings.resolve import resolve
from console.support import files, text
from console.tui import help
from console.tui.link import Live, Replay
from console.watch import report
from probes.errors import FleetError

if TYPE_CHECKING:
    from console.tui.app import Console


class Commands:
    def __init__(self, console: "Console") -> None:
        self._console = console
        self.flags: dict[str, Any] = {}  # from the command line, and kept across a change of context

    async def read(self, typed: Awaitable[str | None]) -> None:
        if line := await typed:
            await self.run(line)

    async def run(self, line: str) -> None:
        console, names = self._console, [*help.VIEWS, *help.COMMANDS, "seek"]
        word, _, rest = line.partition(" ")
        name = help.ALIASES.get(word) or next((name for name in names if name.startswith(word.lower())), None)
        if name is None:
            close = difflib.get_close_matches(word.lower(), names, n=1)
            hint = f"Did you mean :{close[0]}?" if close else "Press ? for the list."
            console.flash(f"There is no :{word[:20]}. {hint}", "bold red")
        elif name == "contexts" and rest:
            await self.switch(rest.strip())
        elif name in help.VIEWS:
            await console.go(name)
        elif name == "seek":
            self._seek(rest.strip())
        else:
            await {"demo": self._demo, "summary": self._summary, "quit": console.action_quit}[name]()

    def _require_idle(self) -> None:
        if self._console.busy:
            raise FleetError("a job is running on this fleet", "Wait for it, or stop it with esc in its view.")

    async def switch(self, context: str) -> None:
        """For this console only; `fleetctl context use` changes the default."""
        self._require_idle()
        settings = await asyncio.to_thread(resolve, self.flags | {"context": context})
        access = await asyncio.to_thread(Access, settings, prompt=False)
        self._require_idle()
        self._console.attach(Live(access))
        await self._console.go("overview")
        self.warn_if_overridden()

    def warn_if_overridden(self) -> None:
        if words := self._console.link.settings.overridden:
            self._console.tell("Note", [("", words)])

    async def _demo(self) -> None:
        from console.drills.demo import demo

        console = self._console
        self._require_idle()
        if console.demo:
            console.attach(Live(Access(console.demo.settings), "DEMO"))
            await console.go("overview")
            return
        async with demo() as console.demo:
            await self._demo()
            await asyncio.Event().wait()  # until the console closes

    async def fault(self, fault: str) -> None:
        from console.drills.demo import MAX_SHARDS

        console, demo = self._console, self._console.demo
        assert demo
        if fault != "add shard":
            shards = demo.fleet.endpoints
            console.flash(await demo.inject(fault, console.shard if console.shard in shards else shards[0]))
        elif len(demo.fleet.shards) < MAX_SHARDS:
            console.flash(f"Started {await demo.add()}, empty. Press 6, then enter, to move graphs.")
            console.redraw()

    async def _summary(self) -> None:
        console = self._console
        summary = report.incident(console.state, console.link.watch.events)
        console.copy_to_clipboard(summary)
        path = console.link.settings.state_dir / "incidents" / f"{text.timestamp(console.state.at).replace(':', '')}.md"
        await asyncio.to_thread(files.write_private, path, summary.encode(), durable=False)
        rows = [("Copied", "to your clipboard, if the terminal allows OSC 52"), ("Saved", str(path))]
        console.tell("Incident summary", [*rows, ("Run", "fleetctl status --markdown")])

    def _seek(self, when: str) -> None:
        link = self._console.link
        if not isinstance(link, Replay):
            raise FleetError(":seek works in a replay", "Open one with `fleetctl replay FILE`.")
        if not re.fullmatch(r"([01]?[0-9]|2[0-3])(:[0-5][0-9]){1,2}", when):
            raise FleetError(f"'{when}' is not a time of day", "Write :seek 03:15 or :seek 03:15:30.")
        hour, minute, second = map(int, (*when.split(":"), "0")[:3])
        day = time.localtime(link.position)
        at = time.mktime((day.tm_year, day.tm_mon, day.tm_mday, hour, minute, second, 0, 0, -1))
        within = [each for each in (at, at + 86400, at - 86400) if link.player.start <= each <= link.player.end]
        link.seek(within[0] if within else at)
        if not within:
            self._console.flash(
                f"This recording runs from {text.clock(link.player.start)} to {text.clock(link.player.end)}."
            )
