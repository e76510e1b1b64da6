"""The latest word from each source, and how those words add up to one FleetState."""

import math
from dataclasses import dataclass, field, replace

from console.settings.resolve import Settings
from console.watch.history import Trends
from console.watch.meter import Reading
from console.watch.state import (
    OUTAGES,
    Calls,
    FleetState,
    Inventory,
    Load,
    OpenMove,
    PanelValue,
    Probe,
    Shard,
    Source,
)
from probes import endpoints
from probes.errors import AuthError, FleetError
from probes.gateway import Daemon, GatewayShard, Topology
from probes.placement import COMMONS, Placement

_NO_CALLS, _NO_LOAD, _NO_READING = Calls(), Load(), Reading()


@dataclass
class Observations:
    settings: Settings
    sources: dict[str, Source] = field(default_factory=dict)
    probes: dict[str, Probe] = field(default_factory=dict)
    daemon: Daemon | None = None
    topology: Topology | None = None
    topology_asked_at: float = 0
    gateway_version: str | None = None
    dispatch_workers: int | None = None
    scraped: Reading = _NO_READING
    scraped_loads: dict[str, Load] = field(default_factory=dict)
    stored: Reading = _NO_READING
    stored_loads: dict[str, Load] = field(default_factory=dict)
    panels: tuple[PanelValue, ...] = ()
    inventory: Inventory = field(default_factory=Inventory)
    inventory_errors: dict[str, FleetError] = field(default_factory=dict)
    moves: tuple[OpenMove, ...] = ()
    trends: Trends = field(default_factory=Trends)
    _lost_at: dict[str, float] = field(default_factory=dict)
    _derived: tuple[object, tuple[str, ...], str | None] = (None, (), None)

    def fresh(self, source: str, now: float) -> bool:
        return source in self.sources and not self.sources[source].stale(now)

    def reading(self, now: float) -> Reading:
        if self.fresh("prometheus", now) and self.stored.at:
            return self.stored
        return self.scraped if self.fresh("metrics", now) else _NO_READING

    @property
    def gateway_endpoints(self) -> tuple[str, ...] | None:
        return tuple(shard.endpoint for shard in self.topology.shards) if self.topology else None

    @property
    def endpoints(self) -> tuple[str, ...]:
        return self.settings.endpoints or self.gateway_endpoints or tuple(self.stored.calls)

    @property
    def shards(self) -> tuple[str, ...]:
        """Our list, then any that only the gateway has."""
        return tuple(dict.fromkeys((*self.endpoints, *(self.gateway_endpoints or ()))))

    @property
    def default_graph(self) -> str:
        return self.settings.default_graph or (self.topology.default_graph if self.topology else COMMONS)

    def placement(self) -> Placement | None:
        """Placement as the clients compute it: so by the gateway's list where we know it."""
        shards = self.gateway_endpoints or self.endpoints
        versions = {probe.version for shard in shards if (probe := self.probes.get(shard)) and probe.version}
        return self.settings.placement_for(shards, list(versions))

    def state(self, now: float) -> FleetState:
        reading = self.reading(now)
        told = {row.endpoint: row for row in self.topology.shards} if self.topology else {}
        told = told if self.fresh("gateway", now) else {}
        loads = self.scraped_loads | (self.stored_loads if self.fresh("prometheus", now) else {})
        queues = dict(reading.queues)
        if self.daemon and self.daemon.queue_depth is not None and self.fresh("gateway", now):
            queues[f"ingest queue {self.daemon.queue_backend or ''}".strip()] = self.daemon.queue_depth
        key = (self.endpoints, self.gateway_endpoints, self.default_graph)
        if key != self._derived[0]:
            placement = self.placement()
            faults = dict.fromkeys(endpoints.misreadings(self.endpoints) + endpoints.misreadings(key[1] or ()))
            self._derived = (key, tuple(faults), placement.owner(self.default_graph) if placement else None)
        return FleetState(
            at=now,
            context=self.settings.context,
            production=self.settings.production,
            endpoints=self.endpoints,
            own_list=bool(self.settings.endpoints),
            gateway_endpoints=self.gateway_endpoints,
            default_graph=self.default_graph,
            placement=self.settings.placement,
            commons_owner=self._derived[2],
            shards=tuple(self._shard(name, told.get(name), reading, loads, now) for name in self.shards),
            daemon=self.daemon,
            gateway_version=self.gateway_version,
            dispatch_workers=self.dispatch_workers,
            traffic=reading.traffic,
            queues=self.trends.queues(queues, now),
            panels=self.panels,
            inventory=self.inventory,
            moves=self.moves,
            list_faults=self._derived[1],
            sources=tuple(self.sources.values()),
        )

    def _shard(
        self, endpoint: str, told: GatewayShard | None, reading: Reading, loads: dict[str, Load], now: float
    ) -> Shard:
        probe, calls = self.probes.get(endpoint), reading.calls.get(endpoint, _NO_CALLS)
        blind = self.inventory_errors.get(endpoint)
        if probe and probe.state == "up" and isinstance(blind, AuthError):  # it pongs, and shows us nothing
            probe = replace(probe, state="unauthorized", error=blind.cause, advice=blind.next_step, reason=blind.reason)
        reachable = told.reachable if told else calls.up
        breaker = told.breaker if told and told.breaker else calls.breaker
        if reading.processes > 1 and calls.breaker in ("open", "half_open"):
            breaker = calls.breaker  # the route shows one worker's breaker only
        # The gateway's word counts against our probe only if it was asked after our probe changed.
        later = bool(told and probe and self.topology_asked_at >= probe.since)
        # And a shard that the gateway has just lost has probably died since our probe.
        if told:
            self._lost_at[endpoint] = math.inf if told.reachable else min(now, self._lost_at.get(endpoint, 0))
        if probe and probe.state == "up" and reachable is False and not (later and probe.at >= self._lost_at[endpoint]):
            reachable = None
        cut_off = bool(later and reachable and probe and probe.state in OUTAGES and not probe.connected)
        if probe and not cut_off:
            state = probe.state
        elif not told and calls.failure_rate and calls.failure_rate == calls.rate:
            state = "down"  # shard_up stays 1 until something probes
        else:
            state = {True: "up", False: "down", None: "unknown"}[reachable]
        since, opens = self.trends.breaker(endpoint, breaker, now)
        held = self.inventory.holdings.get(endpoint)
        held = held if held and held.listed and not isinstance(blind, AuthError) else None
        return Shard(
            endpoint=endpoint,
            state=state,
            verified=bool(probe) and not cut_off,
            probe=probe,
            reachable=reachable,
            breaker=breaker,
            breaker_since=since,
            breaker_opens=opens,
            calls=calls,
            load=loads.get(endpoint, _NO_LOAD),
            graphs=len(held.graphs) if held else None,
            cold_graphs=held.cold if held else None,
            memory=held.memory if held else None,
        )
