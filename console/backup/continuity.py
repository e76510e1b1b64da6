"""Whether a graph, or a shard, carries on from an earlier backup of it or was begun anew."""

from collections.abc import Mapping, Sequence

from console.graph.row_history import share_still_there
from console.store.backup_folder import BackupFolder, SavedGraph
from probes.engine.snapshot import Snapshot
from probes.errors import FleetError

_MOST_COMPARED = 40  # of a shard's changed graphs


def carries_on(now: Snapshot, before: Snapshot) -> bool:
    return share_still_there(before, now) > 0.5


def lost(
    folder: BackupFolder, before: Sequence[SavedGraph], now: Mapping[str, Sequence[SavedGraph]], *, suspected: bool
) -> list[str]:
    """Those of a shard's earlier graphs that show it to have lost its disk. `now` is by graph, of every shard. Blocks.

    Half of a sample must be mostly gone to show a loss. Once one is `suspected`, every row must be back to end it.
    """
    with_content = [entry for entry in before if entry.nodes]
    if suspected:
        return [old.graph for old in with_content if _best_share(folder, old, now) < 1]
    sample = with_content[:: 1 + len(with_content) // _MOST_COMPARED]
    gone = [old.graph for old in sample if _best_share(folder, old, now) <= 0.5]
    one_of_several = len(gone) == 1 and len(sample) > 1
    return gone if len(gone) >= len(sample) / 2 and not one_of_several else []


def _best_share(folder: BackupFolder, old: SavedGraph, now: Mapping[str, Sequence[SavedGraph]]) -> float:
    return max((_share(folder, new, old) for new in now.get(old.graph, ())), default=0)


def _share(folder: BackupFolder, new: SavedGraph, old: SavedGraph) -> float:
    if new.digest == old.digest:
        return 1
    try:
        return share_still_there(folder.read(old).rows, folder.read(new).rows)
    except FleetError:
        return min(1, new.nodes / old.nodes)
