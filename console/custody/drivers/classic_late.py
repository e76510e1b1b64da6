"""Engines from 1.0 to 2.23. A checkpoint rewrites the whole shard, and erases any node that has been evicted."""

import contextlib
from collections.abc import Collection
from dataclasses import replace

from console.custody.drivers import eviction
from console.custody.drivers.base import Marker, Traits
from console.custody.drivers.classic import Classic
from console.custody.drivers.eviction import Evicted
from probes import errors, tasks
from probes.engine.client import EngineClient, GraphSize
from probes.engine.snapshot import Format, Snapshot
from probes.placement import COMMONS

_LARGEST_CHECKED = 8


class LateClassic(Classic):
    traits = Traits(restart_loses_writes=True, crash_drops_fields=True)

    def __init__(self, client: EngineClient) -> None:
        super().__init__(client)
        if client.format is Format.FLAT:
            warning = (
                "2.23 runs seven threads for each, and has died before 4,000: "
                "check its host's thread and memory-map limits."
            )
            self.traits = replace(self.traits, crowded_at=2000, crowding_warning=warning)
        else:
            self.traits = replace(self.traits, reports_memory=False)

    async def require_whole(self) -> None:
        await self._sizes_if_whole()

    async def _sizes_if_whole(self) -> dict[str, GraphSize]:
        """A hibernated graph exports as empty, and after one write nothing about that graph shows it any more."""
        resources = await self.client.resources()
        if resources is None:
            return {}
        if resources.evictions or any(size.hibernated for size in resources.graphs.values()):
            raise Evicted(f"{self.client.endpoint} has evicted or hibernated graphs under its memory budget")
        return resources.graphs

    def name_obstacle(self, graph: str, existing: Collection[str]) -> str | None:
        return None

    async def persist(self, marker: Marker, graphs: Collection[str], *, thorough: bool) -> None:
        await self._require_checkpoint_harmless(graphs, thorough=thorough)
        await self.checkpoint(marker)

    async def settle_deletions(self, deleted: Collection[str], graphs: Collection[str]) -> None:
        """Deletions are durable. Only the embeddings of a cleared __commons__ would come back."""
        if COMMONS in deleted:
            await self._require_checkpoint_harmless(graphs, thorough=True)
            await self.client.checkpoint()

    async def _require_checkpoint_harmless(self, graphs: Collection[str], *, thorough: bool) -> None:
        # A node cap leaves no counter, only ledgers, and it bites on the largest graphs first.
        nodes = {graph: size.nodes for graph, size in (await self._sizes_if_whole()).items()}
        largest_first = sorted(graphs, key=lambda graph: -nodes.get(graph, 0))
        if not thorough:
            del largest_first[_LARGEST_CHECKED:]
        await tasks.each(largest_first, self._require_none_evicted, limit=2)

    async def _require_none_evicted(self, graph: str) -> None:
        with contextlib.suppress(errors.GraphNotFound, errors.AccessDenied):
            only_the_ledger = Snapshot(ledger=await eviction.ledger(self.client, graph))
            if await self.evicted_nodes(graph, only_the_ledger):
                endpoint = self.client.endpoint
                raise Evicted(f"{endpoint} has evicted nodes of '{graph}', which our checkpoint would erase")
