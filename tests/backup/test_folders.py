"""Retention, locks, and folders as people keep them."""

import asyncio
import errno
import os
import shutil
import stat
import time
from dataclasses import replace
from datetime import UTC, datetime, timedelta
from pathlib import Path
from unittest import mock

import pytest

from console.backup import create, retention, verify
from console.backup.history import BackupHistory
from console.backup.retention import RetentionPolicy
from console.settings.access import Access
from console.store import audit, folder_lock, storage
from console.store.backup_folder import BackupFolder
from console.store.graph_lists import SavedGraph
from console.store.manifests import Manifest, Part
from console.support import files
from probes.errors import FleetError
from tests.helpers.graphs import until


def dated_backups(path, times, shards=lambda _: ["a"]):
    folder = BackupFolder(path)
    part = Part(contents=folder.add_list([]))
    for number, at in enumerate(times, start=1):
        folder.add_manifest(
            Manifest(
                id=at.strftime("%Y%m%dT%H%M%S.%fZ"),
                sequence=number,
                started_at=at.timestamp(),
                finished_at=at.timestamp() + 1,
                endpoints=tuple(shards(number)),
                shards=dict.fromkeys(shards(number), part),
            )
        )
    return folder


def test_rules_mean_what_restics_do(tmp_path):
    start = datetime(2025, 10, 30, 5, tzinfo=UTC)
    folder = dated_backups(tmp_path, [start + timedelta(hours=12 * n) for n in range(24) if n not in (20, 21)])
    kept = retention.plan(folder, RetentionPolicy(periods={"hourly": 2, "daily": 3, "weekly": 2, "monthly": 3})).kept
    assert {name[4:11]: reasons for name, reasons in kept.items()} == {
        "1110T17": ["newest", "hourly", "daily", "weekly", "monthly"],
        "1110T05": ["hourly"],
        "1108T17": ["daily", "weekly"],
        "1107T17": ["daily"],
        "1031T17": ["monthly"],
        "1030T05": ["oldest monthly"],
    }


def test_a_retired_shards_backups_expire(tmp_path):
    times = [datetime(2025, 1, day, tzinfo=UTC) for day in (1, 2, 3)]
    folder = dated_backups(tmp_path, times, lambda number: ["a", "b"] if number == 1 else ["a"])
    assert len(retention.plan(folder, RetentionPolicy(within_s=86400)).kept) == 1


async def test_a_dry_run_gives_reasons_and_an_open_loss_keeps_its_last_good_backup(site):
    good = (await site.back_up()).manifest.id
    await site.wipe()
    for _ in range(2):
        await site.back_up()
    site.write_config(f'backup_dir = "{site.folder}"', "keep_hourly = 1")
    said = await site.ok("snapshot", "prune", "--backups", "--dry-run", "--json")
    reasons = {each["id"]: each["reasons"] for each in said.json["kept"]}
    assert f"last before the open loss of {site.first}" in reasons[good] and len(said.json["backups"]) == 1
    assert len(BackupFolder(site.folder).ids()) == 3


def test_one_change_adds_one_page_and_a_damaged_page_is_no_deletion(tmp_path):
    folder = BackupFolder(tmp_path)
    entries = [SavedGraph(f"g{n}", "Agent", f"{n}.snap", "d" * 64, 1, 1, "r" * 64) for n in range(1000)]
    folder.add_list(entries)
    before = set(tmp_path.glob("shards/*"))
    name = folder.add_list([replace(entries[0], nodes=2), *entries[1:]])
    added = set(tmp_path.glob("shards/*")) - before
    assert len(added) == 2 and sum(path.stat().st_size for path in added) < 25_000
    assert BackupFolder(tmp_path).lists.entry(name, "g0").nodes == 2
    next(path for path in added if path.name != name).unlink()
    backup = Manifest(id="1", started_at=0, finished_at=0, endpoints=("a",), shards={"a": Part(contents=name)})
    history = BackupHistory(BackupFolder(tmp_path), [backup])
    assert not history.is_sound(backup, "a") and history.version(backup, "a", "g0") is None
    assert 900 < len(list(history.graphs_on(backup, "a"))) < 1000


async def test_a_backup_waits_for_a_prune_and_a_prune_for_a_backup(site, monkeypatch):
    await site.back_up()
    folder, waits = BackupFolder(site.folder), []
    async with Access(site.rig.settings) as access:
        with folder.lock("prune").held():
            backup = asyncio.ensure_future(
                create.back_up(access, create.BackupRequest(site.folder), waiting=waits.append)
            )
            await until(lambda: waits)
            assert f"the prune that {audit.operator()} began" in waits[0] and len(folder.ids()) == 1
        await backup
    monkeypatch.setattr(folder_lock, "PRUNE_WAITS_S", 0)
    with folder.lock("backup").held(), pytest.raises(FleetError, match="in use by the backup that"):
        site.prune()
    assert len(folder.ids()) == 2


