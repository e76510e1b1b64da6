"""The bundled gateway: the real routes and series, a working breaker, and the platform's clients behind it."""

import asyncio
import contextlib
import os
import time
from collections.abc import AsyncIterator, Callable, Sequence
from dataclasses import dataclass
from typing import Any

from prometheus_client import CollectorRegistry, Counter, Gauge, Histogram, generate_latest

from engine_stub import net
from probes import endpoints, errors, metrics
from probes.engine.auth import Credentials
from probes.engine.connection import Connection
from probes.engine.writer import WritingClient
from probes.gateway import BREAKER_STATES
from probes.gateway import Breaker as State
from probes.placement import COMMONS, Affinity, Placement


@dataclass
class CircuitBreaker:
    """Opens after five transport failures in a row, waits, then lets one call through."""

    cooldown: float = 15.0
    clock: Callable[[], float] = time.monotonic
    state: State = State.CLOSED
    failures: int = 0
    opened_at: float = 0.0

    def allows(self) -> bool:
        if self.state is not State.CLOSED and self.clock() - self.opened_at >= self.cooldown:
            self.state = State.HALF_OPEN
            self.opened_at = self.clock()
            return True
        return self.state is State.CLOSED

    def record(self, answered: bool) -> None:
        self.failures = 0 if answered else self.failures + 1
        if answered:
            self.state = State.CLOSED
        elif self.failures >= 5:
            self.state = State.OPEN
            self.opened_at = self.clock()


