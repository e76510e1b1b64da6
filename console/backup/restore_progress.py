"""What earlier runs of the same restore have done.

Clients carry on between runs, so a graph that one run finished must not be restored by the next: that would bring back
what they have deleted since. Until the restore ends, each shard that it writes to keeps a checklist in a small graph.
So every account sees the same list, and a shard that loses its disk again loses its ticks too.
"""

import contextlib
import os
from collections.abc import Collection, Iterable, Mapping
from dataclasses import dataclass, field, replace

import msgspec

from console.backup.restore_request import RestoreRequest
from console.change import own_graphs
from console.change.session import Session
from console.change.shard import Shard
from console.graph.names import RESTORE_PREFIX, checklist_graph
from console.record.reader import AGENT
from console.store import witness_format
from console.store.journal import Journal
from console.store.move_record import GraphPhase
from console.store.stage import PlanPhase
from probes import errors, tasks
from probes.errors import FleetError

_NODE = "checklist"


@dataclass(frozen=True, kw_only=True)
class Checklist:
    journal: str = ""  # the folder in which each account that takes part notes its own steps
    backup: str = ""  # the newest that the first run used
    settled: int = 0  # the sum of those numbers in the fleet's record, which rises when a loss is ended in another way
    shards: tuple[str, ...] = ()  # all that got a checklist
    begun: tuple[str, ...] = ()  # the graphs on this shard that a run set out to write
    done: Mapping[str, bool] = field(default_factory=dict)  # those that are finished, and whether they had lost data


class RestoreProgress:
    def __init__(self, session: Session, request: RestoreRequest) -> None:
        self._session, self._request = session, request
        named = [*sorted(request.graphs), *sorted(request.tenants)] if request.source.is_dir() else [request.file.name]
        self.graph = checklist_graph(request.lost_shards, named, request.rename)
        self._scope = self.graph.removeprefix(RESTORE_PREFIX)
        self.checklists: dict[str, Checklist] = {}  # by shard
        self._new_journal = os.urandom(8).hex()

    @property
    def _settled(self) -> int:
        record = self._session.record.record
        return (
            sum(record.entry(name).settled for name in self._request.lost_shards or record.entries)
            if record.fleet
            else 0
        )

    async def read(self) -> dict[str, Checklist]:
        """Return the checklists that count for this request, by shard."""
        found = {}

        async def read_one(shard: Shard) -> None:
            if self.graph in shard.graphs and not shard.unfit and (checklist := await self._read(shard)):
                found[shard.endpoint] = checklist

        await tasks.each(self._session.shards.values(), read_one, limit=16)
        chosen = self._request.backup
        return {
            name: each
            for name, each in found.items()
            if each.settled == self._settled and chosen in (None, each.backup)
        }

    async def _read(self, shard: Shard) -> Checklist | None:
        with shard.asking(), contextlib.suppress(errors.GraphNotFound, errors.AccessDenied, ValueError):
            properties = await shard.client.call("GetNodeProperties", self.graph, {"node_id": _NODE}, agent=AGENT)
            if properties is not None:
                return msgspec.convert(witness_format.unpack(bytes(properties)), Checklist)
        return self._left_by_0_3(shard.endpoint) if await own_graphs.has_sign(shard, self.graph) else None

    def _left_by_0_3(self, shard: str) -> Checklist | None:
        """fleetctl 0.3.0 only marked the shard, and kept its ticks in the journal of the account that ran it."""
        for folder in self._session.access.settings.state_dir.glob(f"restores/*-{self._scope}"):
            journal = Journal(folder).load()
            records = {move.graph: record for move, record in journal.records.items() if move.target == shard}
            if journal.stage.phase is PlanPhase.COPYING:
                return Checklist(
                    journal=folder.name,
                    settled=self._settled,
                    begun=tuple(graph for graph, each in records.items() if each.phase is GraphPhase.LOADING),
                    done={g: True for g, each in records.items() if each.verified or each.phase is GraphPhase.GONE},
                )
        return None

    def of(self, shard: str) -> Checklist:
        return self.checklists.get(shard, Checklist())

    @property
    def first_backup(self) -> str | None:
        """Return the backup to go on with, as later ones may show the restore half done.

        If a shard has lost its checklist, there has been another loss, and the newest backup is wanted.
        """
        whole = (each for each in self.checklists.values() if self.checklists.keys() >= set(each.shards))
        return None if self._request.is_for_named_graphs else next((each.backup for each in whole), None)

    def journal(self) -> Journal:
        name = min((each.journal for each in self.checklists.values()), default=self._new_journal)
        name = name if name.replace("-", "").isalnum() else self._new_journal
        return Journal(self._session.access.settings.state_dir / "restores" / name)

    async def begin(self, shard: Shard, to_write: Iterable[str], backup: str, shards: Collection[str]) -> None:
        before = self.of(shard.endpoint)
        await self._write(
            shard,
            replace(
                before,
                journal=self.journal().path.parent.name,
                backup=backup,
                settled=self._settled,
                shards=tuple(sorted(shards)),
                begun=tuple(sorted({*before.begun, *to_write})),
            ),
        )

    async def tick_off(self, shard: Shard, done: Mapping[str, bool]) -> None:
        """Call this once those graphs are on disk."""
        if before := self.checklists.get(shard.endpoint):
            begun = tuple(graph for graph in before.begun if graph not in done)
            await self._write(shard, replace(before, begun=begun, done={**before.done, **done}))

    async def _write(self, shard: Shard, checklist: Checklist) -> None:
        if self.graph not in shard.graphs:
            await own_graphs.create(shard, self.graph, AGENT)
        await own_graphs.put(shard, self.graph, _NODE, witness_format.pack(msgspec.to_builtins(checklist)), AGENT)
        self.checklists[shard.endpoint] = checklist

    async def end(self) -> None:
        async def remove(shard: Shard) -> None:
            with contextlib.suppress(FleetError):  # the next run of the same restore removes it
                await own_graphs.take_down_sign(shard, self.graph, AGENT)

        await tasks.each([each for each in self._session.shards.values() if not each.unfit], remove, limit=16)
