"""Prometheus queries through prometheus-api-client, which blocks: so on a thread, with a real deadline."""

import asyncio
import base64
import contextlib
import functools
import io
import time
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from datetime import UTC, datetime, timedelta
from pathlib import Path
from typing import TYPE_CHECKING, Any, NamedTuple

from probes import web
from probes.errors import FleetError, SourceError

if TYPE_CHECKING:
    import requests

_CLOCKS_AGREE_S = 2


class Series(NamedTuple):
    name: str
    labels: dict[str, str]
    points: list[tuple[float, float]]


@dataclass
class Reply:
    series: list[Series] = field(default_factory=list)
    partial: str | None = None  # the server's warning that some of its data is missing
    clock_ahead_s: float = 0  # of ours


@dataclass(frozen=True)
class Login:
    headers: Mapping[str, str] = field(default_factory=dict, repr=False)
    token: Callable[[], str] | None = None
    user: str = ""
    password: Callable[[], str] | None = None
    ca_file: Path | None = None
    client_cert: Path | None = None
    client_key: Path | None = None

    def all_headers(self) -> dict[str, str]:
        headers = dict(self.headers)
        if self.user or self.password:
            pair = f"{self.user}:{self.password() if self.password else ''}"
            headers["Authorization"] = f"Basic {base64.b64encode(pair.encode()).decode()}"
        elif self.token:
            headers["Authorization"] = f"Bearer {self.token()}"
        return headers


