"""The bundled engine: the classic wire protocol on real sockets, with faults to inject."""

import asyncio
import contextlib
import hmac
import time
from collections.abc import Awaitable, Callable
from typing import Any

import msgpack
from prometheus_client import CollectorRegistry, Counter, Gauge, Histogram, generate_latest

from engine_stub import net
from engine_stub.disk import Disk, Image
from engine_stub.store import Refusal, Store
from probes import metrics
from probes.engine import auth, wire
from probes.engine.tally import SHARD_WIDE

_MAX_FRAME = 256 << 20
_GRAPH_LABELS = 128

# Called with the request and a function that runs it. It may run it or not, and may raise ConnectionError to cut
# the connection: a dropped write, a lost reply and a crash at an exact request are all a few lines.
Intercept = Callable[[dict[str, Any], Callable[[], Any]], Awaitable[Any]]


class _Metrics:
    def __init__(self) -> None:
        self.registry = registry = CollectorRegistry()
        self.requests = Counter(metrics.ENGINE_REQUESTS, "Requests", ["op"], registry=registry)
        buckets = (0.0001, 0.001, 0.005, 0.025, 0.1, 0.5, 1, 5)
        name = f"{metrics.ENGINE}request_duration_seconds"
        self.duration = Histogram(name, "Request time", ["op"], buckets=buckets, registry=registry)
        self.in_flight = Gauge(metrics.ENGINE_IN_FLIGHT, "Requests running", registry=registry)
        self.permits = Gauge(metrics.ENGINE_PERMITS, "Permits left", registry=registry)
        self.nodes = Gauge(f"{metrics.ENGINE}graph_nodes", "Nodes", ["graph"], registry=registry)
        self.edges = Gauge(f"{metrics.ENGINE}graph_edges", "Edges", ["graph"], registry=registry)
        self.ops = Counter(f"{metrics.ENGINE}graph_ops_total", "Operations", ["graph"], registry=registry)
        self._busy: Counter | None = None
        self._checkpoints: tuple[Gauge, Histogram] | None = None
        self._labelled: set[str] = set()

    def checkpointed(self, seconds: float) -> None:
        # Absent until the first, as on the real engine.
        last_at, durations = self._checkpoints = self._checkpoints or (
            Gauge(metrics.CHECKPOINT_AT, "When the last checkpoint succeeded", registry=self.registry),
            Histogram(metrics.CHECKPOINTS.removesuffix("_count"), "Checkpoint time", registry=self.registry),
        )
        last_at.set(int(time.time()))
        durations.observe(seconds)

    def shed(self) -> None:
        # Absent until first used, as on the real engine.
        self._busy = self._busy or Counter(metrics.ENGINE_BUSY, "Requests shed", registry=self.registry)
        self._busy.inc()

    def touched(self, graph: str, nodes: int, edges: int) -> None:
        if len(self._labelled) < _GRAPH_LABELS:
            self._labelled.add(graph)
        label = graph if graph in self._labelled else "__overflow__"
        self.ops.labels(label).inc()
        self.nodes.labels(label).set(nodes)
        self.edges.labels(label).set(edges)


