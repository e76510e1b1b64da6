"""Whether a graph, or a shard, carries on from an earlier backup of it or was begun anew."""

from collections.abc import Mapping, Sequence

from console.repair.copies import node_removal, removals
from console.snapshots.folder import Entry, Folder
from probes.engine.snapshot import Snapshot
from probes.errors import FleetError

_MOST_COMPARED = 40  # of a shard's changed graphs


def carries_on(now: Snapshot, before: Snapshot) -> bool:
    """Whether most of the earlier nodes are still there, or are known to have been removed."""
    removed = removals(now)
    explained = sum(node in now.nodes or node_removal(node) in removed for node in before.nodes)
    return explained > len(before.nodes) / 2


def wiped(folder: Folder, before: Sequence[Entry], now: Mapping[str, Sequence[Entry]]) -> tuple[list[str], int]:
    """Those of a shard's earlier graphs that no shard carries on, and out of how many. `now` is by graph. Blocks.

    Only so many are read, spread evenly, so both figures are of a sample.
    """
    with_content = [entry for entry in before if entry.nodes]
    sample = with_content[:: 1 + len(with_content) // _MOST_COMPARED]
    gone = [old.graph for old in sample if not any(_follows(folder, new, old) for new in now.get(old.graph, ()))]
    return gone, len(sample)


def _follows(folder: Folder, new: Entry, old: Entry) -> bool:
    if new.digest == old.digest:
        return True
    try:
        return carries_on(folder.read(new).rows, folder.read(old).rows)
    except FleetError:
        return new.nodes > old.nodes / 2
