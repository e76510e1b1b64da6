"""What `:` and the palette can do, beyond opening a view."""

import asyncio
import difflib
import functools
import re
from collections.abc import Awaitable
from typing import TYPE_CHECKING, Any

from console.settings.access import Access
from console.settings.resolve import resolve
from console.support import files, text
from console.support.command import Command
from console.support.numbers import DAY_S
from console.tui import help
from console.tui.host import Host
from console.tui.link import Live, LiveDemo, Replay
from probes.errors import FleetError, InputError

if TYPE_CHECKING:
    from console.drills.demo import Demo

_NAMES = (*help.VIEWS, *help.COMMANDS, "seek")


class Commands:
    def __init__(self, host: Host) -> None:
        self._host = host
        self._demo = host.link.demo  # once started, it runs until the console closes
        self.flags: dict[str, Any] = {}  # from the command line, and kept across a change of context

    async def read(self, typed: Awaitable[str | None]) -> None:
        line = await typed
        if line:
            await self.run(line)

    async def run(self, line: str) -> None:
        word, _, rest = line.partition(" ")
        rest = rest.strip()
        match _meant_by(word):
            case None:
                self._host.flash(f"There is no :{word[:20]}. {_hint_for(word)}", "bold red")
            case "contexts" if rest:
                await self._switch(rest)
            case "tenant":
                await self._find_tenant(rest)
            case "restart":
                await self._restart(rest or self._host.shard)
            case "recover":
                shard = rest or self._host.shard
                (await self._host.go("backups", deeper=True)).recover(shard)
            case "seek":
                self._seek(rest)
            case "demo":
                await self._open_demo()
            case "summary":
                await self._summary()
            case "quit":
                await self._host.action_quit()
            case view:
                await self._host.go(view)

    async def _find_tenant(self, name: str) -> None:
        typed = name or await self._host.prompt.ask("Tenant: ")
        if typed is not None:
            view = await self._host.go("tenants", deeper=True)
            view.find(typed)

    async def _restart(self, endpoint: str | None) -> None:
        from console.repair import restart

        host, link = self._host, self._host.link
        if endpoint is None:
            raise FleetError("no shard is selected", "Select its finding or its row, and press R.")
        if refusal := restart.why_not(link.watch.state, endpoint):
            raise refusal
        demo = link.demo
        command = functools.partial(demo.restart, endpoint) if demo else restart.command_for(link.settings, endpoint)
        if not await host.confirm(
            restart.question(link.watch.state, endpoint), "restart", Command("restart", endpoint)
        ):
            return
        if refusal := restart.why_not(link.watch.state, endpoint):  # it came back while the question was open
            raise refusal
        host.flash("Running your restart command.")
        await restart.restart(link.access, endpoint, command)
        host.flash("Your restart command has ended. View 5 names who was affected.")
        link.poll_now()

    def _require_idle(self) -> None:
        if self._host.jobs.busy:
            raise FleetError("a job is running on this fleet", "Wait for it, or stop it with esc in its view.")

    async def _switch(self, context: str) -> None:
        """Change the context for this console only. `fleetctl context use` changes the default."""
        self._require_idle()
        settings = await asyncio.to_thread(resolve, self.flags | {"context": context})
        access = await asyncio.to_thread(Access, settings, prompt=False)
        self._require_idle()
        self._host.attach(Live(access))
        await self._host.go("overview")
        self.warn_if_overridden()

    def warn_if_overridden(self) -> None:
        words = self._host.link.settings.overridden
        if words:
            self._host.tell("Note", [("", words)])

    async def _open_demo(self) -> None:
        from console.drills.demo import demo

        self._require_idle()
        if self._demo:
            self._host.attach(LiveDemo(self._demo))
            await self._host.go("overview")
            return
        async with demo() as self._demo:
            await self._open_demo()
            await asyncio.Event().wait()

    async def in_demo(self, demo: "Demo", what: str) -> None:
        from console.drills.demo import MAX_SHARDS, Fault

        host, shards = self._host, demo.fleet.endpoints
        if what != "add shard":
            endpoint = host.shard if host.shard in shards else shards[0]
            host.flash(await demo.inject(Fault(what), endpoint))
            if what == Fault.WIPE:  # it is back too soon for a probe to see it go
                host.link.poll_now()
        elif len(demo.fleet.shards) < MAX_SHARDS:
            host.flash(f"Started {await demo.add()}, empty. Press 6, then enter, to move graphs.")
            host.redraw()

    async def _summary(self) -> None:
        from console.watch import incident

        host = self._host
        summary = incident.summary(host.state, host.link.watch.events)
        host.copy_to_clipboard(summary)
        name = text.timestamp(host.state.at).replace(":", "")
        path = host.link.settings.state_dir / "incidents" / f"{name}.md"
        await asyncio.to_thread(files.write_private, path, summary.encode(), durable=False)
        rows = [("Sent", "to the clipboard, if the terminal allows"), ("Saved", str(path))]
        host.tell("Incident summary", [*rows, ("Run", Command("status", "--markdown"))])

    def _seek(self, when: str) -> None:
        link = self._host.link
        if not isinstance(link, Replay):
            raise FleetError(":seek works in a replay", f"Open one with {Command('replay', 'FILE')}.")
        start, end = link.player.start, link.player.end
        same_day = _on_the_day_of(link.position, when)
        for at in (same_day, same_day + DAY_S, same_day - DAY_S):
            if start <= at <= end:
                link.seek(at)
                return
        link.seek(same_day)
        self._host.flash(f"This recording runs from {text.clock(start)} to {text.clock(end)}.")


def view_named(word: str) -> str:
    view = _meant_by(word)
    if view not in help.VIEWS:
        raise InputError(f"--view: {files.unknown(word, help.VIEWS, 'view')}")
    return view


def _meant_by(word: str) -> str | None:
    if word in help.ALIASES:
        return help.ALIASES[word]
    if word in _NAMES:
        return word
    return next((name for name in _NAMES if name.startswith(word.lower())), None)


def _hint_for(word: str) -> str:
    close = difflib.get_close_matches(word.lower(), _NAMES, n=1)
    return f"Did you mean :{close[0]}?" if close else "Press ? for the list."


def _on_the_day_of(moment: float, time_of_day: str) -> float:
    match = re.fullmatch(r"([01]?[0-9]|2[0-3]):([0-5][0-9])(?::([0-5][0-9]))?[Zz]?", time_of_day)
    if match is None:
        raise FleetError(f"'{time_of_day}' is not a time of day", "Write :seek 03:15 or :seek 03:15:30, in UTC.")
    hour, minute, second = map(int, match.groups(default="0"))
    return moment // DAY_S * DAY_S + 3600 * hour + 60 * minute + second