class StubEngine:
    """One shard. `disk` is what outlives a kill; without one, nothing does."""

    def __init__(
        self,
        *,
        secret: str,
        disk: Disk | None,
        tcp: tuple[str, int] | None = None,
        socket_path: str | None = None,
        metrics_addr: tuple[str, int] | None = None,
        max_inflight: int = 1024,
        checkpoint_interval: float = 300,
    ) -> None:
        self.secret = secret
        self.disk = disk
        self.max_inflight = max_inflight
        self.delay = 0.0
        self.budget: int | None = None  # with one it reports its memory, as 2.23 does. It never evicts
        self.intercept: Intercept | None = None
        self.running = False
        self.endpoint = f"tcp://{tcp[0]}:{tcp[1]}" if tcp else f"unix://{socket_path}"
        self.metrics_url = f"http://{metrics_addr[0]}:{metrics_addr[1]}/metrics" if metrics_addr else ""
        self.store = Store(None)
        self._addresses = [where for where in (tcp, socket_path) if where]
        self._metrics_addr = metrics_addr
        self._checkpoint_interval = checkpoint_interval
        self._listeners = net.Listeners()
        self._awake = asyncio.Event()
        self._in_flight = 0
        self._timer: asyncio.TimerHandle | None = None

    @property
    def frozen(self) -> bool:
        return self.running and not self._awake.is_set()

    async def start(self) -> None:
        if self.running:
            return
        self.store, self._metrics, self.running = Store(self.disk), _Metrics(), True
        self._awake.set()
        for where in self._addresses:
            await self._listeners.listen(self._serve, where)
        if self._metrics_addr:
            await self._listeners.listen(net.http(self._scrape), self._metrics_addr)
        self._schedule_checkpoint()

    async def listen_too(self, where: tuple[str, int]) -> None:
        self._addresses.append(where)
        await self._listeners.listen(self._serve, where)

    async def kill(self) -> None:
        """Drop the connections and whatever was not on disk, as kill -9 does."""
        self.running = False
        if self._timer:
            self._timer.cancel()
        await self._listeners.close()

    def disk_image(self) -> Image:
        """Return what a backup of the disk would hold now."""
        return self.disk.image() if self.disk else {}

    async def swap_disk(self, image: Image) -> None:
        """Crash, and come back on that disk: an older one, or with no files, an empty one."""
        await self.kill()
        if self.disk:
            self.disk.overwrite(image)
        await self.start()

    def freeze(self) -> None:
        """Accept connections and run no request until `thaw`, as after SIGSTOP."""
        self._awake.clear()

    def thaw(self) -> None:
        self._awake.set()

    def _checkpoint(self) -> str:
        started = time.perf_counter()
        result = self.store.checkpoint()
        if self.disk:
            self._metrics.checkpointed(time.perf_counter() - started)
        return result

    def _schedule_checkpoint(self) -> None:
        def due() -> None:
            if not self.frozen:
                with contextlib.suppress(Refusal):
                    self._checkpoint()
            self._schedule_checkpoint()

        if self._checkpoint_interval:
            self._timer = asyncio.get_running_loop().call_later(self._checkpoint_interval, due)

    async def _scrape(self, _: net.HttpRequest) -> tuple[int, object]:
        await self._awake.wait()
        self._metrics.in_flight.set(self._in_flight)
        self._metrics.permits.set(max(0, self.max_inflight - self._in_flight))
        return 200, generate_latest(self._metrics.registry)

    async def _serve(self, reader: asyncio.StreamReader, writer: asyncio.StreamWriter) -> None:
        while not writer.is_closing():
            length = int.from_bytes(await reader.readexactly(4), "big")
            if length > _MAX_FRAME:
                return
            payload = await reader.readexactly(length)
            await self._awake.wait()
            writer.write(wire.frame(await self._answer(payload)))
            await writer.drain()

    async def _answer(self, payload: bytes) -> bytes:
        try:
            request = msgpack.unpackb(payload)
            request_id, method = request["id"], request["method"]
            try:
                result = await self._admit(request)
            except Refusal as refusal:
                return auth.pack({"id": request_id, "error": str(refusal)})
        except (KeyError, TypeError, ValueError, AttributeError, msgpack.UnpackException) as error:
            return auth.pack({"id": 0, "error": f"Invalid request MsgPack: unknown variant or field: {error}"})
        if method == "ToMsgpack":
            return auth.pack({"id": request_id, "result": None})[:-1] + wire.array_from_bytes(result)
        return auth.pack({"id": request_id, "result": result})

    async def _admit(self, request: dict[str, Any]) -> Any:
        if self._in_flight >= self.max_inflight:
            self._metrics.shed()
            raise Refusal("BUSY: server at capacity, retry with backoff")
        expected = auth.classic_token(self.secret, request["id"])
        if self.secret and not hmac.compare_digest(request["auth_token"].encode(), expected.encode()):
            raise Refusal("Authentication failed")
        self._in_flight += 1
        try:
            await asyncio.sleep(self.delay)
            if self.intercept:
                return await self.intercept(request, lambda: self._run(request))
            return self._run(request)
        finally:
            self._in_flight -= 1

    def _run(self, request: dict[str, Any]) -> Any:
        method, name, started = request["method"], request["graph"], time.perf_counter()
        params = request.get("params") or {}
        if method == "ResourceStats" and self.budget:
            return self.store.resources(self.budget)
        result = self._checkpoint() if method == "Checkpoint" else self.store.execute(method, name, params)
        if method == "Health" and self.budget and isinstance(result, dict):
            result["ops"] = ["ResourceStats"]
        self._metrics.requests.labels(method).inc()
        self._metrics.duration.labels(method).observe(time.perf_counter() - started + self.delay)
        graph = self.store.graphs.get(name)
        if graph and method not in (*SHARD_WIDE, "CreateGraph", "DeleteGraph", "Checkpoint"):
            self._metrics.touched(name, len(graph.content.nodes), len(graph.content.edges))
        return result
