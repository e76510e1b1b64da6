"""The graphs in question in a restore, as `selection` and `lost_shard` gather them."""

import asyncio
import functools
from collections.abc import Collection, Mapping
from dataclasses import dataclass, field

from console.backup.history import BackupHistory, ShardContents, Version, placement_of
from console.backup.restore_request import RestoreRequest
from console.change.session import Session
from console.change.shard import Shard
from console.graph.content import compute, rows_of, size_of
from console.graph.move import Move
from console.graph.row_history import share_still_there
from console.rules import loss
from console.rules.loss import Remains
from console.rules.restore import Claim
from probes.errors import FleetError
from probes.placement import Placement

_SOURCE = "the backup"


@dataclass
class WantedGraph:
    graph: str  # the name to restore it under
    shard: str
    versions: list[Version]  # the first is restored, and any others then add the rows that it lacks
    claim: Claim
    remark: str = ""  # for the operator, in whole sentences

    @property
    def version(self) -> Version:
        return self.versions[0]

    @property
    def file(self) -> str:
        """As the journal names the version."""
        return str(self.version.file.absolute())

    @property
    def move(self) -> Move:
        return Move(self.graph, _SOURCE, self.shard, self.version.bytes)


@dataclass
class Candidate:
    """A graph that may be restored, before a version and a shard are chosen for it."""

    claim: Claim
    copies: list[Version] = field(default_factory=list)
    remark: str = ""
    seen_on: str = ""  # its shard, for one with no copies


def candidates_in(history: BackupHistory, contents: ShardContents, claim: Claim) -> dict[str, Candidate]:
    """For a graph that the backup could not save, its last earlier version stands in."""
    candidates = {graph: Candidate(claim, [version]) for graph, version in contents.versions.items()}
    for graph, why in contents.unsaved.items():
        earlier = history.stand_ins(graph, contents.backup)
        lead = "Later backups could not save it" if earlier else "Backups could not save it"
        candidates[graph] = Candidate(claim, earlier, f"{lead}: {why}", contents.shard)
    return candidates


class Owners:
    """Where graphs belong today."""

    def __init__(self, session: Session, request: RestoreRequest, *, were_hashed: bool) -> None:
        self._session, self._request = session, request
        settings = session.access.settings
        versions = [shard.client.effective_version for shard in session.shards.values()]
        self._is_unknown = settings.placement_is_unknown(versions) and not were_hashed
        self._placement_for = functools.partial(settings.placement_for, versions=versions)
        self.today = self._placement(tuple(session.shards))
        self.before_the_loss = self._placement((*session.shards, *request.lost))

    def _placement(self, shards: tuple[str, ...]) -> Placement | None:
        return None if self._is_unknown else self._placement_for(shards)

    def shard_for(self, version: Version) -> str:
        shards = self._session.shards
        holders = [name for name, shard in shards.items() if version.graph in shard.graphs]
        if clients_found_it_elsewhere(version, shards, holders):
            return version.shard
        if self.today:
            return self.today.owner(version.graph)
        for choices in (holders, [version.shard], [self._request.shard], list(shards)):
            if len(choices) == 1 and choices[0] in shards:
                return str(choices[0])
        raise FleetError(
            f"{version.shard} is not in the list, and only your resolver knows where '{version.graph}' belongs",
            "Add --placement hrw if it hashes the list, or --shard with the shard that takes its place.",
        )


def clients_found_it_elsewhere(version: Version, shards: Collection[str], holders: Collection[str]) -> bool:
    """Then they know something of placement that we do not. With the same list, it goes back where it was.

    `holders` are those of the `shards` that have a graph of its name now.
    """
    backup = version.backup
    if backup is None or set(backup.endpoints) != set(shards) or version.shard not in shards:
        return False
    owner_then = placement_of(backup).owner(version.graph)
    return owner_then != version.shard and owner_then not in holders


async def count_nodes(shard: Shard | None, graph: str) -> int | None:
    """None if the graph, or the shard, is not there."""
    count: int | None = await shard.ask_about("NodeCount", graph) if shard and graph in shard.graphs else None
    return count


async def remains_of(version: Version, shard: Shard | None) -> Remains:
    """What is left of a saved graph on a shard. A count is not enough, as clients may have written other rows."""
    count = await count_nodes(shard, version.graph)
    if shard is None or not count:
        return Remains.by_count(version.nodes, [] if count is None else [count])
    try:
        there, saved = await shard.read(version.graph), await asyncio.to_thread(version.read)
    except FleetError:  # the restorer meets the same error, and reports it
        return Remains.by_count(version.nodes, [count])
    share = await compute(size_of(there, saved), lambda: share_still_there(saved.rows, rows_of(there)))
    return Remains(version.nodes, share, is_exact=True)


async def remains_on(shard: Shard | None, held: Mapping[str, Version]) -> dict[str, Remains]:
    """What is left, in a sample, of the graphs that a shard once held."""
    sample = loss.sample_of(graph for graph, version in held.items() if version.nodes)
    return {graph: await remains_of(held[graph], shard) for graph in sample}


async def has_lost(shard: Shard | None, held: Mapping[str, Version]) -> bool:
    return bool(loss.lost_graphs(await remains_on(shard, held), is_suspected=False))
