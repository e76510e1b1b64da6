"""One immutable picture of the fleet. Unknown is None, never 0. Recordings store these field names."""

import enum
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property

from console.rules.fullness import Fullness, MemoryUse
from console.rules.room import Budget, TenantShare
from console.store.backup_status import BackupAge
from console.store.loss_cause import Cause
from console.store.open_plans import OpenPlan
from console.store.relay_status import Relay
from console.support import labels
from console.support.command import Command
from probes.gateway import Breaker, Daemon
from probes.placement import COMMONS, PlacementMode, effective_version


class ShardState(enum.StrEnum):
    """What became of an authenticated call, from the worst to the best."""

    DOWN = "down"
    UNRESPONSIVE = "unresponsive"
    UNAUTHORIZED = "unauthorized"
    BUSY = "busy"
    UNKNOWN = "unknown"
    UP = "up"

    @property
    def is_outage(self) -> bool:
        return self in (ShardState.DOWN, ShardState.UNRESPONSIVE)

    @property
    def answers(self) -> bool:
        return self in (ShardState.UP, ShardState.BUSY)


class Severity(enum.StrEnum):
    """How serious something is, from the worst to the best."""

    CRITICAL = "critical"
    WARNING = "warning"
    INFO = "info"
    OK = "ok"  # only on the timeline, for something that has cleared

    @property
    def rank(self) -> int:
        return list(Severity).index(self)


class FleetHealth(enum.StrEnum):
    OK = "ok"
    WARNING = "warning"
    CRITICAL = "critical"
    UNKNOWN = "unknown"


class StrayKind(enum.StrEnum):
    MISPLACED = "misplaced"  # the owner lacks the graph, or has it empty
    SPLIT = "split"  # the owner has other content
    LEFTOVER = "leftover"  # the owner has everything


@dataclass(frozen=True, slots=True)
class Probe:
    """What our own authenticated call found."""

    state: ShardState
    at: float
    since: float
    connected: bool = False
    version: str | None = None
    signed: bool = False
    latency_s: float | None = None
    error: str | None = None
    advice: str = ""
    reason: str | None = None  # which credential is at fault
    was: ShardState | None = None  # the state before `since`
    earlier_latency_s: float | None = None  # the previous probe's; 0 if that one got no answer
    offers_resources: bool = False

    @property
    def effective_version(self) -> str:
        """Return nothing until the engine has told its version."""
        return effective_version(self.version, signed=self.signed) if self.version else ""

    @property
    def dialect(self) -> str | None:
        if self.signed:
            return "signed"
        return None if self.version is None else "classic"


@dataclass(frozen=True, slots=True)
class Calls:
    """What the gateway's series say of its calls to one shard."""

    up: bool | None = None
    breaker: Breaker | None = None
    totals: Mapping[str, float] = field(default_factory=dict)
    rates: Mapping[str, float] | None = None  # per second, by outcome
    window_s: float = 0

    @property
    def rate(self) -> float | None:
        return None if self.rates is None else sum(self.rates.values())

    def rate_of(self, outcome: str) -> float | None:
        return None if self.rates is None else self.rates.get(outcome, 0)

    def without_answers(self) -> "Calls":
        """Drop the answered calls of a shard in an outage, as its window still holds those from before it."""
        if self.rates is None:
            return self
        return replace(self, rates={name: rate for name, rate in self.rates.items() if name not in ("ok", "error")})

    @property
    def failure_rate(self) -> float | None:
        """Return calls that never reached the engine. An `error` outcome is an answer, and a healthy fleet has some."""
        if self.rates is None:
            return None
        return self.rates.get("connection_error", 0) + self.rates.get("short_circuited", 0)


@dataclass(frozen=True, slots=True)
class Checkpoints:
    """Since the engine started. Only engines before 1.0 count them."""

    last_at: float | None  # of the last that succeeded, by the engine's clock
    succeeded: int
    requested: int  # by clients and by fleetctl, and not by the engine's own timer


class DiskState(enum.StrEnum):
    SAVING = "saving"
    UNKNOWN = "unknown"  # the engine gives no sign that is harmless to look for
    NO_FOLDER = "no persist folder"
    WRITE_FAILED = "write failed"  # a write of ours did, and none has succeeded since
    FAILING = "failing"
    NOT_SAVING = "not saving"  # its checkpoints have stopped
    PARTLY_SAVED = "partly saved"  # they had stopped, and those since may have left graphs out


@dataclass(frozen=True, slots=True)
class Durability:
    state: DiskState = DiskState.UNKNOWN
    saved_at: float | None = None
    evidence: str = ""


