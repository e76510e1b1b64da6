"""The graphs that each shard held when a step last saw it, since a shard that is lost cannot say."""

import contextlib
import hashlib
import json
import time
from collections.abc import Collection
from pathlib import Path

from console.change.session import Session
from console.change.shard import Shard
from console.graph.names import RESERVED
from console.support import files, text
from probes.placement import COMMONS

FORMAT = 1
GONE = "gone: no shard that is left holds it"


def _path(state_dir: Path, endpoint: str) -> Path:
    name = hashlib.sha256(endpoint.encode(errors="replace")).hexdigest()[:16]
    return state_dir / "holdings" / f"{name}.json"


def remember(state_dir: Path, shard: Shard) -> None:
    graphs = sorted(graph for graph in shard.graphs if graph != COMMONS and not graph.startswith(RESERVED))
    document = {"format": FORMAT, "shard": shard.endpoint, "at": time.time(), "graphs": graphs}
    files.write_json(_path(state_dir, shard.endpoint), document, durable=False)


def gone_with_lost_shards(session: Session, accounted_for: Collection[str]) -> tuple[dict[str, str], list[str]]:
    """The other graphs that the lost shards were last seen with, and a note for each shard on how sure that is."""
    gone, notes = {}, []
    for name in session.lost:
        graphs, note = _recall(session.access.settings.state_dir, name)
        notes.append(note)
        for graph in graphs:
            if graph not in accounted_for:
                elsewhere = [shard.endpoint for shard in session.shards.values() if graph in shard.graphs]
                gone[graph] = f"gone from {name}, but {elsewhere[0]} has a copy" if elsewhere else GONE
    return gone, notes


def _recall(state_dir: Path, endpoint: str) -> tuple[list[str], str]:
    """The graphs, and a sentence on how far that list can be relied on."""
    with contextlib.suppress(OSError, ValueError, KeyError, TypeError):
        document = json.loads(_path(state_dir, endpoint).read_bytes())
        if document["format"] == FORMAT:
            seen_at = text.timestamp(document["at"])
            return list(document["graphs"]), f"{endpoint} was last listed at {seen_at}: newer graphs are gone unnamed."
    return [], f"This account never listed {endpoint}, so it cannot name all that was lost with it."
