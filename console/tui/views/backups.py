"""The fleet's backups, each tenant's history in them, and the way back for a tenant or a shard."""

import asyncio
from dataclasses import replace
from typing import ClassVar

from textual.app import ComposeResult
from textual.binding import Binding, BindingType

from console.backup import create, verify
from console.backup.history import BackupHistory, VersionSummary
from console.backup.restore_request import RestoreRequest
from console.rules.restore import OnExisting
from console.settings import config
from console.store.backup_folder import BackupFolder
from console.store.manifests import Manifest
from console.support import places, text
from console.support.command import Command
from console.support.places import Place
from console.tui import restoring
from console.tui.host import Host
from console.tui.lines import Line, Lines, Span, labelled, paragraph
from console.tui.table import Column, Table, endpoint, figure, word
from console.tui.views.base import Keys, View
from console.watch import tenants
from probes.errors import FleetError
from probes.placement import tenant_graph

_MOST_SUGGESTED = 2000


def _standing(manifest: Manifest) -> Span:
    lacking = [shard for shard, part in manifest.shards.items() if not part.is_whole]
    return (f"▲ lacks {text.some(lacking, 1)}", "yellow") if lacking else ("● complete", "green")


class Backups(View):
    ENTER = "Restore a shard that has lost its graphs, or put a tenant back to the selected backup."
    BINDINGS: ClassVar[list[BindingType]] = [
        Binding("enter", "restore"),
        Binding("b", "back_up"),
        Binding("t", "tenants"),
        Binding("v", "verify"),
        Binding("o", "open"),
    ]

    def __init__(self, host: Host) -> None:
        super().__init__(host)
        self._tenant = ""  # whose history is shown in place of the backups
        backups: list[Column[Manifest]] = [
            word("saved", 20, lambda manifest: text.timestamp(manifest.started_at)),
            Column("age", 5, lambda manifest: text.age(host.link.now() - manifest.started_at), right=True),
            figure("graphs", 7, lambda manifest: sum(part.graphs for part in manifest.shards.values()), text.count),
            Column("state", 20, _standing, grow=1),
            word("backup", 23, lambda manifest: manifest.id, needs=100),
        ]
        versions: list[Column[VersionSummary]] = [
            word("saved", 20, lambda version: version.at),
            figure("nodes", 7, lambda version: version.nodes, text.count),
            figure("size", 7, lambda version: version.bytes, text.size),
            endpoint("shard", lambda version: version.shard, self.labels, grow=0),
            word("state", 16, lambda version: version.state, grow=1),
        ]
        self.table = self._backups = Table(
            "Backups", backups, key=lambda manifest: manifest.id, words=lambda manifest: manifest.id, classes="double"
        )
        self._versions = Table("", versions, key=lambda each: each, words=lambda each: each.at, classes="double")
        self._versions.display = False

    def compose(self) -> ComposeResult:
        yield self._backups
        yield self._versions
        yield Lines(self._draw)

    def keys(self) -> Keys:
        if self.working():
            return (("esc", "stop"),)
        if self._tenant:
            return (("enter", "go back to this version"), ("t", "another tenant"), ("esc", "all backups"))
        if self._known_folder is None:
            return (("o", "choose a folder"),)
        return (
            ("enter", "restore"),
            ("b", "back up"),
            ("t", "tenant"),
            ("E", "recover"),
            ("v", "verify"),
            ("o", "folder"),
        )

    @property
    def _known_folder(self) -> Place | None:
        recorded = (
            *(loss.backup for loss in self.state.losses),
            self.state.backup.folder if self.state.backup else None,
        )
        return self.host.link.settings.backup_dir or next(
            (places.recorded(folder) for folder in recorded if folder), None
        )

    @property
    def _folder(self) -> Place:
        if self._known_folder is None:
            raise FleetError("no folder of backups is known", "Press o to choose one.")
        return self._known_folder

    def _opened(self, folder: Place) -> BackupFolder:
        return BackupFolder(folder, self.host.link.settings, prompt=False)

    def enter(self) -> None:
        self._show_history_of("")
        self._backups.show(())
        self.refresh_data()

    def refresh_data(self) -> None:
        self.host.jobs.spawn(self._list())

    def back(self) -> bool:
        if self.working() or not self._tenant:
            return super().back()
        self._show_history_of("")
        return True

    def _show_history_of(self, tenant: str) -> None:
        self._tenant, self._versions.title = tenant, f"History of {tenant}"
        self._backups.display, self._versions.display = not tenant, bool(tenant)
        self.table = self._versions if tenant else self._backups
        super().enter()
        self.host.redraw()

    async def _list(self) -> None:
        folder = self._known_folder
        self._backups.empty = (
            f"There is no backup in {folder} yet. Press b to take one."
            if folder
            else "Nothing is backed up, as far as fleetctl knows. Press o to choose a folder."
        )
        self._backups.show(await asyncio.to_thread(self._opened(folder).backups) if folder else ())

    def _draw(self, width: int, _: int) -> list[Line]:
        if self.progress_line():
            return self.progress_line()
        lines: list[Line] = []
        for loss in self.state.losses[:2]:
            lines += paragraph(f"{loss.shard} has lost its graphs. Press enter to restore them.", width, "bold red")
        chosen = None if self._tenant else self._backups.selected
        faults = [(shard, part.error) for shard, part in chosen.shards.items() if part.error] if chosen else []
        tested = [("Tested", str(self.state.backup.proof))] if self.state.backup and self.state.backup.proof else []
        return lines + labelled([("Folder", str(self._known_folder or "none")), *tested, *faults], width)

    # Taking backups

    def action_open(self) -> None:
        self.start(self._choose_a_folder)

    async def _choose_a_folder(self) -> None:
        link = self.host.link
        typed = await self.host.prompt.ask("Folder for backups: ", str(self._known_folder or ""), replace=True)
        if not typed:
            return
        folder, context = places.parse(typed).absolute(), link.settings.context
        if context and not link.mark and context in (await asyncio.to_thread(config.load)).contexts:
            await asyncio.to_thread(config.set_in_context, context, "backup_dir", str(folder))
            self.host.flash(f"That is now the backup_dir of the context {context}.")
        else:
            self.host.flash("To keep it after you quit, set FLEETCTL_BACKUP_DIR.")
        self.host.attach(link.with_settings(backup_dir=folder))
        if not await asyncio.to_thread(self._opened(folder).ids):
            await self._back_up()

    def action_back_up(self) -> None:
        self.start(self._back_up if self._known_folder else self._choose_a_folder)

    async def _back_up(self) -> None:
        command = Command("snapshot", "save", "--all", "-o", self._folder)
        words = f"Every graph is saved into {self._folder}. Clients can keep writing. To repeat it, run this from cron."
        if not await self.host.choose("Back up the fleet?", [("", words), ("Run", command)], [("y", "Back up now")]):
            return
        done = await create.back_up(self.host.link.access, create.BackupRequest(self._folder), report=self.report)
        self.host.flash(" ".join([done.summary(), *done.changes()]))
        self.host.link.poll_now()
        await self._list()

    def action_verify(self) -> None:
        async def check() -> None:
            found = await asyncio.to_thread(verify.verify, self._opened(self._folder))
            faults = [(fault.problem, fault.words) for fault in found.faults[:50]]
            command = Command("snapshot", "verify", self._folder)
            self.host.tell("Verified", [("", found.summary()), *faults, ("Run", command)])

        self.start(check)

    # Restoring

    def action_tenants(self) -> None:
        self.start(self._open_a_history)

    async def _ask_for_a_tenant(self) -> str:
        known = [row.tenant for row in tenants.everyone(self.state)[:_MOST_SUGGESTED]]
        return tenants.slug(await self.host.prompt.ask("Tenant: ", choices=known) or "")

    async def _open_a_history(self) -> None:
        folder = self._folder
        if tenant := await self._ask_for_a_tenant():
            graph = tenant_graph(tenant, self.state.default_graph)
            self._versions.empty = "No backup has this tenant's main graph. Check the name."
            self._versions.show(await asyncio.to_thread(lambda: BackupHistory(self._opened(folder)).describe(graph)))
            self._show_history_of(tenant)

    def action_restore(self) -> None:
        if self._tenant and (version := self._versions.selected):
            self.start(self._restore_a_tenant, self._tenant, version.backup)
        elif self.state.losses:
            self.restore_shard(self.state.losses[0].shard)
        elif backup := self._backups.selected:
            self.start(self._choose_restore_scope, backup.id)

    async def _choose_restore_scope(self, backup: str) -> None:
        choices = (("t", "Put one tenant back to this backup"), ("s", "Recover a shard whose disk or host is gone"))
        key = await self.host.choose("Restore", [("", "You will see the plan before anything changes.")], choices)
        if key == "s":
            await self._recover(None)
        elif key and (tenant := await self._ask_for_a_tenant()):
            await self._restore_a_tenant(tenant, backup)

    async def _restore_a_tenant(self, tenant: str, backup: str) -> None:
        request = RestoreRequest(self._folder, tenants=(tenant,), backup=backup)
        await restoring.restore_a_tenant(self.host, request, self.report)

    def restore_shard(self, shard: str) -> None:
        self.start(self._restore_shard, shard)
        self.host.expect_a_question()

    async def _restore_shard(self, shard: str) -> None:
        loss = next((each for each in self.state.losses if each.shard == shard), None)
        recorded = places.recorded(loss.backup) if loss and loss.backup else self._folder
        is_here = await asyncio.to_thread(recorded.is_dir)
        request = RestoreRequest(recorded if is_here else self._folder, (shard,))
        if loss and loss.to_merge:
            request = replace(request, lost_shards=(), graphs=loss.to_merge, on_existing=OnExisting.MERGE)
        await restoring.restore_in_dialogs(self.host, request, "restore", self.report)

    def recover(self, shard: str | None) -> None:
        self.start(self._recover, shard)

    async def _recover(self, shard: str | None) -> None:
        state = self.state
        troubled = [*(loss.shard for loss in state.losses), *(s.endpoint for s in state.shards if not s.state.answers)]
        if shard not in troubled:
            likely = next(iter(troubled), "")
            shard = await self.host.prompt.ask("Shard to recover: ", likely, choices=state.endpoints[:200])
        if shard:
            await restoring.recover_in_dialogs(self.host, shard, self.report)


VIEW = Backups
