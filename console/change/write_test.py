"""Finding out whether a shard can write to its disk, by writing to a graph of our own."""

from console.change import own_graphs, record_commands
from console.change.operation import operation
from console.change.session import session
from console.record import lists
from console.settings.access import Access
from probes import errors
from probes.errors import FleetError

_OF_THE_DISK = (errors.DiskFailure, errors.EngineError)  # and not a refusal, a lock or a shard that is down


async def try_every_shard(access: Access) -> dict[str, FleetError | None]:
    """Return why each shard failed the test, if it did. The fleet's record is told what was found of their disks."""
    results: dict[str, FleetError | None] = {}
    for shard in (await lists.look_up(access)).in_use:
        try:
            await _require_writable_disk(access, shard)
            results[shard] = None
        except FleetError as error:
            results[shard] = error
    of_disks = {shard: error for shard, error in results.items() if error is None or type(error) in _OF_THE_DISK}
    await record_commands.note_write_tests(access, {shard: e.cause if e else "" for shard, e in of_disks.items()})
    return results


async def _require_writable_disk(access: Access, endpoint: str) -> None:
    """Raise if it cannot. What is written goes away with our lock."""
    async with session(access, [endpoint]) as opened, operation(opened, "doctor write-test", shard=endpoint):
        shard = opened.shards[endpoint]
        assert shard.marker
        await own_graphs.put_up_sign(shard, shard.marker.graph)
        if shard.traits.restart_loses_writes and not await shard.pages_spare_a_checkpoint():
            try:
                await shard.persist(())
            except _OF_THE_DISK as error:
                opened.record.note_write(endpoint, error.cause)  # before the operation ends, and raises its counter
                raise
