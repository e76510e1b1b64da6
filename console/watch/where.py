"""Where one graph belongs, and where it is."""

from dataclasses import dataclass

from console.settings.access import Access
from console.watch import probing
from console.watch.monitor import ONCE_PACE
from probes.errors import FleetError
from probes.placement import COMMONS, tenant_graph


@dataclass(frozen=True)
class Location:
    graph: str
    owner: str | None  # None under manual placement
    found_on: list[str]
    unchecked: dict[str, str]  # shards that could not be asked, and why


async def locate(access: Access, graph: str | None, tenant: str | None) -> Location:
    settings, shards, default = access.settings, access.settings.endpoints, access.settings.default_graph
    if access.gateway:  # its list is the one that clients use, and ours may be left over from before a rebalance
        try:
            topology = await access.gateway.shards()
            shards = tuple(shard.endpoint for shard in topology.shards) or shards
            default = default or topology.default_graph
        except FleetError:
            if not shards:
                raise
    if not shards and access.prometheus:
        from console.watch.prometheus import Stored

        shards = tuple((await Stored(access.prometheus, settings).poll())[0].calls)
    shards, default = shards or await access.endpoints(), default or COMMONS
    if graph is None:  # tenants have graphs of their own in sharded mode only
        graph = tenant_graph(tenant or "", default) if len(shards) > 1 else default
    holders: set[str] = set()
    versions: list[str] = []
    unchecked: dict[str, str] = {}
    filled: set[str] = set()

    async def ask(shard: str) -> None:
        async with access.client(shard) as client:
            try:
                versions.append(await client.hello())
                if any(entry.name == graph for entry in await client.list_graphs()):
                    holders.add(shard)
                if graph == COMMONS and not client.signed and (await client.count(graph)).nodes:
                    filled.add(shard)
            except FleetError as error:
                unchecked[shard] = error.cause

    names = list(dict.fromkeys((*shards, *settings.endpoints)))
    await probing.sweep(names, ask, per_second=ONCE_PACE)
    placement = settings.placement_for(shards, versions)
    owner = placement.owner(graph) if placement else None
    if graph == COMMONS and owner:  # every shard lists one
        holders &= {owner, *filled}
    return Location(graph, owner, [name for name in names if name in holders], unchecked)
