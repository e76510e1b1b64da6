"""What the operator may want to know beside a restore's plan. None of this changes the plan. It blocks."""

from collections.abc import Iterator
from dataclasses import replace
from itertools import islice

from console.backup.history import BackupHistory, is_a_break
from console.backup.restore_plan import Fleet, PlannedGraph, RestorePlan
from console.backup.restore_request import RestoreRequest
from console.graph.names import is_a_tenants
from console.settings.resolve import Settings
from console.store import plan_history, raw_exports
from console.store.archive import Archive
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
            plan.notes += _on_a_lost_shard(shard, plan, history, fleet, request, settings)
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


def _on_a_lost_shard(
    shard: str, plan: RestorePlan, history: BackupHistory, fleet: Fleet, request: RestoreRequest, settings: Settings
) -> Iterator[str]:
    seen, incident = ShardMemory(settings).recall(shard), fleet.view.loss(shard)
    planned = {each.graph for each in plan.graphs}
    named = planned | {each.graph for each in plan.others}
    sound = list(islice((backup for backup in history.backups if history.is_sound(backup, shard)), 2))
    saved_at = sound[0].started_at if sound else 0
    last = fleet.view.record.backups.get(shard)
    if last and last.folder != str(request.source.absolute()) and last.at > history.newest.finished_at:
        yield f"A later backup of {shard} was made at {text.timestamp(last.at)}, into {last.folder}, by {last.who}."
    if len(sound) == 2:
        before = (history.listing(sound[1], shard) or {}).values()
        gone = [each.graph for each in before if each.nodes and not history.copies(sound[0], each.graph)]
        if gone := sorted(set(gone) - named):
            earlier = replace(request, backup=sound[1].id).command().plus("--merge")
            yield (
                f"Backup {sound[0].id} is the first that lacks {text.some(gone, _MOST_NAMED)}, so that counts as "
                f"deleted. If the loss came before that backup, run {earlier}."
            )
    if seen.suspected and (left_out := sorted(set(seen.suspected.owed) - planned)):
        command = RestoreRequest(request.source, graphs=tuple(left_out[:_MOST_NAMED])).command().plus("--merge")
        yield f"`status` saw a loss in {text.some(left_out)}, which this plan leaves out. For that, run {command}."
    if shard not in plan.lost_whole:
        return
    if deleted := sorted(planned.intersection(seen.gone)):
        yield (
            f"`status` saw that clients had deleted {text.some(deleted, _MOST_NAMED)}. "
            "To keep such a graph away, add --exclude GRAPH."
        )
    had = {*(incident.owed if incident else ()), *(seen.graphs if seen.listed_at > saved_at else ())}
    had -= {graph for name, graphs in fleet.graphs.items() if name != shard for graph in graphs}
    if unsaved := sorted(filter(is_a_tenants, had - named)):
        yield f"{shard} was also seen with {text.some(unsaved, _MOST_NAMED)}, which these backups cannot bring back."
    moves = plan_history.past_moves(settings.state_dir)
    moved = {graph: move for graph, move in moves.items() if move.target == shard and move.at > saved_at}
    if archived := sorted(graph for graph, move in moved.items() if move.archive):
        example = Archive(settings.state_dir).folder / str(moved[archived[0]].archive)
        yield (
            f"A rebalance moved {text.some(archived)} to {shard} after its last backup, and left later copies in this "
            f"account's archive. To add what the first has, run {Command('snapshot', 'restore', example, '--merge')}."
        )
