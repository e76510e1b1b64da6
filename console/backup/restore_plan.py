"""The plan of a restore: which graphs, from which version, onto which shard.

It depends only on the backups, the fleet's record, the fleet's listing and the request. So every account gets the same
plan. Nothing here asks a shard, and nothing is written. `restore_hints` adds what only this account knows.
"""

from collections.abc import Callable, Collection, Mapping
from dataclasses import dataclass, field, replace

from console.backup import versions
from console.backup.history import BackupHistory, Version, placement_of
from console.backup.restore_report import GraphReport, GraphResult
from console.backup.restore_request import RestoreRequest
from console.backup.versions import Rules, VersionChoice
from console.graph import names
from console.graph.move import Move
from console.rules.fleet_view import FleetView
from console.rules.listings import Nodes
from console.rules.restore import Claim, OnExisting
from console.store.loss_cause import Cause
from console.support import files, text
from probes.errors import FleetError, InputError
from probes.placement import COMMONS, Placement, tenant_graph, tenant_of


@dataclass(frozen=True, kw_only=True)
class Fleet:
    """All that a plan may know of the fleet."""

    listed: tuple[str, ...]  # the list under which graphs are restored
    view: FleetView
    graphs: Mapping[str, Collection[str]]  # by shard, of those that answer
    nodes: Mapping[str, Nodes]  # by shard, of those that the request calls lost
    placement_for: Callable[[tuple[str, ...]], Placement | None]
    placement_is_unknown: bool = False  # hashing the list is only what clients usually do
    default_graph: str = COMMONS


@dataclass
class PlannedGraph:
    graph: str  # the name to restore it under
    shard: str
    versions: list[Version]  # the first is restored, and any others then add the rows that it lacks
    claim: Claim
    remark: str = ""  # for the operator, in whole sentences

    @property
    def version(self) -> Version:
        return self.versions[0]

    @property
    def move(self) -> Move:
        return Move(self.graph, "the backup", self.shard, self.version.bytes)


@dataclass
class RestorePlan:
    graphs: list[PlannedGraph] = field(default_factory=list)
    others: list[GraphReport] = field(default_factory=list)  # in question too, with nothing to write
    notes: list[str] = field(default_factory=list)
    lost_whole: list[str] = field(default_factory=list)  # shards that are owed every graph that they had
    unsaved: list[str] = field(default_factory=list)  # shards whose graphs no backup can even name


def plan_restore(history: BackupHistory | None, fleet: Fleet, request: RestoreRequest) -> RestorePlan:
    """With no `history`, the request is for a file."""
    planner = _Planner(history, fleet, request)
    if history is None:
        planner.add(VersionChoice([Version.of_file(request.file)]), Claim.ASKED)
    elif request.is_for_named_graphs:
        planner.add_named(history)
    elif request.lost_shards:
        for shard in request.lost_shards:
            planner.add_lost(history, shard)
    else:
        planner.add_every_graph(history)
    return planner.plan()


