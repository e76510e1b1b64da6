"""Reading the record's graph on each shard.

No node in it is ever changed. A writer adds nodes with new names, and then removes the ones that it has read, so two
writers cannot undo each other. The names are `count.N.*` for the disk's counter, `copy.*` for the record, which is the
same on every shard and so is fetched once, and `saved.*` for that shard's graphs that have been backed up.
"""

import asyncio
import contextlib
import re
from collections.abc import Awaitable, Callable, Collection, Iterable, Sequence
from typing import Any

import msgspec

from console.graph.names import RecordName, place_of
from console.rules.fleet_view import FleetView, RecordGraph, Shown, combine
from console.settings.access import Access, connection_budget
from console.store import remembered, witness_format
from console.store.fleet_record import BackedUpGraphs, FleetRecord
from probes import errors, tasks
from probes.engine.auth import DEFAULT_AGENT
from probes.engine.client import EngineClient
from probes.errors import FleetError

COUNT, COPY, SAVED = "count.", "copy.", "saved."
AGENT = DEFAULT_AGENT  # on a classic engine with identities, only its creator may use a graph, from whichever account
_MOST_TRIES = 3
_UNREADABLE = (errors.AccessDenied, errors.Unexplained, errors.InputError)


class RecordReader:
    def __init__(self, access: Access) -> None:
        self.shown: dict[str, Shown] = {}
        self._access = access
        self._documents: dict[str, Any] = {}  # by node

    async def read(self, client: EngineClient, graphs: Iterable[str], *, names_only: bool) -> None:
        """Note what a shard with these graphs shows. Use `names_only` where reading one might push another out."""
        names, place = sorted(filter(None, map(RecordName.of, graphs))), place_of(client.endpoint)
        if client.signed and not names and await client.role() != "System":  # it may not be shown every graph
            self.shown.pop(client.endpoint, None)
            return
        own = []
        for name in (name for name in names if name.place == place):
            with contextlib.suppress(errors.GraphNotFound):  # it has gone since it was listed
                own.append(RecordGraph(name) if names_only else await self._read_graph(client, name))
        self.shown[client.endpoint] = Shown(tuple(own), tuple(name for name in names if name.place != place))

    async def read_graph(self, client: EngineClient, name: RecordName) -> RecordGraph:
        with contextlib.suppress(errors.GraphNotFound):
            return await self._read_graph(client, name)
        return RecordGraph(name)

    async def _read_graph(self, client: EngineClient, name: RecordName) -> RecordGraph:
        with contextlib.suppress(*_UNREADABLE):
            for _ in range(_MOST_TRIES):
                nodes = sorted(map(str, await client.call("NodeIds", name.graph, agent=AGENT)))
                wanted = [node for node in nodes if node.startswith((COPY, SAVED))]
                found = await tasks.together(self._document(client, name.graph, node) for node in wanted)
                if None not in found:  # or a writer has just replaced one
                    break
            documents = dict(zip(wanted, found, strict=True))
            counts = {node: int(match[1]) for node in nodes if (match := re.match(r"count\.([0-9]{1,18})\.", node))}
            return RecordGraph(
                name,
                counter=max(counts.values(), default=None),
                copies={node: each for node, each in documents.items() if isinstance(each, FleetRecord)},
                saved={node: each for node, each in documents.items() if isinstance(each, BackedUpGraphs)},
                counter_nodes=tuple(counts),
            )
        return RecordGraph(name)

    async def _document(self, client: EngineClient, graph: str, node: str) -> Any:
        if node not in self._documents:
            properties = await client.call("GetNodeProperties", graph, {"node_id": node}, agent=AGENT)
            if properties is not None and node not in self._documents:
                with contextlib.suppress(ValueError):
                    kind: Any = FleetRecord if node.startswith(COPY) else BackedUpGraphs
                    self._documents[node] = msgspec.convert(witness_format.unpack(bytes(properties)), kind)
        return self._documents.get(node)

    async def visit(self, address: str) -> None:
        """Read one shard on a connection of its own. One that does not answer shows nothing."""
        try:
            async with self._access.client(address) as client:
                await client.hello()
                graphs = {entry.name for entry in await client.list_graphs()}
                has_one = any(map(RecordName.of, graphs))
                await self.read(client, graphs, names_only=has_one and await _may_have_unloaded_some(client, graphs))
        except FleetError:
            self.shown.pop(address, None)

    async def view(
        self,
        listed: Collection[str],
        opinions: Sequence[FleetRecord] = (),
        read_again: Callable[[str], Awaitable[None]] | None = None,
    ) -> FleetView:
        """Merge what has been read with this account's copy and these others.

        A writer may have got to a shard after we did, and told the others before we got to them. So a shard is read
        again before its disk is called new or older. Likewise the first shard, which gets each new id of the fleet
        before the rest, is read again before any is called another fleet's.
        """
        settings, judged_by = self._access.settings, dict[str, object]()
        others = [*await asyncio.to_thread(remembered.records, settings), *opinions]
        if not settings.record:  # it may have been removed from the shards on purpose
            others = [each.without_disks() for each in others]
        while True:
            view = combine(dict(self.shown), listed, others)
            disks = {address: view.record.entry(address).disk for address in view.shown if view.mismatch(address)}
            expected: dict[str, object] = {each: (disk, view.record.counters.get(disk)) for each, disk in disks.items()}
            if view.strangers:
                first = min(view.shown)
                expected[first] = (expected.get(first), {shown.fleet for shown in view.shown.values()})
            doubted = [address for address in expected if judged_by.get(address) != expected[address]]
            if not doubted:
                break
            judged_by |= expected
            await tasks.each(doubted, read_again or self.visit, limit=connection_budget())
        in_use = {node for each in self.shown.values() for graph in each.own for node in (*graph.copies, *graph.saved)}
        self._documents = {node: each for node, each in self._documents.items() if node in in_use}
        return view


async def _may_have_unloaded_some(client: EngineClient, graphs: set[str]) -> bool:
    if client.signed:  # which loses nothing by unloading a graph
        return False
    try:
        resources = await client.resources()
    except errors.AccessDenied:
        return True
    return resources is not None and bool(graphs - resources.graphs.keys())
