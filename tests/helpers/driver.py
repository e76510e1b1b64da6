"""The console under Textual's pilot."""

import contextlib
from dataclasses import replace

import pytest
from textual import events

from console.drills.demo import demo
from console.tui.app import Console
from console.tui.lines import Lines
from console.tui.link import LiveDemo
from tests.helpers.graphs import until

KEYS = {":": "colon", "/": "slash"}


class Driver:
    def __init__(self, console, pilot):
        self.console, self.pilot = console, pilot

    def text(self):
        panels = self.console.screen.query(Lines)
        return "\n".join(panel.plain for panel in panels if panel.region.area)

    def screen(self):
        """As it is drawn, with whatever lies on top."""
        return "\n".join(strip.text.rstrip() for strip in self.console.screen._compositor.render_strips()) + "\n"

    async def see(self, *words):
        try:
            await until(lambda: all(word in self.text() for word in words))
        except TimeoutError:
            pytest.fail(f"{words} not in:\n{self.text()}")

    async def press(self, *keys):
        await self.pilot.press(*keys)

    def burst(self, *keys):
        """All at once, as a slow link delivers them."""
        for key in keys:
            self.console.post_message(
                key if isinstance(key, events.Paste) else events.Key(KEYS.get(key, key), key if len(key) == 1 else None)
            )

    async def answer(self, words):
        await until(lambda: self.console.prompt.display or self.console.dialogs.is_open)
        await self.pilot.pause()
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
        running.settings = replace(running.settings, timeout=20)
        async with opened(LiveDemo(running)) as ui:
            yield running, ui
