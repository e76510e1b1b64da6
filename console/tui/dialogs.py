"""Dialogs: a box over the dimmed console, which shows text, offers choices, or asks for a typed confirmation."""

import asyncio
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

from rich.cells import cell_len
from rich.text import Text
from textual.app import App, ComposeResult
from textual.containers import Vertical, VerticalScroll
from textual.screen import ModalScreen

from console.support import text
from console.support.command import Command, shown
from console.tui import looks
from console.tui.lines import Line, Lines, hints, labelled, paragraph

_SCROLL_KEYS = {"up": -1, "down": 1, "pageup": -10, "pagedown": 10}
_READING_KEYS = {"k": -1, "j": 1, "space": 10}
_WIDEST = 110
_FRAME = 4  # columns, for the border and the padding

Choices = Sequence[tuple[str, str]]  # a key, and what it does
Body = Callable[[int], list[Line]]  # for a width


@dataclass(eq=False)
class _Dialog:
    title: str
    body: Body
    word: str  # with one, it is a question that only typing that word agrees to
    choices: Choices  # with some, it is a menu
    command: Command | None  # for `c` to copy
    answer: asyncio.Future[str]  # the word or the key; empty after esc
    typed: str = ""
    wrong: bool = False
    is_copied: bool = False


class DialogScreen(ModalScreen[None]):
    AUTO_FOCUS = ""

    def __init__(self, top: Callable[[], _Dialog | None]) -> None:
        super().__init__()
        self._top = top
        self._body = Lines(lambda width, _: dialog.body(width) if (dialog := top()) else [])
        self._foot = Lines(lambda width, _: _foot(dialog, width) if (dialog := top()) else [])
        self.scroller = VerticalScroll(self._body, can_focus=False)
        self._box = Vertical(self.scroller, self._foot, id="box", classes="ascii" if looks.is_ascii() else "")

    def compose(self) -> ComposeResult:
        yield self._box

    def on_mount(self) -> None:
        self.fit()

    def on_screen_resume(self) -> None:
        self.fit()

    def on_resize(self) -> None:
        self.fit()

    def fit(self) -> None:
        """Size the box to what it says. The console's header stays in view."""
        if not (self.is_attached and (dialog := self._top())):
            return
        columns, rows = self.app.size
        width = min(_WIDEST, columns - 2)
        body, foot = len(dialog.body(width - _FRAME)), len(_foot(dialog, width - _FRAME))
        room = max(1, min(body, rows - 4 - foot))
        self._box.styles.width, self.scroller.styles.height = width, room
        self._box.border_title = Text(looks.as_sent(dialog.title))
        self._box.border_subtitle = Text(looks.as_sent("↑ ↓ for more")) if body > room else ""
        self._body.set_height(body)
        self._foot.set_height(foot)
        self._body.forget()
        self._foot.forget()


class Dialogs:
    """The open dialogs, of which the last is shown. It takes keys from the moment that one is asked for, and not only
    once that is drawn, so an answer that was typed ahead on a slow link is not lost."""

    def __init__(self, app: App[Any], changed: Callable[[], None]) -> None:
        self._app, self._changed = app, changed
        self._stack: list[_Dialog] = []
        self._screen: DialogScreen | None = None

    @property
    def is_open(self) -> bool:
        return bool(self._stack)

    def open(
        self, title: str, body: Body, word: str = "", choices: Choices = (), command: Command | None = None
    ) -> asyncio.Future[str]:
        dialog = _Dialog(title, body, word, choices, command, asyncio.get_running_loop().create_future())
        dialog.answer.add_done_callback(lambda _: self._close(dialog))  # as when its job is stopped
        self._stack.append(dialog)
        self._show()
        return dialog.answer

    def _close(self, dialog: _Dialog, answer: str = "") -> None:
        if not dialog.answer.done():
            dialog.answer.set_result(answer)
        if dialog in self._stack:
            self._stack.remove(dialog)
            self._show()

    def _show(self) -> None:
        app = self._app
        if not (app.is_running and app.screen_stack):
            return
        if self._screen is None:
            self._screen = DialogScreen(lambda: self._stack[-1] if self._stack else None)
            app.install_screen(self._screen, "dialog")
        if self.is_open and self._screen not in app.screen_stack:
            app.push_screen(self._screen)
        while not self.is_open and self._screen in app.screen_stack:
            app.pop_screen()
        if self._screen.scroller.is_attached:
            self._screen.scroller.scroll_home(animate=False, immediate=True)
        self._screen.fit()
        self._changed()

    def press(self, key: str, character: str | None) -> None:
        assert self._screen
        dialog = self._stack[-1]
        if character in dict(dialog.choices):
            self._close(dialog, character or "")
        elif key in _SCROLL_KEYS or (key in _READING_KEYS and not dialog.word):
            if self._screen.scroller.is_attached:
                self._screen.scroller.scroll_relative(
                    y=(_SCROLL_KEYS | _READING_KEYS)[key], animate=False, immediate=True
                )
        elif key == "escape" or (key in ("q", "enter", "question_mark") and not dialog.word):
            self._close(dialog)
        elif key == "enter" and dialog.typed.strip() == dialog.word:
            self._close(dialog, dialog.word)
        elif key in ("enter", "ctrl+u"):
            dialog.wrong = key == "enter"
            dialog.typed = ""
        elif key == "backspace":
            dialog.typed = dialog.typed[:-1]
        elif character and dialog.word:
            dialog.typed += character
        elif key == "c" and dialog.command:
            self._app.copy_to_clipboard(shown(dialog.command))
            dialog.is_copied = True
        self._screen.fit()


def _foot(dialog: _Dialog, width: int) -> list[Line]:
    if not dialog.word:
        copy = [("c", "copied" if dialog.is_copied else "copy the command")] if dialog.command else []
        return [[], *labelled(dialog.choices, width), hints([*copy, ("esc", "close")])]
    ask = f"To go on, type {dialog.word} and press enter."
    typed = text.clean(dialog.typed)[-(width - 4) :]
    return [
        [],
        *paragraph(f"That is not it. {ask}" if dialog.wrong else ask, width, "bold"),
        [
            ("> ", "bold"),
            (typed, ""),
            ("█", ""),
            (" " * max(1, width - 13 - cell_len(typed)), ""),
            *hints([("esc", "cancel")]),
        ],
    ]
