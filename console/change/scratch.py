"""Scratch graphs, in which a calibration may write what it likes. Nothing else can be written through this."""

import asyncio
from dataclasses import replace
from typing import Any

from console.change import own_graphs
from console.change.session import Session
from console.change.shard import Shard
from console.graph.names import SCRATCH_PREFIX
from probes import tasks
from probes.engine.client import READS
from probes.engine.writer import WritingClient
from probes.placement import COMMONS


class ScratchClient(WritingClient):
    may_checkpoint = False  # only on an engine that fleetctl has started for itself

    async def call(
        self, method: str, graph: str = COMMONS, params: dict[str, Any] | None = None, **options: Any
    ) -> Any:
        subject = (params or {}).get("graph_name", graph)
        is_allowed = method in READS or (method == "Checkpoint" and self.may_checkpoint)
        assert is_allowed or subject.startswith(SCRATCH_PREFIX), f"{method} on {subject}"
        return await super().call(method, graph, params, **options)


def connect(session: Session, shard: Shard) -> ScratchClient:
    assert session.is_locked
    access = session.access
    client = access.client_of(
        ScratchClient, shard.endpoint, timeout=access.settings.move_timeout, signed=shard.client.signed
    )
    client.credentials = replace(client.credentials, agent_id=shard.agent)
    client.before_call = shard.before_call
    return client


async def sweep(shard: Shard) -> None:
    """Remove our scratch graphs, and any that a killed run left. We hold the lock, so none is in use."""
    for _ in range(2):  # a create that was in flight when we stopped may land late
        await shard.attach()
        scratch = [name for name in shard.graphs if name.startswith(SCRATCH_PREFIX)]
        if scratch:
            await shard.settle_deletions()
        await tasks.each(scratch, lambda name: own_graphs.remove(shard, name), limit=4)
        await asyncio.sleep(0.1)
