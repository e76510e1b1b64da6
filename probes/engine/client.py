"""The engine client: either dialect, pipelined, with a deadline on every call. It only reads; see `writer`."""

import asyncio
import contextlib
import itertools
import logging
import random
from collections.abc import AsyncIterator, Awaitable, Callable
from dataclasses import dataclass
from typing import Any, Self

import msgpack

from probes import endpoints, errors
from probes.engine import auth
from probes.engine.auth import Credentials
from probes.engine.connection import Connection, Wanted
from probes.engine.export import Export
from probes.engine.snapshot import Format
from probes.engine.tally import Tally
from probes.placement import COMMONS, effective_version, version_tuple

MAX_REPLY_BYTES = 128 << 20
_ANY_REPLY = Wanted(MAX_REPLY_BYTES)
_SLOWEST_EXPORT = 5_000_000  # bytes a second
_LAST_CLASSIC = (2, 23)
_LISTS_ALL_FROM = (2, 27, 5)
_log = logging.getLogger("fleetctl.call")
READS = frozenset(
    {
        *("Ping", "Health", "GetIdentity", "ClusterMembers", "ListGraphs", "ResourceStats", "ResourceStatsPage"),
        *("NodeCount", "EdgeCount", "NodeIds", "GetNodeProperties", "ToMsgpack", "AuditVerify", "BlobFetchBegin"),
        *("GetNodes", "GetEdges", "GetLedger"),
    }
)


@dataclass(frozen=True, slots=True)
class GraphEntry:
    name: str
    type: str
    load_state: str | None = None  # signed engines only: catalog_only, partial or complete
    version: int | None = None  # signed engines only, once loaded: it rises with every write


@dataclass(frozen=True, slots=True)
class GraphSize:
    nodes: int
    edges: int
    memory_bytes: int | None = None
    hibernated: bool = False


@dataclass(frozen=True)
class Resources:
    rss_bytes: int | None
    used_bytes: int | None
    budget_bytes: int | None
    evictions: int
    over_budget: tuple[str, ...]
    graphs: dict[str, GraphSize]  # those that are loaded
    tenant_budget_bytes: int | None = None
    hibernations: int = 0  # of those evictions, the ones of a whole graph


@dataclass(slots=True)
class _Request:
    graph: str
    body: dict[str, Any]
    agent: str | None
    wanted: Wanted


def _is_from_the_other_dialect(reply: dict[str, Any], *, signed: bool) -> bool:
    """A classic engine cannot read an envelope, and only a signed one gives an error a detail."""
    if signed:
        return reply.get("error") == "Authentication failed"
    return reply.get("error") is not None and reply.get("error_detail") is not None


