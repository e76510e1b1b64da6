"""Engines before 1.0, such as 0.31: a file for each graph, cheap checkpoints, and deletions that need them.

A checkpoint writes only the graphs that have changed. If it fails on one, as on a full disk, the engine forgets that
this graph had changed, and later checkpoints succeed without it. Touching no nodes marks a graph as changed again.
"""

import contextlib
from collections.abc import Collection

from console.change.drivers.base import CheckpointGuard, Marker, Traits
from console.change.drivers.classic import WRITES_AT_ONCE, Classic
from probes import errors, tasks
from probes.placement import version_tuple

_LONGEST_NAME = 251


class EarlyClassic(Classic):
    traits = Traits(
        restart_loses_writes=True, reports_memory=False, revives_deleted_graphs=True, forgets_unsaved_graphs=True
    )

    def name_obstacle(self, graph: str, existing: Collection[str]) -> str | None:
        if len(graph) > _LONGEST_NAME:
            return f"a name of this length would make every checkpoint on {self.client.endpoint} fail"
        return super().name_obstacle(graph, existing)

    @property
    def chokes_on_vectors(self) -> bool:
        """It saves them in a form that it cannot read, and then stops loading graphs at that one."""
        return version_tuple(self.client.version) < (0, 34)

    async def persist(self, marker: Marker, guard: CheckpointGuard, graphs: Collection[str]) -> None:
        await self._mark_as_changed(graphs)
        await self.checkpoint(marker)

    async def settle_deletions(self, deleted: Collection[str], guard: CheckpointGuard) -> None:
        """With a checkpoint on both sides of its deletion, a graph comes back only as an empty shell."""
        await self._ask_for_a_checkpoint()

    async def settle_own_graphs(self) -> None:
        """A write is logged only after it is acknowledged, and a deletion not at all."""
        await self._ask_for_a_checkpoint()

    async def _ask_for_a_checkpoint(self) -> int:
        try:
            return await self.client.checkpoint()
        except (errors.TransportError, errors.Busy):
            raise
        except errors.EngineError:  # the graph that it has now forgotten may be any tenant's
            await self._mark_as_changed([entry.name for entry in await self.client.list_graphs()])
            raise

    async def _mark_as_changed(self, graphs: Collection[str]) -> None:
        async def mark(graph: str) -> None:
            with contextlib.suppress(errors.GraphNotFound, errors.AccessDenied):  # then we wrote nothing to it
                await self.client.touch_nothing(graph)

        await tasks.each(graphs, mark, limit=WRITES_AT_ONCE)
