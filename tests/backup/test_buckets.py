"""Encrypted backups in object storage."""

import asyncio
import threading
from datetime import timedelta

import pyrage
import pytest

from console.settings.secrets import Secret
from console.store import encryption, storage
from console.store.backup_folder import BackupFolder
from console.support import files, places
from probes.errors import FleetError
from tests.helpers.bucket import bucket as a_bucket
from tests.helpers.graphs import until
from tests.helpers.rig import environment, fleetctl


@pytest.fixture
def bucket(monkeypatch, tmp_path):
    encryption.write_new_key(tmp_path / "key")
    with a_bucket() as made:
        made.key = (tmp_path / "key").read_text()
        for name, value in made.env.items():
            monkeypatch.setenv(name, value)
        monkeypatch.setenv("FLEETCTL_BACKUP_KEY", made.key)
        yield made


def use(site, bucket):
    site.folder = places.parse(bucket.url)
    site.rig.configure(secrets={**site.rig.settings.secrets, "backup_key": Secret("backup_key", bucket.key)})
    return BackupFolder(site.folder, site.rig.settings)


async def test_a_new_host_restores_the_fleet_from_the_url_and_the_key(site, bucket):
    await site.ok("context", "add", "prod", "--backup-dir", bucket.url + "/", "--endpoints", ",".join(site.clients))
    await site.ok("snapshot", "save", "--all")
    stored = bucket.objects()
    assert stored and not [name for name, data in stored.items() if b"tenant" in name.encode() + data]
    identity = pyrage.x25519.Identity.from_str(bucket.key.split()[-1])
    assert pyrage.decrypt(next(data for name, data in stored.items() if "/graphs/" in name), [identity]).startswith(
        b"fleetctl snapshot"
    )
    await site.come_back(site.its[0])
    bucket.requests.clear()
    assert (await site.ok("snapshot", "save", "--all", "-o", bucket.url, "--json")).json["stored"] == 1
    assert not [path for method, path in bucket.requests if method == "GET" and "/graphs/" in path]
    await site.wipe()
    await site.ok("recover", site.first, "--yes", account="new")
    assert await site.held() == site.expected()
    pruned = await site.ok("snapshot", "prune", bucket.url, "--older-than", 0, "--yes", "--json", account="new")
    assert len(pruned.json["backups"]) == 1
    assert (await site.ok("snapshot", "verify", bucket.url, "--restore", "--json")).json["graphs"] >= len(site.graphs)
    status = await site.ok("status", "--json", "--sample", 0, env={"FLEETCTL_BACKUP_DIR": bucket.url})
    assert status.json["backup"]["proof"]["ok"] and status.json["backup"]["age_s"] is not None
    assert not [name for name in bucket.objects() if "lock-" in name]


async def test_a_wrong_or_missing_key_is_never_called_damage(site, bucket, tmp_path):
    refused = await site.run("snapshot", "save", "--all", "-o", bucket.url, env={"FLEETCTL_BACKUP_KEY": ""})
    assert refused.code == 1 and "keygen" in refused.err and not bucket.objects()
    use(site, bucket)
    await site.back_up()
    await site.ok("snapshot", "keygen", "-o", tmp_path / "other")
    assert (await site.run("snapshot", "keygen", "-o", tmp_path / "other")).code == 2
    before = bucket.objects()
    for key, words in (((tmp_path / "other").read_text(), "wrong key"), ("", "no backup_key"), ("abc", "not one age")):
        commands = (["verify"], ["list"], ["restore", "--yes"], ["prune", "--yes"], ["save", "--all", "-o"])
        runs = (site.run("snapshot", *each, bucket.url, env={"FLEETCTL_BACKUP_KEY": key}) for each in commands)
        for done in await asyncio.gather(*runs):
            assert done.code and words in done.err and "damaged" not in done.err and "AGE-SECRET-KEY-1Q" not in done.err
    assert bucket.objects() == before


async def test_a_key_is_not_mixed_into_a_plain_folder_and_a_changed_file_is_mended(site, bucket):
    await site.back_up()
    local, folder = site.folder, use(site, bucket)
    with pytest.raises(FleetError, match="is not encrypted"):
        BackupFolder(local, site.rig.settings).prepare_for_a_backup()
    part = (await site.back_up()).manifest.shards[site.first]
    name = f"graphs/{folder.entries(part)[-1].file}.age"
    storage.at(site.folder).put(name, [bucket.objects()[f"prod/{name}"][:-1]])
    assert "damaged" in (await site.run("snapshot", "verify", bucket.url)).out
    await site.back_up()
    await site.ok("snapshot", "verify", bucket.url)


@pytest.mark.parametrize("trouble", [403, 500, "silence"])
async def test_a_failing_bucket_is_an_error_and_leaves_no_backup(site, bucket, monkeypatch, trouble):
    monkeypatch.setattr(storage, "RETRY_FOR", timedelta(milliseconds=1))
    folder, ended = use(site, bucket), threading.Event()
    await site.back_up()
    await site.come_back(site.its[0])
    if trouble == "silence":
        monkeypatch.setattr(storage, "READ_TIMEOUT", timedelta(seconds=2))
        bucket.interfere = lambda _, path: "/graphs/" in path and ended.wait() and 500
    else:
        bucket.interfere = lambda _, path: "/graphs/" in path and trouble
    for attempt in (site.back_up, lambda: site.restore(graph=site.its[0], merge=True)):
        with pytest.raises(files.DiskError) as raised:
            await attempt()
        assert "damaged" not in str(raised.value) and "test-key-id" not in str(raised.value)
    ended.set()
    assert len(folder.ids()) == 1


async def test_a_kill_in_mid_upload_leaves_nothing_in_the_way(site, bucket):
    folder, killed = use(site, bucket), threading.Event()
    bucket.interfere = lambda method, path: method == "PUT" and "/shards/" in path and killed.wait() and 500
    env = environment(site.credentials, site.rig.settings.endpoints)
    process = await fleetctl("snapshot", "save", "--all", "-o", bucket.url, env=env, wait=False)
    await until(lambda: any(method == "PUT" and "/shards/" in path for method, path in bucket.requests))
    process.kill()
    await process.wait()
    bucket.interfere = lambda *_: None
    killed.set()
    assert folder.ids() == [] and "ever completed" in (await site.run("snapshot", "verify", bucket.url)).err
    await site.back_up()
    await site.ok("snapshot", "prune", bucket.url, "--yes")
    await site.ok("snapshot", "verify", bucket.url)


def test_a_large_file_goes_up_in_parts(bucket):
    key = encryption.BackupKey(bucket.key.replace("\n", "\r\n"))
    place = places.parse(bucket.url)
    store = encryption.EncryptedStorage(storage.at(place), key, place)
    store.put("large", [bytes(range(256)) * 4096] * 12)
    with store.open("large") as file:
        assert file.read() == bytes(range(256)) * 4096 * 12
