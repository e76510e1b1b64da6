"""Tenants: where each is, which are busy, and which a finding affects."""

from collections.abc import Iterator
from dataclasses import dataclass

from console.support import text
from console.watch.state import Finding, FleetState, ShardStatus
from probes.placement import tenant_graph, tenant_of

NO_METRICS = (
    "Calls by tenant come from each engine's own metrics. Start the engines with --metrics-addr HOST:PORT, then set "
    "metrics_port in the context, or each address under `metrics`; or have Prometheus scrape them."
)


@dataclass(frozen=True, slots=True)
class Usage:
    tenant: str | None
    graph: str | None  # None for all those that the engine lumps together
    shard: str
    calls_per_s: float

    @property
    def name(self) -> str:
        return self.tenant or self.graph or "(unattributed)"


@dataclass(frozen=True, slots=True)
class Tenancy:
    tenant: str
    shard: str


def usage(state: FleetState, only: str | None = None) -> list[Usage]:
    """Return the tenants' calls, busiest first."""
    shards = [shard for shard in state.shards if only in (None, shard.endpoint)]
    rows = [row for shard in shards for row in _usage_of(shard, state.default_graph)]
    return sorted(rows, key=lambda row: (-row.calls_per_s, row.name))


def _usage_of(shard: ShardStatus, default_graph: str) -> Iterator[Usage]:
    for graph, rate in (shard.load.graphs or {}).items():
        yield Usage(tenant_of(graph, default_graph), graph, shard.endpoint, rate)
    if shard.load.unattributed:
        yield Usage(None, None, shard.endpoint, shard.load.unattributed)


def unmeasured(state: FleetState, only: str | None = None) -> list[str]:
    return [shard.endpoint for shard in state.shards if only in (None, shard.endpoint) and shard.load.graphs is None]


def busiest(shard: ShardStatus, default_graph: str) -> list[Usage]:
    return sorted(_usage_of(shard, default_graph), key=lambda row: -row.calls_per_s)


def everyone(state: FleetState) -> list[Tenancy]:
    """A shard that is down has those that it was last listed with."""
    holdings = state.inventory.holdings.items()
    return [Tenancy(tenant, shard) for shard, holding in holdings for tenant in holding.tenants]


def affected(state: FleetState, finding: Finding) -> list[Tenancy]:
    """Return every affected tenant, where the finding itself names only the first few hundred."""
    if finding.tenants is None:
        return []
    if len(finding.shards) == 1 and finding.tenant_count == len(finding.tenants):
        return [Tenancy(tenant, finding.shards[0]) for tenant in finding.tenants]
    if finding.shards:
        shards = set(finding.shards)
        return [row for row in everyone(state) if row.shard in shards]
    if finding.subject == "graphs":
        strays = ((tenant_of(stray.graph, state.default_graph), stray.shard) for stray in state.inventory.strays)
        return [Tenancy(tenant, shard) for tenant, shard in dict.fromkeys(strays) if tenant]
    homes = {row.tenant: row.shard for row in everyone(state)}
    return [Tenancy(name, homes.get(slug(name), "")) for name in state.traffic.rate_limited]


def slug(typed: str) -> str:
    """Return a tenant's name as its graph spells it."""
    return tenant_of(tenant_graph(typed)) or typed.lower()


def how_to_limit(row: Usage) -> list[tuple[str, str]]:
    return [
        ("Now", f"{row.name} makes {text.rate(row.calls_per_s)} calls a second to {row.shard}."),
        ("Set", "GATEWAY_RATE_LIMIT on the gateway, to the requests a second that a tenant may make. Then restart it."),
        ("Bursts", "GATEWAY_RATE_BURST is how many may come at once. It is twice the limit unless you set it."),
        ("Effect", "The limit is the same for every tenant, and requests over it get HTTP 429."),
        ("But", "Each gateway worker counts by itself, and one request can make several calls to an engine."),
        ("", "Calls that go straight to the engine are not limited."),
    ]
