"""Opening the console on a real terminal, and leaving cleanly when that terminal goes."""

import asyncio
import contextlib
import gc
import io
import os
import signal
import sys
import threading
from typing import TYPE_CHECKING, Any

from console.settings import paths
from console.settings.access import Access
from console.settings.resolve import Settings
from console.support import debug_log
from console.tui import escape_key
from console.tui.app import Console, Start
from console.tui.commands import view_named
from console.tui.link import Link, Live, LiveDemo, Replay
from probes import tasks
from probes.errors import FleetError

if TYPE_CHECKING:
    from console.watch.recording import Player


class _Forgiving(io.TextIOWrapper):
    """A write to a dead terminal would kill Textual's writer thread, and the app would then wait on it for ever."""

    def write(self, text: str) -> int:
        with contextlib.suppress(OSError):
            super().write(text)
        return len(text)

    def flush(self) -> None:
        with contextlib.suppress(OSError):
            super().flush()


class _WindowTitle:
    def __init__(self) -> None:
        self._is_ours = False

    def set(self, title: str) -> None:
        """Set it on a thread, as the terminal may be blocked."""
        save_the_old = "" if self._is_ours else "\x1b[22;2t"
        self._is_ours = True
        threading.Thread(target=self._send, args=[f"{save_the_old}\x1b]2;{title}\x1b\\"], daemon=True).start()

    def put_back(self) -> None:
        if self._is_ours:
            self._send("\x1b]2;\x1b\\\x1b[23;2t")

    @staticmethod
    def _send(sequence: str) -> None:
        print(sequence, end="", file=sys.__stderr__, flush=True)


def launch(
    *,
    settings: Settings | None = None,
    flags: dict[str, Any] | None = None,
    player: "Player | None" = None,
    demo: dict[str, int] | None = None,
    view: str = "",
    needle: str = "",
    no_bell: bool = False,
) -> None:
    start = Start(view_named(view) if view else "shards" if needle else "", needle)
    if demo is None or debug_log.is_verbose():  # the demo leaves nothing behind
        debug_log.to_file(paths.state_dir() / "console.log", verbose=debug_log.is_verbose())
    escape_key.keep_apart_from_the_next_key()
    # Secrets are read before the screen is taken, so that a command can ask for a passphrase.
    access = Access(settings) if settings and settings.configured else None
    terminal = os.fdopen(os.dup(2), "wb")
    sys.__stderr__ = _Forgiving(terminal, encoding="utf-8", errors="replace")  # type: ignore[misc]
    title = _WindowTitle()
    # Keys stay quick while a thread parses a large scrape, or the collector meets 100,000 graphs.
    sys.setswitchinterval(0.001)
    gc.set_threshold(20_000, 20, 100)

    async def main() -> Console:
        stop = asyncio.Event()
        for number in (signal.SIGHUP, signal.SIGTERM, signal.SIGINT):
            asyncio.get_running_loop().add_signal_handler(number, stop.set)
        async with contextlib.AsyncExitStack() as stack:
            if demo is not None:
                from console.drills import demo as demos

                link: Link = LiveDemo(await stack.enter_async_context(demos.demo(**demo)))
            elif access:
                link = Live(access)
            elif player:
                link = Replay(player)
            else:
                link = Link(settings or Settings())
            console = Console(link, start, set_title=None if no_bell else title.set)
            if flags and "read_only" in flags:
                console.commands.flags = {"read_only": flags["read_only"]}
            watcher = asyncio.ensure_future(_until_gone(console, stop))
            try:
                await console.run_async(mouse=False)  # the mouse stays the terminal's, for selecting text
            finally:
                await tasks.cancel([watcher])
                await console.finish()
                title.put_back()
        return console

    words = tasks.run(main()).parting_words
    if words:
        raise FleetError("\n".join(words))


async def _until_gone(console: Console, stop: asyncio.Event) -> None:
    """Wait for a signal, or for a terminal that has hung up without one."""
    while os.isatty(2) and not stop.is_set():
        with contextlib.suppress(TimeoutError):
            await asyncio.wait_for(stop.wait(), 1)
    console.exit()
