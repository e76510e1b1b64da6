"""Snapshot files: a signature line, a JSON header line, the zlib-compressed snapshot, and a SHA-256 of all that.

In format 2, the snapshot is followed inside the compression by its series and blobs, each as [kind, name, data] in
MessagePack. Format 1 has neither.
"""

import asyncio
import contextlib
import hashlib
import json
import os
import re
import time
import zlib
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from pathlib import Path
from typing import IO

import msgpack
import msgspec

from console.graph.content import Content
from console.support import files
from console.support.command import Command
from console.support.places import Place
from probes.engine import spool
from probes.engine.spool import Data, Shelf, Spool
from probes.errors import FleetError, SnapshotError

FORMAT = 2
SIGNATURE = b"fleetctl snapshot\n"
_CHECKSUM_BYTES = 32
_PIECE = 1 << 20


Opener = Callable[[], IO[bytes]]


class DamagedArchive(FleetError):
    pass


class MissingArchive(DamagedArchive):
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
    series: int = 0
    blobs: int = 0
    attached_bytes: int = 0  # of those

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
        attached = (rows.series, rows.blobs)
        return cls(
            series=len(rows.series),
            blobs=len(rows.blobs),
            attached_bytes=sum(len(data) for table in attached for data in table.values()),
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


def write(path: Path, header: Header, content: Content, *, durable: bool = True) -> None:
    files.write_private(path, encoded(header, content), durable=durable)


def encoded(header: Header, content: Content) -> Iterator[bytes]:
    return _with_checksum(_parts(header, content))


def _parts(header: Header, content: Content) -> Iterator[bytes]:
    yield SIGNATURE + json.dumps(msgspec.to_builtins(header)).encode() + b"\n"
    deflate = zlib.compressobj(1)
    yield from map(deflate.compress, spool.pieces(content.data))
    for kind, table in (("series", content.rows.series), ("blob", content.rows.blobs)):
        for name, data in table.items():
            assert data, "fetch the blobs first"
            yield deflate.compress(msgpack.packb([kind, name, data]))
    yield deflate.flush()


def _with_checksum(parts: Iterator[bytes]) -> Iterator[bytes]:
    checksum = hashlib.sha256()
    for part in parts:
        checksum.update(part)
        yield part
    yield checksum.digest()


@contextlib.contextmanager
def _opened(path: Place, opener: Opener | None) -> Iterator[tuple[Header, IO[bytes]]]:
    """Yield the header, and the file just after it."""
    try:
        with opener() if opener else open(str(path), "rb") as file:
            if (start := file.read(len(SIGNATURE))) == b"age-encryption.org":
                raise DamagedArchive(
                    f"{path} is encrypted", "Give its folder, or decrypt it with `age -d -i KEY` first."
                )
            if start != SIGNATURE:
                raise DamagedArchive(f"{path} is not a fleetctl snapshot", f"See {Command('snapshot', 'list')}.")
            document = json.loads(file.readline(1 << 20))
            files.check_format(document["format"], FORMAT, path)
            yield msgspec.convert(document, Header), file
    except (FileNotFoundError, IsADirectoryError, NotADirectoryError) as error:
        raise MissingArchive(f"cannot read {path}: {error.strerror}", f"See {Command('snapshot', 'list')}.") from None
    except OSError as error:
        raise files.DiskError(path, error, "read") from None
    except files.Damaged as error:
        raise DamagedArchive(error.cause, "Use another copy of it.") from None
    except (ValueError, KeyError, TypeError, zlib.error, msgpack.UnpackException, SnapshotError) as error:
        cause = f"{path} is damaged, and cannot be read as a snapshot ({error})"
        raise DamagedArchive(cause, "Use another copy of it.") from None


def _up_to_the_checksum(file: IO[bytes]) -> Iterator[bytes]:
    start = file.tell()
    remaining = file.seek(0, os.SEEK_END) - _CHECKSUM_BYTES - file.seek(start)
    while remaining > 0 and (piece := file.read(min(remaining, _PIECE))):
        remaining -= len(piece)
        yield piece


def _require_checksum(file: IO[bytes]) -> None:
    body = file.tell()
    file.seek(0)
    checksum = hashlib.sha256()
    for piece in _up_to_the_checksum(file):
        checksum.update(piece)
    if checksum.digest() != file.read():
        raise ValueError("its checksum does not match")
    file.seek(body)


def header_of(path: Place, opener: Opener | None = None, *, checked: bool = False) -> Header:
    """When `checked`, the whole file is held to its checksum."""
    with _opened(path, opener) as (header, file):
        if checked:
            _require_checksum(file)
        return header


def read(path: Place, opener: Opener | None = None) -> tuple[Header, Content]:
    with _opened(path, opener) as (header, file):
        _require_checksum(file)
        body = _Inflated(file)
        content = Content.of(body.take(header.bytes))
        if header.series or header.blobs:
            _read_attachments(body, content)
        return header, content


def _read_attachments(body: "_Inflated", content: Content) -> None:
    rows = content.rows
    rows.series, rows.blobs = Shelf(), Shelf()
    for kind, name, data in msgpack.Unpacker(body, max_buffer_size=0):
        {"series": rows.series, "blob": rows.blobs}[kind][name] = data
    content.seen = replace(content.seen, digest=rows.digest())


class _Inflated:
    """Reads a file's compressed body, never holding more of it than was asked for."""

    def __init__(self, file: IO[bytes]) -> None:
        self._pieces = _up_to_the_checksum(file)
        self._inflate = zlib.decompressobj()

    def read(self, count: int) -> bytes:
        while not self._inflate.eof:
            piece = self._inflate.unconsumed_tail or next(self._pieces, b"")
            data = self._inflate.decompress(piece, count)
            if data or not piece:
                return data
        return b""

    def take(self, size: int) -> Data:
        kept = Spool() if size > spool.IN_MEMORY else None
        small = []
        while size and (data := self.read(min(size, _PIECE))):
            size -= len(data)
            if kept is None:
                small.append(data)
            else:
                kept.append(data)
        return b"".join(small) if kept is None else kept


def file_name(header: Header, content: Content) -> str:
    slug = re.sub(r"[^A-Za-z0-9_-]+", "_", header.graph)[:60].lstrip("-")
    identity = repr((header.graph, header.type, header.digest, header.shard, header.context))
    if header.reason == "trim":  # it is kept for its ledger, which the digest leaves out
        identity += content.seen.raw
    return f"{slug}-{hashlib.sha256(identity.encode()).hexdigest()[:24]}.snap"


class Archive:
    """The local store. Files are named for their graph, shard and content, so one never replaces another."""

    def __init__(self, state_dir: Path) -> None:
        self.folder = state_dir / "archive"

    def add(self, header: Header, content: Content) -> str:
        """Keep a snapshot and return its file name. It is not sure to be on disk until `secure`."""
        name = file_name(header, content)
        if self.holds(name, header.digest):
            os.utime(self.folder / name)  # its age, for pruning, starts again
        else:
            write(self.folder / name, header, content, durable=False)
        return name

    def holds(self, name: str, digest: str) -> bool:
        try:
            return header_of(self.folder / name, checked=True).digest == digest
        except FleetError:
            return False

    async def secure(self, name: str, digest: str) -> bool:
        """Return whether that content is in the archive, intact and now on disk."""
        return await asyncio.to_thread(self._secure, name, digest)

    def _secure(self, name: str, digest: str) -> bool:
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
        """Return the files, newest first. A file whose header cannot be read has None."""
        found: list[tuple[Path, Header | None]] = []
        for path in sorted(self.folder.glob("*.snap"), key=lambda path: -path.stat().st_mtime):
            try:
                found.append((path, header_of(path)))
            except FleetError:
                found.append((path, None))
        return found
