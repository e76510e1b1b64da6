"""One shard in detail."""

from typing import ClassVar

from textual.app import ComposeResult
from textual.binding import Binding, BindingType

from console.support.command import Message
from console.tui.lines import Line, Lines, paragraph
from console.tui.views import shard_panels
from console.tui.views.base import Keys, View


class ShardDetail(View, can_focus=True):
    WATCHES = True
    ENTER = "List this shard's graphs."
    BINDINGS: ClassVar[list[BindingType]] = [Binding("enter", "open('graphs')"), Binding("T", "busiest")]

    def compose(self) -> ComposeResult:
        yield Lines(self._draw)

    def keys(self) -> Keys:
        return (("enter", "its graphs"), ("T", "busiest tenants"), ("esc", "back"), ("c", "copy"))

    def copied(self) -> Message | None:
        return self.host.shard

    async def action_busiest(self) -> None:
        await self.action_open("top")

    async def action_open(self, name: str) -> None:
        view = await self.host.go(name, deeper=True)
        view.only(self.host.shard)

    def _draw(self, width: int, height: int) -> list[Line]:
        shard = self.state.shard(self.host.shard or "")
        if shard is None:
            return paragraph("This shard is not in the list.", width)
        return shard_panels.detail(shard, self.state, self.host.link.watch, (width, height))


VIEW = ShardDetail
