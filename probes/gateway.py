"""The agent-utilities gateway's dashboard routes."""

import enum
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

from probes import metrics, web
from probes.errors import SourceError
from probes.placement import COMMONS


class Breaker(enum.StrEnum):
    CLOSED = "closed"
    HALF_OPEN = "half_open"
    OPEN = "open"

    @property
    def tripped(self) -> bool:
        return self is not Breaker.CLOSED


BREAKER_STATES = tuple(Breaker)  # by the value of the gateway's gauge


@dataclass(frozen=True, slots=True)
class GatewayShard:
    endpoint: str
    reachable: bool | None
    breaker: Breaker | None


@dataclass(frozen=True)
class Topology:
    mode: str
    default_graph: str
    shards: tuple[GatewayShard, ...]


@dataclass(frozen=True)
class Daemon:
    running: bool
    role: str | None = None
    error: str | None = None
    lock_holder: str | None = None
    threads: tuple[tuple[str, bool], ...] = ()
    queue_backend: str | None = None
    queue_depth: int | None = None


class Gateway:
    def __init__(
        self,
        url: str,
        http: web.Web,
        *,
        token: Callable[[], str] | None = None,
        api_key: Callable[[], str] | None = None,
    ) -> None:
        self.url = url.rstrip("/")
        self._http = http
        self._token = token
        self._api_key = api_key
        self._prefixes = ["/api/dashboard", ""]  # the host application chooses

    async def _get(self, path: str, timeout: float | None = None) -> bytes:
        headers = {"X-API-Key": self._api_key()} if self._api_key else {}
        if self._token and (token := self._token()):
            headers["Authorization"] = f"Bearer {token}"
        return await self._http.get(self.url + path, headers, timeout=timeout)

    async def _json(self, path: str, timeout: float | None = None) -> dict[str, Any]:
        return web.parse_json(self.url + path, await self._get(path, timeout))

    async def _daemon_route(self, name: str, timeout: float | None) -> dict[str, Any]:
        try:
            return await self._json(f"{self._prefixes[0]}/daemon/{name}", timeout)
        except SourceError as error:
            if error.status != 404:
                raise
        try:
            document = await self._json(f"{self._prefixes[1]}/daemon/{name}", timeout)
        except SourceError as error:
            if error.status != 404:
                raise
            cause = f"{web.redact(self.url)} has no /daemon/{name} route, with or without /api/dashboard"
            raise SourceError(cause, "If it is mounted under another path, add that to the address.") from None
        self._prefixes.reverse()
        return document

    async def status(self, timeout: float | None = None) -> tuple[Daemon, Topology | None]:
        """Return the daemon and, only while it runs, the shards. The gateway then probes each shard in turn."""
        document = await self._daemon_route("status", timeout)
        return parse_daemon(document), parse_topology(document["shards"]) if document.get("shards") else None

    async def shards(self, timeout: float | None = None) -> Topology:
        """Return the shards. This, too, makes the gateway probe each in turn."""
        return parse_topology(await self._daemon_route("shards", timeout))

    async def version(self) -> str | None:
        return _text((await self._json("/health")).get("version"))

    async def dispatch_workers(self) -> int | None:
        """Read it from the fleet route, as the metric of that name reads 0 on a gateway.

        None where the route is absent.
        """
        try:
            workers = (await self._json("/api/fleet/topology")).get("dispatch_workers")
        except SourceError as error:
            if error.status == 404:
                return None
            raise
        return len(workers) if isinstance(workers, list) else None

    async def metrics(self) -> list[metrics.Sample]:
        return await metrics.parse_off_loop(await self._get("/metrics"))


def _text(value: object) -> str | None:
    return None if value is None else str(value)[:300]


def parse_daemon(document: dict[str, Any]) -> Daemon:
    if not isinstance(document.get("running"), bool):
        raise SourceError("the gateway's status does not say whether its daemon runs", "Check the address.")
    holder, threads, depth = (document.get(key) for key in ("host_lock_holder", "threads", "queue_depth"))
    return Daemon(
        running=document["running"],
        role=_text(document.get("effective_role") or document.get("role")),
        error=_text(document.get("error")),
        lock_holder=_text(f"{holder.get('host')} pid {holder.get('pid')}") if isinstance(holder, dict) else None,
        threads=tuple((name, bool(alive)) for name, alive in threads.items()) if isinstance(threads, dict) else (),
        queue_backend=_text(document.get("queue_backend")),
        queue_depth=depth if isinstance(depth, int) and 0 <= depth < 1 << 63 else None,
    )


def parse_topology(document: Any) -> Topology:
    try:
        shards = tuple(
            GatewayShard(
                row["endpoint"].encode(errors="replace").decode(),
                row["reachable"] if isinstance(row.get("reachable"), bool) else None,
                Breaker(row["breaker"]) if row.get("breaker") in BREAKER_STATES else None,
            )
            for row in document["endpoints"]
            if row["endpoint"]
        )
        return Topology(str(document["mode"]), str(document.get("default_graph") or COMMONS), shards)
    except (TypeError, KeyError, AttributeError):
        raise SourceError("the gateway's shard list is malformed", "Check the gateway's version and log.") from None