async def test_a_silent_holders_lock_expires_and_a_backup_that_lost_its_own_does_not_count(site, monkeypatch):
    await site.back_up()
    lock = site.folder / f"lock-alone-{'0' * 16}.json"
    lock.write_text('{"machine": "another", "pid": 1, "purpose": "prune", "who": "a@b", "since": 0}')
    os.utime(lock, (time.time() - 600,) * 2)
    await site.back_up()
    assert not lock.exists()
    real, add_list = folder_lock._now, BackupFolder.add_list

    def after_a_long_pause(*args):
        monkeypatch.setattr(folder_lock, "_now", lambda: real() + 1000)
        return add_list(*args)

    monkeypatch.setattr(BackupFolder, "add_list", after_a_long_pause)
    with pytest.raises(FleetError, match="could not renew its lock"):
        await site.back_up()
    assert len(BackupFolder(site.folder).ids()) == 2


@pytest.mark.parametrize("part", ["backups", "shards", "graphs"])
async def test_permission_denied_is_neither_damage_nor_absence(site, monkeypatch, part):
    await site.back_up()
    older = set(site.folder.rglob("*"))
    await site.come_back(site.its[0])
    await site.back_up()
    denied, real = set(site.folder.glob(f"{part}/*")) - older, Path.open

    def guarded(path, *args, **options):
        if path in denied:
            raise PermissionError(errno.EACCES, "Permission denied")
        return real(path, *args, **options)

    monkeypatch.setattr(Path, "open", guarded)
    await site.wipe()
    for attempt in (site.prune, lambda: verify.verify(BackupFolder(site.folder))):
        with pytest.raises(files.DiskError, match=r"Permission denied.*permissions"):
            attempt()
    with pytest.raises(files.DiskError, match="Permission denied"):
        await site.restore(site.first)


@pytest.mark.parametrize(("mode", "files_get"), [(0o2750, 0o640), (0o770, 0o640), (0o755, 0o600), (0o700, 0o600)])
async def test_a_folder_for_a_group_stays_readable_by_it(site, mode, files_get):
    site.folder.mkdir()
    site.folder.chmod(mode)
    await site.back_up()
    modes = {path.is_dir(): stat.S_IMODE(path.stat().st_mode) for path in site.folder.rglob("*")}
    assert modes == {False: files_get, True: mode if files_get == 0o640 else 0o700}


async def test_strangers_files_are_ignored_and_a_damaged_manifest_is_listed(site):
    first, _ = [(await site.back_up()).manifest.id for _ in range(2)]
    manifest = site.folder / "backups" / f"{first}.json"
    shutil.copy(manifest, manifest.with_name(f"{first} (conflicted copy).json"))
    for path in list(site.folder.glob("*/*")):
        path.with_name(f"._{path.name}").write_bytes(b"\0\5\26\7")
    assert (await site.ok("snapshot", "verify", site.folder, "--json")).json["backups"] == 2
    assert (await site.ok("snapshot", "prune", site.folder, "--yes", "--json")).json["deleted"] == []
    manifest.write_text("{")
    assert f"{first}  " in (listed := await site.ok("snapshot", "list", site.folder)).out and "damaged" in listed.out


async def test_a_share_that_cannot_sync_a_folder_takes_backups(site, monkeypatch):
    real = os.fsync

    def only_files(descriptor):
        if stat.S_ISDIR(os.fstat(descriptor).st_mode):
            raise OSError(errno.EINVAL, "Invalid argument")
        real(descriptor)

    monkeypatch.setattr(os, "fsync", only_files)
    assert (await site.back_up()).manifest.is_whole


async def test_prune_covers_finished_journals_and_the_audit_trail(site):
    new, _ = await site.add_shard()
    await site.rig.make_plan(add=(new,))
    await site.rig.steps("copy")
    state = site.rig.settings.state_dir
    env = {"XDG_STATE_HOME": str(state.parent)}
    words = ("snapshot", "prune", "--older-than", 0, "--yes", "--json")
    assert (await site.ok(*words, env=env)).json["journals"] == []
    await site.rig.steps("cutover", "cleanup")
    with audit.path(site.rig.settings).open("a") as trail:
        trail.write('{"at": "2020-01-01T00:00:00Z", "context": null}\n{"at": "2020-01-01T00:00:00Z", "context": "b"}\n')
    assert len((await site.ok(*words, env=env)).json["journals"]) == 1 and not list(state.glob("rebalances/*"))
    assert [each["context"] for each in audit.read(site.rig.settings) if each["at"] < "2021"] == ["b"]


async def test_a_failed_proof_is_recorded_and_raises_a_finding(site):
    part = (await site.back_up()).manifest.shards[site.first]
    folder = BackupFolder(site.folder)
    folder.file(folder.entries(part)[-1]).unlink()
    assert (await site.run("snapshot", "verify", site.folder, "--restore")).code == 1
    env = {"FLEETCTL_BACKUP_DIR": str(site.folder)}
    finding = (await site.findings(env=env))["proof_failed"]
    await site.back_up()
    await site.ok(*finding["command"].split()[1:], listed=["tcp://127.0.0.1:1"])
    assert "proof_failed" not in await site.findings(env=env)


def test_every_file_of_a_backup_is_synced_and_then_its_folder(tmp_path):
    names = [f"graphs/{number}.snap" for number in range(100)]
    with mock.patch.object(files, "sync") as sync:
        storage.at(tmp_path).sync(names)
    *synced, last = (call.args[0] for call in sync.call_args_list)
    assert sorted(synced) == sorted(tmp_path / name for name in names) and last == tmp_path / "graphs"
