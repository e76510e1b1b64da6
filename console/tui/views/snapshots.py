"""The local archive."""

import asyncio
from pathlib import Path
from typing import ClassVar, NamedTuple

from textual.app import ComposeResult
from textual.binding import Binding, BindingType

from console.backup import compare
from console.backup.restore_request import RestoreRequest
from console.store.archive import Archive, Header
from console.support import text
from console.support.command import Command, Message
from console.tui import restoring
from console.tui.host import Host
from console.tui.table import Column, Table, figure, graph, word
from console.tui.views.base import Keys, View


class ArchiveEntry(NamedTuple):
    path: Path
    header: Header


class Snapshots(View):
    ENTER = "Compare the selected snapshot with the live graph, and offer to restore it."
    BINDINGS: ClassVar[list[BindingType]] = [Binding("enter", "diff")]

    def __init__(self, host: Host) -> None:
        super().__init__(host)
        columns: list[Column[ArchiveEntry]] = [
            word("saved", 20, lambda entry: text.timestamp(entry.header.saved_at)),
            graph(lambda entry: entry.header.graph, lambda: self.state.default_graph),
            word("from", 20, lambda entry: entry.header.shard, grow=1, needs=110, name=True),
            figure("nodes", 6, lambda entry: entry.header.nodes),
            figure("size", 7, lambda entry: entry.header.bytes, text.size),
            word("why", 9, lambda entry: entry.header.reason),
        ]
        self.table = self._entries = Table(
            "Snapshots",
            columns,
            key=lambda entry: entry.path,
            words=lambda entry: f"{entry.header.graph} {entry.header.reason}",
            empty="The archive is empty. In graphs, w saves one; moves and repairs add theirs.",
        )

    def compose(self) -> ComposeResult:
        yield self._entries

    def keys(self) -> Keys:
        return (("enter", "compare and restore"), ("c", "copy path"))

    def enter(self) -> None:
        super().enter()
        self.host.jobs.spawn(self._list())

    async def _list(self) -> None:
        entries = await asyncio.to_thread(Archive(self.host.link.settings.state_dir).entries)
        self._entries.show([ArchiveEntry(path, header) for path, header in entries if header])

    def copied(self) -> Message | None:
        return str(self._entries.selected.path) if self._entries.selected else None

    def action_diff(self) -> None:
        if self._entries.selected:
            self.start(self._diff, self._entries.selected)

    async def _diff(self, entry: ArchiveEntry) -> None:
        sides = (str(entry.path), compare.LIVE + entry.header.graph)
        lines = compare.difference_lines(await compare.compare(self.host.link.access, *sides))
        rows = lines or [("Equal", "The live graph holds exactly this.")]
        command = Command("snapshot", "diff", *sides)
        key = await self.host.choose(
            "A is the snapshot, B is live", [*rows, ("Run", command)], restoring.HOW if lines else ()
        )
        if key:
            request = RestoreRequest(entry.path, on_existing=restoring.ON_EXISTING[key])
            await restoring.restore_in_dialogs(self.host, request, request.on_existing, self.report)
            await self._list()


VIEW = Snapshots
