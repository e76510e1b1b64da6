from types import SimpleNamespace

import pytest

from engine_stub.fleet import LocalFleet
from tests.support.graphs import sample, write
from tests.support.rig import Rig


@pytest.fixture
async def pair(credentials):
    """Two bundled shards, and a plan that moves the graphs a, b and c from the first to the second."""
    async with LocalFleet(1, secret=credentials.secret) as fleet:
        source, target = fleet.shards[fleet.endpoints[0]], await fleet.add_shard()
        async with fleet.client(source.endpoint) as old, fleet.client(target.endpoint) as new:
            for seed, graph in enumerate("abc"):
                await write(old, graph, sample(seed))
            await old.checkpoint()
            rig = Rig(credentials, [source.endpoint])
            await rig.make_plan(to=(target.endpoint,))
            yield SimpleNamespace(fleet=fleet, source=source, target=target, old=old, new=new, rig=rig)
