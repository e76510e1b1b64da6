"""The console's frame: bars, views, and the keys that work everywhere. Nothing here waits on I/O."""

import asyncio
import functools
import importlib
from collections.abc import Callable, Iterable, Sequence
from typing import Any, ClassVar, NamedTuple

from textual import events
from textual.app import ComposeResult, SystemCommand
from textual.binding import Binding, BindingType
from textual.command import CommandPalette
from textual.containers import Container
from textual.screen import Screen

from console.support.command import Command, Message, show_for, shown
from console.tui import chrome, help, looks
from console.tui.alarm import Alarm
from console.tui.commands import Commands
from console.tui.crash import DiscreetApp
from console.tui.dialogs import Body, Choices, Dialogs
from console.tui.jobs import Jobs
from console.tui.lines import Line, Lines, labelled, paragraph
from console.tui.link import Link, Replay
from console.tui.prompt import Prompt
from console.tui.views.base import Keys, View
from console.watch.state import FleetState, ShardState
from probes.errors import FleetError, describe

_FLASH_S = 4
_QUESTION_WAIT_S = 3
_SMALLEST = (50, 14)
_SEEK_KEYS = {"left": -10, "right": 10, "left_square_bracket": -60, "right_square_bracket": 60}


class _Flash(NamedTuple):
    words: str = ""
    style: str = ""
    until: float = 0


class Start(NamedTuple):
    view: str = ""
    needle: str = ""


