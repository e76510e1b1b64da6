"""The console under Textual's pilot."""

import contextlib
import os
from dataclasses import replace

import pytest
from rich.text import Text
from textual import events
from textual.keys import _character_to_key, key_to_character

from console.drills.demo import demo
from console.tui.app import Console
from console.tui.lines import Lines
from console.tui.link import LiveDemo
from tests.helpers.graphs import until
from tests.helpers.rig import PATIENCE_S

SEE_WITHIN_S = float(os.environ.get("SEE_WITHIN", 120))


def key_event(typed):
    """For a character, or the name of a key such as `enter`."""
    if len(typed) == 1:
        return events.Key(_character_to_key(typed), typed)
    return events.Key(typed, key_to_character(typed))


class Driver:
    def __init__(self, console, pilot):
        self.console, self.pilot = console, pilot

    def text(self):
        """Of every panel and any dialog, with the lines that a dialog has scrolled out of view."""
        screens = self.console.screen_stack
        panels = [panel.plain for screen in screens for panel in screen.query(Lines) if panel.region.area]
        titles = [Text.from_markup(box.border_title or "").plain for box in screens[-1].query("#box")]
        return "\n".join([*panels, *titles])

    def tab(self):
        return self.console.screen_stack[0].query_one("Tab.-active").id

    def screen(self):
        """As it is drawn, with whatever lies on top."""
        return "\n".join(strip.text.rstrip() for strip in self.console.screen._compositor.render_strips()) + "\n"

    async def see(self, *words):
        try:
            await until(lambda: all(word in self.text() for word in words), SEE_WITHIN_S)
        except TimeoutError:
            pytest.fail(f"{words} not in:\n{self.text()}")

    async def press(self, *keys):
        """Each is handled before the next. The pilot's own `press` guesses that from the process's use of the CPU."""
        for key in keys:
            self.burst(key)
            await self.settle()

    async def settle(self):
        """Wait until every widget has handled its messages, and those that this has caused."""
        for _ in range(3):
            await self.pilot.pause(0)

    def burst(self, *keys):
        """All at once, as a slow link delivers them."""
        for key in keys:
            self.console.post_message(key if isinstance(key, events.Paste) else key_event(key))

    async def answer(self, words):
        await until(lambda: self.console.prompt.display or self.console.dialogs.is_open)
        await self.settle()
        await self.press(*words, "enter")


@contextlib.asynccontextmanager
async def opened(link, size=(80, 24), **options):
    console = Console(link, **options)
    try:
        async with console.run_test(size=size) as pilot:
            await until(lambda: console._polling)  # which starts after the first frame
            yield Driver(console, pilot)
    finally:
        await console.finish()
    assert console.parting_words == []


@contextlib.asynccontextmanager
async def opened_demo():
    """The demo's engines run in this process, so on a busy machine they can all miss the usual timeout at once."""
    async with demo() as running:
        running.settings = replace(running.settings, timeout=PATIENCE_S, move_timeout=60)
        async with opened(LiveDemo(running)) as ui:
            yield running, ui
