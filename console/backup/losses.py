"""What a backup finds out about losses, and tells the fleet's record. Its methods block."""

from collections.abc import Mapping
from dataclasses import replace

from console.backup.history import BackupHistory
from console.change.session import Session
from console.graph.row_history import share_still_there
from console.rules import listings
from console.rules.fitness import Proof
from console.rules.listings import FleetListing
from console.store.archive import DamagedArchive
from console.store.backup_folder import BackupFolder
from console.store.fleet_record import Incident
from console.store.graph_lists import SavedGraph
from console.store.loss_cause import Cause
from console.support import text
from console.support.command import Command
from probes.placement import Placement

Exports = Mapping[str, SavedGraph]  # by graph, what this backup has of one shard


class BackupLossCheck:
    def __init__(
        self,
        session: Session,
        folder: BackupFolder,
        history: BackupHistory | None,
        saved: Mapping[str, Exports],
        placement: Placement | None,
    ) -> None:
        self._session, self._keeper = session, session.record
        self._folder, self._history, self._saved = folder, history, saved
        nodes = {name: self._nodes_on(name) for name in session.shards}
        self._listing = FleetListing(nodes, placement, is_whole=not session.gone_for_good)
        self.emptied: dict[str, tuple[str, ...]] = {}  # by shard, graphs that are empty and once had content

    def _nodes_on(self, name: str) -> dict[str, int | None]:
        shard, saved = self._session.shards[name], self._saved[name]
        nodes = {graph: saved[graph].nodes if graph in saved else None for graph in shard.graphs}
        revives = shard.traits.revives_deleted_graphs
        return {
            graph: count
            for graph, count in nodes.items()
            if not listings.is_a_shell(count, shard.graphs[graph], revives_deleted_graphs=revives)
        }

    def check(self, name: str, unfit_for: set[str], *, exports_are_whole: bool) -> None:
        """`unfit_for` are the graphs that could not be saved because the shard is unfit."""
        keeper, incident = self._keeper, self._keeper.view.loss(name)
        if incident and incident.cause is not Cause.EVICTED:
            return
        had = self._had_content(name) - set(self._session.consent.deleted)
        owed = set(incident.owed) if incident else set()
        if Proof.EVICTS in self._session.shards[name].memory.proofs:
            owed |= unfit_for | self._session.shards[name].memory.hibernated
            owed |= {graph for graph in had if self._share_left(name, graph) == 0}
        elif exports_are_whole:
            owed = {graph for graph in owed if self._share_left(name, graph) not in (1, None)}
        changes = self._listing.changes(name, dict.fromkeys(had, 1), is_intact=keeper.view.is_intact(name))
        self.emptied[name] = changes.emptied
        if owed and owed != set(incident.owed if incident else ()):
            keeper.open(name, replace(keeper.view.new_incident(name, Cause.EVICTED), owed=tuple(sorted(owed))))
        elif incident and not owed:
            keeper.settle(name, "the graphs that it evicted have all their rows again")
        elif changes.has_lost_all and exports_are_whole and not incident:
            lacking = tuple(sorted({*changes.gone, *changes.emptied}))
            keeper.open(name, replace(keeper.view.new_incident(name, Cause.EMPTIED), owed=lacking))

    def _had_content(self, name: str) -> set[str]:
        """Return the graphs that had content, by the shard's own record or else by this folder."""
        if (saved := self._keeper.view.saved(name)) is not None:
            return set(saved)
        found = self._folder.last_saved(self._history.backups, name) if self._history else None
        return found[1] if found and found[0].settled == self._keeper.record.entry(name).settled else set()

    def _share_left(self, name: str, graph: str) -> float | None:
        """Return how much of its last good version a graph still has.

        Return None if it has been deleted or was not read.
        """
        now = self._saved[name].get(graph)
        if now is None or not now.nodes:
            return None if now is None else 0
        earlier = self._history.last_good(graph) if self._history else None
        if earlier is None or earlier.digest == now.digest:
            return 1
        try:
            return share_still_there(earlier.read().rows, self._folder.read(now).rows)
        except DamagedArchive:
            return None


def describe_open_loss(session: Session, name: str, incident: Incident, folder: BackupFolder) -> str:
    """Return the error of a shard that has an open loss."""
    has_the_data = session.record.record.backups.get(name)
    restore = Command("snapshot", "restore", has_the_data.folder if has_the_data else folder.path, "--lost", name)
    accept = session.consent.as_command().plus("--accept-loss", name)
    which = f" That affects {text.some(incident.owed)}." if incident.owed else ""
    return (
        f"{name} {incident.cause.words}.{which} To bring its data back, run {restore}. If nothing that it lacks is "
        f"wanted, run {accept}."
    )
