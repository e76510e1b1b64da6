"""Looking for what 2.x engines store outside their graphs, and we cannot carry."""

from collections.abc import Collection

from console.change.drivers.base import Driver
from console.support import text
from probes.engine.client import unwrap
from probes.placement import COMMONS

_TABLES = {"query": "SELECT table_name, table_schema, table_type FROM information_schema.tables", "params_msgpack": b""}
_SYSTEM_SCHEMAS = ("information_schema", "pg_catalog")


def named(what: str, names: Collection[str]) -> list[str]:
    return [f"{what} ({text.some(sorted(names))})"] if names else []


async def triggers(driver: Driver, graph: str) -> list[str]:
    if not await driver.knows("ListTriggers", {"graph": COMMONS}):
        return []
    listed = unwrap(await driver.client.call("ListTriggers", graph, {"graph": graph}))
    return named("triggers", [str(trigger["name"]) for trigger in listed])


async def tables(driver: Driver, built_in: Collection[str]) -> dict[str, bool]:
    if not await driver.knows("Sql", _TABLES):
        return {}
    listed = [unwrap(bytes(row)) for row in unwrap(await driver.client.call("Sql", params=_TABLES))["rows"]]
    return {
        str(name): kind == "VIEW"
        for name, schema, kind in listed
        if schema not in _SYSTEM_SCHEMAS and name not in ("nodes", "edges", *built_in)
    }


async def bound_to_shard(driver: Driver, *, with_channels: bool, with_tables: bool) -> list[str]:
    return named("SQL tables", await driver.tables() if with_tables else ()) + (
        await channels(driver) if with_channels else []
    )


async def channels(driver: Driver) -> list[str]:
    if not await driver.knows("ListChannels"):
        return []
    return named("channels", [str(channel["id"]) for channel in unwrap(await driver.client.call("ListChannels"))])
