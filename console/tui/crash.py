"""Ending on a bug without printing secrets."""

import sys
import traceback

from textual.app import App


class DiscreetApp(App[None]):
    def __init__(self) -> None:
        super().__init__(ansi_color=True)
        self.parting_words: list[str] = []  # printed once the screen has closed

    def end_on_bug(self, error: BaseException | None) -> None:
        self.parting_words.append("the console met a bug in itself; nothing on the fleet is lost.")
        if error:
            self.parting_words += "".join(traceback.format_exception(error)).splitlines()
        self.panic()

    def _fatal_error(self) -> None:
        # Textual's own report prints every local variable, and it has no public way to turn that off.
        # So pyproject.toml pins its version, and a test fails if this stops being called.
        self.end_on_bug(sys.exception())
