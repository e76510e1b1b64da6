"""A folder of backups, on this host or in a bucket, and perhaps encrypted.

graphs/    a snapshot file for each content that a graph has had
tables/    the same for SQL tables
shards/    lists of the snapshot files: what one shard held
backups/   a manifest for each run, which names a list for each shard. It is written last
"""

import contextlib
import functools
import hashlib
import re
import time
from collections.abc import Callable, Iterable, Mapping
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace
from pathlib import Path
from typing import Self

import msgspec

from console.graph.content import Content
from console.graph.sql_table import SqlTable
from console.settings.resolve import Settings
from console.store import archive, encryption, graph_lists, manifests, storage
from console.store.archive import DamagedArchive, Header
from console.store.backup_status import RestoreProof
from console.store.encryption import BackupKey, EncryptedStorage
from console.store.folder_lock import FolderLock
from console.store.graph_lists import ListReader, SavedGraph
from console.store.manifests import Manifest, Part
from console.store.storage import Storage
from console.support import files, moments, text
from console.support.command import Command
from console.support.places import BucketUrl, Place
from probes.errors import FleetError, InputError

GRAPHS, TABLES, LISTS, MANIFESTS = "graphs", "tables", "shards", "backups"
_MANIFEST = re.compile(r"\d{8}T\d{6}\.\d{6}Z\.json")  # so not ._ID.json, nor a sync tool's copy
_PIECE = re.compile(r"[\w-]*[0-9a-f]{24}\.(snap|json|table)")
_SCRATCH = re.compile(r"\.[0-9a-f]{16}\.tmp")
_KEY_MARK = re.compile(r"key-[0-9a-f]{12}")
_PROOF = "proof.json"
_READS_AT_ONCE = 16
_RECENT = 3