class StubGateway:
    def __init__(self, shards: Sequence[str], credentials: Credentials, *, port: int | None = None) -> None:
        self.port = port or net.free_port()
        self.url = f"http://{net.LOOPBACK}:{self.port}"
        self.placement = Placement(shards)
        self.prefix = "/api/dashboard"
        self.token = self.api_key = ""
        self.daemon_running = True
        self.queue_depth = 0
        self.call_timeout = 30.0
        self.breaker_cooldown = 15.0
        self.breakers: dict[str, CircuitBreaker] = {}
        self.override: Callable[[net.HttpRequest], tuple[int, object] | None] = lambda _: None
        self.responsive = asyncio.Event()
        self.responsive.set()
        self._credentials = credentials
        self._clients: dict[str, WritingClient] = {}
        self._listeners = net.Listeners()
        self._unpaused, self._idle = asyncio.Event(), asyncio.Event()
        self._unpaused.set()
        self._active = 0

        self._registry = registry = CollectorRegistry()
        self._up = Gauge(metrics.SHARD_UP, "Shard reachable", ["endpoint"], registry=registry)
        self._calls = Counter(metrics.SHARD_REQUESTS, "Engine calls", ["endpoint", "outcome"], registry=registry)
        self._ops = Counter(f"{metrics.GATEWAY}gateway_engine_requests", "Ops", ["op", "outcome"], registry=registry)
        self._breaker = Gauge(metrics.BREAKER, "0 closed, 1 half-open, 2 open", ["endpoint"], registry=registry)
        self._requests = Counter(metrics.HTTP_REQUESTS, "Requests", ["route", "method", "status"], registry=registry)
        self._duration = Histogram(metrics.HTTP_BUCKETS.removesuffix("_bucket"), "Time", ["route"], registry=registry)
        self._in_flight = Gauge(metrics.HTTP_IN_FLIGHT, "Requests running", registry=registry)
        queue = Gauge(metrics.INGEST_QUEUE, "Ingest queue", ["backend"], registry=registry)
        queue.labels("sqlite").set_function(lambda: self.queue_depth)

    async def start(self) -> None:
        await self._listeners.listen(net.http(self._handle), (net.LOOPBACK, self.port))

    async def stop(self) -> None:
        await self._listeners.close()
        for client in self._clients.values():
            client.close()

    # The clients' side: what an operator pauses, switches and resumes.

    @property
    def paused(self) -> bool:
        return not self._unpaused.is_set()

    async def pause(self) -> None:
        """Hold new calls, and return once those under way have ended."""
        self._unpaused.clear()
        while self._active:
            self._idle.clear()
            await self._idle.wait()

    def resume(self) -> None:
        self._unpaused.set()

    async def reconnect(self, endpoint: str) -> None:
        """Reconnect as a rolling restart of the clients would, with no call failing."""
        await self.pause()
        if endpoint in self._clients:
            self._clients.pop(endpoint).close()
        self.resume()

    def switch(self, shards: Sequence[str], affinity: Affinity | None = None) -> None:
        self.placement = Placement(shards, affinity or self.placement.affinity)

    async def call(self, method: str, graph: str, params: dict[str, Any] | None = None) -> Any:
        """Make one call as the platform does: routed by HRW, through the breaker, and creating a missing graph."""
        while self.paused:
            await self._unpaused.wait()
        endpoint = self.placement.owner(graph)
        breaker = self.breakers.setdefault(endpoint, CircuitBreaker(self.breaker_cooldown))
        outcome = "short_circuited"
        self._active += 1
        try:
            if not breaker.allows():
                raise errors.Unreachable(f"the breaker for {endpoint} is open")
            outcome = "error"
            try:
                result = await self._send(endpoint, method, graph, params)
            except errors.TransportError:
                outcome = "connection_error"
                raise
            finally:
                breaker.record(answered=outcome != "connection_error")
            outcome = "ok"
            return result
        finally:
            self._active -= 1
            self._idle.set()
            self._calls.labels(endpoint, outcome).inc()
            self._ops.labels(method, outcome).inc()
            self._breaker.labels(endpoint).set(BREAKER_STATES.index(breaker.state))

    async def _send(self, endpoint: str, method: str, graph: str, params: dict[str, Any] | None) -> Any:
        if endpoint not in self._clients:
            self._clients[endpoint] = WritingClient(endpoint, self._credentials)
        client = self._clients[endpoint]
        client.timeout = self.call_timeout
        try:
            return await client.call(method, graph, params)
        except errors.GraphNotFound:
            with contextlib.suppress(errors.GraphExists):
                await client.create_graph(graph, "Agent")
            return await client.call(method, graph, params)

    @contextlib.asynccontextmanager
    async def request(self, route: str) -> AsyncIterator[None]:
        """Count a piece of client work as one gateway request."""
        started, status = time.perf_counter(), 500
        try:
            with self._in_flight.track_inprogress():
                yield
            status = 200
        finally:
            self._requests.labels(route, "POST", status).inc()
            self._duration.labels(route).observe(time.perf_counter() - started)

    # The operator's side: the dashboard routes.

    async def _handle(self, request: net.HttpRequest) -> tuple[int, object]:
        await self.responsive.wait()
        started = time.perf_counter()
        status, reply = self.override(request) or await self._route(request)
        route = "unmatched" if status == 404 else request.path.removeprefix(self.prefix)
        self._requests.labels(route, request.method, status).inc()
        self._duration.labels(route).observe(time.perf_counter() - started)
        return status, reply

    async def _route(self, request: net.HttpRequest) -> tuple[int, object]:
        path = request.path
        if path == "/health":
            return 200, {"status": "OK", "agent": "agent", "version": "0.48.0+bundled"}
        if self.token and request.headers.get("authorization") != f"Bearer {self.token}":
            return 401, {"error": "Authentication required"}
        if self.api_key and request.headers.get("x-api-key") != self.api_key:
            return 403, {"detail": "Could not validate credentials"}
        if path == "/metrics":
            return 200, generate_latest(self._registry)
        if path == f"{self.prefix}/daemon/shards":
            return 200, await self._topology()
        if path == f"{self.prefix}/daemon/status":
            return 200, await self._status()
        if path == "/api/fleet/topology":
            return 200, {"domains": [], "goals": [], "dispatch_workers": [], "totals": {"dispatch_workers": 0}}
        if path == "/api/fleet/health":
            return 200, {"generated_at": time.time(), "sessions": {"total": 0, "by_status": {}}, "domains": {}}
        if request.method == "POST" and path.startswith("/demo/"):
            return await self._control(path.removeprefix("/demo/"), request.body.decode())
        return 404, {"detail": "Not Found"}

    async def _control(self, action: str, body: str) -> tuple[int, object]:
        """Serve routes that the real gateway lacks, so that `rebalance apply` can be rehearsed from a shell."""
        if action == "pause":
            await self.pause()
        elif action == "resume":
            self.resume()
        elif action == "switch" and (shards := endpoints.parse_list(body)):
            if not all(name.startswith(f"tcp://{net.LOOPBACK}:") for name in shards):
                return 400, {"detail": "the demo's clients connect to loopback only"}
            self.switch(shards)
        else:
            return 400, {"detail": "POST /demo/pause, /demo/resume, or /demo/switch with the list as the body"}
        return 200, {"paused": self.paused, "endpoints": self.placement.endpoints}

    async def _status(self) -> dict[str, Any]:
        if not self.daemon_running:
            return {"running": False, "role": "auto"}
        return {
            "role": "host",
            "effective_role": "host",
            "host_lock_holder": {"pid": os.getpid(), "host": "localhost", "role": "host"},
            "running": True,
            "threads": {"submission": True, "graph_writer": True, "maintenance": True, "task_workers": False},
            "maintenance_jobs": ["compaction", "task_reaper"],
            "queue_backend": "sqlite",
            "queue_depth": self.queue_depth,
            "shards": await self._topology(),
        }

    async def _topology(self) -> dict[str, Any]:
        rows = []
        for endpoint in self.placement.endpoints:  # one by one, and only a connect: a frozen engine passes
            try:
                async with asyncio.timeout(0.5):
                    (await Connection.open(endpoints.address(endpoint), None, "")).close()
                reachable = True
            except (errors.FleetError, TimeoutError):
                reachable = False
            self._up.labels(endpoint).set(reachable)
            breaker = self.breakers.get(endpoint, CircuitBreaker()).state
            local = not endpoint.startswith("tcp://")
            rows.append({"endpoint": endpoint, "local": local, "reachable": reachable, "breaker": breaker})
        return {"mode": "sharded" if len(rows) > 1 else "single", "default_graph": COMMONS, "endpoints": rows}
