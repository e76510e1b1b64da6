"""Where one graph belongs, and where it is."""

from dataclasses import dataclass

from console.record import lists
from console.record.lists import Lists
from console.settings.access import Access
from console.watch import probing
from console.watch.monitor import ONCE_PACE
from console.watch.prometheus import Stored
from probes.errors import FleetError
from probes.placement import COMMONS, tenant_graph


@dataclass(frozen=True)
class Location:
    graph: str
    owner: str | None  # None under manual placement
    found_on: list[str]
    unchecked: dict[str, str]  # shards that could not be asked, and why
    newer_list: tuple[str, ...] = ()  # the list in force, which was used because ours is out of date


@dataclass
class _Answer:
    version: str | None = None
    lists_it: bool = False
    has_nodes: bool = False  # asked only of __commons__
    failure: str | None = None


async def locate(access: Access, graph: str | None, tenant: str | None) -> Location:
    shards, default_graph, found = await _list_used_by_clients(access)
    newer_list = found.in_use if found and found.is_outdated else ()
    if graph is None:  # tenants have graphs of their own in sharded mode only
        graph = tenant_graph(tenant or "", default_graph) if len(shards) > 1 else default_graph
    answers = {name: _Answer() for name in (*shards, *(() if newer_list else access.settings.endpoints))}
    await probing.sweep(list(answers), lambda name: _ask(access, name, graph, answers[name]), per_second=ONCE_PACE)
    versions = [answer.version for answer in answers.values() if answer.version is not None]
    placement = access.settings.placement_for(shards, versions)
    owner = placement.owner(graph) if placement else None
    found_on = [name for name, answer in answers.items() if answer.lists_it]
    if graph == COMMONS and owner:  # every shard lists one
        found_on = [name for name in found_on if name == owner or answers[name].has_nodes]
    only_elsewhere = bool(found_on) and owner not in found_on
    if only_elsewhere and access.settings.placement_is_unknown(versions):
        owner = None  # hashing was only a guess
    unchecked = {name: answer.failure for name, answer in answers.items() if answer.failure}
    return Location(graph, owner, found_on, unchecked, newer_list)


async def _list_used_by_clients(access: Access) -> tuple[tuple[str, ...], str, Lists | None]:
    """Return the list, the default graph, and how that list was chosen unless it is from Prometheus."""
    settings, default_graph = access.settings, access.settings.default_graph
    if access.prometheus and not (settings.endpoints or access.gateway):
        shards = tuple((await Stored(access).poll(())).reading.calls)
        return shards or await access.endpoints(), default_graph or COMMONS, None
    found = await lists.look_up(access)
    if access.gateway and found.gateway and not default_graph:
        default_graph = (await access.gateway.shards()).default_graph
    return found.in_use, default_graph or COMMONS, found


async def _ask(access: Access, shard: str, graph: str, answer: _Answer) -> None:
    async with access.client(shard) as client:
        try:
            await client.hello()
            answer.version = client.effective_version
            answer.lists_it = any(entry.name == graph for entry in await client.list_graphs())
            if graph == COMMONS and not client.signed:
                answer.has_nodes = bool((await client.count(graph)).nodes)
        except FleetError as error:
            answer.failure = error.cause
