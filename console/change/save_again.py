"""Having a 0.31 engine write every graph to its disk, after a failed checkpoint has made it forget some."""

from dataclasses import replace

from console.change.operation import operation
from console.change.session import session
from console.settings.access import Access
from console.store.shard_memory import ShardMemory
from probes.errors import FleetError


async def save_again(access: Access, endpoint: str) -> None:
    """Have an engine write every graph to its disk, even those that it believes to be there. No row changes."""
    async with session(access, [endpoint]) as opened:
        shard = opened.shards[endpoint]
        if not shard.traits.forgets_unsaved_graphs:
            raise FleetError(f"{endpoint} runs engine {shard.client.version}, and only those before 1.0 need this")
        async with operation(opened, "doctor save-again", shard=endpoint):
            await shard.persist(list(shard.graphs))
            opened.record.note_write(endpoint)
    ShardMemory(access.settings).update(endpoint, lambda seen: replace(seen, unsaved_at=0), durable=True)
