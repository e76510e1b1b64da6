"""Polling. Each source has a loop of its own, so none waits for another and none overlaps itself."""

import asyncio
import contextlib
import math
import time
from collections.abc import Awaitable, Callable
from dataclasses import replace
from typing import NamedTuple

from console.settings.access import Access
from console.store import open_plans, relay_status, remembered
from console.store.stage import PlanPhase
from console.support import text
from console.watch import durability, findings, losses, panels, probing
from console.watch.durability import CheckpointWatcher
from console.watch.findings.rules import too_few_to_tell
from console.watch.inventory import InventoryReader
from console.watch.meter import Feed, GatewayMeter
from console.watch.observations import Observations
from console.watch.prometheus import Stored
from console.watch.record_watch import RecordWatch
from console.watch.state import FleetState, Holding, PanelValue, ShardState, Source
from console.watch.timeline import Watch
from probes import metrics, tasks
from probes.errors import FleetError, SourceError

LIVE_PACE = 200  # shards a second while the console is open
ONCE_PACE = 2000
_MAX_BACKOFF_S = 300
_LONGEST_SAMPLE_S = 8  # when calls are failing, and are too few to tell
_NAMES_A_SECOND = 2000  # that a glance at the shards may read
_GLANCES_A_SECOND = 10

Poll = Callable[[], Awaitable[float | None]]  # may return the time its data was true


class _Duty(NamedTuple):
    """How one source is polled."""

    poll: Poll
    interval: float
    rest_factor: float = 0  # after each poll, stay away for this many times as long as it took
    has_more: Callable[[], bool] = lambda: False  # whether to go on at once


