"""Reaching a plan's engines, when a relay may be standing at one's name."""

import contextlib
from collections.abc import Mapping

from console.graph.names import RELAY_PROBE
from console.settings.access import Access
from probes.engine.client import EngineClient
from probes.errors import FleetError


async def _pinged(access: Access, address: str) -> object:
    """Return what answers at that very address, or None."""
    async with EngineClient(address, access.credentials, timeout=access.settings.timeout) as client:
        with contextlib.suppress(FleetError):
            return await client.call("Ping", RELAY_PROBE)
    return None


async def relay_answers(access: Access, name: str) -> bool:
    return await _pinged(access, name) == RELAY_PROBE


async def engine_answers(access: Access, name: str) -> bool:
    return await _pinged(access, name) == "pong"


async def anything_answers(access: Access, name: str) -> bool:
    return await _pinged(access, name) is not None


async def engines_of(access: Access, addresses: Mapping[str, str]) -> Access:
    """Return a way in by the plan's addresses, except for an engine that has left its own and taken its name."""
    dial = dict(addresses)
    for name, address in addresses.items():
        if await _pinged(access, address) is None and await engine_answers(access, name):
            del dial[name]
    return access.dialling(dial)