class Console(DiscreetApp):
    """The `Host` of every view."""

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
        Binding("f", "faults"),
        Binding("t", "command('tenant')"),
        Binding("R", "command('restart')"),
        Binding("E", "command('recover')"),
        Binding("ctrl+z", "suspend_process", priority=True),
        Binding("ctrl+l", "repaint", priority=True),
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

    def __init__(self, link: Link, start: Start | None = None, set_title: Callable[[str], None] | None = None) -> None:
        """With no `set_title`, the bell is left alone too."""
        super().__init__()
        self._start = start or Start()
        self._alarm = Alarm(self.bell, set_title) if set_title else None
        self.theme = "ansi-dark"
        self.link = link
        self.state = FleetState()
        self.paused = False
        self.prompt = Prompt()
        self.dialogs = Dialogs(self, self._dialog_changed)
        self.commands = Commands(self)
        self.jobs = Jobs(on_error=self._job_failed, on_end=self.redraw)
        self._views: dict[str, View] = {}
        self._trail: list[str] = []
        self._changing_view = asyncio.Lock()  # held from one view to the next
        self._shard: str | None = None
        self._body = Container(id="views")
        self._top = Lines(self._draw_top, classes="bar")
        self._bottom = Lines(self._draw_bottom, classes="bar")
        self._cover = Lines(lambda width, _: chrome.too_small(_SMALLEST, width), classes="too-small")
        self._flash = _Flash()
        self._copied: Message = ""  # it stays on screen until the next key
        self._question_due = 0.0
        self._polling: asyncio.Task[None] | None = None
        self._leaving = False

    def compose(self) -> ComposeResult:
        self._fit_bars()
        self._views["overview"] = overview = self._make("overview")
        self._trail.append("overview")
        self._tabs = chrome.ViewTabs(help.TABS, self.size.width)
        yield self._top
        yield self._tabs
        with self._body:
            yield overview
        yield self._bottom
        yield self.prompt
        yield self._cover

    def on_mount(self) -> None:
        self.view.enter()
        self.call_after_refresh(self.attach, self.link)  # the first frame does not wait for the first poll
        self.call_after_refresh(self._go_to_the_start)
        self.call_after_refresh(self.commands.warn_if_overridden)
        self.app_resume_signal.subscribe(self, lambda _: self.action_repaint())
        self.set_interval(1, self._bottom.redraw)

    async def _go_to_the_start(self) -> None:
        if self._start.view:
            await self.go(self._start.view)
        if self._start.needle and self.view.table:
            self.view.table.narrow(self._start.needle)

    def on_resize(self, event: events.Resize) -> None:
        self._cover.display = any(have < least for have, least in zip(event.size, _SMALLEST, strict=True))
        self.call_after_refresh(self.redraw)

    # What is on screen

    @property
    def view(self) -> View:
        return self._views[self._trail[-1]]

    @property
    def shard(self) -> str | None:
        return self.view.shard() or self._shard

    def _make(self, name: str) -> View:
        """Views are imported and made when first wanted."""
        view: View = importlib.import_module(f"console.tui.views.{name}").VIEW(self)
        return view

    async def go(self, name: str, *, deeper: bool = False) -> Any:
        async with self._changing_view:
            self._shard = self.shard
            self.view.display = False
            self.view.leave()
            if name not in self._views:
                self._views[name] = self._make(name)
                await self._body.mount(self._views[name])
            if not deeper:
                self._trail = [] if name == "overview" else ["overview"]
            self._trail = [*self._trail, name]
            self.view.display = True
            self.view.forget()
            self.view.enter()
            self.redraw()
            return self.view

    def attach(self, link: Link) -> None:
        if self._polling:
            self._polling.cancel()
        self.link = link
        self.state = link.watch.state
        self.paused = False
        self._polling = self.jobs.spawn(link.run(self._changed))
        show_for(link.flags)
        self.view.enter()
        self.redraw()

    def _changed(self) -> None:
        if self._alarm and self.link.monitor and not self.link.settings.no_bell:
            self._alarm.notice(self.link.watch.state)
        if not self.paused:
            self.state = self.link.watch.state
            show_for(self.link.flags)
            self.redraw()

    def redraw(self) -> None:
        if not self._leaving:
            self._fit_bars()
            self.view.update()
            self._top.redraw()
            self._bottom.redraw()
            self._tabs.point_at(next(name for name in reversed(self._trail) if name in help.TABS), self.size.width)

    def _dialog_changed(self) -> None:
        if not self._leaving and self._tabs.has_class("behind") != self.dialogs.is_open:
            self._tabs.set_class(self.dialogs.is_open, "behind")
            for panel in self.screen_stack[0].query(Lines):
                panel.forget()

    def _fit_bars(self) -> None:
        self._top.set_height(2 if isinstance(self.link, Replay) else 1)
        self._bottom.set_height(len(chrome.copied(self._copied, self.size.width)) if self._copied else 2)

    def _extra_keys(self) -> tuple[str, Keys]:
        if isinstance(self.link, Replay):
            return "In a replay", help.REPLAY_KEYS
        if self.link.demo:
            return "In the demo, on the selected shard", help.DEMO_KEYS
        return "", ()

    def _draw_top(self, width: int, _: int) -> list[Line]:
        header = chrome.header(self.link, self.state, width, paused=self.paused)
        timeline = [chrome.replay_bar(self.link, width)] if isinstance(self.link, Replay) else []
        return [header, *timeline]

    def _draw_bottom(self, width: int, _: int) -> list[Line]:
        if self._copied:
            return chrome.copied(self._copied, width)
        status = chrome.sources(self.state, self.link.now())
        if asyncio.get_running_loop().time() < self._flash.until:
            status = [(self._flash.words, self._flash.style)]
        if self.dialogs.is_open:  # which shows its own keys
            return [status]
        keys = list(self.view.keys())
        if self.view.WATCHES and self._can_restart(self.shard):
            keys[:0] = [("R", "restart"), ("E", "recover")]
        if self.view.WATCHES:
            _title, extra = self._extra_keys()
            keys[3:3] = extra[:3]  # after the view's first keys
        return [status, chrome.footer([*keys, (":", "views"), ("/", "filter")], width)]

    def _can_restart(self, endpoint: str | None) -> bool:
        shard = self.state.shard(endpoint or "")
        is_dead = shard is not None and shard.state in (ShardState.DOWN, ShardState.UNRESPONSIVE)
        return is_dead and self.link.monitor is not None

    def flash(self, words: str, style: str = "bold") -> None:
        if len(shown(words)) > self.size.width:
            self.tell("Note", [("", words)])
        else:
            self._flash = _Flash(shown(words), style, asyncio.get_running_loop().time() + _FLASH_S)
            self._bottom.redraw()

    def tell(self, title: str, rows: Iterable[tuple[str, Message]]) -> None:
        rows = list(rows)
        command = next((words for _, words in rows if isinstance(words, Command)), None)
        self.dialogs.open(title, functools.partial(labelled, rows), command=command)

    async def choose(
        self, title: str, rows: Iterable[tuple[str, Message]], choices: Choices, below: Body | None = None
    ) -> str:
        rows = list(rows)
        return await self.dialogs.open(
            title, lambda width: [*labelled(rows, width), *([[], *below(width)] if below else [])], choices=choices
        )

    async def confirm(
        self, question: str | list[str], word: str, command: Command, warnings: Sequence[str] = ()
    ) -> bool:
        settings = self.link.settings
        settings.require_writable()
        production = settings.context if settings.production else None
        parts = [question] if isinstance(question, str) else question

        def body(width: int) -> list[Line]:
            warning = paragraph("This is PRODUCTION.", width, "bold red") if production else []
            asked = [line for part in parts for line in paragraph(part, width)]
            risks = [line for each in warnings for line in paragraph(f"▲ {each}", width, "bold yellow")]
            return [*warning, *asked, *risks, [], *labelled([("Run", command)], width)]

        agreed = bool(await self.dialogs.open("Confirm", body, production or word))
        if agreed:
            self.jobs.note_a_change()
        return agreed

    def expect_a_question(self) -> None:
        self._question_due = asyncio.get_running_loop().time() + _QUESTION_WAIT_S

    # Work that takes time

    def run_command(self, line: str) -> None:
        self.jobs.spawn(self.commands.run(line))

    def _job_failed(self, error: Exception) -> None:
        if not isinstance(error, FleetError | OSError):
            self.end_on_bug(error)
        elif self._leaving:
            self.parting_words.append(describe(error))
        else:
            self.tell("That did not work", [("", line) for line in describe(error).split("\n")])

    async def finish(self) -> None:
        """Let a running job release its lock and resume any writers, after the screen has closed."""
        self._leaving = True
        await self.jobs.finish()

    async def on_unmount(self) -> None:
        self._leaving = True

    # Keys

    async def on_event(self, event: events.Event) -> None:
        """Finish each key before the next.

        Textual passes keys through a queue for each widget, so those that a slow link delivers together would
        overtake each other, and act on the wrong row.
        """
        is_typed = isinstance(event, events.Key | events.Paste) and not event.is_forwarded
        if not is_typed or (self._palette_is_open and not self.dialogs.is_open):
            await super().on_event(event)
            return
        self.app_focus = True
        await self._wait_for_any_question()
        if self._copied:
            self._copied = ""
            self.redraw()
        if isinstance(event, events.Paste):
            self._paste(event.text)
        elif isinstance(event, events.Key):
            await self._press(event)
        await asyncio.sleep(0)  # what the key began gets as far as its prompt, or its change of view
        async with self._changing_view:
            self._bottom.redraw()  # the keys that it offers may have changed

    async def _wait_for_any_question(self) -> None:
        """Wait for a question that is coming, or an answer that was typed ahead would be taken for keys of the view."""
        clock = asyncio.get_running_loop().time
        while clock() < self._question_due and self.jobs.busy and not (self.dialogs.is_open or self.prompt.display):
            await asyncio.sleep(0.01)
        self._question_due = 0

    def _paste(self, words: str) -> None:
        if self.dialogs.is_open:
            self.dialogs.press("", words.strip())
        else:
            self.prompt.type(words)

    async def _press(self, key: events.Key) -> None:
        bound = self.screen_stack[0].active_bindings.get(key.key)
        works_anywhere = key.key in ("ctrl+c", "ctrl+z", "ctrl+l")
        if self.dialogs.is_open and not works_anywhere:
            self.dialogs.press(key.key, key.character if key.is_printable else None)
        elif self.prompt.display and key.is_printable:
            self.prompt.type(key.character or "")
        elif bound:
            await self.run_action(bound.binding.action, bound.node)

    @property
    def _palette_is_open(self) -> bool:
        return any(isinstance(screen, CommandPalette) for screen in self.screen_stack)

    def check_action(self, action: str, parameters: tuple[object, ...]) -> bool | None:
        if action == "command_palette":  # Textual draws it, and not in ASCII
            return not (self.prompt.display or self._palette_is_open or looks.is_ascii())
        return True

    def get_system_commands(self, screen: Screen[Any]) -> Iterable[SystemCommand]:
        for name, about in (help.VIEWS | help.COMMANDS).items():
            yield SystemCommand(name.capitalize(), about, functools.partial(self.run_command, name))
        yield SystemCommand("Help", "every key", self.action_help)

    async def action_go(self, name: str) -> None:
        await self.go(name)

    def action_command(self, line: str) -> None:
        self.run_command(line)

    def action_prompt(self) -> None:
        typed = self.prompt.ask(":", choices=[*help.VIEWS, *help.COMMANDS])
        self.jobs.spawn(self.commands.read(typed))

    def action_filter(self) -> None:
        table = self.view.table
        if table is None:
            return

        def narrow(needle: str) -> bool:
            if not self._leaving:
                table.narrow(needle)
            return True

        answer = self.prompt.ask("/", table.needle, on_change=narrow)
        answer.add_done_callback(lambda _: narrow(answer.result() or ""))

    def action_faults(self) -> None:
        if self.view.table:
            self.view.table.toggle_faults()

    async def action_back(self) -> None:
        table = self.view.table
        if table and table.is_filtered:
            table.clear_filters()
        elif not self.view.back() and len(self._trail) > 1:
            trail = self._trail[:-1]
            await self.go(trail[-1])
            self._trail = trail

    def action_copy(self) -> None:
        words = self.view.copied()
        if words:
            self._copied = words
            self.copy_to_clipboard(shown(words))
            self.redraw()

    def action_repaint(self) -> None:
        self.screen.refresh(layout=True)

    def action_pause(self) -> None:
        if isinstance(self.link, Replay):
            self.link.toggle()
        else:
            self.paused = not self.paused
            self._changed()
        self.redraw()

    def action_poll(self) -> None:
        self.view.refresh_data()
        if self.link.monitor:
            self.link.poll_now()
            self.flash("Polling.")

    def action_seek(self, seconds: int) -> None:
        if isinstance(self.link, Replay):
            self.link.seek(self.link.position + seconds)

    def action_speed(self, factor: float) -> None:
        if isinstance(self.link, Replay):
            self.link.speed = max(0.25, min(256, self.link.speed * factor))
            self.redraw()

    def action_demo(self, fault: str) -> None:
        if self.link.demo:
            self.jobs.spawn(self.commands.in_demo(self.link.demo, fault))

    def action_help(self) -> None:
        body = functools.partial(
            help.page, self._trail[-1], self.view.explained_keys(), self.view.columns(), self._extra_keys()
        )
        self.dialogs.open("Help", body)

    async def action_quit(self) -> None:
        warning = next(filter(None, (view.warning_on_leaving() for view in self._views.values())), "")
        just_warned = self._flash.words == warning and asyncio.get_running_loop().time() < self._flash.until
        if warning and not just_warned:
            self.flash(warning, "bold yellow")
        else:
            self.exit()
