"""The latest word from each source, and how those words add up to one FleetState."""

import math
from dataclasses import dataclass, field, replace

from console.rules.fleet_view import FleetView
from console.settings.resolve import Settings
from console.store.backup_status import BackupAge
from console.store.open_plans import OpenPlan
from console.store.relay_status import Relay
from console.support import text
from console.watch import meter
from console.watch.history import Trends
from console.watch.meter import Reading
from console.watch.prometheus import Picture
from console.watch.state import (
    Calls,
    Changed,
    DiskState,
    Durability,
    FleetState,
    Holding,
    Inventory,
    Load,
    Loss,
    PanelValue,
    Probe,
    ShardState,
    ShardStatus,
    Source,
)
from probes import endpoints
from probes.errors import AuthError, FleetError
from probes.gateway import Breaker, Daemon, GatewayShard, Topology
from probes.placement import COMMONS, Placement

_NO_CALLS, _NO_LOAD, _NO_READING = Calls(), Load(), Reading()
_NOT_KNOWN = Durability()


@dataclass(frozen=True)
class _ListFacts:
    """What follows from the lists alone, and so is worked out only when they change."""

    lists: object = None
    faults: tuple[str, ...] = ()
    commons_owner: str | None = None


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
    stored: Picture = field(default_factory=Picture)
    panels: tuple[PanelValue, ...] = ()
    inventory: Inventory = field(default_factory=Inventory)
    inventory_errors: dict[str, FleetError] = field(default_factory=dict)
    view: FleetView = field(default_factory=FleetView)
    remembered_list: tuple[str, ...] = ()  # the gateway's, from before it stopped answering
    moves: tuple[OpenPlan, ...] = ()
    relays: tuple[Relay, ...] = ()
    losses: tuple[Loss, ...] = ()
    changed: tuple[Changed, ...] = ()
    backup: BackupAge | None = None
    backup_fault: str = ""
    backing_up_until: float = 0
    checkpointing: dict[str, Durability] = field(default_factory=dict)
    cannot_remember: str | None = None
    trends: Trends = field(default_factory=Trends)
    _tunnel_is_down: bool = False
    _lost_at: dict[str, float] = field(default_factory=dict)
    _list_facts: _ListFacts = field(default_factory=_ListFacts)

    def fresh(self, source: str, now: float) -> bool:
        return source in self.sources and not self.sources[source].stale(now)

    def prometheus_suffices(self, now: float) -> bool:
        """Return whether Prometheus has the rates, so that we need not scrape the gateway ourselves."""
        reading = self.stored.reading
        has_rates = any(calls.window_s for calls in reading.calls.values())
        return self.fresh("prometheus", now) and has_rates and now - (reading.at or 0) <= meter.WINDOW_S * 2

    def reading(self, now: float) -> Reading:
        if self.fresh("metrics", now) and self.scraped.at and not self.prometheus_suffices(now):
            return self.scraped
        return self.stored.reading if self.fresh("prometheus", now) else _NO_READING

    @property
    def gateway_endpoints(self) -> tuple[str, ...] | None:
        """A gateway that lists no shard does not know them."""
        return tuple(shard.endpoint for shard in self.topology.shards) or None if self.topology else None

    @property
    def given(self) -> tuple[str, ...]:
        """Return the list that we were given, by the operator or else by a source."""
        from_a_source = self.gateway_endpoints or self.remembered_list or tuple(self.stored.reading.calls)
        return self.settings.endpoints or from_a_source

    @property
    def newer_list(self) -> tuple[str, ...]:
        """Return the list in force, if the fleet's record has retired the one that we were given."""
        record = self.view.record
        return record.in_force.shards if len(record.lists) > 1 and record.has_retired(self.given) else ()

    @property
    def endpoints(self) -> tuple[str, ...]:
        """A retired list is still the one to go by if the gateway uses it."""
        newer = self.newer_list
        return newer if newer and set(self.gateway_endpoints or ()) != set(self.given) else self.given

    @property
    def shards(self) -> tuple[str, ...]:
        """Return our list, then any that only the gateway or the list in force has."""
        return tuple(dict.fromkeys((*self.endpoints, *(self.gateway_endpoints or ()), *self.newer_list)))

    @property
    def _recorded_list(self) -> tuple[str, ...]:
        record = self.view.record
        is_unknown = record.fleet and not self.newer_list and set(self.given) != set(record.in_force.shards)
        return record.in_force.shards if is_unknown else ()

    @property
    def default_graph(self) -> str:
        return self.settings.default_graph or (self.topology.default_graph if self.topology else COMMONS)

    def placement(self) -> Placement | None:
        """Return placement as the clients compute it: so by the gateway's list where we know it."""
        if self.settings.placement_is_unknown(self._versions):
            return None
        return self.settings.placement_for(self.gateway_endpoints or self.endpoints, self._versions)

    @property
    def _versions(self) -> list[str]:
        shards = self.gateway_endpoints or self.endpoints
        return list(filter(None, {self.probes[shard].effective_version for shard in shards if shard in self.probes}))

    def state(self, now: float) -> FleetState:
        reading = self.reading(now)
        told = self._gateway_rows(now)
        loads = self.loads(now)
        facts = self._facts_of_the_lists()
        self._tunnel_is_down = self._every_dialled_address_refuses()
        return FleetState(
            at=now,
            context=self.settings.context,
            production=self.settings.production,
            can_restart="restart" in self.settings.commands,
            endpoints=self.endpoints,
            own_list=bool(self.settings.endpoints),
            gateway_endpoints=self.gateway_endpoints,
            default_graph=self.default_graph,
            placement=self.settings.placement,
            placement_unknown=self.settings.placement_is_unknown(self._versions),
            commons_owner=facts.commons_owner,
            shards=tuple(self._shard(name, told.get(name), reading, loads, now) for name in self.shards),
            daemon=self.daemon,
            gateway_version=self.gateway_version,
            dispatch_workers=self.dispatch_workers,
            traffic=reading.traffic,
            queues=self.trends.queues(self._queue_depths(reading, now), now),
            panels=self.panels,
            inventory=self.inventory,
            newer_list=self.newer_list,
            recorded_list=self._recorded_list,
            copied_disks=tuple(self.view.copied),
            strangers=tuple(self.view.strangers),
            moves=self.moves,
            relays=self.relays,
            losses=self.losses,
            changed=self.changed,
            doubts=self.stored.doubts,
            backup=self.backup,
            backup_fault=self.backup_fault,
            is_backing_up=now < self.backing_up_until,
            cannot_remember=self.cannot_remember,
            unmatched_down=self.stored.unmatched_down if self.fresh("prometheus", now) else (),
            list_faults=facts.faults,
            sources=tuple(self.sources.values()),
        )

    def _gateway_rows(self, now: float) -> dict[str, GatewayShard]:
        if self.topology is None or not self.fresh("gateway", now):
            return {}
        return {row.endpoint: row for row in self.topology.shards}

    def loads(self, now: float) -> dict[str, Load]:
        if self.fresh("prometheus", now):
            return {**self.stored.loads, **self.scraped_loads}
        return self.scraped_loads

    def _queue_depths(self, reading: Reading, now: float) -> dict[str, float]:
        depths = dict(reading.queues)
        if self.daemon and self.daemon.queue_depth is not None and self.fresh("gateway", now):
            name = f"ingest queue {self.daemon.queue_backend or ''}".strip()
            depths[name] = self.daemon.queue_depth
        return depths

    def _facts_of_the_lists(self) -> _ListFacts:
        lists = (self.endpoints, self.gateway_endpoints, self.default_graph, sorted(self._versions))
        if lists != self._list_facts.lists:
            faults = endpoints.misreadings(self.endpoints) + endpoints.misreadings(self.gateway_endpoints or ())
            placement = self.placement()
            owner = placement.owner(self.default_graph) if placement else None
            self._list_facts = _ListFacts(lists, tuple(dict.fromkeys(faults)), owner)
        return self._list_facts

    # One shard, from our probe, the gateway's row and the gateway's series

    def _shard(
        self, endpoint: str, told: GatewayShard | None, reading: Reading, loads: dict[str, Load], now: float
    ) -> ShardStatus:
        probe = self._probe(endpoint)
        calls = reading.calls.get(endpoint, _NO_CALLS)
        self._note_unreachable_time(told, now)
        reachable = self._reachable(probe, told, calls)
        verified = probe is not None and not self._only_we_are_cut_off(probe, told)
        breaker = _breaker(told, calls, reading)
        breaker_since, breaker_opens = self.trends.breaker(endpoint, breaker, now)
        held = self._holding(endpoint)
        state = probe.state if probe and verified else _state_by_hearsay(reachable, told, calls)
        scrape_fails = endpoint in self.stored.down and self.fresh("prometheus", now)
        if scrape_fails and not verified and told is None:
            state = ShardState.DOWN
        dialled = self.settings.dial.get(endpoint)
        if verified and dialled and self._tunnel_is_down and reachable is not False and not scrape_fails:
            state = ShardState.UNKNOWN
        load = loads.get(endpoint, _NO_LOAD)
        if state.is_outage:
            calls, load = calls.without_answers(), _NO_LOAD
        return ShardStatus(
            endpoint=endpoint,
            state=state,
            verified=verified,
            probe=probe,
            reachable=reachable,
            breaker=breaker,
            breaker_since=breaker_since,
            breaker_opens=breaker_opens,
            calls=calls,
            load=load,
            graphs=len(held.graphs) if held else None,
            cold_graphs=held.cold if held else None,
            memory=held.memory if held else None,
            durability=self._durability(endpoint, probe, held),
            dialled=dialled,
            scrape_fails=scrape_fails,
        )

    def _every_dialled_address_refuses(self) -> bool:
        """A tunnel that is up accepts a connection, even when the engine behind it is down."""
        dialled = [probe for name, probe in self.probes.items() if name in self.settings.dial]
        is_telling = len(dialled) > 1 or 0 < len(dialled) == len(self.probes)
        return is_telling and all(probe.state.is_outage and not probe.connected for probe in dialled)

    def _durability(self, endpoint: str, probe: Probe | None, held: Holding | None) -> Durability:
        seen, failure = self._signs_of_its_disk(endpoint, probe, held), self.view.record.write_failures.get(endpoint)
        if failure and failure.why and seen.state in (DiskState.SAVING, DiskState.UNKNOWN):
            return Durability(DiskState.WRITE_FAILED, evidence=f"at {text.timestamp(failure.at)}: {failure.why}")
        return seen

    def _signs_of_its_disk(self, endpoint: str, probe: Probe | None, held: Holding | None) -> Durability:
        if probe is None or not probe.signed:
            return (held.disk if held else None) or self.checkpointing.get(endpoint, _NOT_KNOWN)
        if probe.state is ShardState.UP:  # it acknowledges only what is on disk, and soon refuses all if that fails
            return Durability(DiskState.SAVING)
        took_our_credentials = endpoint in self.inventory.holdings or any(
            each.state is ShardState.UP for each in self.probes.values()
        )
        if probe.reason == "credentials" and took_our_credentials:
            return Durability(
                DiskState.FAILING,
                evidence="it refuses a correctly signed call, as 2.27 does once its disk has been full",
            )
        return _NOT_KNOWN

    def _probe(self, endpoint: str) -> Probe | None:
        """A shard that answers our probe and then shows us nothing is not up, as far as we are concerned."""
        probe = self.probes.get(endpoint)
        refusal = self.inventory_errors.get(endpoint)
        if probe is None or probe.state is not ShardState.UP or not isinstance(refusal, AuthError):
            return probe
        state = ShardState.UNAUTHORIZED
        return replace(probe, state=state, error=refusal.cause, advice=refusal.next_step, reason=refusal.reason)

    def _holding(self, endpoint: str) -> Holding | None:
        held = self.inventory.holdings.get(endpoint)
        if held is None or not held.listed or isinstance(self.inventory_errors.get(endpoint), AuthError):
            return None
        return held

    def _note_unreachable_time(self, told: GatewayShard | None, now: float) -> None:
        if told is None:
            return
        if told.reachable:
            self._lost_at[told.endpoint] = math.inf
        else:
            self._lost_at[told.endpoint] = min(now, self._lost_at.get(told.endpoint, 0))

    def _reachable(self, probe: Probe | None, told: GatewayShard | None, calls: Calls) -> bool | None:
        """Return the gateway's word, except where it contradicts our probe only because one of the two is out of
        date.
        """
        reachable = told.reachable if told else calls.up
        contradicts_us = reachable is False and probe is not None and probe.state is ShardState.UP
        if not (probe and contradicts_us):
            return reachable
        if told is None or not self._gateway_was_asked_since(probe):
            return None
        probably_died_since_our_probe = probe.at < self._lost_at[told.endpoint]
        return None if probably_died_since_our_probe else False

    def _only_we_are_cut_off(self, probe: Probe, told: GatewayShard | None) -> bool:
        we_cannot_connect = probe.state.is_outage and not probe.connected
        the_gateway_can = told is not None and bool(told.reachable) and self._gateway_was_asked_since(probe)
        return we_cannot_connect and the_gateway_can

    def _gateway_was_asked_since(self, probe: Probe) -> bool:
        """Its word counts against our probe only if it was asked after the probe's state changed."""
        return self.topology_asked_at >= probe.since


def _breaker(told: GatewayShard | None, calls: Calls, reading: Reading) -> Breaker | None:
    # The gateway's route shows one worker's breaker, and its series the worst of them all.
    tripped_in_some_worker = reading.processes > 1 and calls.breaker is not None and calls.breaker.tripped
    if told and told.breaker and not tripped_in_some_worker:
        return told.breaker
    return calls.breaker


def _state_by_hearsay(reachable: bool | None, told: GatewayShard | None, calls: Calls) -> ShardState:
    every_call_fails = bool(calls.failure_rate) and calls.failure_rate == calls.rate
    if told is None and every_call_fails:  # shard_up stays 1 until something probes
        return ShardState.DOWN
    if told is None and reachable and calls.breaker is Breaker.OPEN:
        return ShardState.DOWN if calls.rate_of("connection_error") else ShardState.UNKNOWN
    return {True: ShardState.UP, False: ShardState.DOWN, None: ShardState.UNKNOWN}[reachable]
