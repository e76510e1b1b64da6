"""A folder of backups.

graphs/    a snapshot file for each content that a graph has had
shards/    lists of those files: what one shard held. Named for their content too, so backups share them
backups/   a manifest for each run, which names a list for each shard. It is written last
"""

import contextlib
import fcntl
import hashlib
import os
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from pathlib import Path

from console.graph.content import Content
from console.store import manifests
from console.store.archive import Archive, DamagedArchive
from console.store.manifests import Manifest, Part
from console.support import codec, files, moments, text
from console.support.command import Command
from probes.errors import FleetError, InputError

LISTS = "shards"


@dataclass(frozen=True, slots=True)
class SavedGraph:
    """One graph as one shard held it."""

    graph: str
    type: str
    file: str
    digest: str
    nodes: int
    bytes: int  # of its export
    raw: str = ""  # a hash of that, which spares the next run decoding it again


class BackupFolder:
    """Its methods block."""

    def __init__(self, path: Path) -> None:
        self.path = path
        self.store = Archive(path, "graphs")

    @classmethod
    def holding(cls, file: Path) -> "BackupFolder | None":
        """The one that this snapshot file belongs to, if any."""
        folder = cls(file.resolve().parent.parent)
        return folder if folder.store.folder == file.resolve().parent else None

    def require_backups(self) -> None:
        if manifests.paths(self.path):
            return
        if self.store.folder.is_dir():
            raise FleetError(f"no backup in {self.path} was ever completed", "Run `snapshot save --all` to its end.")
        raise InputError(f"{self.path} is not a folder of backups", "Give the one that `snapshot save --all` wrote to.")

    def named(self, backup: str) -> Manifest:
        paths = {path.stem: path for path in manifests.paths(self.path)}
        if backup not in paths:
            listing = Command("snapshot", "list", self.path)
            by_time = (
                f" To restore from the last backup up to a time, give --at {text.quote(backup)}."
                if moments.is_one(backup)
                else ""
            )
            raise InputError(f"no backup has the id '{backup}'", f"{listing} shows the ids.{by_time}")
        return manifests.load(paths[backup])

    @contextlib.contextmanager
    def in_use(self, *, alone: bool = False) -> Iterator[None]:
        """Pruning runs `alone`, as it would take a running backup's files for leftovers."""
        descriptor = os.open(self.path, os.O_RDONLY)
        try:
            try:
                fcntl.flock(descriptor, (fcntl.LOCK_EX if alone else fcntl.LOCK_SH) | fcntl.LOCK_NB)
            except BlockingIOError:
                raise FleetError(f"{self.path} is being written or pruned", "Run this again when that ends.") from None
            yield
        finally:
            os.close(descriptor)

    def list_path(self, part: Part) -> Path:
        return self.path / LISTS / Path(part.contents or "").name

    def entries(self, part: Part) -> list[SavedGraph]:
        if part.contents is None:
            return []
        path = self.list_path(part)
        try:
            return codec.decode(list[SavedGraph], files.read_sealed(path, manifests.FORMAT).get("graphs"))
        except ValueError as error:
            raise files.Damaged(path, str(error)) from None

    def last_saved(self, backups: Iterable[Manifest], shard: str) -> tuple[Part, set[str]] | None:
        """Return a shard's newest part from before any loss, and the graphs that backups have had content of."""
        for backup in backups:
            part = backup.shards.get(shard)
            if part and part.is_usable:
                with contextlib.suppress(files.Damaged):
                    return part, {*part.emptied, *(entry.graph for entry in self.entries(part) if entry.nodes)}
        return None

    def file(self, entry: SavedGraph) -> Path:
        return self.store.folder / Path(entry.file).name

    def read(self, entry: SavedGraph) -> Content:
        content = self.store.read(entry.file)
        if content.seen.digest != entry.digest:
            raise DamagedArchive(f"{self.file(entry)} is not the content that was saved", "Use another copy of it.")
        return content

    def add_list(self, entries: Iterable[SavedGraph]) -> str:
        graphs = codec.encode(sorted(entries, key=lambda entry: entry.graph))
        data = files.sealed({"format": manifests.FORMAT, "graphs": graphs})
        name = f"{hashlib.sha256(data).hexdigest()[:24]}.json"
        files.write_private(self.path / LISTS / name, data)
        return name

    def add_manifest(self, manifest: Manifest) -> None:
        files.write_private(self.manifest_path(manifest), files.sealed(codec.encode(manifest)))

    def manifest_path(self, manifest: Manifest) -> Path:
        return self.path / manifests.FOLDER / f"{manifest.id}.json"