class Monitor:
    def __init__(self, access: Access, watch: Watch | None = None) -> None:
        self.access = access
        self.settings = settings = access.settings
        self.seen = Observations(settings)
        self.watch = watch or Watch()
        self.census = InventoryReader(access)
        self._record = RecordWatch(settings, self.seen, self.census)
        self.want_sizes = False
        self._live = False
        self._changed = asyncio.Event()
        self._list_is_known = asyncio.Event()  # as far as it can be, without Prometheus
        if settings.endpoints or not access.gateway:
            self._list_is_known.set()
        self._wake: dict[str, asyncio.Event] = {}
        self._meter = GatewayMeter()
        self._feeds: dict[str, Feed] = {}
        self._stored = Stored(access) if access.prometheus else None
        self._backfilled = False
        self._extras_at = -math.inf
        self._listed_at = -math.inf
        self._recalled: dict[str, Holding] = {}
        self._asked_memory_of: set[str] = set()  # shards
        self._phases: dict[str, PlanPhase] = {}  # of this account's open plans
        self._moving: frozenset[str] = frozenset()
        self._checkpoints = CheckpointWatcher(settings)
        self._glanced_at = time.monotonic()
        self._with_news: set[str] = set()  # shards to list again without waiting for their turn
        self._placing_s = 3.0
        self._duties = self._list_duties()

    def _list_duties(self) -> dict[str, _Duty]:
        settings = self.settings
        duties = {}
        if settings.endpoints or self.access.credentials.secret:
            duties["engines"] = _Duty(self._probe, settings.interval)
            duties["inventory"] = _Duty(self._take_inventory, settings.inventory_interval, has_more=self._is_placing)
        if self.access.gateway:
            # It probes shards on its event loop, so a slow poll is one that froze it.
            duties["gateway"] = _Duty(self._ask_gateway, settings.gateway_interval, rest_factor=10)
            duties["metrics"] = _Duty(self._scrape_gateway, settings.gateway_interval)
        if settings.metrics or settings.metrics_port:
            duties["engine metrics"] = _Duty(self._scrape_engines, settings.gateway_interval)
        if settings.backup_dir:
            duties["backups"] = _Duty(self._read_backups, settings.inventory_interval)
        if self._stored:
            duties["prometheus"] = _Duty(self._ask_prometheus, settings.gateway_interval)
        return duties

    def _is_placing(self) -> bool:
        return bool(self.census.inventory.unplaced)

    def state(self) -> FleetState:
        state = self.seen.state(time.time())
        earlier = self.watch.state.findings if self._live else None
        return replace(state, findings=findings.diagnose(state, self.settings.thresholds, earlier))

    async def once(self, *, sample: float = 0, sizes: bool = False, placing_s: float = 3) -> FleetState:
        """Ask everything once. With `sample`, scrape again that many seconds later, which gives rates."""
        self.want_sizes = sizes
        self._placing_s = placing_s
        prometheus = asyncio.ensure_future(self._ask("prometheus"))
        await tasks.together([prometheus, self._ask_the_shards(prometheus, sample), self._ask_twice("metrics", sample)])
        await self._sample_until_conclusive(sample)
        await self._watch_checkpoints()
        # A single look cannot go stale, however long its slowest source took.
        answers = {name: self.seen.sources[name] for name in self._duties if name in self.seen.sources}
        self.seen.sources = {
            name: replace(answer, fresh_for=math.inf) if answer.fresh_for else answer
            for name, answer in answers.items()
        }
        state = self.state()
        if "inventory" in self._duties:
            await self._record.note_findings(state)
        return state

    async def rates(self, sample: float) -> FleetState:
        """Poll with no inventory, whose reads would be counted among the clients'."""
        self._duties.pop("inventory", None)
        return await self.once(sample=sample)

    async def _ask(self, name: str) -> None:
        if name in self._duties:
            await self._attempt(name)

    async def _ask_twice(self, name: str, seconds_apart: float) -> None:
        await self._ask(name)
        if seconds_apart and self.seen.fresh(name, time.time()):
            await asyncio.sleep(seconds_apart)
            await self._ask(name)

    async def _sample_until_conclusive(self, sample: float) -> None:
        """A second of slow traffic cannot show that every call fails."""
        deadline = time.monotonic() + _LONGEST_SAMPLE_S - sample
        while sample and time.monotonic() < deadline and self.seen.fresh("metrics", time.time()):
            if not too_few_to_tell(self.seen.state(time.time())):
                return
            await asyncio.sleep(1)
            await self._ask("metrics")

    async def _watch_checkpoints(self) -> None:
        seen, now = self.seen, time.time()
        versions = {shard: probe.effective_version for shard, probe in seen.probes.items()}
        counted = {
            shard: load.checkpoints
            for shard, load in seen.loads(now).items()
            if load.checkpoints and (load.checkpoints.last_at or durability.counts_checkpoints(versions.get(shard)))
        }
        seen.checkpointing = await asyncio.to_thread(self._checkpoints.observe, counted, now) if counted else {}

    async def _ask_the_shards(self, prometheus: asyncio.Future[None], sample: float) -> None:
        """First we must know which they are: from our own list, the gateway, or else Prometheus."""
        backups = asyncio.ensure_future(self._ask("backups"))  # whose manifests have a copy of the fleet's record
        if self.settings.endpoints:
            await tasks.together([self._ask("gateway"), self._ask("engines"), backups])
        elif self.access.gateway:
            await backups
            await self._ask("gateway")
        else:
            await asyncio.wait([prometheus, backups])
        await self._probe_the_newly_known()
        if "engines" in self._duties:
            await self._record.find_the_list(self._answering())
        if await self._probe_the_newly_known():
            await asyncio.wait([prometheus])
            await self._ask("prometheus")
        self._record.date_the_backups()
        self.seen.topology_asked_at = math.inf  # asked together, so neither word is the older one
        await self._read_moves()
        await tasks.together([self._ask("inventory"), self._ask_twice("engine metrics", sample)])
        if await self._probe_the_newly_known():  # a cutover has put another list in force meanwhile
            await self._ask("inventory")

    async def _probe_the_newly_known(self) -> bool:
        are_any = self.seen.probes.keys() != set(self._shards_in_our_reach())
        if are_any:
            await self._ask("engines")
        return are_any and "engines" in self._duties

    async def run(self, publish: Callable[[FleetState], None]) -> None:
        """Poll until cancelled."""
        self._live = self.census.spares_labels = True
        self._wake = {name: asyncio.Event() for name in self._duties}
        self.seen.sources = {name: Source(name) for name in self._duties}
        await tasks.together([self._publish(publish), *map(self._loop, self._duties)])

    def refresh(self, *names: str) -> None:
        """Poll these sources, or all, without waiting for their turn."""
        if not names or "inventory" in names:
            self._listed_at = -math.inf
        for name in names or self._wake:
            if name in self._wake:
                self._wake[name].set()

    async def _publish(self, publish: Callable[[FleetState], None]) -> None:
        while self.watch.state.sources and any(source.ok is None for source in self.seen.sources.values()):
            await asyncio.sleep(0.05)  # we take over from another monitor, and what we have not yet seen is no event
        while True:
            self._changed.clear()
            self.watch.accept(self.state())
            self.watch.include_recorded(self.seen.view.record.events)
            publish(self.watch.state)
            if self.seen.fresh("inventory", time.time()) or self.seen.sources.get("engines", Source("")).ok is False:
                await self._record.note_findings(self.watch.state)
            await asyncio.sleep(min(2, len(self.watch.state.shards) / 500))
            await _wait(self._changed, 2 * self.settings.interval)
            await asyncio.sleep(0.15)  # let the rest of a sweep arrive

    async def _loop(self, name: str) -> None:
        duty = self._duties[name]
        while True:
            self._wake[name].clear()
            started = time.monotonic()
            asked_to_wait = await self._attempt(name)
            took = time.monotonic() - started
            if duty.has_more():
                continue
            hold = max(asked_to_wait, min(_MAX_BACKOFF_S, duty.rest_factor * took))
            self._keep_fresh_for(name, 2 * (hold + took) + duty.interval)
            await asyncio.sleep(hold)
            await _wait(self._wake[name], max(duty.interval - hold - took, duty.interval / 10))

    def _keep_fresh_for(self, name: str, seconds: float) -> None:
        """A source is not stale just because we are staying away from it."""
        source = self.seen.sources.get(name)
        if source and 0 < source.fresh_for < seconds:
            self.seen.sources[name] = replace(source, fresh_for=seconds)

    async def _attempt(self, name: str) -> float:
        """Poll one source and note how it went. Return how long it asked us to stay away."""
        duty = self._duties[name]
        before = self.seen.sources.get(name, Source(name))
        hold = 0.0
        fresh_for = 2 * duty.interval + 3 * self.settings.timeout + 2 * len(self.seen.probes) / LIVE_PACE
        try:
            at = await duty.poll()
            self.seen.sources[name] = Source(name, True, at or time.time(), None, fresh_for)
            if name == "prometheus":
                self.seen.sources[name] = self.seen.stored.as_source(self.seen.sources[name])
        except _NothingToAsk:
            self.seen.sources.pop(name, None)
        except FleetError as error:
            self.seen.sources[name] = Source(name, False, before.at, str(error), fresh_for)
            hold = error.retry_after if isinstance(error, SourceError) else 0
        if self._live and name in ("engine metrics", "prometheus"):
            await self._watch_checkpoints()
        if name == "gateway":
            await self._do_without_the_gateway()
            self._list_is_known.set()
        self._changed.set()
        return hold

    async def _do_without_the_gateway(self) -> None:
        seen = self.seen
        if seen.sources["gateway"].ok is False and not seen.given:
            await self._record.recall_the_list()
            self.refresh("engines", "inventory", "engine metrics", "backups")

    @property
    def _pace(self) -> float:
        return LIVE_PACE if self._live else ONCE_PACE

    async def _read_moves(self) -> None:
        """This account's open plans, and those that only the shards know of or know more of."""
        seen, board = self.seen, self.census.notices
        ours = await asyncio.to_thread(open_plans.unfinished, self.settings.state_dir, seen.shards)
        phases = {move.id: move.phase for move in ours}
        if phases != self._phases:
            board.forget(self._phases)  # until the shards are listed again
            self.refresh("inventory", "gateway")
        self._phases = phases
        found = open_plans.together(ours, board.open_plans(self._answering()))
        self.seen.moves, self._moving = tuple(found), frozenset().union(*found.values())
        here = await asyncio.to_thread(relay_status.known, self.settings.state_dir, seen.shards)
        elsewhere = [relay for relay in board.relays(self._answering()) if all(relay.id != each.id for each in here)]
        accepting = {name for name, probe in seen.probes.items() if probe.connected}
        seen.relays = (
            *here,
            *(replace(each, running=each.name in accepting) for each in elsewhere if each.name in seen.probes),
        )

    def _answering(self) -> list[str]:
        return [name for name, probe in self.seen.probes.items() if probe.state.answers]

    async def _probe(self) -> None:
        seen, shards = self.seen, self._shards_in_our_reach()
        seen.probes = {name: seen.probes[name] for name in shards if name in seen.probes}
        if not shards:
            raise _NothingToAsk
        answered_before = set(self._answering())
        due = [name for name in shards if self._live or name not in seen.probes]
        await probing.sweep(due, self._probe_one, per_second=self._pace)
        if self._live:
            if any(probe.state is ShardState.UNAUTHORIZED for probe in seen.probes.values()):
                await asyncio.to_thread(self.access.read_the_secret_again)
            await self._read_moves()
            await self._glance()
        up = {name for name, probe in seen.probes.items() if probe.state is ShardState.UP}
        if up - answered_before and "inventory" in self._wake:
            self._wake["inventory"].set()
        if not self._answering():
            raise FleetError(f"no shard answers ({shards[0]}: {seen.probes[shards[0]].error})")

    async def _glance(self) -> None:
        """A shard can restart on an empty disk, and another account can take a step, between two listings."""
        held = {name: self.census.holdings[name] for name in self._answering() if name in self.census.holdings}
        names = sum(len(holding.graphs) for holding in held.values())
        period = max(2.5 * self.settings.interval, names / _NAMES_A_SECOND, len(held) / _GLANCES_A_SECOND)
        if time.monotonic() - self._glanced_at < period or period > self.settings.inventory_interval / 2:
            return
        self._glanced_at = time.monotonic()
        is_another_account_at_work = any(move.operator and move.paused for move in self.seen.moves)

        async def glance_at(shard: str) -> None:
            if is_another_account_at_work or held[shard].locks or await self.census.has_news(shard):
                self._with_news.add(shard)
                self._wake["inventory"].set()

        await probing.sweep(list(held), glance_at, per_second=self._pace)

    def _shards_in_our_reach(self) -> list[str]:
        """A socket path that the gateway told us is on the gateway's host, not on ours."""
        ours = {
            *self.settings.endpoints,
            *self.settings.dial,
            *(self.seen.newer_list if self.settings.endpoints else ()),
        }
        return [name for name in self.seen.shards if name in ours or name.startswith(("tcp://", "tls://"))]

    async def _probe_one(self, shard: str) -> None:
        before = self.seen.probes.get(shard)
        probe = await probing.probe(self.access, shard, before)
        self.seen.probes[shard] = probe
        if before is None or before.state is not probe.state:
            self._changed.set()

    async def _take_inventory(self) -> float:
        """List the shards that are due, and return the time of the oldest listing."""
        seen, census = self.seen, self.census
        await self._recall_tenants()
        census.default_graph = seen.default_graph
        answering = self._answering()
        due = self._due_for_listing(answering)
        counting_while_watched = self.want_sizes and self._live
        await probing.sweep(due, self._list_one, per_second=self._pace / 10 if counting_while_watched else self._pace)
        await self._read_moves()
        before = seen.shards
        await self._record.take_in_listings(answering)
        if seen.shards != before:  # the record has another list in force
            self.refresh("engines", "engine metrics", "backups")
        await census.settle(
            seen.shards,
            seen.placement(),
            relay_status.Moving(self._moving, self.seen.relays, self.seen.placement()),
            seconds=30 if self._live else self._placing_s,
            rest=0.002 if self._live else 0,
            progress=self._show_inventory if due else lambda: None,
        )
        self._show_inventory()
        await self._record.look_for_losses(answering, self._moving)
        self._changed.set()
        failed = [name for name in answering if name in census.errors]
        if failed:
            raise FleetError(f"cannot list {text.some(failed, 1)}: {census.errors[failed[0]]}")
        if not census.holdings:
            raise _NothingToAsk
        return min(holding.at for holding in census.holdings.values())

    async def _recall_tenants(self) -> None:
        """Recall the tenants of shards that do not answer."""
        silent = set(self.seen.shards) - set(self._answering()) - self.census.holdings.keys() - self._asked_memory_of
        if silent:
            self._asked_memory_of |= silent
            self._recalled |= await asyncio.to_thread(
                losses.recall_tenants, self.settings, silent, self.seen.default_graph
            )

    async def _read_backups(self) -> None:
        """It is a source only while it fails. The age of its backups is a finding of its own."""
        await self._record.read_backups()
        raise _NothingToAsk

    def _due_for_listing(self, answering: list[str]) -> list[str]:
        """Return all the shards once in each interval, and in between, those that have come back or have news."""
        if time.monotonic() - self._listed_at >= self.settings.inventory_interval * 0.9:
            self._listed_at = time.monotonic()
            return answering
        held, with_news, self._with_news = self.census.holdings, self._with_news, set()
        are_back = {name for name in answering if name not in held or held[name].at < self.seen.probes[name].since}
        return [name for name in answering if name in are_back or name in with_news]

    async def _list_one(self, shard: str) -> None:
        probe = self.seen.probes.get(shard)
        if probe:
            await self.census.fetch(shard, probe, sizes=self.want_sizes)

    def _show_inventory(self) -> None:
        """Show the inventory, with the tenants of an earlier run for any shard that has not been listed."""
        recalled, inventory = self._recalled or {}, self.census.inventory
        earlier = {name: recalled[name] for name in self.seen.shards if name in recalled}
        self.seen.inventory = replace(inventory, holdings=earlier | dict(inventory.holdings))
        self.seen.inventory_errors = dict(self.census.errors)
        self._changed.set()

    async def _ask_gateway(self) -> None:
        seen, gateway, asked_at = self.seen, self.access.gateway, time.time()
        assert gateway
        daemon, topology = await gateway.status()
        seen.daemon = daemon
        topology = topology or await gateway.shards()  # a stopped daemon's status has probed nothing
        before = seen.gateway_endpoints
        seen.topology, seen.topology_asked_at = topology, asked_at
        if seen.gateway_endpoints and seen.gateway_endpoints != before:
            await asyncio.to_thread(remembered.keep_gateway_list, self.settings, seen.gateway_endpoints)
        if seen.gateway_endpoints != before and (before or not self.settings.endpoints):
            self.refresh("engines", "inventory", "engine metrics", "backups")
        if time.monotonic() - self._extras_at > 60:
            self._extras_at = time.monotonic()
            with contextlib.suppress(SourceError):  # both are absent on some deployments
                seen.gateway_version = await gateway.version()
                seen.dispatch_workers = await gateway.dispatch_workers()

    async def _scrape_gateway(self) -> None:
        assert self.access.gateway
        if self.seen.prometheus_suffices(time.time()):
            raise _NothingToAsk
        try:
            samples = await self.access.gateway.metrics()
        except SourceError as error:
            if error.status == 404:
                raise _NothingToAsk from None
            raise

        def digest() -> None:
            self._meter.add_scrape(time.time(), samples)
            self.seen.scraped = self._meter.read(time.time())

        if len(samples) > 1000:
            await asyncio.to_thread(digest)
        else:
            digest()

    async def _scrape_engines(self) -> None:
        seen, failures = self.seen, []
        covered = seen.stored.loads if seen.fresh("prometheus", time.time()) else {}
        urls = {name: self.settings.metrics_url(name) for name in seen.shards if name not in covered}
        shards = [name for name, url in urls.items() if url]
        seen.scraped_loads = {name: load for name, load in seen.scraped_loads.items() if name in shards}
        if not shards:
            raise _NothingToAsk

        async def visit(shard: str) -> None:
            try:
                body = await self.access.web.get(urls[shard] or "", timeout=self.settings.timeout)
                feed = self._feeds.setdefault(shard, Feed(is_an_engines=True))
                feed.add(time.time(), await metrics.of_an_engine(body))
                seen.scraped_loads[shard] = feed.load(self.access.tallies[shard])
            except SourceError as error:
                seen.scraped_loads.pop(shard, None)
                failures.append((shard, error))

        await probing.sweep(shards, visit, per_second=self._pace / 4)
        for shard, failure in failures:  # a shard's own outage is not this source's
            if shard not in seen.probes or not seen.probes[shard].state.is_outage:
                raise failure

    async def _ask_prometheus(self) -> float | None:
        seen, stored, client = self.seen, self._stored, self.access.prometheus
        assert stored and client
        await self._list_is_known.wait()
        before, ours = (
            seen.shards,
            seen.shards if self.settings.endpoints or seen.gateway_endpoints or seen.remembered_list else (),
        )
        try:
            seen.stored = await stored.poll(ours)
        except SourceError:
            seen.stored = replace(seen.stored, doubts=())
            seen.panels = tuple(PanelValue(panel.title, panel.unit) for panel in self.settings.panels)
            raise
        seen.panels = tuple(await tasks.together(panels.value(client, panel) for panel in self.settings.panels))
        if seen.shards != before:
            self.refresh("engines")
        if not self._backfilled:
            self._backfilled = True
            with contextlib.suppress(SourceError):  # charts then fill as we watch
                past, seen.trends = await stored.past(ours)
                self.watch.history.backfill(past)
        if not (seen.stored.at or seen.stored.doubts or seen.panels):
            advice = "Check that it scrapes the gateway's /metrics, that the gateway is up, and prometheus_labels."
            raise FleetError("Prometheus has no recent agent_utilities_ series", advice)
        return seen.stored.at


class _NothingToAsk(Exception):
    """This source has no part to play at present, which is not a failure."""


async def _wait(event: asyncio.Event, seconds: float) -> None:
    with contextlib.suppress(TimeoutError):
        async with asyncio.timeout(seconds):
            await event.wait()
