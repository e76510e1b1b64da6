import asyncio

import pytest

from engine_stub.fleet import LocalFleet
from tests.backup.site import Site


@pytest.fixture
async def site(credentials, tmp_path):
    async with LocalFleet(3, secret=credentials.secret) as fleet:
        made = await Site(credentials, {name: fleet.client(name) for name in fleet.endpoints}, tmp_path).fill()
        made.fleet = fleet
        yield made
        for client in made.clients.values():
            client.close()


@pytest.fixture
def real_site(engines, credentials, tmp_path):
    async def start(version, shards=1, **options):
        fleet = await asyncio.gather(*(engines(version, **options) for _ in range(shards)))
        made = await Site(credentials, {engine.endpoint: engine.client for engine in fleet}, tmp_path).fill()
        made.engines = {engine.endpoint: engine for engine in fleet}
        return made

    return start