class _Planner:
    def __init__(self, history: BackupHistory | None, fleet: Fleet, request: RestoreRequest) -> None:
        self._fleet, self._request, self._plan = fleet, request, RestorePlan()
        self._graphs: dict[str, PlannedGraph] = {}
        self._others: dict[str, GraphReport] = {}
        parts = [
            part
            for backup in (history.backups if history and request.exclude else ())
            for part in backup.shards.values()
        ]
        self._tables = {name for part in parts for name in (*part.tables, *part.failed_tables)}
        self._placement = fleet.placement_for(fleet.listed)
        is_known = not fleet.placement_is_unknown or (history is not None and history.placed_by_hashing())
        self._rules = Rules(
            is_hashed=self._placement is not None and is_known,
            disks={name: fleet.view.record.entry(name).disk for name in fleet.view.shown if fleet.view.is_intact(name)},
            may_be_empty=request.backup is not None,
        )

    def plan(self) -> RestorePlan:
        known = {*self._graphs, *self._others, *self._tables}
        if unknown := [name for name in self._request.exclude if name not in known]:
            raise InputError(
                f"--exclude: {files.unknown(unknown[0], sorted(self._graphs), 'graph')}",
                "Nothing was changed. --dry-run lists the graphs of this restore.",
            )
        self._plan.graphs = [each for _, each in sorted(self._graphs.items())]
        self._plan.others = [each for graph, each in self._others.items() if graph not in self._graphs]
        return self._plan

    # Which graphs

    def add_every_graph(self, history: BackupHistory) -> None:
        listed = history.newest.endpoints
        for graph, choice in versions.choose(history, versions.graphs_in(history, listed), self._rules, listed).items():
            if choice.versions:
                self.add(choice, Claim.ASKED)
            elif choice.unsaved_on and not choice.deleted:
                self._add_missing(graph, choice)
        for shard in history.newest.shards:
            self._note_gaps(history, shard)

    def add_named(self, history: BackupHistory) -> None:
        rules = replace(self._rules, disks={}, even_if_deleted=True)
        graphs = {*self._request.graphs, *(g for name in self._request.tenants for g in self._graphs_of(history, name))}
        for graph, choice in versions.choose(history, graphs, rules, history.newest.endpoints).items():
            if not choice.versions and graph not in self._request.exclude:
                up_to = f" up to {history.newest.id}" if history.is_cut else ""
                advice = " ".join(choice.remarks) or names.how_to_check(graph)
                raise FleetError(f"no backup in {self._request.source}{up_to} has a usable copy of '{graph}'", advice)
            self.add(choice, Claim.ASKED, graph)

    def _graphs_of(self, history: BackupHistory, tenant: str) -> list[str]:
        """Return the graphs that the tenant had at the last backup which has any."""
        default = self._fleet.default_graph
        slug, known = tenant_of(tenant_graph(tenant, default), default), set()
        for backup in history.backups:
            earlier = history.up_to(backup)
            tenants = {graph: tenant_of(graph, default) for graph in versions.graphs_in(earlier, backup.endpoints)}
            if slug and slug in tenants.values():
                return [graph for graph, owner in tenants.items() if owner == slug]
            known |= set(filter(None, tenants.values()))
        raise InputError(
            f"--tenant: {files.unknown(tenant, sorted(known), 'tenant')}",
            f"No backup up to {history.newest.id} has a graph of that tenant. If it is a graph's name, give --graph.",
        )

    def add_lost(self, history: BackupHistory, shard: str) -> None:
        lists = self._lists_at_the_loss(history, shard)
        placements = list(filter(None, map(self._fleet.placement_for, lists))) if self._rules.is_hashed else []

        def is_its_by_hashing(graph: str) -> bool:
            return any(placement.owner(graph) == shard for placement in placements)

        seen_on = versions.graphs_in(history, lists[0])
        candidates = [graph for graph, shards in seen_on.items() if shard in shards or is_its_by_hashing(graph)]
        owned = {}
        for graph, choice in versions.choose(history, candidates, self._rules, lists[0]).items():
            version = choice.versions[-1] if choice.versions else None
            was_there = (version.shard if version else choice.unsaved_on) == shard
            if version is None and (choice.deleted or not choice.unsaved_on):
                continue
            if is_its_by_hashing(graph) or (was_there and self._stayed_on(shard, graph, version)):
                owned[graph] = choice
            elif last := history.last_on(shard, graph):
                self._leave_alone(last, f"Clients looked for it on another shard when {shard} was lost.")
        self._add_lost_graphs(shard, owned)
        self._note_gaps(history, shard)

    def _stayed_on(self, shard: str, graph: str, version: Version | None) -> bool:
        """Return whether a graph belongs to the shard on which it was saved, though hashing gives it to another."""
        if self._rules.is_hashed:
            return version is None or not version.was_on_its_owner
        is_elsewhere = any(graph in graphs for name, graphs in self._fleet.graphs.items() if name != shard)
        return graph == COMMONS or shard not in self._fleet.listed or not is_elsewhere

    def _lists_at_the_loss(self, history: BackupHistory, shard: str) -> list[tuple[str, ...]]:
        """Return each list that has had the shard since its loss, or failing that, the last that had it."""
        record, incident = self._fleet.view.record, self._fleet.view.loss(shard)
        since = [each.shards for each in record.lists if incident and each.number >= incident.list_number]
        if lists := [each for each in (*since, self._fleet.listed) if shard in each]:
            return lists
        earlier = [*(each.shards for each in reversed(record.lists)), *(each.endpoints for each in history.backups)]
        if lists := [each for each in earlier if shard in each]:
            return lists[:1]
        known = dict.fromkeys((*self._fleet.listed, *(name for each in earlier for name in each)))
        raise InputError(files.unknown(shard, known, "shard"), "Spell it as the list did when it was backed up.")

    def _add_lost_graphs(self, shard: str, owned: Mapping[str, VersionChoice]) -> None:
        incident, nodes = self._fleet.view.loss(shard), self._fleet.nodes.get(shard, {})
        claim = self._claim_on_every_graph(shard, owned)
        if claim and claim is not Claim.ASKED:
            self._plan.lost_whole.append(shard)
        for graph, choice in owned.items():
            has_content = any(version.nodes for version in choice.versions)
            is_evicted = incident is not None and graph in incident.owed
            if not choice.versions:
                if claim or is_evicted:
                    self._add_missing(graph, choice)
            elif claim or is_evicted or (has_content and nodes.get(graph) == 0):
                self.add(choice, claim or (Claim.EMPTIED if is_evicted else Claim.ASKED))
            elif has_content and shard in self._fleet.nodes and graph not in nodes:
                self._leave_alone(choice.versions[0], f"{shard} has kept its disk, so a client has deleted this graph.")
        if claim is None and incident is None:
            again = replace(self._request, on_existing=OnExisting.MERGE)
            self._plan.notes.append(
                f"The fleet's record shows no lost disk at {shard}, so check that it is the right shard. Only graphs "
                "that it lists as empty are restored. To give all its graphs the rows that they lack, including those "
                f"that clients have deleted, run {again.consent.as_command(again.command())}."
            )

    def _claim_on_every_graph(self, shard: str, owned: Mapping[str, VersionChoice]) -> Claim | None:
        """Return None if the shard has kept its disk and some of its data, or if nothing is expected of it any more."""
        view = self._fleet.view
        incident, entry = view.loss(shard), view.record.entry(shard)
        if incident:
            claims = {Cause.EVICTED: None, Cause.EMPTIED: Claim.EMPTIED, Cause.OLDER_DISK: Claim.OUTDATED}
            return claims.get(incident.cause, Claim.LOST)
        if shard in self._fleet.listed and view.is_intact(shard):
            had_tenants = any(names.is_a_tenants(g) and any(v.nodes for v in owned[g].versions) for g in owned)
            left = [count for graph, count in self._fleet.nodes[shard].items() if names.is_a_tenants(graph)]
            if had_tenants and all(count == 0 for count in left):
                return Claim.EMPTIED
        elif shard in self._fleet.listed or not entry.is_released:
            return Claim.LOST
        return None if self._request.on_existing is OnExisting.SET_ASIDE else Claim.ASKED

    # What becomes of each

    def add(self, choice: VersionChoice, claim: Claim, graph: str = "") -> None:
        request = self._request
        graph = request.rename or graph or choice.versions[0].graph
        if not graph:
            raise InputError(f"{request.source} is a raw export, which does not name its graph", "Add --as GRAPH.")
        if graph.startswith(names.RESERVED):
            raise InputError(f"names that start with {names.RESERVED} are fleetctl's own", "Choose another.")
        if self._is_excluded(graph, choice.versions[0].shard if choice.versions else choice.unsaved_on):
            return
        if graph != COMMONS or choice.versions[0].nodes or request.is_for_named_graphs:  # every shard has that one
            shard = self._shard_for(graph, choice.versions[0])
            self._graphs[graph] = PlannedGraph(graph, shard, choice.versions, claim, " ".join(choice.remarks))

    def _is_excluded(self, graph: str, shard: str) -> bool:
        is_absent = not any(graph in graphs for graphs in self._fleet.graphs.values())
        if graph in self._request.exclude:
            self._others[graph] = GraphReport(graph, shard, GraphResult.LEFT_ALONE, why="--exclude names it.")
        elif is_absent and self._request.consent.accepts_deleted(graph):
            why = "A client deleted it, as --accept-deleted says."
            self._others[graph] = GraphReport(graph, shard, GraphResult.LEFT_ALONE, why=why)
        else:
            return False
        return True

    def _add_missing(self, graph: str, choice: VersionChoice) -> None:
        if not self._is_excluded(graph, choice.unsaved_on):
            why = " ".join(["No backup has a usable copy of it.", *choice.remarks])
            self._others[graph] = GraphReport(graph, choice.unsaved_on, GraphResult.MISSING, why=why, is_affected=True)

    def _leave_alone(self, version: Version, why: str) -> None:
        if version.nodes and version.backup:
            one = RestoreRequest(self._request.source, graphs=(version.graph,), backup=version.backup.id)
            why += f" To restore it anyway, run {one.command().plus('--merge')}."
            self._others[version.graph] = GraphReport(version.graph, version.shard, GraphResult.LEFT_ALONE, why=why)

    def _shard_for(self, graph: str, version: Version) -> str:
        request, listed = self._request, self._fleet.listed
        holders = [name for name, graphs in self._fleet.graphs.items() if graph in graphs]
        if request.shard and request.is_for_named_graphs:
            return request.shard
        if graph == version.graph and _was_saved_off_its_owner(version, listed, holders):
            return version.shard
        if self._placement and (self._rules.is_hashed or (request.is_for_named_graphs and not holders)):
            return self._placement.owner(graph)
        for choices in (holders, [version.shard], [request.shard], listed):
            if len(choices) == 1 and choices[0] in listed:
                return str(choices[0])
        raise FleetError(
            f"{version.shard or 'its shard'} is not in the list, and only your resolver knows where '{graph}' belongs",
            "Add --placement hrw if it hashes the list, or --shard with the shard that takes its place.",
        )

    def _note_gaps(self, history: BackupHistory, shard: str) -> None:
        """Say so wherever a shard does not come whole from the newest backup."""
        plan, newest = self._plan, history.newest
        saved = next((backup for backup in history.backups if history.is_sound(backup, shard)), None)
        if shard in history.damaged_lists:
            plan.notes.append(f"Backup {history.damaged_lists[shard].id} has a damaged list of {shard}'s graphs.")
        if saved is None and any(shard in backup.shards for backup in history.backups):
            why = f"No backup{' up to ' + newest.id if history.is_cut else ''} could save {shard} before it was lost. "
            why += "Any graph that only this shard had is missing, and cannot be named."
            self._others[shard] = GraphReport(f"the graphs of {shard}", shard, GraphResult.MISSING, why=why)
            plan.unsaved.append(shard)
        elif saved is None:
            plan.notes.append(f"{shard} was never backed up, so graphs that were created on it are not restored.")
        elif saved is not newest and shard in newest.shards:
            state = "had already lost data" if newest.shards[shard].after_a_loss else "could not be saved"
            when = text.timestamp(saved.started_at)
            plan.notes.append(f"In backup {newest.id}, {shard} {state}. Its graphs come from the backup of {when}.")


def _was_saved_off_its_owner(version: Version, listed: Collection[str], holders: Collection[str]) -> bool:
    """Return whether clients placed it in a way that we do not know. With the same list, it goes back where it was."""
    backup = version.backup
    if backup is None or set(backup.endpoints) != set(listed) or version.shard not in listed:
        return False
    owner_then = placement_of(backup).owner(version.graph)
    return owner_then != version.shard and owner_then not in holders
