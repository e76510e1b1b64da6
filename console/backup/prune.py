"""Choosing what to delete from the state folder, which may hold the snapshots and journals of several fleets."""

import time
from collections import Counter
from pathlib import Path

from console.settings.resolve import Settings
from console.store import open_plans, plan_history, relay_status
from console.store.archive import Archive, Header
from console.store.journal import Journal
from console.support import files


def prunable(settings: Settings, *, older_than: float, keep: int) -> list[Path]:
    """Return old files of this fleet, or with none configured, of every fleet.

    Spared are the newest `keep` of each graph in each fleet, what an unfinished rebalance relies on, and files that
    cannot be read.
    """
    fleets, needed = _Fleets(settings), _needed(settings.state_dir)
    newer: Counter[tuple[str | None, str, str]] = Counter()
    found = []
    for path, header in Archive(settings.state_dir).entries():
        if header is None or not fleets.is_ours(header):
            continue
        graph = (header.context, fleets.name_of(header.shard), header.graph)
        newer[graph] += 1
        old = time.time() - path.stat().st_mtime >= older_than
        if old and newer[graph] > keep and path.name not in needed:
            found.append(path)
    return found


def finished_journals(settings: Settings, *, older_than: float) -> list[Path]:
    """Return the folders of this fleet's old journals.

    A journal stays while its plan is open, its relay may be needed, or an open plan is older, which it may supersede.
    """
    state, fleets = settings.state_dir, _Fleets(settings)
    opened_at = [
        path.stat().st_mtime for path in state.glob("rebalances/*/plan.json") if open_plans.is_open(path.parent)
    ]
    before, found = min([time.time() - older_than, *opened_at]), []
    for kind in ("rebalances", "repairs", "restores"):
        for journal in plan_history.journals(state, of=kind):
            folder = journal.path.parent
            shards = {*plan_history.lists_of(folder)[0], *(move.target for move in journal.records)}
            is_in_use = open_plans.is_open(folder) or relay_status.of_plan(folder) or files.is_held(journal.path)
            if not is_in_use and journal.path.stat().st_mtime <= before and fleets.has_any_of(shards):
                found.append(folder)
    return found


def _needed(state_dir: Path) -> set[str | None]:
    needed: set[str | None] = set()
    for marker in state_dir.glob("rebalances/*/open.json"):
        for record in Journal(marker.parent).load().records.values():
            needed |= {record.archive, record.previous, *record.partial}
    return needed


class _Fleets:
    """Shards are of one fleet if they have been in a list or a plan together. Any other is a fleet of its own."""

    def __init__(self, settings: Settings) -> None:
        self._settings = settings
        self._members: dict[str, set[str]] = {}
        self._join(settings.endpoints)
        for folder in settings.state_dir.glob("rebalances/*"):
            old, new = plan_history.lists_of(folder)
            self._join((*old, *new))

    def _join(self, shards: tuple[str, ...]) -> None:
        fleet = set(shards).union(*(self._members.get(shard, ()) for shard in shards))
        self._members |= dict.fromkeys(fleet, fleet)

    def name_of(self, shard: str) -> str:
        return min(self._members.get(shard, {shard}))

    def is_ours(self, header: Header) -> bool:
        context, endpoints = self._settings.context, self._settings.endpoints
        if context and header.context and header.context != context:
            return False
        if endpoints:
            return header.shard in self._members[endpoints[0]]
        return header.context == context if self._settings.configured else True

    def has_any_of(self, shards: set[str]) -> bool:
        endpoints = self._settings.endpoints
        return not shards.isdisjoint(self._members[endpoints[0]]) if endpoints else not self._settings.configured
