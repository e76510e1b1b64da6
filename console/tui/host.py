"""All that a view or a command may ask of the console."""

from collections.abc import Iterable, Sequence
from typing import Any, Protocol

from console.support.command import Command, Message
from console.tui.dialogs import Body, Choices
from console.tui.jobs import Jobs
from console.tui.link import Link
from console.tui.prompt import Prompt
from console.watch.state import FleetState


class Host(Protocol):
    link: Link
    state: FleetState  # what is on screen, which lags the link's while paused
    jobs: Jobs
    prompt: Prompt

    @property
    def shard(self) -> str | None:
        """Return the one selected here, or else in an earlier view."""

    async def go(self, name: str, *, deeper: bool = False) -> Any:
        """Show a view, and return it. From a `deeper` one, esc comes back here."""

    def attach(self, link: Link) -> None:
        """Look at another fleet or recording."""

    def redraw(self) -> None: ...

    def run_command(self, line: str) -> None:
        """Run it as if it were typed after `:`."""

    def flash(self, words: str, style: str = "bold") -> None:
        """Say something briefly above the keys, or in a dialog if it does not fit there."""

    def tell(self, title: str, rows: Iterable[tuple[str, Message]]) -> None:
        """Show labelled lines in a dialog."""

    async def choose(
        self, title: str, rows: Iterable[tuple[str, Message]], choices: Choices, below: Body | None = None
    ) -> str:
        """Show the rows above a menu, and return the key that was chosen.

        Return the key that was pressed, or nothing after esc.
        """

    async def confirm(
        self, question: str | list[str], word: str, command: Command, warnings: Sequence[str] = ()
    ) -> bool:
        """Ask before any change. It is refused when read-only, and on production the word is the context's name."""

    def expect_a_question(self) -> None:
        """Hold keys for a moment, as the job that has just begun will ask something after a little work."""

    def copy_to_clipboard(self, text: str) -> None: ...

    async def action_quit(self) -> None: ...
