"""What a backup folder says of itself: a manifest for each run that ended. `backup/` writes them."""

from collections.abc import Collection, Iterator, Mapping
from dataclasses import dataclass, field
from pathlib import Path

from console.support import codec, files
from probes.errors import FleetError

FORMAT = 1
FOLDER = "backups"


@dataclass(frozen=True)
class BackupAge:
    folder: str
    whole_at: Mapping[str, float | None] = field(default_factory=dict)  # when each shard was last saved whole
    error: str | None = None

    @property
    def lacking(self) -> list[str]:
        """The shards that have no whole backup."""
        return [shard for shard, at in self.whole_at.items() if at is None]

    @property
    def at(self) -> float | None:
        """None if any shard has no whole backup."""
        times = [at for at in self.whole_at.values() if at is not None]
        return min(times) if times and len(times) == len(self.whole_at) else None


@dataclass(frozen=True, kw_only=True)
class Part:
    """One shard in one backup."""

    contents: str | None = None  # the file that lists its graphs; None if it could not be asked
    graphs: int = 0
    engine_version: str | None = None
    error: str | None = None  # why any of its graphs may be missing or short
    failed: Mapping[str, str] = field(default_factory=dict)  # graph to why it was not saved
    after_a_loss: bool = False  # it had lost what the backup before has of it
    notes: tuple[str, ...] = ()

    @property
    def is_usable(self) -> bool:
        return self.contents is not None and not self.after_a_loss

    @property
    def is_whole(self) -> bool:
        return self.is_usable and not (self.error or self.failed)


@dataclass(frozen=True, kw_only=True)
class Manifest:
    format: int = FORMAT
    id: str  # which sorts by time
    started_at: float
    finished_at: float
    context: str | None = None
    operator: str = ""
    endpoints: tuple[str, ...]  # the list that clients used
    affinity: str | None = None  # the groups, or None without affinity
    shards: Mapping[str, Part]

    @property
    def is_whole(self) -> bool:
        return all(part.is_whole for part in self.shards.values())


def paths(folder: Path) -> list[Path]:
    """Newest first."""
    return sorted((folder / FOLDER).glob("*.json"), reverse=True)


def load(path: Path) -> Manifest:
    document = files.read_sealed(path, FORMAT)
    try:
        return codec.decode(Manifest, document)
    except ValueError as error:
        raise files.Damaged(path, str(error)) from None


def readable(folder: Path) -> Iterator[Manifest]:
    """Newest first, less any that are damaged."""
    for path in paths(folder):
        try:
            yield load(path)
        except files.Damaged:
            continue


def newest_whole(folder: Path, shards: Collection[str]) -> dict[str, Manifest]:
    """For each of these shards, the newest backup that has all of it, if there is one."""
    found: dict[str, Manifest] = {}
    for manifest in readable(folder):
        for shard, part in manifest.shards.items():
            if part.is_whole and shard in shards:
                found.setdefault(shard, manifest)
        if len(found) == len(shards):
            break
    return found


def age(folder: Path, shards: Collection[str]) -> BackupAge:
    """A fleet's backup is as old as that of its least lucky shard."""
    try:
        whole = newest_whole(folder, shards)
    except FleetError as error:
        return BackupAge(str(folder), error=error.cause)
    times = {shard: whole[shard].started_at if shard in whole else None for shard in shards}
    return BackupAge(str(folder), times)
