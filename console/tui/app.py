"""The console's frame: bars, views, and the keys that work everywhere. Nothing here waits on I/O."""

import asyncio
import functools
import importlib
from collections.abc import Callable, Coroutine, Iterable
from typing import TYPE_CHECKING, Any, ClassVar

from textual import events
from textual.app import App, ComposeResult, SystemCommand
from textual.binding import Binding, BindingType
from textual.containers import Container
from textual.screen import Screen

from console.support import text
from console.tui import chrome, help
from console.tui.commands import Commands
from console.tui.dialogs import Dialog, Prompt
from console.tui.lines import Line, Lines, labelled, paragraph
from console.tui.link import Link, Replay
from console.tui.views.base import View
from console.watch.state import FleetState
from probes import tasks
from probes.errors import FleetError, describe

if TYPE_CHECKING:
    from console.drills.demo import Demo

_SEEK_KEYS = {"left": -10, "right": 10, "left_square_bracket": -60, "right_square_bracket": 60}


class Console(App[None]):
    CSS_PATH = "app.tcss"
    TITLE = "fleetctl"
    ALLOW_SELECT = False
    BINDINGS: ClassVar[list[BindingType]] = [
        *(Binding(str(number), f"go('{name}')") for number, name in enumerate(help.TABS, start=1)),
        *(Binding(key, f"demo('{fault}')") for key, fault in help.DEMO_KEYS),
        *(Binding(key, f"seek({seconds})") for key, seconds in _SEEK_KEYS.items()),
        Binding("plus,equals_sign", "speed(2)"),
        Binding("minus", "speed(0.5)"),
        Binding("p,space", "pause"),
        Binding("f,ctrl+z", "faults"),
        Binding("c", "copy"),
        Binding("i", "command('summary')"),
        Binding("r", "poll"),
        Binding("question_mark", "help"),
        Binding("escape", "back"),
        Binding("q", "quit"),
        Binding("ctrl+c", "quit", priority=True),
        Binding("colon", "prompt"),
        Binding("slash", "filter"),
    ]

    def __init__(self, link: Link, *, demo: "Demo | None" = None) -> None:
        super().__init__(ansi_color=True)
        self.theme = "ansi-dark"
        self.link, self.demo = link, demo
        self.state = FleetState()
        self.paused = False
        self.prompt = Prompt()
        self.commands = Commands(self)
        self.job: asyncio.Task[None] | None = None
        self.parting_words: list[str] = []
        self._views: dict[str, View] = {}
        self._trail: list[str] = []
        self._turning = asyncio.Lock()  # held from one view to the next
        self._shard: str | None = None
        self._body = Container(id="views")
        self._top, self._bottom = Lines(self._draw_top, classes="bar"), Lines(self._draw_bottom, classes="bar")
        self._flash: tuple[str, str, float] = ("", "", 0)
        self._polling: asyncio.Task[None] | None = None
        self._tasks: set[asyncio.Task[None]] = set()
        self._leaving = False

    def compose(self) -> ComposeResult:
        self._top.styles.height = self._bottom.styles.height = 2
        self._views["overview"] = overview = self._make("overview")
        self._trail.append("overview")
        yield self._top
        with self._body:
            yield overview
        yield self._bottom
        yield self.prompt

    def on_mount(self) -> None:
        self.view.enter()
        self.call_after_refresh(self.attach, self.link)  # the first frame does not wait for the first poll
        self.call_after_refresh(self.commands.warn_if_overridden)
        self.set_interval(1, self._bottom.redraw)

    # What is on screen

    @property
    def view(self) -> View:
        return self._views[self._trail[-1]]

    @property
    def shard(self) -> str | None:
        """The one selected here, or else in an earlier view."""
        return self.view.shard() or self._shard

    def _make(self, name: str) -> View:
        view: View = importlib.import_module(f"console.tui.views.{name}").VIEW(self)
        return view

    async def go(self, name: str, *, deeper: bool = False) -> Any:
        """Show a view, and return it. Views are made when first wanted."""
        async with self._turning:
            self._shard = self.shard
            self.view.display = False
            self.view.leave()
            if name not in self._views:
                self._views[name] = self._make(name)
                await self._body.mount(self._views[name])
            self._trail = [*self._trail, name] if deeper else list(dict.fromkeys(("overview", name)))
            self.view.display = True
            self.view.enter()
            self.redraw()
            return self.view

    def attach(self, link: Link) -> None:
        """Look at another fleet or recording."""
        if self._polling:
            self._polling.cancel()
        self.link, self.state, self.paused = link, link.watch.state, False
        self._polling = self.spawn(link.run(self._changed))
        self.view.enter()
        self.redraw()

    def _changed(self) -> None:
        if not self.paused:
            self.state = self.link.watch.state
            self.redraw()

    def redraw(self) -> None:
        if not self._leaving:
            self.view.update()
            self._top.redraw()
            self._bottom.redraw()

    def _extra_keys(self) -> tuple[str, tuple[tuple[str, str], ...]]:
        if isinstance(self.link, Replay):
            return "In a replay", help.REPLAY_KEYS
        return "In the demo, on the selected shard", help.DEMO_KEYS if self.link.mark == "DEMO" else ()

    def _draw_top(self, width: int, _: int) -> list[Line]:
        header = chrome.header(self.link, self.state, width, paused=self.paused)
        return [header, chrome.tabs(help.TABS, self._trail[-1], width)]

    def _draw_bottom(self, width: int, _: int) -> list[Line]:
        words, style, until = self._flash
        own, extra = self.view.keys(), self._extra_keys()[1]
        keys = (*own[:1], *extra[:3], *own[1:]) if self.view.WATCHES else own
        hints = chrome.hints((*keys, (":", "views"), ("/", "filter")), width)
        return [
            chrome.sources(self.state, self.link.now()),
            [(words, style)] if asyncio.get_running_loop().time() < until else hints,
        ]

    def flash(self, words: str, style: str = "bold") -> None:
        """Say something briefly in place of the hints, or in a dialog if it does not fit there."""
        if len(words) > self.size.width:
            self.tell("Note", [("", words)])
        else:
            self._flash = (words, style, asyncio.get_running_loop().time() + 4)
            self._bottom.redraw()

    def tell(self, title: str, rows: Iterable[tuple[str, str]]) -> None:
        self.push_screen(Dialog(title, functools.partial(labelled, list(rows))))

    async def confirm(self, question: str, word: str, command: str) -> bool:
        """The gate for every change: refused when read-only, and on production the word is the context's name."""
        settings = self.link.settings
        settings.require_writable()
        production = settings.context if settings.production else None

        def body(width: int) -> list[Line]:
            warning = paragraph("This is PRODUCTION.", width, "bold red") if production else []
            return [*warning, *paragraph(question, width), [], *labelled([("Run", command)], width)]

        answers: asyncio.Queue[bool | None] = asyncio.Queue()
        self.push_screen(Dialog("Confirm", body, production or word), answers.put_nowait)
        return bool(await answers.get())

    # Work that takes time

    def spawn(self, work: Coroutine[Any, Any, Any]) -> asyncio.Task[None]:
        """Run in the background. A FleetError is shown; anything else is a bug, and ends the console."""

        async def guarded() -> None:
            try:
                await work
            except (FleetError, OSError) as error:
                if self._leaving:
                    self.parting_words.append(describe(error))
                else:
                    self.tell("That did not work", [("", line) for line in describe(error).split("\n")])
            except Exception as error:
                self._handle_exception(error)

        task = asyncio.ensure_future(guarded())
        self._tasks.add(task)
        task.add_done_callback(self._tasks.discard)
        task.add_done_callback(lambda _: work.close())  # in case it was cancelled before it began
        return task

    def start(self, work: Callable[[], Coroutine[Any, Any, Any]]) -> None:
        """Begin the one job that may run at a time."""
        if self.busy:
            self.flash("Something is still running. Wait for it, or stop it with esc in its view.")
        else:
            self.job = self.spawn(work())
            self.job.add_done_callback(lambda _: self.redraw())

    @property
    def busy(self) -> bool:
        return self.job is not None and not self.job.done()

    async def finish(self) -> None:
        """After the screen has closed: let a running job release its lock and resume any writers."""
        self._leaving = True
        await tasks.cancel([self.job] if self.job else [])
        await tasks.cancel(list(self._tasks))

    async def on_unmount(self) -> None:
        self._leaving = True

    def _fatal_error(self) -> None:
        # Textual's own report prints every local variable, and some hold secrets.
        import traceback

        lines = traceback.format_exception(self._exception) if self._exception else []
        self.parting_words += [
            "the console met a bug in itself; nothing on the fleet is lost.",
            *"".join(lines).splitlines(),
        ]
        self._close_messages_no_wait()

    # Keys

    async def on_event(self, event: events.Event) -> None:
        """Finish each key before the next.

        Textual passes keys through a queue for each widget, so those that a slow link delivers together would
        overtake each other, and act on the wrong row.
        """
        if not isinstance(event, events.Key | events.Paste) or event.is_forwarded or len(self.screen_stack) > 1:
            await super().on_event(event)
            return
        self.app_focus = True
        if isinstance(event, events.Paste):
            self.prompt.type(event.text)
        elif self.prompt.display and event.is_printable:
            self.prompt.type(event.character or "")
        elif not await self._check_bindings(event.key, priority=True):
            await self._check_bindings(event.key)
        await asyncio.sleep(0)  # what the key began gets as far as its prompt, or its change of view
        async with self._turning:
            pass

    def check_action(self, action: str, parameters: tuple[object, ...]) -> bool | None:
        return action != "command_palette" or not (self.prompt.display or len(self.screen_stack) > 1)

    def get_system_commands(self, screen: Screen[Any]) -> Iterable[SystemCommand]:
        for name, about in (help.VIEWS | help.COMMANDS).items():
            yield SystemCommand(name.capitalize(), about, functools.partial(self.action_command, name))
        yield SystemCommand("Help", "every key", self.action_help)

    async def action_go(self, name: str) -> None:
        await self.go(name)

    def action_command(self, line: str) -> None:
        self.spawn(self.commands.run(line))

    def action_prompt(self) -> None:
        self.spawn(self.commands.read(self.prompt.ask(":", choices=[*help.VIEWS, *help.COMMANDS])))

    def action_filter(self) -> None:
        if table := self.view.table:

            def narrow(needle: str) -> bool:
                if needle != table.needle:
                    table.needle = needle
                    table.rearrange()
                return True

            answer = self.prompt.ask("/", table.needle, on_change=narrow)
            answer.add_done_callback(lambda _: None if self._leaving else narrow(answer.result() or ""))

    def action_faults(self) -> None:
        if (table := self.view.table) and table.fault:
            table.faults_only = not table.faults_only
            table.rearrange()

    async def action_back(self) -> None:
        table = self.view.table
        if table and (table.needle or table.faults_only):
            table.needle, table.faults_only = "", False
            table.rearrange()
        elif not self.view.back() and len(self._trail) > 1:
            trail = self._trail[:-1]
            await self.go(trail[-1])
            self._trail = trail

    def action_copy(self) -> None:
        if words := self.view.copied():
            self.copy_to_clipboard(text.clean(words))
            self.flash(f"Copied {words}"[: self.size.width])

    def action_pause(self) -> None:
        if isinstance(self.link, Replay):
            self.link.toggle()
        else:
            self.paused = not self.paused
            self._changed()
        self.redraw()

    def action_poll(self) -> None:
        if self.link.monitor:
            self.link.monitor.refresh()
            self.flash("Polling.")

    def action_seek(self, seconds: int) -> None:
        if isinstance(self.link, Replay):
            self.link.seek(self.link.position + seconds)

    def action_speed(self, factor: float) -> None:
        if isinstance(self.link, Replay):
            self.link.speed = max(0.25, min(256, self.link.speed * factor))
            self.redraw()

    def action_demo(self, fault: str) -> None:
        if self.link.mark == "DEMO":
            self.spawn(self.commands.fault(fault))

    def action_help(self) -> None:
        body = functools.partial(help.page, self._trail[-1], self.view.keys(), self._extra_keys())
        self.push_screen(Dialog("Keys", body))

    async def action_quit(self) -> None:
        warning = "A job is running. Press q again to stop it safely and quit."
        if any(view.progress_line() for view in self._views.values()) and self._flash[0] != warning:
            self.flash(warning, "bold yellow")
        else:
            self.exit()
