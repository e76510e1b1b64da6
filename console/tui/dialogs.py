"""The prompt line, and the dialog that shows text or asks for a typed confirmation."""

import asyncio
from collections.abc import Callable, Sequence
from typing import ClassVar

from textual.app import ComposeResult
from textual.binding import Binding, BindingType
from textual.containers import Horizontal, Vertical
from textual.screen import ModalScreen
from textual.suggester import SuggestFromList
from textual.widget import Widget
from textual.widgets import Input

from console.support import text
from console.tui.lines import Line, Lines, rule


class Prompt(Horizontal):
    """One line of input, in place of the key hints."""

    BINDINGS: ClassVar[list[BindingType]] = [
        Binding("enter", "submit", priority=True),
        Binding("escape", "cancel"),
        Binding("tab", "complete"),
    ]

    def __init__(self) -> None:
        super().__init__()
        self._label = ""
        self._caption = Lines(lambda *_: [[(self._label, "bold")]])
        self.field = Input(compact=True, select_on_focus=False)
        self._answer: asyncio.Future[str | None] | None = None
        self._on_change: Callable[[str], bool] | None = None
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
            self._finish(value)

    def on_descendant_blur(self) -> None:
        if self.screen.focused not in (None, self.field):
            self._finish(None)

    def action_cancel(self) -> None:
        self._finish(None)

    def action_complete(self) -> None:
        self.field.action_cursor_right()


class Dialog(ModalScreen[bool]):
    """Scrollable text. With a `word`, it is a question that only typing that word agrees to."""

    BINDINGS: ClassVar[list[BindingType]] = [
        Binding("escape,q,enter,question_mark", "dismiss(False)"),
        Binding("up,k", "scroll_by(-1)"),
        Binding("down,j", "scroll_by(1)"),
        Binding("pageup", "scroll_by(-10)"),
        Binding("pagedown,space", "scroll_by(10)"),
    ]

    def __init__(self, title: str, body: Callable[[int], list[Line]], word: str = "") -> None:
        super().__init__()
        self._title, self._body, self._word = title, body, word
        self._top = 0
        self._wrong = False
        self.panel = Lines(self._draw)

    def compose(self) -> ComposeResult:
        self.on_resize()
        with Vertical():
            yield self.panel
            if self._word:
                yield Input(compact=True)

    def on_resize(self) -> None:
        width = min(100, self.app.size.width - 2) - 4
        margins = 3 if self._word else 2  # the input takes a row
        self.panel.styles.height = min(len(self._body(width)) + 3, self.app.size.height - margins)

    def _draw(self, width: int, height: int) -> list[Line]:
        body = self._body(width)
        room = max(1, height - 3)
        self._top = max(0, min(self._top, len(body) - room))
        bottom = self._top + room
        more = "↓ more" if bottom < len(body) else ""
        return [rule(self._title, width, more), *body[self._top : bottom], [], self._foot()]

    def _foot(self) -> Line:
        if not self._word:
            return [("esc closes", "dim")]
        ask = f"Type {self._word} and enter to go on, or esc to leave it:"
        return [(f"That is not it. {ask}" if self._wrong else ask, "bold")]

    def action_scroll_by(self, lines: int) -> None:
        self._top += lines
        self.panel.redraw()

    def on_input_submitted(self, event: Input.Submitted) -> None:
        if event.value.strip() == self._word:
            self.dismiss(True)
        else:
            self._wrong = True
            event.input.value = ""
            self.panel.redraw()
