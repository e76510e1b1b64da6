"""What a rule is, and what it is given to look at."""

import enum
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass, replace
from functools import cached_property

from console.settings.context import Thresholds
from console.support.command import Command
from console.watch.state import Finding, FleetState, Severity, ShardState, ShardStatus
from probes import endpoints

DOCTOR = Command("doctor")
MIN_CALLS = 20  # a ratio over fewer calls says nothing
_MIN_CALLS_IF_ALL_FAIL = 5
MAX_TENANTS = 200


# Rules about one shard


@dataclass(frozen=True)
class Peers:
    """What a shard's rule may compare it with."""

    state: FleetState
    limits: Thresholds
    typical_rate: float | None  # the median, in calls a second

    @cached_property
    def every_call_fails(self) -> bool:
        return every_call_fails(self.state)


@dataclass(frozen=True)
class Trouble:
    severity: Severity
    what: str  # to follow the shard's name
    next_step: str
    command: Command | None = None  # by default, the one that shows the shard
    evidence: tuple[str, ...] = ()  # beyond what every finding about a shard has
    graphs: tuple[str, ...] = ()  # those that it touches, if not all the shard's


class Effect(enum.Enum):
    """What a trouble does to the gateway's own figures, which then need no finding of their own."""

    NONE = enum.auto()
    SLOWS = enum.auto()  # its errors and latency rise
    STALLS = enum.auto()  # and its queues grow too


ShardCheck = Callable[[ShardStatus, Peers], Trouble | None]


@dataclass(frozen=True)
class ShardRule:
    code: str
    check: ShardCheck
    effect: Effect
    of_many: str  # to follow "12 shards", when so many can only have one cause
    ours_alone: bool  # the fault may be in our own access, so two shards are many and no tenant is named


SHARD_RULES: dict[str, ShardRule] = {}


def shard_rule(
    *, effect: Effect = Effect.NONE, of_many: str = "", ours_alone: bool = False
) -> Callable[[ShardCheck], ShardCheck]:
    """The function's name is the finding's code. Rules are tried in the order in which they are written."""

    def register(check: ShardCheck) -> ShardCheck:
        SHARD_RULES[check.__name__] = ShardRule(check.__name__, check, effect, of_many, ours_alone)
        return check

    return register


# Rules about the fleet


@dataclass(frozen=True)
class FleetFacts:
    state: FleetState
    limits: Thresholds
    shard_findings: tuple[Finding, ...]

    @cached_property
    def list_is_garbled(self) -> bool:
        """Return whether the list's spelling puts a shard out of reach. Owners are then wrong, and calls fail."""
        return any(is_misspelt(self.state, shard) for shard in self.state.shards)

    @cached_property
    def unread_plans(self) -> list[str]:
        """Return plans that have a witness on some shard, and of which nothing more is known."""
        unread = {plan for holding in self.state.inventory.holdings.values() for plan in holding.unread_plans}
        return sorted(unread - {move.id for move in self.state.moves})

    @property
    def is_stalled(self) -> bool:
        return self.list_is_garbled or Effect.STALLS in self._effects

    @property
    def a_shard_explains_the_traffic(self) -> bool:
        state = self.state
        recovering = any(shard.recovering(state.at, state.traffic.window_s) for shard in state.shards)
        return recovering or self.is_stalled or Effect.SLOWS in self._effects

    @cached_property
    def _effects(self) -> set[Effect]:
        return {SHARD_RULES[finding.code].effect for finding in self.shard_findings}


FleetRule = Callable[[FleetFacts], Iterator[Finding]]
FLEET_RULES: list[FleetRule] = []


def fleet_rule(rule: FleetRule) -> FleetRule:
    FLEET_RULES.append(rule)
    return rule


# What rules share


def is_telling(calls: float, share_failed: float) -> bool:
    """Return whether so many calls are enough to go by. Each new client makes one that fails."""
    return calls >= MIN_CALLS or (calls >= _MIN_CALLS_IF_ALL_FAIL and share_failed > 0.99)


def every_call_fails(state: FleetState) -> bool:
    """Return whether every call fails on every shard that gets any.

    Together they can tell, where each has too few calls.
    """
    in_use = [shard.calls for shard in state.shards if shard.calls.rate]
    beyond_the_first = sum(max(0, (calls.rate or 0) * calls.window_s - 1) for calls in in_use)
    return beyond_the_first >= _MIN_CALLS_IF_ALL_FAIL and not any(calls.rate_of("ok") for calls in in_use)


def too_few_to_tell(state: FleetState) -> bool:
    """Return whether most calls are failing somewhere, and a longer look would show if that is more than chance."""
    traffic = state.traffic
    counts = [((traffic.rate or 0) * traffic.window_s, traffic.error_share)]
    for shard in state.shards:
        calls = shard.calls
        if calls.rate and not shard.state.is_outage:
            counts.append((calls.rate * calls.window_s, 1 - (calls.rate_of("ok") or 0) / calls.rate))
    is_unclear = any(share > 0.5 and not is_telling(calls, share) for calls, share in counts)
    return is_unclear and not every_call_fails(state)


def with_tenants(finding: Finding, tenants: Iterable[str]) -> Finding:
    names = sorted(set(tenants))
    return replace(finding, tenants=tuple(names[:MAX_TENANTS]), tenant_count=len(names))


def is_misspelt(state: FleetState, shard: ShardStatus) -> bool:
    """Return whether it is out of reach because of how the list is written, which is then the finding."""
    if not state.list_faults or shard.state not in (ShardState.DOWN, ShardState.UNKNOWN):
        return False
    return bool(endpoints.misreading(shard.endpoint))
