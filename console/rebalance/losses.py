"""What went with a shard that is gone for good."""

from console.change.holdings import GONE
from console.store.archive import Archive
from console.store.record import Record
from console.support.command import Command


def of_graph(record: Record, archive: Archive) -> str:
    if record.source and record.source.empty and not record.merged:
        return "gone, but it was empty when it was copied"
    if record.archive and (archive.folder / record.archive).is_file():
        return f"{GONE}. {Command('snapshot', 'restore', record.archive, '--merge')} brings back our last copy"
    return GONE


def of_later_writes(record: Record) -> str:
    if record.partial:
        restore = Command("snapshot", "restore", record.partial[-1], "--merge")
        return f"only a part was copied. {restore} adds the rest"
    return "its copy is kept, but whatever was written after it was copied is gone"
