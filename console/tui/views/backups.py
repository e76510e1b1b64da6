"""The backups in the context's folder, and the way back for a shard that has lost its graphs."""

import asyncio
from dataclasses import replace
from pathlib import Path
from typing import ClassVar

from textual.app import ComposeResult
from textual.binding import Binding, BindingType

from console.backup import create, verify
from console.backup.restore_request import RestoreRequest
from console.rules.consent import Consent
from console.store import manifests
from console.store.manifests import Manifest
from console.support import text
from console.support.command import Command
from console.tui.host import Host
from console.tui.lines import Line, Lines, Span, labelled, paragraph
from console.tui.restoring import restore_in_dialogs
from console.tui.table import Column, Table, figure, word
from console.tui.views.base import Keys, View
from probes.errors import FleetError

_NO_FOLDER = "Set backup_dir in the context, or FLEETCTL_BACKUP_DIR."


def _standing(manifest: Manifest) -> Span:
    lacking = [shard for shard, part in manifest.shards.items() if not part.is_whole]
    return (f"▲ lacks {text.some(lacking, 1)}", "yellow") if lacking else ("● complete", "green")


class Backups(View):
    BINDINGS: ClassVar[list[BindingType]] = [Binding("enter", "restore"), Binding("b", "save"), Binding("v", "verify")]

    def __init__(self, host: Host) -> None:
        super().__init__(host)
        columns: list[Column[Manifest]] = [
            word("backup", 23, lambda manifest: manifest.id),
            Column("age", 5, lambda manifest: text.age(host.link.now() - manifest.started_at), right=True),
            figure("graphs", 7, lambda manifest: sum(part.graphs for part in manifest.shards.values()), text.count),
            Column("state", 20, _standing, grow=1),
        ]
        self.table = self._backups = Table(
            "Backups", columns, key=lambda manifest: manifest.id, words=lambda manifest: manifest.id, classes="double"
        )

    def compose(self) -> ComposeResult:
        yield self._backups
        yield Lines(self._draw)

    def keys(self) -> Keys:
        if self.working():
            return (("esc", "stop"),)
        return (("enter", "restore a lost shard"), ("b", "back up now"), ("v", "verify"))

    @property
    def _known_folder(self) -> Path | None:
        remembered = next((Path(loss.backup) for loss in self.state.losses if loss.backup), None)
        return self.host.link.settings.backup_dir or remembered

    @property
    def _folder(self) -> Path:
        if self._known_folder is None:
            raise FleetError("no folder of backups is known", _NO_FOLDER)
        return self._known_folder

    def enter(self) -> None:
        super().enter()
        self._backups.show(())
        self.host.jobs.spawn(self._list())

    async def _list(self) -> None:
        folder = self._known_folder
        self._backups.empty = f"There is none in {folder}. Press b." if folder else _NO_FOLDER
        self._backups.show(await asyncio.to_thread(lambda: list(manifests.readable(folder))) if folder else ())

    def _draw(self, width: int, _: int) -> list[Line]:
        if self.progress_line():
            return self.progress_line()
        lines: list[Line] = []
        for loss in self.state.losses[:2]:
            lines += paragraph(f"{loss.shard} has lost its graphs. Press enter to restore them.", width, "bold red")
        chosen = self._backups.selected
        faults = [(shard, part.error) for shard, part in chosen.shards.items() if part.error] if chosen else []
        return lines + labelled([("Folder", str(self._known_folder or "none")), *faults], width)

    def action_save(self) -> None:
        async def save() -> None:
            done = await create.back_up(self.host.link.access, create.BackupRequest(self._folder), report=self.report)
            self.host.flash(" ".join([done.summary(), *done.changes()]))
            self.host.link.poll_now()
            await self._list()

        self.start(save)

    def action_verify(self) -> None:
        async def check() -> None:
            found = await asyncio.to_thread(verify.verify, self._folder)
            faults = [(fault.problem, fault.words) for fault in found.faults[:50]]
            command = Command("snapshot", "verify", self._folder)
            self.host.tell("Verified", [("", found.summary()), *faults, ("Run", command)])

        self.start(check)

    def action_restore(self, shard: str | None = None) -> None:
        self.start(self._restore, shard or next((loss.shard for loss in self.state.losses), None))
        self.host.expect_a_question()

    async def _restore(self, shard: str | None) -> None:
        folder = self._folder
        shard = shard or await self.host.prompt.ask("Lost shard: ", choices=self.state.endpoints[:200])
        if not shard:
            return
        request, loss = (
            RestoreRequest(folder, (shard,)),
            next((each for each in self.state.losses if each.shard == shard), None),
        )
        recorded = Path(loss.backup) if loss and loss.backup else folder
        if await asyncio.to_thread(recorded.is_dir):
            request = replace(request, source=recorded)
        if loss and loss.to_merge:
            request = replace(request, lost=(), graphs=loss.to_merge, consent=Consent(merge=True))
        await restore_in_dialogs(self.host, request, "restore", self.report)


VIEW = Backups