@dataclass(frozen=True, slots=True)
class Load:
    """What an engine's own series say."""

    rate: float | None = None
    busy_rate: float | None = None
    in_flight: float | None = None
    limit: float | None = None
    window_s: float = 0
    graphs: Mapping[str, float] | None = None  # clients' calls a second, for each graph that has any
    unattributed: float = 0  # those to graphs beyond the 128 that an engine names
    checkpoints: Checkpoints | None = None
    is_exporting: bool = False  # whole graphs, as a backup or a move does from any host

    @property
    def clients_rate(self) -> float | None:
        """Return its calls a second, less our own."""
        return None if self.graphs is None else sum(self.graphs.values()) + self.unattributed


@dataclass(frozen=True, slots=True)
class Memory:
    rss_bytes: int | None = None  # on 2.23, the most that the process has ever had
    used_bytes: int | None = None
    budget_bytes: int | None = None
    evictions: int = 0
    over_budget: tuple[str, ...] = ()
    # The rest is for an engine that erases what it evicts.
    largest: TenantShare | None = None
    evicted: tuple[str, ...] = ()  # graphs that it has hibernated
    has_probably_erased: bool = False  # it has evicted nodes and hibernated a graph, for which it checkpoints
    limit_bytes: int | None = None  # the context's memory_limit

    @property
    def use(self) -> MemoryUse:
        budget = Budget(self.budget_bytes, self.budget_bytes) if self.budget_bytes else None
        budget = self.largest.budget if self.largest else budget
        return MemoryUse(self.used_bytes, budget, self.largest, self.rss_bytes, self.limit_bytes)


@dataclass(frozen=True, slots=True)
class ShardStatus:
    endpoint: str
    state: ShardState = ShardState.UNKNOWN
    verified: bool = False  # the state is our probe's, not the gateway's word
    probe: Probe | None = None
    reachable: bool | None = None
    breaker: Breaker | None = None
    breaker_since: float | None = None
    breaker_opens: int = 0
    calls: Calls = field(default_factory=Calls)
    load: Load = field(default_factory=Load)
    graphs: int | None = None
    cold_graphs: int | None = None
    memory: Memory | None = None
    durability: Durability = field(default_factory=Durability)
    dialled: str | None = None  # the address that we use for it, if that is not its name
    scrape_fails: bool = False  # Prometheus cannot reach its metrics

    @property
    def version(self) -> str | None:
        return self.probe.version if self.probe else None

    @property
    def effective_version(self) -> str:
        return self.probe.effective_version if self.probe else ""

    @property
    def latency_s(self) -> float | None:
        return self.probe.latency_s if self.probe else None

    def recovering(self, now: float, window_s: float) -> bool:
        """Return whether rates over this window still count an outage that has ended."""
        if self.probe is None or self.probe.was in (None, ShardState.UP):
            return False
        return 0 <= now - self.probe.since <= window_s + 5

    @property
    def is_hearsay(self) -> bool:
        """Return whether its state rests on the gateway's word alone."""
        return not self.verified and self.state is not ShardState.UNKNOWN

    @property
    def gateway_view(self) -> str:
        words = {True: "reachable", False: "unreachable", None: "no word"}[self.reachable]
        return f"{words}, breaker {self.breaker}" if self.breaker else words

    @property
    def fullness(self) -> Fullness | None:
        return self.memory.use.fullness if self.memory else None

    @property
    def used_bytes(self) -> int | None:
        return self.memory.used_bytes if self.memory else None

    @property
    def rss_bytes(self) -> int | None:
        return self.memory.rss_bytes if self.memory else None

    @property
    def rate(self) -> float | None:
        """The gateway counts calls that never arrive, and the engine those that come from elsewhere."""
        if self.calls.rate is None:
            return self.load.rate
        return max(self.calls.rate, self.load.clients_rate or 0)

    @property
    def window_s(self) -> float:
        """Return the time over which its rates were counted."""
        return self.load.window_s if self.calls.rate is None else self.calls.window_s

    @property
    def failure_rate(self) -> float | None:
        """Return calls that did not reach it, that it shed, or when it refuses most, that it refused."""
        errors = self.calls.rate_of("error") or 0
        refusing = self.state is ShardState.BUSY or errors > 3 * (self.calls.rate_of("ok") or 0)
        refused = max(self.load.busy_rate or 0, errors if refusing else 0)
        if self.calls.failure_rate is None and self.load.busy_rate is None:
            return None
        return (self.calls.failure_rate or 0) + refused


@dataclass(frozen=True, slots=True)
class Graph:
    """One copy of a graph on one shard."""

    name: str
    shard: str
    type: str
    owner: str | None = None
    nodes: int | None = None
    edges: int | None = None
    memory_bytes: int | None = None
    load_state: str | None = None

    @property
    def empty(self) -> bool:
        return self.nodes == 0 and self.load_state != "hibernated"

    @property
    def at_home(self) -> bool:
        return self.owner == self.shard

    @property
    def spare_commons(self) -> bool:
        """Every shard has its own __commons__. One that is not the owner's matters only if it holds something."""
        return self.name == COMMONS and not self.at_home and not self.nodes


