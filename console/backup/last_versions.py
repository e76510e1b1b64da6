"""Finding the backups that have the last good version of a graph or a table, which a prune must keep."""

import contextlib
from collections import defaultdict
from collections.abc import Iterator
from typing import NamedTuple

from console.backup.history import is_a_break, lacks_most_of
from console.graph.sql_table import TABLE
from console.store import manifests
from console.store.backup_folder import BackupFolder
from console.store.graph_lists import SavedGraph
from console.store.manifests import Manifest
from console.support import files


class _LastVersion(NamedTuple):
    backup: str
    saved: SavedGraph


def last_good_versions(folder: BackupFolder, backups: list[Manifest], young: set[str]) -> dict[str, set[str]]:
    """Return, by backup, what later ones could not save, or what vanished or lost most of its nodes in a `young` one.

    This walks from the oldest backup to the newest. A graph that one of them lacks is missing until a backup shows
    what became of it. If it is still missing at the end, its last version is kept, however old that is.
    """
    kept: dict[str, set[str]] = defaultdict(set)
    last_seen: dict[str, tuple[str, tuple[str, ...]]] = {}  # by shard, a backup and the pages of its list
    missing: dict[str, _LastVersion] = {}  # by graph
    for manifest in reversed(backups):
        backup = _GraphsInBackup(folder, manifest, young)
        for shard in [shard for shard in last_seen if shard not in backup.unseen_shards]:
            earlier, pages = last_seen.pop(shard)
            for page in set(pages).difference(() if backup.failed else backup.pages.get(shard, ())):
                for graph, entry in folder.lists.page(page).items():
                    version = _LastVersion(earlier, entry)
                    if graph in backup.failed or backup.lacks_most_of(shard, version):
                        missing.setdefault(graph, version)
        for graph in [graph for graph in missing if backup.shows_the_fate_of(graph)]:
            version = missing.pop(graph)
            if manifest.id in young and backup.lacks_most_of("", version):
                kept[version.backup].add(graph)
        last_seen |= {shard: (manifest.id, pages) for shard, pages in backup.pages.items()}
    for name, thing in (*((version.backup, graph) for graph, version in missing.items()), *_unsaved_tables(backups)):
        kept[name].add(thing)
    for lacking, table, having in manifests.tables_gone(backups):
        if lacking.id in young:
            kept[having.id].add(TABLE + table)
    return kept


def _unsaved_tables(backups: list[Manifest]) -> Iterator[tuple[str, str]]:
    for shard, part in backups[0].shards.items():
        for table in part.failed_tables.keys() - part.tables.keys():
            for backup in backups:
                saved = backup.shards[shard].tables if shard in backup.shards else {}
                if table in saved or (saved and table == manifests.ALL_TABLES):
                    yield backup.id, TABLE + table
                    break


class _GraphsInBackup:
    """What one backup shows of each graph. A shard whose list is damaged counts as unseen."""

    def __init__(self, folder: BackupFolder, manifest: Manifest, young: set[str]) -> None:
        self._folder, self._young, self._is_young = folder, young, manifest.id in young
        self._lists: dict[str, str] = {}
        for shard, part in manifest.shards.items():
            with contextlib.suppress(files.Damaged):
                if part.contents is not None:
                    folder.lists.require_intact(part.contents)
                    self._lists[shard] = part.contents
        self.pages = {shard: folder.lists.pages_of(name) for shard, name in self._lists.items()}
        self.failed = {graph for part in manifest.shards.values() for graph in part.failed}
        self.unseen_shards = manifest.shards.keys() - self._lists.keys()

    def _copies(self, graph: str) -> list[SavedGraph]:
        return list(filter(None, (self._folder.lists.entry(name, graph) for name in self._lists.values())))

    def lacks_most_of(self, shard: str, version: _LastVersion) -> bool:
        """A graph that was begun anew may have as many nodes as before, so where it matters, the files are compared."""
        saved = version.saved
        if shard in self._lists and self._folder.lists.entry(self._lists[shard], saved.graph) == saved:
            return False
        copies = self._copies(saved.graph)
        if is_a_break(saved.nodes, max((copy.nodes for copy in copies), default=0)):
            return True
        decides_what_is_kept = self._is_young and version.backup not in self._young
        return decides_what_is_kept and saved.nodes > 0 and lacks_most_of(self._folder.read, saved, copies)

    def shows_the_fate_of(self, graph: str) -> bool:
        may_be_on_an_unseen_shard = bool(self.unseen_shards) and not any(copy.nodes for copy in self._copies(graph))
        return not (graph in self.failed or may_be_on_an_unseen_shard)
