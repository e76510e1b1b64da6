"""One immutable picture of the fleet. Unknown is None, never 0. Recordings store these field names."""

from collections.abc import Mapping
from dataclasses import dataclass, field

from probes.gateway import Daemon
from probes.placement import COMMONS

SEVERITIES = ("critical", "warning", "info")
OUTAGES = ("down", "unresponsive")


@dataclass(frozen=True, slots=True)
class Probe:
    """What our own authenticated call found."""

    state: str  # up, busy, down, unresponsive, unauthorized or unknown
    at: float
    since: float
    connected: bool = False
    version: str | None = None
    signed: bool = False
    latency_s: float | None = None
    error: str | None = None
    advice: str = ""
    reason: str | None = None  # which credential is at fault
    was: str | None = None  # the state before `since`
    earlier_latency_s: float | None = None  # the previous probe's; 0 if that one got no answer


@dataclass(frozen=True, slots=True)
class Calls:
    """What the gateway's series say of its calls to one shard."""

    up: bool | None = None
    breaker: str | None = None
    totals: Mapping[str, float] = field(default_factory=dict)
    rates: Mapping[str, float] | None = None  # per second, by outcome
    window_s: float = 0

    @property
    def rate(self) -> float | None:
        return None if self.rates is None else sum(self.rates.values())

    @property
    def failure_rate(self) -> float | None:
        """Calls that never reached the engine. An `error` outcome is an answer, and a healthy fleet has some."""
        if self.rates is None:
            return None
        return self.rates.get("connection_error", 0) + self.rates.get("short_circuited", 0)


@dataclass(frozen=True, slots=True)
class Load:
    """What an engine's own series say."""

    rate: float | None = None
    busy_rate: float | None = None
    in_flight: float | None = None
    limit: float | None = None
    window_s: float = 0


@dataclass(frozen=True, slots=True)
class Memory:
    rss_bytes: int | None = None
    used_bytes: int | None = None
    budget_bytes: int | None = None
    evictions: int = 0
    over_budget: tuple[str, ...] = ()


@dataclass(frozen=True, slots=True)
class Shard:
    endpoint: str
    state: str = "unknown"
    verified: bool = False  # the state is our probe's, not the gateway's word
    probe: Probe | None = None
    reachable: bool | None = None
    breaker: str | None = None
    breaker_since: float | None = None
    breaker_opens: int = 0
    calls: Calls = field(default_factory=Calls)
    load: Load = field(default_factory=Load)
    graphs: int | None = None
    cold_graphs: int | None = None
    memory: Memory | None = None

    @property
    def version(self) -> str | None:
        return self.probe.version if self.probe else None

    @property
    def latency_s(self) -> float | None:
        return self.probe.latency_s if self.probe else None

    def recovering(self, now: float, window_s: float) -> bool:
        """Whether rates over this window still count an outage that has ended."""
        return bool(self.probe and self.probe.was not in (None, "up") and now - self.probe.since <= window_s + 5)

    @property
    def rate(self) -> float | None:
        return self.load.rate if self.calls.rate is None else self.calls.rate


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
    def spare_commons(self) -> bool:
        """Every shard has its own __commons__. One that is not the owner's matters only if it holds something."""
        return self.name == COMMONS and self.owner != self.shard and not self.nodes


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


@dataclass(frozen=True, slots=True)
class Stray:
    """A copy on a shard that does not own it."""

    graph: str
    shard: str
    owner: str
    kind: str  # misplaced, split or leftover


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


@dataclass(frozen=True, slots=True)
class PanelValue:
    title: str
    unit: str = ""
    value: float | None = None
    series: str = ""
    severity: str | None = None
    limit: float | None = None
    error: str | None = None


@dataclass(frozen=True, slots=True)
class Source:
    name: str
    ok: bool | None = None  # None until its first answer
    at: float | None = None  # when its data was true
    error: str | None = None
    fresh_for: float = 10

    def stale(self, now: float) -> bool:
        return not self.ok or self.at is None or now - self.at > self.fresh_for


@dataclass(frozen=True, slots=True)
class OpenMove:
    """A rebalance that has not ended."""

    id: str
    plan: str  # its file; or its id, when only the shards know of it
    phase: str
    at: float
    old: tuple[str, ...]
    new: tuple[str, ...]
    paused: bool = False
    running: bool = False
    operator: str = ""  # who ran its last step, when only the shards know of it


@dataclass(frozen=True, slots=True)
class Finding:
    code: str
    severity: str
    subject: str
    summary: str
    next_step: str
    command: str
    evidence: tuple[str, ...] = ()
    tenants: tuple[str, ...] | None = None  # the first few hundred
    tenant_count: int | None = None
    since: float | None = None
    shards: tuple[str, ...] = ()


@dataclass(frozen=True)
class FleetState:
    at: float = 0
    context: str | None = None
    production: bool = False
    endpoints: tuple[str, ...] = ()
    own_list: bool = False  # the operator gave that list, and it was not learned from a source
    gateway_endpoints: tuple[str, ...] | None = None
    default_graph: str = COMMONS
    placement: str = "hrw"
    commons_owner: str | None = None
    shards: tuple[Shard, ...] = ()
    daemon: Daemon | None = None
    gateway_version: str | None = None
    dispatch_workers: int | None = None
    traffic: Traffic = field(default_factory=Traffic)
    queues: tuple[Queue, ...] = ()
    panels: tuple[PanelValue, ...] = ()
    inventory: Inventory = field(default_factory=Inventory)
    moves: tuple[OpenMove, ...] = ()
    list_faults: tuple[str, ...] = ()
    sources: tuple[Source, ...] = ()
    findings: tuple[Finding, ...] = ()

    @property
    def mode(self) -> str | None:
        return ("sharded" if len(self.endpoints) > 1 else "single") if self.endpoints else None

    @property
    def health(self) -> str:
        severities = {finding.severity for finding in self.findings}
        if "critical" in severities:
            return "critical"
        if all(shard.state == "unknown" for shard in self.shards):
            return "unknown"
        if "warning" in severities:
            return "warning"
        return "unknown" if any(shard.state == "unknown" for shard in self.shards) else "ok"

    def shard(self, endpoint: str) -> Shard | None:
        return next((shard for shard in self.shards if shard.endpoint == endpoint), None)

    def stale(self, source: str, now: float) -> bool:
        return any(entry.name == source and entry.stale(now) for entry in self.sources)