@dataclass(frozen=True, slots=True)
class Holding:
    """What one shard held when it last told us."""

    at: float
    graphs: tuple[Graph, ...] = ()
    tenants: tuple[str, ...] = ()
    locks: tuple[str, ...] = ()
    memory: Memory | None = None
    listed: bool = True  # False when only the tenants are known, from an earlier run
    cold: int | None = None
    counted: Mapping[str, int] = field(
        default_factory=dict
    )  # the nodes of some graphs that the engine gives no size for
    replica: bool = False  # a member of a Raft cluster, which holds the same graphs as the others on purpose
    unread_plans: tuple[str, ...] = ()  # those whose witness is there, but is not loaded
    disk: Durability | None = None  # if the listing showed something wrong with it


@dataclass(frozen=True, slots=True)
class Stray:
    """A copy on a shard that does not own it."""

    graph: str
    shard: str
    owner: str
    kind: StrayKind
    is_a_shell: bool = False  # an empty graph that engine 0.31 brought back


@dataclass(frozen=True, slots=True)
class Loss:
    """A shard that has lost data, and has been neither restored nor given up."""

    shard: str
    seen_at: float  # when the loss was found. 0 if that is only now
    examples: tuple[str, ...]  # of the graphs that it took
    backup: str | None = None  # the folder to restore from, if one is known
    tenants: tuple[str, ...] = ()
    plan: str | None = None  # an open rebalance that has other copies of some of its graphs
    is_offloaded: bool = False  # its disk still has a history of those graphs, so only its memory may lack them
    cause: Cause = Cause.EMPTIED
    is_recorded: bool = True  # every account sees it. If not, only this one's watching has

    @property
    def to_merge(self) -> tuple[str, ...]:
        """Return the graphs to restore by name, as a restore of the shard cannot know of an eviction that is not
        recorded.
        """
        return self.examples if self.cause is Cause.EVICTED and not self.is_recorded else ()


@dataclass(frozen=True, slots=True)
class Changed:
    """The graphs that a shard with no loss has had content of, and now has not."""

    shard: str
    emptied: tuple[str, ...] = ()  # since they were backed up
    deleted: tuple[str, ...] = ()
    backup: str | None = None  # the folder


@dataclass(frozen=True)
class Inventory:
    holdings: Mapping[str, Holding] = field(default_factory=dict)
    strays: tuple[Stray, ...] = ()
    unplaced: int = 0  # graphs whose owner is not yet computed


@dataclass(frozen=True, slots=True)
class Queue:
    name: str
    depth: float
    growth: float | None = None  # how much it has risen, if it has risen steadily


@dataclass(frozen=True)
class Traffic:
    """The gateway's own requests, without monitoring routes."""

    rate: float | None = None
    error_rate: float | None = None
    p99_s: float | None = None
    in_flight: float | None = None
    window_s: float = 0
    rate_limited: tuple[str, ...] = ()
    workers: int = 1
    mixed: bool = False  # several processes answer as one, and cannot be told apart, so there are no rates

    @property
    def error_share(self) -> float:
        return (self.error_rate or 0) / self.rate if self.rate else 0


@dataclass(frozen=True, slots=True)
class PanelValue:
    title: str
    unit: str = ""
    value: float | None = None
    series: str = ""
    severity: Severity | None = None
    limit: float | None = None
    error: str | None = None
    infinite: bool = False  # then it has no `value`


@dataclass(frozen=True, slots=True)
class Source:
    name: str
    ok: bool | None = None  # None until its first answer
    at: float | None = None  # when its data was true
    error: str | None = None
    fresh_for: float = 10
    partial: bool = False  # it says that some of its data is missing

    def stale(self, now: float) -> bool:
        return not self.ok or self.at is None or now - self.at > self.fresh_for


class DoubtKind(enum.StrEnum):
    """Why what Prometheus has cannot be taken as it is. Each is a finding's code."""

    AMBIGUOUS = "prometheus_ambiguous"
    FOREIGN = "prometheus_foreign"
    PARTIAL = "prometheus_partial"
    STALE = "prometheus_stale"
    SHARED = "prometheus_shared"
    GATEWAY_DOWN = "gateway_not_scraped"


@dataclass(frozen=True, slots=True)
class Doubt:
    kind: DoubtKind
    detail: str
    labels: str = ""  # a value for prometheus_labels that may settle it


