"""Finding the shards that have lost data, from the fleet's record and by comparing listings. Everything here blocks.

Watching never writes the record. What only it has seen is kept in this account's memory of each shard.
"""

import time
from collections.abc import Callable, Collection, Container, Iterable, Mapping
from dataclasses import dataclass, replace

from console.graph.names import is_a_tenants
from console.rules import listings
from console.rules.fleet_view import FleetView
from console.rules.listings import FleetListing
from console.settings.resolve import Settings
from console.store.fleet_record import Incident
from console.store.loss_cause import Cause
from console.store.open_plans import OpenPlan
from console.store.shard_memory import LastSeen, ShardMemory
from console.watch.backup_folder import InTheFolder
from console.watch.state import Changed, Holding, Loss
from probes.placement import Placement, tenant_of

_REFRESH_S = 3600  # a listing that has not changed is written again this seldom
_MOST_NAMED = 200


def _tenants(graphs: Iterable[str], default_graph: str) -> tuple[str, ...]:
    return tuple(sorted({tenant for graph in graphs if (tenant := tenant_of(graph, default_graph))}))


def recall_tenants(settings: Settings, shards: Iterable[str], default_graph: str) -> dict[str, Holding]:
    """A dead shard cannot say whom it served."""
    memory = ShardMemory(settings)
    last_seen = {shard: memory.recall(shard) for shard in shards}
    return {
        shard: Holding(seen.listed_at, tenants=_tenants(seen.graphs, default_graph), listed=False)
        for shard, seen in last_seen.items()
        if seen.listed_at
    }


@dataclass(frozen=True)
class Round:
    """What one round of listings has shown."""

    view: FleetView
    holdings: Mapping[str, Holding]  # of the shards that answered
    shards: Collection[str]  # all of them
    placement: Placement | None
    moving: Container[str]
    plans: Collection[OpenPlan]
    default_graph: str


