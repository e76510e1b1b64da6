"""The local archive."""

import asyncio
from pathlib import Path
from typing import TYPE_CHECKING, ClassVar

from textual.app import ComposeResult
from textual.binding import Binding, BindingType

from console.custody.archive import Archive, Header
from console.snapshots import compare
from console.snapshots import restore as restoring
from console.support import text
from console.tui.table import Column, Table, figure, word
from console.tui.views.base import Keys, View

if TYPE_CHECKING:
    from console.tui.app import Console

Entry = tuple[Path, Header]


class Snapshots(View):
    BINDINGS: ClassVar[list[BindingType]] = [
        Binding("enter,d", "diff"),
        Binding("m", "restore('merge')"),
        Binding("R", "restore('replace')"),
    ]

    def __init__(self, console: "Console") -> None:
        super().__init__(console)
        columns: list[Column[Entry]] = [
            word("saved", 20, lambda entry: text.timestamp(entry[1].saved_at)),
            word("graph", 24, lambda entry: entry[1].graph, grow=2, name=True),
            word("from", 20, lambda entry: entry[1].shard, grow=1, needs=110, name=True),
            figure("nodes", 6, lambda entry: entry[1].nodes),
            figure("size", 7, lambda entry: entry[1].bytes, text.size),
            word("why", 9, lambda entry: entry[1].reason),
        ]
        self.table = self._entries = Table(
            "Snapshots",
            columns,
            key=lambda entry: entry[0],
            words=lambda entry: f"{entry[1].graph} {entry[1].reason}",
            empty="The archive is empty. In graphs, w saves one; moves and repairs add theirs.",
        )

    def compose(self) -> ComposeResult:
        yield self._entries

    def keys(self) -> Keys:
        return (("enter", "diff with live"), ("m", "restore what is missing"), ("R", "replace"), ("c", "copy path"))

    def enter(self) -> None:
        super().enter()
        self.console.spawn(self._list())

    async def _list(self) -> None:
        entries = await asyncio.to_thread(Archive(self.console.link.settings.state_dir).entries)
        self._entries.show([(path, header) for path, header in entries if header])

    def copied(self) -> str | None:
        return str(self._entries.selected[0]) if self._entries.selected else None

    def action_diff(self) -> None:
        async def diff(path: Path, header: Header) -> None:
            sides = (str(path), compare.LIVE + header.graph)
            lines = compare.difference_lines(await compare.compare(self.console.link.access, *sides))
            rows = lines or [("Equal", "The live graph holds exactly this.")]
            self.console.tell(
                "A is the snapshot, B is live", [*rows, ("Run", text.command("snapshot", "diff", *sides))]
            )

        if entry := self._entries.selected:
            self.start(lambda: diff(*entry))

    def action_restore(self, mode: str) -> None:
        async def restore(path: Path) -> None:
            async def ask(question: str) -> None:
                if not await self.console.confirm(
                    question, mode, text.command("snapshot", "restore", path.name, f"--{mode}")
                ):
                    raise asyncio.CancelledError

            done = await restoring.restore(self.console.link.access, path, mode=restoring.Mode(mode), confirm=ask)
            self.console.tell("Restored", [("", line) for line in done.lines()])
            await self._list()

        if entry := self._entries.selected:
            self.start(lambda: restore(entry[0]))


VIEW = Snapshots
