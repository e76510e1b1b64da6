"""A restore and the fleet's record: whose backups may be used, and which losses it opens and ends."""

from collections.abc import Collection
from dataclasses import replace

from console.backup import ownership
from console.backup.history import BackupHistory
from console.backup.restore_plan import RestorePlan
from console.backup.restore_request import RestoreRequest
from console.change.record_keeper import RecordKeeper
from console.store import manifests
from console.store.fleet_record import FleetRecord
from console.store.loss_cause import Cause
from console.support import places, text
from probes.errors import FleetError

_RESTORED = "it was restored"


def of_this_fleet(
    history: BackupHistory, record: FleetRecord, listed: Collection[str], request: RestoreRequest
) -> BackupHistory:
    """Return the backups of one fleet: this one, or on the operator's word, the one whose folder it is."""
    ours = [backup for backup in history.backups if ownership.is_ours(backup, record, listed)]
    owners = history.folder.named(request.backup) if request.backup else manifests.of_its_owner(history.backups)
    assert owners
    if ours and (owners in ours or not request.backup):
        return history.of_only(ours)
    if record.fleet and not request.other_fleet and set(owners.origin).isdisjoint(record.restored_from):
        again = request.consent.as_command(replace(request, other_fleet=True).command())
        raise FleetError(
            f"refused: {request.source} holds the backups of another fleet, whose shards are "
            f"{text.some(owners.endpoints)}. Nothing was changed",
            f"Check the folder and the context. To put that fleet's data into this one on purpose, run {again}.",
        )
    theirs = owners.fleet_record()
    return history.of_only(
        [backup for backup in history.backups if backup.is_of(owners.fleet, {*theirs.addresses, *owners.shards})]
    )


def require_the_right_folder(plan: RestorePlan, record: FleetRecord, request: RestoreRequest) -> None:
    for shard in set(plan.unsaved).intersection(request.lost_shards):
        last = record.backups.get(shard)
        if last and last.folder != str(request.source.absolute()):
            command = request.consent.as_command(replace(request, source=places.recorded(last.folder)).command())
            raise FleetError(
                f"refused: {request.source} has no backup of {shard} from before its loss. Nothing was changed",
                f"{last.who} last backed it up into another folder. Run {command}.",
            )


def facts(keeper: RecordKeeper) -> object:
    """Return what a plan took from the record, so that a change can be noticed."""
    losses = {name: (loss.cause if (loss := keeper.view.loss(name)) else None) for name in keeper.view.shown}
    return keeper.record.in_force, losses, {name: entry.settled for name, entry in keeper.record.entries.items()}


def begin(keeper: RecordKeeper, history: BackupHistory, plan: RestorePlan, listed: tuple[str, ...]) -> None:
    """From here on, neither a backup nor `status` takes a half-restored shard for sound."""
    keeper.begin(listed)
    if not ownership.is_ours(history.newest, keeper.record, listed):
        keeper.change(restored_from=tuple(sorted({*keeper.record.restored_from, *history.newest.origin})))
    left = set(keeper.record.in_force.shards) - set(listed)
    if left and left <= set(plan.lost_whole):  # the loss explains why this list is not the recorded one
        keeper.put_in_force(listed, dropped=left)
    for shard in plan.lost_whole:
        if not keeper.view.loss(shard):
            keeper.open(shard, keeper.view.new_incident(shard, Cause.UNEXPLAINED))


def end(keeper: RecordKeeper, plan: RestorePlan, request: RestoreRequest) -> None:
    """End the losses that a restore has mended. It must have set no graph aside."""
    if request.is_for_named_graphs:
        for shard in {each.shard for each in plan.graphs}:
            keeper.tick_off(shard, {each.graph for each in plan.graphs if each.shard == shard and not request.rename})
        return
    written_to = {each.shard for each in plan.graphs}
    for shard in request.lost_shards or {*keeper.record.entries, *written_to}:
        if shard not in plan.unsaved and (keeper.view.loss(shard) or shard in written_to):
            keeper.settle(shard, _RESTORED)
    keeper.note_listings()