class EngineClient:
    """Connects on first use and again after a loss. Only requests that provably did not run are sent again."""

    def __init__(
        self,
        endpoint: str,
        credentials: Credentials,
        *,
        dial: str | None = None,
        timeout: float = 10.0,
        signed: bool = False,
    ) -> None:
        self.endpoint = endpoint
        self.credentials = credentials
        self.timeout = timeout
        self.signed = signed  # a first guess: the engine's reply corrects it
        self.anonymous = False  # a signed engine with --auth-mode none, which refuses any token or identity
        self.offers_resources = False  # its Health lists that call, though its version has none
        self.version = ""
        self.busy_replies = 0
        self.on_reconnect: Callable[[], Awaitable[None]] | None = None  # may refuse a new connection, by raising
        # Given the method and the graph of each call. It may refuse the call, by raising.
        self.before_call: Callable[[str, str], Awaitable[None]] | None = None
        self.tally: Tally | None = None
        self._dial = dial or endpoint
        self._ids = itertools.count(random.randrange(1, 2**31))  # so that a replayed id is none of ours
        self._connection: Connection | None = None
        self._connecting = asyncio.Lock()

    async def __aenter__(self) -> Self:
        return self

    async def __aexit__(self, *_: object) -> None:
        self.close()

    def close(self) -> None:
        if self._connection:
            self._connection.close()

    def another(self) -> Self:
        """Return a client of the same engine, with a connection of its own."""
        other = type(self)(self.endpoint, self.credentials, dial=self._dial, timeout=self.timeout, signed=self.signed)
        other.before_call = self.before_call
        return other

    @contextlib.asynccontextmanager
    async def for_a_doubtful_call(self) -> AsyncIterator[Self]:
        """Yield a client for a method that the engine may not know. Its refusal has no id, so it must be told apart.

        A late classic engine names the method. With any other, the request needs a connection to itself.
        """
        names_the_method = not self.signed and version_tuple(self.version) >= _LAST_CLASSIC
        if names_the_method:
            yield self
        else:
            async with self.another() as alone:
                yield alone

    async def connect(self) -> Connection:
        async with self._connecting:
            if self._connection is None or self._connection.closed:
                address = endpoints.address(self._dial)
                # Through a tunnel, the certificate still names the shard.
                name = self.credentials.tls_name or (endpoints.address(self.endpoint).host if address.tls else "")
                connection = await Connection.open(address, self.credentials.tls, name or address.host)
                try:
                    if self.on_reconnect:
                        await self.on_reconnect()
                except BaseException:
                    connection.close()
                    raise
                self._connection = connection
            return self._connection

    async def call(
        self,
        method: str,
        graph: str = COMMONS,
        params: dict[str, Any] | None = None,
        *,
        timeout: float | None = None,
        retry_busy: bool = True,
        wanted: Wanted = _ANY_REPLY,
        agent: str | None = None,
    ) -> Any:
        """Send one request. `params` must be complete and in the server's order, which signed engines check.

        `agent` is the identity to act as on a classic engine, whose token does not bind one.
        """
        assert self._may_send(method), f"{method} needs a WritingClient"
        subject = params["graph_name"] if method == "CreateGraph" and params else graph
        if self.before_call:
            await self.before_call(method, subject)
        body = {"method": method, "params": params} if params else {"method": method}
        request = _Request(graph, body, agent, wanted)
        if self.tally:
            self.tally.note(method, graph)
        timeout = timeout or self.timeout
        deadline = asyncio.get_running_loop().time() + timeout
        result = "interrupted"  # only an error's type is logged, as its words can quote a row
        try:
            async with asyncio.timeout_at(deadline):
                reply = await self._until_admitted(request, deadline if retry_busy else 0)
            result = "ok"
            return reply
        except TimeoutError:
            result = "Timeout"
            raise errors.Timeout(f"no reply to {method} within {timeout:g} s") from None
        except errors.FleetError as error:
            result = type(error).__name__
            raise
        finally:
            if _log.isEnabledFor(logging.DEBUG):
                took_ms = (asyncio.get_running_loop().time() - deadline + timeout) * 1000
                _log.debug("%s %s %r: %s in %.1f ms", self.endpoint, method, subject, result, took_ms)

    def _may_send(self, method: str) -> bool:
        return method in READS

    async def _until_admitted(self, request: _Request, give_up_at: float) -> Any:
        """A request that was shed did not run, so it is sent again, with backoff."""
        pause = 0.005
        while True:
            try:
                return await self._in_its_dialect(request)
            except errors.Busy:
                self.busy_replies += 1
                if asyncio.get_running_loop().time() + 2 * pause >= give_up_at:
                    raise
            await asyncio.sleep(pause * random.uniform(0.5, 1.5))
            pause = min(pause * 2, 0.5)

    async def _in_its_dialect(self, request: _Request) -> Any:
        guess = self.signed
        reply = await self._exchange(request, signed=guess)
        if _is_from_the_other_dialect(reply, signed=guess):
            self.signed = not guess
            reply = await self._exchange(request, signed=not guess)
        if reply.get("error") == "AUTHENTICATION_REQUIRED":
            reply = await self._as_nobody(request, reply)
        if reply.get("error") is None:
            return reply.get("result")
        detail = reply.get("error_detail")
        raise auth.refusal(str(reply["error"]), None if detail is None else str(detail))

    async def _as_nobody(self, request: _Request, refusal: dict[str, Any]) -> dict[str, Any]:
        """Ask again with no credentials, and keep to that for as long as the engine accepts it."""
        reply = await self._exchange(request, signed=True, bare=True)
        self.anonymous = not str(reply.get("error")).startswith("AUTH")
        return reply if self.anonymous else refusal

    async def _exchange(self, request: _Request, *, signed: bool, bare: bool = False) -> dict[str, Any]:
        connection = self._connection
        if connection is None or connection.closed:
            connection = await self.connect()
        if connection.closed:
            raise errors.Unreachable("the connection closed at once", "Check the scheme and any tunnel.")
        request_id = next(self._ids)
        payload = self._pack(request, request_id, signed=signed, bare=bare or self.anonymous)
        try:
            return await connection.send(request_id, request.body["method"], payload, request.wanted)
        finally:
            connection.forget(request_id)

    def _pack(self, request: _Request, request_id: int, *, signed: bool, bare: bool) -> bytes:
        credentials = self.credentials
        if bare:
            token, agent = "", None
        elif signed:
            token = auth.signed_token(credentials, request_id, request.graph, request.body)
            agent = credentials.claims()["agent_id"]
        else:
            token = auth.classic_token(credentials.secret, request_id)
            agent = request.agent or credentials.agent_id
        head = {"id": request_id, "graph": request.graph, "auth_token": token, "agent_id": agent}
        return auth.pack(head | request.body)

    async def hello(self, *, timeout: float | None = None, retry_busy: bool = True) -> str:
        """Prove the engine is up and accepts us, and learn its dialect. Return its version."""
        health = await self.call("Health", timeout=timeout, retry_busy=retry_busy, wanted=Wanted(1 << 20))
        if not isinstance(health, dict):
            raise errors.EngineError("the reply to Health is not an engine's")
        self.version = str(health.get("version") or "")[:40]
        self.offers_resources = isinstance(health.get("ops"), list) and "ResourceStats" in health["ops"]
        if "graph_lifecycle" in health and not self.signed:  # a signed engine, which answered with no envelope
            self.signed = self.anonymous = True
        return self.version

    @property
    def effective_version(self) -> str:
        return effective_version(self.version, signed=self.signed)

    @property
    def format(self) -> Format:
        """Return the snapshot format this engine uses. Valid after `hello`."""
        if self.signed:
            return Format.SIGNED
        return Format.FLAT if version_tuple(self.version) >= (2,) else Format.KEYED

    async def role(self) -> str | None:
        """Return our role on a signed engine; None when it will not say, as it does to all but admins."""
        if self.anonymous:
            return "System"  # it has no identities, and hides no row
        try:
            identity = await self.call("GetIdentity", params={"agent_id": self.credentials.claims()["agent_id"]})
        except errors.AccessDenied:
            return None
        return str(identity.get("role")) if isinstance(identity, dict) else None

    async def is_replica(self) -> bool:
        """Return whether it is a member of a Raft cluster."""
        if not self.signed or self.anonymous:  # which cannot listen for peers
            return False
        async with self.for_a_doubtful_call() as alone:
            try:
                cluster = unwrap(await alone.call("ClusterMembers"))
            except (errors.Unsupported, errors.AccessDenied):
                return False
        return isinstance(cluster, dict) and bool(cluster.get("groups"))

    async def list_graphs(self) -> list[GraphEntry]:
        """Return every graph. Refuses when the engine would show only some."""
        may_list_only_the_loaded = self.signed and version_tuple(self.version) < _LISTS_ALL_FROM
        before = await self._catalog_size() if may_list_only_the_loaded else 0
        graphs = await self._listed()
        if len(graphs) < before:
            await self._refuse_a_short_list(len(graphs), before)
        if self.signed and not graphs:  # every shard has __commons__, so we are being shown nothing
            raise errors.AuthError(
                "identity",
                f"the identity '{self.credentials.claims()['agent_id']}' is unregistered or may see no graph",
                "Set FLEETCTL_AGENT_ID to an identity registered with the System role.",
            )
        return graphs

    async def _listed(self) -> list[GraphEntry]:
        listed = await self.call("ListGraphs")
        try:
            return [
                GraphEntry(
                    str(row["name"]), str(row["type"]), row.get("materialization"), row.get("source_snapshot_version")
                )
                for row in listed
            ]
        except (TypeError, KeyError):
            raise errors.EngineError("the reply to ListGraphs is not a list of graphs") from None

    async def _catalog_size(self) -> int:
        health = await self.call("Health")
        try:
            self.version = str(health["version"])[:40]
            size = int(health["graph_lifecycle"]["catalog_graphs"])
        except (TypeError, KeyError, ValueError):
            return 0
        return size if version_tuple(self.version) < _LISTS_ALL_FROM else 0

    async def _refuse_a_short_list(self, listed: int, before: int) -> None:
        held = min(before, await self._catalog_size())  # a graph may have been deleted meanwhile
        if listed < held and await self.role() == "System":
            raise errors.ShortList(
                f"it lists only {listed:,} of its {held:,} graphs: since its restart, "
                f"engine {self.version} shows only those that have been used",
                "Restart it as 2.27.5 or later on the same persist folder, or have a client read every graph.",
            )

    async def node(self, graph: str, node: str) -> bytes | None:
        properties = await self.call("GetNodeProperties", graph, {"node_id": node})
        return None if properties is None else bytes(properties)

    async def count(self, graph: str) -> GraphSize:
        """Return node and edge counts. On a signed engine this loads the graph."""
        return GraphSize(await self.count_nodes(graph), await self._number("EdgeCount", graph))

    async def count_nodes(self, graph: str) -> int:
        return await self._number("NodeCount", graph)

    async def _number(self, method: str, graph: str) -> int:
        number = await self.call(method, graph)
        if not isinstance(number, int):
            raise errors.EngineError(f"the reply to {method} is not a number")
        return number

    async def reply_size(self, method: str, graph: str) -> int:
        """Return how many bytes the engine answers a read with. The reply is dropped as it arrives."""
        return int(await self.call(method, graph, wanted=Wanted(0, size_only=True)))

    async def export(
        self,
        graph: str,
        *,
        limit: int = MAX_REPLY_BYTES,
        expected: int = 0,
        progress: Callable[[int, int], None] | None = None,
    ) -> Export:
        """One that is `expected` to be large gets longer than other calls."""
        timeout = self.timeout + expected / _SLOWEST_EXPORT
        export: Export = await self.call("ToMsgpack", graph, timeout=timeout, wanted=Wanted(limit, True, progress))
        return export

    async def resources(self) -> Resources | None:
        """Return memory use and the sizes of loaded graphs, loading none. None where the version has no such call."""
        if self.format is Format.KEYED and not self.offers_resources:
            return None
        async with self.for_a_doubtful_call() as alone:
            try:
                pages = [unwrap(await alone._resource_page(None))]
                while pages[-1].get("has_more") and len(pages) < 10_000:
                    pages.append(unwrap(await alone._resource_page(pages[-1]["next_cursor"])))
                return _resources(pages)
            except errors.Unsupported:
                return None
            except (AttributeError, TypeError, KeyError, ValueError):
                raise errors.EngineError("the engine's resource figures are malformed") from None

    async def _resource_page(self, cursor: str | None) -> Any:
        if self.signed:
            return await self.call("ResourceStatsPage", params={"cursor": cursor, "limit": 128, "summary": False})
        return await self.call("ResourceStats")


