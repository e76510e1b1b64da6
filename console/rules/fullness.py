"""How full a shard is. The console, `status` and `size` all take it from here. Pure.

A shard is as full as the nearest of three limits on its memory: the engine's budget, its largest tenant's share of that
budget, and the `memory_limit` of its process.
"""

import enum
from dataclasses import dataclass

from console.rules.room import Budget, TenantShare


class Ceiling(enum.StrEnum):
    """What a shard can run into. Only sizing has the last three, which are not about what it holds."""

    BUDGET = "memory budget"
    SHARE = "largest tenant's share of the budget"
    PROCESS = "memory limit"
    EXPORT = "memory budget during an export"
    PROCESS_EXPORT = "memory limit during an export"
    CALLS = "limit on calls"

    @property
    def short(self) -> str:
        return _SHORT[self]

    @property
    def is_of_the_budget(self) -> bool:
        return self in (Ceiling.BUDGET, Ceiling.SHARE, Ceiling.EXPORT)


_SHORT = {
    Ceiling.BUDGET: "budget",
    Ceiling.SHARE: "tenant share",
    Ceiling.PROCESS: "memory limit",
    Ceiling.EXPORT: "export room",
    Ceiling.PROCESS_EXPORT: "export room",
    Ceiling.CALLS: "calls",
}


@dataclass(frozen=True, order=True)
class Fullness:
    used: float  # 1 is full
    ceiling: Ceiling

    @property
    def percent(self) -> str:
        return f"{self.used:,.0%}"

    def describe(self) -> str:
        return f"{self.percent} of its {self.ceiling}"


@dataclass(frozen=True)
class MemoryUse:
    """The memory of one shard, as it is or as it would be. What is unknown is None."""

    used_bytes: int | None  # by its graphs
    budget: Budget | None
    largest: TenantShare | None  # only where the engine erases a tenant that outgrows its share
    process_bytes: int | None  # the most that its process has had
    limit_bytes: int | None  # the context's memory_limit

    @property
    def limits(self) -> list[Fullness]:
        found = []
        if self.budget and self.used_bytes is not None:
            found.append(Fullness(self.used_bytes / self.budget.total, Ceiling.BUDGET))
        if self.largest:
            found.append(Fullness(self.largest.bytes / max(1, self.largest.share), Ceiling.SHARE))
        if self.limit_bytes and self.process_bytes is not None:
            found.append(Fullness(self.process_bytes / self.limit_bytes, Ceiling.PROCESS))
        return found

    @property
    def fullness(self) -> Fullness | None:
        return max(self.limits, default=None)

    def budget_for(self, level: float, spare_bytes: float = 0) -> Budget:
        """Return the budget under which the shard is at most that full, with those bytes to spare."""
        assert self.budget
        for_a_tenant = self.largest.budget_for(level) if self.largest else self.budget
        total = max(for_a_tenant.total, ((self.used_bytes or 0) + spare_bytes) / level)
        return self.budget.at_least(total, for_a_tenant.per_tenant)

    def has_room_for(self, budget: Budget) -> bool:
        """Return False if the host is known to lack the memory."""
        return self.limit_bytes is None or budget.total <= self.limit_bytes
