"""What the operator may want to know beside a restore's plan. None of this changes the plan. It blocks."""

from collections.abc import Iterator
from dataclasses import replace
from itertools import islice

from console.backup.history import BackupHistory, is_a_break
from console.backup.restore_plan import Fleet, PlannedGraph, RestorePlan
from console.backup.restore_request import RestoreRequest
from console.graph.names import is_a_tenants
from console.rules.restore import OnExisting
from console.settings.resolve import Settings
from console.store import plan_history, raw_exports
from console.store.archive import Archive
from console.store.manifests import Manifest
from console.store.shard_memory import ShardMemory
from console.support import text
from console.support.command import Command

_MOST_NAMED = 20
_VERSIONS_COMPARED = 50


def add_hints(
    plan: RestorePlan, history: BackupHistory | None, fleet: Fleet, request: RestoreRequest, settings: Settings
) -> None:
    for each in plan.graphs:
        hints = _on_other_versions(each, history, request) if history else [raw_exports.later_writes(request.file)]
        each.remark = " ".join(filter(None, (each.remark, *hints)))
    if history:
        for shard in request.lost_shards:
            plan.notes += _LostShard(shard, plan, history, fleet, request, settings).hints()
    if request.shard and request.is_for_named_graphs and not fleet.placement_is_unknown:
        placement = fleet.placement_for(settings.endpoints)
        plan.notes += [
            f"Clients look for {each.graph} on {owner}, so they will not see this copy on {each.shard}."
            for each in plan.graphs
            if placement and (owner := placement.owner(each.graph)) != each.shard
        ]


def _on_other_versions(planned: PlannedGraph, history: BackupHistory, request: RestoreRequest) -> Iterator[str]:
    version = planned.versions[-1]
    assert version.backup
    for other in history.copies(version.backup, version.graph):
        if other.nodes and other.digest != version.digest and not other.follows_a_loss:
            yield f"{other.shard} had another copy, which is not used. It is in {other.file}."
    if request.is_for_named_graphs or version.part.may_be_short:
        earlier = islice(history.up_to(version.backup).versions(version.graph), _VERSIONS_COMPARED)
        fuller = next((each for each in earlier if is_a_break(each.nodes, version.nodes)), None)
        if fuller and fuller.backup:
            one = RestoreRequest(
                request.source, graphs=(version.graph,), rename=request.rename, backup=fuller.backup.id
            )
            yield (
                f"An older version, from {fuller.when}, has {text.plural(fuller.nodes, 'node')}. To add those that "
                f"this one lacks, run {one.command().plus('--merge')}."
            )


class _LostShard:
    """The hints on one shard that the request calls lost."""

    def __init__(
        self,
        shard: str,
        plan: RestorePlan,
        history: BackupHistory,
        fleet: Fleet,
        request: RestoreRequest,
        settings: Settings,
    ) -> None:
        self._shard, self._history, self._fleet, self._request = shard, history, fleet, request
        self._state_dir, self._seen = settings.state_dir, ShardMemory(settings).recall(shard)
        self._is_lost_whole = shard in plan.lost_whole
        self._planned = {each.graph for each in plan.graphs}
        self._named = self._planned | {each.graph for each in plan.others}
        self._sound = list(islice((backup for backup in history.backups if history.is_sound(backup, shard)), 2))
        self._saved_at = self._sound[0].started_at if self._sound else 0

    def hints(self) -> Iterator[str]:
        yield from self._later_backup_elsewhere()
        if len(self._sound) == 2:
            yield from self._graphs_that_the_last_backup_lacks(*self._sound)
        yield from self._suspected_losses()
        if self._is_lost_whole:
            yield from self._deletions_seen()
            yield from self._graphs_never_saved()
            yield from self._archived_copies()

    def _later_backup_elsewhere(self) -> Iterator[str]:
        last = self._fleet.view.record.backups.get(self._shard)
        if last and last.folder != str(self._request.source.absolute()) and last.at > self._history.newest.finished_at:
            at = text.timestamp(last.at)
            yield f"A later backup of {self._shard} was made at {at}, into {last.folder}, by {last.who}."

    def _graphs_that_the_last_backup_lacks(self, last: Manifest, before: Manifest) -> Iterator[str]:
        saved = (self._history.listing(before, self._shard) or {}).values()
        lacking = {each.graph for each in saved if each.nodes and not self._history.copies(last, each.graph)}
        if gone := sorted(lacking - self._named):
            earlier = replace(self._request, backup=before.id, on_existing=OnExisting.MERGE).command()
            yield (
                f"Backup {last.id} is the first that lacks {text.some(gone, _MOST_NAMED)}, so that counts as "
                f"deleted. If the loss came before that backup, run {earlier}."
            )

    def _suspected_losses(self) -> Iterator[str]:
        if self._seen.suspected and (left_out := sorted(set(self._seen.suspected.owed) - self._planned)):
            graphs = tuple(left_out[:_MOST_NAMED])
            command = RestoreRequest(self._request.source, graphs=graphs, on_existing=OnExisting.MERGE).command()
            yield f"`status` saw a loss in {text.some(left_out)}, which this plan leaves out. For that, run {command}."

    def _deletions_seen(self) -> Iterator[str]:
        if deleted := sorted(self._planned.intersection(self._seen.gone)):
            yield (
                f"`status` saw that clients had deleted {text.some(deleted, _MOST_NAMED)}. "
                "To keep such a graph away, add --exclude GRAPH."
            )

    def _graphs_never_saved(self) -> Iterator[str]:
        shard, seen, incident = self._shard, self._seen, self._fleet.view.loss(self._shard)
        had = {*(incident.owed if incident else ()), *(seen.graphs if seen.listed_at > self._saved_at else ())}
        had -= {graph for name, graphs in self._fleet.graphs.items() if name != shard for graph in graphs}
        if unsaved := sorted(filter(is_a_tenants, had - self._named)):
            names = text.some(unsaved, _MOST_NAMED)
            yield f"{shard} was also seen with {names}, which these backups cannot bring back."

    def _archived_copies(self) -> Iterator[str]:
        archives = {
            graph: move.archive
            for graph, move in sorted(plan_history.past_moves(self._state_dir).items())
            if move.target == self._shard and move.at > self._saved_at and move.archive
        }
        if archives:
            first = Archive(self._state_dir).folder / next(iter(archives.values()))
            yield (
                f"A rebalance moved {text.some(list(archives))} to {self._shard} after its last backup, and left later "
                "copies in this account's archive. "
                f"To add what the first has, run {Command('snapshot', 'restore', first, '--merge')}."
            )
