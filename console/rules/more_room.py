"""The ways to give a shard more room, which `status` and `size` both advise. The cheapest comes first. Pure."""

import enum
from collections.abc import Sequence
from dataclasses import dataclass

from console.rules import room
from console.rules.fullness import MemoryUse
from console.rules.room import Budget
from console.support import text
from console.support.command import Command, suggesting


class FixKind(enum.StrEnum):
    BUDGET = "raise the budget"
    SHARDS = "add shards"
    HOST = "use a larger host"


@dataclass(frozen=True, kw_only=True)
class Fix:
    kind: FixKind
    words: str  # an order with no capital and no full stop, so that it can follow "Or" or a date
    shards: tuple[str, ...] = ()  # those to restart
    budget: Budget | None = None  # for them, and for any new shard
    add_shards: int | None = None
    command: Command | None = None

    def sentence(self, lead: str = "") -> str:
        return f"{lead} {self.words}." if lead else f"{self.words[0].upper()}{self.words[1:]}."


def raise_budget(shards: Sequence[str], budget: Budget, memory: MemoryUse) -> Fix:
    """`memory` is of the fullest of those shards."""
    assert memory.budget
    words = f"restart {text.some(shards, 12)} with {budget.settings(memory.budget)}"
    if memory.limit_bytes is None:
        words += f", if {'each' if shards[1:] else 'its'} host has that much memory"
    return Fix(kind=FixKind.BUDGET, words=words, shards=tuple(shards), budget=budget)


def add_shards(count: int | None, *, is_hashed: bool, first: Fix | None = None) -> Fix:
    """`first` raises the budgets, where more shards alone are not enough, or the move has no room."""
    command = suggesting("--by", "fullness") if is_hashed else Command("rebalance", "plan", "--add", "NEW", "--balance")
    words = f"add {text.plural(count, 'shard') if count else 'shards'}"
    words += f", with {'a name' if count == 1 else 'names'} from {command}" if is_hashed else f" by {command}"
    return Fix(
        kind=FixKind.SHARDS,
        words=f"{first.words}, and then {words}" if first else words,
        shards=first.shards if first else (),
        budget=first.budget if first else None,
        add_shards=count,
        command=command,
    )


def larger_host(tenant: str, memory_bytes: float) -> Fix:
    words = (
        f"give {tenant} a larger host, with about {text.size(memory_bytes)} for its engine, as no new shard can help"
    )
    return Fix(kind=FixKind.HOST, words=words)


def faster_host(tenant: str) -> Fix:
    words = f"give {tenant} a faster host, or limit its calls, as one graph cannot be spread over shards"
    return Fix(kind=FixKind.HOST, words=words)


def budget_for_a_move(memory: MemoryUse) -> Budget | None:
    """Return the budget that a shard needs before a plan can add its own graphs there. Return None if it has that."""
    if not (memory.largest and memory.budget):
        return None
    needed = memory.largest.budget_for(1)
    return None if needed == memory.budget else needed


def for_one_shard(shard: str, memory: MemoryUse, tenant: str, *, is_hashed: bool) -> list[Fix]:
    """Return the fixes for a shard that is too full today, from its own figures alone. `tenant` is its largest."""
    needed = memory.budget_for(room.ADVISED_LEVEL)
    fixes = [raise_budget([shard], needed, memory)] if memory.has_room_for(needed) else []
    assert memory.budget
    for_a_move, largest = budget_for_a_move(memory), memory.largest
    alone = largest.bytes / room.ADVISED_LEVEL * room.FEWEST_TENANTS if largest else 0
    most = max(memory.budget.total, memory.limit_bytes or 0)
    if alone <= most and (for_a_move is None or memory.has_room_for(for_a_move)):
        first = memory.budget.at_least(max(alone, for_a_move.total if for_a_move else 0), alone / room.FEWEST_TENANTS)
        if first == memory.budget:
            fixes.append(add_shards(None, is_hashed=is_hashed))
        elif not fixes:
            fixes.append(add_shards(None, is_hashed=is_hashed, first=raise_budget([shard], first, memory)))
    return fixes or [larger_host(tenant, needed.total)]


def in_sentences(fixes: Sequence[Fix]) -> str:
    words = " ".join(fix.sentence("Or" if index else "") for index, fix in enumerate(fixes))
    return f"{words} {RESTART_CLEANLY}" if any(fix.shards for fix in fixes) else words


RESTART_CLEANLY = "Stop an engine cleanly, and not by kill -9, so that it saves first."
