"""The line on which the operator types an answer."""

import asyncio
from collections import defaultdict
from collections.abc import Callable, Sequence
from typing import ClassVar

from textual.app import ComposeResult
from textual.binding import Binding, BindingType
from textual.containers import Horizontal
from textual.suggester import SuggestFromList
from textual.widget import Widget
from textual.widgets import Input

from console.support import text
from console.tui.lines import Lines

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
