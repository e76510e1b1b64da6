"""The prompt line, and the dialog that shows text or asks for a typed confirmation."""

import asyncio
from collections import defaultdict
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import ClassVar

from rich.cells import cell_len
from textual.app import ComposeResult
from textual.binding import Binding, BindingType
from textual.containers import Horizontal
from textual.suggester import SuggestFromList
from textual.widget import Widget
from textual.widgets import Input

from console.support import text
from console.tui.lines import Line, Lines, fit, labelled, paragraph

_REMEMBERED = 50


class Prompt(Horizontal):
    """One line of input, in place of the key hints."""

    BINDINGS: ClassVar[list[BindingType]] = [
        Binding("enter", "submit", priority=True),
        Binding("escape", "cancel"),
        Binding("tab", "complete"),
        Binding("up", "recall(-1)", priority=True),
        Binding("down", "recall(1)", priority=True),
    ]

    def __init__(self) -> None:
        super().__init__()
        self._label = ""
        self._caption = Lines(lambda *_: [[(self._label, "bold")]])
        self.field = Input(compact=True, select_on_focus=False)
        self._answer: asyncio.Future[str | None] | None = None
        self._on_change: Callable[[str], bool] | None = None
        self._histories: dict[str, list[str]] = defaultdict(list)  # by label, oldest first
        self._recalled = 0
        self.before: Widget | None = None  # what gets the focus back

    def compose(self) -> ComposeResult:
        yield self._caption
        yield self.field

    def ask(
        self,
        label: str,
        initial: str = "",
        *,
        on_change: Callable[[str], bool] | None = None,
        choices: Sequence[str] = (),
        replace: bool = False,
    ) -> asyncio.Future[str | None]:
        """Open at once. The answer is None after esc. Enter is refused while `on_change` says False."""
        self._finish(None)
        self._answer = asyncio.get_running_loop().create_future()
        self._on_change = on_change
        self._label = label
        self._recalled = len(self._histories[label])
        self.before = self.screen.focused
        self._caption.styles.width = len(label)
        self._caption.redraw()
        self.field.suggester = SuggestFromList(choices) if choices else None
        with self.field.prevent(Input.Changed):
            self.field.value = text.clean(initial)
        self.field.action_end()
        if replace:
            self.field.select_all()
        self.display = self.field.can_focus = True
        self.screen.set_focus(self.field)
        return self._answer

    def _finish(self, value: str | None) -> None:
        if self._answer is None:
            return
        answer = self._answer
        self._answer = self._on_change = None
        self.display = self.field.can_focus = False
        self.screen.set_focus(self.before)
        if not answer.done():
            answer.set_result(value)

    def on_input_changed(self, event: Input.Changed) -> None:
        event.stop()
        if self._on_change:
            self._on_change(self.field.value)  # the event's may be from an earlier question

    def type(self, words: str) -> None:
        if self.display:
            self.field.replace(text.clean(" ".join(words.splitlines())), *self.field.selection)

    def action_submit(self) -> None:
        value = self.field.value.strip()
        if self._on_change is None or self._on_change(value):
            history = self._histories[self._label]
            if value:
                history[:] = [*(past for past in history[-_REMEMBERED:] if past != value), value]
            self._finish(value)

    def action_recall(self, by: int) -> None:
        answers = [*self._histories[self._label], ""]
        self._recalled = max(0, min(self._recalled + by, len(answers) - 1))
        self.field.value = answers[self._recalled]
        self.field.action_end()

    def on_descendant_blur(self) -> None:
        if self.screen.focused not in (None, self.field):
            self._finish(None)

    def action_cancel(self) -> None:
        self._finish(None)

    def action_complete(self) -> None:
        self.field.action_cursor_right()


_SCROLL_KEYS = {"up": -1, "down": 1, "pageup": -10, "pagedown": 10}
_READING_KEYS = {"k": -1, "j": 1, "space": 10}


Choices = Sequence[tuple[str, str]]  # a key, and what it does


