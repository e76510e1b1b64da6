"""Proving a backup: restoring it into a scratch engine on loopback, restarting that, and comparing.

One scratch engine stands in for each shard in turn, so the test needs no more memory than one shard has. It has
credentials and a state folder of its own, and is told nothing of the fleet.
"""

import asyncio
import shutil
import time
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

from console.backup import verify
from console.backup.history import BackupHistory
from console.backup.restore import restore
from console.backup.restore_report import GraphReport, GraphResult
from console.backup.restore_request import RestoreRequest
from console.backup.restore_tables import PlannedTable, restore_tables
from console.change.session import session
from console.graph.sql_table import TABLE
from console.rules.restore import OnExisting
from console.settings.access import Access
from console.settings.resolve import Settings
from console.settings.secrets import Secret
from console.store import audit
from console.store.backup_folder import BackupFolder
from console.store.backup_status import RestoreProof
from console.store.manifests import Manifest
from console.support import files, text
from console.support.outcome import Progress, Report
from engine_stub.process import BUNDLED, EngineProcess, local_credentials
from probes.errors import FleetError

_USE_YOURS = "To test with your own engine, add --binary, or set engine_binary in the context."
_NO_EVICTION = {"EPISTEMIC_GRAPH_MEMORY_BUDGET": str(1 << 50)}


async def prove(
    settings: Settings,
    folder: BackupFolder,
    *,
    binary: Path | None = None,
    backup: str | None = None,
    report: Report = lambda _: None,
) -> tuple[RestoreProof, list[str]]:
    """Return the result, and any notes. The result for the newest backup is recorded in the folder."""
    program = binary or settings.engine_binary or shutil.which("epistemic-graph-server")
    command = (str(Path(program).absolute()),) if program else BUNDLED
    await asyncio.to_thread(folder.require_backups)
    async with folder.lock("verify").held_async():
        history = await asyncio.to_thread(BackupHistory, folder)
        manifest = await asyncio.to_thread(folder.named, backup) if backup else history.newest
        checked = await asyncio.to_thread(verify.verify, folder, backup=manifest.id, report=report)
        faults = _faults_in_the_files(
            checked, [] if backup else [name for name in folder.damaged if name > manifest.id]
        )
        trial = _Trial(settings, history, manifest, command, report)
        if not checked.faults:
            if not program:
                await asyncio.to_thread(_require_the_bundled_engine_can_hold, folder, manifest)
            for shard in manifest.shards:
                faults += await trial.run(shard)
    engine = f"engine {trial.version or 'at ' + command[0]}" if program else "the bundled engine"
    fault = text.some([each.rstrip(".") for each in faults], 3) + "." if faults else ""
    proof = RestoreProof(
        backup=manifest.id, at=time.time(), engine=engine, graphs=trial.graphs, fault=fault, who=audit.operator()
    )
    notes = [] if program else [_USE_YOURS]
    if manifest.id == history.newest.id:
        try:
            await asyncio.to_thread(folder.record_proof, proof)
        except files.DiskError as error:
            notes.append(f"This result is not recorded: {error}")
    return proof, notes


def _require_the_bundled_engine_can_hold(folder: BackupFolder, manifest: Manifest) -> None:
    """It stores what engine 0.31 does. A failure to restore anything more would say nothing of the backup."""
    for part in manifest.shards.values():
        if part.is_usable and not (part.engine_version or "").startswith("0."):
            graphs = (folder.read(entry).rows for entry in folder.entries(part))
            if part.tables or any(rows.series or rows.blobs or rows.extras for rows in graphs):
                raise FleetError(
                    f"the bundled engine cannot hold all that engine {part.engine_version} saved, such as tables, "
                    "series and blobs, so nothing was proved",
                    _USE_YOURS,
                )


def _faults_in_the_files(checked: verify.Verified, damaged_later_backups: Sequence[str]) -> list[str]:
    return [
        *(fault.words for fault in checked.faults),
        *(f"backup {name} is damaged" for name in damaged_later_backups),
        *(f"the backup is incomplete for {shard}" for shard in checked.incomplete),
    ]


class _Trial:
    def __init__(
        self, settings: Settings, history: BackupHistory, manifest: Manifest, command: Sequence[str], report: Report
    ) -> None:
        self._settings, self._history, self._manifest = settings, history, manifest
        self._command, self._report = command, report
        self.graphs, self.version = 0, ""

    async def run(self, shard: str) -> list[str]:
        """Return what did not come back as it was saved."""
        listing = await asyncio.to_thread(self._history.listing, self._manifest, shard)
        if not (listing and self._manifest.shards[shard].is_usable):
            return []
        self._report(Progress("test restore", detail=shard))
        with files.temporary_folder("fleetctl-proof-") as scratch:
            engine = EngineProcess(self._command, scratch / "engine", local_credentials(), env=_NO_EVICTION)
            await engine.start()  # a failure here says nothing of the backup, and so is not a result
            try:
                async with Access(self._settings_for(engine, scratch), prompt=False) as access:
                    first = await self._restore(access, engine.endpoint, shard, tuple(listing), write=True)
                    await engine.kill()
                    await engine.start()
                    second = await self._restore(access, engine.endpoint, shard, tuple(listing), write=False)
            except files.DiskError:
                raise
            except FleetError as error:
                return [f"{shard}: {error.cause}"]
            finally:
                await engine.kill()
        self.graphs += len(listing)
        if failed := [f"{each.graph}: {each.why}" for each in first if each.result.is_a_failure]:
            return failed
        differing = [each for each in second if each.result is not GraphResult.UNCHANGED]
        return [f"{each.graph} differs after a restart" for each in differing if not each.version or each.version.nodes]

    def _settings_for(self, engine: EngineProcess, scratch: Path) -> Settings:
        credentials, ours = engine.credentials, self._settings
        key = {name: secret for name, secret in ours.secrets.items() if name == "backup_key"}
        return Settings(
            endpoints=(engine.endpoint,),
            secrets={"secret": Secret("secret", credentials.secret), **key},
            tenant=credentials.tenant,
            policy_version=credentials.policy_version,
            state_dir=scratch / "state",
            record=False,
            placement_given=True,
            max_snapshot=ours.max_snapshot,
            memory_limit=ours.memory_limit,
            move_timeout=ours.move_timeout,
        )

    async def _restore(
        self, access: Access, endpoint: str, shard: str, graphs: tuple[str, ...], *, write: bool
    ) -> list[GraphReport]:
        manifest = self._manifest
        request = RestoreRequest(self._history.folder.path, graphs=graphs, backup=manifest.id, shard=endpoint)
        done = await restore(access, replace(request, dry_run=not write))
        tables = [
            PlannedTable(name, manifest, shard, True, GraphReport(TABLE + name, endpoint, GraphResult.RESTORED))
            for name in manifest.shards[shard].tables
        ]
        async with session(access, [endpoint]) as opened:
            self.version = opened.shards[endpoint].client.version
            await restore_tables(opened, self._history, tables, OnExisting.SET_ASIDE, write=write)
        return [*done.graphs.values(), *(each.report for each in tables)]
