import pytest

from engine_stub.fleet import LocalFleet
from tests.helpers.graphs import sample, write
from tests.helpers.relayed import Relayed


@pytest.fixture
async def relayed(credentials):
    """Two bundled shards, and a third behind a running relay. The graph `g` is to move from the first."""
    async with LocalFleet(2, secret=credentials.secret) as fleet:
        rig = Relayed(credentials, list(fleet.shards.values()), await fleet.add_shard())
        rig.fleet, rig.g = fleet, rig.graph()
        await write(rig.before, rig.g, sample())
        await rig.start()
        yield rig
        await rig.close()


@pytest.fixture
async def real(engines, credentials):
    """The same on one real engine of a version and another behind the relay, which is not started yet."""
    made = []

    async def make(version, sources=1, **options):
        rig = Relayed(
            credentials, [await engines(version, **options) for _ in range(sources)], await engines(version, **options)
        )
        rig.g = rig.graph()
        await rig.before.hello()
        await write(rig.before, rig.g, sample())
        made.append(rig)
        return rig

    yield make
    for rig in made:
        await rig.close()