class BackupFolder:
    """Its methods block. They raise `files.DiskError` for a file that cannot be reached, which is never damage."""

    def __init__(self, path: Place, settings: Settings | None = None, *, prompt: bool = True) -> None:
        self.path, self._settings, self._prompt = path, settings or Settings(), prompt
        self.lists = ListReader(lambda name: self._read(self._name(LISTS, name)), functools.partial(self.locate, LISTS))
        self.damaged: dict[str, files.Damaged] = {}  # by id, the manifests that `backups` could not use

    @classmethod
    def holding(cls, file: Path) -> Self | None:
        """Return the folder that this snapshot file belongs to, if any."""
        return cls(file.resolve().parent.parent) if file.resolve().parent.name == GRAPHS else None

    # Opening it

    @functools.cached_property
    def _plain(self) -> Storage:
        return storage.at(self.path)

    @functools.cached_property
    def _our_key(self) -> BackupKey | None:
        secret = self._settings.secrets.get("backup_key")
        return BackupKey(secret.read(prompt=self._prompt)) if secret else None

    @functools.cached_property
    def _key(self) -> BackupKey | None:
        """Return the key of this folder.

        An empty file in it names that key, so that a wrong one never passes for damage.
        """
        marks = list(filter(_KEY_MARK.fullmatch, self._plain.list()))
        if not marks and not any(name.endswith(encryption.SUFFIX) for name in self._plain.list(MANIFESTS)):
            return None
        if self._our_key is None:
            advice = "Set backup_key_file in the context, or FLEETCTL_BACKUP_KEY."
            raise FleetError(f"the backups in {self.path} are encrypted, and no backup_key is set", advice)
        if marks and f"key-{self._our_key.id}" not in marks:
            advice = f"Give the key with which they were made. {Command('doctor')} shows where this one came from."
            raise FleetError(f"the backup_key is the wrong key for the backups in {self.path}", advice)
        return self._our_key

    @functools.cached_property
    def storage(self) -> Storage:
        return EncryptedStorage(self._plain, self._key, self.path) if self._key else self._plain

    def prepare_for_a_backup(self) -> None:
        """Refuse to store data more openly than the context asks. A new folder takes the context's key."""
        key = self._our_key
        if key is None and isinstance(self.path, BucketUrl) and not self._settings.backup_unencrypted:
            raise FleetError(
                f"refused: backups in {self.path} would not be encrypted, as no backup_key is set. Nothing was saved",
                f"Run {Command('snapshot', 'keygen', '-o', 'FILE')}, and set backup_key_file in the context. To do "
                "without a key, set backup_unencrypted = true there.",
            )
        if self._key is None and key:
            if self._plain.list(GRAPHS) or self.ids():
                raise FleetError(
                    f"refused: a backup_key is set, but {self.path} is not encrypted. Nothing was saved",
                    "Back up into a new folder. You can still restore from this one, and prune it.",
                )
            self._plain.put(f"key-{key.id}", [b""])
            self._key, self.storage = key, EncryptedStorage(self._plain, key, self.path)

    def lock(self, purpose: str) -> FolderLock:
        return FolderLock(self.storage, self.path, purpose)

    # Files

    @staticmethod
    def _name(folder: str, file: str) -> str:
        return f"{folder}/{file.rpartition('/')[2]}"

    def locate(self, folder: str, file: str) -> Place:
        return self._locate(self._name(folder, file))

    def _locate(self, name: str) -> Place:
        return self.path / (name + encryption.SUFFIX if self._key else name)

    def _read(self, name: str) -> bytes:
        try:
            with self.storage.open(name) as file:
                return file.read()
        except FileNotFoundError:
            raise files.Missing(self._locate(name), "No such file or directory") from None
        except OSError as error:
            raise files.DiskError(self._locate(name), error, "read") from None

    def _add(self, folder: str, suffix: str, data: bytes) -> str:
        """Store a file under a name that follows from its content, and return that name."""
        name = (self._key.name_for(data) if self._key else hashlib.sha256(data).hexdigest()[:24]) + suffix
        with contextlib.suppress(files.Damaged):
            if self._read(f"{folder}/{name}") == data:
                return name
        self.storage.put(f"{folder}/{name}", [data])
        return name

    def pieces(self) -> dict[str, int]:
        """Return the size of every file that backups may need, by its name under the folder."""
        listed = {folder: self.storage.list(folder, details=True) for folder in (GRAPHS, TABLES, LISTS)}
        return {
            f"{at}/{name}": info.size for at in listed for name, info in listed[at].items() if _PIECE.fullmatch(name)
        }

    def delete_scratch_files(self) -> None:
        """Delete what killed runs left half written. Hold the folder alone."""
        for folder in (GRAPHS, TABLES, LISTS, MANIFESTS):
            self._plain.delete([f"{folder}/{name}" for name in filter(_SCRATCH.fullmatch, self._plain.list(folder))])

    # Manifests

    def _etags(self) -> dict[str, str]:
        listed = self.storage.list(MANIFESTS)
        return {name[:-5]: listed[name].etag for name in sorted(filter(_MANIFEST.fullmatch, listed), reverse=True)}

    def ids(self) -> list[str]:
        """Return the backups' ids by name, which is not always the order in which they were made."""
        return list(self._etags())

    def require_backups(self) -> None:
        if self.ids():
            return
        if self._plain.list(GRAPHS):
            raise FleetError(f"no backup in {self.path} was ever completed", "Run `snapshot save --all` to its end.")
        raise InputError(f"{self.path} is not a folder of backups", "Give the one that `snapshot save --all` wrote to.")

    def named(self, backup: str) -> Manifest:
        if backup not in self.ids():
            listing = Command("snapshot", "list", self.path)
            by_time = (
                f" To restore from the last backup up to a time, give --at {text.quote(backup)}."
                if moments.is_one(backup)
                else ""
            )
            raise InputError(f"no backup has the id '{backup}'", f"{listing} shows the ids.{by_time}")
        return self.manifest(backup)

    def manifest(self, backup: str) -> Manifest:
        return manifests.decode(self._read(self.manifest_name(backup)), self._locate(self.manifest_name(backup)))

    @staticmethod
    def manifest_name(backup: str) -> str:
        return f"{MANIFESTS}/{backup}.json"

    def backups(self) -> list[Manifest]:
        """Return the backups, newest first. Those that are left out are in `damaged`."""
        self.damaged, etags = {}, self._etags()
        with ThreadPoolExecutor(_READS_AT_ONCE) as pool:
            found = list((pool.map if any(etags.values()) else map)(self._manifest, etags, etags.values()))
        if any(etags.values()):
            self._forget_copies(but=etags)
        return manifests.newest_first([backup for backup in found if backup])

    def recent_backups(self, before_each: Callable[[], None] = lambda: None) -> list[Manifest]:
        """Return enough of the newest to date each shard's last complete backup. This goes by their ids' clock."""
        found: list[Manifest] = []
        whole, dated = set[str](), 0
        for name, etag in self._etags().items():
            before_each()
            if backup := self._manifest(name, etag):
                found.append(backup)
                dated += backup.started_at <= time.time() + manifests.CLOCK_SLACK_S
                whole |= {shard for shard, part in backup.shards.items() if part.is_whole}
                if dated >= _RECENT and backup.shards.keys() <= whole:
                    break
        return manifests.newest_first(found)

    def _manifest(self, backup: str, etag: str) -> Manifest | None:
        """This account keeps a copy of each manifest in a bucket, as every backup reads them all."""
        name, copy = self.manifest_name(backup), self._copies / files.name_for(backup + etag)
        with contextlib.suppress(OSError, files.Damaged):
            if etag:
                return manifests.decode(copy.read_bytes(), copy)
        try:
            found = manifests.decode(data := self._read(name), self._locate(name))
        except files.Missing:  # a prune has just deleted it
            return None
        except files.Damaged as error:
            self.damaged[backup] = error
            return None
        with contextlib.suppress(files.DiskError):
            if etag:
                files.write_private(copy, data, durable=False)
        return found if found.id == backup else None

    @functools.cached_property
    def _copies(self) -> Path:
        return self._settings.state_dir / "manifests" / files.name_for(str(self.path))

    def _forget_copies(self, *, but: Mapping[str, str]) -> None:
        wanted = {files.name_for(backup + etag) for backup, etag in but.items()}
        with contextlib.suppress(files.DiskError):
            copies = storage.LocalStorage(self._copies)
            copies.delete([name for name in copies.list() if name not in wanted])

    def add_manifest(self, manifest: Manifest) -> None:
        self.storage.put(self.manifest_name(manifest.id), [files.sealed(msgspec.to_builtins(manifest))])

    def proof(self) -> RestoreProof | None:
        with contextlib.suppress(files.Damaged, ValueError):
            return msgspec.convert(files.unsealed(self._read(_PROOF), 1, self._locate(_PROOF)), RestoreProof)
        return None

    def record_proof(self, proof: RestoreProof) -> None:
        self.storage.put(_PROOF, [files.sealed(msgspec.to_builtins(proof))])

    # Lists, graphs and tables

    def entries(self, part: Part) -> list[SavedGraph]:
        return [] if part.contents is None else self.lists.entries(part.contents)

    def add_list(self, entries: Iterable[SavedGraph]) -> str:
        return graph_lists.write(entries, functools.partial(self._add, LISTS, ".json"))

    def last_saved(self, backups: Iterable[Manifest], shard: str) -> tuple[Part, set[str]] | None:
        """Return a shard's newest part from before any loss, and the graphs that backups have had content of."""
        for backup in backups:
            part = backup.shards.get(shard)
            if part and part.is_usable:
                with contextlib.suppress(files.Damaged):
                    return part, {*part.emptied, *(entry.graph for entry in self.entries(part) if entry.nodes)}
        return None

    def file(self, entry: SavedGraph) -> Place:
        return self.locate(GRAPHS, entry.file)

    def _opener(self, entry: SavedGraph) -> archive.Opener:
        return functools.partial(self.storage.open, self._name(GRAPHS, entry.file))

    def header(self, entry: SavedGraph, *, checked: bool = False) -> Header:
        return archive.header_of(self.file(entry), self._opener(entry), checked=checked)

    def read(self, entry: SavedGraph) -> Content:
        _, content = archive.read(self.file(entry), self._opener(entry))
        if content.seen.digest != entry.digest:
            raise DamagedArchive(f"{self.file(entry)} is not the content that was saved", "Use another copy of it.")
        return content

    def if_intact(self, entry: SavedGraph) -> SavedGraph | None:
        """Return the entry, with its file's etag, unless that file is damaged or missing."""
        with contextlib.suppress(FileNotFoundError, DamagedArchive):
            etag = self.storage.etag(self._name(GRAPHS, entry.file))
            if (etag and etag == entry.etag) or self.header(entry, checked=True).digest == entry.digest:
                return entry if etag == entry.etag else replace(entry, etag=etag)
        return None

    def add_graph(self, header: Header, content: Content) -> SavedGraph:
        """Its file is not sure to be on disk until `sync`."""
        name = archive.file_name(header, content)
        name = f"{self._key.name_for(name.encode())}.snap" if self._key else name
        entry = SavedGraph(header.graph, header.type, name, header.digest, header.nodes, content.seen.size)
        if kept := self.if_intact(entry):
            return kept
        return replace(
            entry, etag=self.storage.put(f"{GRAPHS}/{name}", archive.encoded(header, content), durable=False)
        )

    def sync(self, graph_files: Iterable[str]) -> None:
        self.storage.sync([f"{GRAPHS}/{name}" for name in graph_files])

    def add_table(self, table: SqlTable) -> str:
        return self._add(TABLES, ".table", table.packed())

    def read_table(self, file: str) -> SqlTable:
        try:
            return SqlTable.unpacked(self._read(self._name(TABLES, file)))
        except ValueError as error:
            raise files.Damaged(self.locate(TABLES, file), str(error)) from None