class LossCheck:
    def __init__(self, settings: Settings, seen: Round) -> None:
        self.losses: list[Loss] = []
        self.changed: list[Changed] = []
        self._settings, self._round, self._view = settings, seen, seen.view
        self._memory = ShardMemory(settings)
        self._stored = {shard: self._memory.recall(shard) for shard in seen.holdings}
        self._next: dict[str, LastSeen] = {}
        nodes = {shard: _nodes(holding) for shard, holding in seen.holdings.items()}
        self._listing = FleetListing(nodes, seen.placement, nodes.keys() >= set(seen.shards), seen.moving)

    def questions_for_the_folder(self) -> dict[str, float]:
        """Return the shards that the record says too little of, as `FolderReader.about` takes them."""
        owed = [shard for shard, entry in self._view.record.entries.items() if entry.incident]
        unknown = [shard for shard in self._stored if self._view.saved(shard) is None or self._stored[shard].lost_at]
        return {shard: self._stored.get(shard, LastSeen()).lost_at for shard in (*unknown, *owed)}

    def run(self, folder: InTheFolder) -> None:
        for shard in dict.fromkeys((*self._stored, *self._view.record.entries)):
            incident = self._view.loss(shard)
            if shard in self._stored:
                incident = self._look_at(shard, incident, folder)
            if incident:
                self.losses.append(self._loss(shard, incident, folder))

    def _look_at(self, shard: str, incident: Incident | None, folder: InTheFolder) -> Incident | None:
        holding, settled, seen = (
            self._round.holdings[shard],
            self._view.record.entry(shard).settled,
            self._stored[shard],
        )
        if seen.listed_at > holding.at and seen.listed_at <= time.time():  # another command has listed it since we did
            return incident or seen.suspected
        seen = self._next[shard] = seen.as_settled(settled) if settled > seen.settled else seen
        if _is_evicting(holding):  # until it restarts, that is the finding
            self._next[shard] = self._as_evicting(shard, seen, folder)
            return None if incident and incident.cause is Cause.EVICTED else incident
        lost_at = 0 if settled else folder.lost_at.get(shard, seen.lost_at)
        if incident or lost_at:
            return incident or Incident(cause=Cause.UNEXPLAINED, at=lost_at)
        if suspected := self._still_suspected(shard, seen):
            return suspected
        saved = dict.fromkeys(self._saved(shard, folder), 1)
        is_intact = self._view.is_intact(shard)
        since_saved = self._listing.changes(shard, saved, is_intact=is_intact)
        since_listed = self._listing.changes(shard, seen.nodes, is_intact=is_intact)
        if since_saved.has_lost_all or since_listed.has_lost_all:
            lacking = {*since_saved.gone, *since_saved.emptied, *since_listed.gone, *since_listed.emptied}
            suspected = Incident(cause=Cause.EMPTIED, at=time.time(), owed=tuple(sorted(lacking)))
            self._next[shard] = replace(seen, suspected=suspected)
            return suspected
        seen = replace(seen, suspected=None, is_erased=False, lost_at=0)
        seen = self._next[shard] = seen.as_listed(self._listing.shards[shard], holding.at, since_listed.gone)
        deleted = tuple(sorted({*since_saved.gone, *seen.gone}))
        if since_saved.emptied or deleted:
            self.changed.append(Changed(shard, since_saved.emptied, deleted[:_MOST_NAMED], self._folder_of(shard)))
        return None

    def _saved(self, shard: str, folder: InTheFolder) -> Collection[str]:
        if (saved := self._view.saved(shard)) is not None:
            return saved
        part, graphs = folder.saved.get(shard, (None, ()))
        return graphs if part and part.settled == self._view.record.entry(shard).settled else ()

    def _as_evicting(self, shard: str, seen: LastSeen, folder: InTheFolder) -> LastSeen:
        memory, now = self._round.holdings[shard].memory, self._listing.shards[shard]
        assert memory
        emptied = {graph for graph in (*seen.filled, *self._saved(shard, folder)) if now.get(graph) == 0}
        before = seen.suspected or Incident(cause=Cause.EVICTED, at=time.time())
        owed = tuple(sorted(filter(is_a_tenants, {*before.owed, *memory.evicted, *emptied})))
        return replace(
            seen, suspected=replace(before, owed=owed), is_erased=seen.is_erased or memory.has_probably_erased
        )

    def _still_suspected(self, shard: str, seen: LastSeen) -> Incident | None:
        """New rows can pass for the old ones. So only an eviction that erased nothing ends when the nodes are back."""
        if seen.suspected is None or seen.suspected.cause is not Cause.EVICTED or seen.is_erased:
            return seen.suspected
        still_empty = tuple(graph for graph in seen.suspected.owed if self._listing.shards[shard].get(graph) == 0)
        return replace(seen.suspected, owed=still_empty) if still_empty else None

    def _folder_of(self, shard: str) -> str | None:
        record, ours = self._view.record, self._settings.backup_dir
        if shard in record.backups:
            return record.backups[shard].folder
        return str(ours) if ours else self._stored.get(shard, LastSeen()).backup or record.backup_folder(shard)

    def _loss(self, shard: str, incident: Incident, folder: InTheFolder) -> Loss:
        seen, owed = self._stored.get(shard) or self._memory.recall(shard), set(incident.owed)
        if not (owed and incident.cause in (Cause.EVICTED, Cause.EMPTIED)):
            owed |= {*seen.graphs, *folder.saved.get(shard, (None, ()))[1]}
        plans = (plan for plan in self._round.plans if plan.phase.clients_may_use_targets and not plan.phase.finished)
        targets_of = {target: plan.plan for plan in plans for _, target, _ in plan.flows}
        return Loss(
            shard=shard,
            seen_at=incident.at,
            examples=tuple(sorted(filter(is_a_tenants, owed)))[:_MOST_NAMED],
            backup=self._folder_of(shard),
            tenants=_tenants(owed, self._round.default_graph),
            plan=targets_of.get(shard) if shard in self._round.holdings else None,
            cause=incident.cause,
            is_recorded=self._view.loss(shard) is not None,
        )

    def remember(self, *, but: Collection[str]) -> bool:
        """Keep what each shard holds now, `but` for those. Return False if that could not be written."""
        is_written = True
        for shard, seen in self._next.items():
            before = self._stored[shard]
            is_fresh = 0 <= seen.listed_at - before.listed_at < _REFRESH_S
            if shard not in but and not (is_fresh and replace(seen, listed_at=before.listed_at) == before):
                is_written &= self._memory.update(shard, _keeping_checkpoints(seen), durable=bool(seen.suspected))
        return is_written


def _keeping_checkpoints(seen: LastSeen) -> Callable[[LastSeen], LastSeen]:
    """Another loop watches those, and may have written since this one read."""

    def change(stored: LastSeen) -> LastSeen:
        if stored.settled > seen.settled:
            return stored
        unsaved_at = stored.unsaved_at if stored.settled == seen.settled else 0
        return replace(seen, checkpoints=stored.checkpoints, unsaved_at=unsaved_at)

    return change


def _nodes(holding: Holding) -> dict[str, int | None]:
    revives = holding.memory is None  # as only engines before 2.0 give no figures
    nodes = ((graph, holding.counted.get(graph.name, graph.nodes)) for graph in holding.graphs)
    return {
        graph.name: count
        for graph, count in nodes
        if not listings.is_a_shell(count, graph.type, revives_deleted_graphs=revives)
    }


def _is_evicting(holding: Holding) -> bool:
    """Return whether it is evicting, on an engine that erases what it evicts."""
    return bool(holding.memory and holding.memory.largest and holding.memory.evictions)
