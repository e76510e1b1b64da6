"""Naming the graphs that went with a shard that is gone for good, from what it was last seen to hold."""

from collections.abc import Collection

from console.change.session import Session
from console.graph.names import checklist_graph
from console.store.shard_memory import ShardMemory
from console.support import text
from console.support.command import Command
from probes.placement import COMMONS

GONE = "gone: no shard that is left holds it"


def gone_with_lost_shards(session: Session, accounted_for: Collection[str]) -> tuple[dict[str, str], list[str]]:
    """Return the other graphs that the lost shards were last seen with, and a note for each shard on how sure
    that is.
    """
    gone, notes = {}, []
    for name in session.gone_for_good:
        record = ShardMemory(session.access.settings).recall(name)
        if record.listed_at:
            notes.append(
                f"{name} was last listed at {text.timestamp(record.listed_at)}: any graph that was created there later "
                "is lost too, and cannot be named."
            )
        else:
            notes.append(f"This account never listed {name}, so it cannot name all that was lost with it.")
        is_being_restored = any(checklist_graph([name]) in shard.graphs for shard in session.shards.values())
        if not is_being_restored:
            notes.append(how_to_restore(session, name))
        for graph in record.graphs:
            if graph not in accounted_for and graph != COMMONS:
                elsewhere = [shard.endpoint for shard in session.shards.values() if graph in shard.graphs]
                gone[graph] = f"gone from {name}, but {elsewhere[0]} has a copy" if elsewhere else GONE
    return gone, notes


def how_to_restore(session: Session, shard: str) -> str:
    folder = session.record.record.backup_folder(shard) or session.access.settings.backup_dir or "BACKUP_DIR"
    restore, accept = Command("snapshot", "restore", folder, "--lost", shard), Command("status", "--accept-loss", shard)
    return (
        f"Only a backup can bring back what {shard} alone held. Once it is out of the list, or has an empty engine in "
        f"its place, run {restore}. If nothing of it is wanted, run {accept}."
    )