class Prometheus:
    def __init__(self, url: str, *, timeout: float, login: Login | None = None) -> None:
        self.url = url.rstrip("/")
        self.timeout = timeout
        self._login = login or Login()

    async def query(self, query: str) -> Reply:
        """Run an instant query. A range selector such as `up[5m]` gives each series' stored points."""
        return await self._ask(lambda client: client.custom_query(query))

    async def query_range(self, query: str, *, seconds: float, step: float) -> Reply:
        end = datetime.now(UTC)
        start = end - timedelta(seconds=seconds)
        return await self._ask(lambda client: client.custom_query_range(query, start, end, f"{step:g}"))

    async def _ask(self, request: Callable[[Any], Any]) -> Reply:
        try:
            await asyncio.to_thread(__import__, "prometheus_api_client")  # slow, and not the server's fault
            async with asyncio.timeout(self.timeout):
                return await asyncio.to_thread(self._blocking, request)
        except TimeoutError:
            raise SourceError(f"no reply from {web.redact(self.url)} within {self.timeout:g} s") from None

    def _blocking(self, request: Callable[[Any], Any]) -> Reply:
        import requests
        from prometheus_api_client import PrometheusConnect
        from urllib3.util.retry import Retry

        login, reply = self._login, Reply()
        with requests.Session() as session:
            session.trust_env = False
            session.verify = str(login.ca_file) if login.ca_file else True
            if login.client_cert:
                session.cert = (str(login.client_cert), str(login.client_key or login.client_cert))
            deadline = time.monotonic() + self.timeout
            session.hooks["response"].append(functools.partial(self._vet, deadline=deadline, reply=reply))
            try:
                headers = login.all_headers()
                client = PrometheusConnect(self.url, headers, retry=Retry(0), session=session, timeout=self.timeout)
                reply.series = _series(request(client))
                return reply
            except (FleetError, TimeoutError):
                raise
            except Exception as error:
                raise self._explain(error) from None

    def _vet(self, response: "requests.Response", *, deadline: float, reply: Reply, **_: object) -> None:
        """Bound the reply's size and time, name a failure, and note what the library would drop."""
        body = bytearray()
        for chunk in response.raw.stream(1 << 14, decode_content=True):
            body += chunk
            if len(body) > web.MAX_BODY_BYTES:
                raise web.too_large(self.url)
            if time.monotonic() > deadline:
                raise TimeoutError
        if response.status_code != 200:
            raise self._refusal(response, bytes(body))
        if body.lstrip()[:1] != b"{" or b'"warnings"' in body or b'"isPartial":true' in body:
            reply.partial = _partial(web.parse_json(self.url, bytes(body)))
        with contextlib.suppress(KeyError, ValueError):
            from email.utils import parsedate_to_datetime

            ahead = parsedate_to_datetime(response.headers["date"]).timestamp() + 0.5 - time.time()
            reply.clock_ahead_s = ahead if abs(ahead) > _CLOCKS_AGREE_S else 0
        response.raw = io.BytesIO(body)  # the library reads the body next, and we have drained the stream

    def _refusal(self, response: "requests.Response", body: bytes) -> SourceError:
        status, where = response.status_code, web.redact(self.url)
        if b"org id" in body.lower() or b"orgid" in body.lower():
            advice = 'Set prometheus_headers = { X-Scope-OrgID = "TENANT" } in the context.'
            return SourceError(f"{where} wants to be told the tenant (HTTP {status})", advice, status=status)
        if status in (401, 403):
            advice = "Give prometheus_user and prometheus_password_file, or prometheus_token_file; or check them."
            return SourceError(f"{where} refuses our credentials (HTTP {status})", advice, status=status)
        if status == 404:
            advice = "Check the address, with any prefix such as /prometheus or /select/0/prometheus."
            return SourceError(f"{where} has no /api/v1/query (HTTP 404)", advice, status=status)
        if status in (400, 422) and body.lstrip()[:1] == b"{":
            why = str(web.parse_json(self.url, body).get("error"))[:200]
            return SourceError(f"Prometheus refused the query: {why}", "Correct the query.", status=400)
        if b"HTTPS server" in body:
            return SourceError(f"{where} speaks TLS", "Write its address with https://.", status=status)
        return web.status_error(self.url, status, response.headers.get("retry-after", ""))

    def _explain(self, error: Exception) -> Exception:
        """Explain it in our own words, as the libraries' errors quote headers."""
        from requests import exceptions
        from urllib3.exceptions import ProtocolError, ReadTimeoutError

        where = web.redact(self.url)
        no_connection = isinstance(error, exceptions.ConnectionError | exceptions.RetryError | ProtocolError)
        if isinstance(error, exceptions.Timeout | ReadTimeoutError) or (no_connection and "timed out" in str(error)):
            return TimeoutError()
        if isinstance(error, exceptions.SSLError):
            if "CERTIFICATE_VERIFY_FAILED" in str(error):
                return SourceError(f"the certificate of {where} is not trusted, or is for another name", "Set ca_file.")
            advice = (
                "If it asks for a client certificate, set client_cert and client_key. If it has no TLS, write http://."
            )
            return SourceError(f"the TLS handshake with {where} failed", advice)
        if no_connection:
            tls = " It may want client_cert and client_key." if self.url.startswith("https") else ""
            return SourceError(f"cannot connect to {where}", f"Check the address, and that Prometheus is running.{tls}")
        return SourceError(f"the reply from {where} is not Prometheus's", "Check the address.")


def _series(result: Any) -> list[Series]:
    """Return the series in the order of their labels.

    A store promises none, and VictoriaMetrics's changes from one reply to the next.
    """
    if result and not isinstance(result[0], dict):  # a scalar comes back as [time, "value"]
        result = [{"metric": {}, "value": result}]
    found = []
    for row in result:
        labels = {str(key): str(value) for key, value in row["metric"].items()}
        points = [(float(at), float(value)) for at, value in row.get("values") or [row["value"]]]
        found.append(Series(labels.pop("__name__", ""), labels, points))
    return sorted(found, key=lambda series: (series.name, sorted(series.labels.items())))


def _partial(document: dict[str, Any]) -> str | None:
    """Remarks on how a query is written come as warnings too."""
    warnings = [str(each) for each in document.get("warnings") or () if not str(each).startswith("PromQL ")]
    if warnings:
        return warnings[0][:200]
    return "some of its storage nodes did not answer" if document.get("isPartial") else None
