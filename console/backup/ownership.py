"""A folder of backups belongs to one fleet."""

from collections.abc import Collection, Sequence

from console.store import manifests
from console.store.fleet_record import FleetRecord
from console.store.manifests import Manifest
from console.support import text
from console.support.command import Command
from console.support.places import Place
from probes.errors import FleetError


def opinions_in(backups: Sequence[Manifest]) -> list[FleetRecord]:
    """Return the folder's copy of the record, if it has one. `backups` are newest first."""
    owners = manifests.of_its_owner(backups)
    return [owners.fleet_record()] if owners and owners.record else []


def is_ours(backup: Manifest, record: FleetRecord, listed: Collection[str]) -> bool:
    return backup.is_of(record.fleet, {*record.addresses, *listed})


def require_same_context(folder: Place, backups: Sequence[Manifest], context: str | None) -> None:
    if backups and backups[0].context and context and backups[0].context != context:
        raise FleetError(f"{folder} holds backups of the context {backups[0].context}", "Give each fleet a folder.")


def require_ours(
    folder: Place, backups: Sequence[Manifest], record: FleetRecord, listed: Collection[str], context: str | None
) -> None:
    """Call this before a backup into it.

    A folder with no fleet's id may also be taken over by a fleet restored from it.
    """
    owners = manifests.of_its_owner(backups)
    if owners is None or is_ours(owners, record, listed):
        return
    is_its_heir = not set(owners.origin).isdisjoint(record.restored_from) or (context and owners.context == context)
    if owners.fleet or not is_its_heir:
        raise FleetError(
            f"refused: {folder} holds the backups of another fleet, whose shards are {text.some(owners.endpoints)}. "
            "Nothing was saved",
            "Give each fleet a folder of its own. If this is that very fleet, on new addresses or restored onto new "
            f"disks, run {Command('adopt', '--same-fleet', '--backups', folder)}, and then back up again.",
        )
