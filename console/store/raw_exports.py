"""Reading a snapshot file: one of ours, a raw export by the platform's client, or a 0.31 checkpoint's GRAPH.mp."""

import contextlib
import json
from dataclasses import replace
from pathlib import Path

from console.graph.content import Content
from console.store import archive
from console.store.archive import DamagedArchive, Header
from probes.engine import spool, wire
from probes.engine.spool import Data, Spool
from probes.errors import SnapshotError

UNKNOWN = ""  # a raw export names neither its graph nor that graph's type


def read(path: Path) -> tuple[Header, Content]:
    if not is_native(path):
        return archive.read(path)
    try:
        content = Content.of(_bytes_of(path))
    except (SnapshotError, ValueError, TypeError) as error:
        cause = f"{path} is neither a fleetctl snapshot nor a complete export of a graph: {error}"
        raise DamagedArchive(cause, "Use another copy of it.") from None
    graph, kind = _name_and_type(path)
    header = Header.of(content, graph=graph, type=kind, shard="", context=None, engine_version="", reason="export")
    return replace(header, saved_at=path.stat().st_mtime), content


def is_native(path: Path) -> bool:
    """Return whether it starts as a MessagePack map or array does."""
    with contextlib.suppress(OSError, IndexError), path.open("rb") as file:
        start = file.read(8)
        return 0x81 <= start[0] <= 0x8F or wire.array_header(start) is not None
    return False


def later_writes(path: Path) -> str | None:
    """Return a warning, if 0.31 logged writes to the graph after this checkpoint."""
    log = path.with_suffix(".wal")
    if path.suffix == ".mp" and log.is_file() and log.stat().st_size:
        return f"{log} holds later writes, which only an engine can read. Start one on that folder to export them too."
    return None


def _bytes_of(path: Path) -> Data:
    with path.open("rb") as file:
        start = file.read(spool.IN_MEMORY)
        if wire.array_header(start):  # the reply as it was sent, an integer for each byte
            return wire.bytes_from_array(start + file.read())
        if len(start) < spool.IN_MEMORY:
            return start
        kept, piece = Spool(), start
        while piece:
            kept.append(piece)
            piece = file.read(spool.IN_MEMORY)
        return kept


def _name_and_type(path: Path) -> tuple[str, str]:
    """A checkpoint's file names are lossy, and its manifest has the true ones."""
    if path.suffix != ".mp":
        return UNKNOWN, UNKNOWN
    with contextlib.suppress(OSError, ValueError, KeyError, TypeError):
        entry = json.loads(path.with_name("manifest.json").read_bytes())[path.stem]
        return str(entry["name"]), str(entry["graph_type"])
    return path.stem, UNKNOWN
