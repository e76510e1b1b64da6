"""Finding out whether a shard can write to its disk, by writing to a graph of our own, and having it save again."""

from console.change import own_graphs
from console.change.operation import operation
from console.change.session import session
from console.settings.access import Access
from console.store.shard_memory import Mark, ShardMemory
from probes.errors import FleetError


async def prove_it_can_write(access: Access, endpoint: str) -> None:
    """Raises if it cannot. What is written goes away with our lock."""
    async with session(access, [endpoint]) as opened, operation(opened, "doctor write-test", shard=endpoint):
        shard = opened.shards[endpoint]
        assert shard.marker
        await own_graphs.put_up_sign(shard, shard.marker.graph)
        if shard.traits.restart_loses_writes and not await shard.pages_spare_a_checkpoint():
            await shard.persist(())


async def save_again(access: Access, endpoint: str) -> None:
    """Have an engine write every graph to its disk, even those that it believes to be there. No row changes."""
    async with session(access, [endpoint]) as opened:
        shard = opened.shards[endpoint]
        if not shard.traits.forgets_unsaved_graphs:
            raise FleetError(f"{endpoint} runs engine {shard.client.version}, and only those before 1.0 need this")
        async with operation(opened, "doctor save-again", shard=endpoint):
            await shard.persist(list(shard.graphs))
    ShardMemory(access.settings).mark([endpoint], Mark.SAVED_AGAIN)
