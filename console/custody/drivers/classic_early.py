"""Engines before 1.0, such as 0.31: a file for each graph, cheap checkpoints, and deletions that need them."""

import re
from collections import defaultdict
from collections.abc import Collection

from console.custody.consent import Consent
from console.custody.drivers.base import Marker, Traits
from console.custody.drivers.classic import Classic
from console.settings.access import Access
from probes.engine.client import EngineClient

_LONGEST_NAME = 251


def _file_name(graph: str) -> str:
    return re.sub(r"[^\w.-]", "_", graph, flags=re.ASCII)


class EarlyClassic(Classic):
    traits = Traits(restart_loses_writes=True, reports_memory=False)

    def __init__(self, client: EngineClient, access: Access, consent: Consent) -> None:
        super().__init__(client, access, consent)
        self._graphs_by_file: dict[str, set[str]] = defaultdict(set)
        self._indexed: Collection[str] | None = None  # the listing that those were taken from

    def name_obstacle(self, graph: str, existing: Collection[str]) -> str | None:
        endpoint = self.client.endpoint
        if len(graph) > _LONGEST_NAME:
            return f"a name of this length would make every checkpoint on {endpoint} fail"
        if existing is not self._indexed:
            self._index(existing)
        sharing_its_file = self._graphs_by_file[_file_name(graph)]
        others = sharing_its_file - {graph}
        if others:
            return f"{endpoint} would store it in the same file as '{min(others)}', and a restart merge them"
        sharing_its_file.add(graph)
        return None

    def _index(self, existing: Collection[str]) -> None:
        self._indexed = existing
        self._graphs_by_file.clear()
        for name in existing:
            self._graphs_by_file[_file_name(name)].add(name)

    async def persist(self, marker: Marker, graphs: Collection[str]) -> None:
        await self.checkpoint(marker)

    async def settle_deletions(self, deleted: Collection[str], graphs: Collection[str]) -> None:
        """With a checkpoint on both sides of its deletion, a graph comes back only as an empty shell."""
        await self.client.checkpoint()

    async def settle_own_graphs(self) -> None:
        """A write is logged only after it is acknowledged, and a deletion not at all."""
        await self.client.checkpoint()