@dataclass(frozen=True, slots=True)
class Finding:
    code: str
    severity: Severity
    subject: str
    summary: str
    next_step: str
    command: Command
    evidence: tuple[str, ...] = ()
    tenants: tuple[str, ...] | None = None  # the first few hundred
    tenant_count: int | None = None
    since: float | None = None
    shards: tuple[str, ...] = ()

    @property
    def key(self) -> tuple[str, str]:
        """Return a key that is the same from one poll to the next, for as long as the finding lasts."""
        return self.code, self.subject


@dataclass(frozen=True)
class FleetState:
    at: float = 0
    context: str | None = None
    production: bool = False
    can_restart: bool = False  # the context has a command for that
    endpoints: tuple[str, ...] = ()
    own_list: bool = False  # the operator gave that list, and it was not learned from a source
    gateway_endpoints: tuple[str, ...] | None = None
    newer_list: tuple[str, ...] = ()  # the one in force, if the one that we were given has been retired
    recorded_list: tuple[str, ...] = ()  # the one in force, if the record has never had the one that we were given
    copied_disks: tuple[str, ...] = ()  # shards whose record names another address
    strangers: tuple[str, ...] = ()  # shards whose record is another fleet's
    default_graph: str = COMMONS
    placement: PlacementMode = PlacementMode.HRW
    placement_unknown: bool = False  # the engines are signed, and the settings do not say
    commons_owner: str | None = None
    shards: tuple[ShardStatus, ...] = ()
    daemon: Daemon | None = None
    gateway_version: str | None = None
    dispatch_workers: int | None = None
    traffic: Traffic = field(default_factory=Traffic)
    queues: tuple[Queue, ...] = ()
    panels: tuple[PanelValue, ...] = ()
    inventory: Inventory = field(default_factory=Inventory)
    moves: tuple[OpenPlan, ...] = ()
    relays: tuple[Relay, ...] = ()
    losses: tuple[Loss, ...] = ()
    changed: tuple[Changed, ...] = ()
    doubts: tuple[Doubt, ...] = ()
    backup: BackupAge | None = None
    backup_fault: str = ""  # why the last scheduled backup was not complete
    is_backing_up: bool = False  # this process is, or has just been
    cannot_remember: str | None = None  # the folder in which what shards hold could not be noted
    unmatched_down: tuple[str, ...] = ()  # engines that Prometheus cannot reach, and whose shards we cannot tell
    list_faults: tuple[str, ...] = ()
    sources: tuple[Source, ...] = ()
    findings: tuple[Finding, ...] = ()

    @property
    def mode(self) -> str | None:
        if not self.endpoints:
            return None
        return "sharded" if len(self.endpoints) > 1 else "single"

    @property
    def has_owners(self) -> bool:
        return self.placement is PlacementMode.HRW and not self.placement_unknown

    @property
    def health(self) -> FleetHealth:
        severities = {finding.severity for finding in self.findings}
        unknown = [shard.state is ShardState.UNKNOWN for shard in self.shards]
        if Severity.CRITICAL in severities:
            return FleetHealth.CRITICAL
        if all(unknown):
            return FleetHealth.UNKNOWN
        if Severity.WARNING in severities:
            return FleetHealth.WARNING
        return FleetHealth.UNKNOWN if any(unknown) else FleetHealth.OK

    @property
    def fresh_daemon(self) -> Daemon | None:
        """Return None unless the gateway is answering."""
        return None if self.failed("gateway") else self.daemon

    @cached_property
    def labels(self) -> Mapping[str, str]:
        """Return a short name for each shard, and for any that a rebalance is adding."""
        joining = (name for move in self.moves for name in move.new)
        return labels.of(tuple(dict.fromkeys((*(shard.endpoint for shard in self.shards), *joining))))

    @cached_property
    def finding_of(self) -> Mapping[str, Finding]:
        """Return the worst finding about each shard that has one."""
        return {name: finding for finding in reversed(self.findings) for name in finding.shards}

    @cached_property
    def _by_endpoint(self) -> Mapping[str, ShardStatus]:
        return {shard.endpoint: shard for shard in self.shards}

    def is_in_our_use(self, shard: ShardStatus) -> bool:
        """Return whether a backup, a move or a restore is at work on it, and so adds to its calls and its latency."""
        holding = self.inventory.holdings.get(shard.endpoint)
        is_locked = bool(holding and holding.locks) and any(move.running for move in self.moves)
        return self.is_backing_up or is_locked or shard.load.is_exporting

    def failed(self, source: str) -> bool:
        return any(entry.name == source and entry.ok is False for entry in self.sources)

    def shard(self, endpoint: str) -> ShardStatus | None:
        return self._by_endpoint.get(endpoint)

    def stale(self, source: str, now: float) -> bool:
        return any(entry.name == source and entry.stale(now) for entry in self.sources)