def unwrap(result: Any) -> Any:
    """A `bin` result holds a second MessagePack document."""
    return msgpack.unpackb(result, strict_map_key=False) if isinstance(result, bytes) else result


def _resources(pages: list[dict[str, Any]]) -> Resources:
    def figure(name: str) -> int | None:
        return None if pages[0].get(name) is None else int(pages[0][name])

    tenants = [tenant for page in pages for tenant in page.get("tenants", ())]
    limits = [int(tenant["budget_bytes"]) for tenant in tenants if "budget_bytes" in tenant]
    hibernations = figure("budget_hibernations_total") or 0
    return Resources(
        rss_bytes=figure("process_rss_bytes"),
        used_bytes=figure("total_memory_bytes"),
        budget_bytes=figure("global_ceiling_bytes"),
        tenant_budget_bytes=min(limits, default=None),
        evictions=(figure("budget_evictions_total") or 0) + hibernations,
        hibernations=hibernations,
        over_budget=tuple(sorted({str(tenant["tenant"]) for tenant in tenants if tenant.get("over_budget")})),
        graphs={
            str(row["graph"]): GraphSize(
                int(row["nodes"]), int(row["edges"]), int(row["memory_bytes"]), bool(row.get("hibernated"))
            )
            for page in pages
            for row in page["graphs"]
        },
    )
