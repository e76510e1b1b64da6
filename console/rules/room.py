"""Is there room on a shard? Pure.

Engine 2.23 divides its memory budget evenly among the tenants that it holds, and evicts any tenant that is larger than
its share, however empty the shard is. The next checkpoint erases what was evicted. So each graph that we add, our own
included, lowers every other tenant's share.
"""

import math
from collections import Counter
from collections.abc import Mapping
from dataclasses import dataclass

from console.support import text
from probes.errors import FleetError
from probes.placement import COMMONS

EXPORT_MEMORY_FACTOR = 32  # what an export costs its engine for a moment, over its size
EXPORT_PER_MEMORY = 3  # an export's size over the graph's: properties appear as integers, and again in the ledger
SMALL_EXPORT = 4_000_000  # up to this, an export needs no room
OWN_GRAPHS = 4  # on each shard of a plan: the fleet's record, a lock and two witnesses
FEWEST_TENANTS = 3  # on a shard that serves one: it, __commons__ and the fleet's record
STOP_IT_CLEANLY = "Stop it cleanly, and not by kill -9, so that it saves first."

_CLOSE = 0.85  # of a share
ADVISED_LEVEL = 0.8  # how full a shard is under a budget that we advise


class NoRoom(FleetError):
    """Nothing was done, as the engine has too little memory for it."""


def budget_tenant_of(graph: str) -> str:
    """Return the tenant as the engine counts them, which is not as the gateway does."""
    return graph.partition(":")[0]


@dataclass(frozen=True)
class Budget:
    total: int
    per_tenant: int  # a second limit, which is the total unless it is set

    def share(self, tenants: int) -> int:
        return min(self.per_tenant, self.total // max(1, tenants))

    def at_least(self, total: float, per_tenant: float = 0) -> "Budget":
        """Return this budget, raised to round figures wherever it is less than those."""
        raised = self.total if total <= self.total else rounded_up(total)
        if self.per_tenant >= self.total:  # it is not set, and so follows the total
            return Budget(raised, raised)
        return Budget(raised, self.per_tenant if per_tenant <= self.per_tenant else rounded_up(per_tenant))

    def settings(self, before: "Budget") -> str:
        """Return the engine's variables that change `before` into this."""
        words = f"EPISTEMIC_GRAPH_MEMORY_BUDGET={self.total}"
        if before.per_tenant < min(self.per_tenant, before.total):
            words += f" and EPISTEMIC_GRAPH_TENANT_BUDGET={self.per_tenant}"
        return words


@dataclass(frozen=True)
class TenantShare:
    """A tenant beside the share that it would have."""

    tenant: str
    bytes: int
    tenants: int
    budget: Budget
    also_over: str | None = None  # the largest tenant that is there already, if it is another and would be over too

    @property
    def share(self) -> int:
        return self.budget.share(self.tenants)

    @property
    def is_over(self) -> bool:
        return self.bytes > self.share

    @property
    def is_close(self) -> bool:
        return self.bytes > _CLOSE * self.share

    def warning(self, shard: str) -> str:
        return (
            f"The tenant '{self.tenant}' will use {text.percent(self.bytes / self.share)} of its share of the memory "
            f"budget on {shard}. If it outgrows that, or more tenants come, the engine evicts it and then erases it. "
            f"{self.advice(shard)}"
        )

    def advice(self, shard: str) -> str:
        settings = self.budget_for(ADVISED_LEVEL).settings(self.budget)
        return f"Restart {shard} with {settings} or more. {STOP_IT_CLEANLY}"

    def budget_for(self, level: float) -> Budget:
        """Return the budget under which this tenant uses that much of its share, beside a plan's own graphs."""
        return self.budget.at_least(self.bytes / level * (self.tenants + OWN_GRAPHS), self.bytes / level)

    def refusal(self, shard: str) -> NoRoom:
        also = f". The same would happen to '{self.also_over}'" if self.also_over else ""
        return NoRoom(
            f"refused: there is no room on {shard}. It would hold {text.plural(self.tenants, 'tenant')}, counting "
            f"fleetctl's own graphs, and each would get {text.size(self.share)} of its memory budget. The tenant "
            f"'{self.tenant}' needs {text.size(self.bytes)}, so the engine would evict it and then erase it{also}",
            f"{self.advice(shard)} Then run this again.",
        )


def rounded_up(size: float) -> int:
    """Round up to two significant digits."""
    unit: int = 10 ** max(0, len(str(int(size))) - 2)
    return math.ceil(size / unit) * unit


def rounded_down(size: int) -> int:
    """Round down to two significant digits."""
    unit: int = 10 ** max(0, len(str(size)) - 2)
    return size // unit * unit


class Room:
    """The tenants of one shard, and what they would come to with all that has been reserved."""

    def __init__(self, budget: Budget, sizes: Mapping[str, int]) -> None:
        self._budget = budget
        self._sizes: dict[str, int] = {}
        self._tenants: Counter[str] = Counter()
        self._evictable: set[str] = set()  # every tenant, unless its only graph is __commons__
        self._largest: str | None = None
        self.reserve(sizes)

    def size_of(self, graph: str) -> int:
        return self._sizes.get(graph, 0)

    def reserve(self, sizes: Mapping[str, int]) -> None:
        """`sizes` are what these graphs will come to."""
        for graph, size in sizes.items():
            tenant = budget_tenant_of(graph)
            self._tenants[tenant] += self._growth(graph, size)
            self._sizes[graph] = max(size, self.size_of(graph))
            if graph != COMMONS:
                self._evictable.add(tenant)
            is_largest = self._largest is None or self._tenants[tenant] > self._tenants[self._largest]
            if is_largest and tenant in self._evictable:
                self._largest = tenant

    def largest(self) -> TenantShare | None:
        if self._largest is None:
            return None
        return TenantShare(self._largest, self._tenants[self._largest], len(self._tenants), self._budget)

    def tightest(self, sizes: Mapping[str, int]) -> TenantShare | None:
        """Return the tenant that these sizes would bring closest to its share, or furthest over."""
        growth: Counter[str] = Counter()
        for graph, size in sizes.items():
            growth[budget_tenant_of(graph)] += self._growth(graph, size)
        newcomers = [tenant for tenant in growth if tenant not in self._tenants]
        evictable = {budget_tenant_of(graph) for graph in sizes if graph != COMMONS}
        growing = [tenant for tenant, more in growth.items() if more]
        affected = [tenant for tenant in growing if tenant in evictable or tenant in self._evictable]
        if newcomers and self._largest is not None:
            affected.append(self._largest)
        if not affected:
            return None
        size, tenant = max((self._tenants[tenant] + growth[tenant], tenant) for tenant in affected)
        tenants, largest = len(self._tenants) + len(newcomers), self._largest
        largest_is_over = largest is not None and self._tenants[largest] > self._budget.share(tenants)
        return TenantShare(
            tenant, size, tenants, self._budget, largest if largest_is_over and largest != tenant else None
        )

    def _growth(self, graph: str, size: int) -> int:
        return max(0, size - self.size_of(graph))


def export_cost(size: float) -> float:
    return EXPORT_MEMORY_FACTOR * size if size > SMALL_EXPORT else 0
