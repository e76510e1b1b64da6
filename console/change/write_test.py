"""Finding out whether a shard can write to its disk, by writing to a graph of our own."""

from console.change import own_graphs
from console.change.operation import operation
from console.change.session import session
from console.settings.access import Access


async def prove_it_can_write(access: Access, endpoint: str) -> None:
    """Raises if it cannot. What is written goes away with our lock."""
    async with session(access, [endpoint]) as opened, operation(opened, "doctor write-test", shard=endpoint):
        shard = opened.shards[endpoint]
        assert shard.marker
        await own_graphs.put_up_sign(shard, shard.marker.graph)
        if shard.traits.restart_loses_writes and not await shard.pages_spare_a_checkpoint():
            await shard.persist(())
