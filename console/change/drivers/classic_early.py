"""Engines before 1.0, such as 0.31: a file for each graph, cheap checkpoints, and deletions that need them."""

from collections.abc import Collection

from console.change.drivers.base import CheckpointGuard, Marker, Traits
from console.change.drivers.classic import Classic
from probes.placement import version_tuple

_LONGEST_NAME = 251


class EarlyClassic(Classic):
    traits = Traits(restart_loses_writes=True, reports_memory=False, revives_deleted_graphs=True)

    def name_obstacle(self, graph: str, existing: Collection[str]) -> str | None:
        if len(graph) > _LONGEST_NAME:
            return f"a name of this length would make every checkpoint on {self.client.endpoint} fail"
        return super().name_obstacle(graph, existing)

    @property
    def chokes_on_vectors(self) -> bool:
        """It saves them in a form that it cannot read, and then stops loading graphs at that one."""
        return version_tuple(self.client.version) < (0, 34)

    async def persist(self, marker: Marker, guard: CheckpointGuard) -> None:
        await self.checkpoint(marker)

    async def settle_deletions(self, deleted: Collection[str], guard: CheckpointGuard) -> None:
        """With a checkpoint on both sides of its deletion, a graph comes back only as an empty shell."""
        await self.client.checkpoint()

    async def settle_own_graphs(self) -> None:
        """A write is logged only after it is acknowledged, and a deletion not at all."""
        await self.client.checkpoint()
