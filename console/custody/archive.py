"""Snapshot files: a signature line, a JSON header line, the zlib-compressed snapshot, and a SHA-256 of all that."""

import hashlib
import json
import os
import re
import time
import zlib
from dataclasses import dataclass
from pathlib import Path

from console.custody.content import MAX_SNAPSHOT_BYTES, Content
from console.support import codec, files
from probes.errors import FleetError

FORMAT = 1
_SIGNATURE = b"fleetctl snapshot\n"


class DamagedArchive(FleetError):
    pass


@dataclass(frozen=True, kw_only=True)
class Header:
    format: int = FORMAT
    graph: str
    type: str
    shard: str
    engine_version: str
    reason: str
    saved_at: float
    digest: str
    nodes: int
    edges: int
    embeddings: int
    bytes: int
    context: str | None = None  # two fleets may name their shards alike

    @classmethod
    def of(
        cls,
        content: Content,
        *,
        graph: str,
        type: str,
        shard: str,
        context: str | None,
        engine_version: str,
        reason: str,
    ) -> "Header":
        rows = content.rows
        return cls(
            graph=graph,
            type=type,
            shard=shard,
            context=context,
            engine_version=engine_version,
            reason=reason,
            saved_at=time.time(),
            digest=content.seen.digest,
            nodes=len(rows.nodes),
            edges=len(rows.edges),
            embeddings=len(rows.embeddings),
            bytes=len(content.data),
        )


def compress(data: bytes) -> bytes:
    return zlib.compress(data, 1)


def write(path: Path, header: Header, data: bytes, *, durable: bool = True) -> None:
    parts = [_SIGNATURE, json.dumps(codec.encode(header)).encode(), b"\n", compress(data)]
    checksum = hashlib.sha256()
    for part in parts:
        checksum.update(part)
    files.write_private(path, *parts, checksum.digest(), durable=durable)


def _open(path: Path, *, whole: bool) -> tuple[Header, bytes]:
    try:
        with path.open("rb") as file:
            if file.read(len(_SIGNATURE)) != _SIGNATURE:
                raise DamagedArchive(f"{path} is not a fleetctl snapshot", "See `fleetctl snapshot list`.")
            line = file.readline(1 << 20)
            document = json.loads(line)
            files.check_format(document["format"], FORMAT, path)
            rest = file.read() if whole else b""
        checksum = hashlib.sha256(_SIGNATURE + line)
        checksum.update(memoryview(rest)[:-32])
        if whole and checksum.digest() != rest[-32:]:
            raise ValueError("its checksum does not match")
        return codec.decode(Header, document), rest
    except OSError as error:
        raise DamagedArchive(f"cannot read {path}: {error.strerror}", "See `fleetctl snapshot list`.") from None
    except (ValueError, KeyError, TypeError) as error:
        raise DamagedArchive(f"{path} is damaged: {error}", "Use another copy of it.") from None


def read(path: Path) -> tuple[Header, Content]:
    header, packed = _open(path, whole=True)
    try:
        return header, Content.of(zlib.decompressobj().decompress(packed, 2 * MAX_SNAPSHOT_BYTES))
    except zlib.error as error:
        raise DamagedArchive(f"{path} is damaged: {error}", "Use another copy of it.") from None


class Archive:
    """The local store. Files are named for their graph, shard and content, so one never replaces another."""

    def __init__(self, state_dir: Path) -> None:
        self.folder = state_dir / "archive"

    def add(self, header: Header, data: bytes) -> str:
        """Keep a snapshot and return its file name. It is not sure to be on disk until `secure`."""
        slug = re.sub(r"[^A-Za-z0-9_-]+", "_", header.graph)[:60].lstrip("-")
        identity = repr((header.graph, header.type, header.digest, header.shard, header.context))
        name = f"{slug}-{hashlib.sha256(identity.encode()).hexdigest()[:24]}.snap"
        if self.holds(name, header.digest):
            os.utime(self.folder / name)  # its age, for pruning, starts again
        else:
            write(self.folder / name, header, data, durable=False)
        return name

    def holds(self, name: str, digest: str) -> bool:
        try:
            return _open(self.folder / name, whole=True)[0].digest == digest
        except FleetError:
            return False

    def secure(self, name: str, digest: str) -> bool:
        """Whether that content is in the archive, intact and now on disk."""
        if not self.holds(name, digest):
            return False
        try:
            files.sync(self.folder / name)
            files.sync(self.folder)
        except OSError as error:
            raise files.DiskError(self.folder / name, error) from None
        return True

    def read(self, name: str) -> Content:
        return read(self.folder / Path(name).name)[1]

    def entries(self) -> list[tuple[Path, Header | None]]:
        """Newest first. A file whose header cannot be read has None."""
        found: list[tuple[Path, Header | None]] = []
        for path in sorted(self.folder.glob("*.snap"), key=lambda path: -path.stat().st_mtime):
            try:
                found.append((path, _open(path, whole=False)[0]))
            except FleetError:
                found.append((path, None))
        return found