@dataclass(eq=False)
class _Dialog:
    title: str
    body: Callable[[int], list[Line]]
    word: str  # with one, it is a question that only typing that word agrees to
    choices: Choices  # with some, it is a menu
    answer: asyncio.Future[str]  # the word or the key; empty after esc
    top: int = 0
    typed: str = ""
    wrong: bool = False


class Dialogs(Lines):
    """Scrollable text over the view. It is not a screen, so it takes keys from the moment that it is asked for.

    It is as wide as the terminal and has no sides, so that a command on several rows can be selected and pasted.
    """

    def __init__(self) -> None:
        super().__init__()
        self._stack: list[_Dialog] = []

    @property
    def is_open(self) -> bool:
        return bool(self._stack)

    def open(
        self, title: str, body: Callable[[int], list[Line]], word: str = "", choices: Choices = ()
    ) -> asyncio.Future[str]:
        dialog = _Dialog(title, body, word, choices, asyncio.get_running_loop().create_future())
        dialog.answer.add_done_callback(lambda _: self._close(dialog))  # as when its job is stopped
        self._stack.append(dialog)
        self.place()
        return dialog.answer

    def _close(self, dialog: _Dialog, answer: str = "") -> None:
        if not dialog.answer.done():
            dialog.answer.set_result(answer)
        if dialog in self._stack:
            self._stack.remove(dialog)
            self.place()

    def place(self) -> None:
        self.display = self.is_open
        if not (self.is_open and self.is_attached):
            return
        dialog, (width, room) = self._stack[-1], self.app.size
        height = min(len(dialog.body(width)) + len(_foot(dialog, width)) + 2, room - 1)  # the header stays in view
        self.styles.width = width
        self.styles.height = height
        self.styles.offset = (0, max(1, (room - height) // 2))
        self.forget()

    def press(self, key: str, character: str | None) -> None:
        dialog = self._stack[-1]
        if character in dict(dialog.choices):
            self._close(dialog, character or "")
        elif key in _SCROLL_KEYS or (key in _READING_KEYS and not dialog.word):
            dialog.top += (_SCROLL_KEYS | _READING_KEYS)[key]
        elif key == "escape" or (key in ("q", "enter", "question_mark") and not dialog.word):
            self._close(dialog)
        elif key == "enter" and dialog.typed.strip() == dialog.word:
            self._close(dialog, dialog.word)
        elif key in ("enter", "ctrl+u"):
            dialog.wrong = key == "enter"
            dialog.typed = ""
        elif key == "backspace":
            dialog.typed = dialog.typed[:-1]
        elif character:
            dialog.typed += character
        self.place()

    def draw(self, width: int, height: int) -> list[Line]:
        if not self.is_open:
            return []
        dialog = self._stack[-1]
        body, foot = dialog.body(width), _foot(dialog, width)
        room = max(1, height - 2 - len(foot))
        dialog.top = max(0, min(dialog.top, len(body) - room))
        hidden = len(body) - dialog.top - room
        more = f" (↓ {text.plural(hidden, 'more line')})" if hidden > 0 else ""
        title = f" {fit(dialog.title + more, width - 6).rstrip()} "
        top = [("══", "cyan"), (title, "bold"), ("═" * (width - 2 - cell_len(title)), "cyan")]
        return [top, *body[dialog.top : dialog.top + room], *foot, [("═" * width, "cyan")]]


def _foot(dialog: _Dialog, width: int) -> list[Line]:
    if not dialog.word:
        return [[], *labelled(dialog.choices, width), [("esc closes", "dim")]]
    ask = "type this and enter, or press esc:"
    typed = text.clean(dialog.typed)[-(width - 4) :]
    return [
        [],
        *paragraph(f"That is not it. To go on, {ask}" if dialog.wrong else f"To go on, {ask}", width),
        *paragraph(dialog.word, width, "bold"),
        [("> ", "bold"), (typed, "underline"), ("█", ""), ("_" * (width - 3 - cell_len(typed)), "dim")],
    ]
